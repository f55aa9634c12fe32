"""The wrapped Cauchy distribution."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from numpyro.distributions import constraints

from circjax.distributions.base import CircularDistribution, angle
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array, floats
from circjax.numerics.trig import sine, versine


class _BelowOne(type(constraints.unit_interval)):  # type: ignore[misc]
    """[0, 1): at 1 the distribution is a single point."""

    def __call__(self, value: Array) -> Array:
        return (value >= 0) & (value < 1)

    def __repr__(self) -> str:
        return "0 <= value < 1"


below_one = _BelowOne()


class WrappedCauchy(CircularDistribution):
    """f(t) = (1 - rho^2) / (2 pi (1 + rho^2 - 2 rho cos(t - mu))), with 0 <= rho < 1."""

    arg_constraints = {"mu": angle, "rho": below_one}
    concentration_name = "rho"

    def __init__(self, mu: Array, rho: Array, *, validate_args: bool | None = None) -> None:
        super().__init__(mu, rho, validate_args=validate_args)

    @classmethod
    def guesses(cls, mu: Array, length: Array) -> list[dict[str, Array]]:
        return [{"mu": mu, "rho": length}]

    @property
    def peak(self) -> Array:
        return floats(self.mu)[0]

    def log_density(self, value: Array) -> Array:
        value, mu, rho = floats(value, self.mu, self.rho)
        return jnp.log((1 - rho) * (1 + rho) / TAU) - jnp.log((1 - rho) ** 2 + 2 * rho * versine(value - mu))

    def _log_short_arc(self, start: Array, width: Array) -> Array:
        # The difference of the two arctangents in the CDF, taken as one angle.
        start, width, mu, rho = floats(start, width, self.mu, self.rho)
        first, half = start - mu, width / 2
        across = (1 - rho) * (1 + rho) * jnp.maximum(sine(half), -sine(half))
        along = (1 - rho) ** 2 * (1 - versine(half)) + 4 * rho * sine(first / 2) * sine(first / 2 + half)
        return jnp.log(jnp.arctan2(across, along) / jnp.pi)

    def moment(self, order: int = 1) -> Array:
        return self.rho ** abs(order) * jnp.exp(1j * order * self.peak)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.mu + 2 * jnp.arctan((1 - self.rho) / (1 + self.rho) * jax.random.cauchy(key, shape))
