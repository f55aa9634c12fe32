"""Minus the mean log-likelihood as a function of the coordinates, with its gradient and Hessian by rows.

A row depends on a block of coefficients gamma only through its predictor eta = z'gamma. Autodiff gives the derivatives
of each row by its few predictors, and with Z for the design and w for those derivatives,

    gradient = Z' w        Hessian between two blocks = Z1' diag(w12) Z2.

So the cost is that of a weighted least squares, and the program does not grow with the number of coefficients
(Wood, Pya and Säfken, 2016). The other coordinates, which act on all rows alike, are differentiated directly.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from circjax.models.charts import under_ceilings
from circjax.models.coordinates import Block, Coordinates
from circjax.models.layouts import Blocks, blocks_in_use, total
from circjax.models.objective import block_log_likelihood
from circjax.models.parameters import Params
from circjax.models.rows import Rows
from circjax.numerics.arrays import Floats, Integers
from circjax.solver.degeneracy import signs_of_divergence
from circjax.solver.optimiser.em import expected_log_likelihood
from circjax.solver.optimiser.loop import Evaluation

# Up to this many columns, products summed over the rows are quicker than a call to a matrix routine.
_FEW_COLUMNS = 4


class DataSets(NamedTuple):
    """Laid-out rows with what the optimiser needs to know of each data set. Any axis for data sets comes first."""

    blocks: Blocks
    weight: Floats
    """The total. Where it is NaN, a run ends at once."""
    rows_worth: Floats
    in_use: list[Integers] | None = None

    def ready_for(self, coordinates: Coordinates) -> DataSets:
        """With each predictor's whitened design among the covariates, of shape (..., columns, rows)."""

        def with_designs(rows: Rows) -> Rows:
            designs = {
                block.predictor.name: jnp.swapaxes(block.whitened_design(rows.covariates), -1, -2)
                for block in coordinates.blocks
                if block.predictor.key
            }
            return rows.replace(covariates=rows.covariates | designs)

        ready = self._replace(
            blocks=tuple(map(with_designs, self.blocks)), in_use=self.in_use or blocks_in_use(self.blocks)
        )
        return jax.tree.map(jnp.asarray, ready)


def _product(left: Floats, right: Floats) -> jax.Array:
    """The sum over the last axis, for shapes (a, n) and (b, n)."""
    if min(len(left), len(right)) <= _FEW_COLUMNS:
        return jnp.sum(left[:, None, :] * right, axis=-1)
    return jnp.matmul(left, right.T)


def _hessian_block(first: Floats, second_derivatives: jax.Array, second: Floats) -> jax.Array:
    """Z1' diag(w12) Z2 for predictors with a and b values a row: from (p, n), (a, b, n) and (q, n) to (a p, b q)."""
    (a, b, rows), p, q = second_derivatives.shape, len(first), len(second)
    if a == b == 1:
        return _product(first * second_derivatives[0], second)
    pairs_of_columns = (first[:, None, :] * second).reshape(p * q, rows)
    sums = _product(second_derivatives.reshape(a * b, rows), pairs_of_columns)
    return sums.reshape(a, b, p, q).transpose(0, 2, 1, 3).reshape(a * p, b * q)


class _Extras(NamedTuple):
    error_bound: jax.Array
    signs_of_divergence: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class Loss:
    """An `Objective` for one data set, in coordinates laid around `anchor`."""

    coordinates: Coordinates
    anchor: jax.Array
    data: DataSets
    """From `ready_for`."""
    index: tuple[Any, ...] = ()
    """That of the data set, if `data` holds several."""
    strength: Floats | float = 0.0
    """The smoothing parameter, if the model has a penalty."""
    points: int = 0
    """The grid of a Fourier series, if the integrals are to come from one."""
    expected_at: jax.Array | None = None
    """For EM: the point whose memberships turn the log-likelihood into Q."""

    @property
    def idle(self) -> jax.Array | None:
        return self.coordinates.idle(self.anchor)

    @property
    def _by_rows(self) -> list[Block]:
        """Under a random effect the log-likelihood is no sum over rows, so all is differentiated directly."""
        is_sum = not self.coordinates.structure.effects
        return [block for block in self.coordinates.blocks if block.predictor.key and is_sum]

    def _predictor(self, block: Block, x: jax.Array, rows: Rows) -> jax.Array:
        """Of shape (values a row, rows)."""
        gamma = jnp.atleast_2d(block.whitened_coefficients(x, self.anchor))
        return _product(gamma, rows.covariates[block.predictor.name].T) if block.predictor.key else gamma

    def _params(self, x: jax.Array, predictors: list[jax.Array], rows: Rows) -> tuple[Params, Params]:
        """What the terms read, and the same with `fractions`. `predictors` are the values of those taken by rows."""
        blocks, frame = self.coordinates.blocks, self.coordinates.frame(self.anchor)
        direct = [self._predictor(block, x, rows) for block in blocks[: len(blocks) - len(predictors)]]
        fractions = self.coordinates.fractions(x, frame)
        for block, values in zip(blocks, direct + predictors, strict=True):
            fractions[block.predictor.name] = values.T if block.predictor.shape else values[0]
        return under_ceilings(self.coordinates.structure, fractions, frame), fractions

    def _of_block(self, x: jax.Array, predictors: list[jax.Array], rows: Rows) -> tuple[jax.Array, _Extras]:
        structure, (params, fractions) = self.coordinates.structure, self._params(x, predictors, rows)
        if self.expected_at is None:
            loglik, error_bound = block_log_likelihood(structure, params, rows, self.points)
        else:
            both = params, self._params(self.expected_at, [], rows)[0]
            loglik = expected_log_likelihood(rows, *(structure.distribution(one, rows.covariates) for one in both))
            error_bound = jnp.zeros_like(loglik)
        frame, rows_worth = self.coordinates.frame(self.anchor), self.data.rows_worth[self.index]
        signs = signs_of_divergence(structure, jax.lax.stop_gradient(fractions), frame, rows, rows_worth)
        return -loglik, _Extras(error_bound, signs)

    def _derivatives_of_block(self, x: jax.Array, rows: Rows, with_hessian: bool) -> tuple[Any, ...]:
        blocks = self._by_rows
        direct = blocks[0].span.start if blocks else len(x)
        designs = [rows.covariates[block.predictor.name] for block in blocks]
        predictors = [self._predictor(block, x, rows) for block in blocks]
        edges = list(itertools.accumulate(map(len, predictors), initial=direct))
        spans = [slice(*pair) for pair in itertools.pairwise(edges)]

        def first_derivatives(arguments: jax.Array) -> tuple[Any, Any]:
            """The arguments are the direct coordinates, and a shift of each predictor in all rows at once."""
            shifted = [values + arguments[span, None] for values, span in zip(predictors, spans, strict=True)]
            differentiate = jax.value_and_grad(self._of_block, argnums=(0, 1), has_aux=True)
            (value, extras), derivatives = differentiate(arguments[:direct], shifted, rows)
            return derivatives, (value, extras, derivatives)

        here = jnp.pad(x[:direct], (0, edges[-1] - direct))
        if with_hessian:
            (of_direct, of_rows), found = _jacobian(first_derivatives, here)
        else:
            found = first_derivatives(here)[1]
        value, extras, (by_direct, by_rows) = found
        gradient = jnp.concatenate(
            [by_direct, *(_product(w, z).ravel() for w, z in zip(by_rows, designs, strict=True))]
        )
        if not with_hessian:
            return value, extras, gradient, None

        # Rows are independent, so shifting them all at once gives each its own second derivatives.
        parts = {(0, 0): of_direct[:direct]}
        for j, (w, z) in enumerate(zip(of_rows, designs, strict=True), 1):
            size = w.shape[1] * len(z)
            parts[0, j] = _product(w[:direct].reshape(-1, w.shape[-1]), z).reshape(direct, size)
            parts |= {(i, j): _hessian_block(designs[i - 1], w[spans[i - 1]], z) for i in range(1, j + 1)}
        order = range(len(blocks) + 1)
        return (
            value,
            extras,
            gradient,
            jnp.block([[parts[i, j] if i <= j else parts[j, i].T for j in order] for i in order]),
        )

    def _penalty(self, x: jax.Array) -> jax.Array:
        rough = self.coordinates.vectors(x, self.anchor)[0] @ self.coordinates.structure.roughness_matrix
        return jnp.dot(rough, rough) * self.strength / 2

    def _evaluate(self, x: jax.Array, with_hessian: bool) -> Evaluation:
        def of_block(rows: Rows) -> tuple[Any, ...]:
            return self._derivatives_of_block(x, rows, with_hessian)

        value, extras, gradient, hessian = total(of_block, self.data.blocks, self.data.in_use, self.index)
        if self.coordinates.structure.penalised:
            penalty, pull = jax.value_and_grad(self._penalty)(x)
            value, gradient = value + penalty, gradient + pull
            hessian = hessian + jax.hessian(self._penalty)(x) if with_hessian else None
        weight = self.data.weight[self.index]
        value, gradient, hessian = jax.tree.map(lambda part: part / weight, (value, gradient, hessian))
        return Evaluation(value, extras.error_bound, jnp.any(extras.signs_of_divergence > 0), gradient, hessian)

    def with_gradient(self, x: jax.Array) -> Evaluation:
        return self._evaluate(x, with_hessian=False)

    def with_hessian(self, x: jax.Array) -> Evaluation:
        return self._evaluate(x, with_hessian=True)

    def value(self, x: jax.Array) -> jax.Array:
        """It can be differentiated once, by `x` alone, as a line search may."""
        held = jax.lax.stop_gradient(x)
        found = self.with_gradient(held)
        return found.value + jnp.nan_to_num(found.gradient) @ (x - held)

    def plain(self, x: jax.Array) -> jax.Array:
        """The value for data in a single block, with every derivative by everything."""
        value = total(lambda rows: self._of_block(x, [], rows)[0], self.data.blocks, self.data.in_use)
        return (value + self._penalty(x) if self.coordinates.structure.penalised else value) / self.data.weight


def _jacobian(function: Callable[[jax.Array], tuple[Any, Any]], x: jax.Array) -> tuple[Any, Any]:
    """`jax.jacfwd` with `has_aux`, but with the new axis in front, which leaves the rows on the last."""

    def along(direction: jax.Array) -> tuple[Any, Any]:
        return jax.jvp(function, (x,), (direction,), has_aux=True)[1:]

    return jax.vmap(along, out_axes=(0, None))(jnp.eye(math.prod(x.shape), dtype=x.dtype))
