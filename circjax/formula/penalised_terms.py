"""The terms of a formula that formulaic does not know: `s()`, `te()` and `(1|g)`. It gets the rest."""

from __future__ import annotations

import ast
import functools
import math
import operator
import re
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from circjax.errors import ModelError, suggest
from circjax.formula.grammar import parse

_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_NAME = re.compile(r"`[^`]*`|[\w.]+")
_KEYWORDS = ("k", "period", "by")
_FEWEST_FUNCTIONS, _MOST_FUNCTIONS = 3, 500
_ARITHMETIC = {ast.Mult: operator.mul, ast.Div: operator.truediv}


class SmoothTerm(NamedTuple):
    """`s(x)` or `te(x, z)`. Each covariate has an entry in `formulas`, `sizes` and `periods`."""

    label: str
    formulas: tuple[str, ...]
    """Each makes one column of numbers."""
    sizes: tuple[int | None, ...]
    periods: tuple[float | None, ...]
    by: str | None
    """The formula that makes an indicator for each level."""


class RandomTerm(NamedTuple):
    """`(1|g)` or `(0 + x|g)`, or one of the two that make up `(x|g)`."""

    groups: tuple[str, ...]
    """The covariates whose combinations are the groups."""
    slope: str | None = None
    pair: str | None = None
    """If it is a part of `(x|g)`, the x."""

    @property
    def factor(self) -> str:
        return ":".join(self.groups)

    @property
    def name(self) -> str:
        return self.factor if self.slope is None else f"{self.slope.strip('`')}|{self.factor}"

    @property
    def label(self) -> str:
        if self.pair is not None:
            return f"({self.pair.strip('`')}|{self.factor})"
        return f"(1|{self.name})" if self.slope is None else f"(0 + {self.name})"

    @property
    def formula(self) -> str | None:
        return None if self.slope is None else _column_formula(self.slope)


class Parts(NamedTuple):
    parametric: str
    smooth: tuple[SmoothTerm, ...]
    random: tuple[RandomTerm, ...]

    @property
    def formulas(self) -> list[str]:
        """Those that each make a design matrix."""
        of_smooths = (formula for term in self.smooth for formula in (*term.formulas, term.by))
        return list(filter(None, (self.parametric, *of_smooths, *(term.formula for term in self.random))))


def _column_formula(expression: str) -> str:
    return f"~ 0 + {expression}" if _NAME.fullmatch(expression) else f"~ 0 + I({expression})"


def _outside_brackets(text: str) -> str:
    """The text with a blank for everything that is quoted or within brackets. The outermost brackets stay."""
    depth = 0
    shown = []
    for letter in _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text):
        depth -= letter in ")]}"
        shown.append(letter if depth <= 0 else " ")
        depth += letter in "([{"
    return "".join(shown)


def _split(text: str, separator: str) -> list[str]:
    cuts = [found.start() for found in re.finditer(re.escape(separator), _outside_brackets(text))]
    return [text[start + 1 : end].strip() for start, end in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _value(node: ast.expr) -> Any:
    """A number, None or a tuple of them. A period may be written `2 * pi`."""
    if isinstance(node, ast.Tuple | ast.List):
        return tuple(map(_value, node.elts))
    if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
        sides = _value(node.left), _value(node.right)
        if not all(type(side) in (int, float) for side in sides):
            raise TypeError("only numbers are multiplied or divided")
        return _ARITHMETIC[type(node.op)](*sides)
    return math.pi if ast.unparse(node) in ("pi", "np.pi") else ast.literal_eval(node)


def _entries(label: str, keyword: str, text: str | None, count: int) -> tuple[Any, ...]:
    """One for each covariate. A single `k` serves for all."""
    try:
        value = None if text is None else _value(ast.parse(text, mode="eval").body)
    except (SyntaxError, ValueError, TypeError, ArithmeticError, RecursionError, MemoryError):
        raise ModelError(f"In {label}, {keyword}={text} cannot be read. Write it as a number.") from None
    entries = value if isinstance(value, tuple) else (value,) * (count if keyword == "k" or value is None else 1)
    if len(entries) != count:
        raise ModelError(f"In {label}, {keyword} needs one entry for each covariate. Write None for one that has none.")
    for entry in (entry for entry in entries if entry is not None):
        if keyword == "k" and not (type(entry) is int and _FEWEST_FUNCTIONS <= entry <= _MOST_FUNCTIONS):
            raise ModelError(f"In {label}, k must be a whole number from {_FEWEST_FUNCTIONS} to {_MOST_FUNCTIONS}.")
        if not (type(entry) in (int, float) and 0 < entry < sys.float_info.max):
            raise ModelError(f"In {label}, the period must be a number above 0, in the covariate's own unit.")
    return entries


def _smooth_term(label: str, function: str, inside: str) -> SmoothTerm:
    covariates = []
    given = {}
    for argument in filter(None, _split(inside, ",")):
        if not (named := re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", argument, re.DOTALL)):
            covariates.append(argument)
        elif named[1] in _KEYWORDS:
            given[named[1]] = named[2]
        else:
            raise ModelError(f"{label} has no argument {named[1]!r}. {suggest(named[1], _KEYWORDS)}")
    if not covariates or (len(covariates) == 1) != (function == "s"):
        raise ModelError(f"{label} cannot be read: s() takes one covariate and te() several, as in te(x, z, k=5).")
    sizes, periods = (_entries(label, keyword, given.get(keyword), len(covariates)) for keyword in ("k", "period"))
    by = given.get("by")
    if by is not None and not by.startswith("C("):
        by = f"C({by})"
    return SmoothTerm(label, tuple(map(_column_formula, covariates)), sizes, periods, by and f"~ 0 + {by}")


def _random_terms(label: str, inside: str) -> Iterator[RandomTerm]:
    left, *between, right = _split(inside, "|")
    effects = _split(re.sub(r"\s*-\s*1\s*$", " + 0", left), "+")
    slopes: list[str | None] = [effect for effect in effects if effect not in ("0", "1", "-1")]
    columns = slopes if {"0", "-1"} & set(effects) else [None, *slopes]
    nests = [_split(nest, ":") for nest in _split(right, "/")]
    names = [name for nest in nests for name in nest]
    is_name = (re.fullmatch(r"`[^`]+`|[^`+*(),]+", name) for name in names)
    if between not in ([], [""]) or not columns or "" in effects or not all(is_name):
        raise ModelError(f"{label} cannot be read. Write (1|g), (1|g/h), (1|g:h) or (x|g), where g is a column.")
    is_correlated = len(columns) > 1 and not between
    if is_correlated and (len(columns) > 2 or columns[0] is not None):
        apart = [f"({slopes[0]}|{right})" if columns[0] is None else f"(0 + {slopes[0]}|{right})"]
        apart += [f"(0 + {column}|{right})" for column in slopes[1:]]
        raise ModelError(f"In {label}, only the intercept and one slope can be correlated. Write {' + '.join(apart)}.")
    groups: tuple[str, ...] = ()
    for nest in nests:
        groups += tuple(name.strip("`") for name in nest)
        yield from (RandomTerm(groups, column, slopes[0] if is_correlated else None) for column in columns)


@functools.lru_cache(256)
def parts_of(formula: str) -> Parts:
    """A formula's three kinds of term. Raises if it holds anything that is not allowed.

    >>> parts = parts_of("~ x + s(hour, period=24) + (1|site/camera)")
    >>> parts.parametric, parts.smooth[0].periods, [term.label for term in parts.random]
    ('~ x', (24,), ['(1|site)', '(1|site:camera)'])
    """
    parts = _parts(formula)
    for part in parts.formulas:
        parse(part)
    return parts


def _parts(formula: str) -> Parts:
    """The levels of a smooth term's `by` get a parametric term too, if they lack one."""
    outline = _outside_brackets(formula)
    kept = ""
    position = 0
    if "|" in outline:
        raise ModelError(f"{formula!r} must be one right-hand side, with any random effect in brackets: '~ x + (1|g)'.")
    smooth: list[SmoothTerm] = []
    random: list[RandomTerm] = []
    for found in re.finditer(r"(?<![\w.])(s|te|)\s*\(( *)\)", outline):
        label = formula[found.start() : found.end()].strip()
        inside = formula[slice(*found.span(2))]
        if not found[1] and "|" not in _outside_brackets(inside):
            continue
        before = outline[: found.start()].rstrip()
        after = outline[found.end() :].lstrip()
        if before[-1:] not in "~+" or after[:1] not in "+-":
            raise ModelError(
                f"In {formula!r}, {label} must be a term of its own, joined by +. For a curve for each level, write "
                "s(x, by=g), and for a surface te(x, z)."
            )
        smooth += [_smooth_term(label, found[1], inside)] if found[1] else []
        random += [] if found[1] else _random_terms(label, inside)
        kept = kept + formula[position : len(before.removesuffix("+"))]
        position = found.end()
    if not smooth and not random:
        return Parts(formula, (), ())
    if "~" in outline and outline.partition("~")[0].strip():
        raise ModelError(f"The formula {formula!r} must be one right-hand side. Leave out what stands before the ~.")
    rest = re.sub(r"^\s*~?\s*\+?\s*", "", kept + formula[position:]).strip()
    terms = _split(rest, "+") if rest else []
    for factor in (term.by.removeprefix("~ 0 + ") for term in smooth if term.by):
        has_level = {factor, factor[2:-1]} & {*terms, *(term.factor for term in random if term.slope is None)}
        terms += [] if has_level else [factor]
    if len(set(smooth)) < len(smooth) or len({term[:2] for term in random}) < len(random):
        raise ModelError(f"{formula!r} has a term twice. Take one out.")
    return Parts(f"~ {' + '.join(terms) or 1}", tuple(smooth), tuple(random))
