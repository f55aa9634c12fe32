"""The von Mises distribution."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from numpyro.distributions import constraints

from circjax.distributions.base import CircularDistribution
from circjax.distributions.support import angle
from circjax.numerics.arrays import Array, floats
from circjax.numerics.bessel import rough_inverse_bessel_ratio
from circjax.numerics.integrals.arc_kernel import circle_integral, log_arc_share, mean_versine
from circjax.numerics.trig import small_sine, versine


class VonMises(CircularDistribution):
    """f(t) = exp(kappa cos(t - mu)) / (2 pi I0(kappa)), with kappa >= 0.

    Arc probabilities keep their relative precision in the far tails and for any concentration.

    >>> round(float(VonMises(0.0, 30.0).log_arc_prob(2.0, 0.5)), 3)
    -44.994
    """

    arg_constraints = {"mu": angle, "kappa": constraints.nonnegative}
    title = "von Mises"
    concentration_name = "kappa"
    has_one_maximum = True  # it is an exponential family
    has_cheap_arcs = True
    is_verified = True

    def __init__(self, mu: Array, kappa: Array, *, validate_args: bool | None = None) -> None:
        super().__init__(mu, kappa, validate_args=validate_args)

    @classmethod
    def guesses(cls, mu: Array, length: Array) -> list[dict[str, Array]]:
        return [{"mu": mu, "kappa": rough_inverse_bessel_ratio(length)}]

    @classmethod
    def peak_width(cls, params: dict[str, Array]) -> Array:
        return (1 + params["kappa"]) ** -0.5

    @property
    def peak(self) -> Array:
        return floats(self.mu)[0]

    def log_kernel(self, value: Array) -> Array:
        value, mu, kappa = floats(value, self.mu, self.kappa)
        return -kappa * versine(value - mu)

    @property
    def _log_normaliser(self) -> Array:
        return jnp.log(circle_integral(self.kappa))

    def log_arc(self, start: Array, width: Array) -> Array:
        return log_arc_share(start, width, self.mu, self.kappa)

    def moment(self, order: int = 1) -> Array:
        return (1 - mean_versine(self.kappa)) * jnp.exp(1j * self.peak) if order == 1 else super().moment(order)

    def entropy(self) -> Array:
        return jnp.broadcast_to(self._log_normaliser + self.kappa * mean_versine(self.kappa), self.batch_shape)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Rejection from a wrapped Cauchy (Best and Fisher, 1979), in tan(t / 2) so that nothing cancels."""
        mu, kappa = floats(self.mu, self.kappa)
        # The envelope's (1 - rho) / (1 + rho), squared, and its c = kappa (r - 1) at the mode.
        scale_squared = 1 / (2 * kappa + jnp.hypot(1.0, 2 * kappa))
        floor = (1 + scale_squared) / 2

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, tangent, done = state
            key, subkey = jax.random.split(key)
            u, v = jax.random.uniform(subkey, (2, *shape), kappa.dtype)
            sin = small_sine(jnp.pi * (u - 0.5))
            cos = small_sine(jnp.pi * jnp.minimum(u, 1 - u))
            proposal = jnp.sqrt(scale_squared) * sin / jnp.maximum(cos, jnp.finfo(u.dtype).eps)
            c = floor + 2 * kappa * proposal**2 / (1 + proposal**2)
            return key, jnp.where(done, tangent, proposal), done | ~(v > c * jnp.exp(1 - c))

        start = key, jnp.zeros(shape, kappa.dtype), jnp.zeros(shape, bool)
        return mu + 2 * jnp.arctan(jax.lax.while_loop(lambda state: ~state[2].all(), attempt, start)[1])
