"""Differences between groups, `--locate`, `--report`, `--effort-file` and `--signed`."""

import base64
import json
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import circjax as cj

RNG, ODD = np.random.default_rng(0), "<img src=x> & $b$"
FRAME = pd.DataFrame({"side": np.resize(["a", ODD], 120), "long": 2.0})
FRAME["t"] = (RNG.vonmises(np.resize([5.8, 0.6], 120), 2) * 12 / np.pi % 24).round(2)
FIT = ("fit", "rows.csv", "--start", "t", "--width", "long", "--unit", "hours")


@pytest.fixture(autouse=True)
def rows(run):
    FRAME.to_csv("rows.csv", index=False)


def sample(frame, **more):
    return cj.Sample(frame["t"], width=frame["long"], unit="hours", covariates=frame[["side"]], **more)


def differences(printed):
    found = json.loads(printed)
    (only,) = found.get("a", found)["differences"].items()
    return only[0].startswith("a - ") * 2 - 1, only[1]


@pytest.mark.parametrize("more", [[], ["--bayes"]])
def test_a_mistyped_along_is_refused_before_anything_is_fitted(run, more):
    code, out, err = run(*FIT, "--mu", "~ C(side)", "--plot", "fit.png", "--along", "sid", *more)
    assert (code, out) == (2, "")
    assert "Did you mean 'side'?" in err


def test_groups_are_compared_as_in_python(run):
    one, other = (cj.fit(sample(FRAME[FRAME["side"] == side])).share(0, 6) for side in ("a", ODD))
    fit = cj.fit(sample(FRAME), cj.Model(mu="~ C(side)"))
    within = fit.share(0, 6, {"side": "a"}) - fit.share(0, 6, {"side": ODD})
    for flags, expected in ((["--by", "side"], one - other), (["--mu", "~ C(side)"], within)):
        sign, found = differences(run(*FIT, *flags, "--share", 0, 6, "--json")[1])
        assert [sign * found["value"], found["se"]] == pytest.approx([expected.value, expected.se], rel=1e-4)
        assert f"{found['value']:+.4f}" in run(*FIT, *flags, "--share", 0, 6)[1]


def test_located_rows_keep_the_numbers_that_a_spreadsheet_shows(run):
    lines = Path("rows.csv").read_text().splitlines()
    Path("rows.csv").write_text("\n".join(["Thefts", lines[0], "a,2.0,", "", *lines[1:]]))
    assert run(*FIT, "--locate", "located.csv")[0] == 0
    table = pd.read_csv("located.csv", index_col="row")
    assert list(table.index) == [3, *range(5, 125)] and table.loc[3].isna().all()
    expected = cj.fit(sample(FRAME)).locate()
    np.testing.assert_allclose(table.loc[5:, expected.columns], expected, atol=1e-3)


@pytest.mark.parametrize("flag", ["--locate", "--report"])
def test_the_data_are_never_written_over(run, flag):
    before = Path("rows.csv").read_text()
    assert run(*FIT, flag, "./rows.csv")[0] == run(*FIT, flag, "nowhere/out")[0] == 2
    assert Path("rows.csv").read_text() == before


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_page_leads_with_the_answer_stands_alone_and_keeps_labels_as_text(run):
    assert run(*FIT, "--by", "side", "--share", "00:00", "06:00", "--report", "page.html")[0] == 0
    page, share = Page("page.html"), cj.fit(sample(FRAME[FRAME["side"] == "a"])).share(0, 6)
    answer = page.text[: page.text.index("Checks")]
    assert f"{share.value:.0%} of events happen between 00:00 and 06:00" in answer and ODD in answer
    (link,) = (own[key] for _, own in page.tags for key in ("src", "href") if key in own)
    assert ElementTree.fromstring(base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"))).tag.endswith("svg")
    assert "script" not in dict(page.tags) and "circjax fit rows.csv" in page.text


def test_the_page_of_a_failed_fit_gives_no_answer(run):
    FRAME.assign(t=3.0).to_csv("rows.csv", index=False)
    assert run(*FIT, "--share", 0, 6, "--report", "page.html")[0] == 1
    assert "There is no answer" in Page("page.html").text and "of events happen" not in Page("page.html").text


def test_a_log_of_effort_is_matched_as_in_python(run):
    log = pd.DataFrame({"side": ["a", "a", ODD], "start": [0, 20, 0], "end": [24, 2, 24]})
    log.to_csv("log.csv", index=False)
    effort = cj.Sample(log["start"], log["end"], unit="hours", covariates=log[["side"]])
    _, printed, warned = run(*FIT, "--effort-file", "log.csv", "--json")
    assert json.loads(printed)["params"] == pytest.approx(cj.fit(sample(FRAME, effort=effort)).params)
    assert "matched with the rows on side" in warned


def test_signed_angles_are_shown_either_side_of_zero(run):
    import matplotlib.pyplot as plt

    errors = np.degrees(RNG.vonmises(-0.3, 8, 120)).round(1)
    pd.DataFrame({"error": errors}).to_csv("rows.csv", index=False)
    fit = cj.fit(cj.Sample(errors, unit="degrees", signed=True))
    shown = f"{fit.params['mu'] - 360:.3g}°"
    assert shown in str(fit.summary())
    for command in ("fit", "describe"):
        assert shown in run(command, "rows.csv", "--start", "error", "--unit", "degrees", "--signed")[1]
    ax = fit.plot()
    x, y = max((line.get_xydata() for line in ax.lines), key=len).T
    assert ax.get_xlim() == (-180, 180) and x[np.nanargmax(y)] == pytest.approx(fit.params["mu"] - 360, abs=0.5)
    plt.close("all")


def test_a_located_date_is_a_day_of_its_own_record(run):
    days = pd.date_range("2023-01-01", periods=120, freq="6D") + pd.Timedelta(days=4)  # 29 February is among them
    for ends in ({}, {"found": days + pd.Timedelta(hours=23)}):
        pd.DataFrame({"left": days + pd.Timedelta(hours=20 * bool(ends))} | ends).to_csv("days.csv", index=False)
        flags = ["--start", "left", *["--end", "found"] * bool(ends), "--unit", "year", "--locate", "located.csv"]
        assert run("fit", "days.csv", *flags)[0] == 0
        table, expected = pd.read_csv("located.csv"), [f"{day.day} {day:%b}" for day in days]
        assert "29 Feb" in expected and list(table["most_likely"]) == list(table["80%_within"]) == expected


def test_located_rows_say_that_they_are_in_sun_time(run):
    FRAME.assign(t=pd.Timestamp("2024-06-01") + pd.to_timedelta(FRAME["t"], "h").dt.round("min")).to_csv("rows.csv")
    assert run(*FIT, "--sun", 51.5, -0.13, "--tz", "Europe/London", "--locate", "located.csv")[0] == 0
    assert list(pd.read_csv("located.csv").columns[-2:]) == ["most_likely_in_sun_time", "80%_within_in_sun_time"]


def test_the_page_says_when_an_arc_goes_the_long_way_round(run):
    flags = ("--start", "t", "--unit", 24, "--share", 2, 22, "--share", 22, 2, "--report", "page.html")
    assert run("fit", "rows.csv", *flags)[0] == 0
    assert "between 2 and 22 the long way round (" in Page("page.html").text
    assert "between 22 and 2 (" in Page("page.html").text


def test_a_table_of_groups_keeps_each_ones_terms_and_rows_without_an_end(run):
    FRAME.assign(x=np.arange(120) / 120, long=[np.nan, *[2.0] * 119]).to_csv("rows.csv", index=False)
    printed = run(*FIT, "--by", "side", "--mu", "~ s(x)")[1]
    assert printed.count("mu:s(x)") == 2 and "a: 1 had no end" in printed
