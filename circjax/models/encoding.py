"""Covariates as numbers: angles in radians, and design matrices from formulas."""

from __future__ import annotations

import dataclasses
import functools
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from circjax.data.arguments import as_column
from circjax.data.effort import group_numbers
from circjax.data.labels import Coding
from circjax.data.moments import is_timeline
from circjax.errors import DataWarning, ModelError, suggest, warn
from circjax.models.mentions import Mention, mentions
from circjax.numerics.angles import tied
from circjax.numerics.arrays import Floats, is_traced
from circjax.spelling.doubts import doubt_about_covariate
from circjax.units import Unit, UnitLike, as_unit

_ALIAS = re.compile(r"_column(\d+)_")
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


def radians(values: Any, unit: Unit, name: str) -> Floats:
    """A circular covariate in radians: the middle of a label's arc, and NaN where missing or calm."""
    column = as_column(values, unit, f"the covariate {name!r}")
    if not is_traced(column) and (doubt := doubt_about_covariate(column, unit, name)):
        warn(doubt, DataWarning)
    return unit.to_radians(column.middle)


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
    def _aliases(self) -> dict[str, str]:
        """For each covariate that is read, the name under which formulaic gets it."""
        return {name: f"_column{j}_" for j, name in enumerate(dict.fromkeys(map(self._source, self.mentions)))}

    def _as_typed(self, text: str) -> str:
        """formulaic's words with the user's own names. A name keeps its backticks only inside a function."""
        sources = list(self._aliases)

        def name(alias: re.Match[str]) -> str:
            mention = next(one for one in self.mentions if self._source(one) == sources[int(alias[1])])
            before = alias.string[: alias.start()]
            typed = self.formula[mention.start : mention.end]
            if not typed.startswith("`"):
                return f"Q({mention.name!r})" if typed.endswith(")") else typed
            return typed if before.count("(") > before.count(")") and not mention.name.isidentifier() else mention.name

        return _ALIAS.sub(name, text)

    def _parsed(self) -> Any:
        import formulaic

        text, aliases = self.formula, self._aliases
        for mention in reversed(self.mentions):
            text = text[: mention.start] + aliases[self._source(mention)] + text[mention.end :]
        try:
            parsed = formulaic.Formula(text)
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            reason = self._as_typed(str(error).splitlines()[0])
            raise ModelError(
                f"The formula {self.formula!r} cannot be read: {reason} Put backticks round a name with spaces or "
                "signs, as in `wind speed`. To fix a parameter, give a number."
            ) from None
        if hasattr(parsed, "lhs") or not isinstance(parsed, formulaic.SimpleFormula):
            raise ModelError(f"The formula {self.formula!r} must be one right-hand side, such as '~ speed'.")
        return parsed

    @property
    def variables(self) -> list[str]:
        """The columns that it reads."""
        return sorted({mention.name for mention in self.mentions})

    @property
    def angles(self) -> list[str]:
        """The variables that the formula takes as angles in the data's unit."""
        return sorted({one.name for one in self.mentions if one.use == "circ" and one.is_alone})

    def uses(self, name: str) -> set[str]:
        return {one.use for one in self.mentions if self._source(one) == name}

    def _learn(self, name: str, values: np.ndarray) -> Coding | None:
        uses = self.uses(name)
        if uses == {"circ"}:
            return None
        in_arithmetic = bool(uses & {"transform", "arithmetic"})
        return Coding.learn(values, as_term="term" in uses, in_c="C" in uses, in_arithmetic=in_arithmetic)

    def _frame(self, covariates: dict[str, Floats], wanted: np.ndarray) -> tuple[Any, dict[str, Coding | None]]:
        """The wanted rows that have every variable, coded as when the formula was first bound; and those codings."""
        import pandas as pd

        columns = {name: np.ravel(np.asarray(covariates[name])) for name in self._aliases}
        complete = np.logical_and.reduce([np.ravel(wanted), *(pd.notna(values) for values in columns.values())])
        if not complete.any():
            raise ModelError(f"No row has all the covariates of {self.formula!r}. Check for an empty column.")
        columns = {name: values[complete] for name, values in columns.items()}
        codings = self.codings or {name: self._learn(name, values) for name, values in columns.items()}
        for name, coding in codings.items():
            if coding is not None:
                check_size(len(coding.levels or ()) * coding.is_factor, repr(self.formula))
                columns[name] = coding.apply(columns[name], name, self.formula, np.flatnonzero(complete))
        return pd.DataFrame(columns, index=np.flatnonzero(complete)).infer_objects(), codings

    def _doubt_linear_angles(self, frame: Any) -> None:
        for name in set(self.variables) - self.dates if self.unit.period == 360 else ():
            in_a_function = re.search(rf"(circ|sin|cos|radians|C)\(\s*`?{re.escape(name)}", self.formula)
            values = frame[name].to_numpy()
            if (
                frame[name].dtype.kind in "fiu"
                and not in_a_function
                and 0 <= values.min() <= 10
                and 350 <= values.max() <= 360
            ):
                warn(
                    f"The covariate {name!r} looks like an angle, but {self.formula!r} takes it as a number, with "
                    f"359 far from 1 and any calm code as a value. For an angle, use circ({name}) or the Möbius link.",
                    DataWarning,
                )

    def _circ(self, values: Any, unit: UnitLike | None = None) -> dict[str, np.ndarray]:
        name = self._as_typed(str(getattr(values, "name", "circ")))
        angle = radians(values, self.unit if unit is None else as_unit(unit), name)
        return {"cos": np.cos(angle), "sin": np.sin(angle)}

    def encode(self, covariates: dict[str, Floats], wanted: np.ndarray) -> tuple[Design, np.ndarray]:
        """The design as it has learnt, and its matrix: NaN where a value is missing, infinite where impossible."""
        import formulaic

        source = self._parsed() if self.spec is None else self.spec
        require_covariates(self.variables, covariates)
        if is_traced(wanted, [covariates[name] for name in self.variables]):
            raise ModelError("Formulas are built on the host. Call model.bind(data) first, outside jit and vmap.")
        frame, codings = self._frame(covariates, wanted)
        if self.spec is None:
            self._doubt_linear_angles(frame)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                aliased = frame.rename(columns=self._aliases)
                built = source.get_model_matrix(aliased, context={"circ": self._circ}, na_action="ignore")
        except formulaic.errors.DataMismatchWarning as error:
            new = re.search(r"\{.*\}", str(error))
            raise ModelError(
                f"The levels {new[0] if new else 'of some rows'} were not in the data to which {self.formula!r} "
                "was fitted. Correct them, or leave those rows out."
            ) from None
        except (formulaic.errors.FormulaicError, TypeError) as error:
            reason = self._as_typed(str(error))
            raise ModelError(f"The formula {self.formula!r} cannot be applied to these data: {reason}") from None
        if any(dtype.kind in "mM" for dtype in built.dtypes):
            raise ModelError(f"{self.formula!r} makes dates or durations. Make numbers of them, as with .dt.days.")
        values = built.to_numpy(dtype=float)
        unusable = ~np.isfinite(values).all(axis=1)
        calm = built.filter(like="circ(").isna().any(axis=1).to_numpy()
        matrix = np.full((wanted.size, values.shape[1]), np.nan)
        matrix[frame.index] = np.where((unusable & ~calm)[:, None], np.inf, values)
        if not wanted.all():
            columns = [covariates[name] for name in self._aliases] or [np.zeros(wanted.size)]
            matrix = matrix[_stand_ins(columns, np.ravel(wanted))]
        learnt = dataclasses.replace(self, spec=built.model_spec, codings=codings)
        return learnt, matrix.reshape(*wanted.shape, -1)

    @property
    def columns(self) -> list[str]:
        return [self._as_typed(str(name)) for name in self.spec.column_names]

    @property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term, by its name as typed."""
        return {self._as_typed(str(term)): list(indices) for term, indices in self.spec.term_indices.items()}

    @property
    def _numeric_columns(self) -> set[int]:
        kinds = {expression: state[0].value for expression, state in self.spec.encoder_state.items()}
        numeric: set[int] = set()
        for term, indices in self.spec.term_indices.items():
            if any(kinds.get(factor.expr) == "numerical" for factor in term.factors):
                numeric.update(indices)
        return numeric

    @property
    def is_one_number(self) -> bool:
        return len(self.columns) == 1 and bool(self._numeric_columns)

    def levels(self, matrix: np.ndarray) -> list[bool]:
        """Which columns are the intercept or indicate a category, and so can add as angles."""
        numeric = self._numeric_columns
        return [j not in numeric and bool(np.isin(column, (-1, 0, 1)).all()) for j, column in enumerate(matrix.T)]

    def check_rank(self, matrix: np.ndarray) -> None:
        """Refuse a column that the ones before it already account for."""
        if not self.columns:
            raise ModelError(f"The formula {self.formula!r} has no terms. Use '~ 1', or fix the parameter.")
        check_size(len(self.columns), repr(self.formula))
        for variable, indices in self.spec.variable_indices.items():
            if not indices and _ALIAS.fullmatch(variable):
                raise ModelError(
                    f"The covariate {self._as_typed(variable)!r} is constant. Take it out of {self.formula!r}."
                )
        if len(matrix) < matrix.shape[1]:
            raise ModelError(
                f"The formula {self.formula!r} has {matrix.shape[1]} parameters, more than {len(matrix)} rows can "
                "bear. Use fewer terms or levels."
            )
        sizes = np.linalg.norm(matrix, axis=0)
        novelty = np.abs(np.diag(np.linalg.qr(matrix, mode="r")))
        for j in np.flatnonzero(novelty <= 1e-9 * sizes):
            problem = "constant" if np.ptp(matrix[:, j]) == 0 else f"collinear with {', '.join(self.columns[:j])}"
            raise ModelError(f"In {self.formula!r} the column {self.columns[j]!r} is {problem}. Take it out.")


def scales(matrix: np.ndarray) -> np.ndarray:
    """For each column, one over the size of a coefficient that would matter.

    That is its spread. Uncentred columns push the intercept away from 0, so its scale shrinks with them.
    """
    spread = matrix.std(axis=0)
    varies = spread > 0
    offset = np.sum((matrix.mean(axis=0)[varies] / spread[varies]) ** 2)
    return np.where(varies, spread, np.abs(matrix[0]) / np.sqrt(1 + offset))
