"""The spellings of clock times and dates, and the calendar arithmetic behind them.

The patterns match shapes: lower-case text in which every digit is a 9.
"""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

DAY = 86_400.0
# The day from which spreadsheets count, in days since 1970.
SPREADSHEET_EPOCH = -25_569

# Not from the calendar module, whose names follow the locale.
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
MONTH_NUMBERS = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 9)} | {"sept": 9}
WEEKDAY_NUMBERS = {name[:n]: i for i, name in enumerate(_WEEKDAYS.split()) for n in (2, 3, 9)}
WEEKDAY_NUMBERS |= {"tues": 1, "weds": 2, "thur": 3, "thurs": 3}
# Museum labels write the month so. Alone, `x` or `v` is more likely something else.
ROMAN_MONTHS = {name: i for i, name in enumerate("i ii iii iv v vi vii viii ix x xi xii".split(), 1)}  # noqa: SIM905

# The hours by which each named clock is ahead of UTC. `zones.py` knows which names have other meanings too.
ZONE_HOURS: dict[str, float] = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "msk": 3},
    **{"nst": -3.5, "ndt": -2.5, "ast": -4, "adt": -3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7},
    **{"mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10, "hdt": -9},
    **{"sast": 2, "ist": 5.5, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "nzst": 12, "nzdt": 13},
    **{"awst": 8, "awdt": 9, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11},
}

_MONTH = rf"(?P<month_name>{'|'.join(MONTH_NUMBERS)})\.?"
_ROMAN = rf"(?P<month_name>{'|'.join(ROMAN_MONTHS)})"
_UNKNOWN = r"(?:xx|uu|\?\?)"
_MARK = r"[\s./-]+"
_WEEKDAY = rf"(?P<weekday>{'|'.join(WEEKDAY_NUMBERS)})\.?"
_DAY = r"(?P<day>99?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>9999|99)"
_GAP = r"[\s,/-]*"
_HALF = r"\s*(?P<half>[ap])\.?\s?m\.?"
_SECONDS = r"(?P<second>99)(?:[.,](?P<fraction>9{1,9}))?"
_CLOCK = (
    r"(?:(?P<word>noon|midday|midnight)|(?P<hour>99?)"
    rf"(?:(?P<colon>[:.h]?)(?P<minute>99)(?:(?P=colon){_SECONDS})?)?(?:{_HALF}|\s*(?:h|hrs?|uhr))?)"
)
_ZONE = rf"\s*(?P<zone>{'|'.join(ZONE_HOURS)})?"
_OFFSET = r"(?P<sign>[+-])(?P<offset_hour>99?)(?::?(?P<offset_minute>99))?"
_ZONE_AGAIN = rf"\s*(?:{'|'.join(ZONE_HOURS)})?"
_THEN_CLOCK = rf"(?:(?:t|[:_]|,?\s+(?:at\s+)?|,){_CLOCK}{_ZONE}(?:\s*{_OFFSET})?{_ZONE_AGAIN})?"

# A clock alone needs a colon or a letter, since 03.04.20 is a date. `7.50 h` may be decimal hours, and
# `07:05-08:00` is more likely a span than an offset, so neither is a clock time.
CLOCK = re.compile(rf"(?=.*[:a-z])(?!99?\.99\s*h){_CLOCK}{_ZONE}(?:(?:(?=\+)|(?<=utc|gmt)){_OFFSET})?")
WEEKDAY = re.compile(rf"{_WEEKDAY}(?!\W+99?$){_THEN_CLOCK}")  # `Mon 7` may be the seventh
DURATION = re.compile(rf"(?:(?P<day>9{{1,5}}) days?,? )?(?P<hour>9{{1,5}}):(?P<minute>99)(?::{_SECONDS})?")
DATES = [
    re.compile(rf"(?:{_WEEKDAY},?\s+)?{date}{_THEN_CLOCK}")
    for date in (
        r"(?P<year>9999)(?P<sep>[-/.:])(?P<month>99?)(?P=sep)(?P<day>99?)",
        r"(?P<year>9999)(?P<month>99)(?P<day>99)",
        rf"(?P<year>9999)-(?:(?P<month>99)|{_UNKNOWN})-{_UNKNOWN}",
        rf"(?P<day>99?)(?P<open>[-/.])\s?(?P<month>99?)(?P=open)\s?{_YEAR}",
        rf"{_DAY}(?: of)?{_GAP}{_MONTH}{_GAP}{_YEAR}(?!:99(?!:99:))",
        rf"{_MONTH}{_GAP}{_DAY}[\s,/-]+{_YEAR}(?!:)",
        rf"(?P<year>9999){_GAP}{_MONTH}{_GAP}{_DAY}",
        rf"(?P<day>99?){_MARK}{_ROMAN}{_MARK}{_YEAR}",
        rf"(?P<year>9999){_MARK}{_ROMAN}{_MARK}{_DAY}",
    )
]
MONTHS = [
    re.compile(month)
    for month in (
        _MONTH,
        rf"{_MONTH}{_GAP}(?P<year>9999)",
        rf"{_MONTH}-(?P<year>99)",  # as spreadsheets show a month; they show a day as 20-Jan
        rf"(?P<year>9999){_GAP}{_MONTH}",
        r"(?P<year>9999)[-/m](?P<month>99?)",
        r"(?P<month>99?)[-/](?P<year>9999)",
        rf"{_ROMAN}{_MARK}(?P<year>9999)",
        rf"(?P<year>9999){_MARK}{_ROMAN}",
    )
]
DAYS_OF_YEAR = [re.compile(rf"{_DAY}(?: of)?{_GAP}{_MONTH}"), re.compile(rf"{_MONTH}\s*{_DAY}")]
_WEEK = r"w(?:k|eek)?\.?\s?(?P<part>99?)"
WEEKS = [re.compile(rf"(?:(?P<year>9999){_GAP})?{_WEEK}"), re.compile(rf"{_WEEK}[\s,/-]+(?P<year>9999)")]
DAY_OF_A_WEEK = re.compile(r"(?P<year>9999)-?w(?P<part>99)-?(?P<day>9)")
QUARTERS = [re.compile(rf"(?:(?P<year>9999){_GAP})?q(?P<part>9)"), re.compile(rf"q(?P<part>9){_GAP}(?P<year>9999)")]


def clock_seconds(match: re.Match[str], field: Callable[[str], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The seconds since midnight that `field` reads from a matched clock, and which are on no clock."""
    hour = field("hour")
    minute = field("minute")
    second = field("second")
    wrong = (minute > 59) | (second > 59)
    found = match.groupdict()
    if found.get("word"):
        hour = hour + (0 if found["word"] == "midnight" else 12)
    elif half := found.get("half"):
        # Exports do write 19:05 PM and 0:05 AM, which leave no doubt; 19:05 AM and 0:05 PM do.
        wrong |= (hour > 12) if half == "a" else (hour == 0) | (hour > 23)
        hour = hour % 12 + (12 if half == "p" else 0)
    fraction = field("fraction") / 10 ** len(found["fraction"]) if found["fraction"] else 0.0
    return hour * 3600 + minute * 60 + second + fraction, wrong


def offset_seconds(match: re.Match[str], field: Callable[[str], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The seconds ahead of UTC that `field` reads from a matched offset, and which are those of no place on Earth."""
    minute = field("offset_minute")
    seconds = (field("offset_hour") * 3600 + minute * 60) * (-1 if match["sign"] == "-" else 1)
    return seconds, (minute > 59) | (seconds < -12 * 3600) | (seconds > 14 * 3600)


def full_year(year: np.ndarray) -> np.ndarray:
    """Years with two digits as 1969 to 2068, as POSIX has it."""
    return np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))


def days_since_1970(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Dates as day numbers, with NaN for those that are in no calendar."""
    if year.size == 0:
        return np.zeros(0)
    months = (full_year(year) - 1970) * 12 + month - 1
    # NumPy converts months to days slowly, and a long column holds few different months.
    earliest = months.min()
    firsts = np.arange(earliest, months.max() + 2).astype("datetime64[M]").astype("datetime64[D]").astype(int)
    first = firsts[months - earliest]
    following = firsts[months - earliest + 1]
    real = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return np.where(real, first + day - 1, np.nan)


def week_starts(year: np.ndarray, week: np.ndarray, first_day: np.ndarray | int = 0) -> np.ndarray:
    """The first days of weeks as day numbers, with NaN for a week that its year does not have.

    Week 1 is the one that holds 4 January. In ISO 8601 it starts on Monday, `first_day` 0; Sunday is -1.
    """

    def week_one(year: np.ndarray) -> np.ndarray:
        fourth = days_since_1970(year, np.ones_like(year), np.full_like(year, 4))
        return fourth - (fourth + 3 - first_day) % 7  # 1970 began on a Thursday

    starts = week_one(year) + 7 * (week - 1)
    return np.where((week >= 1) & (starts < week_one(year + 1)), starts, np.nan)


def year_month_day(days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inverse of `days_since_1970`."""
    dates = days.astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int64), 12)
    return year + 1970, month + 1, (dates - months).astype(np.int64) + 1


def compact_stamps(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers such as 2019112706, with or without minutes and seconds, as days since 1970 and seconds since midnight.

    The days are NaN for any other number. Years run from 1900 to 2099, and Unix times reach those digits only in 2030.
    """
    days = np.full(len(numbers), np.nan)
    seconds = np.zeros(len(numbers))
    for missing_digits in (0, 2, 4):
        stamps = numbers * 10**missing_digits
        at = (stamps >= 19e12) & (stamps < 21e12) & (numbers == np.floor(numbers))
        year, rest = np.divmod(stamps[at].astype(np.int64), 10**10)
        month, day, hour, minute, second = (rest // 100**place % 100 for place in range(4, -1, -1))
        seconds[at] = hour * 3600 + minute * 60 + second
        on_a_clock = (minute < 60) & (second < 60) & (seconds[at] <= DAY)
        days[at] = np.where(on_a_clock, days_since_1970(year, month, day), np.nan)
    return days, seconds
