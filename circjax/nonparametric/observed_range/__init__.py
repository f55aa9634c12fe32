"""Markov's observed-range estimators, for interval-censored data on the line and for censored counts."""

from circjax.nonparametric.observed_range.binomial import proportion
from circjax.nonparametric.observed_range.categories import multinomial
from circjax.nonparametric.observed_range.cells import cell_weights
from circjax.nonparametric.observed_range.cross_validation import bandwidth
from circjax.nonparametric.observed_range.distribution import cdf, censoring_mechanism
from circjax.nonparametric.observed_range.smoothing import density, regression
from circjax.nonparametric.observed_range.tables import contingency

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
