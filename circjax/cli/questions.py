"""`--share`, `--busiest` and `--slope`: what was asked, and a fit's or a posterior's answers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from circjax.cli.arguments.inputs import length, unit_of
from circjax.cli.arguments.options import DataOptions, QuestionOptions
from circjax.cli.slopes import slope_question, slopes_in
from circjax.data.reports import Report
from circjax.errors import DataError
from circjax.inference.answers.arithmetic import Quantity
from circjax.inference.answers.subsets import Subset, averaged_over, covariates_of, distinct_rows, only_groups
from circjax.likelihood.links.terms import Link
from circjax.report.differences import Difference, Question, between
from circjax.report.summaries import quantity_entries, quantity_row
from circjax.spelling.positions import given_position
from circjax.units import Unit

_MOST_CURVES = 12
# The units whose names are not those of their distances.


def read_questions(options: QuestionOptions, data: DataOptions) -> list[Question]:
    unit = unit_of(data)
    questions = []
    places = options.share or []
    for start, end in zip(places[::2], places[1::2], strict=True):
        ends = tuple(given_position(text, unit, "--share", data.numbers, data.date_order) for text in (start, end))
        if any(np.isnan(place.value) for place in ends):
            raise DataError(f"--share {start!r} {end!r} needs two places in {unit}: where the arc starts and ends.")
        words = tuple(
            text if text[-1:].isalpha() else unit.format(place.value)
            for text, place in zip((start, end), ends, strict=True)
        )
        questions.append(Question(f"share {start} to {end}", f"share {start} to {end}", "share", ends, words))
    for text in options.busiest or []:
        width = length(text, unit, "--busiest")
        shown = unit.format_width(width)
        questions.append(Question(f"busiest {text}", f"start of busiest {shown}", "busiest", (width,), (shown,)))
    return [*questions, *map(slope_question, dict.fromkeys(options.slope or []))]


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
    return names, {", ".join(map(str, values.values())): Subset.of(fitted, rows) for values, rows in subsets}


class Replies(NamedTuple):
    """Of one fit. Without a factor it has one curve, whose name is empty."""

    questions: list[Question]
    unit: Unit
    curves: dict[str, Any]
    found: dict[str, dict[str, Quantity]]
    """For each curve, by the questions' keys. A slope is under the levels on which it depends, or the empty name."""
    differences: list[Difference]
    averaged: str
    """What the curves are averaged over, in words."""
    notes: list[str]

    @classmethod
    def of(cls, fitted: Any, questions: list[Question], level: float, interval: str = "wald") -> Replies:
        held, curves = _curves(fitted)
        of_curves = [one for one in questions if not one.is_slope]
        slopes = [one for one in questions if one.is_slope]
        found = {
            curve: {one.key: getattr(part, one.method)(*one.arguments, None, level) for one in of_curves}
            for curve, part in curves.items()
        }
        for one in slopes:
            for curve, slope in slopes_in(fitted, one.arguments[0], level).items():
                found.setdefault(curve, {})[one.key] = slope
        averaged = averaged_over(fitted.model, held)
        notes = []
        if averaged and of_curves:
            notes.append(f"--share and --busiest are of the curve {averaged}.")
        if slopes:
            notes.append(
                f"--slope is in {fitted.model.unit.measure} for each unit of its covariate, averaged over the rows."
            )
        if interval != "wald" and of_curves:
            notes.append(f"The intervals of --share and --busiest rest on the covariance, not the {interval}.")
        if interval != "wald" and slopes:
            notes.append(f"The intervals of --slope rest on the covariance, not the {interval}.")
        return cls(questions, fitted.model.unit, curves, found, between(found, questions), averaged, notes)

    def _each(self) -> list[tuple[str, Question, Quantity]]:
        return [
            (f"{curve}: " if curve else "", one, own[one.key])
            for curve, own in self.found.items()
            for one in self.questions
            if one.key in own
        ]

    @property
    def entries(self) -> dict[str, Any]:
        return quantity_entries({curve + question.key: found for curve, question, found in self._each()})

    def added_to(self, report: Report) -> Report:
        rows = [quantity_row(curve + one.label, found, self.unit, one.is_place) for curve, one, found in self._each()]
        differences = [one.row(self.unit) for one in self.differences]
        return report.extended([*rows, *differences], [f"Note: {note}" for note in self.notes])
