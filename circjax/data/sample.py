"""Observations on a circle: exact values and arcs, with their weights, windows and covariates."""

from __future__ import annotations

import dataclasses
import datetime
import re
from collections.abc import Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.clusters import cluster_columns, cluster_keys, cluster_numbers
from circjax.data.columns.arguments import as_array, as_covariate, as_numbers, as_positions, check_ends, named_columns
from circjax.data.columns.moments import has_offsets, log_on_clock_of, on_clock
from circjax.data.columns.pairing import NO_INDEX, in_order_of, mask_in_order, paired_by_index, row_index
from circjax.data.effort import exposure, periods
from circjax.data.effort.grids import could_be_bins
from circjax.data.effort.of_rows import arcs_of_log, with_effort
from circjax.data.effort.steps import Effort, effort_by_row, of_each_set
from circjax.data.effort.sun_time import sun_columns
from circjax.data.flags import Flag, with_readings
from circjax.data.row_builder import Clock, RowBuilder, Window, one_a_row
from circjax.errors import DataError, RowError, suggest
from circjax.numerics.angles import wrap
from circjax.numerics.arrays import Array, is_traced, namespace
from circjax.spelling.column import Column
from circjax.spelling.zones import as_zone, warn_if_unused
from circjax.units import Unit, UnitLike, as_unit

_LEAVES = (
    *("start", "width", "weights", "window", "calm", "flags", "covariates"),
    *("clusters", "cluster_keys", "effort", "exposure", "strata", "index"),
    *("clock", "dates", "clock_arcs", "is_sampled", "weighting"),
)
# A weight that is this near a whole number, relative to its size, is one.
_ROUNDING = 1e-13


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
        width: Instead of `end`. It may exceed a turn. With `end` and no `start`, the rows are bins that end there.
        weights: Whole numbers are counts. If any is a fraction they are sampling weights, or in a table of bins rates,
            and multiplying them all by a constant changes no interval and no p-value.
        survey_weights: In place of `weights`, for such weights that happen to be whole.
        window: `(start, end)`, shared or per row: only values in `[start, end)` could have been seen.
            A row with both missing has no window.
        resolution: Each exact value was rounded to this step, and becomes the arc centred on it.
            `"month"` makes each date stand for its whole month.
        calm: A mask of the rows that have no direction at all.
        covariates: A mapping or data frame with one entry per row. A categorical column keeps the order of
            its levels.
        tz: The zone, such as `"Europe/Berlin"`, on whose clock to read date-times that carry an offset, in the
            covariates and the effort too. Those without one are taken to be on that clock already.
        clusters: A label for each row, or a covariate's name; or several of either, whose combination is the label.
            Rows that share one are not independent, and every standard error, interval and test allows for that.
        effort: How hard each part of the cycle was watched. Either a `Sample` of the arcs watched, weighted by
            how hard; each row then takes the arcs whose covariates match its own. Or, for counts in bins, a
            number a row, such as the traps set or the people at risk; rows are then matched on the model's covariates.
        watched: `(first, last)`, the dates between which events were recorded, both included. It matters where that is
            no whole number of turns. A table of dated bins needs none, as its own dates say what was watched.
        sun: `(latitude, longitude)` in degrees north and east, as numbers, columns or covariates' names. Date-times
            are then put in sun time, where the sun rises at 06:00 and sets at 18:00, and day and night are each
            stretched evenly. It needs offsets or `tz`. Arcs, windows and effort move end by end, and `"sunrise"` and
            `"sunset"` are places.
        signed: Show positions from minus half a turn to plus half in summaries and plots, as suits errors and turns.
            The numbers of a result stay in `[0, period)`.
        numbers: What bare numbers stand for, as for `read`. `"plain"` takes them as written, even if they look like
            codes, month numbers or values in another unit, which are otherwise refused.

    Attributes:
        start, width: Each row's arc in the data's unit, with `start` in `[0, period)` and width 0 if exact.
        weights: Zero for dropped rows.
        window: None, or each row's window as the named pair `(start, width)`, which `window=` accepts too.
        calm: None, or the mask.
        clusters: None, or each row's cluster as a number from 0.
        effort: None, or each row's effort as a step function: the `start`, `width` and `level` of some arcs.
        exposure: None, or the effort if it is a number a row. In a series of bins that was given none, it is 1.
        strata: None, or a number for each set of rows whose exposures were matched, and so are never pooled.
        index: That of the pandas columns, by which later columns are paired with the rows; -1 if there were none.
        clock: None, or for date-times on a clock, the `turns` since 1970 and the `offset` from UTC in seconds.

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
    cluster_keys: Array | None
    effort: Effort | None
    exposure: Array | None
    strata: Array | None
    index: Array
    clock: Clock | None
    dates: periods.Dates | None
    clock_arcs: Window | None
    is_sampled: Array | None
    weighting: Any
    unit: Unit

    def __init__(
        self,
        start: Any = None,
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
        sun: Any = None,
        signed: bool = False,
        numbers: str | None = None,
        survey_weights: Any = None,
        watched: Any = None,
    ) -> None:
        check_ends(start, end, width)
        if weights is not None and survey_weights is not None:
            raise DataError("weights= and survey_weights= both say how much a row counts. Give one of them.")
        weights = weights if survey_weights is None else survey_weights
        if window is not None and (
            isinstance(window, str | Mapping | Set) or not hasattr(window, "__len__") or len(window) != 2
        ):
            raise DataError("window must be a pair (start, end), each one value or one value per row.")
        if isinstance(calm, int | float | str) and not isinstance(calm, bool):
            raise DataError(f"calm={calm!r} is a code, but Sample takes a mask. Pass calm=values == {calm!r}.")
        unit = as_unit(unit)
        zone = as_zone(tz, unit)
        named = named_columns(covariates)
        place = sun_columns(sun, unit, named)
        if not isinstance(signed, bool | np.bool_):
            raise DataError(f"signed={signed!r} must be True or False.")
        is_solar = unit.is_solar or bool(place)
        is_signed = unit.is_signed or bool(signed)
        self.unit = unit = dataclasses.replace(unit, zone=zone or unit.zone, is_solar=is_solar, is_signed=is_signed)
        leading = end if start is None else start
        by_month = isinstance(resolution, str) and resolution == "month"
        positions = {"start": start, "end": end, "width": width, "resolution": None if by_month else resolution}
        if isinstance(window, Window):
            window = (window.start, window.start + window.width)
        if window is not None:
            positions |= {"window start": window[0], "window end": window[1]}
        amounts = {"weights": weights, "calm": calm} | place
        titles = {name: f"the covariate {name!r}" for name in named}
        labels = cluster_columns(clusters, named, leading)
        design = labels | {"effort": None if isinstance(effort, Sample) else effort}
        given = paired_by_index(positions | amounts | design | {titles[name]: named[name] for name in named})
        in_order = list(given.values())

        columns = as_positions({name: given[name] for name in positions if given[name] is not None}, unit, numbers)
        columns |= {name: Column(as_numbers(given[name], name)) for name in amounts if given[name] is not None}
        # A `Column` has been put on its clock already.
        rows = RowBuilder(columns, unit, zone if isinstance(leading, Column) else unit.zone, by_month, numbers)
        local = {name: on_clock(given[title], unit.zone, title) for name, title in titles.items() if unit.zone}
        given |= {titles[name]: moments for name, moments in local.items() if moments is not None}
        if all(moments is None for moments in local.values()) and not has_offsets(effort):
            warn_if_unused(zone, columns.values())
        self.covariates = {
            name: one_a_row(f"The covariate {name!r}", given[titles[name]], rows.shape) for name in named
        }
        self.start, self.width, self.weights, self.window, self.calm, self.flags = rows.leaves()
        index = row_index(in_order, len(self)) if len(self.shape) == 1 else None
        self.index = np.broadcast_to(NO_INDEX, self.shape) if index is None else index
        self.clock = rows.clock
        self.clusters = cluster_numbers([given[name] for name in labels], self) if labels else None
        self.cluster_keys = cluster_keys([given[name] for name in labels], self) if labels else None

        self.is_sampled = None if weights is None else _is_sampled(self, survey_weights is not None)
        self.effort = self.exposure = self.strata = self.weighting = None
        turns = rows.columns["start"].turns
        self.dates = None if turns is None else periods.Dates(turns + rows.start_on_clock // unit.period)
        self.clock_arcs = None
        if rows.sun is not None and self.is_sampled is not None:
            self.clock_arcs = Window(wrap(rows.start_on_clock, unit.period), rows.width_on_clock)
        if _has_calendar(rows.columns["start"], self):
            self.flags = self.flags | np.int32(Flag.CALENDAR)
        if numbers == "plain":
            self.flags = self.flags | np.int32(Flag.AS_WRITTEN)
        if survey_weights is not None:
            self.flags = self.flags | np.int32(Flag.SURVEY)
        if watched is not None and effort is not None:
            raise DataError("effort= says already what was watched. Leave out watched=.")
        log, ends = (effort if isinstance(effort, Sample) else None, ()) if watched is None else _period(watched, unit)

        if given["effort"] is not None:
            self.exposure = one_a_row("effort", as_numbers(given["effort"], "effort"), rows.shape)
            self.flags = exposure.checked_flags(self) | np.int32(Flag.EFFORT)
            self.effort = of_each_set(self, exposure.effort_of_bins)
        elif not is_traced(self):
            self._lay_out_effort(log, None if watched is None else periods.period_of(ends, self), rows)
        elif log is not None:
            raise DataError("A Sample of effort is laid out on the host. Build the data outside jit and vmap.")

    def _lay_out_effort(self, log: Sample | None, period: tuple[float, float] | None, rows: RowBuilder) -> None:
        """From a log or a period, or else from the rows' own dates; and from the lengths of the months."""
        if not self.unit.is_solar and (log is None or period is not None):
            self.dates, self.exposure = periods.what_was_watched(self, period)
        if periods.give_the_effort(self.dates):
            laid_out = with_effort(self)
            self.effort = laid_out.effort
            self.flags = laid_out.flags
            return
        calendar = periods.calendar_of(self)
        if log is None and calendar is None:
            return
        if log is not None:
            log = log_on_clock_of(self, log)
            self.flags = self.flags | np.int32(Flag.EFFORT)
        # Each data set of a batch takes its own part of these along.
        on_clock_still = {} if rows.sun is None else {"sun": rows.sun, "events": rows.start_on_clock}
        self.effort = of_each_set(
            self._replace(clock=on_clock_still), lambda one: effort_by_row(one, arcs_of_log(log, one), calendar)
        )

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
        the dropped, as are rows of weight zero. Where some dates were read as longer spans, `whole_months`,
        `whole_years` or `whole_steps` counts them.
        """
        used = np.asarray(self.weights > 0)
        directed = np.asarray(self.directed)
        flags = np.asarray(self.flags)
        masks = {
            "exact": directed & (self.width == 0),
            "censored": directed & (self.width > 0),
            "calm": used & ~directed,
            "dropped": ~used,
            "no_end": directed & (flags & Flag.NO_END > 0),
            "no_start": flags & Flag.NO_START > 0,
            "no_covariate": flags & Flag.NO_COVARIATE > 0,
        }
        counts = {"rows": used.size} | {kind: int(np.count_nonzero(mask)) for kind, mask in masks.items()}
        return with_readings(counts, flags)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Sample:
        """Select rows, or data sets of a batch, as for a NumPy array."""
        if isinstance(index, int | np.integer) and len(self.shape) == 1:
            index = np.array([index])
        elif not isinstance(index, int | np.integer | slice | tuple):
            is_mask = len(self.shape) == 1 and getattr(getattr(index, "dtype", None), "kind", "") == "b"
            index = as_array(mask_in_order(self, index) if is_mask else index)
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
    return with_effort(data)


def _is_sampled(data: Sample, are_from_a_survey: bool) -> Array | None:
    """For each row, whether its data set's weights are no counts. It stays with the row, so a part is like the whole.

    None if they are counts that make no table, so that even under `jit` nothing is spent on them.
    """
    xp = namespace(data.weights)
    weights = data.weights
    is_fraction = abs(weights - xp.round(weights)) > _ROUNDING * weights
    is_sampled = xp.broadcast_to(is_fraction.any(axis=-1, keepdims=True) | are_from_a_survey, weights.shape)
    is_needed = xp is not np or is_sampled.any() or could_be_bins(data.start, data.width, data.period)
    return is_sampled if is_needed else None


def _period(watched: Any, unit: Unit) -> tuple[Sample, tuple[Sample, ...]]:
    """As a log of one arc, and as its two ends. Across a change of the clocks, each is on the clock of its own day."""
    if not isinstance(watched, list | tuple) or len(watched) != 2:
        raise DataError("watched must be a pair of dates, such as watched=('2021-01-01', '2022-06-30').")
    ends = [np.datetime64(str(end), "Y") if re.fullmatch(r"\d{4}", str(end)) else end for end in watched]
    unit = dataclasses.replace(unit, is_solar=False)
    try:
        return Sample(*ends, unit=unit), tuple(Sample(end, unit=unit) for end in ends)
    except RowError as error:
        raise DataError(f"In watched=, {error.problem}. {error.remedy}") from None


def _has_calendar(start: Column, data: Sample) -> bool:
    """Whether the rows are dates or named months in equal twelfths. Whole months that hold no counts are rates."""
    dated = start.turns is not None
    named = start.span is not None and np.any(start.span > 0)
    if data.unit.name != "months" or not (dated or named) or is_traced(data):
        return False
    are_whole_months = not np.any(data.width % 1) and np.all(data.width[data.directed] > 0)
    return not (are_whole_months and np.any(data.is_sampled))


def column_for(data: Sample, given: Any, name: str) -> np.ndarray:
    """The argument `name`, which is a covariate's name or holds a value for each row, in the order of the rows."""
    if isinstance(given, str):
        if given not in data.covariates:
            raise DataError(f"{name}={given!r} is no covariate of the sample. {suggest(given, data.covariates)}")
        return data.covariates[given]
    values = as_covariate(in_order_of(data, given, ("the sample", name)), name)
    if values.shape != data.shape:
        raise DataError(
            f"{name} has shape {values.shape}, but the sample has {len(data)} rows. "
            "Give one value a row, or the name of a covariate."
        )
    return values


def require_sample(data: Any, caller: str) -> None:
    if not isinstance(data, Sample):
        raise DataError(f"{caller} takes a Sample, not {type(data).__name__}. Use cj.Sample(values, unit=...).")


def repeated(data: Any, count: int) -> Any:
    """A batch of read-only views of one data set."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), data)
