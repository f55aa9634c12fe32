"""The random effects of one grouping, integrated out of each group's likelihood by adaptive quadrature.

A group has up to three effects, b = R z, with z standard normal, so that nothing changes as their spread vanishes. The
rule is laid over each group's posterior of z. Along its last axis, which is the group's rotation if it has one, that is
the midpoint rule over nine standard deviations either way, which converges faster than any power for such a bell. A
rotation whose range would pass half a turn is integrated once round the circle instead, against the wrapped normal.
Any other axes get Gauss and Hermite's rule. With heavy tails, a lone rotation gets the nodes of `peaked_nodes.py`.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.effects.integrators.modes import modes
from circjax.effects.integrators.peaked_nodes import Peaks, peaked_nodes
from circjax.effects.penalties import Factor, Penalties
from circjax.likelihood.log_likelihood import row_log_likelihood
from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Floats
from circjax.numerics.logspace import log_sum
from circjax.numerics.matrices import lapack

_MOST_PASSES = 10
_CELLS_AT_ONCE = 65_536
# The rule spans this many standard deviations either way, with the first number of nodes, or with heavy tails the next.
# With several effects it has a third as many, and each further axis has the last number.
_REACH, _NODES, _NODES_FOR_HEAVY_TAILS, _HERMITE_NODES = 9.0, 48, 160, 7


class Rule(NamedTuple):
    """Before it is laid over a group. Any leading axis is over nodes."""

    points: Floats
    """Of shape (..., width), or (..., groups, width) if each has its own. The last coordinate runs from -1 to 1."""
    log_weights: Floats

    @classmethod
    def of(cls, structure: Structure, dtype: Any) -> Rule:
        width = _integrated(structure)[1].width
        count = _count_along_the_last(structure)
        places, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
        hermite = np.column_stack([places, np.log(weights) + places**2 / 2])
        midpoint = np.column_stack([(np.arange(count) + 0.5) * 2 / count - 1, np.full(count, math.log(2 / count))])
        table = np.array(list(itertools.product(*[hermite] * (width - 1), midpoint)), dtype)
        return cls(table[..., 0], table[..., 1].sum(axis=-1))


class Placement(NamedTuple):
    """Where the rule lies for each group, in standard units."""

    centre: Floats
    """Of shape (groups, width)."""
    root: Floats
    """Lower triangular, of shape (groups, width, width)."""


class Node(NamedTuple):
    """One node of every group's rule. Any leading axis is over nodes."""

    along_axes: Floats
    """Its coordinates in the `Placement`, of shape (..., groups, width)."""
    standard: Floats
    """The same as z."""
    log_mass: Floats
    """Its part of each group's marginal likelihood, of shape (..., groups)."""

    def moments(self, values: Floats) -> tuple[Floats, Floats]:
        """Over all the nodes, the mean and covariance given each group's rows, for values like `standard`."""
        shares = jax.nn.softmax(self.log_mass, axis=0)[..., None]
        mean = jnp.sum(shares * values, axis=0)
        deviations = values - mean
        return mean, jnp.sum((shares * deviations)[..., None] * deviations[..., None, :], axis=0)


def _integrated(structure: Structure) -> tuple[Penalties, Factor]:
    assert structure.penalties is not None
    return structure.penalties, structure.penalties.factors[-1]


def _count_along_the_last(structure: Structure) -> int:
    count = _NODES if structure.traits.is_verified and not structure.traits.heavy_tailed else _NODES_FOR_HEAVY_TAILS
    return count if _integrated(structure)[1].width == 1 else count // 3


def groups_of(structure: Structure, rows: Rows) -> tuple[Floats, int]:
    """Each row's group, and the room for them."""
    factor = _integrated(structure)[1]
    return rows.covariates[factor.key].astype(int), factor.room


def terms_at(structure: Structure, params: Params, rows: Rows, standard: Floats) -> Floats:
    """Each row's log-likelihood, unweighted, with the groups' effects at z, of shape (groups, width)."""
    penalties, factor = _integrated(structure)
    effects = standard @ penalties.prior_root(factor, structure.fixed | params).T.astype(standard.dtype)
    offsets = penalties.of_groups(factor, effects[groups_of(structure, rows)[0]], rows.covariates)
    covariates = dict(rows.covariates)
    for number, values in offsets.items():
        key = penalties.targets[number].key
        covariates[key] = covariates.get(key, 0.0) + values[..., 0]
    return row_log_likelihood(rows, structure.distribution(params, covariates))


def _group_totals(structure: Structure, params: Params, rows: Rows, standard: Floats) -> Floats:
    return jax.ops.segment_sum(rows.weights * terms_at(structure, params, rows, standard), *groups_of(structure, rows))


def _turn(structure: Structure, params: Params) -> Floats | float:
    """How far the last coordinate of z must move to turn a group right round. Unless it is a rotation, very far."""
    penalties, factor = _integrated(structure)
    block = factor.blocks[-1]
    if block.design or not penalties.targets[block.target].is_angle:
        return TAU / 1e-3
    sd = penalties.prior_root(factor, structure.fixed | params)[-1, -1] * factor.room**0.5
    return TAU / jnp.where(sd > 1e-3, sd, 1e-3)


def node_at(structure: Structure, params: Params, rows: Rows, placement: Placement, rule: Rule) -> Node:
    """For one node of the `rule`."""
    centre, root = placement
    dtype = placement.centre.dtype
    turn = jnp.asarray(_turn(structure, params), dtype)
    scale = root[:, -1, -1]
    reach = jnp.where(2 * _REACH * scale > turn, turn / 2 / scale, _REACH)
    along_axes = rule.points * jnp.ones_like(centre).at[:, -1].set(reach)
    standard = centre + jnp.sum(root * along_axes[:, None, :], axis=-1)

    images = standard[:, -1] + turn * np.arange(-3.0, 4.0, dtype=dtype)[:, None]
    log_prior = log_sum(-(images**2) / 2) - jnp.sum(standard[:, :-1] ** 2, axis=-1) / 2
    log_volume = jnp.log(reach * jnp.prod(jnp.diagonal(root, axis1=1, axis2=2), axis=-1))
    log_weight = rule.log_weights + log_volume + log_prior - centre.shape[-1] * math.log(TAU) / 2
    return Node(along_axes, standard, log_weight + _group_totals(structure, params, rows, standard))


def nodes_at_once(count: int, rows: Rows) -> int:
    """A divisor of the count of nodes that keeps their arrays small."""
    most = max(_CELLS_AT_ONCE // rows.start.shape[-1], 1)
    return max(size for size in range(1, min(count, most) + 1) if count % size == 0)


def nodes_of(structure: Structure, params: Params, rows: Rows, placement: Placement, rule: Rule) -> Node:
    one = jax.checkpoint(lambda own: node_at(structure, params, rows, placement, own))
    return jax.lax.map(one, rule, batch_size=nodes_at_once(len(rule.points), rows))


def _at_the_modes(structure: Structure, params: Params, rows: Rows) -> Placement:
    """Laplace's approximation. With several effects the nodes are too few to find a posterior by themselves."""
    penalties, factor = _integrated(structure)
    axes = penalties.prior_root(factor, structure.fixed | params).T[:, None, :]
    by_target = penalties.of_groups(factor, axes, rows.covariates)
    turns = sum(values[..., 0] * penalties.targets[j].is_angle for j, values in by_target.items()) * (rows.weights > 0)

    def log_likelihoods(standard: Floats, emphasis: Floats) -> Floats:
        return _group_totals(structure, params, rows.replace(weights=rows.weights * emphasis), standard)

    centre, cov = modes(log_likelihoods, turns.T.astype(rows.start.dtype), *groups_of(structure, rows))
    return Placement(centre, lapack.cholesky(cov))


def _turned_component(structure: Structure) -> int | None:
    """The component whose direction the groups turn, if that is their only effect."""
    penalties, factor = _integrated(structure)
    if factor.width > 1 or factor.blocks[0].design or structure.direction_name is None:
        return None
    keys = [dict(terms)[structure.direction_name].effects_key for terms in structure.components]
    turned = penalties.targets[factor.blocks[0].target].key
    return keys.index(turned) if turned in keys else None


def _round_the_peaks(
    structure: Structure, params: Params, rows: Rows, placement: Placement, component: int
) -> tuple[Placement, Rule]:
    """Half of a group's nodes follow its posterior as a whole, and the others the rotations that suit single rows."""
    turn = jnp.asarray(_turn(structure, params), rows.start.dtype)
    centre = placement.centre[:, 0] * TAU / turn
    scale = placement.root[:, 0, 0] * TAU / turn
    group, room = groups_of(structure, rows)
    is_used = (rows.weights > 0) & rows.directed
    counts = jax.ops.segment_sum(is_used.astype(centre.dtype), group, room)

    arguments = structure.arguments(params, rows.covariates, component)
    traits = structure.traits
    peak = arguments[structure.direction_name or ""] + traits.peak_offset(arguments)
    place = rows.start + rows.width / 2 - peak - centre[group]
    own_width = traits.peak_width(arguments)
    width = jnp.clip(jnp.hypot(TAU if own_width is None else own_width, rows.width / 2), 1e-6, TAU)
    of_rows = Peaks(jnp.nan_to_num(place), jnp.nan_to_num(width, nan=TAU), is_used / jnp.maximum(2 * counts[group], 1))
    of_groups = Peaks(jnp.zeros_like(centre), 2 * scale, jnp.where(counts > 0, 0.5, 1.0).astype(centre.dtype))

    angles, log_weights = peaked_nodes(_count_along_the_last(structure), of_rows, group, of_groups)
    whole_circle = placement._replace(root=jnp.full_like(placement.root, turn))
    return whole_circle, Rule(angles[..., None] / np.pi, log_weights - math.log(np.pi))


def adapted(structure: Structure, params: Params, rows: Rows) -> tuple[Placement, Rule]:
    """Move each group's nodes along the last axis onto its posterior until they stay. No derivative follows that."""
    held = jax.lax.stop_gradient((structure, params, rows))
    factor = _integrated(structure)[1]
    rule = Rule.of(structure, rows.start.dtype)

    def adapt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        passes, (centre, root), _ = state
        nodes = nodes_of(*held, Placement(centre, root), rule)
        mean, variance = (jnp.nan_to_num(one.reshape(-1)) for one in nodes.moments(nodes.along_axes[..., -1:]))
        # A posterior narrower than the gap between two nodes lies somewhere in that gap.
        spread = jnp.maximum(jnp.sqrt(variance), _REACH / _count_along_the_last(structure))
        has_moved = (abs(mean) > 2 * spread) | (spread < 0.6) | (spread > 1.5)
        moved = Placement(centre.at[:, -1].add(root[:, -1, -1] * mean), root.at[:, -1, -1].multiply(spread))
        return passes + 1, moved, jnp.any(has_moved)

    prior = Placement(jnp.zeros((factor.room, 1), rows.start.dtype), jnp.ones((factor.room, 1, 1), rows.start.dtype))
    first = prior if factor.width == 1 else _at_the_modes(*held)
    placement = jax.lax.while_loop(lambda s: s[2] & (s[0] < _MOST_PASSES), adapt, (0, first, jnp.array(True)))[1]
    component = _turned_component(structure) if structure.traits.heavy_tailed else None
    return (placement, rule) if component is None else _round_the_peaks(*held, placement, component)


def adapted_nodes(structure: Structure, params: Params, rows: Rows) -> Node:
    return nodes_of(structure, params, rows, *adapted(structure, params, rows))


def marginal_log_likelihood(structure: Structure, params: Params, rows: Rows) -> Floats:
    """Each group's term of the log-likelihood. A group without rows has 0."""
    return log_sum(adapted_nodes(structure, params, rows).log_mass)
