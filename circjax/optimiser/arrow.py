"""Hessians in which many groups are each tied to the common coordinates, and not to each other.

Eliminating the groups first leaves a small dense system, so the cost grows in proportion to their number.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from circjax.numerics.arrays import Floats
from circjax.numerics.matrices import lapack
from circjax.optimiser.newton import Curvature


class Arrow(NamedTuple):
    """A symmetric matrix over p common coordinates and then q for each of G groups. G may be 0."""

    dense: Floats
    """Of shape (..., p, p)."""
    cross: Floats
    """Of shape (..., G, q, p)."""
    blocks: Floats
    """Of shape (..., G, q, q)."""

    def plus_diagonal(self, diagonal: jax.Array) -> Arrow:
        size = self.dense.shape[-1]
        groups, width = self.blocks.shape[:2]
        of_groups = diagonal[size:].reshape(groups, width, 1) * jnp.eye(width, dtype=diagonal.dtype)
        return Arrow(self.dense + jnp.diag(diagonal[:size]), self.cross, self.blocks + of_groups)

    def without(self, idle: jax.Array) -> Arrow:
        """With the identity for some of the common coordinates."""
        idle = idle[: len(self.dense)]
        dense = jnp.where(idle | idle[:, None], jnp.eye(len(idle), dtype=self.dense.dtype), self.dense)
        return Arrow(dense, jnp.where(idle, 0.0, self.cross), self.blocks)


class ArrowCurvature(NamedTuple):
    """`Curvature` for an `Arrow`."""

    hessian: Arrow
    common: Curvature
    """That of the common coordinates, when the groups follow them: the Schur complement."""
    own: Curvature
    """That of each group."""
    follow: jax.Array
    """How each group's best coordinates move with the common ones, of shape (G, q, p)."""

    @classmethod
    def of(cls, hessian: Arrow) -> ArrowCurvature:
        own = jax.vmap(Curvature.of)(jnp.asarray(hessian.blocks))
        reach = jnp.einsum("gqr,gqp->grp", own.factor, hessian.cross)
        common = Curvature.of(jnp.subtract(hessian.dense, jnp.einsum("grp,grs->ps", reach, reach)))
        return cls(hessian, common, own, -jnp.einsum("gqr,grp->gqp", own.factor, reach))

    @classmethod
    def blank(cls, x: jax.Array, groups: int, width: int) -> ArrowCurvature:
        common = x[: len(x) - groups * width]
        of_groups = jnp.zeros((groups, width), x.dtype)
        own = jax.vmap(Curvature.blank)(of_groups)
        follow = jnp.zeros((groups, width, len(common)), x.dtype)
        return cls(Arrow(Curvature.blank(common).factor, follow, own.factor), Curvature.blank(common), own, follow)

    def step(self, gradient: jax.Array) -> jax.Array:
        size = self.follow.shape[-1]
        of_groups = gradient[size:].reshape(self.follow.shape[:2])
        common = self.common.step(gradient[:size] + jnp.einsum("gqp,gq->p", self.follow, of_groups))
        return jnp.concatenate([common, (jax.vmap(Curvature.step)(self.own, of_groups) + self.follow @ common).ravel()])

    @property
    def factor(self) -> jax.Array:
        """R, with R R' the inverse of the whole matrix. It is dense, so Newton's method does without it."""
        groups, width, size = self.follow.shape
        own = jnp.einsum("gqr,gh->gqhr", self.own.factor, jnp.eye(groups, dtype=self.follow.dtype))
        of_groups = [self.follow.reshape(groups * width, size) @ self.common.factor, own.reshape(2 * (groups * width,))]
        return jnp.vstack([jnp.pad(self.common.factor, ((0, 0), (0, groups * width))), jnp.hstack(of_groups)])

    def of_first(self, count: int) -> Curvature:
        """That of the first coordinates, when all the others follow them."""
        factor = self.common.factor[:count]
        factor = factor if factor.shape[1] == count else jnp.transpose(lapack.triangle(factor.T))
        # The others' penalties keep them regular, so only a lack of definiteness there is news.
        diagonal = self.common.diagonal[:count]
        of_all = jnp.minimum(self.common.lowest, self.own.lowest.min(initial=1.0))
        return Curvature(
            factor,
            jnp.where(of_all > 0, 1 / jnp.maximum(abs(diagonal) @ (factor**2).sum(axis=1), 1.0), of_all),
            diagonal,
        )
