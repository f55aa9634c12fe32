"""Working through a queue of runs in one compiled loop, whose length is known only at run time."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from circjax.numerics.arrays import select
from circjax.solver.optimiser.loop import Run

T = TypeVar("T")


def one_at_a_time(solve: Callable[[jax.Array], T], like: T, count: jax.Array, room: int) -> T:
    """`solve(j)` for j below `count`, on a leading axis of length `room`. Each result is shaped `like` this."""
    flat, unflatten = ravel_pytree(like)

    def solve_next(j: jax.Array, table: jax.Array) -> jax.Array:
        return table.at[j].set(ravel_pytree(solve(j))[0])

    return jax.vmap(unflatten)(jax.lax.fori_loop(0, count, solve_next, jnp.zeros((room, len(flat)), flat.dtype)))


def side_by_side(
    begin: Callable[[jax.Array], Run], step: Callable[[jax.Array, Run], Run], count: jax.Array, room: int, lanes: int
) -> Run:
    """The same, with `lanes` runs stepping together under `vmap`.

    A lane whose run is done takes the next from the queue, so that no run waits for a slower one.
    """
    flat, unflatten = ravel_pytree(begin(jnp.zeros((), int)))

    def in_range(numbers: jax.Array) -> jax.Array:
        """Once the queue is empty, a lane repeats the first step of the last run."""
        return jnp.minimum(numbers, count - 1)

    def step_all(state: tuple[jax.Array, Run, jax.Array]) -> tuple[jax.Array, Run, jax.Array]:
        numbers, runs, table = state
        runs = jax.vmap(step)(in_range(numbers), runs)
        finished = runs.done & (numbers < count)
        results = jax.vmap(lambda run: ravel_pytree(run)[0])(runs)
        table = table.at[jnp.where(finished, numbers, room)].set(results, mode="drop")
        numbers = jnp.where(finished, numbers.max() + jnp.cumsum(finished), numbers)
        return numbers, select(finished | (numbers >= count), jax.vmap(begin)(in_range(numbers)), runs), table

    first = jnp.arange(lanes)
    state = first, jax.vmap(begin)(in_range(first)), jnp.zeros((room, len(flat)), flat.dtype)
    table = jax.lax.while_loop(lambda state: state[0].min() < count, step_all, state)[2]
    return jax.vmap(unflatten)(table)
