"""Compiling the methods of a distribution."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from numpyro.distributions import Distribution

from circjax.numerics.arrays import broadcasting, fresh
from circjax.numerics.programs import jit

F = TypeVar("F", bound=Callable[..., Any])


def survives_jit(dist: Distribution) -> bool:
    """Whether every attribute is part of the pytree. A user's class may hold others, which `jit` would lose."""
    kept = {*dist.gather_pytree_data_fields(), *dist.gather_pytree_aux_fields()}
    parts = jax.tree.leaves(list(vars(dist).values()), is_leaf=lambda part: isinstance(part, Distribution))
    return set(vars(dist)) <= kept and all(survives_jit(part) for part in parts if isinstance(part, Distribution))


def compiled(*static: str) -> Callable[[F], F]:
    """`jit` for a method, where that is safe. Called eagerly, its loops would be compiled again every time."""

    def decorate(method: Any) -> Any:
        jitted = jit(method, static_argnames=static)

        @functools.wraps(method)
        @broadcasting
        def call(self: Distribution, *args: Any, **kwargs: Any) -> Any:
            involved = [one for one in (self, *args) if isinstance(one, Distribution)]
            return (
                jitted(fresh(self), *fresh(args), **kwargs)
                if all(map(survives_jit, involved))
                else method(self, *args, **kwargs)
            )

        return call

    return decorate
