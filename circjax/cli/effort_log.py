"""`--effort-file`: a second file that says when each camera or observer was at work."""

from __future__ import annotations

from collections.abc import Sequence

from circjax.cli.options import DataOptions
from circjax.data.sample import Sample
from circjax.errors import DataError, DataWarning, suggest, warn
from circjax.reading.file_formats import open_table
from circjax.reading.header_and_rows import matches
from circjax.reading.read import read
from circjax.units import as_unit

# What logs call their columns, tried after the names of the data's own.
_USUAL = {
    "start": ("start", "from", "begin", "on", "start time", "start date", "deploymentStart", "setup date"),
    "end": ("end", "to", "stop", "off", "end time", "end date", "deploymentEnd", "retrieval date"),
}


def _column(which: str, given: str | None, of_data: str | None, header: Sequence[str], file: object) -> str:
    found = given or next((name for name in (*_USUAL[which], of_data) if name and matches(name, header)), None)
    if found is None:
        raise DataError(
            f"Name the column of {file} that has each {which} with --effort-{which}. {suggest(which, header)}"
        )
    return found


def _shared(options: DataOptions, header: Sequence[str], taken: Sequence[str | None]) -> list[str]:
    """The log's other columns that the data have too."""
    layout = {name: getattr(options, name) for name in ("encoding", "delimiter", "decimal", "sheet")}
    of_data = open_table(options.file, [], **layout).names
    used = [name for name in (*taken, options.start, options.end, options.width, options.weights) if name]
    shared = [name for name in header if matches(name, of_data) and not matches(name, used)]
    others = [name for name in header if not matches(name, used)]
    if shared or others:
        how = f"on {' and '.join(shared)}" if shared else "on no column, so all of it counts for every row"
        warn(f"{options.effort_file} was matched with the rows {how}. To choose, give --effort-by COL.", DataWarning)
    return shared


def read_log(options: DataOptions, unit: str | float) -> Sample | str | None:
    """What `effort=` is to be. With a log, `--effort` names its column of weights."""
    if options.effort_file is None:
        for name in (name for name in ("start", "end", "by") if getattr(options, f"effort_{name}")):
            raise DataError(f"--effort-{name} names a column of the log. Give that with --effort-file.")
        return options.effort
    file, given = options.effort_file, [name for name in (options.effort_start, options.effort_end) if name]
    table = open_table(file, given, encoding=None, delimiter=None, decimal=options.decimal, sheet=None)
    header = list(filter(None, table.names))
    start = _column("start", options.effort_start, options.start, header, file)
    end = _column("end", options.effort_end, options.end, header, file)
    labels = options.effort_by or _shared(options, header, [start, end, options.effort])
    spelling = {name: getattr(options, name) for name in ("numbers", "date_order", "decimal")}
    return read(file, start=start, end=end, unit=as_unit(unit), weights=options.effort, labels=labels, **spelling)
