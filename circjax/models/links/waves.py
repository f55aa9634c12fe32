"""The coefficients of a `Smooth` curve, and the penalty on them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from circjax.data.sample import Sample
from circjax.models.links.predictors import Covariates, Predictor
from circjax.models.links.terms import Term
from circjax.models.parameters import Params
from circjax.numerics.angles import tied
from circjax.numerics.arrays import Floats, namespace

MOST_HARMONICS = 16


@dataclasses.dataclass(frozen=True)
class _Series(Predictor):
    """A predictor for each harmonic, all with one design. Without a `key` that is a single 1."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.parameters) // len(self.columns),)

    def design(self, covariates: Covariates) -> Floats:
        return covariates[self.key] if self.key else np.ones((1, 1), np.float32)

    def product(self, design: Floats, coefficients: list[Floats]) -> Floats:
        xp = namespace(design, *coefficients)
        stacked = xp.stack(xp.broadcast_arrays(*coefficients), axis=-1)
        if not self.key:
            return stacked
        by_harmonic = stacked.reshape(*stacked.shape[:-1], *self.shape, -1)
        return xp.einsum("...p,...kp->...k", design, by_harmonic)


@dataclasses.dataclass(frozen=True)
class Waves(Term):
    """The cosines or the sines. With a formula each harmonic has a coefficient for every column of the design."""

    harmonics: int = dataclasses.field(kw_only=True)

    gives_angle = False

    @functools.cached_property
    def predictors(self) -> tuple[Predictor, ...]:
        return (_Series(self.parameters, self.key, tuple(range(len(self.parameters) // self.harmonics))),)

    def __call__(self, params: Params, covariates: Covariates) -> Floats:
        """Of shape (..., rows, harmonics), or (..., harmonics) without a formula."""
        return self.predictors[0](params, covariates)


def roughness_root(harmonics: int, design: np.ndarray) -> np.ndarray:
    """L for one `Waves` term, such that the penalty is |L^T coefficients|^2 / 2 times its strength.

    Harmonic k has the weight (k^2 - 1)^2, which leaves the von Mises free. Each distinct row of the design has a curve
    of its own, and all are penalised alike, so that the coding of the levels does not matter.
    """
    distinct = np.unique(design, axis=0)
    root = np.linalg.qr(distinct, mode="r") * np.sqrt(design.shape[1] / len(distinct))
    return np.kron(np.diag(np.arange(1, harmonics + 1) ** 2 - 1.0)[:, 1:], root.T)


def allowance_for_ties(data: Sample, spikes: Sequence[float]) -> tuple[int, float]:
    """The most harmonics that the data can bear, and how many rows count as one, given their tied exact values.

    Values rounded to m points say nothing of harmonics from m / 2 on, which would grow into a spike at each point.
    Values that are tied without lying on such a grid count once each. Those on `spikes` are not the curve's.
    """
    one = data[(0,) * (len(data.shape) - 1)] if len(data.shape) > 1 else data
    exact = one.directed & (one.width == 0)
    for place in spikes:
        exact = exact & ~tied(one.start, place, one.period)
    if not one.weights[exact].sum() > 0.2 * one.weights[one.directed].sum():
        return MOST_HARMONICS, 1.0
    values, index = np.unique(np.round(one.start[exact][:200_000] / one.period, 9) % 1, return_inverse=True)
    counts = np.bincount(index, one.weights[exact][:200_000])
    gaps = np.diff(values, append=values[0] + 1)
    if counts.sum() < 1.5 * len(values) or len(values) > 200:
        return MOST_HARMONICS, 1.0
    if np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), atol=1e-3) and 1 / gaps.min() < 4 * len(values):
        return int(np.clip((round(1 / gaps.min()) - 1) // 2, 1, MOST_HARMONICS)), 1.0
    return int(np.clip((len(values) - 1) // 2, 1, MOST_HARMONICS)), float(counts.sum() / len(values))
