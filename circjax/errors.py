"""The package's errors and warnings."""

from __future__ import annotations

import contextlib
import contextvars
import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence

_ROWS_NAMED = 5


class CircjaxError(ValueError):
    """Input that circjax cannot use. The message names the cause and a remedy."""


class DataError(CircjaxError):
    """The data are impossible, ambiguous or unreadable."""


class RowError(DataError):
    """Particular rows are at fault. `rows` holds their positions, counted from 0."""

    def __init__(self, rows: Sequence[int], problem: str, remedy: str) -> None:
        super().__init__(list(rows), problem, remedy)
        self.rows, self.problem, self.remedy = self.args

    def __str__(self) -> str:
        return f"{name_rows(self.rows)} (counting from 0): {self.problem}. {self.remedy}"


class ModelError(CircjaxError):
    """The model is malformed, or does not suit the data."""


class CircjaxWarning(UserWarning):
    """The base of every warning that circjax gives."""


class DataWarning(CircjaxWarning):
    """The data were accepted, but may not mean what was intended."""


class FitWarning(CircjaxWarning):
    """An estimate or a posterior should not be taken at face value."""


def name_rows(rows: Sequence[int]) -> str:
    """Name the first few of some rows: `Rows 3, 8, 9, 10, 12 and 40 more`."""
    more = f" and {len(rows) - _ROWS_NAMED} more" if len(rows) > _ROWS_NAMED else ""
    return f"Row{'s' if len(rows) > 1 else ''} {', '.join(str(row) for row in rows[:_ROWS_NAMED])}{more}"


def suggest(word: object, known: Iterable[object]) -> str:
    """The remedy for an unknown name: the nearest known one, and the full list."""
    names = [str(name) for name in known]
    lowered = {name.lower(): name for name in names}
    near = difflib.get_close_matches(str(word).lower(), lowered, n=1)
    guess = f"Did you mean {lowered[near[0]]!r}? " if near else ""
    return f"{guess}Choose from: {', '.join(names)}." if names else "There are none to choose from."


_held: contextvars.ContextVar[list[CircjaxWarning] | None] = contextvars.ContextVar("held_warnings", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[CircjaxWarning]]:
    """Collect the warnings that circjax would give in this thread, and give none.

    `warnings.catch_warnings` cannot do that: its filters are the whole process's, so threads undo each other's.
    """
    held: list[CircjaxWarning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[CircjaxWarning]) -> None:
    """Warn at the first line of the call stack that lies outside the package."""
    if (held := _held.get()) is not None:
        held.append(category(message))
        return
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
