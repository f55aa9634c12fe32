import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from oracles import TAU, arc_mass
from scipy import special

import circjax as cj
from circjax.numerics.bessel import inverse_bessel_ratio
from circjax.numerics.trig import sine, versine


def log_prob(mu, kappa, start, width):
    return cj.VonMises(mu, kappa).log_arc_prob(start, width)


# Optimised as for users, since fused multiply-adds could spoil the compensated sums.
with_gradient = jax.jit(
    jax.vmap(jax.value_and_grad(log_prob, (0, 1))), compiler_options={"xla_backend_optimization_level": 3}
)
hessians = jax.jit(jax.vmap(jax.hessian(lambda x: log_prob(*x))))


def assert_accurate(rows, expected):
    value, (d_mu, d_kappa) = with_gradient(*np.transpose(rows))
    for found, wanted, tolerance in zip(
        (value, d_mu, d_kappa), np.transpose(expected), (1e-12, 1e-7, 1e-7), strict=True
    ):
        assert np.max(np.abs(found - wanted) / np.maximum(1, np.abs(wanted))) < tolerance


def hard_rows(count, seed=0):
    """Arcs of any width and concentration, half of them starting or ending within a few deviations of the mode."""
    rng = np.random.default_rng(seed)
    mu, kappa = rng.uniform(0, TAU, count), 10 ** rng.uniform(-3, 6, count)
    width = np.where(rng.random(count) < 0.3, 10 ** rng.uniform(-9, 0, count), rng.uniform(0, TAU, count))
    near = mu + rng.normal(0, 2, count) / np.sqrt(kappa + 1) - width * (rng.random(count) < 0.5)
    return np.column_stack(
        [mu, kappa, np.where(rng.random(count) < 0.5, near, rng.uniform(0, TAU, count)) % TAU, width]
    )


@mpmath.workdps(30)
def to_thirty_digits(mu, kappa, start, width):
    mu, kappa, start, width = map(mpmath.mpf, (mu, kappa, start, width))
    a, b = start - mu, start - mu + width
    marks = sorted({a, b, *(k * mpmath.pi for k in range(-2, 5) if a < k * mpmath.pi < b)})
    top = max(map(mpmath.cos, marks))
    steps = [4**j / (kappa + 1) for j in range(10)]
    cuts = sorted({*marks, *(t + s * d for t in marks for d in steps for s in (-1, 1) if a < t + s * d < b)})

    def integral(f):
        return mpmath.quad(lambda t: f(t) * mpmath.exp(kappa * (mpmath.cos(t) - top)), cuts, method="gauss-legendre")

    mass, i0 = integral(lambda t: 1), mpmath.besseli(0, kappa)
    ends = mpmath.exp(kappa * (mpmath.cos(a) - top)) - mpmath.exp(kappa * (mpmath.cos(b) - top))
    value = mpmath.log(mass) + kappa * top - mpmath.log(2 * mpmath.pi * i0)
    return (float(value), float(ends / mass), float(integral(mpmath.cos) / mass - mpmath.besseli(1, kappa) / i0))


def test_reference_arcs(x64, shared):
    table = pd.read_csv(shared / "reference" / "von_mises_arcs.csv", dtype=str).map(float).to_numpy()
    assert_accurate(table[:, :4], table[:, 4:])


def test_hard_arcs_against_mpmath(x64):
    rows = np.vstack(
        [
            hard_rows(36),
            [6.282, 1e6, 0.0003, 1.0],
            [0.001, 1e6, 3.0, 3.2835],
            [0, 15.4, 0.01, 3.1],
            [0, 5, np.pi - 5e-10, 1e-9],
        ]
    )
    assert_accurate(rows, [to_thirty_digits(*row) for row in rows])


def test_an_easy_arc_gets_few_nodes_and_loses_nothing(x64):
    rng = np.random.default_rng(0)
    rows = np.column_stack(
        [np.zeros(3000), 10 ** rng.uniform(-3, 3, 3000), rng.uniform(-3, 3, 3000), TAU * rng.random(3000) ** 3]
    )
    # The hardest arc of a call sets the nodes for all, so together they get the full rule.
    alone = jax.jit(lambda: jax.lax.map(lambda row: log_prob(*row), rows))()
    np.testing.assert_allclose(alone, log_prob(*rows.T), rtol=2e-13, atol=2e-13)


def test_known_values(x64):
    assert log_prob(0.0, 30.0, 2.0, 0.5) == pytest.approx(-44.9939777811, abs=1e-9)
    assert np.exp(cj.log_likelihood(cj.Sample([23], [1], unit="hours"), cj.VonMises(0.0, 2.0))) == pytest.approx(
        0.26409075, abs=1e-8
    )


def test_the_uniform(x64):
    def log_density(kappa):
        return cj.VonMises(1.0, kappa).log_prob(2.5)

    assert log_density(0.0) == pytest.approx(-np.log(TAU), abs=1e-14)
    assert jax.grad(jax.grad(log_density))(0.0) == pytest.approx(-0.5, abs=1e-13)


def test_hessians_against_the_papers_b_integrals(x64):
    rows = np.array(
        [
            [1.0, 2.0, 0.3, 1.2],
            [0.0, 5.0, 0.0, np.pi],
            [0.0, 5.0, np.pi, 1.0],
            [5.0, 0.0, 1.0, 4.0],
            [2.0, 9.0, 1.0, 9.0],
        ]
    )
    for (mu, kappa, start, width), found in zip(rows, hessians(rows), strict=True):
        factors = (
            np.ones_like,
            np.sin,
            np.cos,
            lambda t: np.sin(t) ** 2,
            lambda t: np.cos(t) ** 2,
            lambda t: np.sin(t) * np.cos(t),
        )
        b0, *rest = (
            arc_mass(lambda t, f=f, k=kappa: (2 + f(t)) * np.exp(k * np.cos(t)), start - mu, width) for f in factors
        )
        b1, b2, b3, b4, b5 = 3 * np.array(rest) / b0 - 2
        ratio = special.i1(kappa) / special.i0(kappa)
        slope = 1 - ratio**2 - ratio / kappa if kappa else 0.5
        mixed = b1 + kappa * (b5 - b1 * b2)
        expected = [[kappa * (kappa * b3 - b2 - kappa * b1**2), mixed], [mixed, b4 - b2**2 - slope]]
        np.testing.assert_allclose(found[:2, :2], expected, atol=1e-9)


def test_hessians_in_every_argument_against_finite_differences(x64):
    rows = np.array(
        [
            [1.0, 2.0, 0.3, 1.2],
            [0.0, 5.0, 0.0, np.pi],
            [0.0, 5.0, -1.0, 2.0],
            [0.0, 800.0, 2.0, 0.5],
            [2.0, 9.0, 1.0, 9.0],
        ]
    )
    gradient, step = jax.jit(jax.vmap(jax.grad(lambda x: log_prob(*x)))), 1e-6
    differences = np.stack([(gradient(rows + e) - gradient(rows - e)) / (2 * step) for e in step * np.eye(4)], axis=1)
    np.testing.assert_allclose(hessians(rows), differences, rtol=1e-6, atol=1e-7)


def test_a_narrow_arc_has_the_derivatives_of_the_density(x64):
    found = hessians(np.tile([0.4, 3.0, 1.5, 1e-12], (5, 1)))[0]
    assert found[0, 0] == pytest.approx(-3 * np.cos(1.1), rel=1e-9)
    assert found[0, 1] == pytest.approx(np.sin(1.1), rel=1e-9)


def test_third_derivatives(x64):
    def along(t):
        return log_prob(1.0 + t, 2.0 + 3 * t, 0.3, 1.2)

    second = jax.jit(jax.grad(jax.grad(along)))
    assert jax.grad(second)(0.0) == pytest.approx(float(second(1e-5) - second(-1e-5)) / 2e-5, rel=1e-7)


def test_float32_is_finite_and_close():
    rows = hard_rows(2000, seed=1).astype(np.float32).T
    single = with_gradient(*rows)
    with jax.enable_x64(True):
        double = np.asarray(jax.jit(log_prob)(*rows.astype(float)))
    assert single[0].dtype == np.float32
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(single))
    np.testing.assert_allclose(single[0], double, rtol=1e-3, atol=1e-3)


def test_polynomial_sines(x64):
    t = np.concatenate([np.linspace(-20, 20, 1001), [1e-200, 1e-9]])
    np.testing.assert_allclose(sine(t), np.sin(t), atol=4e-15)
    np.testing.assert_allclose(versine(t[-1:]), 5e-19, rtol=1e-15)


def test_inverse_bessel_ratio(x64):
    kappa = np.concatenate([[0.0], np.logspace(-6, 7, 60)])
    np.testing.assert_allclose(inverse_bessel_ratio(special.i1e(kappa) / special.i0e(kappa)), kappa, rtol=1e-8)
