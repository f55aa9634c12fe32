"""Many data sets at once, in bounded memory, on every core and device."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
import optax

from circjax.data.sample import Sample, require_sample
from circjax.data.weighting import effective
from circjax.errors import DataError
from circjax.models.binding import BoundModel
from circjax.models.layouts import BatchLayout, arrange, arrange_each
from circjax.models.model import DEFAULT_MODEL, Model
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.arrays import Floats, concatenated, in_float64, is_traced, put, take, writable
from circjax.numerics.programs import BRISK, on_cpu, program
from circjax.numerics.threads import cores, map_over_cores
from circjax.progress import progress_bar
from circjax.solver.devices import estimate_on_devices
from circjax.solver.estimate import Estimate, in_unit
from circjax.solver.host import HostSearch, estimate, estimate_sets
from circjax.solver.local import NEWTON, Method
from circjax.solver.mle import bind, check_method, precheck
from circjax.solver.own_densities import check_fitted
from circjax.solver.penalised.setting import cells_of_a_run
from circjax.solver.runner import SIDE_BY_SIDE, Width
from circjax.solver.sandwich import allowing_for_design, in_given_weights, needs_sandwich
from circjax.solver.search import Progress
from circjax.solver.status import Status
from circjax.solver.stopping import USUAL_EFFORT, Effort

T = TypeVar("T")

# The data sets that a thread searches together when they take turns in the program of a single fit; and the most
# numbers in their Hessians.
_SETS_IN_TURN, _CELLS_IN_TURN = 128, 2_000_000
# A smaller share of the data sets spends its later rounds mostly in Python, where threads only wait for each other.
_SHARE_WORTH_THREADS = 1 / 32
# So many data sets get their sandwiches together. Fewer would not repay the program.
_WIDENED_AT_ONCE = 256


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


@in_float64
def fit_many(
    data: Sample,
    model: Model | BoundModel = DEFAULT_MODEL,
    *,
    optimizer: optax.GradientTransformation | None = None,
    method: str | None = None,
    starts: int | None = None,
) -> Fits:
    """Fit one model to every data set of a batch, in float64. A bad data set gets a status and spoils no other.

    Args:
        data: A sample of shape (data sets, rows). Pad shorter data sets with NaN.
        optimizer, method, starts: As for `fit`.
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
    structure, flat = bound.structure, effective(flat)
    settings = check_method(structure, optimizer, method), Effort.at_least(starts)
    found = with_clusters(structure, estimate_many(structure, flat, *settings), flat, *settings)
    check_fitted(bound, found, flat)
    found = in_unit(structure, in_given_weights(found, flat), data.unit)
    found = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found)
    return Fits(found.params, found.se, found.cov, found.loglik, found.status)


def estimate_many(
    structure: Structure,
    data: Sample,
    method: Method = NEWTON,
    effort: Effort = USUAL_EFFORT,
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
        return estimate_on_devices(structure, data, refusals, method, effort)

    def in_turn(sets: slice) -> Estimate:
        parts, first = [], sets.start
        for blocks in arrange_each(data[sets], structure.layout):
            own = slice(first, first := first + len(blocks[0].start))
            parts.append(estimate_sets(structure, blocks, method, effort, None if starts is None else starts[own]))
        return concatenated(parts)

    # Rows that share their covariates are found for each data set alone, and save more than a batch would.
    # Effects make a run so large that it gains nothing from others beside it.
    is_alone = structure.effects_fitted or (structure.layout == "by pattern" and data.covariates)
    if len(data) < side_by_side_from or is_alone:
        found = _in_threads(
            in_turn, len(data), int(np.clip(_CELLS_IN_TURN // cells_of_a_run(structure), 1, _SETS_IN_TURN))
        )
    else:
        found = _side_by_side(structure, data, method, effort, starts)
    return dataclasses.replace(found, status=np.where(refusals == 0, found.status, refusals))


def _side_by_side(
    structure: Structure, data: Sample, method: Method, effort: Effort, starts: np.ndarray | None
) -> Estimate:
    """The first round for all the data sets. Those that need more are gathered, and share the later rounds."""
    layout, width = BatchLayout.of(data, structure.layout), Width.of(structure, data.shape[-1])

    def search_of(sets: slice | np.ndarray) -> HostSearch:
        rows = Rows.of(data[sets])
        return HostSearch(structure, layout(rows), method, width, rows)

    def from_starts(given: np.ndarray, sets: slice) -> Estimate:
        return estimate_sets(structure, layout(Rows.of(data[sets])), method, starts=given[sets], width=width)

    def first_round(sets: slice) -> tuple[Estimate, np.ndarray, Progress]:
        search = search_of(sets)
        progress = search.in_rounds(effort, pause_at=1)
        unfinished = np.flatnonzero(~progress.is_done)
        return search.result(progress), sets.start + unfinished, take(progress, unfinished)

    def later_rounds(some: slice) -> Estimate:
        search = search_of(hard[some])
        return search.result(search.in_rounds(effort, so_far=take(paused, some)))

    if starts is not None:
        return _in_threads(functools.partial(from_starts, starts), len(data), width.sets)
    found, hard, paused = _in_threads(first_round, len(data), width.sets)
    if len(hard):
        threads = 1 if len(hard) < _SHARE_WORTH_THREADS * min(len(data), cores() * width.sets) else cores()
        found = writable(found)
        put(found, hard, _in_threads(later_rounds, len(hard), width.sets, threads, "Searching further"))
    return found


@functools.partial(program, options=BRISK)
def _widened(structure: Structure, found: Estimate, data: Sample) -> Floats:
    """The covariances of a batch of weighted data sets. Without penalties none needs a refit."""
    return jax.vmap(lambda one, rows: allowing_for_design(structure, one, rows).cov)(found, data)


def with_clusters(
    structure: Structure, found: Estimate, data: Sample, method: Method = NEWTON, effort: Effort = USUAL_EFFORT
) -> Estimate:
    """A batch's estimates as `fit` would make each, allowing for any clusters, sampling weights or dispersion."""
    if not needs_sandwich(structure, data):
        return found
    found, is_wanted = writable(found), np.isfinite(found.cov).any(axis=(1, 2))
    if data.clusters is None:
        is_wanted &= np.isfinite(data.weighting.dof[:, 0])
    if data.clusters is None and found.smoothing is None and is_wanted.sum() >= _WIDENED_AT_ONCE:
        for sets in np.split(
            wanted := np.flatnonzero(is_wanted), range(_WIDENED_AT_ONCE, len(wanted), _WIDENED_AT_ONCE)
        ):
            padded = np.resize(sets, _WIDENED_AT_ONCE)
            found.cov[sets] = _widened(structure, take(found, padded), data[padded])[: len(sets)]
        return found
    for j in np.flatnonzero(is_wanted):
        one = data[j]

        def refit(structure: Structure, *, start: Floats, one: Sample = one) -> Estimate:
            return estimate(structure, arrange(one, structure.layout), method, effort, start)

        with np.errstate(all="ignore"):
            own = allowing_for_design(structure, take(found, j), one, refit)
        put(found, j, own)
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
