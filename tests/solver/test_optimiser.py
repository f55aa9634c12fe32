"""The Hessian by rows, the Newton step, and the queue of runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import TAU, arc_masses, hessian, hide, radians, von_mises
from scipy.special import expit

import circjax as cj
from circjax.effects.setting import Setting
from circjax.likelihood.coordinates import Coordinates, Restriction
from circjax.likelihood.layouts import arrange
from circjax.optimiser import queue
from circjax.optimiser.loop import Run
from circjax.optimiser.newton import Curvature
from circjax.solver.drivers.runner import with_bare_keys
from circjax.solver.loss import DataSets, Loss


def test_the_information_of_three_formulas_against_finite_differences():
    rng = np.random.default_rng(0)
    x, z, group = rng.normal(size=120), rng.normal(3, 2, 120), np.arange(120) % 6
    value = rng.vonmises(1 + 0.2 * group + 0.7 * x, np.exp(1 + 0.1 * z))
    start, width = hide(np.where(rng.random(120) < expit(x - 1), 0.0, value), rng, 1.0)
    model = cj.Model(mu="~ C(g) + x", kappa="~ z", spike=cj.Spike(0, kappa=50, p="~ x"))
    fit = cj.fit(radians(start, width, covariates={"x": x, "z": z, "g": group}), model)

    def loglik(*values):
        v = dict(zip(fit.params, values, strict=True))
        levels = np.array([0, *(v[f"mu:C(g)[T.{level}]"] for level in range(1, 6))])
        mu = (v["mu:Intercept"] + levels[group] + v["mu:x"] * x)[:, None]
        kappa, p = np.exp(v["kappa:Intercept"] + v["kappa:z"] * z)[:, None], expit(v["p:Intercept"] + v["p:x"] * x)

        def density(t):
            return p[:, None] * von_mises(t, 0, 50) + (1 - p[:, None]) * von_mises(t, mu, kappa)

        return np.log(np.where(width > 0, arc_masses(density, start, width), density(start[:, None])[:, 0])).sum()

    assert fit.loglik == pytest.approx(loglik(*fit.params.values()), abs=1e-9)
    np.testing.assert_allclose(fit.information, -hessian(loglik, list(fit.params.values())), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "levels"), [(None, 30), ("~ x", 30), ("~ x", 2)], ids=["one curve", "a curve a row", "by pattern"]
)
def test_a_smooth_curve_beside_a_formula_for_calms_against_plain_autodiff(shape, levels, x64):
    rng = np.random.default_rng(0)
    x = 100.0 + np.arange(60) % levels
    data = radians(rng.uniform(0, TAU, 60), calm=rng.random(60) < 0.2, covariates={"x": x})
    model, data = cj.Model(cj.Smooth, harmonics=2, shape=shape, spike=cj.Spike(calm=True, p="~ x")).bind(data)
    restriction = Restriction.of(model.structure.fix({"cos2:x": 0.01} if shape else {}))
    coordinates, blocks = Coordinates(restriction), with_bare_keys(model.structure, arrange(data, "by pattern"))
    anchor, at = jnp.asarray(restriction.values), rng.normal(0, 0.3, coordinates.size)

    def loss(blocks):
        setting = Setting.first(coordinates.structure, jnp.asarray(60.0))._replace(strengths=jnp.array([2.0]))
        return Loss(coordinates, anchor, DataSets(blocks, 60.0, 60.0).ready_for(coordinates), setting=setting)

    found, plain = jax.jit(loss(blocks).with_hessian)(at), loss(with_bare_keys(model.structure, arrange(data))).plain
    np.testing.assert_allclose(found.gradient, jax.jit(jax.grad(plain))(at), atol=1e-11)
    np.testing.assert_allclose(found.hessian.dense, jax.jit(jax.hessian(plain))(at), atol=1e-11)


def test_the_program_does_not_grow_with_the_levels_of_a_factor(x64):
    def operations(levels):
        data = radians(np.arange(400.0) % 3, covariates={"g": np.arange(400) % levels})
        model, data = cj.Model(mu="~ C(g)", kappa="~ C(g)").bind(data)
        coordinates = Coordinates(Restriction.of(model.structure))
        ready = DataSets(with_bare_keys(model.structure, arrange(data, "whole")), 400.0, 400.0).ready_for(coordinates)
        zeros = jnp.zeros(coordinates.size)
        return len(jax.make_jaxpr(Loss(coordinates, zeros, ready).with_hessian)(zeros).eqns)

    assert operations(8) == operations(100)


@pytest.mark.parametrize("size", [1, 2, 5, 12, 13])
def test_a_definite_hessian_is_inverted_and_any_other_gives_a_descent(size, x64):
    rng = np.random.default_rng(size)
    rotations, scales = np.linalg.qr(rng.normal(size=(50, size, size)))[0], 10 ** rng.uniform(-3, 3, (50, size, 1))
    sizes, signs = rng.uniform(0.01, 1, (50, 1, size)), rng.choice([-1, 1], (50, 1, size))
    definite, mixed = ((scales * rotations * s) @ np.swapaxes(scales * rotations, 1, 2) for s in (sizes, sizes * signs))

    found = jax.vmap(Curvature.of)(definite)
    inverse = np.asarray(found.factor @ np.swapaxes(found.factor, 1, 2))
    np.testing.assert_allclose(
        scales * inverse @ (definite / np.swapaxes(scales, 1, 2)), [np.eye(size)] * 50, atol=1e-9
    )
    roots = np.sqrt(np.diagonal(definite, 0, 1, 2))
    least = np.linalg.eigvalsh(definite / roots[:, None] / roots[..., None])[:, 0]
    assert ((found.lowest < least * (1 + 1e-9)) & (found.lowest > least / size * (1 - 1e-9))).all()

    found, gradient = jax.vmap(Curvature.of)(mixed), rng.normal(size=(50, size))
    assert ((found.lowest > 0) == (signs > 0).all(axis=(1, 2))).all()
    assert (np.sum(jax.vmap(Curvature.step)(found, gradient) * gradient, axis=1) < 0).all()


@pytest.mark.parametrize("count", [1, 3, 4, 23, 32])
def test_runs_of_any_lengths_come_back_in_their_places(count):
    lengths = jnp.asarray(np.random.default_rng(0).integers(1, 30, 32))

    def begin(number):
        return Run.begin(jnp.array([number], float), None)

    def step(number, run):
        return run._replace(x=run.x + 100, steps=run.steps + 1, done=run.steps + 1 >= lengths[number])

    runs = queue.side_by_side(begin, step, jnp.asarray(count), room=32, lanes=4)
    assert runs.x[:count, 0].tolist() == (np.arange(32) + 100 * lengths)[:count].tolist()
