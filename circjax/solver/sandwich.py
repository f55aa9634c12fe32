"""Covariances that rest on the rows' own scores, and so need neither the right family nor independent rows."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.sample import Sample
from circjax.data.tables import bin_shares, listed, strata
from circjax.errors import DataError, ModelError
from circjax.models.likelihood import row_log_likelihood
from circjax.models.rows import Rows, in_chunks
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array, is_traced, namespace
from circjax.numerics.programs import BRISK, program
from circjax.solver.search import Estimate


def _scores(structure: Structure, values: Array, rows: Rows) -> Array:
    def score(values: Array, row: Rows) -> Array:
        params = structure.named(values)
        return row_log_likelihood(row, structure.distribution(params, row.covariates))[0]

    loglik, slopes = jax.vmap(jax.value_and_grad(score), (None, 0))(
        values, jax.tree.map(lambda leaf: leaf[:, None], rows)
    )
    return jnp.column_stack([loglik, jnp.where(jnp.isfinite(slopes), slopes, 0.0)])


_scores_program = program(_scores, BRISK)


class RowScores(NamedTuple):
    slopes: Array
    """The derivative of each row's log-likelihood by each free parameter, unweighted."""
    excess: Array
    """What is random in each row's weight: all of it, or in a table of counts, what exceeds the expected count."""


def row_scores(structure: Structure, values: Array, data: Sample) -> RowScores:
    if structure.effects:
        raise ModelError(
            "A random effect already allows for its groups. Leave it out, or clusters= and covariance='sandwich'."
        )
    if is_traced(structure, values, data):
        return RowScores(_scores(structure, values, Rows.of(data))[:, 1:], data.weights)
    found = in_chunks(lambda rows: _scores_program(structure, values, rows), Rows.of(data))
    if data.clusters is None or (shares := bin_shares(data)) is None:
        return RowScores(found[:, 1:], data.weights)
    stratum, chances = strata(data), shares * np.exp(found[:, 0])
    totals, norms = (np.bincount(stratum, part)[stratum] for part in (data.weights * listed(data), chances))
    return RowScores(found[:, 1:], data.weights - totals * chances / np.maximum(norms, 1e-300))


def cluster_totals(values: Array, excess: Array, data: Sample) -> tuple[Array, Array]:
    """Each cluster's sum of some columns times the rows' `excess`, and the number of clusters."""
    weighted = excess[:, None] * values
    clusters: Array = data.clusters
    if namespace(values, excess, clusters) is np:
        number = np.unique(clusters, return_inverse=True)[1]
        totals = np.zeros((number.max() + 1, values.shape[1]))
        np.add.at(totals, number, weighted)
        return totals, np.count_nonzero(np.bincount(number, np.abs(excess)))
    number = jnp.unique(clusters, return_inverse=True, size=len(data))[1]
    sizes = jax.ops.segment_sum(data.weights, number, len(data))
    return jax.ops.segment_sum(weighted, number, len(data)), jnp.count_nonzero(sizes)


def independent_units(data: Sample, labels: Array) -> tuple[int, int]:
    """The number of clusters or groups, and how many of those are left over once the model has been fitted."""
    is_table = data.clusters is not None and bin_shares(data) is not None
    used = listed(data) if is_table else data.weights > 0
    first, number = np.unique(labels[used], return_index=True, return_inverse=True)[1:]
    designs = (values[used] for values in data.covariates.values() if values.ndim == 2)
    spent = max((int((design == design[first][number]).all(axis=0).sum()) for design in designs), default=1)
    if is_table and len(first) == used.sum():  # each stratum's total, and a direction and its concentration
        spent = len(np.unique(strata(data)[used])) + 2
    return len(first), max(len(first) - max(spent, 1), 1)


def score_products(scores: RowScores, data: Sample) -> Array:
    """The variance of the total score: from rows, or from clusters with a factor for how few they are."""
    if data.clusters is None:
        return scores.slopes.T @ (data.weights[:, None] * scores.slopes)
    totals, count = cluster_totals(*scores, data)
    spare = count - 1 if is_traced(data, scores) else independent_units(data, data.clusters)[1]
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
    return with_sandwich(structure, found, score_products(row_scores(structure, found.reached, data), data))
