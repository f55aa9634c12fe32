"""Figures of arrays, samples and distributions. Each function takes and returns matplotlib axes.

Without axes, `polar` chooses between a circle and the circle unrolled. With axes, their kind decides, so
calls can be layered. Results draw themselves through these: see `Fit.plot`.
"""

from circjax.plots.checks import qq, spokes
from circjax.plots.curves import draws, profile, regression, study
from circjax.plots.densities import density, distribution, histogram, rose
from circjax.plots.records import observations, windows
from circjax.plots.week import heat_map
from circjax.plots.wind import wind_rose

__all__ = [
    "density",
    "distribution",
    "draws",
    "heat_map",
    "histogram",
    "observations",
    "profile",
    "qq",
    "regression",
    "rose",
    "spokes",
    "study",
    "wind_rose",
    "windows",
]
