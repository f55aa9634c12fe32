"""When the sun rises and sets, and the clock on which it always does so at 06:00 and 18:00.

Moments are days since 1970 in UTC, and places are in degrees north and east. The sun's position is that of the short
series in Meeus (1998, chapters 25 and 28), which is good to 0.01 degrees: a few seconds, but near a polar day or night.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from circjax.numerics.angles import TAU

_NOON_OF_2000, _CENTURY = 10_957.5, 36_525.0
# In degrees: the refraction at the horizon; and at the sun's mean distance, its radius less its parallax.
_REFRACTION, _RADIUS = 34 / 60, (959.63 - 8.79) / 3600
# The sun's place is found for a guess at the moment, which is then corrected. The second correction is under a second.
_CORRECTIONS = 3


class _Almanac(NamedTuple):
    """For each of some midnights. It is interpolated between them."""

    days: np.ndarray
    declination: np.ndarray
    ahead: np.ndarray
    """The equation of time: by what part of a day a sundial is ahead of the mean sun."""
    horizon: np.ndarray
    """The sine of the altitude of the sun's centre when its upper limb is seen to rise."""

    @classmethod
    def around(cls, moments: np.ndarray) -> _Almanac:
        days = np.arange(np.floor(moments.min()) - 3, moments.max() + 4)
        centuries = (days - _NOON_OF_2000) / _CENTURY
        mean_longitude = np.radians(280.46646 + 36_000.76983 * centuries)
        anomaly = np.radians(357.52911 + 35_999.05029 * centuries)
        centre = (1.914602 - 0.004817 * centuries) * np.sin(anomaly) + 0.019993 * np.sin(2 * anomaly)
        node = np.radians(125.04 - 1934.136 * centuries)
        nutation = np.radians(-0.00478 * np.sin(node))
        longitude = mean_longitude + np.radians(centre - 0.00569) + nutation
        obliquity = np.radians(23.439291 - 0.0130042 * centuries + 0.00256 * np.cos(node))

        ascension = np.arctan2(np.cos(obliquity) * np.sin(longitude), np.cos(longitude))
        ahead = (mean_longitude - np.radians(0.00572) - ascension + nutation * np.cos(obliquity)) / TAU
        horizon = np.radians(-_REFRACTION - _RADIUS * (1 + 0.0167 * np.cos(anomaly)))
        return cls(days, np.arcsin(np.sin(obliquity) * np.sin(longitude)), ahead - np.round(ahead), np.sin(horizon))

    def at(self, column: np.ndarray, moments: np.ndarray) -> np.ndarray:
        day = (moments - self.days[0]).astype(int)
        return np.asarray(column[day] + (moments - self.days[day]) * np.diff(column)[day])

    def event(self, number: np.ndarray, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """Event 2 d is the sunrise of the local solar day d, and 2 d + 1 its sunset. NaN if there is none."""
        side = 2 * (number % 2) - 1
        mean_noon = number // 2 + 0.5 - longitude / 360
        sine = np.sin(np.radians(latitude))
        cosine = np.cos(np.radians(latitude))
        moment = mean_noon + side / 4
        for _ in range(_CORRECTIONS):
            of_sun = np.sin(self.at(self.declination, moment))
            of_hour_angle = (self.at(self.horizon, moment) - sine * of_sun) / (cosine * np.sqrt(1 - of_sun**2))
            moment = mean_noon - self.at(self.ahead, moment) + side * np.arccos(of_hour_angle.clip(-1, 1)) / TAU
        return np.where(abs(of_hour_angle) < 1, moment, np.nan)


def sun_hours(moments: np.ndarray, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Hours since 1970 on the sun's clock, which runs evenly from each sunrise or sunset to the next.

    The arguments are finite, with one entry a moment. The result is NaN beside a day without a sunrise or a sunset.
    """
    import pandas as pd

    if not len(moments):
        return moments
    almanac = _Almanac.around(moments)
    is_one_place = not (np.ptp(latitude) or np.ptp(longitude))
    place = 0 if is_one_place else pd.factorize(latitude + 1j * longitude)[0]

    def events(number: np.ndarray) -> np.ndarray:
        """Each is found once, however many rows share it."""
        kind, distinct = pd.factorize(place * 2 * len(almanac.days) + number - number.min())
        example = np.zeros(len(distinct), int)
        example[kind] = np.arange(len(kind))
        return np.asarray(almanac.event(number[example], latitude[example], longitude[example])[kind])

    # A morning's event is its sunrise, and an afternoon's its sunset.
    by_sundial = moments + longitude / 360 + almanac.at(almanac.ahead, moments)
    number = np.floor(2 * by_sundial).astype(int)
    nearer = events(number)
    further = events(number + np.where(moments >= nearer, 1, -1))
    return np.asarray(6.0 + 12 * number + 12 * (moments - nearer) / abs(further - nearer))
