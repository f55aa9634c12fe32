"""The week as a table of days and hours."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from circjax.data.sample import Sample, require_single
from circjax.errors import DataError
from circjax.plots.frames import UNSEEN, is_polar, new_axes
from circjax.plots.rates import gains, is_uneven, spread_by_effort
from circjax.units import WEEKDAYS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGES = np.arange(7 * 24 + 1) / 24


def heat_map(source: Any, ax: Axes | None = None, *, covariates: Any = None) -> Axes:
    """The share of the week's events in each hour of each day.

    Args:
        source: In `unit="weekdays"`: a fit or a posterior, or a `Sample` for its aoristic shares. A sample's allow for
            its effort, and hours that nobody watched are left blank.
        covariates: For a fit, one value of each of its covariates. By default it is averaged over its rows.
    """
    from matplotlib import colormaps

    shares, meaning = _hourly_shares(source, covariates)
    if ax is not None and is_polar(ax):
        raise DataError("plots.heat_map is a table, and cannot be drawn on polar axes. Give plain axes, or none.")
    ax = new_axes(ax, size=(8.0, 3.2))
    colors = colormaps["Blues"].with_extremes(bad=UNSEEN)
    cells = ax.pcolormesh(100 * shares.reshape(7, 24), cmap=colors, vmin=0, edgecolors="white", linewidth=0.4)
    hours = np.arange(0, 25, 3)
    ax.set_xticks(hours, [f"{hour:02d}:00" for hour in hours])
    ax.set_yticks(np.arange(7) + 0.5, WEEKDAYS)
    ax.set(xlabel="time of day", ylim=(7, 0))
    ax.tick_params(axis="y", length=0)
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(cells, ax=ax, label=f"% of the week's events\n({meaning})", pad=0.02)
    return ax


def _hourly_shares(source: Any, covariates: Any) -> tuple[np.ndarray, str]:
    is_fitted = hasattr(source, "share")
    if not (is_fitted or isinstance(source, Sample)):
        raise DataError(f"plots.heat_map takes a Sample, a fit or a posterior, not {type(source).__name__}.")
    data = require_single(source.data if is_fitted else source, "plots.heat_map")
    if data.unit.name != "weekdays":
        raise DataError(f"plots.heat_map shows a week, but the data are in {data.unit}. Use unit='weekdays'.")
    if is_fitted:
        shares = source.share(_EDGES[:-1], _EDGES[1:], covariates).value
        if shares.size != len(_EDGES) - 1:
            raise DataError(f"covariates has {len(shares)} rows, but a heat map shows one. Draw a map for each.")
        return shares, "fitted"
    if covariates is not None:
        raise DataError("covariates applies to a fit. To map some of a sample's rows, select them: data[mask].")
    counts = spread_by_effort(data, _EDGES)
    gain = gains(data, _EDGES, counts)
    shares = np.where(gain > 0, counts * gain / data.weights.sum(), np.nan)
    return shares, "for equal effort" if is_uneven(data) else "aoristic"
