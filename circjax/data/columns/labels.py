"""What a covariate was when a formula first met it, so that later data are read the same way.

The label "1" and the number 1 look alike in print, and a round trip through a file turns one into the other.
"""

from __future__ import annotations

import decimal
import re
from typing import Any, NamedTuple

import numpy as np

from circjax.data.columns.categories import Level
from circjax.errors import ModelError, name_rows, suggest
from circjax.spelling.numerals import label_text

_TRUTHS = {"true": 1, "false": 0}
_LEVELS_LISTED = 30


class Coding(NamedTuple):
    """How one covariate enters a formula."""

    levels: tuple[Any, ...] | None = None
    """Its labels, in order; None if it is a number."""
    number_type: type = float
    """What numbers are made into wherever that changes none: `bool`, or `int` if they also name levels."""
    is_factor: bool = False
    """Whether each level has its own column, so that there can be no others."""
    stray_word: str | None = None
    """A word among measurements, which would make each of them a level."""

    @classmethod
    def learn(cls, values: np.ndarray, *, as_term: bool, in_c: bool, in_arithmetic: bool) -> Coding | None:
        """The coding of some values, none missing, by how the formula uses them. None for dates and durations."""
        import pandas as pd

        if values.dtype.kind in "mM":
            return None
        if values.dtype.kind in "fiub" and not in_c:
            return cls(number_type=bool if values.dtype.kind == "b" else float)
        distinct = list(pd.unique(values))
        is_ranked = all(isinstance(value, Level) for value in distinct)
        if is_ranked:
            distinct.sort(key=lambda level: level.rank)
        labels = [_plain(value) for value in distinct]
        if all(isinstance(label, int | float) for label in labels):
            # A level is 2, not 2.0, whether or not its column had a gap.
            is_whole = all(label % 1 == 0 for label in labels)
            is_truth = all(isinstance(label, bool) for label in labels)
            number_type = bool if is_truth else int if is_whole and (in_c or is_ranked) else float
            if in_arithmetic or (as_term and not is_ranked):
                return cls(number_type=number_type)
            labels = list(map(number_type, labels))
        elif any(isinstance(label, str) for label in labels):
            labels = list(dict.fromkeys(map(label_text, labels)))
        elif not (as_term or in_c):
            return None
        stray_word = _stray_word(labels) if as_term and not is_ranked else None
        if not is_ranked:
            labels = pd.Categorical(labels).categories.to_list()
        return cls(tuple(labels), is_factor=as_term or in_c, stray_word=stray_word)

    def apply(self, values: np.ndarray, name: str, formula: str, rows: np.ndarray) -> Any:
        """The values of these `rows`, none missing, as the numbers or levels that the formula knows."""
        import pandas as pd

        if self.stray_word is not None:
            raise ModelError(
                f"The covariate {name!r} holds {self.stray_word!r} among numbers. Correct it, or use NaN if it is "
                f"missing. To make each value a level, write C({name}) in {formula!r}."
            )
        if self.levels is None and values.dtype.kind in "fiub":
            if self.number_type is float:
                return values.astype(float) if values.dtype.kind == "b" else values
            with np.errstate(invalid="ignore"):
                cast: np.ndarray = values.astype(self.number_type)
            return cast if (cast == values).all() else values
        codes, distinct = pd.factorize(values)
        given = [_plain(value) for value in distinct]
        if self.levels is None:
            numbers = np.array([self._number(value, name, formula) for value in given])
            return self.apply(numbers[codes], name, formula, rows)
        known = _Known(self.levels)
        labels = [known.find(value, name) for value in given]
        if not self.is_factor:
            kept = [value if label is None else label for value, label in zip(given, labels, strict=True)]
            return np.array(kept, object)[codes]
        if new := [value for value, label in zip(given, labels, strict=True) if label is None]:
            listed = ", ".join(map(repr, new[:_LEVELS_LISTED]))
            at_fault = name_rows(rows[np.array([label is None for label in labels])[codes]].tolist())
            raise ModelError(
                f"{at_fault} (counting from 0): the levels {{{listed}}} of {name!r} were not in the data to which "
                f"{formula!r} was fitted. Correct them, or leave those rows out. "
                f"{suggest(new[0], self.levels[:_LEVELS_LISTED])}"
            )
        ranks = {level: rank for rank, level in enumerate(self.levels)}
        return pd.Categorical.from_codes(np.array([ranks[label] for label in labels])[codes], list(self.levels))

    def _number(self, value: Any, name: str, formula: str) -> float:
        if isinstance(value, int | float):
            return value
        number = exact_number(value, truths=self.number_type is bool)
        if number is None:
            raise ModelError(
                f"The covariate {name!r} holds {value!r}, but {formula!r} takes it as a number. Correct it, or use "
                "NaN if it is missing."
            )
        return float(number)


class _Known:
    """Finds the level that a value stands for. Two texts that look different are never the same level."""

    def __init__(self, levels: tuple[Any, ...]) -> None:
        self.exact = {level: level for level in levels}
        self.by_meaning: dict[decimal.Decimal | str, list[Any]] = {}
        for level in levels:
            self.by_meaning.setdefault(_meaning(level), []).append(level)

    def find(self, value: Any, name: str) -> Any:
        if value in self.exact:
            return self.exact[value]
        alike = [
            each
            for each in self.by_meaning.get(_meaning(value), [])
            if not isinstance(value, str) or not isinstance(each, str)
        ]
        if len(alike) > 1:
            choices = " or ".join(map(repr, alike))
            raise ModelError(f"The covariate {name!r} holds {value!r}, which could be {choices}. Give it as text.")
        return alike[0] if alike else None


def _stray_word(labels: list[Any]) -> str | None:
    """The first of a few labels that are no numbers, if the many others are and have fractions."""
    numbers = {label: exact_number(label, truths=False) for label in labels}
    words = [str(label) for label, number in numbers.items() if number is None]
    has_fractions = any(number is not None and number != number.to_integral_value() for number in numbers.values())
    return words[0] if words and has_fractions and 5 * len(words) <= len(labels) else None


def _plain(value: Any) -> Any:
    if isinstance(value, Level):
        return value.plain
    if isinstance(value, np.datetime64):
        return value.astype("datetime64[us]").item()
    if isinstance(value, np.floating | decimal.Decimal):
        return float(str(value))  # so that a float32 0.1 is 0.1
    return value.item() if isinstance(value, np.integer | np.bool_ | np.str_) else value


def _meaning(value: Any) -> decimal.Decimal | str:
    """A value's number, or else its text, in which the bin `(5.0, 10.0]` is `(5, 10]`."""
    number = exact_number(value)
    return re.sub(r"\.0\b", "", str(value)) if number is None else number


def exact_number(value: Any, truths: bool = True) -> decimal.Decimal | None:
    """The number that a value spells, exactly, since long identifiers differ beyond a float's digits."""
    text = str(value).strip().lower()
    if truths and text in _TRUTHS:
        return decimal.Decimal(_TRUTHS[text])
    try:
        number = decimal.Decimal(text)
    except decimal.InvalidOperation:
        return None
    return number if number.is_finite() and "_" not in text else None
