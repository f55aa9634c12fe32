"""Opening a file as a table: delimited text through pandas, and workbooks through calamine."""

from __future__ import annotations

import datetime
import io
import itertools
import os
import re
import zipfile
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np

from circjax.errors import DataError, suggest
from circjax.reading.contents import CODE_PAGES, as_utf8, encoding_of, unpacked
from circjax.reading.header_and_rows import HEAD_ROWS, Table, as_label, header_in, matches
from circjax.reading.layouts import find_layout
from circjax.reading.sheet_sizes import MAX_CELLS, oversized_sheets
from circjax.spelling.cell_kinds import is_number
from circjax.spelling.numerals import LARGEST_EXACT, decimal_marks

_COMMON_BLANKS = ["NA", "NaN", "nan", "N/A", "#N/A", "NULL"]
_DAY_ONE = (datetime.date(1900, 1, 1), datetime.date(1904, 1, 2))


def open_table(
    path: str | os.PathLike[str],
    names: Sequence[str],
    *,
    texts: Sequence[str] = (),
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    sheet: str | None,
) -> Table:
    """The table of a file whose header holds `names`. The columns `texts` keep their cells as typed."""
    file = os.fsdecode(path)
    data = unpacked(file)
    found = encoding_of(data, encoding)
    if found is None:
        table = _workbook_table(data, file, names, sheet)
        table.mark = decimal or table.mark
    elif sheet is not None:
        raise DataError(f"{file} is a text file, which has no sheets. Leave out sheet= (--sheet).")
    else:
        table = _text_table(as_utf8(data, found, file), file, names, texts, delimiter, decimal)
        table.guessed_encoding = found if encoding is None and found in CODE_PAGES else None
    table.keep_data()
    return table


def _require(names: Sequence[str], file: str, header: list[str]) -> None:
    """Report an empty file or an unknown column before the rows are read."""
    if not any(header):
        raise DataError(f"{file} is empty, or has no header in its first {HEAD_ROWS} rows. Check the export.")
    for name in names:
        Table(file, header, [], np.zeros(0)).index(name)


def _sole(marks: set[str]) -> str | None:
    return next(iter(marks)) if len(marks) == 1 else None


def _text_table(
    data: bytes, file: str, names: Sequence[str], texts: Sequence[str], delimiter: str | None, decimal: str | None
) -> Table:
    layout, body = find_layout(data, names, delimiter)
    chosen = layout.delimiter
    top = layout.top
    header = layout.header
    sample = layout.sample
    _require(names, file, header)
    marks = decimal_marks(itertools.chain.from_iterable(sample))
    # Between commas a number has a decimal point, unless quoted numbers say otherwise.
    mark = decimal or (_sole(marks) if chosen != "," else None if "," in marks else ".")
    width = max(map(len, [header, *sample]))
    as_typed = {index for name in texts for index in matches(name, header)}
    numeric = [
        index for index in range(width) if mark and index not in as_typed and _looks_numeric(sample, index, mark)
    ]

    def read(numeric: list[int]) -> Table:
        columns = _split(body, file, top + 1, chosen, width, numeric, mark or ".")
        return Table(file, header, columns, np.arange(len(columns[0])) + top + 2, mark)

    table = read(numeric)
    # Read as numbers, a row of NA looks empty, but it is a record whose value is missing.
    if numeric and len(table.empty_rows()) and any(word.encode() in body for word in _COMMON_BLANKS):
        table = read([])
    for column in table.columns[len(header) :]:
        if (extra := column != "" if column.dtype.kind == "O" else ~np.isnan(column)).any():
            raise _too_many_cells(file, table.rows[extra][0], chosen)
    del table.columns[len(header) :]
    return table


def _looks_numeric(sample: list[list[str]], index: int, mark: str) -> bool:
    """Whether pandas may read a column as numbers. It must not where a leading zero means a clock time."""
    plain = re.compile(rf"-?(0|[1-9]\d*)(\{mark}\d+)?([eE][+-]?\d+)?|{'|'.join(_COMMON_BLANKS)}|")
    cells = [row[index].strip() for row in sample if index < len(row)]
    return any(cells) and all(map(plain.fullmatch, cells))


def _split(
    body: bytes, file: str, above: int, delimiter: str, width: int, numeric: list[int], mark: str
) -> list[np.ndarray]:
    """The columns of the text below a header, which has `above` rows above its first."""
    import pandas as pd

    def parse(numeric: list[int]) -> list[np.ndarray]:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(width),
            index_col=False,
            dtype={index: object for index in range(width) if index not in numeric},
            na_values={index: ["", *_COMMON_BLANKS] for index in numeric},
            keep_default_na=False,
            na_filter=bool(numeric),
            decimal=mark,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,  # In chunks, pandas guesses each one's types, and cuts a long row that starts one.
        )
        return [frame[index].to_numpy() for index in range(width)]

    if not body or body.isspace():
        return [np.zeros(0, object)] * width
    try:
        columns = parse(numeric)
        clean = [index for index in numeric if _is_exact(columns[index])]
        columns = columns if clean == numeric else parse(clean)
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise _too_many_cells(file, int(line[1]) + above, delimiter) from None
        if row := re.search(r"inside string starting at row (\d+)", str(error)):
            problem = f"row {int(row[1]) + above + 1} opens a quotation mark that is never closed"
            raise DataError(f"{file}: {problem}. Close or remove it.") from None
        raise DataError(f"{file} cannot be split into columns ({error}). Save it again as CSV.") from None
    return [column.astype(float, copy=False) if index in clean else column for index, column in enumerate(columns)]


def _is_exact(column: np.ndarray) -> bool:
    """Whether a column holds numbers that floats can tell apart, as they cannot long identifiers."""
    return column.dtype.kind in "fiu" and not (np.isfinite(column) & (np.abs(column) >= LARGEST_EXACT)).any()


def _too_many_cells(file: str, row: int, delimiter: str) -> DataError:
    return DataError(
        f"{file}: row {row} has more cells than the header. Put quotation marks round any value that "
        f"holds {delimiter!r}, give every column a name, or name the right separator with delimiter= (--delimiter)."
    )


def _workbook_table(data: bytes, file: str, names: Sequence[str], sheet: str | None) -> Table:
    import python_calamine

    try:
        oversized = oversized_sheets(data, file, sheet)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"{file} has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        titles = [title for title in (book.sheet_names if sheet is None else [sheet]) if title not in oversized]
        sheets = {title: book.get_sheet_by_name(title, load_merged_cells=False) for title in titles}
    except (python_calamine.CalamineError, zipfile.BadZipFile, ParseError) as error:
        raise DataError(f"{file} is neither text nor a readable workbook ({error}). Save it as xlsx or CSV.") from None
    heads = {
        title: [list(map(as_label, row)) for row in page.to_python(skip_empty_area=False, nrows=HEAD_ROWS)]
        for title, page in sheets.items()
    }
    found = {title: header_in(head, names) for title, head in heads.items()}
    complete = [title for title, (score, _) in found.items() if score[0] == len(names)]
    if oversized and not complete:
        title, corner = next(iter(oversized.items()))
        raise DataError(
            f"{file} has a sheet that reaches to {corner}, past the limit of {MAX_CELLS:,} cells. Delete the stray "
            f"cells of {title!r}, or save the table as CSV."
        )
    best = max(score for score, _ in found.values())
    if len(complete) > 1:
        raise DataError(
            f"{file}: the sheets {', '.join(map(repr, complete))} each have these columns. "
            f'Choose one, as in sheet="{complete[0]}" (--sheet "{complete[0]}").'
        )
    title = next(title for title, (score, _) in found.items() if score == best)
    top = found[title][1]
    header = heads[title][top] if heads[title] else []
    _require(names, file, header)
    rows = sheets[title].to_python(skip_empty_area=False, preserve_errors=True)[top + 1 :]
    columns = [_sheet_column(cells) for cells in zip(*rows, strict=True)]
    marks = decimal_marks(cell for row in rows[:HEAD_ROWS] for cell in row if isinstance(cell, str))
    return Table(file, header, columns, np.arange(len(rows)) + top + 2, _sole(marks))


def _sheet_column(cells: Sequence[Any]) -> np.ndarray:
    from python_calamine import CellError

    # An error is the text that the sheet shows, as it is in a CSV file.
    shown = (cell.value if isinstance(cell, CellError) else cell for cell in cells)
    values = [cell.strip() if isinstance(cell, str) else cell for cell in shown]
    if all(value == "" or is_number(value) for value in values):
        return np.array([np.nan if value == "" else value for value in values], float)
    # A sheet stores 24:00 as its day 1, in either of its two calendars.
    if any(isinstance(value, datetime.time) for value in values):
        values = ["24:00" if value in _DAY_ONE else value for value in values]
    # A sheet cannot tell a date from its midnight. Among date-times it is midnight, not the whole day.
    if any(isinstance(value, datetime.datetime) for value in values):
        midnight = datetime.time()
        values = [datetime.datetime.combine(v, midnight) if type(v) is datetime.date else v for v in values]
    return np.array(values, object)
