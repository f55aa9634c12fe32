"""The coefficients of a `Smooth` curve."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from circjax.likelihood.links.predictors import Covariates, Predictor
from circjax.likelihood.links.terms import Term
from circjax.likelihood.parameters import Params
from circjax.numerics.arrays import Floats, namespace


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
        values = self.predictors[0](params, covariates)
        return values + covariates[self.effects_key] if self.effects_key in covariates else values
