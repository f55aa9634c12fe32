"""Bins on the circle, and the mass that arcs put in them."""

from __future__ import annotations

from typing import Any

import numpy as np

from circjax.data.columns.arguments import as_numbers
from circjax.data.resampling import check_count
from circjax.data.sample import Sample
from circjax.errors import DataError
from circjax.numerics.angles import TIE, arc_width, split_turns, wrap
from circjax.units import Unit


def bin_edges(bins: Any, unit: Unit) -> np.ndarray:
    """Increasing edges in the unit: given, or a number of equal bins from zero, or the unit's usual ones."""
    bins = unit.usual_bins if bins is None else bins
    if np.ndim(bins) == 0:
        check_count("bins", bins)
        return np.linspace(0, unit.period, bins + 1)
    edges = as_numbers(bins, "bins")
    if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all():
        raise DataError("bins must be a number of equal bins, or a list of at least two finite edges.")
    return edges[0] + np.concatenate([[0.0], np.cumsum(arc_width(edges[:-1], edges[1:], unit.period))])


def mass_before(
    at: np.ndarray, start: np.ndarray, width: np.ndarray, mass: np.ndarray, period: float, inclusive: bool = False
) -> np.ndarray:
    """The mass from zero up to `at`, on any turn, with each arc's spread evenly over it. O((n + m) log n)."""
    turns, rest = split_turns(width, period)
    point = width == 0
    density = mass / np.where(width == 0, 1.0, width)
    shifted = at + TIE * period * (1 if inclusive else -1)
    order = np.argsort(start[point])
    steps = np.concatenate([[0.0], np.cumsum(mass[point][order])])
    atoms = np.floor(shifted / period) * steps[-1] + steps[np.searchsorted(start[point][order], wrap(shifted, period))]

    start, end, rate = start[~point], (start + rest)[~point], density[~point]
    knots = np.concatenate([[0.0], start, np.where(end > period, end - period, end), [period]])
    changes = np.concatenate([[rate @ (turns[~point] + (end > period))], rate, -rate, [0.0]])
    order = np.argsort(knots, kind="stable")
    spread = np.concatenate([[0.0], np.cumsum(np.cumsum(changes[order])[:-1] * np.diff(knots[order]))])
    whole = np.floor(at / period)
    return atoms + whole * spread[-1] + np.interp(at - whole * period, knots[order], spread)


def natural_edges(data: Sample, bins: Any = None) -> np.ndarray:
    """`bin_edges`, or by default the data's own groups if they were grouped or rounded."""
    used = data[data.directed]
    if bins is None and len(used) and used.width.min() > 0 and np.ptp(used.width) < TIE * data.period:
        step = used.width[0]
        count = data.period / used.width[0]
        on_grid = np.append((used.start - used.start[0]) / step, count)
        if 4 <= count <= 72 and np.allclose(on_grid, np.round(on_grid)):
            return used.start[0] % step + step * np.arange(round(count) + 1)
    return bin_edges(bins, data.unit)


def spread_evenly(data: Sample, edges: np.ndarray) -> np.ndarray:
    """The weight in each bin, with every row spread evenly over its arc, or over the circle if that is shorter."""
    used = data[data.directed]
    period = data.period
    width = np.where(used.width > TIE * period, np.minimum(used.width, period), 0.0)
    return np.maximum(np.diff(mass_before(edges, used.start, width, used.weights, period)), 0.0)
