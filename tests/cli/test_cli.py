import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from oracles import censored

import circjax as cj


@pytest.fixture
def thefts(tmp_path):
    start, width = (np.round(part * 720 / np.pi) for part in censored(90, mu=6.0))
    moments = pd.Timestamp("2024-03-01") + pd.to_timedelta(start, "min")
    place = ["$x^$ [red]<b>"] * 45 + ["park"] * 44 + ["alone"]
    pd.DataFrame({"from": moments, "to": moments + pd.to_timedelta(width, "min"), "place": place}).to_csv(
        tmp_path / "t.csv", index=False
    )
    return cj.Sample(start / 60, width=width / 60, unit="hours"), [
        "t.csv",
        "--start",
        "from",
        "--end",
        "to",
        "--unit",
        "hours",
    ]


def test_fit_prints_json_alone_or_a_summary(run, thefts):
    data, arguments = thefts
    code, out, err = run("fit", *arguments, "--json")
    assert (code, err) == (0, "")
    assert json.loads(out)["params"] == pytest.approx(cj.fit(data).params)
    assert run("fit", *arguments, "--plot", "fit.svg")[1].strip() == cj.fit(data).summary()
    assert os.path.getsize("fit.svg") > 1000


def test_the_seed_reaches_the_bootstrap(run, thefts):
    data, arguments = thefts
    found = json.loads(run("fit", *arguments, "--json", "--interval", "bootstrap", "--seed", "5")[1])["intervals"]
    seeded, default = (cj.fit(data).conf_int(method="bootstrap", seed=seed)["kappa"] for seed in (5, 0))
    assert found["kappa"] == pytest.approx(seeded)
    assert found["kappa"] != pytest.approx(default)


@pytest.mark.parametrize(("extra", "words"), [(["--seed", "1"], "bootstrap"), (["--polar"], "figure")])
def test_an_option_that_would_do_nothing_is_refused(run, thefts, extra, words):
    code, out, err = run("fit", *thefts[1], *extra)
    assert (code, out) == (2, "")
    assert words in err


def test_groups_make_one_table_in_which_text_stays_text(run, thefts):
    data, arguments = thefts
    code, out, _ = run("fit", *arguments, "--by", "place", "--plot", "groups.png")
    assert code == 1
    assert out.count("estimate") == 1
    assert "$x^$ [red]<b>" in out
    assert "alone: The model has 2 parameters" in out
    assert os.path.exists("groups.png")
    one = json.loads(run("fit", *arguments, "--where", "place=park", "--json")[1])
    assert one == json.loads(run("fit", *arguments, "--by", "place", "--json")[1])["park"]
    assert one["loglik"] == pytest.approx(cj.fit(data[45:89]).loglik)


def test_npmle_describe_and_bayes(run, thefts):
    data, arguments = thefts
    assert json.loads(run("npmle", *arguments, "--json", "--plot", "n.png")[1])["loglik"] == pytest.approx(
        cj.npmle(data).loglik
    )
    assert "aoristic" in run("npmle", *arguments, "--bins", "6")[1]
    assert json.loads(run("describe", *arguments, "--json", "--plot", "d.png")[1])["mean"] == pytest.approx(
        cj.describe(data).mean
    )
    posterior = json.loads(run("fit", *arguments, "--bayes", "--json", "--plot", "b.png", "--busiest", "4")[1])
    assert posterior["quantities"]["busiest 4"]["value"] == pytest.approx(
        (posterior["params"]["mu"] - 2) % 24, abs=0.01
    )
    assert posterior["params"] == pytest.approx(cj.fit(data).params, abs=0.1)


def test_model_flags(run):
    from circjax.cli.arguments.inputs import model_from
    from circjax.cli.arguments.options import ModelOptions

    calms = cj.Sample([1.0, np.nan], calm=[False, True], unit="hours")
    options = ModelOptions(
        "wrapped-cauchy", components=2, spike=["18:30"], spike_rho=0.9, mobius="x", rho="~ speed", p="0.1", fix=["b2=0"]
    )
    spikes = [cj.Spike(18.5, p=0.1, rho=0.9), cj.Spike(calm=True, p=0.1)]
    assert model_from(options, calms) == cj.Model(
        cj.WrappedCauchy, components=2, spike=spikes, rho="~ speed", b2=0.0, mu=cj.Mobius("x")
    )


def test_a_calm_code_is_not_north_in_the_response_or_a_covariate(run):
    rng = np.random.default_rng(0)
    morning = rng.integers(1, 37, 28) * 10
    noon = (morning + rng.integers(-4, 5, 28) * 10 - 10) % 360 + 10
    pd.DataFrame({"am": [*morning, 0, 90, 90, 90], "pm": [*noon, 50, 0, 0, 360]}).to_csv("w.csv", index=False)
    found = json.loads(
        run("fit", "w.csv", "--start", "pm", "--unit", "compass", "--calm", "0", "--mobius", "am", "--json")[1]
    )
    assert (found["counts"]["calm"], found["counts"]["no_covariate"]) == (2, 1)
    assert found["params"]["p"] == pytest.approx(2 / 31)


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (["--weights", "count"], "count"),
        (["--family", "normal"], "unknown"),
        (["--window", "9", "10"], "outside its window"),
        (["--kappa", "speed"], "neither a number nor a formula"),
        (["--spike-kappa", "370"], "--spike"),
        (["--where", "place=mall"], "No row has"),
        (["--plot", "figure.docx"], "no known format"),
    ],
)
def test_an_error_is_one_message_and_status_2(run, thefts, extra, words):
    code, out, err = run("fit", *thefts[1], *extra)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_a_failed_fit_says_so_and_exits_with_1(run):
    pd.DataFrame({"angle": [10, 20, 20]}).to_csv("bins.csv", index=False)
    code, out, err = run(
        "fit", "bins.csv", "--start", "angle", "--unit", "degrees", "--resolution", "10", "--json", "--plot", "f.png"
    )
    assert (code, json.loads(out)["converged"]) == (1, False)
    assert "no finite maximum" in err


@pytest.mark.parametrize(
    ("arguments", "status"), [(["fit", "--help"], 0), (["fit", __file__, "--start", "a", "--unit", "furlongs"], 2)]
)
def test_help_and_usage_errors_do_not_load_jax(arguments, status):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "circjax", *arguments], capture_output=True, text=True
    )
    assert done.returncode == status
    assert not {"jax", "numpy"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_labels_that_look_like_numbers_stay_apart_and_filters_add_up(run):
    pd.DataFrame({"t": [2, 3, 5, 8] * 2, "site": ["1.1", "1.10", "007", "10"] * 2, "day": [*"aaaabbbb"]}).to_csv(
        "s.csv", index=False
    )
    arguments = ["describe", "s.csv", "--start", "t", "--unit", "hours", "--json", "--by", "site"]
    assert list(json.loads(run(*arguments)[1])) == ["1.1", "1.10", "007", "10"]
    chosen = run(*arguments, "--by", "day", "--where", "site=007", "--where", "site=10", "--where", "day=b")[1]
    assert list(json.loads(chosen)) == ["007, b", "10, b"]


def test_an_end_step_that_could_be_hours_or_days_is_refused(run):
    pd.DataFrame({"day": ["2024-01-01"], "from": [3], "to": [5]}).to_csv("b.csv", index=False)
    arguments = [
        "describe",
        "b.csv",
        "--start",
        "from",
        "--end",
        "to",
        "--start-date",
        "day",
        "--end-date",
        "day",
        "--unit",
        "weekdays",
    ]
    assert "--end-step 1:00" in run(*arguments, "--end-step", "1")[2]
    assert json.loads(run(*arguments, "--end-step", "1:00", "--json")[1])["mean"] == pytest.approx(4.5 / 24)


@pytest.mark.parametrize(
    ("text", "unit", "numbers", "expected"),
    [
        ("0100", "hours", "hhmm", 1),
        ("130", "hours", "hhmm", 1.5),
        ("2300", "hours", None, 23),
        ("18", "hours", "hhmm", 18),
        ("6", "months", "ordinal", 5.5),
        ("NE", "compass", None, 45),
        ("-30", "degrees", None, -30),
    ],
)
def test_places_in_options_are_read_like_the_cells(text, unit, numbers, expected):
    from circjax.cli.arguments.inputs import model_from
    from circjax.cli.arguments.options import ModelOptions

    data = cj.Sample([0.5], width=1, unit=unit)
    model = model_from(ModelOptions(spike=[text], mu=text), data, numbers)
    assert (model.given["mu"], model.spikes[0].at) == (expected, expected)


def test_where_comes_before_the_rows_are_checked(run):
    pd.DataFrame({"t": [19, 23, 12, "?!"], "when": ["night", "night", "day", "day"]}).to_csv("n.csv", index=False)
    arguments = ["describe", "n.csv", "--start", "t", "--unit", "hours", "--window", "18", "6", "--json", "--where"]
    assert json.loads(run(*arguments, "when=night")[1])["mean"] == pytest.approx(21)
    assert "row 5" in run(*arguments, "when=day")[2]
    assert "no other comparisons" in run(*arguments, "when!=day")[2]
