"""How a text file is laid out: what separates its cells, where its header is, and whether its rows have names."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from circjax.reading.header_and_rows import HEAD_ROWS, header_in

_DELIMITERS = (",", ";", "\t", "|")
_QUOTED = rb'"[^"\n]*"'
_NAME_AND_CELL = re.compile(_QUOTED + rb" +[^\s,;|]")
# R's write.table puts no quotes round a date-time, although it holds a space.
_SPACED_MOMENT = re.compile(_QUOTED + rb"|(?<!\S)(\d{4}-\d\d-\d\d) (?=\d\d:\d\d)")


class TextLayout(NamedTuple):
    """The top of a text, split at one delimiter."""

    delimiter: str
    score: tuple[int, int]
    """How many of the wanted names the header has, and how many filled cells."""
    top: int
    """The number of rows above the header."""
    header: list[str]
    sample: list[list[str]]
    """The first rows below it."""
    header_at: int
    body_at: int
    """Where the header and the rows below it start, in bytes."""

    @property
    def records(self) -> list[list[str]]:
        return [row for row in self.sample if any(row)]


def find_layout(data: bytes, names: Sequence[str], delimiter: str | None) -> tuple[TextLayout, bytes]:
    """The layout whose header holds the most of `names`, and the text below that header."""
    if delimiter is None and (declared := re.match(rb'"?sep=([ -~\t])"?\n', data)):
        delimiter = declared[1].decode()
    tried = [_split_top(data, names, each) for each in ([delimiter] if delimiter else _DELIMITERS)]
    layout = max(tried, key=lambda each: each.score)
    if delimiter is None and (layout.score[0] < len(names) or len(layout.header) == 1):
        spaced = _split_top(data, names, " ")
        layout = spaced if _is_spaced(data, spaced, layout) else layout
    if layout.delimiter == " " and _has_split_moments(layout):
        body = _SPACED_MOMENT.sub(lambda found: found[1] + b"T" if found[1] else found[0], data[layout.body_at :])
        data = data[: layout.body_at] + body
        layout = _split_top(data, names, " ")
    if _has_row_names(data, layout):
        layout = layout._replace(header=["", *layout.header])
    elif delimiter is None and len(layout.header) == 1 and any(len(row) > 1 for row in layout.sample):
        layout = _split_top(data, names, ";")  # In a single column, a comma is a decimal mark.
    return layout, data[layout.body_at :]


def _split_top(data: bytes, names: Sequence[str], delimiter: str) -> TextLayout:
    stream = io.BytesIO(data)
    lines = (line.decode().strip() if delimiter == " " else line.decode() for line in stream)
    rows = []
    starts = [0]
    try:
        for row in itertools.islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 2 * HEAD_ROWS):
            rows.append(row)
            starts.append(stream.tell())
    except csv.Error:
        pass  # An endless field: the delimiter is wrong, or pandas will report the open quotation mark.
    if not rows:
        return TextLayout(delimiter, (0, 0), 0, [], [], 0, 0)
    score, top = header_in(rows[:HEAD_ROWS], names)
    header = [name.strip() for name in rows[top]]
    return TextLayout(delimiter, score, top, header, rows[top + 1 :], starts[top], starts[top + 1])


def _is_spaced(data: bytes, spaced: TextLayout, rival: TextLayout) -> bool:
    """Whether spaces separate the cells. They are also found within names and cells, so this takes evidence."""
    line = data[spaced.header_at : spaced.body_at].strip()
    unquoted = re.sub(_QUOTED, b"", line)
    full_rows = sum(len(row) >= len(spaced.header) for row in spaced.records)
    if any(each.encode() in unquoted for each in _DELIMITERS) or 2 * full_rows < len(spaced.records):
        return False
    if len(spaced.header) == 1:
        return bool(line.startswith(b'"') and _NAME_AND_CELL.match(data, spaced.body_at))
    return spaced.score[0] > rival.score[0] or (rival.score[0] == 0 and not unquoted.strip())


def _counts_rows(layout: TextLayout) -> bool:
    """Whether each row has one cell more than the header, and those are 1, 2, 3 and so on."""
    width = len(layout.header) + 1
    return all(len(row) == width and row[0] == str(number) for number, row in enumerate(layout.records, 1))


def _has_split_moments(layout: TextLayout) -> bool:
    """Whether rows are too long for the header because the spaces within date-times split them."""
    too_long = [row for row in layout.records if len(row) > len(layout.header)]
    has_moments = any(re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d", " ".join(row)) for row in too_long)
    return has_moments and not _counts_rows(layout)


def _has_row_names(data: bytes, layout: TextLayout) -> bool:
    """Whether each row starts with a name that has no cell in the header, as R writes them.

    An unquoted decimal comma or a last column without a name also makes rows too long, and must stay an error.
    """
    rows = layout.records
    if not rows or any(len(row) != len(layout.header) + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    first_line = io.BytesIO(data[layout.body_at : layout.body_at + 10_000].lstrip()).readline().strip()
    if not (first_line.startswith(b'"') and data.startswith(b'"', layout.header_at)):
        return layout.delimiter != "," and len(rows) > 1 and _counts_rows(layout)
    # Other programs quote every cell, but R quotes no number.
    quotes_numbers = re.search(rb'."-?[\d.]+"', first_line) and not re.sub(_QUOTED + rb"|[\s,;|]", b"", first_line)
    is_distinct = len({row[0] for row in rows}) == len(rows)
    return _counts_rows(layout) or (is_distinct and not quotes_numbers)
