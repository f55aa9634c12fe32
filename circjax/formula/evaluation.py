"""The values of a formula's expressions, which `grammar.py` has checked."""

from __future__ import annotations

import ast
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from circjax.errors import CircjaxError, ModelError
from circjax.formula import transforms
from circjax.formula.grammar import Expression, as_function
from circjax.formula.mentions import Mention
from circjax.formula.row_functions import ARITHMETIC, COMPARISONS, CONSTANTS, DATE_FIELDS, LISTS, LOGIC, quantities
from circjax.formula.transforms import CONTRASTS, FUNCTIONS, Training


@contextlib.contextmanager
def _in_words(expression: Expression) -> Iterator[None]:
    try:
        yield
    except CircjaxError:
        raise
    except (TypeError, ValueError, ArithmeticError, AttributeError, IndexError) as error:
        raise ModelError(f"{expression.label} cannot be worked out: {str(error).rstrip('.')}.") from None


@dataclasses.dataclass
class Evaluation:
    """Works out the expressions of one formula for some rows."""

    column: Callable[[Mention], Any]
    training: Training
    learnt: dict[str, transforms.Transform]
    """The transform of each call. One that is not here yet is learnt from these rows, and added."""

    def of(self, expression: Expression) -> Any:
        """What formulaic makes columns of: numbers, a dict of them, or a factor."""
        with _in_words(expression):
            value = self.value(expression, expression.tree)
            if isinstance(value, dict) or hasattr(value, "__formulaic_metadata__"):
                return value
            column = self._series(value, expression.label)
            if column.dtype.kind in "fiub":
                return column
            if column.dtype.kind in "mM":
                raise TypeError("it makes dates or durations. Make numbers of them, as with (end - start).dt.days")
            return self._transformed(expression.tree, transforms.factor, [column], {})

    def setting(self, expression: Expression, node: ast.expr) -> Any:
        """The value of an argument that names no column."""
        with _in_words(expression):
            return self.value(expression, node)

    def _series(self, value: Any, name: str) -> Any:
        import pandas as pd

        if isinstance(value, dict) or hasattr(value, "__formulaic_metadata__"):
            raise TypeError(f"{name} is a term of its own, and can go into no other function")
        return pd.Series(value, index=range(len(self.training.frequencies)), name=name)

    def _transformed(self, node: ast.expr, learn: Any, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        key = f"{learn.__name__}: {ast.unparse(node)}"
        if key not in self.learnt:
            self.learnt[key] = learn(self.training, *arguments, **keywords)
        return self.learnt[key](arguments[0])

    def value(self, expression: Expression, node: ast.expr) -> Any:
        """A column, or a single value as Python has it."""
        value = self._value(expression, as_function(node))
        return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value

    def _value(self, expression: Expression, node: ast.expr) -> Any:
        import pandas as pd

        value = functools.partial(self.value, expression)
        match node:
            case ast.Constant():
                return node.value
            case ast.Name() if node.id in expression.columns:
                return self.column(expression.columns[node.id])
            case ast.Attribute(value=ast.Attribute(value=dates)):
                return getattr(pd.Series(quantities(value(dates))).dt, DATE_FIELDS.get(node.attr, node.attr))
            case ast.Call(func=ast.Attribute(value=ast.Attribute(attr="dt")) as method):
                return self._value(expression, method)()
            case ast.UnaryOp():
                return _operated(node.op, value(node.operand))
            case ast.BinOp():
                return _operated(node.op, value(node.left), value(node.right))
            case ast.Compare(ops=[ast.In() | ast.NotIn() as op]):
                is_among = FUNCTIONS["isin"].call(value(node.left), value(node.comparators[0]))
                return is_among if isinstance(op, ast.In) else ~is_among
            case ast.Compare():
                sides = itertools.pairwise(map(value, [node.left, *node.comparators]))
                truths = [_compared(op, *pair) for op, pair in zip(node.ops, sides, strict=True)]
                return functools.reduce(np.logical_and, truths)
            case ast.List() | ast.Tuple():
                return list(map(value, node.elts))
            case ast.Dict():
                return {value(key): value(entry) for key, entry in zip(node.keys, node.values, strict=True) if key}
            case ast.Call():
                return self._called(expression, node)
        name = ast.unparse(node)
        return CONSTANTS[name] if name in CONSTANTS else transforms.contrast(name)()

    def _called(self, expression: Expression, node: ast.Call) -> Any:
        name = ast.unparse(node.func)
        arguments = [self.value(expression, argument) for argument in node.args]
        keywords = {str(given.arg): self.value(expression, given.value) for given in node.keywords}
        if name in CONTRASTS:
            return transforms.contrast(name)(*arguments, **keywords)
        if name in LISTS:
            return LISTS[name](*arguments, **keywords)
        function = FUNCTIONS[name]
        if not function.learns:
            return function.call(*arguments, **keywords)
        arguments[0] = self._series(arguments[0], expression.text(node.args[0]))
        return self._transformed(node, function.call, arguments, keywords)


def width(factor: Any) -> int:
    """The number of columns or levels in what `Evaluation.of` gives."""
    if isinstance(factor, dict):
        return len(factor)
    is_numbers = not hasattr(factor, "__formulaic_metadata__")
    return 1 if is_numbers else int(factor.nunique())


def _operated(op: ast.operator | ast.unaryop, *operands: Any) -> Any:
    if type(op) in LOGIC:
        return LOGIC[type(op)](*operands)
    return ARITHMETIC[type(op)](*map(quantities, operands))


def _compared(op: ast.cmpop, left: Any, right: Any) -> Any:
    """Labels are equal or not. Only numbers and dates have an order, and a date may be written in quotation marks."""
    import pandas as pd

    if isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
        left, right = (pd.Series(quantities(side)) if np.ndim(side) else side for side in (left, right))
    return COMPARISONS[type(op)](left, right)
