"""The columns and penalties of a formula's smooth terms.

A surface is the sum of a curve in each covariate and of their interactions, each a product of the margins' bases with a
penalty for each margin (Wood 2017, section 5.6). What no margin penalises, such as a straight line, gets a penalty of
its own, so that a term without an effect can shrink away (Marra and Wood 2011).
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from circjax.effects.bases import Basis, Cyclic, NaturalSpline
from circjax.errors import DataWarning, ModelError, warn
from circjax.formula.encoding import Circular, Design, check_size, design_key
from circjax.formula.mentions import mentions
from circjax.formula.penalised_terms import SmoothTerm
from circjax.numerics.arrays import Floats
from circjax.units import as_unit

# The default numbers of basis functions: for a curve and for each margin of an interaction, as in mgcv; and between
# those for the main effects of a surface.
_FOR_A_CURVE, _FOR_A_MARGIN, _FOR_A_MAIN_EFFECT = 10, 5, 7
_FEWEST_VALUES = 3


class Margin(NamedTuple):
    formula: str
    basis: Basis
    means: np.ndarray

    @property
    def name(self) -> str:
        return _expression(self.formula)


def _expression(formula: str) -> str:
    return formula.removeprefix("~ 0 + ")


class Piece(NamedTuple):
    """A curve or an interaction, for all the rows or those of one level. It adds up to 0 over those rows."""

    label: str
    """That of its term."""
    margins: tuple[Margin, ...]
    level: tuple[str, int] | None
    """The key of a factor's indicators, and which of them."""
    means: np.ndarray | float = 0.0

    @property
    def size(self) -> int:
        return math.prod(len(margin.means) for margin in self.margins)

    @property
    def roughness(self) -> np.ndarray:
        """The diagonal of each margin's penalty, of shape (margins, columns)."""
        grids = np.meshgrid(*(margin.basis.roughness for margin in self.margins), indexing="ij")
        return np.reshape(grids, (len(grids), -1))

    def __call__(self, designs: dict[str, np.ndarray]) -> np.ndarray:
        """From designs of shape (rows, columns)."""
        each = (margin.basis(designs[design_key(margin.formula)][:, 0]) - margin.means for margin in self.margins)
        product = functools.reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), each)
        return (product - self.means) * (1.0 if self.level is None else designs[self.level[0]][:, [self.level[1]]])


@dataclasses.dataclass(frozen=True, eq=False)
class Splines:
    """The smooth terms of one formula, with the bases that they learnt from the data they were bound to."""

    formula: str
    terms: tuple[SmoothTerm, ...]
    pieces: tuple[Piece, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        return f"splines({self.formula})"

    @property
    def variables(self) -> list[str]:
        """None of its own: it reads the columns of designs."""
        return []

    @property
    def circular(self) -> list[Circular]:
        """The columns that a term takes with a period."""
        margins = (margin for term in self.terms for margin in zip(term.formulas, term.periods, strict=True))
        return [
            Circular(mention.name, as_unit(period))
            for formula, period in margins
            for mention in mentions(formula)
            if period is not None and mention.use == "term"
        ]

    @property
    def is_learnt(self) -> bool:
        return bool(self.pieces)

    def encode(
        self, encoded: dict[str, Floats], weights: np.ndarray, designs: dict[str, Design]
    ) -> tuple[Splines, np.ndarray]:
        """The terms as they have learnt, and their columns side by side."""
        formulas = {formula for term in self.terms for formula in (*term.formulas, term.by) if formula}
        flat = {key: np.reshape(encoded[key], (weights.size, -1)) for key in map(design_key, formulas)}
        flat = {key: np.where(np.isfinite(values), values, 0.0) for key, values in flat.items()}
        used = {key: values[weights.ravel() > 0] for key, values in flat.items()}
        learnt = self if self.is_learnt else self._learnt(used, weights[weights > 0], designs)
        learnt.doubt_range(used)
        return learnt, np.hstack([piece(flat) for piece in learnt.pieces]).reshape(*weights.shape, -1)

    def doubt_range(self, used: dict[str, np.ndarray]) -> None:
        for margin in {margin.formula: margin for piece in self.pieces for margin in piece.margins}.values():
            x = used[design_key(margin.formula)][:, 0]
            if isinstance(margin.basis, NaturalSpline) and len(beyond := x[margin.basis.is_beyond(x)]):
                low, high = margin.basis.ends
                warn(
                    f"{margin.name} = {beyond[0]:g} is beyond the range of the data, {low:g} to {high:g}, in "
                    f"{len(beyond)} of these rows. Its curve is held level there, and intervals do not allow for that "
                    "extrapolation. Keep to the range, or use a parametric term.",
                    DataWarning,
                )

    def _learnt(self, used: dict[str, np.ndarray], weights: np.ndarray, designs: dict[str, Design]) -> Splines:
        pieces: list[Piece] = []
        notes: list[str] = []
        for term in self.terms:
            counts = [_count_of_values(term, j, used, designs) for j in range(len(term.formulas))]
            for formula, count, size in zip(term.formulas, counts, term.sizes, strict=True):
                if size is None and count < _largest_default(term):
                    notes.append(
                        f"{_expression(formula)} has only {count} distinct values, so {term.label} has that many basis "
                        f"functions for it. C({_expression(formula)}) may serve as well."
                    )
            levels = designs[term.by].columns if term.by else [""]
            largest = math.prod(size or _FOR_A_MARGIN for size in term.sizes)
            check_size(sum(piece.size for piece in pieces) + len(levels) * largest, self.formula)
            for j, level in enumerate(levels):
                label = f"{term.label}[{level.partition('[')[2].removeprefix('T.')}" if term.by else term.label
                pieces += _pieces(
                    term, counts, Piece(label, (), (design_key(term.by), j) if term.by else None), used, weights
                )
        return dataclasses.replace(self, pieces=tuple(pieces), notes=tuple(notes))


def _largest_default(term: SmoothTerm) -> int:
    return _FOR_A_CURVE if len(term.formulas) == 1 else _FOR_A_MAIN_EFFECT


def _count_of_values(term: SmoothTerm, j: int, used: dict[str, np.ndarray], designs: dict[str, Design]) -> int:
    """The distinct values of one covariate. Raises if they cannot bear its basis."""
    name = _expression(term.formulas[j])
    period = term.periods[j]
    size = term.sizes[j]
    if not designs[term.formulas[j]].is_one_number:
        raise ModelError(f"In {term.label}, {name} is not a column of numbers. For labels write C({name}), or by=.")
    x = used[design_key(term.formulas[j])][:, 0]
    count = len(np.unique(x if period is None else np.round(x / period % 1, 9) % 1))
    if count < (size or _FEWEST_VALUES):
        remedy = f"Give k={count}, or write" if count >= _FEWEST_VALUES else "Write"
        values = "values" if count > 1 else "value"
        raise ModelError(
            f"In {term.label}, {name} has {count} distinct {values}, too few for a basis of "
            f"{size or _FEWEST_VALUES}. {remedy} C({name}) in place of the smooth term."
        )
    return count


def _pieces(
    term: SmoothTerm, counts: list[int], blank: Piece, used: dict[str, np.ndarray], weights: np.ndarray
) -> Iterator[Piece]:
    """One for each set of the term's covariates."""
    own = weights if blank.level is None else weights * used[blank.level[0]][:, blank.level[1]]
    shares = own / own.sum()

    def margin(j: int, default: int) -> Margin:
        x = used[design_key(term.formulas[j])][:, 0]
        period = term.periods[j]
        size = term.sizes[j] or min(default, counts[j])
        basis = NaturalSpline.of(x, weights / weights.sum(), size) if period is None else Cyclic(period, size // 2)
        return Margin(term.formulas[j], basis, shares @ basis(x))

    for order in range(1, len(counts) + 1):
        for chosen in itertools.combinations(range(len(counts)), order):
            default = _largest_default(term) if order == 1 else _FOR_A_MARGIN
            piece = blank._replace(margins=tuple(margin(j, default) for j in chosen))
            yield piece._replace(means=shares @ piece(used))
