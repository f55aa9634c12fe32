"""Which words of a formula are columns, and how each is used.

A formula's expressions are parsed as Python, where `class` is a keyword, `wind.speed` an attribute and `center` a
function. So the columns are found here first, and each is parsed under a name that can mean nothing else.
"""

from __future__ import annotations

import keyword
import re
from collections.abc import Collection, Iterator
from typing import Literal, NamedTuple

from circjax.formula.row_functions import CONSTANTS, DATE_FIELDS, DATE_METHODS, METHODS
from circjax.formula.transforms import CONTRASTS, FUNCTIONS, OF_ANGLES

Use = Literal["term", "C", "circ", "transform", "arithmetic"]
"""A whole term; the first argument of `C` or of a function of an angle; a place for numbers alone; or any other."""

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|"[^"]*"|'[^']*'"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.])|(?P<word>\w[\w.]*)|\.[\w.]+"
    r"|(?P<opens>[({\[])|(?P<closes>[)}\]])"
)
_LITERALS = ("None", "True", "False")
_DATE_PART = re.compile(rf"\.dt\.({'|'.join(DATE_FIELDS)})$")
_METHOD = re.compile(rf"(?P<column>(?!np\.).+)\.({'|'.join(METHODS)}|dt\.({'|'.join(DATE_METHODS)}))")
_TAKE_LABELS = ("I", "where", "isin")


class Mention(NamedTuple):
    """One place in a formula where a column is named."""

    name: str
    start: int
    end: int
    use: Use
    is_alone: bool
    """Whether it is the only argument of its function."""


def _column_in(word: str, before: str, after: str, columns: Collection[str] | None) -> str | None:
    """The column that a bare word, which may have dots, starts with. `columns` are the data's, if they are known."""
    parts = word.split(".")
    is_called = after.startswith("(")
    if is_called and (method := _METHOD.fullmatch(word)):
        return _column_in(method["column"], before, "", columns)
    is_keyword_argument = bool(re.match("=(?!=)", after))
    is_operator = keyword.iskeyword(word) and not (
        re.search(r"(^|[^\w)\]'\"`])$", before) and re.match(r"$|[^\w\[('\"`]", after)
    )
    is_contrast = word in CONTRASTS and bool(re.search(r"(,|[^=!<>]=)$", before))
    if is_called or is_keyword_argument or is_operator or is_contrast or word in _LITERALS:
        return None
    prefixes = [".".join(parts[:count]) for count in range(len(parts), 0, -1)]
    if word in CONSTANTS and word not in (columns or ()):
        return None
    return next((name for name in prefixes if name in (columns or ())), _DATE_PART.sub("", word))


def _needs_a_number(before: str, after: str) -> bool:
    """Whether what stands between these is multiplied, divided or raised to a power."""
    return not after.startswith(".") and (before.endswith(("*", "/")) or after.startswith(("*", "/")))


def mentions(formula: str, columns: Collection[str] | None = None) -> Iterator[Mention]:
    """The columns in a formula, from left to right. A column comes before a function or a keyword of its name.

    >>> [(one.name, one.use) for one in mentions("~ C(class, Sum) + center(center) + wind.speed")]
    [('class', 'C'), ('center', 'transform'), ('wind.speed', 'term')]
    """
    in_code: list[bool] = []  # for each open bracket, whether it holds Python and not a group of terms
    for token in _TOKEN.finditer(formula):
        before = formula[: token.start()].rstrip()
        after = formula[token.end() :].lstrip()
        if token["opens"]:
            in_code.append(token["opens"] != "(" or bool(re.search(r"[\w)\]]$", before)))
        elif token["closes"]:
            del in_code[-1:]
        quoted = token["quoted"]
        name = quoted or (token["word"] and _column_in(token["word"], before, after, columns))
        if not name:
            continue
        end = token.end() if quoted else token.start() + len(name)
        after = formula[end:].lstrip()
        call = re.search(r"(?<![\w.])(?:np\.)?(\w+)\s*\($", before)
        caller = call[1] if call and after.startswith((",", ")")) else ""
        use: Use = "arithmetic" if any(in_code) or end < token.end() else "term"
        is_transformed = caller in FUNCTIONS and caller not in _TAKE_LABELS
        if caller == "C" or caller in OF_ANGLES:
            use = "C" if caller == "C" else "circ"
        elif is_transformed or (use == "arithmetic" and _needs_a_number(before, after)):
            use = "transform"
        yield Mention(name, token.start(), end, use, after.startswith(")"))
