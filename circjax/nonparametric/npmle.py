"""The nonparametric maximum-likelihood estimate on the circle (Jammalamadaka and Mangalam, section 4)."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from circjax.data.binning import bin_edges
from circjax.data.effort.of_rows import has_given_effort
from circjax.data.sample import Sample, require_single
from circjax.errors import DataError, FitWarning, warn
from circjax.nonparametric.effort import Watch, evenly_spread_table, shared_effort
from circjax.nonparametric.mass_solver import Incidence, maximise, optimality_gap
from circjax.nonparametric.masses import Masses
from circjax.nonparametric.support_cells import SupportCells
from circjax.numerics.angles import TIE

_GAP_PER_ROW = 1e-9
_WINDOW_ROUNDS = 300
_SELF_CONSISTENCY_STEPS = 100_000


def npmle(data: Sample, closed: str = "left", *, tolerance: float | None = None) -> Masses:
    """The distribution, of any shape, under which the data are most likely.

    Its mass lies on the maximal intersections of the arcs. With a window shared by all rows it is the
    distribution within that window. With windows that differ the likelihood is not concave: the result is
    a stationary point, `gap` is NaN, and a warning says so. An effort must be the same for all rows, and what
    was seen is divided by it.

    Args:
        closed: Which ends an arc includes: `"left"`, `"right"`, `"both"` or `"neither"`.
        tolerance: The `gap` at which to stop; by default 1e-9 for each unit of weight.

    >>> from circjax import Sample
    >>> npmle(Sample([60, 61], [160, 200], unit="degrees")).support
    array([[ 61., 160.]])
    """
    if tolerance is not None and not tolerance > 0:
        raise DataError(f"tolerance={tolerance!r} must be positive.")
    found, doubts = quiet_npmle(require_single(data, "npmle"), closed, tolerance)
    for doubt in doubts:
        warn(doubt, FitWarning)
    return found


def quiet_npmle(data: Sample, closed: str = "left", tolerance: float | None = None) -> tuple[Masses, list[str]]:
    """The NPMLE, and the warnings that go with it."""
    watch = shared_effort(data)
    cells = SupportCells(data if watch is None else watch.clipped(data)._replace(window=None), closed)
    first, last = cells.maximal_intersections()
    design = Incidence(cells.numerators(first))
    weights = cells.weights
    total = cells.weights.sum()
    goal = _GAP_PER_ROW * total if tolerance is None else tolerance
    mass = np.full(len(first), 1 / len(first))
    doubts = []
    if cells.shared_window:
        mass = maximise(design, weights, np.full(len(first), total), mass, goal)
        mass /= mass.sum()
        loglik = weights @ np.log(design.masses(mass))
        gap = optimality_gap(design.scores(weights, mass), total)
        if gap > 2 * goal:
            doubts.append(f"The NPMLE stopped within {gap:.2g} of the maximum, short of the tolerance {goal:.2g}.")
    else:
        windows = Incidence(cells.denominators(first))
        mass, settled = _maximise_with_windows(design, windows, weights, mass, goal)
        loglik = weights @ np.log(design.masses(mass) / windows.masses(mass))
        gap = np.nan
        doubts.append(_doubt_about_windows(design, windows, mass, settled))
    refit = functools.partial(_refit, closed=closed, tolerance=tolerance)
    seen = _masses(data, cells, first, last, mass, loglik, gap, refit)
    return seen if watch is None else _divided(seen, watch), doubts


def _divided(seen: Masses, watch: Watch) -> Masses:
    """What is seen has a distribution of any shape where there was effort, so its NPMLE gives the underlying one's."""
    start, width, mass = watch.underlying(seen.support[:, 0], seen.width, seen.mass)
    end = start + width
    end = np.where(end > watch.period * (1 + TIE), end - watch.period, end)
    return dataclasses.replace(seen, support=np.stack([start, end], axis=1), mass=mass)


def _refit(data: Sample, closed: str, tolerance: float | None) -> Masses:
    return quiet_npmle(data, closed, tolerance)[0]


def _masses(
    data: Sample, cells: SupportCells, first: np.ndarray, last: np.ndarray, mass: np.ndarray, *rest: Any
) -> Masses:
    calm = first == cells.count
    held = (mass > 0) & ~calm
    loglik, gap, refit = rest
    return Masses(
        cells.arcs(first[held], last[held]), mass[held], float(mass[calm].sum()), float(loglik), gap, data, refit
    )


def _maximise_with_windows(
    design: Incidence, windows: Incidence, weights: np.ndarray, mass: np.ndarray, goal: float
) -> tuple[np.ndarray, bool]:
    """Replace -log P(window) by its tangent, which lies below it, maximise that concave problem, and repeat."""
    total = weights.sum()
    for _ in range(_WINDOW_ROUNDS):
        price = windows.scores(weights, mass)
        distance = optimality_gap(design.scores(weights, mass) * total / price, total)
        if distance <= 100 * goal or design.masses(mass).min() < 1e-10:
            return mass, distance <= 100 * goal
        mass = maximise(design, weights, price, mass, max(goal, distance / 20))
        mass /= mass.sum()
    return mass, False


def _doubt_about_windows(design: Incidence, windows: Incidence, mass: np.ndarray, settled: bool) -> str:
    """The masses are tied together only if, from any row, a chain of windows leads to every other."""

    def reaches_all(outward: Incidence, inward: Incidence) -> bool:
        reached = np.zeros(len(mass), bool)
        reached[np.argmax(mass)] = True
        while True:
            grown = reached | ((inward.cell_sums(1.0 * (outward.masses(1.0 * reached) > 0.5)) > 0.5) & (mass > 0))
            if (grown == reached).all():
                return bool(reached[mass > 0].all())
            reached = grown

    if not (reaches_all(design, windows) and reaches_all(windows, design)):
        return (
            "These windows leave the NPMLE without a unique or certified maximum: some rows' windows hold none of "
            "the other values, so the data do not fix how mass is shared between them. Fit a family instead."
        )
    ending = "a stationary point" if settled else "the last of iterations that were still creeping upwards"
    return f"With windows that differ between rows the maximum cannot be certified: gap is NaN, and this is {ending}."


def self_consistent(data: Sample, closed: str = "left") -> Masses:
    """The self-consistent estimate of Jammalamadaka and Mangalam, by their equation (4.8).

    An arc that holds no exact value is replaced by its midpoint. Where such arcs overlap, the result is less
    likely than `npmle`'s, by at most `gap`. The paper's arcs are `closed="neither"`.
    """
    data = require_single(data, "self_consistent")
    if data.window is not None or has_given_effort(data):
        raise DataError("self_consistent is defined for data without windows or effort. Use npmle.")
    used = data[data.weights > 0]
    cells = SupportCells(used, closed, extra=used.midpoint)
    exact = np.unique(cells.extra[(used.width == 0) & used.directed])
    empty = used.directed & (Incidence(cells.numerators(exact)).masses(np.ones(len(exact))) == 0)
    of_calms = [cells.count] if cells.calm.any() else []
    points = np.unique(np.concatenate([exact, cells.extra[empty], of_calms])).astype(int)

    design = Incidence(cells.numerators(points))
    total = cells.weights.sum()
    own = np.bincount(np.searchsorted(points, cells.extra[empty]), cells.weights[empty], len(points))
    others = Incidence(design.matrix[~empty])
    mass = np.full(len(points), 1 / len(points))
    for _ in range(_SELF_CONSISTENCY_STEPS):
        mass, before = (own + mass * others.scores(cells.weights[~empty], mass)) / total, mass
        if np.abs(mass - before).max() < 1e-13:
            break
    else:
        warn("The self-consistency iteration had not settled when it was stopped. Use npmle.", FitWarning)
    rows = design.masses(mass)
    gap = optimality_gap(Incidence(cells.numerators(np.arange(cells.count + 1))).cell_sums(cells.weights / rows), total)
    refit = functools.partial(self_consistent, closed=closed)
    return _masses(data, cells, points, points, mass, cells.weights @ np.log(rows), gap, refit)


def aoristic(data: Sample, bins: Any = None) -> np.ndarray:
    """The crime analysts' table: each record's weight spread evenly over its arc, and added up in bins.

    A record that spans a turn or more is spread evenly over the circle. Windows are ignored. Unlike the
    NPMLE it stays too flat however many records there are. An effort must be the same for all rows: each record
    is then divided by its own, and the table keeps its total.

    Args:
        bins: A list of edges, or a number of equal bins. For hour by weekday, use `unit="weekdays"`,
            `bins=168`, and reshape to (7, 24).
    """
    data = require_single(data, "aoristic")
    return evenly_spread_table(data, bin_edges(bins, data.unit))
