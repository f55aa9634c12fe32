"""Covariates as numbers: angles in radians, and design matrices from formulas."""

from __future__ import annotations

import ast
import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from circjax.data.columns.arguments import as_column
from circjax.data.columns.labels import Coding
from circjax.data.columns.moments import is_timeline
from circjax.data.effort.steps import group_numbers
from circjax.data.sample import Sample
from circjax.data.weights.weighting import are_counts
from circjax.errors import ModelError, suggest
from circjax.formula.evaluation import Evaluation, width
from circjax.formula.grammar import Parsed, parse, with_labels
from circjax.formula.mentions import Mention, mentions
from circjax.formula.transforms import OF_ANGLES, OF_NUMBERS, Training, Transform
from circjax.numerics.angles import tied
from circjax.numerics.arrays import Floats, is_traced
from circjax.units import Unit, as_unit

MOST_COEFFICIENTS = 5000
"""Apart from the effects of a model's largest grouping. Their Hessian then takes 200 MB, and seconds to factorise."""


def check_size(count: int, owner: str) -> None:
    if count > MOST_COEFFICIENTS:
        raise ModelError(
            f"There are at least {count:,} coefficients in {owner}, and the limit is {MOST_COEFFICIENTS:,}. Use a "
            "smaller k or fewer harmonics, or make a factor with many levels a random effect, as in (1|site)."
        )


def design_key(formula: str) -> str:
    """The covariate that holds a formula's design matrix."""
    return f"design({formula})"


def days_key(name: str) -> str:
    """The covariate that holds a column of dates as days."""
    return f"days({name})"


def require_covariates(names: Iterable[str], covariates: dict[str, Floats]) -> None:
    for name in names:
        if name not in covariates:
            remedy = suggest(name, covariates) if covariates else "Pass it in covariates=."
            raise ModelError(f"The model uses the covariate {name!r}, which the data do not have. {remedy}")


def frequencies(data: Sample) -> np.ndarray:
    """How many times each row counts in what a formula learns.

    The scale of weights that are no counts means nothing, so they are taken to have a mean of 1.
    """
    weights = np.asarray(data.weights, float)
    return weights if are_counts(data) or not weights.any() else weights / weights[weights > 0].mean()


def radians(values: Any, unit: Unit, name: str) -> Floats:
    """A circular covariate in radians: the middle of a label's arc, and NaN where missing or calm."""
    return unit.to_radians(as_column(values, unit, f"the covariate {name!r}").middle)


class Circular(NamedTuple):
    """A covariate that a model takes as an angle."""

    name: str
    own_unit: Unit | None
    """None if it takes the data's."""
    function: str = "circ"
    """The one that takes it so."""

    @property
    def has_plain_period(self) -> bool:
        """Whether the model gives it a period as a number, which says that its values are as written."""
        return self.own_unit is not None and self.own_unit.name is None


def check_varies(name: str, angle: Floats, used: Floats) -> None:
    """A Möbius link has three parameters, and needs as many different values of its covariate."""
    if not is_traced(angle, used) and used.any():
        values = np.asarray(angle)[np.asarray(used)]
        others = values[~tied(values, values[0])]
        if not len(others) or tied(others, others[0]).all():
            problem = "takes only two values" if len(others) else "is constant"
            raise ModelError(f"The covariate {name!r} {problem}, so the link cannot be estimated. Leave it out.")


def _stand_ins(columns: list[Floats], wanted: np.ndarray) -> np.ndarray:
    """Each row's own number; or if it is not wanted, that of a wanted row with the same values, where there is one.

    A formula learns nothing from a row without weight. But a count of 0 is still a bin of its stratum's table.
    """
    kind = group_numbers([np.ravel(column) for column in columns]) + 1  # 0 where a value is missing
    example = np.full(kind.max() + 1, -1)
    example[kind[wanted]] = np.flatnonzero(wanted)
    return np.where(wanted | (example[kind] < 0), np.arange(len(kind)), example[kind])


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A formula, with the levels and transforms that it learnt from the data it was bound to."""

    formula: str
    unit: Unit
    spec: Any = None
    codings: dict[str, Coding | None] = dataclasses.field(default_factory=dict)
    """For each variable, whether it was a number or which labels it had. None for one that is taken as it comes."""

    available: frozenset[str] | None = None
    """The names of the data's covariates, which tell `wind.speed` from an attribute of `wind`."""
    dates: frozenset[str] = frozenset()
    """The variables that hold dates, which are taken as days wherever the formula needs a number."""
    transforms: dict[str, Transform] = dataclasses.field(default_factory=dict)
    """What each call such as `center(x)` has learnt."""

    @classmethod
    def of(cls, formula: str, unit: Unit, covariates: dict[str, Floats]) -> Design:
        """A formula that has learnt nothing yet but which of its words are these covariates."""
        as_numbers = {one.name for one in mentions(formula, covariates) if one.use in ("term", "transform")}
        dates = frozenset(name for name in as_numbers if is_timeline(covariates.get(name)))
        return cls(formula, unit, available=frozenset(covariates), dates=dates)

    @functools.cached_property
    def mentions(self) -> list[Mention]:
        return list(mentions(self.formula, self.available))

    @property
    def key(self) -> str:
        return design_key(self.formula)

    @property
    def is_learnt(self) -> bool:
        return self.spec is not None

    def _source(self, mention: Mention) -> str:
        """The covariate that a mention reads."""
        is_days = mention.name in self.dates and mention.use in ("term", "transform")
        return days_key(mention.name) if is_days else mention.name

    @property
    def _sources(self) -> list[str]:
        return list(dict.fromkeys(map(self._source, self.mentions)))

    @property
    def _parsed(self) -> Parsed:
        return parse(self.formula, self.available)

    @property
    def variables(self) -> list[str]:
        """The columns that it reads."""
        return sorted({mention.name for mention in self.mentions})

    @property
    def angles(self) -> list[str]:
        """The variables that the formula takes as angles in the data's unit."""
        return sorted({one.name for one in self.mentions if one.use == "circ" and one.is_alone})

    @property
    def circular(self) -> list[Circular]:
        """The columns that are taken as angles."""
        found = []
        constants = Evaluation(lambda mention: None, Training(np.zeros(0), self.unit), {})
        for expression in self._parsed.expressions.values():
            for function, mention, call in expression.calls_on_columns():
                if function in OF_ANGLES:
                    given = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
                    unit = constants.setting(expression, given[0]) if given else None
                    found.append(Circular(mention.name, None if unit is None else as_unit(unit), function))
        return found

    @property
    def linear(self) -> set[str]:
        """The columns that are only ever taken as points on a line: as terms, or by such functions as `center`."""
        calls = (call for expression in self._parsed.expressions.values() for call in expression.calls_on_columns())
        on_a_line = {mention for function, mention, _ in calls if function in OF_NUMBERS}
        others = {one.name for one in self.mentions if one.use != "term" and one not in on_a_line}
        return set(self.variables) - others - self.dates

    def uses(self, name: str) -> set[str]:
        return {one.use for one in self.mentions if self._source(one) == name}

    def _learn(self, name: str, values: np.ndarray) -> Coding | None:
        uses = self.uses(name)
        if uses == {"circ"}:
            return None
        in_arithmetic = bool(uses & {"transform", "arithmetic"})
        return Coding.learn(values, as_term="term" in uses, in_c="C" in uses, in_arithmetic=in_arithmetic)

    def complete(self, covariates: dict[str, Floats], wanted: np.ndarray) -> np.ndarray:
        """Which of the wanted rows have every variable. A calm has no angle."""
        import pandas as pd

        require_covariates(self.variables, covariates)
        if is_traced(wanted, [covariates[name] for name in self.variables]):
            raise ModelError("Formulas are built on the host. Call model.bind(data) first, outside jit and vmap.")
        complete = np.array(wanted)
        for name in self._sources:
            complete &= pd.notna(np.asarray(covariates[name]))
        for name, unit, _ in self.circular:
            values = np.asarray(covariates[name])[complete]
            complete[complete.copy()] = ~np.isnan(radians(values, unit or self.unit, name))
        return complete

    def _frame(self, covariates: dict[str, Floats], rows: np.ndarray) -> tuple[Any, dict[str, Coding | None]]:
        """These rows, coded as when the formula was first bound; and those codings."""
        import pandas as pd

        columns = {name: np.ravel(np.asarray(covariates[name]))[rows] for name in self._sources}
        codings = self.codings or {name: self._learn(name, values) for name, values in columns.items()}
        for name, coding in codings.items():
            if coding is not None:
                check_size(len(coding.levels or ()) * coding.is_factor, repr(self.formula))
                columns[name] = coding.apply(columns[name], name, self.formula, rows)
        return pd.DataFrame(columns, index=range(len(rows))).infer_objects(), codings

    def encode(self, covariates: dict[str, Floats], frequencies: np.ndarray) -> tuple[Design, np.ndarray]:
        """The design as it has learnt, and its matrix: NaN where a value is missing, infinite where impossible.

        Args:
            frequencies: How many times each row counts in what is learnt.
        """
        import formulaic

        wanted = frequencies > 0
        rows = np.flatnonzero(self.complete(covariates, wanted))
        if not len(rows):
            raise ModelError(f"No row has all the covariates of {self.formula!r}. Check for an empty column.")
        frame, codings = self._frame(covariates, rows)
        training = Training(np.ravel(frequencies)[rows].astype(float), self.unit)
        evaluation = Evaluation(lambda mention: frame[self._source(mention)], training, dict(self.transforms))
        terms, expressions = self._parsed
        try:
            with np.errstate(all="ignore"):
                factors = {key: evaluation.of(expression) for key, expression in expressions.items()}
                widths = {key: width(value) for key, value in factors.items()}
                sizes = [math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in terms]
                check_size(max([len(sizes), *sizes]), repr(self.formula))
                source = terms if self.spec is None else self.spec
                built = source.get_model_matrix(frame[[]], context=factors, na_action="ignore")
        except ModelError:
            raise
        except (formulaic.errors.FormulaicError, TypeError, ValueError, LookupError) as error:
            reason = with_labels(str(error), expressions)
            raise ModelError(f"The formula {self.formula!r} cannot be applied to these data: {reason}") from None
        values = built.to_numpy(dtype=float)
        matrix = np.full((wanted.size, values.shape[1]), np.nan)
        matrix[rows] = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.inf)
        if not wanted.all():
            columns = [covariates[name] for name in self._sources] or [np.zeros(wanted.size)]
            matrix = matrix[_stand_ins(columns, np.ravel(wanted))]
        learnt = dataclasses.replace(self, spec=built.model_spec, codings=codings, transforms=evaluation.learnt)
        return learnt, matrix.reshape(*wanted.shape, -1)

    @property
    def columns(self) -> list[str]:
        return [with_labels(str(name), self._parsed.expressions) for name in self.spec.column_names]

    @property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term, by its name as typed."""
        expressions = self._parsed.expressions
        return {with_labels(str(term), expressions): list(at) for term, at in self.spec.term_indices.items()}

    @property
    def functions(self) -> dict[str, list[str | None]]:
        """For each term, the function that each of its factors calls, if any."""
        trees = {key: expression.tree for key, expression in self._parsed.expressions.items()}
        called = {key: ast.unparse(tree.func) for key, tree in trees.items() if isinstance(tree, ast.Call)}
        factors = ([called.get(factor.expr) for factor in term.factors] for term in self.spec.term_indices)
        return dict(zip(self.terms, factors, strict=True))

    def _factors_of_columns(self, kind: str) -> list[list[str]]:
        """For each column, the factors of its term that are of this kind: numerical or categorical."""
        kinds = {expression: state[0].value for expression, state in self.spec.encoder_state.items()}
        found: list[list[str]] = [[] for _ in self.spec.column_names]
        for term, indices in self.spec.term_indices.items():
            for j in indices:
                found[j] = [factor.expr for factor in term.factors if kinds.get(factor.expr) == kind]
        return found

    @property
    def _numeric_columns(self) -> set[int]:
        return {j for j, factors in enumerate(self._factors_of_columns("numerical")) if factors}

    @property
    def single_numbers(self) -> list[int]:
        """The columns that hold one number, alone or within a category: no product, and no part of a basis."""
        pairs = zip(self._factors_of_columns("numerical"), self.spec.column_names, strict=True)
        return [j for j, (factors, name) in enumerate(pairs) if len(factors) == 1 and f"{factors[0]}[" not in name]

    @property
    def categories(self) -> list[set[str]]:
        """For each column, the categorical factors of its term."""
        return [set(factors) for factors in self._factors_of_columns("categorical")]

    @property
    def is_one_number(self) -> bool:
        return len(self.columns) == 1 and bool(self._numeric_columns)

    def levels(self, matrix: np.ndarray) -> list[bool]:
        """Which columns are the intercept or indicate a category, and so can add as angles."""
        numeric = self._numeric_columns
        return [j not in numeric and bool(np.isin(column, (-1, 0, 1)).all()) for j, column in enumerate(matrix.T)]

    def check_rank(self, matrix: np.ndarray, estimated: list[int] | None = None) -> None:
        """Refuse a column that the ones before it already account for, among all or those that are `estimated`."""
        if not self.columns:
            raise ModelError(f"The formula {self.formula!r} has no terms. Use '~ 1', or fix the parameter.")
        check_size(len(self.columns), repr(self.formula))
        for key, indices in self.spec.variable_indices.items():
            if not indices:
                expression = self._parsed.expressions[key]
                named = [mention.name for mention in expression.mentions if mention.use in ("term", "C")]
                subject = f"The covariate {named[0]!r}" if named else expression.label
                raise ModelError(f"{subject} is constant. Take it out of {self.formula!r}.")
        names = self.columns if estimated is None else [self.columns[j] for j in estimated]
        matrix = matrix if estimated is None else matrix[:, estimated]
        if len(matrix) < matrix.shape[1]:
            raise ModelError(
                f"The formula {self.formula!r} has {matrix.shape[1]} parameters, more than {len(matrix)} rows can "
                "bear. Use fewer terms or levels."
            )
        sizes = np.linalg.norm(matrix, axis=0)
        novelty = np.abs(np.diag(np.linalg.qr(matrix, mode="r")))
        for j in np.flatnonzero(novelty <= 1e-9 * sizes):
            problem = "constant" if np.ptp(matrix[:, j]) == 0 else f"collinear with {', '.join(names[:j])}"
            raise ModelError(f"In {self.formula!r} the column {names[j]!r} is {problem}. Take it out.")


def spreads(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The standard deviation of each column, over the rows by weight."""
    shifted = matrix - matrix[0]  # so that a constant's is exactly 0
    deviations = shifted - np.average(shifted, axis=0, weights=weights)
    return np.asarray(np.sqrt(np.average(deviations**2, axis=0, weights=weights)))


def scales(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each column, one over the size of a coefficient that would matter.

    That is its spread. Uncentred columns push the intercept away from 0, so its scale shrinks with them.
    """
    spread = spreads(matrix, weights)
    varies = spread > 0
    offset = np.sum((np.average(matrix, axis=0, weights=weights)[varies] / spread[varies]) ** 2)
    return np.where(varies, spread, np.abs(matrix[0]) / np.sqrt(1 + offset))
