"""`circjax fit`: a fit or a posterior for each group, its answers, and the files to hand over."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import circjax as cj
from circjax.cli.arguments import inputs
from circjax.cli.arguments.options import DataOptions, HandoverOptions, ModelOptions, OutputOptions, QuestionOptions
from circjax.cli.arguments.targets import check_targets
from circjax.cli.located import write_located
from circjax.cli.outcomes import Outcome, Results
from circjax.cli.page import Page
from circjax.cli.questions import Replies, read_questions
from circjax.cli.slopes import check_slope
from circjax.data.reports import json_ready
from circjax.data.sample import Sample
from circjax.errors import CircjaxWarning, ModelError, held_warnings, warn
from circjax.inference.intervals.methods import method_for
from circjax.report import differences
from circjax.report.drawn_curves import check_along
from circjax.report.plain_words import Words
from circjax.report.summaries import curve_quantities, interval_entries, quantity_entries, term_lines, verdict
from circjax.solver.status import Status


class Request(NamedTuple):
    """What was asked for, whichever way the model is fitted."""

    data: DataOptions
    model: ModelOptions
    questions: QuestionOptions
    output: OutputOptions
    handover: HandoverOptions
    seed: int
    level: float
    along: str | None
    command: Sequence[str]

    def fit(self, method: str | None, starts: int | None, sandwich: bool, interval: str) -> None:
        asked = read_questions(self.questions, self.data)
        level = self.level
        seed = self.seed

        def analyse(sample: Sample) -> Outcome:
            model = self._model_for(sample)
            if model.traits.has_free_shape and interval != "wald" and not model.spikes:
                raise ModelError(
                    f"--interval {interval} is for parameters, and a smooth curve shows none. Leave it out."
                )
            covariance = "sandwich" if sandwich else "observed"
            found = cj.fit(sample, model, method=method, covariance=covariance, starts=starts)
            answerable = asked if found.status <= Status.MAX_STEPS else []
            answers = Replies.of(found, answerable, level, interval)
            as_dict = found.to_dict()
            if self.output.json:
                as_dict |= interval_entries(
                    found.conf_int(level, interval, seed=seed), level, method_for(found, interval)
                )
                as_dict |= self._quantities(found, as_dict, answers)
            is_shown = self.handover.report is not None or not self.output.json
            report = answers.added_to(found.summary(level, interval if is_shown else "wald", seed=seed))
            notes = [*([] if found.converged else [verdict(found)]), *as_dict["notes"], *answers.notes]
            sound = found.converged or found.is_boundary_estimate
            terms = term_lines(found) if self.data.by else []
            return Outcome(report, as_dict, self._drawing(found), sound, notes, found, answers, terms)

        self._run(analyse)

    def posterior(self, sampling: dict[str, Any]) -> None:
        asked = read_questions(self.questions, self.data)
        level = self.level

        def analyse(sample: Sample) -> Outcome:
            draws = cj.posterior(sample, self._model_for(sample), seed=self.seed, **sampling)
            answers = Replies.of(draws, asked, level)
            as_dict = draws.to_dict() | interval_entries(draws.credible_int(level), level, "credible")
            as_dict |= self._quantities(draws, as_dict, answers)
            report = answers.added_to(draws.summary(level))
            notes = [*draws.problems, *answers.notes]
            return Outcome(report, as_dict, self._drawing(draws), draws.converged, notes, draws, answers)

        self._run(analyse)

    def _model_for(self, sample: Sample) -> cj.Model:
        """The model, once it is known that it can be drawn and questioned as asked: a fit may take minutes."""
        model = inputs.model_from(self.model, sample, self.data.numbers)
        if self.along is None and not self.questions.slope:
            return model
        with held_warnings():  # the fit gives them again
            bound = model.bind(sample)[0]
            if self.along is not None:
                check_along(bound, self.along, None)
        for name in self.questions.slope or []:
            check_slope(bound, name)
        return model

    def _drawing(self, fitted: Any) -> Callable[..., Any]:
        along = self.along
        if along is None and self.questions.slope and not self.output.polar:
            along = self.questions.slope[0]
        return partial(fitted.plot, polar=self.output.polar, along=along)

    def _quantities(self, found: Any, as_dict: dict[str, Any], answers: Replies) -> dict[str, Any]:
        """For the JSON: a smooth curve's own at the level that was asked for, the answers, and their differences."""
        own = as_dict.get("quantities", {})
        if own and self.level != 0.95:
            own = quantity_entries(curve_quantities(found, self.level))
        entries = {
            "quantities": json_ready(own | answers.entries),
            "differences": differences.entries(answers.differences),
        }
        return {key: entry for key, entry in entries.items() if entry}

    def _run(self, analyse: Callable[[Sample], Outcome]) -> None:
        report = self.handover.report
        locate = self.handover.locate
        targets = {"--plot": self.output.plot, "--report": report, "--locate": locate}
        sources = self.data.file, self.data.effort_file
        check_targets(targets, sources)
        with _overheard() as of_reading:
            data = inputs.load(self.data, self.model)
        with _overheard() as of_fitting:
            results = _with_differences(Results.of(analyse, data, self.data))
        results.show(self.output)
        if locate is not None and results.may_write(locate):
            fits = {name: outcome.fitted for name, outcome in results.sound.items()}
            write_located(locate, data, self.data.by, fits, self.handover.locate_level or 0.8)
        if report is not None and results.may_write(report):
            page = Page(
                data,
                self.data,
                results,
                Words(data.unit, self.level),
                warnings=[str(warning) for warning in (*of_reading, *of_fitting)],
                command=self.command,
                paths=[path for path in (*sources, *targets.values()) if path is not None],
                has_rows=self.handover.report_rows,
            )
            page.write(report, results.figure(self.output.polar))
        results.exit()


@contextlib.contextmanager
def _overheard() -> Iterator[list[CircjaxWarning]]:
    """The warnings that are given meanwhile. They are shown at the end."""
    try:
        with held_warnings() as heard:
            yield heard
    finally:
        for warning in heard:
            warn(str(warning), type(warning))


def _with_differences(results: Results) -> Results:
    """Between the groups of `--by`, for each curve that they have. In the JSON each group carries them all."""
    answers = {name: outcome.answers for name, outcome in results.sound.items() if outcome.answers is not None}
    found: list[differences.Difference] = []
    for curve in dict.fromkeys(curve for own in answers.values() for curve in own.found):
        having = {name: own.found[curve] for name, own in answers.items() if curve in own.found}
        found += differences.between(having, next(iter(answers.values())).questions, curve)
    if not found:
        return results
    for outcome in results.done.values():
        outcome.as_dict["differences"] = outcome.as_dict.get("differences", {}) | differences.entries(found)
    return results._replace(differences=found)
