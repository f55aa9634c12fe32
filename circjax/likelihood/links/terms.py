"""Terms: one argument of a distribution each. They are hashable, hold no data, and take NumPy or JAX arrays."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from circjax.likelihood.links.predictors import Covariates, Predictor
from circjax.likelihood.parameters import Parameter, Params
from circjax.numerics.arrays import Floats, namespace
from circjax.numerics.trig import rough_unit_vectors
from circjax.units import Unit

RANKED_CURVES = 4
"""The most curves that a search starts from at first, each unlike those before it."""


class Support(NamedTuple):
    """The rows on which a slope bears."""

    column: int
    levels: tuple[tuple[int, float], ...]
    """The columns and weights whose sum is 1 or -1 in those rows, and 0 elsewhere. Without any, it is all the rows."""


class Points(NamedTuple):
    """Rows as weighted angles: arcs by their midpoints, counting less the wider they are."""

    angle: Floats
    weights: Floats
    covariates: Covariates
    cos: Floats
    """In single precision, as is `sin`."""
    sin: Floats

    @classmethod
    def of(cls, angle: Floats, weights: Floats, covariates: Covariates) -> Points:
        return cls(angle, weights, covariates, *rough_unit_vectors(angle))

    def resultant(self, weights: Floats) -> tuple[Floats, Floats]:
        """The mean direction and mean resultant length under weights that may have more axes before the rows'."""
        xp = namespace(weights, self.cos)
        more = range(self.cos.ndim - 1, weights.ndim - 1)
        cos, sin = (xp.sum(weights * xp.expand_dims(wave, tuple(more)), axis=-1) for wave in (self.cos, self.sin))
        return xp.arctan2(sin, cos), xp.hypot(cos, sin) / xp.maximum(weights.sum(axis=-1), 1e-30)


@dataclasses.dataclass(frozen=True)
class Term:
    """`key` names the covariate that it reads in a bound sample.

    A term for a direction is a rotation added to a curve. To find starts, the search tries every curve of its `grid`
    with the rotation that suits it best.
    """

    parameters: tuple[Parameter, ...]
    key: str = ""
    link: Any = None
    """The `Link` that it follows, if it is neither a constant nor a formula."""

    supports: tuple[Support, ...] = dataclasses.field(default=(), kw_only=True)
    """One for each slope of a direction on a single number."""

    gives_angle: ClassVar[bool] = True
    informed_curves: ClassVar[int] = 1
    """How many of the curves of its `grid` a search starts from at first."""
    is_constant: ClassVar[bool] = False
    """Whether it is a single parameter, the same for every row."""

    def __call__(self, params: Params, covariates: Covariates) -> Floats:
        """Its value for each row."""
        raise NotImplementedError

    @property
    def target(self) -> Parameter:
        """A parameter with the range and the role that its values have."""
        return self.parameters[0]

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        """Its linear parts. Its other parameters act directly."""
        return ()

    @property
    def effects_key(self) -> str:
        """The covariate that holds what its smooth terms and random effects add to each row, if it has any."""
        return f"effects({self.target.stem}, {self.target.component})"

    @property
    def additive(self) -> Predictor | None:
        """The predictor that those effects add to, if there is one."""
        return self.predictors[0] if self.predictors else None

    @property
    def is_linked_formula(self) -> bool:
        """Whether it is a formula behind the link of its target's range, with the value `linked` on that scale."""
        return False

    @property
    def can_jump(self) -> bool:
        """Whether it levels off as `linked` grows either way, so that steep coefficients make it a step."""
        return False

    def linked(self, params: Params, covariates: Covariates) -> Floats:
        """For each row, what goes through its link, if it `is_linked_formula` or `can_jump`."""
        raise NotImplementedError

    @property
    def polar_link(self) -> Any:
        """Its link, if that `has_polar_form`. At omega = 0 the curve is then constant but for a jump."""
        return self.link if self.link is not None and self.link.has_polar_form else None

    @property
    def polar_parameters(self) -> tuple[Parameter, ...]:
        """The three of its `polar_link`."""
        return () if self.polar_link is None else self.parameters

    @property
    def has_curves(self) -> bool:
        """Whether it is a direction that can bend, so that its `grid` holds more than one curve."""
        return self.informed_curves > 1

    def grid(self, points: Points, fixed: Params, steps: Params) -> Params:
        """Candidate curves along the last axis, close enough together that one lies beside each maximum.

        Args:
            fixed, steps: Those of the `Structure`.
        """
        return {p.name: np.zeros(1) for p in self.parameters}

    def curve_vectors(self, params: Params, covariates: Covariates) -> tuple[Floats, Floats]:
        """Roughly the cosine and sine of a direction whose `rotations` are 0. Some terms need no trigonometry.

        Any part of the direction that does not depend on the parameters may be left out.
        """
        return rough_unit_vectors(self(params, covariates))

    def rotations(self, covariates: Covariates) -> list[tuple[Parameter, Floats | float]]:
        """The parameters that only turn rows, each with how far it turns every row."""
        return [(self.parameters[0], 1.0)]

    def regressors(self, covariates: Covariates) -> Floats | None:
        """The columns that say which rows bear on which parameters, or None if all rows bear on each alike.

        The parameters follow the columns in order, once or several times over.
        """
        return covariates.get(self.key)

    def tangents(self, params: Params, covariates: Covariates, absent: tuple[Parameter, ...]) -> np.ndarray:
        """How each row's value, on its link's scale, moves with each parameter, when the `absent` have no effect."""
        return np.asarray(self.regressors(covariates))

    @property
    def is_curve(self) -> bool:
        """Whether it has a value for each harmonic of a curve."""
        return any(predictor.shape for predictor in self.predictors)

    def anonymous(self, key: str) -> Term:
        """The same term without the names of its columns, so that other columns can share its compiled program."""
        numbered = (
            p if p.column is None else dataclasses.replace(p, column=str(j)) for j, p in enumerate(self.parameters)
        )
        return dataclasses.replace(self, parameters=tuple(numbered), key=self.key and key)


@dataclasses.dataclass(frozen=True)
class Constant(Term):
    """The same parameter for every row."""

    is_constant = True

    @property
    def gives_angle(self) -> bool:  # type: ignore[override]
        return self.target.is_angle

    def __call__(self, params: Params, covariates: Covariates) -> Floats:
        return params[self.target.name]


class Link:
    """How a direction follows one covariate. A link is a frozen dataclass whose first field is `covariate`."""

    covariate: str
    is_linear: ClassVar[bool] = False
    """Whether the direction is its `columns` times its parameters."""
    has_polar_form: ClassVar[bool] = False
    """Whether `to_polar` and `from_polar` take it to and from the parameters of Downs and Mardia."""

    @property
    def key(self) -> str:
        """The name under which a bound sample holds the covariate."""
        raise NotImplementedError

    def parameters(self, component: int | None) -> tuple[Parameter, ...]:
        raise NotImplementedError

    @staticmethod
    def direction(x: Floats, *values: Floats, **named: Floats) -> Floats:
        """The direction in radians, at these values of the parameters."""
        raise NotImplementedError

    def covariate_unit(self, response: Unit) -> Unit | None:
        """The covariate's unit if it is circular, and None if it is a plain number."""
        return None

    def grid(self, x: Floats, points: Points) -> tuple[Floats, ...]:
        """`Term.grid`, a parameter at a time."""
        raise NotImplementedError

    def columns(self, x: Floats) -> Floats | None:
        """If the direction is linear in the parameters, what each multiplies."""
        return None

    def curve_vectors(self, x: Floats, *values: Floats) -> tuple[Floats, Floats]:
        """`Term.curve_vectors`."""
        return rough_unit_vectors(self.direction(x, *values))

    def rotation(self) -> int:
        """Which of its parameters turns every row alike."""
        return 0


@dataclasses.dataclass(frozen=True)
class _LinkPredictor(Predictor):
    link: Link

    def design(self, covariates: Covariates) -> Floats:
        return cast(Floats, self.link.columns(covariates[self.key]))


@dataclasses.dataclass(frozen=True)
class LinkTerm(Term):
    """A direction that follows a link."""

    informed_curves = RANKED_CURVES

    def _values(self, params: Params) -> list[Floats]:
        return [params[p.name] for p in self.parameters]

    def __call__(self, params: Params, covariates: Covariates) -> Floats:
        if self.predictors:
            return self.predictors[0](params, covariates) + covariates.get(self.effects_key, 0.0)
        return self.link.direction(covariates[self.key], *self._values(params))

    @functools.cached_property
    def predictors(self) -> tuple[Predictor, ...]:
        columns = tuple(range(len(self.parameters)))
        return (_LinkPredictor(self.parameters, self.key, columns, self.link),) if self.link.is_linear else ()

    def grid(self, points: Points, fixed: Params, steps: Params) -> Params:
        values = self.link.grid(points.covariates[self.key], points)
        return dict(zip((p.name for p in self.parameters), namespace(*values).broadcast_arrays(*values), strict=True))

    def curve_vectors(self, params: Params, covariates: Covariates) -> tuple[Floats, Floats]:
        return self.link.curve_vectors(covariates[self.key], *self._values(params))

    def rotations(self, covariates: Covariates) -> list[tuple[Parameter, Floats | float]]:
        return [(self.parameters[self.link.rotation()], 1.0)]

    def regressors(self, covariates: Covariates) -> Floats | None:
        return self.link.columns(covariates[self.key])

    def anonymous(self, key: str) -> Term:
        return LinkTerm(self.parameters, key, type(self.link)(""))
