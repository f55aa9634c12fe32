"""Numbers that stand for no value at all: 999 among directions, or 0 for a calm beside 360 for north."""

from __future__ import annotations

import re

import numpy as np
from scipy.special import betainc

from circjax.units import PERIODS, Unit

_USUAL_CODE = re.compile(r"-?(9{2,}[0-8]?|8{2,}|7{2,}|6{3,}|9{2,}\.9+|3276[78]|65535|214748364[78])")
_MOST_CODES = 3
# Beyond this many periods from 0, a value needs evidence to pass for an angle that was left unwrapped.
FAR = 2.5
# With fewer values than this, their range and their heaps say little.
FEWEST_VALUES = 20
# A code occurs this many times as often as the values beside it.
_HEAP = 5
# In degrees.
_FINE_STEP = 15
# A real peak may stand this many times higher than a von Mises one.
_PEAKEDNESS = 1.15
# The levels at which too many zeros are doubted.
_AS_BEARINGS, _AS_DEGREES = 0.01, 1e-4


def _is_usual(code: float) -> bool:
    return bool(_USUAL_CODE.fullmatch(f"{code:.6g}" if code % 1 else f"{code:.0f}"))


def codes_among_sizes(values: np.ndarray) -> list[float]:
    """A width may be of any size, so only a usual code counts, and only far from all the others."""
    low = float(values.min())
    high = float(values.max())
    codes = [low] if low < 0 and _is_usual(low) else []
    if high >= 999 and _is_usual(high) and high > 10 * values[values < high].max(initial=0.0):
        codes.append(high)
    return codes


def codes_among_positions(values: np.ndarray, unit: Unit) -> list[float]:
    """The few values that stand apart from the turn in which all the others lie."""
    if values.min() >= 0 and values.max() <= unit.period:
        return []
    codes = _far_codes(values, unit.period)
    others = values[~np.isin(values, codes)]
    return sorted(codes + _near_codes(others, unit.period)) if others.size else codes


def _far_codes(values: np.ndarray, period: float) -> list[float]:
    is_outside = (values < -period) | (values > 2 * period)
    outside = np.unique(values[is_outside])
    # Up to 360, a value that is no usual code is more likely in degrees.
    is_stray = not is_outside.all() and (np.abs(outside) > max(FAR * period, PERIODS["degrees"])).all()
    if len(outside) <= _MOST_CODES and (is_stray or all(map(_is_usual, outside))):
        return list(outside.tolist())
    # The unit is in doubt too, but a code may still stand far from the rest.
    extremes = sorted({code for code in (float(values.min()), float(values.max())) if _is_usual(code)})
    reach = np.abs(values[~np.isin(values, extremes)]).max()
    return [code for code in extremes if abs(code) > FAR * reach]


def _near_codes(values: np.ndarray, period: float) -> list[float]:
    """Codes just outside the turn. An angle that was left unwrapped would have neighbours there."""
    is_signed = len(np.unique(values[values < 0])) > 1
    low = -period / 2 if is_signed else 0.0
    is_inside = (values >= low) & (values <= low + period)
    inside = values[is_inside]
    outside, counts = np.unique(values[~is_inside], return_counts=True)
    if not inside.size or len(outside) > _MOST_CODES:
        return []

    def is_code(value: float, count: int) -> bool:
        # Values that reach beyond half a turn are not signed, so a single negative one is out of place.
        is_out_of_place = not is_signed and value < 0 and inside.max() > period / 2
        if is_out_of_place and (_is_usual(value) or (value in (-1, -9) and count >= 3)):
            return True
        # A heap, at a place that the column otherwise writes within the turn. A rounded 2 pi is a little over.
        is_alone = len(outside) == 1 and not is_signed and not 0 <= value <= period * 1.002
        if is_alone and np.ptp(inside) > period / 2 and count >= _HEAP * _largest_tie(inside, value):
            return True
        if max(inside.min() - value, value - inside.max()) <= period / 8:
            return False
        if abs(value) == period or (_is_usual(value) and abs(value) > period):
            return len(np.unique(inside)) >= 3
        if 0 < value < period:  # among signed angles, one that is counted the other way
            return False
        # Among rounded values, such as hours that run on past midnight, a tie is no sign of a code.
        is_round = _is_usual(value) or abs(value) > 2 * period or (value % 1 == 0 and np.any(inside % 1))
        return bool(is_round) and count >= 2 and inside.size >= FEWEST_VALUES

    return [value for value, count in zip(outside.tolist(), counts, strict=True) if is_code(value, count)]


def _largest_tie(values: np.ndarray, place: float) -> int:
    """How often the commonest of the few values that are nearest to `place` occurs."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(counts[np.argsort(np.abs(distinct - place))[:5]].max())


def has_calm_zeros(degrees: np.ndarray, weights: np.ndarray, unit: Unit) -> bool:
    """Whether rounded directions hold both 0 and 360, and rounding alone does not explain that.

    Rounding splits the step round north between the two, and its neighbours show what that step should hold. Compass
    bearings, which weather records are, are doubted on less evidence than other degrees.
    """
    if not ((degrees == 0).any() and (degrees == 360).any()) or np.any(2 * degrees % 1):
        return False
    if degrees.size > 3 and np.ptp(np.diff(np.sort(degrees))) == 0 and np.ptp(weights) == 0:  # a grid
        return False
    step = np.gcd.reduce((2 * degrees).astype(np.int64)) / 2
    from_north = np.abs((degrees + 180) % 360 - 180)
    north, beside, beyond = (weights[from_north == steps * step].sum() for steps in range(3))
    zeros = weights[degrees == 0].sum()
    level = _AS_BEARINGS if unit.name == "compass" else _AS_DEGREES
    fewest = FEWEST_VALUES / 2 if beside and unit.name != "compass" else FEWEST_VALUES
    if weights.sum() < fewest or step > 90:
        return True
    if not beside or not beyond:
        # Either a peak is narrower than a step, or the rows are sparse here. Then 0 has half a step of these five.
        near = north + beside + beyond
        is_sparse = near < 0.9 * weights.sum() and zeros >= 0.75 * north
        return bool(is_sparse and betainc(zeros, near - zeros + 1, 0.1) < level)

    # A von Mises curve through the steps on either side says how far a peak at north would stand above them.
    cosines = np.cos(np.radians([step, 2 * step]))
    power = (1 - cosines[0]) / (cosines[0] - cosines[1])
    fall = beside / beyond / (2 if step == 90 else 1)
    expected = beside / 2 * max(1.0, fall) ** power * _PEAKEDNESS
    chance = expected / (expected + beside)
    p_values = [betainc(north, beside + 1, chance)]
    if step <= _FINE_STEP:  # the density is then level across north, so 0 should have half of it
        p_values.append(betainc(zeros, north - zeros + beside + 1, chance / 2))
    return bool(min(p_values) < level)


def could_be_real(code: float, count: int, others: np.ndarray) -> bool:
    """Whether a value that occurs `count` times is like a column's `others`: on their grid, and no heap."""
    distinct, counts = np.unique(others, return_counts=True)
    if len(distinct) < 10:
        return True
    if not np.any(distinct % 1) and code % np.gcd.reduce(distinct.astype(np.int64)):
        return False
    nearest = np.argsort(np.abs(distinct - code))[:10]
    return bool(count < _HEAP * counts[nearest].mean())
