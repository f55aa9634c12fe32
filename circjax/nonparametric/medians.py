"""Circular medians (Otieno and Anderson-Cook, 2003), in O(n log n) and for batches."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from circjax.data.arguments import as_numbers
from circjax.data.resampling import check_level, percentile_arc
from circjax.data.sample import Flag, Sample, has_given_effort, require_sample, require_single
from circjax.errors import DataError, FitWarning, suggest, warn
from circjax.nonparametric.clusters import bootstrap_weights, percentile_level
from circjax.nonparametric.even_spread import EvenSpread, mass_slack
from circjax.nonparametric.masses import BALANCED, Masses
from circjax.nonparametric.npmle import npmle
from circjax.numerics.angles import TAU, TIE, signed, wrap

METHODS = ("otieno", "mardia")
# Positions are searched as whole ticks, so that all the data sets of a batch fit on one exact line.
_TICK_BITS = 40
_CELLS_AT_ONCE = 2**16
# Mean deviations of exact values that differ by less than this many turns are equal.
_SAME_DEVIATION = 10 * TIE
_TIES_NAMED = 5

# What a median is taken of: exact values, in one data set or a batch, or the masses of an estimate.
Directions: TypeAlias = Sample | EvenSpread


class _Found(NamedTuple):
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
    x, so_far = data.turns, data.running[:, 1:]
    around = np.concatenate([x, x[:, :1] + 1], axis=1)
    distinct = np.diff(around, axis=1) > TIE
    margin = 4 * np.diff(np.maximum.accumulate(so_far * distinct, axis=1), prepend=0.0).max(axis=1, keepdims=True)
    # The weight in the half-turn ahead, less half of all, grows across a gap from `least` to `most`.
    opposite = data.weight_below(data.sets, around + 0.5) - so_far[:, -1:] / 2
    least, most = opposite[:, :-1] - so_far, opposite[:, 1:] - so_far
    owner, row = np.divmod(np.flatnonzero(distinct & (least <= margin) & (most >= -margin)), x.shape[1])
    low, high = around[owner, row], around[owner, row + 1]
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
    sets, offset = len(mean), signed(place - mean[owner], 1.0)
    low, high = _least(owner, offset, sets), -_least(owner, -offset, sets)
    peak_offset = signed(peaks - mean[:, None], 1.0)
    peak_owner, column = np.nonzero((peak_offset > low[:, None]) & (peak_offset < high[:, None]))
    too_high = deviation_at(peak_owner, peaks[peak_owner, column]) > ceiling[peak_owner]
    tied = np.bincount(peak_owner, too_high, sets) > 0

    closeness, best = (moment[owner] * np.exp(-1j * TAU * place)).real, np.ones(len(place), bool)
    for rank in (-closeness, np.abs(offset), offset):
        rank = np.where(best, rank, np.inf)
        best = rank <= _least(owner, rank, sets)[owner] + BALANCED
    return np.where(tied, _least(owner[best], place[best], sets), mean), tied


def _medians(turns: np.ndarray, weights: np.ndarray, method: str) -> _Found:
    """`turns` in [0, 1) and `weights` have shape (data sets, rows)."""
    data, sets = _Sorted(turns, weights), len(turns)
    owner, place, in_gap = _near_balance(data)
    edges = place + np.array([TIE - 0.5, -TIE, TIE, 0.5 - TIE, TIE - 0.25, 0.25 - TIE])[:, None]
    left, on, right, _, near = np.diff(data.weight_below(owner, edges), axis=0)
    total = data.running[owner, -1]
    slack = 1e-9 * total / turns.shape[1]

    # An odd number of values has its median on one of them, and an even number between two, perhaps equal.
    whole, parity = (weights == np.rint(weights)).all(axis=1)[owner], total % 2
    odd, even = whole & (parity == 1), whole & (parity == 0)
    excess = np.abs(left - right)
    chosen = np.where(in_gap, ~odd, ~even | (on > 1.5)) & ((excess <= slack) | (excess < on - slack))
    chosen &= near >= total / 2 - slack

    lost = np.bincount(owner, chosen, sets) == 0
    minimising, ceiling = lost | (method == "mardia"), np.full(sets, np.inf)
    if minimising.any():
        on_left, _, on_right = np.diff(data.sum_below(owner, edges[:4]), axis=0)
        distance = place * (left - right) + on_right - on_left + (total - left - right - on) / 2
        deviation = np.where(chosen | lost[owner], distance / np.where(total > 0, total, 1.0), np.inf)
        ceiling = _least(owner, deviation, sets) + _SAME_DEVIATION
        chosen = np.where(minimising[owner], deviation <= ceiling[owner], chosen)

    owner, place = owner[chosen], place[chosen]
    centre, tied = np.where(data.running[:, -1] > 0, _circular_means(owner, place, sets), np.nan), np.zeros(sets, bool)
    several = minimising & (np.bincount(owner, minlength=sets) > 1) & ~np.isnan(centre)
    if several.any():
        which, theirs = np.flatnonzero(several), several[owner]
        values, shares = data.turns[which], data.weights[which] / data.running[which, -1:]
        centre[which], tied[which] = _settle_ties(
            np.searchsorted(which, owner[theirs]),
            place[theirs],
            centre[which],
            ceiling=ceiling[which],
            peaks=values + 0.5,
            deviation_at=lambda among, peak: data.mean_deviation(which[among], peak),
            moment=np.sum(shares * np.exp(1j * TAU * values), axis=1),
        )
    return _Found(centre, place, tied)


def _spread_median(spread: EvenSpread, method: str) -> _Found:
    """`_medians` for masses on arcs. Candidates that cancel each other, as bins' can, count as none."""
    place, ceiling = spread.candidates(), np.inf
    lost = np.isnan(_circular_means(np.zeros(len(place), int), place, 1)[0])
    minimising = lost or method == "mardia"
    if minimising:
        place = spread.stationary() if lost else place
        deviation = spread.mean_deviation(place)
        ceiling = deviation.min(initial=np.inf) + max(spread.slack / 10, _SAME_DEVIATION)
        place = place[deviation <= ceiling]

    owner = np.zeros(len(place), int)
    centre, tied = _circular_means(owner, place, 1), np.zeros(1, bool)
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
    return _Found(centre, place, tied)


def _batched(turns: np.ndarray, weights: np.ndarray, method: str) -> np.ndarray:
    turns, weights = np.broadcast_arrays(turns, weights)
    step = max(1, _CELLS_AT_ONCE // turns.shape[1])
    return np.concatenate(
        [_medians(turns[j : j + step], weights[j : j + step], method).median for j in range(0, len(turns), step)]
    )


def is_exact(data: Sample) -> bool:
    evenly_watched = data.window is None and not has_given_effort(data)
    return evenly_watched and not ((data.width > 0) & (data.weights > 0)).any()


def exact_directions(data: Sample) -> Sample:
    """Exact values, with no weight on calms or on any row of an impossible data set."""
    impossible = (np.asarray(data.flags) & Flag.IMPOSSIBLE.value).any(axis=-1, keepdims=True)
    weights = np.where(data.directed & ~impossible, data.weights, 0.0)
    return data._replace(start=np.asarray(data.start, float), weights=weights)


def estimated_directions(estimate: Masses) -> Directions:
    """An estimate's masses. If they are whole counts on points, they are exact values like any others."""
    data, shares = estimate.data, estimate.mass / estimate.mass.sum()
    total = data.weights[data.directed].sum()
    counts = np.round(shares * total)
    if estimate.width.any() or np.abs(shares - counts / total).max() > mass_slack(estimate):
        return EvenSpread(estimate)
    return Sample(np.zeros(len(counts)), unit=data.unit, weights=counts)._replace(start=estimate.support[:, 0])


def _directions(data: Any, caller: str) -> Directions:
    """The data's own values, or for one incomplete data set its NPMLE's masses."""
    require_sample(data, caller)
    if len(data.shape) == 1:
        data = require_single(data, caller)
        if not data.directed.any():
            raise DataError(f"Every row is calm, so {caller} has no directions to work from.")
        if not is_exact(data):
            return estimated_directions(npmle(data))
    elif not is_exact(data):
        raise DataError(f"{caller} takes a batch of exact values, evenly watched. Give other data sets one at a time.")
    return exact_directions(data)


def check_method(method: str) -> None:
    if method not in METHODS:
        raise DataError(f"method={method!r} is unknown. {suggest(method, METHODS)}")


def _in_unit(turns: np.ndarray, period: float) -> np.ndarray:
    return wrap(np.round(turns * period, 12), period)


def _is_batch(directions: Directions) -> bool:
    return isinstance(directions, Sample) and len(directions.shape) > 1


def _find(directions: Directions, method: str) -> _Found:
    """For one data set."""
    if isinstance(directions, EvenSpread):
        return _spread_median(directions, method)
    return _medians(directions.start[None] / directions.period, directions.weights[None], method)


def median_or_nan(directions: Directions, method: str) -> Any:
    """The median of one data set or a batch, with no errors or warnings."""
    period = directions.period
    if isinstance(directions, EvenSpread) or not _is_batch(directions):
        return float(_in_unit(_find(directions, method).median, period)[0])
    *sets, rows = directions.shape
    turns, weights = (np.reshape(a, (-1, rows)) for a in (directions.start / period, directions.weights))
    return _in_unit(_batched(turns, weights, method), period).reshape(sets)


def _distances(points: Sample, centre: Any) -> np.ndarray:
    return np.abs(signed(points.start - np.asarray(centre)[..., None], points.period))


def mean_distance(directions: Directions, centre: Any) -> Any:
    if isinstance(directions, EvenSpread):
        return (directions.mean_deviation(np.asarray(centre, float) / directions.period) * directions.period)[()]
    weights = directions.weights
    with np.errstate(invalid="ignore"):
        return (np.sum(weights * _distances(directions, centre), axis=-1) / weights.sum(axis=-1))[()]


def median_distance(directions: Directions, centre: Any) -> Any:
    if isinstance(directions, EvenSpread):
        places = np.asarray(centre, float) / directions.period
        in_turns = np.reshape([directions.median_deviation(place) for place in places.flat], places.shape)
        return (in_turns * directions.period)[()]
    distances, weights = np.broadcast_arrays(_distances(directions, centre), directions.weights)
    order = np.argsort(distances, axis=-1)
    distances, below = (np.take_along_axis(distances, order, -1), np.take_along_axis(weights, order, -1).cumsum(-1))
    middles = (np.argmax(below >= below[..., -1:] * half, axis=-1)[..., None] for half in (0.5 - 1e-12, 0.5 + 1e-12))
    middle = sum(np.take_along_axis(distances, j, -1)[..., 0] for j in middles) / 2
    return np.where(below[..., -1] > 0, middle, np.nan)[()]


class Centre(NamedTuple):
    """One data set's median in its unit, NaN if there is none, and the reasons not to take it at face value."""

    value: float
    candidates: np.ndarray
    mean_deviation: float
    doubts: tuple[str, ...]


def examined_median(directions: Directions, method: str) -> Centre:
    """The median of one data set, with a warning for each doubt."""
    found, unit, period = _find(directions, method), directions.unit, directions.period
    places = _in_unit(np.concatenate([found.median, found.candidates]), period)
    value, candidates = float(places[0]), np.sort(places[1:])
    deviation, doubts = float(mean_distance(directions, value)), []
    if found.tied[0]:
        named = ", ".join(unit.format(candidate) for candidate in candidates[:_TIES_NAMED])
        more = f" and {len(candidates) - _TIES_NAMED} more" if len(candidates) > _TIES_NAMED else ""
        doubts.append(
            f"The median is not unique: {named}{more} are tied for the least mean deviation, and "
            f"{unit.format(value)} was taken. median_details lists them as candidates."
        )
    # The distances from a place and from its opposite add up to half a turn.
    if deviation > period * (0.25 + _SAME_DEVIATION):
        doubts.append(
            f"The median, {unit.format(value)}, is far from the data: the mean deviation is "
            f"{unit.format_width(deviation)} there and {unit.format_width(period / 2 - deviation)} at the opposite "
            f"direction, {unit.format(float(wrap(value + period / 2, period)))}. The data may have no single "
            "centre: plot them."
        )
    for doubt in doubts:
        warn(doubt, FitWarning)
    return Centre(value, candidates, deviation, tuple(doubts))


def _required_median(directions: Directions, method: str) -> Centre:
    centre = examined_median(directions, method)
    if np.isnan(centre.value):
        raise DataError("The data are balanced round the circle, so they have no median direction.")
    return centre


def _median(directions: Directions, method: str = "otieno") -> Any:
    return median_or_nan(directions, method) if _is_batch(directions) else _required_median(directions, method).value


def median(data: Sample, method: str = "otieno") -> Any:
    """The median direction in the data's unit: a float, or for a batch an array with NaN where there is none.

    A candidate is an observation (odd n) or the middle of a gap (even n) that has at least half the data on
    its side, and left and right counts that are equal or differ by less than the count on it. `"otieno"`
    takes the circular mean of the candidates, and `"mardia"` the one with the least mean deviation. With no
    candidate both take the minimiser of the mean deviation. Incomplete data go through the NPMLE, with each
    mass spread evenly over its arc.

    Minimisers joined by a level stretch are averaged. Of separate ones, that nearest the mean direction is
    taken. For one data set a warning tells of such a tie, and of a median that is further from the data than
    its opposite.

    >>> from circjax import Sample
    >>> median(Sample([10, 10, 20, 30], unit="degrees"))
    15.0
    >>> median(Sample([0, 72, 144], width=72, weights=[10, 12, 2], unit="degrees"))
    84.0
    """
    check_method(method)
    return _median(_directions(data, "median"), method)


def mean_deviation(data: Sample, about: Any = None) -> Any:
    """The mean distance round the circle from `about`, by default the median, in the data's unit."""
    directions = _directions(data, "mean_deviation")
    return mean_distance(directions, _median(directions) if about is None else as_numbers(about, "about"))


def median_deviation(data: Sample, about: Any = None) -> Any:
    """The median distance round the circle from `about`, by default the median, in the data's unit."""
    directions = _directions(data, "median_deviation")
    return median_distance(directions, _median(directions) if about is None else as_numbers(about, "about"))


@dataclasses.dataclass(frozen=True)
class Median:
    """A median with its candidates, which it averages or, in a tie, is chosen from. All in the data's unit."""

    value: float
    candidates: np.ndarray
    mean_deviation: float
    median_deviation: float
    _data: Sample = dataclasses.field(repr=False)
    _method: str = dataclasses.field(repr=False)

    def conf_int(self, level: float = 0.95, *, seed: int = 0, replicates: int = 999) -> tuple[float, float]:
        """The percentile bootstrap interval, of rows or clusters: an arc from the first value towards larger ones."""
        check_level(level)
        data, period = self._data, self._data.period

        if is_exact(data):
            batches = bootstrap_weights(exact_directions(data), seed, replicates)
            draws = np.concatenate([_batched(data.start[None] / period, w, self._method) for w in batches]) * period
            low, high = percentile_arc(draws, self.value, percentile_level(data, level), period)
        else:
            low, high = npmle(data).bootstrap(
                lambda estimate: median_or_nan(estimated_directions(estimate), self._method),
                level,
                seed=seed,
                replicates=replicates,
                direction=True,
            )
        return float(low), float(high)


def median_details(data: Sample, method: str = "otieno") -> Median:
    """`median` for one data set, with its candidates, deviations and bootstrap interval."""
    data = require_single(data, "median_details")
    check_method(method)
    directions = _directions(data, "median_details")
    centre = _required_median(directions, method)
    middle_distance = float(median_distance(directions, centre.value))
    return Median(centre.value, centre.candidates, centre.mean_deviation, middle_distance, data, method)
