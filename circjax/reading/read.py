"""Reading a Sample from a file."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from circjax.data.columns.arguments import as_column, check_ends
from circjax.data.columns.moments import has_offsets
from circjax.data.effort.sun_time import sun_columns
from circjax.data.row_builder import UnclearNumbers
from circjax.data.sample import Sample
from circjax.errors import DataError, RowError, name_rows, suggest
from circjax.reading.codes import Codes, listed_values
from circjax.reading.column_roles import Interpreter
from circjax.reading.file_formats import open_table
from circjax.reading.header_and_rows import Table
from circjax.spelling.bare_numbers import check_numbering
from circjax.spelling.calendar_parts import MOST_PARTS
from circjax.spelling.cell_kinds import is_number
from circjax.spelling.column import Column
from circjax.spelling.date_order import DATE_ORDERS
from circjax.spelling.doubts.reasons import AS_WRITTEN, bare_values, doubt_about_ordinals, is_numeric
from circjax.spelling.positions import given_position, lengths, parse_ends
from circjax.spelling.zones import as_zone, on_one_clock, warn_if_unused
from circjax.units import CALENDAR_UNITS, Unit, UnitLike, as_unit


def read(
    path: str | os.PathLike[str],
    *,
    start: str | Sequence[str] | None = None,
    end: str | Sequence[str] | None = None,
    unit: UnitLike,
    width: str | float | datetime.timedelta | None = None,
    weights: str | None = None,
    window: Sequence[Any] | None = None,
    resolution: float | str | None = None,
    end_step: float | str | None = None,
    calm: float | str | Sequence[float | str] | None = None,
    calm_speed: str | None = None,
    covariates: str | Sequence[str] | bool | None = None,
    circular: str | Sequence[str] | None = None,
    labels: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    missing: float | str | Sequence[Any] | Mapping[str, Any] | None = None,
    numbers: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    tz: str | datetime.tzinfo | None = None,
    clusters: str | Sequence[str] | None = None,
    effort: str | float | Sample | None = None,
    calm_below: float | None = None,
    sun: Sequence[float | str] | None = None,
    signed: bool = False,
    row_numbers: str | None = None,
    survey_weights: str | None = None,
    watched: Sequence[Any] | None = None,
) -> Sample:
    """Read a CSV, TSV or Excel file, of up to 1 GB, as a `Sample`.

    The header is the row that holds the named columns, in any case or spacing. Empty rows are skipped.
    The file may be packed as gz, bz2, xz or a zip of one file.

    Args:
        path: The file.
        start, end: A column each; or several, from the largest part to the smallest, as in `(date, time)`,
            `(hour, minute)` or `(year, month, day, hour, minute)`. Without `end` and `width`, a cell such as
            `19:00-20:00` or `1979-01-15/30` gives both ends.
        unit: As for `Sample`.
        width: A column, or one length for all rows, such as `1` or `"0:30"`. With `end` and no `start`, the rows are
            bins that end there.
        weights, survey_weights: A column each, as for `Sample`.
        watched: `(first, last)`, as for `Sample`. The dates are read with `date_order` and `tz`.
        window: A pair of values, such as `("18:00", "06:00")`, or of columns.
        resolution: The step to which values were rounded. It is also the width of a compass point.
            `"month"` makes each date stand for its whole month.
        end_step: The end column names the last step of this length, so arcs stop at `end + end_step`.
        calm: The code for a calm in the direction column, such as `0` or `"C"`; or a list of codes for no
            direction, such as `[0, "VRB"]`.
        calm_speed, calm_below: A column of speeds. Rows where it is 0, or below that limit, are calm.
        covariates: The columns to keep, or True for all the others.
        circular: Covariates that are angles in `unit`. Each is the middle of its arc, or NaN if calm.
        labels: Covariates to keep as text even if they look like numbers, such as the codes 007 and 1.10.
        where: Keep only the rows with this label, or one of this list of labels, in each named column.
        missing: Further codes for a missing value, such as `999` or `"VRB"`. Or those of each column,
            as in `{"dir": 999, "speed": [99, -1]}`.
        numbers: What bare numbers stand for: `"plain"` (as written, in `unit`), `"hhmm"` (705 is 07:05),
            `"days"` (spreadsheet dates and fractions of a day), `"ordinal"` (whole months or weekdays,
            with January or Monday as 1), or `"unix"` (seconds since 1970, in UTC).
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 03/04/20.
        decimal: `"."` or `","`, for numbers such as 1,234.
        delimiter: The character between cells.
        encoding: The encoding of a text file.
        sheet: The name of a workbook's sheet.
        tz, signed: As for `Sample`.
        sun: `(latitude, longitude)` for sun time, as for `Sample`: each a number or a column.
        row_numbers: Keep each row's number, as a spreadsheet shows it, as a covariate of this name.
        clusters: A column of labels, or several to combine. Rows that share one are not independent.
        effort: A column with a number for each bin, such as the traps set, or 1 for all. Or a `Sample` of the arcs
            watched, whose covariates are then read from the file too, to match the rows on.

    Raises:
        DataError: For a bad cell, with its row, column and text; or for an ambiguity, with the option that
            settles it.
    """
    unit = as_unit(unit)
    zone = as_zone(tz, unit)
    unit = dataclasses.replace(unit, zone=zone or unit.zone, is_solar=unit.is_solar or sun is not None)
    of_sun = [name for name in sun if isinstance(name, str)] if isinstance(sun, list | tuple) else []
    sun_columns(sun, unit, dict.fromkeys(of_sun))
    calm_codes = [] if calm is None else list(calm) if isinstance(calm, list | tuple) else [calm]
    _check_calms(calm_codes, calm_speed, calm_below)
    words = {"numbers": numbers, "date_order": date_order, "decimal": decimal, "delimiter": delimiter}
    for option, value in (words | {"encoding": encoding, "sheet": sheet}).items():
        if not isinstance(value, str | None):
            raise DataError(f"{option}={value!r} must be text. Put it in quotation marks.")
    delimiter = "\t" if delimiter in ("tab", r"\t") else " " if delimiter == "space" else delimiter
    _check_options(path, unit, window, numbers, date_order, decimal, delimiter)
    check_ends(start, end, width)
    ends = [_moment_names(names, name, unit) for name, names in (("start", start), ("end", end)) if names is not None]
    if numbers == "unix" and any(len(names) > 1 for names in ends):
        raise DataError('With numbers="unix" one column holds both the date and the time. Name it alone.')
    common_width = _common_width(width, unit)
    singles = {"width": width if common_width is None else None, "calm_speed": calm_speed}
    singles |= {"weights": weights, "survey_weights": survey_weights}
    singles["effort"] = None if isinstance(effort, Sample) or (is_number(effort) and effort == 1) else effort
    used = [name for names in ends for name in names]
    used += [_names([name], option)[0] for option, name in singles.items() if name is not None]
    angles = _names(circular, "circular")
    kept = [] if isinstance(covariates, bool) else _names(covariates, "covariates")
    texts = _names(labels, "labels")
    for name, values in _matched_on(effort).items():
        if name not in kept + angles + texts:
            (kept if values.dtype.kind in "fiu" else texts).append(name)
    grouping = _names(clusters, "clusters")
    codes = Codes.of(missing)
    if where is not None and not isinstance(where, Mapping):
        raise DataError('where must map columns to the labels to keep, as in where={"station": "EWR"}.')
    as_typed = texts + grouping + _names(list(where or {}), "where")
    period = _period(watched, unit, date_order)
    table = open_table(
        path,
        used + kept + angles + of_sun + as_typed + list(codes.by_column),
        texts=as_typed,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        sheet=sheet,
    )
    by_month = isinstance(resolution, str) and resolution == "month"
    step = None if resolution is None or by_month else _length(resolution, unit, "resolution")
    reader = Interpreter(table, unit, step, calm_codes, codes, numbers, date_order, zone)
    for name, wanted in (where or {}).items():
        reader.keep(name, listed_values(wanted, "where", 'where={"station": ["EWR", "JFK"]}'))

    edges = [] if window is None else [[edge] for edge in window if reader.is_column(edge, window)]
    with _rows_of(table):
        arc, window_columns = reader.positions(ends, edges, ranges=end is None and width is None)
    if calm is not None and arc[0].calm is None:
        arc[0] = arc[0]._replace(calm=np.zeros(len(table.rows), bool))
    first = None if start is None else arc.pop(0)
    # A program may count its months from 0, but a file with one width for all rows hardly does.
    has_one_width = common_width is not None and numbers is None
    if has_one_width and first and is_numeric(first) and (doubt := doubt_about_ordinals(bare_values(first), unit)):
        raise DataError(f"{table.file}: {doubt} {AS_WRITTEN}")
    last = arc[0] if arc else None
    if end_step is not None:
        last = _with_last_step(last, end_step, unit, beside_hours=len(ends[-1]) > 1)
    calms = None if calm_speed is None else reader.calms(calm_speed, calm_below)
    has_widths = isinstance(width, str) and table.has(width)
    if window is not None:
        from_file = iter(window_columns)
        window = [
            next(from_file) if [edge] in edges else given_position(edge, unit, "window", numbers, date_order, step)
            for edge in window
        ]
        if len(edges) < 2:
            window = on_one_clock(
                dict(zip(("the window's start", "the window's end"), window, strict=True)), unit, zone
            )

    with _rows_of(table):
        values = {name: reader.angle(name) if name in angles else reader.covariate(name) for name in kept + angles}
    values |= {name: reader.labels(name) for name in texts}
    if covariates is True:
        taken = {table.index(name) for name in used + angles + texts + [edge for (edge,) in edges]}
        others = [name for index, name in enumerate(table.names) if name and index not in taken]
        values = {name: reader.covariate(name, asked_for=False) for name in others} | values
    values |= dict.fromkeys(_names(row_numbers, "row_numbers"), table.rows)
    with _rows_of(table):
        sample = Sample(
            first,
            last,
            unit=unit,
            width=lengths(reader.cells(str(width)), unit) if has_widths else common_width,
            weights=None if weights is None else reader.weights(weights),
            survey_weights=None if survey_weights is None else reader.weights(survey_weights),
            watched=period,
            window=window,
            resolution=resolution if by_month else step,
            calm=calms,
            covariates=values,
            clusters=tuple(map(reader.labels, grouping)) or None,
            effort=reader.cells(effort).quantities() if isinstance(effort, str) else effort,
            sun=None if sun is None else tuple(map(reader.degrees, sun)),
            signed=signed,
            numbers=numbers,
        )
    reader.check_codes([*(names[-1] for names in ends), *angles])
    if all(sample.covariates[name].dtype == values[name].dtype for name in values) and not has_offsets(effort):
        warn_if_unused(zone, reader.read_so_far)
    return sample


def _matched_on(effort: Any) -> dict[str, Any]:
    """The covariates of a `Sample` of effort. Its own bad rows are refused here, lest they pass for the file's."""
    if not isinstance(effort, Sample):
        return {}
    if (moments := effort.directed & (effort.width == 0)).any():
        rows = name_rows(np.flatnonzero(moments).tolist()).lower()
        raise DataError(f"effort: {rows}: the effort is a single moment. Give the arc that was watched.")
    return effort.covariates


@contextlib.contextmanager
def _rows_of(table: Table) -> Iterator[None]:
    """Have errors name rows as a spreadsheet numbers them."""
    try:
        yield
    except RowError as error:
        rows = name_rows(table.rows[error.rows].tolist()).lower()
        raise DataError(f"{table.file}: {rows}: {error.problem}. {error.remedy}") from None
    except UnclearNumbers as error:
        raise DataError(f"{table.file}: {error}") from None


def _period(watched: Any, unit: Unit, date_order: str | None) -> Any:
    """A pair of dates, read as the file's are. `Sample` refuses anything else."""
    if not (isinstance(watched, list | tuple) and len(watched) == 2):
        return watched
    ends = {"watched[0]": np.array(watched[0], object), "watched[1]": np.array(watched[1], object)}
    try:
        return on_one_clock(parse_ends(ends, unit, None, date_order), unit, unit.zone)
    except RowError as error:
        raise DataError(f"In watched=, {error.problem}. {error.remedy}") from None


def _common_width(width: Any, unit: Unit) -> float | None:
    """The one length that `width` gives for all rows, or None if it can only name a column."""
    if width is None:
        return None
    try:
        return _length(width, unit, "width")
    except DataError:
        if isinstance(width, str):
            return None
        raise


def _with_last_step(last: Column | None, end_step: float | str, unit: Unit, beside_hours: bool) -> Column:
    """The end column, with each value standing for a whole step."""
    if last is None:
        raise DataError("end_step= says where the values of the end column stop. Give end= as well.")
    if beside_hours and unit.name != "hours" and ":" not in str(end_step):
        raise DataError(
            f"end_step={end_step} could be in hours, as the time column is, or in the unit, {unit}. Write it as a "
            'duration, such as end_step="1:00" (--end-step 1:00).'
        )
    span = 0.0 if last.span is None else last.span
    return last._replace(span=np.maximum(span, _length(end_step, unit, "end_step")))


def _names(given: Any, option: str) -> list[str]:
    names = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"{option} must name columns of the file, but holds {given!r}. Give names as text.")
    return names


def _moment_names(given: Any, option: str, unit: Unit) -> list[str]:
    names = _names(given, option)
    if not 1 <= len(names) <= MOST_PARTS:
        raise DataError(f"{option}={given!r} must be one column, or up to {MOST_PARTS}, such as (date, time).")
    if len(names) > 1 and unit.name not in CALENDAR_UNITS:
        raise DataError(f"{option} is a date and a time, which need unit 'hours', 'weekdays', 'months' or 'year'.")
    return names


def _length(given: Any, unit: Unit, option: str) -> float:
    value = as_column(given, unit, "width" if option == "end_step" else option).value
    if value.ndim or not 0 <= value < math.inf:
        raise DataError(f"{option}={given!r} must be one length, 0 or more, in the unit of the data.")
    return float(value)


def _check_calms(codes: list[Any], speed: str | None, below: Any) -> None:
    if not all(isinstance(code, str) or is_number(code) for code in codes):
        raise DataError('calm is the code that the file has for a calm, such as 0 or "C". See also calm_speed.')
    if below is not None and speed is None:
        raise DataError("calm_below= is a limit for the speed. Name the column of speeds with calm_speed=.")
    if below is not None and not (is_number(below) and 0 < below < math.inf):
        raise DataError(f"calm_below={below!r} must be a speed above 0, in the unit of its column.")


def _check_options(
    path: Any, unit: Unit, window: Any, numbers: Any, date_order: Any, decimal: Any, delimiter: Any
) -> None:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read takes a file's path, not {type(path).__name__}. For columns, use cj.Sample.")
    if window is not None and (not isinstance(window, list | tuple) or len(window) != 2):
        raise DataError("window must be a pair (start, end), of values or of column names.")
    check_numbering(numbers, unit)
    if date_order is not None and date_order not in tuple(DATE_ORDERS):
        raise DataError(f"date_order={date_order!r} is unknown. {suggest(date_order, DATE_ORDERS)}")
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal={decimal!r} is no decimal mark. Give "." or ",".')
    if delimiter is not None and not (
        isinstance(delimiter, str) and len(delimiter) == 1 and delimiter.isascii() and delimiter not in '"\r\n'
    ):
        raise DataError(f'delimiter={delimiter!r} must be one character, such as ";", or "tab" or "space".')
