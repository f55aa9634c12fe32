"""The far ends of a model's parameters, where a likelihood can rise without saying anything of the population."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from circjax.distributions.families.smooth import SHARPEST
from circjax.models.coordinates import Frame
from circjax.models.links.formulas import AngularTerm, LinearTerm
from circjax.models.links.mobius import Mobius
from circjax.models.links.terms import Constant, LinkTerm, Term
from circjax.models.parameters import Parameter, Params
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.angles import TAU, split_turns, tie_tolerance, wrap
from circjax.numerics.arrays import Array, namespace, repeat_while

# A Möbius link is on the boundary when |omega| is below this: it is constant but for a jump.
CREEP = 2e-4
# A component is spurious if it holds fewer rows than this, and is this much narrower than the widest.
FEW_ROWS, _NARROW = 5, 0.1
# On its link's scale, a concentration beyond the first is infinite, and 2 atan beyond the second is a jump.
HIGHEST_PREDICTOR, _JUMP = 22.0, 1e5
_NOTHING_HELD = Frame({}, {})


def largest_concentration(like: Array) -> float:
    return 1e12 if like.dtype == np.float64 else 1e6


def spread_of(parameter: Parameter, value: Array) -> Array:
    """Roughly one minus the resultant length, for a concentration."""
    return 1 / (1 + 2 * value) if math.isinf(parameter.high) else 1 - value


def unbounded(structure: Structure) -> list[Parameter]:
    """The free concentrations at whose top the distribution is a single point."""
    return [p for p in structure.free if p.role == "concentration" and p.high >= 1]


def is_unbounded_formula(term: Term) -> bool:
    return isinstance(term, LinearTerm) and term.target.role == "concentration" and term.target.high >= 1


def stepping_formulas(structure: Structure) -> list[LinearTerm]:
    """Those for a concentration whose top is an ordinary distribution, as the cardioid's is. They can become steps."""
    terms = (dict(terms).get(structure.concentration_name or "") for terms in structure.components)
    return [
        term
        for term in terms
        if isinstance(term, LinearTerm) and term.target.high <= 1 and not is_unbounded_formula(term)
    ]


def constant_arguments(structure: Structure, params: Params, component: int) -> Params:
    terms = structure.components[component]
    return {name: term(structure.fixed | params, {}) for name, term in terms if isinstance(term, Constant)}


def peak_width(structure: Structure, arguments: Params) -> Array | None:
    """Roughly how wide the peak of a component is, in radians, if its family can tell from these arguments."""
    try:
        return structure.family.peak_width(arguments)
    except (AttributeError, KeyError):
        return None


def near_unit_circle(
    structure: Structure, params: Params, within: float = CREEP, frame: Frame = _NOTHING_HELD
) -> Array:
    found: Array = False
    for term in structure.terms:
        if isinstance(term, LinkTerm) and isinstance(term.link, Mobius) and term.parameters[2].name in params:
            omega = term.link.to_polar(*((structure.fixed | params)[p.name] for p in term.parameters))[2]
            found = found | ((abs(omega) < within) & (frame.holds(term.parameters[2]) ^ True))
    return found


def is_a_needle(structure: Structure, params: Params, component: int) -> Array:
    """Whether a shape parameter has made a component's peak all but a point."""
    if structure.is_smooth:
        terms = [term for _, term in structure.components[0] if not term.key]
        return (
            bool(terms)
            and structure.family.sharpness(*(term(structure.fixed | params, {}) for term in terms)) > SHARPEST
        )
    width = peak_width(structure, constant_arguments(structure, params, component))
    if width is None or not params or not any(p.component in (None, component) for p in unbounded(structure)):
        return False
    return width < largest_concentration(next(iter(params.values()))) ** -0.5


def has_needle_rows(structure: Structure, params: Params, rows: Rows) -> Array:
    """Whether a formula for the concentration, with a shape parameter, has made some row's peak all but a point."""
    found: Array = False
    for terms in structure.components:
        if len(terms) > 2 and any(is_unbounded_formula(term) for _, term in terms):
            by_row = structure.fixed | {name: value[..., None] for name, value in params.items()}
            width = peak_width(structure, {name: term(by_row, rows.covariates) for name, term in terms})
            if width is not None:
                found = found | (rows.directed & (width < largest_concentration(width) ** -0.5)).any(axis=-1)
    return found


def rows_worth(rows: Rows, weight: Array) -> Array:
    """How many exact values the data are worth, from a selection of their `rows` and their total `weight`.

    Wide arcs fit a needle as well as any other peak, so they lend it weight without being evidence for it.
    """
    xp = namespace(rows.weights, weight)
    clarity = xp.sum(rows.weights * rows.directed * rows.sharpness**2, axis=-1) / xp.sum(rows.weights, axis=-1)
    return clarity * xp.maximum(weight, xp.sum(rows.weights > 0, axis=-1))


def spurious(
    structure: Structure, params: Params, rows: Array, narrow: float = _NARROW, frame: Frame = _NOTHING_HELD
) -> Array:
    """Whether a narrow component sits on a handful of rows: a local maximum that says nothing of the population."""
    terms = [dict(terms).get(structure.concentration_name or "") for terms in structure.components]
    free = [term.parameter for term in terms if isinstance(term, Constant) and term.parameter.name in params]
    if not structure.weights or len(free) < len(terms):
        return False
    xp = namespace(*params.values())
    known = [peak_width(structure, constant_arguments(structure, params, k)) for k in range(len(free))]
    widths = xp.stack(
        [spread_of(p, params[p.name]) ** 0.5 if w is None else w for p, w in zip(free, known, strict=True)]
    )
    held = rows * xp.stack(
        xp.broadcast_arrays(*((structure.fixed | params)[p.name] for p in structure.weights), widths[0])[:-1]
    )
    return xp.any((held < FEW_ROWS) & (widths < narrow * xp.max(widths, axis=0)), axis=0) & (frame.holds(*free) ^ True)


def escaped(structure: Structure, params: Params, frame: Frame, rows: Rows, count: Array) -> Array:
    """Whether going on is useless: a peak has all but become a point, or a link a jump. `count` is `rows_worth`."""
    found = near_unit_circle(structure, params, CREEP / 20, frame) | spurious(
        structure, params, count, _NARROW / 20, frame
    )
    found = found | has_needle_rows(structure, params, rows)
    for term in structure.terms:
        steep = isinstance(term, AngularTerm) and bool(term.slopes)
        if steep or is_unbounded_formula(term):
            by_row = structure.fixed | {name: value[..., None] for name, value in params.items()}
            predictor = term.predictor(by_row, rows.covariates)  # type: ignore[attr-defined]
            beyond = abs(predictor) > _JUMP if steep else predictor > HIGHEST_PREDICTOR
            found = found | ((beyond & rows.directed).sum(axis=-1) > steep * rows.directed.sum(axis=-1) / 2)
    for p in unbounded(structure):
        at_top = spread_of(p, params[p.name]) < 0.5 / largest_concentration(params[p.name])
        found = found | (at_top & (frame.holds(p) ^ True))
    for k in range(len(structure.components)):
        found = found | (is_a_needle(structure, params, k) & (frame.holds(*unbounded(structure)) ^ True))
    return found


def has_one_peak(structure: Structure) -> bool:
    """Whether every row has the same single peak, with a free direction and a concentration that can be infinite."""
    plain = len(structure.components) == 1 and all(kind == "calm" for kind, _ in structure.spikes)
    pairs = (structure.constants(0, structure.direction_name, p.stem) for p in unbounded(structure))
    return plain and not structure.effects and (any(pairs) or (structure.is_smooth and not structure.terms[0].key))


def common_point(rows: Rows) -> Array:
    """A point of every closed arc and exact value, and of every window; NaN if there is none.

    The likelihood then rises for ever with the concentration. Its gradient vanishes on the way, so the optimiser alone
    could take some other place for a maximum.
    """
    xp = namespace(rows.start, rows.width, rows.weights)
    turns, rest = split_turns(rows.width)
    exact = xp.any(rows.directed & (rows.width == 0), axis=-1, keepdims=True)
    # An arc longer than a turn costs a bounded amount outside its remainder, which an exact value's density outweighs.
    binding = rows.directed & ((turns == 0) | ((rest > 0) & ~exact))
    start, width = rows.start, xp.where(binding, rest, TAU)
    if rows.window is not None:
        window_start, window_width = (xp.broadcast_to(end, start.shape) for end in rows.window)
        start = xp.concatenate([start, window_start], axis=-1)
        width = xp.concatenate([width, xp.where(rows.directed, window_width, TAU)], axis=-1)
    shortest = xp.argmin(width, axis=-1, keepdims=True)
    origin, reach = (xp.take_along_axis(part, shortest, -1)[..., 0] for part in (start, width))
    tie = tie_tolerance(start)

    def jump(state: tuple[Array, Array]) -> Any:
        """Go along the shortest arc, past the farthest end of the gaps that hold the place reached."""
        into_arc = wrap(origin[..., None] + state[0][..., None] - start + tie)
        step = xp.max(xp.where(into_arc > width + 2 * tie, TAU - into_arc + tie, 0.0), axis=-1)
        return state[0] + step, (step > 0) & (state[0] + step <= reach + tie)

    state = xp.zeros_like(reach), xp.ones(reach.shape, bool)
    place = repeat_while(lambda state: xp.any(state[1]), jump, state, xp is not np)[0]
    room = xp.min(xp.where(width < TAU, width - wrap(origin[..., None] + place[..., None] - start + tie), TAU), axis=-1)
    return xp.where((place <= reach + tie) & (reach < TAU), origin + place + xp.maximum(room, 0.0) / 2, xp.nan)
