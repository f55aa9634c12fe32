"""Many data sets at once, in bounded memory, on every core and device."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec

from circjax.data.sample import Sample, require_sample
from circjax.errors import DataError
from circjax.models.binding import BoundModel
from circjax.models.coordinates import whitening
from circjax.models.model import DEFAULT_MODEL, Model
from circjax.models.rows import Blocks, Rows, arrange, arrange_each, batch_arranger
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array, in_float64, is_traced, to_host
from circjax.numerics.programs import ONE_CORE, compiled, cores, on_cpu
from circjax.progress import progress_bar
from circjax.solver.climb import NEWTON, Method
from circjax.solver.climber import take
from circjax.solver.host import estimate, estimate_each
from circjax.solver.mle import bind, check_method, precheck
from circjax.solver.sandwich import allowing_for_clusters, check_no_effects
from circjax.solver.search import Estimate, fewest_starts, search_in_jax
from circjax.solver.status import Status
from circjax.units import Unit

# Rows fitted side by side. On CPU, few enough to stay in cache and to keep the wait for the slowest short.
_ROWS_AT_ONCE_ON_CPU, _ROWS_AT_ONCE_ELSEWHERE = 3200, 1_000_000
_BATCHES_A_CALL = 16
# Below this many data sets, compiling the whole search takes longer than driving it from the host.
_FEW_SETS = 1000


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
    scale = np.where([p.in_radians for p in structure.free], unit.from_radians(1.0), 1.0)
    values = np.where(angle, unit.direction(np.where(angle, found.values, 0.0)), found.values * scale)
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
    chosen = check_method(bound.structure, optimizer, method)
    found = in_unit(
        bound.structure,
        with_clusters(bound.structure, estimate_many(bound.structure, flat, chosen), flat, chosen),
        data.unit,
    )
    found = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found)
    return Fits(found.params, found.se, found.cov, found.loglik, found.status)


def estimate_many(
    structure: Structure, data: Sample, method: Method = NEWTON, starts: Array = None, hurried: bool = False
) -> Estimate:
    """The estimate for each data set of a bound batch, as NumPy in radians.

    `starts`, shared by all, replace the search. A `hurried` search makes only its first few starts.
    """
    if data.clusters is not None:
        check_no_effects(structure)
    refusals = precheck(structure, data)
    if starts is None and not structure.effects and not hurried:
        plain = _is_plain(structure, data)
        if not on_cpu() or jax.local_device_count() > 1 or (plain and len(data) >= _FEW_SETS):
            return _side_by_side(structure, data, refusals, method, plain)
    # On CPU, a search whose length varies from one data set to the next is quickest one run at a time.
    data = data._replace(weights=np.where(refusals[:, None] == 0, data.weights, 0.0))
    step = max(1, min(128, -(-len(data) // cores())))

    def solve(first: int) -> Estimate:
        return estimate_each(
            structure, arrange_each(data[first : first + step], structure.layout), method, starts, hurried
        )

    found = _in_threads(solve, range(0, len(data), step), len(data))
    return dataclasses.replace(found, status=np.where(refusals == 0, found.status, refusals))


def _is_plain(structure: Structure, data: Sample) -> bool:
    """Whether the search is short, and about as long for every data set."""
    if structure.is_function or structure.is_smooth:
        return False
    return len(structure.parameters) <= 2 or bool(np.mean(fewest_starts(structure, Rows.of(data[:32]), 1)) < 2)


def with_clusters(structure: Structure, found: Estimate, data: Sample, method: Method = NEWTON) -> Estimate:
    """A batch's estimates as `fit` would make each, allowing for any clusters."""
    if data.clusters is None:
        return found
    found = jax.tree.map(np.array, found)
    for j in np.flatnonzero(np.isfinite(found.cov).any(axis=(1, 2))):
        one = data[j]

        def refit(structure: Structure, one: Sample = one) -> Estimate:
            return estimate(structure, arrange(one, structure.layout), method)

        with np.errstate(all="ignore"):
            own = allowing_for_clusters(structure, take(found, j), one, refit)
        for column, value in zip(jax.tree.leaves(found), jax.tree.leaves(own), strict=True):
            column[j] = value
    return found


def _side_by_side(structure: Structure, data: Sample, refusals: np.ndarray, method: Method, plain: bool) -> Estimate:
    count, rows = data.shape
    devices, matrix = tuple(jax.local_devices()), whitening(structure)
    at_once = _ROWS_AT_ONCE_ON_CPU // (1 if plain else 16) if on_cpu() else _ROWS_AT_ONCE_ELSEWHERE
    batch = 2 ** int(np.log2(np.clip(at_once // rows, 1, 2 * count)))
    batch = min(batch, 4096) if on_cpu() else batch
    shape = (len(devices) * (_BATCHES_A_CALL if on_cpu() and rows < 10_000 else 1), batch)
    arranged = batch_arranger(data)

    def solve(first: int) -> Estimate:
        numbers = np.arange(first, first + shape[0] * shape[1])
        real, numbers = numbers < count, np.minimum(numbers, count - 1)
        inputs = arranged(numbers), np.where(real, refusals[numbers], int(Status.TOO_FEW_ROWS))
        arguments = structure, matrix, *jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), inputs)
        found = to_host(compiled(_search_batches, arguments, ONE_CORE, devices=devices, method=method)(*arguments))
        return jax.tree.map(lambda leaf: leaf.reshape(len(real), *leaf.shape[2:])[real], found)

    return _in_threads(solve, range(0, count, shape[0] * shape[1]), count)


def _in_threads(solve: Callable[[int], Estimate], firsts: range, count: int) -> Estimate:
    """On CPU each core takes a share. An accelerator is fed by two threads, so that it never waits for the host."""
    with progress_bar("Fitting", count) as advance:

        @in_float64
        def tracked(first: int) -> Estimate:
            found = solve(first)
            advance(len(found.status))
            return found

        with ThreadPoolExecutor(cores() if on_cpu() else 2) as pool:
            parts = list(pool.map(tracked, firsts))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _search_batches(*arguments: Any, devices: tuple[Any, ...], method: Method) -> Estimate:
    def run(structure: Structure, matrix: Array, blocks: Blocks, refusals: Array) -> Estimate:
        def one(blocks: Blocks, refusal: Array) -> Estimate:
            return search_in_jax(structure, blocks, matrix, refusal, method).estimate

        return jax.lax.map(lambda batch: jax.vmap(one)(*batch), (blocks, refusals))

    if len(devices) == 1:
        return run(*arguments)
    whole, split, mesh = PartitionSpec(), PartitionSpec("sets"), Mesh(np.array(devices), ("sets",))
    return jax.shard_map(run, mesh=mesh, in_specs=(whole, whole, split, split), out_specs=split, check_vma=False)(
        *arguments
    )
