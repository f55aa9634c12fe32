"""Histograms and densities, as multiples of the uniform density. On a circle, area is probability."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from circjax.data.binning import natural_edges
from circjax.data.sample import Sample, require_single
from circjax.distributions.adapted import as_circular
from circjax.errors import ModelError
from circjax.numerics.angles import TAU, wrap
from circjax.numerics.arrays import in_float64
from circjax.plots.frames import ACCENT, DATA, along, circle_axes, is_polar, on_turn, plain, unrolled
from circjax.plots.layers import CURVE_WIDTH, NEXT_COLOR, curves_on, legend, pick_color, pick_label
from circjax.plots.rates import RATE_LABEL, is_uneven, rate_shares
from circjax.plots.records import windows
from circjax.plots.sectors import sector_edges, unrounded
from circjax.units import Unit, UnitLike, as_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Labels that start with an underscore stay out of legends.
_DOTS = "_bins"
BAND_LABEL = "95% band"
# A rhythm is gentle if its peak is below this many times its trough.
_GENTLE = 1.6
# A curve is also drawn this far from each angle at which it may have a peak, in radians, however sharp that is.
_OFFSETS = np.geomspace(1e-8, 0.1, 141)


def _height(ax: Axes, per_radian: Any) -> np.ndarray:
    relative = TAU * np.maximum(per_radian, 0.0)
    return np.sqrt(relative) if is_polar(ax) else relative


def _finish(ax: Axes, top: float) -> Axes:
    ax.set_ylim(0, max(1.08 * top, 1.1, 0.0 if ax.get_autoscaley_on() else ax.get_ylim()[1]))
    if is_polar(ax):
        ax.set_yticks([1.0], [""])  # the uniform density
        ax.yaxis.grid(color="0.3", linestyle=":", alpha=0.9)
    else:
        ax.set_ylabel("density (uniform = 1)")
    legend(ax)
    return ax


def histogram(
    edges: Any, mass: Any, unit: UnitLike, ax: Axes | None = None, *, polar: bool = False, label: str | None = None
) -> Axes:
    """Probabilities in bins, each drawn with its area. On a circle this is a rose diagram."""
    unit = as_unit(unit)
    edges = np.asarray(edges, float)
    ax = circle_axes(unit, ax, polar)
    heights = _height(ax, np.asarray(mass) / unit.to_radians(np.diff(edges)))
    for shift in (0.0,) if is_polar(ax) else (-unit.period, 0.0, unit.period):
        places = along(ax, unit, edges + shift)
        if is_polar(ax) or (places[-1] > unit.lowest and places[0] < unit.lowest + unit.period):
            ax.bar(
                places[:-1],
                heights,
                np.diff(places),
                align="edge",
                color=DATA,
                alpha=0.6,
                edgecolor="white",
                linewidth=0.6,
                zorder=0.8,
                label=label and plain(label),
            )
    return _finish(ax, heights.max())


def data_behind(ax: Axes, unit: Unit, edges: np.ndarray, mass: np.ndarray, label: str, color: Any) -> None:
    """The bins behind a curve: bars, or once the axes hold several data sets, dots in each one's colour."""
    heights = _height(ax, mass / unit.to_radians(np.diff(edges)))
    middles = along(ax, unit, on_turn(unit, (edges[:-1] + edges[1:]) / 2))
    earlier = [line for line in ax.lines if line.get_label() == _DOTS]
    if any(np.array_equal(line.get_xdata(), middles) and np.allclose(line.get_ydata(), heights) for line in earlier):
        return
    dots = ax.plot(middles, heights, "o", ms=3.5, color=color, alpha=0.6, markeredgewidth=0, label=_DOTS)[0]
    if not earlier:
        dots.set_visible(False)
        before = len(ax.containers)
        histogram(edges, np.nan_to_num(mass), unit, ax, label=label)
        for number, bars in enumerate(ax.containers[before:]):
            bars[0].set_gid(f"{_DOTS}{number}")
        return
    _as_dots(ax, label)
    _finish(ax, np.nanmax(heights))


def _as_dots(ax: Axes, label: str | None = None) -> None:
    """Show the bins behind the curves as dots, and no longer as bars."""
    for line in (line for line in ax.lines if line.get_label() == _DOTS):
        line.set_visible(True)
    for bars in [bars for bars in ax.containers if len(bars) and str(bars[0].get_gid()).startswith(_DOTS)]:
        label = label or bars.get_label()
        bars.remove()
    if label and not any(line.get_label() == label for line in ax.lines):
        ax.plot([], [], "o", ms=3.5, color="0.4", markeredgewidth=0, label=label)


def is_gentle(heights: np.ndarray) -> bool:
    """Whether on an axis from 0 a curve would look all but flat."""
    return bool(np.max(heights) < _GENTLE * np.min(heights))


def show_gentle_curves(ax: Axes) -> None:
    """If all the curves are gentle, the axis leaves 0 out. Bars would then mislead, so the data become dots."""
    curves = [line.get_ydata() for line in curves_on(ax)]
    if (
        is_polar(ax)
        or not curves
        or not is_gentle(np.concatenate(curves))
        or any(line.get_marker() == "o" and line.get_linestyle() == "-" for line in ax.lines)
    ):
        return
    bands = [
        np.asarray(path.vertices)[:, 1]
        for one in ax.collections
        if one.get_label() == BAND_LABEL
        for path in one.get_paths()
    ]
    shown = np.concatenate([*curves, *bands, *(line.get_ydata() for line in ax.lines if line.get_label() == _DOTS)])
    low = np.nanmin(shown)
    high = np.nanmax(shown)
    if high / 3 < low < high:
        _as_dots(ax)
        ax.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))


def rose(data: Sample, ax: Axes | None = None, *, bins: Any = None, polar: bool = True) -> Axes:
    """A rose diagram, true to area. Each arc is spread over the bins that it covers. With effort, it shows rates.

    On the compass, a number of `bins` are sectors centred on north. In any other unit they start at zero.
    """
    data = require_single(data, "plots.rose")
    if data.unit.name == "compass":
        edges = sector_edges(data, bins)
        data = unrounded(data)
    else:
        edges = natural_edges(data, bins)
    label = RATE_LABEL if is_uneven(data) else None
    ax = histogram(edges, rate_shares(data, edges), data.unit, ax, polar=polar, label=label)
    return windows(data, masses(ax, data.unit, {}, data.weights @ ~data.directed / data.weights.sum()))


def density(
    at: Any,
    values: Any,
    unit: UnitLike,
    ax: Axes | None = None,
    *,
    band: tuple[Any, Any] | None = None,
    polar: bool = False,
    label: str | None = None,
    color: Any = NEXT_COLOR,
) -> Axes:
    """A density per radian at positions in `unit`, with a pointwise band if given. Each curve takes a new colour."""
    unit = as_unit(unit)
    ax = circle_axes(unit, ax, polar)
    at, values, *ends = unrolled(unit, at, values, *(() if band is None else band))
    places = along(ax, unit, at)
    heights = _height(ax, values)
    color = pick_color(ax, color)
    ax.plot(places, heights, color=color, linewidth=CURVE_WIDTH, label=label and plain(pick_label(ax, label)))
    top = heights.max()
    if ends and np.isfinite(ends).all():
        ax.fill_between(places, _height(ax, ends[0]), _height(ax, ends[1]), color=color, alpha=0.2, linewidth=0)
        top = min(_height(ax, ends[1]).max(), 1.5 * top)
    return _finish(ax, top)


def masses(ax: Axes, unit: Unit, atoms: dict[float, float], calm: float, owner: str = "", color: Any = ACCENT) -> Axes:
    """Atoms as stems that reach their probability's share of the axes' height, and the share of calms in words."""
    whose = f"{plain(owner)}: " if owner else ""
    for at, mass in atoms.items():
        place = float(along(ax, unit, on_turn(unit, at)))
        reach = np.sqrt(mass) if is_polar(ax) else mass
        ax.plot(
            [place, place],
            [0, reach * ax.get_ylim()[1]],
            "-o",
            markevery=[1],
            color=color,
            clip_on=False,
            zorder=5,
            label=f"{whose}mass {mass:.1%} at {unit.format(at)}",
        )
    if calm > 0:
        ax.plot([], [], " ", label=f"{whose}calm {calm:.1%}")
    legend(ax)
    return ax


@in_float64
def distribution(
    dist: Any,
    unit: UnitLike,
    ax: Axes | None = None,
    *,
    polar: bool = False,
    label: str | None = None,
    color: Any = NEXT_COLOR,
) -> Axes:
    """A distribution's density, with its atoms and calms shown as masses."""
    dist = as_circular(dist)
    unit = as_unit(unit)
    if dist.batch_shape:
        raise ModelError(f"plots.distribution draws one distribution, not a batch of shape {dist.batch_shape}.")
    beside_peaks = np.add.outer(np.ravel(dist.landmarks), [-_OFFSETS, _OFFSETS])
    at = np.union1d(np.linspace(0, TAU, 1441), wrap(beside_peaks))
    ax = circle_axes(unit, ax, polar)
    color = pick_color(ax, color)
    density(unit.from_radians(at), np.exp(dist.log_density(at)), unit, ax, label=label, color=color)
    atoms = {float(unit.direction(float(atom))): float(np.exp(dist.log_atom(atom))) for atom in dist.atoms}
    return masses(ax, unit, atoms, float(np.exp(dist.log_calm)), label or "", color)
