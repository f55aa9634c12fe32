"""Fitting for people: checked input, float64, and an immutable result."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import optax

from circjax.data.reports import Report
from circjax.data.sample import Sample, require_single
from circjax.data.weights.weighting import effective
from circjax.errors import FitWarning, ModelError, suggest, warn
from circjax.fitting.mle import check_method
from circjax.fitting.own_densities import check_fitted
from circjax.inference.answers import prediction
from circjax.inference.answers.methods import Answers
from circjax.inference.covariance.sandwich import check_clusters, needs_sandwich
from circjax.inference.finish import finish
from circjax.inference.intervals import profiles
from circjax.inference.intervals.methods import conf_int
from circjax.inference.replicates import simulate
from circjax.inference.result import Result
from circjax.inference.term_tests.table import terms_table
from circjax.likelihood.layouts import arrange
from circjax.models import checks
from circjax.models.binding import BoundModel, with_windings_fixed
from circjax.models.heaps import are_alike, with_heaps_as_spikes
from circjax.models.model import DEFAULT_MODEL, Model, bind
from circjax.numerics.arrays import in_float64
from circjax.progress import progress_bar
from circjax.report import drawing, summaries
from circjax.report.notes import cautions
from circjax.solver.drivers.host import estimate
from circjax.solver.estimate import of_free
from circjax.solver.stopping import StartLimits

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

COVARIANCES = ("observed", "sandwich")


def fit(
    data: Sample,
    model: Model | BoundModel = DEFAULT_MODEL,
    *,
    optimizer: optax.GradientTransformation | None = None,
    method: str | None = None,
    covariance: str = "observed",
    starts: int | None = None,
) -> Fit:
    """Fit a model by maximum likelihood, in float64. A fit that is not a regular maximum warns in words.

    A value that is heaped far above its neighbours, such as noon written for an unknown time, gets a `Spike`.

    Args:
        data: One data set.
        model: By default, one von Mises distribution.
        optimizer: Any optax optimiser, in place of Newton's method.
        method: `"em"` for EM, in place of direct maximisation.
        covariance: `"observed"` inverts the observed information. `"sandwich"` does not rely on the
            family being right (Jammalamadaka and Mangalam, Theorem 3.2). Data with clusters, sampling
            weights or counts that vary more than Poisson ones always get it.
        starts: Search from at least this many starting values. By default the data decide how many.

    >>> from circjax import Sample
    >>> thefts = Sample([23, 22, 1, 3, 20], [1, 23, 2, 4, 24], unit="hours")
    >>> round(fit(thefts).params["mu"], 1)
    0.4
    """
    data, model, heaps = with_heaps_as_spikes(require_single(data, "fit"), model)
    result = dataclasses.replace(quiet_fit(data, model, optimizer, method, covariance, starts), heaps=heaps)
    for doubt in cautions(result, only_warnings=True) if result.converged else [summaries.verdict(result)]:
        warn(doubt, FitWarning)
    return result


@in_float64
def quiet_fit(
    data: Sample,
    model: Model | BoundModel,
    optimizer: Any = None,
    method: str | None = None,
    covariance: str = "observed",
    starts: int | None = None,
) -> Fit:
    """`fit` of the model just as it is written, and without the warning."""
    if not isinstance(covariance, str) or covariance not in COVARIANCES:
        raise ModelError(f"covariance={covariance!r} is unknown. {suggest(covariance, COVARIANCES)}")
    data = require_single(data, "fit")
    bound, numeric = bind(model, data)
    chosen = check_method(bound.structure, optimizer, method)
    limits = StartLimits.at_least(starts)
    checks.check_rows(bound, numeric)
    checks.check_estimable(bound, numeric)
    check_clusters(numeric)
    as_given = numeric._replace(covariates=data.covariates)
    numeric = effective(numeric)
    covariance = "sandwich" if needs_sandwich(bound.structure, numeric) else covariance
    search = functools.partial(estimate, blocks=arrange(numeric, bound.structure.layout), method=chosen, limits=limits)
    with progress_bar("Fitting", None):
        found = search(bound.structure)
        if bound.structure.windings:
            bound = with_windings_fixed(bound, dict(zip(found.names, found.reached, strict=True)))
            found = of_free(bound.structure, found)
        finished = finish(bound.structure, found, numeric, search, wants_sandwich=covariance == "sandwich")
    check_fitted(bound, finished.estimate, finished.data)
    return Fit.of(as_given, bound, finished, covariance)


def on_one_footing(fits: Sequence[Fit]) -> list[Fit]:
    """Fits to compare. If only some were given spikes for heaps, those are fitted again as they were written."""
    if are_alike(one.heaps for one in fits if isinstance(one, Fit)):
        return list(fits)
    return [one if one.heaps is None else quiet_fit(one.heaps.data, one.heaps.model) for one in fits]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result, Answers):
    """A fitted model. Directions are in the data's unit, in `[0, period)`.

    Attributes:
        data: The sample, with zero weight on any row that lacks a covariate.
        model: The model, bound to those data.
        covariance: How `cov` and `se` were obtained: `"observed"` or `"sandwich"`.
    """

    _SHOWN = (
        *("data", "model", "unit", "n", "df", "status", "converged", "is_boundary_estimate", "distribution"),
        *("params", "fixed", "se", "cov", "covariance", "information", "resting_on_one_cluster"),
        *("loglik", "aic", "bic", "penalty"),
    )

    def conf_int(
        self, level: float = 0.95, method: str = "wald", *, seed: int = 0, replicates: int = 999
    ) -> dict[str, tuple[float, float]]:
        """An interval for each parameter.

        For a direction it is the arc from the first value towards larger values to the second, which may
        cross zero; `(0, period)` is the whole circle. For a bounded parameter it stays in bounds.

        Args:
            method: `"wald"` (on the log or logit scale where there are bounds), `"profile"` (likelihood
                ratio), or `"bootstrap"` (rows or clusters resampled, or if the rows are few, simulated). Each is
                corrected for a small sample and for clusters, and `summary` names the correction. The bootstrap
                does not hold for a boundary estimate, which gets the profile's intervals instead.
            seed, replicates: For the bootstrap.
        """
        return conf_int(self, level, method, seed, replicates)

    def profile(self, name: str, values: Any) -> np.ndarray:
        """The log-likelihood with one parameter held at each of `values`, and the others at their best."""
        return profiles.profile(self, name, values)

    def residuals(self, kind: str = "angle", *, seed: int = 0) -> np.ndarray:
        """One residual a row, NaN where it is calm or dropped.

        Args:
            kind: `"angle"` is the signed distance from the fitted direction, spikes aside, to the value or
                the middle of the arc. `"quantile"` is the value's place in its fitted distribution,
                counted from the opposite direction and drawn at random within an arc or atom: uniform on
                (0, 1) if the model is right, whatever the censoring.
        """
        return prediction.residuals(self, kind, seed)

    @property
    def notes(self) -> list[str]:
        """Reasons to doubt this fit, each with its remedy. The summary shows them."""
        return cautions(self)

    def terms(self) -> pd.DataFrame:
        """For each term of each formula, its effective `df`, and the `statistic` and `p_value` of a test of no effect.

        The index holds names such as `mu:s(x)`. Each test allows for the other terms, and for clusters. It is a score
        test from the fit without the term, so the first call costs a fit for each term.
        """
        return terms_table(self)

    def memberships(self) -> pd.DataFrame:
        """Each row's probability of belonging to each component and spike."""
        return prediction.row_memberships(self)

    def expected_counts(self, start: Any, end: Any = None, *, width: Any = None) -> np.ndarray:
        """How many events the fit expects in each arc, recorded or not. Arcs are given as to `Sample`.

        With a window the total exceeds the number of rows, by the events that could not be seen. With uneven
        effort the counts are at the effort that was spent, and where there was none, at its mean elsewhere.
        They are totals over all the turns of the data, so an arc with a date is refused unless there is only one.
        """
        return prediction.expected_counts(self, start, end, width)

    def simulate(
        self, size: int | None = None, *, seed: int, covariates: Any = None, replicates: int | None = None
    ) -> Sample:
        """New data from the fitted model.

        By default they are recorded like the real rows: same windows and covariates, arcs as wide, and a
        row for each event that was counted, or that sampling weights are worth. With `size` or `covariates` they are
        exact and have no window. `replicates` gives a batch.

        Data like the real rows have new random effects. In `covariates`, a known group keeps its own effect, drawn
        within its uncertainty; each new label gets a new one, and so does each row that names no group.
        """
        return simulate(self, size, seed, covariates, replicates)

    def summary(self, level: float = 0.95, method: str = "wald", *, seed: int = 0, replicates: int = 999) -> Report:
        """A table for a terminal or notebook, in the data's unit. The arguments are those of `conf_int`."""
        return summaries.fit_summary(
            self, level, method, self.conf_int(level, method, seed=seed, replicates=replicates)
        )

    def to_dict(self) -> dict[str, Any]:
        """The results, with 95% Wald intervals, ready for JSON. Numbers that are not finite become None."""
        return summaries.fit_dict(self)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        polar: bool | None = None,
        label: str | None = None,
        color: Any = None,
        covariates: Any = None,
        along: str | None = None,
    ) -> Axes:
        """The fitted density, or a regression's curve, with its 95% band over the data. Returns the axes.

        Args:
            label, color: By default the model's name, and a colour that the axes do not have yet. With several curves,
                `color` is a list.
            covariates: Draw a curve for each of these rows; `{}` draws one for all the data. By default there is a
                curve for each of the model's groups.
            along: Show how the fit changes with this covariate: as a direction's curve, a heat map of the density, or
                a few densities with their bands. Other covariates are averaged over, unless `covariates` holds them.
        """
        return drawing.plot_fit(self, ax, polar, label, color, covariates, along)

    def plot_profile(self, name: str, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """The profile log-likelihood of one parameter, with its interval. Returns the axes."""
        return drawing.plot_profile(self, name, ax, level)
