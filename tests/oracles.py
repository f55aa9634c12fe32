"""Independent computations, and simulated data, for the tests. Nothing here uses circjax's numerics."""

import numpy as np
from scipy import integrate, optimize, special

import circjax as cj

TAU = 2 * np.pi


def apart(a, b, period=TAU):
    return np.abs((np.subtract(a, b) + period / 2) % period - period / 2)


def von_mises(t, mu, kappa):
    return np.exp(kappa * (np.cos(t - mu) - 1)) / (TAU * special.i0e(kappa))


def arc_mass(density, start, width, points=()):
    inside = [p + k * TAU for p in points for k in range(-3, 4) if start < p + k * TAU < start + width]
    return integrate.quad(density, start, start + width, points=inside or None, epsabs=1e-14, epsrel=1e-12, limit=400)[
        0
    ]


def arc_masses(density, start, width, nodes=80):
    """Many arcs of a smooth density at once. `density` may add leading axes."""
    x, w = np.polynomial.legendre.leggauss(nodes)
    return (density(start[:, None] + width[:, None] * (x + 1) / 2) @ w) * width / 2


def censored_loglik(start, width, mu, kappa):
    arcs = arc_masses(lambda t: von_mises(t, mu, kappa), start, width)
    return np.log(np.where(width > 0, arcs, von_mises(start, mu, kappa)))


def maximise(function, start):
    found = optimize.minimize(
        lambda x: -function(*x), start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12, "maxiter": 5000}
    )
    return found.x, -found.fun


def hessian(function, x, step=1e-4):
    x, steps = np.asarray(x, float), step * np.eye(len(x))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    return np.array(
        [[sum(s * t * function(*(x + s * a + t * b)) for s, t in corners) for b in steps] for a in steps]
    ) / (4 * step**2)


def hide(value, rng, arc=2.0):
    """Each value behind a uniformly placed arc, if it falls in it: (start, width)."""
    start = rng.uniform(0, TAU, np.shape(value))
    hidden = (value - start) % TAU < arc
    return np.where(hidden, start, value % TAU), np.where(hidden, arc, 0.0)


def censored(shape=100, mu=2.0, kappa=1.5, seed=0, arc=2.0):
    rng = np.random.default_rng(seed)
    return hide(rng.vonmises(mu, kappa, shape), rng, arc)


def radians(start, width=None, **more):
    return cj.Sample(start, width=width, unit="radians", **more)


def mobius(x, theta0, b1, b2):
    """Jha and Biswas's (2.1), as printed."""
    z, b = np.exp(1j * x), b1 + 1j * b2
    return np.angle(np.exp(1j * theta0) * (z + b) / (1 + np.conj(b) * z))


def within_binomial_error(hits, rate, sigmas=3.5):
    return abs(np.mean(hits) - rate) < sigmas * np.sqrt(rate * (1 - rate) / np.size(hits))
