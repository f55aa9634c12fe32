"""Random effects against brute force, and against the linear mixed model that concentrated data follow."""

import numpy as np
import pytest
from regression_data import TAU, apart, sample
from scipy import optimize, special, stats

import circjax as cj
from circjax.inference.wald import Calibration, wald
from circjax.likelihood.parameters import Parameter


@pytest.fixture(scope="module")
def pairs():
    rng = np.random.default_rng(0)
    g = np.arange(200).repeat(2)
    y = rng.vonmises(1 + rng.normal(0, 1.4, 200)[g], 2)
    columns = {"g": g, "x": rng.uniform(size=400), "h": rng.integers(8, size=400)}
    return y, columns, cj.fit(sample(y, **columns), cj.Model(mu="~ (1|g)"))


def test_pairs_against_brute_force(pairs):
    y, _, fit = pairs
    mu, kappa, sd = fit.params.values()
    turns = np.linspace(-8, 8, 801)
    rows = stats.vonmises.logpdf(y.reshape(-1, 2, 1) - mu - sd * turns, kappa).sum(axis=1)
    assert fit.loglik == pytest.approx(special.logsumexp(rows, b=0.02 * stats.norm.pdf(turns), axis=1).sum(), abs=1e-6)


@pytest.mark.parametrize("change", ["sandwich", "clusters", "other clusters", "s(x)", "(1|h)"])
def test_an_unrelated_option_or_term_changes_no_estimate(pairs, change):
    y, columns, plain = pairs
    clusters = {"clusters": columns["g"], "other clusters": np.arange(400) % 31}.get(change)
    model = cj.Model(mu=f"~ (1|g) + {change}" if "(" in change else "~ (1|g)")
    fit = cj.fit(sample(y, clusters, **columns), model, covariance="sandwich" if change == "sandwich" else "observed")
    for name in ("kappa", "mu:sd(g)"):
        assert fit.params[name] == pytest.approx(plain.params[name], abs=plain.se[name] / 2 if "(" in change else 1e-6)
        assert fit.se[name] == pytest.approx(plain.se[name], rel=0.25)


def test_small_groups_beside_a_useless_spline():
    rng = np.random.default_rng(1)
    g = np.tile(np.append(np.arange(150), np.arange(45)), (30, 1))
    y = rng.vonmises(1 + rng.normal(0, 0.6, (30, 150))[:, g[0]], 4)
    data = sample(y, g=g, x=rng.uniform(size=y.shape))
    with_spline, plain = (cj.fit_many(data, cj.Model(mu=mu)) for mu in ("~ s(x) + (1|g)", "~ (1|g)"))
    assert np.median(abs(with_spline.params["kappa"] - plain.params["kappa"]) / plain.se["kappa"]) < 0.1
    assert (
        np.mean(
            abs(np.log(with_spline.params["kappa"] / 4)) < 2 * with_spline.se["kappa"] / with_spline.params["kappa"]
        )
        > 0.8
    )


def linear_mixed_model(y, design, x, g):
    """By maximum likelihood: the coefficients, their errors, and the two standard deviations and their correlation."""
    effects = np.column_stack([np.ones(len(x)), x])

    def fitted(values):
        root = np.array([[values[0], 0], [values[1], values[2]]])
        cov = effects @ root @ root.T @ effects.T * (g[:, None] == g) + values[3] ** 2 * np.eye(len(y))
        whitened = np.linalg.solve(cov, design)
        inverse = np.linalg.inv(design.T @ whitened)
        beta = inverse @ whitened.T @ y
        return -stats.multivariate_normal.logpdf(y, design @ beta, cov), beta, inverse, root @ root.T

    _, beta, inverse, cov = fitted(optimize.minimize(lambda v: fitted(v)[0], [0.3, 0.0, 0.2, 0.1]).x)
    spreads = np.sqrt(np.diag(cov))
    return beta, np.sqrt(np.diag(inverse)), [*spreads, cov[0, 1] / spreads.prod()]


@pytest.fixture(scope="module")
def sloping():
    rng = np.random.default_rng(2)
    g, x = np.arange(16).repeat(8), rng.normal(size=128)
    effects = rng.multivariate_normal([0, 0], [[0.09, 0.03], [0.03, 0.04]], 16)[g]
    y = rng.vonmises(0.1 * x + effects[:, 0] + effects[:, 1] * x, 200) + 3
    return y, x, g, cj.fit(sample(y, x=x, g=g), cj.Model(mu="~ x + (x|g)"))


def test_correlated_slopes_match_a_linear_mixed_model(sloping):
    y, x, g, fit = sloping
    beta, errors, spreads = linear_mixed_model(y, np.column_stack([np.ones(128), x]), x, g)
    assert [fit.params[name] for name in ("mu:Intercept", "mu:x")] == pytest.approx(beta, abs=1e-3)
    assert [fit.se[name] for name in ("mu:Intercept", "mu:x")] == pytest.approx(errors, rel=0.01)
    assert [fit.params[f"mu:{name}"] for name in ("sd(g)", "sd(x|g)", "cor(g)")] == pytest.approx(spreads, rel=0.01)


def test_a_random_slope_is_tested_on_a_mixture_of_chi_squares(sloping):
    fit = sloping[-1]
    null = cj.fit(fit.data, cj.Model(mu="~ x + (1|g)"))
    expected = stats.chi2.logsf(2 * (fit.loglik - null.loglik), [1, 2])
    assert np.log(cj.lr_test(null, fit).p_value) == pytest.approx(np.logaddexp(*expected) - np.log(2))


def test_pairs_have_no_slopes_of_their_own():
    data = sample(np.random.default_rng(0).vonmises(0, 5, 40), x=np.arange(40) % 2, g=np.arange(40) // 2)
    with pytest.raises(cj.ModelError, match=r"Write \(1\|g\)"):
        cj.fit(data, cj.Model(mu="~ x + (x|g)"))


@pytest.mark.parametrize("sd", [0.1, 0.3, 1.0])
def test_the_lower_limit_of_a_spread_is_near_that_of_an_analysis_of_variance(sd):
    """Thirty groups, whose means have an error of 0.2."""
    total = sd**2 + 0.2**2
    error = total * np.sqrt(2 / 30) / (2 * sd)
    exact = np.sqrt(max(total * 30 / stats.chi2.ppf(0.975, 30) - 0.2**2, 0))
    spread = Parameter("mu", "turn spread", 0.0, column="sd(g)")
    assert wald(spread, sd, error, 0.95, Calibration(units=30))[0] == pytest.approx(exact, rel=0.06)


def test_correlated_slopes_do_not_depend_on_the_origin(sloping):
    y, x, g, fit = sloping
    moved = cj.fit(sample(y + 1, x=2000 + 10 * x, g=g), cj.Model(mu="~ x + (x|g)"))
    assert moved.loglik == pytest.approx(fit.loglik, abs=1e-5)
    assert apart(moved.predict()["mu"], fit.predict()["mu"] + 1).max() < 1e-3
    assert moved.terms()["p_value"]["mu:x"] == pytest.approx(fit.terms()["p_value"]["mu:x"], rel=1e-3)


def test_a_new_groups_slope_is_in_doubt_by_their_spread(sloping):
    fit = sloping[-1]
    at_large, new = fit.slope("x"), fit.slope("x", {"g": "new"})
    assert new.value == pytest.approx(at_large.value)
    assert new.se == pytest.approx(np.hypot(at_large.se, fit.params["mu:sd(x|g)"]), rel=0.1)


def moments_of_new_rows(fit, variance):
    orders, kappa = np.arange(1, 4000), fit.params["kappa"]
    return orders, special.ive(orders, kappa) / special.ive(0, kappa) * np.exp(-(orders**2) * variance / 2)


@pytest.mark.parametrize("kappa", [1e3, 1e5])
def test_sharp_new_groups_are_scored_by_the_convolution(kappa):
    rng = np.random.default_rng(3)
    g = np.arange(30).repeat(4)
    fit = cj.fit(sample(rng.vonmises(rng.normal(3, 0.5, 30)[g], kappa), g=g), cj.Model(mu="~ (1|g)"))
    new = rng.normal(3, 0.5, 50)
    orders, moments = moments_of_new_rows(fit, fit.params["mu:sd(g)"] ** 2)
    density = (1 + 2 * np.cos(np.outer(new - fit.params["mu:Intercept"], orders)) @ moments) / TAU
    assert fit.log_score(sample(new, g=100 + np.arange(50))) == pytest.approx(np.log(density).mean(), abs=1e-4)
    assert fit.density(new[:5]).value == pytest.approx(density[:5], rel=1e-4)


@pytest.mark.parametrize("kappa", [2.0, 30.0])
def test_six_effects_add_up_to_one_rotation(kappa):
    rng = np.random.default_rng(4)
    groups = {name: rng.integers(8, size=400) for name in "abcdef"}
    y = rng.vonmises(3 + sum(rng.normal(0, 0.25, 8)[g] for g in groups.values()), kappa)
    fit = cj.fit(sample(y, **groups), cj.Model(mu="~ " + " + ".join(f"(1|{name})" for name in groups)))
    orders, moments = moments_of_new_rows(fit, sum(fit.params[f"mu:sd({name})"] ** 2 for name in groups))
    ends = np.array([2.6, 3.9]) - fit.params["mu:Intercept"]
    below = (ends + 2 * np.sin(np.outer(ends, orders)) @ (moments / orders)) / TAU
    assert fit.share(2.6, 3.9).value == pytest.approx(below[1] - below[0], abs=0.002)


def test_a_skewed_covariate_leaves_a_flat_concentration_flat():
    rng = np.random.default_rng(5)
    x = np.exp(2 * rng.normal(size=(40, 120)))
    for j in range(40):
        fit = cj.fit(sample(rng.vonmises(1, 3, 120), x=x[j]), cj.Model(kappa="~ s(x)"))
        assert fit.converged
        assert 1.5 < np.exp(fit.params["kappa:Intercept"]) < 6


@pytest.mark.parametrize("rho", [0.6, 0.985])
def test_pairs_with_heavy_tails_against_a_fine_grid(rho):
    rng = np.random.default_rng(20)
    g = np.arange(100) // 2
    y = 1 + rng.normal(0, 0.6, 50)[g] - np.log(rho) * rng.standard_cauchy(100)
    fit = cj.fit(sample(y, g=g), cj.Model(cj.WrappedCauchy, mu="~ (1|g)"))
    turns = np.linspace(-8, 8, 16_001)

    def loglik(values):
        mu, rho, sd = values
        densities = (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(y[:, None] - mu - turns)) / TAU
        return np.log((densities[::2] * densities[1::2]) @ stats.norm.pdf(turns, 0, sd) * 0.001).sum()

    at, steps = np.array(list(fit.params.values())), 0.02 * np.diag(list(fit.se.values()))
    assert fit.loglik == pytest.approx(loglik(at), abs=1e-5)
    bends = [(loglik(at + step) + loglik(at - step) - 2 * loglik(at)) / step.sum() ** 2 for step in steps]
    assert np.diag(fit.information) == pytest.approx(-np.array(bends), rel=0.01)
