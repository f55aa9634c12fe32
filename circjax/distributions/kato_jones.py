"""The four-parameter family of Kato and Jones (2015)."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from circjax.distributions.base import CircularDistribution, angle
from circjax.distributions.wrapped_cauchy import below_one
from circjax.errors import ModelError
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array, floats, is_traced
from circjax.numerics.logspace import safe_log
from circjax.numerics.trig import versine


class KatoJones(CircularDistribution):
    """A unimodal family with free skewness and peakedness.

    f(t) = (1 + 2 gamma (cos(t - mu) - rho cos lam) / (1 + rho^2 - 2 rho cos(t - mu - lam))) / (2 pi)

    `mu` is the mean direction and `gamma` the mean resultant length, which can be at most
    (1 - rho^2) / (2 (1 - rho cos lam)). `gamma = rho` with `lam = 0` is the wrapped Cauchy, and
    `rho = 0` the cardioid. `lam` is an angle measured from `mu`.
    """

    arg_constraints = {"mu": angle, "gamma": below_one, "rho": below_one, "lam": angle}
    concentration_name = "gamma"
    shape_pair = ("lam", "rho")

    def __init__(self, mu: Array, gamma: Array, rho: Array, lam: Array, *, validate_args: bool | None = None) -> None:
        super().__init__(mu, gamma, rho, lam, validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        super().validate_args(strict)
        if not is_traced(self.gamma, self.rho, self.lam):
            with jax.ensure_compile_time_eval():
                if not jnp.all(self._feasible()):
                    raise ModelError(
                        f"KatoJones got gamma={self.gamma}, but this rho and lam allow at most "
                        f"{self.ceiling(self.get_args())}, or the density would be negative."
                    )

    def _feasible(self) -> Array:
        return self.gamma <= self.ceiling(self.get_args()) * (1 + 1e-6)

    @classmethod
    def guesses(cls, mu: Array, length: Array) -> list[dict[str, Array]]:
        shapes = [(length, 0.0), (length / 2, 0.6), (length / 2, -0.6)]
        return [{"mu": mu, "gamma": length, "rho": rho, "lam": lam} for rho, lam in shapes]

    @classmethod
    def ceiling(cls, params: dict[str, Array]) -> Array:
        rho, lam = params["rho"], params["lam"]
        return (1 - rho**2) / (2 * (1 - rho * jnp.cos(lam)))

    @property
    def peak(self) -> Array:
        return floats(self.mu + self.lam)[0]

    def log_density(self, value: Array) -> Array:
        value, mu, gamma, rho, lam = floats(value, self.mu, self.gamma, self.rho, self.lam)
        above = 1 - rho * jnp.cos(lam) - versine(value - mu)
        below = (1 - rho) ** 2 + 2 * rho * versine(value - mu - lam)
        score = safe_log(jnp.maximum(1 + 2 * gamma * above / below, 0.0) / TAU)
        return jnp.where(self._feasible(), score, jnp.nan)

    def moment(self, order: int = 1) -> Array:
        if order <= 0:
            return jnp.conj(self.moment(-order)) if order else jnp.ones(self.batch_shape, complex)
        mu, gamma, rho, lam = floats(self.mu, self.gamma, self.rho, self.lam)
        return gamma * rho ** (order - 1) * jnp.exp(1j * (order * mu + (order - 1) * lam))
