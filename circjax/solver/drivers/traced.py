"""The search as one loop in pure JAX, for `jit`, `vmap` and accelerators."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.likelihood.coordinates import Coordinates, Restriction, Whitening
from circjax.likelihood.layouts import Blocks
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Booleans, Floats, Integers, overall_max, take
from circjax.solver.diagnose import DataSummary
from circjax.solver.drivers.runner import with_bare_keys
from circjax.solver.estimate import Estimate
from circjax.solver.local import Job, Method, Optimum, optimise_one
from circjax.solver.loss import DataSets
from circjax.solver.search import Progress, Search, Subject
from circjax.solver.starts.nearby import Best
from circjax.solver.starts.supply import Starts, informed_count, is_independent
from circjax.solver.stopping import StartLimits


class Winner(NamedTuple):
    """An estimate, with the anchor and coordinates at which it was found."""

    estimate: Estimate
    anchor: Floats
    x: Floats


def search_in_jax(
    structure: Structure,
    whitening: tuple[Whitening | None, ...],
    blocks: Blocks,
    rows: Rows,
    refusal: Integers,
    method: Method,
    limits: StartLimits,
    room: int,
    start: Floats | None = None,
) -> Winner:
    """For one data set, given both as `blocks` and as plain `rows`.

    Args:
        whitening: The restriction's, which is found on the host.
        refusal: A status that the rows alone settle, or 0.
        room: The most that `limits.most` can be, as that may be traced.
        start: Free parameters that replace the search.
    """
    restriction = Restriction.of(structure, whitening)
    coordinates = Coordinates(restriction)
    summary = DataSummary.of(structure, blocks, rows)
    # A refused data set gets no finite loss, so its loop ends at once and holds up no other.
    summary = summary._replace(weight=jnp.where(refusal == 0, summary.weight, jnp.nan))
    data = DataSets(with_bare_keys(structure, blocks), summary.weight, summary.rows_worth).ready_for(coordinates)

    def optimise(_: Any, jobs: Job, __: Any, ___: Optimum) -> Optimum:
        job = take(jobs._replace(start=restriction.completed(jobs.start)), 0)
        found = optimise_one(coordinates, data, job, method)
        return take(found.of_the_model(restriction), None)

    search = Search(structure, optimise, method)
    subject = Subject(jnp.zeros((), int), summary)
    if start is None:
        progress = _in_rounds(search, subject, limits, room)
    else:
        progress = search.with_starts(search.begin(subject), subject, start[None], jnp.array(True))
    progress = search.smoothed(progress, subject)
    found = search.estimate(progress, subject)
    found = dataclasses.replace(found, status=jnp.where(refusal == 0, found.status, refusal))
    return Winner(found, progress.best.anchor, progress.best.x)


def _in_rounds(search: Search, subject: Subject, limits: StartLimits, room: int) -> Progress:
    structure = search.structure
    summary = subject.summary
    starts = Starts(structure, summary, room)
    informed = informed_count(structure)
    first_round = starts(np.arange(informed))

    def supply(_: Subject, numbers: jax.Array, best: Best) -> tuple[Floats, Booleans]:
        early = first_round[jnp.minimum(numbers, informed - 1)]
        is_late = numbers[0] >= informed
        # Under `vmap` this skips the work unless some data set needs it.
        late = jax.lax.cond(overall_max(is_late.astype(int)) > 0, lambda: starts(numbers, best), lambda: early)
        return jnp.where(is_late, late, early), jnp.asarray(is_independent(starts.kinds))[numbers]

    return search.in_rounds(subject, supply, informed, limits)
