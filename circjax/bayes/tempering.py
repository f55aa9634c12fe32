"""A posterior for weights that are no counts of independent events.

It has no standard errors to widen. So its likelihood is raised to the power at which the variances of a fit are, on
average, those of the sandwich (Pauli, Racugno and Ventura, 2011).
"""

from __future__ import annotations

import numpy as np

from circjax.data.sample import Sample
from circjax.data.weights.weighting import divided
from circjax.inference.covariance.sandwich import Sandwich
from circjax.inference.wald import Calibration
from circjax.likelihood.layouts import arrange
from circjax.likelihood.structure import Structure
from circjax.solver.drivers.host import estimate


def tempered(structure: Structure, numeric: Sample) -> Sample:
    """From the `effective` sample. The power is lowered as far again as a 95% t interval exceeds a normal one."""
    if numeric.weighting is None:
        return numeric
    effect = 1.0
    if structure.penalties is None:
        found = estimate(structure, arrange(numeric, structure.layout))
        if np.isfinite(found.cov).all():
            sandwich = Sandwich.of(structure, found, numeric)
            numeric = sandwich.variation.data
            effect = float(sandwich.design_effect)
    widening = Calibration(numeric.weighting.dof[0]).quantile(0.95) / Calibration().quantile(0.95)
    return divided(numeric, max(effect, 1e-3) * widening**2)
