"""Bootstrap intervals: by resampling rows or clusters, or where they are too few to resample, by simulation."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np
from scipy.special import ndtr, ndtri

from circjax.data.resampling import check_count, redrawn_weights, resampled_weights
from circjax.data.sample import Sample, repeated
from circjax.errors import FitWarning, ModelError, warn
from circjax.inference.covariance.sandwich import row_scores
from circjax.inference.replicates import as_events, replicate
from circjax.inference.result import Result
from circjax.inference.wald import FEW_DOF, from_stabilised, is_concentration, variance_stabilised, wald
from circjax.likelihood.layouts import Blocks, arrange_each, lay_out
from circjax.likelihood.parameters import Parameter
from circjax.likelihood.rows import Rows
from circjax.numerics.angles import TAU, signed
from circjax.numerics.arrays import concatenated
from circjax.progress import progress_bar
from circjax.solver.drivers.host import estimate_sets
from circjax.solver.drivers.runner import SIDE_BY_SIDE, Width
from circjax.solver.estimate import Estimate
from circjax.solver.status import Status

# With fewer rows than this for each parameter, resamples lack the tails that decide a concentration's interval.
_FEW_TO_RESAMPLE = 50
# The rows of the resamples that are refitted together.
_ROWS_AT_ONCE = 32_768


def is_parametric(fit: Result) -> bool:
    few = fit.df + 1 < fit.n < _FEW_TO_RESAMPLE * fit.df and not (
        fit.structure.has_free_shape or fit.structure.has_effects
    )
    return bool(fit.between) or (few and not fit.is_design_based)


def _resamples(fit: Result, seed: int, replicates: int) -> Iterator[Blocks]:
    """In the fit's own layout, so that its program serves."""
    data: Sample = fit.numeric
    if data.clusters is not None:
        excess = row_scores(fit.structure, fit.values, data).excess
        used = (data.weights > 0) | (excess != 0)
        rows = Rows.of(data[used])
        excess = excess[used]
        number = np.unique(data.clusters[used], return_inverse=True)[1]
        # In a table of counts the bins stay where they are, and it is what they hold beyond the fit that is resampled.
        for times in (one for batch in resampled_weights(np.ones(number.max() + 1), seed, replicates) for one in batch):
            weights = np.maximum(rows.weights + (times[number] - 1) * excess, 1e-200)
            yield jax.tree.map(lambda leaf: leaf[None], lay_out(rows.replace(weights=weights), fit.structure.layout))
        return
    if data.weighting is not None:
        for batch in redrawn_weights(data.weights, data.weighting.dispersion, seed, replicates, _ROWS_AT_ONCE):
            yield from arrange_each(repeated(data, len(batch))._replace(weights=batch), fit.structure.layout)
        return
    blocks = fit.blocks
    sizes = [rows.weights.size for rows in blocks]
    for batch in resampled_weights(np.concatenate([rows.weights.ravel() for rows in blocks]), seed, replicates):
        for first in range(0, len(batch), step := max(_ROWS_AT_ONCE // sum(sizes), 1)):
            parts = np.split(batch[first : first + step], np.cumsum(sizes)[:-1], axis=1)
            copies = repeated(blocks, len(parts[0]))
            yield tuple(
                rows.replace(weights=w.reshape(rows.start.shape)) for rows, w in zip(copies, parts, strict=True)
            )


def _refits(fit: Result, seed: int, replicates: int, is_one_of_many: bool) -> Estimate:
    # Refits start from the estimate and keep its labels.
    structure = dataclasses.replace(fit.settled_structure, exchangeable=False)
    starts = np.asarray(fit.estimate.reached)[None]
    batches = _resamples(fit, seed, replicates)
    if is_parametric(fit):
        simulated = replicate(fit.model, fit.point, as_events(fit), seed, replicates, anew=True)
        batches = arrange_each(fit.model.bind(simulated)[1], structure.layout)
    parts = []
    with progress_bar("Bootstrap", replicates) as advance:
        for blocks in batches:
            sets = len(blocks[0].start)
            rows = sum(group.start[0].size for group in blocks)
            width = (
                Width.of(structure, rows)
                if is_one_of_many and sets >= SIDE_BY_SIDE and not structure.effects_fitted
                else None
            )
            parts.append(estimate_sets(structure, blocks, starts=starts, width=width))
            advance(sets)
    return concatenated(parts)


def _percentile(fit: Result, p: Parameter, draws: np.ndarray, level: float) -> tuple[float, float]:
    """Bias-corrected except for directions, and widened as a t interval is if the clusters are few."""
    estimate = fit.estimate.params[p.name]
    draws = estimate + signed(draws - estimate) if p.is_angle else draws
    draws = draws[~np.isnan(draws)]
    if not draws.size:
        return (0.0, TAU) if p.is_angle else (math.nan, math.nan)
    below = np.mean(draws < estimate) + np.mean(draws == estimate) / 2
    bias = 0.0 if p.is_angle else ndtri(np.clip(below, 0.05, 0.95))
    calibration = fit.calibration
    reach = ndtri((1 + level) / 2)
    if calibration.units:
        reach = max(calibration.quantile(level), fit.calibration_of(p).quantile(level))
    if calibration.units and (fit.between or fit.data.clusters is not None):
        reach = reach * math.sqrt(calibration.units / calibration.dof)
    low, high = np.quantile(draws, ndtr(2 * bias + np.array([-reach, reach])), method="inverted_cdf")
    return low, high


def _studentised(fit: Result, p: Parameter, draws: np.ndarray, errors: np.ndarray, level: float) -> tuple[float, float]:
    """The Wald interval, with the quantiles of its pivot taken from the simulation."""
    value = np.asarray(fit.estimate.params[p.name])
    se = fit.estimate.se[p.name]
    if p.is_angle:
        distance = np.abs(signed(draws - value))
        pivots = np.where(distance < np.pi / 2, np.sin(distance), 1.0) / errors
        reach = se * np.quantile(np.nan_to_num(pivots, nan=0.0), level)
        reach = math.asin(reach) if reach < 1 else math.pi
        return value - reach, value + reach

    def linked(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return variance_stabilised(p, values) if is_concentration(p) else (p.link(values), p.link_slope(values))

    (centre, slope), (moved, slopes) = linked(value), linked(draws)
    pivots = (moved - centre) / (errors * slopes)
    if np.mean(np.isfinite(pivots)) < 0.9:  # many refits ended on a boundary, where there is no pivot
        return _percentile(fit, p, draws, level)
    ends = centre - se * slope * np.quantile(pivots[np.isfinite(pivots)], [(1 + level) / 2, (1 - level) / 2])
    low, high = from_stabilised(p, ends) if is_concentration(p) else p.unlink(ends)
    if is_concentration(p) and centre < 4 * se * slope:  # so near 0 the pivot depends on the truth, and is not enough
        plain = wald(p, value, se, level, fit.calibration)
        return min(low, plain[0]), max(high, plain[1])
    return min(low, float(value)), max(high, float(value))


def bootstrap_intervals(
    fit: Result, level: float, seed: int, replicates: int, is_one_of_many: bool = False
) -> list[tuple[float, float]]:
    """For a regular maximum.

    One bootstrap reuses the program of its fit. Many, as in a study, repay one that makes refits side by side.
    """
    check_count("replicates", replicates, 2)
    if fit.between and fit.data.clusters is not None:
        raise ModelError(
            "The bootstrap can draw new groups or resample clusters, but not both. Use method='wald' or 'profile'."
        )
    found = _refits(fit, seed, replicates, is_one_of_many)
    usable = (found.status <= Status.NO_FINITE_MAXIMUM) & (found.status != Status.MAX_STEPS)
    if not usable.all():
        warn(
            f"{(~usable).sum()} of {replicates} bootstrap refits failed and are left out of the intervals.", FitWarning
        )
    if not usable.any():
        return [(math.nan, math.nan)] * len(fit.structure.free)
    with np.errstate(all="ignore"):
        if is_parametric(fit):
            return [
                _studentised(fit, p, found.params[p.name][usable], found.se[p.name][usable], level)
                for p in fit.structure.free
            ]
        ends = {p: _percentile(fit, p, found.params[p.name][usable], level) for p in fit.structure.free}
    own = {p: fit.calibration_of(p) for p in ends}
    if few := [p for p in ends if own[p].dof < min(FEW_DOF, fit.calibration.dof / 2)]:
        names = ", ".join(p.name for p in few)
        warn(f"Too few clusters carry {names} to be resampled, so those intervals are Wald's.", FitWarning)
    ends |= {p: wald(p, fit.estimate.params[p.name], fit.estimate.se[p.name], level, own[p]) for p in few}
    return list(ends.values())
