import numpy as np
import pytest
from oracles import apart

import circjax as cj

WINDOWS = {"start": "start", "end": "end", "unit": "hours"}
CASES = {
    "manhattan_burglaries_2019": (WINDOWS, cj.Model()),
    "dc_burglaries_2016": (WINDOWS, cj.Model()),
    "berlin_bike_thefts_summer2021": (
        {"start": ("start_date", "start_hour"), "end": ("end_date", "end_hour"), "end_step": 1, "unit": "hours"},
        cj.Model(),
    ),
    "mardia_mallards_grouped": (
        {"start": "mid_deg", "weights": "count", "resolution": 20, "unit": "degrees"},
        cj.Model(),
    ),
    "mosquito_bites_tanzania": (
        {"start": "start_hour", "end": "end_hour", "weights": "an_funestus", "window": (18, 6), "unit": "hours"},
        cj.Model(),
    ),
    "nyc_airports_wind_2013": (
        {"start": "ewr_dir", "resolution": 10, "calm": 0, "unit": "compass"},
        cj.Model(spike=cj.Spike(calm=True)),
    ),
    "fisher_b21_milwaukee": (
        {"start": "dir_noon", "circular": ["dir_6am"], "unit": "degrees"},
        cj.Model(mu=cj.Mobius("dir_6am")),
    ),
}


def assert_matches(fit, reference):
    """The reference's errors are those of the observed information, even where the weights are rates."""
    errors = dict(zip(fit.params, np.diag(np.linalg.inv(fit.information)) ** 0.5, strict=True))
    assert fit.covariance == "sandwich" or errors == pytest.approx(fit.se)
    assert fit.loglik == pytest.approx(reference["loglik"], abs=1e-5)
    for name, value in fit.params.items():
        assert value == pytest.approx(reference[name], rel=1e-4)
        if f"se_{name}" in reference:
            assert errors[name] == pytest.approx(reference[f"se_{name}"], rel=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_reference_fits(shared, reference_fits, name):
    data = cj.read(shared / "data" / f"{name}.csv", **CASES[name][0])
    indoor = slice(12 if name.startswith("mosquito") else None)
    assert_matches(cj.fit(data[indoor], CASES[name][1]), reference_fits[name])


def test_us_deaths_in_the_papers_angles(reference_fits):
    deaths = cj.datasets.us_deaths()
    data = cj.Sample(
        (7 - deaths.covariates["month"]) * 30 % 360,
        unit="degrees",
        resolution=30,
        window=(15, 315),
        weights=deaths.weights,
    )
    assert_matches(cj.fit(data), reference_fits["us_deaths"])


def test_turtles_have_two_opposite_modes(shared):
    fit = cj.fit(
        cj.read(shared / "data" / "fisher_b3_turtles.csv", start="direction_deg", unit="degrees"),
        cj.Model(components=2),
    )
    assert apart(fit.params["mu[0]"] + 180, fit.params["mu[1]"], 360) < 10


@pytest.mark.parametrize("name", ["manhattan_burglaries_2019", "dc_burglaries_2016"])
def test_reference_npmle(shared, reference_fits, name):
    estimate, reference = (
        cj.npmle(cj.read(shared / "data" / f"{name}.csv", **WINDOWS)),
        reference_fits[f"{name} npmle"],
    )
    assert reference["loglik_at_least"] <= estimate.loglik <= reference["loglik_at_most"]
    assert estimate.gap < 1e-4


def test_the_dc_aoristic_table(shared):
    data = cj.read(shared / "data" / "dc_burglaries_2016.csv", **WINDOWS | {"unit": "weekdays"})
    expected = np.loadtxt(shared / "data" / "dc_burglaries_aoristic_reference.csv", delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_allclose(cj.aoristic(data, 168).reshape(7, 24).T, expected, atol=5e-4)
