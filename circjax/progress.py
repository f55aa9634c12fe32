"""A progress bar that shows only on a terminal, and only for work that turns out to take a while."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

_PATIENCE_SECONDS = 2.0
# Only the outermost piece of work draws a bar.
_drawing = threading.Lock()


@contextlib.contextmanager
def progress_bar(label: str, total: int | None, show: bool | None = None) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar, on standard error. Without a `total` the bar only shows life."""
    if not (sys.stderr.isatty() if show is None else show) or not _drawing.acquire(blocking=False):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=total)
    timer = threading.Timer(0.0 if show else _PATIENCE_SECONDS, bar.start)
    timer.start()
    try:
        yield lambda steps: bar.advance(task, steps)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
        _drawing.release()
