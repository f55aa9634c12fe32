"""Sun time, against PyEphem's sunrises and sunsets."""

import ephem
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import apart

import circjax as cj

BERLIN = (52.5, 13.4)


def events(place, day):
    """The sunrise of a local day, its sunset, and the next sunrise, in UTC."""
    observer, sun = ephem.Observer(), ephem.Sun()
    observer.lat, observer.lon, observer.pressure, observer.horizon = *np.radians(place), 0, "-0:34"
    noon = observer.next_transit(sun, ephem.Date(pd.Timestamp(day).to_pydatetime()) - place[1] / 360)
    found = observer.previous_rising(sun, noon), observer.next_setting(sun, noon), observer.next_rising(sun, noon)
    return [pd.Timestamp(moment.datetime(), tz="UTC") for moment in found]


def by_sun(moments, place, **more):
    return cj.Sample([str(moment) for moment in moments], unit="hours", sun=place, **more)


def assert_within_a_minute(moment, hour, place):
    before, after = by_sun([moment + pd.Timedelta(minutes=shift) for shift in (-1, 1)], place).start
    assert before < hour < after


@given(
    st.floats(-64, 64), st.one_of(st.floats(-180, 180), st.sampled_from([-180, 179.9])), st.integers(-20_000, 30_000)
)
def test_sunrise_is_six_and_sunset_eighteen(latitude, longitude, day):
    place = latitude, longitude
    rise, down, again = events(place, np.datetime64(day, "D"))
    assert_within_a_minute(rise, 6, place)
    assert_within_a_minute(down, 18, place)
    assert_allclose(by_sun([rise + (down - rise) / 4, down + (again - down) * 0.75], place).start, [9, 3], atol=0.02)


def test_the_reference_cases(peer_cases):
    for case in (case for name, case in peer_cases.items() if name.startswith("sun_")):
        place, values = (case["data"]["latitude"], case["data"]["longitude"]), case["values"]
        if values["sunrise_utc"] is None:
            with pytest.raises(cj.DataError, match=r"Row 0.*did not both rise and set"):
                by_sun([values["noon_utc"]], place)
        else:
            assert_within_a_minute(pd.Timestamp(values["sunrise_utc"]), 6, place)
            assert_within_a_minute(pd.Timestamp(values["sunset_utc"]), 18, place)


def test_a_longitude_without_its_sign_is_doubted():
    noon = ["2024-06-21 12:00"]
    with pytest.raises(cj.DataError, match="negative in the west"):
        by_sun(noon, (47.5, 93.5), tz="America/Chicago")
    for place, zone in (((47.5, -93.5), "America/Chicago"), ((39.5, 76.0), "Asia/Shanghai"), ((47.5, -93.5), "UTC")):
        assert 6 < by_sun(noon, place, tz=zone).start[0] < 12


@pytest.mark.filterwarnings("ignore:At the longitude")
@pytest.mark.parametrize("zone", ["Pacific/Kiritimati", "Pacific/Pago_Pago", "Europe/Berlin"])
def test_the_clock_does_not_matter(zone):
    """Kiritimati's is a day ahead of its longitude, and Berlin's changes on these days."""
    moments, place = pd.date_range("2024-03-29", periods=20, freq="5h", tz="UTC"), (1.9, -157.4)
    local = moments.tz_convert(zone)
    for same in (by_sun(local, place), by_sun(local.tz_localize(None), place, tz=zone), by_sun(moments, (1.9, 202.6))):
        assert apart(same.start, by_sun(moments, place).start, 24).max() < 1e-6


def test_arcs_move_end_by_end_and_each_row_has_its_place():
    places = [BERLIN, (-33.9, 151.2)]
    (rise, down, _), (_, dusk, _) = (events(place, "2024-06-21") for place in places)
    ends = [str(down), str(events(places[1], "2024-06-23")[2])]
    data = by_sun([rise, dusk], ("lat", "lon"), end=ends, covariates=pd.DataFrame(places, columns=["lat", "lon"]))
    assert_allclose([data.start, data.width], [[6, 18], [12, 60]], atol=0.02)


def test_windows_and_effort_move_too():
    seen, edges = ["2024-12-21 23:00+01:00"], ["2024-12-21 20:00+01:00", "2024-12-22 10:00+01:00"]
    first, last = by_sun(edges, BERLIN).start
    assert_allclose(np.ravel(by_sun(seen, BERLIN, window=("20:00", "10:00")).window), [first, (last - first) % 24])
    assert_allclose(np.ravel(by_sun(seen, BERLIN, window=("sunset", "sunrise")).window), [18, 12])
    for log in (cj.Sample(edges[:1], edges[1:], unit="hours"), cj.Sample([20], [10], unit="hours")):
        effort = by_sun(seen, BERLIN, effort=log).effort
        assert_allclose(
            [effort.start[effort.level > 0][0], effort.width[effort.level > 0].sum()], [first, (last - first) % 24]
        )


@pytest.mark.parametrize(
    ("moments", "given", "words"),
    [
        (["2024-06-21 12:00"], {}, r"Row 0.*tz="),
        (["12:00"], {}, r"Row 0.*no date"),
        (["2024-06-21 12:00Z"] * 2, {"sun": ([50, 93.6], 47.8)}, r"Row 1.*beyond 90"),
        (["2024-03-21 12:00Z", "2024-06-21 12:00Z"], {"sun": (69.6, 19)}, r"Row 1.*rise and set"),
        (["2024-06-21 12:00Z"], {"sun": ("lat", 19)}, "'lat', which is no covariate"),
        (["2024-06-21 12:00Z"], {"unit": "year"}, "needs unit='hours'"),
    ],
)
def test_bad_input(moments, given, words):
    with pytest.raises(cj.DataError, match=words):
        cj.Sample(moments, **{"unit": "hours", "sun": BERLIN} | given)


def test_a_fit_by_the_sun_names_its_places_and_is_kept_apart_from_the_clock():
    import matplotlib.pyplot as plt

    hours = np.random.default_rng(0).vonmises(0, 1.5, 100) * 12 / np.pi + 24 * np.arange(100)
    moments = (pd.Timestamp("2024-04-01", tz="UTC") + pd.to_timedelta(hours, "h")).round("s")
    fit, by_clock = cj.fit(by_sun(moments, BERLIN)), cj.fit(by_sun(moments, None))
    assert fit.share("sunset", "sunrise").value == fit.share(18, 6).value
    assert fit.to_dict()["sun_time"] and "sun time" in str(fit.summary())
    ax = fit.plot()
    assert "sunrise" in " ".join(text.get_text() for text in [*ax.texts, *ax.get_xticklabels()])
    plt.close("all")
    for mixed in (lambda: fit.peak() - by_clock.peak(), lambda: fit.log_score(by_clock.data)):
        with pytest.raises(cj.CircjaxError, match="sun time"):
            mixed()
    with pytest.raises(cj.DataError, match="sun"):
        by_clock.share("sunset", "sunrise")


def test_the_bears_by_the_sun(bears, peers):
    data = cj.Sample(
        bears["datetime_local"], unit="hours", tz="-05:00", sun=(47.8, -93.6), covariates=bears[["season"]]
    )
    fit = cj.fit(data, cj.Model(cj.Smooth, shape="~ C(season)"))
    for season, share in peers["bear_sunset_to_sunrise"].items():
        assert fit.share("sunset", "sunrise", {"season": season}).value == pytest.approx(share, abs=0.02)
