"""An endless, deterministic supply of starting values. NumPy rows give NumPy values, and compile nothing.

The first few starts are informed: the best guesses from all the rows. Each later one is the best guess from a few rows
picked at random, so it lands beside whichever maximum those rows support. Arrays have the shape (..., starts, rows).
"""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import numpy as np

from circjax.models.links.formulas import LinearTerm, least_squares
from circjax.models.links.terms import Constant, Points, Term
from circjax.models.parameters import Parameter, Params
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.angles import TAU, signed, split_turns, tied, times_covered, wrap
from circjax.numerics.arrays import Array, namespace, spread_points
from circjax.numerics.bessel import rough_inverse_bessel_ratio
from circjax.numerics.trig import cosine_and_sine, versine
from circjax.solver.curves import Curves

MOST_STARTS = 192
_CLUSTER_STEPS = 5


@functools.cache
def _noise(channel: int) -> np.ndarray:
    """A uniform number for each start."""
    return np.random.default_rng(channel).random(MOST_STARTS)


def sharpness(rows: Rows) -> Array:
    """How much of a direction each row gives: 1 for an exact value, and 0 for whole turns."""
    xp, rest = namespace(rows.width), split_turns(rows.width)[1]
    if rows.kind == "exact":
        return xp.ones_like(rows.width)
    return xp.where(rows.width > 0, 2 * cosine_and_sine(rest / 2)[1] / xp.where(rows.width > 0, rows.width, 1.0), 1.0)


def on_spike(kind: str, shape: dict[str, Array], rows: Rows) -> Array:
    """The rows that would be taken for a spike's at first sight."""
    xp = namespace(rows.start, *shape.values())
    if kind == "calm":
        return xp.zeros(rows.start.shape, bool) if rows.calm is None else rows.calm
    near = tied(rows.start, shape["at"])
    if kind in ("kappa", "rho"):
        reach = shape["kappa"] ** -0.5 if kind == "kappa" else 1 - shape["rho"]
        near = abs(signed(rows.start - shape["at"])) < xp.minimum(2 * reach, 0.3)
    covers = (times_covered(shape["at"], rows.start, rows.width) > 0) & (rows.width < 1)
    return rows.directed & xp.where(rows.width > 0, covers, near)


def has_guesses(structure: Structure) -> bool:
    return bool(structure.direction_name and getattr(structure.family, "guesses", lambda *_: [])(0.0, 0.5))


class Starts:
    """Call it with the numbers of the starts that are wanted."""

    def __init__(self, structure: Structure, rows: Rows) -> None:
        self.structure = structure
        self.xp = xp = namespace(*jax.tree.leaves((structure, rows)))
        self.on_spikes = [
            on_spike(kind, shape, rows)
            for (kind, _), shape in zip(structure.spikes, structure.spike_shapes, strict=True)
        ]
        off_spikes = functools.reduce(lambda so_far, on: so_far & ~on, self.on_spikes, rows.directed)
        self.row_weights, self.sharpness = rows.weights, xp.where(off_spikes, sharpness(rows), 0.0)
        middle = rows.start + split_turns(rows.width)[1] / 2
        self.points = Points(middle, rows.weights * self.sharpness, rows.covariates)
        self.curves: dict[Term, Curves] = {}
        for term in (term for terms in structure.components for _, term in terms if term.gives_angle):
            if not isinstance(term, Constant):
                self.curves[term] = Curves(term, self.points, structure.fixed)
        self.guided = has_guesses(structure)
        self.informed = len(structure.family.guesses(0.0, 0.5)) if self.guided else 1
        self.informed = max([self.informed, 2 * bool(structure.weights), *(one.ranked for one in self.curves.values())])

    def __call__(self, numbers: Array, best: Array = None) -> Array:
        """The free parameters on the last axis. A mixture's later starts also vary `best`, the best so far."""
        structure, xp = self.structure, self.xp
        self.numbers, self.scattered, self.channel = numbers, numbers >= self.informed, 0
        starts = self._mixture(best) if structure.weights else self._component(0, self._emphasis(), numbers)
        for (kind, term), on in zip(structure.spikes, self.on_spikes, strict=True):
            seen = xp.sum(self.row_weights * on, -1, keepdims=True) / xp.maximum(
                xp.sum(self.row_weights, -1, keepdims=True), 1e-30
            )
            share = xp.clip(seen, 0.02, 0.95) * (1 if kind == "calm" else 0.9 - 0.8 * self._scatter() ** 2)
            starts |= self._level(term, share)
        starts |= {
            name: xp.where(numbers == 0, value, starts[name])
            for name, value in structure.start.items()
            if name in starts
        }
        starts |= {p.name: 0.4 * 3 ** self._scatter() for _, p in structure.effects}
        shape = (*self.points.angle.shape[:-1], len(numbers))
        columns = [xp.broadcast_to(starts[p.name], shape) for p in structure.free]
        return xp.stack(columns, axis=-1).astype(self.points.angle.dtype) if columns else xp.zeros((*shape, 0))

    def _uniform(self) -> Array:
        """A new uniform number for each start."""
        self.channel += 1
        return self.xp.asarray(_noise(self.channel))[self.numbers]

    def _scatter(self) -> Array:
        """From -1 to 1, and 0 for the informed starts."""
        return self.xp.where(self.scattered, 2 * self._uniform() - 1, 0.0)

    def _lots(self) -> Array:
        """For each start and row, the log of a uniform number raised to one over the row's share of the weight."""
        xp, weights = self.xp, self.points.weights[..., None, :]
        row = np.arange(1.0, weights.shape[-1] + 1)
        uniform = (row * (self._uniform()[:, None] + row % 61 * self._uniform()[:, None])) % 1
        share = weights / xp.maximum(xp.sum(weights, -1, keepdims=True), 1e-30)
        return xp.log(xp.maximum(uniform, 1e-9)) / xp.maximum(share, 1e-12)

    def _emphasis(self) -> Array:
        """The rows' weights for an informed start, and for any other, weight on a few rows only."""
        xp, weights = self.xp, self.points.weights[..., None, :]
        if xp is np and not self.scattered.any():
            return weights
        kept = 0.5 * (8 + 4 * len(self.structure.free)) ** self._uniform()[:, None]
        lots = self._lots()
        few = xp.exp((lots - xp.max(lots, -1, keepdims=True)) / kept) + 1e-9 * weights
        return xp.where(self.scattered[:, None], few, weights)

    def _level(self, term: Any, value: Array, shift: Array = 0.0) -> Params:
        """Starting values that give every row about this value, moved by `shift` on its link's scale."""
        if not isinstance(term, LinearTerm):
            return {term.parameter.name: value}
        xp, used = self.xp, (self.row_weights > 0) * 1.0
        design = self.points.covariates[term.key]
        constant = xp.all((design == design[..., :1, :]) | (used[..., None] == 0), axis=-2) & (design[..., 0, :] == 1)
        to_ones = xp.where(xp.any(constant, -1, keepdims=True), constant, least_squares(design, used, used))
        level = term.target.link(term.target.inside(value, 0.01)) + shift
        return {p.name: level * to_ones[..., j, None] for j, p in enumerate(term.parameters)}

    def _tilted(self, term: LinearTerm, value: Array) -> Params:
        """`_level`, and for every other late start a random slope along each column too."""
        xp, design, used = self.xp, self.points.covariates[term.key], (self.row_weights > 0) * 1.0
        count = xp.maximum(used.sum(axis=-1, keepdims=True), 1.0)
        means = (design * used[..., None]).sum(axis=-2) / count
        spreads = xp.sqrt(((design - means[..., None, :]) ** 2 * used[..., None]).sum(axis=-2) / count)
        varies, slopes, centre = spreads > 1e-9 * abs(means), {}, 0.0
        for j, p in enumerate(term.parameters):
            size = 3 * self._scatter() * (self.numbers % 2) * varies[..., j, None]
            slopes[p.name] = size / xp.where(varies, spreads, 1.0)[..., j, None]
            centre = centre + slopes[p.name] * means[..., j, None]
        level = self._level(term, value, -centre)
        return {name: level[name] + slope for name, slope in slopes.items()}

    def _direction(self, term: Term, weights: Array, rank: Array) -> tuple[Params, Array]:
        """The parameters of a direction that suit these weights, and each row's residual under them."""
        xp, angle = self.xp, self.points.angle[..., None, :]
        if not isinstance(term, Constant):
            return self.curves[term].best(weights, xp.where(self.scattered, -1, rank))
        cos, sin = (xp.sum(weights * wave, axis=-1) for wave in cosine_and_sine(angle))
        # With a window, or a concentration that is held, the best direction may be far from every row.
        turn = xp.where(self.scattered & (self.numbers % 4 == 3), math.pi * (1 + self._scatter() / 2), 0.0)
        direction = self.structure.fixed.get(term.parameter.name, xp.arctan2(sin, cos) + turn)
        return {term.parameter.name: direction}, angle - xp.asarray(direction)[..., None]

    def _resultant_length(self, residual: Array, weights: Array) -> Array:
        xp = self.xp
        total = xp.sum(weights, axis=-1)
        spread = xp.where(total > 0, xp.sum(weights * versine(residual), axis=-1) / xp.maximum(total, 1e-30), 1.0)
        return xp.clip(1 - spread, 0.0, 1 - xp.finfo(residual.dtype).eps ** (2 / 3))

    def _component(self, k: int, weights: Array, rank: Array) -> Params:
        """Starts for one component's parameters: its direction's best curve, with its family's guesses."""
        xp, terms = self.xp, dict[str, Any](self.structure.components[k])
        if self.structure.is_smooth:
            return self._curve(terms)
        if not self.guided:
            return self._unguided(terms, weights, rank)
        starts, residual = self._direction(terms.pop(self.structure.direction_name or ""), weights, rank)
        length = self._resultant_length(residual, weights)
        if not self.structure.weights and (xp is not np or self.scattered.any()):
            # A few rows fit too well. Take a concentration between theirs and that of all the rows.
            broad = xp.maximum(self._resultant_length(residual, self.points.weights[..., None, :]), 0.2)
            mixed = 1 - (1 - broad) ** (blend := self._uniform() ** 0.7) * xp.maximum(1 - length, 0.003) ** (1 - blend)
            length = xp.where(self.scattered, mixed, length)
        guesses = self.structure.family.guesses(0.0, length)
        for name, term in terms.items():
            target: Parameter = getattr(term, "target", None) or term.parameters[0]
            value = 0.0
            for j, guess in enumerate(guesses):
                value += xp.where(
                    self.numbers % len(guesses) == j, xp.asarray(guess.get(name, target.unlink(0.0))), 0.0
                )
            if isinstance(term, LinearTerm):
                starts |= self._tilted(term, value)
                continue
            if name != self.structure.concentration_name:
                jitter = self._scatter() ** 3 * math.pi
                value = value + jitter if target.is_angle else target.unlink(target.link(target.inside(value)) + jitter)
            starts |= (
                self._level(term, value)
                if not term.gives_angle or isinstance(term, Constant)
                else self._direction(term, weights, rank)[0]
            )
        return starts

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

    def _unguided(self, terms: dict[str, Any], weights: Array, rank: Array) -> Params:
        """For a family that we know nothing about: a spread of values, with angles around the data's mean."""
        starts: Params = {}
        spread = self.xp.asarray(spread_points(MOST_STARTS, max(len(terms), 1)) - 0.5)[self.numbers]
        for j, term in enumerate(terms.values()):
            offset = spread[:, j]
            if not term.gives_angle:
                target = getattr(term, "target", None) or term.parameters[0]
                starts |= self._level(term, target.unlink(0.1 + offset * abs(offset) * 16))
                continue
            starts |= self._direction(term, weights, rank)[0]
            if isinstance(term, Constant):
                starts[term.parameter.name] += TAU * offset * (self.numbers % 2)
        return starts

    def _centres(self, count: int) -> Array:
        """Evenly spaced centres find separate modes, and quantiles close ones. After those come rows at random."""
        xp, angle, weights = self.xp, self.points.angle, self.points.weights

        def mean(angle: Array) -> Array:
            cos, sin = (xp.sum(weights * wave, axis=-1, keepdims=True) for wave in cosine_and_sine(angle))
            return xp.arctan2(sin, cos)

        star = mean(count * angle) / count + TAU * np.arange(count) / count
        order = xp.argsort(wrap(angle - mean(angle) + math.pi), axis=-1)
        below = xp.cumsum(xp.take_along_axis(weights, order, -1), axis=-1)[..., None, :]
        middles = xp.argmax(below >= below[..., -1:] * (np.arange(count)[:, None] + 0.5) / count, axis=-1)
        quantiles = xp.take_along_axis(angle, xp.take_along_axis(order, middles, -1), -1)
        rows = xp.stack([xp.take_along_axis(angle, xp.argmax(self._lots(), axis=-1), -1) for _ in range(count)], -1)
        number = self.numbers[:, None]
        return xp.where(number == 0, star[..., None, :], xp.where(number == 1, quantiles[..., None, :], rows))

    def _mixture(self, best: Array) -> Params:
        """Cluster the points softly, and start each component on its cluster."""
        structure, xp, count = self.structure, self.xp, len(self.structure.components)
        angle, weights = self.points.angle[..., None, None, :], self.points.weights[..., None, None, :]
        waves = cosine_and_sine(angle)
        mu, share = self._centres(count), xp.ones((len(self.numbers), count)) / count
        # Unequal concentrations let a narrow component start on top of a broad one.
        kappa = count**2 * xp.stack([12.0 ** self._scatter() for _ in range(count)], axis=-1)

        def closeness(mu: Array, kappa: Array) -> Array:
            cos, sin = (wave[..., None] for wave in cosine_and_sine(mu))
            return kappa[..., None] * (cos * waves[0] + sin * waves[1] - 1)

        narrow = weights * xp.exp(closeness(mu, 3 * 300 ** self._uniform()[:, None]))
        for _ in range(_CLUSTER_STEPS):
            height = (xp.log(share) + xp.log1p(6 * kappa) / 2)[..., None] + closeness(mu, kappa)
            height = xp.exp(height - xp.max(height, axis=-2, keepdims=True))
            owned = weights * height / xp.sum(height, axis=-2, keepdims=True)
            total, cos, sin = (xp.sum(owned * wave, axis=-1) for wave in (1.0, *waves))
            length = xp.minimum(xp.hypot(cos, sin) / xp.maximum(total, 1e-30), 0.995)
            mu, kappa = xp.arctan2(sin, cos), rough_inverse_bessel_ratio(length)
            share = total / xp.maximum(xp.sum(total, -1, keepdims=True), 1e-30) * 0.99 + 0.01 / count

        # Every other late start keeps the best mixture so far, but for one component that starts afresh.
        hops = (self.numbers >= 8) & (self.numbers % 2 == 1) & (best is not None)
        known = {} if best is None else {p.name: best[..., j, None] for j, p in enumerate(structure.free)}
        starts: Params = {}
        for k, weight in enumerate(structure.weights):
            own = xp.where(hops[:, None], narrow[..., k, :], owned[..., k, :])
            if self.curves:  # curves cross, so their rows do not cluster by direction
                own = xp.where((self.scattered & (self.numbers % 3 > 0))[:, None], self._emphasis(), own)
            fresh = self._component(k, own, self.numbers * 0 + k) | {weight.name: xp.where(hops, 0.08, share[..., k])}
            kept = hops & (self.numbers // 2 % count != k)
            starts |= {
                name: xp.where(kept, known[name], value) if name in known else value for name, value in fresh.items()
            }
        free = [p.name for p in structure.weights if p.name not in structure.fixed]
        room = (1 - sum(structure.fixed.get(p.name, 0.0) for p in structure.weights)) / sum(
            starts[name] for name in free or [weight.name]
        )
        return starts | {name: starts[name] * room for name in free}
