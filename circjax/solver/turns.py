"""The doubt about how many turns a slope makes, which the curvature at one maximum does not show.

A slope b with the local variance v can be on the wrong maximum in two ways.

- The direction is weak, so that the highest maximum in the band of slopes is noise. With u = 1 / (v var x), the chance
  that noise reaches so high is at most exp(-u / 2) (1 + L sqrt(u / 2 pi)), for a band L wide (Davies, 1987).
- The covariate has a gap, and the rows on its two sides do not fix the slope well enough to count the turns across
  it. Alone they give the variance v SS / SS_within, and the count is wrong if their error across the gap passes pi.

Where either chance reaches 5%, the variance grows until a 95% interval holds the rival slopes. That addition falls off
as the square of the chance, so a slope that is pinned keeps its own. It takes NumPy or JAX, with any leading axes.
"""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from circjax.likelihood.links.drifts import BAND, STEEP
from circjax.likelihood.links.terms import Term
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Booleans, Floats, namespace
from circjax.numerics.matrices import lapack

_LEVEL = 0.05
# A gap leaves no slope to report if it has the first share of the rows on each side, and so is no matter of a few
# outliers, and if those two sides hold less than the second share of the covariate's variance within them.
_SUBSTANTIAL, _TIGHT = 0.1, 0.003


class TurnDoubt(NamedTuple):
    cov: Floats
    """What it adds to the covariance of the free parameters."""
    is_lost: Booleans
    """For each free parameter, whether it is a slope between two bodies of rows that could be any number of turns."""


def _share_added(chance: Floats) -> Floats:
    return namespace(chance).minimum(chance / _LEVEL, 1.0) ** 2


def _of_weak_direction(slope: Floats, variance: Floats) -> Floats:
    """For a slope in radians for each standard deviation."""
    xp = namespace(slope, variance)
    chance = xp.exp(-0.5 / variance) * (1 + 2 * STEEP / xp.sqrt(TAU * variance))
    return _share_added(chance) * ((xp.abs(slope) + BAND) / 2) ** 2


def _of_gap(x: Floats, weights: Floats, variance: Floats) -> tuple[Floats, Booleans, Floats]:
    """For the gap that is hardest to bridge: the variance to add, whether the slope is lost, and its rivals' pivot.

    Both variances are of a slope for each standard deviation of x. The pivot is the mean of x on the larger side,
    less that of all the rows.
    """
    xp = namespace(x, weights, variance)
    shares = weights / weights.sum(axis=-1, keepdims=True)
    x = x - xp.sum(shares * x, axis=-1, keepdims=True)
    spread = xp.sqrt(xp.sum(shares * x**2, axis=-1))
    x = x / spread[..., None]
    x = xp.where(weights > 0, x, xp.min(xp.where(weights > 0, x, np.inf), axis=-1, keepdims=True))
    order = xp.argsort(x, axis=-1)
    x, shares = (xp.take_along_axis(values, order, -1) for values in (x, shares))

    # With the mean at 0, the sum of squares between the rows below a gap and those above is m^2 / (p (1 - p)).
    below = xp.cumsum(shares, axis=-1)[..., :-1]
    moment = xp.cumsum(shares * x, axis=-1)[..., :-1]
    within = 1 - moment**2 / xp.maximum(below * (1 - below), 1e-30)
    gaps = xp.diff(x, axis=-1)
    # Two values alone fit every count of turns alike, and are taken the short way round.
    hardness = xp.where(within > 1000 * np.finfo(x.dtype).eps, gaps**2 / within, 0.0)
    hardest = xp.argmax(hardness, axis=-1, keepdims=True)
    hardness, gap, below, moment = (xp.take_along_axis(v, hardest, -1)[..., 0] for v in (hardness, gaps, below, moment))
    pivot = spread * moment / xp.where(below > 0.5, below, below - 1)

    across = variance * hardness
    erfc = scipy.special.erfc if xp is np else jax.scipy.special.erfc
    chance = erfc(np.pi / xp.sqrt(2 * across))
    added = _share_added(chance) * (across + np.pi**2) / gap**2
    is_in_two_clumps = (xp.minimum(below, 1 - below) > _SUBSTANTIAL) & (gap**2 < _TIGHT * hardness)
    return added, (chance > _LEVEL) & is_in_two_clumps, pivot


def _along(move: Floats, variance: Floats) -> Floats:
    """The covariance of parameters that all move together, by `move` times one number with this variance."""
    xp = namespace(move, variance)
    move = xp.nan_to_num(move * xp.sqrt(variance)[..., None])
    return move[..., :, None] * move[..., None, :]


def _dot(a: Floats, b: Floats) -> Floats:
    return namespace(a, b).sum(a * b, axis=-1)


def _of_term(
    structure: Structure, term: Term, values: Floats, cov: Floats, design: Floats, weights: Floats
) -> TurnDoubt:
    """The doubt is found for R beta, where R makes the free levels and then slopes uncorrelated columns of size 1.

    A slope's entry of R beta takes in the interactions after it, and so does not depend on any covariate's origin.
    """
    xp = namespace(values, cov, design)
    free = structure.free
    supports = dict(term.supports)
    columns = [j for role in ("angle", "rate") for j, p in enumerate(term.parameters) if p.role == role and p in free]
    to_free = np.eye(len(free), dtype=cov.dtype)[[free.index(term.parameters[j]) for j in columns]]
    is_own = to_free.sum(axis=0) > 0
    own_cov = xp.where(np.outer(is_own, is_own), cov, 0.0)

    shares = weights / weights.sum(axis=-1, keepdims=True)
    scaled = xp.nan_to_num(design[..., np.array(columns)] * xp.sqrt(shares)[..., None])
    # The padding keeps R invertible for a data set that lacks a level, or has fewer rows than columns.
    padding = xp.broadcast_to(1e-30 * np.eye(len(columns)), (*scaled.shape[:-2], len(columns), len(columns)))
    root = lapack.triangle(xp.concatenate([scaled, padding.astype(scaled.dtype)], axis=-2))
    coordinates = root @ to_free
    moves = lapack.inv(root).mT @ to_free

    doubt = xp.zeros_like(cov)
    is_lost = xp.zeros(values.shape, bool)
    for place, column in enumerate(columns):
        if term.parameters[column].role != "rate":
            continue
        coordinate = coordinates[..., place, :]
        move = moves[..., place, :]
        levels = supports.get(column, ())
        category = sum(weight * design[..., j] for j, weight in levels) if levels else 1.0
        own = shares * xp.abs(category)
        share = own.sum(axis=-1)
        # Both are for a column of size 1 over the rows that bear on it.
        slope = _dot(xp.nan_to_num(values), coordinate) / share**0.5
        variance = _dot(_dot(own_cov, coordinate[..., None, :]), coordinate) / share
        doubt = doubt + _along(move, _of_weak_direction(slope, variance) * share)
        if column in supports and design.shape[-2] > 1:
            added, has_no_slope, pivot = _of_gap(design[..., column] * category, own, variance)
            of_levels = sum(weight * to_free[columns.index(j)] for j, weight in levels if j in columns)
            shift = (xp.nan_to_num(pivot) * _dot(move, to_free[place]))[..., None] * of_levels
            doubt = doubt + _along(move - shift, added * share)
            is_lost = is_lost | (has_no_slope[..., None] & (to_free[place] > 0))
    return TurnDoubt(doubt.astype(cov.dtype), is_lost)


def turn_doubt(structure: Structure, values: Floats, cov: Floats, rows: Rows) -> TurnDoubt | None:
    """From the free parameters and their local covariance, or None if the model has no free slope of a direction."""
    slopes = {p for p in structure.free if p.role == "rate"}
    terms = [term for term in structure.terms if term.link is None and not slopes.isdisjoint(term.parameters)]
    if not terms:
        return None
    weights = rows.weights * rows.directed
    each = [_of_term(structure, term, values, cov, rows.covariates[term.key], weights) for term in terms]
    return TurnDoubt(
        functools.reduce(operator.add, (one.cov for one in each)),
        functools.reduce(operator.or_, (one.is_lost for one in each)),
    )
