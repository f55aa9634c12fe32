"""Many values of a model's parameters that together show their uncertainty, and functions evaluated at each."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from circjax.data.arguments import as_array
from circjax.data.sample import Sample
from circjax.errors import DataError
from circjax.fitting.wald import Calibration
from circjax.models.binding import BoundModel
from circjax.models.coordinates import Coordinates, Frame, whitening
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array
from circjax.numerics.programs import BRISK, compiled, quick_program

DRAWS = 2000
# The step of a central difference, in standard errors.
_STEP = 1e-3
_ROWS_AVERAGED, _CELLS_AT_ONCE = 24, 400_000


def rows_for(model: BoundModel, covariates: Any, size: int | None = None) -> Sample:
    """Exact placeholder rows that carry new covariates as given."""
    if covariates is not None and (hasattr(covariates, "columns") or hasattr(covariates, "keys")):
        names = covariates.columns if hasattr(covariates, "columns") else covariates
        size = size or max((np.size(as_array(covariates[name])) for name in names), default=1)
    return Sample(np.zeros(size or 1), unit=model.unit, covariates=covariates)


def typical_rows(numeric: Sample, count: int) -> Sample:
    """Rows at equal steps through the weight."""
    below = np.cumsum(numeric.weights)
    return numeric[np.searchsorted(below, (np.arange(count) + 0.5) / count * below[-1])]


def _patterns(numeric: Sample) -> tuple[dict[str, Array], np.ndarray]:
    """Covariates that stand for all the rows, and their shares: every distinct row if there are few."""
    if not numeric.covariates:
        return {}, np.ones(1)
    numeric = numeric[numeric.weights > 0]
    columns = np.column_stack([values.reshape(len(numeric), -1) for values in numeric.covariates.values()])
    first, pattern = np.unique(columns, axis=0, return_index=True, return_inverse=True)[1:]
    shares = np.bincount(pattern.ravel(), numeric.weights) / numeric.weights.sum()
    if len(first) <= _ROWS_AVERAGED:
        return numeric[first].covariates, shares
    chosen = first[np.searchsorted(np.cumsum(shares), (np.arange(_ROWS_AVERAGED) + 0.5) / _ROWS_AVERAGED)]
    return numeric[chosen].covariates, np.full(_ROWS_AVERAGED, 1 / _ROWS_AVERAGED)


@functools.cache
def _normal_draws(size: int) -> np.ndarray:
    """Opposite pairs, with exactly the identity for their covariance."""
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(max(DRAWS // 2, size), size)))[0]
    return np.vstack([half, -half]) * np.sqrt(len(half))


@quick_program
def _displaced(structure: Structure, values: Array, matrix: Array, changes: Array) -> Array:
    """The values after each of some changes, made along the optimiser's coordinates so that they stay in bounds."""
    coordinates, names = Coordinates(structure), [p.name for p in structure.free]
    frame = Frame(structure.named(values), {}, matrix)

    def params(x: Array) -> Array:
        found = coordinates.to_params(x, frame)
        return jnp.stack([found[name] for name in names])

    origin = coordinates.origin(frame)
    slopes = jax.jacfwd(params)(origin)
    sizes = jnp.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
    return jax.vmap(params)(origin + changes @ (jnp.linalg.pinv(slopes / sizes) / sizes.T).T)


def _at_each(
    structure: Structure, members: Array, covariates: dict[str, Array], *inputs: Array, function: Any, at_once: int
) -> Array:
    def one(values: Array) -> Array:
        params = structure.named(values)
        return jnp.asarray(function(structure.distribution(params, covariates), *inputs), float)

    return jax.lax.map(jax.vmap(one), members.reshape(len(members) // at_once, at_once, members.shape[-1]))


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """Its first member is a fit's estimate, and the others are draws: from a posterior, or around that estimate."""

    model: BoundModel
    numeric: Sample
    estimate: np.ndarray
    root: np.ndarray | None = None
    """For a fit, a square root of the covariance. It has no columns if there are no standard errors."""
    posterior: np.ndarray | None = None
    calibration: Calibration = dataclasses.field(default_factory=Calibration)
    known: bool = True
    """Whether the uncertainty is known."""

    @property
    def is_fit(self) -> bool:
        return self.posterior is None

    @functools.cached_property
    def _draws(self) -> np.ndarray:
        if self.root is None or not self.root.size:
            return np.vstack([self.estimate, self.estimate[None] if self.posterior is None else self.posterior])
        structure, changes = self.model.structure, _normal_draws(self.root.shape[1]) @ self.root.T
        return np.vstack([self.estimate, _displaced(structure, self.estimate, whitening(structure), changes)])

    def members(self, local: bool = False) -> np.ndarray:
        """With `local`, a fit's are small steps either way along each axis of its covariance, for `delta_se`."""
        if not local or self.root is None:
            return self._draws
        return self.estimate + _STEP * np.vstack([0 * self.estimate, self.root.T, -self.root.T])

    def delta_se(self, values: np.ndarray) -> np.ndarray:
        ahead, behind = np.split(values[1:], 2)
        return np.sqrt(((ahead - behind) ** 2).sum(axis=0)) / (2 * _STEP)

    def centre(self, values: np.ndarray) -> np.ndarray:
        return values[0] if self.is_fit else values[1:].mean(axis=0)

    def tails(self, level: float) -> np.ndarray:
        """The quantiles of the draws that make an interval, further out where a t interval would be."""
        return ndtr(np.array([-1, 1]) * self.calibration.quantile(level))

    def if_known(self, value: Array, *uncertainty: Array) -> tuple[Array, ...]:
        return value, *(part if self.known else np.nan * value for part in uncertainty)

    def _encoded(self, covariates: Any) -> dict[str, Array]:
        rows = self.model.bind(rows_for(self.model, covariates))[1]
        if not rows.weights.all():
            raise DataError(
                "Some rows of covariates have a missing or calm value. Fill them in, or leave those rows out."
            )
        return rows.covariates

    def evaluate(
        self, function: Any, inputs: tuple[Array, ...], covariates: dict[str, Array], local: bool
    ) -> np.ndarray:
        """`function(distribution, *inputs)` for each member, on a leading axis."""
        members = self.members(local)
        cells = max([1, *map(np.size, inputs)]) * max([1, *map(len, covariates.values())])
        at_once = int(
            np.clip(_CELLS_AT_ONCE // (cells * (16 if self.model.structure.is_smooth else 1)), 1, min(len(members), 64))
        )
        padded = np.resize(members, (-(-len(members) // at_once) * at_once, members.shape[1]))
        arguments = self.model.structure, padded, covariates, *inputs
        found = np.asarray(compiled(_at_each, arguments, BRISK, function=function, at_once=at_once)(*arguments))
        return found.reshape(-1, *found.shape[2:])[: len(members)]

    def by_row(
        self,
        function: Any,
        inputs: tuple[Array, ...],
        covariates: Any,
        local: bool = False,
        finish: Callable[[Array], Array] = np.asarray,
    ) -> np.ndarray:
        """For a function that gives (inputs, rows): (members, rows, inputs), without rows unless several were given."""
        if covariates is None:
            encoded, shares = _patterns(self.numeric)
            values = finish(self.evaluate(function, inputs, encoded, local))
            return np.broadcast_to(values, (*values.shape[:-1], len(shares))) @ shares
        values = np.swapaxes(finish(self.evaluate(function, inputs, self._encoded(covariates), local)), 1, 2)
        if not hasattr(covariates, "columns") and not any(np.ndim(as_array(column)) for column in covariates.values()):
            return values[:, 0]
        return np.broadcast_to(values, (len(values), len(rows_for(self.model, covariates)), values.shape[2])).copy()

    def of_rows(self, function: Any, covariates: Any, local: bool = False) -> np.ndarray:
        """For any function of the distribution of new rows, or of the data's."""
        return self.evaluate(
            function, (), self.numeric.covariates if covariates is None else self._encoded(covariates), local
        )
