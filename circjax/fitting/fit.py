"""Fitting for people: checked input, float64, and an immutable result."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import optax

from circjax.data.reports import Report
from circjax.data.sample import Sample, require_single
from circjax.errors import FitWarning, ModelError, suggest, warn
from circjax.fitting import checks, drawing, intervals, prediction, reporting
from circjax.fitting.result import Result
from circjax.models.binding import BoundModel
from circjax.models.model import DEFAULT_MODEL, Model
from circjax.models.rows import arrange
from circjax.numerics.arrays import in_float64, to_host
from circjax.solver.compiling import estimator
from circjax.solver.many import in_unit
from circjax.solver.mle import bind, check_method
from circjax.solver.status import Status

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
) -> Fit:
    """Fit a model by maximum likelihood, in float64. A fit that is not a regular maximum warns in words.

    Args:
        data: One data set.
        model: By default, one von Mises distribution.
        optimizer: Any optax optimiser, in place of Newton's method.
        method: `"em"` for EM, in place of direct maximisation.
        covariance: `"observed"` inverts the observed information. `"sandwich"` does not rely on the
            family being right (Jammalamadaka and Mangalam, Theorem 3.2).

    >>> from circjax import Sample
    >>> thefts = Sample([23, 22, 1, 3, 20], [1, 23, 2, 4, 24], unit="hours")
    >>> round(fit(thefts).params["mu"], 1)
    0.4
    """
    result = quiet_fit(data, model, optimizer, method, covariance)
    if doubt := reporting.caveat(result) if result.converged else reporting.verdict(result):
        warn(doubt, FitWarning)
    return result


@in_float64
def quiet_fit(
    data: Sample,
    model: Model | BoundModel,
    optimizer: Any = None,
    method: str | None = None,
    covariance: str = "observed",
) -> Fit:
    """`fit` without the warning, for callers that deal with the status themselves."""
    if covariance not in COVARIANCES:
        raise ModelError(f"covariance={covariance!r} is unknown. {suggest(covariance, COVARIANCES)}")
    data = require_single(data, "fit")
    bound, numeric = bind(model, data)
    use_em = check_method(bound.structure, optimizer, method)
    checks.check_rows(bound, numeric)
    checks.check_estimable(bound, numeric)
    blocks = arrange(numeric)
    found = to_host(estimator(bound.structure, blocks, optimizer, use_em)(bound.structure, blocks))
    if found.status != Status.NOT_FINITE:
        checks.check_total_mass(bound, dict(zip(found.names, found.reached, strict=True)), numeric)
    observed = in_unit(bound.structure, found, data.unit).cov
    if covariance == "sandwich":
        found = dataclasses.replace(found, cov=intervals.sandwich(bound.structure, blocks, found))
    return Fit(numeric._replace(covariates=data.covariates), bound, covariance, numeric, found, observed)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A fitted model. Directions are in the data's unit, in `[0, period)`.

    Attributes:
        data: The sample, with zero weight on any row that lacks a covariate.
        model: The model, bound to those data.
        covariance: How `cov` and `se` were obtained: `"observed"` or `"sandwich"`.
    """

    def conf_int(
        self, level: float = 0.95, method: str = "wald", *, seed: int = 0, replicates: int = 999
    ) -> dict[str, tuple[float, float]]:
        """An interval for each parameter.

        For a direction it is the arc from the first value towards larger values to the second, which may
        cross zero; `(0, period)` is the whole circle. For a bounded parameter it stays in bounds.

        Args:
            method: `"wald"` (on the log or logit scale where there are bounds), `"profile"` (likelihood
                ratio), or `"bootstrap"` (rows resampled; bias-corrected percentiles).
            seed, replicates: For the bootstrap.
        """
        return intervals.conf_int(self, level, method, seed, replicates)

    def profile(self, name: str, values: Any) -> np.ndarray:
        """The log-likelihood with one parameter held at each of `values`, and the others at their best."""
        return intervals.profile(self, name, values)

    def predict(self, covariates: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The distribution's parameters for each row of new covariates, or of the data.

        Each has a column, with `_low` and `_high` for its confidence interval by the delta method.
        `low` and `high` are the central arc that holds `level` of new directions, at the estimates.
        A row that lacks a covariate is NaN.
        """
        return prediction.predict(self, covariates, level)

    def residuals(self, kind: str = "angle", *, seed: int = 0) -> np.ndarray:
        """One residual a row, NaN where it is calm or dropped.

        Args:
            kind: `"angle"` is the signed distance from the fitted direction, spikes aside, to the value or
                the middle of the arc. `"quantile"` is the value's place in its fitted distribution,
                counted from the opposite direction and drawn at random within an arc or atom: uniform on
                (0, 1) if the model is right, whatever the censoring.
        """
        return prediction.residuals(self, kind, seed)

    def memberships(self) -> pd.DataFrame:
        """Each row's probability of belonging to each component and spike."""
        return prediction.row_memberships(self)

    def expected_counts(self, start: Any, end: Any = None, *, width: Any = None) -> np.ndarray:
        """How many events the fit expects in each arc, recorded or not. Arcs are given as to `Sample`.

        With a window the total exceeds the number of rows, by the events that could not be seen.
        """
        return prediction.expected_counts(self, start, end, width)

    def simulate(
        self, size: int | None = None, *, seed: int, covariates: Any = None, replicates: int | None = None
    ) -> Sample:
        """New data from the fitted model.

        By default they are recorded like the real rows: same windows and covariates, arcs as wide, and a
        row for each unit of weight. With `size` or `covariates` they are exact and have no window.
        `replicates` gives a batch.
        """
        return prediction.simulate(self, size, seed, covariates, replicates)

    def summary(self, level: float = 0.95, method: str = "wald", *, seed: int = 0, replicates: int = 999) -> Report:
        """A table for a terminal or notebook, in the data's unit. The arguments are those of `conf_int`."""
        return reporting.fit_summary(
            self, level, method, self.conf_int(level, method, seed=seed, replicates=replicates)
        )

    def to_dict(self) -> dict[str, Any]:
        """The results, with 95% Wald intervals, ready for JSON. Numbers that are not finite become None."""
        return reporting.fit_dict(self)

    def plot(self, ax: Axes | None = None, *, polar: bool | None = None) -> Axes:
        """The fitted density over the data, or for a regression the fitted curve. Returns the axes."""
        return drawing.plot_fit(self, ax, polar)

    def plot_profile(self, name: str, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """The profile log-likelihood of one parameter, with its interval. Returns the axes."""
        return drawing.plot_profile(self, name, ax, level)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
