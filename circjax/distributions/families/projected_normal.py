"""The isotropic projected normal distribution."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from numpyro.distributions import constraints

from circjax.distributions.base import CircularDistribution
from circjax.distributions.support import angle
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array, floats
from circjax.numerics.bessel import rough_inverse_bessel_ratio
from circjax.numerics.trig import cosine_and_sine

# Below minus this, by precision, phi(a) + a Phi(a) cancels and then underflows. A continued fraction takes over.
_FAR_TAIL = {"float64": 10.0, "float32": 5.0}
# From there on, this many terms of it reach the last digit.
_TERMS = 14


def _log_mean_positive_part(a: jax.Array) -> jax.Array:
    """log E[max(a + Z, 0)] for a standard normal Z, which is log(phi(a) + a Phi(a))."""
    switch = _FAR_TAIL[a.dtype.name]
    is_far = a < -switch
    near = jnp.where(is_far, 0.0, a)
    x = jnp.where(is_far, -a, switch)
    direct = jnp.exp(-(near**2) / 2) / math.sqrt(TAU) + near * erfc(-near / math.sqrt(2)) / 2
    # Laplace's fraction is Phi(-x) / phi(x) = 1 / (x + c), with c = 1 / (x + 2 / (x + 3 / ...)).
    c = jnp.zeros_like(x)
    for k in range(_TERMS, 0, -1):
        c = k / (x + c)
    log_phi = jnp.where(is_far, -(x**2 + math.log(TAU)) / 2, 0.0)
    return log_phi + jnp.log(jnp.where(is_far, c / (x + c), direct))


class ProjectedNormal(CircularDistribution):
    """The direction of a bivariate normal vector with mean kappa (cos mu, sin mu) and the identity for its covariance.

    f(t) = phi(b) (phi(a) + a Phi(a)), with a = kappa cos(t - mu), b = kappa sin(t - mu), and kappa >= 0.

    That mean vector is NumPyro's `concentration`, and bpnreg's two components. A large `kappa` is like a von Mises
    whose own is `kappa` squared.

    >>> round(float(ProjectedNormal(0.0, 1.0).log_arc_prob(-math.pi / 2, math.pi)), 4)  # log Phi(1)
    -0.1728
    """

    arg_constraints = {"mu": angle, "kappa": constraints.nonnegative}
    concentration_name = "kappa"
    is_verified = True

    def __init__(self, mu: Array, kappa: Array, *, validate_args: bool | None = None) -> None:
        super().__init__(mu, kappa, validate_args=validate_args)

    @classmethod
    def guesses(cls, mu: Array, length: Array) -> list[dict[str, Array]]:
        # With k for the von Mises's, kappa is sqrt(2 / pi) k when that is small, and sqrt(k) when it is large.
        k = rough_inverse_bessel_ratio(length)
        return [{"mu": mu, "kappa": k / (math.pi / 2 + k) ** 0.5}]

    @classmethod
    def peak_width(cls, params: dict[str, Array]) -> Array:
        return (1 + params["kappa"] ** 2) ** -0.5

    @property
    def peak(self) -> Array:
        return floats(self.mu)[0]

    def log_density(self, value: Array) -> Array:
        value, mu, kappa = floats(value, self.mu, self.kappa)
        cos, sin = cosine_and_sine(value - mu)
        return -((kappa * sin) ** 2 + math.log(TAU)) / 2 + _log_mean_positive_part(kappa * cos)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        along, across = jax.random.normal(key, (2, *shape))
        return self.mu + jnp.arctan2(across, self.kappa + along)
