"""Markov's observed-range estimators, for interval-censored data on the line and for censored counts."""

from circjax.nonparametric.observed_range import *  # noqa: F403
from circjax.nonparametric.observed_range import __all__ as __all__
