"""Circular medians (Otieno and Anderson-Cook, 2003), in O(n log n) and for batches."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from circjax.data.arguments import as_numbers
from circjax.data.resampling import check_level, percentile_arc, resampled_weights
from circjax.data.sample import Flag, Sample, require_sample, require_single
from circjax.errors import DataError, suggest
from circjax.nonparametric.masses import BALANCED, Masses
from circjax.nonparametric.npmle import npmle
from circjax.numerics.angles import TAU, TIE, signed, wrap

METHODS = ("otieno", "mardia")
# Positions are searched as whole ticks, so that all the data sets of a batch fit on one exact line.
_TICK_BITS = 40
_CELLS_AT_ONCE = 2**16


class _Found(NamedTuple):
    """In turns: each data set's median, and the candidates that the method averaged, of all the sets."""

    median: np.ndarray
    candidates: np.ndarray


class _Sorted:
    """Sorted data sets, of shape (sets, rows) and in turns, with sums over the values from 0 up to any place."""

    def __init__(self, turns: np.ndarray, weights: np.ndarray) -> None:
        self.sets = np.arange(len(turns))[:, None]
        turns = np.where(weights > 0, turns, turns[self.sets, weights.argmax(axis=1)[:, None]])
        turns = np.where(turns > 1 - TIE, 0.0, turns)
        if (weights == weights[:, :1]).all():  # sorting alone is several times quicker than finding the order
            self.turns, self.weights = np.sort(turns, axis=1), weights
        else:
            order = np.argsort(turns, axis=1) + turns.shape[1] * self.sets
            self.turns, self.weights = turns.take(order), weights.take(order)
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
        (laps, index), sums = self._locate(owner, place), _running_sums(self.weights * self.turns)
        whole_laps = sums[owner, -1] + self.running[owner, -1] * (laps - 1) / 2
        return sums.take(index) + laps * (self.running.take(index) + whole_laps)


def _running_sums(values: np.ndarray) -> np.ndarray:
    """Each data set's cumulative sums, from 0."""
    sums = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums


def _near_balance(data: _Sorted) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values and middles of gaps that split the weight about evenly: their sets, places, and which are gaps.

    Every candidate and every minimiser of the mean deviation is among them.
    """
    x, so_far = data.turns, data.running[:, 1:]
    around = np.concatenate([x, x[:, :1] + 1], axis=1)
    distinct = np.diff(around, axis=1) > TIE
    margin = 4 * np.diff(np.maximum.accumulate(so_far * distinct, axis=1), prepend=0.0).max(axis=1, keepdims=True)
    # The weight in the half-turn ahead, less half of all, grows across a gap from `least` to `most`.
    opposite = data.weight_below(data.sets, around + 0.5) - so_far[:, -1:] / 2
    least, most = opposite[:, :-1] - so_far, opposite[:, 1:] - so_far
    owner, row = np.divmod(np.flatnonzero(distinct & (least <= margin) & (most >= -margin)), x.shape[1])
    low, high = around[owner, row], around[owner, row + 1]
    return np.tile(owner, 2), np.concatenate([low, (low + high) / 2]), np.repeat([False, True], len(row))


def _medians(turns: np.ndarray, weights: np.ndarray, method: str) -> _Found:
    """`turns` in [0, 1) and `weights` have shape (data sets, rows)."""
    data, sets = _Sorted(turns, weights), len(turns)
    owner, place, in_gap = _near_balance(data)
    edges = place + np.array([TIE - 0.5, -TIE, TIE, 0.5 - TIE, TIE - 0.25, 0.25 - TIE])[:, None]
    left, on, right, _, near = np.diff(data.weight_below(owner, edges), axis=0)
    total = data.running[owner, -1]
    slack = 1e-9 * total / turns.shape[1]

    # An odd number of values has its median on one of them, and an even number between two, perhaps equal.
    whole = (weights == np.round(weights)).all(axis=1)[owner]
    odd, even = whole & (total % 2 == 1), whole & (total % 2 == 0)
    excess = np.abs(left - right)
    chosen = np.where(in_gap, ~odd, ~even | (on > 1.5)) & ((excess <= slack) | (excess < on - slack))
    chosen &= near >= total / 2 - slack

    lost = (np.bincount(owner, chosen, sets) == 0)[owner]
    if method == "mardia" or lost.any():
        on_left, _, on_right = np.diff(data.sum_below(owner, edges[:4]), axis=0)
        deviation = place * (left - right) + on_right - on_left + (total - left - right - on) / 2
        deviation, least = np.where(chosen | lost, deviation, np.inf), np.full(sets, np.inf)
        np.minimum.at(least, owner, deviation)
        chosen = np.where(lost | (method == "mardia"), deviation <= least[owner] + 10 * TIE * total, chosen)

    # Measured from one of the candidates, a single candidate comes back exactly.
    owner, place, anchor = owner[chosen], place[chosen], np.zeros(sets)
    anchor[owner] = place
    cos, sin = (np.bincount(owner, wave(TAU * (place - anchor[owner])), sets) for wave in (np.cos, np.sin))
    defined = (np.hypot(cos, sin) > 1e3 * BALANCED) & (data.running[:, -1] > 0)
    return _Found(np.where(defined, anchor + np.arctan2(sin, cos) / TAU, np.nan), place)


def _batched(turns: np.ndarray, weights: np.ndarray, method: str) -> np.ndarray:
    turns, weights = np.broadcast_arrays(turns, weights)
    step = max(1, _CELLS_AT_ONCE // turns.shape[1])
    return np.concatenate(
        [_medians(turns[j : j + step], weights[j : j + step], method).median for j in range(0, len(turns), step)]
    )


def is_exact(data: Sample) -> bool:
    return data.window is None and not np.any(data.width > 0)


def support_points(estimate: Masses) -> Sample:
    """An estimate's masses as weighted exact values, at the middles of their arcs."""
    middles = wrap(estimate.support[:, 0] + estimate.width / 2, estimate.data.period)
    return Sample(np.zeros(len(middles)), unit=estimate.data.unit, weights=estimate.mass)._replace(start=middles)


def _points(data: Any, caller: str) -> Sample:
    """Exact values: the data's own, or for one incomplete data set its NPMLE's."""
    require_sample(data, caller)
    if len(data.shape) == 1:
        data = require_single(data, caller)
        if not data.directed.any():
            raise DataError(f"Every row is calm, so {caller} has no directions to work from.")
        data = data if is_exact(data) else support_points(npmle(data))
    elif not is_exact(data):
        raise DataError(f"{caller} takes a batch of exact values only. Give incomplete data sets one at a time.")
    possible = ~np.any(np.asarray(data.flags) & Flag.IMPOSSIBLE, axis=-1, keepdims=True)
    return data._replace(
        start=np.asarray(data.start, float), weights=np.where(data.directed & possible, data.weights, 0.0)
    )


def check_method(method: str) -> None:
    if method not in METHODS:
        raise DataError(f"method={method!r} is unknown. {suggest(method, METHODS)}")


def median_or_nan(points: Sample, method: str) -> Any:
    turns, weights = (np.reshape(a, (-1, points.shape[-1])) for a in (points.start / points.period, points.weights))
    found = wrap(np.round(_batched(turns, weights, method) * points.period, 12), points.period)
    return float(found[0]) if len(points.shape) == 1 else found.reshape(points.shape[:-1])


def median(data: Sample, method: str = "otieno") -> Any:
    """The median direction in the data's unit: a float, or for a batch an array with NaN where there is none.

    A candidate is an observation (odd n) or the middle of a gap (even n) that has at least half the data on
    its side, and left and right counts that are equal or differ by less than the count on it. `"otieno"`
    takes the circular mean of the candidates, and `"mardia"` that of the ones with the least mean deviation.
    With no candidate both take the minimiser of the mean deviation. Incomplete data go through the NPMLE.

    >>> from circjax import Sample
    >>> median(Sample([10, 10, 20, 30], unit="degrees"))
    15.0
    """
    check_method(method)
    found = median_or_nan(_points(data, "median"), method)
    if isinstance(found, float) and np.isnan(found):
        raise DataError("The data are balanced round the circle, so they have no median direction.")
    return found


def _distances(points: Sample, about: Any) -> np.ndarray:
    centre = median(points) if about is None else as_numbers(about, "about")
    return np.abs(signed(points.start - np.asarray(centre)[..., None], points.period))


def mean_deviation(data: Sample, about: Any = None) -> Any:
    """The mean distance round the circle from `about`, by default the median, in the data's unit."""
    points = _points(data, "mean_deviation")
    with np.errstate(invalid="ignore"):
        return (np.sum(points.weights * _distances(points, about), axis=-1) / points.weights.sum(axis=-1))[()]


def median_deviation(data: Sample, about: Any = None) -> Any:
    """The median distance round the circle from `about`, by default the median, in the data's unit."""
    points = _points(data, "median_deviation")
    distances, weights = np.broadcast_arrays(_distances(points, about), points.weights)
    order = np.argsort(distances, axis=-1)
    distances, below = (np.take_along_axis(distances, order, -1), np.take_along_axis(weights, order, -1).cumsum(-1))
    middles = (np.argmax(below >= below[..., -1:] * half, axis=-1)[..., None] for half in (0.5 - 1e-12, 0.5 + 1e-12))
    middle = sum(np.take_along_axis(distances, j, -1)[..., 0] for j in middles) / 2
    return np.where(below[..., -1] > 0, middle, np.nan)[()]


@dataclasses.dataclass(frozen=True)
class Median:
    """A median with its candidates, which it averages and need not be one of. All in the data's unit."""

    value: float
    candidates: np.ndarray
    mean_deviation: float
    median_deviation: float
    _data: Sample = dataclasses.field(repr=False)
    _method: str = dataclasses.field(repr=False)

    def conf_int(self, level: float = 0.95, *, seed: int = 0, replicates: int = 999) -> tuple[float, float]:
        """The percentile bootstrap interval, as an arc from the first value towards larger values."""
        check_level(level)
        data, period = self._data, self._data.period

        if is_exact(data):
            batches = resampled_weights(np.where(data.directed, data.weights, 0.0), seed, replicates)
            draws = np.concatenate([_batched(data.start[None] / period, w, self._method) for w in batches]) * period
            low, high = percentile_arc(draws, self.value, level, period)
        else:
            low, high = npmle(data).bootstrap(
                lambda estimate: median_or_nan(support_points(estimate), self._method),
                level,
                seed=seed,
                replicates=replicates,
                direction=True,
            )
        return float(low), float(high)


def median_details(data: Sample, method: str = "otieno") -> Median:
    """`median` for one data set, with its candidates, deviations and bootstrap interval."""
    data = require_single(data, "median_details")
    points = _points(data, "median_details")
    value, found = (median(points, method), _medians(points.start[None] / data.period, points.weights[None], method))
    candidates = np.sort(wrap(np.round(found.candidates * data.period, 12), data.period))
    return Median(
        value, candidates, float(mean_deviation(points, value)), float(median_deviation(points, value)), data, method
    )
