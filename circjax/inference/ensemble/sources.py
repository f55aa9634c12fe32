"""The fit that a quantity's error comes from, and how the errors of two fits vary together if they share clusters.

A fit's draws are its estimate plus R z, with z standard normal. Its own error is a sum over its clusters, each with a
part u_g in the same coordinates. A quantity with the slopes b in z has the error sum_g b'u_g, so two quantities of
different fits have the covariance sum_g (b'u_g) (c'v_g) over the clusters in both (Weesie, 1999).
"""

from __future__ import annotations

import dataclasses
import uuid

import numpy as np

from circjax.data.sample import Sample


@dataclasses.dataclass(frozen=True)
class ErrorSource:
    """Ensembles that share one have the same draws."""

    name: uuid.UUID = dataclasses.field(default_factory=uuid.uuid4)
    keys: np.ndarray | None = dataclasses.field(default=None, compare=False)
    """Those of the clusters."""
    parts: np.ndarray | None = dataclasses.field(default=None, compare=False)
    """u, of shape (clusters, axes of z)."""
    normal: np.ndarray | None = dataclasses.field(default=None, compare=False)
    """z, of shape (draws, axes)."""

    @classmethod
    def of(cls, numeric: Sample, influence: np.ndarray, root: np.ndarray, normal: np.ndarray) -> ErrorSource:
        """From each cluster's `influence` on the free parameters, and R."""
        assert numeric.clusters is not None and numeric.cluster_keys is not None
        one_row = np.unique(numeric.clusters, return_index=True)[1]
        sizes = np.linalg.norm(root, axis=1, keepdims=True) + 1e-300
        parts = np.linalg.lstsq(root / sizes, influence.T / sizes)[0].T
        return cls(keys=numeric.cluster_keys[one_row], parts=parts, normal=normal[:, : root.shape[1]])

    def may_vary_with(self, other: ErrorSource) -> bool:
        if self.keys is None or other.keys is None:
            return self == other
        return bool(np.isin(self.keys, other.keys).any())

    def slopes(self, errors: np.ndarray) -> np.ndarray:
        """b, from a quantity's errors."""
        assert self.normal is not None
        return np.asarray(errors @ self.normal / np.sqrt(len(self.normal)))


def covariance(one: ErrorSource, first: np.ndarray, other: ErrorSource, second: np.ndarray) -> np.ndarray:
    """Of two quantities, from their errors under two fits that may vary together. Those have a last axis of draws."""
    if one == other:
        return np.asarray(np.sum(first * second, axis=-1))
    assert one.keys is not None and one.parts is not None and other.keys is not None and other.parts is not None
    _, own, others = np.intersect1d(one.keys, other.keys, return_indices=True)
    b = one.slopes(first)
    c = other.slopes(second)
    linear = np.sum((b @ one.parts[own].T) * (c @ other.parts[others].T), axis=-1)

    # What is not linear in z is mostly quadratic, and so correlates as the square of the rest (Mehler's formula).
    squares = [np.sum(part**2, axis=-1) for part in (b, c, first, second)]
    correlation = np.clip(linear / np.sqrt(squares[0] * squares[1] + 1e-300), -1.0, 1.0)
    rest = np.maximum(squares[2] - squares[0], 0.0) * np.maximum(squares[3] - squares[1], 0.0)
    return np.asarray(linear + correlation * abs(correlation) * np.sqrt(rest))
