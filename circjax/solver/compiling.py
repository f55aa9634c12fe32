"""Trading run time for compile time, where a fit is so small that compiling is nearly all of it."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

from circjax.distributions.base import CircularDistribution
from circjax.models.rows import Blocks
from circjax.models.structure import Structure
from circjax.solver.mle import Estimate, estimate

# Older XLA has a second code generator for CPU, which compiles twice as fast.
_QUICK_OPTIONS: tuple[dict[str, Any], ...] = ({"xla_cpu_use_fusion_emitters": False}, {})


@functools.cache
def _quick() -> Callable[..., Estimate]:
    for extra in _QUICK_OPTIONS:
        options = {"xla_backend_optimization_level": 0} | extra
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        return jax.jit(inspect.unwrap(estimate), static_argnames=("optimizer", "use_em"), compiler_options=options)
    return estimate


def estimator(
    structure: Structure, blocks: Blocks, optimizer: Any = None, use_em: bool = False
) -> Callable[..., Estimate]:
    """`estimate`, compiled without optimisation if the fit will take only milliseconds either way."""
    rows, family = blocks[0], structure.family
    closed_form = any(
        getattr(family, name, None) not in (None, getattr(CircularDistribution, name))
        for name in ("log_arc", "_log_short_arc")
    )
    cheap_rows = closed_form or (rows.kind == "exact" and rows.window is None and not structure.is_function)
    work = rows.start.size * len(structure.free) ** 2 * len(structure.components) * (4 if rows.kind != "exact" else 1)
    small = len(blocks) == 1 and cheap_rows and work <= 40_000 and optimizer is None and not use_em
    chosen = _quick() if small and jax.default_backend() == "cpu" else estimate
    return functools.partial(chosen, optimizer=optimizer, use_em=use_em)
