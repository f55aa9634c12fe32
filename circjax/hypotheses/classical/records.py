"""A sample's rows in turns, in a frame and an order that the data themselves choose.

A seeded simulation then gives one answer whatever the unit, the zero, the sense and the order of the rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from circjax.data.effort.of_rows import matched_on
from circjax.data.effort.steps import group_numbers
from circjax.data.sample import Sample, column_for
from circjax.data.weights.bins import Bins
from circjax.data.weights.weighting import are_counts, side_by_side
from circjax.errors import DataError, RowError
from circjax.numerics.angles import TAU

# Positions are whole numbers of ticks, so that sums are exact and ties are equalities.
TICKS = 2.0**32


class RecordedRows(NamedTuple):
    """Rows with a direction. Effort has steps along a last axis. `cluster` is -1 for independent rows.

    `weight` is in independent events, and varies as `dispersion` times itself. In a table that is known only on `dof`
    degrees of freedom. If clusters hold a table's bins, what varies is the weight less that `expected` of uniformity.
    """

    start: np.ndarray
    width: np.ndarray
    weight: np.ndarray
    group: np.ndarray
    cluster: np.ndarray
    effort_start: np.ndarray
    effort_width: np.ndarray
    effort_level: np.ndarray
    dispersion: np.ndarray
    dof: np.ndarray
    expected: np.ndarray

    def take(self, rows: np.ndarray) -> RecordedRows:
        return RecordedRows(*(column[rows] for column in self))

    @property
    def n(self) -> float:
        return float(self.weight.sum())

    @property
    def middle(self) -> np.ndarray:
        return self.start + self.width / 2

    @property
    def clustered(self) -> bool:
        return bool((self.cluster >= 0).any())

    @property
    def are_events(self) -> bool:
        """Whether the weights count independent events, as a textbook's null and a permutation of rows assume."""
        return not self.clustered and bool(np.isinf(self.dof).all() and np.allclose(self.dispersion, 1.0))

    @property
    def pooled_dof(self) -> float:
        """Welch and Satterthwaite's, for a contrast between the groups. It is infinite but for tables."""
        variances = 1 / np.bincount(self.group, self.weight)[np.unique(self.group)]
        dofs = self.dof[np.unique(self.group, return_index=True)[1]]
        return float(variances.sum() ** 2 / np.sum(variances**2 / dofs)) if np.isfinite(dofs).any() else np.inf

    @property
    def evenly_watched(self) -> bool:
        return bool(((self.effort_level * self.effort_width).sum(axis=1) > 1 - 1e-8).all())

    @property
    def equally_watched(self) -> bool:
        return bool(np.ptp(self.effort_mark) < 1e-8)

    @property
    def effort_mark(self) -> np.ndarray:
        """A number that tells one row's effort from another's: its integral against a wave with no symmetry."""
        ends = np.stack([self.effort_start, self.effort_start + self.effort_width])
        primitive = ends + np.exp(np.sin(TAU * ends + 1)) / 20
        return (self.effort_level * (primitive[1] - primitive[0])).sum(axis=1)


class Frame(NamedTuple):
    """A zero, in turns, and a sense, 1 or -1."""

    zero: float
    sense: float

    def arcs(self, start: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = self.sense * (start + width / 2 - self.zero) - width / 2
        return snapped(first, width)


def snapped(start: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first = np.round(start * TICKS)
    last = np.round((start + width) * TICKS)
    return first % TICKS / TICKS, (last - first) / TICKS


def as_records(data: Sample, used: np.ndarray, group: np.ndarray | int = 0) -> RecordedRows:
    """From a sample whose weights are independent events, as `without_model` makes them."""
    rows = len(data.start)
    period = data.period
    weighting = data.weighting
    if data.effort is not None:
        effort = (data.effort.start / period, data.effort.width / period, data.effort.level)
    elif data.window is not None:
        effort = (data.window.start[:, None] / period, data.window.width[:, None] / period, np.ones((rows, 1)))
    else:
        effort = (np.zeros((rows, 1)), np.ones((rows, 1)), np.ones((rows, 1)))
    cluster = np.full(rows, -1) if data.clusters is None else data.clusters
    groups = np.broadcast_to(group, rows)
    dispersion = np.ones(rows)
    dof = np.full(rows, np.inf)
    if weighting is not None and data.clusters is None:
        dispersion = weighting.dispersion
        dof = np.where(weighting.is_table, weighting.dof, np.inf)
    arcs = data.start / period, data.width / period
    return RecordedRows(*arcs, data.weights, groups, cluster, *effort, dispersion, dof, np.zeros(rows)).take(used)


def against_uniformity(data: Sample) -> RecordedRows:
    """`as_records`. The bins of a table lie where they were put, so a cluster of them is judged by their excess."""
    is_clustered_table = data.clusters is not None and data.is_sampled is not None
    bins = Bins.of(data._replace(covariates={}), are_counts(data)) if is_clustered_table else None
    if bins is None:
        return as_records(data, data.directed)
    used = bins.size > 0
    totals, sizes = (np.bincount(bins.stratum, part)[bins.stratum][used] for part in (data.weights * used, bins.size))
    return as_records(data, used)._replace(expected=bins.size[used] * totals / sizes)


def joined(parts: Sequence[RecordedRows]) -> RecordedRows:
    steps = max(part.effort_level.shape[1] for part in parts)

    def padded(column: np.ndarray) -> np.ndarray:
        is_short = column.ndim == 2 and column.shape[1] < steps
        return np.pad(column, [(0, 0), (0, steps - column.shape[1])]) if is_short else column

    return RecordedRows(*(np.concatenate([padded(one) for one in column]) for column in zip(*parts, strict=True)))


def framed(records: RecordedRows) -> tuple[RecordedRows, Frame]:
    """The rows measured from their mean direction, in the sense in which they are skewed."""
    pull = records.weight * (1 + records.width / np.e)
    least = 1e-7 * records.n
    zero = 0.0
    sense = 1.0
    for order in range(1, 9):  # balanced data have no mean, but some higher moment
        moment = pull @ np.exp(1j * TAU * order * records.middle)
        if abs(moment) > least:
            zero = float(np.angle(moment)) / TAU / order
            break
    for order in range(2, 9):
        skew = pull @ np.sin(TAU * order * (records.middle - zero))
        if abs(skew) > least:
            sense = float(np.sign(skew))
            break
    frame = Frame(zero, sense)
    start, width = frame.arcs(records.start, records.width)
    effort_start, effort_width = frame.arcs(records.effort_start, records.effort_width)
    effort_start = np.where(effort_width >= 1, 0.0, effort_start)
    return records._replace(start=start, width=width, effort_start=effort_start, effort_width=effort_width), frame


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each combination of values, in sorted order, and each row's place among those."""
    order = np.lexsort(columns[::-1])
    is_new = np.ones(len(order), bool)
    is_new[1:] = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    place = np.empty(len(order), int)
    place[order] = np.cumsum(is_new) - 1
    return order[is_new], place


def ranked(labels: np.ndarray, weight: np.ndarray, mark: np.ndarray) -> np.ndarray:
    """Labels renumbered from 0 by what their rows hold. A label of -1 is kept."""
    if (labels < 0).all():
        return labels
    labels = np.unique(labels, return_inverse=True)[1]
    return np.argsort(np.argsort(np.bincount(labels, weight * mark), kind="stable"))[labels]


def merged(records: RecordedRows) -> RecordedRows:
    """Equal rows as one, in an order that depends on their content alone."""
    effort = np.round(records.effort_mark, 7)
    mark = np.exp(np.sin(TAU * records.start + 1)) + records.width + effort
    group = ranked(records.group, records.weight, mark)
    cluster = ranked(records.cluster, records.weight, mark * np.sqrt(2 + group))
    first, place = distinct(records.start, records.width, effort, group, cluster, records.dispersion.round(9))
    totals = {name: np.bincount(place, getattr(records, name)) for name in ("weight", "expected")}
    return records._replace(group=group, cluster=cluster).take(first)._replace(**totals)


def require_enough(records: RecordedRows, least: int, what: str) -> None:
    if records.n < least - 1e-9:
        raise DataError(
            f"{what} is worth {records.n:.3g} independent rows with a direction, and needs {least}. Give more rows."
        )


def left_out(data: Sample, name: str = "") -> list[str]:
    counts = data.counts
    calm = counts["calm"]
    missing = counts["no_start"]
    reasons = [f"{count:,} {why}" for count, why in ((calm, "calm"), (missing, "with no value")) if count]
    return [f"Rows left out{name and ' of ' + name}: {' and '.join(reasons)}."] if reasons else []


def grouped_records(data: Sample, by: Any) -> RecordedRows:
    """The rows with a direction, numbered by the groups that `by` gives."""
    used = data.directed
    groups = column_for(data, by, "by")
    labels = np.full(len(used), -1)
    labels[used] = group_numbers([groups[used]])
    if (unknown := used & (labels < 0)).any():
        raise RowError(np.flatnonzero(unknown).tolist(), "the group is missing", "Give a label, or remove the row.")
    if labels.max() < 1:
        raise DataError("by gives fewer than two groups of rows with a direction, so there is nothing to compare.")
    data = matched_on(data, {"group": groups})
    if data.is_sampled is None:
        return as_records(data, used, labels)
    # Each group's weights have a scale of their own. Its empty bins belong to its table.
    every = group_numbers([groups])
    parts = side_by_side([data[every == every[labels == label][0]] for label in range(labels.max() + 1)])
    return joined([as_records(part, part.directed, label) for label, part in enumerate(parts)])


def total_weight(*samples: Sample) -> float:
    """Of the rows with a direction, as it was given."""
    return float(sum(data.weights[data.directed].sum() for data in samples))
