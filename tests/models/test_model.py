import numpy as np
import pytest
from numpyro.distributions import constraints
from oracles import radians

import circjax as cj

X = np.linspace(0.1, 6, 12)
DATA = radians(
    X, covariates={"x": X, "twice": 2 * X, "one": np.ones(12), "same": ["a"] * 12, "id": list("abcdefghijkl")}
)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cj.Model(kapa=1), "Did you mean 'kappa'"),
        (lambda: cj.Model("von mizes"), "Did you mean 'VonMises'"),
        (lambda: cj.Model(lambda mu: mu), "Model.custom"),
        (lambda: cj.Model(components=0), "components=0"),
        (lambda: cj.Model(components=2, kappa=[1, 2, 3]), "3 entries for 2"),
        (lambda: cj.Model(kappa=-1), "out of range"),
        (lambda: cj.Model(kappa=cj.Mobius("x")), "not a direction"),
        (lambda: cj.Model(mu=cj.Mobius("y")), "covariate 'y'"),
        (lambda: cj.Model(mu=cj.Mobius("one")), "'one' is constant"),
        (lambda: cj.Model(kappa="~ speed"), "covariate 'speed'"),
        (lambda: cj.Model(kappa="~ one"), "'one' is constant"),
        (lambda: cj.Model(kappa="~ C(same)"), "'same' is constant"),
        (lambda: cj.Model(kappa="~ x + twice"), "'twice' is collinear"),
        (lambda: cj.Model(kappa="~ x +"), "cannot be read"),
        (lambda: cj.Model(kappa="y ~ x"), "right-hand side"),
        (lambda: cj.Model(kappa="~ log(x - 1)"), "Rows 0, 1 .*not finite"),
        (lambda: cj.Model(mu="~ C(id)"), "more than 12 usable rows can bear"),
        (lambda: cj.Model(components=5), "more than 12 usable rows can bear"),
        (lambda: cj.Model(kappa="~ x", **{"kappa:y": 0}), "no parameter 'kappa:y'"),
        (lambda: cj.Model(spike=[cj.Spike(0), cj.Spike(2 * np.pi)]), "overlap"),
        (lambda: cj.Model(spike=cj.Spike(calm=True)), "no row is marked"),
        (lambda: cj.Model(spike=cj.Spike(0, half_width=0.5)), "Rows 0, 11 .*inside the band"),
        (lambda: cj.Model(spike=cj.Spike(0, calm=True)), "no place"),
    ],
)
def test_a_model_that_cannot_work_says_why(make, words):
    with pytest.raises(cj.CircjaxError, match=words):
        cj.fit(DATA, make())


def test_data_that_the_model_cannot_use():
    with pytest.raises(cj.DataError, match="All rows are on the spike"):
        cj.fit(radians(np.zeros(9)), cj.Model(spike=cj.Spike(0, kappa=370)))
    with pytest.raises(cj.ModelError, match=r"Spike\(calm=True\)"):
        cj.fit(radians(X, calm=X < 1))


def test_a_missing_or_calm_covariate_drops_its_row_and_is_never_north():
    data = cj.Sample(
        [10, 20, 30, 40, 50, 60],
        unit="compass",
        covariates={"x": ["N", "calm", None, "E", "S", "NNE"], "g": ["a", "b", "a", None, "b", "a"]},
    )
    for model, dropped in (
        (cj.Model(mu=cj.Mobius("x")), [1, 2]),
        (cj.Model(kappa="~ circ(x)"), [1, 2]),
        (cj.Model(mu="~ g"), [3]),
    ):
        numeric = model.bind(data)[1]
        assert np.flatnonzero(numeric.weights == 0).tolist() == dropped
        assert numeric.counts["no_covariate"] == len(dropped)


def test_an_angle_taken_as_a_plain_number_is_refused():
    data = cj.Sample(np.arange(37), unit="degrees", covariates={"morning": np.arange(37) * 10})
    with pytest.raises(cj.DataError, match=r"circ\(morning\)"):
        cj.Model(mu="~ morning").bind(data)


def test_arcs_of_whole_turns_are_refused():
    with pytest.raises(cj.DataError, match="Dates without times"):
        cj.fit(cj.Sample(["2024-01-01", "2024-01-05", "2024-01-09"], unit="hours"))


def test_transforms_remember_the_data_that_they_were_bound_to():
    bound = cj.Model(mu="~ center(x)", kappa="~ poly(twice, 2)").bind(DATA)[0]
    assert bound.bind(DATA[:1])[1].covariates["design(~ center(x))"][0] == pytest.approx([1, X[0] - X.mean()])


def test_an_impossible_covariate_marks_only_its_own_data_set():
    numeric = cj.Model(kappa="~ log(x)").bind(radians([X, X], covariates={"x": [X, X - 1]}))[1]
    assert numeric[0].counts["dropped"] == 0
    with pytest.raises(cj.DataError, match=r"Rows 0, 1 .*impossible"):
        cj.fit(numeric[1])


def test_a_users_parameter_cannot_share_the_spikes_name():
    model = cj.Model.custom(lambda p: cj.Cardioid(0.0, p / 2), {"p": constraints.unit_interval}, spike=cj.Spike(0))
    with pytest.raises(cj.ModelError, match="Rename"):
        model.bind(DATA)


def test_whole_number_levels_are_named_alike_with_or_without_gaps():
    zone = np.resize([1.0, 2.0, np.nan], len(X))
    bound = cj.Model(mu="~ C(zone)").bind(radians(X, covariates={"zone": zone}))[0]
    assert "mu:C(zone)[T.2]" in [p.name for p in bound.structure.free]
    with pytest.raises(cj.ModelError, match=r"levels .*3.* were not in the data"):
        bound.bind(radians(X, covariates={"zone": zone + 1}))


def test_a_link_needs_three_places_on_the_circle():
    data = cj.Sample([10, 50, 200, 300], unit="degrees", covariates={"x": [0, 90, 360, 90]})
    with pytest.raises(cj.ModelError, match="'x' takes only two values"):
        cj.Model(mu=cj.Mobius("x")).bind(data)
