"""Covariates whose numbers may not mean what a model takes them for: codes, calms, and angles in another unit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from circjax.data.arguments import as_column
from circjax.data.sample import Sample
from circjax.errors import DataError
from circjax.models.encoding import Circular, Design, frequencies
from circjax.numerics.arrays import is_traced
from circjax.spelling.doubts import (
    bare_rows,
    bare_values,
    doubt_about_codes,
    doubt_about_covariate,
    doubt_about_north,
    doubt_about_sliver,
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


def _about_codes(numbers: np.ndarray, unit: Unit, name: str) -> str | None:
    doubt = doubt_about_codes(numbers, unit, f"The covariate {name!r}")
    return doubt and f"{doubt} If it is a true value, give {name} % {unit.period:.15g} in place of {name}."


def _doubt(values: np.ndarray, covariate: Circular, data: Sample) -> str | None:
    name, unit = covariate.name, covariate.own_unit or data.unit
    column = as_column(values, unit, f"the covariate {name!r}")
    numbers, title = bare_values(column), f"The covariate {name!r}"
    # With a period of its own a covariate may come back to a few late times, so there ties are no sign of a code.
    if doubt_about_codes(np.unique(numbers) if covariate.has_plain_period else numbers, unit, title):
        return _about_codes(numbers, unit, name)
    weights = frequencies(data)[data.weights > 0][bare_rows(column)]
    if doubt := doubt_about_north(numbers, unit, title, weights):
        return (
            f"{doubt} If it is one, read the file with missing={{{name!r}: 0}} (--missing {name}=0), or put NaN in its "
            f"place. If both are north, give {name} % 360 in place of {name}."
        )
    is_in_the_datas_unit = unit.period == data.period and values.dtype.kind in "fiu"
    if is_in_the_datas_unit and (doubt := doubt_about_sliver(numbers, unit, name)):
        return doubt if covariate.own_unit is None else None  # naming the data's unit settles it
    if not covariate.has_plain_period and doubt_about_covariate(column, unit, name):
        return (
            f"The covariate {name!r} runs from {numbers.min():g} to {numbers.max():g}, which does not look like an "
            f"angle in {unit}. Give it a unit or a period of its own, as in circ({name}, 'degrees'), circ({name}, 12) "
            f"or Mobius({name!r}, 12). To take it as written, give the period as a number: "
            f"circ({name}, {unit.period:.15g})."
        )
    return None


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
                raise DataError(
                    f"The covariate {name!r} looks like an angle, but the formula takes it as a number, with 359 far "
                    f"from 1 and any calm code as a value. For an angle, use circ({name}), s({name}, period=360) or "
                    f"the Möbius link. If it is a plain number, write I({name}) in place of {name}."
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
            if doubt := _about_codes(numbers, unit, covariate.name):
                raise DataError(doubt)
