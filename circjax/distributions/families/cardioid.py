"""The cardioid distribution."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from numpyro.distributions import constraints

from circjax.distributions.base import CircularDistribution
from circjax.distributions.support import angle
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array, floats, namespace
from circjax.numerics.logspace import safe_log
from circjax.numerics.trig import chord_shortfall, sine, versine


class Cardioid(CircularDistribution):
    """f(t) = (1 + 2 rho cos(t - mu)) / (2 pi), with 0 <= rho <= 1/2."""

    arg_constraints = {"mu": angle, "rho": constraints.interval(0.0, 0.5)}
    concentration_name = "rho"
    has_cheap_arcs = True
    is_verified = True

    def __init__(self, mu: Array, rho: Array, *, validate_args: bool | None = None) -> None:
        super().__init__(mu, rho, validate_args=validate_args)

    @classmethod
    def guesses(cls, mu: Array, length: Array) -> list[dict[str, Array]]:
        return [{"mu": mu, "rho": namespace(length).minimum(length, 0.4)}]

    @property
    def peak(self) -> Array:
        return floats(self.mu)[0]

    def log_density(self, value: Array) -> Array:
        value, mu, rho = floats(value, self.mu, self.rho)
        return safe_log((1 - 2 * rho + 2 * rho * versine(value - mu - jnp.pi)) / TAU)

    def _log_short_arc(self, start: Array, width: Array) -> Array:
        # width + 4 rho cos(middle - mu) sin(width / 2), as two parts that cannot cancel beside the antimode.
        start, width, mu, rho = floats(start, width, self.mu, self.rho)
        at_middle = 1 - 2 * rho + 2 * rho * versine(start - mu - jnp.pi + width / 2)
        return safe_log((chord_shortfall(width) + 2 * sine(width / 2) * at_middle) / TAU)

    def moment(self, order: int = 1) -> Array:
        return {0: 1.0 + 0.0 * self.rho, 1: self.rho}.get(abs(order), 0.0 * self.rho) * jnp.exp(1j * order * self.peak)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        # The densities at opposite points add to a constant, so a uniform draw is kept or turned about.
        u, v = jax.random.uniform(key, (2, *shape))
        return self.mu + TAU * u + jnp.where(v < 0.5 + self.rho * jnp.cos(TAU * u), 0.0, jnp.pi)
