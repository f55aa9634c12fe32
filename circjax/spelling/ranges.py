"""Cells that hold both ends of an arc: 19:00-20:00, 8-9 pm, Jun to Aug, [0, 10)."""

from __future__ import annotations

import re

import numpy as np

from circjax.spelling.cell_kinds import LONGEST_CELL, Cells, Kind, Source, by_shape
from circjax.units import Unit

_BETWEEN = re.compile(r"\s*(?:-|\bto\b|\buntil\b|/)\s*")
_INTERVAL = re.compile(r"\s*[(\[](?P<first>[^,]+),(?P<last>[^,]+)[)\]]\s*")
# Days, months or years as ISO 8601 joins them. The end may leave out what it shares with the start.
_ISO_INTERVAL = re.compile(r"9999(-99){0,2}/9999(-99){0,2}|9999-99(-99)?/99|9999-99-99/99-99")
_TWO_SMALL_NUMBERS = re.compile(r"\s*(\d\d?)-(\d\d?)\s*")
_TWELVE_HOURS = re.compile(
    r"\s*(?P<hour>0?[1-9]|1[0-2])(?:[:.](?P<minute>\d\d))?\s*(?:(?P<half>[ap])\.?m\.?)?\s*", re.I
)
# The kinds that the two ends may have, if they have not the same.
_UNLIKE_ENDS = {
    (Kind.NUMBER, Kind.CLOCK_TIME),
    (Kind.CLOCK_TIME, Kind.NUMBER),
    (Kind.NUMBER, Kind.NUMBER_OF_DEGREES),
    (Kind.DATE, Kind.CLOCK_TIME),
    (Kind.WEEKDAY, Kind.CLOCK_TIME),
}


def split_ranges(cells: Cells, unit: Unit, numbering: str | None = None) -> tuple[Source, Source] | None:
    """The starts and the ends in a column of ranges, as two columns; or None if it is no such column.

    A cell that is no range is a start without an end. Cells of one shape are split alike, and only if one of them
    has no other reading: `2020-04-03 07:00-08:00` has an offset, unless it stands beside `2020-04-03 19:00-20:00`.
    """
    unreadable = cells.holds(Kind.UNREADABLE)
    if cells.texts is None or not unreadable.any():
        return None
    starts = cells.texts.copy()
    ends = np.full(len(cells.texts), "", object)
    coded = cells.holds(Kind.MISSING, Kind.CALM)
    for shape, at in by_shape(cells.texts):
        if not unreadable[at].any():
            continue
        at = at[~coded[at]]
        if _ISO_INTERVAL.fullmatch(shape.strip()):
            starts[at], ends[at] = zip(*map(_iso_ends, cells.texts[at]), strict=True)
            continue
        if (halves := _halves(shape)) is None:
            break  # This cell is an error, so the rest need not be tried.
        starts[at], ends[at] = ([text[half] for text in cells.texts[at]] for half in halves)
        if "m" in shape[halves[1]]:
            starts[at] = list(map(_with_half_of_day, starts[at], ends[at]))
    is_range = ends != ""
    if not is_range.any():
        return None
    if numbering is None:
        _ask_if_dates(cells, is_range, unit)
    first, last = (cells.source._replace(values=cells.spread(texts)) for texts in (starts, ends))
    return first, last


def _iso_ends(text: str) -> tuple[str, str]:
    """Written out. A year is its first month as a start, and its last as an end.

    >>> _iso_ends("1979-01-15/30"), _iso_ends("1970/1984")
    (('1979-01-15', '1979-01-30'), ('1970-01', '1984-12'))
    """
    first, last = text.strip().split("/")
    if not last[:3].isdigit() or len(last) < 4:
        last = first[: -len(last)] + last
    first_month = f"{first}-01" if len(first) == 4 else first
    last_month = f"{last}-12" if len(last) == 4 else last
    return first_month, last_month


def _halves(shape: str) -> tuple[slice, slice] | None:
    """Where the two ends are in cells of this shape, if there is just one way to split them."""
    if len(shape) > LONGEST_CELL:
        return None
    if interval := _INTERVAL.fullmatch(shape):
        cuts = [(slice(*interval.span("first")), slice(*interval.span("last")), "to")]
    else:
        cuts = [(slice(0, gap.start()), slice(gap.end(), None), gap[0].strip()) for gap in _BETWEEN.finditer(shape)]
    found = [(first, last) for first, last, word in cuts if _are_ends(shape[first], word, shape[last])]
    return found[0] if len(found) == 1 else None


def _are_ends(first: str, word: str, last: str) -> bool:
    # With 1 for every digit, a shape is a time or date that exists.
    examples = Cells(Source(np.array([first.replace("9", "1"), last.replace("9", "1")], object), ""))
    kinds = start, end = tuple(Kind(kind) for kind in examples.spread(examples.kind))
    if start in (Kind.UNREADABLE, Kind.MISSING, Kind.CALM) or (start != end and kinds not in _UNLIKE_ENDS):
        return False
    if word == "/":  # as ISO 8601 writes an interval
        return start == end == Kind.DATE
    if word != "-":
        return True
    # A hyphen also joins N-NE into one point, and a time to its offset, as in 22:00:00-05:00.
    like_an_offset = end == Kind.CLOCK_TIME and (first.count(":") > max(last.count(":"), 1) or "9t9" in first)
    return start != Kind.COMPASS_POINT and not like_an_offset


def _with_half_of_day(start: str, end: str) -> str:
    """The start of `8-9 pm` or `11-1 pm` with the am or pm that makes the range shorter than twelve hours."""
    first = _TWELVE_HOURS.fullmatch(start)
    last = _TWELVE_HOURS.fullmatch(end)
    if not (first and last and last["half"]) or first["half"]:
        return start
    from_time, to_time = ((int(clock["hour"]) % 12, int(clock["minute"] or 0)) for clock in (first, last))
    is_afternoon = (last["half"].lower() == "p") == (from_time < to_time)
    return f"{start} {'pm' if is_afternoon else 'am'}"


def _ask_if_dates(cells: Cells, is_range: np.ndarray, unit: Unit) -> None:
    """Refuse a column such as 03-04 if every cell could be a day and a month, or a month and a year."""
    if cells.texts is None or not (unit.numbered or unit.name == "hours"):
        return
    pairs = [_TWO_SMALL_NUMBERS.fullmatch(text) for text in cells.texts[is_range]]
    numbers = np.array([[int(pair[1]), int(pair[2])] if pair else [0, 0] for pair in pairs])
    could_be_dates = ((numbers >= 1) & (numbers <= 12)).any(axis=1).all()
    # A date without its year has no place on a clock, so there only a number that is no hour raises the question.
    if could_be_dates and (unit.name != "hours" or numbers.max() > 24):
        ordinal = f', or numbers="ordinal" (--numbers ordinal) for whole {unit.numbered[0]}s' if unit.numbered else ""
        cells.refuse(
            is_range,
            "could be a range or a date",
            f'Write dates as 2020-04-03 or 3 Apr. For ranges, pass numbers="plain" (--numbers plain){ordinal}.',
        )
