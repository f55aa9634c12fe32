import numpy as np
import pytest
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
