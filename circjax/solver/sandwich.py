"""Covariances that rest on the rows' own scores, and so need neither the right family nor independent rows."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.sample import Sample
from circjax.errors import DataError, ModelError
from circjax.models.likelihood import row_log_likelihood
from circjax.models.rows import Rows, in_chunks
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array, is_traced, namespace
from circjax.numerics.programs import BRISK, program
from circjax.solver.search import Estimate


def _slopes(structure: Structure, values: Array, rows: Rows) -> Array:
    def score(values: Array, row: Rows) -> Array:
        params = dict(zip((p.name for p in structure.free), jnp.unstack(values), strict=True))
        return row_log_likelihood(row, structure.distribution(params, row.covariates))[0]

    slopes = jax.vmap(jax.grad(score), (None, 0))(values, jax.tree.map(lambda leaf: leaf[:, None], rows))
    return jnp.where(jnp.isfinite(slopes), slopes, 0.0)


_slopes_program = program(_slopes, BRISK)


def row_slopes(structure: Structure, values: Array, data: Sample) -> Array:
    """The derivative of each row's log-likelihood by each free parameter, unweighted."""
    if structure.effects:
        raise ModelError(
            "A random effect already allows for its groups. Leave it out, or clusters= and covariance='sandwich'."
        )
    if is_traced(structure, values, data):
        return _slopes(structure, values, Rows.of(data))
    return in_chunks(lambda rows: _slopes_program(structure, values, rows), Rows.of(data))


def cluster_totals(values: Array, data: Sample) -> tuple[Array, Array]:
    """Each cluster's weighted sum of some columns, and the number of clusters."""
    weighted, xp = data.weights[:, None] * values, namespace(values, data.weights, data.clusters)
    if xp is np:
        number = np.unique(data.clusters, return_inverse=True)[1]
        totals = np.zeros((number.max() + 1, values.shape[1]))
        np.add.at(totals, number, weighted)
        return totals, np.count_nonzero(np.bincount(number, data.weights))
    number = jnp.unique(data.clusters, return_inverse=True, size=len(data))[1]
    sizes = jax.ops.segment_sum(data.weights, number, len(data))
    return jax.ops.segment_sum(weighted, number, len(data)), jnp.count_nonzero(sizes)


def independent_units(data: Sample, labels: Array) -> tuple[int, int]:
    """The number of clusters or groups; and that less the design's columns that are constant within them."""
    used = data.weights > 0
    first, number = np.unique(labels[used], return_index=True, return_inverse=True)[1:]
    designs = (values[used] for values in data.covariates.values() if values.ndim == 2)
    between = max((int((design == design[first][number]).all(axis=0).sum()) for design in designs), default=1)
    return len(first), max(len(first) - max(between, 1), 1)


def score_products(slopes: Array, data: Sample) -> Array:
    """The variance of the total score: from rows, or from clusters with a factor for how few they are."""
    if data.clusters is None:
        return slopes.T @ (data.weights[:, None] * slopes)
    totals, count = cluster_totals(slopes, data)
    spare = count - 1 if is_traced(data, slopes) else independent_units(data, data.clusters)[1]
    # Under a penalty the scores do not add up to 0.
    return (totals.T @ totals - namespace(totals).outer(totals.sum(0), totals.sum(0)) / count) * count / spare


def check_clusters(data: Sample) -> None:
    if data.clusters is not None and len(np.unique(data.clusters[data.weights > 0])) < 2:
        raise DataError("All the rows are in one cluster, so nothing shows how much they vary. Give finer clusters=.")


def design_effect(found: Estimate, products: Array) -> Array:
    """On average over the effective parameters, how many rows count as one."""
    assert found.smoothing is not None
    return (found.smoothing.inverse * products).sum() / found.smoothing.df


def with_sandwich(structure: Structure, found: Estimate, products: Array) -> Estimate:
    """I^-1 `products` I^-1 (Jammalamadaka and Mangalam, Theorem 3.2). A smooth curve keeps its allowance for bias."""
    xp, smoothing = namespace(found.cov, products), found.smoothing
    bread = xp.nan_to_num(found.cov if smoothing is None else smoothing.inverse)
    cov = bread @ products @ bread
    if smoothing is not None:
        shrunk = bread @ structure.roughness_matrix
        assumed = structure.dispersion * (bread - smoothing.strength * shrunk @ shrunk.T)
        values, vectors = xp.linalg.eigh(xp.nan_to_num(found.cov) - assumed)
        cov = cov + (vectors * xp.maximum(values, 0.0)) @ vectors.T
    return dataclasses.replace(found, cov=xp.where(xp.isnan(found.cov), xp.nan, cov))


def allowing_for_clusters(structure: Structure, found: Estimate, data: Sample) -> Estimate:
    """For one data set."""
    if data.clusters is None:
        return found
    return with_sandwich(structure, found, score_products(row_slopes(structure, found.reached, data), data))
