"""A direction that drifts at a steady rate."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from circjax.likelihood.links.terms import Link, Points
from circjax.likelihood.parameters import Parameter
from circjax.numerics.angles import TAU, resultant
from circjax.numerics.arrays import Floats, namespace

# Slopes are tried this many times for each turn that the direction makes over the covariate's range.
_TRIES_A_TURN = 6
_MOST_TRIES = 6000


def _step(x: Floats, used: Floats, usual_gap: Floats) -> Floats:
    """The usual gap, or a half or a third of it if only then nearly all the values lie whole steps apart."""
    xp = namespace(x, used)
    steps = xp.maximum(usual_gap, 1e-30)[..., None] / np.arange(1, 4)[:, None]
    on_lattice = resultant(TAU * x[..., None, :] / steps, used[..., None, :])[1] > 0.95
    return usual_gap / (1 + xp.argmax(on_lattice, axis=-1, keepdims=True))


@dataclasses.dataclass(frozen=True)
class Linear(Link):
    """mu = theta0 + slope x, which may run over many turns. `slope` is in the data's unit for each unit of x.

    Slopes that differ by a turn for each step of x fit alike, so the search covers those up to half a turn for the
    usual gap between its values, or for a half or a third of that if they lie on so fine a lattice.

    Args:
        covariate: Its name in the sample's covariates. Dates are counted in days from the first.
    """

    covariate: str
    is_linear = True

    @property
    def key(self) -> str:
        return f"numbers({self.covariate})"

    def parameters(self, component: int | None) -> tuple[Parameter, ...]:
        # The prior of the slope allows some sixteen turns for each standard deviation of the covariate.
        slope = Parameter("slope", "rate", component=component, prior_scale=100.0)
        return Parameter("theta0", "angle", component=component), slope

    @staticmethod
    def direction(x: Floats, theta0: Floats, slope: Floats) -> Floats:  # type: ignore[override]
        return theta0 + slope * x

    def columns(self, x: Floats) -> Floats:
        xp = namespace(x)
        return xp.stack([xp.ones_like(x), x], axis=-1)

    def grid(self, x: Floats, points: Points) -> tuple[Floats, ...]:
        xp = namespace(x, points.weights)
        used = points.weights > 0
        low = xp.min(xp.where(used, x, np.inf), axis=-1, keepdims=True)
        ordered = xp.sort(xp.where(used, x, low), axis=-1)
        span = ordered[..., -1:] - low
        gaps = xp.diff(ordered, axis=-1)
        steps = xp.sum(gaps > 1e-9 * span, axis=-1, keepdims=True)
        typical = xp.take_along_axis(-xp.sort(-gaps, axis=-1), steps // 2, axis=-1)
        step = _step(xp.where(used, x - low, 0.0), used, typical)
        fastest = math.pi / xp.maximum(step, span * _TRIES_A_TURN / _MOST_TRIES)
        needed = xp.nan_to_num(fastest * span / math.pi).max() if xp is np else 3 * x.shape[-1]
        count = int(np.clip(_TRIES_A_TURN * needed, 8, _MOST_TRIES)) // 2
        return xp.zeros(1), xp.nan_to_num(fastest) * np.arange(-count, count + 1) / (count + 0.5)
