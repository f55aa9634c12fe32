"""The search, driven from the host: rounds of starts for one data set or a few, until each has had enough."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from circjax.models.parameters import Params
from circjax.models.rows import BLOCK, Blocks, flatten, lay_out
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array
from circjax.solver import extremes
from circjax.solver.climb import NEWTON, End, Method, is_trusted
from circjax.solver.climber import Climber, take
from circjax.solver.diagnose import Diagnosis, diagnose
from circjax.solver.optimiser.loop import NEWTON_STEPS, tolerance
from circjax.solver.search import (
    ROWS_FOR_STARTS,
    Doubts,
    Estimate,
    Tally,
    best_of,
    fewest_starts,
    report,
    starts_wanted,
    towards_common_point,
)
from circjax.solver.starts.supply import Starts, blunted
from circjax.solver.status import Status

# A run that is still going after this many steps is crawling, and goes on only if it leads.
_FIRST_STEPS = 45
# Larger data are searched on a subsample of this many rows, whose best few maxima then meet all the rows.
_SUBSAMPLE, _FINALISTS = 4 * BLOCK, 4
# A run that outgrew the fast path this far below the best is not worth finishing.
_HOPELESS = 3.0
# Among more rows than this, a maximum that the fast path's fine grid cannot resolve is seldom found by starting on it.
_MANY_ROWS = 128


def estimate(
    structure: Structure, blocks: Blocks, method: Method = NEWTON, starts: np.ndarray | None = None
) -> Estimate:
    """The best maximum for one data set. `starts`, of shape (starts, free parameters), replace the search."""
    return take(estimate_sets(structure, take(blocks, None), method, starts), 0)


def estimate_each(
    structure: Structure,
    batches: Iterable[Blocks],
    method: Method = NEWTON,
    starts: Array = None,
    hurried: bool = False,
) -> Estimate:
    """`estimate_sets` for one batch after another."""
    parts = [estimate_sets(structure, blocks, method, starts, hurried) for blocks in batches]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def estimate_sets(
    structure: Structure, blocks: Blocks, method: Method = NEWTON, starts: Array = None, hurried: bool = False
) -> Estimate:
    """`estimate` for data sets along a leading axis."""
    with np.errstate(all="ignore"):
        search = _Search(structure, blocks, Climber(structure, blocks, method))
        if (
            starts is None
            and len(search.weight) == 1
            and not structure.effects
            and sum(rows.start.size for rows in blocks) > 8 * _SUBSAMPLE
        ):
            starts, doubts = _finalists(structure, blocks, method)
            return dataclasses.replace(search.from_given(starts).result(), **doubts._asdict())
        return (search.widely(hurried) if starts is None else search.from_given(starts)).result()


class Refitter:
    """Fits of one data set with further parameters held, which share the work of laying it out."""

    def __init__(self, structure: Structure, blocks: Blocks) -> None:
        self.structure, self.blocks = structure, take(blocks, None)
        self.climber = Climber(structure, self.blocks)

    def __call__(self, held: Params, starts: np.ndarray) -> Estimate:
        structure = self.structure.fix(held)
        self.climber.hold(structure)
        with np.errstate(all="ignore"):
            return take(_Search(structure, self.blocks, self.climber).from_given(starts).result(), 0)


def _finalists(structure: Structure, blocks: Blocks, method: Method) -> tuple[np.ndarray, Doubts]:
    """The best few distinct maxima of a subsample."""
    used = sum(np.count_nonzero(rows.weights) for rows in blocks) / sum(rows.start.size for rows in blocks)
    few = take(flatten(blocks, int(_SUBSAMPLE / used)), 0)
    subsample = take(lay_out(few, structure.layout), None)
    search = _Search(structure, subsample, Climber(structure, subsample, method)).widely()
    merit = search.tally.merit[0]
    order = np.argsort(-merit)
    distinct = (np.diff(merit[order], prepend=np.inf) < -1e-3) & (merit[order] > merit.max() - 12)
    return search.reached[0, order[distinct][:_FINALISTS] if distinct.any() else [0]], search.tally.doubts(
        search.unsure
    )


class _Judged(NamedTuple):
    ends: End
    diagnosis: Diagnosis
    tally: Tally


def _best_among(merit: np.ndarray, counted: np.ndarray, before: np.ndarray) -> np.ndarray:
    """For each data set, the best merit of the `counted` runs and of those `before`."""
    return np.maximum(before, np.where(counted, merit, -np.inf).max(axis=1))[:, None]


class _Search:
    """The runs made so far on some data sets, and the best of each."""

    def __init__(self, structure: Structure, blocks: Blocks, climber: Climber) -> None:
        self.structure, self.blocks, self.climber = structure, blocks, climber
        self.weight, self.rows = self.climber.weight, flatten(blocks, 8 * _SUBSAMPLE)
        self.point = np.full(len(self.weight), np.nan)
        if extremes.has_one_peak(structure):
            self.point = extremes.common_point(self.rows)
            if not np.isnan(self.point).all() and blocks[0].start.shape[-2] > 1:
                self.point = extremes.common_point(flatten(blocks))
        lowest = np.full((len(self.weight), 0), -np.inf)
        self.tally, self.reached = (
            Tally(lowest, lowest, lowest.astype(int), lowest.astype(int)),
            np.zeros((*lowest.shape, len(structure.free))),
        )
        self.best: Any = None
        self.unsure = np.zeros(len(self.weight), bool)

    def _judged(self, sets: np.ndarray, ends: End) -> _Judged:
        """The ends of equally many runs for each of these sets, on two axes, with their verdicts."""
        ends = jax.tree.map(lambda leaf: leaf.reshape(len(sets), len(leaf) // len(sets), *leaf.shape[1:]), ends)
        weight, shared = self.weight[sets, None], ~np.isnan(self.point[sets, None])
        diagnosis = diagnose(self.structure, ends, take(self.rows, (sets, None)), weight, shared)
        return _Judged(ends, diagnosis, Tally.of(ends, diagnosis, weight, self.structure.dispersion))

    def _climb(self, sets: np.ndarray, starts: np.ndarray, before: np.ndarray, steps: int) -> _Judged:
        """By the fast path where it applies. The exact kernel takes over every doubtful run that could still win.

        A run that leads but is unfinished after so many `steps` goes on. It may yet collapse, and until then its height
        would have the runs that could win dropped as hopeless. It gets new coordinates, as it may have stalled only at
        the far end of its old ones.
        """
        owners, to_beat = (np.repeat(values, starts.shape[1]) for values in (sets, before))
        starts = starts.reshape(len(owners), starts.shape[-1])
        ends = self.climber(owners, starts, self.climber.points, to_beat, max_steps=steps)

        def gone_on(chosen: np.ndarray, points: int, steps: int) -> _Judged:
            runs = np.flatnonzero(chosen)
            reached = np.where(np.isfinite(ends.loss[runs, None]), ends.values[runs], starts[runs])
            strength = None if ends.smoothing is None else ends.smoothing.strength[runs]
            later = self.climber(owners[runs], reached, points, to_beat[runs], strength, steps)
            later = later._replace(steps=later.steps + ends.steps[runs])
            for column, values in zip(*map(jax.tree.leaves, (ends, later)), strict=True):
                column[runs] = values
            return self._judged(sets, ends)

        def made_sure(judged: _Judged, steps: int) -> _Judged:
            doubtful = self._doubtful(sets, judged, before)
            return gone_on(doubtful, 0, steps) if doubtful.any() else judged

        judged = made_sure(self._judged(sets, ends), steps)
        # On a ridge that rises ever more slowly, a run that was cut short can pass for a maximum.
        cut_short = (judged.ends.steps >= steps) & (judged.ends.decrement >= tolerance(judged.ends.loss.dtype))
        merit, unfinished = judged.tally.merit, cut_short | (judged.tally.status == Status.MAX_STEPS)
        leading = unfinished & (merit > _best_among(merit, ~unfinished, before))
        if self.climber.method == NEWTON and leading.any():
            return made_sure(gone_on(leading, self.climber.points, NEWTON_STEPS), NEWTON_STEPS)
        return judged

    def _doubtful(self, sets: np.ndarray, judged: _Judged, before: np.ndarray) -> np.ndarray:
        trusted = is_trusted(judged.ends, self.weight[sets, None])
        merit, doubt = judged.tally.merit, judged.ends.doubt
        at_most = merit + np.where(np.isfinite(doubt), doubt + 0.02, _HOPELESS)
        return ~trusted & ~(np.isfinite(merit) & (at_most < _best_among(merit, trusted, before)))

    def add(self, sets: np.ndarray, starts: np.ndarray, steps: int = NEWTON_STEPS) -> None:
        """Climb from starts of shape (sets, starts, free parameters)."""
        if not np.isnan(self.point[sets]).all():
            starts = towards_common_point(self.structure, starts, self.point[sets])
        before = self.tally.merit.max(axis=-1, initial=-np.inf)
        ends, diagnosis, entries = self._climb(sets, starts, before[sets], steps)

        def appended(so_far: np.ndarray, values: np.ndarray, blank: float) -> np.ndarray:
            column = np.full((len(so_far), *values.shape[1:]), blank, values.dtype)
            column[sets] = values
            return np.concatenate([so_far, column], axis=1)

        self.tally = Tally(*map(appended, self.tally, entries, (-np.inf, -np.inf, 0, Status.NOT_FINITE)))
        self.reached = appended(self.reached, ends.values, np.nan)
        latest: tuple[End, Diagnosis] = take((ends, diagnosis), (np.arange(len(sets)), entries.merit.argmax(axis=1)))
        if self.best is None:
            self.best = latest
        wins = entries.merit.max(axis=1) > before[sets]
        for column, values in zip(jax.tree.leaves(self.best), jax.tree.leaves(latest), strict=True):
            column[sets[wins]] = values[wins]

    def from_given(self, starts: np.ndarray) -> _Search:
        self.add(np.arange(len(self.weight)), np.broadcast_to(starts, (len(self.weight), *starts.shape[-2:])))
        return self

    def widely(self, hurried: bool = False) -> _Search:
        rows = flatten(self.blocks, ROWS_FOR_STARTS) if self.blocks[0].start.shape[-2] > 1 else self.rows
        supply, supplied = Starts(self.structure, rows), np.arange(len(self.weight))
        fewest = np.where(np.isnan(self.point), fewest_starts(self.structure, self.rows, supply.informed), 1)
        if hurried:
            fewest = np.minimum(fewest, max(supply.informed + 3, 4 * len(self.structure.weights)))
        on_fine_grid = self.climber.points > 64 and self.blocks[0].start.shape[-1] > _MANY_ROWS
        made, wanted = 0, fewest.copy()
        while len(sets := np.flatnonzero(wanted > made)):
            # Rounds are long enough to share the cost of a step, and short enough to learn from each other.
            count = int(np.clip(wanted[sets].min() - made, 8 if made else 1, np.clip(made // 2, 12, 64)))
            numbers = np.arange(made, min(made + count, len(supply.kinds)))
            if 3 * len(sets) <= len(supplied):
                supply, supplied = Starts(self.structure, take(rows, sets)), sets
            best = take(best_of(self.best[0], self.weight), supplied) if made else None
            starts = supply(numbers, best)[np.searchsorted(supplied, sets)]
            self.add(sets, blunted(self.structure, starts) if on_fine_grid else starts, _FIRST_STEPS)
            made += len(numbers)
            if (fewest > 1).any() and not hurried:
                wanted[:] = 0
                wanted[sets] = starts_wanted(self.tally, fewest, self.rows, self.weight, supply.independent)[sets]
        self.unsure = (fewest > 1) & self.tally.is_unsure(self.weight, supply.independent)
        return self

    def result(self) -> Estimate:
        end, diagnosis = self.best
        return report(self.structure, end, diagnosis, self.weight, self.tally.doubts(self.unsure))
