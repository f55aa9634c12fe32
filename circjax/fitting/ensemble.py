"""Many values of a model's parameters that together show their uncertainty, and functions evaluated at each."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

from circjax.data.arguments import as_array, named_columns
from circjax.data.resampling import check_level
from circjax.data.sample import Sample
from circjax.distributions.base import CircularDistribution
from circjax.errors import DataError
from circjax.fitting.troughs import restrained
from circjax.fitting.wald import Calibration
from circjax.models.binding import BoundModel
from circjax.models.coordinates import Coordinates, Restriction, whitening_of
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.angles import TAU, signed, times_covered
from circjax.numerics.arrays import Array, Floats
from circjax.numerics.groups import equal_rows
from circjax.numerics.programs import BRISK, compiled, quick_program
from circjax.solver.leverage import Leverage

DRAWS = 2000
# The step of a central difference, in standard errors.
_STEP = 1e-3
_CELLS_AT_ONCE = 400_000
# An average over the rows is exact up to this many densities in all, which take about a second. Beyond that it
# takes a selection of the rows, and no fewer than these, and corrects it from all of them.
_CELLS_AFFORDED, _FEWEST_ROWS = 40_000_000, 64
# The draws hold a normal interval out to here. For a t interval that is wider, they are stretched.
_FARTHEST_TAIL = 2.6
# The grid on which a smooth curve's draws are kept out of its troughs, and the most curves for which they are.
_TROUGH_GRID, _MOST_CURVES = np.linspace(0, TAU, 128, endpoint=False), 12


def rows_for(model: BoundModel, covariates: Any, size: int | None = None) -> Sample:
    """Exact placeholder rows that carry new covariates as given. A single row serves for any `size`."""
    columns = named_columns(covariates)
    count = max((np.size(as_array(column)) for column in columns.values()), default=1)
    rows = Sample(np.zeros(size if size and count > 1 else count), unit=model.unit, covariates=columns)
    return rows[np.zeros(size, int)] if size and count == 1 else rows


def is_one_row(covariates: Any) -> bool:
    """Whether they are single values, which get a result with no axis for rows."""
    columns = named_columns(covariates).values()
    return not hasattr(covariates, "columns") and not any(np.ndim(as_array(column)) for column in columns)


def typical_rows(numeric: Sample, count: int) -> Sample:
    """Rows at equal steps through the weight."""
    below = np.cumsum(numeric.weights)
    return numeric[np.searchsorted(below, (np.arange(count) + 0.5) / count * below[-1])]


def mean_effort(numeric: Sample, angles: np.ndarray) -> np.ndarray:
    """About how hard each angle was watched, on average over the rows."""
    watched = Rows.of(typical_rows(numeric, _FEWEST_ROWS)).watched
    if watched is None:
        return np.ones(len(angles))
    start, width, level = watched
    return np.array([(level * times_covered(angle, start, width)).sum(axis=-1).mean() for angle in angles])


class Patterns(NamedTuple):
    """The distinct rows of some covariates, and their shares of the weight."""

    covariates: dict[str, np.ndarray]
    shares: np.ndarray

    def take(self, rows: np.ndarray, shares: np.ndarray) -> Patterns:
        return Patterns({name: values[rows] for name, values in self.covariates.items()}, shares)

    def steps(self, count: int) -> np.ndarray:
        """The patterns at equal steps through the weight, or all of them if they are no more."""
        if len(self.shares) <= count:
            return np.arange(len(self.shares))
        return np.searchsorted(np.cumsum(self.shares), (np.arange(count) + 0.5) / count)


def log_density_at(dist: CircularDistribution, at: Array) -> Array:
    return dist.log_density(at[:, None])


@functools.cache
def _normal_draws(size: int) -> np.ndarray:
    """Opposite pairs, with exactly the identity for their covariance."""
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(max(DRAWS // 2, size), size)))[0]
    return np.vstack([half, -half]) * np.sqrt(len(half))


@quick_program
def _displaced(structure: Structure, values: Array, whitening: Any, changes: Array) -> Array:
    """The values after each of some changes, made along the optimiser's coordinates so that they stay in bounds."""
    restriction = Restriction.of(structure, whitening)
    coordinates, anchor = Coordinates(restriction), jnp.asarray(restriction.completed(values))

    def params(x: Array) -> Array:
        return coordinates.vectors(x, anchor)[0, np.flatnonzero(~restriction.held)]

    origin = coordinates.origin(anchor)
    jacobian = jax.jacfwd(params)(origin)
    sizes = jnp.linalg.norm(jacobian, axis=1, keepdims=True) + 1e-300
    return jax.vmap(params)(origin + changes @ (jnp.linalg.pinv(jacobian / sizes) / sizes.T).T)


def _at_each(
    structure: Structure,
    members: Array,
    covariates: dict[str, Array],
    shares: Array | None,
    *inputs: Array,
    function: Any,
    at_once: int,
) -> Array:
    def one(values: Array) -> Array:
        found = jnp.asarray(function(structure.distribution(structure.named(values), covariates), *inputs), float)
        return found if shares is None else jnp.sum(found * shares, axis=-1)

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
    leverage: Leverage | None = None
    without_errors: np.ndarray | None = None
    """For a fit, which of its parameters have no standard error."""
    stretch: float = 1.0
    """How much wider than the covariance the draws are spread."""

    @property
    def is_fit(self) -> bool:
        return self.posterior is None

    def degrees_of_freedom(self, encoded: Mapping[str, Floats], count: int) -> Array:
        """For each of some rows. They are fewer than the fit's where a few clusters carry the row's covariates."""
        if self.leverage is None or not self.leverage.is_notable:
            return self.calibration.dof
        return self.leverage.of_rows(self.model.structure, encoded, count)

    def ready_for(self, covariates: Any, level: float) -> Ensemble:
        """Calibrated for an interval at this level, at these covariates or for the average over the rows."""
        check_level(level)
        calibration = self.calibration
        if self.leverage is not None and self.leverage.is_notable:
            if covariates is None:
                patterns = self._patterns
                encoded = {key: np.tensordot(patterns.shares, v, 1)[None] for key, v in patterns.covariates.items()}
            else:
                encoded = self._encoded(covariates)
            count = max(map(len, encoded.values()), default=1)
            calibration = calibration._replace(dof=float(np.min(self.degrees_of_freedom(encoded, count))))
        stretch = float(np.fmax(calibration.quantile(level) / max(_FARTHEST_TAIL, ndtri((1 + level) / 2)), 1.0))
        if calibration == self.calibration and stretch == self.stretch:
            return self
        return dataclasses.replace(self, calibration=calibration, stretch=stretch)

    @functools.cached_property
    def _draws(self) -> np.ndarray:
        if self.root is None or not self.root.size:
            return np.vstack([self.estimate, self.estimate[None] if self.posterior is None else self.posterior])
        structure, normal = self.model.structure, _normal_draws(self.root.shape[1]) * self.stretch
        changes = (self._out_of_troughs(normal) if structure.has_free_shape else normal) @ self.root.T
        return np.vstack([self.estimate, _displaced(structure, self.estimate, whitening_of(structure), changes)])

    def _out_of_troughs(self, normal: np.ndarray) -> np.ndarray:
        """The draws, restrained by each curve in turn."""
        patterns, chosen = self._patterns, np.unique(self._patterns.steps(_MOST_CURVES))
        covariates = patterns.take(chosen, patterns.shares).covariates
        logs = np.maximum(self._evaluate(log_density_at, (_TROUGH_GRID,), covariates, self.members(local=True)), -700)
        used = self.numeric[self.numeric.weights > 0]
        for column, pattern in zip(np.moveaxis(logs, -1, 0), chosen, strict=True):
            seen = np.exp(column[0]) * mean_effort(used[self._pattern_of_row == pattern], _TROUGH_GRID)
            if seen.any():
                normal = restrained(normal, self._slopes(column), seen / seen.sum(), used.weights.sum())
        return normal

    def members(self, local: bool = False) -> np.ndarray:
        """With `local`, a fit's are small steps either way along each axis of its covariance, for `delta_se`."""
        return self._nearby if local and self.is_fit else self._draws

    @functools.cached_property
    def _deviations(self) -> np.ndarray:
        """Of the draws from the estimate, the short way round for directions."""
        gaps = self._draws - self.estimate
        return np.where([p.is_angle for p in self.model.structure.free], signed(gaps), gaps)

    @functools.cached_property
    def _axes(self) -> np.ndarray:
        """A square root of the covariance of the parameters."""
        if self.root is not None:
            return self.root
        return np.asarray(np.linalg.qr(self._deviations, mode="r")).T / np.sqrt(len(self._draws))

    @property
    def _nearby(self) -> np.ndarray:
        return self.estimate + _STEP * np.vstack([0 * self.estimate, self._axes.T, -self._axes.T])

    @staticmethod
    def _slopes(values: np.ndarray) -> np.ndarray:
        """From values at the members nearby, the derivatives along each axis."""
        ahead, behind = np.split(values[1:], 2)
        return (ahead - behind) / (2 * _STEP)

    def delta_se(self, values: np.ndarray) -> np.ndarray:
        """The delta method: sqrt(g' cov g), from a function's values at the `local` members on the leading axis."""
        return np.sqrt((self._slopes(values) ** 2).sum(axis=0))

    def moved_without_errors(self) -> np.ndarray:
        """The estimate, and then again with each parameter that has no standard error moved a little inwards."""
        members, structure = [self.estimate], self.model.structure
        for j in np.flatnonzero(False if self.without_errors is None else self.without_errors):
            p, member = structure.free[j], self.estimate.copy()
            linked = p.link(p.inside(member[j]))
            member[j] = p.unlink(linked - math.copysign(1.0, linked) / structure.scales.get(p.name, 1.0))
            members.append(member)
        return np.array(members)

    def centre(self, values: np.ndarray) -> np.ndarray:
        return values[0] if self.is_fit else values[1:].mean(axis=0)

    def tails(self, level: float) -> np.ndarray:
        """The quantiles of the draws that make an interval, further out where a t interval would be."""
        return ndtr(np.array([-1, 1]) * np.nan_to_num(self.calibration.quantile(level)) / self.stretch)

    def if_known(self, value: Array, *uncertainty: Array) -> tuple[Array, ...]:
        return value, *(part if self.known else np.nan * value for part in uncertainty)

    def _encoded(self, covariates: Any) -> dict[str, Array]:
        rows = self.model.bind(rows_for(self.model, covariates))[1]
        if not rows.weights.all():
            raise DataError(
                "Some rows of covariates have a missing or calm value. Fill them in, or leave those rows out."
            )
        return rows.covariates

    def _evaluate(
        self,
        function: Any,
        inputs: tuple[Array, ...],
        covariates: dict[str, Array],
        members: np.ndarray,
        shares: np.ndarray | None = None,
    ) -> np.ndarray:
        """`function(distribution, *inputs)` for each member, on a leading axis; with `shares`, summed over the rows."""
        cells = _size(inputs) * max([1, *map(len, covariates.values())])
        cost = cells * (16 if self.model.structure.has_free_shape else 1)
        at_once = int(np.clip(_CELLS_AT_ONCE // cost, 1, min(len(members), 64)))
        padded = np.resize(members, (-(-len(members) // at_once) * at_once, members.shape[1]))
        arguments = self.model.structure, padded, covariates, shares, *inputs
        found = np.asarray(compiled(_at_each, arguments, BRISK, function=function, at_once=at_once)(*arguments))
        return found.reshape(-1, *found.shape[2:])[: len(members)]

    @functools.cached_property
    def _pattern_of_row(self) -> np.ndarray:
        used = self.numeric.weights > 0
        return equal_rows([values[used] for values in self.numeric.covariates.values()], int(used.sum()))[0]

    @functools.cached_property
    def _patterns(self) -> Patterns:
        used, first = self.numeric[self.numeric.weights > 0], np.unique(self._pattern_of_row, return_index=True)[1]
        return Patterns(used[first].covariates, np.bincount(self._pattern_of_row, used.weights) / used.weights.sum())

    def _mean_over(self, patterns: Patterns, function: Any, inputs: tuple[Array, ...], members: Array) -> np.ndarray:
        count = len(patterns.shares)
        at_once, mean = int(np.clip(_CELLS_AT_ONCE // _size(inputs), 1, min(count, 4096))), 0.0
        for first in range(0, count, at_once):
            rows = first + np.arange(at_once)
            part = patterns.take(rows % count, patterns.shares[rows % count] * (rows < count))
            mean = mean + self._evaluate(function, inputs, part.covariates, members, part.shares)
        return np.asarray(mean)

    def _averaged(self, function: Any, inputs: tuple[Array, ...], members: np.ndarray) -> np.ndarray:
        """The mean over all the rows of a function that is never negative, for each member.

        At the estimate it is always exact. Where all the members would cost too much, they take a selection of the
        rows, times the ratio of the whole mean to the selection's. The log of that ratio is taken as linear in the
        parameters, and its slopes are found in the same way from the members nearby, which are fewer.
        """
        patterns = self._patterns
        afforded = max(_CELLS_AFFORDED // (len(members) * _size(inputs)), _FEWEST_ROWS)
        if len(patterns.shares) <= afforded or len(members) == 1:
            return self._mean_over(patterns, function, inputs, members)
        selection = patterns.take(patterns.steps(afforded), np.full(afforded, 1 / afforded))

        def log_of_selection(members: np.ndarray) -> np.ndarray:
            return np.log(self._mean_over(selection, function, inputs, members) + 1e-300)

        pilots = self._nearby if len(members) > len(self._nearby) else self.estimate[None]
        log_ratio = np.log(self._averaged(function, inputs, pilots) + 1e-300) - log_of_selection(pilots)
        correction = log_ratio[0]
        if len(pilots) > 1:
            places = np.linalg.lstsq(self._axes, self._deviations.T)[0].T
            correction = correction + places @ np.nan_to_num(self._slopes(log_ratio))
        return np.exp(log_of_selection(members) + correction)

    def by_row(self, function: Any, inputs: tuple[Array, ...], covariates: Any, local: bool = False) -> np.ndarray:
        """For a function that gives (inputs, rows): (members, rows, inputs), without rows unless several were given."""
        if covariates is None:
            return self._averaged(function, inputs, self.members(local))
        values = np.swapaxes(self._evaluate(function, inputs, self._encoded(covariates), self.members(local)), 1, 2)
        if is_one_row(covariates):
            return values[:, 0].copy()
        return np.broadcast_to(values, (len(values), len(rows_for(self.model, covariates)), values.shape[2])).copy()

    def of_rows(self, function: Any, covariates: Any, local: bool = False) -> np.ndarray:
        """For any function of the distribution of new rows, or of the data's."""
        encoded = self.numeric.covariates if covariates is None else self._encoded(covariates)
        return self._evaluate(function, (), encoded, self.members(local))


def _size(inputs: tuple[Array, ...]) -> int:
    return max([1, *map(np.size, inputs)])
