"""What a penalised fit adds to an estimate: its effective size, its covariance, and its random effects' spreads."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from circjax.effects.setting import LEAST_SPREAD, Quadratic, is_chosen
from circjax.effects.smoothing.choice import MarginalLikelihood, maximised, weakest
from circjax.effects.smoothing.working import Working
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Floats
from circjax.numerics.matrices import lapack

# The power of the prior that keeps the weakest plausible strengths from shrinking any term quite away. A term without
# an effect then keeps about this many degrees of freedom. Smooth terms get the second, as with the first their 95%
# bands cover 98%.
_LEAST_DF, _FOR_A_SMOOTH_TERM = 1.0, 0.25
# That choice need not be precise.
_ROUGHLY = 0.05
# On a plateau a log strength has no standard error, and is taken to have this.
_MOST_FALL = 1.0
# A random effect with fewer degrees of freedom than this has shrunk away.
VANISHED = 0.02


class Smoothing(NamedTuple):
    """Any leading axes are over data sets."""

    quadratic: Quadratic
    plausible: Floats
    """Strengths as weak as the data leave plausible. The uncertainty is that at these."""
    cost: Floats
    """The penalty at the estimate, on all but the random effects."""
    df: Floats
    """The effective number of parameters. A random effect counts as its standard deviation."""
    df_by_penalty: Floats
    inverse: Floats
    """The inverse of the penalised information, for the free parameters."""
    doubt: Floats
    """What the doubt about the strengths adds to their covariance."""
    spreads: Floats
    """The standard deviation that each penalty stands for."""
    spread_errors: Floats

    @property
    def strengths(self) -> Floats:
        return self.quadratic.setting.strengths

    @property
    def strength(self) -> Floats:
        """The first, which for a `Smooth` curve is its own."""
        return self.strengths[..., 0]

    @property
    def effects(self) -> Floats:
        return self.quadratic.effects


def common_dispersion(structure: Structure) -> Floats | float:
    """What the covariance of the named parameters is multiplied by. Only a curve has ties to allow for."""
    return structure.dispersion if structure.has_free_shape and structure.smoothing is not None else 1.0


def _under_prior(
    structure: Structure, working: Working, chosen: MarginalLikelihood, weight: Floats, powers: Floats
) -> Floats:
    xp = working.xp
    lowest = xp.where(is_chosen(structure), xp.minimum(weakest(weight), chosen.log_strengths), chosen.log_strengths)
    return maximised(working, chosen, (lowest, chosen.log_strengths), _ROUGHLY, powers).log_strengths


def weak_strengths(structure: Structure, quadratic: Quadratic, weight: Floats, power: float) -> Floats:
    """Those at which each term keeps at least about `power` degrees of freedom."""
    working = Working(structure, quadratic, weight)
    powers = np.full(len(working.penalties.members), power)
    return working.xp.exp(_under_prior(structure, working, MarginalLikelihood.as_fitted(working), weight, powers))


def _weakest_plausible(
    structure: Structure, working: Working, chosen: MarginalLikelihood, log_errors: Floats, weight: Floats
) -> Floats:
    """Strengths as weak as the data leave plausible, given the standard errors of the logs of those `chosen`."""
    xp = working.xp
    penalties = working.penalties
    is_of_term = (penalties.weights * ~penalties.is_random)[:, penalties.rank :].any(axis=1)
    powers = xp.where(is_of_term, _FOR_A_SMOOTH_TERM, _LEAST_DF).astype(working.dtype)
    under_prior = _under_prior(structure, working, chosen, weight, powers)

    # The prior hardly moves a strength that is well determined, so a curve's own falls by at least its standard error.
    # Beside smooth terms that is left out, as theirs widen the curve's bands enough.
    is_of_curve = penalties.weights[:, : penalties.rank].any(axis=1) & is_chosen(structure) & ~is_of_term.any()
    by_error = chosen.log_strengths - xp.minimum(log_errors, _MOST_FALL) * is_of_curve
    is_sound = xp.isfinite(MarginalLikelihood.at(working, weaker := xp.minimum(under_prior, by_error)).value)
    return xp.exp(xp.where(is_sound[..., None], weaker, under_prior))


def smoothing_of(structure: Structure, quadratic: Quadratic, weight: Floats) -> Smoothing:
    working = Working(structure, quadratic, weight)
    xp = working.xp
    penalties = working.penalties
    chosen = MarginalLikelihood.as_fitted(working)
    is_fixed_effect = ~penalties.is_random
    shrinkage = xp.minimum(working.diagonal * working.as_fitted.variances(), 1.0)
    df = structure.df + is_fixed_effect[penalties.rank :].sum() - xp.sum(shrinkage * is_fixed_effect, axis=-1)

    information = xp.nan_to_num(chosen.information) + 1e-6 * np.eye(len(penalties.members), dtype=working.dtype)
    log_errors = abs(xp.diagonal(lapack.inv(information), axis1=-2, axis2=-1)) ** 0.5
    plausible = _weakest_plausible(structure, working, chosen, log_errors, weight)
    # The doubt about a random effect's spread is left to Student's t.
    of_curves = xp.where(np.array([member.is_random for member in penalties.members]), working.strengths, plausible)
    normal = working.at(of_curves)
    shift = working.moved(normal, of_curves, working.penalised)[1]
    wider = working.named_covariance(normal) - working.named_covariance(working.at(working.strengths))

    def spreads_at(strengths: Floats) -> Floats:
        return (penalties.dispersion / strengths) ** 0.5 / penalties.column_sizes

    # Near 0 the information vanishes with the spread, and the weakest plausible strength shows how large that may be.
    errors = xp.minimum(spreads_at(working.strengths) * log_errors / 2, spreads_at(plausible) / 2)
    has_vanished = (chosen.df < VANISHED) & (chosen.slope > 0)
    return Smoothing(
        quadratic=quadratic,
        plausible=plausible,
        cost=xp.sum(working.diagonal * working.penalised**2 * is_fixed_effect, axis=-1) / 2,
        df=df,
        df_by_penalty=chosen.df,
        inverse=working.named_covariance(working.as_fitted),
        doubt=xp.nan_to_num(common_dispersion(structure) * wider + shift[..., None] * shift[..., None, :]),
        spreads=xp.where(has_vanished, LEAST_SPREAD, spreads_at(working.strengths)).astype(working.dtype),
        spread_errors=xp.where(has_vanished, spreads_at(plausible) / 2, errors).astype(working.dtype),
    )
