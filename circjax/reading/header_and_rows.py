"""Finding the table in a grid of cells: its header, its named columns, and the rows that are data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from circjax.errors import DataError, DataWarning, suggest, warn
from circjax.spelling.cell_kinds import Cells, Kind, Source
from circjax.spelling.lookalikes import plain_label
from circjax.spelling.numerals import as_word, label_text, tidy

# The header must lie within this many rows of the top.
HEAD_ROWS = 200

_TOTAL = re.compile(r"(grand )?totals?:?|sum:?")
_UNIT = re.compile(
    r"[(\[]\D*[)\]]|°[cf]?|%|-|deg(rees?)?|rad(ians?)?|h|hours?|hh:mm(:ss)?|[dmy]{2,4}([-/.][dmy]{2,4}){2}.*"
    r"|k?m|[cm]m|kg|m/s|km/h|mph|kts?|knots|h?pa|utc|count|units?"
    r"|y(ea)?r|mo(nth)?|d[ay]y?|day|hr|mi?n|s(ec(onds?)?)?|deg[ctf]|degrees?[_ ]\w+"
    r"|(\w+ )*\w+[/ ]\w+-?[12]|\w+/\w+|ft|nmi|mb(ar)?"
    r"|ts|rn|avg|smp|wvc|float\d*|int(eger)?\d*|double|real|num(eric|ber)?|str(ing)?|text|date(time)?|%.+|\d+[sdn]"
)
_MOST_ROWS_OF_UNITS = 5
SHEET_ERROR = re.compile(r"#(REF|DIV/0|VALUE|NUM|NULL|SPILL|CALC)!|#NAME\?", re.IGNORECASE)


class NoColumn(DataError):
    """A file lacks the column with this `name`."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


@dataclass
class Table:
    """The rows of a file below its header."""

    file: str
    names: list[str]
    columns: list[np.ndarray]
    """Floats where every cell is a plain number or missing; otherwise objects, with "" for an empty cell."""
    rows: np.ndarray
    """Each row's number as a spreadsheet shows it."""
    mark: str | None = None
    """The decimal mark, if the file as a whole shows it."""
    guessed_encoding: str | None = None

    def has(self, name: str) -> bool:
        return bool(matches(name, self.names))

    def index(self, name: str) -> int:
        found = matches(name, self.names)
        if not found:
            raise NoColumn(f"{self.file} has no column {name!r}. {suggest(name, filter(None, self.names))}", name)
        if len(found) > 1:
            numbers = " and ".join(str(index + 1) for index in found)
            raise DataError(f"{self.file}: columns {numbers} are each called {name!r}. Rename all but one.")
        return found[0]

    def source(self, column: str | int) -> Source:
        index = self.index(column) if isinstance(column, str) else column
        return Source(self.columns[index], self.names[index], self.file, self.rows)

    def empty_rows(self) -> np.ndarray:
        """The positions of the rows with nothing in them."""
        at = np.arange(len(self.rows))
        for column in sorted(self.columns, key=lambda column: column.dtype.kind == "O"):
            cells = column if len(at) == len(column) else column[at]
            at = at[cells == ""] if cells.dtype.kind == "O" else at[np.isnan(cells)]
        return at

    def keep_data(self) -> None:
        """Drop the empty rows, any rows of units or formats below the header, and a row of totals at the bottom."""
        self.drop(self.empty_rows())
        if len(self.rows) and self._words(-1) == ["```"]:  # copied from a page with its code fence
            self.drop([-1])
        for count in range(_MOST_ROWS_OF_UNITS):
            if not (len(self.rows) and self._has_units(is_below_units=count > 0)):
                break
            self.drop([0])
        if len(self.rows) and self._has_totals():
            warn(f"{self.file}: row {self.rows[-1]} holds totals, so it was left out.", DataWarning)
            self.drop([-1])
        if not len(self.rows):
            raise DataError(f"{self.file} has a header but no rows below it. Check the export.")

    def _has_units(self, is_below_units: bool) -> bool:
        """Whether the first row is a further header. One of its cells must stand above numbers, as `M` is also a label.

        It holds only units. Or it has no cell that could be a record's, and starts with `#`, holds mostly units,
        has words above two columns of numbers, or lies below such a row.
        """
        words = self._words(0)
        filled = [column for column in self.columns if not is_empty(column[0])]
        above_numbers = np.array([bool(re.search(r"\d", str(column[1:20].tolist()))) for column in filled])
        if not above_numbers.any():
            return False
        units = sum(bool(_UNIT.fullmatch(word.removeprefix("#"))) for word in words)
        if units == len(words):
            return True
        cells = Cells(Source(np.array([column[0] for column in filled], object), ""))
        is_unreadable = cells.spread(cells.holds(Kind.UNREADABLE))
        is_word = cells.holds(Kind.UNREADABLE, Kind.MISSING, Kind.WEEKDAY, Kind.COMPASS_POINT)  # as `mo` and `s` are
        is_marked = words[0].startswith("#") or 2 * units > len(words) or (is_below_units and len(self.columns) > 1)
        if not (is_word.all() and (is_marked or np.count_nonzero(is_unreadable & above_numbers) > 1)):
            return False
        has_errors = any(SHEET_ERROR.fullmatch(word) for word in words)
        return not has_errors and not any((column[1:] == column[0]).any() for column in filled)

    def _has_totals(self) -> bool:
        """Whether the last row starts with a word such as `Total` that is not one of its column's labels."""
        for column in self.columns:
            if not is_empty(column[-1]):
                is_total = _TOTAL.fullmatch(as_word(str(column[-1])))
                return bool(is_total) and not (column[:-1] == column[-1]).any()
        return False

    def _words(self, position: int) -> list[str]:
        return [as_word(str(column[position])) for column in self.columns if not is_empty(column[position])]

    def drop(self, positions: Any) -> None:
        if len(positions):
            self.columns = [np.delete(column, positions) for column in self.columns]
            self.rows = np.delete(self.rows, positions)


def as_label(cell: Any) -> str:
    """A cell of a sheet as the text that it shows."""
    return plain_label(label_text(cell))


def is_empty(cell: Any) -> bool:
    return cell == "" or cell != cell


def _key(name: str) -> str:
    return re.sub(r"^#|[\s_]+", "", tidy(name).casefold())


def matches(name: str, header: Sequence[str]) -> list[int]:
    """The columns with this name or, failing that, with this name in another case or spacing."""
    key = _key(name)
    loose = [index for index, cell in enumerate(header) if key and _key(cell) == key]
    return [index for index in loose if header[index].strip() == name.strip()] or loose


def header_in(head: Sequence[Sequence[str]], names: Sequence[str]) -> tuple[tuple[int, int], int]:
    """The likeliest header among a file's first rows: how many names and filled cells it has, and its index.

    A title may repeat a column's name, so the fuller row wins. With no name found, the first row that is
    about as full as any is taken, for the message to list.
    """
    if not head:
        return (0, 0), 0
    wanted = [_key(name) for name in names]
    scores = []
    for row in head:
        keys = [key for key in map(_key, row) if key]
        scores.append((sum(key in keys for key in wanted), len(keys)))
    best = max(scores)
    if best[0] == 0:
        best = next(score for score in scores if 2 * score[1] > best[1] or best[1] == 0)
    return best, scores.index(best)
