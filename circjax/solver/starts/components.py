"""Starting values for one component's arguments. Arrays have the shape (..., starts, rows)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from circjax.likelihood.links.terms import Points, Term
from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import TAU, signed, split_turns
from circjax.numerics.arrays import Booleans, Floats, Integers, spread_points
from circjax.numerics.bessel import rough_inverse_bessel_ratio
from circjax.numerics.trig import versine
from circjax.solver.starts.curves import Curves
from circjax.solver.starts.formulas import Formula
from circjax.solver.starts.peaks import Peak, likely_peak
from circjax.solver.starts.stream import WITH_A_PEAK, RandomStream, StartKind

# Among more rows than this, a curve gains too little by passing exactly through a few.
_FEW_ENOUGH = 32
# The widths of a sharp start's peak, in radians.
_NARROWEST, _WIDEST = 0.004, 0.3
# A late start's resultant length lies between that of all the rows, taken as at least the first, and that of its own
# few, taken as at most the second.
_FLATTEST, _SHARPEST = 0.2, 0.997
# For a family without guesses, starts reach this far either way on a parameter's link.
_UNGUIDED_REACH = 4.0


def _turn_by_effects(structure: Structure, rows: Rows, effects: Floats | None) -> Floats | float:
    """How far the effects, as a run starts with them, turn each row of a single component."""
    penalties = structure.smoothing
    direction = dict(structure.components[0]).get(structure.direction_name or "")
    if penalties is None or direction is None or structure.weights or not penalties.splines:
        return 0.0
    offsets = penalties.offsets(penalties.effects if effects is None else effects, rows.covariates)
    return penalties.as_covariates(offsets).get(direction.effects_key, np.zeros(())).astype(rows.start.dtype)


class Components:
    """What a model's terms make of the `counted` rows: those with a direction that no spike explains."""

    def __init__(self, structure: Structure, rows: Rows, counted: Booleans, effects: Floats | None, xp: Any) -> None:
        self.structure = structure
        self.rows = rows
        self.counted = counted
        self.xp = xp
        self.watched: Any = rows.watched
        self.reach = split_turns(rows.width)[1] / 2
        self.sharpness = rows.sharpness
        middle = rows.start + self.reach - _turn_by_effects(structure, rows, effects)
        self.points = Points.of(middle, rows.weights * counted * self.sharpness, rows.covariates)
        directions = (term for term in structure.terms if term.gives_angle and not term.is_constant)
        self.curves = {term: Curves(term, self.points, structure) for term in directions}
        self.formulas = {
            term: Formula(term, rows.covariates[term.key], rows.weights > 0)
            for term in structure.terms
            if term.is_linked_formula
        }

    def likely_peak(
        self, stream: RandomStream, middle: Floats, width: Floats, background: Floats | float = 1 / TAU
    ) -> Peak:
        """Among the rows' arcs of less than a turn, moved to have these middles."""
        weights = self.rows.weights * (self.counted & (self.rows.width < TAU))
        return likely_peak(stream, middle, self.reach[..., None, :], weights[..., None, :], width, background)

    def few_rows(self, stream: RandomStream, purpose: str = "subset") -> Floats:
        """Weight on up to about twice as many rows as there are parameters."""
        return stream.subset_weights(purpose, self.points.weights[..., None, :], 4 + 2 * len(self.structure.free))

    def level(self, stream: RandomStream, term: Term, value: Floats) -> Params:
        """Starting values that give the rows about this value."""
        return self.formulas[term].tilted(stream, value) if term in self.formulas else {term.target.name: value}

    def _direction(self, stream: RandomStream, term: Term, weights: Floats, rank: Integers) -> tuple[Params, Floats]:
        """The parameters of a direction that suit these weights, and each row's residual under them."""
        if term in self.curves:
            starts, residual = self.curves[term].best(stream, weights, rank)
        else:
            direction = self.xp.asarray(self.structure.fixed.get(term.target.name, self.points.resultant(weights)[0]))
            starts = {term.target.name: direction}
            residual = self.points.angle[..., None, :] - direction[..., None]
        return stream.when(StartKind.BLIND, lambda: self._turned_at_random(stream, term, starts), starts), residual

    def _turned_at_random(self, stream: RandomStream, term: Term, starts: Params) -> Params:
        """All the rows together, and in half of the starts each group a way of its own."""
        angles = [p.name for p, _ in term.rotations(self.points.covariates)]
        moves = stream.coin("groups apart")[:, None] | (np.arange(len(angles)) == 0)
        turns = math.pi * stream.jitter(f"{term.target.name} turns", len(angles)) * moves
        return starts | {name: starts[name] + turns[:, j] for j, name in enumerate(angles)}

    def _resultant_length(self, residual: Floats, weights: Floats) -> Floats:
        """The mean cosine, by way of the versine, which keeps its precision near 1."""
        xp = self.xp
        total = weights.sum(axis=-1)
        versines = xp.sum(weights * versine(signed(residual).astype(np.float32)), axis=-1)
        variance = xp.where(total > 0, versines / xp.maximum(total, 1e-30), 1.0).astype(residual.dtype)
        return xp.clip(1 - variance, 0.0, 1 - xp.finfo(residual.dtype).eps ** (2 / 3))

    def _without_blur(self, length: Floats) -> Floats:
        """A mean resultant length of midpoints, corrected for the widths of their arcs.

        A midpoint's unit vector has, on average, its arc's sharpness times the length that is sought. Near 1 the noise
        of that correction could exceed what is left, so it goes at most halfway.
        """
        xp = self.xp
        weights = self.points.weights
        total = xp.maximum(weights.sum(axis=-1, keepdims=True), 1e-30)
        mean_sharpness = (weights * self.sharpness).sum(axis=-1, keepdims=True) / total
        return xp.minimum(length / xp.maximum(mean_sharpness, 0.1), (1 + length) / 2)

    def _tempered(self, stream: RandomStream, length: Floats, residual: Floats) -> Floats:
        """A few rows fit too well, so this takes a resultant length between theirs and that of all the rows."""
        xp = self.xp
        blend = stream.uniform("tempering") ** 0.7
        of_all = xp.maximum(self._resultant_length(residual, self.points.weights[..., None, :]), _FLATTEST)
        return 1 - (1 - of_all) ** blend * (1 - xp.minimum(length, _SHARPEST)) ** (1 - blend)

    def _guess(self, stream: RandomStream, terms: dict[str, Term], length: Floats) -> Params:
        """The arguments other than the direction: the family's guesses in turn, with late starts' shapes jittered."""
        xp = self.xp
        guesses = self.structure.traits.guesses(0.0, length)
        found = {}
        for name, term in terms.items():
            target = term.target
            values = (xp.asarray(guess.get(name, target.unlink(0.0))) for guess in guesses)
            value = sum(xp.where(stream.numbers % len(guesses) == j, one, 0.0) for j, one in enumerate(values))
            if name != self.structure.concentration_name:
                move = math.pi * stream.jitter(f"{target.name} shape") ** 3  # most moves are small
                value = value + move if target.is_angle else target.unlink(target.link(target.inside(value)) + move)
            found[name] = value
        return found

    def _from_guess(self, stream: RandomStream, terms: dict[str, Term], guess: Params, weights: Floats) -> Params:
        """The parameters that give each argument its guess."""
        starts: Params = {}
        for name, term in terms.items():
            if term in self.curves:
                starts |= self._direction(stream, term, weights, stream.numbers)[0]
            else:
                starts |= self.level(stream, term, guess[name])
        return starts

    def single(self, stream: RandomStream) -> Params:
        """Starts for a model of one component: its direction's best curve, with its family's guesses."""
        structure = self.structure
        terms = dict(self.structure.components[0])
        all_rows = self.points.weights[..., None, :]
        weights = self.few_rows(stream) if stream.is_late else all_rows
        if structure.has_free_shape:
            return self._first_harmonic(stream, list(terms.values()), weights)
        if not structure.has_guesses:
            return self._unguided(stream, terms, weights, stream.numbers)

        direction = terms.pop(structure.direction_name or "")
        starts, residual = self._direction(stream, direction, weights, stream.numbers)
        length = self._resultant_length(residual, weights)
        length = self._tempered(stream, length, residual) if stream.is_late else self._without_blur(length)
        broad = starts, self._guess(stream, terms, length)
        starts, guess = stream.when(StartKind.SHARP, lambda: self._sharp(stream, direction, residual, *broad), broad)
        return starts | self._from_guess(stream, terms, guess, weights)

    def _sharp(
        self, stream: RandomStream, direction: Term, residual: Floats, curve: Params, guess: Params
    ) -> tuple[Params, Params]:
        """The curve and the guess, changed to put a narrow peak where the residuals crowd."""
        traits = self.structure.traits
        width = stream.log_uniform("peak width", _NARROWEST, _WIDEST)
        passes_through_rows = direction in self.curves and traits.heavy_tailed and residual.shape[-1] <= _FEW_ENOUGH
        if passes_through_rows:  # so it can be narrower still
            width = width * stream.log_uniform("narrower", 0.2, 1)
            curve, residual = self.curves[direction].through_rows(stream, width, self.watched)
        peak = self.likely_peak(stream, residual, width)
        sharp = traits.sharp_guess(peak.width, peak.share, stream.jitter("peak variety"))
        is_placed = passes_through_rows and self.watched is not None  # `likely_peak` knows nothing of windows
        turn = (0.0 if is_placed else peak.centre) + sharp.get(self.structure.direction_name or "", 0.0)
        intercept = [p.name for p, _ in direction.rotations(self.points.covariates)[:1]]
        turned = curve | {name: curve[name] + turn for name in intercept}
        return turned, {name: sharp.get(name, value) for name, value in guess.items()}

    def _first_harmonic(self, stream: RandomStream, waves: list[Term], weights: Floats) -> Params:
        """A smooth curve starts as the von Mises of the weighted rows, or about flat if it depends on covariates."""
        xp = self.xp
        scales = self.structure.scales
        starts: Params = {p.name: 0.0 for term in waves for p in term.parameters}
        cos, sin = (term.parameters[0].name for term in waves)
        if any(term.key for term in waves):
            return starts | {name: stream.jitter(name) / scales.get(name, 1.0) for name in (cos, sin)}
        direction, length = self.points.resultant(weights)
        kappa = rough_inverse_bessel_ratio(xp.minimum(length, 0.8 if stream.is_late else 0.99))
        return starts | {cos: kappa * xp.cos(direction), sin: kappa * xp.sin(direction)}

    def _unguided(self, stream: RandomStream, terms: dict[str, Term], weights: Floats, rank: Integers) -> Params:
        """For a family without guesses: evenly spread values, with every other start's angles at the data's mean."""
        starts: Params = {}
        spread = self.xp.asarray(2 * spread_points(stream.room, max(len(terms), 1)) - 1)[stream.numbers]
        for j, term in enumerate(terms.values()):
            offset = spread[:, j]
            if not term.gives_angle:  # the exact middle of a range is often a saddle
                starts |= self.level(stream, term, term.target.unlink(0.1 + _UNGUIDED_REACH * offset * abs(offset)))
                continue
            starts |= self._direction(stream, term, weights, rank)[0]
            if term.is_constant:
                starts[term.target.name] = starts[term.target.name] + math.pi * offset * (stream.numbers % 2)
        return starts

    def of_a_mixture(self, stream: RandomStream, k: int, weights: Floats, peak: Peak, is_peak: Booleans) -> Params:
        """Starts for one of a mixture's components, from the weights that it owns or from the peak that it is."""
        terms = dict(self.structure.components[k])
        rank = stream.numbers * 0 + k
        if not self.structure.has_guesses:
            return self._unguided(stream, terms, weights, rank)
        direction = terms.pop(self.structure.direction_name or "")
        starts, residual = self._direction(stream, direction, weights, rank)
        guess = self._guess(stream, terms, self._resultant_length(residual, weights))

        def as_the_peak() -> tuple[Params, Params]:
            sharp = self.structure.traits.sharp_guess(peak.width, 1 + 0 * peak.width, 0.0)
            sharp |= {direction.target.name: peak.centre} if direction.is_constant else {}

            def replaced(values: Params) -> Params:
                return {name: self.xp.where(is_peak, sharp.get(name, old), old) for name, old in values.items()}

            return replaced(starts), replaced(guess)

        starts, guess = stream.when(WITH_A_PEAK, as_the_peak, (starts, guess))
        return starts | self._from_guess(stream, terms, guess, weights)
