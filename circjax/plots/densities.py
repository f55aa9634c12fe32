"""Histograms and densities, as multiples of the uniform density. On a circle, area is probability."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from circjax.data.binning import natural_edges, spread_evenly
from circjax.data.sample import Sample, require_single
from circjax.distributions.adapted import as_circular
from circjax.errors import ModelError
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import in_float64
from circjax.plots.frames import ACCENT, DATA, MODEL, along, circle_axes, is_polar, legend, plain
from circjax.plots.records import windows
from circjax.units import Unit, UnitLike, as_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    unit, edges = as_unit(unit), np.asarray(edges, float)
    ax = circle_axes(unit, ax, polar)
    heights = _height(ax, np.asarray(mass) / unit.to_radians(np.diff(edges)))
    for shift in (0.0,) if is_polar(ax) else (-unit.period, 0.0, unit.period):
        places = along(ax, unit, edges + shift)
        if is_polar(ax) or (places[-1] > 0 and places[0] < unit.period):
            ax.bar(
                places[:-1],
                heights,
                np.diff(places),
                align="edge",
                color=DATA,
                alpha=0.6,
                edgecolor="white",
                linewidth=0.6,
                label=label and plain(label),
            )
    return _finish(ax, heights.max())


def rose(data: Sample, ax: Axes | None = None, *, bins: Any = None, polar: bool = True) -> Axes:
    """A rose diagram, true to area. Each arc is spread evenly over the bins that it covers."""
    data = require_single(data, "plots.rose")
    edges = natural_edges(data, bins)
    ax = histogram(edges, spread_evenly(data, edges) / data.weights.sum(), data.unit, ax, polar=polar)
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
    color: Any = MODEL,
) -> Axes:
    """A density per radian at positions in `unit`, with a pointwise band if given."""
    unit = as_unit(unit)
    ax = circle_axes(unit, ax, polar)
    places, heights = along(ax, unit, at), _height(ax, values)
    ax.plot(places, heights, color=color, linewidth=1.8, label=label and plain(label))
    top = heights.max()
    if band is not None and np.isfinite(band).all():
        ax.fill_between(places, _height(ax, band[0]), _height(ax, band[1]), color=color, alpha=0.2, linewidth=0)
        top = min(_height(ax, band[1]).max(), 1.5 * top)
    return _finish(ax, top)


def masses(ax: Axes, unit: Unit, atoms: dict[float, float], calm: float) -> Axes:
    """Atoms as stems that reach their probability's share of the axes' height, and the share of calms in words."""
    for at, mass in atoms.items():
        place = float(along(ax, unit, at))
        reach = np.sqrt(mass) if is_polar(ax) else mass
        ax.plot(
            [place, place],
            [0, reach * ax.get_ylim()[1]],
            "-o",
            markevery=[1],
            color=ACCENT,
            clip_on=False,
            zorder=5,
            label=f"mass {mass:.1%} at {unit.format(at)}",
        )
    if calm > 0:
        ax.plot([], [], " ", label=f"calm {calm:.1%}")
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
    color: Any = MODEL,
) -> Axes:
    """A distribution's density, with its atoms and calms shown as masses."""
    dist, unit = as_circular(dist), as_unit(unit)
    if dist.batch_shape:
        raise ModelError(f"plots.distribution draws one distribution, not a batch of shape {dist.batch_shape}.")
    at = np.linspace(0, TAU, 1441)
    ax = density(unit.from_radians(at), np.exp(dist.log_density(at)), unit, ax, polar=polar, label=label, color=color)
    atoms = {float(unit.direction(float(atom))): float(np.exp(dist.log_atom(atom))) for atom in dist.atoms}
    return masses(ax, unit, atoms, float(np.exp(dist.log_calm)))
