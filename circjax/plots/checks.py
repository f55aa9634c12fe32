"""Pictures of how well a model fits (Jha and Biswas, figures 3 and 4)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from circjax.data.binning import mass_before
from circjax.data.columns.pairing import in_order_of
from circjax.data.sample import Sample, require_single
from circjax.errors import DataError
from circjax.numerics.angles import TAU, resultant, signed
from circjax.plots.frames import ACCENT, DATA, MODEL, circle_axes, is_polar, label_axis, new_axes
from circjax.plots.layers import legend
from circjax.plots.records import evenly_chosen

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def spokes(data: Sample, predicted: Any, ax: Axes | None = None, *, most: int = 200) -> Axes:
    """Each row's prediction on an inner circle, joined to its value on an outer one. Short spokes are good.

    Args:
        predicted: A direction for each row, in the data's unit, such as `fit.predict()["mu"]`.
    """
    data = require_single(data, "plots.spokes")
    predicted = np.asarray(in_order_of(data, predicted, ("data", "predicted")), float)
    ax = circle_axes(data.unit, ax, True)
    if predicted.shape != data.shape or not is_polar(ax):
        raise DataError(f"plots.spokes needs polar axes, and a prediction for each of the {len(data)} rows.")
    rows = evenly_chosen(data._replace(weights=data.weights * np.isfinite(predicted)), most)
    inner = data.unit.to_radians(predicted[rows])
    outer = data.unit.to_radians(data.midpoint[rows])
    ax.plot(np.linspace(0, TAU, 181), np.full(181, 0.55), color=DATA, linewidth=0.8)
    ax.plot(np.stack([inner, inner + signed(outer - inner)]), [0.55, 1.0], color=DATA, linewidth=0.8)
    ax.plot(inner, np.full(len(rows), 0.55), "o", ms=4, color=MODEL, label="predicted")
    ax.plot(outer, np.ones(len(rows)), "o", ms=4, color=ACCENT, label="observed", clip_on=False, zorder=5)
    ax.set_ylim(0, 1)
    legend(ax)
    return ax


def _quantiles(data: Sample, levels: np.ndarray, origin: float) -> np.ndarray:
    used = data[np.asarray(data.directed)]
    grid = origin + np.linspace(0, data.period, 3601)
    below = mass_before(grid, used.start, used.width, used.weights, data.period, inclusive=True)
    below -= mass_before(grid[:1], used.start, used.width, used.weights, data.period)
    return grid[np.searchsorted(below, levels * used.weights.sum()).clip(0, len(grid) - 1)]


def qq(data: Sample, simulated: Sample, ax: Axes | None = None, *, origin: float | None = None) -> Axes:
    """The data's quantiles against those of values simulated from a model, counted from `origin`.

    By default that is opposite the mean direction, where it splits no peak, or the start of the first window.

    Args:
        simulated: Such as `fit.simulate(seed=0, replicates=50)`. Arcs are spread evenly in both.
    """
    data = require_single(data, "plots.qq")
    ax = new_axes(ax, size=(5.0, 5.0))
    if simulated.period != data.period:
        raise DataError(f"The data are in {data.unit} and the simulated values in {simulated.unit}. Use one unit.")
    if origin is None:
        opposite = resultant(data.unit.to_radians(data.midpoint), data.weights * data.directed)[0] + np.pi
        origin = float(data.unit.direction(opposite) if data.window is None else data.window[0][0])
    count = int(np.clip(data.weights @ data.directed, 10, 200))
    levels = (np.arange(count) + 0.5) / count
    ax.axline((0, 0), slope=1, color=DATA, linewidth=1)
    ax.plot(
        _quantiles(data, levels, origin), _quantiles(simulated, levels, origin), "o", ms=4, color=MODEL, clip_on=False
    )
    for axis in (ax.xaxis, ax.yaxis):
        label_axis(axis, data.unit, origin)
    ax.set(xlabel="observed quantiles", ylabel="model's quantiles", aspect="equal")
    return ax
