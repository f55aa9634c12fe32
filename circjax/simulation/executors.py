"""Running chunks here or on a Dask cluster, with only a few in flight."""

from __future__ import annotations

import concurrent.futures
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from circjax.errors import CircjaxError
from circjax.numerics.threads import on_one_thread

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_CONNECT_SECONDS = 20


def in_threads(compute: Callable[[Task], Answer], tasks: list[Task]) -> Iterator[tuple[Task, Answer]]:
    """Two at a time, so that one chunk's drawing and encoding overlap another's fitting."""
    # The limit on BLAS is the whole process's. Threads that each set and restore it would leave it changed.
    with on_one_thread(), concurrent.futures.ThreadPoolExecutor(2) as pool:
        yield from _as_finished(pool, compute, tasks, lambda: 2)


def on_cluster(compute: Callable[[Task], Answer], tasks: list[Task], address: str) -> Iterator[tuple[Task, Answer]]:
    """Workers compute and the caller writes, so they need no shared disk. Dask reruns a lost worker's chunks."""
    try:
        import distributed
    except ImportError:
        raise CircjaxError('A scheduler needs Dask. Install the extra: pip install ".[dask]" in the clone.') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CircjaxError(
            f"No Dask scheduler answers at {address} ({error}). Start one with 'dask scheduler'."
        ) from None
    with client, client.get_executor(pure=False) as pool:
        yield from _as_finished(pool, compute, tasks, lambda: 2 * max(1, sum(client.nthreads().values())))


def _as_finished(
    pool: Any, compute: Callable[[Task], Answer], tasks: Iterable[Task], room: Callable[[], int]
) -> Iterator[tuple[Task, Answer]]:
    waiting = iter(tasks)
    running: dict[concurrent.futures.Future[Answer], Task] = {}
    try:
        while True:
            running |= {
                pool.submit(compute, task): task for task in itertools.islice(waiting, max(room() - len(running), 0))
            }
            if not running:
                return
            for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()
