"""The kinds of start, and their random numbers, which are the same in every fit and by every route."""

from __future__ import annotations

import enum
import functools
import zlib
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import jax
import numpy as np

from circjax.numerics.arrays import Booleans, Floats, Integers, fresh

T = TypeVar("T")

# A start that screens candidates by their value looks at up to this many.
CANDIDATES = 16


class StartKind(enum.IntEnum):
    """How a start is made. `experiments/kinds_of_start.py` measures what each adds."""

    INFORMED = 0
    """The best guess from all the rows."""
    FEW_ROWS = 1
    """The best guess from a few rows, which lands beside whichever maximum they support."""
    SHARP = 2
    """A narrow peak where rows crowd, or where the ends of arcs meet."""
    BLIND = 3
    """Any curve, turned any way. Through a window, the best can be far from every row."""
    NEARBY = 4
    """A few standard errors from the best so far."""
    SWAP = 5
    """The best mixture so far, with one component replaced by a narrow one."""
    EDGE = 6
    """A mixture with a narrow component at an edge of the window, from where it can leave only its tail inside."""
    TURN = 7
    """The best so far, with one group turned. Through a window or with heavy tails, each has its own maxima."""


LATE = set(StartKind) - {StartKind.INFORMED}
WITH_A_PEAK = {StartKind.SHARP, StartKind.SWAP, StartKind.EDGE}
FROM_THE_BEST = {StartKind.NEARBY, StartKind.SWAP, StartKind.TURN}


@functools.lru_cache(1024)
def _uniform_table(purpose: str, room: int, columns: int) -> np.ndarray:
    """A longer table starts with the same numbers."""
    return np.random.default_rng(zlib.crc32(purpose.encode())).random((room, columns) if columns else room)


class RandomStream:
    """Random numbers for some starts, along the first axis of each result. Each draw is named by its purpose.

    Args:
        numbers: The starts' places in the search, all below `room`.
        kind: Their kind. On the host it is known; in a compiled loop it is traced, and one of the `possible`.
    """

    def __init__(self, numbers: Integers, kind: Any, possible: Collection[StartKind], xp: Any, room: int) -> None:
        self.numbers = numbers
        self.kind = kind
        self.possible = frozenset(possible)
        self.xp = xp
        self.room = room
        self.is_late = StartKind.INFORMED not in self.possible

    def when(self, kinds: StartKind | set[StartKind], compute: Callable[[], T], otherwise: T) -> T:
        """What `compute` gives for starts of these kinds. It is not called if there can be none."""
        chosen = self.possible & ({kinds} if isinstance(kinds, StartKind) else kinds)
        if not chosen:
            return otherwise
        if chosen == self.possible:
            return compute()
        applies = sum(self.kind == int(kind) for kind in chosen) > 0
        return jax.tree.map(lambda new, old: self.xp.where(applies, new, old), compute(), otherwise)

    def uniform(self, purpose: str, columns: int = 0) -> Floats:
        """A number from 0 to 1 for each start, or a row of them."""
        return self.xp.asarray(fresh(_uniform_table(purpose, self.room, columns)))[self.numbers]

    def log_uniform(self, purpose: str, low: float, high: float) -> Floats:
        return low * (high / low) ** self.uniform(purpose)

    def coin(self, purpose: str) -> Booleans:
        return self.uniform(purpose) < 0.5

    def choice(self, purpose: str, count: int, columns: int = 0) -> Integers:
        """A whole number below `count`."""
        return (count * self.uniform(purpose, columns)).astype(int)

    def jitter(self, purpose: str, columns: int = 0) -> Floats:
        """From -1 to 1, and 0 for the informed starts."""
        return (2 * self.uniform(purpose, columns) - 1) * self.is_late

    def rows(self, purpose: str, weights: Floats, count: int = CANDIDATES) -> Integers:
        """The numbers of some rows, drawn by their weights: from (..., starts or 1, rows) to (..., starts, count)."""
        below = self.xp.cumsum(weights, axis=-1)[..., None, :]
        return self.xp.argmax(below > self.uniform(purpose, count)[..., None] * below[..., -1:], axis=-1)

    def subset_weights(self, purpose: str, weights: Floats, most: int) -> Floats:
        """Weights that favour a few rows, from about one to `most`, which are drawn by the given weights.

        Each row waits an exponential time at the rate of its share, and its new weight falls off with that wait.
        """
        xp = self.xp
        row = np.arange(1.0, weights.shape[-1] + 1)
        # A quadratic sequence is irregular enough, and needs no table with a column for each row.
        slope, bend = (self.uniform(f"{purpose} {part}")[:, None] for part in ("slope", "bend"))
        uniform = xp.maximum((row * (slope + row % 61 * bend)) % 1, 1e-9)
        share = weights / xp.maximum(xp.sum(weights, -1, keepdims=True), 1e-30)
        wait = -xp.log(uniform) / xp.maximum(share, 1e-12)
        kept = self.log_uniform(f"{purpose} size", 0.5, most)[:, None]
        return xp.exp((xp.min(wait, -1, keepdims=True) - wait) / kept) + 1e-9 * weights

    def best_candidate(self, purpose: str, scores: Floats, *properties: Floats) -> list[Floats]:
        """Its properties. Candidates lie on the last axis. Some starts look at few, so that lesser ones win too."""
        xp = self.xp
        count = scores.shape[-1]
        is_looked_at = np.arange(count) <= count * self.uniform(purpose)[:, None]
        best = xp.argmax(xp.where(is_looked_at, scores, -np.inf), axis=-1, keepdims=True)
        return [xp.take_along_axis(xp.broadcast_to(values, scores.shape), best, -1)[..., 0] for values in properties]
