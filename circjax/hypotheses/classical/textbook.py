"""The null distributions of the textbooks, for independent exact values."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

_TERMS = np.arange(1, 101)


def rayleigh_tail(length: float, n: float) -> float:
    """Wilkie's approximation, which unlike the series in 1/n falls steadily to the far tail."""
    return float(np.exp(np.sqrt(1 + 4 * n + 4 * n**2 * max(1 - length**2, 0.0)) - (1 + 2 * n)))


def mean_cosine_tail(mean: float, n: float) -> float:
    """The saddlepoint approximation for the mean of n cosines of uniform angles."""
    size = min(abs(mean), 1 - 1e-6)
    if size < 1e-3:
        return float(special.ndtr(-mean * np.sqrt(2 * n)))
    kappa = optimize.brentq(lambda k: special.i1e(k) / special.i0e(k) - size, size, 1e7)
    root = np.sqrt(2 * n * (kappa * (size - 1) - np.log(special.i0e(kappa))))
    wald = kappa * np.sqrt(n * max(1 - size / kappa - size**2, 0.1 / (1 + kappa) ** 2))
    return float(special.ndtr(-np.sign(mean) * (root + np.log(wald / root) / root)))


def kuiper_tail(v: float, n: float) -> float:
    """The limiting distribution at Stephens's modified statistic."""
    squares = (_TERMS * v * (np.sqrt(n) + 0.155 + 0.24 / np.sqrt(n))) ** 2
    return 1.0 if squares[0] < 0.09 else float(min(2 * ((4 * squares - 1) * np.exp(-2 * squares)).sum(), 1.0))


def watson_limit(u2: float) -> float:
    if u2 < 0.003:
        return 1.0
    return float(min(2 * ((-1.0) ** (_TERMS - 1) * np.exp(-2 * (_TERMS * np.pi) ** 2 * u2)).sum(), 1.0))


def watson_tail(u2: float, n: float) -> float:
    """The limiting distribution at Stephens's modified statistic."""
    return watson_limit((u2 - 0.1 / n + 0.1 / n**2) * (1 + 0.8 / n))


def approximate_kappa(length: float) -> float:
    """The three-piece inverse of I1 / I0 that R's circular uses in the Watson-Williams correction."""
    if length < 0.53:
        return 2 * length + length**3 + 5 * length**5 / 6
    if length < 0.85:
        return -0.4 + 1.39 * length + 0.43 / (1 - length)
    return 1 / max(length**3 - 4 * length**2 + 3 * length, 1e-300)
