"""How hard each part of the cycle was watched, as a step function for each row."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from circjax.errors import DataError, RowError, suggest
from circjax.numerics.angles import TIE, intersect, split_turns, times_covered, wrap
from circjax.numerics.arrays import Array, is_traced
from circjax.spelling.lookalikes import plain_labels
from circjax.spelling.numerals import label_text
from circjax.units import MONTH_DAYS


class Effort(NamedTuple):
    """Each row's effort: `level` on each of some arcs, along a last axis, and 0 elsewhere. The highest level is 1."""

    start: Array
    width: Array
    level: Array

    def at(self, values: Array, period: float) -> Array:
        """The effort at one value a row."""
        return (self.level * times_covered(values[..., None], self.start, self.width, period)).sum(axis=-1)

    def within(self, start: Array, width: Array, period: float) -> Array:
        """The integral of the effort over one arc a row."""
        turns, rest = split_turns(width[..., None], period)
        overlap = intersect(start[..., None], rest, self.start, self.width, period)[1].sum(axis=0)
        return (self.level * (overlap + turns * self.width)).sum(axis=-1)


def distinct_places(places: np.ndarray, period: float) -> np.ndarray:
    """In increasing order in `[0, period)`, with ties taken once."""
    places = wrap(places, period)
    places = np.unique(np.where(places > period * (1 - TIE), 0.0, places))
    return places[np.diff(places, prepend=-period) > TIE * period]


def _steps(factors: Sequence[Effort], period: float) -> Effort:
    """The product of some sums of weighted arcs, as arcs that do not overlap."""
    ends = [end for arcs in factors for end in (arcs.start, arcs.start + arcs.width)]
    edges = distinct_places(np.concatenate([[0.0], *ends]), period)
    middles = edges + np.diff(edges, append=period) / 2
    level = np.ones(len(edges))
    for arcs in factors:
        turns, rest = split_turns(arcs.width, period)
        opens, closes = (np.searchsorted(middles, wrap(end, period)) for end in (arcs.start, arcs.start + rest))
        throughout = turns + ((opens > closes) | ((opens == closes) & (rest > period / 2)))
        changes = np.bincount(opens, arcs.level, len(edges) + 1) - np.bincount(closes, arcs.level, len(edges) + 1)
        own = throughout @ arcs.level + np.cumsum(changes)[:-1]
        level *= np.where(own > 1e-12 * arcs.level.sum(), own, 0.0)
    changes = np.flatnonzero(np.abs(level - np.roll(level, 1)) > 1e-12 * level.max())
    edges, level = (edges[changes], level[changes]) if len(changes) else (edges[:1], level[:1])
    width = np.diff(edges, append=edges[0] + period)
    watched = level > 0
    return Effort(edges[watched], width[watched], level[watched] / max(level.max(), 1e-300))


def group_numbers(columns: Sequence[np.ndarray]) -> np.ndarray:
    """A number for each combination of labels, from 0 in order of appearance; -1 where one is missing."""
    import pandas as pd

    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = pd.factorize(plain_labels(np.asarray(column)))[0]
        numbers = np.where((codes < 0) | (numbers < 0), -1, numbers * (codes.max(initial=0) + 1) + codes)
        numbers[numbers >= 0] = pd.factorize(numbers[numbers >= 0])[0]
    return numbers


def comparable_labels(labels: np.ndarray) -> np.ndarray:
    """Labels as text, in which 2, 2.0 and "2" are one, as are texts that look equal."""
    import pandas as pd

    codes, distinct = pd.factorize(labels)
    texts = [label_text(label) for label in distinct.tolist()]
    return plain_labels(np.array([*texts, None], object))[codes]


def members(numbers: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of each group in turn."""
    order = np.argsort(numbers, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def watched_arcs(watched: Any, data: Any) -> tuple[Effort, np.ndarray, np.ndarray]:
    """The arcs of a `Sample` of effort, with the group of each arc and of each row of `data`."""
    if len(watched.shape) != 1 or watched.period != data.period:
        raise DataError(f"effort must be one Sample in the data's unit, {data.unit}, not {watched!r}.")
    if (points := watched.directed & (watched.width == 0)).any():
        raise RowError(
            np.flatnonzero(points).tolist(), "the effort is a single moment", "Give the arc that was watched."
        )
    for name in watched.covariates:
        if name not in data.covariates:
            remedy = suggest(name, data.covariates)
            raise DataError(
                f"The effort has the covariate {name!r}, on which rows are matched, but the data lack it. {remedy}"
            )
    arcs = Effort(watched.start, watched.width, watched.weights * watched.directed)
    labels = [
        np.concatenate([comparable_labels(one.covariates[name]) for one in (watched, data)])
        for name in watched.covariates
    ]
    groups = group_numbers(labels) if labels else np.zeros(len(watched) + len(data), int)
    return arcs, np.where(groups[: len(watched)] < 0, -2, groups[: len(watched)]), groups[len(watched) :]


def month_lengths(february: float = 28.25) -> Effort:
    """In months of equal width, a long month is watched for longer."""
    return Effort(np.arange(12.0), np.ones(12), np.array([MONTH_DAYS[0], february, *MONTH_DAYS[2:]], float))


def effort_by_row(data: Any, given: tuple[Effort, np.ndarray, np.ndarray] | None, calendar: Effort | None) -> Effort:
    """For one data set: the effort that was given for each row's group, times the calendar's and the row's window."""
    groups = np.zeros(len(data), int) if given is None else given[2]
    arcs_of = {} if given is None else {int(given[1][arcs[0]]): arcs for arcs in members(given[1])}
    kinds = groups if data.window is None else group_numbers([groups + 2, *data.window])
    steps = []
    kind_of_row = np.zeros(len(data), int)
    for number, rows in enumerate(members(kinds)):
        factors = [] if calendar is None else [calendar]
        first = rows[0]
        if given is not None:
            factors.append(Effort(*(part[arcs_of.get(int(groups[first]), slice(0))] for part in given[0])))
        if data.window is not None:
            factors.append(Effort(data.window[0][first : first + 1], data.window[1][first : first + 1], np.ones(1)))
        steps.append(_steps(factors, data.period))
        kind_of_row[rows] = number
    most = max(1, *(len(step.start) for step in steps))
    tables = [np.array([np.pad(part, (0, most - len(part))) for part in parts]) for parts in zip(*steps, strict=True)]
    effort = Effort(*(np.broadcast_to(t[0], (len(data), most)) if len(steps) == 1 else t[kind_of_row] for t in tables))
    if given is None:
        return effort
    seen: Array = np.where(
        data.width > 0, effort.within(data.start, data.width, data.period), effort.at(data.start, data.period)
    )
    if (unseen := data.directed & ~(seen > 0)).any():
        raise RowError(
            np.flatnonzero(unseen).tolist(),
            "there is an event where there was no effort",
            "Add the time that was watched to the effort, check the covariates that match them, or remove the row.",
        )
    # A row without weight may have no effort at all, and is then given the whole circle.
    idle = ~effort.level.any(axis=-1, keepdims=True) & (np.arange(most) == 0)
    return (
        Effort(effort.start, np.where(idle, data.period, effort.width), effort.level + idle) if idle.any() else effort
    )


def of_each_set(data: Any, lay_out: Callable[[Any], Effort]) -> Effort:
    """The effort of one data set, or of each in a batch."""
    if len(data.shape) == 1:
        return lay_out(data)
    if is_traced(data):
        return jax.vmap(lambda one: of_each_set(one, lay_out))(data._replace(covariates={}))
    each = [of_each_set(data[j], lay_out) for j in range(len(data))]
    most = max(one.level.shape[-1] for one in each)

    def stacked(parts: Sequence[np.ndarray], mode: Any) -> np.ndarray:
        room = [[(0, 0)] * (part.ndim - 1) + [(0, most - part.shape[-1])] for part in parts]
        return np.stack([np.pad(part, pad, mode) for part, pad in zip(parts, room, strict=True)])

    # The steps that are added have no width, and keep the starts in order.
    starts, widths, levels = zip(*each, strict=True)
    return Effort(stacked(starts, "edge"), stacked(widths, "constant"), stacked(levels, "constant"))
