"""Reading and checking arguments."""

from __future__ import annotations

from typing import Any

import numpy as np

from circjax.data.columns.arguments import as_numbers
from circjax.errors import DataError
from circjax.numerics.arrays import is_traced


def read_numbers(values: Any, name: str) -> np.ndarray:
    """An argument as NumPy float64."""
    if not isinstance(values, np.ndarray) and is_traced(values):
        raise DataError(f"{name} is traced, but only proportion runs under jit or vmap. Pass concrete data.")
    return as_numbers(values, name)


def require(valid: np.ndarray, values: np.ndarray, name: str, remedy: str) -> None:
    """Raise at the first entry of an argument that is not valid."""
    if not valid.all():
        index = np.argwhere(~valid)[0].tolist()
        raise DataError(f"{name}{index or ''} is {values[tuple(index)]:g}. {remedy}")


def read_counts(values: Any, name: str) -> np.ndarray:
    """An argument as whole numbers of trials."""
    counts = read_numbers(values, name)
    whole = (counts >= 0) & (counts <= 2**53) & (counts == np.floor(counts))
    require(whole, counts, name, "Give a number of trials: a whole number, 0 or more.")
    return counts.astype(np.int64)
