"""A sample as the likelihood reads it: in radians, and laid out for speed."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.sample import Sample
from circjax.numerics.angles import split_turns
from circjax.numerics.arrays import Array, fresh, namespace
from circjax.numerics.trig import cosine_and_sine

# The rows whose quadrature nodes fit in a core's cache together.
BLOCK = 2048
_LARGE_BATCH = 4096

Layout: TypeAlias = Literal["any", "whole", "by pattern"]
"""Random effects need the data whole. A smooth curve is quicker where a block's rows share their covariates."""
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
    effort: tuple[Array, Array, Array] | None = None
    """The starts, widths and levels of the arcs that were watched, along a last axis. It takes in the window."""
    harmonics: tuple[Array, Array | None] | None = None
    """What the fast path needs, if it is to be taken."""
    kind: Kind = dataclasses.field(default="mixed", metadata={"static": True})

    @classmethod
    def of(cls, data: Sample) -> Rows:
        data, radians = fresh(data), data.unit.to_radians
        effort = None if data.effort is None else (radians(data.effort[0]), radians(data.effort[1]), data.effort[2])
        window = None if data.window is None or effort else (radians(data.window[0]), radians(data.window[1]))
        kind = _kind(data.width) if isinstance(data.width, np.ndarray) else "mixed"
        return cls(
            radians(data.start),
            radians(data.width),
            data.weights,
            window,
            data.calm,
            data.covariates,
            effort,
            kind=kind,
        )

    def replace(self, **changes: Any) -> Rows:
        return dataclasses.replace(self, **changes)

    @property
    def watched(self) -> tuple[Array, Array, Array] | None:
        """The effort, of which a window is the case of one arc."""
        if self.window is None:
            return self.effort
        start, width = (end[..., None] for end in self.window)
        return start, width, namespace(width).ones_like(width)

    @property
    def sharpness(self) -> Array:
        """How much of a direction each row gives: 1 for an exact value, and 0 for whole turns."""
        xp, is_arc = namespace(self.width), self.width > 0
        if self.kind == "exact":
            return xp.ones_like(self.width)
        chord = 2 * cosine_and_sine(split_turns(self.width)[1] / 2)[1]
        return xp.where(is_arc, chord / xp.where(is_arc, self.width, 1.0), 1.0)

    @property
    def directed(self) -> Array:
        """Which rows count and have a direction."""
        return self.weights > 0 if self.calm is None else (self.weights > 0) & ~self.calm


# Groups of rows, with every array of shape (blocks, rows in a block, ...), after any axes for data sets. A window
# or an effort that all rows share has one row.
Blocks: TypeAlias = tuple[Rows, ...]


def _kind(width: np.ndarray) -> Kind:
    # Rows that are all arcs count as mixed: a density costs little, and one compilation serves both.
    return "mixed" if width.any() else "exact"


def one_block(rows: Rows) -> Blocks:
    """Rows as they are, for traced data."""
    return (jax.tree.map(lambda leaf: leaf[None], rows),)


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


def in_chunks(function: Callable[[Rows], Array], rows: Rows) -> np.ndarray:
    """A function with a result for each row, applied to a few sizes of chunk so that few programs serve."""
    count = len(rows.start)
    size = _padded_size(min(count, 512))
    chunks = (_take(rows, np.minimum(first + np.arange(size), count - 1)) for first in range(0, count, size))
    return np.concatenate([function(chunk) for chunk in chunks])[:count]


def flatten(blocks: Blocks, most: int | None = None) -> Rows:
    """All the rows in one flat group, or an even selection of about `most`. Axes for data sets stay."""
    xp, sets = namespace(*jax.tree.leaves(blocks)), blocks[0].start.ndim - 2
    stride = 1 if most is None else -(-sum(math.prod(group.start.shape[sets:]) for group in blocks) // most)

    def flat(group: Rows) -> Rows:
        def one(leaf: Array) -> Array:
            trailing = leaf.shape[sets + 2 :]
            leaf = xp.broadcast_to(leaf, group.start.shape + trailing).reshape(*leaf.shape[:sets], -1, *trailing)
            return leaf[(slice(None),) * sets + (slice(None, None, stride),)]

        return jax.tree.map(one, group.replace(kind=group.kind if len(blocks) == 1 else "mixed", harmonics=None))

    if len(blocks) == 1:
        return flat(blocks[0])
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves, axis=sets), *map(flat, blocks))


def arrange(data: Sample, layout: Layout = "any") -> Blocks:
    """Lay out one concrete data set: equal rows merged, padded to one of a few sizes, large ones in blocks."""
    return lay_out(Rows.of(data), layout)


def lay_out(rows: Rows, layout: Layout = "any") -> Blocks:
    rows = _merged(_take(rows, np.flatnonzero(rows.weights > 0)) if not rows.weights.all() else rows)
    count = len(rows.start)
    if layout == "by pattern" and rows.covariates and (group := _by_pattern(rows)) is not None:
        return (_shared(group, rows),)
    if count <= BLOCK or layout == "whole":
        return (_shared(_padded(rows, np.arange(count), 1, _padded_size(count)), rows),)
    members = {"exact": np.flatnonzero(rows.width == 0), "arcs": np.flatnonzero(rows.width > 0)}
    # Blocks without weight are skipped, so generous padding costs no time and saves compilations.
    blocks = 4
    while blocks * BLOCK < max(map(len, members.values())):
        blocks *= 4
    groups = (_padded(rows.replace(kind=kind), index, blocks, BLOCK) for kind, index in members.items() if len(index))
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
    group = _take(rows, np.resize([np.resize(piece, size) for piece in pieces], (len(lengths), size)))
    shared = {name: values[:, :1] for name, values in group.covariates.items()}
    return group.replace(weights=group.weights * (np.arange(size) < lengths[:, None]), covariates=shared)


def sets_at_once(rows: int) -> int:
    """How many data sets of this padded size one compiled program holds."""
    return 32 if rows <= 128 else 8 if rows <= 512 else 1


def arrange_each(data: Sample, layout: Layout = "any") -> Iterator[Blocks]:
    """Lay out a batch as `arrange` would each data set, a few at a time along a leading axis."""
    sets, count = data.shape
    if count > 512 or (
        layout == "by pattern" and data.covariates
    ):  # merging equal rows is then worth more than working on several data sets together
        for j in range(sets):
            yield jax.tree.map(
                lambda leaf: leaf[None],
                arrange(data[j], layout) if data.weights[j].any() else one_block(Rows.of(data[j])),
            )
        return
    rows, size = Rows.of(data), _padded_size(count)
    index, step = np.minimum(np.arange(size), count - 1), sets_at_once(size)
    for first in range(0, sets, step):
        part = _take(rows, (slice(first, first + step), index))
        part = jax.tree.map(lambda leaf: leaf[:, None], part.replace(weights=part.weights * (np.arange(size) < count)))
        yield (_shared(part, rows),)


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


def _shared(group: Rows, rows: Rows) -> Rows:
    """Keep one copy a block of a window or an effort that all rows share, so that its probability is found once."""
    axis = rows.start.ndim - 1
    for name in ("window", "effort"):
        parts = getattr(rows, name)
        if parts is not None and all((part == part.take([0], axis)).all() for part in parts):
            group = group.replace(**{name: tuple(part.take([0], axis + 1) for part in getattr(group, name))})
    return group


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
