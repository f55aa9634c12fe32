"""Linear predictors: the parts of a term that are a design matrix times coefficients.

A row's log-likelihood depends on the coefficients only through its predictors. So the optimiser differentiates by
those, however many coefficients there are, and hands their values to the terms in place of the coefficients.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from circjax.likelihood.parameters import Parameter, Params
from circjax.numerics.arrays import Floats, namespace

Covariates = dict[str, Floats]


@dataclasses.dataclass(frozen=True)
class Predictor:
    """eta = X beta, where X is some `columns` of the covariate `key`."""

    parameters: tuple[Parameter, ...]
    key: str
    columns: tuple[int, ...]

    @property
    def name(self) -> str:
        """Parameters that hold a value under this name give the predictor itself."""
        return f"predictor({self.parameters[0].name})"

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one row's value. The parameters fill an array of shape (*shape, columns)."""
        return ()

    @property
    def is_whitened(self) -> bool:
        """Whether its coefficients are optimised on the scale of their columns. Angles keep their own."""
        return not all(p.is_angle for p in self.parameters)

    def design(self, covariates: Covariates) -> Floats:
        """X, of shape (..., rows, columns)."""
        matrix = covariates[self.key]
        return matrix if len(self.columns) == matrix.shape[-1] else matrix[..., np.array(self.columns)]

    def __call__(self, params: Params, covariates: Covariates) -> Floats:
        """Of shape (..., rows, *shape). The coefficients broadcast against (..., rows)."""
        if self.name in params:
            return params[self.name]
        coefficients = [params[p.name] for p in self.parameters]
        return self.product(self.design(covariates), coefficients)

    def product(self, design: Floats, coefficients: list[Floats]) -> Floats:
        xp = namespace(design, *coefficients)
        if len(coefficients) == 1:
            return design[..., 0] * coefficients[0]
        return xp.einsum("...p,...p->...", design, xp.stack(xp.broadcast_arrays(*coefficients), axis=-1))
