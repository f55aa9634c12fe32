"""Numbers as people write them: decimal commas, thousands marks, and words for a missing value."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

# A column of labels may mean `none` or `unknown` as a level, so only the first set is missing there.
BLANK_WORDS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null"})
MISSING_WORDS = BLANK_WORDS | {"n.a", "none", "missing", "unknown", "-", "--", "---", "?"}

# Folded before NFKC, which would turn the ordinal sign that people use for degrees into a letter.
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2013\u2014", "-")
    | dict.fromkeys("\u00ba\u02da", "°")
    | dict.fromkeys("\u2032\u2019", "'")
    | dict.fromkeys("\u2033\u201d", '"')
    | dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
)
# From here on, floats skip whole numbers.
LARGEST_EXACT = 2**53
DIGITS_TO_NINES = str.maketrans("012345678", "9" * 9)

_PLAIN = re.compile(r"[+-]?(?:9+(?P<mark>[.,])?9*|(?P<lead>[.,])9+)(?P<exponent>e[+-]?9+)?")
_GROUPED = re.compile(r"[+-]?9{1,3}(?P<group>[., '])999(?:(?P=group)999)*(?:(?!(?P=group))(?P<mark>[.,])9+)?")
_EITHER = re.compile(r"[+-]?9{1,3}[.,]999")


class Spelling(NamedTuple):
    """How the numbers of one shape are written."""

    mark: str
    """The decimal mark that they show or imply; empty for none."""
    group: str
    """The thousands mark; empty for none."""
    doubtful: bool
    """Whether `mark` could as well be a thousands mark, as in `1,234`, unless the number starts with 0."""

    def value(self, text: str) -> float:
        return float((text.replace(self.group, "") if self.group else text).replace(",", "."))


def tidy(text: str) -> str:
    """Text with full-width digits, no-break spaces, typographic minus signs and the like made plain."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text.translate(_LOOKALIKES))


def as_word(text: str) -> str:
    """The form in which words are compared: lower case, trimmed, without a closing full stop."""
    return tidy(text).strip().lower().removesuffix(".")


def spelling_of(shape: str) -> Spelling | None:
    """The spelling of a number whose digits were replaced by nines, or None if it is no number."""
    if plain := _PLAIN.fullmatch(shape):
        # A number with an exponent was written by a program, and says nothing about its neighbours.
        mark = "" if plain["exponent"] else plain["mark"] or plain["lead"] or ""
        return Spelling(mark, "", bool(_EITHER.fullmatch(shape)))
    if grouped := _GROUPED.fullmatch(shape):
        implied = {".": ",", ",": "."}.get(grouped["group"], "")
        return Spelling(grouped["mark"] or implied, grouped["group"], False)
    return None


def starts_with_zero(text: str) -> bool:
    return text.lstrip(" \t+-").startswith("0")


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks of which some of these cells leave no doubt."""
    marks = set()
    for text in map(as_word, set(texts)):
        spelling = spelling_of(text.translate(DIGITS_TO_NINES))
        if spelling and spelling.mark and (not spelling.doubtful or starts_with_zero(text)):
            marks.add(spelling.mark)
    return marks


def label_text(value: object) -> str:
    """A value as a label. A whole number keeps every digit, as an identifier needs, and has no decimal point."""
    if not isinstance(value, float):
        return str(value)
    return f"{value + 0.0:.0f}" if value.is_integer() and abs(value) < 1e21 else f"{value:.15g}"
