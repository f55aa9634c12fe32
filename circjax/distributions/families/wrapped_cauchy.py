"""The wrapped Cauchy distribution."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from numpyro.distributions import constraints

from circjax.distributions.base import CircularDistribution
from circjax.distributions.support import angle
from circjax.numerics.angles import TAU, signed
from circjax.numerics.arrays import Array, floats, namespace
from circjax.numerics.trig import arc_ends, arctangent, half_sine_and_cosine, versine


class _BelowOne(type(constraints.unit_interval)):  # type: ignore[misc]
    """[0, 1): at 1 the distribution is a single point."""

    def __call__(self, value: Array) -> Array:
        return (value >= 0) & (value < 1)

    def __repr__(self) -> str:
        return "0 <= value < 1"


below_one = _BelowOne()


def half_angles(start: Array, width: Array, origin: Array) -> tuple[Array, ...]:
    """The sine and cosine of half of: the arc's start from `origin`, its end, and its width of at most a turn."""
    first, last = arc_ends(start, width, origin)
    sin_a, cos_a = half_sine_and_cosine(first)
    # An angle that is reduced by a turn changes the sign of its half's sine and cosine.
    end_sign = jnp.where(signed(first) + width - signed(last) > jnp.pi, -1.0, 1.0)
    width_sign = jnp.where(signed(width) < width - jnp.pi, -1.0, 1.0)
    sin_b, cos_b = (end_sign * wave for wave in half_sine_and_cosine(last))
    sin_w, cos_w = (width_sign * wave for wave in half_sine_and_cosine(width))
    return sin_a, cos_a, sin_b, cos_b, sin_w, cos_w


def cauchy_arc(halves: tuple[Array, ...], rho: Array) -> Array:
    """An arc's probability from its `half_angles`: the difference of the CDF's two arctangents, taken as one angle."""
    sin_a, _, sin_b, _, sin_w, cos_w = halves
    across = (1 - rho) * (1 + rho) * sin_w
    along = (1 - rho) ** 2 * cos_w + 4 * rho * sin_a * sin_b
    angle = arctangent(across, along)
    return jnp.where(angle < -jnp.pi / 2, angle + TAU, angle) / jnp.pi


class WrappedCauchy(CircularDistribution):
    """f(t) = (1 - rho^2) / (2 pi (1 + rho^2 - 2 rho cos(t - mu))), with 0 <= rho < 1."""

    arg_constraints = {"mu": angle, "rho": below_one}
    title = "wrapped Cauchy"
    concentration_name = "rho"
    heavy_tailed = True
    has_one_maximum = True  # Kent and Tyler (1988)
    has_cheap_arcs = True
    is_verified = True

    def __init__(self, mu: Array, rho: Array, *, validate_args: bool | None = None) -> None:
        super().__init__(mu, rho, validate_args=validate_args)

    @classmethod
    def guesses(cls, mu: Array, length: Array) -> list[dict[str, Array]]:
        # A sharp peak is far narrower than one of light tails with the same length, and could pass for a point.
        return [{"mu": mu, "rho": namespace(length).minimum(length, 0.999)}]

    @classmethod
    def sharp_guess(cls, width: Array, share: Array, variety: Array) -> dict[str, Array]:
        return {"rho": 1 / (1 + width)}

    @classmethod
    def peak_width(cls, params: dict[str, Array]) -> Array:
        return 1 - params["rho"]

    @property
    def peak(self) -> Array:
        return floats(self.mu)[0]

    def log_density(self, value: Array) -> Array:
        value, mu, rho = floats(value, self.mu, self.rho)
        return jnp.log((1 - rho) * (1 + rho) / TAU) - jnp.log((1 - rho) ** 2 + 2 * rho * versine(value - mu))

    def _log_short_arc(self, start: Array, width: Array) -> Array:
        start, width, mu, rho = floats(start, width, self.mu, self.rho)
        return jnp.log(cauchy_arc(half_angles(start, width, mu), rho))

    def entropy(self) -> Array:
        return jnp.broadcast_to(jnp.log(TAU * (1 - self.rho) * (1 + self.rho)), self.batch_shape)

    def moment(self, order: int = 1) -> Array:
        return self.rho ** abs(order) * jnp.exp(1j * order * self.peak)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.mu + 2 * jnp.arctan((1 - self.rho) / (1 + self.rho) * jax.random.cauchy(key, shape))
