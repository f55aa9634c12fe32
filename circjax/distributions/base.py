"""What every circular distribution offers, and the generic code that derives it from a log density."""

from __future__ import annotations

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints, kl_divergence

from circjax.distributions import generic
from circjax.distributions.compiling import compiled, survives_jit
from circjax.distributions.information import expected_log_ratio
from circjax.distributions.rotation import unturned
from circjax.distributions.support import angle, is_angle
from circjax.distributions.traits import Traits
from circjax.errors import ModelError
from circjax.numerics.angles import TAU, signed, split_turns, tie_tolerance, wrap
from circjax.numerics.arrays import Array, broadcasting, floats, is_traced
from circjax.numerics.integrals.panels import BORNE
from circjax.numerics.integrals.quadrature import find_peak
from circjax.numerics.logspace import log_add, log_sum, safe_log
from circjax.numerics.roots import as_root, solve_increasing


class CircularDistribution(Traits, Distribution):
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
    """Nodes with which the generic integral starts. It adds more where they are needed, up to 24 times as many."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in {"log_kernel", "log_density", "log_atom", "log_prob", "moment", "entropy"} & vars(cls).keys():
            setattr(cls, name, broadcasting(vars(cls)[name]))

    def __init__(self, *args: Array, validate_args: bool | None = None, **kwargs: Array) -> None:
        names = list(self.arg_constraints)
        given = dict(zip(names, args, strict=False)) | kwargs
        if set(given) != set(names) or len(args) + len(kwargs) != len(names):
            raise TypeError(f"{type(self).__name__} takes the parameters {', '.join(names)}, each once.")
        for name, value in given.items():
            setattr(self, name, jnp.asarray(value) if isinstance(value, list | tuple) else value)
        shape = jnp.broadcast_shapes(*(jnp.shape(getattr(self, name)) for name in names))
        Distribution.__init__(self, batch_shape=shape, validate_args=validate_args)

    @broadcasting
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

    # Scores

    def log_kernel(self, value: Array) -> Array:
        """The log density up to a constant."""
        raise NotImplementedError(f"{type(self).__name__} must define log_prob or log_kernel.")

    @broadcasting
    def log_density(self, value: Array) -> Array:
        """The log density, per radian, of the part that is neither atom nor calm."""
        (value,) = floats(value)
        if type(self).log_prob is not CircularDistribution.log_prob:
            return self.log_prob(signed(value))
        return self.log_kernel(value) - self._log_normaliser

    @classmethod
    def _is_given_by_kernel(cls) -> bool:
        return (cls.log_prob, cls.log_density) == (CircularDistribution.log_prob, CircularDistribution.log_density)

    def log_shape(self, value: Array) -> Array:
        """The log density or the kernel, whichever the family defines."""
        return self.log_kernel(value) if self._is_given_by_kernel() else self.log_density(value)

    @property
    def _log_normaliser(self) -> Array:
        return generic.log_integral(unturned(self)[0], -math.pi, TAU)

    def on_grid(self, grid: Array) -> Array:
        """The density at equally spaced angles on the leading axis, which normalise a kernel by themselves.

        If they miss a peak, their mean falls short of the density's, so that whoever uses them can tell.
        """
        if not self._is_given_by_kernel():
            return jnp.exp(self.log_density(grid))
        logs = self.log_kernel(grid)
        heights = jax.nn.softmax(logs, axis=0) * (len(grid) / TAU)
        if self.is_verified:
            return heights
        held = jax.lax.stop_gradient(self) if survives_jit(self) else self
        log_normaliser = generic.log_integral(unturned(held)[0], -math.pi, TAU)
        log_seen = jax.lax.stop_gradient(log_sum(logs) + math.log(TAU / len(grid)) - log_normaliser)
        return heights * jnp.where(abs(log_seen) < BORNE[logs.dtype.name], 1.0, jnp.exp(log_seen))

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

    @compiled()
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

    def log_arc_prob(self, start: Array, width: Array) -> Array:
        """The log probability of `[start, start + width)`. Each whole turn adds the mass of the circle."""
        return self._checked(self._log_arc_prob(start, width), start, width, least=0.0)

    def _checked(self, result: Array, start: Array, extent: Array, least: float) -> Array:
        """Outside JAX's transformations, say why the generic integral of a proper arc is NaN."""
        if not is_traced(result) and generic.integrates_generically(self):
            is_proper = np.isfinite(start) & np.isfinite(extent) & (np.asarray(extent) >= least)
            if np.any(np.isnan(result) & is_proper):
                raise ModelError(f"{self!r} cannot be integrated. {generic.REMEDY}")
        return result

    @classmethod
    def has_own_arcs(cls) -> bool:
        """Whether arc probabilities come from something better than the generic integral."""
        inherited = CircularDistribution.log_arc, CircularDistribution._log_short_arc
        return (cls.log_arc, cls._log_short_arc) != inherited

    @compiled()
    def _log_arc_prob(self, start: Array, width: Array) -> Array:
        start, width = floats(start, width)
        empty = width <= 0
        score = self.log_arc(start, jnp.where(empty, 0.01, width))
        return jnp.where(empty, jnp.where(width == 0, -jnp.inf, jnp.nan), score)

    def log_arc(self, start: Array, width: Array) -> Array:
        """`log_arc_prob` for a width that is known to be positive."""
        turns, rest = split_turns(width)
        # A whole circle goes through the family's own formula, so that a wrong constant shows.
        turns = jnp.where(rest > 0, turns, turns - 1)
        rest = jnp.where(rest > 0, rest, rest + TAU)
        return log_add(safe_log(turns), self._log_short_arc(start, rest))

    def _log_short_arc(self, start: Array, width: Array) -> Array:
        """`log_arc_prob` for a width in (0, 2 pi]. A family with a closed form overrides this."""
        shape, turn = unturned(self)
        log_integral = generic.log_integral(shape, start - turn, width)
        return log_integral - self._log_normaliser if self._is_given_by_kernel() else log_integral

    @property
    def special_angles(self) -> tuple[Array, ...]:
        """Where the generic integral looks for a peak, however sharp: the family's angles, and its own `peak`."""
        angles = tuple(getattr(self, name) for name, rule in self.arg_constraints.items() if is_angle(rule))
        return angles if type(self).peak is CircularDistribution.peak else (*angles, self.peak)

    @property
    def peak(self) -> Array:
        """Where the density is highest, or sharpest."""
        if self.has_own_arcs():
            return find_peak(self.log_shape, jnp.zeros(self.batch_shape))
        return generic.peaks(self)[0]

    def highest_of(self, *angles: Array) -> Array:
        """Whichever of these angles has the highest density; the first if they tie."""
        *candidates, _ = jnp.broadcast_arrays(*floats(*angles), jnp.zeros(self.batch_shape))
        stacked = jnp.stack(candidates)
        heights = jax.lax.stop_gradient(self.log_density(stacked))
        # A search can beat an exact peak by rounding alone.
        is_top = heights >= heights.max(axis=0) - 10 * jnp.finfo(heights.dtype).eps
        return jnp.take_along_axis(stacked, jnp.argmax(is_top, axis=0)[None], axis=0)[0]

    @property
    def landmarks(self) -> tuple[Array, ...]:
        """The angles at which the distribution function may jump, bend or be steepest."""
        if self.has_own_arcs() or self.is_verified:
            return self.atoms or (self.peak,)
        return tuple(generic.peaks(self))

    # The distribution function

    def cdf(self, value: Array, origin: Array = 0.0) -> Array:
        """P(`[origin, value]`), extended to all reals so that each turn adds the mass of the circle."""
        return self._checked(self._cdf(value, origin), origin, value, least=-math.inf)

    @compiled()
    def _cdf(self, value: Array, origin: Array) -> Array:
        value, origin, _ = jnp.broadcast_arrays(*floats(value, origin), jnp.zeros(self.batch_shape))
        ends = jnp.stack([origin, value])
        held = jax.lax.stop_gradient(ends)
        turns = jnp.floor((held[1] - held[0] + tie_tolerance(held)) / TAU)
        behind = jnp.clip(held[1] - held[0] - TAU * turns, 0.0, TAU)
        # As a share of the arcs behind and ahead it stays in [0, 1], and rises to the last digit in both tails.
        arcs = self.log_arc_prob(held, jnp.stack([behind, TAU - behind]))
        share = jnp.exp(arcs[0] - log_sum(arcs))
        mass = -jnp.expm1(self.log_calm) * (turns + share)
        if self.atoms:
            mass = jnp.minimum(mass + jnp.exp(self.log_atom(held[1])), turns + 1)
        # The mass that the ends sweep as they move is 0, but it has the right derivatives even for an empty arc.
        moved = ends - held
        gauss = 0.5 + np.array([-1, 1]).reshape(2, *(1,) * ends.ndim) / math.sqrt(12)
        swept = moved * jnp.exp(self.log_density(held + gauss.astype(held.dtype) * moved)).mean(axis=0)
        return mass + (swept[1] - swept[0])

    @compiled()
    def icdf(self, q: Array, origin: Array = 0.0) -> Array:
        """The least angle at which `cdf` reaches `q`."""
        q, origin = floats(q, origin)
        circle = -jnp.expm1(self.log_calm)
        turns = jnp.where((q < 0) | (q > circle), jnp.floor(q / circle), 0.0)
        q = q - turns * circle
        q, origin, _ = jnp.broadcast_arrays(q, origin, circle)

        def excess(x: Array) -> Array:
            return self.cdf(x, origin) - q

        def with_slope(x: Array) -> tuple[Array, Array]:
            return jax.lax.stop_gradient((excess(x), jnp.exp(self.log_density(x))))

        low = jax.lax.stop_gradient(origin)
        value = as_root(excess, solve_increasing(with_slope, low, low + TAU))
        for atom in self.atoms:
            near = jnp.abs(signed(value - atom)) <= 4 * tie_tolerance(value)
            value = jnp.where(near, atom + TAU * jnp.round((value - atom) / TAU), value)
        return value + TAU * turns

    @property
    def has_rsample(self) -> bool:
        """Whether draws have derivatives. They do unless they can jump: to an atom, to a calm, or across a gap."""
        return not (self.atoms or self.has_calm)

    @property
    def reparametrized_params(self) -> list[str]:
        return list(self.arg_constraints) if self.has_rsample else []

    @property
    def trough(self) -> Array:
        """An angle across which little probability moves as the parameters change."""
        return self.peak + math.pi

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw angles in `[0, 2 pi)`, and NaN for a calm. If `has_rsample`, they can be differentiated."""
        return self._sample(key, tuple(sample_shape) + self.batch_shape)

    @compiled("shape")
    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        value = jax.lax.stop_gradient(self.draw(key, shape))
        if self.has_rsample:  # a draw moves so as to keep its quantile (Figurnov et al., 2018)
            origin = self.trough
            value = as_root(lambda x: self.cdf(origin + wrap(x - origin), origin), value)
        return wrap(value)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draws of a full shape, on any turn of the circle."""
        q = jax.random.uniform(key, shape)
        return jnp.where(q < -jnp.expm1(self.log_calm), self.icdf(q), jnp.nan) if self.has_calm else self.icdf(q)

    # Moments

    @compiled("order")
    def moment(self, order: int = 1) -> Array:
        """The complex trigonometric moment E[exp(i order angle)], among the values that have a direction."""
        return self.partial_moment(order, self.trough - math.pi, TAU, -jnp.log1p(-jnp.exp(self.log_calm)))

    def partial_moment(self, order: int, start: Array, width: Array, log_factor: Array) -> Array:
        """The integral of exp(i order angle) over an arc of at most a turn, atoms included, times exp(log_factor)."""
        mass = jnp.exp(self.log_arc_prob(start, width) + log_factor)
        return mass * generic.mean_wave(self, start, jnp.where(width > 0, width, 0.01), order=order)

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

    @compiled()
    def entropy(self) -> Array:
        """Minus the expected `log_prob`."""
        return -expected_log_ratio(self)

    def classes(self) -> list[tuple[Array, CircularDistribution]]:
        """The latent classes that a value can come from, as (log probability, distribution)."""
        return [(0.0, self)]


@compiled()
def _divergence(p: CircularDistribution, q: CircularDistribution) -> Array:
    return expected_log_ratio(p, q)


kl_divergence.add((CircularDistribution, CircularDistribution), _divergence)
