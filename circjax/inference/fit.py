"""Fitting for people: checked input, float64, and an immutable result."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import optax

from circjax.data.reports import Report
from circjax.data.sample import Sample, require_single
from circjax.data.units import Unit
from circjax.distributions.base import CircularDistribution
from circjax.errors import CircjaxError, FitWarning, ModelError, suggest, warn
from circjax.inference import checks, intervals, prediction, reporting
from circjax.inference.compiling import estimator
from circjax.inference.many import in_unit
from circjax.inference.mle import DEFAULT_MODEL, Estimate, bind, check_method
from circjax.inference.status import Status
from circjax.models.binding import BoundModel
from circjax.models.model import Model
from circjax.models.rows import arrange
from circjax.models.structure import Structure
from circjax.numerics.arrays import fresh, in_float64, to_host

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
class Fit:
    """A fitted model. Directions are in the data's unit, in `[0, period)`.

    Attributes:
        data: The sample, with zero weight on any row that lacks a covariate.
        model: The model, bound to those data.
        covariance: How `cov` and `se` were obtained: `"observed"` or `"sandwich"`.
    """

    data: Sample
    model: BoundModel
    covariance: str
    _numeric: Sample
    _found: Estimate
    _observed_cov: np.ndarray

    @property
    def _structure(self) -> Structure:
        return self.model.structure

    @property
    def _point(self) -> dict[str, float]:
        """The parameters in radians, for a fit that has some worth using."""
        if self.status > Status.MAX_STEPS:
            raise CircjaxError(f"This fit has no estimate to work from. {self.status.message}")
        return dict(zip(self._found.names, self._found.reached.tolist(), strict=True))

    @property
    def unit(self) -> Unit:
        return self.data.unit

    @property
    def params(self) -> dict[str, float]:
        """The estimates of the free parameters."""
        return {name: float(v) for name, v in in_unit(self._structure, self._found, self.unit).params.items()}

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that the model holds fixed."""
        held = [p for p in self._structure.parameters if p.name in self._structure.fixed]
        values = {p.name: self._structure.fixed[p.name] for p in held}
        return {p.name: float(self.unit.direction(values[p.name]) if p.is_angle else values[p.name]) for p in held}

    @property
    def se(self) -> dict[str, float]:
        """Standard errors, NaN where they do not hold."""
        return dict(zip(self._found.names, np.sqrt(np.diag(self.cov)).tolist(), strict=True))

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates, in the order and units of `params`."""
        return in_unit(self._structure, self._found, self.unit).cov

    @property
    def information(self) -> np.ndarray:
        """The observed information: minus the Hessian of the log-likelihood, in the order and units of `params`.

        A mixture's weights add up to 1, so there it is a generalised inverse of the covariance.
        """
        cov = self._observed_cov
        if not np.isfinite(cov).all():
            return np.full_like(cov, np.nan)
        sizes = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
        return np.linalg.pinv(cov / np.outer(sizes, sizes), rcond=1e-12, hermitian=True) / np.outer(sizes, sizes)

    @property
    def loglik(self) -> float:
        return float(self._found.loglik)

    @property
    def n(self) -> float:
        """The total weight of the rows used."""
        return float(self.data.weights.sum())

    @property
    def df(self) -> int:
        """The number of parameters that vary freely."""
        return self.model.df

    @property
    def aic(self) -> float:
        return 2 * self.df - 2 * self.loglik

    @property
    def bic(self) -> float:
        return self.df * math.log(self.n) - 2 * self.loglik

    @property
    def status(self) -> Status:
        return Status(int(self._found.status))

    @property
    def converged(self) -> bool:
        """Whether the fit is a regular maximum, with standard errors."""
        return self.status is Status.CONVERGED

    @property
    def distribution(self) -> CircularDistribution:
        """The fitted distribution, in radians and before any window. With covariates it has one entry a row."""
        return self._structure.distribution(self._point, fresh(self._numeric.covariates))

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
        from circjax.inference.drawing import plot_fit

        return plot_fit(self, ax, polar)

    def plot_profile(self, name: str, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """The profile log-likelihood of one parameter, with its interval. Returns the axes."""
        from circjax.inference.drawing import plot_profile

        return plot_profile(self, name, ax, level)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
