"""A sample's effort, kept in step with its rows: laid out afresh, matched on covariates, fixed or left out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from circjax.data.effort import exposure, periods
from circjax.data.effort.steps import Effort, group_numbers, of_each_set, watched_arcs
from circjax.data.effort.sun_time import effort_by_the_sun
from circjax.data.flags import Flag
from circjax.errors import DataError
from circjax.numerics.arrays import Array, is_traced

# A `Sample`, which is built from these.
S = TypeVar("S", bound=Any)


def with_effort(data: S) -> S:
    """The sample with any effort that follows from its rows laid out afresh, for the rows that it has now."""
    if periods.give_the_effort(data.dates):
        return data if is_traced(data) else periods.with_effort_of_dates(data)
    if data.exposure is None:
        return data
    return data._replace(effort=of_each_set(data, exposure.effort_of_bins))


def with_effort_fixed(data: S) -> S:
    """The sample with an effort that stays as it is now, whatever becomes of the rows."""
    return data._replace(exposure=None, strata=None, dates=None)


def without_effort(data: S) -> S:
    """The rows as they were seen."""
    return with_effort_fixed(data)._replace(effort=None, flags=data.flags & ~np.int32(Flag.EFFORT))


def matched_on(data: S, columns: Mapping[str, Array]) -> S:
    """`with_effort`, where rows that differ in any of these columns no longer pool their exposures."""
    if columns and periods.give_the_effort(data.dates):
        return data if is_traced(data, columns) else with_effort(periods.in_strata(data, _strata(data, columns)))
    if data.exposure is None or not columns:
        return with_effort(data)
    names = " and ".join(columns)
    if is_traced(columns, data.strata):
        if data.strata is None:
            raise DataError(
                f"The effort is matched on {names} on the host. Call model.bind(data) outside jit and vmap."
            )
        return with_effort(data)
    data = data._replace(strata=_strata(data, columns))
    if not is_traced(data) and (share := exposure.share_in_lone_bins(data)) > 0.5:
        raise DataError(
            f"An effort that is a number a row is compared between bins that share their {names}, but {share:.0%} of "
            "the events are in the only bin with their value, and so say nothing of when they happen. Give every bin "
            "of a night or a site the same value, such as its mean, or cut the values into a few classes."
        )
    return with_effort(data)


def _strata(data: Any, columns: Mapping[str, Array]) -> np.ndarray:
    labels = [*columns.values(), *([] if data.strata is None else [data.strata])]
    return group_numbers([np.ravel(column) for column in labels]).reshape(data.shape)


def has_given_effort(data: Any) -> bool:
    """Whether there is effort beyond that of a window and of months that differ in length."""
    return bool(np.any(data.flags & Flag.EFFORT))


def arcs_of_log(log: Any, data: Any) -> tuple[Effort, np.ndarray, np.ndarray] | None:
    """The `watched_arcs` of a log, in sun time if the data are."""
    if log is None:
        return None
    given = watched_arcs(log, data)
    if log.unit.is_solar == data.unit.is_solar:
        return given
    if not data.clock:
        raise DataError(f"The effort is in {log.unit} and the rows in {data.unit}. Give sun= for the rows.")
    return effort_by_the_sun(given, log, data.clock["sun"], data.clock["events"] % data.period, data.unit)
