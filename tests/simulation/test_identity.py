"""A Python study's folder holds a fingerprint made of private names. These are the ones that format 1 gives."""

import numpyro.distributions as nd
import pytest

import circjax as cj
from circjax import estimators as e
from circjax import schemes as s
from circjax.simulation.identity import fingerprint

PLAIN = cj.Model(mu=0, kappa=1)


def every_estimator():
    named = {"a": e.mle(interval="profile"), "b": e.midpoint(), "c": e.median(), "d": e.npmle(), "e": e.crps()}
    return cj.Scenario(PLAIN, 30, named | {"f": e.lr_test(cj.Model(kappa=0), cj.Model())}, holdout=5)


def every_scheme():
    schemes = [s.random_arcs(1), s.fixed_arc(0, 1), s.intervals(1), s.rounding(1), s.truncation(0, 3), s.spike(0.1)]
    return cj.Scenario(PLAIN, 30, {"a": cj.Model()}, [*schemes, s.compose(s.calms(0.1))], unit="hours")


def every_distribution():
    parts = [cj.VonMises(0.0, 1.0), cj.WrappedCauchy(0.0, 0.5), cj.WrappedNormal(0.0, 0.5), cj.Cardioid(0.0, 0.2)]
    parts += [cj.JonesPewsey(0.0, 1.0, 0.5), cj.KatoJones(0.0, 0.3, 0.3, 0.1), nd.VonMises(0.0, 1.0)]
    spiked = cj.Spiked(cj.Spiked(cj.Spiked(parts[0], 0.1, half_width=0.1), 0.1, 1.0, kappa=9.0), 0.1, calm=True)
    return cj.Scenario(cj.Truncated(cj.Mixture([0.125] * 8, [*parts, spiked]), 0.0, 3.0), 30, {"a": cj.Model()})


def every_kind_of_model():
    models = {
        "a": cj.Model(cj.KatoJones, components=2, spike=[cj.Spike(0, kappa=370), cj.Spike(calm=True, p="~ z")]),
        "b": cj.Model(mu=cj.DownsMardia("x", "degrees"), kappa="~ z"),
    }
    truth = cj.Model(mu=cj.Mobius("x"), theta0=0, b1=0.3, b2=0, kappa=2)
    return cj.Scenario(truth, 30, models, covariates={"x": "uniform", "z": nd.Normal(0.0, 2.0)})


SCENARIOS = {
    "estimators": (every_estimator, "f71aa28afed6b026"),
    "schemes": (every_scheme, "b590a4479812f41b"),
    "distributions": (every_distribution, "da4c155d322220f6"),
    "models": (every_kind_of_model, "fb3141c1beb2e6ff"),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_released_studies_are_still_recognised(name):
    scenario, released = SCENARIOS[name]
    assert fingerprint([scenario()]) == released
