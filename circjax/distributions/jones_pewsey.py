"""The symmetric family of Jones and Pewsey (2005)."""

from __future__ import annotations

import jax.numpy as jnp
from numpyro.distributions import constraints

from circjax.distributions.base import CircularDistribution, angle
from circjax.numerics.arrays import Array, floats
from circjax.numerics.bessel import rough_inverse_bessel_ratio
from circjax.numerics.logspace import log_add, safe_log
from circjax.numerics.trig import versine


class JonesPewsey(CircularDistribution):
    """f(t) proportional to (cosh(kappa psi) + sinh(kappa psi) cos(t - mu))^(1 / psi).

    psi = 0 is the von Mises distribution, psi = 1 the cardioid and psi = -1 the wrapped Cauchy.
    """

    arg_constraints = {"mu": angle, "kappa": constraints.nonnegative, "psi": constraints.real}
    concentration_name = "kappa"

    def __init__(self, mu: Array, kappa: Array, psi: Array, *, validate_args: bool | None = None) -> None:
        super().__init__(mu, kappa, psi, validate_args=validate_args)

    @classmethod
    def guesses(cls, mu: Array, length: Array) -> list[dict[str, Array]]:
        return [
            {"mu": mu, "kappa": rough_inverse_bessel_ratio(length), "psi": 0.0},
            {"mu": mu, "kappa": 2 * jnp.arctanh(length), "psi": -1.0},
        ]

    @staticmethod
    def _top_is_a_point(params: dict[str, Array]) -> Array:
        """With psi > 0, an infinite kappa gives a density proportional to (1 + cos t)^(1 / psi)."""
        return params.get("psi", 0.0) <= 0

    @property
    def peak(self) -> Array:
        # With a large psi the top is flat, and the sharpest feature is a cusp at the antimode.
        mu, psi = floats(self.mu, self.psi)
        return mu + jnp.where(psi > 0.25, jnp.pi, 0.0)

    def log_kernel(self, value: Array) -> Array:
        """log(1 - s + s exp(-x)) / psi, with s = sin^2((t - mu) / 2) and x = 2 kappa psi."""
        value, mu, kappa, psi = floats(value, self.mu, self.kappa, self.psi)
        s, x = versine(value - mu) / 2, 2 * kappa * psi
        # It is the cumulant function of a Bernoulli(s) over psi: near psi = 0, use the series.
        near_zero = jnp.abs(x) < (2e-3 if s.dtype == jnp.float64 else 0.1)
        v, small = s * (1 - s), jnp.where(near_zero, x, 0.0)
        tail = (1 - 2 * s) / 6 - small * ((1 - 6 * v) / 24 - small * (1 - 2 * s) * (1 - 12 * v) / 120)
        series = 2 * kappa * (small * v * (0.5 - small * tail) - s)
        mild = jnp.abs(x) < 1
        exact = jnp.where(
            mild,
            jnp.log1p(s * jnp.expm1(-jnp.where(mild, x, 0.0))),
            log_add(safe_log(versine(value - mu - jnp.pi) / 2), safe_log(s) - x),
        )
        return jnp.where(near_zero, series, exact / jnp.where(near_zero, 1.0, psi))
