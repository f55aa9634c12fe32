"""Arcs, windows and effort moved from the local clock to the sun's, end by end (Vazquez et al., 2019)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from circjax.data.effort.steps import Effort, group_numbers, members
from circjax.errors import DataError, name_rows, suggest
from circjax.numerics.angles import TIE, arc_width, signed, wrap
from circjax.numerics.ephemeris import sun_hours
from circjax.spelling.zones import offsets_in
from circjax.units import Unit

DAY = 24.0
NO_SUNRISE = "the sun did not both rise and set there on that day, so there is no sun time"
# No country keeps its clocks this many hours from the sun. The west of China is furthest, at a little over 3.
_FURTHEST_ZONE = 4.0
_NAMES = ("latitude", "longitude")


def sun_columns(sun: Any, unit: Unit, covariates: Mapping[str, Any]) -> dict[str, Any]:
    """The `latitude` and `longitude` that `sun=` gives or names."""
    if sun is None:
        return {}
    if unit.name != "hours":
        raise DataError(f"sun= changes the time of day, so it needs unit='hours', not {unit.spec!r}.")
    if (
        isinstance(sun, str | Mapping)
        or not hasattr(sun, "__len__")
        or len(sun) != 2
        or any(one is None for one in sun)
    ):
        raise DataError("sun must be a pair (latitude, longitude), in degrees north and east: numbers or columns.")
    for name in (one for one in sun if isinstance(one, str) and one not in covariates):
        raise DataError(f"sun= names {name!r}, which is no covariate. {suggest(name, covariates)}")
    return {name: covariates[one] if isinstance(one, str) else one for name, one in zip(_NAMES, sun, strict=True)}


class SunClock(NamedTuple):
    """For each row, what it takes to read its clock by the sun."""

    day: np.ndarray
    """Since 1970, on its own clock; NaN without a date."""
    offset: np.ndarray
    """How many seconds that clock is ahead of UTC; NaN if that is not known."""
    latitude: np.ndarray
    longitude: np.ndarray

    def faults(self) -> Iterator[tuple[np.ndarray, str, str]]:
        yield (
            ~(abs(self.latitude) <= 90),
            "the latitude is missing or beyond 90",
            "Give sun=(latitude, longitude), in that order.",
        )
        is_longitude = (self.longitude >= -180) & (self.longitude <= 360)
        yield ~is_longitude, "the longitude is missing or out of range", "Give degrees east, from -180 to 180."
        yield np.isnan(self.day), "there is no date, which sun time needs", "Give a date with each time."
        remedy = (
            "Name the clock's zone with tz=, as in tz='America/Chicago' or tz='-05:00', or give each time its offset."
        )
        yield np.isnan(self.offset), "the offset from UTC is not known, and sun time needs it", remedy

    def doubts(self) -> Iterator[str]:
        """A longitude whose sign was lost turns night into day. Times in UTC say nothing of the place."""
        swapped = np.where(abs(self.longitude) <= 90, self.latitude, self.longitude)
        readings = (self.longitude, -self.longitude, swapped)
        from_sun, if_mirrored, if_swapped = (abs(signed(self.offset / 3600 - east / 15, DAY)) for east in readings)
        is_slip = (from_sun > _FURTHEST_ZONE) & (np.minimum(if_mirrored, if_swapped) <= _FURTHEST_ZONE)
        if len(rows := np.flatnonzero(is_slip & (self.offset != 0))):
            yield (
                f"At the longitude {self.longitude.flat[rows[0]]:g}, the clock of these times is "
                f"{from_sun.flat[rows[0]]:.0f} hours from the sun's. Check the zone, and that the place is "
                "the latitude and then the longitude, which is negative in the west."
            )

    def hours(self, on_clock: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        """From hours since each row's midnight to hours on the sun's clock, which only count up to whole days."""
        at = is_wanted & ~np.logical_or.reduce([fault[0] for fault in self.faults()]) & np.isfinite(on_clock)
        found = np.full(at.shape, np.nan)
        moments = self.day + on_clock / DAY - self.offset / 86_400
        found[at] = sun_hours(moments[at], self.latitude[at], self.longitude[at])
        return found

    def arcs(self, start: np.ndarray, width: np.ndarray, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The start and the width on the sun's clock. They are NaN where that does not exist."""
        first = self.hours(start, is_wanted)
        last = self.hours(start + width, is_wanted & (width > 0))
        return first % DAY, np.where(width > 0, last - first, 0 * first)

    def daily_arcs(
        self, start: np.ndarray, width: np.ndarray, event: np.ndarray, is_wanted: np.ndarray, by_sun: tuple[Any, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """`arcs` for those that come back every day. Each is taken on the day of its row's `event`.

        Args:
            by_sun: Whether the start, and whether the end, is on the sun's clock already.
        """
        is_moved = is_wanted & (width < DAY * (1 - TIE))
        # An arc has its latest start before the event, unless the event lies closer to its next start than to its end.
        since = (event - start + (DAY - width) / 2) % DAY - (DAY - width) / 2
        first, last = (
            np.where(is_solar | ~is_moved, place, self.hours(event - since + along, is_moved & ~np.asarray(is_solar)))
            for is_solar, place, along in zip(by_sun, (start, start + width), (0.0, width), strict=True)
        )
        moved = np.where(is_moved, arc_width(first % DAY, last % DAY, DAY), width)
        # An arc of almost a day may be stretched past one.
        return first % DAY, np.where(moved < width - DAY / 2 - 6, DAY, moved)


def effort_by_the_sun(
    given: tuple[Effort, np.ndarray, np.ndarray], log: Any, rows: SunClock, events: np.ndarray, unit: Unit
) -> tuple[Effort, np.ndarray, np.ndarray]:
    """What `watched_arcs` has `given`, with the arcs as they are at each row's place.

    A log with dates keeps them. One without is a daily schedule, which each row takes on its own day.
    """
    arcs, group_of_arc, group_of_row = given
    has_dates = log.clock is not None
    of_day = [] if has_dates else [rows.day, rows.offset, np.searchsorted(np.unique(_turning_points(arcs)), events)]
    kinds = group_numbers([group_of_row, rows.latitude, rows.longitude, *of_day])
    arcs_of = {int(group_of_arc[own[0]]): own for own in members(group_of_arc)}
    examples = np.array([own[0] for own in members(kinds)])
    each = [arcs_of.get(int(group_of_row[row]), np.zeros(0, int)) for row in examples]
    arc = np.concatenate(each)
    row = examples.repeat(list(map(len, each)))

    clock = SunClock(*(part[row] for part in rows))
    start, width, level = (part[arc] for part in arcs)
    is_wanted = (level > 0) & (kinds[row] >= 0)
    if has_dates:
        offset = (
            log.clock.offset
            if unit.zone is None
            else offsets_in(unit.zone, log.clock.turns, log.start, log.clock.offset)
        )
        clock = clock._replace(day=log.clock.turns[arc], offset=offset[arc])
        start, width = clock.arcs(start, width, is_wanted)
    else:
        start, width = clock.daily_arcs(start, width, events[row], is_wanted, (False, False))
    for at_fault, problem, remedy in [*clock.faults(), (np.isnan(width), NO_SUNRISE, "Leave those days out.")]:
        if len(faulty := np.unique(arc[at_fault & is_wanted])):
            raise DataError(f"effort: {name_rows(faulty.tolist()).lower()} (counting from 0): {problem}. {remedy}")
    return Effort(wrap(np.nan_to_num(start), DAY), np.nan_to_num(width), level * is_wanted), kinds[row], kinds


def _turning_points(arcs: Effort) -> np.ndarray:
    """The times of day at which `daily_arcs` passes from one day's arc to the next's."""
    return np.asarray((arcs.start - (DAY - arcs.width) / 2) % DAY)
