"""Normal random effects, integrated out of each group's likelihood by adaptive quadrature.

The rule is the midpoint rule over nine standard deviations either side of each group's posterior mean, which converges
faster than any power for such a bell. A rotation whose range would pass half a turn is integrated once round the
circle instead, against the wrapped normal. Effects are in standard units, so nothing changes as their spread vanishes.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.effort import comparable_labels
from circjax.errors import ModelError
from circjax.models import encoding
from circjax.models.likelihood import row_log_likelihood
from circjax.models.links.formulas import effect_key
from circjax.models.parameters import Params
from circjax.models.rows import Rows
from circjax.models.structure import GROUP, Structure
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Floats, is_traced
from circjax.numerics.logspace import log_sum

_MOST_PASSES = 10
_CELLS_AT_ONCE = 65_536
# A name in backticks is matched first and whole, since it may hold brackets and bars of its own.
_EFFECT = re.compile(r"`[^`]*`|\+?\s*\(\s*(?P<terms>[^()|`]*?)\s*\|\s*(?:`(?P<quoted>[^`]*)`|(?P<bare>[^()`]*?))\s*\)")


def split_formula(formula: str) -> tuple[str, str | None]:
    """A formula without its `(1|group)`, and the group's name if it has one."""
    found = [match for match in _EFFECT.finditer(formula) if match["terms"] is not None]
    if not found:
        return formula, None
    if len(found) > 1 or found[0]["terms"] != "1" or re.search("[/:+*]", found[0]["bare"] or ""):
        raise ModelError(f"In {formula!r}, only one random intercept can be fitted. Write it as (1|column).")
    rest = (formula[: found[0].start()] + formula[found[0].end() :]).strip().removeprefix("~")
    return f"~ {rest.strip().removeprefix('+').strip() or 1}", found[0]["quoted"] or found[0]["bare"]


@dataclasses.dataclass(frozen=True, eq=False)
class Grouping:
    """The column that random effects are grouped by, with the labels that it had when the model was bound."""

    covariate: str
    labels: tuple[str, ...] | None = None
    predicted: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """Once it is fitted: covariates that follow from the group, with a last entry for a new one."""
    key = GROUP

    def encode(self, covariates: dict[str, Floats], wanted: np.ndarray) -> tuple[Grouping, np.ndarray]:
        """Each row's group as a number: -1 for a new group, and NaN at binding for a row without one."""
        import pandas as pd

        if self.labels is not None and self.covariate not in covariates:
            return self, np.full(wanted.shape, -1.0)
        encoding.require_covariates([self.covariate], covariates)
        if is_traced(covariates[self.covariate], wanted):
            raise ModelError("Groups are numbered on the host. Call model.bind(data) first, outside jit and vmap.")
        given = comparable_labels(np.ravel(covariates[self.covariate]))
        labels = tuple(pd.Series(given[np.ravel(wanted)]).dropna().unique()) if self.labels is None else self.labels
        if len(labels) < 2:
            raise ModelError(f"(1|{self.covariate}) needs at least two groups. Take it out of the formula.")
        numbers = pd.Index(labels, dtype=object).get_indexer(given).astype(float)
        numbers[pd.isna(given) & (self.labels is None)] = np.nan
        return dataclasses.replace(self, labels=labels), numbers.reshape(wanted.shape)


class Nodes(NamedTuple):
    """A quadrature of each group's likelihood over its effects."""

    effects: Floats
    """In standard units, of shape (nodes, groups, effects)."""
    log_mass: Floats
    """Each node's share of the group's marginal likelihood."""

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and standard deviation of each group's effects, given its rows."""
        shares = jax.nn.softmax(self.log_mass, axis=0)[..., None]
        mean = jnp.sum(shares * self.effects, axis=0)
        return mean, jnp.sqrt(jnp.sum(shares * (self.effects - mean) ** 2, axis=0))


def _rule(structure: Structure) -> tuple[np.ndarray, float, int]:
    """Points of [-1, 1] in each dimension, how many standard deviations that spans, and the points on a side."""
    light_tails = structure.traits.is_verified and not structure.traits.heavy_tailed
    count, reach = ((48 if light_tails else 160), 9.0) if len(structure.effects) == 1 else (20, 6.5)
    side = (np.arange(count) + 0.5) * 2 / count - 1
    return np.array(list(itertools.product(side, repeat=len(structure.effects)))), reach, count


def _nodes(structure: Structure, params: Params, rows: Rows, centre: Floats, scale: Floats) -> Nodes:
    (points, reach, count), group = _rule(structure), rows.covariates[GROUP].astype(int)
    sd = jnp.stack([(structure.fixed | params)[p.name] for _, p in structure.effects]).astype(centre.dtype)
    rotates = np.array([is_angle for is_angle, _ in structure.effects])
    turn = TAU / jnp.where(rotates & (sd > 1e-3), sd, 1e-3)
    half = jnp.where(2 * reach * scale > turn, turn / 2, reach * scale)
    effects = centre + half * points[:, None, :].astype(centre.dtype)
    images = effects + turn * np.arange(-3.0, 4.0, dtype=centre.dtype)[:, None, None, None]
    log_weight = (log_sum(-(images**2) / 2) + jnp.log(2 * half / count / math.sqrt(TAU))).sum(axis=-1)

    @jax.checkpoint
    def by_group(standard: Floats) -> Floats:
        shifts = {effect_key(p.stem): (sd[j] * standard[:, j])[group] for j, (_, p) in enumerate(structure.effects)}
        scores = row_log_likelihood(rows, structure.distribution(params, rows.covariates | shifts))
        return jax.ops.segment_sum(rows.weights * scores, group, structure.groups)

    at_once = max(
        size for size in range(1, count + 1) if count % size == 0 and (size == 1 or size * len(group) <= _CELLS_AT_ONCE)
    )
    return Nodes(effects, log_weight + jax.lax.map(by_group, effects, batch_size=at_once))


def adapted_nodes(structure: Structure, params: Params, rows: Rows) -> Nodes:
    """Start from the prior, and move each group's nodes onto its posterior until they stay."""
    held = jax.lax.stop_gradient((structure, params, rows))
    _, reach, count = _rule(structure)

    def adapt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        passes, centre, scale, _ = state
        mean, spread = _nodes(*held, centre, scale).moments()
        # A posterior narrower than the gap between two nodes lies somewhere in that gap.
        spread = jnp.maximum(spread, scale * reach / count)
        moved = (jnp.abs(mean - centre) > 2 * spread) | (spread < 0.6 * scale) | (spread > 1.5 * scale)
        return passes + 1, jnp.nan_to_num(mean), jnp.nan_to_num(spread, nan=1.0), jnp.any(moved)

    zeros = jnp.zeros((structure.groups, len(structure.effects)), rows.start.dtype)
    state = jax.lax.while_loop(lambda s: s[3] & (s[0] < _MOST_PASSES), adapt, (0, zeros, zeros + 1, jnp.array(True)))
    return _nodes(structure, params, rows, *state[1:3])


def marginal_log_likelihood(structure: Structure, params: Params, rows: Rows) -> Floats:
    """Each group's term of the log-likelihood. A group without rows has 0."""
    return log_sum(adapted_nodes(structure, params, rows).log_mass)
