"""Gathering the penalised terms of a model's formulas into `Penalties`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from circjax.data.sample import Sample
from circjax.errors import ModelError
from circjax.models.effects.groups import Grouping, groups_key
from circjax.models.effects.penalties import Block, Curve, Factor, Penalties, Penalty, Target
from circjax.models.effects.splines import Splines
from circjax.models.effects.syntax import RandomTerm, parts_of
from circjax.models.encoding import Design, check_size, design_key
from circjax.models.parameters import Parameter, Role

# The choice of an effect's strength starts from a standard deviation of 1/2, in radians or on a link's scale. That lets
# a real effect show, and keeps the first fit from following noise.
_FIRST_STRENGTH = 4.0
# Groups with this many rows on average cannot be fitted exactly by their effects.
_LARGE_GROUP = 100
# The last factor's effects, times all the coefficients that each is tied to. Each takes 8 bytes, several times over.
MOST_CELLS = 200_000_000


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


@dataclasses.dataclass
class _Draft:
    """A block before it has its place, with the weights of each penalty on it."""

    block: Block
    weights: dict[int, np.ndarray]
    curves: tuple[Curve, ...] = ()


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
        self.targets: list[Target] = []
        self.splines: list[_Draft] = []
        self.factors: dict[str, list[_Draft]] = {}
        self.roughness, self.of_roughness = np.zeros((0, 0)), np.zeros((0, 0))

    def _add(self, member: Penalty, strength: float = _FIRST_STRENGTH) -> int:
        self.members.append(member)
        self.strengths.append(strength)
        return len(self.members) - 1

    def add_curve(self, root: np.ndarray, weights: np.ndarray, members: list[Penalty], strengths: list[float]) -> None:
        """Penalties on the combinations `root` of the first parameters."""
        self.roughness, self.of_roughness = root, weights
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
        harmonics, columns = argument.of_splines, sum(piece.size for piece in splines.pieces)
        weights, first, curves = {}, 0, []
        for piece in splines.pieces:
            shape, number = (len(harmonics.values), piece.size), len(self.members)
            margins = [np.broadcast_to(one, shape) for one in (*piece.roughness, np.c_[list(harmonics.roughness)])]
            for diagonal in (diagonal for diagonal in (*margins, sum(margins) == 0) if np.any(diagonal)):
                member = Penalty(f"{argument.parameter.name}:{piece.label}", number)
                weights[self._add(member)] = np.pad(diagonal, ((0, 0), (first, columns - first - piece.size))).ravel()
            if argument.is_mean_direction and len(piece.margins) == 1:
                margin = piece.margins[0]
                curves.append(Curve(design_key(margin.formula), margin.basis.period, splines.key, first, piece.size))
            first += piece.size
        blocks = (Block(j, harmonics.values, splines.key, columns, 0) for j in targets)
        self.splines += [_Draft(block, weights, tuple(curves)) for block in blocks]

    def _add_random(self, term: RandomTerm, argument: Argument, targets: range) -> None:
        """A group's curve has the standard deviation in its first harmonic, and a further penalty on its roughness."""
        target, harmonics = argument.parameter, argument.of_groups
        role: Role = "turn spread" if target.is_angle else "spread"
        spread = Parameter(target.stem, role, 0.0, component=target.component, column=f"sd({term.name})")
        member = Penalty(f"{target.name}:{term.label}", len(self.members), is_random=True)
        own = self._add(member._replace(spread=spread))
        weights = {own: np.ones(len(harmonics.values))}
        if any(harmonics.roughness):
            weights[self._add(member)] = np.array(harmonics.roughness)
        key = ""
        if term.formula is not None:
            key, self.column_sizes[own] = self.designs[term.formula].key, self._size_of_slope(term, term.formula)
        drafts = [_Draft(Block(j, harmonics.values, key, 1, 0, own), weights) for j in targets]
        self.factors.setdefault(groups_key(term.factor), []).extend(drafts)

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
        return size

    def finished(self, parameters: int, dispersions: tuple[float, float]) -> Penalties | None:
        """Args:
        parameters: How many named ones the model has, apart from the standard deviations.
        dispersions: The first guess for a curve's own penalties, and for those of smooth terms.
        """
        if not self.members:
            return None

        def width(drafts: list[_Draft]) -> int:
            return sum(len(draft.block.values) * draft.block.columns for draft in drafts)

        keys = sorted(self.factors, key=lambda key: (self.counts[key] * width(self.factors[key]), key))
        rooms = {key: _room(self.counts[key], key == keys[-1]) for key in keys}
        sizes = [rooms[key] * width(self.factors[key]) for key in keys]
        dense = parameters + width(self.splines) + sum(sizes[:-1])
        check_size(dense, "the model")
        if keys and sizes[-1] * (dense + width(self.factors[keys[-1]])) > MOST_CELLS:
            raise ModelError(
                f"The {self.counts[keys[-1]]:,} groups have too many effects beside the {dense:,} other coefficients. "
                f"The limit for the product of those numbers is {MOST_CELLS:,}. Use clusters=, or fewer terms."
            )

        columns = [np.pad(self.of_roughness, ((0, len(self.members) - len(self.of_roughness)), (0, 0)))]
        splines: tuple[Block, ...] = ()
        factors, errors = [], []
        for key in [*keys[:-1], None, *keys[-1:]]:
            first = sum(part.shape[1] for part in columns[1:])
            if key is None:
                splines, weights = self._placed(self.splines, first)
                columns.append(weights)
                errors.append(np.zeros(weights.shape[1]))
                continue
            blocks, weights = self._placed(self.factors[key], 0)
            factors.append(Factor(key, rooms[key], first, blocks))
            columns.append(np.tile(weights * rooms[key], rooms[key]))  # as `Penalties.multiplier` scales the effects
            errors.append(self._first_errors(key, rooms[key]).repeat(weights.shape[1]))

        pairs = zip(splines, self.splines, strict=True)
        curves = tuple(one._replace(first=block.first + one.column) for block, draft in pairs for one in draft.curves)
        spreads = sum(member.spread is not None for member in self.members)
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
            strengths=np.array(self.strengths) * np.where(is_effect, dispersion, 1.0),
            dispersion=np.array(dispersion, float),
            effects=np.zeros(sum(map(len, errors))),
            first_errors=np.concatenate(errors),
            curves=curves,
        )

    def _first_errors(self, key: str, room: int) -> np.ndarray:
        """For each group, as if a row had unit information. Large groups do without, which makes the search quicker."""
        sets = math.prod(self.data.shape[:-1])
        group, weights = self.data.covariates[key].astype(int).ravel(), self.data.weights.ravel()
        if np.count_nonzero(weights) > _LARGE_GROUP * self.counts[key] * sets:
            return np.zeros(room)
        return (room * (_FIRST_STRENGTH + np.bincount(group, weights, room) / sets)) ** -0.5

    def _placed(self, drafts: list[_Draft], first: int) -> tuple[tuple[Block, ...], np.ndarray]:
        """The blocks one after another from `first`, and the weights of all the penalties on them."""
        blocks, weights = [], [np.zeros((len(self.members), 0))]
        for draft in drafts:
            blocks.append(draft.block._replace(first=first))
            size, first = blocks[-1].span.stop - first, blocks[-1].span.stop
            weights.append(np.array([draft.weights.get(k, np.zeros(size)) for k in range(len(self.members))], float))
        return tuple(blocks), np.hstack(weights)
