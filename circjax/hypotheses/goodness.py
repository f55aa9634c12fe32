"""Whether the data have the model's shape."""

from __future__ import annotations

import numpy as np

from circjax.errors import ModelError
from circjax.fitting.fit import Fit
from circjax.fitting.misfit import HARMONICS, GoodnessOfFit, score_test
from circjax.fitting.prediction import quantile_stretches
from circjax.hypotheses.nesting import require_comparable
from circjax.numerics.arrays import in_float64
from circjax.solver.sandwich import row_scores


@in_float64
def goodness_of_fit(fit: Fit) -> GoodnessOfFit:
    """Test a fit's shape against the next few harmonics, by a score test that needs no second fit.

    It holds under censoring, truncation and uneven effort, and allows for clusters. The harmonics are those of the
    rows' fitted quantiles, so they suit sharp and flat fits alike.
    """
    require_comparable([fit])
    if fit.structure.effects:
        raise ModelError("goodness_of_fit does not cover random effects. Fit the model with clusters= in their place.")
    harmonics = np.arange(1, HARMONICS + max(len(fit.structure.weights), 1))
    if fit.structure.has_free_shape:  # its own harmonics are fitted, and shrunk on purpose
        harmonics += fit.structure.terms[0].harmonics  # type: ignore[attr-defined]
    stretches = quantile_stretches(fit)
    scores = row_scores(fit.structure, fit.estimate.reached, fit.numeric)
    return score_test(fit.numeric, stretches[0], stretches[1], scores, harmonics)
