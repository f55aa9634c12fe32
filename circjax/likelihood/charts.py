"""Charts: unconstrained coordinates for a few parameters that act directly, and not through a design matrix.

Coordinates are laid around an anchor, the starting values. Angles are measured from it, so the path of
a fit does not depend on where zero is. Any parameter can be held at its anchor at run time, which leaves one
coordinate idle, so that a profile or a null model needs no new program.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from circjax.likelihood.links.mobius import Mobius
from circjax.likelihood.parameters import Parameter, Params
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Booleans, Flags, Floats, Reals, namespace

# A run starts with a standard deviation of at least this, since at 0 the likelihood has no slope in it.
_OFF_ZERO = 1e-3


class ChartFrame(NamedTuple):
    """Where the coordinates are laid."""

    anchor: Params
    held: dict[str, Flags]
    """For the free parameters that may be held at their anchors, whether each is."""

    @property
    def xp(self) -> Any:
        return namespace(*self.anchor.values(), *self.held.values())

    def holds(self, *parameters: Parameter) -> Flags:
        found: Flags = False
        for p in parameters:
            found = found | self.held.get(p.name, False)
        return found


class Chart(Protocol):
    """Coordinates for a few parameters."""

    @property
    def size(self) -> int: ...

    def to_params(self, u: jax.Array, frame: ChartFrame, known: Params) -> Params:
        """`known` holds the fixed parameters and those of the charts before this one."""

    def origin(self, frame: ChartFrame, known: Params) -> list[Reals]:
        """The coordinates of the anchor."""

    def idle(self, frame: ChartFrame) -> list[Flags]:
        """Which coordinates have no effect, as their parameters are held."""


def _nudged(x: jax.Array, y: jax.Array) -> jax.Array:
    """`x`, moved off the origin of the plane, where polar coordinates have no derivatives."""
    tiny = jnp.finfo(x.dtype).eps ** 0.6
    return x + jnp.where(x * x + y * y < tiny * tiny, 2 * tiny, 0.0)


@dataclasses.dataclass(frozen=True)
class Line:
    """One parameter through its link."""

    parameter: Parameter
    size = 1

    def to_params(self, u: jax.Array, frame: ChartFrame, known: Params) -> Params:
        p = self.parameter
        return {p.name: frame.anchor[p.name] + u[0] if p.is_angle else p.unlink(u[0])}

    def origin(self, frame: ChartFrame, known: Params) -> list[Reals]:
        p = self.parameter
        return [0.0 if p.is_angle else p.link(p.inside(frame.anchor[p.name], 1e-9))]

    def idle(self, frame: ChartFrame) -> list[Flags]:
        return [frame.holds(self.parameter)]


@dataclasses.dataclass(frozen=True)
class _Joint:
    """Parameters that share a chart, and have a line each if any of them is held."""

    parameters: tuple[Parameter, ...]

    @property
    def size(self) -> int:
        return len(self.parameters)

    def joint_params(self, u: jax.Array, anchor: Params) -> list[Reals]:
        raise NotImplementedError

    def joint_origin(self, anchor: Params) -> list[Reals]:
        raise NotImplementedError

    def to_params(self, u: jax.Array, frame: ChartFrame, known: Params) -> Params:
        apart = frame.holds(*self.parameters)
        names = [p.name for p in self.parameters]
        if apart is False:
            return dict(zip(names, self.joint_params(u, frame.anchor), strict=True))
        joint = self.joint_params(jnp.where(apart, 0.5, u), frame.anchor)
        on_lines = jnp.where(apart, u, 0.0)
        alone = (Line(p).to_params(on_lines[j:], frame, known)[p.name] for j, p in enumerate(self.parameters))
        return {name: jnp.where(apart, *values) for name, *values in zip(names, alone, joint, strict=True)}

    def origin(self, frame: ChartFrame, known: Params) -> list[Reals]:
        apart = frame.holds(*self.parameters)
        joint = self.joint_origin(frame.anchor)
        if apart is False:
            return joint
        return [
            frame.xp.where(apart, Line(p).origin(frame, known)[0], u)
            for p, u in zip(self.parameters, joint, strict=True)
        ]

    def idle(self, frame: ChartFrame) -> list[Flags]:
        return [frame.holds(p) for p in self.parameters]


@dataclasses.dataclass(frozen=True)
class Plane(_Joint):
    """A concentration and its direction as one point: no seam, and no singularity at the uniform."""

    @property
    def radius(self) -> Parameter:
        return self.parameters[0]

    @property
    def direction(self) -> Parameter:
        return self.parameters[1]

    def joint_params(self, u: jax.Array, anchor: Params) -> list[Reals]:
        x = _nudged(u[0], u[1])
        high = self.radius.high
        radius = jnp.sqrt(x * x + u[1] * u[1])
        return [
            radius if math.isinf(high) else high * jnp.tanh(radius),
            anchor[self.direction.name] + jnp.arctan2(u[1], x),
        ]

    def joint_origin(self, anchor: Params) -> list[Reals]:
        xp = namespace(*anchor.values())
        high = self.radius.high
        value = xp.maximum(anchor[self.radius.name], 1e-3)
        return [value if math.isinf(high) else xp.arctanh(xp.minimum(value / high, 1 - 1e-6)), 0.0]


@dataclasses.dataclass(frozen=True)
class Sphere(_Joint):
    """A Möbius link by beta1, or by 1 / beta1 for an anchor outside the unit circle, so that infinity is near."""

    link: Mobius

    def _polar(self, params: Params) -> tuple[Reals, Reals, Reals, Floats]:
        alpha, beta, omega = self.link.to_polar(*(params[p.name] for p in self.parameters))
        return alpha, beta, omega, namespace(omega).where(omega < 0, -1.0, 1.0)

    def joint_params(self, u: jax.Array, anchor: Params) -> list[Reals]:
        alpha, beta, _, side = self._polar(anchor)
        turn, _, omega = Mobius.to_polar(0.0, _nudged(u[1], u[2]), u[2])
        # Where the chart has crossed the unit circle omega changes sign, and stays within [-1, 1].
        return list(self.link.from_polar(alpha + turn, beta + u[0] + side * turn, side * omega))

    def joint_origin(self, anchor: Params) -> list[Reals]:
        _, _, omega, side = self._polar(anchor)
        radius = (1 - side * omega) / (1 + side * omega)
        return [0.0, namespace(radius).maximum(radius, 1e-3), 0.0]


@dataclasses.dataclass(frozen=True, eq=False)
class Spread(Line):
    """The standard deviation of integrated effects. The likelihood is even in it, so 0 is an ordinary point."""

    column_size: Reals

    def to_params(self, u: jax.Array, frame: ChartFrame, known: Params) -> Params:
        return {self.parameter.name: abs(u[0]) / self.column_size}

    def origin(self, frame: ChartFrame, known: Params) -> list[Reals]:
        return [frame.xp.maximum(frame.anchor[self.parameter.name] * self.column_size, _OFF_ZERO)]


@dataclasses.dataclass(frozen=True, eq=False)
class Covariance(_Joint):
    """The standard deviations of a random intercept and slope, and their correlation, by Cholesky's factor.

    That is taken for the standardised covariate, so its origin and scale do not matter. The coordinates are the
    intercept's deviation given the slope; the slope's; and the part of the intercept's that goes with the slope.
    """

    mean: Reals
    spread: Reals
    """Those of the covariate."""

    def joint_params(self, u: Any, anchor: Params) -> list[Reals]:
        xp = namespace(u, self.mean)
        shared = u[2] - self.mean * u[1] / self.spread
        # A correlation any nearer to 1 would not keep the digits of the first coordinate.
        of_intercept = xp.sqrt(u[0] ** 2 + shared**2 * (1 + 1000 * np.finfo(xp.asarray(u[0]).dtype).eps) + 1e-30)
        return [of_intercept, abs(u[1]) / self.spread, xp.sign(u[1]) * shared / of_intercept]

    def factor(self, params: Params) -> list[Reals]:
        """The coordinates of these parameters."""
        of_intercept, of_slope, cor = (params[p.name] for p in self.parameters)
        xp = namespace(of_intercept, of_slope, cor, self.mean)
        alone = of_intercept * xp.sqrt(xp.maximum((1 - cor) * (1 + cor), 0.0))
        return [alone, of_slope * self.spread, of_intercept * cor + self.mean * of_slope]

    def joint_origin(self, anchor: Params) -> list[Reals]:
        *diagonal, shared = self.factor(anchor)
        return [*(namespace(one).maximum(one, _OFF_ZERO) for one in diagonal), shared]


def covariances_of(structure: Structure) -> list[Covariance]:
    """One for each correlated intercept and slope."""
    penalties = structure.penalties
    found = []
    if penalties is None:
        return []
    for factor in penalties.factors:
        for correlation, intercept, slope in factor.correlations:
            numbers = [factor.blocks[j].penalty for j in (intercept, slope)]
            spreads: Any = [penalties.members[k].spread for k in numbers]
            size = penalties.column_sizes[numbers[1]]
            mean = penalties.column_means[numbers[1]]
            found.append(Covariance((*spreads, correlation), mean, ((size - mean) * (size + mean)) ** 0.5))
    return found


@dataclasses.dataclass(frozen=True)
class Shares:
    """Probabilities that share what the `fixed` ones leave. Unless `exhaustive`, some is left over.

    The coordinates are their log odds against the last share that is not held.
    """

    names: tuple[str, ...]
    fixed: tuple[str, ...]
    exhaustive: bool

    @property
    def size(self) -> int:
        return len(self.names) - self.exhaustive

    def _anchored(self, frame: ChartFrame, known: Params) -> tuple[Reals, Floats, Booleans, Booleans]:
        """What there is to share; the shares at the anchor; which are held; and which is the reference."""
        whole = 1 - sum(known[name] for name in self.fixed)
        shares = [frame.anchor[name] for name in self.names]
        shares += [] if self.exhaustive else [whole - sum(shares)]
        held = frame.xp.array([frame.held.get(name, False) for name in (*self.names, "")[: self.size + 1]])
        positions = np.arange(self.size + 1)
        return whole, frame.xp.stack(shares, axis=-1), held, positions == frame.xp.where(held, 0, positions).max()

    def to_params(self, u: jax.Array, frame: ChartFrame, known: Params) -> Params:
        whole, anchored, held, reference = self._anchored(frame, known)
        log_odds = jnp.where(held, -1e30, jnp.where(reference, 0.0, jnp.append(u, 0.0)))
        shares = (whole - jnp.sum(jnp.where(held, anchored, 0.0))) * jax.nn.softmax(log_odds)
        return dict(zip(self.names, jnp.unstack(shares), strict=False))

    def origin(self, frame: ChartFrame, known: Params) -> list[Reals]:
        _, anchored, _, reference = self._anchored(frame, known)
        logs = frame.xp.log(frame.xp.maximum(anchored, 1e-4))
        log_odds = logs - (logs * reference).sum(axis=-1, keepdims=True)
        return [log_odds[..., j] for j in range(self.size)]

    def idle(self, frame: ChartFrame) -> list[Flags]:
        _, _, held, reference = self._anchored(frame, dict.fromkeys(self.fixed, 0.0))
        return list(held | reference)[: self.size]


def charts_of(structure: Structure) -> list[Chart]:
    """A chart for every free parameter that is no coefficient of a predictor."""
    coefficients = {p.name for predictor in structure.predictors for p in predictor.parameters}
    left = {p.name: p for p in structure.free if p.name not in coefficients}
    charts: list[Chart] = []
    pairs = [(structure.concentration_name, structure.direction_name), structure.shape_pair[::-1]]
    for k in range(len(structure.components)):
        for pair in filter(None, pairs):
            if found := structure.constants(k, *pair):
                charts.append(Plane(tuple(left.pop(p.name) for p in found)))
    for term in structure.terms:
        if term.polar_link is not None and all(p.name in left for p in term.polar_parameters):
            charts.append(Sphere(tuple(left.pop(p.name) for p in term.polar_parameters), term.polar_link))
    for chart in covariances_of(structure):
        if all(p.name in left for p in chart.parameters):
            charts.append(dataclasses.replace(chart, parameters=tuple(left.pop(p.name) for p in chart.parameters)))
    for role in ("weight", "spike"):
        if names := tuple(name for name, p in left.items() if p.role == role):
            fixed = tuple(p.name for p in structure.parameters if p.role == role and p.name not in names)
            charts.append(Shares(names, fixed, exhaustive=role == "weight"))
    if structure.is_marginal and (penalties := structure.penalties) is not None:
        for block in penalties.factors[-1].blocks:
            if (spread := penalties.members[block.penalty].spread) is not None and spread.name in left:
                charts.append(Spread(left.pop(spread.name), penalties.column_sizes[block.penalty]))
    return charts + [Line(p) for p in left.values() if p.role not in ("weight", "spike")]


def ceilings(structure: Structure, params: Params, frame: ChartFrame) -> Params:
    """For each concentration whose limit depends on other parameters, the share of its range that is open."""
    found = {}
    for k, terms in enumerate(structure.components if structure.shape_pair else ()):
        for p in structure.constants(k, structure.concentration_name) or []:
            shape = {name: term(structure.fixed | params, {}) for name, term in terms if name in structure.shape_pair}
            found[p.name] = jnp.where(frame.holds(p), 1.0, structure.traits.ceiling(shape))
    return found


def under_ceilings(structure: Structure, fractions: Params, frame: ChartFrame) -> Params:
    """The parameters, from values in which each bounded concentration is a fraction of its ceiling."""
    return fractions | {name: fractions[name] * top for name, top in ceilings(structure, fractions, frame).items()}
