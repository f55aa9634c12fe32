"""Covariances that rest on the rows' own scores, and so need neither the right family nor independent rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.sample import Sample
from circjax.data.tables import CountTable, listed
from circjax.errors import DataError, ModelError
from circjax.models.layouts import in_chunks
from circjax.models.likelihood import row_log_likelihood
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.arrays import Booleans, Floats, is_traced, namespace
from circjax.numerics.groups import group_sums, numbered
from circjax.numerics.programs import BRISK, program
from circjax.solver.estimate import Estimate
from circjax.solver.leverage import Leverage

# The design effect hardly depends on the curve, so it has settled after this many refits.
_ROUNDS = 2

Refit = Callable[[Structure], Estimate]
_Round = tuple[Floats | float, Estimate]
"""A dispersion, and the fit with it."""


def _scores(structure: Structure, values: Floats, rows: Rows) -> Floats:
    def score(values: Floats, row: Rows) -> Floats:
        params = structure.named(values)
        return row_log_likelihood(row, structure.distribution(params, row.covariates))[0]

    loglik, gradients = jax.vmap(jax.value_and_grad(score), (None, 0))(
        values, jax.tree.map(lambda leaf: leaf[:, None], rows)
    )
    return jnp.column_stack([loglik, jnp.where(jnp.isfinite(gradients), gradients, 0.0)])


_scores_program = program(_scores, BRISK)


class RowScores(NamedTuple):
    gradients: Floats
    """The derivative of each row's log-likelihood by each free parameter, unweighted."""
    excess: Floats
    """What is random in each row's weight: all of it, or in a table of counts, what exceeds the expected count."""
    leverage: Leverage | None = None
    """That of the clusters, if there are any."""


def row_scores(structure: Structure, values: Floats, data: Sample) -> RowScores:
    check_no_effects(structure)
    if is_traced(structure, values, data):
        data = jax.tree.map(jnp.asarray, data)
        found = _scores(structure, values, Rows.of(data))
    else:
        found = in_chunks(lambda rows: _scores_program(structure, values, rows), Rows.of(data))
    loglik, gradients = found[:, 0], found[:, 1:]
    if data.clusters is None:
        return RowScores(gradients, data.weights)
    xp, table = namespace(found), CountTable.of(data)
    chances = table.share * xp.exp(xp.where(table.is_table & listed(data), loglik, 0.0))
    totals, norms = (group_sums(part, table.stratum, table.room) for part in (data.weights * listed(data), chances))
    expected = chances * (totals / xp.where(norms > 0, norms, 1.0))[table.stratum]
    excess = data.weights - xp.where(table.is_table, expected, 0.0)
    return RowScores(gradients, excess, Leverage.of(structure, data, table, gradients))


def check_no_effects(structure: Structure) -> None:
    if structure.effects:
        raise ModelError(
            "A random effect already allows for its groups. Leave it out, or clusters= and covariance='sandwich'."
        )


def cluster_totals(values: Floats, excess: Floats, data: Sample) -> tuple[Floats, Floats]:
    """Each cluster's sum of some columns times the rows' `excess`, and the number of clusters."""
    number, room = numbered(data.clusters)
    count = namespace(excess, number).count_nonzero(group_sums(abs(excess), number, room))
    return group_sums(excess[:, None] * values, number, room), count


def score_products(scores: RowScores, data: Sample) -> Floats:
    """The variance of the total score: from rows, or from clusters with factors for their number and leverage."""
    if scores.leverage is None:
        return scores.gradients.T @ (data.weights[:, None] * scores.gradients)
    units, xp = scores.leverage.units, namespace(scores.gradients)
    totals = group_sums(scores.excess[:, None] * scores.gradients, units.number, units.room)
    is_used = group_sums(units.weights, units.number, units.room) > 0
    # Under a penalty the scores do not add up to 0.
    centred = scores.leverage.stretched(totals - is_used[:, None] * totals.sum(axis=0) / xp.maximum(units.present, 1))
    return centred.T @ centred * (units.present / units.spare).astype(centred.dtype)


def has_one_cluster(data: Sample) -> Booleans | bool:
    """For each data set, whether all its rows are in one cluster."""
    if data.clusters is None:
        return False
    xp, used = namespace(data.clusters, data.weights), data.weights > 0
    first = xp.take_along_axis(data.clusters, xp.argmax(used, axis=-1, keepdims=True), axis=-1)
    return ~xp.any(used & (data.clusters != first), axis=-1)


def check_clusters(data: Sample) -> None:
    if has_one_cluster(data):
        raise DataError("All the rows are in one cluster, so nothing shows how much they vary. Give finer clusters=.")


def _design_effect(found: Estimate, products: Floats, df: int = 1) -> Floats:
    """How many rows count as one, on average over the `df` parameters or a curve's effective ones."""
    if found.smoothing is None:
        return np.nansum(found.cov * products) / max(df, 1)
    return (found.smoothing.inverse * products).sum() / found.smoothing.df


def _smoothed_for_clusters(
    structure: Structure, found: Estimate, data: Sample, refit: Refit
) -> tuple[Structure, Estimate]:
    """Clusters say less than their rows, so a curve's penalty is chosen again with rows counted by the design effect.

    A penalty that was given stays, and only the curve's allowance for bias follows the design effect.
    """
    if data.clusters is None or found.smoothing is None:
        return structure, found

    def next_round(_: int, state: _Round) -> _Round:
        dispersion, found = state
        effect = _design_effect(found, score_products(row_scores(structure, found.reached, data), data))
        xp = namespace(effect)
        dispersion = xp.where(found.converged, xp.maximum(effect, 1.0), dispersion)[()]
        # As for the penalty itself, derivatives hold it at what was chosen. A plain float keeps the fit's program.
        dispersion = jax.lax.stop_gradient(dispersion) if is_traced(dispersion) else float(dispersion)
        return dispersion, refit(dataclasses.replace(structure, dispersion=dispersion))

    state: _Round = structure.dispersion, found
    if is_traced(found):  # in a loop the search is compiled once for all the rounds
        state = jnp.asarray(state[0], found.loglik.dtype), found
        state = jax.lax.fori_loop(0, _ROUNDS, next_round, state)
    else:
        for number in range(_ROUNDS):
            state = next_round(number, state)
    return dataclasses.replace(structure, dispersion=state[0]), state[1]


class Sandwich(NamedTuple):
    """A fit of one data set, with what its rows or clusters say of its variance."""

    structure: Structure
    """With the dispersion that the clusters call for."""
    plain: Estimate
    """With the covariance that the likelihood itself gives."""
    leverage: Leverage | None
    products: Floats
    """The variance of the total score."""

    @classmethod
    def of(cls, structure: Structure, found: Estimate, data: Sample, refit: Refit) -> Sandwich:
        """`refit` is the search that made `found`."""
        structure, found = _smoothed_for_clusters(structure, found, data, refit)
        scores = row_scores(structure, found.reached, data)
        return cls(structure, found, scores.leverage, score_products(scores, data))

    @property
    def design_effect(self) -> Floats:
        return _design_effect(self.plain, self.products, self.structure.df)

    @property
    def estimate(self) -> Estimate:
        """With the covariance I^-1 Var(score) I^-1 (Jammalamadaka and Mangalam, Theorem 3.2).

        A smooth curve keeps its allowance for bias.
        """
        structure, found, smoothing = self.structure, self.plain, self.plain.smoothing
        xp = namespace(found.cov, self.products)
        bread = xp.nan_to_num(found.cov if smoothing is None else smoothing.inverse)
        cov = bread @ self.products @ bread
        if smoothing is not None:
            shrunk = bread @ structure.roughness_matrix
            assumed = structure.dispersion * (bread - smoothing.strength * shrunk @ shrunk.T)
            values, vectors = xp.linalg.eigh(xp.nan_to_num(found.cov) - assumed)
            cov = cov + (vectors * xp.maximum(values, 0.0)) @ vectors.T
        unknown = xp.isnan(found.cov)
        if self.leverage is not None:
            unknown = unknown | self.leverage.rests_on_one | self.leverage.rests_on_one[:, None]
        return dataclasses.replace(found, cov=xp.where(unknown, xp.nan, cov))


def allowing_for_clusters(structure: Structure, found: Estimate, data: Sample, refit: Refit) -> Estimate:
    return found if data.clusters is None else Sandwich.of(structure, found, data, refit).estimate
