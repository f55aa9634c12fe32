"""Shares, peaks and activity levels in a study: a fit's estimates of them, and their true values."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from circjax.data.columns.arguments import as_asked, as_column
from circjax.data.sample import Sample
from circjax.distributions.base import CircularDistribution
from circjax.errors import DataError, ModelError
from circjax.inference.answers.quantities import Quantities, Quantity
from circjax.numerics.angles import TAU
from circjax.units import Unit

# A sharp curve gets these points for each unit of its highest density, so that as many lie across any peak.
_POINTS, _MOST_POINTS = 14_400, 4_000_000
_OF_THE_CURVE = ("peak", "activity_level", "peak_to_trough")


@dataclasses.dataclass(frozen=True)
class Questions:
    """What the estimator `quantities` asks of each fit, beyond what it always does."""

    share: tuple[Any, Any] | None = None
    busiest: Any = None

    def __post_init__(self) -> None:
        if self.share is not None and (not isinstance(self.share, tuple) or np.shape(self.share) != (2,)):
            raise ModelError(f"share={self.share!r} must be one pair (start, end), such as [22, 6].")
        if np.ndim(self.busiest):
            raise ModelError(f"busiest={self.busiest!r} must be one width. For another, add an estimator.")

    @property
    def names(self) -> dict[str, str]:
        """For each method of a fit, the name of its quantity in the results."""
        names = {name: name for name in _OF_THE_CURVE}
        names |= {} if self.share is None else {"share": f"share {self.share[0]} to {self.share[1]}"}
        return names | ({} if self.busiest is None else {"busiest": f"busiest {self.busiest}"})

    @property
    def directions(self) -> set[str]:
        return {name for method, name in self.names.items() if method in ("peak", "busiest")}

    def in_unit(self, unit: Unit) -> tuple[Sample | None, float | None]:
        """The arc of the share and the width of the busiest arc, checked."""
        arc = (
            None
            if self.share is None
            else Sample([self.share[0]], [self.share[1]], unit=unit, numbers=as_asked(*self.share))
        )
        width = None if self.busiest is None else float(as_column(self.busiest, unit, "width").value)
        if width is not None and not 0 < width < unit.period:
            raise DataError(f"busiest={self.busiest!r} must be above 0 and below the period, {unit.period:g}.")
        return arc, width

    def answers(self, fit: Quantities, level: float) -> dict[str, Quantity]:
        arguments = {"share": self.share or (), "busiest": (self.busiest,)}
        return {name: getattr(fit, key)(*arguments.get(key, ()), level=level) for key, name in self.names.items()}

    def truths(self, dist: CircularDistribution, rotation_sd: float, unit: Unit) -> dict[str, float]:
        """On a fine grid, for a distribution without atoms that is turned by a normal angle. A tie has no truth."""
        highest = math.exp(np.max(dist.log_density(np.arange(_POINTS) * TAU / _POINTS)))
        points = min(_POINTS * max(math.ceil(highest), 1), _MOST_POINTS)
        step = TAU / points
        density = np.exp(np.asarray(dist.log_density(np.arange(points) * step)))
        if rotation_sd:
            spectrum = np.fft.rfft(density)
            density = np.fft.irfft(spectrum * np.exp(-((np.arange(len(spectrum)) * rotation_sd) ** 2) / 2))
        running = np.append(0.0, np.cumsum(np.tile(density + np.roll(density, -1), 2)) * step / 2)

        def mass(start: Any, width: Any) -> Any:
            start, end = (
                np.interp(at / unit.period * points, np.arange(len(running)), running) for at in (start, start + width)
            )
            return end - start

        places = np.arange(points) * unit.period / points
        arc, width = self.in_unit(unit)
        found = {"peak": _highest(places, density), "activity_level": density.mean() / density.max()}
        found["peak_to_trough"] = density.max() / density.min() if density.min() > 0 else math.nan
        if arc is not None:
            found["share"] = mass(arc.start[0], min(arc.width[0], unit.period))
        if width is not None:
            found["busiest"] = _highest(places, mass(places, width))
        return {self.names[key]: float(value) for key, value in found.items() if math.isfinite(value)}


def _highest(places: np.ndarray, values: np.ndarray) -> float:
    """Where the values are highest, or NaN if they are as high in separate places."""
    top = values > values.max() * (1 - 1e-6)
    return places[values.argmax()] if np.count_nonzero(top & ~np.roll(top, 1)) == 1 else math.nan
