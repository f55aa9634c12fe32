"""The answers that people came for, with intervals: shares, peaks, activity levels and overlaps.

Each is a function of the distribution, evaluated at many values of the parameters: a posterior's draws, or draws from
the normal approximation to a fit. `Fit` and `Posterior` both get their methods from `Quantities`.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from circjax.data.columns.arguments import as_column
from circjax.data.resampling import check_level
from circjax.data.sample import Sample
from circjax.distributions.base import CircularDistribution
from circjax.errors import DataError, ModelError
from circjax.inference.answers.arithmetic import Quantity, origin_in_draws, quantity
from circjax.inference.answers.density_tables import EVEN_GRID, DensityTable, atoms_of, density_at, on_one_grid
from circjax.inference.ensemble.covariate_rows import mean_effort
from circjax.inference.ensemble.members import Ensemble
from circjax.inference.ensemble.troughs import unseen_trough
from circjax.likelihood.rows import Rows
from circjax.numerics.angles import TAU, signed
from circjax.numerics.arrays import Array, in_float64
from circjax.units import Unit

# Beyond this reach on the log or logit scale, the delta method is in a trough, where a curve's draws know better.
# That is so for up to this many values, whose draws take 160 MB.
_TRUSTED_REACH, _MOST_DRAWN = 1.5, 10_000


def _drawn(
    ensemble: Ensemble, level: float, parts: tuple[Array, ...], values: np.ndarray, unit: Unit | None = None
) -> Quantity:
    """A quantity that varies as these `values` of the members do."""
    return quantity(parts, origin_in_draws(level, parts[1], {ensemble.source: lambda: values[1:]}), unit)


def _probability(dist: CircularDistribution, start: Array, width: Array) -> Array:
    start = start[:, None]
    width = width[:, None]
    return jnp.exp(jnp.where(width > 0, dist.log_arc_prob(start, width), dist.log_atom(start)))


@in_float64
def density_table(fitted: Any) -> tuple[np.ndarray, np.ndarray]:
    """Angles all round the circle, and the density there at the estimate."""
    return EVEN_GRID, fitted.ensemble.averaged_at_estimate(density_at, (EVEN_GRID,))


def _summary(ensemble: Ensemble, values: np.ndarray, level: float, extreme: bool = False) -> tuple[Array, ...]:
    """From a quantity's value for each member. An `extreme` is biased, so its interval takes in its mirror image."""
    value = ensemble.centre(values)
    draws = values[1:]
    low, high = np.quantile(draws, ensemble.tails(level), axis=0)
    if extreme:
        low, high = np.minimum(low, 2 * value - high), np.maximum(high, 2 * value - low)
    return ensemble.if_known(value, draws.std(axis=0) / ensemble.stretch, low, high)


def _direction(ensemble: Ensemble, angles: np.ndarray, level: float) -> Quantity:
    """The shortest arc that holds the estimate and this share of the draws."""
    value = angles[0] if ensemble.is_fit else np.angle(np.exp(1j * angles[1:]).mean(axis=0))
    of_members = signed(angles - value)
    unit = ensemble.model.unit
    offsets = of_members[1:]
    share = float(np.diff(ensemble.tails(level))[0])
    around = np.sort(np.concatenate([offsets - TAU, offsets, offsets + TAU]), axis=0)
    kept = min(math.ceil(share * len(offsets)), len(offsets)) - 1
    lows = np.minimum(around[: -kept or None], 0.0)
    highs = np.maximum(around[kept:], 0.0)
    shortest = (highs - lows).argmin(axis=0)[None]
    low, high = (np.take_along_axis(ends, shortest, 0)[0] for ends in (lows, highs))
    # For one well-defined peak, equal tails are as short and less noisy.
    even = np.quantile(offsets, ensemble.tails(level), axis=0)
    low, high = np.where(even[1] - even[0] < 1.1 * (high - low), even, (low, high))
    value, se, low, high = ensemble.if_known(value, np.sqrt(np.mean(offsets**2, axis=0)) / ensemble.stretch, low, high)
    whole = high - low > 0.9 * TAU
    ends = np.where(whole, 0.0, unit.direction(value + low)), np.where(whole, unit.period, unit.direction(value + high))
    parts = unit.direction(value), unit.from_radians(se), *ends
    return _drawn(ensemble, level, parts, of_members, unit)


class _Asked(NamedTuple):
    """A function of the distribution and some inputs, which have this `shape` for the user."""

    function: Any
    inputs: tuple[Array, ...]
    covariates: Any
    shape: tuple[int, ...]


def _smooth_quantity(
    ensemble: Ensemble, asked: _Asked, level: float, top: float, unseen: float = 0.0, turns: Array = 0.0
) -> Quantity:
    """A positive quantity below `top`, by the delta method on the log or logit scale; or from draws.

    Args:
        unseen: As much of a share as could have gone without a single event.
        turns: The width of its arc. However steep the curve, a trough may hold `unseen` in each half turn.
    """

    def shaped(values: np.ndarray) -> np.ndarray:
        return values.reshape(values.shape[:-1] + asked.shape)

    if not ensemble.is_linear_at(asked.covariates):
        values = shaped(ensemble.by_row(*asked[:3]))
        return _drawn(ensemble, level, _summary(ensemble, values, level), values)
    value, se = map(shaped, ensemble.linearised(*asked[:3]))
    value = np.minimum(value, top)

    def ends(reach: np.ndarray) -> np.ndarray:
        odds = value / (1 - value / top) * np.exp(np.stack([-reach, reach]))
        return np.where((se > 1e-9 * value) & (value < top), odds / (1 + odds / top), value)

    with np.errstate(all="ignore"):
        reach = np.minimum(ensemble.calibration.quantile(level) * se / (value * (1 - value / top)), 50.0)
        low, high = ends(reach)
        if ensemble.model.structure.has_free_shape and (reach > _TRUSTED_REACH).any() and value.size <= _MOST_DRAWN:
            trusted = ends(np.minimum(reach, _TRUSTED_REACH))
            drawn = _summary(ensemble, shaped(ensemble.by_row(*asked[:3])), level)[2:]
            lowest = np.fmin(trusted[0], np.fmin(drawn[0], top - unseen))
            highest = np.fmax(trusted[1], np.fmax(drawn[1], unseen))
            inside, outside = (
                unseen * np.clip(2 * part, 0, 1) * (reach > _TRUSTED_REACH) for part in (turns, 1 - turns)
            )
            low = np.where(value > top / 2, np.minimum(np.maximum(low, lowest), top - outside), low)
            high = np.where(value > top / 2, high, np.maximum(np.minimum(high, highest), inside))
    draws = functools.partial(_close_draws, ensemble.drawn_close(), copy.deepcopy(asked), np.shape(value))
    return quantity(ensemble.if_known(value, se, low, high), origin_in_draws(level, se, {ensemble.source: draws}))


@in_float64
def _close_draws(ensemble: Ensemble, asked: _Asked, shape: tuple[int, ...]) -> np.ndarray:
    return dataclasses.replace(ensemble).by_row(*asked[:3])[1:].reshape(-1, *shape)


class Quantities:
    """Each method takes new `covariates`, as a mapping or data frame, and gives a result for each of their rows.

    Without them, a model with covariates is averaged over the rows of its data. Where no group is named, a result
    is that of groups at large: it is integrated over their random effects. A new label gets the same value, with an
    interval that holds that one group's own.
    """

    if TYPE_CHECKING:

        @property
        def ensemble(self) -> Ensemble: ...

    @in_float64
    def density(self, at: Any, covariates: Any = None, level: float = 0.95) -> Quantity:
        """The density per radian at these values, with its pointwise band. An axis for covariates comes first."""
        ensemble = self.ensemble.ready_for(covariates, level)
        unit = self.ensemble.model.unit
        angles = unit.to_radians(np.asarray(as_column(at, unit, "at").middle))
        if not np.isfinite(angles).all():
            raise DataError("at must be a value or a list of values, with none missing.")

        return _smooth_quantity(
            ensemble, _Asked(density_at, (angles.ravel(),), covariates, angles.shape), level, math.inf
        )

    @in_float64
    def share(self, start: Any, end: Any, covariates: Any = None, level: float = 0.95) -> Quantity:
        """The probability of the arc from `start` towards larger values to `end`, whether or not it was watched."""
        ensemble = self.ensemble.ready_for(covariates, level)
        unit = self.ensemble.model.unit
        first = as_column(start, unit, "start")
        last = as_column(end, unit, "end")
        shape = np.broadcast_shapes(first.value.shape, last.value.shape)
        ends = (
            type(first)(*(f if f is None else np.broadcast_to(f, shape).ravel() for f in column))
            for column in (first, last)
        )
        arcs = Rows.of(Sample(*ends, unit=unit, numbers="plain"))
        if not arcs.weights.all() or np.isnan(last.value).any():
            raise DataError("start and end must each be a value or a list of values, with none missing.")

        asked = _Asked(_probability, (arcs.start, np.minimum(arcs.width, TAU)), covariates, shape)
        unseen = -math.log((1 - level) / 2) / ensemble.numeric.weights.sum()
        return _smooth_quantity(ensemble, asked, level, 1.0, unseen, arcs.width.reshape(shape) / TAU)

    @in_float64
    def peak(self, covariates: Any = None, level: float = 0.95) -> Quantity:
        """Where the density is highest. If two peaks are about as high, the interval spans both."""
        ensemble = self.ensemble.ready_for(covariates, level)
        return _direction(ensemble, DensityTable.of(ensemble, covariates).highest()[0], level)

    @in_float64
    def peak_to_trough(self, covariates: Any = None, level: float = 0.95) -> Quantity:
        """The highest density over the lowest. For a smooth curve with hours all but empty it has no upper limit."""
        ensemble = self.ensemble.ready_for(covariates, level)
        table = DensityTable.of(ensemble, covariates)
        log_peaks = table.highest()[1]
        logs = log_peaks - table.lowest()[1]
        value, se, low, high = _summary(ensemble, logs, level, extreme=True)
        if ensemble.model.structure.has_free_shape and ensemble.known:
            effort = mean_effort(ensemble.numeric, EVEN_GRID)
            weight = ensemble.numeric.weights.sum()
            heights = np.exp(table.logs) if table.is_even else ensemble.by_row(density_at, (EVEN_GRID,), covariates)
            is_unseen, trough = unseen_trough(ensemble.centre(heights), heights[1:], effort, weight, level)
            at_least = np.minimum(_summary(ensemble, log_peaks, level, extreme=True)[2] - np.log(trough), value)
            low = np.where(is_unseen, at_least, low)
            high = np.where(is_unseen, np.inf, high)
        with np.errstate(over="ignore", invalid="ignore"):
            parts = np.exp(value), np.exp(value) * se, np.exp(np.maximum(low, 0.0)), np.exp(high)
        return _drawn(ensemble, level, parts, logs)

    @in_float64
    def activity_level(self, covariates: Any = None, level: float = 0.95) -> Quantity:
        """The mean density over the highest: the share of the cycle spent active (Rowcliffe et al., 2014)."""
        ensemble = self.ensemble.ready_for(covariates, level)
        table = DensityTable.of(ensemble, covariates)
        logs = np.log(table.total / TAU) - table.highest()[1]
        value, se, low, high = _summary(ensemble, logs, level, extreme=True)
        parts = np.exp(value), np.exp(value) * se, np.exp(low), np.exp(np.minimum(high, 0.0))
        return _drawn(ensemble, level, parts, logs)

    @in_float64
    def busiest(self, width: Any, covariates: Any = None, level: float = 0.95) -> Quantity:
        """The start of the arc of this width that holds most."""
        ensemble = self.ensemble.ready_for(covariates, level)
        widths = np.asarray(as_column(width, ensemble.model.unit, "width").value)
        if not ((widths > 0) & (widths < ensemble.model.unit.period)).all():
            raise DataError(f"width={width!r} must be above 0 and below the period, {ensemble.model.unit.period:g}.")
        table = DensityTable.of(ensemble, covariates)
        atoms = atoms_of(ensemble, covariates)
        starts = [table.busiest_start(one, atoms) for one in ensemble.model.unit.to_radians(widths.ravel())]
        return _direction(ensemble, np.stack(starts, axis=-1).reshape(table.total.shape + widths.shape), level)

    @in_float64
    def quantity(self, function: Callable[[Any], Array], covariates: Any = None, level: float = 0.95) -> Quantity:
        """Any JAX function of the distribution, which is in radians and, with covariates, has one entry a row.

        The result is taken as a plain number, so for a direction use `peak`, or keep it away from its seam.
        """
        if not callable(function):
            raise ModelError(
                f"function={function!r} must take a distribution, as in lambda dist: dist.resultant_length."
            )
        ensemble = self.ensemble.ready_for(covariates, level)
        values = ensemble.of_rows(function, covariates)
        value, se, low, high = _summary(ensemble, values, level)
        if ensemble.is_fit and ensemble.errors is None:
            se = ensemble.if_known(
                value, ensemble.delta_se(ensemble.of_rows(function, covariates, local=True)), low, high
            )[1]
        return _drawn(ensemble, level, (value, se, low, high), values)


@in_float64
def clear_peaks(fitted: Any, level: float, covariates: Any = None) -> list[Quantity]:
    """The highest peak, and every other that stands above the higher of its two troughs in this share of the draws."""
    ensemble = fitted.ensemble.ready_for(covariates, level)
    table = DensityTable.of(ensemble, covariates)
    points = len(table.angles)
    curve = ensemble.centre(np.exp(table.logs))
    tops = np.flatnonzero((curve > np.roll(curve, 1)) & (curve >= np.roll(curve, -1))).tolist() or [0]

    def slopes(j: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices from the trough before a peak up to it, and from it down to the trough after."""
        sides = []
        for way in (-1, 1):
            gap = (way * (tops[(j + way) % len(tops)] - tops[j]) - 1) % points + 1
            path = (tops[j] + way * np.arange(gap + 1)) % points
            sides.append(path[: curve[path].argmin() + 1])
        return sides[0], sides[1]

    def clarity(j: int) -> float:
        """In standard errors, taken from the low side alone: a deep trough is uncertain only downwards."""
        logs = np.maximum(table.logs[1:, [tops[j], *(side[-1] for side in slopes(j))]], -700.0)
        low, middle = np.quantile(logs[:, :1] - logs[:, 1:], ndtr([-2, 0]), axis=0)
        return float(np.min(2 * ensemble.stretch * middle / (middle - low + 1e-300)))

    with np.errstate(all="ignore"):
        # The least clear peak goes first, which may leave its neighbour a deeper trough.
        while len(tops) > 1:
            doubt = {j: clarity(j) for j in range(len(tops)) if curve[tops[j]] < curve.max()}
            if not doubt or min(doubt.values()) > ensemble.calibration.quantile(level):
                break
            del tops[min(doubt, key=doubt.__getitem__)]
    found = []
    for j in sorted(range(len(tops)), key=lambda j: -curve[tops[j]]):
        basin = np.concatenate(slopes(j)) if len(tops) > 1 else np.arange(points)
        found.append(_direction(ensemble, table.summit(basin[table.logs[:, basin].argmax(axis=-1)])[0], level))
    return found


@in_float64
def overlap(a: Any, b: Any, *, covariates: Any = None, level: float = 0.95) -> Quantity:
    """The integral of the smaller of two fitted densities, from 0 to 1 (Ridout and Linkie, 2009).

    Args:
        a, b: Fits or posteriors, from independent data in one unit. Calms and atoms are left aside.
        covariates: For both, or a pair with one for each. One fit given twice compares two of its own curves.
    """
    check_level(level)
    if not (isinstance(a, Quantities) and isinstance(b, Quantities)):
        raise ModelError(
            "overlap takes two results of cj.fit or cj.posterior. For samples, fit cj.Model(cj.Smooth) to each."
        )
    pair = covariates if type(covariates) is tuple else (covariates, covariates)
    one, other = (fitted.ensemble.ready_for(rows, level) for fitted, rows in zip((a, b), pair, strict=True))
    if a is b:  # the two curves must come from the same draws
        one = other = max(one, other, key=lambda each: each.calibration.quantile(level))
    if not one.model.unit.is_same_scale(other.model.unit):
        raise DataError(f"The fits are in {one.model.unit} and in {other.model.unit}. Fit both in one unit.")
    tables = on_one_grid((one, other), pair)
    first, second = (np.exp(table.logs) * table.weights for table in tables)
    first[0] = one.centre(first)
    second[0] = other.centre(second)
    if first.ndim != second.ndim:
        first, second = (table.reshape(len(table), -1, table.shape[-1]) for table in (first, second))
    first, second = (table / (table.sum(axis=-1, keepdims=True) + 1e-300) for table in (first, second))

    def shared_by(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(first, second).sum(axis=-1))

    if a is b:
        shared = shared_by(first, second)
        by_fit = {one.source: shared[1:]}
    else:  # two fits' draws come from the same normal numbers
        shuffled = np.append(0, 1 + np.random.default_rng(0).permutation(len(first) - 1) % (len(second) - 1))
        shared = shared_by(first, second[shuffled])
        by_fit = {one.source: shared_by(first[1:], second[0]), other.source: shared_by(first[0], second[1:])}
    wider = max(one, other, key=lambda each: each.calibration.quantile(level))
    value = shared[0]
    draws = shared[1:]
    low, high = np.quantile(draws, wider.tails(level), axis=0)
    # Noise lowers the overlap, and does so again in each draw, so the interval takes in its mirror image.
    low, high = np.minimum(low, 2 * value - high).clip(0, 1), np.maximum(high, 2 * value - low).clip(0, 1)
    parts = one.if_known(*other.if_known(value, draws.std(axis=0) / wider.stretch, low, high))
    return quantity(parts, origin_in_draws(level, parts[1], {fit: own.copy for fit, own in by_fit.items()}))
