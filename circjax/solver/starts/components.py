"""Starting values for one component's arguments. Arrays have the shape (..., starts, rows)."""

from __future__ import annotations

import math
from typing import Any

from circjax.distributions.base import CircularDistribution
from circjax.models.links.formulas import LinearTerm
from circjax.models.links.terms import Constant, Points, Term
from circjax.models.parameters import Parameter, Params
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.angles import TAU, split_turns
from circjax.numerics.arrays import Array, spread_points
from circjax.numerics.bessel import rough_inverse_bessel_ratio
from circjax.numerics.trig import cosine_and_sine, versine
from circjax.solver.starts.chance import MOST_STARTS, WITH_A_PEAK, Chance, Kind
from circjax.solver.starts.curves import Curves
from circjax.solver.starts.formulas import Cut, Formula
from circjax.solver.starts.peaks import Peak, likely_peak

# Among more rows than this, a curve gains too little by passing exactly through a few.
_FEW_ENOUGH = 32


def has_guesses(structure: Structure) -> bool:
    ours = structure.direction_name and issubclass(structure.family, CircularDistribution)
    return bool(ours and structure.family.guesses(0.0, 0.5))


class Components:
    """What a model's terms make of the `counted` rows: those with a direction that no spike explains."""

    def __init__(self, structure: Structure, rows: Rows, counted: Array, xp: Any) -> None:
        self.structure, self.xp, self.reach = structure, xp, split_turns(rows.width)[1] / 2
        self.watched = rows.watched
        self.short_rows = rows.weights * (counted & (rows.width < TAU))
        self.points = Points(rows.start + self.reach, rows.weights * counted * rows.sharpness, rows.covariates)
        linked = (term for term in structure.terms if term.gives_angle and not isinstance(term, Constant))
        self.curves = {term: Curves(term, self.points, structure.fixed, structure.scales) for term in linked}
        linear = (term for term in structure.terms if isinstance(term, LinearTerm))
        self.formulas: dict[Term, Formula] = {term: Formula(term, self.points, rows.weights > 0) for term in linear}

    @property
    def informed(self) -> int:
        """How many different starts all the rows suggest."""
        shapes = len(self.structure.family.guesses(0.0, 0.5)) if has_guesses(self.structure) else 1
        return max([shapes, *(curves.ranked for curves in self.curves.values())])

    def likely_peak(self, chance: Chance, middle: Array, width: Array, background: Array = 1 / TAU) -> Peak:
        """Among the rows' arcs, moved to have these middles."""
        return likely_peak(chance, middle, self.reach[..., None, :], self.short_rows[..., None, :], width, background)

    def emphasis(self, chance: Chance) -> Array:
        """Weight on a few rows only."""
        xp, weights = self.xp, self.points.weights[..., None, :]
        kept = chance.between(0.5, 4 + 2 * len(self.structure.free))[:, None]
        lots = chance.lots(weights)
        return xp.exp((lots - xp.max(lots, -1, keepdims=True)) / kept) + 1e-9 * weights

    def level(self, chance: Chance, term: Term, value: Array, cut: Cut | None = None) -> Params:
        """Starting values that give the rows about this value."""
        if term not in self.formulas:
            return {term.parameters[0].name: value}
        formula = self.formulas[term]
        gentle = formula.tilted(chance, value)
        return gentle if cut is None else chance.when(Kind.STEEP, lambda: formula.steep(chance, cut, value), gentle)

    def _direction(self, chance: Chance, term: Term, weights: Array, rank: Array) -> tuple[Params, Array]:
        """The parameters of a direction that suit these weights, and each row's residual under them."""
        xp, angle = self.xp, self.points.angle[..., None, :]
        if term in self.curves:
            starts, residual = self.curves[term].best(chance, weights, rank)
        else:
            cos, sin = (xp.sum(weights * wave, axis=-1) for wave in cosine_and_sine(angle))
            direction = self.structure.fixed.get(term.parameters[0].name, xp.arctan2(sin, cos))
            starts, residual = {term.parameters[0].name: direction}, angle - xp.asarray(direction)[..., None]
        return chance.when(Kind.BLIND, lambda: self._scattered(chance, term, starts), starts), residual

    def _scattered(self, chance: Chance, term: Term, starts: Params) -> Params:
        """Turned any way, and in half of the starts each group a way of its own."""
        apart, angles = chance.uniform() < 0.5, [p.name for p, _ in term.rotations(self.points.covariates)]
        turns = (math.pi * chance.scatter() * (apart | (j == 0)) for j in range(len(angles)))
        return starts | {name: starts[name] + turn for name, turn in zip(angles, turns, strict=True)}

    def _turned(self, term: Term, starts: Params, turn: Array) -> Params:
        first = [p.name for p, _ in term.rotations(self.points.covariates)[:1]]
        return starts | {name: starts[name] + turn for name in first}

    def _resultant_length(self, residual: Array, weights: Array) -> Array:
        xp = self.xp
        total = xp.sum(weights, axis=-1)
        spread = xp.where(total > 0, xp.sum(weights * versine(residual), axis=-1) / xp.maximum(total, 1e-30), 1.0)
        return xp.clip(1 - spread, 0.0, 1 - xp.finfo(residual.dtype).eps ** (2 / 3))

    def _guess(self, chance: Chance, terms: dict[str, Any], length: Array) -> Params:
        """The arguments other than the direction: the family's guesses in turn, with late starts' shapes jittered."""
        xp, guesses, found = self.xp, self.structure.family.guesses(0.0, length), {}
        for name, term in terms.items():
            target = _target(term)
            values = (xp.asarray(guess.get(name, target.unlink(0.0))) for guess in guesses)
            value = sum(xp.where(chance.numbers % len(guesses) == j, one, 0.0) for j, one in enumerate(values))
            if name != self.structure.concentration_name:
                jitter = chance.scatter() ** 3 * math.pi
                value = value + jitter if target.is_angle else target.unlink(target.link(target.inside(value)) + jitter)
            found[name] = value
        return found

    def _from_guess(
        self, chance: Chance, terms: dict[str, Any], guess: Params, weights: Array, cut: Any = None
    ) -> Params:
        starts: Params = {}
        for name, term in terms.items():
            if term in self.curves:
                starts |= self._direction(chance, term, weights, chance.numbers)[0]
            else:
                starts |= self.level(chance, term, guess[name], cut)
                cut = None if term in self.formulas else cut
        return starts

    def single(self, chance: Chance) -> Params:
        """Starts for a model of one component: its direction's best curve, with its family's guesses."""
        xp, structure, terms = self.xp, self.structure, dict[str, Any](self.structure.components[0])
        if structure.is_smooth:
            return self._curve(terms)
        all_rows = self.points.weights[..., None, :]
        weights = chance.when_late(lambda: self.emphasis(chance), all_rows)
        if not has_guesses(structure):
            return self._unguided(chance, terms, weights, chance.numbers)

        cut = None
        if Kind.STEEP in chance.possible:
            cut = next(self.formulas[term] for term in terms.values() if term in self.formulas).cut(chance)
            beyond = cut.beyond > 0
            weights = chance.when(Kind.STEEP, lambda: all_rows * (beyond + 1e-9), weights)
        direction = terms.pop(structure.direction_name or "")
        starts, residual = self._direction(chance, direction, weights, chance.numbers)
        length = self._resultant_length(residual, weights)

        def tempered() -> Array:
            """A few rows fit too well. Take a concentration between theirs and that of all the rows."""
            broad, blend = xp.maximum(self._resultant_length(residual, all_rows), 0.2), chance.uniform() ** 0.7
            return 1 - (1 - broad) ** blend * xp.maximum(1 - length, 0.003) ** (1 - blend)

        guess = self._guess(chance, terms, chance.when_late(tempered, length))

        def sharpened() -> tuple[Params, Params]:
            curve, offsets, width = starts, residual, chance.between(0.004, 0.3)
            through = direction in self.curves and structure.family.heavy_tailed and residual.shape[-1] <= _FEW_ENOUGH
            if through:
                width = width * chance.between(0.2, 1)
                curve, offsets = self.curves[direction].through_rows(chance, width, self.watched)
            peak = self.likely_peak(chance, offsets, width)
            sharp = structure.family.sharp_guess(peak.width, peak.share, chance.scatter())
            placed = through and self.watched is not None  # likely_peak knows nothing of windows
            turn = (0.0 if placed else peak.centre) + sharp.get(structure.direction_name, 0.0)
            return self._turned(direction, curve, turn), {name: sharp.get(name, guess[name]) for name in guess}

        starts, guess = chance.when(Kind.SHARP, sharpened, (starts, guess))
        return starts | self._from_guess(chance, terms, guess, weights, cut)

    def _curve(self, terms: dict[str, Any]) -> Params:
        """A smooth curve starts as the von Mises of all the rows, or flat if it depends on covariates."""
        starts: Params = {p.name: 0.0 for term in terms.values() for p in term.parameters}
        if terms["cos"].key:
            return starts
        xp, weights = self.xp, self.points.weights
        total = xp.maximum(xp.sum(weights, axis=-1, keepdims=True), 1e-30)
        cos, sin = (
            xp.sum(weights * wave, axis=-1, keepdims=True) / total for wave in cosine_and_sine(self.points.angle)
        )
        length = xp.clip(xp.hypot(cos, sin), 1e-9, 0.99)
        return starts | {"cos1": cos * (gain := rough_inverse_bessel_ratio(length) / length), "sin1": sin * gain}

    def _unguided(self, chance: Chance, terms: dict[str, Any], weights: Array, rank: Array) -> Params:
        """For a family that we know nothing about: a spread of values, with angles around the data's mean."""
        starts: Params = {}
        spread = self.xp.asarray(spread_points(MOST_STARTS, max(len(terms), 1)) - 0.5)[chance.numbers]
        for j, term in enumerate(terms.values()):
            offset = spread[:, j]
            if not term.gives_angle:
                starts |= self.level(chance, term, _target(term).unlink(0.1 + offset * abs(offset) * 16))
                continue
            starts |= self._direction(chance, term, weights, rank)[0]
            if isinstance(term, Constant):
                starts[term.parameter.name] += TAU * offset * (chance.numbers % 2)
        return starts

    def of_a_mixture(self, chance: Chance, k: int, weights: Array, peak: Peak, is_peak: Array) -> Params:
        """Starts for one of a mixture's components, from the weights that it owns or from the peak that it is."""
        terms, rank = dict[str, Any](self.structure.components[k]), chance.numbers * 0 + k
        if self.structure.is_smooth:
            return self._curve(terms)
        if not has_guesses(self.structure):
            return self._unguided(chance, terms, weights, rank)
        direction = terms.pop(self.structure.direction_name or "")
        starts, residual = self._direction(chance, direction, weights, rank)
        guess = self._guess(chance, terms, self._resultant_length(residual, weights))

        def as_the_peak() -> tuple[Params, Params]:
            sharp = self.structure.family.sharp_guess(peak.width, 1 + 0 * peak.width, 0.0)
            sharp |= {direction.parameters[0].name: peak.centre} if isinstance(direction, Constant) else {}
            moved, shaped = (
                {name: self.xp.where(is_peak, sharp.get(name, old), old) for name, old in part.items()}
                for part in (starts, guess)
            )
            return moved, shaped

        starts, guess = chance.when(WITH_A_PEAK, as_the_peak, (starts, guess))
        return starts | self._from_guess(chance, terms, guess, weights)


def _target(term: Term) -> Parameter:
    """The parameter whose range the term's values have."""
    return getattr(term, "target", None) or term.parameters[0]
