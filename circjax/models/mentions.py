"""Which words of a formula are columns, and how each is used.

formulaic reads a formula as Python, where `class` is a keyword, `wind.speed` an attribute and `center` a function. So
the columns are found here first, and each goes to formulaic under a name that can mean nothing else.
"""

from __future__ import annotations

import keyword
import re
from collections.abc import Collection, Iterator
from typing import Literal, NamedTuple

Use = Literal["term", "C", "circ", "transform", "arithmetic"]
"""A whole term; the first argument of `C` or of `circ`; a place that takes only numbers; or anything else."""

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|Q\(\s*['"](?P<patsy>[^'"]*)['"]\s*\)|'[^']*'|"[^"]*"|%in%"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.])|(?P<word>\w[\w.]*)|\.[\w.]+"
    r"|(?P<opens>[({\[])|(?P<closes>[)}\]])"
)
_MODULES = ("np", "contr")
_ACCESSORS = ("dt", "str", "cat", "values")
_CONTRASTS = ("Treatment", "Poly", "Sum", "Helmert", "Diff")
_CONSTANTS = ("None", "True", "False")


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
    from formulaic.transforms import TRANSFORMS

    parts, is_called = word.split("."), after.startswith("(")
    is_keyword_argument = bool(re.match("=(?!=)", after))
    is_operator = keyword.iskeyword(word) and not (
        re.search(r"(^|[^\w)\]'\"`])$", before) and re.match(r"$|[^\w\[('\"`]", after)
    )
    is_contrast = word in _CONTRASTS and bool(re.search(r"(,|[^=!<>]=)$", before))
    is_passed_on = word in TRANSFORMS and bool(re.search(r"\.(apply|map|pipe)\($", before))
    if is_keyword_argument or is_operator or is_contrast or is_passed_on or word in _CONSTANTS:
        return None
    parts = parts[: len(parts) - is_called]
    prefixes = [".".join(parts[:count]) for count in range(len(parts), 0, -1)]
    is_module = "." in word and word.split(".")[0] in _MODULES
    known = [name for name in prefixes if name in (columns or ()) and not (is_module and name in _MODULES)]
    if known or is_module or not parts:
        return next(iter(known), None)
    accessor = next((j for j, part in enumerate(parts) if j and part in _ACCESSORS), len(parts))
    return ".".join(parts[:accessor])


def _needs_a_number(before: str, after: str) -> bool:
    """Whether what stands between these is multiplied, divided, raised to a power, or given to a NumPy function."""
    if after.startswith((".", "[")):
        return False
    return (
        before.endswith(("*", "/"))
        or after.startswith(("*", "/"))
        or bool(re.search(r"np\.\w+\($", before) and after.startswith(")"))
    )


def mentions(formula: str, columns: Collection[str] | None = None) -> Iterator[Mention]:
    """The columns in a formula, from left to right. A column comes before a function or a keyword of its name.

    >>> [(one.name, one.use) for one in mentions("~ C(class, Sum) + center(center) + wind.speed")]
    [('class', 'C'), ('center', 'transform'), ('wind.speed', 'term')]
    """
    from formulaic.transforms import TRANSFORMS

    in_code: list[bool] = []  # for each open bracket, whether it holds Python and not a group of terms
    for token in _TOKEN.finditer(formula):
        before, after = formula[: token.start()].rstrip(), formula[token.end() :].lstrip()
        if token["opens"]:
            in_code.append(token["opens"] != "(" or bool(re.search(r"[\w)\]]$", before)))
        elif token["closes"]:
            del in_code[-1:]
        quoted = token["quoted"] or token["patsy"]
        name = quoted or (token["word"] and _column_in(token["word"], before, after, columns))
        if not name:
            continue
        end = token.end() if quoted else token.start() + len(name)
        after, call = formula[end:].lstrip(), re.search(r"(?<![\w.])(\w+)\s*\($", before)
        caller = call[1] if call and after.startswith((",", ")")) else ""
        use: Use = "arithmetic" if any(in_code) or end < token.end() else "term"
        if caller in ("C", "circ"):
            use = "C" if caller == "C" else "circ"
        elif (caller in TRANSFORMS and caller != "I") or (use == "arithmetic" and _needs_a_number(before, after)):
            use = "transform"
        yield Mention(name, token.start(), end, use, after.startswith(")"))
