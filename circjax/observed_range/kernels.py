"""The Gaussian product kernel of section 4, summed over a grid."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from circjax.observed_range.boxes import blocks


def log_kernel(points: np.ndarray, nodes: np.ndarray, h: float) -> np.ndarray:
    """`log[K((x - node) / h) / h]` along one coordinate, with one row a point."""
    return -0.5 * ((points[:, None] - nodes) / h) ** 2 - math.log(h * math.sqrt(2 * math.pi))


def kernel(points: np.ndarray, nodes: np.ndarray, h: float) -> np.ndarray:
    """`K((x - node) / h) / h` along one coordinate, with one row a point."""
    logs = log_kernel(points, nodes, h)
    # Subnormal numbers slow the exponential and the matrix products that follow many times over.
    return np.exp(logs, out=np.zeros_like(logs), where=logs > -600 - math.log(h))


def contract(values: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """For each point `p`, the sum over nodes of `values[i, j, ...] factors[0][p, i] factors[1][p, j] ...`."""
    result = factors[0] @ values.reshape(len(values), -1)
    for factor in factors[1:]:
        result = np.einsum("pi,pir->pr", factor, result.reshape(*factor.shape, -1))
    return result[:, 0]


def point_blocks(count: int, shape: tuple[int, ...]) -> Iterator[slice]:
    """Slices of the points that keep the temporaries of `contract` small."""
    return blocks(count, max(*shape, math.prod(shape[1:]) // 16))
