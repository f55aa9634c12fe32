"""The Möbius link between two angles, in the parameters of Jha and Biswas and of Downs and Mardia."""

from __future__ import annotations

import dataclasses

import numpy as np

from circjax.formula.encoding import Circular
from circjax.likelihood.links.terms import Link, Points
from circjax.likelihood.parameters import Parameter, Params
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Floats, Reals, highest, namespace
from circjax.numerics.trig import arctangent, cosine_and_sine, doubled, rough_unit_vectors, versine
from circjax.units import Unit, UnitLike, as_unit

# The likelihood has several maxima, on both sides of |beta1| = 1. This is a polar grid, mirrored in that circle.
_RINGS = {0.12: 8, 0.33: 16, 0.52: 24, 0.68: 32, 0.8: 48, 0.88: 64, 0.93: 80}
_INSIDE = np.concatenate([radius * np.exp(1j * TAU * np.arange(count) / count) for radius, count in _RINGS.items()])
_GRID = np.concatenate([_INSIDE, 1 / _INSIDE])

# Beside the unit circle the link is flat but for a jump where x = -beta1. Each row that the flat link fits badly
# has narrow maxima of its own there, one on each side, which these multiples of its -x resolve.
_AROUND = np.outer([0.0006, 0.003, 0.012, 0.04], np.exp(1j * np.pi * (np.arange(6) - 2.5) / 6)).ravel()
_BESIDE = np.concatenate([1 - _AROUND, 1 + _AROUND])
_WORST_ROWS = 8


@dataclasses.dataclass(frozen=True)
class Mobius(Link):
    """mu = arg(beta0 (x + beta1) / (1 + conj(beta1) x)) for a circular covariate x (Jha and Biswas, 2.1).

    The parameters are `theta0` = arg(beta0), and `b1`, `b2` with beta1 = b1 + i b2. For |beta1| < 1 the
    response turns with the covariate, for |beta1| > 1 against it, and at |beta1| = 1 it is constant.

    Args:
        covariate: Its name in the sample's covariates.
        unit: Its unit, if not the response's.
    """

    covariate: str
    unit: UnitLike | None = None
    has_polar_form = True

    @property
    def key(self) -> str:
        """The name under which a bound sample holds the covariate in radians."""
        return f"radians({self.covariate}, {self.unit})"

    def parameters(self, component: int | None) -> tuple[Parameter, ...]:
        coefficients = (Parameter(stem, "mobius", component=component) for stem in ("b1", "b2"))
        return (Parameter("theta0", "angle", component=component), *coefficients)

    @staticmethod
    def direction(x: Floats, theta0: Floats, b1: Floats, b2: Floats) -> Floats:  # type: ignore[override]
        # 1 + conj(beta1) x is x conj(x + beta1) on the unit circle, which leaves one arctangent.
        cos, sin = cosine_and_sine(x)
        return theta0 - x + 2 * arctangent(sin + b2, cos + b1)

    def curve_vectors(self, x: Floats, *values: Floats) -> tuple[Floats, Floats]:
        cos, sin = rough_unit_vectors(x)
        b1, b2 = (value.astype(np.float32) for value in values[1:])
        return doubled(cos + b1, sin + b2)

    @property
    def circular(self) -> list[Circular]:
        return [Circular(self.covariate, None if self.unit is None else as_unit(self.unit))]

    def covariate_unit(self, response: Unit) -> Unit:
        return response if self.unit is None else as_unit(self.unit)

    def grid(self, x: Floats, points: Points) -> tuple[Floats, ...]:
        xp = namespace(x, points.angle, points.weights)
        mean = points.resultant(points.weights)[0][..., None]
        worst = xp.take_along_axis(x, highest(points.weights * versine(points.angle - mean), _WORST_ROWS), axis=-1)
        beside = (-xp.exp(1j * worst)[..., None] * _BESIDE).reshape(*x.shape[:-1], -1)
        beta1 = xp.concatenate([xp.broadcast_to(_GRID, (*x.shape[:-1], len(_GRID))), beside], axis=-1)
        return self._from_beta1(beta1.real, beta1.imag)

    def _from_beta1(self, b1: Floats, b2: Floats) -> tuple[Floats, ...]:
        """This link's parameters, with beta0 = 1."""
        return np.zeros(1), b1, b2

    @staticmethod
    def from_polar(alpha: Reals, beta: Reals, omega: Reals) -> tuple[Reals, Reals, Reals]:
        """This link's parameters, from those of Downs and Mardia."""
        xp = namespace(alpha, beta, omega)
        radius = (1 - omega) / (1 + omega)
        return beta - alpha, radius * xp.cos(alpha), radius * xp.sin(alpha)

    @staticmethod
    def to_polar(theta0: Reals, b1: Reals, b2: Reals) -> tuple[Reals, Reals, Reals]:
        xp = namespace(theta0, b1, b2)
        alpha = xp.arctan2(b2, b1)
        radius = xp.hypot(b1, b2)
        return alpha, theta0 + alpha, (1 - radius) / (1 + radius)


@dataclasses.dataclass(frozen=True)
class DownsMardia(Mobius):
    """mu = beta + 2 atan(omega tan((x - alpha) / 2)), with -1 <= omega <= 1 (Downs and Mardia, 2002).

    It is the Möbius link with alpha = arg(beta1), beta = arg(beta0 beta1) and
    omega = (1 - |beta1|) / (1 + |beta1|).
    """

    def rotation(self) -> int:
        return 1

    def parameters(self, component: int | None) -> tuple[Parameter, ...]:
        angles = (Parameter(stem, "angle", component=component) for stem in ("alpha", "beta"))
        return (*angles, Parameter("omega", "mobius", -1.0, 1.0, component))

    @staticmethod
    def direction(x: Floats, alpha: Floats, beta: Floats, omega: Floats) -> Floats:  # type: ignore[override]
        cos, sin = cosine_and_sine((x - alpha) / 2)
        return beta + 2 * arctangent(omega * sin, cos)

    def _from_beta1(self, b1: Floats, b2: Floats) -> tuple[Floats, ...]:
        return tuple(map(namespace(b1).asarray, Mobius.to_polar(0.0, b1, b2)))

    def curve_vectors(self, x: Floats, *values: Floats) -> tuple[Floats, Floats]:
        cos, sin = rough_unit_vectors(x / 2)
        cos_alpha, sin_alpha = rough_unit_vectors(values[0] / 2)
        omega = values[2].astype(np.float32)
        return doubled(cos * cos_alpha + sin * sin_alpha, omega * (sin * cos_alpha - cos * sin_alpha))

    @staticmethod
    def from_polar(alpha: Reals, beta: Reals, omega: Reals) -> tuple[Reals, Reals, Reals]:
        return alpha, beta, omega

    to_polar = from_polar  # type: ignore[assignment]

    @staticmethod
    def from_mobius(theta0: Reals, b1: Reals, b2: Reals, *, unit: UnitLike) -> Params:
        """`alpha`, `beta` and `omega` for a Möbius link. Angles go in and come out in `unit`."""
        scale = as_unit(unit)
        alpha, beta, omega = Mobius.to_polar(scale.to_radians(theta0), b1, b2)
        return {"alpha": scale.direction(alpha)[()], "beta": scale.direction(beta)[()], "omega": omega}

    @staticmethod
    def to_mobius(alpha: Reals, beta: Reals, omega: Reals, *, unit: UnitLike) -> Params:
        """`theta0`, `b1` and `b2` for a Downs-Mardia link. Angles go in and come out in `unit`."""
        scale = as_unit(unit)
        theta0, b1, b2 = Mobius.from_polar(scale.to_radians(alpha), scale.to_radians(beta), omega)
        return {"theta0": scale.direction(theta0)[()], "b1": b1, "b2": b2}
