"""What a formula may say.

A formula may come from someone else's file, so no part of it is run as Python. Each expression is parsed, held against
the lists of operators and functions, and worked out by `evaluation.py`. formulaic, which would `eval` it, gets only a
placeholder, and from those makes the terms, the contrasts and the columns.
"""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from circjax.errors import CircjaxError, ModelError
from circjax.formula.mentions import Mention, mentions
from circjax.formula.row_functions import (
    ARITHMETIC,
    COMPARISONS,
    CONSTANTS,
    DATE_FIELDS,
    DATE_METHODS,
    LISTS,
    LOGIC,
    METHODS,
)
from circjax.formula.transforms import CONTRASTS, FUNCTIONS

_ALIAS = re.compile(r"_column\d+_")
_BETWEEN_TERMS = re.compile(r"[-+*/:^~]+|[()]|[\d.]*\d\.?")
# formulaic counts brackets within quotation marks too, so those of a label such as '(5, 10]' reach it as escapes.
_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")
_ESCAPES = {ord(sign): f"\\x{ord(sign):x}" for sign in "()[]{}`"}
_MOST_PRODUCTS = 100_000
"""Of terms, as a formula is multiplied out."""
_MOST_DEPTH = 100
_ALLOWED = (
    "A formula holds only columns, numbers, quoted labels, arithmetic, comparisons joined by & and |, the parts of a "
    f"date (x.dt.month), and these functions: s, te, {', '.join(name for name in FUNCTIONS if name[:3] != 'np.')}. "
    "For x - x.mean() write center(x). Work out anything else beforehand, and give it as a column."
)


class Expression(NamedTuple):
    """One factor of a formula's terms. In its tree, each place where a column is named has an alias."""

    tree: ast.expr
    columns: dict[str, Mention]
    spellings: dict[str, str]
    """Each alias as it is shown within an expression."""

    def text(self, node: ast.expr) -> str:
        """A part of it, with the user's own names."""
        return _with_names(ast.unparse(node), self.spellings)

    @property
    def label(self) -> str:
        text = self.text(self.tree)
        return text.strip("`") if isinstance(self.tree, ast.Name) else text

    @property
    def mentions(self) -> list[Mention]:
        names = [node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name)]
        return [self.columns[name] for name in names if name in self.columns]

    def calls_on_columns(self) -> Iterator[tuple[str, Mention, ast.Call]]:
        """The functions whose first argument is a column itself."""
        for node in ast.walk(self.tree):
            match node:
                case ast.Call(args=[ast.Name(id=alias), *_]) if alias in self.columns:
                    yield ast.unparse(node.func), self.columns[alias], node


class Parsed(NamedTuple):
    terms: Any
    """formulaic's `Formula`, whose factors are the keys of `expressions`."""
    expressions: dict[str, Expression]


def _with_names(text: str, names: dict[str, str]) -> str:
    return _ALIAS.sub(lambda alias: names.get(alias[0], alias[0]), text)


def _spelling(formula: str, mention: Mention) -> str:
    typed = formula[mention.start : mention.end]
    return mention.name if mention.name.isidentifier() else typed


def as_function(node: ast.expr) -> ast.expr:
    """`g.isin(values)` as `isin(g, values)`, and anything else as it is."""
    match node:
        case ast.Call(func=ast.Attribute(value=column, attr=name)) if name in METHODS and ast.unparse(column) != "np":
            return ast.Call(ast.Name(name), [column, *node.args], node.keywords)
    return node


def _check(expression: Expression, node: ast.expr, is_option: bool = False, depth: int = 0) -> None:
    """Refuse what is not listed. An option is the same for all rows: it may be a list or a contrast, but no column."""
    if depth > _MOST_DEPTH:
        raise RecursionError
    node = as_function(node)
    name = ast.unparse(node.func if isinstance(node, ast.Call) else node)
    operands: list[Any] = []
    options: list[Any] = []
    match node:
        case ast.Constant(value=int() | float() | str() | None):
            pass
        case ast.Name(id=alias) if alias in expression.columns:
            if is_option:
                raise ModelError(
                    f"In {expression.label}, the column {expression.text(node)} stands where a setting is needed. "
                    "Write its value out, with quotation marks if it is a label."
                )
        case ast.Name() | ast.Attribute() if name in CONSTANTS or (is_option and name in CONTRASTS):
            pass
        case ast.Attribute(value=ast.Attribute(value=dates, attr="dt"), attr=field) if field in DATE_FIELDS:
            operands = [dates]
        case ast.Call(ast.Attribute(ast.Attribute(dates, "dt"), method), [], []) if method in DATE_METHODS:
            operands = [dates]
        case ast.UnaryOp(op=op) if type(op) in ARITHMETIC | LOGIC:
            operands = [node.operand]
        case ast.BinOp(op=op) if type(op) in ARITHMETIC | LOGIC:
            operands = [node.left, node.right]
        case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[ast.List() | ast.Tuple()]):
            operands = [node.left]
            options = node.comparators
        case ast.Compare() if all(type(op) in COMPARISONS for op in node.ops):
            operands = [node.left, *node.comparators]
        case ast.List() | ast.Tuple() if is_option:
            options = node.elts
        case ast.Dict() if is_option and None not in node.keys:
            options = [*node.keys, *node.values]
        case ast.Call() if is_option and name in (*CONTRASTS, *LISTS) and all(given.arg for given in node.keywords):
            options = [*node.args, *(given.value for given in node.keywords)]
        case ast.Call() if name in FUNCTIONS and not (is_option and FUNCTIONS[name].learns):
            function = FUNCTIONS[name]
            if not function.takes(len(node.args), [given.arg or "**" for given in node.keywords]):
                raise ModelError(f"{expression.text(node)} cannot be read: write {name}{function.usage}.")
            operands = node.args[: function.columns]
            options = [*node.args[function.columns :], *(given.value for given in node.keywords)]
        case _:
            raise ModelError(f"{expression.text(node)} is not allowed in a formula. {_ALLOWED}")
    for operand in operands:
        _check(expression, operand, is_option, depth + 1)
    for option in options:
        _check(expression, option, True, depth + 1)


def _products(node: Any, formula: str) -> int:
    """How many terms there are at most, when a part of formulaic's tree is multiplied out."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [_products(part, formula) for part in node.args]
    count = sum(sizes)
    if node.operator.symbol in ("**", "^"):
        power = getattr(node.args[1], "token", "")
        if sizes[0] == 1 or not power.isdecimal():
            raise ModelError(
                f"In {formula!r}, a power outside a function makes interactions, as in (a + b + c)**2. For the power "
                "of a number, write I(x**2)."
            )
        count = sizes[0] ** min(int(power), _MOST_PRODUCTS.bit_length())
    elif node.operator.symbol == ":":
        count = sizes[0] * sizes[1]
    elif node.operator.symbol == "*":
        count += sizes[0] * sizes[1]
    if count > _MOST_PRODUCTS:
        raise ModelError(f"{formula!r} multiplies out to too many terms. Write the interactions that you need.")
    return count


@functools.lru_cache(256)
def parse(formula: str, available: frozenset[str] | None = None) -> Parsed:
    """A formula without smooth terms and random effects, checked. `available` are the data's columns, if known."""
    import formulaic
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos import tokenize

    columns = {f"_column{j}_": mention for j, mention in enumerate(mentions(formula, available))}
    spellings = {alias: _spelling(formula, mention) for alias, mention in columns.items()}
    names = {alias: f"`{mention.name}`" for alias, mention in columns.items()}
    text = formula
    for alias, mention in reversed(columns.items()):
        text = text[: mention.start] + alias + text[mention.end :]
    text = _QUOTED.sub(lambda label: label[0].translate(_ESCAPES), text)

    words: list[str] = []
    placeholders: dict[str, str] = {}
    expressions: dict[str, Expression] = {}
    try:
        for token in tokenize(text):
            word = token.token
            if token.kind.value in ("name", "python"):
                expression = Expression(ast.parse(word.strip(), mode="eval").body, columns, spellings)
                _check(expression, expression.tree)
                meaning = _with_names(ast.unparse(expression.tree), names)
                word = placeholders.setdefault(meaning, f"_factor{len(placeholders)}_")
                expressions.setdefault(word, expression)
            elif not _BETWEEN_TERMS.fullmatch(word):
                raise SyntaxError(f"{word} is no term, and does not join terms")
            words.append(word)
        _products(DefaultFormulaParser().get_ast(" ".join(words)), formula)
        terms = formulaic.Formula(" ".join(words))
    except CircjaxError:
        raise
    except (RecursionError, MemoryError):
        raise ModelError(f"The formula {formula!r:.200} is nested too deeply. Give its parts as columns.") from None
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, TypeError) as error:
        reason = _with_names(getattr(error, "msg", str(error)).splitlines()[0], spellings)
        raise ModelError(
            f"The formula {formula!r} cannot be read: {with_labels(reason, expressions).rstrip('.')}. Put backticks "
            f"round a name with spaces or signs, as in `wind speed`. To fix a parameter, give a number. {_ALLOWED}"
        ) from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise ModelError(f"The formula {formula!r} must be one right-hand side, such as '~ speed'.")
    used = {factor.expr for term in terms for factor in term.factors}
    for label in (one.label for key, one in expressions.items() if key not in used):
        if label.startswith("offset("):
            raise ModelError(f"In {formula!r}, a minus only leaves {label} out. To subtract it, write + offset(-a).")
    return Parsed(terms, {key: expression for key, expression in expressions.items() if key in used})


def with_labels(text: str, expressions: dict[str, Expression]) -> str:
    """formulaic's words, with each expression in the place of its placeholder."""
    return re.sub(r"_factor\d+_", lambda key: expressions[key[0]].label if key[0] in expressions else key[0], text)
