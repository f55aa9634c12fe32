import numpy as np
import pytest
from oracles import TAU, censored, hide, maximise, mobius, radians, von_mises, within_binomial_error
from scipy import special, stats
from strictness import exhaustive

import circjax as cj
from circjax.hypotheses.null_distributions import chi_squared_tail

RNG = np.random.default_rng(0)
X = RNG.uniform(0, TAU, 100)
Y = np.where(RNG.random(100) < 0.3, 0.0, mobius(X, 0.4, 0.3, 0.1) + RNG.vonmises(0, 3, 100))
DATA = radians(Y, covariates={"x": X, "g": ["a", "b"] * 50}, numbers="plain")  # its heap gets no spike


def test_uniformity_is_rayleighs_likelihood_ratio_on_two_degrees_of_freedom():
    test = cj.uniformity_test(DATA)
    kappa, length = stats.vonmises.fit(Y, fscale=1)[0], abs(np.exp(1j * Y).mean())
    assert (test.statistic, test.df) == pytest.approx((200 * (kappa * length - np.log(special.i0(kappa))), 2))
    assert test.p_value == pytest.approx(np.exp(-test.statistic / 2))


def test_uniformity_holds_its_level_under_censoring():
    start, width = censored((1500, 100), kappa=0.0)
    uniform = np.log(np.where(width > 0, width, 1.0) / TAU).sum(axis=1)
    assert within_binomial_error(
        chi_squared_tail(2 * (cj.fit_many(radians(start, width)).loglik - uniform), 2) < 0.05, 0.05
    )


def test_groups_against_separate_fits():
    start, width = hide(np.random.default_rng(1).vonmises(np.tile([6.2, 0.3], 50), 3), np.random.default_rng(2))
    data = radians(start, width, covariates=DATA.covariates)
    test = cj.group_test(data, "g")
    assert test.alternative.loglik == pytest.approx(cj.fit(data[::2]).loglik + cj.fit(data[1::2]).loglik)
    assert (test.df, list(test.null.params)) == (1, ["mu", "kappa:Intercept", "kappa:C(group)[T.b]"])
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1))


def test_the_papers_two_tests():
    fit = cj.fit(DATA, cj.Model(mu=cj.Mobius("x"), spike=cj.Spike(0, kappa=370)))
    spike = cj.spike_test(fit)
    assert spike.statistic == pytest.approx(2 * (fit.loglik - cj.fit(DATA, cj.Model(mu=cj.Mobius("x"))).loglik))
    assert spike.p_value == pytest.approx(stats.chi2.sf(spike.statistic, 1) / 2)
    assert chi_squared_tail(39.482, 1, True) == pytest.approx(1.7e-10, rel=0.05)

    def constrained(theta0, radius, kappa, p):
        mu = mobius(X, theta0, radius * np.cos(theta0), -radius * np.sin(theta0))
        return np.log(p * von_mises(Y, 0, 370) + (1 - p) * von_mises(Y, mu, kappa)).sum()

    assert cj.mobius_test(fit).null.loglik == pytest.approx(maximise(constrained, [0.3, 0.3, 3, 0.3])[1], abs=1e-6)


@exhaustive
def test_one_more_component_is_tested_by_the_bootstrap():
    rng = np.random.default_rng(0)
    one, two = radians(rng.vonmises(1, 2, 60)), radians(rng.vonmises(np.tile([1, 4], 30), 6))
    tests = [cj.lr_test(cj.fit(d), cj.fit(d, cj.Model(components=2)), replicates=39) for d in (one, two)]
    assert all("bootstrap of 39" in test.reference for test in tests)
    assert tests[0].p_value > 0.05
    assert tests[1].p_value == 1 / 40


def test_compare():
    fits = {
        "von Mises": cj.fit(DATA),
        "Cauchy": cj.fit(radians(Y[::-1] + 0.0), cj.Model(cj.WrappedCauchy)),
        "uniform": cj.fit(DATA, cj.Model(kappa=0)),
    }
    table = cj.compare(fits)
    assert table["aic"].is_monotonic_increasing
    assert table["weight"].sum() == pytest.approx(1)
    assert table.loc["uniform", "weight"] / table.loc["von Mises", "weight"] == pytest.approx(
        np.exp((fits["von Mises"].aic - fits["uniform"].aic) / 2)
    )


def test_what_cannot_be_compared_is_refused():
    plain = cj.fit(DATA)
    for other, words in (
        (cj.fit(DATA, cj.Model(spike=cj.Spike(0))), "mass in one and a density"),
        (cj.fit(DATA[1:]), "different data"),
    ):
        for compare in (cj.compare, cj.lr_test):
            with pytest.raises(cj.ModelError, match=words):
                compare(plain, other)
    with pytest.raises(cj.ModelError, match="different families"):
        cj.lr_test(cj.fit(DATA, cj.Model(kappa=1.0)), cj.fit(DATA, cj.Model(cj.WrappedCauchy)))
