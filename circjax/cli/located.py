"""`--locate`: for each row of the file, where in its arc the value lay."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from circjax.cli.inputs import ROW, group_labels
from circjax.cli.targets import writing
from circjax.data.reports import spreadsheet_text
from circjax.data.sample import Sample
from circjax.fitting.single_rows import COLUMNS


def write_located(path: Path, data: Sample, by: list[str] | None, fits: Mapping[str, Any], level: float) -> None:
    """A row stays empty if it has no direction, or its group has no sound fit."""
    import pandas as pd

    found = [fitted.locate(level=level).set_axis(fitted.data.covariates[ROW]) for fitted in fits.values()]
    table = (pd.concat(found) if found else pd.DataFrame(columns=COLUMNS, dtype=float)).reindex(data.covariates[ROW])
    known, unit = table.dropna(), data.unit
    arcs = (
        unit.format(low) if low == high else unit.format_arc(low, high)
        for low, high in known[["low", "high"]].to_numpy()
    )
    table["most_likely"] = known["mode"].map(unit.format).map(spreadsheet_text)
    table[f"{100 * level:g}%_within"] = pd.Series(list(map(spreadsheet_text, arcs)), known.index, object)
    if by:
        table.insert(0, "group", list(map(spreadsheet_text, group_labels(data, by))))
    with writing(path, "--locate"):
        # The mark at its start has spreadsheets read a degree sign rightly.
        encoding = "utf-8" if table.astype(str).map(lambda cell: str(cell).isascii()).all(axis=None) else "utf-8-sig"
        table.to_csv(path, index_label="row", float_format="%.8g", encoding=encoding, lineterminator="\n")
