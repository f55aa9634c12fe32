"""NumPy inside a compiled program."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def called_back(function: Callable[..., T], like: T, *inputs: Any) -> T:
    """`function(*inputs)` on the host, with the shapes and types of `like`. Under `vmap` all gain the batch's axes.

    It has no derivative. The arrays travel as bytes, since the callback's thread may not have float64 switched on.
    """
    inputs = jax.tree.map(jnp.asarray, jax.lax.stop_gradient(inputs))
    types = jax.tree.map(lambda leaf: leaf.dtype, (inputs, like))

    def to_bytes(leaf: jax.Array) -> jax.Array:
        numbers = leaf.astype(np.uint8) if leaf.dtype == bool else leaf
        return jax.lax.bitcast_convert_type(numbers, np.uint8).reshape(*leaf.shape, leaf.dtype.itemsize)

    def from_bytes(leaf: jax.Array, dtype: np.dtype) -> jax.Array:
        return leaf[..., 0] > 0 if dtype.kind == "b" else jax.lax.bitcast_convert_type(leaf, dtype)

    def on_host(*packed: Any) -> Any:
        given = jax.tree.map(lambda leaf, dtype: np.array(leaf, order="C").view(dtype)[..., 0], packed, types[0])
        return jax.tree.map(
            lambda leaf, dtype: leaf.astype(dtype)[..., None].view(np.uint8), function(*given), types[1]
        )

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*leaf.shape, leaf.dtype.itemsize), np.uint8), like)
    found = jax.pure_callback(on_host, shapes, *jax.tree.map(to_bytes, inputs), vmap_method="broadcast_all")
    return jax.tree.map(from_bytes, found, types[1])
