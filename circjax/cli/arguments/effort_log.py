"""`--effort-file`: a second file that says when each camera or observer was at work."""

from __future__ import annotations

import dataclasses
import itertools
import shlex
from collections.abc import Sequence

import numpy as np

from circjax.cli.arguments.options import DataOptions
from circjax.data.sample import Sample
from circjax.errors import DataError, held_warnings, suggest
from circjax.reading.file_formats import open_table
from circjax.reading.header_and_rows import Table, matches
from circjax.reading.read import read
from circjax.units import as_unit

# What logs call their columns, tried after the names of the data's own.
_USUAL = {
    "start": ("start", "from", "begin", "on", "start time", "start date", "deploymentStart", "setup date"),
    "end": ("end", "to", "stop", "off", "end time", "end date", "deploymentEnd", "retrieval date"),
}
_NO_COLUMN = "none"


def with_log_columns(options: DataOptions) -> DataOptions:
    """The options with the log's start, its end and the columns to match on filled in, where they were left out."""
    if options.effort_file is None:
        for name in (name for name in ("start", "end", "by") if getattr(options, f"effort_{name}")):
            raise DataError(f"--effort-{name} names a column of the log. Give that with --effort-file.")
        return options
    given = [name for name in (options.effort_start, options.effort_end) if name]
    with held_warnings():  # reading the files gives them again
        log = open_table(options.effort_file, given, encoding=None, delimiter=None, decimal=options.decimal, sheet=None)
        start = options.effort_start or _column("start", options.start, log)
        end = options.effort_end or _column("end", options.end, log)
        by = options.effort_by or _shared(options, log, [start, end, options.effort])
    return dataclasses.replace(options, effort_start=start, effort_end=end, effort_by=by)


def _column(which: str, of_data: str | None, log: Table) -> str:
    found = next((name for name in (*_USUAL[which], of_data) if name and log.has(name)), None)
    if found is None:
        choices = suggest(which, filter(None, log.names))
        raise DataError(f"Name the column of {log.file} that has each {which} with --effort-{which}. {choices}")
    return found


def _shared(options: DataOptions, log: Table, taken: Sequence[str | None]) -> list[str]:
    """The log's other columns that the data have too. With none, one under another name is refused."""
    layout = {name: getattr(options, name) for name in ("encoding", "delimiter", "decimal", "sheet")}
    data = open_table(options.file, [], **layout)
    roles = options.start, options.end, options.width, options.weights, options.survey_weights
    used = [name for name in (*taken, *roles) if name]

    def unused(table: Table) -> dict[str, np.ndarray]:
        columns = zip(table.names, table.columns, strict=True)
        return {name: cells for name, cells in columns if name and not matches(name, used)}

    if shared := [name for name in unused(log) if data.has(name)]:
        return shared
    labels = {name: _labels(cells) for name, cells in unused(data).items()}
    for (log_name, cells), name in itertools.product(unused(log).items(), labels):
        known = _labels(cells)
        if len(known) > 1 and labels[name] and labels[name] <= known:
            raise DataError(
                f"{log.file} has no column to match the rows on, but its {log_name!r} has every value of their "
                f"{name!r}. If those are the same thing, give --effort-by {shlex.quote(f'{name}={log_name}')}. "
                f"If all of the log counts for every row, give --effort-by {_NO_COLUMN}."
            )
    return [_NO_COLUMN]


def _labels(cells: np.ndarray) -> set[object]:
    return {cell for cell in cells.tolist() if cell == cell and cell != ""}


def _matched_columns(options: DataOptions) -> dict[str, str]:
    """For each column of the data that rows are matched on, the log's."""
    pairs = (text.split("=", 1) for text in options.effort_by or () if text != _NO_COLUMN)
    return {pair[0]: pair[-1] for pair in pairs}


def how_matched(options: DataOptions) -> list[str]:
    """The summary's line on the log, if there is one."""
    if options.effort_file is None:
        return []
    columns = " and ".join(_matched_columns(options))
    how = f"matched with the rows on {columns}" if columns else "all of it for every row"
    return [f"Effort from {options.effort_start} to {options.effort_end} in {options.effort_file.name}, {how}."]


def read_log(options: DataOptions, unit: str | float) -> Sample | float | str | None:
    """What `effort=` is to be, for options from `with_log_columns`. With a log, `--effort` names its weights."""
    if options.effort_file is None:
        return 1.0 if options.effort == "1" else options.effort
    matched = _matched_columns(options)
    log = read(
        options.effort_file,
        start=str(options.effort_start),
        end=options.effort_end,
        unit=as_unit(unit),
        weights=options.effort,
        labels=list(matched.values()),
        **{name: getattr(options, name) for name in ("numbers", "date_order", "decimal")},
    )
    return log._replace(covariates={name: log.covariates[in_log] for name, in_log in matched.items()})
