"""The von Mises kernel density, smoothing the NPMLE so that it holds for incomplete data too."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ive

from circjax.data.binning import mass_before
from circjax.data.columns.arguments import as_column
from circjax.data.sample import Sample, require_single
from circjax.data.weights.weighting import scale_of, without_model
from circjax.errors import DataError
from circjax.nonparametric.clusters import variance_ratio
from circjax.nonparametric.effort import per_unit_effort, shared_effort
from circjax.nonparametric.masses import Masses
from circjax.nonparametric.npmle import npmle
from circjax.numerics.angles import TAU, TIE, times_covered

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The narrowest kernel, as a share of a turn. The work grows with its inverse.
_NARROWEST = 1e-4
# A frequency belongs to the density if its power is about this many times the noise.
_SIGNAL = 3.0


def _kernel_coefficients(kappa: float) -> np.ndarray:
    """The von Mises kernel's Fourier coefficients from order 1, until they vanish."""
    return ive(np.arange(1, int(9 * math.sqrt(kappa)) + 20), kappa) / ive(0, kappa)


def _moments(estimate: Masses, count: int) -> np.ndarray:
    return np.array([estimate.moment(order) for order in range(1, count + 1)])


def _mean_squared_sinc(width: np.ndarray, weights: np.ndarray, count: int) -> Iterator[float]:
    """For each order, the sum of weight * sinc^2: what arcs of these widths, in turns, keep of that frequency."""
    width, group = np.unique(width, return_inverse=True)
    weights = np.bincount(group, weights)
    return (weights @ np.sinc(order * width) ** 2 for order in range(1, count + 1))


def _rows_as_one(estimate: Masses) -> float:
    """Kish's design effect of the weights that undo the effort, times that of the clusters and the weights."""
    data = without_model(estimate.data)
    factor = per_unit_effort(data)
    weights = data.weights * data.directed
    unevenness = np.average(factor**2, weights=weights) / np.average(factor, weights=weights) ** 2
    expected = np.zeros(len(data))
    if data.exposure is not None:
        ends = np.nan_to_num([data.start, data.start + data.width])
        below = mass_before(ends, estimate.support[:, 0], estimate.width, estimate.mass, data.period)
        expected = np.nan_to_num(data.exposure) * (below[1] - below[0])
        expected *= weights.sum() / expected.sum()
    return float(unevenness * variance_ratio(data, factor, expected)) * scale_of(data)


def _chosen_kappa(estimate: Masses) -> float:
    """The kernel that minimises the estimated mean integrated squared error, frequency by frequency.

    Only powers enter, never phases, so the choice does not depend on where zero is. The bias counts the
    frequencies that stand clear of the noise, and no very high ones, which come from heaping. Uneven effort and
    clusters each make several rows count as one.
    """
    data = estimate.data[estimate.data.directed]
    length = estimate.resultant_length
    spread = math.sqrt(max(-2 * math.log(max(length, 1e-9)), (TAU * _NARROWEST * 10) ** 2))
    highest = int(20 / min(spread, 1.0))
    count = 12 * highest
    weights = data.weights / _rows_as_one(estimate)
    information = np.fromiter(_mean_squared_sinc(data.width / data.period, weights, count), float)
    shares = estimate.mass / estimate.mass.sum()
    ceiling = np.fromiter(_mean_squared_sinc(estimate.width / data.period, shares**2, count), float)
    noise = np.minimum(1 / np.maximum(information, 1e-300), ceiling + 1 / weights.sum())
    power = np.abs(_moments(estimate, highest)) ** 2
    kept = np.argmax(np.cumsum(power / noise[:highest] - _SIGNAL)) + 1
    signal = np.maximum(power - noise[:highest], 0.0)[:kept]

    def risk(kappa: float) -> float:
        kernel = np.pad(_kernel_coefficients(kappa), (0, count))[:count]
        return (1 - kernel[:kept]) ** 2 @ signal + kernel**2 @ noise

    return float(min(np.geomspace(0.3, min((count / 3) ** 2, (TAU * _NARROWEST) ** -2), 240), key=risk))


def _series(coefficients: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """The density that has these Fourier coefficients, from order 1."""
    waves = np.polynomial.polynomial.polyval(np.exp(-1j * angle), np.append(0, coefficients)).real
    return np.maximum(1 + 2 * waves, 0.0) / TAU


def _watched(data: Sample) -> tuple[np.ndarray, np.ndarray] | None:
    """The starts and widths in radians of what was watched, if it is the same for all rows."""
    if (watch := shared_effort(data)) is not None:
        start, width = (data.unit.to_radians(part) for part in watch.stretches)
        return (start, width) if width.sum() < TAU * (1 - TIE) else None
    ends = [] if data.window is None else [data.unit.to_radians(end[data.directed]) for end in data.window]
    return (ends[0][:1], ends[1][:1]) if ends and not np.ptp(ends, axis=1).any() else None


@dataclasses.dataclass(frozen=True, eq=False)
class KernelDensity:
    """What `kde` returns. Call it with values in the data's unit for the density per radian, calms aside.

    Attributes:
        kappa: The concentration of the von Mises kernel.
        bandwidth: Its width, 1 / sqrt(kappa) radians, in the data's unit.
    """

    kappa: float
    bandwidth: float
    _estimate: Masses = dataclasses.field(repr=False)
    _coefficients: np.ndarray = dataclasses.field(repr=False)

    def __call__(self, at: Any) -> np.ndarray:
        unit = self._estimate.data.unit
        angle = unit.to_radians(as_column(at, unit, "at").value)
        window = _watched(self._estimate.data)
        if window is None:
            return _series(self._coefficients, angle)
        # Near a window's edge part of the kernel hangs over it, so divide by the part that does not.
        start, width = window
        orders = np.arange(1, len(self._coefficients) + 1)[:, None]
        uniform_inside = np.sinc(orders * width / TAU) * np.exp(1j * orders * (start + width / 2))
        inside = _kernel_coefficients(self.kappa) * (uniform_inside @ width / width.sum())

        def corrected(angle: np.ndarray) -> np.ndarray:
            return _series(self._coefficients, angle) / np.maximum(_series(inside, angle), 1e-30)

        total = width @ corrected(start + width * (np.arange(4000)[:, None] + 0.5) / 4000).mean(axis=0)
        watched = (times_covered(np.asarray(angle)[..., None], start, width) > 0).any(axis=-1)
        return np.where(watched, corrected(angle) / total, 0.0)

    def plot(
        self, ax: Axes | None = None, *, polar: bool = False, label: str = "kernel estimate", color: Any = None
    ) -> Axes:
        """The density, by default in a colour that the axes do not have yet. Returns the axes."""
        from circjax import plots

        data = self._estimate.data
        at = np.linspace(0, data.period, 721)
        return plots.windows(data, plots.density(at, self(at), data.unit, ax, polar=polar, label=label, color=color))


def kde(data: Sample, bandwidth: float | None = None) -> KernelDensity:
    """A smooth density: the NPMLE, or for exact data the values themselves, under a von Mises kernel.

    With one window for all rows it is the density within that window, corrected at the edges. An effort must be
    the same for all rows, and is divided out.

    Args:
        bandwidth: The kernel's width, 1 / sqrt(kappa) radians, in the data's unit. By default it is chosen to
            minimise an estimate of the mean integrated squared error that allows for arcs, effort and clusters.
    """
    data = require_single(data, "kde")
    if bandwidth is not None and not _NARROWEST * data.period <= bandwidth < math.inf:
        raise DataError(
            f"bandwidth={bandwidth!r} must be finite and at least {_NARROWEST * data.period:g}, in {data.unit}."
        )
    estimate = npmle(data)
    if bandwidth is None and len(estimate.mass) < 2:
        raise DataError("All the mass is in one place, so no bandwidth can be chosen from the data. Give bandwidth=.")
    kappa = _chosen_kappa(estimate) if bandwidth is None else data.unit.to_radians(bandwidth) ** -2
    kernel = _kernel_coefficients(kappa)
    return KernelDensity(kappa, data.unit.from_radians(kappa**-0.5), estimate, kernel * _moments(estimate, len(kernel)))
