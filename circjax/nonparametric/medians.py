"""Circular medians (Otieno and Anderson-Cook, 2003), in O(n log n) and for batches."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from circjax.data.columns import as_numbers
from circjax.data.resampling import check_level, resampled_weights
from circjax.data.sample import Flag, Sample, require_sample, require_single
from circjax.errors import DataError, suggest
from circjax.nonparametric.masses import BALANCED, Masses
from circjax.nonparametric.npmle import npmle
from circjax.numerics.angles import TAU, TIE, signed, wrap

METHODS = ("otieno", "mardia")
# Positions are searched as whole ticks, so that all the data sets of a batch fit on one exact line.
_TICKS = 2**40
_CELLS_AT_ONCE = 2**16


class _Found(NamedTuple):
    """For each data set, in turns: its median, the places tried, and which of those the method averaged."""

    median: np.ndarray
    places: np.ndarray
    chosen: np.ndarray


def _running_sums(values: np.ndarray) -> np.ndarray:
    """Each data set's cumulative sums from 0, end to end."""
    sums = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums.ravel()


def _medians(turns: np.ndarray, weights: np.ndarray, method: str) -> _Found:
    """`turns` in [0, 1) and `weights` have shape (data sets, rows)."""
    sets, count = np.arange(len(turns))[:, None], turns.shape[1]
    turns = np.where(weights > 0, turns, turns[sets, weights.argmax(axis=1)[:, None]])
    turns = np.where(turns > 1 - TIE, 0.0, turns)
    order = np.argsort(turns, axis=1)
    x, w = turns[sets, order], weights[sets, order]
    gaps = np.diff(x, append=x[:, :1] + 1, axis=1)
    places = np.concatenate([x, x + gaps / 2], axis=1)

    # Four turns of the data side by side, so that no arc around a place wraps.
    line = np.concatenate([x - 1, x, x + 1, x + 2], axis=1)
    keys, ticks = ((part * _TICKS).astype(np.int64) + 8 * _TICKS * sets for part in (line, places))
    weight_below = _running_sums(np.tile(w, 4))

    def rank(offset: float, which: Any = ...) -> np.ndarray:
        """For places moved by `offset`, indices into running sums along the line."""
        return np.searchsorted(keys.ravel(), ticks[which] + round(offset * _TICKS)) + owners[which]

    owners = np.broadcast_to(sets, places.shape)
    ranks = rank(TIE - 0.5), rank(-TIE), rank(TIE), rank(0.5 - TIE)
    left, on, right = (high - low for low, high in itertools.pairwise(weight_below[j] for j in ranks))
    total = w.sum(axis=1, keepdims=True)
    slack = 1e-9 * total / count

    # An odd number of values has its median on one of them, and an even number between two, perhaps equal.
    whole = (w == np.round(w)).all(axis=1, keepdims=True)
    odd, even = whole & (total % 2 == 1), whole & (total % 2 == 0)
    distinct = np.tile(gaps > TIE, 2)
    allowed = distinct & np.concatenate([~even | (on[:, :count] > 1.5), ~odd & (gaps > TIE)], axis=1)
    excess = np.abs(left - right)
    chosen = allowed & ((excess <= slack) | (excess < on - slack))
    few = np.nonzero(chosen)
    near = weight_below[rank(0.25 - TIE, few)] - weight_below[rank(TIE - 0.25, few)]
    chosen[few] = near >= (total / 2 - slack)[few[0], 0]

    lost = ~chosen.any(axis=1, keepdims=True)
    if method == "mardia" or lost.any():
        sum_below = _running_sums(np.tile(w, 4) * line)
        back, before, after, ahead = (sum_below[j] for j in ranks)
        distance = places * (left - right) + ahead - after - before + back
        deviation = np.where(chosen | (lost & distinct), distance + (total - left - right - on) / 2, np.inf)
        least = deviation <= deviation.min(axis=1, keepdims=True) + 10 * TIE * total
        chosen = least if method == "mardia" else np.where(lost, least, chosen)

    which, where = np.nonzero(chosen)
    # Measured from one of the candidates, a single candidate comes back exactly.
    anchor = places[sets[:, 0], chosen.argmax(axis=1)]
    offset = TAU * (places[which, where] - anchor[which])
    cos, sin = (np.bincount(which, part, len(x)) for part in (np.cos(offset), np.sin(offset)))
    defined = (np.hypot(cos, sin) > 1e3 * BALANCED) & (total[:, 0] > 0)
    return _Found(np.where(defined, anchor + np.arctan2(sin, cos) / TAU, np.nan), places, chosen)


def _batched(turns: np.ndarray, weights: np.ndarray, method: str) -> np.ndarray:
    turns, weights = np.broadcast_arrays(turns, weights)
    step = max(1, _CELLS_AT_ONCE // turns.shape[1])
    return np.concatenate(
        [_medians(turns[j : j + step], weights[j : j + step], method).median for j in range(0, len(turns), step)]
    )


def _is_exact(data: Sample) -> bool:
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
        data = data if _is_exact(data) else support_points(npmle(data))
    elif not _is_exact(data):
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
    return np.where(below[..., -1] > 0, sum(np.take_along_axis(distances, j, -1)[..., 0] for j in middles) / 2, np.nan)[
        ()
    ]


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

        def offsets(medians: Any) -> np.ndarray:
            # A resample without a median counts as far away as can be.
            return np.nan_to_num(signed(medians - self.value, period), nan=period / 2)

        if _is_exact(data):
            batches = resampled_weights(np.where(data.directed, data.weights, 0.0), seed, replicates)
            draws = np.concatenate([_batched(data.start[None] / period, w, self._method) for w in batches]) * period
            ends: Any = np.quantile(offsets(draws), [(1 - level) / 2, (1 + level) / 2])
        else:
            ends = npmle(data).bootstrap(
                lambda e: offsets(median_or_nan(support_points(e), self._method)),
                level,
                seed=seed,
                replicates=replicates,
            )
        return float(wrap(self.value + ends[0], period)), float(wrap(self.value + ends[1], period))


def median_details(data: Sample, method: str = "otieno") -> Median:
    """`median` for one data set, with its candidates, deviations and bootstrap interval."""
    data = require_single(data, "median_details")
    points = _points(data, "median_details")
    value, found = (median(points, method), _medians(points.start[None] / data.period, points.weights[None], method))
    candidates = np.sort(wrap(np.round(found.places[found.chosen] * data.period, 12), data.period))
    return Median(
        value, candidates, float(mean_deviation(points, value)), float(median_deviation(points, value)), data, method
    )
