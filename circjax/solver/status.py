"""How a fit ended."""

from __future__ import annotations

import enum


class Status(enum.IntEnum):
    """How a fit ended. Under JAX it is this integer; `message` says it in words, with a remedy."""

    CONVERGED = 0
    BOUNDARY = 1
    NO_DIRECTION = 2
    SINGULAR = 3
    MAX_STEPS = 4
    NO_FINITE_MAXIMUM = 5
    COLLAPSED = 6
    NOT_FINITE = 7
    TOO_FEW_ROWS = 8
    INVALID_DATA = 9

    @property
    def message(self) -> str:
        return _MESSAGES[self]

    @property
    def at_maximum(self) -> bool:
        """Whether the log-likelihood is the model's maximum, even if the estimate is not a regular one."""
        return self <= Status.SINGULAR

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"


_MESSAGES = {
    Status.CONVERGED: "The fit converged.",
    Status.BOUNDARY: (
        "The maximum is on the boundary of the parameters' range (a probability at 0 or 1, a Möbius link at "
        "|b| = 1, a concentration at its limit, groups that differ no more than chance), where standard errors do "
        "not hold. Use profile intervals, or a simpler model."
    ),
    Status.NO_DIRECTION: (
        "The data are perfectly balanced, so they have no preferred direction. If they have opposite modes, "
        "fit a mixture, or halve the period."
    ),
    Status.SINGULAR: (
        "The data cannot tell some parameters apart, or how many turns a slope makes across a gap in its covariate, "
        "so there are no standard errors. Fix a parameter, or use a simpler model."
    ),
    Status.MAX_STEPS: (
        "The optimiser stopped before it converged. Try a simpler model; or if you chose an optimiser, another "
        "learning rate or the default one."
    ),
    Status.NO_FINITE_MAXIMUM: (
        "The likelihood has no finite maximum: it keeps rising as the concentration grows, as when all "
        "values are equal or all arcs share or touch one point. Fix the concentration, or use posterior or npmle."
    ),
    Status.COLLAPSED: (
        "From every start a component collapsed onto tied values or a handful of rows. Use fewer components, "
        "give the resolution of rounded data, or model the ties as a Spike."
    ),
    Status.NOT_FINITE: (
        "The likelihood is not finite at any starting value: the model cannot produce some row. Check for "
        "calms without Spike(calm=True), values inside a spike's band, and fixed values out of range."
    ),
    Status.TOO_FEW_ROWS: (
        "There are more parameters than the data can bear, or all the rows are in one cluster. Use a simpler model, "
        "more rows, or finer clusters."
    ),
    Status.INVALID_DATA: "The data set has impossible rows. Build it as a Sample of its own to see which.",
}
