"""The tests that referees ask for, with p-values that hold on rounded, censored, truncated and clustered records."""

from circjax.hypotheses.classical.correlations import correlation
from circjax.hypotheses.classical.directions import watson_williams
from circjax.hypotheses.classical.result import ClassicalTest, Correlation
from circjax.hypotheses.classical.two_samples import watson_two
from circjax.hypotheses.classical.uniformity import kuiper, rayleigh, watson

__all__ = [
    "ClassicalTest",
    "Correlation",
    "correlation",
    "kuiper",
    "rayleigh",
    "watson",
    "watson_two",
    "watson_williams",
]
