"""Local optimisation for a search that is driven from the host.

One program serves all models that are the same once anonymised. So holding a parameter, renaming a covariate,
profiling, the bootstrap and simulated nulls all reuse what the fit compiled.
"""

from __future__ import annotations

import copy
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from circjax.effects.setting import cells_of_a_run
from circjax.likelihood.coordinates import Restriction
from circjax.likelihood.layouts import Blocks, blocks_in_use, total_weight
from circjax.likelihood.structure import Structure
from circjax.models.objective import FINE_GRID, MOST_CELLS_KEPT, prepared, series_points
from circjax.numerics.arrays import Floats, concatenated, put, take, to_host, writable
from circjax.numerics.programs import BRISK, ONE_CORE, compiled
from circjax.numerics.threads import cores, map_over_cores
from circjax.solver.drivers.split_rows import count_of_parts, optimise_in_parts, split
from circjax.solver.local import NEWTON, Job, Method, Optimum, optimise_queue
from circjax.solver.loss import DataSets

# The most runs in one call for a single data set, and the most numbers in their covariance factors.
_RUNS_A_CALL, _FACTOR_CELLS = 32, 250_000
# From this many rows on, a run takes far longer than starting a thread, and one data set's runs share the cores.
# They are dealt in a few calls for each core, as some runs take many times the steps of others.
_ROWS_WORTH_THREADS, _CALLS_A_CORE = 512, 4
# From this many data sets on, a program that steps them side by side repays its longer compilation.
SIDE_BY_SIDE = 64
# The rows that such a program holds: enough to share the host's work.
_ROWS_HELD, _MOST_SETS_HELD = 131_072, 1024
# The runs that step together have about this many second derivatives of rows, which then stay in the cache. A row has
# one for each parameter, but with many coefficients only for its few predictors.
_DERIVATIVES_STEPPED, _MOST_ARGUMENTS = 12_800, 8


class Width(NamedTuple):
    """The shape of a program that holds many data sets and steps several runs together."""

    sets: int
    lanes: int

    @classmethod
    def of(cls, structure: Structure, rows: int) -> Width:
        """It depends on the model and the number of rows alone, so that batches of any length share a program."""

        def power_of_two(most: float) -> int:
            return 2 ** int(np.log2(np.clip(most, 1, _MOST_SETS_HELD)))

        lanes = _DERIVATIVES_STEPPED / rows / np.clip(structure.df, 1, _MOST_ARGUMENTS)
        if structure.traits.has_cheap_arcs and not structure.is_marginal:
            return cls(power_of_two(_ROWS_HELD / rows), max(power_of_two(lanes), 2))
        # Here a row has a Fourier series or a quadrature of its own, which takes far more room.
        return cls(power_of_two(MOST_CELLS_KEPT / 4 / FINE_GRID / rows), max(power_of_two(lanes / 16), 2))


def with_bare_keys(structure: Structure, blocks: Blocks) -> Blocks:
    """With the covariates named as the anonymised model names them."""
    keys = structure.anonymised[1]
    return tuple(
        rows.replace(covariates={keys.get(key, key): values for key, values in rows.covariates.items()})
        for rows in blocks
    )


class Runner:
    """Makes runs of one model on the data sets that lie along the leading axis of `blocks`.

    With a `width` they are all in one program, which has room for that many. Otherwise they take turns in the program
    of a single fit.
    """

    def __init__(
        self,
        structure: Structure,
        blocks: Blocks,
        rows_worth: Floats,
        method: Method = NEWTON,
        width: Width | None = None,
    ) -> None:
        self.method = method
        self.width = width
        self.restriction = Restriction.of(structure)
        self.data = DataSets(with_bare_keys(structure, blocks), total_weight(blocks), rows_worth, blocks_in_use(blocks))
        self.points = series_points(structure, blocks, side_by_side=width is not None) if method == NEWTON else 0
        self._loaded: dict[int, tuple[int, DataSets]] = {}
        runs_afforded = max(_FACTOR_CELLS // cells_of_a_run(structure), 1)
        self._room = min(_RUNS_A_CALL if width is None else max(width.sets, 8 * width.lanes), runs_afforded)
        is_alone = width is None and len(self.data.weight) == 1
        is_slow = structure.has_effects or sum(rows.start.size for rows in blocks) >= _ROWS_WORTH_THREADS
        self._shares_cores = is_alone and is_slow
        self._part_count = count_of_parts(structure, self.data) if is_alone and method == NEWTON else 1
        self._parts: dict[int, list[DataSets]] = {}

    def holding(self, structure: Structure) -> Runner:
        """One that shares the loaded data, for another model that is the same once anonymised."""
        held = copy.copy(self)
        held.restriction = Restriction.of(structure)
        return held

    def __call__(self, owners: np.ndarray, jobs: Job, chosen: np.ndarray, so_far: Optimum) -> Optimum:
        """`so_far`, with the `chosen` runs made. All have the shape (sets, runs), and `owners` numbers the sets."""
        found = writable(so_far)
        for points in {0, self.points}:
            sets, runs = np.nonzero(chosen & (np.where(jobs.is_exact, 0, self.points) == points))
            if self.width is not None:  # runs that step together all take as long as the one with most blocks
                blocks_used = np.sum(self.data.in_use or [], axis=0)
                order = np.argsort(blocks_used[owners[sets]], kind="stable")
                sets = sets[order]
                runs = runs[order]
            if len(sets):
                own = take(jobs, (sets, runs))
                made = self._optimise(owners[sets], own._replace(start=self.restriction.completed(own.start)), points)
                put(found, (sets, runs), made.of_the_model(self.restriction))
        return found

    def _optimise(self, owners: np.ndarray, jobs: Job, points: int) -> Optimum:
        """For a list of jobs. Unless they run side by side, they must be in the order of their owners."""
        if self._part_count > 1:
            return self._optimise_in_parts(jobs, points)
        capacity = 1 if self.width is None else self.width.sets
        most = min(self._room, -(-len(owners) // (_CALLS_A_CORE * cores()))) if self._shares_cores else self._room

        def make(runs: range) -> Optimum:
            lowest = int(owners[runs.start]) // capacity * capacity
            index = np.minimum(runs.start + np.arange(self._room), runs[-1])
            data = self._load(points, lowest, capacity)
            count = np.int64(len(runs))
            made = self._call(points, self.restriction, data, owners[index] - lowest, take(jobs, index), count)
            return take(to_host(made), slice(len(runs)))

        # A call takes runs whose data sets are on the device together.
        edges = [0, *(np.flatnonzero(np.diff(owners // capacity)) + 1).tolist(), len(owners)]
        calls = [range(j, min(j + most, end)) for begin, end in pairwise(edges) for j in range(begin, end, most)]
        if not self._shares_cores:
            return concatenated([make(runs) for runs in calls])
        self._load(points, 0, capacity)
        return concatenated(map_over_cores(make, calls))

    def _optimise_in_parts(self, jobs: Job, points: int) -> Optimum:
        if points not in self._parts:
            self._parts[points] = split(self.data, self._part_count, points)
        each = (take(jobs, j) for j in range(len(jobs.start)))
        made = [optimise_in_parts(self.restriction, self._parts[points], job, points) for job in each]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *made)

    def _call(self, points: int, *arguments: object) -> Optimum:
        # Only a batch repays a program that is made for one choice of held parameters.
        lanes = 1 if self.width is None else min(self.width.lanes, self._room)
        held = None if self.width is None else tuple(self.restriction.held.tolist())
        static = {"method": self.method, "points": points, "lanes": lanes, "held": held}
        return compiled(optimise_queue, arguments, ONE_CORE + BRISK, **static)(*arguments)

    def _load(self, points: int, lowest: int, capacity: int) -> DataSets:
        """The data sets from number `lowest` on, on the device. The last repeats to fill the program."""
        if self._loaded.get(points, (None,))[0] != lowest:
            sets = len(self.data.weight)
            data = (
                self.data if sets == capacity else take(self.data, np.minimum(lowest + np.arange(capacity), sets - 1))
            )
            self._loaded[points] = lowest, jax.device_put(data._replace(blocks=prepared(data.blocks, points)))
        return self._loaded[points][1]
