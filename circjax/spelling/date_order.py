"""Whether 03/04/2020 is in March or in April."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from circjax.spelling import date_patterns as dates
from circjax.spelling.cell_kinds import Cells, Kind
from circjax.spelling.column import Column

DATE_ORDERS = ("dmy", "mdy", "ymd")


def _every_field(columns: list[Column]) -> list[np.ndarray] | None:
    return [field for column in columns for field in column if field is not None]


def in_date_order(
    scanned: Sequence[Cells],
    date_order: str | None,
    build: Callable[[str], list[Column]],
    outcome: Callable[[list[Column]], list[np.ndarray] | None] = _every_field,
) -> list[Column]:
    """Build columns in the one order of day and month that suits them all, or ask if that is open.

    `outcome` gives what matters about the columns, or None if they are impossible.
    """
    doubtful = [cells for cells in scanned if cells.open_order.any()]
    if date_order is not None or not doubtful:
        return build(date_order or "dmy")
    orders = _candidates(doubtful)
    if len(orders) == 1:
        return build(orders[0])
    built = {order: build(order) for order in orders}
    outcomes = {order: fields for order in orders if (fields := outcome(built[order])) is not None}
    first = next(iter(outcomes), orders[0])
    rivals = [order for order, fields in outcomes.items() if not all(map(_same, fields, outcomes[first]))]
    for cells in doubtful if rivals else ():
        cells.refuse(
            (cells.open_order > 0) & (_days(cells, first) != _days(cells, rivals[0])),
            f"could have the {_leader(first)} or the {_leader(rivals[0])} first, and nothing settles which",
            "Write dates as 2020-04-03, or pass "
            + " or ".join(f'date_order="{order}" (--date-order {order})' for order in (first, *rivals))
            + ".",
        )
    return built[first]


def _leader(order: str) -> str:
    return {"d": "day", "m": "month", "y": "year"}[order[0]]


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(one, other, rtol=0, atol=1e-9, equal_nan=True)


def _candidates(doubtful: Sequence[Cells]) -> list[str]:
    """The orders in which every date exists or, if there is none, the one with the fewest faults."""
    short_years = all((cells.year[cells.open_order > 0] < 100).all() for cells in doubtful)
    days = {
        order: np.concatenate([c.spread(_days(c, order))[c.spread(c.open_order > 0)] for c in doubtful])
        for order in DATE_ORDERS[: 3 if short_years else 2]
    }
    faults = {order: int(np.isnan(days[order]).sum()) for order in days}
    orders = [order for order in ("dmy", "mdy") if not faults[order]]
    if not orders:
        return [min(("dmy", "mdy"), key=faults.__getitem__)]
    # Nobody puts the month first between full stops.
    if all(np.isin(cells.open_order, (0, ord("."))).all() for cells in doubtful):
        orders = orders[:1]
    # 31/01/20 could be in 2031, but that is worth asking only if the dates would then lie closer together.
    if short_years and np.ptp(days["ymd"]) < min(np.ptp(days[order]) for order in orders):
        orders.append("ymd")
    return orders


def _days(cells: Cells, order: str) -> np.ndarray:
    """Days since 1970, with NaN for a cell that is no date in this order."""
    at = cells.holds(Kind.DATE)
    year = cells.year[at]
    month = cells.month[at]
    day = cells.day[at]
    is_open = cells.open_order[at] > 0
    if order == "mdy":
        month, day = np.where(is_open, day, month), np.where(is_open, month, day)
    elif order == "ymd":
        year, day = np.where(is_open, day, year), np.where(is_open, year, day)
    days = np.full(len(at), np.nan)
    days[at] = dates.days_since_1970(year, month, day)
    return days


def checked_days(cells: Cells, order: str) -> np.ndarray:
    """Days since 1970, with NaN for the cells that are not dates. A date that does not exist raises."""
    days = _days(cells, order)
    wrong = cells.holds(Kind.DATE) & np.isnan(days)
    cells.refuse(wrong & (cells.open_order == 0), "is in no calendar", "Correct it.")
    cells.refuse(
        wrong,
        f"is no date in the order {order}",
        "Correct it, or name the order of all the dates with date_order= (--date-order).",
    )
    return days
