"""Named parameters and their ranges."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import jax
from numpyro.distributions import constraints
from scipy.special import expit

from circjax.distributions.base import CircularDistribution, is_angle
from circjax.errors import ModelError
from circjax.numerics.arrays import Array, namespace
from circjax.units import Unit

Params: TypeAlias = dict[str, Array]
Role: TypeAlias = Literal[
    "angle",
    "offset",
    "concentration",
    "resultant",
    "weight",
    "spike",
    "coefficient",
    "mobius",
    "rate",
    "winding",
    "spread",
    "turn spread",
    "correlation",
    "other",
]

EFFECTS, PRECISIONS = "the effects", "the precisions"
"""The keys under which `Params` hold the effects, and each penalty's strength over its dispersion."""

# On a log or logit scale, a prior of this standard deviation covers a factor of about 150 either way.
WIDE_PRIOR = 2.5


@dataclass(frozen=True)
class Parameter:
    """One scalar parameter. Its name is `stem[component]:column`, without the parts that do not apply."""

    stem: str
    role: Role = "other"
    low: float = -math.inf
    high: float = math.inf
    component: int | None = None
    column: str | None = None
    prior_scale: float | None = field(default=None, compare=False)
    """If it is unbounded, the standard deviation of its default prior, on the scale at which it matters."""

    @functools.cached_property
    def name(self) -> str:
        index = "" if self.component is None else f"[{self.component}]"
        return f"{self.stem}{index}" + ("" if self.column is None else f":{self.column}")

    @property
    def is_angle(self) -> bool:
        return self.role in ("angle", "offset")

    @property
    def in_radians(self) -> bool:
        """Whether people give and get it in the data's unit: an angle, its rate of change, or its spread."""
        return self.is_angle or self.role in ("rate", "turn spread")

    @property
    def can_make_a_point(self) -> bool:
        """Whether it is a concentration at whose top the distribution can be a single point."""
        return self.role == "concentration" and self.high >= 1

    def link(self, value: Array) -> Array:
        """Map the range onto the real line: a logit, a log or the identity."""
        if not self._ends:
            return value
        xp = namespace(value)
        return sum(sign * xp.log(sign * (value - end)) for sign, end in self._ends)

    def link_slope(self, value: Array) -> Array:
        return sum(1 / abs(value - end) for _, end in self._ends) if self._ends else 1.0

    def unlink(self, real: Array) -> Array:
        if len(self._ends) == 2:
            return self.low + (self.high - self.low) * (jax.nn.sigmoid if isinstance(real, jax.Array) else expit)(real)
        for sign, end in self._ends:
            return end + sign * namespace(real).exp(sign * real)
        return real

    @functools.cached_property
    def _ends(self) -> list[tuple[int, float]]:
        """The finite ends of the range, each with the sign of the way in."""
        return [(sign, end) for sign, end in ((1, self.low), (-1, self.high)) if math.isfinite(end)]

    def is_at_an_end(self, value: float) -> bool:
        """Whether it is as near an end of its range as the optimiser goes on the way there."""
        return any(abs(value - end) < 1e-5 for _, end in self._ends)

    def inside(self, value: Array, margin: float = 1e-6) -> Array:
        """The value, moved off the ends of the range."""
        return namespace(value).clip(value, self.low + margin, self.high - margin)


def bounds(constraint: Any) -> tuple[float, float]:
    """The ends of a NumPyro constraint."""
    return float(getattr(constraint, "lower_bound", -math.inf)), float(getattr(constraint, "upper_bound", math.inf))


def is_direction(name: str, constraint: Any) -> bool:
    """Whether an argument is an angle. NumPyro's own families give theirs as a real `mu` or `loc`."""
    return is_angle(constraint) or (constraint is constraints.real and name in ("mu", "loc"))


def from_constraint(name: str, constraint: Any, family: type[CircularDistribution]) -> Parameter:
    """The parameter that a NumPyro constraint describes, with the role that its family gives it.

    A family that declares no roles, as NumPyro's own, is taken to use the conventional names.
    """
    declared: Any = family.roles.get(name)
    real = constraint is constraints.real
    if is_direction(name, constraint):
        return Parameter(name, declared or "angle")
    if not real and (getattr(constraint, "is_discrete", True) or bounds(constraint) == (-math.inf, math.inf)):
        raise ModelError(
            f"The parameter {name!r} has the constraint {constraint!r}. Use a scalar one from "
            "numpyro.distributions.constraints: circular, real, positive, unit_interval or interval(a, b)."
        )
    low, high = bounds(constraint)
    like_rho = high <= 1 and name in ("rho", family.concentration_name)
    like_kappa = math.isinf(high) and name in ("kappa", "concentration", family.concentration_name)
    role: Role = "concentration" if low >= 0 and (like_rho or like_kappa) else "other"
    return Parameter(name, declared or role, low, high, prior_scale=family.prior_scales.get(name, WIDE_PRIOR))


def in_the_unit(parameter: Parameter, value: Array, unit: Unit) -> Array:
    """A parameter's value as people get it."""
    return unit.direction(value) if parameter.is_angle else unit.from_radians(value) if parameter.in_radians else value
