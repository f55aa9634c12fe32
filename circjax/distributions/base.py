"""What every circular distribution offers, and the generic code that derives it from a log density."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, ExpandedDistribution, constraints, transforms

from circjax.errors import ModelError
from circjax.numerics.angles import TAU, signed, split_turns, tie_tolerance, wrap
from circjax.numerics.arrays import Array, floats, fresh, is_traced, namespace
from circjax.numerics.logspace import log_add, safe_log
from circjax.numerics.quadrature import arc_nodes, find_peak, log_arc_integral
from circjax.numerics.roots import solve_increasing

F = TypeVar("F", bound=Callable[..., Any])


class _Angle(constraints.ParameterFreeConstraint):
    """Any real angle. NumPyro's `circular` is [-pi, pi], behind a transform that no chain can cross."""

    def __call__(self, value: Array) -> Array:
        return ~namespace(value).isinf(value)  # NaN is a calm

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def __repr__(self) -> str:
        return "Angle()"


angle = _Angle()
transforms.biject_to.register(_Angle)(lambda _: transforms.IdentityTransform())


def is_angle(constraint: Any) -> bool:
    """Whether a parameter with this constraint is a direction."""
    return isinstance(constraint, _Angle | type(constraints.circular))


def survives_jit(dist: Distribution) -> bool:
    """Whether every attribute is part of the pytree. A user's class may hold others, which `jit` would lose."""
    kept = {*dist.gather_pytree_data_fields(), *dist.gather_pytree_aux_fields()}
    parts = jax.tree.leaves(list(vars(dist).values()), is_leaf=lambda part: isinstance(part, Distribution))
    return set(vars(dist)) <= kept and all(survives_jit(part) for part in parts if isinstance(part, Distribution))


def _compiled(*static: str) -> Callable[[F], F]:
    """`jit` for a method, where that is safe. Called eagerly, its loops would be compiled again every time."""

    def decorate(method: Any) -> Any:
        jitted = jax.jit(method, static_argnames=static)

        @functools.wraps(method)
        def call(self: Distribution, *args: Any, **kwargs: Any) -> Any:
            return jitted(fresh(self), *fresh(args), **kwargs) if survives_jit(self) else method(self, *args, **kwargs)

        return call

    return decorate


class CircularDistribution(Distribution):
    """A NumPyro distribution of an angle in radians. Every method accepts any real angle.

    A new family declares `arg_constraints`, with `constraints.circular` for its directions, and one of
    `log_prob` (a normalised log density) and `log_kernel` (one up to a constant). The constructor, arc
    probabilities, the CDF, moments, sampling and fitting follow from those:

    >>> class SineSkewed(CircularDistribution):
    ...     arg_constraints = {"mu": constraints.circular, "skew": constraints.interval(-1, 1)}
    ...     def log_kernel(self, value):
    ...         return jnp.cos(value - self.mu) + jnp.log1p(self.skew * jnp.sin(value - self.mu))
    >>> round(float(SineSkewed(mu=1.0, skew=0.5).cdf(TAU)), 4)
    1.0

    Probability lies in up to three places: a density, atoms at single angles, and calms, which have no
    direction and are drawn as NaN. `log_density`, `log_atom` and `log_calm` report them apart.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = angle

    quadrature_nodes: ClassVar[int] = 96
    """Nodes on each side of the peak in the generic arc integral. Raise it for several sharp peaks."""

    concentration_name: ClassVar[str | None] = None
    """The parameter, if any, that is 0 at the uniform distribution, where the direction is undefined."""

    shape_pair: ClassVar[tuple[str, str] | None] = None
    """Any further angle and radius that are best optimised as one point of the plane."""

    def __init__(self, *args: Array, validate_args: bool | None = None, **kwargs: Array) -> None:
        names = list(self.arg_constraints)
        given = dict(zip(names, args, strict=False)) | kwargs
        if set(given) != set(names) or len(args) + len(kwargs) != len(names):
            raise TypeError(f"{type(self).__name__} takes the parameters {', '.join(names)}, each once.")
        for name, value in given.items():
            setattr(self, name, jnp.asarray(value) if isinstance(value, list | tuple) else value)
        shape = jnp.broadcast_shapes(*(jnp.shape(getattr(self, name)) for name in names))
        Distribution.__init__(self, batch_shape=shape, validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        for name, constraint in self.arg_constraints.items():
            value = getattr(self, name)
            if is_traced(value):
                continue
            with jax.ensure_compile_time_eval():
                valid = np.all((constraints.real if is_angle(constraint) else constraint)(np.asarray(value)))
            if not valid:
                raise ModelError(f"{type(self).__name__} got {name}={value}, which must satisfy {constraint}.")

    # NumPyro orders the fields by hash, which differs between processes and would defeat a compilation cache.

    @classmethod
    @functools.cache
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_data_fields()))

    @classmethod
    @functools.cache
    def gather_pytree_aux_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_aux_fields()))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={getattr(self, name, None)}" for name in self.arg_constraints)
        return f"{type(self).__name__}({values})"

    # Hooks for fitting

    @classmethod
    def guesses(cls, mu: Array, length: Array) -> list[dict[str, Array]]:
        """Starting values for data of this mean direction and mean resultant length, most likely first.

        Parameters left out start in the middle of their range. An empty list asks for a generic search.
        """
        return []

    @classmethod
    def ceiling(cls, params: dict[str, Array]) -> Array:
        """The share of its range that the concentration may reach, given the other parameters."""
        return 1.0

    # Scores

    def log_kernel(self, value: Array) -> Array:
        """The log density up to a constant."""
        raise NotImplementedError(f"{type(self).__name__} must define log_prob or log_kernel.")

    def log_density(self, value: Array) -> Array:
        """The log density, per radian, of the part that is neither atom nor calm."""
        (value,) = floats(value)
        if type(self).log_prob is not CircularDistribution.log_prob:
            return self.log_prob(signed(value))
        peak = self.peak
        return self.log_kernel(value) - log_arc_integral(self.log_kernel, peak, TAU, peak, self.quadrature_nodes)

    @property
    def atoms(self) -> tuple[Array, ...]:
        """The angles that may hold mass of their own."""
        return ()

    def log_atom(self, value: Array) -> Array:
        """The log of the mass at exactly this angle."""
        return jnp.full(jnp.broadcast_shapes(jnp.shape(value), self.batch_shape), -jnp.inf)

    @property
    def has_calm(self) -> bool:
        return False

    @property
    def log_calm(self) -> Array:
        """The log of the probability of no direction at all."""
        return jnp.full(self.batch_shape, -jnp.inf)

    @_compiled()
    def log_prob(self, value: Array) -> Array:
        """The log mass at an atom or a calm (NaN), and the log density anywhere else."""
        (value,) = floats(value)
        calm = jnp.isnan(value)
        if self.has_calm:
            value = jnp.where(calm, 0.0, value)
        score = self.log_density(value)
        if self.atoms:
            mass = self.log_atom(value)
            score = jnp.where(mass > -jnp.inf, mass, score)
        return jnp.where(calm, self.log_calm, score) if self.has_calm else score

    @_compiled()
    def log_arc_prob(self, start: Array, width: Array) -> Array:
        """The log probability of `[start, start + width)`. Each whole turn adds the mass of the circle."""
        start, width = floats(start, width)
        empty = width <= 0
        score = self.log_arc(start, jnp.where(empty, 0.01, width))
        return jnp.where(empty, jnp.where(width == 0, -jnp.inf, jnp.nan), score)

    def log_arc(self, start: Array, width: Array) -> Array:
        """`log_arc_prob` for a width that is known to be positive."""
        turns, rest = split_turns(width)
        # A whole circle goes through the family's own formula, so that a wrong constant shows.
        turns, rest = jnp.where(rest > 0, turns, turns - 1), jnp.where(rest > 0, rest, rest + TAU)
        return log_add(safe_log(turns), self._log_short_arc(start, rest))

    def _log_short_arc(self, start: Array, width: Array) -> Array:
        """`log_arc_prob` for a width in (0, 2 pi]. A family with a closed form overrides this."""
        return log_arc_integral(self.log_density, start, width, self.peak, self.quadrature_nodes)

    @property
    def peak(self) -> Array:
        """Where the density is highest, or sharpest: the generic integrals concentrate their nodes there."""
        own = type(self).log_kernel is not CircularDistribution.log_kernel
        return find_peak(self.log_kernel if own else self.log_density, jnp.zeros(self.batch_shape))

    @property
    def landmarks(self) -> tuple[Array, ...]:
        """The angles at which the distribution function may jump, bend or be steepest."""
        return self.atoms or (self.peak,)

    # The distribution function

    @_compiled()
    def cdf(self, value: Array, origin: Array = 0.0) -> Array:
        """P(`[origin, value]`), extended to all reals so that each turn adds the mass of the circle."""
        value, origin = floats(value, origin)
        mass = jnp.exp(self.log_arc_prob(jnp.minimum(origin, value), jnp.abs(value - origin)))
        return jnp.where(value >= origin, mass, -mass) + jnp.exp(self.log_atom(value))

    @_compiled()
    def icdf(self, q: Array, origin: Array = 0.0) -> Array:
        """The least angle at which `cdf` reaches `q`."""
        q, origin = floats(q, origin)
        circle = -jnp.expm1(self.log_calm)
        turns = jnp.where((q < 0) | (q > circle), jnp.floor(q / circle), 0.0)
        q = q - turns * circle
        q, origin, _ = jnp.broadcast_arrays(q, origin, circle)
        value = solve_increasing(
            lambda x: (self.cdf(x, origin) - q, jnp.exp(self.log_density(x))), origin, origin + TAU
        )
        for atom in self.atoms:
            near = jnp.abs(signed(value - atom)) <= 4 * tie_tolerance(value)
            value = jnp.where(near, atom + TAU * jnp.round((value - atom) / TAU), value)
        return value + TAU * turns

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw angles in `[0, 2 pi)`, and NaN for a calm."""
        return self._sample(key, tuple(sample_shape) + self.batch_shape)

    @_compiled("shape")
    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return wrap(self.draw(key, shape))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draws of a full shape, on any turn of the circle."""
        q = jax.random.uniform(key, shape)
        return jnp.where(q < -jnp.expm1(self.log_calm), self.icdf(q), jnp.nan)

    # Moments

    @_compiled("order")
    def moment(self, order: int = 1) -> Array:
        """The complex trigonometric moment E[exp(i order angle)], among the values that have a direction."""
        return self.partial_moment(order, self.peak, TAU, -jnp.log1p(-jnp.exp(self.log_calm)))

    def partial_moment(self, order: int, start: Array, width: Array, log_factor: Array) -> Array:
        """The integral of exp(i order angle) over an arc of at most a turn, atoms included, times exp(log_factor)."""
        start, width, peak = floats(start, width, jnp.broadcast_to(self.peak, self.batch_shape))
        nodes, weights = arc_nodes(start, width, peak, self.quadrature_nodes)
        return jnp.sum(
            jnp.exp(safe_log(weights) + self.log_density(nodes) + log_factor) * jnp.exp(1j * order * nodes), axis=0
        )

    @property
    def mean(self) -> Array:
        """The mean direction, in `[0, 2 pi)`."""
        return wrap(jnp.angle(self.moment(1)))

    @property
    def resultant_length(self) -> Array:
        """The mean resultant length: 0 for the uniform distribution and 1 for a single point."""
        return jnp.abs(self.moment(1))

    @property
    def variance(self) -> Array:
        """The circular variance, one minus the mean resultant length."""
        return 1 - self.resultant_length

    def classes(self) -> list[tuple[Array, CircularDistribution]]:
        """The latent classes that a value can come from, as (log probability, distribution)."""
        return [(0.0, self)]


class Adapted(CircularDistribution):
    """Any NumPyro distribution whose `log_prob` is a density on [-pi, pi], given the generic methods."""

    pytree_data_fields = ("base",)

    def __init__(self, base: Distribution) -> None:
        self.base = base
        Distribution.__init__(self, batch_shape=base.batch_shape)

    def log_density(self, value: Array) -> Array:
        return self.base.log_prob(jnp.clip(signed(*floats(value)), -math.pi, math.pi))


def as_circular(distribution: Any) -> CircularDistribution:
    """A circjax distribution as it is, and any other NumPyro distribution adapted."""
    if isinstance(distribution, ExpandedDistribution):
        return as_circular(distribution.base_dist)
    if isinstance(distribution, CircularDistribution):
        return distribution
    if not isinstance(distribution, Distribution) or distribution.event_shape:
        raise ModelError(
            f"Expected a distribution of one angle, such as cj.VonMises(0.0, 1.0), but got {distribution!r}."
        )
    return Adapted(distribution)
