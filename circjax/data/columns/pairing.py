"""Pairing the rows of pandas columns by their index, as pandas itself does."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from circjax.errors import DataError

# Every sample has an index, so that any two can be stacked.
NO_INDEX = np.int8(-1)
_BY_POSITION = "To pair them by position, pass .to_numpy() of each."


def paired_by_index(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments, by name, with every Series and data frame in the order of the first of them.

    Axes are matched from the last, as they are in broadcasting. Anything else is returned as it is.
    """
    paired = dict(arguments)
    leaders: dict[int, tuple[str, Any]] = {}
    first = next(iter(arguments))
    for name, values in arguments.items():
        for axis, index in enumerate(_axes(values), -len(_axes(values))):
            leader, wanted = leaders.setdefault(axis, (name, index))
            if len(index) != len(wanted) or index.equals(wanted):
                continue
            found = _positions(wanted, index)
            if found is None or (found < 0).any():
                _check_positions(leader, wanted, name, index)
                continue
            paired[name] = paired[name].take(found, axis=axis % values.ndim)
            if not _axes(arguments[first]):
                raise DataError(
                    f"{leader} and {name} have one index in two orders, and {first} has none, so its order is not "
                    f"known. Put them all in one order, or give {first} as a column too. {_BY_POSITION}"
                )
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


def _check_positions(leader: str, wanted: Any, name: str, index: Any) -> None:
    """Refuse to pair two different indexes by position if their labels speak against that."""
    shared = wanted.isin(index) if index.nlevels == wanted.nlevels else np.zeros(len(wanted), bool)
    is_conflict = shared.any() and not wanted[shared].equals(index[shared])
    # Rows that were filtered but never reordered are still in the order in which they were counted.
    are_in_order = wanted.is_monotonic_increasing and index.is_monotonic_increasing
    if _is_default(wanted) or _is_default(index):  # it may be a mere count of the rows, as after reset_index
        can_pair = are_in_order or not is_conflict
    else:
        can_pair = are_in_order and not is_conflict
    if not can_pair:
        cause = "differ" if wanted.is_unique and index.is_unique else "differ and repeat labels"
        raise DataError(
            f"The indexes of {leader} and {name} {cause}, so their rows cannot be paired. Take both from one data "
            f"frame, or use .reindex. {_BY_POSITION}"
        )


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
    wanted = _index_of(leader)
    own = _index_of(values)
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
    is_reordered = own is not None and len(own) == len(mask) and _is_default(np.sort(own))
    if is_reordered and not np.array_equal(mask.to_numpy()[own], mask.to_numpy()):
        raise DataError(
            "The sample's index is the mask's in another order, so the mask could go by label or by position. For "
            "labels, pass mask.loc[data.index]. For positions, pass mask.to_numpy()."
        )
    return mask


def _index_of(values: Any) -> np.ndarray | None:
    index = row_index([values], len(values)) if _axes(values) else getattr(values, "index", None)
    return index if isinstance(index, np.ndarray) and index.ndim == 1 and (index != NO_INDEX).any() else None
