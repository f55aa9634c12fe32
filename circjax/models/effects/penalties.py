"""A model's penalised coefficients, and what they add to its arguments.

The *effects* are the coefficients of smooth terms and random effects. They may be many thousands, so they are one
vector, without names. The *penalised values* r are a `Smooth` curve's rough combinations of its named coefficients,
followed by the effects. Every basis is chosen so that its penalties are diagonal, and the whole penalty is

    sum over i of s[i] r[i]^2 / 2,    where s = strengths @ weights.

That is a normal prior with precision s. The strengths are the smoothing parameters.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from circjax.models.parameters import Parameter, Params
from circjax.numerics.arrays import Floats, namespace

EFFECTS, PRECISIONS = "the effects", "the precisions"
"""The keys under which `Params` hold the effects, and each penalty's strength over its dispersion."""
_STATIC = {"static": True}
# In radians. A group a quarter turn off has no curvature, so Newton's step could take it a whole turn past its place,
# where it fits as well but is an outlier among the effects.
_LONGEST_TURN = 0.7


class Target(NamedTuple):
    """An argument that has effects. They reach its term as the covariate `key`."""

    key: str
    shape: tuple[int, ...]
    """That of one row's value: () unless it has one for each harmonic."""
    is_angle: bool = False

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


class Block(NamedTuple):
    """Effects on one target. They fill an array of shape (values, columns), or one for each group."""

    target: int
    values: tuple[int, ...]
    """Which of the target's values it adds to."""
    design: str
    """The covariate that holds its columns. Without one it has a column of ones."""
    columns: int
    first: int
    """The position of its first effect: in the vector, or among one group's."""
    penalty: int = 0
    """For a random effect, the penalty whose strength gives its standard deviation."""

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.values) * self.columns)


class Curve(NamedTuple):
    """A smooth curve in one covariate that turns all the rows, or those of one level."""

    covariate: str
    period: float | None
    design: str
    column: int
    """The first of its columns in that design."""
    size: int
    first: int = 0
    """The position of its first effect."""


class Factor(NamedTuple):
    """The random effects that share a grouping. They fill an array of shape (room, width)."""

    key: str
    """The covariate that holds each row's group."""
    room: int
    """At least the number of groups. Those to spare have no rows, and let other data share a compiled program."""
    first: int
    blocks: tuple[Block, ...]

    @property
    def width(self) -> int:
        return self.blocks[-1].span.stop

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.room * self.width)

    @property
    def standard_key(self) -> str:
        """A covariate of shape (rows, width): further effects for each row, in standard deviations of the prior."""
        return f"standard({self.key})"


class Penalty(NamedTuple):
    """What is known of one smoothing parameter."""

    label: str
    """The term that it belongs to."""
    piece: int
    """Penalties with the same number bear on the same values, and share a dispersion."""
    spread: Parameter | None = None
    """The standard deviation that it stands for, if it is a random effect's."""
    is_random: bool = False
    is_given: bool = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalties:
    """The effects are those of all factors but the last, then of the `splines`, and then of the last factor."""

    members: tuple[Penalty, ...] = dataclasses.field(metadata=_STATIC)
    targets: tuple[Target, ...] = dataclasses.field(metadata=_STATIC)
    splines: tuple[Block, ...] = dataclasses.field(metadata=_STATIC)
    factors: tuple[Factor, ...] = dataclasses.field(metadata=_STATIC)
    """The one with most effects comes last. Its Hessian is kept as a block for each group."""
    weights: Floats
    """Of shape (penalties, penalised values)."""
    roughness: Floats
    """L, of shape (parameters, rank), such that the first penalised values are L' times the parameters."""
    column_sizes: Floats
    """For each penalty of a random slope, the root mean square of its covariate; and 1 for the others."""
    strengths: Floats
    """Those that are given, and where the choice of the others starts. NaN leaves that to the number of rows."""
    dispersion: Floats
    """For each penalty, how many rows count as one."""
    effects: Floats
    """Where a fit starts."""
    first_errors: Floats
    """A guess at the standard error of each random effect, for the first fit to average over."""
    curves: tuple[Curve, ...] = dataclasses.field(default=(), metadata=_STATIC)
    """Those of the mean direction, whose starts follow the rows."""

    @property
    def size(self) -> int:
        """The number of effects."""
        return self.effects.shape[-1]

    @property
    def rank(self) -> int:
        """The number of penalised values that come before the effects."""
        return self.roughness.shape[-1]

    @property
    def by_group(self) -> tuple[int, int]:
        """The room and the width of the last factor."""
        return (self.factors[-1].room, self.factors[-1].width) if self.factors else (0, 0)

    @property
    def dense_size(self) -> int:
        """The number of effects before those of the last factor."""
        return self.factors[-1].first if self.factors else self.size

    @property
    def dense_random_size(self) -> int:
        """The number of effects before those of the splines."""
        return sum(factor.room * factor.width for factor in self.factors[:-1])

    @property
    def is_one_random_intercept(self) -> bool:
        if len(self.members) > 1 or self.by_group[1] != 1:
            return False
        return not self.factors[0].blocks[0].design

    @functools.cached_property
    def is_random(self) -> np.ndarray:
        """For each penalised value."""
        position = np.arange(-self.rank, self.size)
        return (position >= 0) & ((position < self.dense_random_size) | (position >= self.dense_size))

    @property
    def averaged_targets(self) -> tuple[int, ...]:
        """Those over whose random effects a fit averages each row's log-likelihood. See `penalised/cubature.py`."""
        with_random_effects = {block.target for factor in self.factors for block in factor.blocks}
        return tuple(sorted(j for j in with_random_effects if not self.targets[j].shape))

    @functools.cached_property
    def is_averaged(self) -> np.ndarray:
        """For each penalised value, whether it is a random effect on one of the `averaged_targets`."""
        found = np.zeros(self.size, bool)
        for factor in self.factors:
            of_a_group = [block.target in self.averaged_targets for block in factor.blocks for _ in block.values]
            found[factor.span] = np.tile(of_a_group, factor.room)
        return np.append(np.zeros(self.rank, bool), found)

    def anonymous(self, keys: dict[str, str]) -> Penalties:
        """For a skeleton, whose designs have these new `keys`. Whether a strength is given matters to no program."""

        def renamed(factor: Factor) -> Factor:
            return factor._replace(blocks=tuple(b._replace(design=keys.get(b.design, b.design)) for b in factor.blocks))

        members = tuple(member._replace(label="", is_given=False) for member in self.members)
        return dataclasses.replace(self, members=members, factors=tuple(map(renamed, self.factors)), curves=())

    def for_each_value(self, by_penalty: Floats) -> Floats:
        """Something that the penalties of a piece share, such as their dispersion, along the last axis."""
        bears = (self.weights > 0).astype(self.weights.dtype)
        return by_penalty @ bears / bears.sum(axis=0)

    def multiplier(self, factor: Factor, block: Block) -> Floats:
        """What a random effect's column is multiplied by. A step of length 1 then moves the rows by about 1."""
        return factor.room**0.5 / self.column_sizes[block.penalty]

    def column(self, factor: Factor, block: Block, covariates: dict[str, Floats]) -> Floats:
        """A random effect's, of shape (..., rows)."""
        group = covariates[factor.key]
        given = covariates[block.design][..., 0] if block.design else namespace(group).ones_like(group)
        return given * self.multiplier(factor, block)

    def longest_steps(self) -> Floats:
        """For each effect, the most that one step of the optimiser may change it."""
        longest = np.full(self.size, np.inf)
        for block in (block for block in self.splines if self.targets[block.target].is_angle):
            longest[block.span] = _LONGEST_TURN
        for factor in self.factors:
            of_a_group = [self.targets[block.target].is_angle for block in factor.blocks for _ in block.values]
            longest[factor.span] = np.tile(np.where(of_a_group, _LONGEST_TURN / factor.room**0.5, np.inf), factor.room)
        return longest

    def prior_spreads(self, factor: Factor, params: Params) -> Floats:
        """The standard deviations of one group's effects, of shape (width,). They can be differentiated at 0."""
        weights = self.weights[:, self.rank + factor.first :][:, : factor.width]
        is_unnamed = np.array([member.spread is None for member in self.members])
        further = params[PRECISIONS] * is_unnamed @ weights
        spreads = []
        for block in factor.blocks:
            spread = self.members[block.penalty].spread
            assert spread is not None
            sd = params[spread.name] * self.column_sizes[block.penalty]
            spreads.append(sd / (weights[block.penalty, block.span] + sd**2 * further[block.span]) ** 0.5)
        return namespace(*spreads).concatenate(spreads)

    def offsets(self, effects: Floats, covariates: dict[str, Floats], params: Params | None = None) -> list[Floats]:
        """What the effects add to each target, of shape (..., rows, values). Leading axes broadcast.

        A row whose group is not known gets nothing from its factor, but for any `Factor.standard_key`. That needs the
        `params`.
        """
        xp = namespace(effects, *covariates.values(), self.weights)
        parts: list[list[Floats]] = [[] for _ in self.targets]

        def add(block: Block, values: Floats) -> None:
            size = self.targets[block.target].size
            if len(block.values) < size:  # the others take their value from a column of zeros
                source = np.array([block.values.index(j) if j in block.values else -1 for j in range(size)])
                values = xp.concatenate([values, xp.zeros_like(values[..., :1])], axis=-1)[..., source]
            parts[block.target].append(values)

        for block in self.splines:
            coefficients = effects[..., block.span].reshape(*effects.shape[:-1], -1, block.columns)
            add(block, xp.einsum("...nc,...vc->...nv", covariates[block.design], coefficients, optimize=True))
        for factor in self.factors:
            table = effects[..., factor.span].reshape(*effects.shape[:-1], factor.room, factor.width)
            of_rows = _of_each_row(table, covariates[factor.key].astype(int))
            if params is not None and factor.standard_key in covariates:
                of_rows = of_rows + covariates[factor.standard_key] * self.prior_spreads(factor, params)
            for block in factor.blocks:
                add(block, of_rows[..., block.span] * self.column(factor, block, covariates)[..., None])
        return [sum(own[1:], own[0]) for own in parts]

    def as_covariates(self, offsets: Sequence[Floats]) -> dict[str, Floats]:
        return {t.key: values if t.shape else values[..., 0] for t, values in zip(self.targets, offsets, strict=True)}


def _of_each_row(table: Floats, group: Floats) -> Floats:
    """From shapes (..., groups, width) and (..., rows) to (..., rows, width), with 0 for a negative group."""
    xp, index = namespace(table, group), group[..., None]
    if group.ndim == 1:
        return xp.take(table, xp.maximum(group, 0), axis=-2) * (index >= 0)
    table, index = (xp.expand_dims(one, tuple(range(max(table.ndim, index.ndim) - one.ndim))) for one in (table, index))
    return xp.take_along_axis(table, xp.maximum(index, 0), axis=-2) * (index >= 0)
