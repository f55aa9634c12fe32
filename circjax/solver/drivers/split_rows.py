"""Newton's method on a large data set, whose rows are split among the cores.

A compiled loop keeps to one core. So here the host repeats the optimiser's step, and between steps adds up what each
core found for its part of the rows.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from circjax.likelihood.coordinates import Coordinates, Restriction
from circjax.likelihood.layouts import BLOCK, blocks_in_use
from circjax.likelihood.structure import Structure
from circjax.models.objective import prepared
from circjax.numerics.arrays import take, to_host
from circjax.numerics.programs import BRISK, ONE_CORE, QUICK, compiled, on_cpu, quick_program
from circjax.numerics.threads import cores, map_over_cores
from circjax.optimiser import loop
from circjax.optimiser.loop import Iterate, LossAtPoint, Run
from circjax.optimiser.newton import newton
from circjax.solver.local import Job, Optimum, goal_of, origin_of
from circjax.solver.loss import DataSets, Loss, groups_of, idle_of

# With fewer rows than this for each core, a pass takes little longer than handing it out.
_FEWEST_ROWS_A_PART = 8 * BLOCK
# So many effects of smooth terms cost about as much as the rest of a row.
_EFFECTS_A_ROW = 32


def count_of_parts(structure: Structure, data: DataSets) -> int:
    """How many the rows of a single data set are worth splitting into. It divides each group's number of blocks."""
    used = sum(int(count[0]) * rows.start.shape[-1] for rows, count in zip(data.blocks, data.in_use or (), strict=True))
    used *= 1 + (0 if structure.smoothing is None else structure.smoothing.dense_size) // _EFFECTS_A_ROW
    most = min(cores() if on_cpu() else 1, max(used // _FEWEST_ROWS_A_PART, 1))
    return math.gcd(2 ** int(math.log2(most)), *(rows.start.shape[-2] for rows in data.blocks))


def split(data: DataSets, count: int, points: int) -> list[DataSets]:
    """Parts on the device, to which the blocks are dealt like cards. Each keeps the total weight."""

    def part(number: int) -> DataSets:
        blocks = take(data.blocks, np.s_[:, number::count])
        return jax.device_put(data._replace(blocks=prepared(blocks, points), in_use=blocks_in_use(blocks)))

    return map_over_cores(part, range(count))


def _evaluate(restriction: Restriction, part: DataSets, job: Job, x: jax.Array, *, points: int) -> LossAtPoint:
    coordinates = Coordinates(restriction)
    loss = Loss(coordinates, jnp.asarray(job.start), part.ready_for(coordinates), (0,), job.setting, points)
    return loss.with_hessian(x)


@quick_program
def _begin(restriction: Restriction, job: Job) -> Run:
    coordinates = Coordinates(restriction)
    origin = origin_of(coordinates, job)
    return Run.begin(origin, newton().init(origin), groups_of(coordinates))


def _step(
    restriction: Restriction, job: Job, weight: jax.Array, run: Run, parts: list[LossAtPoint]
) -> tuple[Run, Optimum]:
    """The run after one more step, and its result if it should stop there."""
    coordinates = Coordinates(restriction)
    anchor = jnp.asarray(job.start)
    total = jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *parts)  # for flags, whether any is set
    rules = loop.Rules.on_the_point(newton(), loop.NEWTON_STEPS, goal_of(coordinates, job, weight))
    run = loop.advance(run, Iterate.of(run.x, total, idle_of(coordinates, anchor)), rules)
    return run, Optimum.of(run, coordinates, job)


def optimise_in_parts(restriction: Restriction, parts: list[DataSets], job: Job, points: int) -> Optimum:
    """One run. Each part bears an equal share of any penalty."""
    share = job.setting and job.setting._replace(strengths=job.setting.strengths / len(parts))
    run = _begin(restriction, job)
    shared_job = job._replace(setting=share)

    def evaluate(part: DataSets) -> LossAtPoint:
        arguments = restriction, part, shared_job, run.x
        return to_host(compiled(_evaluate, arguments, ONE_CORE + BRISK, points=points)(*arguments))

    while True:
        arguments = restriction, job, np.asarray(parts[0].weight)[0], run, map_over_cores(evaluate, parts)
        run, optimum = compiled(_step, arguments, BRISK if restriction.anonymised.has_effects else QUICK)(*arguments)
        if run.done:
            return to_host(optimum)
