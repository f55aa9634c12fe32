"""The far ends of a model's parameters, where a likelihood can rise without saying anything of the population.

All of it takes NumPy or JAX arrays, with any leading axes over runs.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from circjax.likelihood.charts import ChartFrame
from circjax.likelihood.links.terms import Term
from circjax.likelihood.parameters import Parameter, Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Booleans, Flags, Floats, namespace

# A Möbius link is on the boundary when |omega| is below this: it is constant but for a jump.
ON_THE_EDGE = 2e-4
# A component is degenerate if it holds fewer rows than this, and is this much narrower than the widest.
FEW_ROWS, _NARROW = 5, 0.1
# A run is stopped this many times further out than where it would be judged degenerate, as it may yet turn back.
_BEYOND_RETURN = 20
# On its link's scale, a concentration beyond the first is infinite, and 2 atan beyond the second is a jump.
HIGHEST_PREDICTOR, _JUMP = 22.0, 1e5
_NOTHING_HELD = ChartFrame({}, {})


def any_of(flags: Iterable[Flags]) -> Flags:
    return functools.reduce(operator.or_, flags, False)


def negated(flag: Flags) -> Flags:
    return not flag if isinstance(flag, bool) else ~flag


def largest_concentration(like: Floats) -> float:
    """Beyond this a kappa is infinite, as far as this precision can tell."""
    return 1e12 if like.dtype == np.float64 else 1e9


def least_variance(like: Floats, parameter: Parameter) -> float:
    """The `circular_variance` below which a peak is a point. A bounded concentration also runs out of digits."""
    rounding = 0.0 if math.isinf(parameter.high) else 8 * float(np.finfo(like.dtype).eps)
    return max(0.5 / largest_concentration(like), rounding)


def circular_variance(parameter: Parameter, value: Floats) -> Floats:
    """Roughly one minus the resultant length, for a concentration."""
    return 1 / (1 + 2 * value) if math.isinf(parameter.high) else 1 - value


def unbounded(structure: Structure) -> list[Parameter]:
    """The free concentrations at whose top the distribution is a single point."""
    return [p for p in structure.free if p.can_make_a_point]


def is_unbounded_formula(term: Term) -> bool:
    return term.is_linked_formula and term.target.can_make_a_point


def shared_arguments(structure: Structure, params: Params, component: int) -> Params:
    """Those of a component that are the same for all rows."""
    terms = structure.components[component]
    return {name: term(structure.fixed | params, {}) for name, term in terms if not term.key}


def peak_width(structure: Structure, arguments: Params) -> Floats | None:
    """Roughly how wide the peak of a component is, in radians, if its family can tell from these arguments."""
    try:
        return structure.traits.peak_width(arguments)
    except KeyError:
        return None


def _is_a_point(structure: Structure, width: Floats) -> Booleans:
    return width < max(largest_concentration(width) ** -0.5, structure.traits.narrowest_peak)


def near_unit_circle(
    structure: Structure, params: Params, within: float = ON_THE_EDGE, frame: ChartFrame = _NOTHING_HELD
) -> Flags:
    """Whether a Möbius link has |omega| this near 0, and is free to move."""
    found = []
    for term in structure.terms:
        if term.polar_link is not None and (last := term.polar_parameters[-1]).name in params:
            omega = term.polar_link.to_polar(*((structure.fixed | params)[p.name] for p in term.polar_parameters))[2]
            found.append((abs(omega) < within) & negated(frame.holds(last)))
    return any_of(found)


def peak_is_a_point(structure: Structure, params: Params, component: int) -> Flags:
    """Whether its free parameters have made a component's peak all but a point, for every row."""
    can_narrow = structure.has_free_shape or any(p.component in (None, component) for p in unbounded(structure))
    width = peak_width(structure, shared_arguments(structure, params, component)) if params and can_narrow else None
    return False if width is None else _is_a_point(structure, width)


def rows_on_a_point(structure: Structure, by_row: Params, rows: Rows) -> Flags:
    """Whether a formula for the concentration, with a shape parameter, has made some row's peak all but a point.

    The parameters `by_row` broadcast against the rows, and include the fixed ones.
    """
    found = []
    for terms in structure.components:
        if len(terms) > 2 and any(is_unbounded_formula(term) for _, term in terms):
            width = peak_width(structure, {name: term(by_row, rows.covariates) for name, term in terms})
            if width is not None:
                found.append((rows.directed & _is_a_point(structure, width)).any(axis=-1))
    return any_of(found)


def rows_worth(rows: Rows, weight: Floats) -> Floats:
    """How many exact values the data are worth, from a selection of their `rows` and their total `weight`.

    Wide arcs fit a narrow peak as well as any other, so they lend it weight without being evidence for it.
    """
    xp = namespace(rows.weights, weight)
    counted = rows.weights if rows.calm is None else rows.weights * ~rows.calm
    clarity = xp.sum(counted * rows.sharpness**2, axis=-1) / xp.sum(rows.weights, axis=-1)
    return clarity * xp.maximum(weight, xp.count_nonzero(rows.weights, axis=-1))


def has_degenerate_component(
    structure: Structure, params: Params, rows: Floats, narrow: float = _NARROW, frame: ChartFrame = _NOTHING_HELD
) -> Flags:
    """Whether a narrow component sits on a handful of the `rows`, which are counted by `rows_worth`."""
    terms = [dict(terms).get(structure.concentration_name or "") for terms in structure.components]
    free = [term.target for term in terms if term is not None and term.is_constant and term.target.name in params]
    if not structure.weights or structure.log_odds or len(free) < len(terms):
        return False
    widths = []
    for k, p in enumerate(free):
        known = peak_width(structure, shared_arguments(structure, params, k))
        widths.append(circular_variance(p, params[p.name]) ** 0.5 if known is None else known)
    widest = functools.reduce(namespace(*widths).maximum, widths)
    shares = ((structure.fixed | params)[p.name] for p in structure.weights)
    each = ((rows * share < FEW_ROWS) & (width < narrow * widest) for share, width in zip(shares, widths, strict=True))
    return any_of(each) & negated(frame.holds(*free))


def signs_of_divergence(
    structure: Structure, params: Params, frame: ChartFrame, rows: Rows, count: Floats
) -> jax.Array:
    """A vector that adds up over blocks of rows. Any positive total says that going on is useless.

    That is when a peak has all but become a point, or a link a jump. `count` is `rows_worth`.
    """
    by_row = structure.fixed | params
    is_free_to_narrow = negated(frame.holds(*unbounded(structure)))
    signs = [
        near_unit_circle(structure, params, ON_THE_EDGE / _BEYOND_RETURN, frame),
        has_degenerate_component(structure, params, count, _NARROW / _BEYOND_RETURN, frame),
        rows_on_a_point(structure, by_row, rows),
        *(peak_is_a_point(structure, params, k) & is_free_to_narrow for k in range(len(structure.components))),
    ]
    for p in unbounded(structure):
        is_at_top = circular_variance(p, params[p.name]) < least_variance(params[p.name], p)
        signs.append(is_at_top & negated(frame.holds(p)))
    majorities = []
    for term in structure.terms:
        if is_unbounded_formula(term):
            signs.append(rows.directed & (term.linked(by_row, rows.covariates) > HIGHEST_PREDICTOR))
        elif term.can_jump and term.gives_angle:
            has_jumped = jnp.abs(term.linked(by_row, rows.covariates)) > _JUMP
            majorities.append(jnp.sum(rows.directed * jnp.where(has_jumped, 1, -1)))
    return jnp.array([any_of(jnp.any(sign) for sign in signs if sign is not False), *majorities], rows.start.dtype)


def has_one_peak(structure: Structure) -> bool:
    """Whether every row has the same single peak, with a free direction and a concentration that can be infinite."""
    if len(structure.components) > 1 or structure.has_placed_spikes or structure.has_effects:
        return False
    if structure.has_free_shape:
        return not structure.terms[0].key
    return any(structure.constants(0, structure.direction_name, p.stem) for p in unbounded(structure))
