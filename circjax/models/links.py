"""How a distribution's argument follows from the parameters and covariates, and links for a direction."""

from __future__ import annotations

import dataclasses
from typing import Protocol

import jax.numpy as jnp

from circjax.models.mobius_search import promising_links
from circjax.models.parameters import Parameter, Params
from circjax.numerics.angles import resultant
from circjax.numerics.arrays import Array, namespace
from circjax.numerics.trig import cosine_and_sine, versine
from circjax.units import UnitLike, as_unit


class Term(Protocol):
    """One argument of a distribution. Terms are hashable, and hold no data.

    A term that can be a direction also has `candidates`: starting values for some weighted angles,
    best first along a leading axis.
    """

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    def __call__(self, params: Params, covariates: dict[str, Array]) -> Array: ...


@dataclasses.dataclass(frozen=True)
class Constant:
    """The same parameter for every row."""

    parameter: Parameter

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (self.parameter,)

    def __call__(self, params: Params, covariates: dict[str, Array]) -> Array:
        return params[self.parameter.name]

    def candidates(self, angle: Array, weights: Array, covariates: dict[str, Array], fixed: Params) -> Params:
        return {self.parameter.name: resultant(angle, weights)[0][None]}


@dataclasses.dataclass(frozen=True)
class Mobius:
    """mu = arg(beta0 (x + beta1) / (1 + conj(beta1) x)) for a circular covariate x (Jha and Biswas, 2.1).

    The parameters are `theta0` = arg(beta0), and `b1`, `b2` with beta1 = b1 + i b2. For |beta1| < 1 the
    response turns with the covariate, for |beta1| > 1 against it, and at |beta1| = 1 it is constant.

    Args:
        covariate: Its name in the sample's covariates.
        unit: Its unit, if not the response's.
    """

    covariate: str
    unit: UnitLike | None = None

    @property
    def key(self) -> str:
        """The name under which a bound sample holds the covariate in radians."""
        return f"radians({self.covariate}, {self.unit})"

    def parameters(self, component: int | None) -> tuple[Parameter, ...]:
        coefficients = (Parameter(stem, "mobius", component=component) for stem in ("b1", "b2"))
        return (Parameter("theta0", "angle", component=component), *coefficients)

    @staticmethod
    def direction(x: Array, theta0: Array, b1: Array, b2: Array) -> Array:
        # 1 + conj(beta1) x is x conj(x + beta1) on the unit circle, which leaves one arctangent.
        cos, sin = cosine_and_sine(x)
        return theta0 - x + 2 * jnp.arctan2(sin + b2, cos + b1)

    @staticmethod
    def from_polar(alpha: Array, beta: Array, omega: Array) -> tuple[Array, Array, Array]:
        """This link's parameters, from those of Downs and Mardia."""
        xp, radius = namespace(alpha, beta, omega), (1 - omega) / (1 + omega)
        return beta - alpha, radius * xp.cos(alpha), radius * xp.sin(alpha)

    @staticmethod
    def to_polar(theta0: Array, b1: Array, b2: Array) -> tuple[Array, Array, Array]:
        xp = namespace(theta0, b1, b2)
        alpha, radius = xp.arctan2(b2, b1), xp.hypot(b1, b2)
        return alpha, theta0 + alpha, (1 - radius) / (1 + radius)


@dataclasses.dataclass(frozen=True)
class DownsMardia(Mobius):
    """mu = beta + 2 atan(omega tan((x - alpha) / 2)), with -1 <= omega <= 1 (Downs and Mardia, 2002).

    It is the Möbius link with alpha = arg(beta1), beta = arg(beta0 beta1) and
    omega = (1 - |beta1|) / (1 + |beta1|).
    """

    def parameters(self, component: int | None) -> tuple[Parameter, ...]:
        angles = (Parameter(stem, "angle", component=component) for stem in ("alpha", "beta"))
        return (*angles, Parameter("omega", "other", -1.0, 1.0, component))

    @staticmethod
    def direction(x: Array, alpha: Array, beta: Array, omega: Array) -> Array:
        cos, sin = cosine_and_sine((x - alpha) / 2)
        return beta + 2 * jnp.arctan2(omega * sin, cos)

    @staticmethod
    def from_polar(alpha: Array, beta: Array, omega: Array) -> tuple[Array, Array, Array]:
        return alpha, beta, omega

    to_polar = from_polar  # type: ignore[assignment]

    @staticmethod
    def from_mobius(theta0: Array, b1: Array, b2: Array, *, unit: UnitLike) -> Params:
        """`alpha`, `beta` and `omega` for a Möbius link. Angles go in and come out in `unit`."""
        scale = as_unit(unit)
        alpha, beta, omega = Mobius.to_polar(scale.to_radians(theta0), b1, b2)
        return {"alpha": scale.direction(alpha)[()], "beta": scale.direction(beta)[()], "omega": omega}

    @staticmethod
    def to_mobius(alpha: Array, beta: Array, omega: Array, *, unit: UnitLike) -> Params:
        """`theta0`, `b1` and `b2` for a Downs-Mardia link. Angles go in and come out in `unit`."""
        scale = as_unit(unit)
        theta0, b1, b2 = Mobius.from_polar(scale.to_radians(alpha), scale.to_radians(beta), omega)
        return {"theta0": scale.direction(theta0)[()], "b1": b1, "b2": b2}


@dataclasses.dataclass(frozen=True)
class CircularTerm:
    """A direction that follows a circular covariate."""

    link: Mobius
    parameters: tuple[Parameter, ...]

    def __call__(self, params: Params, covariates: dict[str, Array]) -> Array:
        return self.link.direction(covariates[self.link.key], *(params[p.name] for p in self.parameters))

    def candidates(self, angle: Array, weights: Array, covariates: dict[str, Array], fixed: Params) -> Params:
        x = covariates[self.link.key]

        def named(theta0: Array, b1: Array, b2: Array) -> Params:
            values = zip(self.parameters, self.link.from_polar(*Mobius.to_polar(theta0, b1, b2)), strict=True)
            return {p.name: jnp.full_like(b1, fixed[p.name]) if p.name in fixed else value for p, value in values}

        def held_score(*link: Array) -> Array:
            return weights @ (2 - versine(angle[:, None] - self(named(*link), {self.link.key: x[:, None]})))

        holds_some = any(p.name in fixed for p in self.parameters)
        return named(*promising_links(angle, weights, x, held_score if holds_some else None))
