"""Starts beside the best maximum so far. Where there are many maxima, the high ones tend to lie together."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from circjax.models.parameters import Params
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array
from circjax.solver.starts.chance import Chance


class Best(NamedTuple):
    """The free parameters, and R with R R^T their covariance."""

    values: Array
    root: Array


def nearby(structure: Structure, chance: Chance, best: Best) -> Params:
    """A few standard errors away, and with each concentration moved further, more often up than down."""
    xp = chance.xp
    noise = (2 * chance.uniform(best.root.shape[-1]) - 1) * chance.between(1, 10)[:, None]
    steps = xp.nan_to_num(noise @ xp.swapaxes(best.root, -1, -2), posinf=0.0, neginf=0.0)
    values = best.values[..., None, :]
    # On a boundary the errors are huge. Coefficients are reined in together, as their columns may nearly cancel.
    is_open = np.array([not p.is_angle and math.isinf(p.low) and math.isinf(p.high) for p in structure.free])
    sizes = abs(values) + 1 / xp.array([structure.scales.get(p.name, 1.0) for p in structure.free])
    excess = xp.maximum(xp.max(is_open * abs(steps) / (2 * sizes), axis=-1), 1.0)

    starts = {}
    for j, p in enumerate(structure.free):
        value, step = values[..., j], steps[..., j]
        if is_open[j]:
            starts[p.name] = value + step / excess
            continue
        is_sharpness = p.role == "concentration" and p.high >= 1
        value = p.inside(value, 1e-4 if is_sharpness else 0.01)
        step = xp.clip(step * p.link_slope(value), -2.0, 2.0) + is_sharpness * (4 * chance.uniform() - 1.5)
        starts[p.name] = p.unlink(p.link(value) + step)
    return starts


def group_angles(structure: Structure, rows: Rows) -> list[str]:
    """The free rotations of a single component's direction: an intercept, and then the other groups' differences."""
    direction = dict(structure.components[0])[structure.direction_name or ""]
    return [p.name for p, _ in direction.rotations(rows.covariates) if p.name not in structure.fixed]


def one_group_turned(structure: Structure, rows: Rows, chance: Chance, best: Best) -> Params:
    starts = {p.name: p.inside(best.values[..., j, None], 1e-3) for j, p in enumerate(structure.free)}
    angles = group_angles(structure, rows)
    group, turn = (len(angles) * chance.uniform()).astype(int), math.pi * chance.scatter()
    for j, name in enumerate(angles):
        starts[name] = starts[name] + turn * (group == j) - turn * ((group == 0) & (j > 0))
    return starts
