"""Bases for a smooth function of one covariate, in which the integral of its squared second derivative is diagonal.

Each has `roughness`, that integral for each column: 0 for a straight line, and about 1 for the gentlest bend. No column
is constant, and each has a mean square of about 1.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from circjax.numerics.angles import TAU
from circjax.numerics.integrals.quadrature import gauss_legendre
from circjax.numerics.integrals.wave_kernel import waves

# A spline goes on in a straight line for this share of its range beyond the data, and is level from there.
MARGIN = 0.1


class Cyclic(NamedTuple):
    """Harmonics of the period. They span nearly what a cyclic spline does, and do not depend on where zero is."""

    period: float
    harmonics: int

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(waves(x * TAU / self.period, self.harmonics)) * np.sqrt(2)

    @property
    def roughness(self) -> np.ndarray:
        return np.tile(np.arange(1.0, self.harmonics + 1) ** 4, 2)

    def is_beyond(self, x: np.ndarray) -> np.ndarray:
        return np.zeros(x.shape, bool)


class NaturalSpline(NamedTuple):
    """A natural cubic spline with knots at the quantiles of the distinct values, in Demmler and Reinsch's basis.

    Its roughness is the integral of h(x)^3 f''(x)^2, where h is the spacing of the knots about x: the median of three
    neighbouring gaps. So a bump costs as much among the crowded values of a skewed covariate as along its tail, as
    under a P-spline's penalty on differences, and a straight line still costs nothing.
    """

    columns: Any
    """SciPy's `CubicSpline`, with a value for each column."""
    roughness: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, shares: np.ndarray, size: int) -> NaturalSpline:
        """`size` knots give one column fewer. The columns are uncorrelated over the rows, by their `shares`."""
        from scipy.interpolate import CubicSpline
        from scipy.linalg import eigh, null_space
        from scipy.ndimage import median_filter

        knots = np.quantile(np.unique(x), np.linspace(0, 1, size))
        cardinal = CubicSpline(knots, np.eye(size), bc_type="natural")
        design = cardinal(x)
        gram = design.T @ (shares[:, None] * design)

        gaps = np.diff(knots)[:, None]
        spacing = median_filter(gaps / gaps.mean(), size=(3, 1), mode="nearest")
        # A second derivative is straight between knots, so two points integrate its square exactly.
        places, weights = gauss_legendre(2)
        second = cardinal((knots[:-1, None] + gaps * places).ravel(), 2)
        bends = second * np.sqrt(spacing**3 * gaps * weights).reshape(-1, 1)

        centred = knots - shares @ x
        line = centred / np.sqrt(centred @ gram @ centred)
        curved = null_space(np.stack([np.ones(size), line]) @ gram)
        roughness, axes = eigh((bends @ curved).T @ (bends @ curved), curved.T @ gram @ curved)
        # Over evenly spread values, bend j has ((j + 1/2) / (3/2))^4 times the roughness of the first. The scale is
        # taken from the middle one, as an outlier makes the first very gentle.
        roughness = np.maximum(roughness, 1e-12 * roughness.max())
        middle = len(roughness) // 2
        roughness = roughness / roughness[middle] * ((middle + 1.5) / 1.5) ** 4
        at_knots = np.column_stack([line, curved @ axes])
        return cls(CubicSpline(knots, at_knots, bc_type="natural"), np.append(0.0, roughness))

    @property
    def period(self) -> None:
        return None

    @property
    def ends(self) -> np.ndarray:
        return np.asarray(self.columns.x[[0, -1]])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        nearest = np.clip(x, *self.ends)
        margin = MARGIN * np.ptp(self.ends)
        beyond = np.clip(x - nearest, -margin, margin)
        return np.asarray(self.columns(nearest) + beyond[..., None] * self.columns(nearest, 1))

    def is_beyond(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(abs(x - np.clip(x, *self.ends)) > MARGIN * np.ptp(self.ends))


Basis = Cyclic | NaturalSpline
