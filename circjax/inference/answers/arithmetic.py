"""An estimate with its interval, and the sums, differences, products and ratios of such estimates.

Intervals are combined by recovering each variance from its interval's ends (Zou and Donner, 2008). If a reaches
`below` and `above` its value, then for independent estimates a - b reaches sqrt(a.below^2 + b.above^2) downwards, and
likewise upwards. That keeps the skew and the calibration of each. Where they vary together, both reaches are scaled
as the standard error is. The interval for a / b holds every r for which that of a - r b holds 0, as Fieller's does.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from circjax.data.columns.arguments import as_column
from circjax.errors import DataError
from circjax.inference.ensemble.sources import ErrorSource, covariance
from circjax.numerics.angles import signed, wrap
from circjax.numerics.arrays import Array
from circjax.units import Unit

# The halvings that find an end of a ratio's interval, to rounding.
_HALVINGS = 60
# A variance this small beside its parts is what rounding leaves of two that cancel.
_CANCELLED = 1e-10


class Origin:
    """The level of a quantity's interval, and the fits that its error comes from.

    `errors(fit)` has the quantity's shape and a last axis for that fit's draws. The sum of two quantities' products
    over draws and fits is their covariance. It is found only when two quantities share a fit, and is not stored.
    """

    def __init__(self, level: float | None, errors: Mapping[ErrorSource, Callable[[], np.ndarray] | None]) -> None:
        self.level = level
        self._errors = {fit: function and functools.cache(function) for fit, function in errors.items()}

    @property
    def fits(self) -> set[ErrorSource]:
        return set(self._errors)

    def errors(self, fit: ErrorSource) -> np.ndarray:
        if fit not in self._errors:
            return np.zeros(1)
        if (function := self._errors[fit]) is None:
            raise DataError("A stored Quantity has lost how it varies with others of its fit. Ask the fit again.")
        return function()

    def __reduce__(self) -> tuple[Any, ...]:
        return Origin, (self.level, dict.fromkeys(ErrorSource(fit.name) for fit in self._errors))

    def __deepcopy__(self, memo: Any) -> Origin:
        return self


@dataclasses.dataclass(frozen=True, repr=False)
class Quantity:
    """An estimate with its standard error and interval, which are arrays where the input is.

    For a direction all four are in the data's unit, and the interval is the arc from `low` towards larger values to
    `high`; `(0, period)` is the whole circle. They are NaN where a fit has no standard errors.

    `+`, `-`, `*` and `/` with another quantity or a number give a quantity, and so does indexing. Those of one fit
    vary together, and those of different fits only through clusters that have the same label in both. Two directions
    differ by a signed angle within half a turn, and a direction plus an angle is a direction. So `peak - 18` is how
    long after 18:00 the peak is, and `peak + -2` is two hours before it. A ratio whose denominator could be 0 has no
    limits.

    >>> Quantity(0.5, 0.03, 0.44, 0.56) - Quantity(0.3, 0.04, 0.22, 0.38)
    0.2 (0.1 to 0.3)
    """

    value: Any
    se: Any
    low: Any
    high: Any
    _unit: Unit | None = None

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class
    __iter__ = None  # so that it is never taken for a list of its entries

    @property
    def unit(self) -> Unit | None:
        """That of a direction; None for a plain number."""
        return self._unit

    @functools.cached_property
    def origin(self) -> Origin:
        """One that was made by hand is its own source of error."""
        se = np.broadcast_to(self.se, np.shape(self.value))
        return Origin(
            None, {ErrorSource(): lambda: np.diag(se.ravel()).reshape(*se.shape, se.size)} if se.any() else {}
        )

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return f"Quantity(value={self.value}, se={self.se}, low={self.low}, high={self.high})"
        if self._unit is None:
            return f"{self.value:.4g} ({self.low:.4g} to {self.high:.4g})"
        return f"{self._unit.format(self.value)} ({self._unit.format_arc(self.low, self.high)})"

    def __format__(self, spec: str) -> str:
        """A format such as `.0%` applies to the value and to both ends."""
        if not spec:
            return repr(self)
        if np.ndim(self.value):
            raise TypeError("This Quantity holds arrays. Format one entry, such as quantity[0].")
        return f"{self.value:{spec}} ({self.low:{spec}} to {self.high:{spec}})"

    def __getitem__(self, index: Any) -> Quantity:
        positions = np.arange(np.size(self.value)).reshape(np.shape(self.value))[index]
        origin = self.origin

        def errors(fit: ErrorSource) -> np.ndarray:
            return np.asarray(origin.errors(fit).reshape(np.size(self.value), -1)[positions])

        parts = (np.ravel(part)[positions] for part in (self.value, self.se, self.low, self.high))
        own = Origin(origin.level, {fit: functools.partial(errors, fit) for fit in origin.fits})
        return quantity(tuple(parts), own, self._unit)

    def __add__(self, other: Any) -> Quantity:
        return _sum(self, other, 1.0)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Quantity:
        return _sum(self, other, -1.0)

    def __rsub__(self, other: Any) -> Quantity:
        return _sum(other, self, -1.0)

    def __neg__(self) -> Quantity:
        return _sum(0.0, self, -1.0)

    def __mul__(self, other: Any) -> Quantity:
        return _product(self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Quantity:
        return _ratio(self, other)

    def __rtruediv__(self, other: Any) -> Quantity:
        return _ratio(other, self)


def quantity(parts: tuple[Array, ...], origin: Origin, unit: Unit | None = None) -> Quantity:
    """From its value, standard error and the ends of its interval."""
    value, se, low, high = (np.asarray(part, float)[()] for part in parts)
    made = Quantity(value, se, low, high, unit)
    object.__setattr__(made, "origin", origin)
    return made


def origin_in_draws(level: float, se: Array, draws: Mapping[ErrorSource, Callable[[], np.ndarray]]) -> Origin:
    """From a quantity's draws under each fit, on their first axis. They give its correlations, and `se` its size."""

    @functools.cache
    def deviations() -> dict[ErrorSource, np.ndarray]:
        each = {fit: np.moveaxis(function(), 0, -1) for fit, function in draws.items()}
        return {fit: (own - own.mean(axis=-1, keepdims=True)) / own.shape[-1] ** 0.5 for fit, own in each.items()}

    def errors(fit: ErrorSource) -> np.ndarray:
        size = np.sqrt(sum((own**2).sum(axis=-1) for own in deviations().values()))
        return np.asarray(deviations()[fit] * (se / np.where(size > 0, size, np.inf))[..., None])

    return Origin(level, {fit: functools.partial(errors, fit) for fit in draws})


class _Operand(NamedTuple):
    value: Array
    se: Array
    below: Array
    above: Array
    """How far the interval reaches either way."""

    @classmethod
    def of(cls, one: Quantity) -> _Operand:
        value, se, low, high = (np.asarray(part, float) for part in (one.value, one.se, one.low, one.high))
        if one.unit is None:
            return cls(value, se, value - low, high - value)
        period = one.unit.period
        below = wrap(value - low + 1e-12 * period, period)
        above = wrap(high - low, period) - below
        return cls(value, se, *(np.where(high - low >= period, period / 2, reach) for reach in (below, above)))

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.value - self.below, self.value + self.above

    @property
    def is_clear_of_zero(self) -> Array:
        return (self.ends[0] > 0) | (self.ends[1] < 0)

    def times(self, factor: Array) -> _Operand:
        """A factor of 0 cancels even an infinite reach."""
        se, below, above = (np.where(factor == 0, 0.0, abs(factor) * part) for part in self[1:])
        return _Operand(factor * self.value, se, np.where(factor < 0, above, below), np.where(factor < 0, below, above))

    def plus(self, other: _Operand, covariance: Array) -> _Operand:
        apart = self.se**2 + other.se**2
        variance = np.where(apart + 2 * covariance < _CANCELLED * apart, 0.0, apart + 2 * covariance)
        scale = np.where(apart == 0, 1.0, np.sqrt(variance / apart))
        below, above = (np.where(scale == 0, 0.0, scale * np.hypot(self[j], other[j])) for j in (2, 3))
        return _Operand(self.value + other.value, np.sqrt(variance), below, above)

    @property
    def reciprocal(self) -> _Operand:
        value = 1 / self.value
        low, high = self.ends
        return _Operand(value, self.se * value**2, value - 1 / high, 1 / low - value)


class _Pair(NamedTuple):
    """The two sides of an operation."""

    a: _Operand
    b: _Operand
    origins: tuple[Origin, Origin]
    units: tuple[Unit | None, Unit | None]

    @classmethod
    def of(cls, *given: Any) -> _Pair:
        unit = next((one.unit for one in given if isinstance(one, Quantity) and one.unit), None)
        a, b = (one if isinstance(one, Quantity) else _constant(one, unit) for one in given)
        origins = a.origin, b.origin
        if len(levels := {origin.level for origin in origins if origin.level}) > 1:
            raise DataError(f"These quantities have the levels {sorted(levels)}. Ask for both at one level=.")
        if a.unit and b.unit and not a.unit.is_same_scale(b.unit):
            raise DataError(f"These directions are in {a.unit} and in {b.unit}. Fit both in one unit.")
        try:
            np.broadcast_shapes(np.shape(a.value), np.shape(b.value))
        except ValueError:
            shapes = f"{np.shape(a.value)} and {np.shape(b.value)}"
            raise DataError(f"These quantities have the shapes {shapes}. Ask for both at the same rows.") from None
        return cls(_Operand.of(a), _Operand.of(b), origins, (a.unit, b.unit))

    @property
    def covariance(self) -> Array:
        first, second = self.origins
        related = [pair for pair in itertools.product(first.fits, second.fits) if pair[0].may_vary_with(pair[1])]
        return sum(covariance(one, first.errors(one), other, second.errors(other)) for one, other in related)

    def linear(self, of_a: Array, of_b: Array) -> _Operand:
        return self.a.times(of_a).plus(self.b.times(of_b), of_a * of_b * self.covariance)

    def origin(self, of_a: Array, of_b: Array) -> Origin:
        """That of a result with these derivatives."""
        first, second = self.origins

        def errors(fit: ErrorSource) -> np.ndarray:
            parts = np.asarray(of_a)[..., None] * first.errors(fit), np.asarray(of_b)[..., None] * second.errors(fit)
            return np.asarray(sum(parts) + np.zeros_like(self.a.value + self.b.value)[..., None])

        level = first.level or second.level
        return Origin(level, {fit: functools.partial(errors, fit) for fit in first.fits | second.fits})

    def result(self, value: Array, slopes: tuple[Array, Array], ends: tuple[Array, ...]) -> Quantity:
        ends = tuple(np.where(np.isnan(self.a.se + self.b.se), np.nan, end) for end in ends)
        return quantity((value, self.linear(*slopes).se, *ends), self.origin(*slopes))

    def refuse_directions(self) -> None:
        if any(self.units):
            raise DataError("A direction cannot be multiplied or divided. Subtract another first, for a signed angle.")


def _constant(given: Any, unit: Unit | None) -> Quantity:
    is_place = unit is not None and isinstance(given, str)
    if given is not None:  # NumPy would read it as NaN
        with contextlib.suppress(TypeError, ValueError):
            value = np.asarray(as_column(given, unit, "the place").middle if unit and is_place else given, float)
            return Quantity(value, 0 * value, value, value)
    raise DataError(f"A Quantity cannot be combined with {given!r}. Give a number or another Quantity.")


@np.errstate(all="ignore")
def _sum(a: Any, b: Any, sign: float) -> Quantity:
    pair = _Pair.of(a, b)
    total = pair.linear(1.0, sign)
    origin = pair.origin(1.0, sign)
    unit = pair.units[0] or pair.units[1]
    if unit is None:
        return quantity((total.value, total.se, *total.ends), origin)
    period = unit.period
    is_whole = total.below + total.above >= unit.period * (1 - 1e-9)
    if sign < 0:
        value = signed(total.value, period)
        low = np.where(is_whole, -period / 2, value - total.below)
        high = np.where(is_whole, period / 2, value + total.above)
        return quantity((value, total.se, low, high), origin)
    if all(pair.units):
        raise DataError("Two directions cannot be added. Subtract one from the other, for a signed angle.")
    low, high = (
        np.where(is_whole, whole, wrap(end, period)) for whole, end in zip((0, period), total.ends, strict=True)
    )
    return quantity((wrap(total.value, period), total.se, low, high), origin, unit)


def _extremes(a: _Operand, b: _Operand) -> tuple[Array, Array]:
    """The least and the greatest product of their intervals' ends."""
    products = [one * other for one in a.ends for other in b.ends]
    return functools.reduce(np.fmin, products), functools.reduce(np.fmax, products)


def _ends_of_ratio(a: _Operand, b: _Operand, covariance: Array) -> np.ndarray:
    """Stacked, where b is clear of 0. They lie between the ratio and the extremes of the intervals' ends."""
    inner = a.value / b.value
    outer = np.stack(_extremes(a, b.reciprocal))
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        is_ruled_out = a.plus(b.times(-middle), -middle * covariance).is_clear_of_zero
        inner = np.where(is_ruled_out, inner, middle)
        outer = np.where(is_ruled_out, middle, outer)
    return outer


@np.errstate(all="ignore")
def _ratio(numerator: Any, denominator: Any) -> Quantity:
    pair = _Pair.of(numerator, denominator)
    pair.refuse_directions()
    a = pair.a
    b = pair.b
    ends = _ends_of_ratio(a, b, pair.covariance)
    low, high = (np.where(b.is_clear_of_zero, end, far) for end, far in zip(ends, (-np.inf, np.inf), strict=True))
    return pair.result(a.value / b.value, (1 / b.value, -a.value / b.value**2), (low, high))


@np.errstate(all="ignore")
def _product(one: Any, other: Any) -> Quantity:
    """One factor over the reciprocal of the other. If both could be 0, the interval is that of their extremes."""
    pair = _Pair.of(one, other)
    pair.refuse_directions()
    ends = np.stack(_extremes(pair.a, pair.b))
    each = []
    for a, b in ((pair.a, pair.b), (pair.b, pair.a)):
        is_invertible = b.is_clear_of_zero & np.isfinite(b.below + b.above)
        each.append(np.where(is_invertible, _ends_of_ratio(a, b.reciprocal, -pair.covariance / b.value**2), np.nan))
    # Where either factor could be the one inverted, the wider interval is taken, so that their order does not matter.
    low = np.fmin(each[0][0], each[1][0])
    high = np.fmax(each[0][1], each[1][1])
    low = np.where(np.isnan(low), ends[0], low)
    high = np.where(np.isnan(high), ends[1], high)
    return pair.result(pair.a.value * pair.b.value, (pair.b.value, pair.a.value), (low, high))
