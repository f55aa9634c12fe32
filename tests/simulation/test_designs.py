"""Clusters, effort, random effects and smooth curves in studies."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints
from scipy.integrate import quad
from scipy.stats import vonmises
from strictness import exhaustive

import circjax as cj
from circjax.errors import ModelError
from circjax.simulation.directions import Declaring, Directions, matched_to
from circjax.simulation.scenario import directions_of

KEY = jax.random.key(0)


def test_clusters_share_a_rotation_that_intervals_and_tests_allow_for():
    estimators = {
        "honest": cj.Model(),
        "naive": cj.estimators.mle(naive=True),
        "test": cj.estimators.lr_test(cj.Model(mu="03:00"), cj.Model()),
    }
    scenario = cj.Scenario(cj.Model(mu="03:00", kappa=30), 120, estimators, cj.schemes.clusters(15, 2), unit="hours")
    batch = scenario.draw(KEY, 0, 40)
    turns = ((batch.data.start - batch.complete.start + 12) % 24 - 12).reshape(40, 8, 15)
    assert (batch.data.clusters == np.arange(120) % 15).all()
    assert np.ptp(turns, axis=1).max() < 1e-9
    assert turns.std() == pytest.approx(2, rel=0.1)

    found = scenario.analyse(batch)
    covered = {
        name: np.mean((found[f"{name}/mu.low"] < 3) & (found[f"{name}/mu.high"] > 3)) for name in ("honest", "naive")
    }
    assert covered["naive"] < 0.75 < 0.85 <= covered["honest"]
    assert np.mean(found["test/p_value"] < 0.05) <= 0.15


def test_effort_thins_the_rows_and_is_recorded():
    estimators = {"mle": cj.Model(), "npmle": cj.estimators.npmle(), "midpoint": cj.estimators.midpoint()}
    estimators["naive"] = cj.estimators.mle(naive=True)
    scenario = cj.Scenario(cj.Model(mu="1 Jan", kappa=1), 120, estimators, cj.schemes.effort([4, 1]), unit="year")
    batch = scenario.draw(KEY, 0, 40)
    assert batch.data.weights[batch.complete.start < 182.5].mean() == 1
    assert batch.data.weights[batch.complete.start > 182.5].mean() == pytest.approx(0.25, abs=0.03)
    found = scenario.analyse(batch)
    bias = {name: np.mean((found[f"{name}/mu"] + 182) % 365 - 182.5) for name in estimators}
    assert bias.pop("naive") > 25
    assert np.abs(list(bias.values())).max() < 8


def test_a_config_with_a_random_effect_and_a_drift(tmp_path):
    (tmp_path / "c.toml").write_text(
        """
        n = 60
        unit = "hours"
        covariates = { x = "normal" }
        targets = { late = "23:30" }
        truth = { mu = { linear = "x" }, theta0 = "06:00", slope = 2, kappa = 1e6 }
        scheme = { kind = "random_effect", count = 10, sd = 0.5 }
        estimators = { mixed = { model = { mu = "~ x + (1|group)" } } }
        """
    )
    study = cj.Study.from_toml(tmp_path / "c.toml")
    batch = study.draw({})
    assert batch.complete.start == pytest.approx((6 + 2 * batch.data.covariates["x"]) % 24, abs=0.03)
    assert batch.data.clusters is None
    assert len(np.unique(batch.data.covariates["group"])) == 10
    known = study.scenario().known()[0]
    assert [known[name] for name in ("theta0", "slope", "mu:sd(group)", "late")] == pytest.approx([6, 2, 0.5, 23.5])


def test_true_quantities_against_quadrature():
    estimators = {"curve": cj.estimators.quantities(share=("22:00", "06:00"), busiest=4)}
    truth = cj.Smooth([0.0, 0.0], [2.0, 0.0])
    known, angles = cj.Scenario(truth, 30, estimators, unit="hours").known()
    night = quad(vonmises(2, np.pi / 2).pdf, -np.pi / 6, np.pi / 2)[0]
    assert known["share 22:00 to 06:00"] == pytest.approx(night)
    assert [known[name] for name in ("peak", "busiest 4", "peak_to_trough")] == pytest.approx([6, 4, np.exp(4)])
    assert {"peak", "busiest 4"} <= angles

    # A normal rotation of a wrapped normal is another.
    rotated = cj.Scenario(
        cj.WrappedNormal(1, np.exp(-0.18)), 30, estimators, cj.schemes.clusters(5, 9.6 / np.pi), unit="hours"
    )
    wider = cj.Scenario(cj.WrappedNormal(1, np.exp(-0.5)), 30, estimators, unit="hours")
    assert rotated.known()[0]["activity_level"] == pytest.approx(wider.known()[0]["activity_level"])
    assert "peak" not in cj.Scenario(cj.Smooth([0, 1], [0, 0]), 30, estimators, unit="hours").known()[0]


@exhaustive
def test_a_smooth_study_from_a_config(tmp_path):
    (tmp_path / "c.toml").write_text(
        """
        n = 120
        replicates = 4
        unit = "hours"
        truth = { family = "Smooth", cos = [0.8, 1.0], sin = [0, 0] }
        estimators = { curve = { kind = "quantities", model = { family = "Smooth" }, share = ["22:00", "02:00"] } }
        """
    )
    summary = cj.Study.from_toml(tmp_path / "c.toml").run(tmp_path / "out").set_index("quantity")
    assert summary["failed"].sum() == 0
    assert summary.loc["share 22:00 to 02:00", "rmse"] < 0.1
    assert summary.loc["peak", "rmse"] < 1
    assert summary["coverage"].mean() > 0.7


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: cj.schemes.effort([0, 0]), "not all 0"),
        (lambda: cj.schemes.effort([[1], [1, 2]]), "list of numbers"),
        (lambda: cj.schemes.compose(cj.schemes.rounding(1), cj.schemes.clusters(5, 1)), "Put it first"),
        (lambda: cj.estimators.quantities(share=3), "one pair"),
        (lambda: cj.Scenario(cj.Model(cj.Smooth), 9, {"a": cj.Model()}), r"cj.Smooth\(cos, sin\)"),
    ],
)
def test_designs_that_cannot_work(build, words):
    with pytest.raises(ModelError, match=words):
        build()


def test_a_study_takes_its_directions_from_its_models_whatever_their_names(tmp_path):
    class Renamed(cj.CircularDistribution):
        arg_constraints = {"phase": constraints.circular, "beta": constraints.positive}

        def log_kernel(self, value):
            return self.beta * jnp.cos(value - self.phase)

    # Taken the short way round a day, 30 would be 6; and taken on a line, times about midnight would average noon.
    def own(batch):
        sides = np.resize([-1.0, 1.0], len(batch.seeds))
        return {"phase": sides % 24, "beta": 30 + 14 * sides, "status": 0 * batch.seeds}

    estimators = {"own": Declaring(lambda batch, model: own(batch), model=cj.Model(Renamed))}
    scenario = cj.Scenario(Renamed(0.0, 30.0), 3, estimators, unit="hours")
    summary = cj.Study(scenario, replicates=4).run(tmp_path).set_index("quantity")
    assert summary.loc["beta", ["truth", "rmse"]].tolist() == pytest.approx([30, 14])
    assert summary.loc["phase", ["truth", "rmse"]].tolist() == pytest.approx([0, 1])
    directions = directions_of(scenario, "own")
    assert [name in directions for name in ("phase:Intercept", "phase[1]", "phase:x")] == [True, True, False]


def test_components_are_matched_by_the_first_direction_that_has_a_truth():
    results = {"lam[0]": [0.0, 1.0], "lam[1]": [1.0, 0.0], "phase[0]": [23.0, 12.0], "phase[1]": [12.0, 1.0]}
    results = {name: np.array(values) for name, values in results.items()}
    matched = matched_to({"phase[0]": 0.0, "phase[1]": 12.0}, results, Directions(frozenset({"lam", "phase"})), 24)
    assert [matched[name].tolist() for name in ("phase[0]", "lam[0]")] == [[23, 1], [0, 0]]


@pytest.mark.parametrize("keywords", [{"questions": ["peak"]}, {"model": cj.Model()}, {"estimator": cj.Model()}])
def test_ones_own_estimator_has_the_directions_of_its_scenario_whatever_its_keywords(keywords):
    own = functools.partial(lambda batch, **_: {"theta0": batch.data.start[:, 0]}, **keywords)
    estimators = {"own": own, "built_in": cj.estimators.mle(naive=True), "median": cj.estimators.median()}
    scenario = cj.Scenario(cj.VonMises(0.0, 1.0), 3, estimators, angles=["theta0"])
    for estimator in estimators:
        directions = directions_of(scenario, estimator)
        assert [name in directions for name in ("mu", "theta0", "beta")] == [True, True, False]


@exhaustive
@pytest.mark.parametrize("n", [20, 120], ids=["simulated", "resampled"])
def test_a_study_makes_the_bootstrap_of_a_single_fit_side_by_side(n):
    estimator = cj.estimators.mle(interval="bootstrap", resamples=99)
    batch = cj.Study(cj.Scenario(cj.VonMises(2.0, 2.0), n, {"own": estimator}, cj.schemes.random_arcs(3.0))).draw()
    found = estimator(batch)
    alone = cj.fit(batch.data[0]).conf_int(method="bootstrap", seed=int(batch.seeds[0]), replicates=99)
    for name, ends in alone.items():
        assert (found[f"{name}.low"][0], found[f"{name}.high"][0]) == pytest.approx(ends, abs=1e-6)


def test_the_true_answers_of_a_sharp_curve_are_not_those_of_a_coarse_grid():
    asked = {"curve": cj.estimators.quantities(share=[57.2, 57.4], busiest=0.2)}
    truths = cj.Scenario(cj.Model(mu=57.31, kappa=1e5), 30, asked, unit="degrees").known()[0]
    share = np.diff(vonmises.cdf(np.radians([57.2, 57.4]), 1e5, np.radians(57.31)))[0]
    assert [truths["peak"], truths["busiest 0.2"]] == pytest.approx([57.31, 57.21], abs=3e-4)
    assert truths["share 57.2 to 57.4"] == pytest.approx(share, abs=1e-5)
