import jax
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, log_likelihood
from oracles import TAU, apart, arc_masses, censored, radians, von_mises, within_binomial_error
from scipy import stats
from strictness import exhaustive

import circjax as cj
from circjax.bayes.draws import aligned, summarize

MU = np.linspace(0, TAU, 120, endpoint=False)[:, None]
KAPPA = np.linspace(0.02, 12, 150)
DEFAULT_PRIOR = KAPPA / (1 + KAPPA**2) ** 1.5


def assert_matches_grid(posterior, weights):
    """The first two moments, within four Monte Carlo errors."""
    weights, samples, ess = weights / weights.sum(), posterior.samples, posterior.diagnostics["ess"]
    for name, grid, function in (
        ("mu", MU, np.cos),
        ("mu", MU, np.sin),
        ("kappa", KAPPA, np.log),
        ("kappa", KAPPA, np.sqrt),
    ):
        draws = function(samples[name])
        assert abs(draws.mean() - np.sum(weights * function(grid))) < 4 * draws.std() / np.sqrt(ess[name])


def test_a_censored_posterior_against_a_grid():
    start, width = censored(25, kappa=2.0)
    mu, kappa = MU[..., None], KAPPA[:, None]
    arcs = arc_masses(lambda t: von_mises(t, mu[..., None], kappa[..., None]), start, width, 16)
    likelihood = np.where(width > 0, arcs, von_mises(start, mu, kappa)).prod(axis=-1)
    assert_matches_grid(cj.posterior(radians(start, width), seed=0), likelihood * DEFAULT_PRIOR)


def test_a_spiked_posterior_with_the_users_priors_against_a_grid():
    value = np.append(np.random.default_rng(0).vonmises(6.2, 2, 20), np.zeros(8))
    priors = {"mu": cj.VonMises(1.0, 2.0), "kappa": nd.Gamma(2.0, 1.0), "p": nd.Beta(2.0, 3.0)}
    posterior = cj.posterior(radians(value), cj.Model(spike=cj.Spike(0)), seed=0, priors=priors)
    likelihood = von_mises(value[:20], MU[..., None], KAPPA[:, None]).prod(axis=-1)
    assert_matches_grid(posterior, likelihood * von_mises(MU, 1, 2) * stats.gamma.pdf(KAPPA, 2))
    assert stats.kstest(posterior.samples["p"][::8], stats.beta(10, 23).cdf).pvalue > 1e-3


@pytest.mark.parametrize("kappa", [4.0, 0.0])
def test_no_seam_at_zero_or_pi(kappa):
    start, width = censored(30, mu=0.0, kappa=kappa)
    found = [
        cj.posterior(cj.Sample(np.degrees(start + turn) % 360, width=np.degrees(width), unit="degrees"), seed=1)
        for turn in (0, np.pi)
    ]
    for posterior in found:
        assert posterior.diagnostics["divergences"] == 0
        assert max(posterior.diagnostics["r_hat"].values()) < 1.01
    here, there = (np.exp(1j * np.radians(p.samples["mu"])).mean() for p in found)
    assert abs(here + there) < 0.08
    assert found[0].params["kappa"] == pytest.approx(found[1].params["kappa"], rel=0.08)
    if kappa:
        low, high = found[0].credible_int()["mu"]
        assert low > 330 > 30 > high
        assert "(through 0)" in found[0].summary()


def test_summaries_do_not_average_359_and_1_to_180():
    draws = np.radians(np.random.default_rng(0).normal(0, 1, (4, 500))) % TAU
    row = cj.summarize_draws({"mu": draws}, ["mu"], unit="degrees").loc["mu"]
    assert apart(row["mean"], 0, 360) < 0.1
    assert (row["sd"], row["low"], row["high"]) == pytest.approx((1, 358.04, 1.96), abs=0.2)
    assert row["r_hat"] < 1.01
    assert (
        summarize(draws + np.array([[0], [0], [np.pi], [np.pi]]), cj.Sample([0], unit="radians").unit, 0.95)["r_hat"]
        > 1.5
    )


def test_switched_labels_are_aligned_even_across_the_seam():
    rng = np.random.default_rng(0)
    structure = cj.Model(components=2).bind(radians([0.0]))[0].structure
    true = {
        "mu": rng.normal([[0.05], [2.0]], 0.2, (2, 400)),
        "kappa": rng.gamma(50, [[0.2], [0.04]], (2, 400)),
        "weight": np.full((2, 400), 0.5),
    }
    switched = rng.integers(0, 2, 400)
    draws = {f"{name}[{k}]": np.where(switched == k, v[0], v[1])[None] for name, v in true.items() for k in (0, 1)}
    found = aligned(structure, draws, {name: v[0, 0] for name, v in draws.items()})
    np.testing.assert_array_equal(found["kappa[0]"][0], true["kappa"][0])


def test_a_mixture_regression_family_and_shares_all_have_priors_that_ignore_zero():
    data = radians(np.linspace(0, 6, 30), covariates={"x": np.linspace(0, 6, 30)})
    model = cj.Model(mu=cj.Mobius("x"), kappa="~ x", spike=[cj.Spike(0), cj.Spike(1)])
    params, simulated = cj.prior_predictive(data, model, seed=0, replicates=1000)
    assert stats.kstest(params["theta0"] / TAU, "uniform").pvalue > 1e-3
    assert within_binomial_error(np.hypot(params["b1"], params["b2"]) < 1, 0.5)
    assert (params["p[0]"] + params["p[1]"] < 1).all()
    assert np.corrcoef(params["p[0]"], (simulated.start == 0).mean(axis=1))[0, 1] > 0.9


def test_a_mixture_posterior_its_predictions_and_arviz():
    import arviz

    rng = np.random.default_rng(0)
    data = cj.Sample(np.degrees(rng.vonmises(np.tile([0.3, 3.0], 40), 8)) % 360, unit="degrees")
    one, two = (cj.posterior(data, cj.Model(components=k), seed=0) for k in (1, 2))
    assert (two.params["mu[0]"], two.params["mu[1]"]) == pytest.approx((17, 172), abs=10)
    new = two.predictive(50, seed=0).data
    assert new.shape == (50, 80)
    assert np.mean(apart(new.start, 95, 360) < 15) < 0.02
    terms = np.asarray(one.to_arviz()["log_likelihood"]["y"])[0, 0]
    np.testing.assert_allclose(
        terms, np.log(von_mises(np.radians(data.start), np.radians(one.samples["mu"][0]), one.samples["kappa"][0]))
    )
    assert arviz.compare({"one": one.to_arviz(), "two": two.to_arviz()}).index[0] == "two"
    assert arviz.loo(two.to_arviz()) is not None


def test_poor_chains_warn_with_a_remedy():
    with pytest.warns(cj.FitWarning, match="Raise"):
        assert not cj.posterior(radians(*censored(25)), seed=0, draws=12).converged


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"kapa": nd.Gamma(2.0, 1.0)}, "Did you mean 'kappa'"),
        ({"kappa": nd.Normal(0.0, 1.0)}, "wrong support"),
        ({"kappa": nd.Poisson(1.0)}, "continuous"),
        ({"kappa": cj.VonMises(0.0, 1.0)}, "wrong support"),
        ({"mu": nd.Normal(0.0, 1.0)}, "wrong support"),
        ({"mu": nd.Uniform(0.0, 360.0)}, "wrong support"),
        ({"weight": nd.Beta(1.0, 1.0)}, "simplex"),
        ({"weight[0]": nd.Beta(1.0, 1.0)}, "Dirichlet"),
        ({"kappa": 2.0}, "not a NumPyro distribution"),
    ],
)
def test_bad_priors_are_refused_before_sampling(priors, words):
    with pytest.raises(cj.ModelError, match=words):
        cj.posterior(radians(*censored(25)), cj.Model(components=2), seed=0, priors=priors)


def test_the_building_blocks_under_nuts_svi_and_predictive():
    group = np.arange(60) % 2
    data = radians(np.random.default_rng(0).vonmises(np.pi * group, 6) - 0.1, 0.2, weights=np.full(60, 2.0))

    def model(predictive=False):
        with numpyro.plate("groups", 2):
            mu = cj.sample_direction("mu")
        with numpyro.plate("rows", 60):
            cj.observe("y", cj.WrappedCauchy(mu[group], 0.8), data, predictive=predictive)

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(0))
    table = cj.summarize_draws(mcmc.get_samples(group_by_chain=True), ["mu"])
    assert apart(table["mean"], [0, np.pi]).max() < 0.2
    draws = mcmc.get_samples()
    expected = cj.pointwise_log_likelihood(data, cj.WrappedCauchy(draws["mu"][0][group], 0.8))
    np.testing.assert_allclose(log_likelihood(model, draws)["y"][0], expected, rtol=1e-4)
    new = Predictive(model, draws)(jax.random.key(1), predictive=True)["y"]
    assert np.cos(new - np.pi * group).mean() == pytest.approx(0.8, abs=0.03)
    guide = cj.AutoCircular(model)
    result = SVI(model, guide, numpyro.optim.Adam(0.05), Trace_ELBO()).run(jax.random.key(2), 600, progress_bar=False)
    point = guide.median(result.params)["mu_xy"]
    assert apart(np.arctan2(point[:, 1], point[:, 0]), [0, np.pi]).max() < 0.25


def test_predictions_are_those_of_the_predictive_distribution():
    x = np.linspace(-1, 1, 30)
    value = np.random.default_rng(0).vonmises(6 + 1.4 * x, 4) % TAU
    posterior = cj.posterior(radians(value, covariates={"x": x}), cj.Model(mu="~ x"), seed=0, chains=2)
    draws, (row,) = posterior.samples, posterior.predict({"x": [0.5]}).itertuples()
    mu = draws["mu:Intercept"] + 0.5 * draws["mu:x"]
    assert apart(row.mu, np.angle(np.exp(1j * mu).mean())) < 1e-3
    reach = (row.high - row.low) % TAU
    held = arc_masses(
        lambda t: von_mises(t, mu[:, None, None], draws["kappa"][:, None, None]), *np.c_[[row.low, reach]]
    )
    assert held.mean() == pytest.approx(0.95, abs=4 * held.std() / 100**0.5)  # the arc is found from 100 draws


@exhaustive
def test_a_random_effect_has_no_funnel():
    site = np.arange(60) // 5
    rng = np.random.default_rng(0)
    data = radians(rng.vonmises(rng.normal(0, 0.3, 12)[site], 5) % TAU, covariates={"site": site})
    model = cj.Model(mu="~ (1|site)")
    posterior, fit = cj.posterior(data, model, seed=0, chains=2, draws=1500), cj.fit(data, model)
    assert (posterior.diagnostics["divergences"], posterior.problems) == (0, [])
    assert apart(posterior.params["mu:Intercept"], fit.params["mu:Intercept"]) < 0.03
    assert np.corrcoef(posterior.random_effects()["mu"], fit.random_effects()["mu"])[0, 1] > 0.99


@pytest.mark.filterwarnings("ignore::circjax.FitWarning")
def test_rows_at_one_edge_of_a_window_are_sampled_with_shorter_steps():
    data = radians(np.random.default_rng(0).exponential(1 / 30, 30), window=(0, 4))
    hasty, usual = (
        cj.posterior(data, seed=0, chains=1, warmup=300, draws=500, target_accept=accept).diagnostics["divergences"]
        for accept in (0.89, 0.9)
    )
    assert hasty > usual == 0
