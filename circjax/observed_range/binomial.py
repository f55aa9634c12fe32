"""The observed-range estimate of one proportion, on which the other estimators are built."""

from __future__ import annotations

import math
from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special

from circjax.errors import DataError
from circjax.numerics.arrays import Array, floats, is_traced, namespace
from circjax.observed_range.inputs import read_numbers, require

# Stirling's series in 1 / x^2, highest power first. From x = 10 on it is exact to float64.
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_STIRLING_FROM = 10.0


def proportion(below: Any, above: Any, undecided: Any) -> Array:
    """The `p` that maximises `P(d <= K <= d + u)` for `K` binomial on `d + a + u` trials (section 1).

        p / (1 - p) = [ d (d + 1) ... (d + u)  /  a (a + 1) ... (a + u) ] ^ (1 / (u + 1))

    It is 0 if only `d` is 0, 1 if only `a` is 0, and 1/2 if both are. The arguments broadcast and need
    not be whole. Concrete input gives NumPy float64. Under `jit` or `vmap` the result has the caller's
    precision, and an impossible count gives NaN instead of an error.

    Args:
        below: `d`, the trials known to be successes.
        above: `a`, the trials known to be failures.
        undecided: `u`, the trials that could be either.

    >>> round(float(proportion(3, 5, 2)), 10)
    0.3970941467
    """
    given = {"below": below, "above": above, "undecided": undecided}
    traced = is_traced(given)
    counts = floats(*given.values()) if traced else [read_numbers(given[name], name) for name in given]
    shapes = [count.shape for count in counts]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise DataError(
            f"below, above and undecided have shapes {shapes}. Give shapes that broadcast together."
        ) from None
    xp = namespace(*counts)
    valid = [xp.isfinite(count) & (count >= 0) for count in counts]
    if traced:
        return xp.where(valid[0] & valid[1] & valid[2], closed_form(*counts), xp.nan)
    for name, count, ok in zip(given, counts, valid, strict=True):
        require(ok, count, name, "Give a finite count, 0 or more.")
    return closed_form(*counts)[()]


def closed_form(below: Array, above: Array, undecided: Array) -> Array:
    """`proportion` without the checks."""
    xp = namespace(below, above, undecided)
    d = xp.where(below > 0, below, 1.0)
    a = xp.where(above > 0, above, 1.0)
    factors = undecided + 1.0
    odds = (d + factors) / (a + factors) * xp.exp(_shortfall(d, factors) - _shortfall(a, factors))
    inner = xp.where(undecided > 0, odds / (1 + odds), d / (d + a))
    return xp.where(below > 0, xp.where(above > 0, inner, 1.0), xp.where(above > 0, 0.0, 0.5))


def _shortfall(x: Array, m: Array) -> Array:
    """`[log Gamma(x + m) - log Gamma(x)] / m - log(x + m)`, the mean log of `x, ..., x + m - 1` over `x + m`.

    The large terms of Stirling's formula are cancelled by hand. A plain difference of log-gammas near a
    million keeps 9 digits in float64, and none in float32.
    """
    return ((x - 0.5) * namespace(x, m).log1p(m / x) + _stirling_error(x + m) - _stirling_error(x)) / m - 1


def _stirling_error(x: Array) -> Array:
    """`log Gamma(x)` less Stirling's formula."""
    xp = namespace(x)
    gammaln = scipy.special.gammaln if xp is np else jax.scipy.special.gammaln
    is_small = x < _STIRLING_FROM
    small = xp.where(is_small, x, 2.0)
    inverse = 1 / xp.where(is_small, _STIRLING_FROM, x)
    series: Array = 0.0
    for coefficient in _STIRLING:
        series = series * inverse * inverse + coefficient
    direct = gammaln(small) - (small - 0.5) * xp.log(small) + small - math.log(2 * math.pi) / 2
    return xp.where(is_small, direct, series * inverse)
