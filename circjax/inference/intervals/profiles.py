"""The profile likelihood, and the intervals that it gives."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from circjax.data.columns.arguments import as_numbers
from circjax.errors import ModelError, suggest
from circjax.inference.result import Result
from circjax.likelihood.parameters import Parameter
from circjax.numerics.angles import TAU, signed
from circjax.numerics.arrays import in_float64
from circjax.solver.drivers.host import Refitter, estimate_anew
from circjax.solver.estimate import Estimate
from circjax.solver.status import Status

# In standard errors.
_NEAR = 3.0


def free_parameter(fit: Result, name: str) -> Parameter:
    free = {p.name: p for p in fit.structure.free}
    if name not in free:
        raise ModelError(f"The fit has no free parameter {name!r}. {suggest(name, free)}")
    return free[name]


def refitter(fit: Result) -> Refitter:
    return Refitter(fit.settled_structure, fit.blocks)


def _height(found: Estimate) -> float:
    """The penalised log-likelihood."""
    if found.status > Status.NO_FINITE_MAXIMUM:
        return -math.inf
    return float(found.loglik - (0.0 if found.smoothing is None else found.smoothing.cost))


def _profiler(fit: Result, parameter: Parameter, refit: Refitter) -> Callable[[float], float]:
    """The profile log-likelihood in radians, less any penalty.

    Each refit starts from the estimate, from the nearest refit so far, and from where the covariance expects the
    others to go, which may be far: with years as a covariate, a small change of slope moves the intercept a long way.
    """
    free = fit.structure.free
    best = fit.values[: len(fit.structure.free)]
    j = free.index(parameter)
    others = np.array([p != parameter for p in free])
    column = np.nan_to_num(fit.model_cov[:, j])
    follow = column / column[j] if column[j] > 0 else np.zeros(len(free))
    margins = np.where(np.isnan(np.diag(fit.model_cov)), 1e-3, 1e-9)
    has_curves = any(term.has_curves for term in fit.structure.terms)
    known = {float(best[j]): best}

    def apart(value: float, other: float) -> float:
        return signed(value - other) if parameter.is_angle else value - other

    def at(value: float) -> float:
        nearest = known[min(known, key=lambda other: abs(apart(value, other)))]
        starts = np.array([best, nearest, nearest + follow * apart(value, nearest[j])])
        # A start on the edge of its range could not leave it.
        starts = np.column_stack([p.inside(*pair) for p, *pair in zip(free, starts.T, margins, strict=True)])
        found = refit({parameter.name: float(value)}, starts[:, others])
        # Far from every refit so far, the others' maximum may be on another hill.
        if has_curves and abs(apart(value, nearest[j])) > _NEAR * math.sqrt(column[j]):
            structure = refit.structure.fix({parameter.name: float(value)})
            found = max(found, estimate_anew(structure, fit.blocks, starts[0, others]), key=_height)
        if found.status > Status.NO_FINITE_MAXIMUM:
            return -math.inf
        known[value] = np.insert(found.reached, j, value)
        return fit.weight_scale * _height(found)

    return at


@in_float64
def profile(fit: Result, name: str, values: Any) -> np.ndarray:
    parameter = free_parameter(fit, name)
    values = as_numbers(values, "values")
    if not (np.isfinite(values) & (values >= parameter.low) & (values <= parameter.high)).all():
        raise ModelError(f"values must be finite and from {parameter.low:g} to {parameter.high:g}, as {name} is.")
    radians = fit.unit.to_radians(values) if parameter.in_radians else values
    return np.vectorize(_profiler(fit, parameter, refitter(fit)), otypes=[float])(radians)


def design_effect(fit: Result, parameter: Parameter) -> float:
    """How many times the design magnifies one parameter's variance, and with it its likelihood-ratio statistic."""
    j = fit.structure.free.index(parameter)
    # A curve's own covariance has been widened already, for clusters or for ties, but its likelihood has not.
    unwidened = fit.model_cov if fit.estimate.smoothing is None else fit.estimate.smoothing.inverse
    if not fit.is_design_based or parameter in fit.structure.chosen_apart:
        return fit.weight_scale
    ratio = fit.estimate.cov[j, j] / unwidened[j, j]
    return fit.weight_scale * (float(ratio) if ratio > 0 else fit.mean_design_effect)


def cutoff(fit: Result, parameter: Parameter, level: float) -> float:
    """Twice the fall in the profile log-likelihood at the ends of an interval. NaN if a single cluster decides it."""
    return design_effect(fit, parameter) * fit.calibration_of(parameter).cutoff(level)


def profile_interval(fit: Result, parameter: Parameter, level: float, refit: Refitter) -> tuple[float, float]:
    """The values around the estimate, in radians, that a likelihood-ratio test would not reject."""
    from scipy.optimize import brentq

    if np.isnan(fit.estimate.params[parameter.name]):
        return 0.0, TAU
    if parameter.name in fit.resting_on_one_cluster:
        return math.nan, math.nan
    loglik = _profiler(fit, parameter, refit)
    effect = design_effect(fit, parameter)
    z = math.sqrt(cutoff(fit, parameter, level) / effect)
    top = fit.loglik - fit.penalty_cost
    value = np.asarray(parameter.inside(fit.point[parameter.name], 1e-12))
    centre = float(parameter.link(value))
    scale = fit.structure.scales.get(parameter.name, 1.0)
    stride = float(fit.estimate.se[parameter.name] * parameter.link_slope(value))
    bounded = math.isfinite(parameter.low) or math.isfinite(parameter.high)
    stride = (
        0.5 / scale
        if not stride > 0
        else stride
        if parameter.role in ("coefficient", "rate")
        else min(stride, 0.5 / scale)
    )
    farthest = (30.0 if bounded else 1e3) / scale + abs(centre) + 30 * stride
    farthest = math.pi if parameter.is_angle else farthest

    @functools.cache  # a refit can depend on those before it, and a bracket must keep its signs
    def excess(distance: float) -> float:
        drop = top - loglik(float(parameter.unlink(np.asarray(centre + distance))))
        return min(math.sqrt(2 * max(drop, 0.0) / effect), 1e3) - z

    def end(sign: float) -> float:
        inner = 0.0
        outer = min(1.1 * z * stride, farthest)
        while excess(sign * outer) < 0:
            if outer >= farthest:
                return sign * math.inf
            inner = outer
            outer = min(1.6 * outer, farthest)
        return centre + sign * brentq(lambda d: excess(sign * d) if d else -z, inner, outer, xtol=1e-6 * stride)

    low, high = end(-1.0), end(1.0)
    if parameter.is_angle and math.isinf(high - low):
        return 0.0, TAU
    return float(parameter.unlink(np.asarray(low))), float(parameter.unlink(np.asarray(high)))
