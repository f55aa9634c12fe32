"""Working with NumPy and JAX arrays alike."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

# A number, a NumPy array, a JAX array or a tracer. No union of these type-checks under arithmetic.
Array: TypeAlias = Any
# Arrays of either library, by what they hold.
Floats: TypeAlias = jax.Array | np.ndarray
Integers: TypeAlias = jax.Array | np.ndarray
Booleans: TypeAlias = jax.Array | np.ndarray
# The same, or a plain number.
Reals: TypeAlias = Floats | float
Flags: TypeAlias = Booleans | np.bool_ | bool

P = ParamSpec("P")
T = TypeVar("T")


def is_traced(*values: Any) -> bool:
    """Whether any leaf is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, and otherwise NumPy, which keeps float64."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def fresh(tree: T) -> T:
    """The tree with a new view of each NumPy array.

    JAX remembers its conversion of an array object whatever the precision, so an array that has been
    through a float64 function can come back as float64 in float32 code, and the other way round.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def floats(*values: Array) -> list[Array]:
    """The values as JAX arrays of one floating type."""
    arrays = [jnp.asarray(fresh(value)) for value in values]
    dtype = jnp.result_type(float, *arrays)
    return [array.astype(dtype) for array in arrays]


def computed_once(value: Array) -> Array:
    """The value, unchanged, behind a division by 1. Its derivatives pass through the same division.

    XLA copies cheap arithmetic into every loop that uses the result, so that what is behind a parameter is redone for
    each row, and what is behind a row for each derivative. It never copies a division.
    """
    return value / jnp.where(jnp.isnan(value), 2, 1).astype(value.dtype)


@jax.custom_batching.custom_vmap
def overall_max(counts: Array) -> Array:
    """The largest of some integers or 0, across `vmap` too, so that a loop sized by it has one length.

    Floats would not do: JAX cannot nest derivatives and `vmap` round a custom rule.
    """
    return jnp.max(counts, initial=0)


overall_max.def_vmap(lambda _, __, counts: (overall_max(counts), False))


@jax.jit
def spoilt_where(bad: Array, values: Array) -> Array:
    """NaN where `bad`. It is compiled, so that `jax_debug_nans` sees no NaN for good input."""
    return jnp.where(bad, jnp.nan, values)


def highest(values: Array, count: int) -> Array:
    """The indices of the highest values along the last axis, repeating if there are too few."""
    if namespace(values) is jnp:
        found: Array = jax.lax.top_k(values, min(count, values.shape[-1]))[1]
    else:
        found = np.argsort(-values, axis=-1, kind="stable")[..., :count]
    return found[..., np.arange(count) % found.shape[-1]]


def take(tree: T, index: object) -> T:
    """Every array of a tree, indexed alike."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: T, index: object, values: T) -> None:
    """Write `values` into the same places of every NumPy array of a tree."""
    for leaf, own in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[index] = own


def writable(tree: T) -> T:
    """A NumPy copy of every array."""
    return jax.tree.map(np.array, tree)


def concatenated(trees: Sequence[T]) -> T:
    """NumPy trees of one structure, joined along their leading axes."""
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def select(chosen: Booleans, new: T, old: T) -> T:
    """`new` where `chosen`, and otherwise `old`. The arrays of both trees start with the axes of `chosen`."""

    def one(new: Floats, old: Floats) -> Floats:
        trailing = (1,) * (np.ndim(new) - np.ndim(chosen))
        return namespace(chosen, new, old).where(chosen.reshape(chosen.shape + trailing), new, old)

    return jax.tree.map(one, new, old)


def repeat_while(unfinished: Callable[[T], Array], step: Callable[[T], T], state: T, traced: bool) -> T:
    """A loop that is compiled if its body is `traced`, and is otherwise Python's own."""
    if traced:
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def summed(function: Callable[[Any], T], stacked: Any) -> T:
    """The sum of a pytree-valued function over the leading axis of a pytree, an entry at a time."""
    first = take(stacked, 0)
    if len(jax.tree.leaves(stacked)[0]) == 1:
        return function(first)
    evaluate = jax.jit(function)
    zero = jax.tree.map(jnp.zeros_like, evaluate.eval_shape(first))
    return jax.lax.scan(lambda so_far, one: (jax.tree.map(jnp.add, so_far, evaluate(one)), None), zero, stacked)[0]


@functools.cache
def spread_points(count: int, dimensions: int) -> np.ndarray:
    """Evenly spread points of the unit cube, the first at its centre."""
    root = 2.0
    for _ in range(40):  # the generalised golden ratio, whose powers are as irrational as can be
        root = (1 + root) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(count)[:, None] / root ** np.arange(1, dimensions + 1)) % 1


def to_host(tree: T) -> T:
    """Turn every leaf into a NumPy array, which stays float64 outside `jax.enable_x64`."""
    return jax.tree.map(np.asarray, tree)


def broadcasting(function: Callable[P, T]) -> Callable[P, T]:
    """Let a function broadcast as NumPy does, even if the caller has told JAX to refuse that."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return wrapped


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run a host-level function with JAX in float64, in whichever thread calls it."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        # On the host NaN is a value: it marks calms, abandoned starts and standard errors that do not hold.
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.debug_nans(False):
            return function(*args, **kwargs)

    return wrapped
