"""Sums over groups of rows, in NumPy or under `jit`. There the number of groups is unknown, so each row gets room."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from circjax.numerics.arrays import Array, namespace


def numbered(labels: Array) -> tuple[Array, int]:
    """Each row's group as a number from 0, and the room that a table of the groups needs. Shapes: (rows,)."""
    if namespace(labels) is np:
        distinct, numbers = np.unique(labels, return_inverse=True)
        return numbers, len(distinct)
    return jnp.unique(jax.lax.stop_gradient(labels), return_inverse=True, size=len(labels))[1], len(labels)


def equal_rows(parts: Sequence[Array], count: int) -> tuple[Array, int]:
    """`numbered` for the rows that agree in every part. Each part has `count` rows on its first axis."""
    parts = [part.reshape(count, -1) for part in parts]
    if namespace(*parts) is np:
        varying = [column for part in parts for column in part.T[(part != part[:1]).any(axis=0)]]
        if not varying:
            return np.zeros(count, int), 1
        order = np.lexsort(varying[::-1])
        is_new = np.any([np.diff(column[order]) != 0 for column in varying], axis=0)
        return np.append(0, np.cumsum(is_new))[np.argsort(order)], int(is_new.sum()) + 1
    table = jnp.concatenate([np.zeros((count, 1), np.float32), *parts], axis=1)
    # Sorting on hundreds of columns would take minutes to compile, so each row is sorted on a hash of its bits.
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(table) + 0.0, jnp.uint16).reshape(count, -1)
    multipliers = np.random.default_rng(0).integers(2**32, size=bits.shape[1], dtype=np.uint32)
    return numbered(jnp.sum(bits.astype(jnp.uint32) * multipliers, axis=1, dtype=jnp.uint32))


def group_sums(values: Array, numbers: Array, room: int) -> Array:
    """From shape (rows, ...) to (room, ...)."""
    if namespace(values, numbers) is jnp:
        return jax.ops.segment_sum(jnp.asarray(values), numbers, room)
    columns = np.reshape(values, (len(numbers), -1)).T
    sums = np.array([np.bincount(numbers, column, room) for column in columns])
    return sums.T.reshape(room, *np.shape(values)[1:])
