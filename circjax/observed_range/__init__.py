"""Markov's observed-range estimators, for interval-censored data on the line and for censored counts."""

from circjax.observed_range.binomial import proportion
from circjax.observed_range.categories import multinomial
from circjax.observed_range.cells import cell_weights
from circjax.observed_range.cross_validation import bandwidth
from circjax.observed_range.distribution import cdf, censoring_mechanism
from circjax.observed_range.smoothing import density, regression
from circjax.observed_range.tables import contingency

__all__ = [
    "bandwidth",
    "cdf",
    "cell_weights",
    "censoring_mechanism",
    "contingency",
    "density",
    "multinomial",
    "proportion",
    "regression",
]
