"""What was found of each row as it was read."""

from __future__ import annotations

import enum

import numpy as np

from circjax.numerics.arrays import Array

# The rows at fault, what is wrong with them, and the remedy.
Fault = tuple[Array, str, str]


class Flag(enum.IntEnum):
    """The bits of `Sample.flags`."""

    NO_END = 1
    NO_START = 2
    NO_COVARIATE = 4
    IMPOSSIBLE = 8
    CALENDAR = 16
    """The row is a date or a month in unit="months", whose months are equally wide but not equally long."""
    EFFORT = 32
    """The row's effort was given, and is more than the calendar's."""
    AS_WRITTEN = 64
    """The row was given with numbers="plain", so a heap of such rows gets no spike unasked."""
    SURVEY = 128
    """The row's weight was given as survey_weights."""
    WHOLE_MONTH = 256
    """The row's date was padded to a day, and was read as its whole month."""
    WHOLE_YEAR = 512
    """The row's date was padded to a day, and was read as its whole year."""
    WHOLE_STEP = 1024
    """The row is a count in a regular series, and was read as the whole step from one date to the next."""


# The entries that `Sample.counts` has only if some row was read so.
READINGS = {"whole_months": Flag.WHOLE_MONTH, "whole_years": Flag.WHOLE_YEAR, "whole_steps": Flag.WHOLE_STEP}


class _Counts(dict[str, int]):
    def __missing__(self, kind: str) -> int:
        """A part of a sample may have no row of a reading that the whole has."""
        if kind not in READINGS:
            raise KeyError(kind)
        return 0


def with_readings(counts: dict[str, int], flags: np.ndarray) -> dict[str, int]:
    """A sample's counts, and those of the rows that were read as more than they say."""
    found = {kind: int(np.count_nonzero(flags & flag)) for kind, flag in READINGS.items()}
    return _Counts(counts | {kind: count for kind, count in found.items() if count})
