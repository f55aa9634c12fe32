"""The uncertainty of a fit: the sandwich covariance, and Wald, profile and bootstrap intervals."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

from circjax.data.arguments import as_numbers
from circjax.data.resampling import check_level, resampled_weights
from circjax.data.sample import repeated
from circjax.errors import CircjaxError, FitWarning, ModelError, suggest, warn
from circjax.fitting.result import Result
from circjax.models.likelihood import row_log_likelihood
from circjax.models.parameters import Parameter
from circjax.models.rows import Blocks, arrange, total
from circjax.models.structure import Structure
from circjax.numerics.angles import TAU, signed
from circjax.numerics.arrays import Array, in_float64, to_host
from circjax.solver.compiling import estimator
from circjax.solver.many import estimate_many
from circjax.solver.mle import Estimate
from circjax.solver.status import Status
from circjax.units import Unit

METHODS = ("wald", "profile", "bootstrap")


@jax.jit
def _score_products(structure: Structure, blocks: Blocks, values: Array) -> Array:
    def products(groups: Blocks) -> Array:
        def scores(values: Array) -> Array:
            params = {p.name: value for p, value in zip(structure.free, values, strict=True)}
            return jnp.concatenate(
                [row_log_likelihood(r, structure.distribution(params, r.covariates)) for r in groups]
            )

        slopes = jax.jacfwd(scores)(values)
        return slopes.T @ (jnp.concatenate([rows.weights for rows in groups])[:, None] * slopes)

    return total(products, blocks)


def sandwich(structure: Structure, blocks: Blocks, found: Estimate) -> np.ndarray:
    """I^-1 (sum of weight * score score^T) I^-1 (Jammalamadaka and Mangalam, Theorem 3.2)."""
    if not np.isfinite(found.cov).any():
        return found.cov
    bread = np.nan_to_num(found.cov)
    filling = np.nan_to_num(_score_products(structure, blocks, found.reached))
    return np.where(np.isnan(found.cov), np.nan, bread @ filling @ bread)


def to_unit(parameter: Parameter, low: Array, high: Array, unit: Unit) -> tuple[Array, Array]:
    """An interval in radians as a directed arc in the data's unit. Other parameters' stay as they are."""
    if not parameter.is_angle:
        return low, high
    whole = high - low >= TAU
    return np.where(whole, 0.0, unit.direction(low)), np.where(whole, unit.period, unit.direction(high))


def wald(parameter: Parameter, value: Array, se: Array, level: float) -> tuple[Array, Array]:
    """Symmetric on the scale of the parameter's link, so that it stays in bounds.

    Close to a bound that would stretch the far end absurdly, so neither end goes more than twice as far as
    the plain symmetric interval's.
    """
    with np.errstate(all="ignore"):
        centre = parameter.link(np.asarray(value))
        plain = ndtri((1 + level) / 2) * se
        reach = plain * parameter.link_slope(np.asarray(value))
        low = np.maximum(parameter.unlink(centre - reach), value - 2 * plain)
        high = np.minimum(parameter.unlink(centre + reach), value + 2 * plain)
    return np.where(se == 0, value, low), np.where(se == 0, value, high)


@in_float64
def conf_int(
    fit: Result, level: float, method: str, seed: int = 0, replicates: int = 999
) -> dict[str, tuple[float, float]]:
    check_level(level)
    if method not in METHODS:
        raise CircjaxError(f"method={method!r} is unknown. {suggest(method, METHODS)}")
    free, found = fit.structure.free, fit.estimate
    if method == "wald" or not fit.status.at_maximum:
        ends = [wald(p, found.params[p.name], found.se[p.name], level) for p in free]
    elif method == "profile":
        ends = [profile_interval(fit, p, level) for p in free]
    else:
        ends = _bootstrap(fit, level, seed, replicates)
    arcs = (to_unit(p, *pair, fit.unit) for p, pair in zip(free, ends, strict=True))
    return {p.name: (float(low), float(high)) for p, (low, high) in zip(free, arcs, strict=True)}


def free_parameter(fit: Result, name: str) -> Parameter:
    free = {p.name: p for p in fit.structure.free}
    if name not in free:
        raise ModelError(f"The fit has no free parameter {name!r}. {suggest(name, free)}")
    return free[name]


def _profiler(fit: Result, parameter: Parameter) -> Callable[[float], float]:
    """The profile log-likelihood in radians. Each refit starts from the estimate, and from the refit before."""
    blocks, best = arrange(fit.numeric), fit.point
    last = dict(best)

    def at(value: float) -> float:
        structure = fit.structure.fix({parameter.name: float(value)})
        # A start on the edge of its range could not leave it.
        starts = {p.name: np.array([p.inside(best[p.name], 1e-3), last[p.name]]) for p in structure.free}
        found = to_host(estimator(structure, blocks)(structure, blocks, 0, starts))
        if found.status > Status.NO_FINITE_MAXIMUM:
            return -math.inf
        last.update(zip(found.names, found.reached, strict=True))
        return float(found.loglik)

    return at


@in_float64
def profile(fit: Result, name: str, values: Any) -> np.ndarray:
    parameter, values = free_parameter(fit, name), as_numbers(values, "values")
    if not (np.isfinite(values) & (values >= parameter.low) & (values <= parameter.high)).all():
        raise ModelError(f"values must be finite and from {parameter.low:g} to {parameter.high:g}, as {name} is.")
    radians = fit.unit.to_radians(values) if parameter.is_angle else values
    return np.vectorize(_profiler(fit, parameter), otypes=[float])(radians)


def profile_interval(fit: Result, parameter: Parameter, level: float) -> tuple[float, float]:
    """The values around the estimate, in radians, that a likelihood-ratio test would not reject."""
    from scipy.optimize import brentq

    if np.isnan(fit.estimate.params[parameter.name]):
        return 0.0, TAU
    loglik, z = _profiler(fit, parameter), ndtri((1 + level) / 2)
    value = np.asarray(parameter.inside(fit.point[parameter.name], 1e-12))
    centre, scale = float(parameter.link(value)), fit.structure.scales.get(parameter.name, 1.0)
    stride = float(fit.estimate.se[parameter.name] * parameter.link_slope(value))
    stride = min(stride, 0.5 / scale) if stride > 0 else 0.5 / scale
    on_a_link = math.isfinite(parameter.low) or math.isfinite(parameter.high) or parameter.role == "coefficient"
    farthest = math.pi if parameter.is_angle else (30.0 if on_a_link else 1e3) / scale + abs(centre)

    @functools.cache  # a refit can depend on the one before it, and a bracket must keep its signs
    def excess(distance: float) -> float:
        drop = fit.loglik - loglik(float(parameter.unlink(np.asarray(centre + distance))))
        return min(math.sqrt(2 * max(drop, 0.0)), 1e3) - z

    def end(sign: float) -> float:
        inner, outer = 0.0, min(1.2 * z * stride, farthest)
        while excess(sign * outer) < 0:
            if outer >= farthest:
                return sign * math.inf
            inner, outer = outer, min(1.6 * outer, farthest)
        return centre + sign * brentq(lambda d: excess(sign * d) if d else -z, inner, outer, xtol=1e-7 * stride)

    low, high = end(-1.0), end(1.0)
    if parameter.is_angle and math.isinf(high - low):
        return 0.0, TAU
    return float(parameter.unlink(np.asarray(low))), float(parameter.unlink(np.asarray(high)))


def _bootstrap(fit: Result, level: float, seed: int, replicates: int) -> list[tuple[float, float]]:
    if not fit.converged:
        warn(f"The bootstrap does not hold for a {fit.status.name} fit. Use method='profile'.", FitWarning)
    # Refits start from the estimate and keep its labels.
    structure, data, point = dataclasses.replace(fit.structure, exchangeable=False), fit.numeric, fit.point
    starts = {p.name: np.array([p.inside(point[p.name], 1e-3)]) for p in structure.free}
    parts = []
    for weights in resampled_weights(data.weights, seed, replicates):
        parts.append(estimate_many(structure, repeated(data, len(weights))._replace(weights=weights), starts=starts))
    found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    usable = (found.status <= Status.NO_FINITE_MAXIMUM) & (found.status != Status.MAX_STEPS)
    if not usable.all():
        warn(
            f"{(~usable).sum()} of {replicates} bootstrap refits failed and are left out of the intervals.", FitWarning
        )

    def interval(p: Parameter) -> tuple[float, float]:
        draws, estimate = found.params[p.name][usable], fit.estimate.params[p.name]
        draws = estimate + signed(draws - estimate) if p.is_angle else draws
        draws = draws[~np.isnan(draws)]
        if not draws.size:
            return (0.0, TAU) if p.is_angle and usable.any() else (math.nan, math.nan)
        below = np.mean(draws < estimate) + np.mean(draws == estimate) / 2
        bias = 0.0 if p.is_angle or not fit.converged else ndtri(np.clip(below, 0.05, 0.95))
        tails = ndtr(2 * bias + ndtri([(1 - level) / 2, (1 + level) / 2]))
        low, high = np.quantile(draws, tails, method="inverted_cdf")
        return low, high

    return [interval(p) for p in structure.free]
