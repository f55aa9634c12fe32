"""The p-value of a statistic among those of data simulated under the null, however they are simulated."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

# Two fits that end on the same boundary differ by less than this in twice their log-likelihoods.
_ROUNDING = 1e-4


class SimulatedNull(NamedTuple):
    made: int = 0
    usable: int = 0
    """How many of the replicates had a statistic."""
    reached: int = 0
    """How many of those were at least as extreme as the data's."""
    total: float = 0.0
    """The sum of their statistics."""
    positive: int = 0
    """How many of those were above 0, by more than rounding."""

    @property
    def p_value(self) -> float:
        """(1 + reached) / (1 + usable): the data count as one more replicate (Davison and Hinkley, 1997, 4.11)."""
        return (1 + self.reached) / (1 + self.usable) if self.usable else math.nan


def simulated_null(
    batches: Iterable[np.ndarray], least: float, is_enough: Callable[[SimulatedNull], bool] = lambda _: False
) -> SimulatedNull:
    """From batches of statistics, which are NaN where a replicate failed.

    Args:
        least: The lowest statistic that counts as extreme: the data's own, less its rounding error.
        is_enough: Whether to stop after a batch, before they run out.
    """
    null = SimulatedNull()
    for statistics in batches:
        usable = statistics[~np.isnan(statistics)]
        reached = int(np.sum(usable >= least))
        positive = int(np.sum(usable > _ROUNDING))
        added = len(statistics), len(usable), reached, float(usable.sum()), positive
        null = SimulatedNull._make(so_far + more for so_far, more in zip(null, added, strict=True))
        if is_enough(null):
            break
    return null
