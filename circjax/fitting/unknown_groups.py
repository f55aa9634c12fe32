"""Rows whose group the data did not have: a new group, or none in particular.

Their random effects are given to the model in standard units, as the covariates `Factor.standard_key`.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy.special import ndtri

from circjax.models.effects.groups import UNNAMED
from circjax.models.effects.penalties import Factor
from circjax.models.links.predictors import Covariates
from circjax.models.structure import Structure

NODES = 64
"""The points of the rule that integrates over a group's effects."""


def factors_of(structure: Structure) -> tuple[Factor, ...]:
    return () if structure.penalties is None else structure.penalties.factors


def unknown_factors(structure: Structure, covariates: Covariates) -> list[Factor]:
    return [factor for factor in factors_of(structure) if (covariates[factor.key] <= UNNAMED).any()]


def is_of_new_group(structure: Structure, covariates: Covariates) -> np.ndarray:
    """For each row, or for all at once if the model has no groups."""
    return np.asarray(np.any([covariates[factor.key] < UNNAMED for factor in factors_of(structure)], axis=0))


def without_groups(structure: Structure, covariates: Covariates) -> Covariates:
    """The same rows, standing for groups in general."""
    return covariates | {factor.key: np.full_like(covariates[factor.key], UNNAMED) for factor in factors_of(structure)}


@functools.cache
def normal_nodes(dimensions: int) -> np.ndarray:
    """Equally likely points of a standard normal, of shape (NODES, dimensions). The second half mirrors the first.

    Each coordinate runs through the quantiles, and the points are whitened as far as their number allows.
    """
    generator, half = np.random.default_rng(0), NODES // 2
    sizes = ndtri((np.arange(half) + half + 0.5) / NODES)
    points = np.array([generator.permutation(sizes) * generator.choice([-1, 1], half) for _ in range(dimensions)]).T
    left, _, right = np.linalg.svd(points, full_matrices=False)
    whitened = left @ right
    whitened = whitened / np.sqrt(np.mean(whitened**2, axis=0))
    return np.vstack([whitened, -whitened])


def at_nodes(factors: list[Factor], covariates: Covariates, node: np.ndarray | int, first: int = 0) -> Covariates:
    """The standard effects that put each unknown group at this node, or at its row's.

    Args:
        first: How many dimensions of the rule the caller uses itself.
    """
    edges = np.cumsum([first, *(factor.width for factor in factors)])
    points = np.split(normal_nodes(int(edges[-1]))[node], edges[:-1], axis=-1)[1:]
    pairs = zip(factors, points, strict=True)
    return {factor.standard_key: own * (covariates[factor.key] <= UNNAMED)[:, None] for factor, own in pairs}


def drawn(factors: list[Factor], covariates: Covariates, count: int, generator: np.random.Generator) -> Covariates:
    """Standard effects of shape (count, rows, width): one for each new group, and one for each row without a group."""
    found: Covariates = {}
    for factor in factors:
        group, seed = np.asarray(covariates[factor.key]), int(generator.integers(2**63))
        is_unnamed, is_new = group == UNNAMED, group < UNNAMED
        normal = np.zeros((count, len(group), factor.width))
        normal[:, is_unnamed] = generator.normal(size=(count, is_unnamed.sum(), factor.width))
        # A new group's draws do not depend on which other groups are asked about.
        numbers, of_row = np.unique(group[is_new], return_inverse=True)
        own = [np.random.default_rng([seed, int(-number)]).normal(size=(count, factor.width)) for number in numbers]
        normal[:, is_new] = np.reshape(own, (-1, count, factor.width))[of_row].swapaxes(0, 1)
        found[factor.standard_key] = normal
    return found
