"""The circular median of a sample, its deviations and its interval."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from circjax.data.columns.arguments import as_numbers
from circjax.data.effort.of_rows import has_given_effort
from circjax.data.flags import Flag
from circjax.data.resampling import check_level, percentile_arc
from circjax.data.sample import Sample, require_sample, require_single
from circjax.errors import DataError, FitWarning, suggest, warn
from circjax.nonparametric.clusters import bootstrap_weights, percentile_level
from circjax.nonparametric.even_spread import EvenSpread, mass_slack
from circjax.nonparametric.masses import Masses
from circjax.nonparametric.median_search import SAME_DEVIATION, Found, batched_medians, exact_medians, spread_median
from circjax.nonparametric.npmle import npmle
from circjax.numerics.angles import signed, wrap

METHODS = ("otieno", "mardia")
_TIES_NAMED = 5

# What a median is taken of: exact values, in one data set or a batch, or the masses of an estimate.
Directions: TypeAlias = Sample | EvenSpread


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
    data = estimate.data
    shares = estimate.mass / estimate.mass.sum()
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


def _find(directions: Directions, method: str) -> Found:
    """For one data set."""
    if isinstance(directions, EvenSpread):
        return spread_median(directions, method)
    return exact_medians(directions.start[None] / directions.period, directions.weights[None], method)


def median_or_nan(directions: Directions, method: str) -> Any:
    """The median of one data set or a batch, with no errors or warnings."""
    period = directions.period
    if isinstance(directions, EvenSpread) or not _is_batch(directions):
        return float(_in_unit(_find(directions, method).median, period)[0])
    *sets, rows = directions.shape
    turns, weights = (np.reshape(a, (-1, rows)) for a in (directions.start / period, directions.weights))
    return _in_unit(batched_medians(turns, weights, method), period).reshape(sets)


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
    distances = np.take_along_axis(distances, order, -1)
    below = np.take_along_axis(weights, order, -1).cumsum(-1)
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
    found = _find(directions, method)
    unit = directions.unit
    period = directions.period
    places = _in_unit(np.concatenate([found.median, found.candidates]), period)
    value = float(places[0])
    candidates = np.sort(places[1:])
    deviation = float(mean_distance(directions, value))
    doubts = []
    if found.tied[0]:
        named = ", ".join(unit.format(candidate) for candidate in candidates[:_TIES_NAMED])
        more = f" and {len(candidates) - _TIES_NAMED} more" if len(candidates) > _TIES_NAMED else ""
        doubts.append(
            f"The median is not unique: {named}{more} are tied for the least mean deviation, and "
            f"{unit.format(value)} was taken. median_details lists them as candidates."
        )
    # The distances from a place and from its opposite add up to half a turn.
    if deviation > period * (0.25 + SAME_DEVIATION):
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
        data = self._data
        period = self._data.period

        if is_exact(data):
            batches = bootstrap_weights(exact_directions(data), seed, replicates)
            draws = (
                np.concatenate([batched_medians(data.start[None] / period, w, self._method) for w in batches]) * period
            )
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
