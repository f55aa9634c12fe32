"""Products of polynomials with log-concave coefficients, held as logs so that far tails keep their digits."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from circjax.errors import DataError

MAX_TERMS = 30_000
# The polynomial 1.
ONE = np.zeros(1)
# Two numbers whose logs are within this of 0 multiply without leaving float64.
_RANGE = 300


def log_sum(logs: np.ndarray) -> float:
    """The log of a sum of exponentials. SciPy's checks cost more than these short sums do."""
    top = logs.max(initial=-np.inf)
    return float(top + np.log(np.exp(logs - top).sum())) if top > -np.inf else -np.inf


def coefficient(first: np.ndarray, second: np.ndarray, degree: int) -> float:
    """One coefficient of a product."""
    powers = np.arange(max(0, degree - len(second) + 1), min(len(first), degree + 1))
    return log_sum(first[powers] + second[degree - powers])


def top_coefficients(series: np.ndarray) -> tuple[float, np.ndarray]:
    """For rows of degree `u`, the coefficient of `z^u` in their product, and in that of all but each row."""
    degree = series.shape[1] - 1
    constants = series[:, 0]
    scaled = series - constants[:, None]
    if len(series) > 1 and scaled.min() > -_RANGE and scaled.max(axis=1).sum() < _RANGE:
        # Short series need no logs, and a simulated test spends most of its time on them.
        plain = np.exp(scaled)
        one = np.eye(1, degree + 1)[0]
        pairs = _either_side(plain, lambda done, new: np.convolve(done, new)[: degree + 1], one)
        others = np.log([before @ after[::-1] for before, after in pairs]) - constants
        return np.log(pairs[-1][0] @ plain[-1, ::-1]) + constants.sum(), others + constants.sum()
    pairs = _either_side(series, lambda done, new: multiply(done, new, degree), ONE)
    return coefficient(pairs[-1][0], series[-1], degree), np.array([coefficient(*pair, degree) for pair in pairs])


def _either_side(
    rows: np.ndarray, times: Callable[[np.ndarray, np.ndarray], np.ndarray], one: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each row, the product of the rows before it and that of the rows after it."""
    before, after = ([one, *itertools.accumulate(part, times)] for part in (rows[:-1], rows[:0:-1]))
    return list(zip(before, after[::-1], strict=True))


def multiply(first: np.ndarray, second: np.ndarray, degree: int) -> np.ndarray:
    """The coefficients of a product, up to `degree`.

    No one scaling keeps them all within float64. Substituting `z exp(-slope)` for `z` moves the peak of the
    product to a chosen power, so each pass settles the coefficients around the first one still missing.
    """
    first = first[: degree + 1]
    second = second[: degree + 1]
    if min(len(first), len(second)) == 1:
        return first + second
    size = min(len(first) + len(second) - 1, degree + 1)
    if size > MAX_TERMS:
        raise DataError(
            f"The exact likelihood needs polynomials of {size:,} terms, and the limit is {MAX_TERMS:,}. "
            "Use multinomial(method='normalised'), or merge the categories into two."
        )
    if max(first.max() - first.min(), second.max() - second.min()) < _RANGE:
        scaled = np.convolve(np.exp(first - first[0]), np.exp(second - second[0]))
        return np.log(scaled[:size]) + (first[0] + second[0])
    slopes = np.sort(np.concatenate([np.diff(first), np.diff(second)]))[::-1]
    product = np.empty(size)
    done = 0
    while done < size:
        slope = slopes[min(done, len(slopes) - 1)]
        start, top, peak = _tilt(first, slope)
        start2, top2, peak2 = _tilt(second, slope)
        scaled = np.convolve(peak, peak2)[done - start - start2 : size - start - start2]
        # What `_tilt` cut off is negligible beside these.
        scaled = scaled[scaled > np.exp(-_RANGE)]
        powers = np.arange(done, done + len(scaled))
        product[powers] = np.log(scaled) + top + top2 + slope * powers
        done += len(scaled)
    return product


def _tilt(logs: np.ndarray, slope: float) -> tuple[int, float, np.ndarray]:
    """The coefficients around the peak of the tilted polynomial: first power, log scale and values."""
    tilted = logs - slope * np.arange(len(logs))
    top = tilted.max()
    kept = np.flatnonzero(tilted > top - _RANGE - 50)
    return kept[0], top, np.exp(tilted[kept[0] : kept[-1] + 1] - top)
