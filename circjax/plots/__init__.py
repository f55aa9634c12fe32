"""Figures of arrays, samples and distributions. Each function takes and returns matplotlib axes.

Without axes, `polar` chooses between a circle and the circle unrolled. With axes, their kind decides, so
calls can be layered. Results draw themselves through these: see `Fit.plot`.
"""

from circjax.plots.checks import qq, spokes
from circjax.plots.curves import draws, profile, regression, study
from circjax.plots.densities import density, distribution, histogram, rose
from circjax.plots.records import observations, windows

__all__ = [
    "density",
    "distribution",
    "draws",
    "histogram",
    "observations",
    "profile",
    "qq",
    "regression",
    "rose",
    "spokes",
    "study",
    "windows",
]
