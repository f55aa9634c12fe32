"""The circle cut at every end of an arc, and which of the cells each row covers."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from circjax.data.sample import Sample
from circjax.errors import DataError, RowError, suggest
from circjax.numerics.angles import TIE, split_turns, wrap

CLOSED = ("left", "right", "both", "neither")


class SupportCells:
    """Cell 2j is the j-th distinct position, and cell 2j + 1 the open gap after it. The last cell is the calm.

    Positions are compared once, here, in the data's unit. From then on a set is a run of cells, given by
    its first cell and its length, and every tie is a matter of whole numbers.
    """

    def __init__(self, data: Sample, closed: str, extra: np.ndarray | None = None) -> None:
        if closed not in CLOSED:
            raise DataError(f"closed={closed!r} is unknown. {suggest(closed, CLOSED)}")
        self.period = period = data.period
        self.row_numbers = np.flatnonzero(data.weights > 0)
        data = data[self.row_numbers]
        self.weights = data.weights
        self.calm = ~data.directed
        self.turns, rest = split_turns(data.width, period)
        ends = [data.start, data.start + rest, np.zeros(0) if extra is None else extra]
        if data.window is not None:
            ends += [data.window[0], data.window[0] + data.window[1]]
        self.positions, ranks = _rank([wrap(end, period) for end in ends], period)
        self.count = count = 2 * len(self.positions)
        self.extra = 2 * ranks[2]

        point = ranks[0] == ranks[1]
        first = 2 * ranks[0] + (~point & (closed in ("right", "neither")))
        last = 2 * ranks[1] - (~point & (closed in ("left", "neither")))
        length = np.where(self.calm | (point & (self.turns > 0)), 0, (last - first) % count + 1)
        self.window = (np.zeros_like(first), np.full_like(first, count))
        self.pieces = [(first % count, length)]
        self.shared_window = True
        if data.window is not None:
            window_first = 2 * ranks[3]
            window_length = (2 * (ranks[4] - ranks[3]) - 1) % count + 1
            self.window = (window_first, window_length)
            self.shared_window = bool(
                np.ptp(window_first) == 0 == np.ptp(window_length) or (window_length == count).all()
            )
            offset = (first - window_first) % count
            self.pieces = [
                (first % count, np.clip(window_length - offset, 0, length)),
                (window_first, np.clip(length - (count - offset), 0, window_length)),
            ]
        empty = ~self.calm & (self.turns == 0) & (sum(length for _, length in self.pieces) == 0)
        if empty.any():
            raise RowError(
                self.row_numbers[empty].tolist(), f"with closed={closed!r} the arc misses its window", "Widen it."
            )

    def maximal_intersections(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and last cells of the runs that can hold mass, with the calm last if there is one.

        Mass gains by entering a row's set and by leaving a window, so a run stretches from one such
        crossing to the next crossing of the opposite kind.
        """
        count = self.count
        window_first, window_length = self.window
        partial = window_length < count
        sets = [*self.pieces, (window_first, np.where((self.turns > 0) & partial, window_length, 0))]
        opens = np.zeros(count, bool)
        closes = np.zeros(count, bool)
        cover = np.zeros(2 * count + 1)
        for first, length in sets:
            first = first[length > 0]
            length = length[length > 0]
            opens[first] = True
            closes[(first + length - 1) % count] = True
            cover += np.bincount(first, minlength=len(cover)) - np.bincount(first + length, minlength=len(cover))
        opens[(window_first + window_length)[partial] % count] = True
        closes[(window_first[partial] - 1) % count] = True
        firsts = np.flatnonzero(opens)
        lasts = np.flatnonzero(closes)
        if not any((length > 0).any() for _, length in self.pieces):
            raise DataError("No row says anything about direction: each is calm or covers whole turns.")
        ends = np.append(lasts, lasts[0] + count)[np.searchsorted(lasts, firsts)]
        covered = np.cumsum(cover)[:-1].reshape(2, count).sum(axis=0) > 0
        keep = (ends < np.append(firsts[1:], firsts[0] + count)) & covered[firsts]
        calm = [count] if self.calm.any() else []
        return np.append(firsts[keep], calm).astype(int), np.append(ends[keep] % count, calm).astype(int)

    def _sums(
        self, cells: np.ndarray, sets: list[tuple[np.ndarray, np.ndarray, np.ndarray]], calm: np.ndarray
    ) -> sparse.csr_array:
        """D, such that D @ cumulative mass gives each row's sum over `sets` of multiplier * mass of the run."""
        circle = int(np.searchsorted(cells, self.count))
        below = np.searchsorted(cells, np.arange(self.count + 1))
        entries = [(np.full(len(calm), len(cells)), 1.0 * calm), (np.full(len(calm), circle), -1.0 * calm)]
        for first, length, times in sets:
            wraps = first + length > self.count
            entries += [(below[first], -times), (below[first + length - wraps * self.count], times)]
            entries.append((np.full(len(first), circle), times * wraps))
        rows = [np.flatnonzero(value) for _, value in entries]
        columns, values = (
            np.concatenate([entry[j][used] for entry, used in zip(entries, rows, strict=True)]) for j in (0, 1)
        )
        matrix = sparse.csr_array((values, (np.concatenate(rows), columns)), shape=(len(calm), len(cells) + 1))
        matrix.eliminate_zeros()
        return matrix

    def numerators(self, cells: np.ndarray) -> sparse.csr_array:
        """For mass on `cells`: each row's k P(window) + P(remainder within window)."""
        sets = [(first, length, 1.0 * (length > 0)) for first, length in self.pieces]
        return self._sums(cells, [*sets, (*self.window, self.turns)], self.calm)

    def denominators(self, cells: np.ndarray) -> sparse.csr_array:
        """For mass on `cells`: each row's P(window or calm)."""
        return self._sums(cells, [(*self.window, np.ones(len(self.calm)))], np.ones(len(self.calm), bool))

    def arcs(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Runs of cells as rows of (start, end)."""
        start = self.positions[first // 2]
        end = self.positions[(last + 1) // 2 % len(self.positions)]
        return np.stack([start, np.where((end == 0) & (start > 0), self.period, end)], axis=1)


def _rank(groups: list[np.ndarray], period: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct positions, with ties merged, and the rank of each entry of each group."""
    values = np.concatenate(groups)
    values[values > period * (1 - TIE)] = 0.0
    order = np.argsort(values)
    new = np.diff(values[order], prepend=-np.inf) > TIE * period
    ranks = np.empty(len(values), int)
    ranks[order] = np.cumsum(new) - 1
    return np.round(values[order][new], 12 - int(np.log10(period))), np.split(
        ranks, np.cumsum([len(g) for g in groups])[:-1]
    )
