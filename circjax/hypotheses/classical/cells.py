"""What each row shows, and what it was expected to show, when values come from a given distribution.

The ends of all arcs cut the circle into cells, in turn a point and the open arc after it. Under masses on the cells,
row i was expected to follow P_i, the masses times its effort, and is known to follow Q_i, which is P_i within its arc.
If the censoring says nothing more about the value, Q_i - P_i has mean zero. Every operation is a cumulative sum and a
sparse product, so time and memory are linear in the rows.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from circjax.hypotheses.classical.records import TICKS, RecordedRows
from circjax.numerics.angles import TAU, intersect

_GRID = 128
_RIDGE = 0.01
# Beyond this kappa the ridge fades, faster than the rows' information about kappa does.
_SHARP = 6.0
_SHARPEST = 1e4
_LOWEST_LOG_DENSITY = -20.0
_MOST_STEPS = 2000


class Pieces:
    """A step function for each row, from arcs along a last axis. A point on an arc's end counts half."""

    def __init__(self, edges: np.ndarray, start: np.ndarray, width: np.ndarray, level: np.ndarray) -> None:
        level = np.where(width > 0, level, 0.0)
        turns, end = np.divmod(start + width, 1.0)
        columns = np.hstack(
            [np.searchsorted(edges, start), np.searchsorted(edges, end), np.full(end.shape, len(edges))]
        )
        values = np.hstack([-level, level, level * turns])
        kept = values != 0
        pointers = np.append(0, np.cumsum(kept.sum(axis=1)))
        self.changes = sparse.csr_array((values[kept], columns[kept], pointers), shape=(len(start), len(edges) + 1))
        self.transposed = self.changes.T

    def integrals(self, values: np.ndarray) -> np.ndarray:
        """Each row's function summed against values on the cells: (cells, k) to (rows, k)."""
        running = np.cumsum(values, axis=0)
        return self.changes @ np.concatenate([running[::2] - values[::2] / 2, running[-1:]])

    def total(self, multiples: np.ndarray) -> np.ndarray:
        """The sum of multiples of the rows' functions: (rows, k) to (cells, k)."""
        changes = self.transposed @ multiples
        after = changes.sum(axis=0) - np.cumsum(changes[:-1], axis=0)
        return np.stack([after + changes[:-1] / 2, after], axis=1).reshape(-1, multiples.shape[1])


class CountedCells:
    """The cells of some rows, cut further at `grid` even points."""

    def __init__(self, records: RecordedRows, grid: int = 1) -> None:
        start = records.start[:, None]
        turns, rest = np.divmod(records.width[:, None], 1.0)
        steps = (records.effort_start, records.effort_width, records.effort_level)
        ends = [start, start + rest, steps[0], steps[0] + steps[1], np.round(np.arange(grid) / grid * TICKS) / TICKS]
        edges = np.unique(np.concatenate([end.ravel() for end in ends]) % 1.0)
        gaps = np.diff(edges, append=1.0)
        self.length = np.stack([np.zeros(len(edges)), gaps], axis=1).ravel()
        self.middle = np.repeat(edges, 2) + self.length / 2
        self.weight = records.weight
        self.exact = records.width == 0
        self.point = 2 * np.searchsorted(edges, records.start[self.exact])
        pointers = np.append(0, np.cumsum(self.exact))
        shape = (len(self.length), len(self.exact))
        self.atoms = sparse.csc_array((np.ones(len(self.point)), self.point, pointers), shape=shape)
        within_start, within_width = intersect(start, rest, steps[0], steps[1], 1.0)
        self.watched = Pieces(edges, *steps)
        self.seen = Pieces(
            edges,
            np.hstack([*within_start, steps[0]]),
            np.hstack([*within_width, steps[1]]),
            np.hstack([steps[2], steps[2], steps[2] * turns]),
        )

    def waves(self, order: int = 1) -> np.ndarray:
        """The mean of the cosine and sine over each cell."""
        angle = TAU * order * self.middle
        return np.stack([np.cos(angle), np.sin(angle)], axis=1) * np.sinc(order * self.length)[:, None]


class Expectations:
    """P_i and Q_i for given masses on the cells."""

    def __init__(self, cells: CountedCells, mass: np.ndarray) -> None:
        self.cells = cells
        self.mass = mass[:, None] / mass.sum()
        self.per_watched, self.per_seen = (_inverse(part.integrals(self.mass)) for part in (cells.watched, cells.seen))

    def shown(self, multiples: np.ndarray) -> np.ndarray:
        """The sum of multiples of Q_i: (rows, k) to (cells, k)."""
        return self.cells.atoms @ multiples + self.mass * self.cells.seen.total(multiples * self.per_seen)

    def expected(self, multiples: np.ndarray) -> np.ndarray:
        """The same for P_i."""
        return self.mass * self.cells.watched.total(multiples * self.per_watched)

    def excess(self, multiples: np.ndarray) -> np.ndarray:
        return self.shown(multiples) - self.expected(multiples)

    def means(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means of functions on the cells under each Q_i, and under each P_i."""
        shown = self.cells.seen.integrals(self.mass * values) * self.per_seen
        shown[self.cells.exact] = values[self.cells.point]
        return shown, self.cells.watched.integrals(self.mass * values) * self.per_watched

    def scores(self, values: np.ndarray) -> np.ndarray:
        """Each row's score for tilting the masses by these functions."""
        shown, expected = self.means(values)
        return shown - expected

    def information(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The observed information for that tilt, the sum of Var_P - Var_Q, with no eigenvalue below 0."""
        shown, expected = self.means(values)
        squares = values.T @ (self.excess(weight[:, None]) * values)
        sizes, axes = np.linalg.eigh(shown.T * weight @ shown - expected.T * weight @ expected - squares)
        return axes * np.maximum(sizes, 0.0) @ axes.T


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 1e-15)


def self_consistent(cells: CountedCells) -> Expectations:
    """Masses under which the rows show what is expected of them, to within a small part of the sampling error."""
    weight = cells.weight[:, None]
    mass = np.maximum(Expectations(cells, cells.length).shown(weight)[:, 0], 0.0)
    for _ in range(_MOST_STEPS):
        under = Expectations(cells, mass)
        shown = under.shown(weight)[:, 0]
        expected = under.expected(weight)[:, 0]
        if np.ptp(np.cumsum(shown - expected)) < 0.05 * np.sqrt(weight.sum()):
            break
        mass = under.mass[:, 0] * np.maximum(shown, 0.0) * _inverse(expected)
    return under


def von_mises(records: RecordedRows) -> tuple[Expectations, np.ndarray, np.ndarray]:
    """A von Mises fit, with the cells' cosines and sines and the information. A faint ridge steadies the steps."""
    cells = CountedCells(records, _GRID)
    waves = cells.waves()
    natural = np.zeros(2)
    for _ in range(50):
        log_density = waves @ natural
        density = np.exp(np.maximum(log_density - log_density.max(), _LOWEST_LOG_DENSITY))
        under = Expectations(cells, cells.length * density)
        kappa = np.hypot(*natural)
        ridge = _RIDGE / max(1.0, kappa / _SHARP) ** 4
        information = under.information(waves, records.weight) + ridge * np.eye(2)
        slope = records.weight @ under.scores(waves) - ridge * natural
        step = np.linalg.solve(information, slope)
        if step @ slope < 1e-3 or kappa > _SHARPEST:
            break
        natural = natural + step * min(1.0, (1 + kappa / 2) / np.hypot(*step))
    return under, waves, information
