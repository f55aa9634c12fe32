"""`--locate`: for each row of the file, where in its arc the value lay."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from circjax.cli.arguments.inputs import ROW, group_labels
from circjax.cli.arguments.targets import save
from circjax.data.reports import spreadsheet_text
from circjax.data.sample import Sample
from circjax.inference.answers.single_rows import COLUMNS
from circjax.numerics.angles import TIE
from circjax.spelling.column import to_datetimes
from circjax.units import MONTHS

if TYPE_CHECKING:
    import pandas as pd


def _on_own_calendar(places: np.ndarray, rows: Sample) -> list[str]:
    """Each row's place as a date of its own year. A leap year's dates lie up to a day from a common year's."""
    assert rows.clock is not None
    has_wrapped = places < rows.start - TIE * rows.period
    years = np.nan_to_num(rows.clock.turns + has_wrapped)  # year 0 is 1970, a common year
    return [f"{day.day} {MONTHS[day.month - 1]}" for day in to_datetimes(years, places, rows.unit).tolist()]


def _as_text(table: pd.DataFrame, rows: Sample) -> tuple[list[str], list[str]]:
    """Each row's mode, and its arc."""
    unit = rows.unit
    modes, lows, highs = table[["mode", "low", "high"]].to_numpy().T
    if unit.name != "year" or unit.is_signed or rows.clock is None:
        arcs = [unit.format(a) if a == b else unit.format_arc(a, b) for a, b in zip(lows, highs, strict=True)]
        return list(map(unit.format, modes)), arcs
    ends = zip(_on_own_calendar(lows, rows), _on_own_calendar(highs, rows), strict=True)
    return _on_own_calendar(modes, rows), [first if first == last else f"{first} to {last}" for first, last in ends]


def write_located(path: Path, data: Sample, by: list[str] | None, fits: Mapping[str, Any], level: float) -> None:
    """A row stays empty if it has no direction, or its group has no sound fit."""
    import pandas as pd

    found = [fitted.locate(level=level).set_axis(fitted.data.covariates[ROW]) for fitted in fits.values()]
    table = (pd.concat(found) if found else pd.DataFrame(columns=COLUMNS, dtype=float)).reindex(data.covariates[ROW])
    is_known = table.notna().all(axis=1).to_numpy()
    scale = "_in_sun_time" if data.unit.is_solar else ""
    titles = f"most_likely{scale}", f"{100 * level:g}%_within{scale}"
    for title, texts in zip(titles, _as_text(table[is_known], data[is_known]), strict=True):
        table[title] = pd.Series(list(map(spreadsheet_text, texts)), table.index[is_known], object)
    if by:
        table.insert(0, "group", list(map(spreadsheet_text, group_labels(data, by))))
    text = table.to_csv(index_label="row", float_format="%.8g", lineterminator="\n")
    # The mark at its start has spreadsheets read a degree sign rightly.
    save(path, "--locate", text.encode("utf-8" if text.isascii() else "utf-8-sig"))
