"""Categorical columns as NumPy arrays whose cells know the order of their levels.

Each cell equals the text or number that it stands for, so the array can be compared, indexed, stacked and pickled
like any other.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from circjax.spelling.lookalikes import plain_label


class Level:
    """A value of a categorical column. `rank` is its place in the stated order."""

    rank: int

    @property
    def plain(self) -> Any:
        """The text or number alone."""
        kind: Any = next(kind for kind in (str, int, float) if isinstance(self, kind))
        return kind(self)


class _TextLevel(str, Level):
    pass


class _WholeLevel(int, Level):
    pass


class _RealLevel(float, Level):
    pass


def _level(value: Any, rank: int) -> Level:
    level: Level
    if isinstance(value, bool) or not isinstance(value, int | float):
        level = _TextLevel(value)
    else:
        level = _WholeLevel(value) if isinstance(value, int) else _RealLevel(value)
    level.rank = rank
    return level


def as_levels(column: Any) -> np.ndarray | None:
    """A pandas Categorical or a Polars Enum as levels, with None where missing. None for any other column."""
    categories = getattr(getattr(column, "dtype", None), "categories", None)
    # A Polars Categorical states no order but that of its text.
    if categories is None or type(column.dtype).__name__ == "Categorical":
        return None
    if hasattr(column, "to_physical"):
        codes = column.to_physical().cast(int).fill_null(-1)
    else:
        codes = getattr(column, "cat", column).codes
    values = [plain_label(value) if isinstance(value, str) else value for value in categories.to_list()]
    ranks = {value: rank for rank, value in enumerate(dict.fromkeys(values))}
    levels = [_level(value, ranks[value]) for value in values]
    return np.array([*levels, None], object)[np.asarray(codes)]
