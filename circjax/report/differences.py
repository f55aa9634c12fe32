"""The differences between groups' answers to each question."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

from circjax.data.reports import json_ready, number
from circjax.inference.answers.arithmetic import Quantity
from circjax.report.summaries import quantity_entries
from circjax.units import Unit

# Up to this many groups are compared in every pair. More are each compared with the first.
_MOST_IN_PAIRS = 4


class Question(NamedTuple):
    """A method of a fit with its arguments. `key` names it in JSON, in the words that were typed."""

    key: str
    label: str
    method: str
    arguments: tuple[Any, ...]
    words: tuple[str, ...]
    """Its arguments as people read them."""

    @property
    def is_place(self) -> bool:
        return self.method == "busiest"

    @property
    def is_slope(self) -> bool:
        return self.method == "slope"


class Difference(NamedTuple):
    """One group's answer less another's."""

    question: Question
    groups: tuple[str, str]
    found: Quantity
    within: str = ""
    """What both have in common, if the data are split in two ways."""

    @property
    def name(self) -> str:
        between = " - ".join(self.groups)
        return f"{self.within}: {between}" if self.within else between

    def row(self, unit: Unit) -> tuple[str, ...]:
        def signed(value: float) -> str:
            shown = unit.format_width(value) if self.question.is_place else number(value)
            return f"+{shown}" if value >= 0 else shown

        se = unit.format_width(self.found.se) if self.question.is_place else number(self.found.se, 3)
        ends = f"{signed(self.found.low)} to {signed(self.found.high)}"
        return f"{self.name}: {self.question.label}", signed(self.found.value), se, ends


def _pairs(names: list[str]) -> list[tuple[str, str]]:
    if len(names) <= _MOST_IN_PAIRS:
        return list(itertools.combinations(names, 2))
    return [(one, names[0]) for one in names[1:]]


def between(
    answers: Mapping[str, Mapping[str, Quantity]], questions: list[Question], within: str = ""
) -> list[Difference]:
    """From each group's answers by the questions' keys. A group may lack some."""
    return [
        Difference(question, (one, other), answers[one][question.key] - answers[other][question.key], within)
        for question in questions
        for one, other in _pairs([name for name, own in answers.items() if question.key in own])
    ]


def entries(differences: list[Difference]) -> dict[str, Any]:
    return dict(json_ready(quantity_entries({f"{one.name}: {one.question.key}": one.found for one in differences})))
