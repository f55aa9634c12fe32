"""Many data sets at once, in bounded memory, on every core and device."""

from __future__ import annotations

import dataclasses
import functools
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec

from circjax.data.sample import Sample, require_sample
from circjax.errors import DataError
from circjax.models.binding import BoundModel
from circjax.models.model import DEFAULT_MODEL, Model
from circjax.models.rows import Blocks, batch_arranger
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array, in_float64, is_traced, to_host
from circjax.solver.mle import Estimate, bind, check_method, estimate, precheck
from circjax.solver.status import Status
from circjax.units import Unit

# Rows fitted side by side. On CPU, few enough to stay in cache and to keep the wait for the slowest short.
_ROWS_AT_ONCE = {"cpu": 3200}
_ROWS_AT_ONCE_ELSEWHERE = 1_000_000
_BATCHES_A_CALL = 4
_FIRST_CALL = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Fits:
    """What `fit_many` returns: NumPy arrays with one entry a data set, directions in the data's unit.

    `status` holds `Status` values as integers. Select on `converged` before summarising.
    """

    params: dict[str, np.ndarray]
    se: dict[str, np.ndarray]
    cov: np.ndarray
    loglik: np.ndarray
    status: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        found = zip(*np.unique(self.status, return_counts=True), strict=True)
        outcomes = ", ".join(f"{count} {Status(code).name}" for code, count in found)
        return f"Fits({', '.join(self.params)}; {outcomes})"


def in_unit(structure: Structure, found: Estimate, unit: Unit) -> Estimate:
    """An estimate with its directions, and their rows of the covariance, in the data's unit."""
    angle = np.array([p.is_angle for p in structure.free], bool)
    scale = np.where(angle, unit.from_radians(1.0), 1.0)
    values = np.where(angle, unit.direction(np.where(angle, found.values, 0.0)), found.values)
    return dataclasses.replace(found, values=values, cov=found.cov * scale * scale[:, None])


@in_float64
def fit_many(
    data: Sample,
    model: Model | BoundModel = DEFAULT_MODEL,
    *,
    optimizer: optax.GradientTransformation | None = None,
    method: str | None = None,
) -> Fits:
    """Fit one model to every data set of a batch, in float64. A bad data set gets a status and spoils no other.

    Args:
        data: A sample of shape (data sets, rows). Pad shorter data sets with NaN.
        optimizer, method: As for `fit`.
    """
    require_sample(data, "fit_many")
    if is_traced(data) or len(data.shape) < 2 or 0 in data.shape:
        raise DataError(
            f"fit_many takes a concrete sample of shape (data sets, rows), not {data.shape}. "
            "Use fit for one data set, and mle under jit or vmap."
        )
    shape = data.shape[:-1]
    flat = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(-1, *leaf.shape[len(shape) :]), data)
    flat = jax.tree.map(lambda leaf: leaf.astype(float, copy=False) if leaf.dtype.kind == "f" else leaf, flat)
    bound, flat = bind(model, flat)
    use_em = check_method(bound.structure, optimizer, method)
    found = in_unit(bound.structure, estimate_many(bound.structure, flat, optimizer, use_em), data.unit)
    found = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found)
    return Fits(found.params, found.se, found.cov, found.loglik, found.status)


def estimate_many(
    structure: Structure, data: Sample, optimizer: Any = None, use_em: bool = False, starts: Any = None
) -> Estimate:
    """`estimate` for each data set of a bound batch, as NumPy in radians. `starts` are shared by all."""
    count, rows = data.shape
    devices = jax.local_devices()
    at_once = _ROWS_AT_ONCE.get(devices[0].platform, _ROWS_AT_ONCE_ELSEWHERE)
    if devices[0].platform == "cpu" and not _plain(structure):
        at_once //= 16  # the number of steps varies much more
    batch = 2 ** int(np.log2(np.clip(at_once // rows, 1, 4096)))
    shape = (len(devices) * (_BATCHES_A_CALL if rows < 10_000 else 1), batch)
    arrange, refusals = batch_arranger(data), precheck(structure, data)
    compiled = _compiled(tuple(devices), optimizer, use_em)

    @in_float64
    def solve(first: int) -> Estimate:
        numbers = np.arange(first, first + shape[0] * shape[1])
        real, numbers = numbers < count, np.minimum(numbers, count - 1)
        inputs = arrange(numbers), np.where(real, refusals[numbers], int(Status.TOO_FEW_ROWS))
        inputs = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), inputs)
        found = to_host(compiled(structure, starts, *inputs))
        return jax.tree.map(lambda leaf: leaf.reshape(len(real), *leaf.shape[2:])[real], found)

    firsts = range(0, count, shape[0] * shape[1])
    with _FIRST_CALL:  # compile once, before the threads start and whoever else is asking
        parts = [solve(0)]
    with ThreadPoolExecutor(max(2, cores() // len(devices)) if cores() > 1 else 1) as pool:
        parts += pool.map(solve, firsts[1:])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _plain(structure: Structure) -> bool:
    return len(structure.parameters) <= 2 and not structure.is_function


@functools.lru_cache(maxsize=16)
def _compiled(devices: tuple[Any, ...], optimizer: Any, use_em: bool) -> Any:
    def run(structure: Structure, starts: Any, blocks: Blocks, refusals: Array) -> Estimate:
        def one(blocks: Blocks, refusal: Array) -> Estimate:
            return estimate(structure, blocks, refusal, starts, optimizer=optimizer, use_em=use_em)

        return jax.lax.map(lambda batch: jax.vmap(one)(*batch), (blocks, refusals))

    if len(devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec("sets")
        mesh = Mesh(np.array(devices), ("sets",))
        return jax.jit(
            jax.shard_map(run, mesh=mesh, in_specs=(whole, whole, split, split), out_specs=split, check_vma=False)
        )
    return jax.jit(run)
