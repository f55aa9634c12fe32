"""A fitted model as it is for some of its rows, and the words for what that leaves averaged over."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np

from circjax.data.effort.steps import group_numbers
from circjax.data.sample import Sample
from circjax.effects.groups import Grouping
from circjax.inference.answers.quantities import Quantities
from circjax.inference.ensemble.covariate_rows import rows_for
from circjax.inference.ensemble.members import Ensemble
from circjax.models.binding import BoundModel, variables
from circjax.numerics.arrays import spread_points

_ROWS_AVERAGED = 256


@dataclasses.dataclass(frozen=True)
class Subset(Quantities):
    """Its quantities are averaged over these rows alone."""

    ensemble: Ensemble

    @classmethod
    def of(cls, fitted: Any, rows: np.ndarray) -> Subset:
        return cls(dataclasses.replace(fitted.ensemble, numeric=fitted.numeric[rows]))

    @classmethod
    def holding(cls, fitted: Any, values: dict[str, Any]) -> Subset:
        """Typical rows, all with these values of some covariates."""
        columns = typical_columns(fitted, _ROWS_AVERAGED) | {
            name: np.array([value] * _ROWS_AVERAGED) for name, value in values.items()
        }
        rows = fitted.model.bind(rows_for(fitted.model, columns))[1]
        rows = rows._replace(weights=rows.weights * fitted.numeric.weights.sum() / _ROWS_AVERAGED)
        return cls(dataclasses.replace(fitted.ensemble, numeric=rows, keeps_groups=True))


def only_groups(model: BoundModel) -> set[str]:
    """The covariates that serve for nothing but to group random effects, and so can be left out."""
    read = {
        is_group: {name for s in model.sources if isinstance(s, Grouping) == is_group for name in variables(s)}
        for is_group in (False, True)
    }
    return read[True] - read[False]


def typical_columns(fitted: Any, count: int) -> dict[str, np.ndarray]:
    """The model's covariates for so many rows, spread evenly through the data's weight, and in no group."""
    below = np.cumsum(fitted.data.weights)
    # Equal steps could keep time with a cycle in the rows.
    rows = np.searchsorted(below, spread_points(count, 1)[:, 0] * below[-1])
    return {
        name: fitted.data.covariates[name][rows]
        for name in covariates_of(fitted.model)
        if name not in only_groups(fitted.model)
    }


def _rank(label: Any) -> tuple[Any, str]:
    return getattr(label, "rank", 0 if isinstance(label, str) else label), str(label)


def distinct_rows(data: Sample, names: list[str], most: int) -> list[tuple[dict[str, Any], np.ndarray]]:
    """Each combination of these covariates with a mask of its rows, in order; or past the `most`, all rows as one."""
    used = data.weights > 0
    numbers = group_numbers([data.covariates[name] for name in names]) if names else np.zeros(len(data), int)
    distinct = np.unique(numbers[used])
    if len(distinct) > most:
        return [({}, used)]
    masks = (used & (numbers == number) for number in distinct)
    subsets = [({name: data.covariates[name][rows][0] for name in names}, rows) for rows in masks]
    return sorted(subsets, key=lambda subset: [_rank(value) for value in subset[0].values()])


def covariates_of(model: BoundModel) -> list[str]:
    return list(dict.fromkeys(name for source in model.sources for name in variables(source)))


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def averaged_over(model: BoundModel, held: Collection[str]) -> str:
    """Such as "averaged over hour and site", or nothing if the model has no other covariates than these."""
    others = [name for name in covariates_of(model) if name not in held]
    return f"averaged over {listed(others)}" if others else ""
