"""From one fit to the setting of the next, until the smoothing parameters settle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from circjax.effects.setting import Setting, is_chosen
from circjax.effects.smoothing.choice import MarginalLikelihood, maximised, weakest
from circjax.effects.smoothing.working import Normal, Working
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Booleans, Floats, namespace, select
from circjax.optimiser.newton import stride
from circjax.solver.local import Optimum

MOST_ROUNDS = 80
"""Most fits take five. Groups of two or three rows take dozens, as their spread trades against the concentration."""
# The working model is trusted for a fall of this much in a log strength, and a rise of twice as much.
_FIRST_REACH = 4.0
# A round takes the slopes of its working model below the first: a few thousandths of a standard error, or on the way to
# infinity as much of a degree of freedom. If they began above the last, it will be redone, so the second will do.
_LEVEL, _PARTLY, _CLOSE = 3e-3, 0.05, 0.3
# A round that gains less than this in log marginal likelihood is the last, as the next would gain a hundredth as much.
# But under random effects no named parameter may still be moving by more than the second, in standard errors.
_SETTLED, _STILL = 0.3, 0.01
# A run that more will follow stops once its Newton step would gain half this in log-likelihood, and half the second
# for each effect. That step is then taken.
_ROUGH, _ROUGH_FOR_AN_EFFECT = 2.0, 0.03
# The last run stops at this decrement. Its Newton step then leaves an error far below that of the strengths.
_FINE = 1e-10


class History(NamedTuple):
    """What the last round did. Any leading axes are over data sets."""

    values: Floats
    """The free parameters before it."""
    move: Floats
    """In each log strength."""
    reach: Floats

    @classmethod
    def none(cls, best: Optimum) -> History:
        assert best.quadratic is not None
        zeros = namespace(best.values).zeros_like(best.quadratic.setting.strengths)
        return cls(best.values + np.inf, zeros, zeros + _FIRST_REACH)


def is_smoothed(structure: Structure) -> bool:
    """Whether a fit needs these rounds."""
    return structure.smoothing is not None and bool(structure.smoothing.factors or is_chosen(structure).any())


def rough_decrement(structure: Structure, weight: Floats) -> Floats:
    return (_ROUGH + _ROUGH_FOR_AN_EFFECT * structure.effects_fitted) / weight


def _scatter(working: Working, normal: Normal) -> Floats:
    """The random effects' axes, with all else held. A row has one group, so all groups can share their own axes."""
    xp = working.xp
    penalties = working.penalties
    common = normal.penalised_of(normal.common[..., : penalties.dense_random_size])[..., penalties.rank :, :]
    own = normal.own.reshape(*common.shape[:-2], -1, normal.own.shape[-1])
    own = xp.concatenate([xp.zeros((*own.shape[:-2], penalties.dense_size, own.shape[-1]), own.dtype), own], axis=-2)
    return xp.concatenate([common, own], axis=-1).mT


def _occam(working: Working, normal: Normal, strengths: Floats) -> Floats:
    """log det(S V) / 2 over the random effects, and half the degrees of freedom that averaging has charged already."""
    xp = working.xp
    penalties = working.penalties
    diagonal = strengths @ working.weights
    log_prior = xp.sum(xp.log(diagonal) * penalties.is_random, axis=-1)
    df = xp.sum((1 - diagonal * normal.variances(penalties.dense_random_size)) * penalties.is_averaged, axis=-1)
    return (log_prior + normal.log_determinant(penalties.dense_random_size) + df) / 2


def _expected_maximum(
    structure: Structure, best: Optimum, working: Working, normal: Normal, strengths: Floats
) -> tuple[Floats, Floats]:
    """The free parameters and the effects, moved towards their maximum at other strengths.

    Where the data say little the working model can point far away, so nothing moves by more than its stride. Of the
    named parameters only coefficients move, as the others have bounds.
    """
    xp = working.xp
    rank = working.penalties.rank
    values = best.values + best.last_step
    effects = working.penalised[..., rank:]
    penalised, shift = working.moved(normal, strengths, working.penalised)
    is_unbounded = np.array([p.role in ("coefficient", "angle", "rate") for p in structure.free], bool)
    of_named = xp.nan_to_num(shift) * is_unbounded
    of_effects = xp.nan_to_num(penalised[..., rank:] - effects)

    scales = xp.asarray([structure.scales.get(p.name, 1.0) for p in structure.free], working.dtype)
    in_strides = xp.concatenate([of_named * scales / stride(values * scales), of_effects / stride(effects)], axis=-1)
    fraction = 1 / abs(in_strides).max(axis=-1, keepdims=True, initial=1.0)
    start = xp.where(is_unbounded, values + fraction * of_named, best.values)
    return start, xp.nan_to_num(effects + fraction * of_effects)


def next_run(
    structure: Structure, best: Optimum, weight: Floats, history: History
) -> tuple[Floats, Setting, History, Booleans]:
    """Its start and its setting; the new history; and whether it is the last, and so is to be run to the end."""
    assert best.quadratic is not None
    working = Working(structure, best.quadratic, weight)
    old = best.quadratic.setting
    xp = working.xp
    penalties = working.penalties
    here = MarginalLikelihood.as_fitted(working)
    reach = history.reach * is_chosen(structure)
    least = xp.maximum(weakest(weight), xp.log(penalties.least_strengths + 1e-30)).astype(working.dtype)
    lowest = xp.minimum(xp.maximum(here.log_strengths - reach, least), here.log_strengths)
    limits = lowest, here.log_strengths + 2 * reach
    is_close = here.relative_slopes(working).max(axis=-1, keepdims=True) < _CLOSE
    best_here = maximised(working, here, limits, xp.where(is_close, _LEVEL, _PARTLY))
    chosen = best_here.log_strengths
    gain = best_here.value - here.value
    move = xp.nan_to_num(chosen - here.log_strengths)
    is_cut_short = ((chosen <= limits[0]) | (chosen >= limits[1])) & (abs(move) > _FIRST_REACH / 8)
    strengths = xp.where((move != 0).any(axis=-1, keepdims=True), xp.exp(chosen), old.strengths)
    normal = working.at(strengths)
    start, effects = _expected_maximum(structure, best, working, normal, strengths)

    values = best.values + best.last_step
    is_last = (is_close[..., 0] & ~(gain > _SETTLED) & ~is_cut_short.any(axis=-1)) | ~(abs(move).max(axis=-1) > 1e-3)
    setting = old._replace(strengths=strengths)
    if penalties.factors:
        setting = setting._replace(occam=_occam(working, normal, strengths))
    if penalties.averaged_targets:
        errors = xp.diagonal(working.named_covariance(normal), axis1=-2, axis2=-1) ** 0.5
        is_last = is_last & ~(abs(values - history.values) > _STILL * errors + 1e-6).any(axis=-1)
        setting = setting._replace(scatter=_scatter(working, normal))

    # A run that stopped early, where the loss is not convex, gives no working model. It is first run to the end.
    is_convex = xp.isfinite(here.value)
    fine = np.asarray(_FINE, working.dtype)
    is_last = xp.where(is_convex, is_last, old.enough <= fine)
    enough = xp.where(is_last | ~is_convex, fine, rough_decrement(structure, weight)).astype(working.dtype)
    setting = select(is_convex, setting, old)._replace(effects=effects, enough=enough)

    # A strength that turns back has overshot.
    reach = xp.where(
        move * history.move < 0, xp.minimum(history.reach, xp.maximum(abs(history.move), abs(move))) / 2, history.reach
    )
    return start, setting, History(values, move, reach), is_last
