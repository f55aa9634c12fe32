"""Observations on a circle: exact values and arcs, with their weights, windows and covariates."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.arguments import as_array, as_column, as_covariate, as_ends, as_numbers
from circjax.data.effort import Effort, effort_by_row, group_numbers, month_lengths, own_arcs, watched_arcs
from circjax.data.pairing import paired_by_index
from circjax.data.row_builder import Flag, RowBuilder, Window, check_shape
from circjax.errors import DataError, RowError, suggest
from circjax.numerics.angles import wrap
from circjax.numerics.arrays import Array, is_traced
from circjax.spelling.column import Column
from circjax.spelling.zones import as_zone
from circjax.units import Unit, UnitLike, as_unit

_LEAVES = ("start", "width", "weights", "window", "calm", "flags", "covariates", "clusters", "effort", "exposure")


@jax.tree_util.register_pytree_node_class
class Sample:
    """Angles, clock times or dates, each known exactly or only to lie in an arc.

    Rows run along the last axis; leading axes make a batch of data sets. Impossible rows raise for one
    concrete data set. In a batch or under `jit` they are flagged, and that data set's fit says so.
    Positions within 1e-10 of a turn (1e-6 in float32) count as tied. Pandas columns are paired by their index.

    Args:
        start: Where each arc `[start, end)` starts, or the exact value. A missing one drops the row.
            Without `end` and `width`, a cell such as `"19:00-20:00"` gives both ends.
        end: Where it ends, running towards larger values and wrapping. Missing, or equal to `start`,
            means exact. Between two date-times the arc may exceed a turn, and if they carry offsets
            it is as long as the time that passed.
        unit: `"radians"`, `"degrees"`, `"compass"`, `"hours"`, `"weekdays"`, `"months"`, `"year"`, or the period.
            `"year"` counts days from 1 January up to 365, and places each date by its share of its own year.
        width: Instead of `end`. It may exceed a turn.
        weights: Frequencies, which need not be whole.
        window: `(start, end)`, shared or per row: only values in `[start, end)` could have been seen.
            A row with both missing has no window.
        resolution: Each exact value was rounded to this step, and becomes the arc centred on it.
        calm: A mask of the rows that have no direction at all.
        covariates: A mapping or data frame with one entry per row. A categorical column keeps the order of
            its levels.
        tz: The zone, such as `"Europe/Berlin"`, on whose clock to read date-times that carry an offset. Those
            without one are taken to be on that clock already.
        clusters: A label for each row. Rows that share one are not independent, and every standard error,
            interval and test allows for that.
        effort: How hard each part of the cycle was watched. Either a `Sample` of the arcs watched, weighted by
            how hard; each row then takes the arcs whose covariates match its own. Or, for counts in bins, a
            number a row, such as the traps set or the people at risk; rows are then matched on the model's covariates.

    Attributes:
        start, width: Each row's arc in the data's unit, with `start` in `[0, period)` and width 0 if exact.
        weights: Zero for dropped rows.
        window: None, or each row's window as the named pair `(start, width)`, which `window=` accepts too.
        calm: None, or the mask.
        clusters: None, or each row's cluster as a number from 0.
        effort: None, or each row's effort as a step function: the `start`, `width` and `level` of some arcs.
        exposure: None, or the effort if it was given as a number a row.

    >>> Sample([23, 4.5], [1, None], unit="hours").width
    array([2., 0.])
    """

    start: Array
    width: Array
    weights: Array
    window: Window | None
    calm: Array | None
    flags: Array
    covariates: dict[str, Array]
    clusters: Array | None
    effort: Effort | None
    exposure: Array | None
    unit: Unit

    def __init__(
        self,
        start: Any,
        end: Any = None,
        *,
        unit: UnitLike,
        width: Any = None,
        weights: Any = None,
        window: Any = None,
        resolution: Any = None,
        calm: Any = None,
        covariates: Any = None,
        tz: str | datetime.tzinfo | None = None,
        clusters: Any = None,
        effort: Any = None,
    ) -> None:
        if end is not None and width is not None:
            raise DataError("end and width both say where an arc stops. Give one of them.")
        if window is not None and (isinstance(window, str) or not hasattr(window, "__len__") or len(window) != 2):
            raise DataError("window must be a pair (start, end), each one value or one value per row.")
        if isinstance(calm, int | float | str) and not isinstance(calm, bool):
            raise DataError(f"calm={calm!r} is a code, but Sample takes a mask. Pass calm=values == {calm!r}.")
        self.unit = unit = as_unit(unit)
        if start is None:
            raise DataError("start is None. Give the values, or the starts of the arcs.")
        positions = {"start": start, "end": end, "width": width, "resolution": resolution}
        if isinstance(window, Window):
            window = (window.start, window.start + window.width)
        if window is not None:
            positions |= {"window start": window[0], "window end": window[1]}
        numbers = {"weights": weights, "calm": calm}
        design = {"clusters": clusters, "effort": None if isinstance(effort, Sample) else effort}
        named = _named_columns(covariates)
        given = paired_by_index(
            positions | numbers | design | {f"the covariate {name!r}": named[name] for name in named}
        )
        if end is None and width is None:
            given |= as_ends(given["start"], unit)
        columns = {name: as_column(given[name], unit, name) for name in positions if given[name] is not None}
        columns |= {name: Column(as_numbers(given[name], name)) for name in numbers if given[name] is not None}
        rows = RowBuilder(columns, unit, as_zone(tz, unit))
        self.covariates = {name: _covariate(name, given[f"the covariate {name!r}"], rows.shape) for name in named}
        self.start, self.width, self.weights, self.window, self.calm, self.flags = rows.leaves()
        self.clusters = None if clusters is None else _cluster_numbers(given["clusters"], self)
        self.effort = self.exposure = None
        if given["effort"] is not None:
            self.exposure = _covariate("effort", as_numbers(given["effort"], "effort"), rows.shape)
        calendar = _calendar(columns["start"], self)
        self.flags = self.flags | np.int8(Flag.CALENDAR * (calendar is not None) + Flag.EFFORT * (effort is not None))
        if self.exposure is not None:
            with_effort(self)  # for its errors; the effort itself waits for the model
        elif effort is not None or calendar is not None:
            self.effort = _efforts(self, lambda one: None if effort is None else watched_arcs(effort, one), calendar)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Unit]:
        return tuple(getattr(self, name) for name in _LEAVES), self.unit

    @classmethod
    def tree_unflatten(cls, unit: Unit, leaves: Any) -> Sample:
        sample = object.__new__(cls)
        vars(sample).update(zip(_LEAVES, leaves, strict=True), unit=unit)
        return sample

    def _replace(self, **leaves: Any) -> Sample:
        """A copy with some attributes replaced, unchecked."""
        return self.tree_unflatten(self.unit, [leaves.get(name, getattr(self, name)) for name in _LEAVES])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.start.shape

    @property
    def period(self) -> float:
        return self.unit.period

    @property
    def end(self) -> Array:
        """Where each arc ends, in `[0, period)`."""
        return wrap(self.start + self.width, self.period)

    @property
    def midpoint(self) -> Array:
        return wrap(self.start + self.width / 2, self.period)

    @property
    def directed(self) -> Array:
        """Which rows have a direction and a positive weight."""
        return self.weights > 0 if self.calm is None else (self.weights > 0) & ~self.calm

    @property
    def counts(self) -> dict[str, int]:
        """The numbers of rows by kind: `exact`, `censored`, `calm` and `dropped` add up to `rows`.

        `no_end` counts rows taken as exact for want of an end. `no_start` and `no_covariate` are among
        the dropped, as are rows of weight zero.
        """
        used, directed, flags = (np.asarray(self.weights > 0), np.asarray(self.directed), np.asarray(self.flags))
        masks = {
            "exact": directed & (self.width == 0),
            "censored": directed & (self.width > 0),
            "calm": used & ~directed,
            "dropped": ~used,
            "no_end": directed & (flags & Flag.NO_END > 0),
            "no_start": flags & Flag.NO_START > 0,
            "no_covariate": flags & Flag.NO_COVARIATE > 0,
        }
        return {"rows": used.size} | {kind: int(np.count_nonzero(mask)) for kind, mask in masks.items()}

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Sample:
        """Select rows, or data sets of a batch, as for a NumPy array."""
        if isinstance(index, int | np.integer) and len(self.shape) == 1:
            index = np.array([index])
        elif not isinstance(index, int | np.integer | slice | tuple):
            index = as_array(index)
        return jax.tree.map(lambda leaf: (jnp.asarray(leaf) if is_traced(index) else leaf)[index], self)

    def __repr__(self) -> str:
        if not isinstance(self.start, np.ndarray):
            return f"Sample(shape={getattr(self.start, 'shape', None)}, unit={self.unit.spec!r})"
        counts = self.counts
        kinds = [f"{counts[kind]} {kind}" for kind in ("exact", "censored", "calm", "dropped") if counts[kind]]
        return f"Sample({', '.join([f'shape={self.shape}', f'unit={self.unit.spec!r}', *kinds])})"


def require_single(data: Any, caller: str) -> Sample:
    """Check that a host-level function was given one data set that it can use, and return it as NumPy."""
    require_sample(data, caller)
    if is_traced(data):
        raise DataError(f"{caller} runs on the host and cannot be traced. Under jit or vmap, use mle.")
    if len(data.shape) != 1:
        raise DataError(f"{caller} takes one data set, not shape {data.shape}. Use fit_many, or select data[i].")
    data = jax.tree.map(lambda leaf: np.asarray(leaf, dtype=float if leaf.dtype.kind == "f" else None), data)
    if (data.flags & Flag.IMPOSSIBLE).any():
        rows = np.flatnonzero(data.flags & Flag.IMPOSSIBLE).tolist()
        raise RowError(rows, "impossible values", "Build this data set as a Sample of its own to see why.")
    if not (data.weights > 0).any():
        raise DataError("There is nothing to estimate from: the sample has no rows with a value and a weight.")
    return data if data.effort is not None else with_effort(data)


def with_effort(data: Sample, matched_on: Sequence[str] = ()) -> Sample:
    """The sample with an effort that was given as a number a row laid out, for groups that share these covariates."""
    if data.exposure is None:
        return data
    calendar = month_lengths() if not is_traced(data) and (data.flags & Flag.CALENDAR).any() else None
    return data._replace(effort=_efforts(data, lambda one: own_arcs(one, matched_on), calendar))


def has_given_effort(data: Sample) -> bool:
    """Whether there is effort beyond that of a window and of months that differ in length."""
    return bool(np.any(data.flags & Flag.EFFORT))


def _efforts(data: Sample, given: Callable[[Sample], Any], calendar: Effort | None) -> Effort:
    if is_traced(data):
        raise DataError("effort is laid out on the host. Build the Sample and bind the model outside jit and vmap.")
    if len(data.shape) == 1:
        return effort_by_row(data, given(data), calendar)
    each = [_efforts(data[j], given, calendar) for j in range(len(data))]
    most = max(one.level.shape[-1] for one in each)

    def stacked(*parts: np.ndarray) -> np.ndarray:
        return np.stack([np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, most - part.shape[-1])]) for part in parts])

    return jax.tree.map(stacked, *each)


def _calendar(start: Column, data: Sample) -> Effort | None:
    """The lengths of the months, for dates and named months. Whole months whose weights are no counts are rates."""
    dated, named = start.turns is not None, start.span is not None and np.any(start.span > 0)
    if data.unit.name != "months" or not (dated or named) or is_traced(data):
        return None
    if not np.any(data.width % 1) and np.all(data.width[data.directed] > 0) and np.any(data.weights % 1):
        return None
    if start.turns is None or np.isnan(start.turns).all():
        return month_lengths()
    years = 1970 + np.arange(np.nanmin(start.turns), np.nanmax(start.turns) + 1)
    return month_lengths(28 + float(np.mean((years % 4 == 0) & ((years % 100 > 0) | (years % 400 == 0)))))


def _cluster_numbers(labels: Any, data: Sample) -> Array:
    if isinstance(labels, str):
        if labels not in data.covariates:
            raise DataError(
                f"clusters={labels!r} is no covariate. Give a label a row. {suggest(labels, data.covariates)}"
            )
        labels = data.covariates[labels]
    labels = _covariate("clusters", labels, data.shape)
    if is_traced(labels):
        return labels.astype(int)
    numbers = group_numbers([labels.ravel()]).reshape(data.shape)
    if not is_traced(data.weights) and (unknown := (numbers < 0) & (data.weights > 0)).any():
        rows = np.unique(np.nonzero(unknown)[-1]).tolist()
        raise RowError(rows, "the cluster is missing", "Give the row a label, of its own if it is independent.")
    return np.maximum(numbers, 0)


def require_sample(data: Any, caller: str) -> None:
    if not isinstance(data, Sample):
        raise DataError(f"{caller} takes a Sample, not {type(data).__name__}. Use cj.Sample(values, unit=...).")


def repeated(data: Any, count: int) -> Any:
    """A batch of read-only views of one data set."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), data)


def _named_columns(covariates: Any) -> dict[str, Any]:
    if covariates is None:
        return {}
    if not (hasattr(covariates, "columns") or hasattr(covariates, "keys")):
        raise DataError("covariates must be a mapping from names to columns, or a data frame.")
    names = covariates.columns if hasattr(covariates, "columns") else covariates
    return {str(name): covariates[name] for name in names}


def _covariate(name: str, column: Any, shape: tuple[int, ...]) -> Array:
    values = as_covariate(column)
    check_shape(f"The covariate {name!r}", values.shape, shape)
    return (jnp if is_traced(values) else np).broadcast_to(values, shape)
