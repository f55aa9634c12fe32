"""The symmetric family of Jones and Pewsey (2005)."""

from __future__ import annotations

import math

from numpyro.distributions import constraints

from circjax.distributions.base import CircularDistribution
from circjax.distributions.families.cardioid import Cardioid
from circjax.distributions.families.von_mises import VonMises
from circjax.distributions.families.wrapped_cauchy import WrappedCauchy
from circjax.distributions.support import angle
from circjax.numerics.arrays import Array, floats, namespace
from circjax.numerics.bessel import rough_inverse_bessel_ratio
from circjax.numerics.integrals.power_kernel import log_power_integral, log_power_kernel
from circjax.numerics.trig import half_sine_and_cosine


class JonesPewsey(CircularDistribution):
    """f(t) proportional to (cosh(kappa psi) + sinh(kappa psi) cos(t - mu))^(1 / psi).

    psi = 0 is the von Mises distribution, psi = 1 the cardioid and psi = -1 the wrapped Cauchy.
    """

    arg_constraints = {"mu": angle, "kappa": constraints.nonnegative, "psi": constraints.real}
    title = "Jones-Pewsey"
    concentration_name = "kappa"
    heavy_tailed = True
    prior_scales = {"psi": 1.0}
    special_cases = (VonMises, WrappedCauchy, Cardioid)
    is_verified = True

    def __init__(self, mu: Array, kappa: Array, psi: Array, *, validate_args: bool | None = None) -> None:
        super().__init__(mu, kappa, psi, validate_args=validate_args)

    @classmethod
    def guesses(cls, mu: Array, length: Array) -> list[dict[str, Array]]:
        return [
            {"mu": mu, "kappa": rough_inverse_bessel_ratio(length), "psi": 0.0},
            {"mu": mu, "kappa": 2 * namespace(length).arctanh(length), "psi": -1.0},
        ]

    @classmethod
    def sharp_guess(cls, width: Array, share: Array, variety: Array) -> dict[str, Array]:
        psi = 0.8 * variety - 1.2
        return {"kappa": namespace(width).log1p(1 / width) / -psi, "psi": psi}

    @classmethod
    def top_is_a_point(cls, params: dict[str, Array]) -> Array:
        """With psi > 0, an infinite kappa gives a density proportional to (1 + cos t)^(1 / psi)."""
        return params.get("psi", 0.0) <= 0

    @classmethod
    def peak_width(cls, params: dict[str, Array]) -> Array:
        kappa = params["kappa"]
        xp = namespace(*params.values())
        x = xp.clip(2 * kappa * params["psi"], -80.0, 1e30) + 1e-20
        return (1 + kappa * -xp.expm1(-x) / x) ** -0.5

    @property
    def peak(self) -> Array:
        return floats(self.mu)[0]

    def log_kernel(self, value: Array) -> Array:
        value, mu, kappa, psi = floats(value, self.mu, self.kappa, self.psi)
        return log_power_kernel(*half_sine_and_cosine(value - mu), kappa, psi)

    @property
    def _log_normaliser(self) -> Array:
        return math.log(2) + log_power_integral(0.0, math.pi, 0.0, self.kappa, self.psi)

    def _log_short_arc(self, start: Array, width: Array) -> Array:
        return log_power_integral(start, width, self.mu, self.kappa, self.psi) - self._log_normaliser
