"""The statuses that a data set's rows settle before any search."""

from __future__ import annotations

from circjax.data.flags import Flag
from circjax.data.sample import Sample
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Booleans, Integers, namespace
from circjax.solver.status import Status


def has_one_cluster(data: Sample) -> Booleans | bool:
    """For each data set, whether all its rows are in one cluster."""
    if data.clusters is None:
        return False
    xp = namespace(data.clusters, data.weights)
    used = data.weights > 0
    first = xp.take_along_axis(data.clusters, xp.argmax(used, axis=-1, keepdims=True), axis=-1)
    return ~xp.any(used & (data.clusters != first), axis=-1)


def precheck(structure: Structure, data: Sample) -> Integers:
    """For each data set, the status that its rows alone settle, or 0."""
    xp = namespace(data.weights, data.flags)
    too_few = xp.sum(data.weights > 0, axis=-1) < max(structure.unpenalised_df, 1)
    too_few = too_few | has_one_cluster(data)
    impossible = xp.any(data.flags & Flag.IMPOSSIBLE > 0, axis=-1)
    return xp.where(impossible, int(Status.INVALID_DATA), xp.where(too_few, int(Status.TOO_FEW_ROWS), 0))
