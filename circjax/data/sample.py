"""Observations on a circle: exact values and arcs, with their weights, windows and covariates."""

from __future__ import annotations

import enum
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.arguments import as_array, as_column, as_numbers
from circjax.errors import DataError, DataWarning, RowError, warn
from circjax.numerics.angles import TIE, arc_width, intersect, split_turns, times_covered, wrap
from circjax.numerics.arrays import Array, is_traced
from circjax.spelling.column import Column
from circjax.units import Unit, UnitLike, as_unit, doubt_about_unit

# The rows at fault, what is wrong with them, and the remedy.
Fault = tuple[Array, str, str]


class Flag(enum.IntEnum):
    """The bits of `Sample.flags`."""

    NO_END = 1
    NO_START = 2
    NO_COVARIATE = 4
    IMPOSSIBLE = 8


class Window(NamedTuple):
    """Each row's window, as a sample holds it. Its type tells it from a pair (start, end)."""

    start: Array
    width: Array


_LEAVES = ("start", "width", "weights", "window", "calm", "flags", "covariates")


@jax.tree_util.register_pytree_node_class
class Sample:
    """Angles, clock times or dates, each known exactly or only to lie in an arc.

    Rows run along the last axis; leading axes make a batch of data sets. Impossible rows raise for one
    concrete data set. In a batch or under `jit` they are flagged, and that data set's fit says so.
    Positions within 1e-10 of a turn (1e-6 in float32) count as tied.

    Args:
        start: Where each arc `[start, end)` starts, or the exact value. A missing one drops the row.
        end: Where it ends, running towards larger values and wrapping. Missing, or equal to `start`,
            means exact. Between two date-times the arc may exceed a turn.
        unit: `"radians"`, `"degrees"`, `"compass"`, `"hours"`, `"weekdays"`, `"months"`, or the period.
        width: Instead of `end`. It may exceed a turn.
        weights: Frequencies, which need not be whole.
        window: `(start, end)`, shared or per row: only values in `[start, end)` could have been seen.
            A row with both missing has no window.
        resolution: Each exact value was rounded to this step, and becomes the arc centred on it.
        calm: A mask of the rows that have no direction at all.
        covariates: A mapping or data frame with one entry per row.

    Attributes:
        start, width: Each row's arc in the data's unit, with `start` in `[0, period)` and width 0 if exact.
        weights: Zero for dropped rows.
        window: None, or each row's window as the named pair `(start, width)`, which `window=` accepts too.
        calm: None, or the mask.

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
    ) -> None:
        if end is not None and width is not None:
            raise DataError("end and width both say where an arc stops. Give one of them.")
        if window is not None and (isinstance(window, str) or not hasattr(window, "__len__") or len(window) != 2):
            raise DataError("window must be a pair (start, end), each one value or one value per row.")
        if isinstance(calm, int | float | str) and not isinstance(calm, bool):
            raise DataError(f"calm={calm!r} is a code, but Sample takes a mask. Pass calm=values == {calm!r}.")
        self.unit = unit = as_unit(unit)
        given = {"start": start, "end": end, "width": width, "resolution": resolution}
        if isinstance(window, Window):
            window = (window.start, window.start + window.width)
        if window is not None:
            given |= {"window start": window[0], "window end": window[1]}
        columns = {name: as_column(value, unit, name) for name, value in given.items() if value is not None}
        if "start" not in columns:
            raise DataError("start is None. Give the values, or the starts of the arcs.")
        for name, value in (("weights", weights), ("calm", calm)):
            if value is not None:
                columns[name] = Column(as_numbers(value, name))
        rows = _RowBuilder(columns, unit.period)
        with np.errstate(invalid="ignore"):
            faults = list(rows.build())
        self.covariates = _read_covariates(covariates, rows.shape)
        if rows.xp is np and len(rows.shape) == 1:
            for at_fault, problem, remedy in faults:
                if at_fault.any():
                    raise RowError(np.flatnonzero(at_fault).tolist(), problem, remedy)
        self.start, self.width, self.weights, self.window, self.calm, self.flags = rows.finish(faults)
        if rows.xp is np:
            for doubt in rows.doubts(unit):
                warn(doubt, DataWarning)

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
    return data


def require_sample(data: Any, caller: str) -> None:
    if not isinstance(data, Sample):
        raise DataError(f"{caller} takes a Sample, not {type(data).__name__}. Use cj.Sample(values, unit=...).")


def repeated(data: Sample, count: int) -> Sample:
    """A batch of read-only views of one data set."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), data)


class _RowBuilder:
    """Turns the arguments of `Sample` into arcs, and finds the impossible rows on the way."""

    def __init__(self, columns: dict[str, Column], period: float) -> None:
        self.columns, self.period = columns, period
        self.overlong: Array = False
        self.xp: Any = jnp if is_traced(columns) else np
        self.shape: tuple[int, ...] = columns["start"].value.shape or (1,)
        for name, column in columns.items():
            _check_shape(name, column.value.shape, self.shape)

    def _full(self, value: Array) -> Array:
        return self.xp.broadcast_to(value, self.shape)

    def build(self) -> Iterator[Fault]:
        xp, first = self.xp, self.columns["start"]
        self.start = self._full(first.value)
        self.calm = None if first.calm is None else self._full(first.calm)
        if "calm" in self.columns:
            mask = self._full(self.columns["calm"].value)
            yield ((mask != 0) & (mask != 1), "calm is neither true nor false", "Pass a mask, such as speed == 0.")
            self.calm = (mask == 1) if self.calm is None else self.calm | (mask == 1)
        self.no_start = xp.isnan(self.start)
        self.directed = ~self.no_start
        if self.calm is not None:
            self.no_start, self.directed = self.no_start & ~self.calm, self.directed & ~self.calm
        for name, column in self.columns.items():
            yield (self._full(xp.isinf(column.value)), f"{name} is infinite", "Correct it, or use NaN if missing.")
        self.weights = self._full(self.columns["weights"].value if "weights" in self.columns else 1.0)
        if "weights" in self.columns:
            yield xp.isnan(self.weights), "the weight is NaN", "Give a frequency, or 0 to leave the row out."
            yield self.weights < 0, "the weight is negative", "Weights are frequencies: give 0 or more."
        yield from self._arcs()
        self.window: Any = None
        if "window start" in self.columns:
            yield from self._windows()

    def _arcs(self) -> Iterator[Fault]:
        xp, first = self.xp, self.columns["start"]
        own_span = 0.0 if first.span is None else first.span
        if "end" in self.columns:
            last = self.columns["end"]
            width, backwards = self._between(first, last)
            yield self._full(backwards), "the end date is before the start date", "Swap or correct the dates."
            if first.turns is None or last.turns is None:
                self.overlong = self.directed & (width > self.period * (1 + TIE) + own_span)
        else:
            width = self.columns["width"].value if "width" in self.columns else own_span
            yield self._full(width < 0), "the width is negative", "Arcs run towards larger values from start."
        self.no_end = self._full(xp.isnan(width))
        self.width = xp.where(self.no_end, own_span, width)
        if "resolution" in self.columns:
            step = self.columns["resolution"].value
            usable = (step >= 0) & (step <= self.period)
            if xp is np and step.ndim == 0 and not usable:
                raise DataError(f"resolution={step:g} must lie between 0 and the period, {self.period:g}.")
            yield (self._full(~usable), "the resolution is not between 0 and the period", "Use 0 for no rounding.")
            exact = self.width == 0
            self.start = xp.where(exact, self.start - step / 2, self.start)
            self.width = xp.where(exact, step, self.width)

    def _between(self, first: Column, last: Column) -> tuple[Array, Array]:
        """The widths from one column to the end of another's labels, and where dates run backwards."""
        xp = self.xp
        width = arc_width(first.value, last.value, self.period)
        reach = 0.0 if last.span is None else last.span
        if first.turns is None or last.turns is None:
            return width + reach, False
        elapsed = (last.turns - first.turns) * self.period + (last.value - first.value) + reach
        return xp.where(xp.isnan(elapsed), width + reach, elapsed), (elapsed < 0) | ((elapsed == 0) & (reach > 0))

    def _windows(self) -> Iterator[Fault]:
        xp, period = self.xp, self.period
        first, last = self.columns["window start"], self.columns["window end"]
        width, backwards = self._between(first, last)
        open_all_round = xp.isnan(first.value) & xp.isnan(last.value)
        start, width = xp.where(open_all_round, 0.0, first.value), xp.where(open_all_round, period, width)
        live = self.directed & (self.weights > 0)
        for at_fault, problem, remedy in (
            (xp.isnan(width), "the window has only one end", "Give both, or neither for no window."),
            (backwards | (width == 0), "the window is empty", f"The whole circle is (0, {period:g})."),
            (width > period * (1 + TIE), "the window is longer than a turn", "Give the arc that was watched."),
        ):
            yield live & at_fault, problem, remedy
        width = xp.where(width > 0, xp.minimum(width, period), period)
        start = wrap(xp.where(xp.isfinite(start), start, 0.0), period)
        self.window = Window(self._full(start), self._full(width))
        turns, rest = split_turns(self.width, period)
        overlaps = (turns > 0) | (intersect(self.start, rest, start, width, period)[1].sum(0) > 0)
        inside = xp.where(self.width == 0, times_covered(self.start, start, width, period) > 0, overlaps)
        yield (
            live & ~inside,
            "the value lies outside its window, so it could not have been seen",
            "A window runs from its start, included, towards larger values until its end. Swap or widen it, or "
            "remove the row.",
        )

    def finish(self, faults: list[Fault]) -> tuple[Any, ...]:
        """The leaves of the sample. Rows without a usable direction get harmless finite values."""
        xp = self.xp
        impossible = faults[0][0]
        for at_fault, _, _ in faults[1:]:
            impossible = impossible | at_fault
        usable = self.directed & ~impossible
        marks = {Flag.NO_END: self.no_end, Flag.NO_START: self.no_start, Flag.IMPOSSIBLE: impossible}
        flags = sum(mask.astype(np.int8) * np.int8(flag) for flag, mask in marks.items())
        start = wrap(xp.where(usable, self.start, 0.0 if self.window is None else self.window[0]), self.period)
        weights = xp.where(self.no_start | impossible, 0.0, self.weights)
        return start, xp.where(usable, self.width, 0.0), weights, self.window, self.calm, flags

    def doubts(self, unit: Unit) -> Iterator[str]:
        first = self.columns["start"]
        if first.span is None and first.turns is None:
            all_exact = not {"end", "width"} & self.columns.keys()
            if doubt := doubt_about_unit(self._full(first.value)[self.directed], unit, all_exact):
                yield doubt
                return
        if overlong := np.count_nonzero(self.overlong):
            yield (
                f"In {overlong} rows end is more than a turn above start, so those arcs go right round the "
                "circle. If that is meant, pass width= instead; if not, put start and end on the same scale."
            )


def _check_shape(name: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    aligned = zip(shape[::-1], expected[::-1], strict=False)
    single_row = len(expected) == 1 and shape == (1,) != expected
    if len(shape) > len(expected) or single_row or any(size not in (1, want) for size, want in aligned):
        raise DataError(
            f"{name} has shape {shape}, but start has shape {expected}. Give one value per row, or a single value."
        )


def _read_covariates(covariates: Any, shape: tuple[int, ...]) -> dict[str, Array]:
    if covariates is None:
        return {}
    if not (hasattr(covariates, "columns") or hasattr(covariates, "keys")):
        raise DataError("covariates must be a mapping from names to columns, or a data frame.")
    result = {}
    for name in covariates.columns if hasattr(covariates, "columns") else covariates:
        column = covariates[name]
        values = as_array(column)
        if values.dtype.kind == "U" and isinstance(column, list | tuple):
            values = np.array(column, dtype=object)  # NumPy would spell a missing value "nan"
        _check_shape(f"The covariate {name!r}", values.shape, shape)
        result[str(name)] = (jnp if is_traced(values) else np).broadcast_to(values, shape)
    return result
