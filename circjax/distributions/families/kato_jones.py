"""The four-parameter family of Kato and Jones (2015)."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from circjax.distributions.base import CircularDistribution
from circjax.distributions.families.cardioid import Cardioid
from circjax.distributions.families.wrapped_cauchy import WrappedCauchy, below_one, cauchy_arc, half_angles
from circjax.distributions.support import angle
from circjax.errors import ModelError
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array, broadcasting, floats, is_traced, namespace
from circjax.numerics.logspace import safe_log
from circjax.numerics.trig import sine, versine


class KatoJones(CircularDistribution):
    """A unimodal family with free skewness and peakedness.

    f(t) = (1 + 2 gamma (cos(t - mu) - rho cos lam) / (1 + rho^2 - 2 rho cos(t - mu - lam))) / (2 pi)

    `mu` is the mean direction and `gamma` the mean resultant length, which can be at most
    (1 - rho^2) / (2 (1 - rho cos lam)). `gamma = rho` with `lam = 0` is the wrapped Cauchy, and
    `rho = 0` the cardioid. `lam` is an angle measured from `mu`.
    """

    arg_constraints = {"mu": angle, "gamma": below_one, "rho": below_one, "lam": angle}
    title = "Kato-Jones"
    concentration_name = "gamma"
    heavy_tailed = True
    shape_pair = ("lam", "rho")
    roles = {"gamma": "resultant", "rho": "concentration", "lam": "offset"}
    special_cases = (WrappedCauchy, Cardioid)
    has_cheap_arcs = True
    is_verified = True

    def __init__(self, mu: Array, gamma: Array, rho: Array, lam: Array, *, validate_args: bool | None = None) -> None:
        super().__init__(mu, gamma, rho, lam, validate_args=validate_args)

    @broadcasting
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
    def sharp_guess(cls, width: Array, share: Array, variety: Array) -> dict[str, Array]:
        """As `lam` grows, the peak gains a dip on one side, and at last becomes a notch."""
        shape = {"rho": 1 / (1 + width), "lam": jnp.pi * variety**3}
        return shape | {"mu": -shape["lam"], "gamma": namespace(share).minimum(share, 0.9 * cls.ceiling(shape))}

    @classmethod
    def ceiling(cls, params: dict[str, Array]) -> Array:
        rho = params["rho"]
        lam = params["lam"]
        return (1 - rho) * (1 + rho) / (2 * (1 - rho) + 4 * rho * namespace(lam).sin(lam / 2) ** 2)

    @classmethod
    def peak_width(cls, params: dict[str, Array]) -> Array:
        return 1 - params["rho"]

    @classmethod
    def peak_offset(cls, params: dict[str, Array]) -> Array:
        return params["lam"]

    @property
    def peak(self) -> Array:
        return floats(self.mu + self.lam)[0]

    def _numerator(self) -> tuple[Array, Array, Array]:
        """With s = t - mu - lam and v = 1 - cos s, 2 pi f = (level + bend v + tilt sin s) / ((1 - rho)^2 + 2 rho v)."""
        gamma, rho, lam = floats(self.gamma, self.rho, self.lam)
        lag = 2 * gamma * jnp.sin(lam / 2) ** 2
        return (1 - rho) * (1 - rho + 2 * (gamma - lag)), 2 * (rho - gamma + lag), -2 * gamma * jnp.sin(lam)

    def _if_feasible(self, mass: Array) -> Array:
        return jnp.where(self._feasible(), safe_log(jnp.maximum(mass, 0.0) / TAU), jnp.nan)

    def log_density(self, value: Array) -> Array:
        value, mu, rho, lam = floats(value, self.mu, self.rho, self.lam)
        level, bend, tilt = self._numerator()
        s = value - mu - lam
        return self._if_feasible((level + bend * versine(s) + tilt * sine(s)) / ((1 - rho) ** 2 + 2 * rho * versine(s)))

    def _log_short_arc(self, start: Array, width: Array) -> Array:
        start, width, mu, rho, lam = floats(start, width, self.mu, self.rho, self.lam)
        sin_a, cos_a, sin_b, cos_b, sin_w, cos_w = halves = half_angles(start - lam, width, mu)
        level, bend, tilt = self._numerator()
        # The integrals of 1, 1 - cos s and sin s over the denominator. The last two are 0 / 0 at rho = 0.
        of_one = TAU * cauchy_arc(halves, rho) / ((1 - rho) * (1 + rho))
        small = rho < 1e-3
        low = jnp.where(small, rho, 0.0)
        high = jnp.where(small, 1.0, rho)
        cos_middle = cos_a * cos_b - sin_a * sin_b
        sin_middle = sin_a * cos_b + cos_a * sin_b
        run = 1 - 2 * low * cos_middle * cos_w + low**2 * (1 - 2 * sin_w**2)
        slope = 2 * sin_w * (cos_middle - low * cos_w) / run
        turned = slope * (1 - (low * slope) ** 2 * (1 / 3 - (low * slope) ** 2 / 5))
        of_versine = jnp.where(
            small, (width - (1 - rho) * turned) / (1 + rho), (width - (1 - rho) ** 2 * of_one) / (2 * high)
        )
        at_start, at_end = ((1 - rho) ** 2 + 4 * rho * sin**2 for sin in (sin_a, sin_b))
        rise = 2 * sin_middle * sin_w / at_start
        change = 2 * low * rise
        by_series = rise * (1 - change * (1 / 2 - change * (1 / 3 - change * (1 / 4 - change / 5))))
        steep = 2 * rho * rise < -0.5
        log_ratio = jnp.where(steep, jnp.log(at_end / at_start), jnp.log1p(jnp.where(steep, 0.0, 2 * rho * rise)))
        of_sine = jnp.where(small, by_series, log_ratio / (2 * high))
        return self._if_feasible(level * of_one + bend * of_versine + tilt * of_sine)

    def moment(self, order: int = 1) -> Array:
        if order <= 0:
            return jnp.conj(self.moment(-order)) if order else jnp.ones(self.batch_shape, complex)
        mu, gamma, rho, lam = floats(self.mu, self.gamma, self.rho, self.lam)
        return gamma * rho ** (order - 1) * jnp.exp(1j * (order * mu + (order - 1) * lam))
