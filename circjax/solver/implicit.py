"""The derivatives of an estimate, from the equation that it solves: the gradient of the likelihood is 0."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from circjax.models.coordinates import Coordinates, Frame
from circjax.models.rows import Blocks
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array, broadcasting
from circjax.solver.climb import loss_function, total_weight
from circjax.solver.search import Estimate, Winner


@broadcasting
def _recomputed(field: str, winner: Winner, whitening: Array, structure: Structure, blocks: Blocks) -> Array:
    """One field of the estimate, as a function of the model's numbers and the data that JAX can differentiate."""
    coordinates, weight = Coordinates(structure), total_weight(blocks)
    frame = Frame(dict(zip(winner.estimate.names, winner.anchor, strict=True)), {}, whitening)
    if (smoothing := winner.estimate.smoothing) is not None:  # the strength is held
        frame = frame._replace(strength=smoothing.strength / weight)
    groups = jax.tree.map(lambda leaf: leaf[0], blocks)

    def loss(x: Array) -> Array:
        return loss_function(structure, frame, weight)(x, groups)[0]

    def values(x: Array) -> Array:
        params = coordinates.to_params(x, frame)
        found = jnp.array([params[name] for name in winner.estimate.names], x.dtype)
        order = structure.label_order(found)
        return found if order is None else found[order]

    def solve(linear: Any, change: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(change), change)

    x = (
        jax.lax.custom_root(broadcasting(jax.grad(loss)), winner.x, lambda _, x: x, solve)
        if len(winner.x)
        else winner.x
    )
    if field == "loglik":
        return -weight * loss_function(structure, frame._replace(strength=0.0), weight)(x, groups)[0]
    if field == "values":
        return values(x)
    hessian, slopes = jax.hessian(loss)(x), jax.jacfwd(values)(x)
    return slopes @ jnp.linalg.solve(hessian, slopes.T) / weight


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _field(field: str, winner: Winner, whitening: Array, structure: Structure, blocks: Blocks) -> Array:
    return getattr(winner.estimate, field)


@functools.partial(_field.defjvp, symbolic_zeros=True)
@broadcasting
def _field_jvp(field: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    winner, whitening, *inputs = primals
    leaves, layout = jax.tree.flatten(inputs)
    changes = jax.tree.leaves(list(tangents[2:]), is_leaf=lambda t: isinstance(t, jax.custom_derivatives.SymbolicZero))
    moving = [j for j, change in enumerate(changes) if not isinstance(change, jax.custom_derivatives.SymbolicZero)]

    # Nothing is kept from the forward pass, so a field that nobody differentiates costs nothing.
    @jax.checkpoint
    def function(*values: Array) -> Array:
        merged = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
        return _recomputed(field, winner, whitening, *jax.tree.unflatten(layout, list(merged.values())))

    change = jax.jvp(function, [leaves[j] for j in moving], [changes[j] for j in moving])[1]
    return _field(field, *primals), change * jnp.where(winner.estimate.converged, 1.0, jnp.nan)


def differentiable(winner: Winner, whitening: Array, structure: Structure, blocks: Blocks) -> Estimate:
    """The estimate, with derivatives by the data and the fixed values. They are NaN unless it converged."""
    fields = {name: _field(name, winner, whitening, structure, blocks) for name in ("values", "loglik", "cov")}
    moved = jnp.nan_to_num(fields["values"] - jax.lax.stop_gradient(fields["values"]))
    return dataclasses.replace(winner.estimate, **fields, reached=winner.estimate.reached + moved)
