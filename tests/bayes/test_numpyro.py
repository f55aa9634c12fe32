"""circjax inside one's own NumPyro model: handlers, initialisation and variational inference."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import optax
import pytest
from numpyro import handlers, infer
from numpyro.infer import SVI, Trace_ELBO, autoguide
from numpyro.infer.util import initialize_model, log_density
from oracles import TAU, apart, censored_loglik, von_mises
from strictness import strict

import circjax as cj

START, WIDTH = np.array([1.0, 2.0, 3.0, 6.0]), np.array([0.0, 0.5, 1.0, 0.7])
WEIGHTS, KEPT = np.array([1.0, 2.0, 0.5, 1.0]), np.array([True, False, True, False])
DATA = cj.Sample(START, width=WIDTH, weights=WEIGHTS, unit="radians")
TERMS = WEIGHTS * censored_loglik(START, WIDTH, 1.0, 2.0)
KEY = jax.random.key(0)


def plain(dist):
    cj.observe("y", dist, DATA)


def in_plate(dist):
    with numpyro.plate("rows", 4):
        plain(dist)


def in_outer_plate(dist):
    with numpyro.plate("copies", 3, dim=-2):
        in_plate(dist)


def as_one_event(dist):
    with numpyro.plate("copies", 3):
        plain(dist.expand([4]).mask(KEPT).to_event(1))


def subsampled(dist):
    with handlers.substitute(data={"rows": jnp.array([3, 1])}), numpyro.plate("rows", 4, subsample_size=2) as index:
        cj.observe("y", dist, DATA[index])


@pytest.mark.parametrize(
    ("model", "factors"),
    [
        (plain, 1),
        (in_plate, 1),
        (in_outer_plate, 3),
        (handlers.mask(in_plate, KEPT), KEPT),
        (handlers.mask(plain, False), 0),
        (handlers.scale(in_plate, START), START),
        (lambda dist: in_plate(dist.mask(KEPT)), KEPT),
        (lambda dist: plain(dist.expand([2, 4])), 2),
        (as_one_event, 3 * KEPT),
        (subsampled, 2 * ~KEPT),
    ],
)
def test_observe_obeys_handlers_and_wrappers(model, factors):
    def total(mu):
        return log_density(model, (cj.VonMises(mu, 2.0),), {}, {})[0]

    with strict():
        value, slope = jax.value_and_grad(total)(1.0)
    above, below = (WEIGHTS * censored_loglik(START, WIDTH, mu, 2.0) for mu in (1.0001, 0.9999))
    assert value == pytest.approx(np.sum(factors * TERMS), rel=1e-5)
    assert slope == pytest.approx(np.sum(factors * (above - below)) / 2e-4, rel=1e-4)


def test_what_cannot_work_is_refused():
    law = cj.VonMises(1.0, 2.0)
    with pytest.raises(cj.DataError, match="cannot allow for clusters"):
        cj.observe("y", law, cj.Sample(START, unit="radians", clusters=[0, 0, 1, 1]))
    with pytest.raises(cj.DataError, match=r"data\[index\]"), handlers.seed(rng_seed=0), numpyro.plate("rows", 4, 2):
        plain(law)
    with pytest.raises(cj.ModelError, match="one entry a row"):
        plain(law.expand([3]))
    with pytest.raises(cj.ModelError, match="smooth spike"):
        cj.sample_direction("mu", cj.Spiked(law, 0.2))
    guide = cj.AutoCircular(lambda: cj.sample_direction("mu", cj.Truncated(cj.Cardioid(0.0, 0.2), 2.0, 3.0)))
    with pytest.raises(cj.ModelError, match="Run SVI"):
        guide.median({})
    with pytest.raises(cj.ModelError, match="all round the circle"):
        handlers.seed(guide, 0)()


def directions():
    with numpyro.plate("groups", 3):
        cj.sample_direction("mu")
    cj.sample_direction("pair", cj.Cardioid(1.0, 0.3).expand([2]).to_event(1))


def started(model, strategy):
    found = initialize_model(KEY, model, init_strategy=strategy)
    assert np.isfinite(found.param_info.potential_energy)
    return found.postprocess_fn(found.param_info.z)


@pytest.mark.parametrize("strategy", ["feasible", "mean", "median", "sample", "uniform"])
def test_every_strategy_starts_a_direction(strategy):
    values = started(directions, getattr(infer, f"init_to_{strategy}"))
    assert (values["mu"].shape, values["pair"].shape) == ((3,), (2,))


def test_a_start_can_be_given_as_a_direction_and_respects_a_window():
    values = started(directions, infer.init_to_value(values={"mu": 4.0, "pair": np.array([1.0, 6.0])}))
    np.testing.assert_allclose(np.append(values["mu"], values["pair"]), [4, 4, 4, 1, 6], rtol=1e-5)
    prior = cj.Truncated(cj.Cardioid(0.0, 0.2), 2.0, 3.0)
    assert 2 < started(lambda: cj.sample_direction("mu", prior), infer.init_to_feasible)["mu"] < 3


@pytest.mark.parametrize("guide", [autoguide.AutoNormal, autoguide.AutoMultivariateNormal])
@pytest.mark.parametrize("model", [directions, lambda: numpyro.sample("mu", cj.Cardioid(1.0, 0.3))])
def test_a_normal_guide_is_refused(guide, model):
    with pytest.raises(cj.ModelError, match="AutoCircular"):
        handlers.seed(guide(model), 0)()
    handlers.seed(autoguide.AutoDelta(model), 0)()
    handlers.seed(cj.AutoCircular(model), 0)()
    handlers.seed(guide(lambda: numpyro.sample("mu", numpyro.distributions.Normal(1.0, 0.1))), 0)()


def trained(model, steps=3000):
    guide = cj.AutoCircular(model)
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.05, steps)), Trace_ELBO())
    return guide, svi.run(KEY, steps, progress_bar=False).params


GRID = np.linspace(0, TAU, 20_000, endpoint=False)
SEEN = np.radians([[170, 200, 150], [350, 20, 5], [0, 120, 235], [359, 1, 0], [179, 181, 180], [80, 100, 300]])
KAPPAS = np.array([0.3, 1.0, 0.5, 500.0, 10.0, 2.0])[:, None]
RHOS = np.array([0.3, 0.7, 0.2, 0.9, 0.5, 0.6])[:, None]


def known_posteriors():
    """Von Mises, heavy-tailed and skewed posteriors, one of a site with no ring, and a normal one."""
    data = cj.Sample(SEEN, unit="radians")
    with numpyro.plate("sets", 6, dim=-2):
        light, skewed = cj.sample_direction("von Mises"), cj.sample_direction("skewed")
        with numpyro.plate("rows", 3):
            cj.observe("a", cj.VonMises(light, KAPPAS), data)
            cj.observe("b", cj.WrappedCauchy(skewed, RHOS), data)
        cj.observe("c", cj.WrappedCauchy(numpyro.sample("heavy", cj.Cardioid(0.0, 0.0)), RHOS), data[:, :1])
    numpyro.sample("d", nd.Normal(jnp.log(numpyro.sample("scale", nd.LogNormal())), 1.0), obs=2.0)


@functools.cache
def approximate():
    guide, params = trained(known_posteriors)
    draws = guide.sample_posterior(KEY, params, sample_shape=(1, 20_000))
    return jax.tree.map(np.asarray, (draws, guide.quantiles(params, [0.1, 0.9]), guide.median(params)))


def exact(name):
    cauchy = 1 / (1 + RHOS[..., None] ** 2 - 2 * RHOS[..., None] * np.cos(SEEN[..., None] - GRID))
    terms = {"von Mises": von_mises(SEEN[..., None], GRID, KAPPAS[..., None]), "skewed": cauchy, "heavy": cauchy[:, :1]}
    density = terms[name].prod(axis=1)
    return density / density.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("name", ["von Mises", "skewed", "heavy"])
def test_autocircular_finds_posteriors_that_are_known_exactly(name):
    draws, quantiles, medians = (part[name][..., 0] for part in approximate())
    moment = np.exp(1j * draws[0]).mean(axis=0)
    assert np.abs(moment - exact(name) @ np.exp(1j * GRID)).max() < 0.03
    assert ((draws >= 0) & (draws < TAU)).all()
    for end, share in ((quantiles[1], 0.8), (medians, 0.4)):
        inside = (GRID - quantiles[0][:, None]) % TAU < ((end - quantiles[0]) % TAU)[:, None]
        np.testing.assert_allclose((exact(name) * inside).sum(axis=1), share, atol=0.05)


def test_other_sites_are_normal_and_draws_can_be_summarised():
    draws = approximate()[0]
    assert (np.log(draws["scale"]).mean(), np.log(draws["scale"]).var()) == pytest.approx((1, 0.5), abs=0.1)
    table = cj.summarize_draws({name: draws[name][:, :2000] for name in ("von Mises", "von Mises_xy")}, unit="degrees")
    assert len(table) == 6
    assert apart(table["mean"].iloc[[0, 3]], [173, 0], 360).max() < 6
    with pytest.raises(cj.DataError, match="chains, draws"):
        cj.summarize_draws({"a": np.zeros((50, 4)), "b": np.zeros((50, 6))})


def test_autocircular_in_a_plate_that_subsamples():
    data = cj.Sample(SEEN[:, 0], unit="radians")

    def model():
        with numpyro.plate("sets", 6, subsample_size=3) as index:
            mu = cj.sample_direction("mu", cj.VonMises(1.0, 0.5))
            cj.observe("y", cj.VonMises(mu, jnp.asarray(KAPPAS)[index, 0]), data[index])

    with jax.numpy_rank_promotion("raise"):
        guide, params = trained(model)
        draws = guide.sample_posterior(KEY, params, sample_shape=(20_000,))["mu"]
    density = von_mises(GRID, 1.0, 0.5) * von_mises(SEEN[:, :1], GRID, KAPPAS)
    expected = density @ np.exp(1j * GRID) / density.sum(axis=1)
    assert np.abs(np.exp(1j * np.asarray(draws)).mean(axis=0) - expected).max() < 0.03
