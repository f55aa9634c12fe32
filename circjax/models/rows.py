"""A sample as the likelihood reads it: in radians, and laid out for speed."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.sample import Sample
from circjax.numerics.arrays import Array, fresh

# The rows whose quadrature nodes fit in a core's cache together.
BLOCK = 2048
_LARGE_BATCH = 4096

Kind: TypeAlias = Literal["exact", "arcs", "mixed"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """Rows in radians. `kind` lets the likelihood skip the work that none of them needs."""

    start: Array
    width: Array
    weights: Array
    window: tuple[Array, Array] | None
    calm: Array | None
    covariates: dict[str, Array]
    kind: Kind = dataclasses.field(default="mixed", metadata={"static": True})

    @classmethod
    def of(cls, data: Sample) -> Rows:
        data, radians = fresh(data), data.unit.to_radians
        window = None if data.window is None else (radians(data.window[0]), radians(data.window[1]))
        kind = _kind(data.width) if isinstance(data.width, np.ndarray) else "mixed"
        return cls(radians(data.start), radians(data.width), data.weights, window, data.calm, data.covariates, kind)

    def replace(self, **changes: Any) -> Rows:
        return dataclasses.replace(self, **changes)

    @property
    def directed(self) -> Array:
        """Which rows count and have a direction."""
        return self.weights > 0 if self.calm is None else (self.weights > 0) & ~self.calm


# Groups of rows, with every array of shape (blocks, rows in a block, ...). A shared window has one row.
Blocks: TypeAlias = tuple[Rows, ...]


def _kind(width: np.ndarray) -> Kind:
    # Rows that are all arcs count as mixed: a density costs little, and one compilation serves both.
    return "mixed" if width.any() else "exact"


def one_block(rows: Rows) -> Blocks:
    """Rows as they are, for traced data."""
    return (jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], rows),)


def total(function: Callable[[Blocks], Any], blocks: Blocks) -> Any:
    """Add up a pytree-valued `function` of groups of rows, a block at a time so that memory is bounded."""
    if all(len(group.start) == 1 for group in blocks):
        return function(jax.tree.map(lambda leaf: leaf[0], blocks))
    add = functools.partial(jax.tree.map, operator.add)

    def over(group: Rows) -> Any:
        evaluate = jax.jit(lambda rows: function((rows,)))
        zero = jax.tree.map(jnp.zeros_like, evaluate.eval_shape(jax.tree.map(lambda leaf: leaf[0], group)))

        @jax.checkpoint
        def step(so_far: Any, rows: Rows) -> tuple[Any, None]:
            return add(so_far, jax.lax.cond(jnp.any(rows.weights > 0), evaluate, lambda _: zero, rows)), None

        return jax.lax.scan(step, zero, group)[0]

    return functools.reduce(add, map(over, blocks))


def flatten(blocks: Blocks, most: int | None = None) -> Rows:
    """All the rows in one flat group, or an even selection of at most `most`."""

    def flat(group: Rows) -> Rows:
        shape = group.start.shape
        if group.window is not None:
            group = group.replace(window=tuple(jnp.broadcast_to(end, shape) for end in group.window))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), group.replace(kind="mixed"))

    stride = 1 if most is None else -(-sum(group.start.size for group in blocks) // most)
    return jax.tree.map(lambda *leaves: jnp.concatenate([leaf[::stride] for leaf in leaves]), *map(flat, blocks))


def arrange(data: Sample) -> Blocks:
    """Lay out one concrete data set: equal rows merged, padded to one of a few sizes, large ones in blocks."""
    rows = Rows.of(data)
    rows = _merged(_take(rows, np.flatnonzero(rows.weights > 0)) if not rows.weights.all() else rows)
    count = len(rows.start)
    if count <= BLOCK:
        size = next(size for size in (32, 128, 512, 1280, BLOCK) if size >= count)
        return (_share_window(_padded(rows, np.arange(count), 1, size), rows),)
    members = {"exact": np.flatnonzero(rows.width == 0), "arcs": np.flatnonzero(rows.width > 0)}
    # Blocks without weight are skipped, so generous padding costs no time and saves compilations.
    blocks = 4
    while blocks * BLOCK < max(map(len, members.values())):
        blocks *= 4
    groups = (_padded(rows.replace(kind=kind), index, blocks, BLOCK) for kind, index in members.items() if len(index))
    return tuple(_share_window(group, rows) for group in groups)


def batch_arranger(data: Sample) -> Callable[[np.ndarray], Blocks]:
    """A function from the numbers of some data sets in a batch to their layouts, all of one shape."""
    count = data.shape[-1]
    arcs = np.count_nonzero(data.width, axis=-1)
    # A tight fit repays its compilation only in a large batch. Small ones share a few roomy layouts.
    steps = {"exact": count, "arcs": -(-count // 4)}
    if len(arcs) >= _LARGE_BATCH:
        steps = dict.fromkeys(steps, max(4, count // 16))
    sizes = {"exact": count - int(arcs.min()), "arcs": int(arcs.max())}
    sizes = {kind: min(count, -(-size // steps[kind]) * steps[kind]) for kind, size in sizes.items() if size}
    shared = data.window is not None and all((end == end[..., :1]).all() for end in data.window)

    def group(rows: Rows, kind: str, size: int) -> Rows:
        member = rows.width > 0 if kind == "arcs" else rows.width == 0
        blocks = -(-size // BLOCK)
        index = np.argsort(~member, axis=-1, kind="stable")[:, np.arange(blocks * -(-size // blocks)) % count]
        sets = np.arange(len(index))[:, None]
        keep = member[sets, index] & (np.arange(index.shape[1]) < count)
        rows = _take(rows.replace(kind=kind), (sets, index))
        rows = rows.replace(weights=np.where(keep, rows.weights, 0.0))
        rows = jax.tree.map(lambda leaf: leaf.reshape(len(index), blocks, -1, *leaf.shape[2:]), rows)
        return rows.replace(window=tuple(end[..., :1] for end in rows.window)) if shared else rows

    def arrange_sets(numbers: np.ndarray) -> Blocks:
        rows = Rows.of(data[numbers])
        return tuple(group(rows, kind, size) for kind, size in sizes.items())

    return arrange_sets


def _take(rows: Rows, index: Any) -> Rows:
    return jax.tree.map(lambda leaf: leaf[index], rows)


def _padded(rows: Rows, index: np.ndarray, blocks: int, size: int) -> Rows:
    """The chosen rows in blocks, filled up with weightless copies of the last."""
    rows = _take(rows, np.pad(index, (0, blocks * size - len(index)), mode="edge"))
    rows.weights[len(index) :] = 0.0
    return jax.tree.map(lambda leaf: leaf.reshape(blocks, size, *leaf.shape[1:]), rows)


def _share_window(group: Rows, rows: Rows) -> Rows:
    """Keep one copy a block of a window that all rows share, so that its probability is found once."""
    if group.window is None or rows.window is None or any((end != end[0]).any() for end in rows.window):
        return group
    return group.replace(window=tuple(end[:, :1] for end in group.window))


def _merged(rows: Rows) -> Rows:
    """Equal rows as one, with their weights added. Rounded data shrink to a few dozen rows."""
    count = len(rows.start)
    columns = [column for leaf in jax.tree.leaves(rows.replace(weights=None)) for column in leaf.reshape(count, -1).T]
    key = sum(np.sqrt(j + 2.5) * column for j, column in enumerate(columns))
    probe = np.asarray(key)[:: max(1, count // 50_000)]
    if len(np.unique(probe)) > 0.9 * len(probe):
        return rows
    order = np.argsort(key)
    first = np.zeros(count, bool)
    first[0] = True
    for column in columns:
        first[1:] |= np.diff(column[order]) != 0
    return _take(rows, order[first]).replace(weights=np.add.reduceat(rows.weights[order], np.flatnonzero(first)))
