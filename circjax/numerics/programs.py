"""Compiled programs, of which a process keeps a bounded number.

`jax.jit` keeps a program for every kind of input that it has seen. Each holds hundreds of memory mappings, and a
process that fits many different models would run out of them.
"""

from __future__ import annotations

import collections
import functools
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from circjax.numerics.arrays import broadcasting

F = TypeVar("F", bound=Callable[..., Any])

MOST_KEPT = 64
_kept: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()

# XLA's private options, for the CPU only. Each is dropped where this version of XLA lacks it.
Options = tuple[tuple[str, Any], ...]
QUICK: Options = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
"""For a program that will run for milliseconds: it compiles several times sooner, and runs several times slower."""
BRISK: Options = (("xla_backend_optimization_level", 2), ("xla_cpu_use_fusion_emitters", False))
"""It compiles in under half the time, and runs at most half as long again."""
ONE_CORE: Options = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner,tree_reduction_rewriter"),
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
)
"""Handing operations of a few microseconds to other cores costs more than it saves. So does splitting a sum into a
tree, which stores its terms first. The widest vectors that the core has are used."""
_ALWAYS: Options = (("xla_cpu_experimental_ynn_fusion_type", ""),)
"""The fusions of the YNN library can get the last row of a mapped product and sum wrong (jax-ml/jax 39103)."""


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except Exception:  # versions differ in what they raise
        return False
    return True


def _supported(options: Options) -> dict[str, Any] | None:
    """Those that this device and version know, and that the user has not set in `XLA_FLAGS`."""
    options = _ALWAYS + options
    open_to_us = (option for option in options if on_cpu() and option[0] not in os.environ.get("XLA_FLAGS", ""))
    return {name: value for name, value in open_to_us if _is_known(name, value)} or None


def _is_transformed() -> bool:
    """Whether this call is within a `jit`, `vmap` or derivative. Only the outermost `jit` may have options."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def jit(function: F, **static: Any) -> F:
    """`jax.jit`, with the options that every program needs, for a small function that may be called on its own."""
    nested = jax.jit(function, **static)
    outermost = functools.cache(lambda: jax.jit(function, compiler_options=_supported(()), **static))

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return (nested if _is_transformed() else outermost())(*arguments, **keywords)

    return call  # type: ignore[return-value]


class _Once:
    """A jitted function whose first call is made alone, so that threads do not each compile it."""

    def __init__(self, jitted: Any) -> None:
        self.jitted = jitted
        self.lock = threading.RLock()
        self.ready = False

    def __call__(self, *arguments: Any) -> Any:
        if not self.ready:
            with self.lock:
                if not self.ready:
                    result = self.jitted(*arguments)
                    self.ready = True
                    return result
        return self.jitted(*arguments)


def compiled(function: Callable[..., Any], arguments: tuple[Any, ...], options: Options = (), /, **static: Any) -> Any:
    """`function`, with these keywords, compiled for arguments like these. The least recently used is let go."""
    leaves, layout = jax.tree.flatten(arguments)
    kinds = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    key = (function, layout, kinds, options, tuple(static.items()), jax.dtypes.canonicalize_dtype(float))
    with _lock:
        if key not in _kept:
            # JAX's own caches refer weakly to this new function, and so end with it.
            anew = functools.wraps(function)(lambda *given: function(*given, **static))
            _kept[key] = _Once(jax.jit(broadcasting(anew), compiler_options=_supported(options)))
            if len(_kept) > MOST_KEPT:
                _kept.popitem(last=False)[1].jitted.clear_cache()
        _kept.move_to_end(key)
        return _kept[key]


def program(function: F, options: Options = ()) -> F:
    """Like `jax.jit`, but kept within the bound. Arguments given by keyword are static."""

    @functools.cache
    def nested(names: tuple[str, ...]) -> Any:
        return jax.jit(broadcasting(function), static_argnames=names)

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        if _is_transformed():
            return nested(tuple(static))(*arguments, **static)
        return compiled(function, arguments, options, **static)(*arguments)

    return call  # type: ignore[return-value]


def quick_program(function: F) -> F:
    """A `program` that does little work each time."""
    return program(function, QUICK)
