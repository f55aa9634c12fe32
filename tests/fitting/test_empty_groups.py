"""A group whose rows all lack a value or a weight is no part of a fit."""

import numpy as np
import pytest
from oracles import radians
from scipy import stats

import circjax as cj
from circjax.effects.groups import UNNAMED

RNG = np.random.default_rng(0)
G = np.arange(120) % 12
X = RNG.random(120)
ANGLES = RNG.vonmises(1 + RNG.normal(0, 0.5, 12)[G], 5) % (2 * np.pi)
COLUMNS = {"g": G, "x": X, "side": np.where(G == 3, "rare", np.where(G % 2, "a", "b"))}
KEPT = G != 3
WITHOUT = radians(ANGLES, covariates=COLUMNS)[KEPT]
EMPTIED = {
    "no value": radians(np.where(KEPT, ANGLES, np.nan), covariates=COLUMNS),
    "no weight": radians(ANGLES, weights=KEPT * 1.0, covariates=COLUMNS),
}


@pytest.mark.parametrize("how", EMPTIED)
@pytest.mark.parametrize("formula", ["~ (1|g)", "~ side + (x||g)", "~ (1|side/g)", "~ s(x, k=4, by=side)"])
def test_the_model_and_its_rows_are_those_without_the_group(formula, how):
    model, numeric = cj.Model(mu=formula).bind(EMPTIED[how])
    expected, rows = cj.Model(mu=formula).bind(WITHOUT)
    assert model.structure.parameters == expected.structure.parameters
    for again in (numeric, model.bind(EMPTIED[how])[1]):
        for key, values in again.covariates.items():
            np.testing.assert_allclose(values[KEPT], rows.covariates[key], atol=1e-10)
            assert values.min() >= 0 or not key.startswith("groups")


@pytest.mark.parametrize("how", EMPTIED)
def test_the_fit_is_that_without_the_group(how):
    found, expected = (cj.fit(data, cj.Model(mu="~ (1|g)")) for data in (EMPTIED[how], WITHOUT))
    assert found.params == pytest.approx(expected.params, rel=1e-5)
    assert found.se == pytest.approx(expected.se, rel=1e-4)
    assert 3 not in found.random_effects().index.astype(int)


def test_clusters_that_are_the_groups_can_be_held_out():
    data, model = radians(ANGLES, covariates=COLUMNS, clusters="g"), cj.Model(mu="~ (1|g)")
    scores = [cj.fit(data[fold != G % 2], model).log_score(data[fold == G % 2]) for fold in range(2)]
    assert cj.cross_validate(data, [model], folds=G % 2)["score"].iloc[0] == pytest.approx(np.mean(scores), abs=1e-4)
    with pytest.raises(cj.ModelError, match=r"as a random effect"):
        cj.cross_validate(data, [cj.Model(mu="~ C(g)")], folds=G % 2)


def test_a_grouping_in_the_wrong_case_names_its_group_unless_it_is_another_column():
    model = cj.Model(mu="~ (1|g)").bind(WITHOUT)[0]
    with pytest.warns(cj.DataWarning, match="taken for it"):
        assert model.bind(radians([1.0], covariates={"G": [2]}))[1].covariates["groups(g)"] == 2
    model = cj.Model(mu="~ (1|g)").bind(radians(ANGLES, covariates={"g": G, "G": X}))[0]
    assert model.bind(radians([1.0], covariates={"G": [2]}))[1].covariates["groups(g)"] == UNNAMED


def test_a_new_groups_direction_is_as_uncertain_as_groups_differ():
    rng = np.random.default_rng(0)
    groups = np.arange(12).repeat(10)
    effects = stats.norm.ppf((np.arange(12) + 0.5) / 12, scale=0.6)
    angles = rng.vonmises(3 + effects[groups], 8) % (2 * np.pi)
    fit = cj.fit(cj.Sample(angles, unit="radians", covariates={"g": groups}), cj.Model(mu="~ (1|g)"))
    new = fit.predict({"g": [99]}).iloc[0]
    # Student's prediction interval, whose variances have n - 1 where maximum likelihood has n.
    reach = stats.t.ppf(0.975, 11) * np.sqrt(12 / 11) * np.hypot(fit.params["mu:sd(g)"], fit.se["mu:Intercept"])
    assert reach > 1
    assert [new.mu - new.mu_low, new.mu_high - new.mu] == pytest.approx([reach, reach], rel=0.02)
