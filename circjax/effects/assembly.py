"""Gathering the penalised terms of a model's formulas into `Penalties`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from circjax.data.sample import Sample
from circjax.effects.groups import Grouping, groups_key
from circjax.effects.penalties import Block, EffectCorrelation, Factor, Penalties, Penalty, SplineCurve, Target
from circjax.effects.splines import Splines
from circjax.errors import ModelError
from circjax.formula.encoding import Design, check_size, design_key
from circjax.formula.penalised_terms import RandomTerm, parts_of
from circjax.likelihood.parameters import Parameter, Role

# The choice of an effect's strength starts from a standard deviation of 1/2, in radians or on a link's scale. That lets
# a real effect show, and keeps the first fit from following noise.
_FIRST_STRENGTH = 4.0
# If a row's squared distance along a smooth term's straight line passes the first, in variances of the covariate, that
# line leaves it a prior variance of at most the second.
_OUTLYING, _MOST_LEFT_TO_AN_OUTLIER = 16.0, 2.0
# Groups with this many rows on average cannot be fitted exactly by their effects.
_LARGE_GROUP = 100
# The last factor's effects, times all the coefficients that each is tied to. Each takes 8 bytes, several times over.
MOST_CELLS = 200_000_000
# A quadrature takes at most so many effects for each group. The other factors then have this many times fewer groups,
# or beside correlations this many rows in each.
_MOST_INTEGRATED, _FAR_FEWER, _MANY_ROWS = 3, 4, 8
# With so many rows for each of a group's effects, a normal approximation to their posterior serves.
_ROWS_FOR_A_NORMAL = 50


class Harmonics(NamedTuple):
    """Those of a `Smooth` curve that a kind of term acts on."""

    values: tuple[int, ...] = (0,)
    roughness: tuple[float, ...] = (0.0,)


class Argument(NamedTuple):
    """What a formula gives. A curve has two targets, its cosines and its sines."""

    parameter: Parameter
    targets: tuple[Target, ...]
    of_splines: Harmonics = Harmonics()
    of_groups: Harmonics = Harmonics()
    is_mean_direction: bool = False
    """Whether all the rows lie around it."""


@dataclasses.dataclass(eq=False)
class _Draft:
    """A block before it has its place, with the weights of each penalty on it."""

    block: Block
    weights: dict[int, np.ndarray]
    curves: tuple[SplineCurve, ...] = ()
    pair: Parameter | None = None
    """The correlation that it shares with another block."""


def _width(drafts: list[_Draft]) -> int:
    return sum(len(draft.block.values) * draft.block.columns for draft in drafts)


def _room(count: int, is_last: bool) -> int:
    """For the last factor spare groups cost little. For the others they enlarge a dense matrix."""
    return 2 ** math.ceil(math.log2(max(count, 16))) if is_last else 4 * math.ceil(count / 4)


class Assembly:
    """Give it each formula, and any penalties on named coefficients before those."""

    def __init__(self, sources: Sequence[object], data: Sample) -> None:
        self.data = data
        self.designs = {source.formula: source for source in sources if isinstance(source, Design)}
        self.smooths = {source.formula: source for source in sources if isinstance(source, Splines)}
        self.counts = {source.key: len(source.labels or ()) for source in sources if isinstance(source, Grouping)}
        self.members: list[Penalty] = []
        self.strengths: list[float] = []
        self.column_sizes: dict[int, float] = {}
        self.column_means: dict[int, float] = {}
        self.least_strengths: dict[int, float] = {}
        self.targets: list[Target] = []
        self.splines: list[_Draft] = []
        self.factors: dict[str, list[_Draft]] = {}
        self.roughness = np.zeros((0, 0))
        self.of_roughness = np.zeros((0, 0))

    def _add(self, member: Penalty, strength: float = _FIRST_STRENGTH) -> int:
        self.members.append(member)
        self.strengths.append(strength)
        return len(self.members) - 1

    def add_curve(self, root: np.ndarray, weights: np.ndarray, members: list[Penalty], strengths: list[float]) -> None:
        """Penalties on the combinations `root` of the first parameters."""
        self.roughness = root
        self.of_roughness = weights
        for member, strength in zip(members, strengths, strict=True):
            self._add(member, strength)

    def add_formula(self, formula: str, argument: Argument) -> None:
        parts = parts_of(formula)
        if not parts.smooth and not parts.random:
            return
        targets = range(len(self.targets), len(self.targets) + len(argument.targets))
        self.targets += argument.targets
        if parts.smooth:
            self._add_splines(self.smooths[formula], argument, targets)
        for term in parts.random:
            self._add_random(term, argument, targets)

    def _add_splines(self, splines: Splines, argument: Argument, targets: range) -> None:
        """In a curve's shape, the harmonics are one more margin."""
        harmonics = argument.of_splines
        columns = sum(piece.size for piece in splines.pieces)
        weights = {}
        first = 0
        curves = []
        for piece in splines.pieces:
            shape = (len(harmonics.values), piece.size)
            number = len(self.members)
            margins = [np.broadcast_to(one, shape) for one in (*piece.roughness, np.c_[list(harmonics.roughness)])]
            for diagonal in (diagonal for diagonal in (*margins, sum(margins) == 0) if np.any(diagonal)):
                member = Penalty(f"{argument.parameter.name}:{piece.label}", number)
                farthest = self._farthest_variance(splines.key, first, np.ravel(diagonal), argument)
                if np.count_nonzero(diagonal) == 1 and farthest > _OUTLYING:
                    self.least_strengths[len(self.members)] = farthest / _MOST_LEFT_TO_AN_OUTLIER
                weights[self._add(member, max(_FIRST_STRENGTH, farthest))] = np.pad(
                    diagonal, ((0, 0), (first, columns - first - piece.size))
                ).ravel()
            if argument.is_mean_direction and len(piece.margins) == 1:
                margin = piece.margins[0]
                curves.append(
                    SplineCurve(design_key(margin.formula), margin.basis.period, splines.key, first, piece.size)
                )
            first += piece.size
        blocks = (Block(j, harmonics.values, splines.key, columns, 0) for j in targets)
        self.splines += [_Draft(block, weights, tuple(curves)) for block in blocks]

    def _farthest_variance(self, key: str, first: int, diagonal: np.ndarray, argument: Argument) -> float:
        """The largest prior variance that a penalty of strength 1 leaves to any row, if that could be its undoing.

        A lone row that is left too free can take its own concentration to infinity, or its probability to 0 or 1.
        """
        if argument.parameter.is_angle or argument.targets[0].shape:
            return 0.0
        columns = np.asarray(self.data.covariates[key])[self.data.weights > 0][:, first : first + len(diagonal)]
        variances = columns[:, diagonal > 0] ** 2 @ (1 / diagonal[diagonal > 0])
        return float(variances.max())

    def _add_random(self, term: RandomTerm, argument: Argument, targets: range) -> None:
        """A group's curve has the standard deviation in its first harmonic, and a further penalty on its roughness."""
        target = argument.parameter
        harmonics = argument.of_groups
        role: Role = "turn spread" if target.is_angle else "spread"
        spread = Parameter(target.stem, role, 0.0, component=target.component, column=f"sd({term.name})")
        member = Penalty(f"{target.name}:{term.label}", len(self.members), is_random=True)
        own = self._add(member._replace(spread=spread))
        weights = {own: np.ones(len(harmonics.values))}
        if any(harmonics.roughness):
            weights[self._add(member)] = np.array(harmonics.roughness)
        key = ""
        if term.formula is not None:
            key = self.designs[term.formula].key
            self.column_sizes[own] = self._size_of_slope(term, term.formula)
            self.column_means[own] = np.average(self.data.covariates[key][..., 0], weights=self.data.weights)
        pair = None
        if term.pair is not None:
            if argument.is_mean_direction and key:
                self._check_has_replicates(term, key)
            pair = Parameter(target.stem, "correlation", -1.0, 1.0, target.component, f"cor({term.factor})")
        drafts = [_Draft(Block(j, harmonics.values, key, 1, 0, own), weights, pair=pair) for j in targets]
        self.factors.setdefault(groups_key(term.factor), []).extend(drafts)

    def _check_has_replicates(self, term: RandomTerm, key: str) -> None:
        """Pairs at two values of x have three moments, too few for two variances, a correlation and a concentration."""
        used = np.asarray(self.data.weights) > 0
        values, place = np.unique(self.data.covariates[key][used], return_inverse=True)
        group = self.data.covariates[groups_key(term.factor)][used].astype(int)
        sets = math.prod(self.data.shape[:-1])
        if len(values) == 2 and np.bincount(2 * group + place.ravel(), self.data.weights[used]).max() <= sets:
            raise ModelError(
                f"In {term.label}, no group has two rows at either value of {term.pair}, so its own slope cannot be "
                f"told from the rows' scatter. Write (1|{term.factor})."
            )

    def _size_of_slope(self, term: RandomTerm, formula: str) -> float:
        design = self.designs[formula]
        if not design.is_one_number:
            raise ModelError(
                f"In {term.label}, {term.slope} is not a column of numbers. For labels write "
                f"(1|{term.factor}:{term.slope})."
            )
        size = math.sqrt(np.average(self.data.covariates[design.key][..., 0] ** 2, weights=self.data.weights))
        if not size:
            raise ModelError(f"In {term.label}, {term.slope} is always 0. Take the term out.")
        if term.pair is not None and not np.ptp(self.data.covariates[design.key][self.data.weights > 0]):
            raise ModelError(f"In {term.label}, {term.slope} is constant. Write (1|{term.factor}).")
        return size

    @property
    def _keys(self) -> list[str]:
        """Those of the factors, with the one that has correlations or else most effects last."""

        def rank(key: str) -> tuple[bool, int, str]:
            drafts = self.factors[key]
            return any(draft.pair for draft in drafts), self.counts[key] * _width(drafts), key

        return sorted(self.factors, key=rank)

    def _median_size(self, key: str) -> float:
        """Of a factor's groups, in one data set."""
        is_used = self.data.weights > 0
        sizes = np.bincount(self.data.covariates[key][is_used].astype(int), self.data.weights[is_used])
        return float(np.median(sizes[sizes > 0])) / math.prod(self.data.shape[:-1])

    def suits_quadrature(self) -> bool:
        """Whether the last factor is to be integrated out by quadrature. Raises if its correlations need that in vain.

        Other factors are then taken at their modes, which is right if they have far fewer groups; or beside
        correlations, if each of their groups has many rows. Several effects take hundreds of nodes, which large groups
        do not need: their posteriors are normal.
        """
        if not self.factors:
            return False
        *others, last = self._keys
        drafts = self.factors[last]
        is_narrow = _width(drafts) <= _MOST_INTEGRATED and not any(self.targets[d.block.target].shape for d in drafts)
        other_groups = sum(self.counts[key] for key in others)
        paired = [draft for key in self._keys for draft in self.factors[key] if draft.pair is not None]
        if not paired:
            is_worth_its_nodes = _width(drafts) == 1 or self._median_size(last) < _ROWS_FOR_A_NORMAL * _width(drafts)
            return is_narrow and is_worth_its_nodes and other_groups * _FAR_FEWER <= self.counts[last]
        rows = np.count_nonzero(self.data.weights) / math.prod(self.data.shape[:-1])
        is_possible = is_narrow and other_groups * _MANY_ROWS <= rows and all(draft in drafts for draft in paired)
        if not is_possible:
            label = self.members[paired[0].block.penalty].label.partition(":")[2]
            raise ModelError(
                f"{label} cannot be correlated here. That takes one such grouping, with at most {_MOST_INTEGRATED} "
                f"effects for each group and none in a curve's shape, and any other groups must average {_MANY_ROWS} "
                f"rows. Write {label.replace('|', '||')}, with the covariate centred."
            )
        return True

    def _factor(self, key: str, room: int, first: int) -> tuple[Factor, np.ndarray]:
        """The factor, and the weights on one group. Its last effect is a plain rotation, if it has one."""

        def is_rotation(draft: _Draft) -> bool:
            return self.targets[draft.block.target].is_angle and not draft.block.design

        drafts = sorted(self.factors[key], key=is_rotation)
        blocks, weights = self._placed(drafts, 0)
        correlations = []
        for pair in dict.fromkeys(draft.pair for draft in drafts if draft.pair is not None):
            own = [block for block, draft in zip(blocks, drafts, strict=True) if draft.pair == pair]
            intercept, slope = sorted(own, key=lambda block: block.design)
            correlations.append(EffectCorrelation(pair, intercept.first, slope.first))
        return Factor(key, room, first, blocks, tuple(correlations)), weights

    def finished(self, parameters: int, dispersions: tuple[float, float]) -> Penalties | None:
        """Args:
        parameters: How many named ones the model has, apart from the standard deviations and correlations.
        dispersions: The first guess for a curve's own penalties, and for those of smooth terms.
        """
        if not self.members:
            return None
        keys = self._keys
        rooms = {key: _room(self.counts[key], key == keys[-1]) for key in keys}
        sizes = [rooms[key] * _width(self.factors[key]) for key in keys]
        dense = parameters + _width(self.splines) + sum(sizes[:-1])
        check_size(dense, "the model")
        if keys and sizes[-1] * (dense + _width(self.factors[keys[-1]])) > MOST_CELLS:
            raise ModelError(
                f"The {self.counts[keys[-1]]:,} groups have too many effects beside the {dense:,} other coefficients. "
                f"The limit for the product of those numbers is {MOST_CELLS:,}. Use clusters=, or fewer terms."
            )

        columns = [np.pad(self.of_roughness, ((0, len(self.members) - len(self.of_roughness)), (0, 0)))]
        splines: tuple[Block, ...] = ()
        factors = []
        errors = []
        for key in [*keys[:-1], None, *keys[-1:]]:
            first = sum(part.shape[1] for part in columns[1:])
            if key is None:
                splines, weights = self._placed(self.splines, first)
                columns.append(weights)
                errors.append(np.zeros(weights.shape[1]))
                continue
            factor, weights = self._factor(key, rooms[key], first)
            factors.append(factor)
            columns.append(np.tile(weights * rooms[key], rooms[key]))  # as `Penalties.multiplier` scales the effects
            errors.append(self._first_errors(key, rooms[key]).repeat(weights.shape[1]))

        pairs = zip(splines, self.splines, strict=True)
        curves = tuple(one._replace(first=block.first + one.column) for block, draft in pairs for one in draft.curves)
        spreads = sum(member.spread is not None for member in self.members)
        spreads += sum(len(factor.correlations) for factor in factors)
        of_curve, of_splines = dispersions
        dispersion = [
            of_curve if member.is_random or j < len(self.of_roughness) else of_splines
            for j, member in enumerate(self.members)
        ]
        is_effect = np.arange(len(self.members)) >= len(self.of_roughness)
        return Penalties(
            members=tuple(self.members),
            targets=tuple(self.targets),
            splines=splines,
            factors=tuple(factors),
            weights=np.hstack(columns),
            roughness=np.pad(self.roughness, ((0, parameters + spreads - len(self.roughness)), (0, 0))),
            column_sizes=np.array([self.column_sizes.get(j, 1.0) for j in range(len(self.members))]),
            column_means=np.array([self.column_means.get(j, 0.0) for j in range(len(self.members))]),
            strengths=np.array(self.strengths) * np.where(is_effect, dispersion, 1.0),
            least_strengths=np.array([self.least_strengths.get(j, 0.0) for j in range(len(self.members))]),
            dispersion=np.array(dispersion, float),
            effects=np.zeros(sum(map(len, errors))),
            first_errors=np.concatenate(errors),
            curves=curves,
        )

    def _first_errors(self, key: str, room: int) -> np.ndarray:
        """For each group, as if a row had unit information. Large groups do without, which makes the search quicker."""
        sets = math.prod(self.data.shape[:-1])
        group = self.data.covariates[key].astype(int).ravel()
        weights = self.data.weights.ravel()
        if np.count_nonzero(weights) > _LARGE_GROUP * self.counts[key] * sets:
            return np.zeros(room)
        return (room * (_FIRST_STRENGTH + np.bincount(group, weights, room) / sets)) ** -0.5

    def _placed(self, drafts: list[_Draft], first: int) -> tuple[tuple[Block, ...], np.ndarray]:
        """The blocks one after another from `first`, and the weights of all the penalties on them."""
        blocks = []
        weights = [np.zeros((len(self.members), 0))]
        for draft in drafts:
            blocks.append(draft.block._replace(first=first))
            size = blocks[-1].span.stop - first
            first = blocks[-1].span.stop
            weights.append(np.array([draft.weights.get(k, np.zeros(size)) for k in range(len(self.members))], float))
        return tuple(blocks), np.hstack(weights)
