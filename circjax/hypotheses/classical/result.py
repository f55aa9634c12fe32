"""What the classical tests return."""

from __future__ import annotations

import dataclasses
from typing import Any

from circjax.data.reports import json_ready


@dataclasses.dataclass(frozen=True, repr=False)
class ClassicalTest:
    """The result of a classical test.

    Attributes:
        test, symbol: The names of the test and of its statistic.
        p_value: From the null distribution that `reference` names.
        n: The total weight of the rows that were used.
        details: Other figures that papers quote, such as Rayleigh's `z`.
        notes: Which rows were left out, and what was inferred about their rounding.
    """

    test: str
    symbol: str
    statistic: float
    p_value: float
    reference: str
    n: float
    details: dict[str, float]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return json_ready({"format": 1} | vars(self))

    def _estimate(self) -> str:
        return f"{self.symbol} = {self.statistic:.4g}"

    def __repr__(self) -> str:
        p_value = "p < 1e-300" if self.p_value < 1e-300 else f"p = {self.p_value:.3g}"
        line = f"{self.test}: {self._estimate()}, n = {round(self.n, 2):,.12g}, {p_value} ({self.reference})"
        return "\n".join([line, *self.notes])


@dataclasses.dataclass(frozen=True, repr=False)
class Correlation(ClassicalTest):
    """A test of independence whose `statistic` is the coefficient, with an interval from `low` to `high`."""

    low: float
    high: float
    level: float

    def _estimate(self) -> str:
        return f"{super()._estimate()} ({100 * self.level:g}% interval {self.low:.3g} to {self.high:.3g})"
