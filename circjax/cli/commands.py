"""What each command computes and prints."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import typer

import circjax as cj
from circjax.cli import inputs
from circjax.cli.figures import check_target, save
from circjax.cli.options import DataOptions, ModelOptions, OutputOptions
from circjax.data.reports import Report, number, window_note
from circjax.data.sample import Sample
from circjax.errors import CircjaxError, FitWarning, warn
from circjax.fitting.reporting import interval_entries


class Outcome(NamedTuple):
    """One analysis, in each form that it can be shown."""

    report: Report
    as_dict: dict[str, Any]
    draw: Callable[[Any], Any]
    sound: bool = True


def _run(analyse: Callable[[Sample], Outcome], data: Sample, options: DataOptions, output: OutputOptions) -> None:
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
            name: o.as_dict if isinstance(o, Outcome) else {"converged": False, "error": str(o)}
            for name, o in outcomes.items()
        }
        print(json.dumps(dicts[""] if by is None else dicts, indent=2, allow_nan=False))
    else:
        print(done[""].report if by is None else _one_table(by, parts, outcomes))
    if output.plot is not None:
        save({name: outcome.draw for name, outcome in done.items()}, output.plot, output.polar, options.start)
    if len(done) < len(outcomes) or not all(outcome.sound for outcome in done.values()):
        raise typer.Exit(1)


def _one_table(by: str, parts: dict[str, Sample], outcomes: dict[str, Outcome | CircjaxError]) -> Report:
    rows, notes, first = [], [], next(o.report for o in outcomes.values() if isinstance(o, Outcome))
    for name, outcome in outcomes.items():
        if isinstance(outcome, Outcome):
            counts, flag = outcome.as_dict["counts"], "" if outcome.sound else "NOT CONVERGED"
            lead = [name, f"{outcome.as_dict.get('n', parts[name].weights.sum()):,.10g}", f"{counts['dropped']:,}"]
            rows += [[*(lead if j == 0 else [""] * 3), *row, flag] for j, row in enumerate(outcome.report.rows)]
        else:
            rows.append([name, "", "", *[""] * len(first.header), "FAILED"])
            notes.append(f"{name}: {outcome}")
    heading = [f"{first.caption}, by {by}", *window_note(next(iter(parts.values())))]
    return Report.of(heading, [by, "n", "dropped", *first.header, ""], rows, notes)


def fit(
    data: DataOptions,
    model: ModelOptions,
    output: OutputOptions,
    method: str | None,
    sandwich: bool,
    interval: str,
    seed: int,
    level: float,
) -> None:
    def analyse(sample: Sample) -> Outcome:
        described = inputs.model_from(model, sample, data.numbers)
        found = cj.fit(sample, described, method=method, covariance="sandwich" if sandwich else "observed")
        as_dict = found.to_dict()
        if output.json:
            as_dict |= interval_entries(found.conf_int(level, interval, seed=seed), level, interval)
        report = found.summary(level, "wald" if output.json else interval, seed=seed)
        return Outcome(report, as_dict, lambda ax: found.plot(ax, polar=output.polar), found.converged)

    _run(analyse, inputs.load(data, model), data, output)


def posterior(data: DataOptions, model: ModelOptions, output: OutputOptions, seed: int, level: float) -> None:
    def analyse(sample: Sample) -> Outcome:
        draws = cj.posterior(sample, inputs.model_from(model, sample, data.numbers), seed=seed)
        as_dict = draws.to_dict() | interval_entries(draws.credible_int(level), level, "credible")
        return Outcome(draws.summary(level), as_dict, lambda ax: draws.plot(ax, polar=output.polar), draws.converged)

    _run(analyse, inputs.load(data, model), data, output)


def npmle(data: DataOptions, output: OutputOptions, closed: str, bins: int | None) -> None:
    def analyse(sample: Sample) -> Outcome:
        estimate = cj.npmle(sample, closed)
        return Outcome(
            estimate.summary(bins),
            estimate.to_dict(),
            lambda ax: estimate.plot(ax, bins=bins, polar=bool(output.polar)),
        )

    _run(analyse, inputs.load(data), data, output)


def describe(data: DataOptions, output: OutputOptions) -> None:
    def analyse(sample: Sample) -> Outcome:
        found = cj.describe(sample)
        return Outcome(
            found.summary(), found.to_dict(), lambda ax: cj.plots.rose(sample, ax, polar=output.polar is not False)
        )

    _run(analyse, inputs.load(data), data, output)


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
