"""What a fit knows, as one plain value. Intervals, predictions, reports and figures are functions of it."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np

from circjax.data.sample import Sample
from circjax.data.weights.tables import CountTable
from circjax.data.weights.weighting import scale_of
from circjax.distributions.base import CircularDistribution
from circjax.errors import CircjaxError
from circjax.inference.between_groups import Between, between_groups, calibration_of, widest
from circjax.inference.clarity import signal_of
from circjax.inference.covariance.leverage import Leverage
from circjax.inference.covariance.sandwich import needs_sandwich
from circjax.inference.ensemble.effect_errors import effect_errors, values_with_effects
from circjax.inference.ensemble.members import Ensemble
from circjax.inference.finish import Finished
from circjax.inference.wald import Calibration
from circjax.likelihood.layouts import Blocks, arrange
from circjax.likelihood.parameters import Parameter, Params, in_the_unit
from circjax.likelihood.structure import Structure
from circjax.models.binding import BoundModel
from circjax.models.heaps import Heaps
from circjax.numerics.arrays import Floats, fresh
from circjax.solver.degeneracy import near_unit_circle
from circjax.solver.estimate import Estimate, in_unit
from circjax.solver.status import Status
from circjax.units import Unit


def inverse_of(cov: np.ndarray) -> np.ndarray:
    """A generalised inverse that does not depend on the parameters' scales."""
    if not np.isfinite(cov).all():
        return np.full_like(cov, np.nan)
    sizes = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    return np.linalg.pinv(cov / np.outer(sizes, sizes), rcond=1e-12, hermitian=True) / np.outer(sizes, sizes)


def covariance_factor(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R with R R' = cov; and for each of its columns, in rising order, the eigenvalue of the correlation matrix."""
    sizes = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    variances, axes = np.linalg.eigh(cov / np.outer(sizes, sizes))
    return sizes[:, None] * axes * np.sqrt(np.abs(variances)), variances


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """What a fit and a posterior both are: a model that has met its data."""

    data: Sample
    model: BoundModel
    numeric: Sample
    """The sample as the bound model reads it, with its weights as independent events."""
    heaps: Heaps | None = dataclasses.field(default=None, kw_only=True)

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def weight_scale(self) -> float:
        """How much of the given weight counts as one independent event. Log-likelihoods are in the given weights."""
        return scale_of(self.numeric)

    @property
    def unit(self) -> Unit:
        return self.data.unit


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Fitted):
    covariance: str
    estimate: Estimate
    """What the solver found for `numeric`, in radians."""
    model_cov: np.ndarray
    """The covariance that the likelihood itself gives, in radians."""
    mean_design_effect: float = 1.0
    """How many times the sandwich magnifies the variances, on average."""
    leverage: Leverage | None = None
    """That of the clusters, or of rows with sampling weights."""
    influence: Floats | None = None
    """Each cluster's part of the estimate's error, of shape (clusters, free parameters)."""

    @classmethod
    def of(cls, data: Sample, model: BoundModel, finished: Finished, covariance: str = "observed") -> Self:
        return cls(
            data=data,
            model=dataclasses.replace(model, structure=finished.structure),
            numeric=finished.data,
            covariance=covariance,
            estimate=finished.estimate,
            model_cov=np.asarray(finished.model_cov),
            mean_design_effect=float(finished.design_effect),
            leverage=finished.leverage,
            influence=finished.influence,
        )

    @functools.cached_property
    def remembered(self) -> dict[str, Any]:
        """Results that took further fits, by name."""
        return {}

    @property
    def is_design_based(self) -> bool:
        """Whether intervals and tests rest on how the clusters or the weighted rows vary, and not on the likelihood."""
        return needs_sandwich(self.structure, self.numeric)

    @property
    def unit_name(self) -> str:
        """What the independent units are, in the singular."""
        if self.numeric.clusters is not None:
            return "cluster"
        return "bin" if self.numeric.weighting is not None and self.numeric.weighting.is_table[0] else "row"

    @functools.cached_property
    def values(self) -> np.ndarray:
        """The free parameters in radians, and any effects, for a fit that has some worth using."""
        if self.status > Status.MAX_STEPS:
            raise CircjaxError(f"This fit has no estimate to work from. {self.status.message}")
        return values_with_effects(self.structure, self.estimate, self.numeric)

    @property
    def point(self) -> Params:
        """The same by name."""
        return self.structure.named(self.values) | dict(zip(self.estimate.names, self.values.tolist(), strict=False))

    @property
    def params(self) -> dict[str, float]:
        """The estimates of the free parameters."""
        return {name: float(v) for name, v in in_unit(self.structure, self.estimate, self.unit).params.items()}

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that the model holds fixed."""
        held = [p for p in self.structure.parameters if p.name in self.structure.fixed]
        values = {p.name: self.structure.fixed[p.name] for p in held}
        return {p.name: float(in_the_unit(p, values[p.name], self.unit)) for p in held}

    @property
    def se(self) -> dict[str, float]:
        """Standard errors, NaN where they do not hold."""
        return dict(zip(self.estimate.names, np.sqrt(np.diag(self.cov)).tolist(), strict=True))

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates, in the order and units of `params`."""
        return np.asarray(in_unit(self.structure, self.estimate, self.unit).cov)

    @property
    def information(self) -> np.ndarray:
        """The observed information: minus the Hessian of the log-likelihood, in the order and units of `params`.

        A mixture's weights add up to 1, so there it is a generalised inverse of the covariance.
        """
        unwidened = dataclasses.replace(self.estimate, cov=self.model_cov)
        return self.weight_scale * inverse_of(np.asarray(in_unit(self.structure, unwidened, self.unit).cov))

    @property
    def loglik(self) -> float:
        return self.weight_scale * float(self.estimate.loglik)

    @property
    def n(self) -> float:
        """The total weight of the rows used."""
        return float(self.data.weights.sum())

    @property
    def df(self) -> float:
        """The number of parameters that vary freely; with smooth curves or terms, the effective number."""
        return self.model.df if self.estimate.smoothing is None else float(self.estimate.smoothing.df)

    @property
    def penalty(self) -> float:
        """The strength of a smooth curve's penalty, and 0 for any other model."""
        smoothing = self.estimate.smoothing
        return float(smoothing.strength) if smoothing is not None and self.structure.penalised else 0.0

    @property
    def penalty_cost(self) -> float:
        return 0.0 if self.estimate.smoothing is None else self.weight_scale * float(self.estimate.smoothing.cost)

    @property
    def settled_structure(self) -> Structure:
        """For refits, which start from these effects and keep the strengths of curves. Spreads are fitted anew."""
        penalties = self.structure.smoothing
        smoothing = self.estimate.smoothing
        if penalties is None or smoothing is None:
            return self.structure
        members = tuple(member._replace(is_given=not member.is_random) for member in penalties.members)
        settled = dataclasses.replace(
            penalties, members=members, strengths=smoothing.strengths, effects=smoothing.effects
        )
        return self.structure.with_smoothing(settled)

    @functools.cached_property
    def blocks(self) -> Blocks:
        return arrange(self.numeric, self.structure.layout)

    @functools.cached_property
    def calibration_of_rows(self) -> Calibration:
        """That of the independent units: the rows, or their clusters."""
        signal = signal_of(self.structure, self.estimate, self.model_cov, self.numeric)
        return Calibration.of(self.structure, self.numeric, self.df)._replace(**signal)

    @functools.cached_property
    def between(self) -> dict[str, Between]:
        return between_groups(self.structure, self.numeric)

    @property
    def calibration(self) -> Calibration:
        """That of the clusters, or else of the fewest groups, or else of the rows."""
        if self.numeric.clusters is not None or not self.between:
            return self.calibration_of_rows
        return widest(*(one.calibration for one in self.between.values()))

    @property
    def most_dof(self) -> float:
        """Of a variance that is pooled over several directions. A cluster varies in each, but a bin only as a count."""
        clusters = self.numeric.clusters
        are_bins = self.unit_name == "bin"
        if clusters is not None and len(np.unique(clusters)) == len(clusters):
            are_bins = bool(CountTable.of(self.numeric).is_table)
        return float(self.calibration_of_rows.dof) if are_bins else math.inf

    def calibration_of(self, parameter: Parameter) -> Calibration:
        """With fewer degrees of freedom if a few clusters or groups carry this parameter."""
        own = self.calibration_of_rows
        if self.leverage is not None:
            own = own._replace(dof=min(own.dof, self.leverage.of_parameter(self.structure.free.index(parameter))))
        return calibration_of(parameter, own, self.between)

    @property
    def resting_on_one_cluster(self) -> list[str]:
        """The parameters that have no standard error because a single cluster decides them."""
        lone = np.flatnonzero(False if self.leverage is None else self.leverage.rests_on_one)
        return [self.estimate.names[j] for j in lone]

    @property
    def is_boundary_estimate(self) -> bool:
        """Whether the maximum is a sound one that lies at an end of some parameter's range, such as a weight of 0."""
        if self.status is not Status.BOUNDARY or near_unit_circle(self.structure, self.point):
            return False
        at_an_end = (p.is_at_an_end(self.point[p.name]) for p in self.structure.free)
        return bool(np.isfinite(self.estimate.cov).any()) or any(at_an_end)

    @functools.cached_property
    def ensemble(self) -> Ensemble:
        estimate = self.values
        cov = self.estimate.cov
        # As in the summary, the other parameters' uncertainty stands if some are on their boundary.
        known = bool(np.isfinite(cov).any()) or not cov.size
        cov = np.nan_to_num(cov)
        known = known and not self.resting_on_one_cluster
        factor, variances = covariance_factor(cov)
        return Ensemble(
            self.model,
            self.numeric,
            estimate,
            factor[:, variances > 1e-13],
            errors=effect_errors(self.structure, self.estimate, self.numeric),
            calibration=self.calibration_of_rows,
            of_groups={key: one.calibration for key, one in self.between.items()},
            known=known,
            leverage=self.leverage,
            without_errors=np.isnan(np.diag(self.estimate.cov)),
        ).with_clusters(self.influence)

    @property
    def aic(self) -> float:
        """It takes the weights for independent events, as `bic` does. `compare` allows for the design."""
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
