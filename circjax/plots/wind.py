"""A rose diagram whose petals are split by a covariate."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from circjax.data.binning import natural_edges
from circjax.data.columns.arguments import as_numbers
from circjax.data.sample import Sample, require_single
from circjax.errors import DataError, suggest
from circjax.numerics.angles import TAU
from circjax.plots.frames import DATA, circle_axes, is_polar, plain
from circjax.plots.layers import PALETTE, legend
from circjax.plots.rates import gains, spread_by_effort
from circjax.plots.records import windows
from circjax.plots.sectors import sector_edges, unrounded
from circjax.units import CALENDAR_UNITS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def wind_rose(data: Sample, by: str, ax: Axes | None = None, *, breaks: Any = None, bins: Any = None) -> Axes:
    """A rose diagram split by a covariate such as speed, with the calms as a disc in the middle. Area is share.

    Args:
        by: The covariate's name: a number, or a label with a few values. Rows that lack it are drawn as unknown.
        breaks: The numbers at which one class ends and the next starts; by default round ones.
        bins: A list of edges, or a number of sectors centred on north; by default the data's own steps, or 16.
    """
    data = require_single(data, "plots.wind_rose")
    if not isinstance(by, str) or by not in data.covariates:
        remedy = suggest(str(by), data.covariates) if data.covariates else "Pass it to the Sample in covariates=."
        raise DataError(f"by must name one of the data's covariates, and {by!r:.60} does not. {remedy}")
    if not data.directed.any():
        raise DataError("Every row is calm, so there is no rose to draw. Check the code for calms.")
    if ax is not None and not is_polar(ax):
        raise DataError("plots.wind_rose needs polar axes. Make them with projection='polar', or give none.")
    classes = _classes(data, by, breaks)
    if data.unit.name in CALENDAR_UNITS:
        edges = natural_edges(data, bins)
    else:
        edges = sector_edges(data, bins)
        data = unrounded(data)
    ax = circle_axes(data.unit, ax, True)
    angles = data.unit.to_radians(edges)
    counts = np.array([spread_by_effort(data[rows], edges) for rows, _ in classes.values()])
    shares = counts * gains(data, edges, counts.sum(axis=0)) / data.weights.sum()
    calm = data.weights @ ~data.directed / data.weights.sum()
    # A disc of radius 1 has the area of all the rows.
    radii = np.sqrt(calm + np.vstack([0 * shares[0], shares.cumsum(axis=0)]) * TAU / np.diff(angles))
    for (label, (_, color)), inner, outer in zip(classes.items(), radii, radii[1:], strict=False):
        style = {"color": color, "edgecolor": "white", "linewidth": 0.5, "label": plain(label), "zorder": 2}
        ax.bar(angles[:-1], outer - inner, np.diff(angles), inner, align="edge", **style)
    if calm > 0:
        ax.fill_between(np.linspace(0, TAU, 181), 0, np.sqrt(calm), color="white", linewidth=0, zorder=3)
        ax.text(0, 0, f"calm\n{calm:.1%}", ha="center", va="center", fontsize=8.5, zorder=4)
    ax.set_ylim(0, 1.04 * radii.max())
    _mark_rings(ax, angles, shares.sum(axis=0), calm)
    legend(windows(data, ax))
    return ax


def _mark_rings(ax: Axes, angles: np.ndarray, shares: np.ndarray, calm: float) -> None:
    """Rings at round shares of the rows in one sector, named where the petals are shortest."""
    from matplotlib.ticker import MaxNLocator

    widths = np.diff(angles)
    if np.allclose(widths, widths[0]):
        marks = np.array(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, shares.max()))
        marks = marks[(marks > 0) & (marks <= shares.max())]
        ax.set_yticks(np.sqrt(calm + marks * TAU / widths[0]), [f"{100 * mark:g}%" for mark in marks], fontsize=8)
        emptiest = (np.roll(shares, 1) + shares + np.roll(shares, -1)).argmin()
        ax.set_rlabel_position(np.degrees(angles[emptiest] + widths[0] / 2))  # type: ignore[attr-defined]


def _classes(data: Sample, by: str, breaks: Any) -> dict[str, tuple[np.ndarray, Any]]:
    """Each class's rows and colour, by its label."""
    import pandas as pd
    from matplotlib import colormaps

    values = data.covariates[by]
    known = data.directed & pd.notna(values)
    if not known.any():
        raise DataError(f"No row with a direction has a value of {by!r}. Split by another covariate.")
    if values.dtype.kind in "fiu":
        cuts = _round_breaks(values[known]) if breaks is None else np.atleast_1d(as_numbers(breaks, "breaks"))
        if cuts.ndim != 1 or not (len(cuts) and np.isfinite(cuts).all() and (np.diff(cuts) > 0).all()):
            raise DataError(f"breaks={breaks!r} must be a list of increasing numbers, such as [5, 10, 15].")
        between = [f"{low:g} to {high:g}" for low, high in itertools.pairwise(cuts)]
        labels = [f"{by} under {cuts[0]:g}", *between, f"{cuts[-1]:g} or more"]
        number = np.searchsorted(cuts, values, side="right")
        colors = list(colormaps["YlGnBu"](np.linspace(0.25, 0.95, len(labels))))
    else:
        if breaks is not None:
            raise DataError(f"breaks divide a number, but {by!r} is a label. Leave breaks out.")
        number, distinct = pd.factorize(np.where(known, values.astype(object), None))
        labels = [str(label) for label in distinct]
        colors = list(PALETTE)
        if len(labels) > len(colors):
            raise DataError(f"{by!r} has {len(labels)} labels, and a rose can show {len(colors)}. Merge some of them.")
    classes = {label: (known & (number == j), colors[j]) for j, label in enumerate(labels)}
    unknown = data.directed & ~known
    return classes | ({f"{by} unknown": (unknown, DATA)} if unknown.any() else {})


def _round_breaks(values: np.ndarray) -> np.ndarray:
    from matplotlib.ticker import MaxNLocator

    low = values.min()
    high = np.quantile(values, 0.98)
    cuts = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
    inside = cuts[(cuts > low) & (cuts <= high)]
    return inside if len(inside) else np.array([values.max()])
