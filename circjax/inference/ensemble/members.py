"""Many values of a model's parameters that together show their uncertainty, and functions evaluated at each."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

from circjax.data.resampling import check_level
from circjax.data.sample import Sample
from circjax.distributions.base import CircularDistribution
from circjax.effects import unknown_groups
from circjax.errors import DataError
from circjax.inference.between_groups import widest
from circjax.inference.covariance.leverage import Leverage
from circjax.inference.ensemble.covariate_rows import Patterns, is_one_row, mean_effort, rows_for
from circjax.inference.ensemble.effect_errors import EffectErrors
from circjax.inference.ensemble.normal_draws import displaced, normal_draws
from circjax.inference.ensemble.sources import ErrorSource
from circjax.inference.ensemble.troughs import restrained
from circjax.inference.wald import Calibration
from circjax.likelihood.charts import covariances_of
from circjax.likelihood.coordinates import whitening_of
from circjax.likelihood.links.predictors import Covariates
from circjax.likelihood.structure import Structure
from circjax.models.binding import BoundModel
from circjax.numerics.angles import TAU, signed
from circjax.numerics.arrays import Array, Floats, take
from circjax.numerics.groups import equal_rows
from circjax.numerics.programs import BRISK, compiled

_FEW_DRAWS = 40
# The step of a central difference, in standard errors.
_STEP = 1e-3
_CELLS_AT_ONCE, _ROWS_AT_ONCE = 400_000, 512
# An average over the rows is exact up to this many densities in all, which take about a second. Beyond that it
# takes a selection of the rows, and no fewer than these, and corrects it from all of them.
_CELLS_AFFORDED, _FEWEST_ROWS = 40_000_000, 64
# The normaliser of a curve costs about as much as this many of its densities.
_COST_OF_A_CURVE = 256
# Up to this many distinct rows each get the whole rule for random effects. More share it.
_MOST_INTEGRATED = 256
# With very many effects the draws are thinned, to this many numbers in all.
_MOST_CELLS_DRAWN = 60_000_000
# The draws hold a normal interval out to here. For a t interval that is wider, they are stretched.
_FARTHEST_TAIL = 2.6
# The grid on which a smooth curve's draws are kept out of its troughs, and the most curves for which they are.
_TROUGH_GRID, _MOST_CURVES = np.linspace(0, TAU, 128, endpoint=False), 12


def log_density_at(dist: CircularDistribution, at: Array) -> Array:
    return dist.log_density(at[:, None])


def _at_each(
    structure: Structure,
    members: Array,
    by_member: Covariates,
    covariates: dict[str, Array],
    shares: Array | None,
    *inputs: Array,
    function: Any,
    at_once: int,
) -> Array:
    def one(member: tuple[Array, Covariates]) -> Array:
        dist = structure.distribution(structure.named(member[0]), covariates | member[1])
        found = jnp.asarray(function(dist, *inputs), float)
        return found if shares is None else jnp.sum(found * shares, axis=-1)

    def in_batches(leaf: Array) -> Array:
        return leaf.reshape(len(leaf) // at_once, at_once, *leaf.shape[1:])

    return jax.lax.map(jax.vmap(one), jax.tree.map(in_batches, (members, by_member)))


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """Its first member is a fit's estimate, and the others are draws: from a posterior, or around that estimate."""

    model: BoundModel
    numeric: Sample
    estimate: np.ndarray
    """As `Structure.named` takes it: the free parameters, and then what there is of effects."""
    root: np.ndarray | None = None
    """For a fit, a square root of the free parameters' covariance. Without standard errors it has no columns."""
    errors: EffectErrors | None = None
    posterior: np.ndarray | None = None
    calibration: Calibration = dataclasses.field(default_factory=Calibration)
    of_groups: Mapping[str, Calibration] = dataclasses.field(default_factory=dict)
    """For each factor, the calibration of what concerns its groups in general."""
    known: bool = True
    """Whether the uncertainty is known."""
    leverage: Leverage | None = None
    without_errors: np.ndarray | None = None
    """For a fit, which of its parameters have no standard error."""
    stretch: float = 1.0
    """How much wider than the covariance the draws are spread."""
    keeps_groups: bool = False
    """Whether an average over the rows leaves each in its own group, and not in groups at large."""
    source: ErrorSource = dataclasses.field(default_factory=ErrorSource)
    """Ensembles that share it have the same draws, and so their quantities vary together."""

    @property
    def is_fit(self) -> bool:
        return self.posterior is None

    def degrees_of_freedom(self, encoded: Mapping[str, Floats], count: int) -> Array:
        """For each of some rows. They are fewer than the fit's where a few clusters carry the row's covariates."""
        if self.leverage is None or not self.leverage.is_notable:
            return self.calibration.dof
        return np.minimum(self.leverage.of_rows(self.model.structure, encoded, count), self.calibration.dof)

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
        if self.of_groups:
            rows = self._patterns.covariates if covariates is None else self._encoded(covariates)
            unknown = unknown_groups.unknown_factors(self.model.structure, rows)
            calibration = widest(calibration, *(self.of_groups[factor.key] for factor in unknown))
        stretch = float(np.fmax(calibration.quantile(level) / max(_FARTHEST_TAIL, ndtri((1 + level) / 2)), 1.0))
        if calibration == self.calibration and stretch == self.stretch:
            return self
        return dataclasses.replace(self, calibration=calibration, stretch=stretch)

    def drawn_close(self) -> Ensemble:
        """With a fit's draws so near its estimate that every smooth function of them is linear."""
        return dataclasses.replace(self, stretch=_STEP)

    @property
    def _normal(self) -> np.ndarray:
        """Behind a fit's draws: a column for each axis of its covariance, and then of its effects' own scatter."""
        assert self.root is not None
        normal = normal_draws(self.root.shape[1] + (0 if self.errors is None else self.errors.scatter.shape[1]))
        return normal[:: -(-normal.shape[0] * len(self.estimate) // _MOST_CELLS_DRAWN)]

    def with_clusters(self, influence: Floats | None) -> Ensemble:
        """Knowing each cluster's `influence` on the free parameters, by which it varies with other fits."""
        if influence is None or self.numeric.cluster_keys is None or self.root is None or not self.root.size:
            return self
        return dataclasses.replace(
            self, source=ErrorSource.of(self.numeric, np.asarray(influence), self.root, self._normal)
        )

    @functools.cached_property
    def _draws(self) -> np.ndarray:
        if self.root is None or not self.root.size:
            return np.vstack([self.estimate, self.estimate[None] if self.posterior is None else self.posterior])
        structure = self.model.structure
        axes = self.root.shape[1]
        count = len(self.root)
        normal = self._normal * self.stretch
        of_named = self._out_of_troughs(normal[:, :axes]) if structure.has_free_shape else normal[:, :axes]
        changes = of_named @ self.root.T
        draws = self._moved(changes)
        named = displaced(structure, self.estimate[:count], whitening_of(structure), changes)
        # A standard deviation may be near 0, and its sign does not matter, unless it has a correlation.
        paired = [p for chart in covariances_of(structure) for p in chart.parameters]
        is_spread = [p in structure.spreads and p not in paired for p in structure.free]
        draws[:, :count] = np.where(is_spread, abs(draws[:, :count]), named)
        if self.errors is not None:
            draws[:, -len(self.errors.scatter) :] += normal[:, axes:] @ self.errors.scatter.T
        return np.vstack([self.estimate, draws])

    def _moved(self, changes: np.ndarray) -> np.ndarray:
        """The estimate after each of some changes in the free parameters, which the effects follow."""
        moved = self.estimate + np.pad(changes, ((0, 0), (0, len(self.estimate) - changes.shape[1])))
        if self.errors is not None:
            moved[:, -len(self.errors.following) :] += changes @ self.errors.following.T
        return np.asarray(moved)

    def effect_errors(self) -> np.ndarray:
        """The standard deviation of each effect."""
        assert self.model.structure.penalties is not None
        if self.errors is None or self.root is None:
            return np.asarray(self._draws[1:, -self.model.structure.penalties.size :].std(axis=0))
        variances = ((self.errors.following @ self.root) ** 2).sum(axis=1) + (self.errors.scatter**2).sum(axis=1)
        return np.asarray(np.sqrt(variances) * (1.0 if self.known else np.nan))

    def _out_of_troughs(self, normal: np.ndarray) -> np.ndarray:
        """The draws, restrained by each curve in turn."""
        patterns = self._distinct_rows
        chosen = np.unique(self._distinct_rows.steps(_MOST_CURVES))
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
        """Of the free parameters' draws from the estimate, the short way round for directions."""
        count = len(self.model.structure.free)
        gaps = self._draws[:, :count] - self.estimate[:count]
        if self.is_fit:  # its draws are not wrapped, and a level far from the rows may stray by many turns
            return gaps
        return np.where([p.is_angle for p in self.model.structure.free], signed(gaps), gaps)

    @functools.cached_property
    def _axes(self) -> np.ndarray:
        """A square root of the covariance of the parameters."""
        if self.root is not None:
            return self.root
        return np.asarray(np.linalg.qr(self._deviations, mode="r")).T / np.sqrt(len(self._draws))

    @property
    def _nearby(self) -> np.ndarray:
        return self._moved(_STEP * np.vstack([np.zeros(len(self._axes)), self._axes.T, -self._axes.T]))

    @staticmethod
    def _slopes(values: np.ndarray) -> np.ndarray:
        """From values at the members nearby, the derivatives along each axis."""
        ahead, behind = np.split(values[1:], 2)
        return (ahead - behind) / (2 * _STEP)

    def delta_se(self, values: np.ndarray) -> np.ndarray:
        """The delta method: sqrt(g' cov g), from a function's values at the `local` members on the leading axis."""
        return np.sqrt((self._slopes(values) ** 2).sum(axis=0))

    def spread_of_effects(self, covariates: Covariates) -> np.ndarray:
        """What each axis of the effects' own scatter adds to each row's targets, of shape (axes, rows, values)."""
        assert self.errors is not None and self.model.structure.penalties is not None
        return np.concatenate(self.model.structure.penalties.offsets(self.errors.scatter.T, covariates), axis=-1)

    def as_offsets(self, values: np.ndarray) -> Covariates:
        """From what is to be added to the targets, of shape (..., values), to covariates."""
        penalties = self.model.structure.penalties
        assert penalties is not None
        return penalties.as_covariates(np.split(values, np.cumsum([t.size for t in penalties.targets])[:-1], axis=-1))

    def variance_by_effects(
        self, evaluate: Callable[[Covariates], np.ndarray], covariates: Covariates, shares: np.ndarray | None = None
    ) -> np.ndarray | float:
        """What the effects' own scatter adds to the variance of a function of each row, or of its mean by `shares`.

        A row depends on the effects through a few targets, so the function is differentiated by those.

        Args:
            evaluate: From covariates with a leading axis, to the function at the estimate: (that axis, inputs, rows).
        """
        spread = self.spread_of_effects(covariates)
        if not spread.any():
            return 0.0
        steps = _STEP * np.vstack([np.zeros(spread.shape[-1]), np.eye(spread.shape[-1]), -np.eye(spread.shape[-1])])
        slopes = self._slopes(evaluate(self.as_offsets(steps[:, None])))
        if shares is not None:
            return np.asarray((np.einsum("vir,mrv->mi", slopes * shares, spread, optimize=True) ** 2).sum(axis=0))
        by_row = np.moveaxis(spread, 0, -1)
        slopes = np.moveaxis(slopes, -1, 0)
        return np.asarray((slopes * (by_row @ by_row.mT @ slopes)).sum(axis=1).T)

    def moved_without_errors(self) -> np.ndarray:
        """The estimate, and then again with each parameter that has no standard error moved a little inwards."""
        members = [self.estimate]
        structure = self.model.structure
        for j in np.flatnonzero(False if self.without_errors is None else self.without_errors):
            p = structure.free[j]
            member = self.estimate.copy()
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

    def _cost_of_a_row(self, inputs: tuple[Array, ...], covariates: Covariates) -> int:
        """In densities. A curve with effects has to be normalised for each row."""
        structure = self.model.structure
        if structure.penalties is not None and any(one.blur_key in covariates for one in structure.penalties.targets):
            return _size(inputs) * unknown_groups.NODES
        return _size(inputs) + (_COST_OF_A_CURVE if structure.has_free_shape and structure.has_effects else 0)

    def _evaluate(
        self,
        function: Any,
        inputs: tuple[Array, ...],
        covariates: dict[str, Array],
        members: np.ndarray,
        shares: np.ndarray | None = None,
        by_member: Covariates | None = None,
    ) -> np.ndarray:
        """`function(distribution, *inputs)` for each member, on a leading axis; with `shares`, summed over the rows.

        Args:
            by_member: Further covariates, with a leading axis over the members.
        """
        cells = self._cost_of_a_row(inputs, covariates) * max([1, *map(len, covariates.values())])
        cost = cells * (16 if self.model.structure.has_free_shape else 1)
        at_once = int(np.clip(_CELLS_AT_ONCE // cost, 1, min(len(members), 64)))
        own = members, by_member or {}
        padded = take(own, np.arange(-(-len(members) // at_once) * at_once) % len(members))
        arguments = self.model.structure, *padded, covariates, shares, *inputs
        found = np.asarray(compiled(_at_each, arguments, BRISK, function=function, at_once=at_once)(*arguments))
        return found.reshape(-1, *found.shape[2:])[: len(members)]

    def _integrated(
        self,
        function: Any,
        inputs: tuple[Array, ...],
        covariates: Covariates,
        members: np.ndarray,
        by_member: Covariates | None = None,
    ) -> np.ndarray:
        """`_evaluate`, integrated over the effects of any group that is unknown.

        A function with `inputs` gives densities or probabilities there, whose mean is that of the mean distribution.
        """
        averaging = self.averaging(covariates, may_convolve=bool(inputs))
        rows = np.zeros(max([1, *map(len, covariates.values())]), int)
        each = (covariates | averaging.covariates(rows + node) for node in range(averaging.nodes))
        return sum(self._evaluate(function, inputs, own, members, None, by_member) for own in each) / averaging.nodes  # type: ignore[return-value]

    def averaging(self, covariates: Covariates, may_convolve: bool = True) -> unknown_groups.Averaging:
        structure = self.model.structure
        return unknown_groups.Averaging.of(structure, structure.named(self.estimate), covariates, may_convolve)

    def _of_encoded(self, function: Any, inputs: tuple[Array, ...], covariates: Covariates, local: bool) -> np.ndarray:
        """A new group has one effect, which is unknown. So each draw takes its own. The estimate integrates."""
        structure = self.model.structure
        members = self.members(local)
        if not unknown_groups.is_of_new_group(structure, covariates).any() or (local and self.is_fit):
            return self._integrated(function, inputs, covariates, members)
        unknown = unknown_groups.unknown_factors(structure, covariates)
        generator = np.random.default_rng(0)
        effects = unknown_groups.drawn(unknown, covariates, len(members) - 1, generator)
        drawn = self._evaluate(function, inputs, covariates, members[1:], None, effects)
        return np.concatenate([self._integrated(function, inputs, covariates, members[:1]), drawn])

    @property
    def _rows_averaged(self) -> Covariates:
        covariates = take(self.numeric.covariates, self.numeric.weights > 0)
        return covariates if self.keeps_groups else unknown_groups.without_groups(self.model.structure, covariates)

    @functools.cached_property
    def _pattern_of_row(self) -> np.ndarray:
        return equal_rows(list(self._rows_averaged.values()), int(np.sum(self.numeric.weights > 0)))[0]

    @functools.cached_property
    def _distinct_rows(self) -> Patterns:
        weights = self.numeric.weights[self.numeric.weights > 0]
        first = np.unique(self._pattern_of_row, return_index=True)[1]
        return Patterns(take(self._rows_averaged, first), np.bincount(self._pattern_of_row, weights) / weights.sum())

    @functools.cached_property
    def _patterns(self) -> Patterns:
        """What an average over the data is taken over: its rows, in groups at large.

        Each distinct row comes once for each node of the rule for the effects; or if they are many, for a few nodes.
        """
        distinct = self._distinct_rows
        averaging = self.averaging(distinct.covariates)
        count = len(distinct.shares)
        half = unknown_groups.NODES // 2
        if not averaging.at_nodes:
            return distinct._replace(covariates=distinct.covariates | averaging.covariates(np.zeros(count, int)))
        pairs = half if count <= _MOST_INTEGRATED else 2
        rows, place = np.divmod(np.arange(count * 2 * pairs), 2 * pairs)
        repeated = distinct.take(rows, distinct.shares[rows] / (2 * pairs))
        nodes = (rows * pairs + place % pairs) % half + half * (place // pairs)
        return repeated._replace(covariates=repeated.covariates | averaging.covariates(nodes))

    def _mean_over(self, patterns: Patterns, function: Any, inputs: tuple[Array, ...], members: Array) -> np.ndarray:
        count = len(patterns.shares)
        cost = self._cost_of_a_row(inputs, patterns.covariates)
        at_once = int(np.clip(_CELLS_AT_ONCE // cost, 1, min(count, 4096)))
        mean = 0.0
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
        cost = len(members) * self._cost_of_a_row(inputs, patterns.covariates)
        afforded = max(_CELLS_AFFORDED // cost, _FEWEST_ROWS)
        if len(patterns.shares) <= afforded or len(members) == 1:
            return self._mean_over(patterns, function, inputs, members)
        selection = patterns.take(patterns.steps(afforded), np.full(afforded, 1 / afforded))

        pilots = self._nearby if len(members) > len(self._nearby) else self.estimate[None]
        whole = self._averaged(function, inputs, pilots) + 1e-300

        def log_of_selection(members: np.ndarray) -> np.ndarray:
            """A trace of the whole mean stands in where the selection has nothing, as between sharp curves."""
            return np.log(self._mean_over(selection, function, inputs, members) + 1e-3 * whole[0])

        log_ratio = np.log(whole) - log_of_selection(pilots)
        correction = log_ratio[0]
        if len(pilots) > 1:
            places = np.linalg.lstsq(self._axes, self._deviations.T)[0].T
            correction = correction + places @ np.nan_to_num(self._slopes(log_ratio))
        return np.exp(log_of_selection(members) + correction)

    def averaged_at_estimate(self, function: Any, inputs: tuple[Array, ...]) -> np.ndarray:
        return np.asarray(self._averaged(function, inputs, self.estimate[None])[0])

    def by_row(self, function: Any, inputs: tuple[Array, ...], covariates: Any, local: bool = False) -> np.ndarray:
        """For a function that gives (inputs, rows): (members, rows, inputs), without rows unless several were given."""
        if covariates is None:
            return self._averaged(function, inputs, self.members(local))
        encoded = self._encoded(covariates)
        values = self._of_encoded(function, inputs, encoded, local)
        is_new = unknown_groups.is_of_new_group(self.model.structure, encoded)
        if is_new.any() and not is_new.all():  # among the other rows, some may stand for groups at large
            values = np.where(is_new, values, self._integrated(function, inputs, encoded, self.members(local)))
        return self._by_given_rows(values, covariates)

    def _by_given_rows(self, values: np.ndarray, covariates: Any) -> np.ndarray:
        """From shape (..., inputs, rows)."""
        values = values.mT
        if is_one_row(covariates):
            return values[..., 0, :].copy()
        return np.broadcast_to(
            values, (*values.shape[:-2], len(rows_for(self.model, covariates)), values.shape[-1])
        ).copy()

    def estimated(self, function: Any, inputs: tuple[Array, ...], covariates: Any) -> np.ndarray:
        """`by_row` without its uncertainty, for many rows: at a fit's estimate, or the mean over a few draws."""
        members = self.estimate[None] if self.is_fit else self._draws[1 :: -(-len(self._draws) // _FEW_DRAWS)]
        return self._by_given_rows(
            self._integrated(function, inputs, self._encoded(covariates), members).mean(axis=0), covariates
        )

    def is_linear_at(self, covariates: Any) -> bool:
        """Whether the delta method serves: for a fit, unless some row has a new group, whose effect may be large."""
        structure = self.model.structure
        if not self.is_fit or covariates is None or not unknown_groups.factors_of(structure):
            return self.is_fit
        return not unknown_groups.is_of_new_group(structure, self._encoded(covariates)).any()

    def linearised(self, function: Any, inputs: tuple[Array, ...], covariates: Any) -> tuple[np.ndarray, np.ndarray]:
        """`by_row` at a fit's estimate, and its standard error by the delta method."""
        if self.errors is None:
            values = self.by_row(function, inputs, covariates, local=True)
            return values[0], self.delta_se(values)

        def by_effects(rows: Covariates, shares: np.ndarray | None = None) -> np.ndarray | float:
            evaluate = self._evaluate if shares is not None else self._integrated

            def at_estimate(offsets: Covariates) -> np.ndarray:
                members = np.tile(self.estimate, (len(next(iter(offsets.values()))), 1))
                return evaluate(function, inputs, rows, members, by_member=offsets)

            return self.variance_by_effects(at_estimate, rows, shares)

        at_once = int(np.clip(_CELLS_AT_ONCE // _size(inputs), _FEWEST_ROWS, _ROWS_AT_ONCE))
        if covariates is None:
            values = self._averaged(function, inputs, self._nearby)
            patterns = self._patterns
            rows = patterns.steps(at_once)
            some = patterns if len(rows) == len(patterns.shares) else patterns.take(rows, np.full(at_once, 1 / at_once))
            return values[0], np.sqrt(self.delta_se(values) ** 2 + by_effects(*some))
        encoded = self._encoded(covariates)
        parts = []
        count = len(next(iter(encoded.values())))
        for first in range(0, count, at_once):
            chunk = take(encoded, (first + np.arange(min(at_once, count))) % count)
            values = self._integrated(function, inputs, chunk, self._nearby)
            parts.append([values[0], np.sqrt(self.delta_se(values) ** 2 + by_effects(chunk))])
        value, se = self._by_given_rows(np.concatenate(parts, axis=-1)[..., :count], covariates)
        return value, se

    def of_rows(self, function: Any, covariates: Any, local: bool = False) -> np.ndarray:
        """For any function of the distribution of new rows, or of the data's."""
        return self._of_encoded(
            function, (), self.numeric.covariates if covariates is None else self._encoded(covariates), local
        )


def _size(inputs: tuple[Array, ...]) -> int:
    return max([1, *map(np.size, inputs)])
