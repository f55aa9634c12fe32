"""Fitting one model to every data set of a batch."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np
import optax

from circjax.data.sample import Sample, require_sample
from circjax.errors import DataError
from circjax.fitting.batch import Maxima
from circjax.models.binding import BoundModel
from circjax.models.model import DEFAULT_MODEL, Model
from circjax.numerics.arrays import in_float64, is_traced
from circjax.solver.estimate import in_unit
from circjax.solver.status import Status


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
    maxima = Maxima.of(flat, model, optimizer, method, starts)
    found = in_unit(maxima.model.structure, maxima.estimates(), data.unit)
    found = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found)
    return Fits(found.params, found.se, found.cov, found.loglik, found.status)
