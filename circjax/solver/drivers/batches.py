"""The search on many data sets at once, in bounded memory, on every core and device."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from circjax.data.sample import Sample
from circjax.effects.setting import cells_of_a_run
from circjax.likelihood.layouts import BatchLayout, arrange_each
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import concatenated, put, take, writable
from circjax.numerics.programs import on_cpu
from circjax.numerics.threads import cores, map_over_cores
from circjax.progress import progress_bar
from circjax.solver.drivers.devices import estimate_on_devices
from circjax.solver.drivers.host import HostSearch, estimate_sets
from circjax.solver.drivers.runner import SIDE_BY_SIDE, Width
from circjax.solver.estimate import Estimate
from circjax.solver.local import NEWTON, Method
from circjax.solver.refusals import precheck
from circjax.solver.search import Progress
from circjax.solver.stopping import USUAL_LIMITS, StartLimits

T = TypeVar("T")

# The data sets that a thread searches together when they take turns in the program of a single fit; and the most
# numbers in their Hessians.
_SETS_IN_TURN, _CELLS_IN_TURN = 128, 2_000_000
# A smaller share of the data sets spends its later rounds mostly in Python, where threads only wait for each other.
_SHARE_WORTH_THREADS = 1 / 32


def estimate_many(
    structure: Structure,
    data: Sample,
    method: Method = NEWTON,
    limits: StartLimits = USUAL_LIMITS,
    side_by_side_from: int = SIDE_BY_SIDE,
    starts: np.ndarray | None = None,
) -> Estimate:
    """The estimate for each data set of a bound batch, as NumPy in radians.

    Args:
        side_by_side_from: Fewer data sets than this take turns in the program of a single fit.
        starts: Of shape (data sets, starts, free parameters). They replace the search.
    """
    refusals = np.asarray(precheck(structure, data))
    if refusals.any():
        data = data._replace(weights=np.where(refusals[:, None] == 0, data.weights, 0.0))
    if starts is None and (not on_cpu() or jax.local_device_count() > 1):
        return estimate_on_devices(structure, data, refusals, method, limits)

    def in_turn(sets: slice) -> Estimate:
        parts = []
        first = sets.start
        for blocks in arrange_each(data[sets], structure.layout):
            own = slice(first, first := first + len(blocks[0].start))
            parts.append(estimate_sets(structure, blocks, method, limits, None if starts is None else starts[own]))
        return concatenated(parts)

    # Rows that share their covariates are found for each data set alone, and save more than a batch would.
    # Effects make a run so large that it gains nothing from others beside it.
    is_alone = structure.effects_fitted or (structure.layout == "by pattern" and data.covariates)
    if len(data) < side_by_side_from or is_alone:
        found = _in_threads(
            in_turn, len(data), int(np.clip(_CELLS_IN_TURN // cells_of_a_run(structure), 1, _SETS_IN_TURN))
        )
    else:
        found = _side_by_side(structure, data, method, limits, starts)
    return dataclasses.replace(found, status=np.where(refusals == 0, found.status, refusals))


def _side_by_side(
    structure: Structure, data: Sample, method: Method, limits: StartLimits, starts: np.ndarray | None
) -> Estimate:
    """The first round for all the data sets. Those that need more are gathered, and share the later rounds."""
    layout = BatchLayout.of(data, structure.layout)
    width = Width.of(structure, data.shape[-1])

    def search_of(sets: slice | np.ndarray) -> HostSearch:
        rows = Rows.of(data[sets])
        return HostSearch(structure, layout(rows), method, width, rows)

    def from_starts(given: np.ndarray, sets: slice) -> Estimate:
        return estimate_sets(structure, layout(Rows.of(data[sets])), method, starts=given[sets], width=width)

    def first_round(sets: slice) -> tuple[Estimate, np.ndarray, Progress]:
        search = search_of(sets)
        progress = search.in_rounds(limits, pause_at=1)
        unfinished = np.flatnonzero(~progress.is_done)
        return search.result(progress), sets.start + unfinished, take(progress, unfinished)

    def later_rounds(some: slice) -> Estimate:
        search = search_of(hard[some])
        return search.result(search.in_rounds(limits, so_far=take(paused, some)))

    if starts is not None:
        return _in_threads(functools.partial(from_starts, starts), len(data), width.sets)
    found, hard, paused = _in_threads(first_round, len(data), width.sets)
    if len(hard):
        threads = 1 if len(hard) < _SHARE_WORTH_THREADS * min(len(data), cores() * width.sets) else cores()
        found = writable(found)
        put(found, hard, _in_threads(later_rounds, len(hard), width.sets, threads, "Searching further"))
    return found


def _in_threads(
    solve: Callable[[slice], T], count: int, most_at_once: int, threads: int | None = None, label: str = "Fitting"
) -> T:
    """Each thread, by default one a core, takes an equal share of the data sets, in equal parts."""
    threads = threads or cores()
    parts = threads * -(-count // (threads * most_at_once))
    edges = np.unique(np.linspace(0, count, parts + 1).round().astype(int))
    with progress_bar(label, count) as advance:

        def tracked(sets: slice) -> T:
            found = solve(sets)
            advance(sets.stop - sets.start)
            return found

        return concatenated(map_over_cores(tracked, [slice(*ends) for ends in itertools.pairwise(edges.tolist())]))
