"""Clusters, effort, curves and questions on the command line."""

import json

import numpy as np
import pandas as pd
import pytest

import circjax as cj

VISITS = ("visits.csv", "--start", "hour", "--unit", "hours")
BINS = ("bins.csv", "--start", "from", "--end", "to", "--weights", "n", "--unit", "hours", "--effort", "traps")


@pytest.fixture
def visits(tmp_path):
    generator, site = np.random.default_rng(0), np.arange(120) % 10
    angle = generator.vonmises(0, 3, 120) + generator.normal(0, 0.4, 10)[site]
    table = pd.DataFrame({"hour": angle * 12 / np.pi % 24, "site": site, "season": np.repeat(["dry", "wet"], 60)})
    table.to_csv(tmp_path / "visits.csv", index=False)
    bins = {"from": [0, 6, 12, 18] * 2, "to": [6, 12, 18, 24] * 2, "n": [10, 0, 9, 40] * 2}
    pd.DataFrame(bins | {"traps": [1, 1, 1, 1, 1, 2, 3, 4], "place": np.repeat(["a", "b"], 4)}).to_csv(
        tmp_path / "bins.csv", index=False
    )
    return table


def test_questions_with_clusters(run, visits):
    asked = ("--share", "22:00", "06:00", "--share=-2", "6", "--busiest", "1:30", "--level", "0.9")
    found = json.loads(run("fit", *VISITS, "--clusters", "site", *asked, "--json")[1])
    fit = cj.fit(cj.Sample(visits["hour"], unit="hours", clusters=visits["site"]))
    night, answers = fit.share(22, 6, level=0.9), found["quantities"]
    assert found["clusters"] == 10
    assert answers["share 22:00 to 06:00"] == pytest.approx(
        {key: getattr(night, key) for key in answers["busiest 1:30"]}
    )
    assert answers["share -2 to 6"] == pytest.approx(answers["share 22:00 to 06:00"])
    assert answers["busiest 1:30"]["value"] == pytest.approx((fit.params["mu"] - 0.75) % 24, abs=1e-3)


def test_a_table_of_groups_keeps_answers_and_notes(run, visits):
    code, out, _ = run("fit", *VISITS, "--clusters", "site", "--by", "season", "--share", "22", "6")
    assert code == 0
    assert out.count("share 22 to 6") == 3  # each season's, and their difference
    assert "independent" not in out
    assert "Every group: Only 10 clusters" in out


def test_remedies_in_a_summary_are_flags(run, visits):
    visits.assign(hour=visits["hour"].round() % 24).to_csv("visits.csv", index=False)
    assert "give --resolution 1;" in run("fit", *VISITS)[1]


def test_each_group_has_its_own_effort(run, visits):
    found = json.loads(run("npmle", *BINS, "--by", "place", "--json")[1])
    assert found["a"]["mass"] == pytest.approx(np.array([10, 9, 40]) / 59)
    assert found["b"]["mass"] == pytest.approx(np.array([10, 3, 10]) / 23)


def test_describe_tests_uniformity_and_the_groups(run, visits):
    data = cj.Sample(visits["hour"], unit="hours", clusters=visits["site"])
    flags = ("describe", *VISITS, "--clusters", "site")
    assert json.loads(run(*flags, "--json")[1])["tests"]["kuiper"] == cj.classical.kuiper(data).to_dict()
    assert "tests" not in json.loads(run(*flags, "--json", "--no-tests")[1])
    found = json.loads(run(*flags, "--by", "season", "--json")[1])
    assert list(found) == ["dry", "wet"]
    assert found["wet"]["tests"]["rayleigh"] == cj.classical.rayleigh(data[60:]).to_dict()
    assert (
        found["dry"]["between_groups"]["watson_williams"]
        == cj.classical.watson_williams(data, visits["season"]).to_dict()
    )
    code, out, _ = run(*flags, "--by", "season", "--where", "season=dry")
    assert (code, "Not tested" in out, "uniformity (Rayleigh)" in out) == (0, True, True)


def test_groups_that_differ_only_in_effort_are_alike(run):
    bins = {"from": [0, 6, 12, 18] * 2, "to": [6, 12, 18, 24] * 2, "traps": [1, 1, 1, 1, 1, 2, 3, 4]}
    pd.DataFrame(bins | {"n": [40, 20, 10, 20, 40, 40, 30, 80], "place": list("aaaabbbb")}).to_csv("bins.csv")
    with_effort, without = (json.loads(run("describe", *f, "--by", "place", "--json")[1]) for f in (BINS, BINS[:-2]))
    assert with_effort["a"]["between_groups"]["watson_groups"]["p_value"] > 0.5
    assert without["a"]["between_groups"]["watson_groups"]["p_value"] < 0.01


def test_formulas_and_links_reach_the_model(visits, tmp_path):
    from circjax.cli.arguments import inputs
    from circjax.cli.arguments.options import DataOptions, ModelOptions

    def built(**options):
        data = inputs.load(DataOptions(tmp_path / "visits.csv", "hour", "hours"), ModelOptions(**options))
        return inputs.model_from(ModelOptions(**options), data).bind(data)[0], data.covariates

    model, covariates = built(mu="~ season + (1|site)")
    assert covariates["site"][:2].tolist() == ["0", "1"]
    assert "mu:sd(site)" in [p.name for p in model.structure.free]
    assert built(linear="site", fix=["theta0=06:00"])[0].model == cj.Model(theta0=6.0, mu=cj.Linear("site"))
    smooth = built(family="smooth", harmonics=3, penalty=0.0, shape="~ season")[0]
    assert smooth.model == cj.Model(cj.Smooth, harmonics=3, penalty=0.0, shape="~ season")
    assert built(spike=["12:00"], spike_half_width="0:30")[0].model.spikes == (cj.Spike(12.0, half_width=0.5),)


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (["--share", "22:00"], "a start and an end"),
        (["--share", "22:00", "dawn"], "dawn"),
        (["--busiest", "30"], "below 24"),
        (["--harmonics", "3"], "Add --family smooth"),
        (["--family", "smooth", "--mu", "3"], "takes no --mu"),
        (["--family", "smooth", "--shape", "season"], "'~ C(season)'"),
        (["--family", "smooth", "--interval", "profile"], "Leave it out"),
        (["--linear", "site", "--mu", "3"], "Give one"),
        (["--effort", "site", "--where", "site=3"], "Give bins with --end"),
        (["--clusters", "season", "--by", "season"], "finer --clusters"),
    ],
)
def test_what_cannot_work_is_refused(run, visits, extra, words):
    code, out, err = run("fit", *VISITS, *extra)
    assert (code, out) == (2, "")
    assert words in err


def test_the_outdoor_mosquitoes(run, shared):
    columns = ("--start", "start_hour", "--end", "end_hour", "--weights", "an_gambiae_sl", "--effort", "n_collections")
    path = shared / "data" / "mosquito_bites_tanzania.csv"
    found = json.loads(run("fit", path, *columns, "--unit", "hours", "--where", "location=outdoor", "--json")[1])
    assert found["params"] == pytest.approx({"mu": 21.886, "kappa": 0.3207}, abs=1e-3)
