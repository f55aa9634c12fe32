"""The smoothing parameters that maximise the working model's marginal likelihood.

With s the diagonal of the penalty, its log is, up to a constant,

    (sum of log s + log det V - the least penalised deviance) / 2.

By log strength k its slope is (df_k - cost_k) / 2, where df_k are the effective degrees of freedom that the penalty
leaves and cost_k is twice the penalty. Wood and Fasiolo (2017) iterate on the ratio of the two. Here the steps are
Newton's, with the average information of Gilmour, Thompson and Cullis (1995) for the curvature, which takes a third as
many. Where d rows count as one, the penalised values are divided by the square root of d.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from circjax.effects.smoothing.working import Working
from circjax.numerics.arrays import Booleans, Floats, Integers, Reals, namespace, repeat_while, select
from circjax.numerics.matrices import lapack

# The longest step in a log strength, and the most steps.
_LONGEST_STEP, _MOST_STEPS = 3.0, 20
# The scale of the half-Cauchy prior for a standard deviation, under which a choice is made `plausible`.
_WIDEST = 3.0
# Data can only narrow a prior. A variance this many times the prior's comes from observed information that is negative.
_MOST_WIDENED = 2.0
# The weakest strength, for each row.
_WEAKEST = 1e-9


def weakest(weight: Floats) -> Floats:
    """The lowest log strength."""
    return namespace(weight).log(_WEAKEST * weight)[..., None]


class MarginalLikelihood(NamedTuple):
    """The log marginal likelihood at some log strengths. Vectors have an entry for each penalty."""

    log_strengths: Floats
    value: Floats
    slope: Floats
    information: Floats
    df: Floats
    is_oversmoothed: Booleans
    """Whether a penalty is too strong, however slight the slope. Far out on the plateau, that is all but 0."""

    @classmethod
    def at(cls, working: Working, log_strengths: Floats, strengths: Floats | None = None) -> MarginalLikelihood:
        xp = working.xp
        penalties = working.penalties
        strengths = xp.exp(log_strengths) if strengths is None else strengths
        normal = working.at(strengths)
        diagonal = strengths @ working.weights
        fitted = working.penalised / penalties.for_each_value(penalties.dispersion).astype(working.dtype) ** 0.5
        values = working.moved(normal, strengths, fitted)[0]
        deviance = xp.sum((diagonal - working.diagonal) * fitted * values, axis=-1)
        value = (xp.log(diagonal).sum(axis=-1) + normal.log_determinant(working.integrated) - deviance) / 2
        # Where a penalty no longer outweighs negative information, V has a pole, which must not pass for a maximum.
        value = xp.where((diagonal * normal.variances() > _MOST_WIDENED).any(axis=-1), -np.inf, value)

        parts = strengths[..., None] * working.weights
        freedom = 1 / diagonal - normal.variances(working.integrated)
        df, cost, rank = ((parts @ one[..., None])[..., 0] for one in (freedom, values**2, 1 / diagonal))
        forces = (parts * values[..., None, :]).mT
        information = forces.mT @ (forces / diagonal[..., None] - normal.response(forces)[0]) / 2
        is_oversmoothed = (cost > 1.1 * df + 1e-9) & (rank > 0.5)
        return cls(log_strengths, value, (df - cost) / 2, information, df, is_oversmoothed)

    @classmethod
    def as_fitted(cls, working: Working) -> MarginalLikelihood:
        return cls.at(working, working.xp.log(working.strengths), working.strengths)

    def with_prior(self, working: Working, weight: Floats) -> MarginalLikelihood:
        """Times the half-Cauchy density of each log standard deviation, to the power of its `weight`."""
        xp = working.xp
        squared = working.penalties.dispersion.astype(working.dtype) * xp.exp(-self.log_strengths) / _WIDEST**2
        share = squared / (1 + squared)
        bend = weight * share * (1 - share) + xp.maximum(self.slope, 0.0)
        return self._replace(
            value=self.value + xp.sum(weight * (xp.log(squared) / 2 - xp.log1p(squared)), axis=-1),
            slope=self.slope + weight * (share - 0.5),
            information=self.information + bend[..., None] * np.eye(bend.shape[-1], dtype=working.dtype),
            is_oversmoothed=xp.zeros_like(self.is_oversmoothed),
        )

    def relative_slopes(self, working: Working) -> Floats:
        """About in standard errors where a strength is well determined, and otherwise in degrees of freedom."""
        return abs(self.slope) / (1 + 4 * abs(working.xp.diagonal(self.information, axis1=-2, axis2=-1)) ** 0.5)

    def would_move(self, working: Working, limits: tuple[Floats, Floats], level: Reals) -> Booleans:
        """For each log strength, whether it has room to move within the `limits`, and a slope above this `level`."""
        xp = working.xp
        has_room = xp.where(self.slope > 0, limits[1] - self.log_strengths, self.log_strengths - limits[0]) > 1e-3
        return has_room & ((self.relative_slopes(working) > level) | self.is_oversmoothed)


class _State(NamedTuple):
    best: MarginalLikelihood
    longest: Floats
    is_done: Any
    steps: Integers


def maximised(
    working: Working,
    first: MarginalLikelihood,
    limits: tuple[Floats, Floats],
    level: Reals,
    prior_weight: Floats | None = None,
) -> MarginalLikelihood:
    """From `first`, with each log strength between its `limits`, until the slopes are below this `level`."""
    xp = working.xp
    identity = np.eye(first.slope.shape[-1], dtype=working.dtype)

    def judged(marginal: MarginalLikelihood) -> MarginalLikelihood:
        return marginal if prior_weight is None else marginal.with_prior(working, prior_weight)

    def step(state: _State) -> _State:
        best = state.best
        moves = state.best.would_move(working, limits, level)
        # Levenberg's damping keeps each step below the longest, and vanishes at the maximum.
        damping = xp.where(moves, xp.abs(best.slope) / state.longest[..., None] + 1e-12, 1.0)
        matrix = xp.where(moves[..., None] & moves[..., None, :], best.information, 0.0) + damping[..., None] * identity
        change = lapack.solve(xp.nan_to_num(matrix), xp.where(moves, best.slope, 0.0)[..., None])[..., 0]
        change = change / xp.maximum(xp.abs(change).max(axis=-1, keepdims=True) / state.longest[..., None], 1.0)
        tried = judged(MarginalLikelihood.at(working, xp.clip(best.log_strengths + change, *limits)))

        rounding = 1e3 * np.finfo(working.dtype).eps * (1 + xp.abs(best.value))
        is_better = (tried.value > best.value - rounding) & ~state.is_done
        best = select(is_better, tried, best)
        longest = xp.where(is_better, state.longest, xp.abs(change).max(axis=-1) / 3)
        is_done = state.is_done | ~best.would_move(working, limits, level).any(axis=-1) | (longest < 0.01)
        return _State(best, xp.maximum(longest, 1e-3), is_done | (state.steps >= _MOST_STEPS), state.steps + 1)

    first = judged(first)
    is_done = ~first.would_move(working, limits, level).any(axis=-1)
    state = _State(first, xp.zeros_like(first.value) + _LONGEST_STEP, is_done, xp.ones((), int))
    return repeat_while(lambda state: ~state.is_done.all(), step, state, xp is not np).best
