"""Starts beside the best maximum so far. Where there are many maxima, the high ones tend to lie together."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Floats
from circjax.solver.starts.stream import RandomStream

# A start is up to this many standard errors away, but no more than this far on a bounded parameter's link.
_FARTHEST, _FARTHEST_ON_A_LINK = 10.0, 2.0
# A concentration moves further, by this much on its link's scale: rival maxima are more often sharper than flatter.
_FLATTER, _SHARPER = -1.5, 2.5


class Best(NamedTuple):
    values: Floats
    """The free parameters."""
    factor: Floats
    """R, with R R' their covariance."""


def nearby(structure: Structure, stream: RandomStream, best: Best) -> Params:
    """A few standard errors away, and with each concentration moved further."""
    xp = stream.xp
    values = best.values[..., None, :]
    noise = stream.jitter("nearby", best.factor.shape[-1]) * stream.log_uniform("distance", 1, _FARTHEST)[:, None]
    steps = xp.nan_to_num(noise @ xp.swapaxes(best.factor, -1, -2), posinf=0.0, neginf=0.0)

    # On a boundary the errors are huge. No coefficient moves by more than twice its size, and all are reined in
    # together, as their columns may nearly cancel.
    is_coefficient = np.array([not p.is_angle and math.isinf(p.low) and math.isinf(p.high) for p in structure.free])
    sizes = abs(values) + 1 / xp.array([structure.scales.get(p.name, 1.0) for p in structure.free])
    # A direction's slope moves by at most a radian for each spread of its column, so that it keeps near the band.
    is_slope = np.array([p.role == "rate" and p.column is not None for p in structure.free])
    sizes = xp.where(is_slope, (sizes - abs(values)) / 2, sizes)
    excess = xp.maximum(xp.max(is_coefficient * abs(steps) / (2 * sizes), axis=-1), 1.0)

    # Beside a slope, a level is the direction at the covariate's zero, which may be far away.
    with_slopes = {p for term in structure.terms if term.has_curves for one in term.predictors for p in one.parameters}
    starts = {}
    for j, p in enumerate(structure.free):
        if is_coefficient[j] or p in with_slopes:
            starts[p.name] = values[..., j] + steps[..., j] / excess
            continue
        value = p.inside(values[..., j], 1e-4 if p.can_make_a_point else 0.01)
        step = xp.clip(steps[..., j] * p.link_slope(value), -_FARTHEST_ON_A_LINK, _FARTHEST_ON_A_LINK)
        if p.can_make_a_point:
            step = step + _FLATTER + (_SHARPER - _FLATTER) * stream.uniform(f"nearby {p.name}")
        starts[p.name] = p.unlink(p.link(value) + step)
    return starts


def group_angles(structure: Structure, rows: Rows) -> list[str]:
    """The free rotations of a single component's direction: an intercept, and then the other groups' differences."""
    direction = dict(structure.components[0])[structure.direction_name or ""]
    return [p.name for p, _ in direction.rotations(rows.covariates) if p.name not in structure.fixed]


def one_group_turned(structure: Structure, rows: Rows, stream: RandomStream, best: Best) -> Params:
    """Turning the first group moves the intercept, so the others' differences take that back."""
    starts = {p.name: p.inside(best.values[..., j, None], 1e-3) for j, p in enumerate(structure.free)}
    angles = group_angles(structure, rows)
    group = stream.choice("turned group", len(angles))
    turn = math.pi * stream.jitter("turn")
    for j, name in enumerate(angles):
        starts[name] = starts[name] + turn * (group == j) - turn * ((group == 0) & (j > 0))
    return starts
