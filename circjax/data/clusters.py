"""What `clusters=` may hold, as one number a row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from circjax.data.arguments import named_columns
from circjax.data.effort import group_numbers
from circjax.data.row_builder import one_a_row
from circjax.errors import DataError, RowError, suggest
from circjax.numerics.arrays import Array, is_traced
from circjax.numerics.groups import equal_rows, numbered
from circjax.spelling.column import Column


def _is_one_set(start: Any) -> bool:
    values = start.value if isinstance(start, Column) else start
    is_nested = isinstance(values, list | tuple) and bool(values) and np.ndim(values[0]) > 0
    return not is_nested and len(getattr(values, "shape", ())) < 2


def cluster_columns(given: Any, covariates: dict[str, Any], start: Any) -> dict[str, Any]:
    """What `clusters=` holds, as columns by title: labels, the names of covariates, or a table of labels."""
    if given is None:
        return {}
    is_one_set = _is_one_set(start)  # in a batch, a table of labels has a row for each data set
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if isinstance(given, str) and given not in covariates:
        raise DataError(f"clusters={given!r} is no covariate. Give a label a row. {suggest(given, covariates)}")
    if listed and all(isinstance(name, str) and name in covariates for name in listed):
        columns = [covariates[name] for name in listed]
    elif is_one_set and hasattr(given, "columns"):
        columns = list(named_columns(given).values())
    elif is_one_set and len(getattr(given, "shape", ())) == 2:
        columns = list(given.T)
    elif is_one_set and listed and all(isinstance(one, list) or np.ndim(one) == 1 for one in listed):
        # A list of tuples, as zip makes, has one for each row.
        by_row = isinstance(given, list) and all(isinstance(one, tuple) for one in listed)
        columns = list(zip(*listed, strict=False)) if by_row else listed
    else:
        columns = [given]
    return {"clusters" + f"[{j}]" * (len(columns) > 1): column for j, column in enumerate(columns)}


def cluster_numbers(columns: Sequence[Any], data: Any) -> Array:
    labels = [one_a_row("clusters", column, data.shape).ravel() for column in columns]
    if is_traced(labels):
        each = [numbered(jnp.asarray(column))[0] for column in labels]
        return (each[0] if len(each) == 1 else equal_rows(each, len(each[0]))[0]).reshape(data.shape)
    numbers = group_numbers(labels).reshape(data.shape)
    if not is_traced(data.weights) and (unknown := (numbers < 0) & (data.weights > 0)).any():
        rows = np.unique(np.nonzero(unknown)[-1]).tolist()
        raise RowError(rows, "the cluster is missing", "Give the row a label, of its own if it is independent.")
    return np.maximum(numbers, 0)
