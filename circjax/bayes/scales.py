"""Default priors whose coordinates are shaped for the sampler. The shaping changes no prior."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, constraints

from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array


class Radius(Distribution):
    """A radius r, on the half-line or, with a uniform direction, on the plane, such that P(k > t) = 1 / sqrt(1 + t^2).

    k = straight sinh(r / straight) is kappa itself, or gives rho = tanh(asinh(k) / 2). The density is smooth at the
    middle of the plane, which is the uniform distribution, so chains pass through it without divergences.

    Beyond `straight` the radius is logarithmic, which suits the heavy tail. But through a window the posterior can be
    a long straight ridge in kappa (cos mu, sin mu), which a logarithmic radius would bend into a funnel.
    """

    pytree_data_fields = ("straight",)
    pytree_aux_fields = ("planar",)

    def __init__(self, planar: bool, straight: Array = 1.0) -> None:
        self.planar = planar
        self.straight = straight
        super().__init__(event_shape=(2,) if planar else ())

    @property
    def support(self) -> constraints.Constraint:
        return constraints.real_vector if self.planar else constraints.positive

    def stretched(self, r: Array) -> Array:
        return self.straight * jnp.sinh(r / self.straight)

    def radius_of(self, k: Array) -> Array:
        return self.straight * jnp.arcsinh(k / self.straight)

    def log_prob(self, value: Array) -> Array:
        r = jnp.sqrt(jnp.sum(value**2, axis=-1)) if self.planar else value
        k = self.stretched(r)
        slope = jnp.cosh(r / self.straight)
        return jnp.log(k * slope / (TAU * r if self.planar else 1.0)) - 1.5 * jnp.log1p(k**2)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        u, v = jax.random.uniform(key, (2, *sample_shape))
        r = self.radius_of(jnp.sqrt(u * (2 - u)) / (1 - u))
        return r[..., None] * jnp.stack([jnp.cos(TAU * v), jnp.sin(TAU * v)], axis=-1) if self.planar else r
