"""The functions of a formula that learn from the rows, and the list of all that it may call.

Each learns a transform from the rows to which a model is first bound. New rows then go through the same transform, so
no row's value depends on which others are asked about with it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from circjax.data.columns.arguments import as_column
from circjax.errors import DataWarning, warn
from circjax.formula.row_functions import ROW_BY_ROW, Function, itself, plain_numbers
from circjax.units import Unit, UnitLike, as_unit

Transform = Callable[[Any], Any]
_MOST_COLUMNS = 500
_LEVELS_LISTED = 30


class Training(NamedTuple):
    """What a transform may know of the rows that it learns from."""

    frequencies: np.ndarray
    """How many times each row counts."""
    unit: Unit


def _cosine_and_sine(x: Any, unit: Unit) -> dict[str, np.ndarray]:
    angle = _radians(x, unit)
    return {"cos": np.cos(angle), "sin": np.sin(angle)}


def _circ(rows: Training, x: Any, unit: UnitLike | None = None) -> Transform:
    return partial(_cosine_and_sine, unit=rows.unit if unit is None else as_unit(unit))


def _radians(x: Any, unit: Unit) -> np.ndarray:
    return np.asarray(unit.to_radians(as_column(x, unit, f"the covariate {x.name!r}").middle))


def _offset(rows: Training, x: Any, unit: UnitLike | None = None) -> Transform:
    return partial(_radians, unit=rows.unit if unit is None else as_unit(unit))


def _for_the_link(x: Any, unit: Unit) -> dict[str, np.ndarray]:
    angle = _radians(x, unit)
    return {"b1": np.cos(angle), "b2": np.sin(angle)}


def _mobius(rows: Training, x: Any, unit: UnitLike | None = None) -> Transform:
    return partial(_for_the_link, unit=rows.unit if unit is None else as_unit(unit))


def _winding(x: Any, period: float | None = None) -> np.ndarray:
    """The angle of a number with a period, or of what `circ` gives."""
    if period is None:
        return np.asarray(np.arctan2(x["sin"], x["cos"]))
    if np.asarray(x).dtype.kind not in "iuf":  # the spline that it belongs to refuses these by its own name
        return np.zeros(len(x))
    return np.asarray(plain_numbers(x) % period * (2 * np.pi / period))


def _finite(rows: Training, x: Any) -> tuple[np.ndarray, np.ndarray]:
    """The values to learn from, and their frequencies. A row whose value is not finite is refused by its number."""
    values = plain_numbers(x).astype(float)
    is_finite = np.isfinite(values)
    if not is_finite.any():
        raise ValueError("none of its values is finite")
    return values[is_finite], rows.frequencies[is_finite]


def _count(name: str, value: Any, least: int = 1) -> int:
    if not (isinstance(value, int | float) and value % 1 == 0 and least <= value <= _MOST_COLUMNS):
        raise ValueError(f"{name} must be a whole number from {least} to {_MOST_COLUMNS}")
    return int(value)


def _shifted(x: Any, origin: float, size: float) -> np.ndarray:
    return (plain_numbers(x) - origin) / size


def _scale(rows: Training, x: Any, center: bool | float = True, scale: bool | float = True, ddof: int = 1) -> Transform:
    """(x - m) / s, where m is the weighted mean and s^2 = sum w (x - m)^2 / (sum w - ddof), unless they are given."""
    values, weights = _finite(rows, x)
    origin = np.average(values, weights=weights) if center is True else float(center)
    spread = np.sqrt(weights @ (values - origin) ** 2 / (weights.sum() - ddof))
    if isinstance(scale, bool):
        return partial(_shifted, origin=origin, size=spread if scale and spread > 0 else 1.0)
    return partial(_shifted, origin=origin, size=float(scale))


def _center(rows: Training, x: Any) -> Transform:
    return _scale(rows, x, scale=False)


def _standardize(rows: Training, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Transform:
    return _scale(rows, x, center, rescale, ddof)


def _powers(x: Any, degree: int) -> dict[int, np.ndarray]:
    return {j: np.float_power(plain_numbers(x), j + 1) for j in range(degree)}


def _polynomials(x: Any, centres: list[float], norms: list[float]) -> dict[int, np.ndarray]:
    values = plain_numbers(x)
    columns = {-1: np.zeros(len(values)), 0: np.full(len(values), 1 / norms[0])}
    for j, centre in enumerate(centres):
        columns[j + 1] = ((values - centre) * columns[j] - norms[j] * columns[j - 1]) / norms[j + 1]
    return {j: column for j, column in columns.items() if j > 0}


def _poly(rows: Training, x: Any, degree: int = 1, raw: bool = False) -> Transform:
    """Polynomials that are orthonormal over the weighted rows, as R's are, by Stieltjes's recurrence:

    b[j + 1] p[j + 1] = (x - a[j]) p[j] - b[j] p[j - 1],    where a[j] = sum w x p[j]^2.
    """
    degree = _count("the degree", degree)
    if raw:
        return partial(_powers, degree=degree)
    values, weights = _finite(rows, x)
    if degree >= len(np.unique(values)):
        raise ValueError(f"the degree must be below the number of distinct values, {len(np.unique(values))}")
    centres: list[float] = []
    norms = [np.sqrt(weights.sum())]
    previous = np.zeros(len(values))
    latest = np.full(len(values), 1 / norms[0])
    for _ in range(degree):
        centres.append(weights @ (values * latest**2))
        following = (values - centres[-1]) * latest - norms[-1] * previous
        norms.append(np.sqrt(weights @ following**2))
        previous = latest
        latest = following / norms[-1]
    return partial(_polynomials, centres=centres, norms=norms)


def _quantiles(values: np.ndarray, frequencies: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """What `np.quantile` gives for the rows repeated."""
    order = np.argsort(values)
    counted = np.cumsum(frequencies[order]).round(6)
    place = shares * (counted[-1] - 1)
    neighbours = np.searchsorted(counted, [np.floor(place) + 0.5, np.ceil(place) + 0.5])
    below, above = values[order].take(neighbours, mode="clip")
    return np.asarray(below + place % 1 * (above - below))


def _spline(x: Any, basis: Callable[..., Any], seen: tuple[float, float] | None, **settings: Any) -> Any:
    values = plain_numbers(x).astype(float)
    if seen is not None and (beyond := np.isfinite(values) & ((values < seen[0]) | (values > seen[1]))).any():
        warn(
            f"{x.name} = {values[beyond][0]:g} is beyond the range of the data, {seen[0]:g} to {seen[1]:g}, in "
            f"{beyond.sum()} of these rows, where its spline is extrapolated. Keep to the range.",
            DataWarning,
        )
    columns = basis(np.where(np.isfinite(values), values, 0.0), **settings)
    for key in [key for key in columns if isinstance(key, int)]:
        columns[key] = np.where(np.isfinite(values), columns[key], np.nan)
    return columns


def _bounds(values: np.ndarray, lower: float | None, upper: float | None) -> dict[str, float]:
    return {
        "lower_bound": float(values.min() if lower is None else lower),
        "upper_bound": float(values.max() if upper is None else upper),
    }


def _bs(
    rows: Training,
    x: Any,
    df: int | None = None,
    knots: list[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
) -> Transform:
    """B-splines, as R's `bs`. With `df`, the knots are at the quantiles of the weighted rows."""
    from formulaic.transforms import basis_spline

    values, weights = _finite(rows, x)
    bounds = _bounds(values, lower_bound, upper_bound)
    degree = _count("the degree", degree, 0)
    if df is not None:
        if knots is not None:
            raise ValueError("it takes df or knots, and not both")
        fewest = degree + 1 if include_intercept else degree
        shares = np.linspace(0, 1, _count("df", df, fewest) - fewest + 2)[1:-1]
        inside = (bounds["lower_bound"] <= values) & (values <= bounds["upper_bound"])
        knots = _quantiles(values[inside], weights[inside], shares).tolist()
    settings = {"degree": degree, "include_intercept": include_intercept, "extrapolation": extrapolation}
    return partial(_spline, basis=basis_spline, seen=(values.min(), values.max()), knots=knots, **bounds, **settings)


def _cubic_basis(x: np.ndarray, cyclic: bool, **settings: Any) -> Any:
    from formulaic.transforms.cubic_spline import cubic_spline

    return cubic_spline(x, cyclic=cyclic, _state={}, **settings)


def _cr(
    rows: Training,
    x: Any,
    df: int | None = None,
    knots: list[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
    cyclic: bool = False,
    extrapolation: str = "extend",
) -> Transform:
    """mgcv's cubic regression splines. With `df`, the knots are at the quantiles of the distinct values."""
    values, weights = _finite(rows, x)
    bounds = _bounds(values, lower_bound, upper_bound)
    if (df is None) == (knots is None):
        raise ValueError("it takes either df or knots")
    if df is not None:
        count = _count("df", df) + (1 if cyclic else 0)
        count += 0 if constraints is None else len(np.atleast_2d(constraints))
        inside = (bounds["lower_bound"] <= values) & (values <= bounds["upper_bound"])
        knots = np.quantile(np.unique(values[inside]), np.linspace(0, 1, count)[1:-1]).tolist()
    settings: dict[str, Any] = {"knots": knots, "cyclic": cyclic, "extrapolation": extrapolation, **bounds}
    if constraints == "center":
        constraints = [np.average(column, weights=weights) for column in _cubic_basis(values, **settings).values()]
    seen = None if cyclic else (values.min(), values.max())
    return partial(_spline, basis=_cubic_basis, seen=seen, constraints=constraints, **settings)


def _cc(
    rows: Training,
    x: Any,
    df: int | None = None,
    knots: list[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
    extrapolation: str = "extend",
) -> Transform:
    return _cr(rows, x, df, knots, lower_bound, upper_bound, constraints, True, extrapolation)


class Levels(NamedTuple):
    """The transform that makes a factor of some labels."""

    levels: list[Any]
    contrasts: Any = None

    def __call__(self, x: Any) -> Any:
        from formulaic.transforms import C

        if new := x[~x.isin(self.levels)].drop_duplicates().tolist():
            listed, known = (", ".join(map(repr, some[:_LEVELS_LISTED])) for some in (new, self.levels))
            raise ValueError(f"the levels {{{listed}}} are not among its own, {known}. Correct them, or leave them out")
        return C(x, self.contrasts, levels=self.levels)


def factor(rows: Training, x: Any, contrasts: Any = None, levels: list[Any] | None = None) -> Levels:
    return Levels(x.astype("category").cat.categories.to_list() if levels is None else list(levels), contrasts)


CONTRASTS = (
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS", "custom")),
)
"""The codings that `C` takes."""


def contrast(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    return getattr(TRANSFORMS["contr"], name.removeprefix("contr.")) if "." in name else TRANSFORMS[name]


OF_NUMBERS = {
    "center": Function(_center, learns=True),
    "scale": Function(_scale, learns=True),
    "standardize": Function(_standardize, learns=True),
    "poly": Function(_poly, learns=True),
    "bs": Function(_bs, learns=True),
    "cr": Function(_cr, learns=True),
    "cs": Function(_cr, learns=True),
}
"""These take their column as lying on a line."""
OF_ANGLES = {
    "circ": Function(_circ, learns=True),
    "offset": Function(_offset, learns=True),
    "mobius": Function(_mobius, learns=True),
}
"""These take their column as an angle, in the data's unit or in one of its own."""
FUNCTIONS = {
    "I": Function(itself),
    "C": Function(factor, learns=True),
    **OF_ANGLES,
    "winding": Function(_winding),
    **OF_NUMBERS,
    "cc": Function(_cc, learns=True),
    **ROW_BY_ROW,
    **{f"np.{name}": function for name, function in ROW_BY_ROW.items()},
}
