"""Covariates whose numbers may not mean what a model takes them for: codes, calms, and angles in another unit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from circjax.data.columns.arguments import as_column
from circjax.data.flags import Flag
from circjax.data.sample import Sample
from circjax.errors import DataError
from circjax.formula.encoding import Circular, Design, frequencies
from circjax.numerics.angles import signed
from circjax.numerics.arrays import is_traced
from circjax.spelling.column import Column
from circjax.spelling.doubts.reasons import (
    FEWEST_VALUES,
    bare_rows,
    bare_values,
    covariate_in_formula,
    doubt_about_codes,
    doubt_about_covariate,
    doubt_about_north,
    doubt_about_sliver,
    likely_unit,
    with_own_unit,
)
from circjax.units import Unit


def _used(data: Sample, name: str) -> np.ndarray | None:
    """A covariate in the rows that count, or None if the data hold no such values to look at."""
    values = data.covariates.get(name)
    if values is None or is_traced(values, data.weights):
        return None
    return np.asarray(values)[np.asarray(data.weights) > 0]


def _circular(sources: Sequence[Any]) -> list[Circular]:
    return list(dict.fromkeys(one for source in sources for one in getattr(source, "circular", ())))


def _wrapped(name: str, period: float) -> str:
    term = covariate_in_formula(name)
    return f"give {term} % {period:.15g} in place of {term}"


def _about_values(column: Column, covariate: Circular, data: Sample) -> str | None:
    """Whether the covariate holds a code, or calms."""
    name = covariate.name
    unit = covariate.own_unit or data.unit
    numbers = bare_values(column)
    title = f"The covariate {name!r}"
    # With a period of its own a covariate may come back to a few late times, so there ties are no sign of a code.
    if doubt_about_codes(np.unique(numbers) if covariate.has_plain_period else numbers, unit, title):
        return doubt_about_codes(numbers, unit, title)
    weights = frequencies(data)[data.weights > 0][bare_rows(column)]
    doubt = doubt_about_north(numbers, unit, title, weights)
    return doubt and f"{doubt} If it is one, read the file with missing={{{name!r}: 0}}, or put NaN in its place."


def _doubt(values: np.ndarray, covariate: Circular, data: Sample) -> str | None:
    name = covariate.name
    unit = covariate.own_unit or data.unit
    column = as_column(values, unit, f"the covariate {name!r}")
    numbers = bare_values(column)
    if not np.any(data.flags & Flag.AS_WRITTEN) and (doubt := _about_values(column, covariate, data)):
        return f"{doubt} If not, {_wrapped(name, unit.period)}, or pass numbers='plain'."
    is_in_the_datas_unit = unit.period == data.period and values.dtype.kind in "fiu"
    if covariate.function != "circ" and covariate.own_unit is None and _fills_little(numbers, unit):
        return (
            f"{covariate.function}() takes {name!r} as an angle in {unit}, but its values fill under a quarter of a "
            f"turn. If it is no angle, write it as a plain term. If it is, name its unit or period, as in "
            f"{_spelt(covariate, unit.spec)}."
        )
    if is_in_the_datas_unit and (doubt := doubt_about_sliver(numbers, unit, name)):
        return doubt if covariate.own_unit is None else None  # naming the data's unit settles it
    if not covariate.has_plain_period and doubt_about_covariate(column, unit, name):
        likely = likely_unit(numbers) if np.abs(numbers).max() > unit.period else None
        return (
            f"The covariate {name!r} runs from {numbers.min():g} to {numbers.max():g}, which does not look like an "
            f"angle in {unit}. Give it a unit or a period of its own, as in {_spelt(covariate, likely or 'PERIOD')}. "
            f"To take it as written, give the period as a number: {_spelt(covariate, f'{unit.period:.15g}')}."
        )
    return None


def _spelt(covariate: Circular, period: str | float) -> str:
    """The covariate's term, with a unit or a period of its own."""
    both = with_own_unit(covariate.name, period)
    if covariate.function == "circ":
        return both
    return both.partition(" or Mobius")[0].replace("circ", covariate.function, 1)


def _fills_little(numbers: np.ndarray, unit: Unit) -> bool:
    if numbers.size < FEWEST_VALUES:
        return False
    return bool(np.ptp(signed(numbers - numbers[0], unit.period)) < unit.period / 4)


def check_meanings(sources: Sequence[Any], data: Sample) -> None:
    """Refuse covariates that can be read in two ways, in the data to which a model is first bound."""
    for covariate in _circular(sources):
        values = _used(data, covariate.name)
        if values is not None and (doubt := _doubt(values, covariate, data)):
            raise DataError(doubt)
    for design in (source for source in sources if isinstance(source, Design) and source.unit.period == 360):
        for name in sorted(design.linear):
            values = _used(data, name)
            if values is not None and _looks_like_degrees(values):
                term = covariate_in_formula(name)
                raise DataError(
                    f"The covariate {name!r} looks like an angle, but the formula takes it as a number, with 359 far "
                    f"from 1 and any calm code as a value. For an angle, use circ({term}), s({term}, period=360) or "
                    f"the Möbius link. If it is a plain number, write I({term}) in place of {term}."
                )


def _looks_like_degrees(values: np.ndarray) -> bool:
    if values.dtype.kind not in "fiu":
        return False
    finite = values[np.isfinite(values)]
    return bool(finite.size and 0 <= finite.min() <= 10 and 350 <= finite.max() <= 360)


def check_codes(sources: Sequence[Any], data: Sample) -> None:
    """Refuse codes for a missing value in new rows. Those may be any grid, so nothing else about them is doubted."""
    for covariate in _circular(sources):
        values = _used(data, covariate.name)
        if values is not None and not covariate.has_plain_period:
            unit = covariate.own_unit or data.unit
            numbers = bare_values(as_column(values, unit, f"the covariate {covariate.name!r}"))
            if doubt := doubt_about_codes(numbers, unit, f"The covariate {covariate.name!r}"):
                raise DataError(f"{doubt} If not, {_wrapped(covariate.name, unit.period)}.")
