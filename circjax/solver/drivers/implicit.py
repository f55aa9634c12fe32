"""The derivatives of an estimate, from the equation that it solves: the gradient of the likelihood is 0."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.likelihood.coordinates import Coordinates, Restriction
from circjax.likelihood.layouts import Blocks, total_weight
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import broadcasting
from circjax.numerics.matrices import lapack
from circjax.solver.drivers.runner import with_bare_keys
from circjax.solver.drivers.traced import Winner
from circjax.solver.estimate import Estimate
from circjax.solver.loss import DataSets, Loss


@broadcasting
def _recomputed(field: str, winner: Winner, whitening: Any, structure: Structure, blocks: Blocks) -> jax.Array:
    """One field of the estimate, as a function of the model's numbers and the data that JAX can differentiate."""
    restriction = Restriction.of(structure, whitening)
    weight = total_weight(blocks)
    coordinates = Coordinates(restriction)
    anchor = jnp.where(restriction.held, restriction.values, winner.anchor).astype(winner.anchor.dtype)
    data = DataSets(with_bare_keys(structure, blocks), weight, weight).ready_for(coordinates)
    smoothing = winner.estimate.smoothing  # its strengths are held, and so the spreads of random effects have no slope
    loss = Loss(coordinates, anchor, data, setting=smoothing and smoothing.quadratic.setting)
    is_held_spread = np.array([p in structure.spreads and p in structure.chosen_apart for p in structure.free], bool)

    def pinned(x: jax.Array) -> jax.Array:
        """The loss, with a curvature that keeps the idle coordinates at 0."""
        if loss.idle is None:
            return loss.plain(x)
        return loss.plain(jnp.where(loss.idle, 0.0, x)) + jnp.sum(jnp.where(loss.idle, x, 0.0) ** 2)

    def values(x: jax.Array) -> Any:
        found = coordinates.vectors(x, anchor)[0, np.flatnonzero(~restriction.held)]
        relabelling = None if structure.effects_fitted else structure.relabelling(found)
        return found if relabelling is None else relabelling(found)

    def solve(linear: Any, change: jax.Array) -> jax.Array:
        return jnp.matmul(lapack.inv(jax.jacfwd(linear)(change)), change)

    x = jnp.asarray(winner.x)
    if len(x):
        x = jax.lax.custom_root(broadcasting(jax.grad(pinned)), x, lambda _, x: x, solve)
    if field == "loglik":
        if loss.setting is not None and (penalties := structure.smoothing) is not None:
            is_random = np.array([member.is_random for member in penalties.members])
            loss = dataclasses.replace(
                loss, setting=loss.setting._replace(strengths=loss.setting.strengths * is_random)
            )
        return loss.plain(x) * -weight
    if field == "values":
        return values(x) * np.where(is_held_spread, np.nan, 1.0) if is_held_spread.any() else values(x)
    hessian, jacobian = jax.hessian(pinned)(x), jax.jacfwd(values)(x)
    return jacobian @ lapack.solve(hessian, jacobian.T) / weight


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _field(field: str, winner: Winner, whitening: Any, structure: Structure, blocks: Blocks) -> jax.Array:
    return getattr(winner.estimate, field)


@functools.partial(_field.defjvp, symbolic_zeros=True)
@broadcasting
def _field_jvp(field: str, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    winner, whitening, *inputs = primals
    leaves, layout = jax.tree.flatten(inputs)
    changes = jax.tree.leaves(list(tangents[2:]), is_leaf=lambda t: isinstance(t, jax.custom_derivatives.SymbolicZero))
    moving = [j for j, change in enumerate(changes) if not isinstance(change, jax.custom_derivatives.SymbolicZero)]

    # Nothing is kept from the forward pass, so a field that nobody differentiates costs nothing.
    @jax.checkpoint
    def function(*values: jax.Array) -> jax.Array:
        merged = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
        return _recomputed(field, winner, whitening, *jax.tree.unflatten(layout, list(merged.values())))

    change = jax.jvp(function, [leaves[j] for j in moving], [changes[j] for j in moving])[1]
    return _field(field, *primals), change * jnp.where(winner.estimate.converged, 1.0, jnp.nan)


def differentiable(winner: Winner, whitening: Any, structure: Structure, blocks: Blocks) -> Estimate:
    """The estimate, with derivatives by the data and the fixed values. They are NaN unless it converged."""
    fields: dict[str, Any] = {
        name: _field(name, winner, whitening, structure, blocks) for name in ("values", "loglik", "cov")
    }
    moved = jnp.nan_to_num(fields["values"] - jax.lax.stop_gradient(fields["values"]))
    return dataclasses.replace(winner.estimate, **fields, reached=winner.estimate.reached + moved)
