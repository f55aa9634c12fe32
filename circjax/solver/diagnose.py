"""What kind of point the optimiser stopped at."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from circjax.models.coordinates import Coordinates, Plane
from circjax.models.formulas import AngularTerm, LinearTerm
from circjax.models.links import CircularTerm, Constant
from circjax.models.parameters import Parameter, Params
from circjax.models.rows import Blocks
from circjax.models.structure import Structure
from circjax.numerics.angles import TAU, signed, split_turns, tie_tolerance
from circjax.numerics.arrays import Array
from circjax.solver.loop import Point, tolerance
from circjax.solver.newton import longest_step, shortened
from circjax.solver.status import Status

# A parameter is still running if one more Newton step would move it this far on its link's scale.
_RUNNING = 0.01
# It is lost if its standard error on that scale, for one row, is larger than this.
_LOST = 1e3
# A Möbius link is on the boundary when |omega| is below this: it is constant but for a jump.
_CREEP = 2e-4
# A component is spurious if it holds fewer rows than this, and is this much narrower than the widest.
_FEW_ROWS, _NARROW = 5, 0.1
# The log-likelihood that a saturated link can gain from the outliers among rows with no slope at all.
_CHANCE_GAIN = 7.0


class Diagnosis(NamedTuple):
    status: Array
    running: Array
    """For each free parameter: 1 if it is heading for the top of its range, -1 for the bottom, else 0."""
    undefined: Array
    """For each free parameter, whether it is a direction that the data leave undefined."""


def _largest_concentration(dtype: Array) -> float:
    return 1e12 if dtype == jnp.float64 else 1e6


def near_unit_circle(structure: Structure, params: Params, within: float = _CREEP) -> Array:
    found = jnp.array(False)
    for term in structure.terms:
        if isinstance(term, CircularTerm) and term.parameters[2].name in params:
            omega = term.link.to_polar(*((structure.fixed | params)[p.name] for p in term.parameters))[2]
            found |= jnp.abs(omega) < within
    return found


def _spread(parameter: Parameter, value: Array) -> Array:
    """Roughly one minus the resultant length, for a concentration."""
    return 1 / (1 + 2 * value) if math.isinf(parameter.high) else 1 - value


def _unbounded(structure: Structure) -> list[Parameter]:
    """The free concentrations at whose top the distribution is a single point."""
    return [p for p in structure.free if p.role == "concentration" and p.high >= 1]


def escaped(structure: Structure, params: Params) -> Array:
    """Whether a concentration has all but reached infinity, or a Möbius link the unit circle."""
    found = near_unit_circle(structure, params, _CREEP / 20)
    for p in _unbounded(structure):
        found |= _spread(p, params[p.name]) < 0.5 / _largest_concentration(params[p.name].dtype)
    return found


def share_a_point(blocks: Blocks, near: Array) -> Array:
    """Whether all the closed arcs and exact values have a common point, judged on the side nearest `near`.

    The gradient vanishes along the way to such a point, so the optimiser alone could take it for a maximum.
    """
    low, high, exact, outside = map(jnp.asarray, (-jnp.inf, jnp.inf, False, False))
    for rows in blocks:
        turns, rest = split_turns(rows.width)
        middle = signed(rows.start + rest / 2 - near)
        short = rows.directed & (turns == 0)
        low = jnp.maximum(low, jnp.max(jnp.where(short, middle - rest / 2, -jnp.inf)))
        high = jnp.minimum(high, jnp.min(jnp.where(short, middle + rest / 2, jnp.inf)))
        exact |= jnp.any(short & (rows.width == 0))
        # An arc longer than a turn costs a bounded amount, which only an exact value's density outweighs.
        outside |= jnp.any(rows.directed & (turns > 0) & (rest > 0) & (jnp.abs(middle) > rest / 2))
    return (low <= high + tie_tolerance(near)) & (high - low < TAU) & (exact | ~outside)


def diagnose(coordinates: Coordinates, anchor: Params, point: Point, blocks: Blocks, weight: Array) -> Diagnosis:
    """Classify the end of one run of the optimiser. `weight` is the data's total weight."""
    structure, dtype = coordinates.structure, point.x.dtype
    eps, free = jnp.finfo(dtype).eps, structure.free
    here = coordinates.fractions(point.x, anchor)
    ahead = coordinates.fractions(point.x + shortened(point.step, point.x), anchor)
    gone, creeping = escaped(structure, here), near_unit_circle(structure, here)
    # Beside the unit circle the Hessian says nothing reliable about the other parameters.
    settled = ((point.decrement < 1e4 * tolerance(dtype)) | gone) & ~creeping
    planes = [chart for chart in coordinates.charts if isinstance(chart, Plane)]
    balanced = {chart.direction.name: here[chart.radius.name] < 10 * eps**0.5 for chart in planes}

    running = {}
    for p in free:
        move = (p.link(ahead[p.name]) - p.link(here[p.name])) * structure.scales.get(p.name, 1.0)
        # At an end of its range a parameter's link is infinite.
        move = jnp.where(jnp.isnan(move), p.link(here[p.name]), move)
        running[p.name] = jnp.where(settled & (jnp.abs(move) > _RUNNING), jnp.sign(move), 0.0)
        if p.is_angle or p.role == "mobius" or p.stem == "omega":
            running[p.name] = jnp.zeros((), dtype)
    for chart in planes:  # the middle of a plane is an ordinary point
        running[chart.radius.name] = jnp.where(here[chart.radius.name] < 0.01, 0.0, running[chart.radius.name].clip(0))

    # Along a curved valley the Newton step can stall while the likelihood is all but flat in the concentration.
    slopes = jax.jacfwd(
        lambda x: {p.name: p.link(v) for p, v in zip(free, coordinates.fractions(x, anchor).values(), strict=True)}
    )(point.x)
    lost = {
        name: settled & (jnp.linalg.norm(slope @ point.curvature.root) * structure.scales.get(name, 1.0) > _LOST)
        for name, slope in slopes.items()
    }

    infinite = _formula_runs_up(structure, here, ahead, lost, blocks) & (settled | (point.value < -10))
    one_peak = len(structure.components) == 1 and all(kind == "calm" for kind, _ in structure.spikes)
    for p in _unbounded(structure):
        spread, surely = _spread(p, here[p.name]), jnp.array(False)
        at_top = spread < 500 / _largest_concentration(dtype)
        if one_peak and (pair := structure.constants(0, structure.direction_name, p.stem)):
            at_top, surely = at_top & gone, share_a_point(blocks, here[pair[0].name])
        running[p.name] = jnp.where(at_top | surely | (lost[p.name] & (spread < 0.15)), 1.0, running[p.name])
        infinite |= surely | ((running[p.name] > 0) & _top_is_a_point(structure, here, p))
    mixed = len(structure.components) > 1 or any(kind in ("kappa", "rho") for kind, _ in structure.spikes)

    flat = jnp.any(jnp.abs(jnp.diag(point.hessian)) * longest_step(point.x) ** 2 < eps**0.7)
    moving = jnp.array([running[p.name] for p in free], dtype)
    no_direction = jnp.any(jnp.array(list(balanced.values()), bool))
    if len(free) == 1 and free[0].is_angle:
        balanced, no_direction = {free[0].name: flat}, flat
    verdicts = {
        Status.NOT_FINITE: ~jnp.isfinite(point.value),
        Status.COLLAPSED: (infinite & mixed)
        | _spurious(structure, here, jnp.maximum(weight, sum(jnp.sum(rows.weights > 0) for rows in blocks))),
        Status.NO_FINITE_MAXIMUM: infinite,
        Status.BOUNDARY: creeping | (jnp.any(moving != 0) & ~no_direction),
        Status.MAX_STEPS: ~settled,
        Status.NO_DIRECTION: no_direction,
        Status.SINGULAR: flat | (point.curvature.lowest < eps**0.6),
    }
    status = jnp.array(int(Status.CONVERGED))
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, int(verdict), status)
    return Diagnosis(status, moving, jnp.array([balanced.get(p.name, False) for p in free], bool))


def handicap(structure: Structure, params: Params, blocks: Blocks, weight: Array) -> Array:
    """By how much this maximum must beat the others to be preferred.

    With a huge slope 2 atan is flat but for a jump, which can be laid on a few outliers. In small samples that
    often beats the true slope.
    """
    found = jnp.array(False)
    for term in structure.terms:
        if isinstance(term, AngularTerm):
            flat = (rows.weights * term.saturated(structure.fixed | params, rows.covariates) for rows in blocks)
            found |= sum(map(jnp.sum, flat)) > 2 / 3 * weight
    return jnp.where(found, _CHANCE_GAIN, 0.0)


def _top_is_a_point(structure: Structure, params: Params, concentration: Parameter) -> Array:
    """False where an infinite concentration is an ordinary distribution, and so a boundary of the family."""
    terms = structure.components[concentration.component or 0]
    shape = {name: term(structure.fixed | params, {}) for name, term in terms if isinstance(term, Constant)}
    return getattr(structure.family, "_top_is_a_point", lambda _: True)(shape)


def _formula_runs_up(structure: Structure, here: Params, ahead: Params, lost: Params, blocks: Blocks) -> Array:
    """Whether a concentration that has a formula is heading for infinity in some row."""
    found = jnp.array(False)
    for term in structure.terms:
        if isinstance(term, LinearTerm) and term.target.role == "concentration" and term.target.high >= 1:
            for rows in blocks:
                now, later = (term.predictor(structure.fixed | params, rows.covariates) for params in (here, ahead))
                adrift = (later - now > _RUNNING) | jnp.array([lost.get(p.name, False) for p in term.parameters]).any()
                found |= jnp.any(rows.directed & ((adrift & (now > 3)) | (now > 25)))
    return found


def _spurious(structure: Structure, params: Params, weight: Array) -> Array:
    """Whether a narrow component sits on a handful of rows: a local maximum that says nothing of the population."""
    terms = [dict(terms).get(structure.concentration_name or "") for terms in structure.components]
    free = [term.parameter for term in terms if isinstance(term, Constant) and term.parameter.name in params]
    if not structure.weights or len(free) < len(terms):
        return jnp.array(False)
    widths = jnp.sqrt(jnp.stack([_spread(p, params[p.name]) for p in free]))
    rows = weight * jnp.stack([(structure.fixed | params)[p.name] for p in structure.weights])
    return jnp.any((rows < _FEW_ROWS) & (widths < _NARROW * jnp.max(widths)))
