"""The optimiser's unconstrained coordinates, and the parameters that they stand for.

Coordinates are laid around an anchor, the starting values. Angles are measured from it, so the path of
a fit does not depend on where zero is.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Protocol

import jax
import jax.numpy as jnp

from circjax.models.links import CircularTerm, Mobius
from circjax.models.parameters import Parameter, Params
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array, computed_once


class Chart(Protocol):
    """Coordinates for a few parameters."""

    @property
    def size(self) -> int: ...

    def to_params(self, u: Array, anchor: Params, known: Params) -> Params:
        """`known` holds the fixed parameters and those of the charts before this one."""

    def origin(self, anchor: Params, known: Params) -> list[Array]:
        """The coordinates of the anchor."""


def _nudged(x: Array, y: Array) -> Array:
    """`x`, moved off the origin of the plane, where polar coordinates have no derivatives."""
    tiny = jnp.finfo(x.dtype).eps ** 0.6
    return x + jnp.where(x * x + y * y < tiny * tiny, 2 * tiny, 0.0)


@dataclasses.dataclass(frozen=True)
class Line:
    """One parameter through its link."""

    parameter: Parameter
    scale: Array = 1.0
    size = 1

    def to_params(self, u: Array, anchor: Params, known: Params) -> Params:
        p = self.parameter
        return {p.name: anchor[p.name] + u[0] if p.is_angle else p.unlink(u[0] / self.scale)}

    def origin(self, anchor: Params, known: Params) -> list[Array]:
        p = self.parameter
        return [0.0 if p.is_angle else p.link(p.inside(anchor[p.name])) * self.scale]


@dataclasses.dataclass(frozen=True)
class Plane:
    """A direction and its concentration as one point: no seam, and no singularity at the uniform."""

    direction: Parameter
    radius: Parameter
    size = 2

    def to_params(self, u: Array, anchor: Params, known: Params) -> Params:
        x, high = _nudged(u[0], u[1]), self.radius.high
        radius = jnp.sqrt(x * x + u[1] * u[1])
        return {
            self.direction.name: anchor[self.direction.name] + jnp.arctan2(u[1], x),
            self.radius.name: radius if math.isinf(high) else high * jnp.tanh(radius),
        }

    def origin(self, anchor: Params, known: Params) -> list[Array]:
        value, high = jnp.maximum(anchor[self.radius.name], 1e-3), self.radius.high
        return [value if math.isinf(high) else jnp.arctanh(jnp.minimum(value / high, 1 - 1e-6)), 0.0]


@dataclasses.dataclass(frozen=True)
class Shares:
    """Probabilities that share what the `held` ones leave. Unless `exhaustive`, some is left over."""

    names: tuple[str, ...]
    held: tuple[str, ...]
    exhaustive: bool

    @property
    def size(self) -> int:
        return len(self.names) - self.exhaustive

    def to_params(self, u: Array, anchor: Params, known: Params) -> Params:
        shares = (1 - sum(known[name] for name in self.held)) * jax.nn.softmax(jnp.append(u, 0.0))
        return dict(zip(self.names, shares, strict=False))

    def origin(self, anchor: Params, known: Params) -> list[Array]:
        shares = [anchor[name] for name in self.names]
        last = shares.pop() if self.exhaustive else 1 - sum(shares) - sum(known[name] for name in self.held)
        return [jnp.log(jnp.maximum(share, 1e-4) / jnp.maximum(last, 1e-4)) for share in shares]


@dataclasses.dataclass(frozen=True)
class Sphere:
    """A Möbius link by beta1, or by 1 / beta1 for an anchor outside the unit circle, so that infinity is near."""

    term: CircularTerm
    size = 3

    def _polar(self, params: Params) -> tuple[Array, Array, Array, Array]:
        alpha, beta, omega = self.term.link.to_polar(*(params[p.name] for p in self.term.parameters))
        return alpha, beta, omega, jnp.where(omega < 0, -1.0, 1.0)

    def to_params(self, u: Array, anchor: Params, known: Params) -> Params:
        alpha, beta, _, side = self._polar(anchor)
        turn, _, omega = Mobius.to_polar(0.0, _nudged(u[1], u[2]), u[2])
        # Where the chart has crossed the unit circle omega changes sign, and stays within [-1, 1].
        values = self.term.link.from_polar(alpha + turn, beta + u[0] + side * turn, side * omega)
        return {p.name: value for p, value in zip(self.term.parameters, values, strict=True)}

    def origin(self, anchor: Params, known: Params) -> list[Array]:
        omega = jnp.abs(self._polar(anchor)[2])
        return [0.0, jnp.maximum((1 - omega) / (1 + omega), 1e-3), 0.0]


class Coordinates:
    """All the charts of a model, side by side in one vector."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.charts = list(_charts(structure))
        self.size = sum(chart.size for chart in self.charts)

    def _ceilings(self, params: Params) -> dict[str, Array]:
        """For a concentration whose limit depends on other parameters, the share of its range that is open."""
        structure, found = self.structure, {}
        if structure.shape_pair:
            for k, terms in enumerate(structure.components):
                for parameter in structure.constants(k, structure.concentration_name) or []:
                    shape = {name: term(params, {}) for name, term in terms if name in structure.shape_pair}
                    found[parameter.name] = structure.family.ceiling(shape)
        return found

    def fractions(self, u: Array, anchor: Params) -> Params:
        """The free parameters, with each bounded concentration as a fraction of its ceiling."""
        params, at = dict(self.structure.fixed), 0
        for chart in self.charts:
            params |= chart.to_params(u[at : at + chart.size], anchor, params)
            at += chart.size
        return {p.name: params[p.name] for p in self.structure.free}

    def apply_ceilings(self, fractions: Params) -> Params:
        ceilings = self._ceilings(self.structure.fixed | fractions)
        return fractions | {name: fractions[name] * ceiling for name, ceiling in ceilings.items()}

    def to_params(self, u: Array, anchor: Params) -> Params:
        """The free parameters."""
        params = self.apply_ceilings(self.fractions(u, anchor))
        return dict(zip(params, computed_once(jnp.array(list(params.values()), u.dtype)), strict=True))

    def origin(self, anchor: Params) -> Array:
        ceilings = self._ceilings(anchor | self.structure.fixed)
        anchor = anchor | {name: jnp.minimum(anchor[name] / ceiling, 0.95) for name, ceiling in ceilings.items()}
        values = [value for chart in self.charts for value in chart.origin(anchor, self.structure.fixed)]
        return jnp.array(values, dtype=float)


def _charts(structure: Structure) -> Iterator[Chart]:
    left = {p.name: p for p in structure.free}
    pairs = [(structure.direction_name, structure.concentration_name), structure.shape_pair]
    for k in range(len(structure.components)):
        for pair in pairs:
            if pair and (found := structure.constants(k, *pair)):
                yield Plane(*(left.pop(p.name) for p in found))
    for term in structure.terms:
        if isinstance(term, CircularTerm) and all(p.name in left for p in term.parameters):
            left = {name: p for name, p in left.items() if p not in term.parameters}
            yield Sphere(term)
    for role in ("weight", "spike"):
        if names := tuple(name for name, p in left.items() if p.role == role):
            held = tuple(p.name for p in structure.parameters if p.role == role and p.name not in names)
            yield Shares(names, held, exhaustive=role == "weight")
    for name, parameter in left.items():
        if parameter.role not in ("weight", "spike"):
            yield Line(parameter, structure.scales.get(name, 1.0))
