"""The search for circular medians (Otieno and Anderson-Cook, 2003), in turns, in O(n log n) and for batches."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from circjax.nonparametric.even_spread import EvenSpread
from circjax.nonparametric.masses import BALANCED
from circjax.numerics.angles import TAU, TIE, signed

# Positions are searched as whole ticks, so that all the data sets of a batch fit on one exact line.
_TICK_BITS = 40
_CELLS_AT_ONCE = 2**16
# Mean deviations of exact values that differ by less than this many turns are equal.
SAME_DEVIATION = 10 * TIE


class Found(NamedTuple):
    """In turns: each data set's median, the candidates of all the sets, and in which sets one of a tie was taken."""

    median: np.ndarray
    candidates: np.ndarray
    tied: np.ndarray


class _Sorted:
    """Sorted data sets, of shape (sets, rows) and in turns, with sums over the values from 0 up to any place."""

    def __init__(self, turns: np.ndarray, weights: np.ndarray) -> None:
        self.sets = np.arange(len(turns))[:, None]
        turns = np.where(weights > 0, turns, turns[self.sets, weights.argmax(axis=1)[:, None]])
        turns = np.where(turns > 1 - TIE, 0.0, turns)
        if (weights == weights[:, :1]).all():  # sorting alone is several times quicker than finding the order
            self.turns = np.sort(turns, axis=1)
            self.weights = weights
        else:
            order = np.argsort(turns, axis=1) + turns.shape[1] * self.sets
            self.turns = turns.take(order)
            self.weights = weights.take(order)
        self.running = _running_sums(self.weights)
        self._keys = ((self.turns * 2.0**_TICK_BITS).astype(np.int64) + (self.sets << _TICK_BITS)).ravel()

    def _locate(self, owner: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole turns before places in the data sets `owner`, and their flat indices into running sums."""
        ticks = (place * 2.0**_TICK_BITS).astype(np.int64)
        laps = ticks >> _TICK_BITS
        return laps, np.searchsorted(self._keys, ticks + ((owner - laps) << _TICK_BITS)) + owner

    def weight_below(self, owner: np.ndarray, place: np.ndarray) -> np.ndarray:
        laps, index = self._locate(owner, place)
        return self.running.take(index) + laps * self.running[owner, -1]

    def sum_below(self, owner: np.ndarray, place: np.ndarray) -> np.ndarray:
        """The weighted sum of the values, each counted on the turn where it is passed."""
        laps, index = self._locate(owner, place)
        sums = _running_sums(self.weights * self.turns)
        whole_laps = sums[owner, -1] + self.running[owner, -1] * (laps - 1) / 2
        return sums.take(index) + laps * (self.running.take(index) + whole_laps)

    def mean_deviation(self, owner: np.ndarray, place: np.ndarray) -> np.ndarray:
        edges = np.stack([place - 0.5, place, place + 0.5])
        left, right = np.diff(self.weight_below(owner, edges), axis=0)
        on_left, on_right = np.diff(self.sum_below(owner, edges), axis=0)
        return (place * (left - right) + on_right - on_left) / self.running[owner, -1]


def _running_sums(values: np.ndarray) -> np.ndarray:
    """Each data set's cumulative sums, from 0."""
    sums = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums


def _near_balance(data: _Sorted) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values and middles of gaps that split the weight about evenly: their sets, places, and which are gaps.

    Every candidate and every minimiser of the mean deviation is among them.
    """
    x = data.turns
    so_far = data.running[:, 1:]
    around = np.concatenate([x, x[:, :1] + 1], axis=1)
    distinct = np.diff(around, axis=1) > TIE
    margin = 4 * np.diff(np.maximum.accumulate(so_far * distinct, axis=1), prepend=0.0).max(axis=1, keepdims=True)
    # The weight in the half-turn ahead, less half of all, grows across a gap from `least` to `most`.
    opposite = data.weight_below(data.sets, around + 0.5) - so_far[:, -1:] / 2
    least = opposite[:, :-1] - so_far
    most = opposite[:, 1:] - so_far
    owner, row = np.divmod(np.flatnonzero(distinct & (least <= margin) & (most >= -margin)), x.shape[1])
    low = around[owner, row]
    high = around[owner, row + 1]
    return np.concatenate([owner, owner]), np.concatenate([low, (low + high) / 2]), np.arange(2 * len(row)) >= len(row)


def _least(owner: np.ndarray, values: np.ndarray, sets: int) -> np.ndarray:
    least = np.full(sets, np.inf)
    np.minimum.at(least, owner, values)
    return least


def _circular_means(owner: np.ndarray, place: np.ndarray, sets: int) -> np.ndarray:
    """The mean of each data set's places, or NaN if it has none or they balance."""
    # Measured from one of the places, a single place comes back exactly.
    anchor = np.zeros(sets)
    anchor[owner] = place
    cos, sin = (np.bincount(owner, wave(TAU * (place - anchor[owner])), sets) for wave in (np.cos, np.sin))
    return np.where(np.hypot(cos, sin) > 1e3 * BALANCED, anchor + np.arctan2(sin, cos) / TAU, np.nan)


def _settle_ties(
    owner: np.ndarray,
    place: np.ndarray,
    mean: np.ndarray,
    *,
    ceiling: np.ndarray,
    peaks: np.ndarray,
    deviation_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    moment: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each data set's median among places of equal mean deviation, and whether it had to choose one of them.

    Their `mean` stands if the deviation stays under `ceiling` all the way between them. Otherwise the choice
    is the place nearest the direction of the data's `moment`, then the nearest to `mean`, then the one before it.

    Args:
        peaks: For each data set, a row of places that includes every local maximum of the mean deviation.
        deviation_at: The mean deviations, given data sets and places.
    """
    sets = len(mean)
    offset = signed(place - mean[owner], 1.0)
    low = _least(owner, offset, sets)
    high = -_least(owner, -offset, sets)
    peak_offset = signed(peaks - mean[:, None], 1.0)
    peak_owner, column = np.nonzero((peak_offset > low[:, None]) & (peak_offset < high[:, None]))
    too_high = deviation_at(peak_owner, peaks[peak_owner, column]) > ceiling[peak_owner]
    tied = np.bincount(peak_owner, too_high, sets) > 0

    closeness = (moment[owner] * np.exp(-1j * TAU * place)).real
    best = np.ones(len(place), bool)
    for rank in (-closeness, np.abs(offset), offset):
        rank = np.where(best, rank, np.inf)
        best = rank <= _least(owner, rank, sets)[owner] + BALANCED
    return np.where(tied, _least(owner[best], place[best], sets), mean), tied


def exact_medians(turns: np.ndarray, weights: np.ndarray, method: str) -> Found:
    """`turns` in [0, 1) and `weights` have shape (data sets, rows)."""
    data = _Sorted(turns, weights)
    sets = len(turns)
    owner, place, in_gap = _near_balance(data)
    edges = place + np.array([TIE - 0.5, -TIE, TIE, 0.5 - TIE, TIE - 0.25, 0.25 - TIE])[:, None]
    left, on, right, _, near = np.diff(data.weight_below(owner, edges), axis=0)
    total = data.running[owner, -1]
    slack = 1e-9 * total / turns.shape[1]

    # An odd number of values has its median on one of them, and an even number between two, perhaps equal.
    whole = (weights == np.rint(weights)).all(axis=1)[owner]
    parity = total % 2
    odd = whole & (parity == 1)
    even = whole & (parity == 0)
    excess = np.abs(left - right)
    chosen = np.where(in_gap, ~odd, ~even | (on > 1.5)) & ((excess <= slack) | (excess < on - slack))
    chosen &= near >= total / 2 - slack

    lost = np.bincount(owner, chosen, sets) == 0
    minimising = lost | (method == "mardia")
    ceiling = np.full(sets, np.inf)
    if minimising.any():
        on_left, _, on_right = np.diff(data.sum_below(owner, edges[:4]), axis=0)
        distance = place * (left - right) + on_right - on_left + (total - left - right - on) / 2
        deviation = np.where(chosen | lost[owner], distance / np.where(total > 0, total, 1.0), np.inf)
        ceiling = _least(owner, deviation, sets) + SAME_DEVIATION
        chosen = np.where(minimising[owner], deviation <= ceiling[owner], chosen)

    owner = owner[chosen]
    place = place[chosen]
    centre = np.where(data.running[:, -1] > 0, _circular_means(owner, place, sets), np.nan)
    tied = np.zeros(sets, bool)
    several = minimising & (np.bincount(owner, minlength=sets) > 1) & ~np.isnan(centre)
    if several.any():
        which = np.flatnonzero(several)
        theirs = several[owner]
        values = data.turns[which]
        shares = data.weights[which] / data.running[which, -1:]
        centre[which], tied[which] = _settle_ties(
            np.searchsorted(which, owner[theirs]),
            place[theirs],
            centre[which],
            ceiling=ceiling[which],
            peaks=values + 0.5,
            deviation_at=lambda among, peak: data.mean_deviation(which[among], peak),
            moment=np.sum(shares * np.exp(1j * TAU * values), axis=1),
        )
    return Found(centre, place, tied)


def spread_median(spread: EvenSpread, method: str) -> Found:
    """`exact_medians` for masses on arcs. Candidates that cancel each other, as bins' can, count as none."""
    place = spread.candidates()
    ceiling = np.inf
    lost = np.isnan(_circular_means(np.zeros(len(place), int), place, 1)[0])
    minimising = lost or method == "mardia"
    if minimising:
        place = spread.stationary() if lost else place
        deviation = spread.mean_deviation(place)
        ceiling = deviation.min(initial=np.inf) + max(spread.slack / 10, SAME_DEVIATION)
        place = place[deviation <= ceiling]

    owner = np.zeros(len(place), int)
    centre = _circular_means(owner, place, 1)
    tied = np.zeros(1, bool)
    if minimising and len(place) > 1 and not np.isnan(centre[0]):
        centre, tied = _settle_ties(
            owner,
            place,
            centre,
            ceiling=np.array([ceiling]),
            peaks=spread.stationary()[None],
            deviation_at=lambda _, peak: spread.mean_deviation(peak),
            moment=np.array([spread.moment]),
        )
    return Found(centre, place, tied)


def batched_medians(turns: np.ndarray, weights: np.ndarray, method: str) -> np.ndarray:
    turns, weights = np.broadcast_arrays(turns, weights)
    step = max(1, _CELLS_AT_ONCE // turns.shape[1])
    return np.concatenate(
        [exact_medians(turns[j : j + step], weights[j : j + step], method).median for j in range(0, len(turns), step)]
    )
