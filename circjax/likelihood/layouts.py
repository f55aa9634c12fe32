"""Rows laid out for speed: equal ones merged, in blocks, and padded to a few shapes so that few programs serve."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.sample import Sample
from circjax.likelihood.rows import Kind, Layout, Rows
from circjax.numerics.arrays import Floats, Integers, concatenated, namespace, overall_max, take

T = TypeVar("T")

# The rows whose quadrature nodes fit in a core's cache together.
BLOCK = 2048
# In a batch, arcs are integrated in blocks of about this share of the rows, and no fewer than these. A smaller block
# wastes less on padding, but each has to find its distribution again.
_SHARE_OF_ROWS, _FEWEST_IN_A_BLOCK = 1 / 8, 12
# Below this many rows, merging the equal ones in a batch saves less than sorting them costs.
_WORTH_MERGING = 128

Blocks: TypeAlias = tuple[Rows, ...]
"""Groups of rows, with every array of shape (blocks, rows in a block, ...), after any axes for data sets. The blocks
that have weight come first. A window or an effort that all rows share has one row a block."""


def one_block(rows: Rows) -> Blocks:
    """Rows as they are, for traced data."""
    return (take(rows, None),)


def total_weight(blocks: Blocks) -> Floats:
    return functools.reduce(operator.add, (rows.weights.sum(axis=(-2, -1)) for rows in blocks))


def blocks_in_use(blocks: Blocks) -> list[Integers]:
    """For each group and data set, the number of blocks up to the last that has weight."""
    has_weight = ((rows.weights > 0).any(axis=-1) for rows in blocks)
    return [(flags * np.arange(1, flags.shape[-1] + 1)).max(axis=-1) for flags in has_weight]


def total(
    function: Callable[[Rows], T], blocks: Blocks, in_use: list[Integers] | None = None, index: tuple[Any, ...] = ()
) -> T:
    """Add up a pytree-valued `function` of rows, a block at a time so that memory is bounded.

    The loop's length is found at run time, so take any gradient inside `function`.

    Args:
        in_use: `blocks_in_use`, if it is known.
        index: That of the data set, if `blocks` holds several.
    """
    add = functools.partial(jax.tree.map, operator.add)

    def over(group: Rows, count: Integers) -> T:
        first = take(group, (*index, 0))
        if group.start.shape[-2] == 1:
            return function(first)
        evaluate = jax.jit(function)
        zero = jax.tree.map(jnp.zeros_like, evaluate.eval_shape(first))
        group = jax.tree.map(jnp.asarray, group)

        def add_block(j: jax.Array, so_far: T) -> T:
            return add(so_far, evaluate(take(group, (*index, j))))

        return jax.lax.fori_loop(0, overall_max(jnp.asarray(count)[index]), add_block, zero)

    return functools.reduce(add, map(over, blocks, in_use or blocks_in_use(blocks)))


def in_chunks(function: Callable[[Rows], Floats], rows: Rows) -> np.ndarray:
    """A function with a result for each row, applied to a few sizes of chunk so that few programs serve."""
    count = len(rows.start)
    size = _padded_size(min(count, 512))
    chunks = (take(rows, np.minimum(first + np.arange(size), count - 1)) for first in range(0, count, size))
    return np.concatenate([function(chunk) for chunk in chunks])[:count]


def padded(rows: Rows) -> Rows:
    """Filled up with weightless rows to one of a few sizes, so that few programs serve."""
    count = len(rows.start)
    return take(_padded(rows, np.arange(count), 1, _padded_size(count)), 0)


def flatten(blocks: Blocks, most: int | None = None) -> Rows:
    """All the rows in one flat group, or an even selection of about `most`. Axes for data sets stay."""
    xp = namespace(*jax.tree.leaves(blocks))
    sets = blocks[0].start.ndim - 2
    stride = 1 if most is None else -(-sum(math.prod(group.start.shape[sets:]) for group in blocks) // most)

    def flat(group: Rows) -> Rows:
        def one(leaf: Floats) -> Floats:
            trailing = leaf.shape[sets + 2 :]
            leaf = xp.broadcast_to(leaf, group.start.shape + trailing).reshape(*leaf.shape[:sets], -1, *trailing)
            return leaf[(slice(None),) * sets + (slice(None, None, stride),)]

        return jax.tree.map(one, group.replace(kind=group.kind if len(blocks) == 1 else "mixed", series=None))

    if len(blocks) == 1:
        return flat(blocks[0])
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves, axis=sets), *map(flat, blocks))


def arrange(data: Sample, layout: Layout = "any") -> Blocks:
    """Lay out one concrete data set: equal rows merged, padded to one of a few sizes, large ones in blocks."""
    return lay_out(Rows.of(data), layout)


def lay_out(rows: Rows, layout: Layout = "any") -> Blocks:
    rows = _merged(take(rows, np.flatnonzero(rows.weights > 0)) if not rows.weights.all() else rows)
    count = len(rows.start)
    if layout == "by pattern" and rows.covariates and (group := _by_pattern(rows)) is not None:
        return (_shared(group, rows),)
    if count <= BLOCK or layout == "whole":
        return (_shared(_padded(rows, np.arange(count), 1, _padded_size(count)), rows),)
    members = {"exact": np.flatnonzero(rows.width == 0), "arcs": np.flatnonzero(rows.width > 0)}
    # Blocks without weight are skipped, so generous padding costs no time and saves compilations.
    blocks = 4
    size = BLOCK // 4 if layout == "small blocks" else BLOCK
    while blocks * size < max(map(len, members.values())):
        blocks *= 4
    groups = (_padded(rows.replace(kind=kind), index, blocks, size) for kind, index in members.items() if len(index))
    return tuple(_shared(group, rows) for group in groups)


def _padded_size(count: int) -> int:
    return next((size for size in (32, 128, 512, 1280, BLOCK) if size >= count), -(-count // BLOCK) * BLOCK)


def _by_pattern(rows: Rows) -> Rows | None:
    """Blocks whose rows share their covariates, and hold one copy of them; or None if few rows are alike."""
    columns = np.column_stack([values.reshape(len(values), -1) for values in rows.covariates.values()])
    pattern = np.unique(columns, axis=0, return_inverse=True)[1].ravel()
    counts = np.bincount(pattern)
    if len(counts) > len(pattern) / 8:
        return None
    size = _padded_size(min(int(counts.mean()), BLOCK) // 2)
    pieces = [
        own[j : j + size]
        for own in np.split(np.argsort(pattern), np.cumsum(counts)[:-1])
        for j in range(0, len(own), size)
    ]
    lengths = np.pad([len(piece) for piece in pieces], (0, 2 ** math.ceil(math.log2(len(pieces))) - len(pieces)))
    group = take(rows, np.resize([np.resize(piece, size) for piece in pieces], (len(lengths), size)))
    shared = {name: values[:, :1] for name, values in group.covariates.items()}
    return group.replace(weights=group.weights * (np.arange(size) < lengths[:, None]), covariates=shared)


def arrange_each(data: Sample, layout: Layout = "any") -> Iterator[Blocks]:
    """A batch as `arrange` would lay out each data set, so that the program of a single fit serves.

    Neighbouring data sets whose layouts have one shape come together, along a leading axis.
    """
    rows = Rows.of(data)
    rows = _merged_in_each(rows) if _has_many_equal_rows(rows) else rows
    most = int(np.count_nonzero(rows.weights, axis=-1).max())
    if most <= BLOCK and not (layout == "by pattern" and data.covariates):
        yield (_shared(take(_compacted(rows, _padded_size(most)), (slice(None), None)), rows),)
        return
    each = (take(rows, j) for j in range(len(data)))
    laid_out = (take(lay_out(own, layout) if own.weights.any() else one_block(own), None) for own in each)
    if most > BLOCK:  # one at a time, which bounds the memory
        yield from laid_out
    else:
        yield from (concatenated(list(alike)) for _, alike in itertools.groupby(laid_out, _shapes))


def _shapes(blocks: Blocks) -> tuple[object, list[tuple[int, ...]]]:
    leaves, tree = jax.tree.flatten(blocks)
    return tree, [leaf.shape for leaf in leaves]


def _has_many_equal_rows(rows: Rows) -> bool:
    """Judged by the first data set of a batch."""
    count = rows.start.shape[-1]
    return count > _padded_size(1) and len(_merged(take(rows, 0)).start) < count / 2


def _compacted(rows: Rows, room: int) -> Rows:
    """From shape (sets, rows) to (sets, room), with the rows that have weight first. Weightless copies fill it up."""
    sets, count = rows.start.shape
    order = np.argsort(rows.weights == 0, axis=-1, kind="stable")[:, np.arange(room) % count]
    flat = order + count * np.arange(sets)[:, None]
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]).take(flat, axis=0), rows)
    rows.weights[:, count:] = 0.0
    return rows


class BatchLayout(NamedTuple):
    """How data sets of so many `rows` are laid out to be fitted side by side.

    Exact values and arcs are in separate groups, each with room for all the rows, so the layout does not depend on how
    many there are of each. Blocks without weight cost nothing. It depends on the values in three ways alone: whether
    the batch has any exact values or any arcs, whether rows share their window or effort, and whether most repeat.
    """

    rows: int
    kinds: tuple[Kind, ...]
    shared: tuple[str, ...]
    """Which of the window and the effort all the rows of a data set share."""
    merges: bool

    @classmethod
    def of(cls, data: Sample, layout: Layout) -> BatchLayout:
        count = data.shape[-1]
        is_arc = data.width > 0
        present: dict[Kind, Any] = {"exact": (~is_arc & data.directed).any(), "arcs": is_arc.any()}
        kinds = tuple(kind for kind, is_present in present.items() if is_present) or ("exact",)
        if layout == "whole":
            return cls(count, ("mixed" if present["arcs"] else "exact",), _shared_by_rows(data, 1), False)
        merges = count >= _WORTH_MERGING and _has_many_equal_rows(Rows.of(data[:1]))
        return cls(count, kinds, _shared_by_rows(data, 1), merges)

    def _block_size(self, kind: Kind) -> int:
        is_full = len(self.kinds) == 1 or kind == "exact"
        if kind == "mixed" or (is_full and not self.merges and self.rows <= BLOCK):
            return self.rows
        blocks = max(min(round(1 / _SHARE_OF_ROWS), self.rows // _FEWEST_IN_A_BLOCK), -(-self.rows // BLOCK), 1)
        return 4 * math.ceil(self.rows / blocks / 4)

    def _group(self, rows: Rows, kind: Kind) -> Rows:
        sets = len(rows.start)
        size = self._block_size(kind)
        room = size * -(-self.rows // size)
        if len(self.kinds) > 1:
            rows = rows.replace(weights=rows.weights * ((rows.width > 0) == (kind == "arcs")))
        if room > size or room > self.rows:
            rows = _compacted(rows, room)
        rows = jax.tree.map(lambda leaf: leaf.reshape(sets, -1, size, *leaf.shape[2:]), rows.replace(kind=kind))
        return rows.replace(**{name: take(getattr(rows, name), np.s_[:, :, :1]) for name in self.shared})

    def __call__(self, rows: Rows) -> Blocks:
        """From rows of shape (sets, rows)."""
        rows = _merged_in_each(rows) if self.merges else rows
        return tuple(self._group(rows, kind) for kind in self.kinds)


def _padded(rows: Rows, index: np.ndarray, blocks: int, size: int) -> Rows:
    """The chosen rows in blocks, filled up with weightless copies of the last."""
    rows = take(rows, np.pad(index, (0, blocks * size - len(index)), mode="edge"))
    rows.weights[len(index) :] = 0.0
    return jax.tree.map(lambda leaf: leaf.reshape(blocks, size, *leaf.shape[1:]), rows)


def _shared_by_rows(rows: Rows | Sample, axis: int) -> tuple[str, ...]:
    """Which of the window and the effort are the same all along the axis of the rows."""
    given = {"window": rows.window} if rows.effort is None else {"effort": rows.effort}
    return tuple(
        name
        for name, parts in given.items()
        if parts is not None and all((part == np.take(part, [0], axis)).all() for part in parts)
    )


def _shared(group: Rows, rows: Rows) -> Rows:
    """Keep one copy a block of a window or an effort that all rows share, so that its probability is found once."""
    axis = rows.start.ndim - 1
    for name in _shared_by_rows(rows, axis):
        group = group.replace(**{name: tuple(part.take([0], axis + 1) for part in getattr(group, name))})
    return group


def _columns(rows: Rows) -> list[np.ndarray]:
    """Everything that tells rows apart, each with the shape of `rows.start`."""
    leaves = jax.tree.leaves(rows.replace(weights=None))
    return [column for leaf in leaves for column in np.moveaxis(leaf.reshape(*rows.start.shape, -1), -1, 0)]


def _sorting_key(columns: list[np.ndarray]) -> np.ndarray:
    """A number that is the same for equal rows, and seldom for others."""
    return np.asarray(sum(np.sqrt(j + 2.5) * column for j, column in enumerate(columns)))


def _runs_of_equal_rows(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """An order along the last axis that brings equal rows together, and which rows in it begin a run."""
    columns = _columns(rows)
    order = np.argsort(_sorting_key(columns), axis=-1)
    begins = np.zeros(order.shape, bool)
    begins[..., 0] = True
    for column in columns:
        begins[..., 1:] |= np.diff(np.take_along_axis(column, order, -1)) != 0
    return order, begins


def _merged(rows: Rows) -> Rows:
    """Equal rows as one, with their weights added. Rounded data shrink to a few dozen rows."""
    probe = _sorting_key(_columns(take(rows, slice(None, None, max(1, len(rows.start) // 50_000)))))
    if len(np.unique(probe)) > 0.9 * len(probe):
        return rows
    order, begins = _runs_of_equal_rows(rows)
    return take(rows, order[begins]).replace(weights=np.add.reduceat(rows.weights[order], np.flatnonzero(begins)))


def _merged_in_each(rows: Rows) -> Rows:
    """For shape (sets, rows): the first of equal rows gets the weight of all, and the others none."""
    order, begins = _runs_of_equal_rows(rows)
    rows = take(rows, (np.arange(len(order))[:, None], order))
    weights = np.zeros(order.shape)
    weights[begins] = np.add.reduceat(rows.weights.ravel(), np.flatnonzero(begins))
    return rows.replace(weights=weights)
