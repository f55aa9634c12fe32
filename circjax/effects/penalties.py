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

from circjax.likelihood.parameters import PRECISIONS, Parameter, Params
from circjax.numerics.arrays import Floats, namespace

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

    @property
    def node_key(self) -> str:
        """A covariate of shape (rows, values): what each row's unknown groups add, in their standard deviations."""
        return f"node({self.key})"

    @property
    def blur_key(self) -> str:
        """A covariate that has unknown groups' rotations integrated out. It holds any further variance for each row."""
        return f"blur({self.key})"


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


class SplineCurve(NamedTuple):
    """A smooth curve in one covariate that turns all the rows, or those of one level."""

    covariate: str
    period: float | None
    design: str
    column: int
    """The first of its columns in that design."""
    size: int
    first: int = 0
    """The position of its first effect."""


class EffectCorrelation(NamedTuple):
    """That between a group's intercept and its slope, which are these two of its effects."""

    parameter: Parameter
    intercept: int
    slope: int


class Factor(NamedTuple):
    """The random effects that share a grouping. They fill an array of shape (room, width)."""

    key: str
    """The covariate that holds each row's group."""
    room: int
    """At least the number of groups. Those to spare have no rows, and let other data share a compiled program."""
    first: int
    blocks: tuple[Block, ...]
    correlations: tuple[EffectCorrelation, ...] = ()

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
    """The effects are those of the `dense_factors`, then of the `splines`, and then of any last factor."""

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
    column_means: Floats
    """Likewise its mean, and 0 for the others."""
    strengths: Floats
    """Those that are given, and where the choice of the others starts. NaN leaves that to the number of rows."""
    least_strengths: Floats
    """The choice goes no lower."""
    dispersion: Floats
    """For each penalty, how many rows count as one."""
    effects: Floats
    """Where a fit starts."""
    first_errors: Floats
    """A guess at the standard error of each random effect, for the first fit to average over."""
    curves: tuple[SplineCurve, ...] = dataclasses.field(default=(), metadata=_STATIC)
    """Those of the mean direction, whose starts follow the rows."""
    is_dense: bool = dataclasses.field(default=False, metadata=_STATIC)
    """Whether the factor that came last has been left to a quadrature, so that none of these is kept by groups."""

    @property
    def size(self) -> int:
        """The number of effects."""
        return self.effects.shape[-1]

    @property
    def rank(self) -> int:
        """The number of penalised values that come before the effects."""
        return self.roughness.shape[-1]

    @property
    def dense_factors(self) -> tuple[Factor, ...]:
        return self.factors if self.is_dense else self.factors[:-1]

    @property
    def by_group(self) -> tuple[int, int]:
        """The room and the width of the last factor."""
        return (self.factors[-1].room, self.factors[-1].width) if self.factors != self.dense_factors else (0, 0)

    @property
    def dense_size(self) -> int:
        """The number of effects before those of the last factor."""
        return self.size - self.by_group[0] * self.by_group[1]

    @property
    def dense_random_size(self) -> int:
        """The number of effects before those of the splines."""
        return sum(factor.room * factor.width for factor in self.dense_factors)

    @property
    def members_before_last(self) -> np.ndarray:
        """The numbers of the penalties that are not the last factor's, if its effects are single numbers."""
        return np.setdiff1d(np.arange(len(self.members)), [block.penalty for block in self.factors[-1].blocks])

    def without_last(self) -> Penalties | None:
        """What is left to fit by penalty when a quadrature takes the last factor, or None if nothing is."""
        kept = self.members_before_last.tolist()
        if not kept:
            return None
        blocks = (*self.splines, *(block for factor in self.dense_factors for block in factor.blocks))
        targets = sorted({block.target for block in blocks})

        def renumbered(block: Block, is_random: bool = True) -> Block:
            penalty = kept.index(block.penalty) if is_random else 0
            return block._replace(target=targets.index(block.target), penalty=penalty)

        by_penalty = ("column_sizes", "column_means", "strengths", "least_strengths", "dispersion")
        return dataclasses.replace(
            self,
            members=tuple(self.members[k] for k in kept),
            targets=tuple(self.targets[j] for j in targets),
            splines=tuple(renumbered(block, is_random=False) for block in self.splines),
            factors=tuple(one._replace(blocks=tuple(map(renumbered, one.blocks))) for one in self.dense_factors),
            weights=self.weights[np.array(kept), : self.rank + self.dense_size],
            effects=self.effects[: self.dense_size],
            first_errors=self.first_errors[: self.dense_size],
            is_dense=True,
            **{name: getattr(self, name)[np.array(kept)] for name in by_penalty},
        )

    def with_parts(self, other: Penalties) -> Penalties:
        """With the strengths, dispersions and effects of `other`, which is like these or like `without_last`."""
        if other.is_dense == self.is_dense:
            return other
        members = list(self.members)
        for k, member in zip(self.members_before_last, other.members, strict=True):
            members[k] = member
        strengths = self.among_all(other.strengths, self.strengths)
        dispersion = self.among_all(other.dispersion, self.dispersion)
        effects = namespace(other.effects).pad(other.effects, (0, self.size - other.size))
        return dataclasses.replace(
            self, members=tuple(members), effects=effects, strengths=strengths, dispersion=dispersion
        )

    def among_all(self, before_last: Floats, otherwise: Floats | float) -> Floats:
        """From an entry for each of the `members_before_last`, along the last axis, to one for each penalty."""
        is_kept = np.isin(np.arange(len(self.members)), self.members_before_last)
        return namespace(before_last, otherwise).where(is_kept, before_last[..., np.cumsum(is_kept) - 1], otherwise)

    @functools.cached_property
    def is_random(self) -> np.ndarray:
        """For each penalised value."""
        position = np.arange(-self.rank, self.size)
        return (position >= 0) & ((position < self.dense_random_size) | (position >= self.dense_size))

    @property
    def averaged_targets(self) -> tuple[int, ...]:
        """Those over whose random effects a fit averages each row's log-likelihood. See `integrators/cubature.py`."""
        with_random_effects = {block.target for factor in self.factors for block in factor.blocks}
        return () if self.is_dense else tuple(sorted(j for j in with_random_effects if not self.targets[j].shape))

    @functools.cached_property
    def is_averaged(self) -> np.ndarray:
        """For each penalised value, whether it is a random effect on one of the `averaged_targets`."""
        found = np.zeros(self.size, bool)
        for factor in self.factors:
            of_a_group = [block.target in self.averaged_targets for block in factor.blocks for _ in block.values]
            found[factor.span] = np.tile(of_a_group, factor.room)
        return np.append(np.zeros(self.rank, bool), found)

    def anonymous(self, keys: dict[str, str]) -> Penalties:
        """With these new `keys` for the designs. Whether a strength is given matters to no program."""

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

    def prior_root(self, factor: Factor, params: Params) -> Floats:
        """R, with R R' the covariance of one group's effects. It can be differentiated where they vanish.

        An intercept's diagonal entry is its standard deviation given the slope, wherever the covariate's zero is.
        """
        weights = self.weights[:, self.rank + factor.first :][:, : factor.width]
        is_unnamed = np.array([member.spread is None for member in self.members])
        further = params.get(PRECISIONS, 0.0) * is_unnamed @ weights
        spreads = []
        for block in factor.blocks:
            spread = self.members[block.penalty].spread
            assert spread is not None
            sd = params[spread.name] * self.column_sizes[block.penalty]
            spreads.append(sd / (weights[block.penalty, block.span] + sd**2 * further[block.span]) ** 0.5)
        xp = namespace(*spreads, *params.values())
        identity = np.eye(factor.width, dtype=np.float32)
        mixing = identity
        for parameter, intercept, slope in factor.correlations:
            cor = params[parameter.name]
            alone = xp.sqrt(xp.maximum((1 - cor) * (1 + cor), 1e-30))
            mixing = mixing + identity[intercept, :, None] * ((alone - 1) * identity[intercept] + cor * identity[slope])
        return xp.concatenate(spreads)[:, None] * mixing

    def _spread_out(self, block: Block, values: Floats) -> Floats:
        """From the block's own values, on the last axis, to all those of its target."""
        xp = namespace(values)
        size = self.targets[block.target].size
        if len(block.values) == size:
            return values
        source = np.array([block.values.index(j) if j in block.values else -1 for j in range(size)])
        return xp.concatenate([values, xp.zeros_like(values[..., :1])], axis=-1)[..., source]

    def of_groups(self, factor: Factor, of_rows: Floats, covariates: dict[str, Floats]) -> dict[int, Floats]:
        """From each row's effects, of shape (..., rows, width), to what they add to the targets of these numbers."""
        found: dict[int, Floats] = {}
        for block in factor.blocks:
            values = of_rows[..., block.span] * self.column(factor, block, covariates)[..., None]
            found[block.target] = found.get(block.target, 0.0) + self._spread_out(block, values)
        return found

    def offsets(self, effects: Floats, covariates: dict[str, Floats], params: Params | None = None) -> list[Floats]:
        """What the effects add to each target, of shape (..., rows, values). Leading axes broadcast.

        A row whose group is not known gets nothing from its factor, but for any `Factor.standard_key` or
        `Target.node_key`. Those need the `params`.
        """
        xp = namespace(effects, *covariates.values(), self.weights)
        parts: list[list[Floats]] = [[] for _ in self.targets]
        for block in self.splines:
            coefficients = effects[..., block.span].reshape(*effects.shape[:-1], -1, block.columns)
            values = xp.einsum("...nc,...vc->...nv", covariates[block.design], coefficients, optimize=True)
            parts[block.target].append(self._spread_out(block, values))
        for factor in self.factors:
            table = effects[..., factor.span].reshape(*effects.shape[:-1], factor.room, factor.width)
            of_rows = _of_each_row(table, covariates[factor.key].astype(int))
            if params is not None and factor.standard_key in covariates:
                of_rows = of_rows + covariates[factor.standard_key] @ self.prior_root(factor, params).T
            for number, values in self.of_groups(factor, of_rows, covariates).items():
                parts[number].append(values)
        if params is not None and any(target.node_key in covariates for target in self.targets):
            for number, variance in self.variances_of_unknown(covariates, params).items():
                parts[number].append(covariates.get(self.targets[number].node_key, 0.0) * (variance + 1e-30) ** 0.5)
        return [sum(own[1:], own[0]) for own in parts]

    def variances_of_unknown(self, covariates: dict[str, Floats], params: Params) -> dict[int, Floats]:
        """By the number of each target, that of the sum of the effects of a row's unknown groups: (rows, values)."""
        found: dict[int, Floats] = {}
        for factor in self.factors:
            axes = self.prior_root(factor, params).T[:, None, :] * (covariates[factor.key] < 0)[:, None]
            for number, values in self.of_groups(factor, axes, covariates).items():
                found[number] = found.get(number, 0.0) + (values**2).sum(axis=0)
        return found

    def as_covariates(self, offsets: Sequence[Floats]) -> dict[str, Floats]:
        return {t.key: values if t.shape else values[..., 0] for t, values in zip(self.targets, offsets, strict=True)}


def _of_each_row(table: Floats, group: Floats) -> Floats:
    """From shapes (..., groups, width) and (..., rows) to (..., rows, width), with 0 for a negative group."""
    xp = namespace(table, group)
    index = group[..., None]
    if group.ndim == 1:
        return xp.take(table, xp.maximum(group, 0), axis=-2) * (index >= 0)
    table, index = (xp.expand_dims(one, tuple(range(max(table.ndim, index.ndim) - one.ndim))) for one in (table, index))
    return xp.take_along_axis(table, xp.maximum(index, 0), axis=-2) * (index >= 0)
