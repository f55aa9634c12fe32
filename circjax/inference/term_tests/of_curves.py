"""The test of a term in a curve's shape, from the full fit.

A curve's log density is linear in its coefficients, so its likelihood is regular however weak the signal, and needs no
second fit. The term's penalty is taken out again, which leaves its score and information with all else allowed for.
"""

from __future__ import annotations

import numpy as np

from circjax.effects.smoothing.working import Working
from circjax.inference.between_groups import widest
from circjax.inference.covariance.sandwich import RowScores, row_scores, score_products
from circjax.inference.result import Result
from circjax.inference.term_tests import references
from circjax.inference.term_tests.coefficients import Coefficients, TermTest, effects_of
from circjax.inference.wald import Calibration

# Of a factor with more effects than this, the first groups alone are tested.
_MOST_EFFECTS_TESTED = 1200
# A smooth term's design effect is taken on so many harmonics, on which most of its test rests.
_HARMONICS = 2


def _between_clusters(fit: Result, is_tested: np.ndarray) -> tuple[float, Calibration] | None:
    """For a smooth term, its design effect and the degrees of freedom of that, with the clusters' leverage."""
    structure = fit.structure
    penalties = fit.structure.smoothing
    data = fit.numeric
    assert penalties is not None
    blocks = [block for block in penalties.splines if is_tested[block.span].any()]
    if data.clusters is None or not blocks:
        return None
    block = blocks[0]
    fixed = data.covariates[structure.terms[0].key]
    roughness = np.asarray(penalties.weights).sum(axis=0)[penalties.rank + block.first :][: block.columns]
    own = np.flatnonzero(is_tested[block.first :][: block.columns])
    columns = data.covariates[block.design][:, own[references.smoothest(roughness[own], 0)]]
    root = np.sqrt(data.weights)[:, None]
    columns = columns - fixed @ np.linalg.lstsq(fixed * root, columns * root)[0]
    design = np.hstack([fixed, columns])
    count = columns.shape[1]

    found = row_scores(structure, fit.values, data)
    by_values = np.hstack([found.by_targets[one.target][:, list(one.values[:_HARMONICS])] for one in blocks])
    totals = (found.excess[:, None] * by_values)[:, :, None] * design[:, None]
    leverage = references.leverage_on(design, data, data.clusters, np.ones(len(data)), np.asarray(totals))
    products = score_products(RowScores(totals.reshape(len(data), -1), np.ones(len(data)), leverage), data)
    clustered = np.diag(products).reshape(totals.shape[1:])[:, -count:].sum()
    independent = data.weights @ (np.sum(by_values**2, axis=1) * np.sum(columns**2, axis=1))
    dof = references.degrees_of_freedom(leverage, (design.T * data.weights @ columns).T)
    return float(clustered / independent), Calibration(dof, 1.0, int(leverage.units.present))


def curve_test(fit: Result, tested: Coefficients) -> TermTest:
    structure = fit.structure
    smoothing = fit.estimate.smoothing
    assert smoothing is not None
    working = Working(structure, smoothing.quadratic, fit.numeric.weights.sum())
    penalties = working.penalties
    normal = working.as_fitted
    rough = np.asarray(structure.roughness_matrix)
    is_effect = effects_of(structure, tested)[: penalties.size]
    effects = np.flatnonzero(is_effect)[:_MOST_EFFECTS_TESTED]
    # A curve's own penalty ties its columns together, so they are all taken in.
    is_of_curve = any(p.name in structure.penalised for p in tested.named)
    named = np.flatnonzero(
        [p in tested.named or (is_of_curve and p.name in structure.penalised) for p in structure.free]
    )

    def penalty_at(strengths: np.ndarray) -> np.ndarray:
        diagonal = strengths @ penalties.weights
        matrix = np.diag(np.append(np.zeros(len(named)), diagonal[penalties.rank + effects]))
        matrix[: len(named), : len(named)] = (rough[named] * diagonal[: penalties.rank]) @ rough[named].T
        return matrix

    cov, penalty = working.covariance(normal, named, effects), penalty_at(np.asarray(smoothing.strengths))
    values = np.append(np.asarray(fit.estimate.reached)[named], np.asarray(smoothing.effects)[effects])
    sizes = np.sqrt(np.diag(cov))
    precision = np.linalg.inv(cov / np.outer(sizes, sizes)) / np.outer(sizes, sizes)

    own = np.array([structure.free[j] in tested.named for j in named] + [True] * len(effects))
    likelihood = precision - penalty
    pull = precision @ values
    adjusted = np.linalg.solve(precision[np.ix_(~own, ~own)], likelihood[np.ix_(~own, own)]).T
    score = pull[own] - adjusted @ pull[~own]
    information = likelihood[np.ix_(own, own)] - adjusted @ likelihood[np.ix_(~own, own)]

    of_named = np.diag(fit.estimate.cov - smoothing.doubt)[named] / np.diag(smoothing.inverse)[named]
    of_effects = penalties.for_each_value(penalties.dispersion)[penalties.rank + effects]
    calibration = widest(fit.calibration_of_rows, *map(fit.calibration_of, tested.named))
    if (between := _between_clusters(fit, is_effect)) is not None:
        of_effects = np.full(len(effects), max(between[0], 1.0))
        calibration = between[1]
    axes = references.weighted_axes(information, penalty_at(np.ones(len(penalties.members)))[np.ix_(own, own)])
    statistic = float(np.sum((score / np.sqrt(np.append(of_named, of_effects)[own]) @ axes) ** 2))
    scale = references.Scale.of(axes, information)

    df = np.sum(1 - np.einsum("ij,ji->i", cov, penalty)[: len(named)][own[: len(named)]])
    df = df + np.sum((1 - working.diagonal * normal.variances())[penalties.rank :][is_effect])
    # A design effect, or a variance between groups, is pooled over all these dimensions (Thomas and Rao, 1987).
    dof = min(calibration.dof * (scale.dimensions if calibration.units else 1), fit.most_dof)
    return TermTest(max(float(df), 0.0), statistic, scale.p_value(statistic / calibration.inflation**2, dof))
