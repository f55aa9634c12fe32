"""What a fit knows, as one plain value. Intervals, predictions, reports and figures are functions of it."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from circjax.data.sample import Sample
from circjax.distributions.base import CircularDistribution
from circjax.errors import CircjaxError
from circjax.models.binding import BoundModel
from circjax.models.structure import Structure
from circjax.numerics.arrays import fresh
from circjax.solver.many import in_unit
from circjax.solver.mle import Estimate
from circjax.solver.status import Status
from circjax.units import Unit


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    data: Sample
    model: BoundModel
    covariance: str
    numeric: Sample
    """The sample as the bound model reads it."""
    estimate: Estimate
    """What the solver found, in radians."""
    observed_cov: np.ndarray

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def point(self) -> dict[str, float]:
        """The parameters in radians, for a fit that has some worth using."""
        if self.status > Status.MAX_STEPS:
            raise CircjaxError(f"This fit has no estimate to work from. {self.status.message}")
        return dict(zip(self.estimate.names, self.estimate.reached.tolist(), strict=True))

    @property
    def unit(self) -> Unit:
        return self.data.unit

    @property
    def params(self) -> dict[str, float]:
        """The estimates of the free parameters."""
        return {name: float(v) for name, v in in_unit(self.structure, self.estimate, self.unit).params.items()}

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that the model holds fixed."""
        held = [p for p in self.structure.parameters if p.name in self.structure.fixed]
        values = {p.name: self.structure.fixed[p.name] for p in held}
        return {p.name: float(self.unit.direction(values[p.name]) if p.is_angle else values[p.name]) for p in held}

    @property
    def se(self) -> dict[str, float]:
        """Standard errors, NaN where they do not hold."""
        return dict(zip(self.estimate.names, np.sqrt(np.diag(self.cov)).tolist(), strict=True))

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates, in the order and units of `params`."""
        return in_unit(self.structure, self.estimate, self.unit).cov

    @property
    def information(self) -> np.ndarray:
        """The observed information: minus the Hessian of the log-likelihood, in the order and units of `params`.

        A mixture's weights add up to 1, so there it is a generalised inverse of the covariance.
        """
        cov = self.observed_cov
        if not np.isfinite(cov).all():
            return np.full_like(cov, np.nan)
        sizes = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
        return np.linalg.pinv(cov / np.outer(sizes, sizes), rcond=1e-12, hermitian=True) / np.outer(sizes, sizes)

    @property
    def loglik(self) -> float:
        return float(self.estimate.loglik)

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
        return Status(int(self.estimate.status))

    @property
    def converged(self) -> bool:
        """Whether the fit is a regular maximum, with standard errors."""
        return self.status is Status.CONVERGED

    @property
    def distribution(self) -> CircularDistribution:
        """The fitted distribution, in radians and before any window. With covariates it has one entry a row."""
        return self.structure.distribution(self.point, fresh(self.numeric.covariates))
