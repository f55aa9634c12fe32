import dataclasses

import jax
import numpy as np
import pytest
from oracles import TAU, apart, arc_mass, arc_masses, hessian, hide, maximise, radians, von_mises, within_binomial_error
from scipy import stats
from strictness import exhaustive

import circjax as cj
from circjax import Status
from circjax.likelihood.coordinates import Coordinates, Restriction
from circjax.likelihood.layouts import arrange
from circjax.optimiser.em import em
from circjax.solver.loss import DataSets, Loss


def two_modes(n=120, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(n) < 0.35, rng.vonmises(4.5, 8, n), rng.vonmises(1, 4, n)) % TAU


def test_a_censored_mixture_against_an_independent_maximum():
    start, width = hide(two_modes(), np.random.default_rng(1), 1.0)

    def loglik(mu0, mu1, kappa0, kappa1, weight):
        def density(t):
            return weight * von_mises(t, mu0, kappa0) + (1 - weight) * von_mises(t, mu1, kappa1)

        return np.log(np.where(width > 0, arc_masses(density, start, width, 20), density(start))).sum()

    fit = cj.fit(radians(start, width), cj.Model(components=2))
    best, value = maximise(loglik, [1, 4.5, 4, 8, 0.65])
    assert list(fit.params) == ["mu[0]", "mu[1]", "kappa[0]", "kappa[1]", "weight[0]", "weight[1]"]
    assert list(fit.params.values()) == pytest.approx([*best, 1 - best[4]], rel=1e-5)
    assert (fit.loglik, fit.df) == pytest.approx((value, 5))
    np.testing.assert_allclose(fit.cov[:5, :5], np.linalg.inv(-hessian(loglik, best)), rtol=1e-3, atol=1e-6)
    turned = cj.fit(radians(start + 3, width), cj.Model(components=2))
    assert turned.params["kappa[0]"] == pytest.approx(fit.params["kappa[1]"], rel=1e-7)
    shares = fit.memberships()
    assert shares.mean().tolist() == pytest.approx([fit.params["weight[0]"], fit.params["weight[1]"]])


def test_a_component_does_not_collapse_onto_ties():
    fit = cj.fit(radians(np.append(two_modes(), [2.8] * 4)), cj.Model(components=2))
    assert fit.converged
    assert max(fit.params["kappa[0]"], fit.params["kappa[1]"]) < 20
    with pytest.warns(cj.FitWarning, match="collapsed"):
        assert cj.fit(radians([1.0] * 60 + [4.0] * 30 + [2.0] * 10), cj.Model(components=2)).status is Status.COLLAPSED


def spiked_in_a_window(n=160):
    rng = np.random.default_rng(2)
    value = np.where(rng.random(n) < 0.3, 0.0, rng.vonmises(0.8, 2, n))
    value = value[(value + 1) % TAU < 3.5][:120]
    return radians(value, np.where(rng.random(len(value)) < 0.3, 0.2, 0.0), window=(-1.0, 2.5))


@exhaustive
def test_em_agrees_with_direct_maximisation_under_censoring_and_truncation():
    data, model = spiked_in_a_window(), cj.Model(cj.WrappedCauchy, spike=cj.Spike(0, rho=0.99))
    direct, em = cj.fit(data, model), cj.fit(data, model, method="em")
    assert em.params == pytest.approx(direct.params, abs=1e-6)
    assert em.se == pytest.approx(direct.se, rel=1e-4)


def test_em_never_lowers_the_likelihood(x64):
    model, data = cj.Model(components=2).bind(radians(two_modes()))
    coordinates, anchor = Coordinates(Restriction.of(model.structure)), jax.numpy.array([2.0, 2.5, 1.0, 1.0, 0.7, 0.3])
    loss = Loss(coordinates, anchor, DataSets(arrange(data), 120.0, 120.0).ready_for(coordinates))
    steps = em(lambda current: dataclasses.replace(loss, expected_at=current))

    @jax.jit
    def score(x):
        mu0, mu1, kappa0, kappa1, *weights = coordinates.vectors(x, anchor)[0]
        mixture = cj.Mixture(jax.numpy.stack(weights), [cj.VonMises(mu0, kappa0), cj.VonMises(mu1, kappa1)])
        return cj.log_likelihood(data, mixture)

    step, path = jax.jit(lambda x: x + steps.update(x, None, x)[0]), [coordinates.origin(anchor)]
    for _ in range(40):
        path.append(step(path[-1]))
    gains = np.diff([score(x) for x in path])
    assert gains.min() > -1e-10
    assert gains.sum() > 20


def test_several_spikes_and_calms_are_their_observed_shares():
    rng = np.random.default_rng(0)
    value = np.concatenate(
        [np.zeros(20), np.full(10, 180.0), np.full(5, np.nan), np.degrees(rng.vonmises(1, 2, 65)) % 360]
    )
    fit = cj.fit(
        cj.Sample(value, unit="degrees", calm=np.isnan(value)),
        cj.Model(spike=[cj.Spike(calm=True), cj.Spike(0), cj.Spike(180)]),
    )
    assert [fit.params[f"p[{j}]"] for j in range(3)] == pytest.approx([0.05, 0.2, 0.1])
    assert fit.se["p[1]"] == pytest.approx(np.sqrt(0.2 * 0.8 / 100), rel=1e-5)
    assert fit.params["kappa"] == pytest.approx(stats.vonmises.fit(np.radians(value[35:]), fscale=1)[0])
    assert fit.memberships().idxmax(axis=1)[[0, 20, 30, 35]].tolist() == ["spike[1]", "spike[2]", "spike[0]", "main"]


@exhaustive
def test_the_band_model_recovers_p_without_bias_and_its_test_holds_its_level():
    rng = np.random.default_rng(0)
    value, lot = rng.vonmises(0.5, 2, (1000, 200)), rng.random((1000, 200))
    model, tobit = (cj.Model(spike=cj.Spike(0, half_width=0.3, p=p)) for p in (None, 0.0))
    fits = cj.fit_many(radians(np.where((lot < 0.3) | (np.abs(value) < 0.3), 0.0, value)), model)
    assert fits.converged.all()
    assert abs(fits.params["p"].mean() - 0.3) < 0.005
    assert within_binomial_error(np.abs(fits.params["p"] - 0.3) < 1.96 * fits.se["p"], 0.95)

    from circjax.hypotheses.null_distributions import chi_squared_tail

    null = radians(np.where(np.abs(value) < 0.3, 0.0, value))
    free, held = cj.fit_many(null, model), cj.fit_many(null, tobit)
    assert set(free.status) == {Status.CONVERGED, Status.BOUNDARY}
    assert within_binomial_error(chi_squared_tail(2 * (free.loglik - held.loglik), 1, True) < 0.05, 0.05)


def test_no_row_on_an_atom_is_a_boundary_estimate():
    with pytest.warns(cj.FitWarning, match="boundary"):
        fit = cj.fit(radians(two_modes()), cj.Model(spike=cj.Spike(0)))
    assert fit.params["p"] < 1e-9
    assert np.isnan(fit.se["p"])
    assert fit.se["kappa"] == pytest.approx(cj.fit(fit.data).se["kappa"], rel=1e-4)
    assert fit.conf_int(method="profile")["p"] == pytest.approx(
        (0, 1 - np.exp(-stats.chi2.ppf(0.95, 1) / 240)), rel=1e-4
    )


@pytest.mark.parametrize(
    "truth",
    [
        cj.WrappedNormal(6.2, 0.8),
        cj.Cardioid(1.0, 0.3),
        cj.JonesPewsey(2.0, 1.5, -0.6),
        cj.KatoJones(3.0, 0.5, 0.5, 0.5),
    ],
    ids=lambda d: type(d).__name__,
)
def test_each_family_recovers_itself(truth):
    fit = cj.fit(
        radians(np.asarray(jax.jit(lambda key: truth.sample(key, (500,)))(jax.random.key(0)))), cj.Model(type(truth))
    )
    for name, value in fit.params.items():
        assert apart(value, getattr(truth, name)) < 3.5 * fit.se[name]


def test_crps_against_its_definition():
    t = (np.arange(1500) + 0.5) * TAU / 1500
    support, mass = np.append(t, 0.0), np.append(0.7 * von_mises(t, 1.0, 3.0) * TAU / 1500, 0.3)
    observed = np.array([0.0, 1.0, 4.0])
    expected = apart(observed[:, None], support) @ mass - mass @ apart(support[:, None], support) @ mass / 2
    found = cj.crps(cj.Spiked(cj.VonMises(1.0, 3.0), 0.3), cj.Sample(np.degrees(observed), unit="degrees"))
    np.testing.assert_allclose(np.radians(found), expected, atol=1e-5)
    with pytest.raises(cj.DataError, match="too wide"):
        cj.crps(cj.VonMises(1.0, 3.0), radians([1.0], [2.0]))


def test_simulated_rows_are_recorded_like_the_real_ones():
    wind = cj.datasets.nyc_wind()
    fit = cj.fit(wind, cj.Model(spike=cj.Spike(calm=True)))
    new = fit.simulate(seed=0, replicates=20)
    assert new.shape == (20, fit.n)
    assert set(new.width[new.directed].round(9)) == {10}
    assert set((new.start[new.directed] % 10).round(9)) == {5}
    assert within_binomial_error(new.calm, fit.params["p"])
    share = arc_mass(
        lambda t: von_mises(t, np.radians(fit.params["mu"]), fit.params["kappa"]), np.radians(265), np.radians(10)
    )
    assert within_binomial_error(np.isclose(new.start[new.directed], 265), share)
    assert stats.kstest(cj.fit(new[0], fit.model).residuals("quantile")[new.directed[0]], "uniform").pvalue > 1e-3


def test_two_adjacent_bins_have_no_maximum_inside_a_larger_model():
    bins = [110] * 12 + [120] * 8
    groups = cj.Sample(
        bins + [x + 100 for x in bins], resolution=10, unit="degrees", covariates={"g": [*"a" * 20, *"b" * 20]}
    )
    for data, model in (
        (cj.Sample(bins + [0] * 5, resolution=10, unit="degrees"), cj.Model(spike=cj.Spike(0))),
        (groups, cj.Model(mu="~ g")),
        (cj.Sample([0, 170], [10, 180], weights=[12, 8], window=(0, 180), unit="degrees"), cj.Model()),
    ):
        with pytest.warns(cj.FitWarning, match="no finite maximum"):
            cj.fit(data, model)


def test_a_mixture_does_not_depend_on_the_scale_of_its_weights():
    rng = np.random.default_rng(0)
    value = rng.vonmises(np.tile([1, 3.5], 50), np.tile([300, 1.5], 50))
    plain, scaled = (cj.fit(radians(value, weights=w), cj.Model(components=2)) for w in (1, 0.01))
    assert scaled.params == pytest.approx(plain.params)


def test_a_flat_topped_jones_pewsey_is_a_boundary_and_not_a_point():
    flat_topped = np.linspace(-1.5, 1.5, 500)
    with pytest.warns(cj.FitWarning, match="kappa reached an end"):
        assert cj.fit(radians(flat_topped), cj.Model(cj.JonesPewsey)).params["psi"] > 0
