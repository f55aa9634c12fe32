"""Sharing work among the cores of the host."""

from __future__ import annotations

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from circjax.numerics.arrays import in_float64

S = TypeVar("S")
T = TypeVar("T")

# Only one caller at a time gets the cores. Any other finds them busy, as does work that is itself being shared.
_cores_in_use = threading.Lock()


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (a library is found only once it is loaded)

    return ThreadpoolController()


def on_one_thread() -> AbstractContextManager[Any]:
    """For BLAS. NumPy and SciPy each have their own threads, which wait by spinning and so slow each other and XLA."""
    return nullcontext() if _cores_in_use.locked() else _libraries().limit(limits=1, user_api="blas")


def map_over_cores(function: Callable[[S], T], parts: Sequence[S]) -> list[T]:
    """`function` of each part, in order and in float64. BLAS is kept to one thread, as its own would compete."""
    if min(len(parts), cores()) < 2 or not _cores_in_use.acquire(blocking=False):
        return list(map(in_float64(function), parts))
    try:
        with _libraries().limit(limits=1, user_api="blas"), ThreadPoolExecutor(cores()) as pool:
            # Each part runs in a copy of the caller's context, so that warnings which are held stay held.
            futures = [pool.submit(contextvars.copy_context().run, in_float64(function), part) for part in parts]
            try:
                return [future.result() for future in futures]
            finally:
                pool.shutdown(cancel_futures=True)
    finally:
        _cores_in_use.release()
