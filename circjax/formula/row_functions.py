"""The operators and functions of a formula that work row by row."""

from __future__ import annotations

import ast
import inspect
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from circjax.data.columns.moments import as_moments, holds_dates

_LARGEST_WHOLE = 2**53
_LONGEST_LIST = 5000


class Function(NamedTuple):
    """One that a formula may call."""

    call: Callable[..., Any]
    columns: int = 1
    """How many of its first arguments may hold columns. The others are options, the same for all rows."""
    learns: bool = False
    """Whether `call` takes a `Training` first, and returns a `Transform` of the column."""

    @property
    def _signature(self) -> inspect.Signature:
        parameters = list(inspect.signature(self.call).parameters.values())
        if isinstance(self.call, partial):  # one of NumPy's, whose further arguments would write to a column
            parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in "xy"[: self.columns]]
        return inspect.Signature(parameters[1:] if self.learns else parameters)

    @property
    def usage(self) -> str:
        """Its arguments, as in `(x, degree=1, raw=False)`."""
        parameters = self._signature.parameters.values()
        return f"({', '.join(p.name if p.default is p.empty else f'{p.name}={p.default!r}' for p in parameters)})"

    def takes(self, count: int, keywords: Sequence[str]) -> bool:
        """Whether it can be called with so many arguments by position, and these by name."""
        try:
            self._signature.bind(*range(count), **dict.fromkeys(keywords))
        except TypeError:
            return False
        return count >= self.columns


def quantities(values: Any) -> np.ndarray:
    """Numbers in 64 bits, with true as 1; or dates or durations. Labels and lists take no part in arithmetic."""
    array = np.asarray(values)
    if not isinstance(values, list | str):
        if array.dtype.kind in "biu":
            return array.astype(np.int64)
        if array.dtype.kind == "f":
            return array.astype(float)
        if array.dtype.kind in "mM":
            return array
        if array.ndim and holds_dates(array):
            return as_moments(array, "The covariate")
    raise TypeError("it needs numbers, and is given labels or several columns. For labels write C(g), or g == 'a'")


def plain_numbers(values: Any) -> np.ndarray:
    array = quantities(values)
    if array.dtype.kind in "mM":
        raise TypeError("it needs numbers, and is given dates or durations. Write (end - start).dt.days")
    return array


def _on_numbers(function: Callable[..., Any], *values: Any) -> Any:
    return function(*map(plain_numbers, values))


def _without_overflow(function: Callable[..., Any], left: np.ndarray, right: np.ndarray) -> Any:
    """A product or power in floating point. That of whole numbers is made whole again, as it may name a level."""
    result = function(left, right * 1.0)
    if left.dtype.kind == right.dtype.kind == "i" and np.all((abs(result) < _LARGEST_WHOLE) & (result % 1 == 0)):
        return result.astype(np.int64)
    return result


def _on_truths(function: Callable[..., Any], *values: Any) -> Any:
    """Whoever writes `x^2` or `k == 1 & b`, as in R, means something else than Python would do."""
    if not all(np.ndim(value) and np.isin(value, (0, 1)).all() for value in values):
        raise TypeError(
            "the signs & | ^ ~ take only true and false. Put each comparison in brackets, as in (x > 0) & (g == 'a'), "
            "and write a power as x**2"
        )
    return function(*(np.asarray(value, bool) for value in values))


def _steps(start: float, stop: float | None = None, step: float = 1) -> list[Any]:
    if stop is None:
        return _steps(0, start, step)
    if (stop - start) / step > _LONGEST_LIST:
        raise ValueError(f"a list may have {_LONGEST_LIST:,} entries at most")
    return np.arange(start, stop, step).tolist()


def _evenly_spaced(start: float, stop: float, num: int = 50, endpoint: bool = True) -> list[Any]:
    return np.linspace(float(start), float(stop), len(_steps(num)), endpoint).tolist()


def _exp10(x: np.ndarray) -> np.ndarray:
    return np.float_power(10, x)


def _round(x: Any, decimals: int = 0) -> Any:
    return np.round(plain_numbers(x), decimals)


def _clip(x: Any, a_min: float | None = None, a_max: float | None = None) -> Any:
    low = -np.inf if a_min is None else float(a_min)
    high = np.inf if a_max is None else float(a_max)
    return np.clip(plain_numbers(x), low, high)


def _digitize(x: Any, bins: list[float], right: bool = False) -> Any:
    return np.digitize(plain_numbers(x), bins, right)


def _where(condition: Any, chosen: Any, other: Any, /) -> Any:
    return np.where(plain_numbers(condition), chosen, other)


def _is_among(x: Any, values: list[Any], /) -> Any:
    import pandas as pd

    return pd.Series(x).isin(values)


def itself(x: Any, /) -> Any:
    return x


_OF_NUMPY = (
    "abs sign sqrt cbrt square exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan arctan2 sinh cosh "
    "tanh arcsinh arccosh arctanh radians degrees deg2rad rad2deg floor ceil trunc rint mod hypot minimum maximum "
    "absolute fabs fmin fmax heaviside logical_and logical_or logical_not"
)
ROW_BY_ROW = {
    **{name: Function(partial(_on_numbers, getattr(np, name)), getattr(np, name).nin) for name in _OF_NUMPY.split()},
    "exp10": Function(partial(_on_numbers, _exp10)),
    **dict.fromkeys(("power", "pow"), Function(partial(_on_numbers, np.float_power), 2)),
    "round": Function(_round),
    "clip": Function(_clip),
    "digitize": Function(_digitize),
    "where": Function(_where, 3),
    "isin": Function(_is_among),
}
"""These may be written with or without `np.`."""
METHODS = ("abs", "clip", "isin", "round")
"""These may also follow their column, as in pandas: `g.isin(['a', 'b'])`."""
LISTS: dict[str, Callable[..., Any]] = {
    "range": _steps,
    "np.arange": _steps,
    "np.linspace": _evenly_spaced,
    "np.array": itself,
}
"""Ways to write a setting such as knots or levels."""
CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}
DATE_FIELDS = {
    **{name: name for name in ("year", "quarter", "month", "day", "hour", "minute", "days")},
    **dict.fromkeys(("day_of_year", "dayofyear"), "day_of_year"),
    **dict.fromkeys(("day_of_week", "dayofweek", "weekday"), "day_of_week"),
}
"""What may follow `.dt.`, with the name that pandas has not deprecated. `days` is of a duration."""
DATE_METHODS = ("day_name", "month_name", "total_seconds")
"""The same, but followed by `()`."""
ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: partial(_without_overflow, operator.mul),
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: partial(_without_overflow, np.float_power),
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: partial(_on_truths, np.logical_and),
    ast.BitOr: partial(_on_truths, np.logical_or),
    ast.BitXor: partial(_on_truths, np.logical_xor),
    ast.Invert: partial(_on_truths, np.logical_not),
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
