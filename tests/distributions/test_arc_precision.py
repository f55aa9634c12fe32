"""Every family's arc probabilities against mpmath, from flat to needle-sharp."""

import jax
import mpmath
import numpy as np
import pytest
from mpmath import mpf
from oracles import TAU

import circjax as cj

MU = 0.75


def kato_jones(share, rho, lam):
    return share * (1 - rho) * (1 + rho) / (2 * (1 - rho) + 4 * rho * np.sin(lam / 2) ** 2), rho, lam


def wrapped_normal(t, rho):
    variance = -2 * mpmath.log(rho)
    return sum(mpmath.exp(-((t + 2 * mpmath.pi * k) ** 2) / (2 * variance)) for k in range(-8, 9))


def projected_normal(t, kappa):
    along = kappa * mpmath.cos(t)
    return mpmath.npdf(kappa * mpmath.sin(t)) * (mpmath.npdf(along) + along * mpmath.ncdf(along))


def jones_pewsey(t, kappa, psi):
    if psi == 0:
        return mpmath.exp(kappa * (mpmath.cos(t) - 1))
    return (mpmath.cos(t / 2) ** 2 + mpmath.sin(t / 2) ** 2 * mpmath.exp(-2 * kappa * psi)) ** (1 / psi)


# A family, its density up to a constant, and shapes, each with the width of its sharpest feature.
FAMILIES = {
    cj.Cardioid: (lambda t, rho: 1 + 2 * rho * mpmath.cos(t), [((0.2,), 1), ((0.5,), 1e-3)]),
    cj.WrappedCauchy: (
        lambda t, rho: 1 / (1 + rho**2 - 2 * rho * mpmath.cos(t)),
        [((0.0,), 1), ((0.6,), 0.4), ((1 - 1e-9,), 1e-9)],
    ),
    cj.WrappedNormal: (
        wrapped_normal,
        [((0.01,), 1), ((0.549,), 1), ((0.551,), 1), ((0.99,), 0.1), ((1 - 1e-10,), 1e-5)],
    ),
    cj.ProjectedNormal: (
        projected_normal,
        [((0.0,), 1), ((1.5,), 0.5), ((12.0,), 0.05), ((30.0,), 0.02), ((300.0,), 0.002), ((1e4,), 1e-4)],
    ),
    cj.KatoJones: (
        lambda t, gamma, rho, lam: (
            1 + 2 * gamma * (mpmath.cos(t) - rho * mpmath.cos(lam)) / (1 + rho**2 - 2 * rho * mpmath.cos(t - lam))
        ),
        [
            (kato_jones(*shape), 1 - shape[1])
            for shape in [
                (0.9, 0, 1),
                (0.9, 0.00099, 2),
                (0.9, 0.00101, -1),
                (0.99, 0.6, 0.5),
                (0.999, 1 - 1e-7, 0),
                (0.9, 0.9999, 0.015625),
            ]
        ],
    ),
    cj.JonesPewsey: (
        jones_pewsey,
        [
            ((0.0, 1.0), 1),
            ((2.0, -0.5), 0.3),
            ((20.0, -1.0), 4e-9),
            ((8.0, -3.0), 1e-10),
            ((1e5, 0.0), 3e-3),
            ((300.0, -0.01), 0.01),
            ((300.0, 0.02), 0.1),
            ((3.0, 1.5), 0.02),
            ((50.0, 6.0), 1e-3),
        ],
    ),
}


@mpmath.workdps(30)
def log_probabilities(density, shape, scale, start, width):
    centre, shape = mpf(shape[2]) if len(shape) == 3 else 0, [mpf(value) for value in shape]

    def integral(a, b):
        marks = [centre + k * mpmath.pi for k in range(-3, 5)]
        steps = [mpf(scale) * 4.0**j for j in range(-2, 18) if scale * 4.0**j < 2]
        near = [scale**2 * 4.0**j for j in range(-1, 6)] if density is wrapped_normal or scale == 3e-3 else []
        cuts = [mark + side * step for mark in marks for step in [0, *steps] for side in (-1, 1)]
        cuts += [end + side * step for end in (a, b) for step in near for side in (-1, 1)]
        cuts = sorted({a, b, *(cut for cut in cuts if a < cut < b)})
        top = max(density(cut, *shape) for cut in cuts)
        method = "tanh-sinh" if shape[-1] == 6 else "gauss-legendre"
        return top * mpmath.quad(lambda t: density(t, *shape) / top, cuts, method=method, maxdegree=5)

    whole = integral(-mpmath.pi, mpmath.pi)
    return [
        float(mpmath.log(integral(mpf(a) - MU, mpf(a) - MU + w) / whole)) for a, w in zip(start, width, strict=True)
    ]


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_arcs_hold_to_ten_digits_over_the_whole_range(family, x64):
    density, shapes = FAMILIES[family]
    rng = np.random.default_rng(0)
    for shape, scale in shapes:
        peak = MU + (shape[2] if len(shape) == 3 else 0)
        start = [peak - 0.01, peak - scale, peak + 3 * scale, MU + np.pi - 1e-3, *rng.uniform(0, TAU, 3)]
        width = [1.0, 1.5 * scale, 2.0, 3e-3, 1e-8, *rng.uniform(0, TAU, 2)]
        found = np.asarray(family(MU, *map(float, shape)).log_arc_prob(np.array(start), np.array(width)))
        among_many = family(MU, *map(float, shape)).log_arc_prob(np.tile(start, 4), np.tile(width, 4))[:7]
        expected = log_probabilities(density, shape, scale, start, width)
        np.testing.assert_allclose([found, among_many], [expected] * 2, atol=1e-10, rtol=1e-13, err_msg=f"{shape}")


@pytest.mark.parametrize("precise", [False, True])
def test_the_cdf_rises_and_stays_in_bounds(precise):
    with jax.enable_x64(precise):
        for dist in (cj.VonMises(1.0, 3000.0), cj.WrappedNormal(1.0, 0.9999), cj.JonesPewsey(1.0, 8.0, -1.0)):
            found = np.asarray(dist.cdf(np.linspace(0, TAU, 4001)))
            assert (found[0], found[-1]) == (0, 1)
            assert (np.diff(found) >= 0).all()
