"""Fitting one model to every data set of a batch."""

from __future__ import annotations

import dataclasses
import functools

import jax
import numpy as np
import optax

from circjax.data.sample import Sample, require_sample
from circjax.data.weights.weighting import effective
from circjax.errors import DataError
from circjax.fitting.mle import check_method
from circjax.fitting.own_densities import check_fitted
from circjax.inference.covariance.sandwich import allowing_for_design, in_given_weights, needs_sandwich
from circjax.likelihood.layouts import arrange
from circjax.likelihood.structure import Structure
from circjax.models.binding import BoundModel
from circjax.models.model import DEFAULT_MODEL, Model, bind
from circjax.numerics.arrays import Floats, in_float64, is_traced, put, take, writable
from circjax.numerics.programs import BRISK, program
from circjax.solver.drivers.batches import estimate_many
from circjax.solver.drivers.host import estimate
from circjax.solver.estimate import Estimate, in_unit
from circjax.solver.local import NEWTON, Method
from circjax.solver.status import Status
from circjax.solver.stopping import USUAL_EFFORT, Effort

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
