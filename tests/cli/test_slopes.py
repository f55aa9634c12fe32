"""A regression of a direction from the command line: its terms, its links and `--slope`. The data are simulated."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from strictness import exhaustive

import circjax as cj
from circjax.cli.flags import as_flags
from circjax.report.plain_words import Words
from circjax.units import COMPASS_POINTS, as_unit

RNG = np.random.default_rng(0)
ROWS = 240
YEAR = RNG.integers(1990, 2021, ROWS)
SITE = np.where(np.arange(ROWS) % 2, "south", "north")
POINT = RNG.integers(0, 16, ROWS)
IS_CALM = np.arange(ROWS) % 15 == 0
DRIFT = np.where(SITE == "south", 3.0, 1.0) * (YEAR - 2005)
OWN = (350 + DRIFT + np.degrees(RNG.vonmises(0, 12, ROWS))) % 360
BIRD = np.arange(ROWS) % 8
# Each bird keeps to one site, so their slopes differ too.
TURN_OF_BIRD = 8.0 * (BIRD - 3.5)
FRAME = pd.DataFrame(
    {
        "own": OWN,
        "track": (OWN + TURN_OF_BIRD + 22.5 * POINT) % 360,
        "wind": np.where(IS_CALM, "calm", np.array(COMPASS_POINTS)[POINT]),
        "year": YEAR,
        "x": (YEAR - 2005) / 10,
        "site": SITE,
        "bird": [f"b{bird}" for bird in BIRD],
    }
)


@pytest.fixture
def fit(run):
    FRAME.to_csv("birds.csv", index=False)

    def call(column, *flags):
        return run("fit", "birds.csv", "--start", column, "--unit", "compass", *flags)

    return call


def in_python(column, mu):
    covariates = FRAME.assign(wind=np.where(IS_CALM, np.nan, 22.5 * POINT))
    return cj.fit(cj.Sample(FRAME[column], unit="compass", covariates=covariates), cj.Model(mu=mu))


@pytest.mark.parametrize(
    "formula",
    [
        "~ year + offset(wind)",
        "~ x + mobius(wind)",
        pytest.param("~ x + offset(wind) + (x|bird)", marks=exhaustive),
    ],
)
def test_an_angle_in_a_term_is_read_with_its_labels_and_calms(fit, formula):
    status, printed, _ = fit("track", "--mu", formula, "--json")
    found = json.loads(printed)
    assert status == 0
    assert found["counts"]["dropped"] == IS_CALM.sum()
    assert found["params"] == pytest.approx(in_python("track", formula).params, rel=1e-5)


@pytest.mark.parametrize("text", ["~ x", "x"])
def test_fisher_and_lees_link(fit, text):
    found = json.loads(fit("own", "--fisher-lee", text, "--slope", "x", "--json")[1])
    expected = in_python("own", cj.FisherLee("~ x"))
    assert found["params"] == pytest.approx(expected.params)
    gain = 2 / (1 + (expected.params["mu:x"] * FRAME["x"]) ** 2)
    assert found["quantities"]["slope x"]["value"] == pytest.approx(np.degrees(expected.params["mu:x"] * gain.mean()))


def test_a_slope_that_no_factor_changes_is_given_once(fit):
    found = json.loads(fit("own", "--mu", "~ year + site", "--slope", "year", "--share", "N", "E", "--json")[1])
    assert list(found["quantities"]) == ["share N to E", "slope year"]
    assert found["quantities"]["slope year"]["value"] == pytest.approx(found["params"]["mu:year"])
    assert "differences" not in found


def test_a_slope_is_given_for_each_level_on_which_it_depends(fit):
    found = json.loads(fit("own", "--mu", "~ year * site", "--slope", "year", "--json")[1])
    north, gain = found["params"]["mu:year"], found["params"]["mu:year:site[T.south]"]
    slopes = {name: entry["value"] for name, entry in found["quantities"].items()}
    assert slopes == pytest.approx({"north: slope year": north, "south: slope year": north + gain})
    difference = found["differences"]["north - south: slope year"]
    assert difference["value"] == pytest.approx(-gain)
    assert difference["se"] == pytest.approx(found["se"]["mu:year:site[T.south]"], rel=1e-2)


def test_the_slopes_of_groups_are_compared(fit):
    flags = ("own", "--mu", "~ year", "--by", "site", "--slope", "year")
    found = json.loads(fit(*flags, "--json")[1])
    north, south = (found[site]["quantities"]["slope year"] for site in ("north", "south"))
    difference = found["north"]["differences"]["north - south: slope year"]
    assert difference["value"] == pytest.approx(north["value"] - south["value"])
    assert difference["se"] == pytest.approx(np.hypot(north["se"], south["se"]))
    assert "north - south: slope in year" in fit(*flags)[1]


@exhaustive
def test_a_posteriors_slope(fit):
    found = json.loads(fit("own", "--mu", "~ x", "--slope", "x", "--bayes", "--json")[1])
    assert found["quantities"]["slope x"]["value"] == pytest.approx(found["params"]["mu:x"], rel=1e-2)


def test_the_report_puts_a_drift_into_words_unasked(fit):
    found = json.loads(fit("own", "--mu", "~ year", "--report", "page.html", "--json")[1])
    size = re.escape(f"{found['params']['mu:year']:.3g}°")
    assert re.search(f"turns {size} clockwise for each increase of 1 in year", Path("page.html").read_text("utf-8"))
    assert "quantities" not in found


def test_a_falling_slope_is_worded_without_its_sign():
    words = Words(as_unit("hours"), 0.95)
    assert words.slope("date", cj.Quantity(-0.1, 0.1, -0.3, 0.1), is_in_days=True) == (
        "On average, events come 6 min earlier for each day of date (95% interval -6 min to 18 min). "
        "That could be chance."
    )


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        (["--slope", "year"], "Add --mu '~ year'"),
        (["--mu", "~ year", "--slope", "yaer"], "Did you mean 'year'"),
        (["--mu", "~ site", "--slope", "site"], "takes 'site' as labels"),
        (["--mu", "~ x + (1|bird)", "--slope", "bird"], "takes 'bird' as labels"),
        (["--kappa", "~ x", "--slope", "x"], "does not depend on 'x'"),
        (["--fisher-lee", "~ x", "--linear", "x"], "Give one"),
        (["--fisher-lee", "~ x", "--family", "smooth"], "takes no --fisher-lee"),
        (["--fisher-lee", "~ offset(wind)"], "not in --fisher-lee"),
    ],
)
def test_a_mistake_is_refused_in_the_command_lines_words(fit, flags, remedy):
    status, _, said = fit("own", *flags)
    assert status == 2
    assert remedy in said


def test_a_link_in_a_remedy_becomes_its_flag_but_a_models_name_stays():
    assert as_flags("Use mu=cj.FisherLee('~ x') or cj.Linear('x').") == "Use --fisher-lee '~ x' or --linear x."
    assert as_flags("Model(VonMises, mu=FisherLee('~ x'))") == "Model(VonMises, mu=FisherLee('~ x'))"
