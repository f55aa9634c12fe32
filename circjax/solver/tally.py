"""How the runs of a search compare: which wins, how many agree with it, and what other maxima they found."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Booleans, Floats, Integers, namespace
from circjax.solver.diagnose import MARGINS, Diagnosis, Suspicion
from circjax.solver.local import Optimum
from circjax.solver.status import Status

# Two runs whose log-likelihoods are this close reached the same maximum.
_SAME = 1e-3
# A difference in log-likelihood that is worth telling a user of.
_NOTABLE = 0.01
# A run that collapsed loses this much for each row, and so to every other.
_FAR_BELOW = 1e6
# Of runs that reach the same height, these are preferred by so much for each row: far less than `_SAME`.
_AT_THE_SAME_HEIGHT = {Status.CONVERGED: 1e-9, Status.SINGULAR: 2e-10, Status.MAX_STEPS: -1e-7}
_SMALLEST_MARGIN = min(margin for margin in MARGINS.values() if margin)
_MAXIMA_KEPT = 8
# A run that cannot settle has climbed on the error of a rough quadrature, by up to about this much.
_GAINED_FROM_ERROR = 3.0


def log_likelihood_of(optimum: Optimum, weight: Floats) -> Floats:
    """Minus infinity where it is not finite."""
    xp = namespace(optimum.loss)
    return xp.where(xp.isfinite(optimum.loss), -weight * optimum.loss, -np.inf)


def merit_of(structure: Structure, optimum: Optimum, diagnosis: Diagnosis, weight: Floats) -> Floats:
    """The log-likelihood, less the margin by which a suspect maximum must win. The run with the most merit wins.

    Where `dispersion` rows count as one, a suspect maximum gains that many times as much by chance. Of slopes that
    differ by whole turns and fit alike, the gentlest wins.
    """
    xp = namespace(optimum.loss)
    dtype = optimum.loss.dtype
    margins = xp.asarray(np.minimum([MARGINS[kind] for kind in Suspicion], _FAR_BELOW), dtype)
    multiple = xp.where(diagnosis.suspicion == int(Suspicion.COLLAPSED), xp.maximum(weight, 1.0), structure.dispersion)
    preferences = xp.asarray([_AT_THE_SAME_HEIGHT.get(status, 0.0) for status in Status], dtype)
    preference = preferences[diagnosis.status] + xp.where(optimum.lowest > 1e-9, 1e-10, 0.0)
    merit = log_likelihood_of(optimum, weight) - margins[diagnosis.suspicion] * multiple + preference * weight
    if structure.is_roughly_integrated:
        merit = merit - xp.where(diagnosis.status == int(Status.MAX_STEPS), _GAINED_FROM_ERROR, 0.0)
    slopes = [(j, p.name) for j, p in enumerate(structure.free) if p.name in structure.steps]
    steepness = sum(abs(optimum.values[..., j]) * structure.steps[name] for j, name in slopes)
    if slopes:
        merit = merit - _same(weight, dtype) / 2 * xp.nan_to_num(steepness / (np.pi + steepness))
    return merit.astype(dtype)


def _same(weight: Floats, dtype: np.dtype) -> Floats:
    return _SAME + 100 * np.finfo(dtype).eps * weight


class Tally(NamedTuple):
    """The runs so far. Any leading axes are over data sets."""

    made: Integers
    merit: Floats
    """The winner's."""
    loglik: Floats
    """The winner's."""
    hits: Integers
    """How many starts reached the winner's maximum, other than those made from the best so far."""
    maxima: Floats
    """The merits of the highest distinct regular maxima, in falling order along a last axis."""
    highest: Floats
    """The highest log-likelihood of any run."""
    suspicion: Integers
    """Why that run was suspected."""

    @classmethod
    def empty(cls, like: Floats) -> Tally:
        xp = namespace(like)
        lowest = xp.full(like.shape, -np.inf, like.dtype)
        none = xp.zeros(like.shape, int)
        maxima = xp.full((*like.shape, _MAXIMA_KEPT), -np.inf, like.dtype)
        return cls(none, lowest, lowest, none, maxima, lowest, none)

    def with_runs(
        self, loglik: Floats, merit: Floats, diagnosis: Diagnosis, is_independent: Booleans, weight: Floats
    ) -> Tally:
        """With more runs, which lie along the last axis."""
        xp = namespace(merit)
        same = _same(weight, merit.dtype)

        def at_top_of(heights: Floats, values: Floats) -> Floats:
            return xp.take_along_axis(values, xp.argmax(heights, axis=-1, keepdims=True), -1)[..., 0]

        top = xp.maximum(self.merit, merit.max(axis=-1))
        new_hits = xp.sum(is_independent & (merit >= (top - same)[..., None]), axis=-1)

        regular = xp.where(diagnosis.status == int(Status.CONVERGED), merit, -np.inf)
        maxima = -xp.sort(-xp.concatenate([self.maxima, regular], axis=-1), axis=-1)
        is_repeat = maxima[..., 1:] >= maxima[..., :-1] - same[..., None]
        maxima = xp.concatenate([maxima[..., :1], xp.where(is_repeat, -np.inf, maxima[..., 1:])], axis=-1)

        is_higher = loglik.max(axis=-1) > self.highest
        return Tally(
            made=self.made + merit.shape[-1],
            merit=top,
            loglik=xp.where(top > self.merit, at_top_of(merit, loglik), self.loglik),
            hits=xp.where(self.merit >= top - same, self.hits, 0) + new_hits,
            maxima=-xp.sort(-maxima, axis=-1)[..., :_MAXIMA_KEPT],
            highest=xp.where(is_higher, loglik.max(axis=-1), self.highest),
            suspicion=xp.where(is_higher, at_top_of(loglik, diagnosis.suspicion), self.suspicion),
        )

    @property
    def has_agreed(self) -> Booleans:
        """Whether a second start has reached the winner's maximum, and one more for each 32 made."""
        return self.hits >= namespace(self.made).minimum(self.made, 2 + self.made // 32)

    @property
    def is_suspect(self) -> Booleans:
        """Whether a margin was taken from the winner's merit. The preferences between statuses are far smaller."""
        return self.merit < self.loglik - _SMALLEST_MARGIN / 2

    @property
    def _behind(self) -> Floats:
        """How far each other regular maximum is below the winner, and infinity for those that there are not."""
        xp = namespace(self.merit)
        gaps = xp.where(self.maxima > -np.inf, self.merit[..., None], np.inf) - self.maxima
        return xp.where(gaps > _NOTABLE, gaps, np.inf)

    def rivals(self, within: float) -> Integers:
        """The number of other regular maxima that are this near the winner."""
        return (self._behind < within).sum(axis=-1)

    @property
    def lead(self) -> Floats:
        return self._behind.min(axis=-1)

    @property
    def passed_over(self) -> Integers:
        """The suspicion about the highest run, if that is not the winner."""
        return namespace(self.merit).where(self.highest > self.loglik + _NOTABLE, self.suspicion, 0)
