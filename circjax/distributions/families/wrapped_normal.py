"""The wrapped normal distribution."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from circjax.distributions.base import CircularDistribution
from circjax.distributions.families.wrapped_cauchy import below_one
from circjax.distributions.support import angle
from circjax.errors import ModelError
from circjax.numerics.angles import TAU, signed
from circjax.numerics.arrays import Array, floats
from circjax.numerics.integrals.quadrature import on_leading_axis
from circjax.numerics.logspace import log_normal_interval, log_sum
from circjax.numerics.trig import arc_ends, cosine_and_sine, versine

# Below this rho seven Fourier terms reach float64 precision, and above it three turns of the normal do.
_SWITCH = 0.55


class WrappedNormal(CircularDistribution):
    """A normal distribution of standard deviation sigma, wrapped; rho = exp(-sigma^2 / 2).

    f(t) = (1 + 2 sum over k of rho^(k^2) cos k(t - mu)) / (2 pi). Give `rho` or `sigma`.
    """

    arg_constraints = {"mu": angle, "rho": below_one}
    concentration_name = "rho"
    has_cheap_arcs = True
    is_verified = True

    def __init__(self, mu: Array, rho: Array = None, *, sigma: Array = None, validate_args: bool | None = None) -> None:
        if (rho is None) == (sigma is None):
            raise ModelError("WrappedNormal takes one of rho and sigma; rho = exp(-sigma**2 / 2).")
        rho = jnp.exp(-jnp.square(sigma) / 2) if rho is None else rho
        super().__init__(mu, rho, validate_args=validate_args)

    @classmethod
    def guesses(cls, mu: Array, length: Array) -> list[dict[str, Array]]:
        return [{"mu": mu, "rho": length}]

    @property
    def sigma(self) -> Array:
        return jnp.sqrt(-2 * jnp.log(self.rho))

    @classmethod
    def peak_width(cls, params: dict[str, Array]) -> Array:
        return (2 - 2 * params["rho"]) ** 0.5

    @property
    def peak(self) -> Array:
        return floats(self.mu)[0]

    def log_density(self, value: Array) -> Array:
        value, mu, rho = floats(value, self.mu, self.rho)
        offset = signed(value - mu)
        flat = rho < _SWITCH

        small = jnp.where(flat, rho, 0.0)
        cosine = 1 - versine(offset)
        series = 1.0
        previous = 1.0
        current = cosine
        for k in range(1, 8):
            series += 2 * small ** (k * k) * current
            previous, current = current, 2 * cosine * current - previous

        variance = -2 * jnp.log(jnp.where(flat, _SWITCH, rho))
        neighbours = 1 + sum(jnp.exp(-TAU * (jnp.pi + side * offset) / variance) for side in (-1, 1))
        log_normal = -(offset**2) / (2 * variance) - jnp.log(TAU * variance) / 2
        return jnp.log(jnp.where(flat, series / TAU, neighbours)) + jnp.where(flat, 0.0, log_normal)

    def _log_short_arc(self, start: Array, width: Array) -> Array:
        start, width, mu, rho = floats(start, width, self.mu, self.rho)
        first, last, width, _ = jnp.broadcast_arrays(*arc_ends(start, width, mu), width, rho)
        flat = rho < _SWITCH

        small = jnp.where(flat, rho, 0.0)
        orders = on_leading_axis(np.arange(1, 8), width)
        waves = cosine_and_sine(orders * (first + width / 2))[0] * cosine_and_sine(orders * width / 2)[1] / orders
        series = width + 4 * sum(small ** (k * k) * wave for k, wave in enumerate(waves, 1))

        sigma = jnp.sqrt(-2 * jnp.log(jnp.where(flat, _SWITCH, rho)))
        turns = on_leading_axis(np.arange(-2, 2), width)
        reduced = jnp.round((first + width - last) / TAU)
        low = first + TAU * turns
        high = last + TAU * (turns + reduced)
        images = log_normal_interval(low / sigma, high / sigma, width / sigma)
        return jnp.where(flat, jnp.log(series / TAU), log_sum(images))

    def moment(self, order: int = 1) -> Array:
        return self.rho ** (order * order) * jnp.exp(1j * order * self.peak)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        # A sigma of 10 is uniform to twenty digits, and keeps rho = 0 finite.
        return self.mu + jnp.minimum(self.sigma, 10.0) * jax.random.normal(key, shape)
