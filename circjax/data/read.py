"""Reading a Sample from a file."""

from __future__ import annotations

import math
import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from circjax.data.cells import Cells, Kind, Source, is_number
from circjax.data.columns import Column, as_column
from circjax.data.dates import DATE_ORDERS
from circjax.data.files import as_label, open_table
from circjax.data.numbering import CALENDAR_UNITS, NUMBERINGS, renumber
from circjax.data.numerals import BLANK_WORDS, as_word
from circjax.data.sample import Sample
from circjax.data.table import Table
from circjax.data.text import HOURS, in_date_order, joined_positions, lengths, positions
from circjax.data.units import Unit, UnitLike, as_unit, doubt_about_unit
from circjax.errors import DataError, DataWarning, RowError, name_rows, suggest, warn
from circjax.numerics.angles import wrap


def read(
    path: str | os.PathLike[str],
    *,
    start: str | Sequence[str],
    end: str | Sequence[str] | None = None,
    unit: UnitLike,
    width: str | None = None,
    weights: str | None = None,
    window: Sequence[Any] | None = None,
    resolution: float | str | None = None,
    end_step: float | str | None = None,
    calm: float | str | None = None,
    calm_speed: str | None = None,
    covariates: str | Sequence[str] | bool | None = None,
    circular: str | Sequence[str] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    numbers: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Sample:
    """Read a CSV, TSV or Excel file, of up to 1 GB, as a `Sample`.

    The header is the row that holds the named columns, in any case or spacing. Empty rows are skipped.

    Args:
        path: The file.
        start, end: A column each, or a pair of columns `(date, time)`.
        unit: As for `Sample`.
        width, weights: A column each.
        window: A pair of values, such as `("18:00", "06:00")`, or of columns.
        resolution: The step to which values were rounded. It is also the width of a compass point.
        end_step: The end column names the last step of this length, so arcs stop at `end + end_step`.
        calm: The code for a calm in the direction column, such as `0` or `"C"`.
        calm_speed: A column of speeds. Rows where it is 0 are calm.
        covariates: The columns to keep, or True for all the others.
        circular: Covariates that are angles in `unit`. Each is the middle of its arc, or NaN if calm.
        missing: Further codes for a missing value, such as `999` or `"VRB"`.
        numbers: What bare numbers stand for: `"plain"` (values in `unit`), `"hhmm"` (705 is 07:05),
            `"days"` (spreadsheet dates and fractions of a day), or `"ordinal"` (whole months or weekdays,
            with January or Monday as 1).
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 03/04/20.
        decimal: `"."` or `","`, for numbers such as 1,234.
        delimiter: The character between cells.
        encoding: The encoding of a text file.
        sheet: The name of a workbook's sheet.

    Raises:
        DataError: For a bad cell, with its row, column and text; or for an ambiguity, with the option that
            settles it.
    """
    unit = as_unit(unit)
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    _check_options(path, unit, window, calm, numbers, date_order, decimal, delimiter)
    ends = [_moment_names(start, "start", unit), *([] if end is None else [_moment_names(end, "end", unit)])]
    if end_step is not None and end is None:
        raise DataError("end_step says where the values of the end column stop. Give end as well.")
    singles = {"width": width, "weights": weights, "calm_speed": calm_speed}
    used = [name for names in ends for name in names]
    used += [_names([name], option)[0] for option, name in singles.items() if name is not None]
    angles = _names(circular, "circular")
    kept = [] if isinstance(covariates, bool) else _names(covariates, "covariates")
    table = open_table(
        path, used + kept + angles, encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet
    )
    codes = [] if missing is None else [missing] if isinstance(missing, str | float | int) else list(missing)
    step = None if resolution is None else _length(resolution, unit, "resolution")
    reader = _Reader(table, unit, step, calm, codes, numbers, date_order)

    edges = [] if window is None else [[edge] for edge in window if reader.is_column(edge, window)]
    columns = reader.positions(ends, edges)
    first, last = columns[0], None if end is None else columns[1]
    if last is not None and end_step is not None:
        span = 0.0 if last.span is None else last.span
        last = last._replace(span=np.maximum(span, _length(end_step, unit, "end_step")))
    if calm is not None and first.calm is None:
        first = first._replace(calm=np.zeros(len(table.rows), bool))
    if calm_speed is None:
        reader.doubt_north(first, ends[0][0])
    first = reader.doubt_ordinals(first, ends[0][0], all_exact=end is None and width is None)
    if window is not None:
        from_file = iter(columns[len(ends) :])
        window = [next(from_file) if [edge] in edges else reader.value(edge) for edge in window]

    values = {
        name: reader.angle(name) if name in angles else reader.covariate(name) for name in kept + angles
    }
    if covariates is True:
        taken = {table.index(name) for name in used + angles + [edge for (edge,) in edges]}
        others = [name for index, name in enumerate(table.names) if name and index not in taken]
        values = {name: reader.covariate(name, asked_for=False) for name in others} | values
    try:
        return Sample(
            first,
            last,
            unit=unit,
            width=None if width is None else lengths(reader.cells(width), unit),
            weights=None if weights is None else reader.cells(weights).quantities(),
            window=window,
            resolution=step,
            calm=None if calm_speed is None else reader.cells(calm_speed).quantities() == 0,
            covariates=values,
        )
    except RowError as error:
        rows = name_rows(table.rows[error.rows].tolist()).lower()
        raise DataError(f"{table.file}: {rows}: {error.problem}. {error.remedy}") from None


@dataclass
class _Reader:
    """Reads the columns of one table with one set of options."""

    table: Table
    unit: Unit
    resolution: float | None
    calm: float | str | None
    missing: list[Any]
    numbers: str | None
    date_order: str | None

    def cells(self, name: str, calm: Any = None) -> Cells:
        return Cells(self.table.source(name), mark=self.table.mark, missing=self.missing, calm=calm)

    def positions(self, ends: list[list[str]], edges: list[list[str]]) -> list[Column]:
        """The start, any end, and any edges of the window, which settle each other's spelling."""
        groups = [
            [self.cells(name, self.calm if index == 0 else None) for name in names]
            for index, names in enumerate(ends + edges)
        ]
        alone, pairs = [g[0] for g in groups if len(g) == 1], [g for g in groups if len(g) == 2]
        ordinal = self.numbers == "ordinal"
        times = [time for _, time in pairs]
        renumber([day for day, _ in pairs], as_unit("weekdays"), "ordinal" if ordinal else None)
        if self.unit.name == "hours":
            renumber(alone + times, HOURS, self.numbers)
        else:
            renumber(alone, self.unit, self.numbers)
            renumber(times, HOURS, None if ordinal else self.numbers)

        def build(order: str) -> list[Column]:
            return [
                positions(group[0], self.unit, order, self.resolution)
                if len(group) == 1
                else joined_positions(group[0], group[1], self.unit, order)
                for group in groups
            ]

        def outcome(columns: list[Column]) -> list[np.ndarray] | None:
            fields = [field for column in columns for field in column[:2] if field is not None]
            for first, last in (arc for arc in (columns[: len(ends)], columns[len(ends) :]) if len(arc) == 2):
                if first.turns is not None and last.turns is not None:
                    fields.append(last.turns - first.turns)
                    reach = last.value + (0.0 if last.span is None else last.span)
                    if (fields[-1] * self.unit.period + reach < first.value).any():
                        return None
            return fields

        return in_date_order([cells for group in groups for cells in group], self.date_order, build, outcome)

    def is_column(self, edge: Any, window: Sequence[Any]) -> bool:
        """Whether an edge of the window names a column. `N` is a value, unless both edges are columns."""
        if not isinstance(edge, str):
            return False
        if all(isinstance(each, str) and self.table.has(each) for each in window):
            return True
        is_word = not any(map(str.isdigit, edge)) or self.table.has(edge)
        return is_word and bool(Cells(Source(np.array(edge), "window")).holds(Kind.UNREADABLE).all())

    def value(self, edge: Any) -> Column:
        """An edge of the window that was given as a value."""
        cells = Cells(Source(np.array(edge, object), "window"))
        renumber([cells], self.unit, self.numbers if self.numbers in ("ordinal", "plain") else None)
        (column,) = in_date_order(
            [cells], self.date_order, lambda order: [positions(cells, self.unit, order, self.resolution)]
        )
        return Column._make(None if field is None else field.reshape(()) for field in column)

    def angle(self, name: str) -> np.ndarray:
        (column,) = self.positions([[name]], [])
        self.doubt_north(column, name)
        return wrap(column.value + (0.0 if column.span is None else column.span / 2), self.unit.period)

    def covariate(self, name: str, asked_for: bool = True) -> np.ndarray:
        cells = self.cells(name)
        numeric, absent = cells.holds(Kind.NUMBER), cells.holds(Kind.MISSING)
        if (numeric | absent).all():
            return cells.quantities()
        words = np.flatnonzero(cells.spread(~numeric & ~absent))
        if asked_for and 4 * len(words) <= cells.spread(numeric).sum():
            problem = "is not a number, so the whole column was read as labels"
            remedy = "Correct it, or list it in missing= (--missing)."
            warn(str(cells.source.error(words, problem, remedy)), DataWarning)
        blanks = BLANK_WORDS | {as_word(as_label(code)) for code in self.missing}
        labels: dict[Any, str | None] = {}
        for cell in dict.fromkeys(cells.source.values):
            label = unicodedata.normalize("NFC", as_label(cell))
            labels[cell] = None if as_word(label) in blanks else label
        if (page := self.table.guessed_encoding) and not all(map(str.isascii, labels)):
            example = next(label for label in labels if not label.isascii())
            warn(
                f"{self.table.file} does not say its encoding. Read as {page}, column {name!r} holds "
                f'{example!r}. If that is right, pass encoding="{page}" (--encoding {page}); if not, name '
                "the right one.",
                DataWarning,
            )
        return np.array([labels[cell] for cell in cells.source.values], object)

    def doubt_north(self, column: Column, name: str) -> None:
        if self.calm is not None or self.unit.name not in ("degrees", "compass"):
            return
        values = column.value if column.span is None else column.value[column.span == 0]
        if (values == 0).any() and (values == 360).any() and not (values % 0.5 > 0).any():
            warn(
                f"{self.table.file}: column {name!r} holds both 0 and 360, and both were read as north. "
                "Weather records often write 0 for a calm: if this one does, pass calm=0 (--calm 0).",
                DataWarning,
            )

    def doubt_ordinals(self, column: Column, name: str, all_exact: bool) -> Column:
        """Warn of month or weekday numbers with the remedy for a file, in place of the one for arrays."""
        if self.unit.name not in ("months", "weekdays") or column.turns is not None:
            return column
        values = column.value if column.span is None else column.value[column.span == 0]
        values = values[~np.isnan(values)]
        in_range = ((values >= 1) & (values <= self.unit.period)).all()
        if not (in_range and doubt_about_unit(values, self.unit, all_exact)):
            return column
        if self.numbers is None:
            warn(
                f"{self.table.file}: column {name!r} looks like {str(self.unit)[:-1]} numbers 1 to "
                f"{self.unit.period:g}, but was read as positions that count from 0. For whole {self.unit}, "
                'pass numbers="ordinal" (--numbers ordinal); otherwise numbers="plain" (--numbers plain).',
                DataWarning,
            )
        # Sample doubts only bare numbers.
        return column if column.span is not None else column._replace(span=np.zeros(len(column.value)))


def _names(given: Any, option: str) -> list[str]:
    names = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"{option} must name columns of the file, but holds {given!r}. Give names as text.")
    return names


def _moment_names(given: Any, option: str, unit: Unit) -> list[str]:
    names = _names(given, option)
    if len(names) not in (1, 2):
        raise DataError(f"{option}={given!r} must be one column, or a pair of columns (date, time).")
    if len(names) == 2 and unit.name not in CALENDAR_UNITS:
        raise DataError(f"{option} is a date and a time, which need unit 'hours', 'weekdays' or 'months'.")
    return names


def _length(given: Any, unit: Unit, option: str) -> float:
    value = as_column(given, unit, "width" if option == "end_step" else option).value
    if value.ndim or not 0 <= value < math.inf:
        raise DataError(f"{option}={given!r} must be one length, 0 or more, in the unit of the data.")
    return float(value)


def _check_options(
    path: Any, unit: Unit, window: Any, calm: Any, numbers: Any, date_order: Any, decimal: Any, delimiter: Any
) -> None:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read takes a file's path, not {type(path).__name__}. For columns, use cj.Sample.")
    if window is not None and (not isinstance(window, list | tuple) or len(window) != 2):
        raise DataError("window must be a pair (start, end), of values or of column names.")
    if not (calm is None or isinstance(calm, str) or is_number(calm)):
        raise DataError(
            'calm is the code that the file has for a calm, such as 0 or "C". See also calm_speed.'
        )
    for option, value, choices in (("numbers", numbers, NUMBERINGS), ("date_order", date_order, DATE_ORDERS)):
        if value is not None and value not in tuple(choices):
            raise DataError(f"{option}={value!r} is unknown. {suggest(value, choices)}")
    if (units := NUMBERINGS.get(numbers)) and unit.name not in units:
        raise DataError(f"numbers={numbers!r} does not suit unit={unit.spec!r}. Use {' or '.join(units)}.")
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal={decimal!r} is no decimal mark. Give "." or ",".')
    if delimiter is not None and not (
        isinstance(delimiter, str)
        and len(delimiter) == 1
        and delimiter.isascii()
        and delimiter not in '"\r\n'
    ):
        raise DataError(f'delimiter={delimiter!r} must be one character, such as ";", or "tab".')
