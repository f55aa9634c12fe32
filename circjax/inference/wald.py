"""Intervals from an estimate and its standard error."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from circjax.data.sample import Sample
from circjax.data.weights.tables import CountTable
from circjax.inference.covariance.leverage import Units
from circjax.inference.covariance.sandwich import needs_sandwich
from circjax.likelihood.parameters import Parameter
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array
from circjax.units import Unit

# A sample is small if it has fewer rows than this for each parameter.
SMALL = 30
# Few clusters carry a parameter that has fewer degrees of freedom than this. Resamples then span little beyond them.
FEW_DOF = 5
# A direction is weak if its interval reaches this far either way, in radians.
_WEAK = 0.3


class Calibration(NamedTuple):
    """What an estimate is divided by its standard error to give: `inflation` times Student's t on `dof`."""

    dof: Array = math.inf
    inflation: Array = 1.0
    units: int = 0
    """The number of clusters, groups or weighted rows, if it is they and not single events that are independent."""
    signal: Array = math.inf
    """For a direction with a formula, Rayleigh's statistic. See `clarity.py`."""
    signal_df: Array = 2.0

    @classmethod
    def of_rows(cls, n: Array, df: float) -> Calibration:
        """As in least squares: the concentration is too high by about n / (n - df), and is itself uncertain."""
        is_small = (n < SMALL * df) & (n >= df)
        spare = np.where(n > df, n - df, 1.0)
        return cls(np.where(is_small, spare, np.inf)[()], np.sqrt(np.where(is_small, n / spare, 1.0))[()])

    @classmethod
    def of(cls, structure: Structure, numeric: Sample, df: float) -> Calibration:
        """For the rows, or their clusters."""
        if numeric.clusters is None and needs_sandwich(structure, numeric):
            return cls(float(numeric.weighting.dof[0]), 1.0, int(np.count_nonzero(numeric.weights)))
        if numeric.clusters is None:
            # A smooth curve's covariance allows for its own flexibility.
            return cls.of_rows(numeric.weights.sum(axis=-1), 2 if structure.penalised else df)
        units = Units.of(numeric, numeric.clusters, CountTable.of(numeric))
        return cls(int(units.spare), 1.0, int(units.present))

    @property
    def is_small(self) -> Array:
        return np.isfinite(self.dof) & (self.units == 0)

    def quantile(self, level: float) -> Array:
        return self.inflation * stdtrit(np.minimum(self.dof, 1e15), (1 + level) / 2)

    def clarity(self, level: float) -> Array:
        """0 unless the data show a direction at this level, and from there quickly rising to 1."""
        return np.sqrt(np.maximum(1 - (chdtri(self.signal_df, 1 - level) / self.signal) ** 2, 0.0))

    def with_signal_of(self, other: Calibration) -> Calibration:
        return self._replace(signal=other.signal, signal_df=other.signal_df)

    def cutoff(self, level: float) -> float:
        """The likelihood-ratio statistic at the end of an interval. In least squares this is exact."""
        if self.units or math.isinf(self.dof):
            return float(self.quantile(level) ** 2)
        return float(self.dof * self.inflation**2 * math.log1p((self.quantile(level) / self.inflation) ** 2 / self.dof))


def to_unit(parameter: Parameter, low: Array, high: Array, unit: Unit) -> tuple[Array, Array]:
    """An interval in radians in the data's unit, and for a direction as a directed arc."""
    if not parameter.is_angle:
        return (unit.from_radians(low), unit.from_radians(high)) if parameter.in_radians else (low, high)
    whole = high - low >= TAU * (1 - 1e-12)
    return np.where(whole, 0.0, unit.direction(low)), np.where(whole, unit.period, unit.direction(high))


def variance_stabilised(parameter: Parameter, value: Array) -> tuple[Array, Array]:
    """A concentration on a scale where its standard error hardly depends on it, even near 0; and the slope of that."""
    if math.isinf(parameter.high):
        return np.arcsinh(value), 1 / np.hypot(1.0, value)
    if parameter.high < 1:
        return value, 1.0
    return np.arctanh(value), 1 / (1 - value**2)


def from_stabilised(parameter: Parameter, real: Array) -> Array:
    value = np.sinh(real) if math.isinf(parameter.high) else real if parameter.high < 1 else np.tanh(real)
    return np.clip(value, parameter.low, parameter.high)


def is_concentration(parameter: Parameter) -> bool:
    return parameter.role in ("concentration", "resultant") and parameter.low == 0 and not 1 < parameter.high < math.inf


def _lowest_spread(sd: Array, se: Array, reach: Array, groups: Array) -> Array:
    """The lower limit for the standard deviation of a random effect, which can be 0.

    As in an analysis of variance, what has a chi-squared law is the variance T = sd^2 + v of the groups' estimates,
    where v is their own error. Its standard error, T sqrt(2 / groups) = 2 sd se, tells T.
    """
    total = np.maximum(sd * se * np.sqrt(2 * groups), sd**2)
    return np.sqrt(np.maximum(sd**2 + total * np.expm1(-2 * sd * reach / total), 0.0))


def wald(parameter: Parameter, value: Array, se: Array, level: float, calibration: Calibration) -> tuple[Array, Array]:
    """Symmetric on the scale of the parameter's link, so that it stays in bounds.

    Close to a bound that would stretch the far end absurdly, so neither end goes more than twice as far as the plain
    symmetric interval's. A weak direction is that of a vector that might be 0, so its interval is the arc of
    directions that the vector's own interval spans, which can be the whole circle (Fieller). Where a regression
    shows no direction, its concentration may be 0, and its slopes and spreads anything.
    """
    with np.errstate(all="ignore"):
        value = np.asarray(value)
        plain = calibration.quantile(level) * se
        clarity = np.where(np.isnan(se), 1.0, calibration.clarity(level))
        if parameter.is_angle:
            reach = np.where(
                (plain >= 1) | (clarity == 0),
                np.pi,
                np.where(calibration.is_small | (plain > _WEAK), np.arcsin(plain), plain),
            )
            return value - reach, value + reach
        centre = parameter.link(value)
        reach = plain * parameter.link_slope(value)
        low = np.maximum(parameter.unlink(centre - reach), value - 2 * plain)
        high = np.minimum(parameter.unlink(centre + reach), value + 2 * plain)
        if is_concentration(parameter):
            centre, slope = variance_stabilised(parameter, value)
            unsure = calibration.is_small | (plain > 0.5 * value)
            # The estimate is too high on average, by the square of the inflation.
            bias = 0.5 * np.log(calibration.inflation) * np.minimum(value * slope, 1.0)
            low = np.where(unsure, from_stabilised(parameter, centre - 2 * bias - plain * slope), low)
            high = np.where(unsure, from_stabilised(parameter, centre + plain * slope / calibration.inflation), high)
        if parameter.role in ("spread", "turn spread"):
            low = np.fmin(low, _lowest_spread(value, se, plain, calibration.units))
        if is_concentration(parameter) or parameter.role == "turn spread":
            low = low * clarity
        if parameter.in_radians:
            low = np.where(clarity == 0, parameter.low, low)
            high = np.where(clarity == 0, np.inf, high)
    return np.where(se == 0, value, low), np.where(se == 0, value, high)
