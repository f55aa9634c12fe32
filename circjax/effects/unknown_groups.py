"""Rows whose group the data did not have: a new group, or none in particular.

For a single row, the effects of all its unknown groups on one argument add up to one normal number. An average over
them takes that number at the nodes of a rule. But no fixed nodes can follow a peak far narrower than its rotation, so
such a peak is convolved with it instead. Effects that rows share, as in simulated data, are drawn for each group.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from circjax.effects.groups import UNNAMED
from circjax.effects.penalties import Factor, Target
from circjax.likelihood.links.predictors import Covariates
from circjax.likelihood.parameters import Params
from circjax.likelihood.structure import Structure

NODES = 64
"""The points of the rule that integrates over a group's effects."""
# Each takes the correlations out, and then puts every coordinate back on its quantiles. A few reach a fixed point.
_WHITENINGS = 8
# The nodes serve for a rotation whose standard deviation is up to this many times the width of the peak.
_WIDEST_FOR_NODES = 1.5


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


def _lattice(dimensions: int) -> np.ndarray:
    """Points of the unit cube. Each coordinate takes the stride that spreads them most evenly, while any is left."""
    from scipy.stats import qmc

    places = np.arange(NODES) + 0.5
    generator = np.random.default_rng(0)
    left = [places * stride % NODES / NODES for stride in range(1, NODES, 2)]
    chosen = list[np.ndarray]()
    for _ in range(dimensions):
        unevenness = [qmc.discrepancy(np.column_stack([*chosen, one])) for one in left]
        chosen.append(left.pop(int(np.argmin(unevenness))) if left else generator.permutation(places) / NODES)
    return np.column_stack(chosen)


@functools.cache
def normal_nodes(dimensions: int) -> np.ndarray:
    """Equally likely points of a standard normal, of shape (NODES, dimensions). The second half mirrors the first.

    Each coordinate runs through the quantiles, in an order that leaves it nearly uncorrelated with the others.
    """
    half = NODES // 2
    sizes = ndtri((np.arange(half) + half + 0.5) / NODES)
    # The quantiles' variance is 2% short. The outermost makes that up, since stretching them all would bias a share.
    sizes[-1] = np.sqrt(half - np.sum(sizes[:-1] ** 2))

    def on_the_quantiles(points: np.ndarray) -> np.ndarray:
        return np.asarray(np.sign(points) * sizes[abs(points).argsort(axis=0).argsort(axis=0)])

    points = on_the_quantiles(_lattice(dimensions)[:half] - 0.5)
    for _ in range(_WHITENINGS):
        left, _, right = np.linalg.svd(points, full_matrices=False)
        points = on_the_quantiles(left @ right)
    return np.vstack([points, -points])


class Averaging(NamedTuple):
    """How some rows are averaged over the effects of their unknown groups."""

    at_nodes: list[Target]
    convolved: list[Target]

    @classmethod
    def of(cls, structure: Structure, params: Params, covariates: Covariates, may_convolve: bool = True) -> Averaging:
        penalties = structure.penalties
        unknown = unknown_factors(structure, covariates)
        if penalties is None or not unknown:
            return cls([], [])
        numbers = sorted({block.target for factor in unknown for block in factor.blocks})
        sharp = []
        for component in range(len(structure.components)) if may_convolve else ():
            if (number := structure.rotation_target(component)) in numbers:
                width = structure.traits.peak_width(structure.arguments(params, covariates, component))
                variance = penalties.variances_of_unknown(covariates, structure.fixed | params)[number][..., 0]
                if width is not None and np.any(variance > (_WIDEST_FOR_NODES * width) ** 2):
                    sharp.append(number)
        return cls([penalties.targets[j] for j in numbers if j not in sharp], [penalties.targets[j] for j in sharp])

    @property
    def nodes(self) -> int:
        """How many it needs."""
        return NODES if self.at_nodes else 1

    def covariates(self, node: np.ndarray, first: int = 0) -> Covariates:
        """Those that put each row at its `node`, of shape (..., rows).

        Args:
            first: How many dimensions of the rule the caller uses itself.
        """
        found: Covariates = {target.blur_key: np.zeros(node.shape) for target in self.convolved}
        if not self.at_nodes:
            return found
        edges = np.cumsum([first, *(target.size for target in self.at_nodes)])
        points = np.split(normal_nodes(int(edges[-1]))[node], edges[:-1], axis=-1)[1:]
        return found | {target.node_key: own for target, own in zip(self.at_nodes, points, strict=True)}


def drawn(factors: list[Factor], covariates: Covariates, count: int, generator: np.random.Generator) -> Covariates:
    """Standard effects of shape (count, rows, width): one for each new group, and one for each row without a group."""
    found: Covariates = {}
    for factor in factors:
        group = np.asarray(covariates[factor.key])
        seed = int(generator.integers(2**63))
        is_unnamed = group == UNNAMED
        is_new = group < UNNAMED
        normal = np.zeros((count, len(group), factor.width))
        normal[:, is_unnamed] = generator.normal(size=(count, is_unnamed.sum(), factor.width))
        # A new group's draws do not depend on which other groups are asked about.
        numbers, of_row = np.unique(group[is_new], return_inverse=True)
        own = [np.random.default_rng([seed, int(-number)]).normal(size=(count, factor.width)) for number in numbers]
        normal[:, is_new] = np.reshape(own, (-1, count, factor.width))[of_row].swapaxes(0, 1)
        found[factor.standard_key] = normal
    return found
