"""`--share` and `--busiest`: what was asked, and a fit's or a posterior's answers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from circjax.cli.inputs import length, unit_of
from circjax.cli.options import DataOptions, QuestionOptions
from circjax.data.reports import Report
from circjax.errors import DataError
from circjax.fitting.reporting import quantity_entries, quantity_row
from circjax.fitting.subsets import Subset, averaged_over, covariates_of, distinct_rows, only_groups
from circjax.models.links.terms import Link
from circjax.reading.column_roles import given_position

_MOST_CURVES = 12


class Question(NamedTuple):
    """A method of a fit with its arguments. `key` names it in JSON, in the words that were typed."""

    key: str
    label: str
    method: str
    arguments: tuple[Any, ...]


def read_questions(options: QuestionOptions, data: DataOptions) -> list[Question]:
    unit, questions = unit_of(data), []
    places = options.share or []
    for start, end in zip(places[::2], places[1::2], strict=True):
        ends = tuple(given_position(text, unit, "--share", data.numbers, data.date_order) for text in (start, end))
        if any(np.isnan(place.value) for place in ends):
            raise DataError(f"--share {start!r} {end!r} needs two places in {unit}: where the arc starts and ends.")
        questions.append(Question(f"share {start} to {end}", f"share {start} to {end}", "share", ends))
    for text in options.busiest or []:
        width = length(text, unit, "--busiest")
        questions.append(
            Question(f"busiest {text}", f"start of busiest {unit.format_width(width)}", "busiest", (width,))
        )
    return questions


def _curves(fitted: Any) -> tuple[list[str], dict[str, Any]]:
    """The covariates that set a few curves apart, and each curve by its name. It is averaged over any others."""
    model = fitted.model
    names = [name for name in covariates_of(model) if name not in only_groups(model)]
    if model.structure.has_effects:
        names = [name for name in names if len(distinct_rows(fitted.data, [name], _MOST_CURVES)) > 1]
    has_formulas_alone = not any(isinstance(source, Link | str) for source in model.sources)
    subsets = distinct_rows(fitted.data, names if has_formulas_alone else [], _MOST_CURVES)
    if not subsets[0][0]:
        return [], {"": fitted}
    return names, {", ".join(map(str, values.values())) + ": ": Subset.of(fitted, rows) for values, rows in subsets}


class Answers(NamedTuple):
    """As rows of a summary, as entries for JSON, and what to say of them."""

    rows: list[tuple[str, ...]]
    entries: dict[str, Any]
    notes: list[str]

    @classmethod
    def of(cls, fitted: Any, questions: list[Question], level: float, interval: str = "wald") -> Answers:
        answers = cls([], {}, [])
        if not questions:
            return answers
        held, curves = _curves(fitted)
        for curve, part in curves.items():
            for question in questions:
                found = getattr(part, question.method)(*question.arguments, None, level)
                is_place = question.method == "busiest"
                answers.rows.append(quantity_row(curve + question.label, found, fitted.model.unit, is_place))
                answers.entries.update(quantity_entries({curve + question.key: found}))
        if averaged := averaged_over(fitted.model, held):
            answers.notes.append(f"--share and --busiest are of the curve {averaged}.")
        if interval != "wald":
            answers.notes.append(f"The intervals of --share and --busiest rest on the covariance, not the {interval}.")
        return answers

    def added_to(self, report: Report) -> Report:
        return report.extended(self.rows, [f"Note: {note}" for note in self.notes])
