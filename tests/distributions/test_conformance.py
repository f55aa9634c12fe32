"""One suite for every distribution. A new family needs only a line in cases.py."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributions.cases import CASES, MU, SHAPE
from oracles import TAU, apart
from scipy import stats

import circjax as cj

DRAWS = 4000
# Cells that start at every window's edge, with each atom on a cell's start.
EDGES = MU + np.unique(np.round(np.concatenate([np.arange(-3, 3.21, 0.1), [TAU - 3]]), 12))
NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
POINTS = EDGES[:-1, None] + np.diff(EDGES)[:, None] * (NODES + 1) / 2


@functools.cache
def measured(name):
    """Everything that the tests look at, from one compilation, with the distribution passed through jit."""

    @jax.jit
    def measure(dist, turn):
        edges, q = EDGES + turn, np.linspace(0.02, 0.98, 13) * -jnp.expm1(dist.log_calm)
        starts = jnp.concatenate([edges[:-1], edges[:1], edges[3:4], edges[3:4] - 2 * TAU])
        widths = np.concatenate([np.diff(EDGES), [TAU, EDGES[40] - EDGES[3], EDGES[40] - EDGES[3] + 2 * TAU]])
        arcs, quantiles = jnp.exp(dist.log_arc_prob(starts, widths)), dist.icdf(q)
        return {
            "cells": arcs[:-3], "circle": arcs[-3], "joined": arcs[-2], "long": arcs[-1],
            "density": jnp.exp(dist.log_density(POINTS + turn)), "atoms": jnp.exp(dist.log_atom(edges[:-1])),
            "calm": jnp.exp(dist.log_calm), "moments": jnp.stack([dist.moment(1), dist.moment(2)]),
            "q": q, "at_quantiles": dist.cdf(quantiles + np.array([[-1e-7], [0.0]])),
            "draws": (draws := dist.sample(jax.random.key(0), (DRAWS,))), "scores": dist.log_prob(draws),
        }  # fmt: skip

    with jax.enable_x64(True):
        return [jax.tree.map(np.asarray, measure(CASES[name](MU + turn, SHAPE), turn)) for turn in (0.0, 8.1)]


pytestmark = pytest.mark.parametrize("name", CASES)


def test_total_mass_and_additivity(name):
    m = measured(name)[0]
    assert m["circle"] + m["calm"] == pytest.approx(1, abs=1e-9)
    assert m["cells"].sum() == pytest.approx(m["circle"], abs=1e-9)
    assert m["cells"][3:40].sum() == pytest.approx(m["joined"], abs=1e-9)
    assert m["long"] == pytest.approx(m["joined"] + 2 * m["circle"], abs=1e-9)


def test_arcs_and_moments_are_integrals_of_the_density_and_atoms(name):
    m = measured(name)[0]
    pieces = m["density"] * WEIGHTS * np.diff(EDGES)[:, None] / 2
    np.testing.assert_allclose(m["cells"], pieces.sum(axis=1) + m["atoms"], atol=1e-10)
    for order, moment in zip((1, 2), m["moments"], strict=True):
        expected = np.sum(pieces * np.exp(1j * order * POINTS)) + m["atoms"] @ np.exp(1j * order * EDGES[:-1])
        assert moment == pytest.approx(expected / m["circle"], abs=1e-8)


def test_rotation(name):
    plain, turned = measured(name)
    for key in ("cells", "density", "atoms"):
        np.testing.assert_allclose(turned[key], plain[key], rtol=1e-8, atol=1e-12)
    assert apart(np.angle(turned["moments"][0]), np.angle(plain["moments"][0]) + 8.1) < 1e-8


def test_icdf_is_the_least_angle_that_reaches_q(name):
    m = measured(name)[0]
    assert (m["at_quantiles"][0] < m["q"] + 1e-12).all()
    assert (m["at_quantiles"][1] > m["q"] - 1e-9).all()


def test_it_samples_what_it_scores(name):
    m = measured(name)[0]
    calm, draws = np.isnan(m["draws"]), m["draws"][~np.isnan(m["draws"])]
    assert np.isfinite(m["scores"]).all()
    assert ((draws >= 0) & (draws < TAU)).all()
    on_atom = (apart(draws[:, None], EDGES[:-1]) < 1e-9) & (m["atoms"] > 0)
    cells = np.histogram((draws[~on_atom.any(axis=1)] - EDGES[0]) % TAU + EDGES[0], EDGES)[0]
    observed = np.concatenate([cells, on_atom.sum(axis=0), [calm.sum()]])
    expected = DRAWS * np.concatenate([m["cells"] - m["atoms"], m["atoms"], [m["calm"]]])
    assert observed[expected < 1e-6].sum() == 0
    common = expected > 5
    assert stats.chi2.sf(((observed - expected)[common] ** 2 / expected[common]).sum(), common.sum()) > 1e-4


def test_gradients_under_vmap_and_in_float32(name):
    data = cj.Sample([MU + 0.55, MU - 0.75, MU + 1.55, MU + 0.4], width=[0, 1.1, 5.8, 7.0], unit="radians")
    function = jax.jit(jax.vmap(jax.value_and_grad(lambda x: cj.log_likelihood(data, CASES[name](x[0], x[1])))))
    points = np.array([MU, SHAPE]) + 1e-6 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    with jax.enable_x64(True):
        values, gradients = map(np.asarray, function(points))
    np.testing.assert_allclose(gradients[0], (values[1::2] - values[2::2]) / 2e-6, rtol=1e-5, atol=1e-7)
    single, slopes = function(points)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, values, atol=1e-3)
    np.testing.assert_allclose(slopes, gradients, rtol=1e-2, atol=1e-2)
