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
class Source:
    """Ensembles that share one have the same draws."""

    name: uuid.UUID = dataclasses.field(default_factory=uuid.uuid4)
    keys: np.ndarray | None = dataclasses.field(default=None, compare=False)
    """Those of the clusters."""
    parts: np.ndarray | None = dataclasses.field(default=None, compare=False)
    """u, of shape (clusters, axes of z)."""
    normal: np.ndarray | None = dataclasses.field(default=None, compare=False)
    """z, of shape (draws, axes)."""

    @classmethod
    def of(cls, numeric: Sample, influence: np.ndarray, root: np.ndarray, normal: np.ndarray) -> Source:
        """From each cluster's `influence` on the free parameters, and R."""
        assert numeric.clusters is not None and numeric.cluster_keys is not None
        one_row = np.unique(numeric.clusters, return_index=True)[1]
        sizes = np.linalg.norm(root, axis=1, keepdims=True) + 1e-300
        parts = np.linalg.lstsq(root / sizes, influence.T / sizes)[0].T
        return cls(keys=numeric.cluster_keys[one_row], parts=parts, normal=normal[:, : root.shape[1]])

    def shared_with(self, other: Source) -> tuple[np.ndarray, np.ndarray] | None:
        """For another fit with some of these clusters: where they stand among the clusters of each."""
        if self == other or self.keys is None or other.keys is None:
            return None
        _, own, others = np.intersect1d(self.keys, other.keys, return_indices=True)
        return (own, others) if len(own) else None

    def by_cluster(self, errors: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """From a quantity's errors, with a last axis of draws, to some clusters' parts of its error."""
        assert self.normal is not None and self.parts is not None
        slopes = errors @ self.normal / np.sqrt(len(self.normal))
        return np.asarray(slopes @ self.parts[clusters].T)
