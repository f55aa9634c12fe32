"""Time zones: their names, and the two ends of an arc on one clock.

An arc starts where its start's clock says, and is as long as the time that passed. So the end is moved to the
clock of the start, even if the clocks changed in between.
"""

from __future__ import annotations

import datetime
import difflib
import re
import zoneinfo
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from circjax.errors import DataError, DataWarning, RowError, warn
from circjax.spelling.column import Column, from_datetimes, to_datetimes
from circjax.spelling.date_patterns import ZONE_HOURS
from circjax.units import CALENDAR_UNITS, Unit, as_unit

_NORTH_AMERICAN = ("adt", "est", "edt", "cdt", "mst", "mdt", "pst", "pdt")
# Names that several zones share, and the company in which each has the offset of `ZONE_HOURS`.
_SHARED_NAMES = {"cst": _NORTH_AMERICAN, "ast": _NORTH_AMERICAN, "bst": ("gmt", "wet", "cet", "cest"), "ist": ()}
_FIXED_OFFSET = re.compile(r"(?:UTC|GMT)?(?P<sign>[+-])(?P<hour>0?\d|1[0-4])(?::?(?P<minute>[0-5]\d))?")
_SECOND = np.timedelta64(1, "s")


def as_zone(tz: str | datetime.tzinfo | None, unit: Unit) -> datetime.tzinfo | None:
    """The zone that `tz=` names."""
    if tz is None:
        return None
    if unit.name not in CALENDAR_UNITS:
        raise DataError(f"tz={tz!r} is for date-times, which unit={unit.spec!r} cannot express. Leave it out.")
    if isinstance(tz, datetime.tzinfo):
        return tz
    if not isinstance(tz, str):
        raise DataError(
            f"tz={tz!r} is no time zone. Give a name such as 'Europe/Berlin', or an offset such as '+01:00'."
        )
    name = tz.strip()
    if name.upper() in ("UTC", "GMT", "Z"):
        return datetime.UTC
    if fixed := _FIXED_OFFSET.fullmatch(name.upper()):
        offset = datetime.timedelta(hours=int(fixed["hour"]), minutes=int(fixed["minute"] or 0))
        return datetime.timezone(-offset if fixed["sign"] == "-" else offset)
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        known = {key.lower(): zone for zone in zoneinfo.available_timezones() for key in (zone, zone.split("/")[-1])}
        near = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.8)
        guess = f"Did you mean {known[near[0]]!r}? " if near else ""
        raise DataError(
            f"tz={tz!r} is no time zone. {guess}Give a name such as 'Europe/Berlin', or an offset such as '+01:00'."
        ) from None


def warn_if_unused(zone: datetime.tzinfo | None, columns: Iterable[Column]) -> None:
    if zone is not None and all(column.turns is None and column.offset is None for column in columns):
        warn(f"tz={str(zone)!r} changes nothing, since no value has a date or an offset. Leave it out.", DataWarning)


class _End(NamedTuple):
    """One end of the arcs, with a value of each field for every row."""

    name: str
    column: Column
    offset: np.ndarray
    """Seconds ahead of UTC, or NaN if unknown."""
    zone_name: np.ndarray
    timed: np.ndarray
    """Which cells have both a date and a time."""
    unsettled: np.ndarray
    """Which cells name their zone by a name that several share."""


def on_one_clock(
    ends: Mapping[str, Column], unit: Unit, zone: datetime.tzinfo | None, *, checked: bool = True
) -> list[Column]:
    """A start and any end, by name, on the clock of `zone`, or else of the start, with the offset of that clock.

    Unless `checked`, a cell that leaves its moment open stays as it is written, and nothing is reported.
    """
    columns = list(ends.values())
    with_offsets = sum(column.offset is not None for column in columns)
    moments = sum(column.offset is not None or column.turns is not None for column in columns)
    if not moments or (zone is None and (moments < 2 or not with_offsets)):
        return columns
    shape = np.broadcast_shapes(*(np.shape(column.value) for column in columns))
    clocks = _Clocks(unit, zone, checked)
    first, *others = clocks.settled([_spread(name, column, shape or (1,)) for name, column in ends.items()])
    if zone is not None:
        spanned = first.timed & others[0].timed if others else np.zeros_like(first.timed)
        first, *others = (clocks.in_zone(end, zone, spanned) for end in (first, *others))
    moved = [first.column, *(clocks.as_seen_from(first, last) for last in others)]
    offset = None if np.isnan(first.offset).all() else first.offset
    return [column._replace(offset=offset, zone_name=None).reshape(shape) for column in moved]


def _spread(name: str, column: Column, shape: tuple[int, ...]) -> _End:
    def full(field: np.ndarray | None, default: float) -> np.ndarray:
        return np.broadcast_to(default if field is None else field, shape)

    column = Column._make(None if field is None else np.broadcast_to(field, shape) for field in column)
    timed = ~np.isnan(full(column.turns, np.nan)) & (full(column.span, 0) == 0)
    return _End(name, column, full(column.offset, np.nan), full(column.zone_name, 0), timed, np.zeros(shape, bool))


class _Clocks(NamedTuple):
    """The steps of `on_one_clock`."""

    unit: Unit
    zone: datetime.tzinfo | None
    checked: bool

    def settled(self, ends: list[_End]) -> list[_End]:
        """The ends with the offsets that their zones' names have here. The names that `tz` uses come first."""
        numbers = {name: number for number, name in enumerate(ZONE_HOURS, 1)}
        named = [end.zone_name[end.zone_name > 0] for end in ends]
        seen = set(np.unique(np.concatenate(named)).tolist())
        used = {name for name, number in numbers.items() if number in seen}
        own = self._own_names(ends) if used else {}
        for name in used:
            is_open = name in _SHARED_NAMES and name not in own and used.isdisjoint(_SHARED_NAMES[name])
            offset = np.nan if is_open else own.get(name, ZONE_HOURS[name] * 3600)
            for index, end in enumerate(ends):
                at = end.zone_name == numbers[name]
                unsettled = end.unsettled | (at & is_open)
                ends[index] = end._replace(offset=np.where(at, offset, end.offset), unsettled=unsettled)
        return ends

    def _own_names(self, ends: list[_End]) -> dict[str, float]:
        """What the zone calls its clocks in the winters and summers of the data, and their offsets."""
        if self.zone is None:
            return {}
        moments = np.concatenate([self._moments(end, end.timed) for end in ends])
        years = np.unique(moments.astype("datetime64[Y]")).astype(int) + 1970
        days = [datetime.datetime(min(year, 9999), month, 15) for year in years.tolist() for month in (1, 7)]
        local = [day.replace(tzinfo=datetime.UTC).astimezone(self.zone) for day in days]
        return {str(day.tzname()).lower(): (day.utcoffset() or datetime.timedelta()).total_seconds() for day in local}

    def in_zone(self, end: _End, zone: datetime.tzinfo, spanned: np.ndarray) -> _End:
        """The end on the zone's clock. `spanned` marks the rows whose width depends on its offset."""
        import pandas as pd

        self._refuse_unsettled(end, end.unsettled)
        aware = ~np.isnan(end.offset)
        offset = np.full(aware.shape, np.nan)
        if (fixed := zone.utcoffset(None)) is not None:
            offset[aware | end.timed] = fixed.total_seconds()
            return end._replace(column=self._moved(end, offset - end.offset), offset=offset)
        self._refuse(
            aware & ~end.timed,
            f"{end.name} has an offset but no date, so its time in {zone} is not known",
            "Give its date too, or a fixed offset as the zone, such as tz='+01:00'.",
        )
        if (at := aware & end.timed).any():
            utc = self._moments(end, at) - _duration(end.offset[at])
            local = pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone).tz_localize(None).to_numpy()
            offset[at] = (local - utc) / _SECOND
        if (at := ~aware & end.timed).any():
            offset[at], skipped = _offsets_of_local_times(self._moments(end, at), zone)
            never = np.zeros_like(at)
            never[at] = skipped
            remedy = "or leave out tz= to take times as they are written."
            self._refuse(
                never,
                f"{end.name} is a time that the clocks of {zone} skipped",
                f"Correct it, give its offset, {remedy}",
            )
            self._refuse(
                at & np.isnan(offset) & spanned,
                f"{end.name} is a time that the clocks of {zone} showed twice, so the span is not known",
                f"Give its offset, {remedy}",
            )
        return end._replace(column=self._moved(end, offset - end.offset), offset=offset)

    def as_seen_from(self, first: _End, last: _End) -> Column:
        """The last end as the clock of the first would have shown it."""
        first_zoned, last_zoned = (~np.isnan(end.offset) | end.unsettled for end in (first, last))
        two_zones = first_zoned & last_zoned & (first.zone_name != last.zone_name)
        for end in (first, last):
            self._refuse_unsettled(end, end.unsettled & two_zones)
        self._refuse(
            first.timed & last.timed & (first_zoned != last_zoned),
            f"only one of {first.name} and {last.name} has an offset",
            "Name the zone of the times that have none with tz=, as in tz='Europe/Berlin' or tz='UTC'.",
        )
        return self._moved(last, first.offset - last.offset)

    def _moments(self, end: _End, at: np.ndarray) -> np.ndarray:
        turns = np.zeros(0) if end.column.turns is None else end.column.turns[at]
        return to_datetimes(turns, end.column.value[at], self.unit)

    def _moved(self, end: _End, seconds: np.ndarray) -> Column:
        """The end's column with its clock put forward, wherever `seconds` is not NaN."""
        column = end.column
        moves = np.abs(seconds) > 0
        if not moves.any():
            return column
        value = column.value.copy()
        turns = None if column.turns is None else column.turns.copy()
        if turns is not None:
            at = moves & end.timed
            later = from_datetimes(self._moments(end, at) + _duration(seconds[at]), self.unit, end.name)
            value[at] = later.value
            turns[at] = later.turns
        at = moves & ~end.timed
        step = seconds[at] / (3600 if self.unit.name == "hours" else 86_400)
        value[at] = (value[at] + step) % self.unit.period
        return column._replace(value=value, turns=turns)

    def _refuse_unsettled(self, end: _End, at_fault: np.ndarray) -> None:
        if at_fault.any():
            name = list(ZONE_HOURS)[end.zone_name[at_fault][0] - 1].upper()
            remedy = "Write an offset such as +05:30 in its place, or name the zone that it stands for with tz=."
            self._refuse(at_fault, f"{end.name} is in {name}, which is the name of several zones", remedy)

    def _refuse(self, at_fault: np.ndarray, problem: str, remedy: str) -> None:
        if self.checked and at_fault.any():
            raise RowError(np.unique(np.nonzero(at_fault)[-1]).tolist(), problem, remedy)


def offsets_in(zone: datetime.tzinfo, days: np.ndarray, hours: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The `known` offsets, and the zone's own for the other local times. They stay NaN for a time that came twice."""
    offsets = np.array(known)
    at = np.isnan(known) & np.isfinite(days + hours)
    offsets[at] = _offsets_of_local_times(to_datetimes(days[at], hours[at], as_unit("hours")), zone)[0]
    return offsets


def _duration(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds).astype(np.int64) * _SECOND


def _offsets_of_local_times(local: np.ndarray, zone: datetime.tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Their offsets, with NaN for the times that came twice or never; and which never came."""
    import pandas as pd

    utc = pd.DatetimeIndex(local).tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert(None).to_numpy()
    unclear = np.isnat(utc)
    skipped = unclear.copy()
    either = np.ones(np.count_nonzero(unclear), bool)
    skipped[unclear] = pd.DatetimeIndex(local[unclear]).tz_localize(zone, ambiguous=either, nonexistent="NaT").isna()
    return (local - utc) / _SECOND, skipped
