"""Estimators for studies.

An estimator is a function from a `Batch` to a dict of arrays with one entry a replicate. A key is the name of
a quantity; `name.low` and `name.high` are an interval for it; `p_value` is a test's; and `status` holds
`Status` values, without which a replicate has failed if a quantity is NaN.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from circjax.data.effort.of_rows import without_effort
from circjax.data.resampling import check_level
from circjax.data.sample import Sample
from circjax.errors import CircjaxError, ModelError, held_warnings, suggest
from circjax.fitting.batch import Maxima
from circjax.fitting.fit import quiet_fit
from circjax.hypotheses import likelihood_ratio
from circjax.hypotheses.null_distributions import chi_squared_tail
from circjax.hypotheses.scoring import crps as score
from circjax.inference.clarity import signal_of
from circjax.inference.covariance.sandwich import needs_sandwich
from circjax.inference.ensemble.effect_errors import values_with_effects
from circjax.inference.intervals.methods import METHODS, conf_int
from circjax.inference.result import Result
from circjax.inference.wald import Calibration, to_unit, wald
from circjax.models.model import DEFAULT_MODEL, Model
from circjax.nonparametric import medians
from circjax.nonparametric.npmle import quiet_npmle
from circjax.nonparametric.summaries import midpoint_estimate
from circjax.numerics.arrays import Array, Reals, take
from circjax.numerics.programs import program
from circjax.simulation.directions import Declaring
from circjax.simulation.questions import Questions
from circjax.solver.estimate import in_unit
from circjax.solver.status import Status


class Batch(NamedTuple):
    """Some replicates, each sample of shape (replicates, rows).

    Attributes:
        data: What was recorded.
        complete: The values before the scheme.
        holdout: More rows recorded in the same way, if the scenario asks for them.
        seeds: A seed for each replicate, for an estimator that needs random numbers.
    """

    data: Sample
    complete: Sample
    holdout: Sample | None
    seeds: np.ndarray


Results: TypeAlias = dict[str, Array]
Estimator: TypeAlias = Callable[[Batch], Results]


def _each(function: Callable[[int], Results], count: int, names: list[str]) -> Results:
    """For an estimator that cannot batch. A replicate that it refuses has failed."""
    table = {name: np.full(count, np.nan) for name in names}
    for j in range(count):
        try:
            found = function(j)
        except CircjaxError:
            continue
        for name, value in found.items():
            table[name][j] = value
    return table


def _with_ends(intervals: Mapping[str, tuple[Reals, Reals]]) -> Results:
    sides = ("low", "high")
    return {f"{name}.{side}": end for name, ends in intervals.items() for side, end in zip(sides, ends, strict=True)}


def _of_independent_rows(maxima: Maxima, level: float) -> Results:
    """Wald's intervals for all the replicates at once."""
    structure = maxima.model.structure
    found = maxima.found
    unit = maxima.model.unit
    signal = signal_of(structure, found, np.asarray(found.local_cov), maxima.data)
    calibration = Calibration.of(structure, maxima.data, structure.df)._replace(**signal)
    ends = {p: wald(p, found.params[p.name], found.se[p.name], level, calibration) for p in structure.free}
    intervals = _with_ends({p.name: to_unit(p, *pair, unit) for p, pair in ends.items()})
    return in_unit(structure, found, unit).params | intervals | {"status": found.status}


def _one_by_one(maxima: Maxima, level: float) -> Results:
    """The same for replicates whose clusters, groups or weights each give their own degrees of freedom."""
    rows = []
    for number in range(len(maxima.data)):
        finished = maxima.finished(number)
        fit = Result.of(finished.data, maxima.model, finished)
        rows.append(fit.params | _with_ends(conf_int(fit, level, "wald")) | {"status": int(fit.status)})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _mle(batch: Batch, model: Model, complete: bool, interval: str, level: float, resamples: int) -> Results:
    data = batch.complete if complete else batch.data
    maxima = Maxima.of(data, model)
    structure = maxima.model.structure
    has_units = needs_sandwich(structure, maxima.data) or structure.has_effects
    results = _one_by_one(maxima, level) if has_units else _of_independent_rows(maxima, level)

    def slow_intervals(j: int) -> Results:
        with held_warnings():
            fit = quiet_fit(data[j], maxima.model)
            return _with_ends(conf_int(fit, level, interval, int(batch.seeds[j]), resamples, is_one_of_many=True))

    if interval != "wald":
        results |= _each(slow_intervals, len(data), [name for name in results if name.endswith((".low", ".high"))])
    return results


def _as_if_independent_and_even(batch: Batch, estimator: Estimator) -> Results:
    return estimator(batch._replace(data=without_effort(batch.data)._replace(clusters=None)))


def mle(
    model: Model = DEFAULT_MODEL,
    *,
    complete: bool = False,
    interval: str = "wald",
    level: float = 0.95,
    resamples: int = 399,
    naive: bool = False,
) -> Estimator:
    """A model's parameters by maximum likelihood, with intervals.

    Args:
        complete: Fit the values before the scheme.
        interval: `"wald"`, or the much slower `"profile"` or `"bootstrap"` with its `resamples`.
        naive: Ignore clusters and effort, to show what that costs.
    """
    check_level(level)
    if interval not in METHODS:
        raise ModelError(f"interval={interval!r} is unknown. {suggest(interval, METHODS)}")
    own = Declaring(_mle, model=model, complete=complete, interval=interval, level=level, resamples=resamples)
    return Declaring(_as_if_independent_and_even, estimator=own) if naive else own


def _quantities(batch: Batch, model: Model, questions: Questions, level: float) -> Results:
    # A mistake in the model or the questions is an error, where a replicate's own trouble is a failure.
    model.bind(batch.data)
    questions.in_unit(batch.data.unit)

    def one(j: int) -> Results:
        with held_warnings():
            fit = quiet_fit(batch.data[j], model)
            answers = questions.answers(fit, level) if fit.status <= Status.BOUNDARY else {}
        found: Results = {"status": int(fit.status)}
        for name, answer in answers.items():
            found |= {name: answer.value, f"{name}.low": answer.low, f"{name}.high": answer.high}
        return found

    names = [name + part for name in questions.names.values() for part in ("", ".low", ".high")]
    table = _each(one, len(batch.data), [*names, "status"])
    return table | {"status": np.nan_to_num(table["status"], nan=int(Status.NOT_FINITE))}


def quantities(
    model: Model = DEFAULT_MODEL,
    *,
    share: Sequence[float | str] | None = None,
    busiest: float | str | None = None,
    level: float = 0.95,
) -> Estimator:
    """A fit's `peak`, `activity_level` and `peak_to_trough`, with intervals. Replicates are fitted one at a time.

    Args:
        share: A start and an end, to add the quantity `share START to END`.
        busiest: A width, to add `busiest WIDTH`.
    """
    check_level(level)
    pair: Any = tuple(share) if isinstance(share, list) else share
    return Declaring(_quantities, model=model, questions=Questions(pair, busiest), level=level)


def _midpoint(batch: Batch) -> Results:
    return midpoint_estimate(batch.data)


def midpoint() -> Estimator:
    """`mu` and `kappa` with each arc's midpoint taken as its value."""
    return Declaring(_midpoint)


def _median(batch: Batch, method: str) -> Results:
    def of(directions: medians.Directions) -> Results:
        centre = medians.median_or_nan(directions, method)
        return {
            "mu": centre,
            "mean_deviation": medians.mean_distance(directions, centre),
            "median_deviation": medians.median_distance(directions, centre),
        }

    def of_replicate(j: int) -> Results:
        data = batch.data[j]
        if not data.directed.any():
            return {}
        if medians.is_exact(data):
            return of(medians.exact_directions(data))
        return of(medians.estimated_directions(quiet_npmle(data)[0]))

    if medians.is_exact(batch.data):
        return of(medians.exact_directions(batch.data))
    return _each(of_replicate, len(batch.data), ["mu", "mean_deviation", "median_deviation"])


def median(method: str = "otieno") -> Estimator:
    """The median as `mu`, with the data's mean and median deviation from it. Incomplete data are much slower."""
    medians.check_method(method)
    return Declaring(_median, method=method)


def _npmle(batch: Batch) -> Results:
    def one(j: int) -> Results:
        if not batch.data.directed[j].any():
            return {}
        estimate = quiet_npmle(batch.data[j])[0]
        return {"mu": estimate.mean, "kappa": estimate.kappa}

    return _each(one, len(batch.data), ["mu", "kappa"])


def npmle() -> Estimator:
    """`mu` and `kappa` from the first trigonometric moment of the NPMLE."""
    return Declaring(_npmle)


def _lr_test(batch: Batch, null: Model, alternative: Model, boundary: bool) -> Results:
    small, large = (model.bind(batch.data)[0] for model in (null, alternative))
    if large.df <= small.df and not large.structure.effects_fitted:
        raise ModelError(f"The null {null!r} must have fewer parameters than the alternative {alternative!r}.")

    def calibrated(j: int) -> Results:
        with held_warnings():
            fits = quiet_fit(batch.data[j], null), quiet_fit(batch.data[j], alternative)
            return {"p_value": likelihood_ratio.lr_test(*fits, seed=int(batch.seeds[j])).p_value}

    if batch.data.clusters is not None or batch.data.is_sampled is not None or large.structure.penalties is not None:
        return _each(calibrated, len(batch.data), ["p_value"])
    at_null, at_best = (Maxima.of(batch.data, model).estimates() for model in (null, alternative))
    statistic = 2 * (at_best.loglik - at_null.loglik)
    p_value = chi_squared_tail(statistic, large.df - small.df, boundary)
    worse = np.maximum(at_null.status, at_best.status)
    return {"p_value": p_value, "status": np.where(worse <= Status.SINGULAR, int(Status.CONVERGED), worse)}


def lr_test(null: Model, alternative: Model, *, boundary: bool = False) -> Estimator:
    """The chi-squared p-value of nested models; with `boundary`, from the half-and-half null for p = 0.

    That null does not hold for clusters, smooth curves or random effects. Each replicate then goes through
    `cj.lr_test`.
    """
    return functools.partial(_lr_test, null=null, alternative=alternative, boundary=boundary)


@program
def _total_score(structure: Any, values: Any, holdout: Sample) -> Array:
    return jax.lax.map(
        lambda one: jax.numpy.nansum(score(structure.distribution(structure.named(one[0]), one[1].covariates), one[1])),
        (values, holdout),
    )


def _crps(batch: Batch, model: Model) -> Results:
    if batch.holdout is None:
        raise ModelError("The crps estimator scores held-out rows. Give the scenario holdout=.")
    maxima = Maxima.of(batch.data, model)
    bound = maxima.model
    numeric = maxima.data
    found = maxima.estimates()
    values = np.asarray(found.values)
    if bound.structure.has_effects:
        values = np.array(
            [values_with_effects(bound.structure, take(found, j), numeric[j]) for j in range(len(numeric))]
        )
    return {
        "crps": np.asarray(_total_score(bound.structure, values, bound.bind(batch.holdout)[1])),
        "status": found.status,
    }


def crps(model: Model = DEFAULT_MODEL) -> Estimator:
    """A fitted model's circular CRPS, added up over the scenario's held-out rows."""
    return functools.partial(_crps, model=model)


BY_NAME: dict[str, Callable[..., Estimator]] = {
    f.__name__: f for f in (mle, quantities, midpoint, median, npmle, lr_test, crps)
}
