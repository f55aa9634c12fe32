"""Analysing the data or each of its groups, and printing what came of it."""

from __future__ import annotations

import itertools
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import typer

from circjax.cli.arguments import inputs
from circjax.cli.arguments.effort_log import how_matched
from circjax.cli.arguments.options import DataOptions, OutputOptions
from circjax.cli.figures import figure_of, write
from circjax.cli.flags import as_flags
from circjax.cli.questions import Replies
from circjax.data.effort.of_rows import has_given_effort
from circjax.data.reports import Report, describe_rows, printable, window_note
from circjax.data.sample import Sample
from circjax.errors import CircjaxError, DataError, RowError, held_warnings, name_rows, warn
from circjax.report.differences import Difference

NO_END = "had no end, and so counted as exact"


class Outcome(NamedTuple):
    """One analysis, in each form that it can be shown."""

    report: Report
    as_dict: dict[str, Any]
    draw: Callable[..., Any]
    sound: bool = True
    notes: Sequence[str] = ()
    """What a table of many groups must still say of this one."""
    fitted: Any = None
    answers: Replies | None = None
    terms: Sequence[str] = ()
    """The lines on its terms, for a table of many groups."""

    @property
    def readings(self) -> list[str]:
        """What its heading says of how the rows were taken, below their count and above any verdict."""
        return list(itertools.takewhile(bool, self.report.heading[2:]))


class Results(NamedTuple):
    """By the name of each group. Without groups there is one, whose name is empty."""

    options: DataOptions
    data: Sample
    parts: Mapping[str, Sample]
    outcomes: Mapping[str, Outcome | CircjaxError]
    differences: Sequence[Difference] = ()
    """Between the groups."""
    reading: Sequence[str] = ()
    """What the summary says of the log of effort, and of rows in no group."""

    @classmethod
    def of(cls, analyse: Callable[[Sample], Outcome], data: Sample, options: DataOptions) -> Results:
        """A group's error is reported and stops no other."""
        outcomes: dict[str, Outcome | CircjaxError] = {}
        by, parts = (", ".join(options.by), inputs.groups(data, options.by)) if options.by else (None, {"": data})
        for name, part in parts.items():
            with held_warnings() as caught:
                try:
                    outcomes[name] = analyse(part)
                except CircjaxError as error:
                    outcomes[name] = failure = _with_rows_of_the_file(error, part, options)
                    if by is None:
                        raise failure from None
            for warning in caught:
                warn(f"{by} {name!r}: {warning}" if by else str(warning), type(warning))
        if not any(isinstance(outcome, Outcome) for outcome in outcomes.values()):
            raise CircjaxError(f"No group could be analysed. For the first: {next(iter(outcomes.values()))}")
        reading = how_matched(options)
        if ungrouped := len(data) - sum(map(len, parts.values())):
            reading.append(f"Rows with no {by} are in no group: {ungrouped:,} of them.")
        return cls(options, data, parts, outcomes, reading=reading)

    @property
    def done(self) -> dict[str, Outcome]:
        return {name: outcome for name, outcome in self.outcomes.items() if isinstance(outcome, Outcome)}

    @property
    def sound(self) -> dict[str, Outcome]:
        return {name: outcome for name, outcome in self.done.items() if outcome.sound}

    @property
    def report(self) -> Report:
        report = self._one_table() if self.options.by else self.done[""].report
        return Report.of([*report.heading, *self.reading], report.header, report.rows, report.notes)

    def _one_table(self) -> Report:
        rows = []
        first = next(iter(self.done.values())).report
        by = ", ".join(self.options.by or ())
        noted: dict[str, list[str]] = {}
        for name, outcome in self.outcomes.items():
            if isinstance(outcome, Outcome):
                counts = outcome.as_dict["counts"]
                flag = "" if outcome.sound else "NOT CONVERGED"
                total = outcome.as_dict.get("n", self.parts[name].weights.sum())
                lead = [name, f"{total:,.10g}", f"{counts['dropped']:,}"]
                if counts.get("no_end"):
                    noted.setdefault(f"{counts['no_end']:,} {NO_END}.", []).append(name)
                rows += [[*(lead if j == 0 else [""] * 3), *row, flag] for j, row in enumerate(outcome.report.rows)]
            else:
                rows.append([name, "", "", *[""] * len(first.header), "FAILED"])
            said = [*outcome.readings, *outcome.notes] if isinstance(outcome, Outcome) else [str(outcome)]
            for note in dict.fromkeys(said):
                noted.setdefault(note, []).append(name)
        notes = [
            f"{'Every group' if len(names) == len(self.outcomes) > 1 else '; '.join(names)}: {note}"
            for note, names in noted.items()
        ]
        for name, outcome in self.done.items():
            notes += [f"{name}: {line}" if j == 0 else line for j, line in enumerate(outcome.terms)]
        one = next(iter(self.parts.values()))
        heading = [f"{first.caption}, by {by}", describe_rows(self.data.counts, self.data.weights.sum())]
        heading += [line for line in window_note(one) if line not in noted]
        if has_given_effort(one) and self.options.effort:
            heading.append(f"Allowing for the effort in {self.options.effort}.")
        gaps = [("" if j else "difference", "", "", *each.row(one.unit)) for j, each in enumerate(self.differences)]
        header = list(first.header)
        if len({tuple(outcome.report.header) for outcome in self.done.values()}) > 1:
            header = [title.partition(" (")[0] for title in header]  # such as the degrees of freedom, which differ
        return Report.of(heading, [by, "n", "dropped", *header, ""], rows, notes).extended(gaps, [])

    def figure(self, polar: bool | None) -> Any:
        return figure_of({name: outcome.draw for name, outcome in self.done.items()}, polar, self.options.columns)

    def show(self, output: OutputOptions, further_lines: Sequence[str] = ()) -> None:
        if output.json:
            dicts = {
                name: o.as_dict if isinstance(o, Outcome) else {"converged": False, "error": as_flags(str(o))}
                for name, o in self.outcomes.items()
            }
            for line in self.reading:
                print(f"Note: {printable(line)}", file=sys.stderr)
            print(json.dumps(dicts if self.options.by else dicts[""], indent=2, allow_nan=False))
        else:
            report = self.report
            heading = as_flags("\n".join(report.heading[1:])).splitlines()
            notes = map(as_flags, [*report.notes, *further_lines])
            print(Report.of([report.caption, *heading], report.header, report.rows, list(notes)))
        if output.plot is not None and self.may_write(output.plot):
            write(self.figure(output.polar), output.plot)

    def may_write(self, path: Path) -> bool:
        """A run in which every fit failed replaces no earlier file, and says so."""
        if self.sound or not path.exists():
            return True
        print(f"The fit failed, so {path} was left as it was.", file=sys.stderr)
        return False

    def exit(self) -> None:
        if len(self.sound) < len(self.outcomes):
            raise typer.Exit(1)


def _with_rows_of_the_file(error: CircjaxError, data: Sample, options: DataOptions) -> CircjaxError:
    """The error, with any rows of the sample numbered as a spreadsheet shows them."""
    if not isinstance(error, RowError):
        return error
    rows = name_rows(data.covariates[inputs.ROW][error.rows].tolist()).lower()
    return DataError(f"{options.file}: {rows}: {error.problem}. {error.remedy}")
