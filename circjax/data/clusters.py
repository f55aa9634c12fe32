"""What `clusters=` may hold, as one number a row."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from circjax.data.columns.arguments import named_columns
from circjax.data.effort.steps import comparable_labels, group_numbers
from circjax.data.row_builder import one_a_row
from circjax.errors import DataError, RowError, suggest
from circjax.numerics.arrays import Array, is_traced
from circjax.numerics.groups import equal_rows, numbered
from circjax.spelling.column import Column


def _rows_in(start: Any) -> int | None:
    """The number of rows of one data set. None for a batch, whose table of labels has a row for each data set."""
    values = start.value if isinstance(start, Column) else start
    if isinstance(values, list | tuple):
        return None if values and np.ndim(values[0]) else len(values)
    return None if np.ndim(values) > 1 else int(np.prod(np.shape(values)))


def cluster_columns(given: Any, covariates: dict[str, Any], start: Any) -> dict[str, Any]:
    """What `clusters=` holds, as columns by title: labels, the names of covariates, or a table of labels."""
    if given is None:
        return {}
    if isinstance(given, str) and given not in covariates:
        raise DataError(f"clusters={given!r} is no covariate. Give a label a row. {suggest(given, covariates)}")
    count = _rows_in(start)
    listed = list(given) if isinstance(given, list | tuple) else [given]

    def is_name(entry: Any) -> bool:
        return isinstance(entry, str) and entry in covariates

    def is_sequence(entry: Any) -> bool:
        return count is not None and (isinstance(entry, list | tuple) or np.ndim(entry) == 1)

    if count is not None and hasattr(given, "columns"):
        columns = list(named_columns(given).values())
    elif count is not None and len(getattr(given, "shape", ())) == 2:
        columns = list(given.T)
    elif len(listed) == count != 1 and all(isinstance(row, list | tuple) for row in listed):
        if len(set(map(len, listed))) > 1:
            raise DataError("The rows of clusters have different numbers of labels. Give each row as many.")
        columns = list(zip(*listed, strict=True))
    elif listed and all(is_name(entry) or is_sequence(entry) for entry in listed):
        names = list(filter(is_name, listed))  # labels that only happen to be names repeat
        columns = [covariates[e] if is_name(e) else e for e in listed] if len(set(names)) == len(names) else [given]
    else:
        columns = [given]
    if len(columns) == 1:
        return {"clusters": columns[0]}
    return {f"clusters[{j}]": column for j, column in enumerate(columns)}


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


def cluster_keys(columns: Sequence[Any], data: Any) -> np.ndarray | None:
    """For each row, a checksum of its cluster's label, by which two samples know the clusters that they share."""
    if is_traced(data.clusters) or len(data.shape) > 1:
        return None
    one_row = np.unique(data.clusters, return_index=True)[1]
    labels = [comparable_labels(np.asarray(one_a_row("clusters", column, data.shape))[one_row]) for column in columns]
    keys = [zlib.crc32(repr(label).encode()) for label in zip(*labels, strict=True)]
    return np.array(keys, np.uint32)[data.clusters]
