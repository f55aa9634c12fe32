"""What a fit found, in sentences for a reader who knows no statistics."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp

from circjax.distributions.base import CircularDistribution
from circjax.inference.answers.arithmetic import Quantity
from circjax.inference.answers.quantities import clear_peaks
from circjax.inference.answers.subsets import listed
from circjax.numerics.arrays import Array, in_float64
from circjax.report.differences import Difference, Question
from circjax.units import CALENDAR_UNITS, COMPASS_POINTS, Unit

# Below this a peak may be no more than chance, as in the test that gives a fit its note of no clear direction.
_CLEARLY_UNEVEN = 1.001


def percent(share: float) -> str:
    """To the digits that a reader can use, and never 0% or 100% for what is not."""
    gap = min(abs(share), abs(1 - share))
    return "n/a" if math.isnan(share) else "under 0.1%" if 0 < share < 1e-3 else f"{share:.{int(gap < 0.095)}%}"


def _with_verdict(sentence: str, found: Quantity) -> str:
    """For a quantity that is not negative, whether it could be 0."""
    if math.isnan(found.low):
        return sentence
    verdict = "That is more than chance would explain." if found.low > 0 else "That could be chance."
    return f"{sentence} {verdict}"


def _calm(dist: CircularDistribution, at: Array) -> Array:
    return jnp.exp(dist.log_calm) + 0 * at[:, None]


class Words(NamedTuple):
    """For one unit and one level of the intervals."""

    unit: Unit
    level: float

    @property
    def _is_time(self) -> bool:
        return self.unit.name in CALENDAR_UNITS

    def place(self, value: float) -> str:
        if self.unit.name != "compass" or self.unit.is_signed or math.isnan(value):
            return self.unit.format(value)
        return f"{value % 360:.0f}° ({COMPASS_POINTS[round(value / 22.5) % 16]})"

    def _range(self, low: str, high: str) -> str:
        return (
            "no interval could be found" if "n/a" in (low, high) else f"{100 * self.level:g}% interval {low} to {high}"
        )

    def _places(self, found: Quantity) -> str:
        if found.high - found.low >= self.unit.period:
            return "though it could lie anywhere"
        return self._range(self.unit.format(found.low), self.unit.format(found.high))

    def _arc(self, question: Question) -> str:
        """Times are read forwards. Between two directions, a reader would take the shorter way."""
        start, end = (float(place.value) for place in question.arguments)
        is_long_way = not self._is_time and (end - start) % self.unit.period > self.unit.period / 2
        between = f"between {' and '.join(question.words)}"
        return f"{between} the long way round" if is_long_way else between

    def _stretch(self, question: Question) -> str:
        return f"the {'busiest' if self._is_time else 'fullest'} stretch of {question.words[0]}"

    def slope(self, name: str, found: Quantity, is_in_days: bool) -> str:
        """Its size is given without a sign, and so the interval's ends are counted the same way round."""
        forwards = found.value >= 0
        size = found if forwards else -found
        if self._is_time:
            change = "events come {} later" if forwards else "events come {} earlier"
        elif self.unit.name == "compass":
            change = "the direction turns {} clockwise" if forwards else "the direction turns {} anticlockwise"
        else:
            change = "the direction rises by {}" if forwards else "the direction falls by {}"
        step = f"each day of {name}" if is_in_days else f"each increase of 1 in {name}"
        ends = self._range(self._distance(size.low), self._distance(size.high))
        sentence = f"On average, {change.format(self._distance(size.value))} for {step} ({ends})."
        return _with_verdict(sentence, size)

    def _distance(self, value: float) -> str:
        shown = self.unit.format_width(value)
        return f"{shown} radians" if self.unit.name == "radians" and math.isfinite(value) else shown

    def answer(self, question: Question, found: Quantity) -> str:
        if not question.is_place:
            what = "of events happen" if self._is_time else "of the records lie"
            ends = self._range(percent(found.low), percent(found.high))
            return f"{percent(found.value).capitalize()} {what} {self._arc(question)} ({ends})."
        span = f"{self.place(found.value)} to {self.place(found.value + question.arguments[0])}"
        return f"{self._stretch(question).capitalize()} runs from {span} (for its start, {self._places(found)})."

    def difference(self, one: Difference) -> str:
        found, (first, second) = (one.found, one.groups) if one.found.value >= 0 else (-one.found, one.groups[::-1])
        if one.question.is_slope:
            sizes = [self._distance(part) for part in (found.value, found.low, found.high)]
            claim = f"the slope in {one.question.words[0]} is {sizes[0]} higher for {first} than for {second}"
        elif one.question.is_place:
            sizes = [self.unit.format_width(part) for part in (found.value, found.low, found.high)]
            way = "later" if self._is_time else "further round"
            claim = f"{self._stretch(one.question)} starts {sizes[0]} {way} for {first} than for {second}"
        else:
            sizes = [
                "n/a" if math.isnan(part) else f"{100 * part:.1f}" for part in (found.value, found.low, found.high)
            ]
            claim = f"the share {self._arc(one.question)} is {sizes[0]} percentage points higher "
            claim += f"for {first} than for {second}"
        opening = f"For {one.within}, {claim}" if one.within else claim[0].upper() + claim[1:]
        return _with_verdict(f"{opening} ({self._range(*sizes[1:])}).", found)

    @in_float64
    def outline(self, curve: Any) -> Iterator[str]:
        """Where a curve peaks, how marked that is, and how often there is no direction."""
        ratio = curve.peak_to_trough(None, self.level)
        peaks = clear_peaks(curve, self.level)
        if ratio.low < _CLEARLY_UNEVEN or peaks[0].high - peaks[0].low >= self.unit.period:
            yield f"No {'time' if self._is_time else 'direction'} stands out clearly as the most common."
        else:
            what = "Events are most frequent around" if self._is_time else "The most common direction is"
            yield f"{what} {self.place(peaks[0].value)} ({self._places(peaks[0])})."
            if others := [self.place(peak.value) for peak in peaks[1:4]]:
                further = "are further peaks" if others[1:] else "is a second peak"
                yield f"There {further} around {listed(others)}."
            size = (
                f"{ratio.value:.2g}"
                if math.isfinite(ratio.high) and ratio.value < 50
                else f"at least {min(ratio.low, 50):.2g}"
            )
            yield f"The peak is {size} times as high as the {'quietest time' if self._is_time else 'rarest direction'}."
        if any(form.is_calm for form, _ in curve.ensemble.model.structure.spikes):
            share = float(curve.ensemble.averaged_at_estimate(_calm, (jnp.zeros(1),))[0])
            yield f"{percent(share).capitalize()} of the records are calm, and have no direction."
