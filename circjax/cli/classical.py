"""The classical tests that `describe` prints."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from circjax.classical import ClassicalTest, kuiper, rayleigh, watson, watson_williams
from circjax.cli.arguments.inputs import group_labels
from circjax.cli.flags import as_flags
from circjax.data.sample import Sample
from circjax.errors import CircjaxError
from circjax.hypotheses.classical.two_samples import watson_groups

_LABELS = {
    "rayleigh": "uniformity (Rayleigh)",
    "kuiper": "uniformity (Kuiper)",
    "watson": "uniformity (Watson)",
    "watson_williams": "one mean direction (Watson-Williams)",
    "watson_groups": "one distribution (Watson)",
}


class Tests(NamedTuple):
    """By name, each test's result or the reason why it could not be made."""

    results: dict[str, ClassicalTest | str]

    @classmethod
    def of_uniformity(cls, data: Sample) -> Tests:
        return cls({test.__name__: _attempt(functools.partial(test, data)) for test in (rayleigh, kuiper, watson)})

    @classmethod
    def between_groups(cls, data: Sample, by: list[str]) -> Tests:
        labels = group_labels(data, by)
        grouped = data._replace(covariates={"group": labels})[labels != ""]

        tests = (watson_williams, watson_groups)
        return cls({test.__name__: _attempt(functools.partial(test, grouped, "group")) for test in tests})

    @property
    def rows(self) -> list[tuple[str, str]]:
        return [(_LABELS[name], _shown(found)) for name, found in self.results.items()]

    @property
    def notes(self) -> list[str]:
        """Each once: the null distributions, what the tests left out or inferred, and why any was not made."""
        symbols: dict[str, list[str]] = {}
        notes: list[str] = []
        for found in self.results.values():
            if isinstance(found, str):
                notes.append(f"Not tested: {found}")
            else:
                symbols.setdefault(found.reference, []).append(found.symbol)
                notes += found.notes
        nulls = [f"p for {', '.join(names)}: {reference}." for reference, names in symbols.items()]
        return [*nulls, *dict.fromkeys(notes)]

    def to_dict(self) -> dict[str, Any]:
        return {
            name: {"error": found} if isinstance(found, str) else found.to_dict()
            for name, found in self.results.items()
        }


def _attempt(test: Callable[[], ClassicalTest]) -> ClassicalTest | str:
    try:
        return test()
    except CircjaxError as error:
        return as_flags(str(error))


def _shown(found: ClassicalTest | str) -> str:
    if isinstance(found, str):
        return "n/a"
    p_value = "p < 1e-300" if found.p_value < 1e-300 else f"p = {found.p_value:.3g}"
    return f"{found.symbol} = {found.statistic:.4g}, {p_value}"
