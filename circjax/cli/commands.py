"""What `npmle`, `describe` and `study` compute and print."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path

import circjax as cj
from circjax.cli.arguments import inputs
from circjax.cli.arguments.effort_log import with_log_columns
from circjax.cli.arguments.options import DataOptions, OutputOptions
from circjax.cli.arguments.targets import check_targets
from circjax.cli.outcomes import Outcome, Results
from circjax.data.reports import Report, number
from circjax.data.sample import Sample
from circjax.nonparametric.effort import effort_note


def _run(
    analyse: Callable[[Sample], Outcome],
    data: Sample,
    options: DataOptions,
    output: OutputOptions,
    comparison: Callable[[], list[str]] = list,
) -> None:
    check_targets({"--plot": output.plot}, (options.file, options.effort_file))
    results = Results.of(analyse, data, options)
    results.show(output, [] if output.json else comparison())
    results.exit()


def npmle(data: DataOptions, output: OutputOptions, closed: str, bins: int | None) -> None:
    def analyse(sample: Sample) -> Outcome:
        estimate = cj.npmle(sample, closed)
        return Outcome(
            estimate.summary(bins),
            estimate.to_dict(),
            lambda ax: estimate.plot(ax, bins=bins, polar=bool(output.polar)),
            notes=effort_note(sample),
        )

    data = with_log_columns(data)
    _run(analyse, inputs.load(data), data, output)


def describe(data: DataOptions, output: OutputOptions, tested: bool) -> None:
    from circjax.cli.classical import Tests

    data = with_log_columns(data)
    everything = inputs.load(data)

    @cache
    def between() -> Tests:
        return Tests.between_groups(everything, data.by) if tested and data.by else Tests({})

    def analyse(sample: Sample) -> Outcome:
        found = cj.describe(sample)
        tests = Tests.of_uniformity(sample) if tested else Tests({})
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
