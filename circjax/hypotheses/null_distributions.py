"""What a likelihood-ratio statistic is referred to: chi-squared, F for clusters, or data simulated from the null."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc

from circjax.data.resampling import check_count
from circjax.data.simulated_nulls import SimulatedNull, simulated_null
from circjax.errors import FitWarning, warn
from circjax.hypotheses.nesting import offsets_of, spreads_among
from circjax.inference.covariance.sandwich import RowScores, row_scores, score_products
from circjax.inference.replicates import as_events, simulate
from circjax.inference.result import Result, covariance_factor, inverse_of
from circjax.inference.term_tests.coefficients import Coefficients, terms_of
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import in_float64
from circjax.progress import progress_bar
from circjax.solver.drivers.batches import estimate_many
from circjax.solver.status import Status
from circjax.solver.stopping import USUAL_LIMITS, StartLimits

# Two log-likelihoods of the same maximum agree at least this well.
SLACK = 1e-6
# The chi-squared null needs this many rows a parameter; and up to `_MODERATE` rows, directions this well determined.
_ROWS_A_PARAMETER, _MODERATE, _FIRM = 20, 400, 0.18
# Simulation stops at this many statistics above the observed one (Besag and Clifford, 1991), or at the most.
_ENOUGH_ABOVE, _BATCH, _MOST = 50, 128, 999
# A null that only corrects a chi-squared for a small sample does not need every maximum to be the highest.
HURRIED = StartLimits(most=8)
# The two fits have compiled programs that serve for simulated data too. Only this many repay another.
_MANY_SETS = 2000


def chi_squared_tail(statistic: Any, df: int, on_boundary: bool = False) -> Any:
    """The p-value. With one parameter on its boundary, the null is half on df - 1 (Self and Liang, 1987)."""
    statistic = np.where(statistic < SLACK, 0.0, statistic)
    fewer = chdtrc(df - 1, statistic) if df > 1 else 1.0 * (statistic == 0)
    return (chdtrc(df, statistic) + fewer) / 2 if on_boundary else chdtrc(df, statistic)


def needs_simulation(n: float, parameters: float, direction_errors: list[float]) -> str | None:
    """Why the chi-squared null cannot be relied on, if it cannot."""
    if n < _ROWS_A_PARAMETER * parameters and n <= 5 * _MODERATE:
        return "the sample is small"
    return "the direction is weak" if n <= _MODERATE and not all(error < _FIRM for error in direction_errors) else None


def chi_squared_fails(null: Result, alternative: Result) -> str | None:
    if alternative.between or null.n < alternative.df + 1:
        return None
    return needs_simulation(null.n, alternative.df, _direction_errors(null))


def _for_independent_rows(structure: Structure) -> Structure:
    penalties = structure.penalties and dataclasses.replace(
        structure.penalties, dispersion=np.ones_like(structure.penalties.dispersion)
    )
    return dataclasses.replace(structure, dispersion=1.0, penalties=penalties)


def tail_between_groups(null: Result, alternative: Result, statistic: float, df: int) -> tuple[float, str] | None:
    """If the null holds coefficients that only differences between groups can show, the p-value and its reference.

    With G balanced groups the statistic is G log(1 + df F / spare), as in least squares on their means. If other
    coefficients are held too, it is scaled to the mean that this gives it.
    """
    if not alternative.between:
        return None
    between = min(alternative.between.values(), key=lambda one: one.calibration.dof)
    kept = _kept_names(null)
    count = sum(p in between.parameters and p.name not in kept for p in alternative.structure.free)
    groups = between.calibration.units
    spare = between.calibration.dof
    if not count:
        return None
    if count >= df:
        p_value = fdtrc(df, spare, np.expm1(min(statistic / groups, 700.0)) * spare / df)
        return float(p_value), f"F on {spare} df between {groups} groups"
    mean = df - count + count * groups / max(spare + count / 2 - 1, 0.5)
    return float(chdtrc(df, statistic * df / mean)), f"chi-squared, scaled for {groups} groups"


def _kept_names(null: Result) -> set[str]:
    """The null's free parameters, as a model with formulas might name them."""
    return {name for p in null.structure.free for name in (p.name, f"{p.name}:Intercept")}


def added_terms(null: Result, alternative: Result) -> Coefficients | None:
    """The coefficients that the null leaves out, if that is all that sets it apart."""
    small = null.structure
    large = alternative.structure
    if small.family is not large.family or len(small.components) != len(large.components):
        return None
    of_null = terms_of(null)
    kept = _kept_names(null)
    added = sum((own for label, own in terms_of(alternative).items() if label not in of_null), Coefficients())
    new = (k for k in added.penalties if not spreads_among(large, [k]) <= set(small.spreads))
    added = added._replace(penalties=tuple(new))
    # A curve with smooth terms may have fewer harmonics by default.
    accounted = (*added.named, *large.spreads, *large.correlations)
    others = [p for p in large.free if p.name not in kept and p not in accounted]
    is_wider = all(p.name in large.penalised for p in others) and offsets_of(small) == offsets_of(large)
    return added if any(added) and is_wider else None


def has_no_plain_null(null: Result, alternative: Result, added: Coefficients) -> bool:
    """Whether the likelihood ratio for these added terms can be neither chi-squared nor simulated.

    Under penalties each fit chooses its own. A link or a winding has no regular null. A weak direction needs
    simulation, which cannot make clusters, and takes too long for groups or many rows.
    """
    if alternative.structure.smoothing is not None or any(p.role == "mobius" for p in added.named):
        return True
    if any(alternative.structure.fixed[name] for name in added.windings):
        return True
    is_dependent = alternative.is_design_based or bool(alternative.between)
    return bool(added.named) and (is_dependent or null.n > _MODERATE) and _is_weak(null)


def _is_weak(fit: Result) -> bool:
    return not all(error < _FIRM for error in _direction_errors(fit))


def _direction_errors(fit: Result) -> list[float]:
    """The standard errors of the directions: with slopes, of that at the mean of the covariates."""
    structure = fit.structure
    found = []
    directions = (dict(terms).get(structure.direction_name or "") for terms in structure.components)
    for term in filter(None, directions):
        is_free = np.array([p in structure.free for p in term.parameters])
        if term.link is not None or not any(p.role == "rate" for p in term.parameters):
            found += [fit.estimate.se[p.name] for p in term.parameters if p.is_angle and p in structure.free]
            continue
        positions = [structure.free.index(p) for p in term.parameters if p in structure.free]
        means = np.average(fit.numeric.covariates[term.key], axis=0, weights=fit.numeric.weights)[is_free]
        found.append(float(means @ fit.estimate.local_cov[np.ix_(positions, positions)] @ means) ** 0.5)
    return found


@in_float64
def simulated_statistics(null: Result, alternative: Result, count: int, seed: int, hurried: bool) -> np.ndarray:
    """The statistic for data sets drawn from the null fit. It is NaN where a fit failed."""
    # The simulated rows must carry the covariates of both models.
    covariates = null.data.covariates | alternative.data.covariates
    data = as_events(alternative)._replace(covariates=covariates, clusters=None, is_sampled=None)
    drawn = simulate(dataclasses.replace(null, data=data), None, seed, None, count)
    structures = (_for_independent_rows(one.structure) for one in (null, alternative))
    small, large = (
        estimate_many(
            structure,
            one.model.bind(drawn)[1],
            limits=HURRIED if hurried else USUAL_LIMITS,
            side_by_side_from=_MANY_SETS,
        )
        for structure, one in zip(structures, (null, alternative), strict=True)
    )
    # Where every start of the larger model collapsed, its best proper fit is the null's.
    gain = np.where(large.status == Status.COLLAPSED, 0.0, 2 * (large.loglik - small.loglik))
    worst = Status.SINGULAR if hurried and not alternative.structure.has_free_shape else Status.NO_FINITE_MAXIMUM
    usable = (small.status <= worst) & ((large.status <= worst) | (large.status == Status.COLLAPSED))
    return np.where(usable, np.maximum(gain, 0.0), np.nan)


def simulated(null: Result, alternative: Result, statistic: float, replicates: int, seed: int) -> tuple[float, str]:
    """The p-value from this many simulated data sets, and its reference."""
    check_count("replicates", replicates, 19)
    with progress_bar("Simulating the null", None):
        statistics = simulated_statistics(null, alternative, replicates, seed, hurried=False)
    found = simulated_null([statistics], statistic - SLACK)
    if failed := found.made - found.usable:
        warn(f"{failed} of {replicates} simulated data sets could not be fitted and are left out.", FitWarning)
    return found.p_value, f"parametric bootstrap of {found.usable}"


def simulated_as_needed(null: Result, alternative: Result, statistic: float, df: int, seed: int) -> tuple[float, str]:
    """As many simulated data sets as this p-value needs. Beyond them all, the tail is a chi-squared of their mean.

    Like the real data, each must have a maximum under both models in order to count.
    """
    check_count("seed", seed, 0)

    def batches() -> Iterator[np.ndarray]:
        usable = 0
        for made in range(0, 2 * _MOST, _BATCH):
            latest = simulated_statistics(null, alternative, _BATCH, seed * _MOST + made, hurried=True)
            counted = usable + np.cumsum(~np.isnan(latest))
            yield latest[counted <= _MOST]
            usable = counted[-1]

    def scaled_tail(found: SimulatedNull) -> float:
        """Where the null is at an end of a range, many statistics are 0, and only the rest are chi-squared."""
        positive = max(found.positive, 1)
        return positive / found.usable * float(chdtrc(df, statistic * df / max(found.total / positive, 1e-9)))

    def mostly_failed(found: SimulatedNull) -> bool:
        return found.usable < found.made / 10

    def is_enough(found: SimulatedNull) -> bool:
        is_settled = mostly_failed(found) or found.reached >= _ENOUGH_ABOVE or found.usable >= _MOST
        return is_settled or (not found.reached and scaled_tail(found) < 1e-4)

    with progress_bar("Simulating the null", None):
        found = simulated_null(batches(), statistic - SLACK, is_enough)
    if mostly_failed(found):
        return float(chi_squared_tail(statistic, df)), "chi-squared, only roughly, as simulated data cannot be fitted"
    if found.reached:
        return found.p_value, f"parametric bootstrap of {found.usable}"
    return min(scaled_tail(found), found.p_value), f"chi-squared, scaled by a parametric bootstrap of {found.usable}"


class DesignEffects(NamedTuple):
    """How much the design magnifies a statistic along each direction that the null rules out (Rao and Scott, 1984)."""

    values: np.ndarray
    dof: float
    """The degrees of freedom of each: 0 if a single cluster decides a direction."""
    most_dof: float
    """Those of all together."""
    is_pooled: bool = False
    """Whether they are a mean over all the parameters, for want of a regular fit to find the directions from."""


def pooled_design_effect(fit: Result) -> float:
    """The mean over a fit's degrees of freedom."""
    penalties = fit.structure.smoothing
    smoothing = fit.estimate.smoothing
    if fit.numeric.clusters is None:
        return fit.mean_design_effect
    of_named = float(fit.structure.dispersion) if fit.structure.penalised else fit.mean_design_effect
    if penalties is None or smoothing is None or not penalties.splines:
        return of_named
    df = np.maximum(smoothing.df_by_penalty, 0.0) * [not member.is_random for member in penalties.members]
    return float(np.average([of_named, *penalties.dispersion], weights=[max(fit.df - df.sum(), 1.0), *df]))


@in_float64
def design_effects(null: Result, alternative: Result) -> DesignEffects:
    most = alternative.most_dof
    same_order = np.array_equal(null.data.start, alternative.data.start)
    is_regular = alternative.converged and np.isfinite(null.model_cov).all() and same_order
    if not is_regular or alternative.structure.penalties or null.structure.penalties:
        measured = alternative if np.isfinite(alternative.model_cov).any() else null
        effect = pooled_design_effect(measured) * measured.weight_scale / alternative.weight_scale
        is_lone = len(alternative.resting_on_one_cluster) > len(null.resting_on_one_cluster)
        count = max(alternative.model.df - null.model.df, 1)
        return DesignEffects(np.full(count, effect), 0.0 if is_lone else alternative.calibration.dof, most, True)

    scores = row_scores(alternative.structure, alternative.estimate.reached, alternative.numeric)
    cov = alternative.model_cov
    contrasts = _contrasts(null, alternative, scores)
    # Along these axes the score has unit information, and estimates the contrasts.
    axes = np.linalg.solve(np.linalg.cholesky(contrasts @ cov @ contrasts.T), contrasts @ cov)
    effects = np.linalg.eigvalsh(axes @ score_products(scores, alternative.numeric) @ axes.T).clip(0)
    if scores.leverage is None or not scores.leverage.is_notable:
        return DesignEffects(effects, alternative.calibration.dof, most)
    dofs = np.array([scores.leverage.degrees_of_freedom(contrast, cov) for contrast in contrasts])
    return DesignEffects(effects, min(1 / np.mean(1 / dofs), alternative.calibration.dof) if dofs.all() else 0.0, most)


def _contrasts(null: Result, alternative: Result, scores: RowScores) -> np.ndarray:
    """The combinations of the alternative's free parameters that the null holds, one in each row."""
    free = alternative.structure.free
    dropped = [j for j, p in enumerate(free) if p.name not in _kept_names(null)]
    if len(dropped) == alternative.model.df - null.model.df:
        return np.eye(len(free))[dropped]

    def axes_of(fit: Result) -> np.ndarray:
        """Those along which the information is the identity."""
        return covariance_factor(fit.model_cov)[0][:, len(fit.model_cov) - fit.model.df :]

    # The two name their parameters differently. The null's scores, regressed on the others, show how it can move.
    root = axes_of(alternative)
    weights = np.sqrt(alternative.data.weights)[:, None]
    null_scores = row_scores(null.structure, null.estimate.reached, null.numeric).gradients @ axes_of(null)
    within_null = np.linalg.lstsq(weights * scores.gradients @ root, weights * null_scores)[0]
    ruled_out = np.linalg.svd(within_null)[0][:, null.model.df :] if null.model.df else np.eye(root.shape[1])
    return (inverse_of(alternative.model_cov) @ root @ ruled_out).T


def clustered_tail(statistic: float, effects: DesignEffects, on_boundary: bool) -> float:
    """An F distribution, on as many dimensions as the design effects amount to (Thomas and Rao, 1987)."""
    total = effects.values.sum()
    dimensions = total**2 / np.sum(effects.values**2)
    p_value = float(fdtrc(dimensions, min(dimensions * effects.dof, effects.most_dof), statistic / total))
    return p_value / 2 if on_boundary and len(effects.values) == 1 and statistic > SLACK else p_value


def as_if_independent(statistic: float, effects: DesignEffects) -> float:
    """The statistic that would be as surprising without clusters, for a null simulated from independent rows."""
    if effects.is_pooled:
        return statistic / effects.values.mean()
    return float(chdtri(len(effects.values), max(clustered_tail(statistic, effects, False), 1e-300)))
