"""Starting coefficients for the formula of a concentration, a shape or a spike."""

from __future__ import annotations

from circjax.likelihood.links.formulas import least_squares
from circjax.likelihood.links.terms import Term
from circjax.likelihood.parameters import Params
from circjax.numerics.arrays import Booleans, Floats, namespace
from circjax.solver.starts.stream import RandomStream

# A random slope moves the link by up to this much for each standard deviation of its column.
_TILT = 3.0


class Formula:
    """A term's design, of shape (..., rows, columns), on the rows that are `used`."""

    def __init__(self, term: Term, design: Floats, used: Booleans) -> None:
        self.term = term
        xp = namespace(design, used)
        shares = (used / xp.maximum(used.sum(axis=-1, keepdims=True), 1.0))[..., None]
        self.means = (design * shares).sum(axis=-2, keepdims=True)
        spreads = xp.sqrt(((design - self.means) ** 2 * shares).sum(axis=-2, keepdims=True))
        varies = spreads > 1e-9 * abs(self.means)
        self.per_spread = varies / xp.where(varies, spreads, 1.0)

        # The coefficients that give every row 1: the intercept's if there is one, or else by least squares.
        is_intercept = xp.all((design == 1) | ~used[..., None], axis=-2)
        by_least_squares = least_squares(design, 1.0 * used, 1.0 * used)
        self.to_ones = xp.where(xp.any(is_intercept, -1, keepdims=True), is_intercept, by_least_squares)

    def tilted(self, stream: RandomStream, value: Floats) -> Params:
        """About this value at the covariates' means, and for every other late start a slope along each column."""
        target = self.term.target
        parameters = self.term.parameters
        is_tilted = stream.coin(f"{target.name} tilts")[:, None]
        slopes = _TILT * stream.jitter(f"{target.name} tilt", len(parameters)) * is_tilted * self.per_spread
        intercept = target.link(target.inside(value, 0.01)) - (slopes * self.means).sum(axis=-1)
        return {p.name: intercept * self.to_ones[..., j, None] + slopes[..., j] for j, p in enumerate(parameters)}
