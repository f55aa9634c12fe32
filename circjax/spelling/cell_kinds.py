"""What each cell of a column says, before any unit is applied.

Equal cells are read once. The rest are grouped by shape (`9999-99-99 99:99`), so that a pattern is matched
once a shape and the digits of the whole group are read with array arithmetic.
"""

from __future__ import annotations

import datetime
import decimal
import enum
import numbers
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from circjax.errors import DataError, RowError, name_rows
from circjax.spelling import date_patterns as dates
from circjax.spelling import numerals
from circjax.units import COMPASS_POINTS, SUN_EVENTS

LONGEST_CELL = 80
_TRIAL_ROWS = 20_000
_DEGREES = r"\s*(?:°|deg(?:rees?)?)"
_ANGLE = re.compile(rf"(?P<number>[9.,e+-]+){_DEGREES}\s?t?")
_SEXAGESIMAL = re.compile(rf"(?P<hour>9{{1,3}}){_DEGREES}\s*(?P<minute>99?)'(?:\s*(?P<second>99?)(?:\"|''))?")
# A surveyor's bearing, such as N30E: so many degrees from north or south, towards east or west.
_QUADRANT = re.compile(
    rf"(?P<pole>[ns])\.?\s*(?P<number>99?(?:[.,]9+)?)(?:{_DEGREES}(?:\s*(?P<minute>99?)')?)?\s*(?P<side>[ew])\.?"
)
_DURATION = re.compile(r"pt(?P<number>-?9+\.9+)s")
_MONTH_NUMBERS = dates.MONTH_NUMBERS | dates.ROMAN_MONTHS
# Each point with its opposite, as in NE-SW.
_AXES = [point + COMPASS_POINTS[index - 8] for index, point in enumerate(COMPASS_POINTS)]


class Kind(enum.IntEnum):
    """What a cell holds. The names are used in messages."""

    UNREADABLE = 0
    MISSING = enum.auto()
    CALM = enum.auto()
    NUMBER = enum.auto()
    NUMBER_OF_DEGREES = enum.auto()
    COMPASS_POINT = enum.auto()
    COMPASS_AXIS = enum.auto()
    CLOCK_TIME = enum.auto()
    DURATION = enum.auto()
    WEEKDAY = enum.auto()
    DATE = enum.auto()
    MONTH = enum.auto()
    DAY_OF_THE_YEAR = enum.auto()
    YEAR = enum.auto()
    SUN_EVENT = enum.auto()
    WEEK = enum.auto()
    QUARTER = enum.auto()


class Source(NamedTuple):
    """A column as it was given, and where the user will find it."""

    values: np.ndarray
    name: str
    file: str | None = None
    rows: np.ndarray | None = None
    """Each value's row in the file, counted from 1."""

    @property
    def if_missing(self) -> str:
        """The remedy for a cell that stands for a missing value."""
        return "list it in missing= (--missing)" if self.file else "use None if it is missing (missing= in cj.read)"

    def error(self, positions: np.ndarray, problem: str, remedy: str) -> DataError:
        """The error for some cells, which quotes the first. `problem` goes on from `which`."""
        cell = self.values.flat[positions[0]]
        text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()
        text = repr(text if len(text) <= LONGEST_CELL else text[:LONGEST_CELL] + "...")
        is_blank = (isinstance(cell, float) and np.isnan(cell)) or text == "''"
        holds = f"holds {'no value' if is_blank else text}, which {problem}"
        if self.rows is not None:
            first, *others = self.rows[positions].tolist()
            also = f" See also {name_rows(others).lower()}." if others else ""
            return DataError(f"{self.file}: row {first}, column {self.name!r} {holds}. {remedy}{also}")
        if "(--" in remedy and "numbers=" not in remedy:
            remedy += " (Only cj.read and the command line take such options.)"
        if self.values.ndim == 1:
            return RowError(positions.tolist(), f"{self.name} {holds}", remedy)
        index = [int(i) for i in np.unravel_index(positions[0], self.values.shape)]
        return DataError(f"{self.name}{index or ''} {holds}. {remedy}")


class Cells:
    """The fields of a column's distinct cells. `spread` takes them back to the rows.

    Attributes:
        number: A number, degrees, the index of a compass point or weekday, a week, a quarter, or a duration in seconds.
        clock: Seconds since midnight, or NaN.
        offset, zone_name: As in a `Column`.
        year, month, day: As written, taking the day to come first where the order is open. No year is -1.
            The `day` of a week is the one that it starts on: 0 for Monday, or -1 for Sunday.
        open_order: The separator of a date such as 03/04/2020, as a character code; otherwise 0.
        padded: Whether a number has a leading zero and four digits, as 0705 and 07.05 do.
    """

    codes: np.ndarray | None
    texts: np.ndarray | None

    def __init__(
        self, source: Source, *, mark: str | None = None, missing: Sequence[Any] = (), calm: Sequence[Any] = ()
    ) -> None:
        self.source = source
        values = source.values.ravel()
        self.codes, self.texts = (None, None) if values.dtype.kind in "fiu" else _distinct_texts(values)
        size = len(values if self.texts is None else self.texts)
        self.kind = np.zeros(size, np.int8)
        self.number = np.full(size, np.nan)
        self.clock = np.full(size, np.nan)
        self.year, self.month, self.day = (np.zeros(size, np.int32) for _ in range(3))
        self.open_order = np.zeros(size, np.uint8)
        self.padded = np.zeros(size, bool)
        self.offset = np.full(size, np.nan)
        self.zone_name = np.zeros(size, np.int8)
        self._doubtful_mark = np.zeros(size, np.uint8)
        self._marks: set[str] = set()
        if self.texts is None:
            self.number = values.astype(float)
            self.kind[:] = np.where(np.isnan(self.number), Kind.MISSING, Kind.NUMBER)
        else:
            for shape, at in by_shape(self.texts):
                self._read_shape(shape, at, self.texts[at].tolist())
            self._settle_mark(self._marks.pop() if len(self._marks) == 1 else mark)
        infinite = np.isinf(self.number)
        self.kind[infinite] = Kind.UNREADABLE
        self.number[infinite] = np.nan
        for code in missing:
            self._recode(code, Kind.MISSING)
        for code in calm:
            self._recode(code, Kind.CALM)
        self.shorten_zero_dates()

    def shorten_zero_dates(self) -> None:
        """Take 1931-09-00 as that month, and 1955-00-00 as that year. A sheet shows an empty date as 1900-01-00."""
        at = self.holds(Kind.DATE) & ((self.day == 0) | ((self.month == 0) & (self.open_order > 0)))
        if at.any():
            month = np.maximum(self.month, self.day)
            at &= (self.year >= 1000) & ~(self.clock > 0) & ~((self.year == 1900) & (month == 1))
            self.kind[at] = np.where(month[at] > 0, Kind.MONTH, Kind.YEAR)
            self.month[at] = month[at]
            self.open_order[at] = 0
            self.clock[at] = np.nan
            self.offset[at] = np.nan

    def spread(self, field: np.ndarray) -> np.ndarray:
        """One entry for each distinct cell as one for each row."""
        return field if self.codes is None else field[self.codes]

    def refuse(self, at_fault: np.ndarray, problem: str, remedy: str) -> None:
        """Raise for the rows that hold the marked cells, if there are any."""
        if at_fault.any():
            raise self.source.error(np.flatnonzero(self.spread(at_fault)), problem, remedy)

    def holds(self, *kinds: Kind) -> np.ndarray:
        return np.logical_or.reduce([self.kind == np.int8(kind) for kind in kinds])

    def zones(self) -> dict[str, np.ndarray]:
        """The fields of a `Column` that say on which clock each row is."""
        if np.isnan(self.offset).all():
            return {}
        return {"offset": self.spread(self.offset), "zone_name": self.spread(self.zone_name)}

    def quantities(self) -> np.ndarray:
        """The rows as plain numbers, such as counts, which may run to thousands. NaN where missing."""
        remedy = "Correct it, or list it in missing= (--missing)."
        self.refuse(~self.holds(Kind.NUMBER, Kind.MISSING), "is not a number", remedy)
        self.refuse(
            (self._doubtful_mark > 0) & self.holds(Kind.NUMBER),
            "could have a decimal mark or a thousands mark",
            'Say which is the decimal mark: decimal="." (--decimal .) or decimal="," (--decimal ,).',
        )
        return self.spread(self.number)

    def _settle_mark(self, mark: str | None) -> None:
        if mark is not None:
            thousands = (self._doubtful_mark > 0) & (self._doubtful_mark != ord(mark))
            self.number[thousands] = np.round(self.number[thousands] * 1000)
            self._doubtful_mark[:] = 0

    def _recode(self, code: Any, kind: Kind) -> None:
        """Give a kind to the cells that hold a code. A numeric code matches however it is spelled."""
        word = numerals.as_word(str(code))
        if spelling := numerals.spelling_of(word.translate(numerals.DIGITS_TO_NINES)):
            at = self.holds(Kind.NUMBER, Kind.NUMBER_OF_DEGREES) & (self.number == spelling.value(word))
        elif self.texts is not None:
            at = np.array([numerals.as_word(text) == word for text in self.texts], bool)
        else:
            return
        self.kind[at] = kind
        self.number[at] = np.nan
        self.clock[at] = np.nan
        self.padded[at] = False
        self.open_order[at] = 0
        self.offset[at] = np.nan
        self.zone_name[at] = 0

    def _read_shape(self, padded_shape: str, at: np.ndarray, texts: list[str]) -> None:
        shape = padded_shape.strip()
        if shape != padded_shape:
            texts = [text.strip() for text in texts]
        word = shape.removesuffix(".")
        if word in numerals.MISSING_WORDS:
            self.kind[at] = Kind.MISSING
        elif len(shape) > LONGEST_CELL:
            return
        elif word in ("calm", "clm"):
            self.kind[at] = Kind.CALM
        elif word in SUN_EVENTS:
            self.kind[at] = Kind.SUN_EVENT
            self.number[at] = SUN_EVENTS[word]
        elif bearing := _QUADRANT.fullmatch(shape):
            self._read_bearings(bearing, at, texts)
        elif (point := _compass_point(word)) in COMPASS_POINTS:
            self.kind[at] = Kind.COMPASS_POINT
            self.number[at] = COMPASS_POINTS.index(point)
        elif point.replace("/", "") in _AXES:
            self.kind[at] = Kind.COMPASS_AXIS
            self.number[at] = _AXES.index(point.replace("/", ""))
        elif spelling := numerals.spelling_of(shape):
            self._read_numbers(shape, spelling, at, texts)
        elif (match := _ANGLE.fullmatch(shape) or _DURATION.fullmatch(shape)) is not None:
            if spelling := numerals.spelling_of(match["number"]):
                self.kind[at] = Kind.NUMBER_OF_DEGREES if match.re is _ANGLE else Kind.DURATION
                self.number[at] = [spelling.value(text[slice(*match.span("number"))]) for text in texts]
        else:
            for kind, pattern in _PATTERNS:
                if match := pattern.fullmatch(shape):
                    self._read_fields(kind, match, at, texts)
                    return

    def _read_bearings(self, match: re.Match[str], at: np.ndarray, texts: list[str]) -> None:
        degrees, minutes = (
            np.array([float(text[slice(*match.span(name))].replace(",", ".") or 0) for text in texts])
            for name in ("number", "minute")
        )
        angle = degrees + minutes / 60
        is_clockwise = match["pole"] + match["side"] in ("ne", "sw")
        self.number[at] = (180 * (match["pole"] == "s") + (angle if is_clockwise else -angle)) % 360
        self.kind[at] = np.where((angle <= 90) & (minutes < 60), Kind.NUMBER_OF_DEGREES, Kind.UNREADABLE)

    def _read_numbers(self, shape: str, spelling: numerals.Spelling, at: np.ndarray, texts: list[str]) -> None:
        self.kind[at] = Kind.NUMBER
        self.number[at] = list(map(spelling.value if spelling.group or "," in shape else float, texts))
        doubtful = np.zeros(len(at), bool)
        if spelling.doubtful:
            doubtful = ~np.array([numerals.starts_with_zero(text) for text in texts])
            self._doubtful_mark[at[doubtful]] = ord(spelling.mark)
        if spelling.mark and not doubtful.all():
            self._marks.add(spelling.mark)
        if shape in ("9999", "99.99"):
            self.padded[at] = [text[0] == "0" for text in texts]

    def _read_fields(self, kind: Kind, match: re.Match[str], at: np.ndarray, texts: list[str]) -> None:
        found = match.groupdict()
        characters = np.frombuffer("".join(texts).encode("ascii", "replace"), np.uint8).reshape(len(at), -1)

        def field(name: str) -> np.ndarray:
            value = np.zeros(len(at), np.int32)
            for position in range(*match.span(name)) if found.get(name) else ():
                value *= 10
                value += characters[:, position] - ord("0")
            return value

        wrong = np.zeros(len(at), bool)
        if kind == Kind.NUMBER_OF_DEGREES:
            wrong = (field("minute") > 59) | (field("second") > 59)
            self.number[at] = field("hour") + field("minute") / 60 + field("second") / 3600
        elif found.get("hour") or found.get("word"):
            seconds, wrong = dates.clock_seconds(match, field)
            if kind == Kind.DURATION:
                self.number[at] = seconds + field("day") * dates.DAY
            else:
                self.clock[at] = seconds
        if found.get("sign"):
            self.offset[at], nowhere = dates.offset_seconds(match, field)
            wrong |= nowhere
        elif zone := found.get("zone"):
            self.offset[at] = dates.ZONE_HOURS[zone] * 3600
            self.zone_name[at] = list(dates.ZONE_HOURS).index(zone) + 1
        if kind == Kind.WEEKDAY:
            self.number[at] = dates.WEEKDAY_NUMBERS[found["weekday"]]
        elif kind in (Kind.WEEK, Kind.QUARTER):
            self.year[at], self.number[at] = field("year") if found.get("year") else -1, field("part")
        elif match.re is dates.DAY_OF_A_WEEK:
            days = dates.week_starts(field("year"), field("part")) + field("day") - 1
            wrong = np.isnan(days) | (field("day") < 1) | (field("day") > 7)
            self.year[at], self.month[at], self.day[at] = dates.year_month_day(np.nan_to_num(days))
        elif kind in (Kind.DATE, Kind.MONTH, Kind.DAY_OF_THE_YEAR):
            year = field("year")
            wrong |= (year < 1000) & (len(found.get("year") or "") == 4)
            self.year[at], self.day[at] = year if found.get("year") else -1, field("day")
            self.month[at] = _MONTH_NUMBERS.get(found.get("month_name") or "") or field("month")
            self.open_order[at] = ord(found.get("open") or "\0")
        self.kind[at] = np.where(wrong, Kind.UNREADABLE, kind)


_PATTERNS = [
    (Kind.CLOCK_TIME, dates.CLOCK),
    (Kind.DURATION, dates.DURATION),
    (Kind.WEEKDAY, dates.WEEKDAY),
    (Kind.NUMBER_OF_DEGREES, _SEXAGESIMAL),
    *((Kind.DATE, pattern) for pattern in dates.DATES),
    *((Kind.MONTH, pattern) for pattern in dates.MONTHS),
    *((Kind.DAY_OF_THE_YEAR, pattern) for pattern in dates.DAYS_OF_YEAR),
    *((Kind.WEEK, pattern) for pattern in dates.WEEKS),
    (Kind.DATE, dates.DAY_OF_A_WEEK),
    *((Kind.QUARTER, pattern) for pattern in dates.QUARTERS),
]


def _compass_point(word: str) -> str:
    return re.sub(r"(?<=[ns])o[ru]th|(?<=[ew])[ae]st|[\s.-]", "", word).upper()


def _distinct_texts(values: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """Each row's index among the distinct cells (None to take every row as it is), and those as tidy text."""
    import pandas as pd

    values = values.astype(object, copy=False)
    if pd.api.types.infer_dtype(values, skipna=False) != "string":
        # Text first, since equal objects can differ: one instant shows two clock times in two zones.
        values = np.array([_as_text(value) for value in values], object)
    # Timestamps hardly repeat, so looking for equal ones would cost more than it saves.
    repeats = len(set(values[:_TRIAL_ROWS])) < 0.99 * _TRIAL_ROWS
    codes, texts = pd.factorize(values) if repeats else (None, values)
    if not all(map(str.isascii, texts)):
        texts = np.array([numerals.tidy(text) for text in texts], object)
    return codes, texts


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        seconds = value / np.timedelta64(1, "s")
        return "" if np.isnan(seconds) else f"PT{seconds:.6f}S"
    if isinstance(value, datetime.datetime | datetime.time):
        return value.replace(tzinfo=None).isoformat() + _offset_as_text(value)
    if is_number(value):
        # The exponent keeps a real 1.234 from being taken for a thousand and more.
        return f"{float(value):.17e}"
    return "" if value is None else str(value)


def _offset_as_text(moment: datetime.datetime | datetime.time) -> str:
    offset = None if moment.tzinfo is None else moment.utcoffset()
    if offset is None:
        return ""
    minutes = round(offset.total_seconds() / 60)
    return f" UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02d}:{abs(minutes) % 60:02d}"


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool | np.timedelta64)


def by_shape(texts: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each shape, in lower case, with the positions of the texts that have it."""
    import pandas as pd

    if len(texts) == 0:
        return
    joined = "\0".join(texts).translate(numerals.DIGITS_TO_NINES)
    first = joined.partition("\0")[0]
    # A program writes every cell alike, and then there is nothing to sort.
    if len(joined) + 1 == (len(first) + 1) * len(texts) and joined == (first + "\0") * (len(texts) - 1) + first:
        yield first.lower(), np.arange(len(texts))
        return
    shapes = joined.split("\0")
    if len(shapes) != len(texts):
        shapes = [text.replace("\0", "?").translate(numerals.DIGITS_TO_NINES) for text in texts]
    codes, distinct = pd.factorize(np.array(shapes, object))
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for shape, at in zip(distinct, groups, strict=True):
        yield shape.lower(), at
