"""Studies of a direction's regression: true formulas, their terms, and folders from before slopes were straight."""

import json

import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import apart, mobius
from strictness import exhaustive

import circjax as cj

COVARIATES = {"x": "normal", "a": "uniform", "g": dist.Bernoulli(0.5)}
# So concentrated that every value is within a fifth of a degree of its direction.
SHARP = 1e7
CURVES = {
    "a slope": ("~ x + C(g)", {"mu:x": 20, "mu:C(g)[T.1]": 90}, lambda x, a, g: 20 * x + 90 * g),
    "an offset": ("~ offset(a)", {}, lambda x, a, g: a),
    "no winding unless it is given": (
        "~ circ(a)",
        {"mu:circ(a)[cos]": 10, "mu:circ(a)[sin]": 0},
        lambda x, a, g: 10 * np.cos(np.radians(a)),
    ),
    "a winding": (
        "~ circ(a)",
        {"mu:circ(a)[cos]": 10, "mu:circ(a)[sin]": 0, "mu:winding(circ(a))": -1},
        lambda x, a, g: 10 * np.cos(np.radians(a)) - a,
    ),
    "mobius": (
        "~ mobius(a)",
        {"mu:mobius(a)[b1]": 0.3, "mu:mobius(a)[b2]": 0.1},
        lambda x, a, g: np.degrees(mobius(np.radians(a), 0.0, 0.3, 0.1)),
    ),
    "Fisher and Lee": (cj.FisherLee("~ x"), {"mu:x": 0.5}, lambda x, a, g: np.degrees(2 * np.arctan(0.5 * x))),
}
CONFIG = """
n = 40
replicates = 6
unit = "degrees"
covariates = { x = "normal" }
truth = { mu = { fisher_lee = "~ x" }, "mu:Intercept" = 350, "mu:x" = 0.4, kappa = 8 }
estimators.fit.model.mu = LINK
"""
FISHER_LEE = '{ fisher_lee = "~ x" }'


def study_of(truth, estimators=None, scheme=(), n=60):
    estimators = estimators or {"plain": cj.Model()}
    return cj.Study(cj.Scenario(truth, n, estimators, scheme, unit="degrees", covariates=COVARIATES), replicates=20)


def from_toml(folder, link):
    (folder / "study.toml").write_text(CONFIG.replace("LINK", link))
    return cj.Study.from_toml(folder / "study.toml")


@pytest.mark.parametrize("name", CURVES)
def test_a_true_formula_gives_its_curve(name):
    mu, coefficients, curve = CURVES[name]
    truth = cj.Model(mu=mu, kappa=SHARP, **{"mu:Intercept": 350}, **coefficients)
    data = study_of(truth).draw(first=104, count=4).data  # these span two groups of replicates
    assert apart(data.start, 350 + curve(**data.covariates), 360).max() < 0.2


def test_slopes_and_windings_are_measured_against_their_truth():
    coefficients = CURVES["a winding"][1] | {"mu:Intercept": 350, "mu:x": 20}
    truth = cj.Model(mu="~ x + circ(a)", kappa=8, **coefficients)
    summary = study_of(truth, {"fit": cj.Model(mu="~ x + circ(a)")}).run().set_index("quantity")
    assert summary["truth"].to_dict() == pytest.approx(coefficients | {"kappa": 8})
    assert (summary["failed"] == 0).all()
    assert summary.loc["mu:winding(circ(a))", "rmse"] == 0
    assert abs(summary.loc["mu:x", "bias"]) < 4 * summary.loc["mu:x", "bias_mcse"]


@exhaustive
def test_random_slopes_beside_an_offset():
    truth = cj.Model(mu="~ x + offset(a)", kappa=8, **{"mu:Intercept": 350, "mu:x": 20})
    estimators = {"fit": cj.Model(mu="~ x + offset(a) + (x|group)")}
    summary = study_of(truth, estimators, cj.schemes.random_effect(10, 15.0), n=100).run().set_index("quantity")
    assert {"mu:sd(x|group)", "mu:cor(group)"} < set(summary.index)
    assert summary.loc["mu:sd(group)", "truth"] == 15
    assert abs(summary.loc["mu:x", "bias"]) < 4 * summary.loc["mu:x", "bias_mcse"]


@pytest.mark.parametrize(
    ("mu", "words"),
    [
        ("~ x", "leaves mu:Intercept, mu:x without a value"),
        ("~ center(x)", r"center\(\) would learn from the rows"),
        ("~ s(x)", "give truth as a function"),
        ("~ (1|g)", "use the scheme random_effect"),
    ],
)
def test_a_true_formula_that_fixes_no_one_curve_is_refused(mu, words):
    with pytest.raises(cj.ModelError, match=words):
        study_of(cj.Model(mu=mu, kappa=2))


def test_a_link_in_a_config_takes_text(tmp_path):
    with pytest.raises(cj.ModelError, match="fisher_lee must be text"):
        from_toml(tmp_path, "{ fisher_lee = 3 }").run()


def test_a_folder_from_when_a_formula_meant_fisher_and_lees_link(tmp_path):
    folder = tmp_path / "run"
    from_toml(tmp_path, FISHER_LEE).run(folder)
    manifest = json.loads((folder / "study.json").read_text())
    manifest["definition"]["estimators"]["fit"]["model"]["mu"] = "~ x"
    del manifest["release"]
    (folder / "study.json").write_text(json.dumps(manifest))

    with pytest.raises(cj.CircjaxError, match=f"To extend this folder.*{FISHER_LEE}"):
        from_toml(tmp_path, '"~ x"').run(folder, replicates=8)
    assert len(cj.read_replicates(folder)) == 6
    from_toml(tmp_path, FISHER_LEE).run(folder, replicates=8)
    assert len(cj.read_replicates(folder)) == 8


def test_a_change_of_link_is_another_study(tmp_path):
    from_toml(tmp_path, '"~ x"').run(tmp_path / "run")
    with pytest.raises(cj.CircjaxError, match="holds a different study"):
        from_toml(tmp_path, FISHER_LEE).run(tmp_path / "run")
