"""Covariances that rest on the rows' own scores, and so need neither the right family nor independent rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.sample import Sample
from circjax.data.weights.tables import CountTable, listed
from circjax.data.weights.weighting import about_fit
from circjax.effects.integrators import marginal
from circjax.effects.penalties import Target
from circjax.effects.smoothing.dispersion import ClusterScores
from circjax.effects.smoothing.outcome import common_dispersion
from circjax.effects.smoothing.working import Working
from circjax.errors import DataError
from circjax.inference.covariance.leverage import Leverage, Units
from circjax.likelihood.layouts import in_chunks, padded
from circjax.likelihood.log_likelihood import row_log_likelihood
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Booleans, Floats, Reals, is_traced, namespace, select
from circjax.numerics.groups import equal_rows, group_sums, numbered
from circjax.numerics.logspace import log_sum
from circjax.numerics.matrices import lapack
from circjax.numerics.programs import BRISK, program
from circjax.solver.estimate import Estimate, all_values
from circjax.solver.refusals import has_one_cluster

# The design effect hardly depends on the curve, so it has settled after this many refits. Each is made only for a
# change by at least its factor here.
_NOTABLE = (1.1, 1.5)


class Refit(Protocol):
    def __call__(self, structure: Structure, *, start: Floats) -> Estimate: ...


_Round = tuple[Structure, Estimate]


def _targets(structure: Structure) -> tuple[Target, ...]:
    """Those of the effects that are fitted under a penalty."""
    return () if structure.smoothing is None else structure.smoothing.targets


def _scores(structure: Structure, values: Floats, rows: Rows) -> Floats:
    """For each row: its log-likelihood, and its derivatives by the free parameters and then the targets of effects."""
    targets = _targets(structure)
    covariates = structure.with_effects(structure.named(values), rows.covariates)

    def score(free: Floats, offsets: list[Floats], row: Rows) -> Floats:
        own = row.covariates | {target.key: offset for target, offset in zip(targets, offsets, strict=True)}
        return row_log_likelihood(row, structure.distribution(structure.named(free), own))[0]

    by_row = jax.tree.map(lambda leaf: leaf[:, None], ([covariates[target.key] for target in targets], rows))
    differentiate = jax.vmap(jax.value_and_grad(score, argnums=(0, 1)), (None, 0, 0))
    loglik, (by_free, by_targets) = differentiate(values[: len(structure.free)], *by_row)
    gradients = jnp.hstack([by_free, *(one.reshape(len(loglik), -1) for one in by_targets)])
    return jnp.column_stack([loglik, jnp.where(jnp.isfinite(gradients), gradients, 0.0)])


def _marginal_scores(structure: Structure, values: Floats, rows: Rows) -> Floats:
    """`_scores` under a quadrature, where each group's add up to its own.

    A row's score is taken with its group's effect at the posterior mean, which follows the parameters. What that
    leaves of the group's score is shared out by weight.
    """
    targets = _targets(structure)
    free = values[: len(structure.free)]
    rows = rows.replace(covariates=structure.with_effects(structure.named(values), rows.covariates))
    group, room = marginal.groups_of(structure, rows)

    def of_groups_and_rows(free: Floats) -> tuple[tuple[Floats, Floats], Floats]:
        nodes = marginal.adapted_nodes(structure, structure.named(free), rows)
        terms = marginal.terms_at(structure, structure.named(free), rows, nodes.moments(nodes.standard)[0])
        return (log_sum(nodes.log_mass), terms), terms

    def total(offsets: dict[str, Floats]) -> Floats:
        moved = rows.replace(covariates=rows.covariates | offsets)
        return marginal.marginal_log_likelihood(structure, structure.named(free), moved).sum()

    (of_groups, of_rows), loglik = jax.jacfwd(of_groups_and_rows, has_aux=True)(free)
    of_rows = jnp.nan_to_num(of_rows)
    left = of_groups - group_sums(rows.weights[:, None] * of_rows, group, room)
    by_free = of_rows + (left / group_sums(rows.weights, group, room)[:, None])[group]
    by_targets = jax.grad(total)({target.key: rows.covariates[target.key] for target in targets}) if targets else {}
    unweighted = (by_targets[target.key].reshape(len(group), -1) / rows.weights[:, None] for target in targets)
    gradients = jnp.hstack([by_free, *unweighted])
    return jnp.column_stack([loglik, jnp.where(jnp.isfinite(gradients), gradients, 0.0)])


_scores_program, _marginal_scores_program = program(_scores, BRISK), program(_marginal_scores, BRISK)


class RowScores(NamedTuple):
    gradients: Floats
    """The derivative of each row's log-likelihood by each free parameter, unweighted."""
    excess: Floats
    """What is random in each row's weight: all of it, or in a table of counts, what exceeds the expected count."""
    leverage: Leverage | None = None
    """That of the clusters, or of rows with sampling weights."""
    by_targets: Sequence[Floats] = ()
    """Its derivatives by each target of effects, of shape (rows, values)."""
    loglik: Floats = np.zeros(())
    """Each row's, unweighted."""
    groups: tuple[Floats, int] | None = None
    """Under a quadrature, each row's group and the room for them."""


def row_scores(structure: Structure, values: Floats, data: Sample) -> RowScores:
    """At `values` as `Structure.named` takes them, with any effects."""
    if is_traced(structure, values, data):
        data = jax.tree.map(jnp.asarray, data)
        found = (_marginal_scores if structure.is_marginal else _scores)(structure, values, Rows.of(data))
    elif structure.is_marginal:
        found = np.asarray(_marginal_scores_program(structure, values, padded(Rows.of(data))))[: len(data)]
    else:
        found = in_chunks(lambda rows: _scores_program(structure, values, rows), Rows.of(data))
    xp = namespace(found)
    targets = _targets(structure)
    edges = np.cumsum([len(structure.free), *(target.size for target in targets)])
    loglik = found[:, 0]
    (gradients, *by_targets) = xp.split(found[:, 1:], edges[:-1], axis=1)
    if structure.is_marginal:
        return _among_groups(structure, RowScores(gradients, data.weights, None, by_targets, loglik), data)
    if data.clusters is None:
        leverage = None
        if data.weighting is not None and (is_traced(data) or not data.weighting.is_table[0]):
            leverage = Leverage.of(structure, data, Units.of_sampled_rows(data), gradients, data.weights)
        return RowScores(gradients, data.weights, leverage, by_targets, loglik)
    table = CountTable.of(data)
    excess = excess_over_fit(data, table, loglik)
    leverage = Leverage.of(structure, data, Units.of(data, data.clusters, table), gradients, excess)
    return RowScores(gradients, excess, leverage, by_targets, loglik)


def _among_groups(structure: Structure, scores: RowScores, data: Sample) -> RowScores:
    """The groups of a quadrature are units of their own, and each says about as much as another."""
    group, room = marginal.groups_of(structure, Rows.of(data))
    units = Units.of(data, group if data.clusters is None else data.clusters, CountTable.of(data))
    sizes = group_sums(units.weights, group, room)[group]
    units = units._replace(weights=units.weights / namespace(sizes).where(sizes > 0, sizes, 1.0))
    leverage = Leverage.of(structure, data, units, scores.gradients, scores.excess)
    return scores._replace(leverage=leverage, groups=(group, room))


def excess_over_fit(data: Sample, table: CountTable, loglik: Floats) -> Floats:
    """The rows' weights, less their expected values if they are a table."""
    xp = namespace(loglik, data.weights)
    chances = table.share * xp.exp(xp.where(table.is_table & listed(data), loglik, 0.0))
    totals, norms = (group_sums(part, table.stratum, table.room) for part in (data.weights * listed(data), chances))
    expected = chances * (totals / xp.where(norms > 0, norms, 1.0))[table.stratum]
    return data.weights - xp.where(table.is_table, expected, 0.0)


def _of_independent_rows(scores: RowScores, data: Sample) -> Floats:
    """The sum of Var(w) s s' over the rows' scores s."""
    gradients = scores.gradients
    weighting = data.weighting
    variances = data.weights if weighting is None else data.weights * weighting.dispersion
    plain = gradients.T @ (variances[:, None] * gradients)
    if scores.leverage is None:
        return plain
    units = scores.leverage.units
    stretched = scores.leverage.stretched(gradients)
    corrected = stretched.T @ (variances[:, None] * stretched) * (units.present / units.spare).astype(plain.dtype)
    return namespace(plain).where(weighting.is_table[0], plain, corrected)


def cluster_totals(values: Floats, excess: Floats, data: Sample) -> tuple[Floats, Floats]:
    """Each cluster's sum of some columns times the rows' `excess`, and the number of clusters."""
    number, room = numbered(data.clusters)
    count = namespace(excess, number).count_nonzero(group_sums(abs(excess), number, room))
    return group_sums(excess[:, None] * values, number, room), count


def _of_clusters(scores: RowScores) -> Floats:
    """Each cluster's score, with factors for their number and its leverage, of shape (clusters, free parameters)."""
    assert scores.leverage is not None
    units = scores.leverage.units
    xp = namespace(scores.gradients)
    totals = group_sums(scores.excess[:, None] * scores.gradients, units.number, units.room)
    is_used = group_sums(units.weights, units.number, units.room) > 0
    # Under a penalty the scores do not add up to 0.
    centred = scores.leverage.stretched(totals - is_used[:, None] * totals.sum(axis=0) / xp.maximum(units.present, 1))
    return centred * xp.sqrt(units.present / units.spare).astype(centred.dtype)


def score_products(scores: RowScores, data: Sample) -> Floats:
    """The variance of the total score, from the clusters or else from the rows."""
    if data.clusters is None and scores.groups is None:
        return _of_independent_rows(scores, data)
    totals = _of_clusters(scores)
    if data.clusters is None or scores.groups is None:
        return totals.T @ totals

    # Rows of one group in different clusters vary together too (Cameron, Gelbach and Miller, 2011).
    weighted = scores.excess[:, None] * scores.gradients
    cells = equal_rows([data.clusters, scores.groups[0]], len(data))
    of_groups, of_cells = (group_sums(weighted, *labels) for labels in (scores.groups, cells))
    products = totals.T @ totals + of_groups.T @ of_groups - of_cells.T @ of_cells
    xp = namespace(products)
    sizes = xp.sqrt(xp.sum(totals**2, axis=0) + xp.sum(of_groups**2, axis=0)) + 1e-30
    variances, axes = lapack.eigh(_held(products / sizes / sizes[:, None]))
    lacking = sizes[:, None] * axes * xp.sqrt(xp.maximum(-variances, 0.0))
    return products + lacking @ lacking.T


def _held(values: Floats) -> Floats:
    return jax.lax.stop_gradient(values) if is_traced(values) else values


def check_clusters(data: Sample) -> None:
    if has_one_cluster(data):
        raise DataError("All the rows are in one cluster, so nothing shows how much they vary. Give finer clusters=.")


class _Variation(NamedTuple):
    """How much the equations that a fit solves would vary between data sets. Any effects are profiled out."""

    data: Sample
    """With a table's dispersion as the fit shows it."""
    scores: RowScores
    products: Floats
    """The variance of the total score."""
    of_priors: Floats | float
    """That of the penalty's gradient, if the truth were drawn from the prior. It is the allowance for bias."""
    of_effects: Floats | float
    """For each penalty on effects, how many rows count as one."""

    @classmethod
    def of(cls, structure: Structure, found: Estimate, data: Sample) -> _Variation:
        scores = row_scores(structure, all_values(structure, found), data)
        penalties = structure.smoothing
        if data.weighting is not None and data.clusters is None:
            likelihoods = namespace(scores.loglik).exp(scores.loglik)
            data = about_fit(data, likelihoods, structure.df if found.smoothing is None else None)
        if found.smoothing is None or penalties is None:
            return cls(data, scores, score_products(scores, data), 0.0, 1.0)
        xp = namespace(scores.gradients)
        quadratic = found.smoothing.quadratic
        weight = data.weights.sum()
        carried = structure.roughness_matrix.T
        of_effects: Reals = 1.0
        if penalties.targets:
            working = Working(structure, quadratic, weight)
            following = working.following(working.as_fitted)
            if data.clusters is not None:
                by_cluster = ClusterScores.of(penalties, [scores.excess[:, None] * w for w in scores.by_targets], data)
                of_effects = by_cluster.design_effects(penalties, quadratic, weight)
                # An effect that lies within a cluster varies with it, and its score and its prior's cancel.
                following = following * ~by_cluster.is_within_one[:, None]
            pairs = zip(penalties.offsets(following.T, data.covariates), scores.by_targets, strict=True)
            scores = scores._replace(gradients=scores.gradients + sum(xp.einsum("mna,na->nm", *pair) for pair in pairs))
            carried = xp.vstack([carried, following])
        variances = (found.smoothing.strengths * penalties.dispersion) @ penalties.weights
        of_priors = carried.T @ (variances[:, None] * carried)
        return cls(data, scores, score_products(scores, data), of_priors, of_effects)

    def design_effect(self, structure: Structure, found: Estimate) -> Floats:
        """How many rows count as one, on average over the named parameters or a curve's effective ones."""
        if found.smoothing is None or (penalties := structure.smoothing) is None:
            return namespace(found.cov, self.products).nansum(found.local_cov * self.products) / max(structure.df, 1)
        rough = structure.roughness_matrix
        inverse = found.smoothing.inverse
        diagonal = found.smoothing.strengths @ penalties.weights[:, : penalties.rank]
        count = structure.df - sum(p in structure.free and p in structure.chosen_apart for p in structure.spreads)
        return (inverse * self.products).sum() / (max(count, 1) - (diagonal * rough * (inverse @ rough)).sum())


def _for_clusters(
    structure: Structure, found: Estimate, variation: _Variation, notable: Reals
) -> tuple[Structure, Booleans]:
    """The model with its rows counted by the design effects, to start where this fit ended; and whether that is news.

    A strength that was given stays, and only the allowance for bias follows the design effect.
    """
    penalties = structure.smoothing
    xp = namespace(variation.products)
    assert penalties is not None and found.smoothing is not None
    of_named = xp.maximum(xp.nan_to_num(variation.design_effect(structure, found), nan=1.0), 1.0)
    wanted = xp.where(xp.any(penalties.weights[:, : penalties.rank] > 0, axis=1), of_named, variation.of_effects)
    ratios = xp.append(
        wanted / penalties.dispersion, of_named / structure.dispersion if structure.has_free_shape else 1.0
    )
    is_news = found.converged & (abs(xp.log(ratios)).max() > xp.log(notable))
    ratios = xp.where(is_news, ratios, 1.0)
    leaves = {
        "strengths": found.smoothing.strengths,
        "dispersion": penalties.dispersion * ratios[:-1],
        "effects": found.smoothing.effects,
    }
    # A plain float keeps the fit's program.
    dispersion = structure.dispersion * ratios[-1]
    dispersion = type(structure.dispersion)(dispersion) if xp is np else dispersion
    structure = structure.with_smoothing(dataclasses.replace(penalties, **leaves))
    return dataclasses.replace(structure, dispersion=dispersion), is_news


def _smoothed_for_clusters(
    structure: Structure, found: Estimate, data: Sample, refit: Refit
) -> tuple[Structure, Estimate, _Variation]:
    """Clusters say less than their rows, so the smoothing parameters are chosen again."""

    def again(structure: Structure, start: Floats) -> Estimate:
        of_search = {name: getattr(found, name) for name in ("passed_over", "lead", "unsure", "starts")}
        return dataclasses.replace(refit(structure, start=start), **of_search)

    def next_round(number: int, state: _Round) -> _Round:
        """As for the strengths themselves, derivatives hold the dispersions at what was chosen."""
        held = jax.lax.stop_gradient(state)
        variation = _Variation.of(*held, jax.lax.stop_gradient(data))
        new, is_news = _for_clusters(*held, variation, jnp.array(_NOTABLE)[number])
        new = dataclasses.replace(state[0], penalties=new.penalties, dispersion=new.dispersion)
        return select(is_news, (new, again(new, held[1].reached)), state)

    is_smoothed = data.clusters is not None and found.smoothing is not None
    if is_smoothed and is_traced(found):  # in a loop the search is compiled once for all the rounds
        state = jax.tree.map(lambda leaf: jnp.asarray(leaf, found.loglik.dtype), structure), found
        structure, found = jax.lax.fori_loop(0, len(_NOTABLE), next_round, state)
        return structure, found, _Variation.of(structure, found, data)
    variation = _Variation.of(structure, found, data)
    for notable in _NOTABLE if is_smoothed else ():
        new, is_news = _for_clusters(structure, found, variation, notable)
        if not is_news:
            break
        structure, found = new, again(new, found.reached)
        variation = _Variation.of(structure, found, data)
    return structure, found, variation


class Sandwich(NamedTuple):
    """A fit of one data set, with what its rows or clusters say of its variance."""

    structure: Structure
    """With the dispersions that the clusters call for."""
    plain: Estimate
    """With the covariance that the likelihood itself gives."""
    variation: _Variation

    @classmethod
    def of(cls, structure: Structure, found: Estimate, data: Sample, refit: Refit | None = None) -> Sandwich:
        """`refit` is the search that made `found`. A penalised fit with clusters needs it."""
        if refit is None:
            return cls(structure, found, _Variation.of(structure, found, data))
        return cls(*_smoothed_for_clusters(structure, found, data, refit))

    @property
    def leverage(self) -> Leverage | None:
        return self.variation.scores.leverage

    @property
    def design_effect(self) -> Floats:
        return self.variation.design_effect(self.structure, self.plain)

    @property
    def _bread(self) -> Floats:
        found = self.plain
        return namespace(found.cov).nan_to_num(found.local_cov if found.smoothing is None else found.smoothing.inverse)

    @property
    def influence(self) -> Floats | None:
        """Each cluster's part of the estimate's error, of shape (clusters, free parameters)."""
        return None if self.variation.data.clusters is None else _of_clusters(self.variation.scores) @ self._bread

    @property
    def estimate(self) -> Estimate:
        """With the covariance I^-1 Var(score) I^-1 (Jammalamadaka and Mangalam, Theorem 3.2).

        It keeps the allowances for a penalty's bias, for the choice of the strengths, and for a slope's turns. A random
        effect's standard deviation keeps at least its own variance: the sandwich would rest on the fourth moment of the
        groups' effects, which a few groups nearly always understate.
        """
        found = self.plain
        variation = self.variation
        xp = namespace(found.cov, variation.products)
        bread = self._bread
        cov = bread @ (variation.products + variation.of_priors) @ bread
        cov = cov + xp.nan_to_num(found.cov - common_dispersion(self.structure) * bread)
        is_spread = np.array([p in self.structure.spreads for p in self.structure.free], bool)
        cov = cov + xp.diag(is_spread * xp.maximum(xp.nan_to_num(xp.diag(found.cov - cov)), 0.0))
        unknown = xp.isnan(found.cov)
        if self.leverage is not None:
            unknown = unknown | self.leverage.rests_on_one | self.leverage.rests_on_one[:, None]
        return dataclasses.replace(found, cov=xp.where(unknown, xp.nan, cov))


def needs_sandwich(structure: Structure, data: Sample) -> bool:
    """Whether the rows are no independent events. Under a quadrature, weights count only through their scale."""
    return data.clusters is not None or (data.weighting is not None and not structure.is_marginal)
