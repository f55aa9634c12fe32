"""Real files, against the same samples built by hand from what pandas reads."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from circjax.data.sample import Sample
from circjax.reading.read import read
from circjax.units import COMPASS_POINTS

BEARINGS = {point: index * 22.5 for index, point in enumerate(COMPASS_POINTS)}


def burglaries(frame):
    start, end = pd.to_datetime(frame.start), pd.to_datetime(frame.end)
    hours = start.dt.hour + start.dt.minute / 60
    return Sample(hours, width=(end - start) / pd.Timedelta(hours=1), unit="hours")


def bike_thefts(frame):
    days = (pd.to_datetime(frame.end_date) - pd.to_datetime(frame.start_date)).dt.days
    width = 24 * days + frame.end_hour + 1 - frame.start_hour
    return Sample(frame.start_hour, width=width, unit="hours", covariates=frame.iloc[:, 4:])


WINDOWS = {"start": "start", "end": "end", "unit": "hours"}
CASES = {
    "dc_burglaries_2016": (WINDOWS, burglaries),
    "manhattan_burglaries_2019": (WINDOWS, burglaries),
    "berlin_bike_thefts_summer2021": (
        {
            "start": ("start_date", "start_hour"),
            "end": ("end_date", "end_hour"),
            "end_step": 1,
            "unit": "hours",
            "covariates": True,
        },
        bike_thefts,
    ),
    "nyc_airports_wind_2013": (
        {"start": "ewr_dir", "resolution": 10, "calm": 0, "unit": "compass"},
        lambda f: Sample(f.ewr_dir, resolution=10, calm=f.ewr_dir == 0, unit="compass"),
    ),
    "nyc_airports_wind_6am_noon": (
        {"start": "dir_noon", "circular": ["dir_6am"], "resolution": 10, "calm": 0, "unit": "compass"},
        lambda f: Sample(
            f.dir_noon,
            resolution=10,
            calm=f.dir_noon == 0,
            unit="compass",
            covariates={"dir_6am": f.dir_6am.replace(0, np.nan) % 360},
        ),
    ),
    "canberra_wind_16pt": (
        {"start": "dir_9am", "calm_speed": "kmh_9am", "circular": ["dir_3pm"], "unit": "compass"},
        lambda f: Sample(
            f.dir_9am.map(BEARINGS),
            resolution=22.5,
            calm=f.kmh_9am == 0,
            unit="compass",
            covariates={"dir_3pm": f.dir_3pm.map(BEARINGS)},
        ),
    ),
    "mosquito_bites_tanzania": (
        {
            "start": "start_hour",
            "end": "end_hour",
            "weights": "an_funestus",
            "window": ("18:00", "06:00"),
            "covariates": ["location"],
            "unit": "hours",
        },
        lambda f: Sample(
            f.start_hour, width=1, weights=f.an_funestus, window=(18, 6), unit="hours", covariates=f[["location"]]
        ),
    ),
    "kerinci_camera_trap": (
        {"start": "time_fraction", "numbers": "days", "covariates": ["species"], "unit": "hours"},
        lambda f: Sample(f.time_fraction * 24, unit="hours", covariates=f[["species"]]),
    ),
    "mardia_mallards_grouped": (
        {"start": "mid_deg", "weights": "count", "resolution": 20, "unit": "degrees"},
        lambda f: Sample(f.mid_deg - 10, width=20, weights=f["count"], unit="degrees"),
    ),
    "fisher_b21_milwaukee": (
        {"start": "dir_noon", "circular": ["dir_6am"], "unit": "degrees"},
        lambda f: Sample(f.dir_noon, unit="degrees", covariates=f[["dir_6am"]] % 360),
    ),
    "fisher_b3_turtles": (
        {"start": "direction_deg", "unit": "degrees"},
        lambda f: Sample(f.direction_deg, unit="degrees"),
    ),
    "fisher_b20_periwinkles": (
        {"start": "direction_deg", "covariates": ["distance"], "unit": "degrees"},
        lambda f: Sample(f.direction_deg, unit="degrees", covariates=f[["distance"]]),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_real_file(shared, name):
    options, by_hand = CASES[name]
    path = shared / "data" / f"{name}.csv"
    sample, expected = read(path, **options), by_hand(pd.read_csv(path))
    assert sample.counts == expected.counts
    assert_allclose([sample.start, sample.width], [expected.start, expected.width], rtol=0, atol=1e-10)
    for field in ("weights", "calm", "window"):
        assert_array_equal(getattr(sample, field), getattr(expected, field))
    assert sample.covariates.keys() == expected.covariates.keys()
    for key, column in expected.covariates.items():
        assert_array_equal(sample.covariates[key], column)


def test_offsets_and_utc_agree_on_the_local_clock(shared):
    path = shared / "data" / "mica_observations.csv"
    hours = [int(text[11:13]) + int(text[14:16]) / 60 + int(text[17:19]) / 3600 for text in pd.read_csv(path).timestamp]
    assert_allclose(read(path, start="timestamp", unit="hours").start, hours)
    # One camera was left on winter time, so Brussels and the stated offsets differ in its rows.
    local = pd.to_datetime(pd.read_csv(path).timestamp_utc).dt.tz_convert("Europe/Brussels").dt
    for column in ("timestamp", "timestamp_utc"):
        sample = read(path, start=column, unit="hours", tz="Europe/Brussels")
        assert_allclose(sample.start, local.hour + local.minute / 60 + local.second / 3600)
    assert not read(path, start="timestamp", end="timestamp_utc", unit="hours").width.any()


def test_detections_through_the_year(shared):
    path = shared / "data" / "minnesota_detections.csv"
    moments = pd.to_datetime(pd.read_csv(path).datetime_local)
    days = moments.dt.day_of_year - 1 + (moments - moments.dt.normalize()) / pd.Timedelta(days=1)
    assert_allclose(read(path, start="datetime_local", unit="year").start, days * 365 / (365 + moments.dt.is_leap_year))


def test_months_of_their_real_lengths(shared):
    path = shared / "data" / "puerto_rico_monthly_deaths.csv"
    frame = pd.read_csv(path)
    sample = read(path, start=("year", "month"), weights="deaths", unit="year")
    assert_allclose(sample.width, frame.days * 365 / (365 + (frame.year % 4 == 0)))
