"""The gradient and Hessian by the effects, from each row's derivatives by its arguments.

A smooth term is one more design. A random effect's design has a single entry in each row, so its products are sums
over the rows of each group. Rows are on the last axis throughout.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.effects.penalties import Factor, Penalties
from circjax.numerics.arrays import Floats
from circjax.numerics.matrices.products import product, weighted_products
from circjax.optimiser.arrow import Arrow


class Dense(NamedTuple):
    """Coefficients of shape (arguments, columns)."""

    arguments: np.ndarray
    design: Floats
    """Of shape (columns, rows)."""


class Grouped(NamedTuple):
    """Coefficients of shape (groups, width)."""

    arguments: np.ndarray
    """The one that each of a group's coefficients adds to."""
    design: Floats
    """Of shape (width, rows)."""
    group: Floats
    room: int

    @classmethod
    def of(cls, penalties: Penalties, factor: Factor, firsts: list[int], covariates: dict[str, Floats]) -> Grouped:
        """`firsts` are the numbers of each target's first argument."""
        pairs = [(block, value) for block in factor.blocks for value in block.values]
        design = jnp.stack([penalties.column(factor, block, covariates) for block, _ in pairs])
        arguments = np.array([firsts[block.target] + value for block, value in pairs])
        return cls(arguments, design, covariates[factor.key].astype(int), factor.room)

    def sums(self, values: jax.Array) -> jax.Array:
        """From shape (..., rows) to (groups, ...)."""
        return jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), self.group, self.room)


Part = Dense | Grouped


def parts_of_effects(penalties: Penalties, firsts: list[int], covariates: dict[str, Floats]) -> list[Part]:
    """In the order of the effects."""
    grouped = [Grouped.of(penalties, factor, firsts, covariates) for factor in penalties.factors]
    designs = {block.design: covariates[block.design].T for block in penalties.splines}
    dense = [Dense(firsts[block.target] + np.array(block.values), designs[block.design]) for block in penalties.splines]
    count = len(penalties.dense_factors)
    return [*grouped[:count], *dense, *grouped[count:]]


def gradient_of(part: Part, first: jax.Array) -> jax.Array:
    """From the rows' `first` derivatives, of shape (arguments, rows)."""
    if isinstance(part, Dense):
        return product(first[part.arguments], part.design).ravel()
    return part.sums(first[part.arguments] * part.design).ravel()


def gradients_of_groups(part: Part, first: jax.Array, group: Floats, room: int) -> jax.Array:
    """`gradient_of` for the rows of each of some other groups, of shape (room, coefficients)."""
    if isinstance(part, Dense):
        products = first[part.arguments][:, None] * part.design
        return jax.ops.segment_sum(jnp.moveaxis(products, -1, 0), group, room).reshape(room, -1)
    cells = part._replace(group=group * part.room + part.group, room=room * part.room)
    return cells.sums(first[part.arguments] * part.design).reshape(room, -1)


def _within_groups(part: Grouped, second: jax.Array) -> jax.Array:
    """Of shape (groups, width, width)."""
    return part.sums(second[np.ix_(part.arguments, part.arguments)] * part.design * part.design[:, None])


def _between(one: Part, other: Part, second: jax.Array) -> jax.Array:
    """A block of the Hessian, from the rows' `second` derivatives, of shape (arguments, arguments, rows)."""
    if isinstance(one, Dense):
        if isinstance(other, Grouped):
            return _between(other, one, second).T
        return weighted_products(one.design, second[np.ix_(one.arguments, other.arguments)], other.design)
    size = one.room * len(one.arguments)
    if one is other:
        return jnp.einsum("gqr,gh->gqhr", _within_groups(one, second), jnp.eye(one.room, dtype=second.dtype)).reshape(
            size, size
        )
    weighted = second[np.ix_(one.arguments, other.arguments)] * one.design[:, None]
    if isinstance(other, Dense):
        return one.sums(weighted[:, :, None] * other.design).reshape(size, -1)
    cells = one._replace(group=one.group * other.room + other.group, room=one.room * other.room)
    by_cell = cells.sums(weighted * other.design).reshape(one.room, other.room, *weighted.shape[:2])
    return by_cell.transpose(0, 2, 1, 3).reshape(size, -1)


def bordered(hessian: jax.Array, named: list[Dense], effects: list[Part], second: jax.Array, is_dense: bool) -> Arrow:
    """The `hessian` of the `named` parts, extended by the effects. Unless all `is_dense`, the last makes the arrow."""
    last = effects[-1] if effects and isinstance(effects[-1], Grouped) and not is_dense else None
    common: list[Part] = list(named)
    for part in effects if last is None else effects[:-1]:
        border = jnp.hstack([_between(part, other, second) for other in common])
        hessian = jnp.block([[hessian, border.T], [border, _between(part, part, second)]])
        common.append(part)
    if last is None:
        return Arrow(hessian, jnp.zeros((0, 0, len(hessian)), hessian.dtype), jnp.zeros((0, 0, 0), hessian.dtype))
    cross = jnp.hstack([_between(last, other, second) for other in common])
    return Arrow(hessian, cross.reshape(last.room, len(last.arguments), -1), _within_groups(last, second))
