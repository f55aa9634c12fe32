"""Bootstrap resamples of rows, and the arguments that every interval shares."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from circjax.errors import CircjaxError, DataError
from circjax.numerics.angles import signed, wrap

_CELLS_AT_ONCE = 4_000_000


def check_level(level: float) -> None:
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise CircjaxError(f"level={level!r} must lie between 0 and 1, such as 0.95.")


def check_count(name: str, value: int, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise CircjaxError(f"{name}={value!r} must be a whole number, at least {least}.")


def resampled_weights(weights: np.ndarray, seed: int, replicates: int) -> Iterator[np.ndarray]:
    """Batches of shape (resamples, rows). Weights are frequencies, so each unit of weight is drawn on its own."""
    check_count("replicates", replicates, 2)
    check_count("seed", seed, 0)
    total = weights.sum()
    if total < 2:
        raise DataError(f"The bootstrap needs two rows or more, and the weights add up to {total:g}. Give more rows.")
    generator = np.random.default_rng(seed)
    size = round(total)
    batch = max(1, _CELLS_AT_ONCE // len(weights))
    for done in range(0, replicates, batch):
        yield generator.multinomial(size, weights / total, min(batch, replicates - done)) * (total / size)


def redrawn_weights(
    weights: np.ndarray, dispersion: np.ndarray, seed: int, replicates: int, cells: int = _CELLS_AT_ONCE
) -> Iterator[np.ndarray]:
    """Batches of shape (resamples, rows), of gamma variables with mean w and variance `dispersion` times w.

    For sampling weights that is Rubin's Bayesian bootstrap of the rows.
    """
    check_count("replicates", replicates, 2)
    check_count("seed", seed, 0)
    generator = np.random.default_rng(seed)
    batch = max(1, cells // len(weights))
    scale = np.where(weights > 0, dispersion, 1.0)
    for done in range(0, replicates, batch):
        yield generator.gamma(weights / scale, scale, (min(batch, replicates - done), len(weights)))


def unit_rows(weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Row numbers with each repeated by its weight. Fractions are rounded at random, keeping the total."""
    ends = np.floor(np.cumsum(weights) + generator.uniform(1e-6, 1 - 1e-6)).astype(int)
    return np.repeat(np.arange(len(weights)), np.diff(ends, prepend=0))


def typical_rows(data: Any, count: int) -> Any:
    """A sample's rows at equal steps through its weight."""
    below = np.cumsum(data.weights)
    return data[np.searchsorted(below, (np.arange(count) + 0.5) / count * below[-1])]


def percentile_arc(draws: np.ndarray, centre: Any, level: float, period: float) -> tuple[np.ndarray, np.ndarray]:
    """The central arc of resampled directions, along the first axis. One that is NaN is as far away as can be."""
    offsets = np.nan_to_num(signed(draws - centre, period), nan=period / 2)
    low, high = wrap(centre + np.quantile(offsets, [(1 - level) / 2, (1 + level) / 2], axis=0), period)
    return low, high
