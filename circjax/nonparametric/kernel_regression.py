"""Kernel regression where the response or the covariate is circular, and either may be incomplete."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from circjax.data.columns.arguments import as_column, as_numbers
from circjax.data.columns.pairing import in_order_of
from circjax.data.effort.of_rows import has_given_effort, matched_on, with_effort_fixed
from circjax.data.flags import Flag
from circjax.data.sample import Sample, repeated, require_single
from circjax.data.weights.weighting import effective
from circjax.errors import DataError, RowError
from circjax.models.model import DEFAULT_MODEL
from circjax.nonparametric.effort import per_unit_effort, shared_effort
from circjax.nonparametric.kde import kde
from circjax.numerics.angles import TAU, resultant, wrap
from circjax.numerics.arrays import in_float64
from circjax.numerics.integrals.quadrature import gauss_legendre
from circjax.solver.drivers.batches import estimate_many
from circjax.solver.status import Status

_ARC_NODES = 24
_CELLS_AT_ONCE = 4_000_000


@dataclasses.dataclass(frozen=True)
class Curve:
    """What `kernel_regression` returns.

    Attributes:
        at: The covariate's values, in its unit.
        values: The mean response at each, in its unit; NaN where the nearby rows do not determine one.
        bandwidth: The kernel's width, in the covariate's unit.
        dropped: How many rows were left out, being missing or calm in either variable.
    """

    at: np.ndarray
    values: np.ndarray
    bandwidth: float
    dropped: int


def kernel_regression(response: Any, covariate: Any, *, at: Any = None, bandwidth: float | None = None) -> Curve:
    """The mean response as a smooth function of a covariate.

    Rows are weighted by a kernel in the covariate: von Mises on the circle, normal on the line. For an arc
    the kernel is averaged under the covariate's `kde`. A circular response then gets a weighted von Mises
    fit, which allows for its arcs and windows; with exact data that is the Nadaraya-Watson mean direction.
    A response's effort must be the same for all rows. A covariate's does not bear on the mean at a given value.

    Args:
        response, covariate: Each a `Sample` if circular, or plain numbers.
        at: Where to evaluate it; by default 100 points across the covariate.
        bandwidth: In the covariate's unit; by default chosen by leaving out one row, or cluster, at a time.
    """
    if bandwidth is not None and not 0 < bandwidth < math.inf:
        raise DataError(f"bandwidth={bandwidth!r} must be positive and finite.")
    covariate = in_order_of(response, covariate, ("response", "covariate"))
    y, y_weights = _variable(response, "response")
    x, x_weights = _variable(covariate, "covariate")
    if len(y) != len(x):
        raise DataError(f"response has {len(y)} rows and covariate {len(x)}. Give them row for row.")
    used = (y_weights > 0) & (x_weights > 0)
    if isinstance(y, Sample):  # rows with different covariates may differ in abundance, so no exposure is pooled
        y = matched_on(y, {"covariate": x.midpoint if isinstance(x, Sample) else x})
    if used.sum() < 3:
        raise DataError(f"Only {used.sum()} rows have both a response and a covariate; at least 3 are needed.")
    y = y[used]
    x = x[used]
    weights = np.where(y_weights == 1, x_weights, y_weights)[used]
    clusters = _clusters(y, x)
    if isinstance(y, Sample):
        shared_effort(y)  # for its error
        y = with_effort_fixed(y)._replace(clusters=None, is_sampled=None)  # with the effort of the rows left out

    if isinstance(x, Sample):
        as_seen = with_effort_fixed(x)._replace(weights=weights, flags=x.flags & ~np.int32(Flag.EFFORT))
        kernel = _circular_kernel(as_seen)
        scale = x.period / TAU
        centres = x.midpoint
        at = np.linspace(0, x.period, 100) if at is None else as_column(at, x.unit, "at").value
        order = np.argsort(
            wrap(centres - x.unit.from_radians(resultant(x.unit.to_radians(centres), weights)[0]), x.period)
        )
    else:
        kernel = _linear_kernel(x)
        scale = float(np.sqrt(np.cov(x, aweights=weights, ddof=0)))
        centres = x
        order = np.argsort(x)
        at = np.linspace(x.min(), x.max(), 100) if at is None else as_numbers(at, "at")
    if np.ptp(centres) == 0:
        raise DataError("The covariate is constant, so there is no curve to estimate.")
    if bandwidth is None:
        held_out = order[:: -(-(len(x) ** 2) // (_CELLS_AT_ONCE // 8))]
        apart = 1.0 if clusters is None else clusters[held_out, None] != clusters
        evened = per_unit_effort(y) if isinstance(y, Sample) else np.ones(len(y))
        bandwidth = min(
            scale * np.geomspace(0.03, 2.0, 25),
            key=lambda h: _loss(y, weights, evened, apart * kernel(centres[held_out], h), held_out),
        )

    parts = np.array_split(np.ravel(at), -(-np.size(at) * len(x) // _CELLS_AT_ONCE))
    values = np.concatenate([_local_means(y, weights * kernel(part, bandwidth)) for part in parts])
    return Curve(at, values.reshape(np.shape(at)), float(bandwidth), int((~used).sum()))


def _variable(given: Any, name: str) -> tuple[Any, np.ndarray]:
    if isinstance(given, Sample):
        given = require_single(given, "kernel_regression")
        return given, given.weights * given.directed
    values = np.atleast_1d(as_numbers(given, name))
    if values.ndim != 1:
        raise DataError(f"{name} must be one column, not shape {values.shape}.")
    if np.isinf(values).any():
        raise RowError(np.flatnonzero(np.isinf(values)).tolist(), f"{name} is infinite", "Use NaN if it is missing.")
    return values, 1.0 * ~np.isnan(values)


def _clusters(*variables: Any) -> np.ndarray | None:
    given = [one.clusters for one in variables if isinstance(one, Sample) and one.clusters is not None]
    if not given:
        return None
    counts = {len(np.unique(labels, axis=0)) for labels in (*given, np.column_stack(given))}
    if len(counts) > 1:
        raise DataError("The response and the covariate have different clusters. Give clusters= to one of them.")
    if counts == {1}:
        raise DataError("All the rows are in one cluster, so none can be left out. Give finer clusters=.")
    return given[0]


def _linear_kernel(x: np.ndarray) -> Callable[[np.ndarray, float], np.ndarray]:
    return lambda at, bandwidth: np.exp(-(((at[:, None] - x) / bandwidth) ** 2) / 2)


def _circular_kernel(x: Sample) -> Callable[[np.ndarray, float], np.ndarray]:
    nodes = x.start[None]
    shares = np.ones((1, len(x)))
    if x.width.any():
        places, weights = gauss_legendre(_ARC_NODES if x.width.max() > x.period / 16 else 4)
        nodes = x.start + places[:, None] * x.width
        shares = weights[:, None] * (kde(x)(nodes) + 1e-12)
        shares /= shares.sum(axis=0)
    points = np.stack([np.cos(x.unit.to_radians(nodes)), np.sin(x.unit.to_radians(nodes))], axis=1)

    def kernel(at: np.ndarray, bandwidth: float) -> Any:
        kappa = x.unit.to_radians(bandwidth) ** -2
        angle = x.unit.to_radians(at)
        towards = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        return sum(share * np.exp(kappa * (towards @ point - 1)) for point, share in zip(points, shares, strict=True))

    return kernel


def _loss(y: Any, weights: np.ndarray, evened: np.ndarray, kernel: np.ndarray, held_out: np.ndarray) -> float:
    """The error in predicting some rows from the others. An arc stands in by its mean unit vector."""
    others = weights * kernel
    others[np.arange(len(held_out)), held_out] *= np.maximum(1 - 1 / weights[held_out], 0.0)
    if isinstance(y, Sample):
        vectors = evened * np.sinc(y.width / y.period) * np.exp(1j * y.unit.to_radians(y.midpoint))
        return -weights[held_out] @ (vectors[held_out] * np.exp(-1j * np.angle(others @ vectors))).real
    return weights[held_out] @ (y[held_out] - (others @ y + 1e-300 * y.mean()) / (others.sum(axis=1) + 1e-300)) ** 2


@in_float64
def _local_means(y: Any, weights: np.ndarray) -> np.ndarray:
    top = weights.max(axis=1, keepdims=True)
    weights = weights / np.where(top > 0, top, np.nan)
    if not isinstance(y, Sample):
        return weights @ y / weights.sum(axis=1)
    if y.window is None and not y.width.any() and not has_given_effort(y):
        return y.unit.direction(np.angle(weights @ np.exp(1j * y.unit.to_radians(y.start))))
    bound, sets = DEFAULT_MODEL.bind(repeated(y, len(weights))._replace(weights=np.nan_to_num(weights), calm=None))
    found = estimate_many(bound.structure, effective(sets))
    has_direction = found.converged | (found.status == Status.NO_FINITE_MAXIMUM)
    return np.where(has_direction, y.unit.direction(found.params["mu"]), np.nan)
