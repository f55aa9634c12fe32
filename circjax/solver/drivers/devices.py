"""A batch on an accelerator or on several devices, where the whole search is compiled and stays on the device."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from circjax.data.sample import Sample
from circjax.likelihood.coordinates import whitening_of
from circjax.likelihood.layouts import BatchLayout, Blocks
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import concatenated, put, take, to_host
from circjax.numerics.programs import BRISK, ONE_CORE, compiled, on_cpu
from circjax.progress import progress_bar
from circjax.solver.drivers.traced import search_in_jax
from circjax.solver.estimate import Estimate
from circjax.solver.local import Method
from circjax.solver.status import Status
from circjax.solver.stopping import StartLimits

# The rows under one `vmap`: on CPU few enough to stay in cache, and elsewhere enough to fill the device.
_ROWS_AT_ONCE_ON_CPU, _ROWS_AT_ONCE_ELSEWHERE = 3200, 250_000
# A call works through up to this many such groups on each device. One that holds only padding ends at once.
_GROUPS_A_CALL = 16
# Under `vmap` every data set waits for the slowest. So those that need more starts than this are gathered and redone.
_STARTS_IN_FIRST_PASS = 8


def call_shape(count: int, rows: int, devices: int) -> tuple[int, int, int]:
    """The devices, the groups on each, and the data sets in a group, for a batch of `count`."""
    share = -(-count // devices)
    most = max((_ROWS_AT_ONCE_ON_CPU if on_cpu() else _ROWS_AT_ONCE_ELSEWHERE) // rows, 1)
    at_once = 2 ** int(np.log2(min(most, 2 * share - 1)))
    return devices, min(2 ** int(np.ceil(np.log2(-(-share // at_once)))), _GROUPS_A_CALL), at_once


def dealt(count: int, shape: tuple[int, int, int]) -> np.ndarray:
    """The data set at each place of each call, or -1 for padding. They are dealt round the devices like cards."""
    devices, groups, at_once = shape
    calls = -(-count // (devices * groups * at_once))
    places = np.arange(calls * devices * groups * at_once).reshape(calls, groups, at_once, devices)
    return np.moveaxis(np.where(places < count, places, -1), -1, 1)


def estimate_on_devices(
    structure: Structure, data: Sample, refusals: np.ndarray, method: Method, limits: StartLimits
) -> Estimate:
    """`estimate_many`. `refusals` are the statuses that the rows alone settle."""
    devices = tuple(jax.local_devices())
    whitening = whitening_of(structure)
    layout = BatchLayout.of(data, structure.layout)
    shape = call_shape(len(data), data.shape[-1], len(devices))
    static = {"devices": devices, "method": method, "limits": limits}

    def search(sets: np.ndarray, most_starts: int) -> Estimate:
        parts = []
        places = dealt(len(sets), shape)
        with progress_bar("Fitting", len(sets)) as advance:
            for place in places.reshape(len(places), -1):
                rows = Rows.of(data[sets[place]])
                inputs = layout(rows), rows, np.where(place >= 0, refusals[sets[place]], int(Status.TOO_FEW_ROWS))
                inputs = jax.tree.map(lambda leaf: leaf.reshape(-1, shape[-1], *leaf.shape[1:]), inputs)
                arguments = structure, whitening, np.int64(most_starts), *inputs
                # A call returns at once, so the next is laid out while the devices work, and then awaits this one.
                parts.append(compiled(_search_groups, arguments, ONE_CORE + BRISK, **static)(*arguments))
                jax.block_until_ready(parts[-2:-1])
                advance(int(np.sum(place >= 0)))
        found = jax.tree.map(
            lambda leaf: leaf.reshape(leaf.shape[0] * shape[-1], *leaf.shape[2:]), concatenated(to_host(parts))
        )
        return take(found, np.argsort(places.ravel())[-len(sets) :])

    if limits.fewest > _STARTS_IN_FIRST_PASS or limits.most <= _STARTS_IN_FIRST_PASS:
        return search(np.arange(len(data)), int(limits.most))
    found = search(np.arange(len(data)), _STARTS_IN_FIRST_PASS)
    hard = np.flatnonzero((np.asarray(found.starts) >= _STARTS_IN_FIRST_PASS) & (refusals == 0))
    if len(hard):
        put(found, hard, search(hard, int(limits.most)))
    return found


def _search_groups(*arguments: Any, devices: tuple[Any, ...], method: Method, limits: StartLimits) -> Estimate:
    def on_one_device(structure: Structure, whitening: Any, most_starts: jax.Array, *groups: Any) -> Estimate:
        traced_limits = StartLimits(limits.fewest, most_starts)

        def of_data_set(blocks: Blocks, rows: Rows, refusal: jax.Array) -> Estimate:
            return search_in_jax(
                structure, whitening, blocks, rows, refusal, method, traced_limits, int(limits.most)
            ).estimate

        return jax.lax.map(lambda group: jax.vmap(of_data_set)(*group), groups)

    if len(devices) == 1:
        return on_one_device(*arguments)
    whole = PartitionSpec()
    split = PartitionSpec("sets")
    mesh = Mesh(np.array(devices), ("sets",))
    specs = (whole,) * 3 + (split,) * 3
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(*arguments)
