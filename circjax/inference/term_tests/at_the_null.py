"""The test of a term, from the fit without it.

At that fit each row has a score u and an expected information v, by the argument that the term adds to. The test is
that of the term in the regression of the working response u / v on the argument's columns, with the weights v and with
its smooth terms and random effects. That is Rao's score test, with the variances taken from the rows. However weak the
direction, the scores are then only numbers without a pattern; and for concentrated data they are the residuals, so the
test is the F test of a linear mixed model. Clusters and weights get its sandwich, corrected for leverage.

The other arguments' parameters are taken as known, which can only make the test cautious.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from circjax.data.weights.tables import CountTable, listed
from circjax.inference.covariance.leverage import Leverage, LeverageBlock, Units
from circjax.inference.covariance.sandwich import RowScores, excess_over_fit, row_scores, score_products
from circjax.inference.result import Result
from circjax.inference.term_tests import references
from circjax.inference.term_tests.coefficients import Coefficients, effects_of
from circjax.inference.term_tests.mixed_model import MixedModel, RandomColumns, shares_between
from circjax.inference.term_tests.row_information import row_information
from circjax.likelihood.links.terms import Term
from circjax.numerics.groups import group_sums


class ScoreTest(NamedTuple):
    statistic: float
    p_value: float
    columns: int
    """How many the term has, tested or not."""
    dof: float
    """Of the variance that it rests on."""
    design_effect: float = 1.0


class _Columns(NamedTuple):
    """Some of an argument's, of shape (rows, count), with the diagonal of their penalty."""

    values: np.ndarray
    penalty: np.ndarray

    def only(self, chosen: np.ndarray) -> _Columns:
        return _Columns(self.values[:, chosen], self.penalty[chosen])

    @classmethod
    def joined(cls, *parts: _Columns) -> _Columns:
        return cls(*(np.concatenate(own, axis=-1) for own in zip(*parts, strict=True)))


class _Regression:
    """The working regression for one argument, on the rows that say something of it."""

    def __init__(self, fit: Result, null: Result, term: Term, tested: Coefficients) -> None:
        self.fit = fit
        self.null = null
        self.term = term
        self.tested = tested
        score, information = row_information(null, term)
        is_informative = information > 1e-9 * np.average(information, weights=fit.numeric.weights)
        self.used = np.asarray(listed(fit.numeric) if fit.is_design_based else fit.numeric.weights > 0) & is_informative
        self.data, self.score, self.information = fit.numeric[self.used], score[self.used], information[self.used]
        self.covariates, self.weights = self.data.covariates, self.data.weights * self.information

    @functools.cached_property
    def response(self) -> np.ndarray:
        """What the null fit's effects add to each row, and one step of scoring from there."""
        added = self.null.structure.with_effects(self.null.point, self.covariates).get(self.term.effects_key, 0.0)
        return np.asarray(added + self.score / self.information)

    def _splines(self, is_tested: bool) -> _Columns:
        """The others have the strengths that the fit chose, and the tested ones only the shape of their penalty."""
        structure = self.fit.settled_structure
        parts = [_Columns(np.zeros((len(self.data), 0)), np.zeros(0))]
        if (penalties := structure.penalties) is None:
            return parts[0]
        strengths = np.ones(len(penalties.members)) if is_tested else np.nan_to_num(penalties.strengths)
        diagonal = (strengths @ penalties.weights)[penalties.rank :]
        chosen = effects_of(structure, self.tested)
        for block in penalties.splines:
            if penalties.targets[block.target].key == self.term.effects_key:
                own = _Columns(self.covariates[block.design], diagonal[block.span])
                parts.append(own.only(chosen[block.span] == is_tested))
        return _Columns.joined(*parts)

    @functools.cached_property
    def _named(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns of the other named coefficients, orthonormal under the weights; and of the tested ones."""
        params = self.null.structure.fixed | self.null.point
        tangents = self.term.tangents(params, self.covariates, self.tested.named)
        is_free = np.array([p in self.null.structure.free for p in self.term.parameters], bool)
        others = tangents[:, is_free] / (np.sqrt(self.weights @ tangents[:, is_free] ** 2) + 1e-300)
        _, lengths, axes = np.linalg.svd(others * np.sqrt(self.weights)[:, None], full_matrices=False)
        is_spanned = lengths > 1e-10
        is_tested = np.array([p in self.tested.named for p in self.term.parameters], bool)
        return others @ axes[is_spanned].T / lengths[is_spanned], tangents[:, is_tested]

    def _less_fixed(self, columns: _Columns) -> _Columns:
        """Without what the other named coefficients account for, and without any column of which that is all."""
        fixed = self._named[0]
        left = columns.values - fixed @ (fixed.T @ (self.weights[:, None] * columns.values))
        is_left = self.weights @ left**2 > 1e-18 * (self.weights @ columns.values**2)
        return columns._replace(values=left).only(is_left)

    @functools.cached_property
    def random(self) -> list[RandomColumns]:
        penalties = self.fit.structure.penalties
        found = []
        for factor in () if penalties is None else penalties.factors:
            assert penalties is not None
            places = [
                j for j, b in enumerate(factor.blocks) if penalties.targets[b.target].key == self.term.effects_key
            ]
            if not places:
                continue
            columns = np.column_stack([penalties.column(factor, factor.blocks[j], self.covariates) for j in places])
            is_free = np.eye(len(places), dtype=bool)
            for _, intercept, slope in (one for one in factor.correlations if one.slope in places):
                pair = places.index(intercept), places.index(slope)
                columns[:, pair[1]] -= np.average(columns[:, pair[1]], weights=self.weights)
                is_free[max(pair), min(pair)] = True
            sizes = np.sqrt(np.average(columns**2, axis=0, weights=self.weights)) + 1e-300
            group = np.unique(self.covariates[factor.key], return_inverse=True)[1]
            found.append(RandomColumns(group, columns / sizes, is_free))
        return found

    def _dof_between(self, columns: np.ndarray) -> list[tuple[float, float]]:
        """For each grouping: the share of these columns that lies between its groups, and the dof of those."""
        whole = np.hstack([self._named[0], columns])
        whole = np.linalg.qr(whole * np.sqrt(self.weights)[:, None])[0] / np.sqrt(self.weights + 1e-300)[:, None]
        found = []
        for one in self.random:
            shares = shares_between(one, whole, self.weights)
            spent = np.sum(np.linalg.eigvalsh(shares) > 0.99) / one.columns.shape[1]
            found.append((float(np.diag(shares)[-columns.shape[1] :].mean()), max(one.groups - spent, 1.0)))
        return found

    def _units(self, columns: np.ndarray) -> float:
        """How many independent ones there are to show an effect along these columns."""
        counts = [
            one.groups for one, (share, _) in zip(self.random, self._dof_between(columns), strict=True) if share > 0.9
        ]
        clusters = [] if self.data.clusters is None else [len(np.unique(self.data.clusters))]
        return float(min([len(self.data), self.data.weights.sum(), *counts, *clusters]))

    def test(self) -> ScoreTest:
        fixed, tangents = self._named
        named = self._less_fixed(_Columns(tangents, np.zeros(tangents.shape[1])))
        smooth = self._splines(is_tested=True)
        size = len(smooth.penalty)
        smooth = self._less_fixed(smooth)
        if len(smooth.penalty):
            smooth = smooth.only(references.smoothest(smooth.penalty, self._units(smooth.values)))
        own = _Columns.joined(named, smooth)
        others = self._less_fixed(self._splines(is_tested=False))
        count = len(own.penalty)
        if not count:
            return ScoreTest(math.nan, math.nan, 0, math.nan)

        columns = np.column_stack([fixed, others.values, own.values, self.response])
        penalty = np.concatenate([np.zeros(fixed.shape[1]), others.penalty, np.zeros(count)])
        model = MixedModel(columns, self.weights, penalty, self.random, self.data.weights.sum())
        products, within = model.fitted

        # The tested columns and the response, less what all the others account for.
        first = len(penalty) - count
        adjustment = np.linalg.solve(products[:first, :first], products[:first, first:])
        reduced = products[first:, first:] - products[first:, :first] @ adjustment
        information = reduced[:-1, :-1]
        score = reduced[:-1, -1]
        adjusted, within = (part[:, first:] - part[:, :first] @ adjustment for part in (columns, within))
        residuals = within[:, -1] - within[:, :-1] @ np.linalg.solve(information, score)

        # The penalty is put on the scale of the information, whatever that of the scores.
        axes = references.weighted_axes(information, np.diag(own.penalty) * self.weights.mean(), size or None)
        statistic = float(np.sum((score @ axes) ** 2))
        plain = references.Scale.of(axes, information)
        left = max(float(reduced[-1, -1] - score @ np.linalg.solve(information, score)), 1e-300)
        dispersion, dof = self._dispersion(residuals, left, model.fixed_count, own.values)
        if not (self.fit.is_design_based or self.fit.covariance == "sandwich"):
            return ScoreTest(
                statistic / dispersion, plain.p_value(statistic / dispersion, dof), len(named.penalty) + size, dof
            )
        variance, dof = self._by_design(adjusted[:, :-1], within[:, :-1], residuals, within[:, -1], information @ axes)
        scale = references.Scale.of(axes, variance)
        effect = scale.mean / plain.mean
        p_value = scale.p_value(statistic, min(dof * scale.dimensions, self.fit.most_dof))
        return ScoreTest(statistic / effect, p_value, len(named.penalty) + size, dof, effect / dispersion)

    def _dispersion(self, residuals: np.ndarray, left: float, spent: int, columns: np.ndarray) -> tuple[float, float]:
        """phi and its degrees of freedom, from the residuals and their penalised sum of squares.

        Rows count by their information, since the score of one that says little is mostly 0 and seldom huge.
        """
        counts = self.data.weights
        squares = self.information * residuals**2
        spare = max(counts.sum() - spent, 1.0)
        emphasis = np.average(squares, weights=self.weights) / (np.average(squares, weights=counts) + 1e-300)
        evenness = self.weights.sum() ** 2 / (self.weights @ self.information) / counts.sum()
        between = self._dof_between(columns)
        share_within = 1 - max([0.0, *(share for share, _ in between)])
        inverse = share_within**2 / max(spare * evenness, 1.0) + sum(share**2 / dof for share, dof in between)
        return float(left / spare * emphasis), min(1 / inverse, spare)

    def _by_design(
        self, tested: np.ndarray, within: np.ndarray, residuals: np.ndarray, at_null: np.ndarray, contrasts: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The variance of the score between clusters, groups or weighted rows; and its degrees of freedom.

        Args:
            tested, within: The columns, and the same less their random effects.
            residuals, at_null: Those of the working response, with the term and without.
        """
        data = self.data
        fixed = self._named[0]
        design = np.hstack([fixed, tested])
        count = tested.shape[1]
        contrasts = np.pad(contrasts.T, ((0, 0), (fixed.shape[1], 0)))
        if data.clusters is None and not self.random:
            is_sampled = data.weighting is not None and not data.weighting.is_table[0]
            scores = RowScores(
                design * (self.information * (residuals if is_sampled else at_null))[:, None], data.weights
            )
            if is_sampled:
                units = Units.of_sampled_rows(data._replace(covariates={"": design}))
                block = LeverageBlock.of(np.arange(design.shape[1])[None], design, units)
                scores = scores._replace(leverage=Leverage(units, [block], np.full(design.shape[1], np.inf)))
            dof = min([self.fit.calibration_of_rows.dof, *(self.fit.calibration_of(p).dof for p in self.tested.named)])
            return np.asarray(score_products(scores, data))[-count:, -count:], max(float(dof), 1.0)

        # In a table of counts, what is random is each bin's excess over the count that was expected of it.
        table = CountTable.of(self.fit.numeric)
        beyond = 0.0
        if table.is_table:
            loglik = row_scores(self.null.structure, self.null.values, self.fit.numeric).loglik
            beyond = (excess_over_fit(self.fit.numeric, table, loglik)[self.used] - data.weights) * self.score
        groups = None
        emphasis = self.information
        if self.random:
            groups = self.random[-1].group, self.random[-1].groups
            sizes = group_sums(self.weights, *groups)[groups[0]] + 1e-300
            emphasis = emphasis / sizes

        def variance_from(residuals: np.ndarray) -> tuple[np.ndarray, Leverage]:
            pulls = (self.weights * residuals + beyond)[:, None]
            totals = design * pulls
            if groups is not None:  # what lies between the groups is shared out among their rows
                of_groups = group_sums((tested - within) * pulls, *groups)[groups[0]]
                totals[:, -count:] = within * pulls + of_groups * (self.weights / sizes)[:, None]
            labels = data.clusters if data.clusters is not None or groups is None else groups[0]
            assert labels is not None
            leverage = references.leverage_on(design, data, labels, emphasis, totals[:, None])
            scores = RowScores(totals, np.ones(len(data)), leverage, groups=groups)
            return np.asarray(score_products(scores, data))[-count:, -count:], leverage

        variance, leverage = variance_from(residuals)
        if leverage.blocks[0].rests_on_one(contrasts).any():  # the term has left that cluster no residual
            variance = variance_from(at_null)[0]
        return variance, references.degrees_of_freedom(leverage, contrasts)


def score_test(fit: Result, null: Result, term: Term, tested: Coefficients) -> ScoreTest:
    """That the `tested` coefficients, which all act on this term, are 0. `null` is the fit without them."""
    with np.errstate(all="ignore"):
        return _Regression(fit, null, term, tested).test()
