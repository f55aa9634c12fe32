"""Terms that are linear in the columns of a design matrix."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from circjax.models.parameters import Parameter, Params
from circjax.numerics.angles import resultant
from circjax.numerics.arrays import Array

_SLOPES = np.array([0.1, 0.3, 1.0, 3.0, 10.0])
_STARTS_A_SIGN = 2


@dataclasses.dataclass(frozen=True)
class LinearTerm:
    """A formula behind the link of its target's range: a log for `kappa`, a logit for `rho` and `p`."""

    key: str
    target: Parameter
    parameters: tuple[Parameter, ...]

    def predictor(self, params: Params, covariates: dict[str, Array]) -> Array:
        return covariates[self.key] @ jnp.stack([params[p.name] for p in self.parameters])

    def __call__(self, params: Params, covariates: dict[str, Array]) -> Array:
        return self.target.unlink(self.predictor(params, covariates))

    def flat(self, value: Array, weights: Array, covariates: dict[str, Array]) -> Params:
        """The coefficients that come nearest to giving every row the same value."""
        design = covariates[self.key]
        gram = design.T @ (weights[:, None] * design)
        ridge = jnp.diag(1e-6 * jnp.diag(gram) + 1e-12)
        level = self.target.link(self.target.inside(value, 0.01)) * jnp.linalg.solve(gram + ridge, weights @ design)
        return {p.name: coefficient for p, coefficient in zip(self.parameters, level, strict=True)}


@dataclasses.dataclass(frozen=True)
class AngularTerm:
    """A formula for a direction: the intercept and levels add as angles, and numbers go through 2 atan."""

    key: str
    parameters: tuple[Parameter, ...]

    @property
    def _angular(self) -> np.ndarray:
        return np.array([p.is_angle for p in self.parameters])

    def _predictor(self, coefficients: Array, design: Array) -> Array:
        return design @ (coefficients * ~self._angular)

    def _direction(self, coefficients: Array, design: Array) -> Array:
        direction = design @ (coefficients * self._angular)
        if self._angular.all():
            return direction
        return direction + 2 * jnp.arctan(self._predictor(coefficients, design))

    def __call__(self, params: Params, covariates: dict[str, Array]) -> Array:
        return self._direction(jnp.stack([params[p.name] for p in self.parameters]), covariates[self.key])

    def saturated(self, params: Params, covariates: dict[str, Array]) -> Array:
        """The rows at which 2 atan has all but reached its half turn."""
        coefficients = jnp.stack([params[p.name] for p in self.parameters])
        return jnp.abs(self._predictor(coefficients, covariates[self.key])) > 3

    def candidates(self, angle: Array, weights: Array, covariates: dict[str, Array], fixed: Params) -> Params:
        """Slopes from a grid along each numeric column, with the angles fitted to what they leave."""
        design, angular = covariates[self.key], np.flatnonzero(self._angular)
        # In treatment coding a column's own rows are those that no later column touches.
        later = jnp.cumsum(jnp.abs(design[:, angular[::-1]]), axis=1)[:, ::-1] - jnp.abs(design[:, angular])

        def complete(coefficients: Array) -> tuple[Array, Array]:
            def fit_column(coefficients: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
                j, others = column
                rest = (angle - self._direction(coefficients, design)) * jnp.sign(design[:, j])
                own = weights * jnp.abs(design[:, j]) * jnp.where(others == 0, 1.0, 1e-6)
                return coefficients.at[j].set(resultant(rest, own)[0]), None

            coefficients = jax.lax.scan(fit_column, coefficients, (angular, later.T))[0]
            return coefficients, weights @ jnp.cos(angle - self._direction(coefficients, design))

        size = jnp.sqrt(weights @ design**2 / jnp.sum(weights) + 1e-30)
        found, scores = jax.vmap(complete)(jnp.zeros((1, len(self.parameters)), design.dtype))
        for j in np.flatnonzero(~self._angular):
            for sign in (1, -1):
                grid = jnp.zeros((len(_SLOPES), len(self.parameters)), design.dtype)
                tried, score = jax.vmap(complete)(grid.at[:, j].set(sign * _SLOPES / size[j]))
                best = jnp.argsort(-score)[:_STARTS_A_SIGN]
                found, scores = jnp.concatenate([found, tried[best]]), jnp.concatenate([scores, score[best]])
        found = found[jnp.argsort(-scores)[:8]]
        return {p.name: column for p, column in zip(self.parameters, found.T, strict=True)}
