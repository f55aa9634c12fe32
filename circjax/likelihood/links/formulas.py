"""Terms that are linear in the columns of a design matrix."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from circjax.likelihood.links.predictors import Covariates, Predictor
from circjax.likelihood.links.terms import Term
from circjax.likelihood.parameters import Parameter, Params
from circjax.numerics.arrays import Floats, namespace
from circjax.numerics.matrices import lapack


def least_squares(design: Floats, weights: Floats, weighted_target: Floats) -> Floats:
    """Coefficients, for rows on the last axis of `weights`. A column that the weights leave empty gets 0."""
    xp = namespace(design, weights, weighted_target)
    gram = xp.swapaxes(design * weights[..., None], -1, -2) @ design
    ridge = np.eye(design.shape[-1]) * (1e-9 * gram + 1e-30) * (1 if gram.dtype == np.float64 else 1e3)
    products = xp.swapaxes(design, -1, -2) @ weighted_target[..., None]
    if design.shape[-1] == 1:
        return (products / (gram + ridge))[..., 0]
    return lapack.solve(gram + ridge, products)[..., 0]


@dataclasses.dataclass(frozen=True)
class LinearTerm(Term):
    """A formula behind the link of its target's range: a log for `kappa`, a logit for `rho` and `p`."""

    argument: Parameter = dataclasses.field(kw_only=True)

    gives_angle = False

    @property
    def target(self) -> Parameter:
        return self.argument

    @functools.cached_property
    def predictors(self) -> tuple[Predictor, ...]:
        return (Predictor(self.parameters, self.key, tuple(range(len(self.parameters)))),)

    @property
    def is_linked_formula(self) -> bool:
        return True

    @property
    def can_jump(self) -> bool:
        """So can a concentration whose top is an ordinary distribution, as the cardioid's is."""
        return self.target.role in ("concentration", "resultant") and not self.target.can_make_a_point

    def linked(self, params: Params, covariates: Covariates) -> Floats:
        return self.predictors[0](params, covariates) + covariates.get(self.effects_key, 0.0)

    def __call__(self, params: Params, covariates: Covariates) -> Floats:
        return self.target.unlink(self.linked(params, covariates))
