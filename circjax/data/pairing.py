"""Pairing the rows of pandas columns by their index, as pandas itself does."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from circjax.errors import DataError, DataWarning, warn

# Every sample has an index, so that any two can be stacked.
NO_INDEX = np.int8(-1)
_BY_POSITION = "To pair them by position, pass .to_numpy() of each."


def paired_by_index(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments, by name, with every Series and data frame in the order of the first of them.

    Axes are matched from the last, as they are in broadcasting. Anything else is returned as it is.
    """
    paired = dict(arguments)
    leaders: dict[int, tuple[str, Any]] = {}
    doubts = []
    first = next(iter(arguments))
    for name, values in arguments.items():
        for axis, index in enumerate(_axes(values), -len(_axes(values))):
            leader, wanted = leaders.setdefault(axis, (name, index))
            if len(index) != len(wanted) or index.equals(wanted):
                continue
            found = _positions(wanted, index)
            if found is None or (found < 0).any():
                doubts.append(_doubt_about_positions(leader, wanted, name, index))
                continue
            paired[name] = paired[name].take(found, axis=axis % values.ndim)
            if not _axes(arguments[first]):
                doubts.append(
                    f"{leader} and {name} have one index in two orders, and {first} has none, so {first} was taken to "
                    f"be in the order of {leader}. Put them all in one order."
                )
    if doubt := next(filter(None, doubts), None):
        warn(doubt, DataWarning)
    return paired


def _axes(values: Any) -> list[Any]:
    return values.axes if hasattr(values, "iloc") else []


def _positions(wanted: Any, index: Any) -> np.ndarray | None:
    """Where each wanted label is in the index, with -1 if it is absent. None if labels repeat."""
    if not (wanted.is_unique and index.is_unique):
        return None
    return index.get_indexer(wanted) if index.nlevels == wanted.nlevels else np.full(len(wanted), -1)


def _is_default(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _doubt_about_positions(leader: str, wanted: Any, name: str, index: Any) -> str | None:
    """What to say of pairing two different indexes by position. It raises if their labels rule that out."""
    shared = wanted.isin(index) if index.nlevels == wanted.nlevels else np.zeros(len(wanted), bool)
    conflict = shared.any() and not wanted[shared].equals(index[shared])
    # A default index may be no more than a count of the rows, as it is after reset_index.
    has_default = _is_default(wanted) or _is_default(index)
    remedy = f"Take both from one data frame, or use .reindex. {_BY_POSITION}"
    if conflict and not has_default:
        cause = "differ" if wanted.is_unique and index.is_unique else "differ and repeat labels"
        raise DataError(f"The indexes of {leader} and {name} {cause}, so their rows cannot be paired. {remedy}")
    if conflict or not has_default:
        return f"The indexes of {leader} and {name} differ, so their rows were paired by position. {remedy}"
    return None


def row_index(columns: Iterable[Any], count: int) -> np.ndarray | None:
    """The index of the first pandas column of this length, as whole numbers, so that it can pass through `jit`."""
    indexes = (values.index for values in columns if _axes(values))
    index = next((index for index in indexes if len(index) == count), None)
    if index is None or (isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu"):
        return None if index is None else np.asarray(index, np.int64)
    import pandas as pd

    index = pd.Index(list(map(str, index))) if index.inferred_type.startswith("mixed") and index.nlevels == 1 else index
    return pd.util.hash_pandas_object(index, index=False).to_numpy().view(np.int64)


def in_order_of(leader: Any, values: Any, names: tuple[str, str]) -> Any:
    """`values` in the order of the rows of `leader`, if both have an index. Each may be a column or a `Sample`."""
    wanted, own = _index_of(leader), _index_of(values)
    if wanted is None or own is None or np.array_equal(wanted, own):
        return values
    import pandas as pd

    rows = [pd.Series(np.arange(len(index)), index) for index in (wanted, own)]
    order = paired_by_index(dict(zip(names, rows, strict=True)))[names[1]].to_numpy()
    return values.take(order) if _axes(values) else values[order]


def mask_in_order(data: Any, mask: Any) -> Any:
    """`in_order_of` for a mask. One with a default index may have been made from the sample's own arrays."""
    own = _index_of(data)
    if not _axes(mask) or not _is_default(mask.index):
        return in_order_of(data, mask, ("the sample", "the mask"))
    if own is not None and not _is_default(own) and _is_default(np.sort(own)):
        warn(
            "The sample's index is the mask's in another order, and the mask was applied by position. Take both from "
            "one data frame, or pass the mask's .to_numpy().",
            DataWarning,
        )
    return mask


def _index_of(values: Any) -> np.ndarray | None:
    index = row_index([values], len(values)) if _axes(values) else getattr(values, "index", None)
    return index if isinstance(index, np.ndarray) and index.ndim == 1 and (index != NO_INDEX).any() else None
