"""Places written as the data are mean what the numbers do."""

import numpy as np
import pytest

import circjax as cj
from circjax.errors import ModelError


def bound(model, unit, **covariates):
    values = np.linspace(0.1, 6.5, 8)
    return model.bind(cj.Sample(values, unit=unit, width=0.1, covariates=covariates))[0]


@pytest.mark.parametrize(
    ("text", "unit", "turns"),
    [("03:00", "hours", 1 / 8), ("NNE", "compass", 1 / 16), ("20 Jan", "year", 19.5 / 365), ("90", "degrees", 1 / 4)],
)
def test_a_direction_and_a_spike(text, unit, turns):
    found = bound(cj.Model(mu=text, spike=cj.Spike(at=text)), unit)
    assert found.structure.fixed["mu"] == pytest.approx(2 * np.pi * turns)
    assert found.structure.spike_shapes[0]["at"] == pytest.approx(2 * np.pi * turns)


def test_components_links_intercepts_and_bands():
    x = np.arange(8.0)
    for written, numbers in [
        ({"components": 2, "mu": ["06:00", None]}, {"components": 2, "mu": [6.0, None]}),
        ({"mu": cj.DownsMardia("x"), "beta": "18:30"}, {"mu": cj.DownsMardia("x"), "beta": 18.5}),
        ({"mu": "~ x", "mu:Intercept": "6pm"}, {"mu": "~ x", "mu:Intercept": 18.0}),
        ({"spike": cj.Spike("12:00", half_width="0:30")}, {"spike": cj.Spike(12.0, half_width=0.5)}),
    ]:
        assert bound(cj.Model(**written), "hours", x=x).model == cj.Model(**numbers)


def test_a_formula_without_its_tilde_is_still_one():
    assert bound(cj.Model(mu="N"), "compass", N=np.arange(8.0) - 4).df == 3
    assert bound(cj.Model(mu="N"), "compass").df == 1
    assert bound(cj.Model(mu="1"), "hours").df == 2


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (cj.Model(mu="NNE"), "mu='NNE' is no place in hours"),
        (cj.Model(mu="sped"), "speed"),
        (cj.Model(spike=cj.Spike(at="")), "at='' is no place"),
        (cj.Model(spike=cj.Spike(half_width="wide")), "half_width='wide' is no length"),
        (cj.Model(spike=cj.Spike(half_width="0:00")), "strictly between"),
    ],
)
def test_text_that_is_no_place(model, words):
    with pytest.raises(ModelError, match=words):
        bound(model, "hours", speed=np.arange(8.0))
