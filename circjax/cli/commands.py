"""What each command computes and prints."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import typer

import circjax as cj
from circjax.cli import inputs
from circjax.cli.figures import check_target, save
from circjax.cli.flags import as_flags
from circjax.cli.options import DataOptions, ModelOptions, OutputOptions, QuestionOptions
from circjax.cli.questions import Answers, read_questions
from circjax.data.reports import Report, json_ready, number, window_note
from circjax.data.sample import Sample, has_given_effort
from circjax.errors import CircjaxError, FitWarning, ModelError, warn
from circjax.fitting.reporting import curve_quantities, days_note, interval_entries, quantity_entries, verdict
from circjax.nonparametric.effort import effort_note


class Outcome(NamedTuple):
    """One analysis, in each form that it can be shown."""

    report: Report
    as_dict: dict[str, Any]
    draw: Callable[..., Any]
    sound: bool = True
    notes: Sequence[str] = ()
    """What a table of many groups must still say of this one."""


def _run(
    analyse: Callable[[Sample], Outcome],
    data: Sample,
    options: DataOptions,
    output: OutputOptions,
    comparison: Callable[[], list[str]] = list,
) -> None:
    """Analyse the data or each group, and show the result. A group's error is reported and stops no other."""
    check_target(output.plot)
    outcomes: dict[str, Outcome | CircjaxError] = {}
    by, parts = (", ".join(options.by), inputs.groups(data, options.by)) if options.by else (None, {"": data})
    for name, part in parts.items():
        with warnings.catch_warnings(record=True) as caught:
            try:
                outcomes[name] = analyse(part)
            except CircjaxError as error:
                if by is None:
                    raise
                outcomes[name] = error
        for warning in caught:
            warn(f"{by} {name!r}: {warning.message}" if by else str(warning.message), FitWarning)
    done = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Outcome)}
    if not done:
        raise CircjaxError(f"No group could be analysed. For the first: {next(iter(outcomes.values()))}")
    if output.json:
        dicts = {
            name: o.as_dict if isinstance(o, Outcome) else {"converged": False, "error": as_flags(str(o))}
            for name, o in outcomes.items()
        }
        print(json.dumps(dicts[""] if by is None else dicts, indent=2, allow_nan=False))
    else:
        report = done[""].report if by is None else _one_table(by, parts, outcomes, options).extended([], comparison())
        print(_with_flags(report))
    if output.plot is not None:
        columns = f"{options.start} to {options.end}" if options.end else options.start
        save({name: outcome.draw for name, outcome in done.items()}, output.plot, output.polar, columns)
    if len(done) < len(outcomes) or not all(outcome.sound for outcome in done.values()):
        raise typer.Exit(1)


def _with_flags(report: Report) -> Report:
    heading = [report.caption, *map(as_flags, report.heading[1:])]
    return Report.of(heading, report.header, report.rows, [*map(as_flags, report.notes)])


def _one_table(
    by: str, parts: dict[str, Sample], outcomes: dict[str, Outcome | CircjaxError], options: DataOptions
) -> Report:
    rows, first = [], next(o.report for o in outcomes.values() if isinstance(o, Outcome))
    noted: dict[str, list[str]] = {}
    for name, outcome in outcomes.items():
        if isinstance(outcome, Outcome):
            counts, flag = outcome.as_dict["counts"], "" if outcome.sound else "NOT CONVERGED"
            lead = [name, f"{outcome.as_dict.get('n', parts[name].weights.sum()):,.10g}", f"{counts['dropped']:,}"]
            rows += [[*(lead if j == 0 else [""] * 3), *row, flag] for j, row in enumerate(outcome.report.rows)]
        else:
            rows.append([name, "", "", *[""] * len(first.header), "FAILED"])
        for note in outcome.notes if isinstance(outcome, Outcome) else [str(outcome)]:
            noted.setdefault(note, []).append(name)
    notes = [
        f"{'Every group' if len(names) == len(outcomes) > 1 else '; '.join(names)}: {note}"
        for note, names in noted.items()
    ]
    one = next(iter(parts.values()))
    heading = [f"{first.caption}, by {by}", *window_note(one)]
    heading += [f"Allowing for the effort in {options.effort}."] * has_given_effort(one)
    return Report.of(heading, [by, "n", "dropped", *first.header, ""], rows, notes)


def _quantities(found: Any, as_dict: dict[str, Any], answers: Answers, level: float) -> dict[str, Any]:
    """The JSON's `quantities`: a smooth curve's own, at the level that was asked for, and then the answers."""
    own = as_dict.get("quantities", {})
    if own and level != 0.95:
        own = quantity_entries(curve_quantities(found, level))
    return {"quantities": json_ready(own | answers.entries)} if own or answers.entries else {}


def fit(
    data: DataOptions,
    model: ModelOptions,
    questions: QuestionOptions,
    output: OutputOptions,
    method: str | None,
    sandwich: bool,
    interval: str,
    seed: int,
    level: float,
    along: str | None,
) -> None:
    asked = read_questions(questions, data)

    def analyse(sample: Sample) -> Outcome:
        described = inputs.model_from(model, sample, data.numbers)
        if described.traits.has_free_shape and interval != "wald" and not described.spikes:
            raise ModelError(f"--interval {interval} is for parameters, and a smooth curve shows none. Leave it out.")
        found = cj.fit(sample, described, method=method, covariance="sandwich" if sandwich else "observed")
        answers, as_dict = Answers.of(found, asked, level, interval), found.to_dict()
        if output.json:
            as_dict |= interval_entries(found.conf_int(level, interval, seed=seed), level, interval)
            as_dict |= _quantities(found, as_dict, answers, level)
        report = answers.added_to(found.summary(level, "wald" if output.json else interval, seed=seed))
        notes = [*([] if found.converged else [verdict(found)]), *as_dict["notes"], *answers.notes]
        notes += days_note(found.model)
        sound = found.converged or found.is_boundary_estimate
        return Outcome(report, as_dict, partial(found.plot, polar=output.polar, along=along), sound, notes)

    _run(analyse, inputs.load(data, model), data, output)


def posterior(
    data: DataOptions,
    model: ModelOptions,
    questions: QuestionOptions,
    output: OutputOptions,
    seed: int,
    level: float,
    along: str | None,
) -> None:
    asked = read_questions(questions, data)

    def analyse(sample: Sample) -> Outcome:
        draws = cj.posterior(sample, inputs.model_from(model, sample, data.numbers), seed=seed)
        answers = Answers.of(draws, asked, level)
        as_dict = draws.to_dict() | interval_entries(draws.credible_int(level), level, "credible")
        as_dict |= _quantities(draws, as_dict, answers, level)
        report, notes = answers.added_to(draws.summary(level)), [*draws.problems, *answers.notes]
        return Outcome(report, as_dict, partial(draws.plot, polar=output.polar, along=along), draws.converged, notes)

    _run(analyse, inputs.load(data, model), data, output)


def npmle(data: DataOptions, output: OutputOptions, closed: str, bins: int | None) -> None:
    def analyse(sample: Sample) -> Outcome:
        estimate = cj.npmle(sample, closed)
        return Outcome(
            estimate.summary(bins),
            estimate.to_dict(),
            lambda ax: estimate.plot(ax, bins=bins, polar=bool(output.polar)),
            notes=effort_note(sample),
        )

    _run(analyse, inputs.load(data), data, output)


def describe(data: DataOptions, output: OutputOptions, tested: bool) -> None:
    from circjax.cli.classical import Tests

    everything = inputs.load(data)

    @cache
    def between() -> Tests:
        return Tests.between_groups(everything, data.by) if tested and data.by else Tests({})

    def analyse(sample: Sample) -> Outcome:
        found, tests = cj.describe(sample), Tests.of_uniformity(sample) if tested else Tests({})
        report = found.summary().extended(tests.rows, tests.notes)
        # With --by the outer keys of the JSON are the groups' names, so each group carries the comparison.
        entries = {"tests": tests.to_dict(), "between_groups": between().to_dict()}
        as_dict = found.to_dict() | {key: entry for key, entry in entries.items() if entry}
        polar = output.polar is not False
        return Outcome(report, as_dict, lambda ax: cj.plots.rose(sample, ax, polar=polar), notes=report.notes)

    def comparison() -> list[str]:
        lines = [f"  {label}: {result}" for label, result in between().rows]
        return ["", "Tests that the groups share", *lines, *between().notes] if lines else []

    _run(analyse, everything, data, output, comparison)


def study(config: Path, out: Path, replicates: int | None, chunk_size: int | None, scheduler: str | None) -> None:
    described = cj.Study.from_toml(config)
    summary = described.run(out, replicates=replicates, chunk_size=chunk_size, scheduler=scheduler)
    measures = [
        m for m in ("truth", "mean", "mean_mcse", "rmse", "coverage", "rejection_rate") if summary[m].notna().any()
    ]
    columns = [*described.grid, "estimator", "quantity", "failed"]
    rows = [
        [*(str(row[c]) for c in columns), *("" if math.isnan(row[m]) else number(row[m]) for m in measures)]
        for row in summary.to_dict("records")
    ]
    heading = f"{summary['replicates'].iloc[0]:,} replicates a setting. Every measure is in {out / 'summary.csv'}."
    print(Report.of([heading], [*columns, *measures], rows))
