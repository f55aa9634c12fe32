"""Working through a queue of runs in one compiled loop, whose length is known only at run time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from circjax.numerics.arrays import select
from circjax.optimiser.loop import Run

T = TypeVar("T")


def one_at_a_time(solve: Callable[[jax.Array], T], like: T, count: jax.Array, room: int) -> T:
    """`solve(j)` for j below `count`, on a leading axis of length `room`. Each result is shaped `like` this."""
    flat, unflatten = ravel_pytree(like)

    def solve_next(j: jax.Array, table: jax.Array) -> jax.Array:
        return table.at[j].set(ravel_pytree(solve(j))[0])

    return jax.vmap(unflatten)(jax.lax.fori_loop(0, count, solve_next, jnp.zeros((room, len(flat)), flat.dtype)))


class _Lanes(NamedTuple):
    numbers: jax.Array
    """The place in the queue of each lane's run."""
    runs: Run
    log: jax.Array
    """A row for each run that has finished, in the order of finishing: its number, and then its state."""
    logged: jax.Array


def side_by_side(
    begin: Callable[[jax.Array], Run], step: Callable[[jax.Array, Run], Run], count: jax.Array, room: int, lanes: int
) -> Run:
    """`one_at_a_time`, with `lanes` runs stepping together under `vmap`.

    A lane whose run is done takes the next from the queue, so that no run waits for a slower one.
    """
    flat, unflatten = ravel_pytree(begin(jnp.zeros((), int)))

    def in_range(numbers: jax.Array) -> jax.Array:
        """Once the queue is empty, a lane repeats the first step of the last run."""
        return jnp.minimum(numbers, count - 1)

    def step_all(state: _Lanes) -> _Lanes:
        numbers = state.numbers
        runs = jax.vmap(step)(in_range(numbers), state.runs)
        finished = runs.done & (numbers < count)

        # Every lane is appended, the finished first, and the next step overwrites the rest. Writing each to a place of
        # its own would be a scatter, which costs as much as a small likelihood.
        entries = jnp.column_stack([numbers.astype(flat.dtype), jax.vmap(lambda run: ravel_pytree(run)[0])(runs)])
        log = jax.lax.dynamic_update_slice_in_dim(state.log, entries[jnp.argsort(~finished)], state.logged, 0)

        numbers = jnp.where(finished, numbers.max() + jnp.cumsum(finished), numbers)
        runs = select(finished | (numbers >= count), jax.vmap(begin)(in_range(numbers)), runs)
        return _Lanes(numbers, runs, log, state.logged + finished.sum())

    first = jnp.arange(lanes)
    empty_log = jnp.zeros((room + lanes, 1 + len(flat)), flat.dtype)
    state = _Lanes(first, jax.vmap(begin)(in_range(first)), empty_log, jnp.zeros((), int))
    log = jax.lax.while_loop(lambda state: state.logged < count, step_all, state).log[:room]
    order = jnp.argsort(jnp.where(jnp.arange(room) < count, log[:, 0], room))
    return jax.vmap(unflatten)(log[order, 1:])
