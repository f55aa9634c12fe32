"""A distribution given as masses on arcs."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from circjax.data.binning import bin_edges, mass_before, natural_edges
from circjax.data.columns.arguments import as_column
from circjax.data.reports import Report, describe_rows, json_ready
from circjax.data.resampling import check_level, percentile_arc
from circjax.data.sample import Sample
from circjax.nonparametric.clusters import percentile_level, resamples
from circjax.nonparametric.effort import effort_note, evenly_spread_table
from circjax.numerics.angles import TAU, arc_width
from circjax.numerics.arrays import in_float64
from circjax.numerics.bessel import inverse_bessel_ratio

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A resultant shorter than this is rounding error, and has no direction.
BALANCED = 1e-9
NO_ERRORS = "Clusters change no estimate here, only its uncertainty."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Masses:
    """What `npmle` and `self_consistent` return.

    The likelihood does not say where mass lies within an arc of the support. Every summary here spreads
    it evenly.

    Attributes:
        support: Rows of (start, end) in the data's unit, equal for a single point.
        mass: The probability of each. With `calm` they add up to 1.
        calm: The probability of having no direction.
        loglik: The sum of weight * log(probability of the row).
        gap: A proven bound on how far `loglik` is below the maximum; NaN where windows leave none.
    """

    support: np.ndarray
    mass: np.ndarray
    calm: float
    loglik: float
    gap: float
    data: Sample
    _refit: Callable[[Sample], Masses]

    @property
    def width(self) -> np.ndarray:
        return arc_width(self.support[:, 0], self.support[:, 1], self.data.period)

    def moment(self, order: int = 1) -> complex:
        """E[exp(i order angle)], among the values that have a direction."""
        start = self.data.unit.to_radians(self.support[:, 0])
        width = self.data.unit.to_radians(self.width)
        return complex(
            self.mass @ (np.sinc(order * width / TAU) * np.exp(1j * order * (start + width / 2))) / self.mass.sum()
        )

    @property
    def mean(self) -> float:
        """The mean direction in the data's unit, or NaN if the masses are balanced."""
        moment = self.moment()
        return float(self.data.unit.direction(np.angle(moment))) if abs(moment) > BALANCED else np.nan

    @property
    def resultant_length(self) -> float:
        return min(abs(self.moment()), 1.0)

    @property
    @in_float64
    def kappa(self) -> float:
        """The concentration of the von Mises distribution with the same resultant length."""
        return float(inverse_bessel_ratio(self.resultant_length))

    def _before(self, at: np.ndarray, inclusive: bool = False) -> np.ndarray:
        return mass_before(at, self.support[:, 0], self.width, self.mass, self.data.period, inclusive)

    def cdf(self, at: Any, origin: float = 0.0) -> np.ndarray:
        """The mass of the arc from `origin` to `at`, both included. `origin + period` gives the whole circle."""
        width = arc_width(origin, as_column(at, self.data.unit, "at").value, self.data.period)
        return np.minimum(self._before(origin + width, True) - self._before(np.asarray(origin)), self.mass.sum())

    def bin_mass(self, bins: Any = None) -> np.ndarray:
        """The mass in each bin `[edge, next edge)`. `bins` is a list of edges, or a number of equal bins."""
        return np.maximum(np.diff(self._before(bin_edges(bins, self.data.unit))), 0.0)

    def bootstrap(
        self,
        statistic: Callable[[Masses], Any],
        level: float = 0.95,
        *,
        seed: int = 0,
        replicates: int = 199,
        direction: bool | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise percentile limits of any statistic, from resampling the rows, or the clusters if there are any.

        For a band, `estimate.bootstrap(lambda e: e.cdf(hours))` or `estimate.bootstrap(Masses.bin_mass)`.

        Args:
            direction: Whether the statistic is a direction in the data's unit, so that its limits are an arc
                from the first towards larger values. By default only `mean` is taken for one.
        """
        check_level(level)
        draws = [statistic(self._refit(resample)) for resample in resamples(self.data, seed, replicates)]
        centre = statistic(self)
        level = percentile_level(self.data, level)
        if np.array_equal(centre, self.mean) if direction is None else direction:
            return percentile_arc(np.array(draws), centre, level, self.data.period)
        low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return low, high

    def summary(self, bins: Any = None) -> Report:
        """The mass in each bin, beside the share that spreading every row evenly would put there."""
        unit = self.data.unit
        edges = natural_edges(self.data, bins)
        gap = "no certified maximum" if np.isnan(self.gap) else f"within {self.gap:.1g} of the maximum"
        heading = [
            f"Masses on {len(self.mass):,} arcs or points, in {unit}",
            describe_rows(self.data.counts, self.data.weights.sum()),
        ]
        aoristic = evenly_spread_table(self.data, edges) / self.data.weights.sum()
        columns = (edges, edges[1:], self.bin_mass(edges), aoristic)
        rows = [
            (f"{unit.format(a)} to {unit.format(b)}", f"{m:.4f}", f"{e:.4f}")
            for a, b, m, e in zip(*columns, strict=False)
        ]
        rows += [("calm", f"{self.calm:.4f}", "")] if self.calm else []
        notes = [f"mean direction {unit.format(self.mean)}, resultant length {self.resultant_length:.4f}"]
        notes.append(f"log-likelihood {self.loglik:.4f}, {gap}")
        if self.data.window is not None:
            notes.append("The masses are shares of what could be seen. Outside the windows they are unknown, not 0.")
        notes += effort_note(self.data)
        if self.data.clusters is not None:
            notes.append(NO_ERRORS)
        return Report.of(heading, ("", "mass", "aoristic"), rows, notes)

    def to_dict(self) -> dict[str, Any]:
        names = ("support", "mass", "calm", "loglik", "gap", "mean", "resultant_length")
        described = {"format": 1, **self.data.unit.entries, "counts": self.data.counts}
        return json_ready(described | {name: getattr(self, name) for name in names})

    def plot(self, ax: Axes | None = None, *, bins: Any = None, polar: bool = False) -> Axes:
        """The mass in each bin, as a histogram or a rose diagram. Returns the axes."""
        from circjax import plots
        from circjax.plots.densities import masses

        edges = natural_edges(self.data, bins)
        ax = plots.histogram(edges, self.bin_mass(edges), self.data.unit, ax, polar=polar, label="estimated shares")
        return plots.windows(self.data, masses(ax, self.data.unit, {}, self.calm))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
