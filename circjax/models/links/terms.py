"""Terms: one argument of a distribution each. They are hashable, hold no data, and take NumPy or JAX arrays."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np

from circjax.models.parameters import Parameter, Params
from circjax.numerics.arrays import Array, namespace
from circjax.units import Unit


class Points(NamedTuple):
    """Rows as weighted angles: arcs by their midpoints, counting less the wider they are."""

    angle: Array
    weights: Array
    covariates: dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Term:
    """`key` names the covariate that it reads in a bound sample.

    A term for a direction is a rotation added to a curve. To find starts, the search tries every curve of its `grid`
    with the rotation that suits it best.
    """

    parameters: tuple[Parameter, ...]
    key: str = ""

    gives_angle: ClassVar[bool] = True

    def __call__(self, params: Params, covariates: dict[str, Array]) -> Array:
        raise NotImplementedError

    def grid(self, points: Points) -> Params:
        """Candidate curves along the last axis, close enough together that one lies beside each maximum."""
        return {p.name: np.zeros(1) for p in self.parameters}

    def rotations(self, covariates: dict[str, Array]) -> list[tuple[Parameter, Array]]:
        """The parameters that only turn rows, each with how far it turns every row."""
        return [(self.parameters[0], 1.0)]

    def design(self, covariates: dict[str, Array]) -> tuple[tuple[Parameter, ...], Array]:
        """The parameters that multiply columns of numbers, and those columns."""
        return (), None

    def regressors(self, covariates: dict[str, Array]) -> Array | None:
        """The columns that say which rows bear on which parameters, or None if all rows bear on each alike.

        The parameters follow the columns in order, once or several times over.
        """
        return self.design(covariates)[1]

    def anonymous(self, key: str) -> Term:
        """The same term without the names of its columns, so that other columns can share its compiled program."""
        numbered = (
            p if p.column is None else dataclasses.replace(p, column=str(j)) for j, p in enumerate(self.parameters)
        )
        return dataclasses.replace(self, parameters=tuple(numbered), key=self.key and key)


@dataclasses.dataclass(frozen=True)
class Constant(Term):
    """The same parameter for every row."""

    @property
    def parameter(self) -> Parameter:
        return self.parameters[0]

    @property
    def gives_angle(self) -> bool:  # type: ignore[override]
        return self.parameter.is_angle

    def __call__(self, params: Params, covariates: dict[str, Array]) -> Array:
        return params[self.parameter.name]


class Link:
    """How a direction follows one covariate. A link is a frozen dataclass whose first field is `covariate`."""

    covariate: str

    @property
    def key(self) -> str:
        """The name under which a bound sample holds the covariate."""
        raise NotImplementedError

    def parameters(self, component: int | None) -> tuple[Parameter, ...]:
        raise NotImplementedError

    @staticmethod
    def direction(x: Array, *values: Array, **named: Array) -> Array:
        """The direction in radians, at these values of the parameters."""
        raise NotImplementedError

    def covariate_unit(self, response: Unit) -> Unit | None:
        """The covariate's unit if it is circular, and None if it is a plain number."""
        return None

    def grid(self, x: Array, points: Points) -> tuple[Array, ...]:
        """`Term.grid`, a parameter at a time."""
        raise NotImplementedError

    def columns(self, x: Array) -> Array | None:
        """If the direction is linear in the parameters, what each multiplies."""
        return None

    def rotation(self) -> int:
        """Which of its parameters turns every row alike."""
        return 0


@dataclasses.dataclass(frozen=True)
class LinkTerm(Term):
    """A direction that follows a link."""

    link: Any = None

    def __call__(self, params: Params, covariates: dict[str, Array]) -> Array:
        return self.link.direction(covariates[self.key], *(params[p.name] for p in self.parameters))

    def grid(self, points: Points) -> Params:
        values = self.link.grid(points.covariates[self.key], points)
        return dict(zip((p.name for p in self.parameters), namespace(*values).broadcast_arrays(*values), strict=True))

    def rotations(self, covariates: dict[str, Array]) -> list[tuple[Parameter, Array]]:
        return [(self.parameters[self.link.rotation()], 1.0)]

    def design(self, covariates: dict[str, Array]) -> tuple[tuple[Parameter, ...], Array]:
        columns = self.link.columns(covariates[self.key])
        return ((), None) if columns is None else (self.parameters, columns)

    def anonymous(self, key: str) -> Term:
        return LinkTerm(self.parameters, key, type(self.link)(""))
