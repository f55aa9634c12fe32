"""Whether the data have the model's shape."""

from __future__ import annotations

import numpy as np

from circjax.data.effort.grids import as_arcs
from circjax.data.weights.tables import CountTable
from circjax.fitting.fit import Fit
from circjax.hypotheses.nesting import require_comparable
from circjax.inference.answers.prediction import quantile_stretches
from circjax.inference.covariance.sandwich import excess_over_fit, row_scores
from circjax.inference.misfit import HARMONICS, GoodnessOfFit, score_test, with_rows_as_clusters
from circjax.numerics.arrays import in_float64


@in_float64
def goodness_of_fit(fit: Fit) -> GoodnessOfFit:
    """Test a fit's shape against the next few harmonics, by a score test that needs no second fit.

    It holds under censoring, truncation and uneven effort, and allows for clusters and weights. The harmonics are those
    of the rows' fitted quantiles, so they suit sharp and flat fits alike.

    Rows lie closer to their estimated effects than to the true ones. So smooth terms and random effects are taken at
    one fixed draw from their posterior, at which the rows are distributed as at the truth (Waagepetersen, 2006).
    """
    require_comparable([fit])
    harmonics = np.arange(1, HARMONICS + max(len(fit.structure.weights), 1))
    if fit.structure.has_free_shape:  # its own harmonics are fitted, and shrunk on purpose
        harmonics += fit.structure.terms[0].harmonics  # type: ignore[attr-defined]
    values = fit.values.copy()
    if fit.structure.has_effects and (errors := fit.ensemble.errors) is not None:
        values[-len(errors.scatter) :] += errors.scatter @ np.random.default_rng(0).normal(size=errors.scatter.shape[1])
    stretches = quantile_stretches(fit, values)
    data = with_rows_as_clusters(fit.numeric)
    scores = row_scores(fit.structure, values, fit.numeric)
    if fit.unit_name == "bin" and (bins := as_arcs(data)) is not None:
        scores = scores._replace(excess=excess_over_fit(data, CountTable.of(bins), scores.loglik))
    return score_test(data, stretches[0], stretches[1], scores, harmonics, fit.unit_name)
