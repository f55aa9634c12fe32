"""Resampling without a family: of events, weighted rows or whole clusters. And how much noise clusters add."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, stdtrit

from circjax.data.effort.of_rows import with_effort
from circjax.data.flags import Flag
from circjax.data.resampling import check_count, redrawn_weights, resampled_weights
from circjax.data.sample import Sample
from circjax.data.weights.tables import CountTable
from circjax.data.weights.weighting import without_model
from circjax.errors import DataError

_CELLS_AT_ONCE = 4_000_000
_ORDERS = 8


def _numbered(data: Sample) -> tuple[np.ndarray, int]:
    """Each row's cluster from 0, and how many there are. A cluster counts if it has events or was watched for them."""
    assert data.clusters is not None
    counts = data.weights > 0 if data.exposure is None else (data.weights > 0) | (data.exposure > 0)
    labels = np.unique(data.clusters[counts])
    if len(np.unique(data.clusters[data.weights > 0])) < 2:
        raise DataError("All the rows are in one cluster, so nothing shows how much they vary. Give finer clusters=.")
    return np.searchsorted(labels, data.clusters).clip(max=len(labels) - 1), len(labels)


def _times_drawn(data: Sample, seed: int, replicates: int) -> Iterator[np.ndarray]:
    """Batches of shape (resamples, rows). One cluster fewer is drawn than there are, which unbiases the variance."""
    check_count("replicates", replicates, 2)
    check_count("seed", seed, 0)
    number, count = _numbered(data)
    generator = np.random.default_rng(seed)
    batch = max(1, _CELLS_AT_ONCE // len(data))
    for done in range(0, replicates, batch):
        yield generator.multinomial(count - 1, np.full(count, 1 / count), min(batch, replicates - done))[:, number]


def bootstrap_weights(data: Sample, seed: int, replicates: int) -> Iterator[np.ndarray]:
    """Batches of the weights of resamples: of events, of weighted rows, or of whole clusters."""
    data = without_model(data)
    if data.clusters is not None:
        return (times * data.weights for times in _times_drawn(data, seed, replicates))
    if data.weighting is None:
        return resampled_weights(data.weights, seed, replicates)
    return redrawn_weights(data.weights, data.weighting.dispersion, seed, replicates)


def resamples(data: Sample, seed: int, replicates: int) -> Iterator[Sample]:
    """Bootstrap samples. A cluster takes its own effort with it, and a draw without any direction is passed over."""
    has_clusters = without_model(data).clusters is not None
    if has_clusters and data.effort is None and data.exposure is None and _is_cut_across_by_clusters(data):
        data = data._replace(exposure=np.ones(len(data)), flags=data.flags | np.int32(Flag.EFFORT))
    if not has_clusters or data.exposure is None:
        drawn = (data._replace(weights=w) for batch in bootstrap_weights(data, seed, replicates) for w in batch)
    else:
        drawn = (
            with_effort(data._replace(weights=times * data.weights, exposure=times * data.exposure))
            for batch in _times_drawn(data, seed, replicates)
            for times in batch
        )
    return (one for one in drawn if one.directed.any())


def _is_cut_across_by_clusters(data: Sample) -> bool:
    """Whether it is a table whose bins are listed equally often, but not within each cluster."""
    table = CountTable.of(data._replace(covariates={}))
    if data.clusters is None or not table.is_table or np.ptp(table.share) > 1e-9:
        return False
    return bool(np.bincount(data.clusters, data.width).min() < data.width @ table.share * (1 - 1e-6))


def percentile_level(data: Sample, level: float) -> float:
    """The share of the resamples to keep: where a variance is itself rough, as much as gives a t interval."""
    data = without_model(data)
    if data.clusters is None and data.weighting is None:
        return level
    dof = data.weighting.dof[0] if data.clusters is None else _numbered(data)[1] - 1
    return float(2 * ndtr(stdtrit(dof, (1 + level) / 2)) - 1)


def variance_ratio(data: Sample, per_row: np.ndarray, expected: np.ndarray | float) -> float:
    """How many rows count as one in the first few moments, when each is multiplied by `per_row`. At least 1.

    A bin that was fixed by design varies only about the count `expected` in it. For other rows that is 0.
    """
    if data.clusters is None:
        return 1.0
    number, count = _numbered(data)
    weights = data.weights * data.directed
    turns = np.nan_to_num(data.midpoint / data.period)
    width = np.nan_to_num(data.width / data.period)
    by_cluster = by_row = 0.0
    for order in range(1, _ORDERS + 1):
        vectors = np.sinc(order * width) * np.exp(2j * np.pi * order * turns)
        residuals = per_row * (vectors - np.average(vectors, weights=weights * per_row))
        by_row += weights @ np.abs(residuals) ** 2
        surplus = (weights - expected) * residuals
        by_cluster += sum(np.sum(np.bincount(number, part) ** 2) for part in (surplus.real, surplus.imag))
    return max(float(by_cluster * count / (count - 1) / max(by_row, 1e-300)), 1.0)
