"""The kinds of start, and their random numbers, which are the same in every fit."""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from circjax.numerics.arrays import Array

T = TypeVar("T")

MOST_STARTS = 1024
CANDIDATES = 16


class Kind(enum.IntEnum):
    """How a start is made. Each finds maxima that the others seldom do."""

    INFORMED = 0
    """The best guess from all the rows."""
    FEW_ROWS = 1
    """The best guess from a few rows, which lands beside whichever maximum they support."""
    SHARP = 2
    """A narrow peak where rows crowd, or where the ends of arcs meet."""
    BLIND = 3
    """Any curve, turned any way. Through a window, the best can be far from every row."""
    STEEP = 4
    """A formula that is high only for the rows at one end of its covariates."""
    NEARBY = 5
    """A few standard errors from the best so far."""
    SWAP = 6
    """The best mixture so far, with one component replaced by a narrow one."""
    EDGE = 7
    """A mixture with a narrow component at an edge of the window, from where it can leave only its tail inside."""
    TURN = 8
    """The best so far, with one group turned. Through a window or with heavy tails, each has its own maxima."""


WITH_A_PEAK = {Kind.SHARP, Kind.SWAP, Kind.EDGE}


@functools.cache
def _noise(channel: int, columns: int = 0) -> np.ndarray:
    return np.random.default_rng(channel).random((MOST_STARTS, columns) if columns else MOST_STARTS)


class Chance:
    """Random numbers for the starts of these `numbers`. They are all of one `kind`, unless that is traced."""

    def __init__(self, numbers: Array, kind: Array, possible: frozenset[Kind], xp: Any) -> None:
        self.numbers, self.kind, self.possible, self.xp, self._channel = numbers, kind, possible, xp, 0
        self.is_late = kind != Kind.INFORMED

    def when(self, kinds: Kind | set[Kind], compute: Callable[[], T], otherwise: T) -> T:
        """What `compute` gives for starts of these kinds. It is not called if there can be none."""
        chosen = self.possible & ({kinds} if isinstance(kinds, Kind) else kinds)
        if not chosen:
            return otherwise
        if chosen == self.possible:
            return compute()
        applies = sum(self.kind == int(kind) for kind in chosen) > 0
        return jax.tree.map(lambda new, old: self.xp.where(applies, new, old), compute(), otherwise)

    def when_late(self, compute: Callable[[], T], otherwise: T) -> T:
        return self.when(set(Kind) - {Kind.INFORMED}, compute, otherwise)

    def uniform(self, columns: int = 0) -> Array:
        """A new uniform number for each start, or a row of them."""
        self._channel += 1
        return self.xp.asarray(_noise(self._channel, columns))[self.numbers]

    def between(self, low: float, high: float) -> Array:
        """Uniform on a log scale."""
        return low * (high / low) ** self.uniform()

    def scatter(self) -> Array:
        """From -1 to 1, and 0 for the informed starts."""
        return self.xp.where(self.is_late, 2 * self.uniform() - 1, 0.0)

    def lots(self, weights: Array) -> Array:
        """For each start and row, the log of a uniform number raised to one over the row's share of the weight."""
        xp, row = self.xp, np.arange(1.0, weights.shape[-1] + 1)
        uniform = (row * (self.uniform()[:, None] + row % 61 * self.uniform()[:, None])) % 1
        share = weights / xp.maximum(xp.sum(weights, -1, keepdims=True), 1e-30)
        return xp.log(xp.maximum(uniform, 1e-9)) / xp.maximum(share, 1e-12)

    def rows(self, weights: Array, count: int = CANDIDATES) -> Array:
        """For each start, the numbers of some rows, drawn by their weights."""
        below = self.xp.cumsum(weights, axis=-1)[..., None, :]
        return self.xp.argmax(below > self.uniform(count)[..., None] * below[..., -1:], axis=-1)

    def winner(self, scores: Array, *properties: Array) -> list[Array]:
        """Those of each start's best candidate. Some starts look at only a few, so that lesser ones win too."""
        xp, count = self.xp, scores.shape[-1]
        looked_at = np.arange(count) <= count * self.uniform()[:, None]
        best = xp.argmax(xp.where(looked_at, scores, -np.inf), axis=-1, keepdims=True)
        return [xp.take_along_axis(xp.broadcast_to(values, scores.shape), best, -1)[..., 0] for values in properties]
