"""Places in a model that are written as the data are: "03:00", "NNE", "20 Jan"."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Collection
from typing import Any

from circjax.data.columns.arguments import as_column
from circjax.errors import DataError, ModelError, suggest
from circjax.likelihood.spikes import Spike
from circjax.models.specification import Specification, amended, angle_stems
from circjax.units import Unit

# A direction itself, one component's, or a formula's intercept or level; but not a slope.
_PLACE = re.compile(r"(?P<stem>\w+)(\[\d+\])?(:Intercept|:.*\])?")


def with_numbers(model: Specification, unit: Unit, covariates: Collection[str]) -> Specification:
    """The model with each place that was given as text in `unit`. A span, such as a day, stands for its middle."""

    def is_place(value: Any) -> bool:
        """A formula may lack its tilde, if it is the intercept alone or names a covariate."""
        if not isinstance(value, str) or "~" in value or value.strip() == "1":
            return False
        return not any(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", value) for name in covariates)

    given = {}
    for name, value in model.given.items():
        if (
            (found := _PLACE.fullmatch(name))
            and found["stem"] in angle_stems(model)
            and any(map(is_place, _each(value)))
        ):
            places = tuple(_direction(name, one, unit, covariates) if is_place(one) else one for one in _each(value))
            given[name] = places if isinstance(value, tuple) else places[0]
    spikes = tuple(_spike(spike, unit) for spike in model.spikes)
    return amended(model, spikes, **given) if given or spikes != model.spikes else model


def read_place(text: str, unit: Unit, name: str, length: bool = False) -> float:
    """One position, or with `length` one distance along the circle."""
    try:
        value = float(as_column(text, unit, "width" if length else name).middle)
    except DataError:
        value = math.nan
    if not math.isfinite(value):
        raise ModelError(
            f"{name}={text!r} is no {'length' if length else 'place'} in {unit}. Give a number, or write it as the "
            "data are written."
        )
    return value


def _each(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _direction(name: str, text: str, unit: Unit, covariates: Collection[str]) -> float:
    try:
        return read_place(text, unit, name)
    except ModelError as error:
        hint = f" Nor does it name a covariate. {suggest(text, covariates)}" if covariates else ""
        raise ModelError(f"{error}{hint}") from None


def _spike(spike: Spike, unit: Unit) -> Spike:
    texts = {name: text for name in ("at", "half_width") if isinstance(text := getattr(spike, name), str)}
    numbers: dict[str, Any] = {name: read_place(text, unit, name, name == "half_width") for name, text in texts.items()}
    return dataclasses.replace(spike, **numbers) if numbers else spike
