"""The search, driven from the host. Only the optimiser is compiled, so a first fit starts soon."""

from __future__ import annotations

import copy
import dataclasses
from contextlib import nullcontext

import numpy as np

from circjax.likelihood.layouts import BLOCK, Blocks, flatten, lay_out
from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.models.objective import FINE_GRID
from circjax.numerics.arrays import Floats, concatenated, take
from circjax.numerics.threads import on_one_thread
from circjax.solver.degeneracy import has_one_peak
from circjax.solver.diagnose import DataSummary
from circjax.solver.drivers.runner import Runner, Width
from circjax.solver.estimate import Estimate
from circjax.solver.local import NEWTON, Method
from circjax.solver.search import Progress, Search, Subject
from circjax.solver.starts.nearby import Best
from circjax.solver.starts.supply import HostSupply, blunted, informed_count, towards_common_point
from circjax.solver.stopping import USUAL_LIMITS, StartLimits

# Data of more rows than the first are searched on a subsample of the second size, whose best maxima then meet all.
_LARGE, _SUBSAMPLE = 32 * BLOCK, 4 * BLOCK
# At most so many of those go on, if they are within this of the best: further than a subsample errs.
_FINALISTS, _RIVAL = 4, 12.0
# Among more rows than this, a maximum that the fine grid cannot resolve is seldom found by starting on it.
_MANY_ROWS = 128
# A quadrature starts from at least this standard deviation, since at 0 the likelihood is flat in its log.
_LEAST_SPREAD = 0.05


class HostSearch:
    """Of one model on the data sets that lie along the leading axis of `blocks`.

    Args:
        width: That of the program, if the data sets are to run side by side.
        rows: The same data as `blocks`, of shape (sets, rows), if they are at hand.
    """

    def __init__(
        self,
        structure: Structure,
        blocks: Blocks,
        method: Method = NEWTON,
        width: Width | None = None,
        rows: Rows | None = None,
    ) -> None:
        with np.errstate(all="ignore"):
            summary = DataSummary.of(structure, blocks, rows)
        self.subject = Subject(np.arange(len(summary.weight)), summary)
        self.runner = Runner(structure, blocks, summary.rows_worth, method, width)
        self.search = Search(structure, self.runner, method)

    def holding(self, structure: Structure) -> HostSearch:
        """The search for a model that is the same once anonymised, but has more parameters fixed."""
        held = copy.copy(self)
        summary = self.subject.summary
        held.runner = self.runner.holding(structure)
        held.search = Search(structure, held.runner, self.search.method)
        if not has_one_peak(structure):
            held.subject = self.subject._replace(summary=summary._replace(common_point=summary.weight * np.nan))
        return held

    def in_rounds(
        self, limits: StartLimits = USUAL_LIMITS, so_far: Progress | None = None, pause_at: float = np.inf
    ) -> Progress:
        structure = self.search.structure
        is_on_fine_grid = self.runner.points == FINE_GRID and self.subject.summary.rows.start.shape[-1] > _MANY_ROWS

        def starts(subject: Subject, numbers: np.ndarray, best: Best) -> tuple[np.ndarray, np.ndarray]:
            values, is_independent = supply(np.asarray(subject.number), subject.summary, numbers, best)
            return blunted(structure, values) if is_on_fine_grid else values, is_independent

        with np.errstate(all="ignore"):
            supply = HostSupply(structure, self.subject.summary, int(limits.most), self.runner.width is not None)
            return self.search.in_rounds(self.subject, starts, informed_count(structure), limits, so_far, pause_at)

    def from_starts(self, starts: np.ndarray, so_far: Progress | None = None) -> Progress:
        """With no search beyond these, of shape (starts, free parameters) or with an axis for the data sets too."""
        starts = np.broadcast_to(starts, (len(self.subject.number), *starts.shape[-2:]))
        moved = towards_common_point(self.search.structure, starts, self.subject.summary.common_point)
        with np.errstate(all="ignore"):
            progress = self.search.begin(self.subject) if so_far is None else so_far
            return self.search.with_starts(progress, self.subject, moved, np.array(True))

    def result(self, progress: Progress) -> Estimate:
        with np.errstate(all="ignore"):
            return self.search.estimate(self.search.smoothed(progress, self.subject), self.subject)


def estimate(
    structure: Structure,
    blocks: Blocks,
    method: Method = NEWTON,
    limits: StartLimits = USUAL_LIMITS,
    start: Floats | None = None,
) -> Estimate:
    """The best maximum for one data set, or the one nearest a `start`."""
    starts = None if start is None else np.asarray(start)[None]
    return take(estimate_sets(structure, take(blocks, None), method, limits, starts), 0)


def estimate_anew(structure: Structure, blocks: Blocks, start: Floats) -> Estimate:
    """For one data set, the best maximum from a start and from the informed ones. Those would relabel a mixture."""
    search = HostSearch(structure, take(blocks, None))
    with nullcontext() if structure.smoothing is None else on_one_thread():
        informed = None if structure.weights else search.in_rounds(StartLimits(most=1))
        return take(search.result(search.from_starts(np.asarray(start)[None], informed)), 0)


def estimate_sets(
    structure: Structure,
    blocks: Blocks,
    method: Method = NEWTON,
    limits: StartLimits = USUAL_LIMITS,
    starts: np.ndarray | None = None,
    width: Width | None = None,
) -> Estimate:
    """`estimate` for data sets along a leading axis. `starts`, as for `from_starts`, replace the search."""
    search = HostSearch(structure, blocks, method, width)
    is_large = len(blocks[0].start) == 1 and sum(rows.start.size for rows in blocks) > _LARGE
    if starts is None and structure.is_marginal and (structure.weights or not structure.has_guesses):
        finalists, rough = _search_without_quadrature(structure, blocks, method, limits, width)
    elif starts is None and is_large and not structure.has_effects:
        finalists, rough = _search_of_subsample(structure, blocks, method, limits)
    else:
        with nullcontext() if structure.smoothing is None else on_one_thread():
            return search.result(search.in_rounds(limits) if starts is None else search.from_starts(starts))
    found = search.result(search.from_starts(finalists))
    return dataclasses.replace(
        found, passed_over=rough.passed_over, lead=rough.lead, unsure=rough.unsure, starts=rough.starts
    )


def _search_without_quadrature(
    structure: Structure, blocks: Blocks, method: Method, limits: StartLimits, width: Width | None
) -> tuple[np.ndarray, Estimate]:
    """For a model that needs many starts. With its effects as coefficients, a step costs a hundredth as much."""
    rough = estimate_sets(structure.without_quadrature, blocks, method, limits, None, width)
    least = [_LEAST_SPREAD / structure.scales[p.name] if p in structure.spreads else -np.inf for p in structure.free]
    return np.maximum(rough.reached, least)[:, None], rough


def _search_of_subsample(
    structure: Structure, blocks: Blocks, method: Method, limits: StartLimits
) -> tuple[np.ndarray, Estimate]:
    """The maxima that could be the highest for all the rows, and the subsample's own estimate."""
    share_used = sum(np.count_nonzero(rows.weights) for rows in blocks) / sum(rows.start.size for rows in blocks)
    few = take(flatten(blocks, int(_SUBSAMPLE / share_used)), 0)
    search = HostSearch(structure, take(lay_out(few, structure.layout), None), method)
    found: list[tuple[Floats, Floats]] = []
    search.search = dataclasses.replace(
        search.search, on_runs=lambda runs: found.append((runs.merit[0], runs.optima.values[0]))
    )
    progress = search.in_rounds(limits)
    merit, values = map(np.asarray, concatenated(found))
    order = np.argsort(-merit)
    is_finalist = (np.diff(merit[order], prepend=np.inf) < -1e-3) & (merit[order] > merit.max() - _RIVAL)
    return values[order[is_finalist][:_FINALISTS] if is_finalist.any() else [0]], search.result(progress)


class Refitter:
    """Fits of one data set with further parameters held, which share the work of laying it out."""

    def __init__(self, structure: Structure, blocks: Blocks) -> None:
        self.structure = structure
        self.search = HostSearch(structure, take(blocks, None))

    def __call__(self, held: Params, starts: np.ndarray) -> Estimate:
        search = self.search.holding(self.structure.fix(held))
        return take(search.result(search.from_starts(starts)), 0)
