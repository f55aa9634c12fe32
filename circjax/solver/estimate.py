"""The winning run of a search, as an estimate."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np

from circjax.effects.smoothing.outcome import Smoothing, common_dispersion, smoothing_of
from circjax.likelihood.parameters import Params
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import wrap
from circjax.numerics.arrays import Booleans, Floats, Integers, namespace
from circjax.solver.diagnose import DataSummary, Diagnosis
from circjax.solver.local import Optimum
from circjax.solver.status import Status
from circjax.solver.tally import Tally
from circjax.solver.turns import TurnDoubt, turn_doubt
from circjax.units import Unit

# So few starts were given, or were cut short, and their disagreement is no news.
_FEW_STARTS = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate:
    """What `mle` returns: a pytree, in radians.

    Attributes:
        names: The free parameters, in the order of `cov`.
        values: Their estimates. One that the data leave undefined is NaN, and one without a finite
            maximum is at the end of its range.
        cov: The inverse of the observed information, NaN where it does not hold.
        status: A `Status`, as an integer.
        steps: How many steps the optimiser took from the winning start.
        reached: Where it stopped, whatever the status.
        passed_over: Nonzero if a rule preferred this maximum to a higher one that it suspected.
        lead: How far the log-likelihood is above that of the next maximum found.
        smoothing: For a penalised model, its `strengths`, its `effects` and its effective `df`.
        unsure: Whether the search gave up although few of its starts had reached this maximum.
        starts: How many starting values the search tried.
        turns: If a direction has slopes, the doubt about how many turns they make. It is part of `cov`.
    """

    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    values: Floats
    cov: Floats
    loglik: Floats
    status: Integers
    steps: Integers
    reached: Floats
    passed_over: Integers | int = 0
    lead: Floats | float = np.inf
    smoothing: Smoothing | None = None
    unsure: Booleans | bool = False
    starts: Integers | int = 1
    turns: TurnDoubt | None = None

    @property
    def params(self) -> Params:
        return {name: self.values[..., j] for j, name in enumerate(self.names)}

    @property
    def se(self) -> Params:
        return {name: self.cov[..., j, j] ** 0.5 for j, name in enumerate(self.names)}

    @property
    def local_cov(self) -> Floats:
        """`cov` as the curvature at this maximum gives it."""
        return self.cov if self.turns is None else self.cov - self.turns.cov

    @property
    def lost_slopes(self) -> list[str]:
        """For one data set, those that could make any number of turns across a gap."""
        return [] if self.turns is None else [self.names[j] for j in np.flatnonzero(self.turns.is_lost)]

    def unpinned_slopes(self, structure: Structure) -> list[str]:
        """For one data set, those whose variance is mostly the doubt about their turns."""
        if self.turns is None:
            return []
        is_unpinned = np.diag(self.turns.cov) > np.diag(self.local_cov)
        return [p.name for p, flag in zip(structure.free, is_unpinned, strict=True) if flag and p.role == "rate"]

    @property
    def converged(self) -> Booleans:
        return self.status == int(Status.CONVERGED)


def _with_spreads(structure: Structure, smoothing: Smoothing, values: Floats) -> tuple[Floats, Floats]:
    """The free parameters and their covariance, with the standard deviations that the strengths stand for."""
    assert structure.smoothing is not None
    xp = namespace(values)
    members = structure.smoothing.members
    is_for = np.array([[member.spread == p for p in structure.free] for member in members], values.dtype)
    variances = (smoothing.spread_errors**2 @ is_for)[..., None] * np.eye(len(structure.free), dtype=values.dtype)
    cov = common_dispersion(structure) * smoothing.inverse + smoothing.doubt + variances
    return xp.where(is_for.any(axis=0), smoothing.spreads @ is_for, values), cov.astype(values.dtype)


def estimate_from(
    structure: Structure, best: Optimum, diagnosis: Diagnosis, tally: Tally, summary: DataSummary
) -> Estimate:
    """With a mixture's components in order, and NaN for whatever the status leaves unknown."""
    xp = namespace(best.loss)
    free = structure.free
    status = diagnosis.status
    weight = summary.weight

    def has(wanted: Status) -> Booleans:
        return (status == int(wanted))[..., None]

    # A regular maximum gets the Newton step that was not taken.
    reached = best.values + xp.where(has(Status.CONVERGED), best.last_step, 0.0)
    loglik = -weight * (best.loss - xp.where(status == int(Status.CONVERGED), best.decrement / 2, 0.0))
    factor = best.factor
    running = diagnosis.running
    undefined = diagnosis.undefined
    if not structure.effects_fitted and (relabelling := structure.relabelling(reached)) is not None:
        reached = relabelling(reached)
        running = relabelling.moved(running)
        undefined = relabelling.moved(undefined)
        factor = relabelling(factor.mT).mT
    reached = xp.where(np.array([p.is_angle for p in free], bool), wrap(reached), reached)

    # If some parameters are at an end of their range and the rest are regular, the errors of the rest hold.
    is_partly_regular = has(Status.BOUNDARY) & (xp.any(running != 0, axis=-1) & (best.lowest > 1e-9))[..., None]
    has_error = has(Status.CONVERGED) | (is_partly_regular & (running == 0))
    if best.quadratic is None:
        smoothing = None
        cov = factor @ xp.swapaxes(factor, -1, -2) / weight[..., None, None]
    else:
        smoothing = smoothing_of(structure, best.quadratic, weight)
        loglik = loglik + smoothing.cost + best.quadratic.setting.occam
        reached, cov = _with_spreads(structure, smoothing, reached)

    turns = turn_doubt(structure, reached, xp.where(has_error[..., None], cov, xp.nan), summary.rows)
    if turns is not None:
        cov = cov + turns.cov
        status = xp.where(turns.is_lost.any(axis=-1), int(Status.SINGULAR), status)
        has_error = has_error & ~has(Status.SINGULAR)

    tops = np.array([p.high for p in free], reached.dtype)
    values = xp.where((running > 0) & has(Status.NO_FINITE_MAXIMUM), tops, reached)
    return Estimate(
        names=tuple(p.name for p in free),
        values=xp.where(undefined | (status >= int(Status.COLLAPSED))[..., None], xp.nan, values),
        cov=xp.where(has_error[..., None] & has_error[..., None, :], cov, xp.nan),
        loglik=xp.where(status == int(Status.NOT_FINITE), xp.nan, loglik),
        status=status,
        steps=best.steps,
        reached=reached,
        passed_over=tally.passed_over,
        lead=tally.lead,
        smoothing=smoothing,
        unsure=~tally.has_agreed & (tally.made > _FEW_STARTS) & (not structure.has_free_shape),
        starts=tally.made,
        turns=turns,
    )


def of_free(structure: Structure, found: Estimate) -> Estimate:
    """One data set's estimate, without the parameters that this structure has since fixed at their estimates."""
    names = tuple(p.name for p in structure.free)
    kept = np.array([found.names.index(name) for name in names], int)
    both = np.ix_(kept, kept)
    smoothing = found.smoothing
    turns = found.turns
    if smoothing is not None:
        quadratic = smoothing.quadratic._replace(jacobian=smoothing.quadratic.jacobian[kept])
        smoothing = smoothing._replace(
            quadratic=quadratic, inverse=smoothing.inverse[both], doubt=smoothing.doubt[both]
        )
    if turns is not None:
        turns = TurnDoubt(turns.cov[both], turns.is_lost[kept])
    vectors = {"values": found.values[kept], "reached": found.reached[kept]}
    return dataclasses.replace(found, names=names, cov=found.cov[both], smoothing=smoothing, turns=turns, **vectors)


def all_values(structure: Structure, found: Estimate) -> Floats:
    """Where a fit stopped, with any effects that it found, as `Structure.named` takes them."""
    penalties = structure.penalties
    smoothing = structure.smoothing
    if found.smoothing is None or penalties is None or smoothing is None or not structure.has_effects:
        return found.reached
    xp = namespace(found.reached)
    precisions = found.smoothing.strengths / smoothing.dispersion
    precisions = penalties.among_all(precisions, 0.0) if structure.is_marginal else precisions
    integrated = xp.zeros((*precisions.shape[:-1], penalties.size - smoothing.size), precisions.dtype)
    return xp.concatenate([found.reached, precisions, found.smoothing.effects, integrated], axis=-1)


def in_unit(structure: Structure, found: Estimate, unit: Unit) -> Estimate:
    """An estimate with its directions, and their rows of the covariance, in the data's unit."""
    is_angle = np.array([p.is_angle for p in structure.free], bool)
    scale = np.where([p.in_radians for p in structure.free], unit.from_radians(1.0), 1.0)
    values = np.where(is_angle, unit.direction(np.where(is_angle, found.values, 0.0)), found.values * scale)
    return dataclasses.replace(found, values=values, cov=found.cov * scale * scale[:, None])
