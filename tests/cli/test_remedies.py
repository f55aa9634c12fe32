"""Each remedy is taken from the text of its message and followed. The data are simulated."""

import json
import re
import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from oracles import apart
from scipy.stats import circmean

import circjax as cj

RNG = np.random.default_rng(0)
HOURS = RNG.vonmises(np.pi / 2, 2, 600) * 12 / np.pi % 24
MEAN = circmean(HOURS, 24)
STAMPS = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.arange(600) % 9 * 24 + HOURS, "h").round("s")
DAYS = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.floor(HOURS / 24 * 365), "D")
EVERY_TENTH = np.arange(600) % 10 == 0


class Case(NamedTuple):
    """`remedy` is a flag with a ? for each value that the message must give. With it, `mu` is `expected`."""

    columns: dict
    flags: str
    remedy: str
    expected: float = MEAN
    within: float = 0.05


CASES = {
    "whole hours that start bins": Case({"t": np.floor(HOURS)}, "--unit hours", "--width ?"),
    "rounded hours": Case({"t": np.round(HOURS) % 24}, "--unit hours", "--resolution ?"),
    "Unix times": Case({"t": (STAMPS - pd.Timestamp(0)).total_seconds()}, "--unit hours", "--numbers ?"),
    "a code": Case(
        {"t": np.where(EVERY_TENTH, 999, HOURS * 15)},
        "--unit degrees",
        "--missing ?",
        circmean(HOURS[~EVERY_TENTH], 24) * 15,
    ),
    "degrees as radians": Case({"t": HOURS * 15}, "--unit radians", "--unit ?", MEAN * 15),
    "radians as degrees": Case({"t": HOURS * np.pi / 12}, "--unit degrees", "--unit ?", MEAN * np.pi / 12),
    "month numbers": Case({"t": DAYS.month}, "--unit year", "--numbers ?", MEAN / 24 * 365, 2),
    "calms as 0": Case(
        {"t": np.where(EVERY_TENTH, 0, np.append(np.ceil(HOURS[:-1] * 15), 360))},
        "--unit compass",
        "--calm ?",
        circmean(HOURS[~EVERY_TENTH], 24) * 15,
        1,
    ),
    "an end step without its unit": Case(
        {"d": STAMPS.date, "t": STAMPS.strftime("%H:00")},
        "--start-date d --end-date d --end t --end-step 1 --unit weekdays --where d=2021-03-01",
        "--end-step ?",
        HOURS[::9].mean() / 24,
        0.01,
    ),
    "a shape without a curve": Case({"t": HOURS}, "--unit hours --harmonics 1", "--family ?", within=0.1),
    "a posterior's flag": Case({"t": HOURS}, "--unit hours --draws 500", "--bayes"),
}


def named_in(message, remedy):
    """The words of a flag and its values, as a reader would copy them."""
    flag, *values = remedy.split()
    value = r" ('[^']*'|\S+?)"
    found = re.search(re.escape(flag) + value * len(values) + r"(?=[.,;)]?(?:\s|$))", message)
    assert found, message
    return shlex.split(found[0])


@pytest.mark.parametrize("name", CASES)
def test_a_remedy_gives_the_right_answer(run, name):
    case = CASES[name]
    pd.DataFrame(case.columns).to_csv("rows.csv", index=False)
    command = ["fit", "rows.csv", "--start", "t", *case.flags.split()]
    message = " ".join(run(*command)[1:])
    assert not re.search(r"\b(?!mu)\w+=|\bcj\.", message)
    # What the message says of the flag as it was given is no remedy.
    given = re.search(re.escape(case.remedy.split()[0]) + r" \S+", case.flags)
    remedy = named_in(re.sub(re.escape(given[0]) + r"(?![\w:])", "", message) if given else message, case.remedy)

    code, out, err = run(*command, *remedy, "--json")
    assert (code, err) == (0, "")
    found = json.loads(out)
    direction = found["params"]["mu"] if "mu" in found["params"] else found["quantities"]["peak"]["value"]
    assert apart(direction, case.expected, found["period"]) < case.within
    assert not any(remedy[0].removeprefix("--") + "=" in note for note in found.get("notes", []))


def test_more_draws_settle_a_posterior_that_asks_for_them(run):
    pd.DataFrame({"t": HOURS}).to_csv("rows.csv", index=False)
    command = ["fit", "rows.csv", "--start", "t", "--unit", "hours", "--bayes"]
    code, out, _ = run(*command, "--draws", 10)
    assert code == 1
    assert run(*command, *named_in(out, "--draws"), 1000)[0] == 0


@pytest.mark.parametrize("command", ["fit", "npmle", "describe"])
def test_one_width_and_bins_by_their_ends(run, command):
    hour = np.floor(HOURS)
    pd.DataFrame({"from": hour, "to": hour + 1}).to_csv("rows.csv", index=False)
    ways = ("--start from --end to", "--start from --width 1", "--start from --width 1:00", "--end to --width 1")
    both, *others = (run(command, "rows.csv", "--unit", "hours", *way.split()) for way in ways)
    assert both[0] == 0 and others == [both] * 3


def test_survey_weights_have_no_scale(run):
    weights = np.arange(600) % 7 + 1
    pd.DataFrame({"t": HOURS, "w": weights, "many": 1000 * weights}).to_csv("rows.csv", index=False)
    flags = ("fit", "rows.csv", "--start", "t", "--unit", "hours", "--json", "--survey-weights")
    few, many = (json.loads(run(*flags, column)[1])["se"] for column in ("w", "many"))
    assert few == pytest.approx(many)


def test_level_events_in_the_dates_watched_have_no_season(run):
    pd.DataFrame({"day": pd.date_range("2021-01-01", "2022-06-30")}).to_csv("rows.csv", index=False)
    flags = ("--start", "day", "--unit", "year", "--watched", "2021-01-01", "2022-06-30", "--json")
    found = json.loads(run("fit", "rows.csv", *flags, "--family", "smooth", "--share", "Jan", "Jun")[1])
    assert found["quantities"]["share Jan to Jun"]["value"] == pytest.approx(181 / 365, abs=0.005)


def test_a_heap_is_fitted_as_written_when_its_line_is_followed(run):
    times = np.where(EVERY_TENTH, "12:00", STAMPS.strftime("%H:%M"))
    pd.DataFrame({"t": times}).to_csv("rows.csv", index=False)
    command = ["fit", "rows.csv", "--start", "t", "--unit", "hours", "--family", "smooth"]
    found = json.loads(run(*command, *named_in(run(*command)[1], "--numbers ?"), "--json")[1])
    assert "Spike" not in found["model"] and found["readings"] == []


TURNS = RNG.uniform(0, 1, 200)
FOLLOWING = (360 * TURNS + np.degrees(RNG.vonmises(0.5, 8, 200))) % 360
IS_CODE = np.arange(200) < 30
COVARIATES = {
    "hours": (24 * TURNS, "degrees", "--link-unit ?"),
    "radians": (2 * np.pi * TURNS, "degrees", "--link-unit ?"),
    "clock times": ([f"{m // 60}:{m % 60:02d}" for m in (1440 * TURNS).astype(int)], "degrees", "--link-unit ?"),
    "degrees beside hours": (360 * TURNS, "hours", "--link-unit ?"),
    "calms": (np.where(IS_CODE, 0, np.ceil(36 * TURNS) * 10), "degrees", "--missing ?"),
    "a code": (np.where(IS_CODE, 999, 360 * TURNS), "degrees", "--missing ?"),
}


@pytest.mark.parametrize("name", COVARIATES)
def test_a_remedy_for_a_circular_covariate(run, name):
    """The response follows the covariate with kappa 8, which no other reading of the covariate comes near."""
    values, unit, remedy = COVARIATES[name]
    response = FOLLOWING / 15 if unit == "hours" else FOLLOWING
    pd.DataFrame({"y": response, "the x": values}).to_csv("rows.csv", index=False)
    command = ["fit", "rows.csv", "--start", "y", "--unit", unit]
    code, _, message = run(*command, "--mobius", "the x")
    assert code == 2 and not re.search(r"Mobius\(|covariates=|--unit|\{", message)
    code, out, err = run(*command, "--mobius", "the x", *named_in(message, remedy), "--json")
    assert (code, err) == (0, "")
    assert json.loads(out)["params"]["kappa"] == pytest.approx(8, rel=0.25)

    for term in re.findall(r"circ\(.*?\)", message)[:1]:  # the same remedy in Python
        data = cj.read("rows.csv", start="y", unit=unit, covariates="the x")
        design = cj.Model(kappa=f"~ {term}").bind(data)[1].covariates[f"design(~ {term})"]
        np.testing.assert_allclose(design[:, 1], np.cos(2 * np.pi * TURNS), atol=0.01)


def test_a_links_covariate_is_taken_as_written_when_told(run):
    pd.DataFrame({"y": FOLLOWING, "x": COVARIATES["calms"][0]}).to_csv("rows.csv", index=False)
    command = ["fit", "rows.csv", "--start", "y", "--unit", "degrees", "--mobius", "x", "--link-unit"]
    assert "'furlongs' is not a unit" in run(*command, "furlongs")[2]
    remedy = named_in(run(*command, "compass")[2], "--numbers ?")
    assert json.loads(run(*command, "compass", *remedy, "--json")[1])["counts"]["dropped"] == 0


TIMES = ["2021-03-01 10:00", "2021-03-02 11:30", "2021-03-03 15:00"]
# The columns, the flags that are refused, and the remedy that the refusal names.
REFUSALS = [
    ({"t": ["03/04/2020", "05/04/2020"]}, "--unit year", "--date-order ?"),
    ({"t": ["07.30", "08.15"]}, "--unit hours", "--numbers ?"),
    ({"t": [0.1, 0.2, 0.37]}, "--unit hours", "--numbers ?"),
    ({"t": ["03-04", "05-06"]}, "--unit months", "--numbers ?"),
    ({"t": [10, 30, 50, -999]}, "--unit degrees", "--missing ?"),
    ({"t": TIMES, "e": [f"{time}Z" for time in TIMES]}, "--unit hours --end e", "--tz ?"),
    ({"t": TIMES}, "--unit hours --sun 42 -88", "--tz ?"),
    ({"t": ["Jan", "Mar"]}, "--unit year --width 1", "--numbers ?"),
    ({"t": ["2021-01-10", "2021-02-10", "2021-03-10", "2021-04-10"]}, "--unit year", "--resolution ?"),
]


@pytest.mark.parametrize(("columns", "flags", "remedy"), REFUSALS)
def test_a_refusal_ends_when_its_remedy_is_followed(run, columns, flags, remedy):
    pd.DataFrame(columns).to_csv("rows.csv", index=False)
    command = ["describe", "rows.csv", "--no-tests", "--start", "t", *flags.split()]
    code, _, message = run(*command)
    assert code == 2 and "=" not in message
    assert run(*command, *named_in(message.split("as in")[-1], remedy))[::2] == (0, "")


def test_a_models_refusal_names_the_rows_of_the_file(run):
    pd.DataFrame({"t": [1, 9, 6, 6.5, 14], "g": list("baaaa")}).to_csv("rows.csv", index=False)
    flags = "--start t --unit hours --where g=a --spike 6 --spike-half-width 1"
    assert "rows.csv: row 5: the value lies inside the band" in run("fit", "rows.csv", *flags.split())[2]
