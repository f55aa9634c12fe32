"""The rows of a sample, and what could not be seen."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from circjax.data.binning import mass_before
from circjax.data.effort.of_rows import with_effort
from circjax.data.sample import Sample, require_single
from circjax.plots.frames import ACCENT, MODEL, UNSEEN, along, circle_axes, is_polar, on_turn
from circjax.plots.layers import legend
from circjax.plots.rates import distinct_efforts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SINGLE_ROWS = "single-rows"
"""The `gid` of whatever shows rows one by one, by which it can be taken out of a figure that is handed over."""


def evenly_chosen(data: Sample, most: int) -> np.ndarray:
    """Up to `most` row numbers, at equal steps through the weight that has a direction. A heavy row repeats."""
    below = np.cumsum(data.weights * data.directed)
    count = min(most, max(round(below[-1]), data.directed.sum()))
    return np.searchsorted(below, (np.arange(count) + 0.5) / max(count, 1) * below[-1])


def observations(data: Sample, ax: Axes | None = None, *, polar: bool = False, most: int = 150) -> Axes:
    """Exact values as points, and arcs as lines on tracks of their own, shortest innermost.

    A row repeats by its weight. Beyond `most` an even selection is drawn, and the legend says so.
    A long arc is drawn as one turn.
    """
    from matplotlib.collections import LineCollection

    data = require_single(data, "plots.observations")
    ax = circle_axes(data.unit, ax, polar)
    shown = data[evenly_chosen(data, most)]
    shown = shown[np.lexsort((shown.start, shown.width))]
    track = np.ones(len(shown))
    exact = shown.width == 0
    # Exact values share the innermost track, and pile up only where they would overlap.
    slot = np.round(shown.start[exact] * 150 / data.period)
    pile = np.arange(len(slot)) - np.searchsorted(slot, slot)
    if exact.all():
        track = 1.0 + 0.7 * is_polar(ax) + pile * min(0.05, 0.3 / max(pile.max(initial=0), 1))
    else:
        track[exact], track[~exact] = (
            1.0 + 0.1 * pile / max(pile.max(initial=0), 1),
            np.linspace(1.15, 2, (~exact).sum()),
        )
    total = round(data.weights @ data.directed)
    note = f" ({len(shown)} of {total:,} drawn)" if len(shown) < total else ""
    size = float(np.clip(120 / max(len(shown), 1), 0.8, 3.0))
    if exact.any():
        ax.plot(
            along(ax, data.unit, on_turn(data.unit, shown.start[exact])),
            track[exact],
            "o",
            ms=1.5 + size,
            color=ACCENT,
            gid=SINGLE_ROWS,
            label=f"exact{note}" if exact.all() else "exact",
        )
    lines = [
        np.column_stack(
            [along(ax, data.unit, np.linspace(start, start + min(width, data.period), 60) - shift), np.full(60, height)]
        )
        for start, width, height in zip(
            on_turn(data.unit, shown.start[~exact]), shown.width[~exact], track[~exact], strict=True
        )
        for shift in ((0.0,) if is_polar(ax) else (0.0, data.period))
    ]
    if lines:
        ax.add_collection(LineCollection(lines, colors=MODEL, linewidths=size, label=f"arcs{note}", gid=SINGLE_ROWS))
    ax.set_ylim(0.3 if is_polar(ax) else 0.95, 2.05)
    ax.set_yticks([])
    return windows(data, ax)


def windows(data: Sample, ax: Axes | None = None, *, polar: bool = False) -> Axes:
    """Shade what lies outside the windows or had no effort, more deeply where more of the rows could not see."""
    ax = circle_axes(data.unit, ax, polar)
    shifts = (0.0, data.period) if data.unit.is_signed and not is_polar(ax) else (0.0,)
    for (low, high, share), shift in itertools.product(_unwatched(with_effort(data)), shifts):
        ax.fill_between(
            along(ax, data.unit, np.linspace(low, high, 60) - shift),
            0,
            1,
            transform=ax.get_xaxis_transform(),
            color=UNSEEN,
            alpha=share,
            linewidth=0,
            zorder=0,
            label="not observed",
        )
    legend(ax)
    return ax


def _unwatched(data: Sample) -> list[tuple[float, float, float]]:
    """Stretches of the cycle, each with the share of the rows that could not have been seen there. Deepest first."""
    found = distinct_efforts(data)
    if found is None:
        return []
    effort, shares = found
    watched = effort.level > 0
    start = effort.start[watched]
    width = effort.width[watched]
    mass = (shares[:, None] * effort.width)[watched]
    corners = np.unique(np.round(np.concatenate([start, start + width]) % data.period, 9))
    edges = np.union1d(corners if len(corners) <= 100 else np.linspace(0, data.period, 101), [0, data.period])
    unseen = np.round(1 - np.diff(mass_before(edges, start, width, mass, data.period)) / np.diff(edges), 3).clip(0, 1)
    changes = np.flatnonzero(np.diff(unseen, prepend=-1.0))
    stretches = zip(edges[changes], np.append(edges[changes[1:]], data.period), unseen[changes], strict=True)
    return sorted((stretch for stretch in stretches if stretch[2] > 0), key=lambda stretch: -stretch[2])
