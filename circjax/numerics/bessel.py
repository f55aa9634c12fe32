"""The Bessel ratio A(kappa) = I1(kappa) / I0(kappa) and its inverse."""

from __future__ import annotations

import jax.numpy as jnp
from jax.scipy.special import i0e, i1e

from circjax.numerics.arrays import Array, floats
from circjax.numerics.programs import jit


def bessel_ratio(kappa: Array) -> Array:
    """A(kappa), the mean resultant length of a von Mises distribution."""
    (kappa,) = floats(kappa)
    return i1e(kappa) / i0e(kappa)


def rough_inverse_bessel_ratio(length: Array) -> Array:
    """The kappa with A(kappa) = `length`, within 0.5%, and exact in the limits at 0 and 1.

    It is R (2 - R^2) / (1 - R^2) (Banerjee et al., 2005), over a least-squares fit to its excess of up to 7%.
    """
    square = length * length
    rest = (1 - length) * (1 + length)
    return length * (1 + rest) / (rest * (1 + square * square * rest * (0.657 * square - 0.058)))


@jit
def inverse_bessel_ratio(length: Array) -> Array:
    """The kappa with A(kappa) = `length`: 0 at 0, and infinite at 1."""
    (length,) = floats(length)
    # Near 1 the slope of A is lost to rounding, and the asymptotic series takes over.
    switch = 1e-4 if length.dtype == jnp.float64 else 2e-2
    gap = jnp.maximum(1 - length, 0.0)
    target = jnp.clip(length, jnp.finfo(length.dtype).tiny ** 0.5, 1 - switch)
    kappa = rough_inverse_bessel_ratio(target)
    for _ in range(4):
        ratio = bessel_ratio(kappa)
        kappa = kappa - (ratio - target) / (1 - ratio / kappa - ratio**2)
    return jnp.where(gap < switch, 1 / (2 * gap) + 1 / 4 + 3 * gap / 8, jnp.where(length == 0, 0.0, kappa))
