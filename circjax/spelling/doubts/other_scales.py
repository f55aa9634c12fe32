"""Whether numbers lie on another turn than their unit's: a larger one, as degrees do, or a smaller one."""

from __future__ import annotations

import numpy as np

from circjax.numerics.angles import TAU
from circjax.spelling.doubts.missing_codes import FAR, FEWEST_VALUES
from circjax.units import CALENDAR_UNITS, PERIODS, Unit

# The smaller turns that are mistaken for a unit, with what they count. Those of whole parts hold only whole numbers.
_FRACTIONS = {1: "fractions of a turn"}
_OF_DEGREES = _FRACTIONS | {TAU: "radians", 24: "hours"}
_SMALLER_TURNS = {
    "degrees": _OF_DEGREES,
    "compass": _OF_DEGREES,
    "hours": _FRACTIONS | {TAU: "radians"},
    "year": _FRACTIONS | {TAU: "radians"},
}
_SECTORS = {8: "sectors", 12: "sectors", 16: "sectors", 32: "sectors", 36: "tens of degrees"}
_WHOLE_PARTS = {"degrees": _SECTORS, "compass": _SECTORS, "year": {52: "weeks", 53: "weeks"}}
_CONCENTRATIONS = np.geomspace(0.01, 100, 100)
# The log likelihood ratio that counts as evidence of a smaller turn. Radians are the usual slip, and need less.
_LOG_RATIO = 3.0
_LOG_RATIO_OF_RADIANS = 2.0
# Sectors and hours are not counted in such steps, but degrees are rounded to them.
_COARSE_STEP = 5
# Rayleigh's statistic at p = 0.001.
_RAYLEIGH = 7.0


def _resultant(values: np.ndarray, period: float, weights: np.ndarray | None = None) -> float:
    return float(abs(np.average(np.exp(1j * TAU / period * values), weights=weights)))


def is_unwrapped(values: np.ndarray, unit: Unit) -> bool:
    """Whether values that lie many turns from 0 show that they are in this unit all the same."""
    period = unit.period
    distinct = np.unique(values)
    steps = np.diff(values)
    # A peak that recurs every turn. One wide hump would be more concentrated on a longer period, not less.
    length = _resultant(distinct, period)
    if len(distinct) * length**2 > _RAYLEIGH and length > 1.1 * _resultant(distinct, 1.3 * period):
        return True
    # A track, which never jumps by half a turn. A sorted column never turns back.
    is_track = values.size >= FEWEST_VALUES and np.abs(steps).max() <= period / 2 and steps.min() < 0 < steps.max()
    if is_track and np.any(values % 1) and np.ptp(values) > 2 * period:
        return True
    # No usual scale of angles reaches so far in fractions.
    is_beyond_degrees = np.abs(values).max() > FAR * PERIODS["degrees"]
    return bool(unit.name not in CALENDAR_UNITS and is_beyond_degrees and np.any(values % 1))


def smaller_turn(values: np.ndarray, weights: np.ndarray, unit: Unit) -> tuple[float, str] | None:
    """The period and the name of a smaller turn that the values fill. A sharp peak thins out at its ends instead."""
    if weights.sum() < FEWEST_VALUES:
        return None
    low = float(values.min())
    high = float(values.max())
    turns = _SMALLER_TURNS.get(unit.name or "", {})
    if not turns or high > max(max(parts) for parts in _WHOLE_PARTS.values()):
        return None
    is_whole = not np.any(values % 1)
    if is_whole and np.gcd.reduce(values.astype(np.int64)) >= _COARSE_STEP:
        return None
    if is_whole:
        turns = {turn: name for turn, name in turns.items() if name == "hours"} | _WHOLE_PARTS.get(unit.name or "", {})
    for turn, name in sorted(turns.items()):
        # Rounded to two decimals, a whole turn of radians is a little over.
        is_within = (low >= 0 and high <= turn * 1.002) or (name == "radians" and max(high, -low) <= turn * 0.502)
        if not is_within:
            continue
        # Six hours of a night are a common window, so there the values must come closer to the turn's ends.
        fills = high - low >= turn * (0.96 if unit.name == "hours" and name == "radians" else 0.75)
        has_ties = len(np.unique(values)) < weights.sum()
        needed = _LOG_RATIO_OF_RADIANS if name == "radians" else _LOG_RATIO
        if fills and (has_ties or not is_whole) and _log_ratio(values, weights, turn) > needed:
            return turn, name
        return None
    return None


def _log_ratio(values: np.ndarray, weights: np.ndarray, turn: float) -> float:
    """The log likelihood of the best von Mises on this turn, less that of the best normal on the line."""
    length = _resultant(values, turn, weights)
    on_turn = np.max(_CONCENTRATIONS * length - np.log(turn * np.i0(_CONCENTRATIONS)))
    variance = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    on_line = -0.5 * np.log(TAU * np.e * variance)
    return float(weights.sum() * (on_turn - on_line))
