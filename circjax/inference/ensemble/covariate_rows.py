"""The rows at which a fitted model is evaluated: those that a user gives, or a few that stand for the data."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from circjax.data.columns.arguments import as_array, named_columns
from circjax.data.resampling import typical_rows
from circjax.data.sample import Sample
from circjax.likelihood.links.predictors import Covariates
from circjax.likelihood.rows import Rows
from circjax.models.binding import BoundModel
from circjax.numerics.angles import times_covered

# This many rows stand for all in a mean effort, which is needed only roughly.
_ROWS_OF_EFFORT = 64


def rows_for(model: BoundModel, covariates: Any, size: int | None = None) -> Sample:
    """Exact placeholder rows that carry new covariates as given. A single row serves for any `size`."""
    columns = named_columns(covariates)
    count = max((np.size(as_array(column)) for column in columns.values()), default=1)
    rows = Sample(np.zeros(size if size and count > 1 else count), unit=model.unit, covariates=columns)
    return rows[np.zeros(size, int)] if size and count == 1 else rows


def is_one_row(covariates: Any) -> bool:
    """Whether they are single values, which get a result with no axis for rows."""
    columns = named_columns(covariates).values()
    return not hasattr(covariates, "columns") and not any(np.ndim(as_array(column)) for column in columns)


def mean_effort(numeric: Sample, angles: np.ndarray) -> np.ndarray:
    """About how hard each angle was watched, on average over the rows."""
    watched = Rows.of(typical_rows(numeric, _ROWS_OF_EFFORT)).watched
    if watched is None:
        return np.ones(len(angles))
    start, width, level = watched
    return np.array([(level * times_covered(angle, start, width)).sum(axis=-1).mean() for angle in angles])


class Patterns(NamedTuple):
    """The distinct rows of some covariates, and their shares of the weight."""

    covariates: Covariates
    shares: np.ndarray

    def take(self, rows: np.ndarray, shares: np.ndarray) -> Patterns:
        return Patterns({name: values[rows] for name, values in self.covariates.items()}, shares)

    def steps(self, count: int) -> np.ndarray:
        """The patterns at equal steps through the weight, or all of them if they are no more."""
        if len(self.shares) <= count:
            return np.arange(len(self.shares))
        return np.searchsorted(np.cumsum(self.shares), (np.arange(count) + 0.5) / count)
