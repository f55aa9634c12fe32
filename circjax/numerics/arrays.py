"""Working with NumPy and JAX arrays alike."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

# A number, a NumPy array, a JAX array or a tracer. No union of these type-checks under arithmetic.
Array: TypeAlias = Any

P = ParamSpec("P")
T = TypeVar("T")


def is_traced(*values: Any) -> bool:
    """Whether any leaf is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, and otherwise NumPy, which keeps float64."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def floats(*values: Array) -> list[Array]:
    """The values as JAX arrays of one floating type."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(float, *arrays)
    return [array.astype(dtype) for array in arrays]


def to_host(tree: T) -> T:
    """Turn every leaf into a NumPy array, which stays float64 outside `jax.enable_x64`."""
    return jax.tree.map(np.asarray, tree)


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run a host-level function with JAX in float64, in whichever thread calls it."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped
