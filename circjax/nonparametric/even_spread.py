"""Balance points and distances of masses that are spread evenly over their arcs. Places are in turns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from circjax.nonparametric.masses import Masses
from circjax.numerics.angles import TIE, signed, wrap

# The NPMLE is found by iteration, so shares of its mass that differ by less than this are taken as equal.
_MASS_ERROR = 1e-6


def mass_slack(estimate: Masses) -> float:
    """The difference in mass that counts as none. It stays below the share of a single observation."""
    observations = max(float(estimate.data.weights.sum()), len(estimate.mass))
    return float(np.clip(0.1 / observations, 1e-12, _MASS_ERROR))


class _Zeros(NamedTuple):
    """Where the mean deviation is stationary, other than at knots."""

    crossed: np.ndarray  # the pieces within which its slope changes sign
    crossings: np.ndarray
    level: np.ndarray  # a mask of the pieces along which it is constant


class EvenSpread:
    """An estimate's distribution of directions, cut into pieces at the ends of its arcs and at their opposites.

    Piece j runs from knot j to the next. The mass in the half-turn behind a place, less that in the half-turn
    ahead, is its excess. That is the slope of the mean deviation, and is linear along each piece.
    """

    def __init__(self, estimate: Masses) -> None:
        self.unit = estimate.data.unit
        self.period = estimate.data.period
        self.slack = mass_slack(estimate)
        self.moment = estimate.moment()
        kept = estimate.mass > self.slack * estimate.mass.max()
        mass = estimate.mass[kept] / estimate.mass[kept].sum()
        start = estimate.support[kept, 0] / self.period
        width = estimate.width[kept] / self.period

        ends = np.sort(wrap(np.concatenate([start, start + width]), 0.5))
        ends = ends[np.diff(ends, append=ends[0] + 0.5) > TIE]
        self.knots = np.concatenate([ends, ends + 0.5])
        self.edges = np.append(self.knots, ends[0] + 1)
        self.length, count = np.diff(self.edges), len(self.knots)

        first, last = (self._locate(place - TIE)[1] + 1 for place in (start, start + width))
        pieces_in_arc = np.where(width > TIE, (last - first) % count, 0)
        pieces_in_arc[(pieces_in_arc == 0) & (width > 0.5)] = count
        arc = np.repeat(np.arange(len(mass)), pieces_in_arc)
        piece = (np.arange(len(arc)) + (first + pieces_in_arc - np.cumsum(pieces_in_arc))[arc]) % count
        share = self.length[piece] / np.bincount(arc, self.length[piece])[arc]
        self.along = np.bincount(piece, mass[arc] * share, count).astype(float)
        self.on = np.bincount(first % count, mass * (pieces_in_arc == 0), count)
        self._running_along, self._running_on = (np.append(0.0, np.cumsum(m)) for m in (self.along, self.on))

        running = self._running_along + self._running_on
        half = count // 2
        half_turn = running[half:-1] - running[:half]
        from_knot_to_opposite = np.concatenate([half_turn, running[-1] - half_turn])
        opposite = np.roll(self.on, half)
        self.before = running[-1] - 2 * from_knot_to_opposite
        self.excess = self.before + self.on - opposite
        self.after = self.excess + self.on - opposite
        self.at_end = np.roll(self.before, -1)

        to_knots, to_middles = (np.abs(signed(x - ends[0], 1.0)) for x in (self.knots, self.knots + self.length / 2))
        rises = self.length * (self.after + self.at_end) / 2
        self._deviations = self.on @ to_knots + self.along @ to_middles + np.append(0.0, np.cumsum(rises))

    def _locate(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The whole turns before each place, its piece, and the share of that piece which lies before it."""
        laps = np.floor(place - self.knots[0])
        piece = np.clip(np.searchsorted(self.knots, place - laps, "right") - 1, 0, len(self.knots) - 1)
        return laps, piece, (place - laps - self.knots[piece]) / self.length[piece]

    def _mass_within(self, place: np.ndarray, radius: np.ndarray | float, closed: bool) -> np.ndarray:
        """The mass up to half a turn either side of a place, with or without the points at just that distance."""

        def along_below(end: np.ndarray) -> np.ndarray:
            laps, piece, share = self._locate(end)
            return laps * self._running_along[-1] + self._running_along[piece] + share * self.along[piece]

        def on_below(end: np.ndarray) -> np.ndarray:
            laps, piece, _ = self._locate(end)
            return laps * self._running_on[-1] + self._running_on[piece + 1]

        reach = radius + (TIE if closed else -TIE)
        on_points = np.maximum(on_below(place + reach) - on_below(place - reach), 0.0)
        return along_below(place + radius) - along_below(place - radius) + on_points

    def _sign(self, excess: np.ndarray) -> np.ndarray:
        return np.where(np.abs(excess) > self.slack, np.sign(excess), 0.0)

    def _zeros(self) -> _Zeros:
        first = self._sign(self.after)
        last = self._sign(self.at_end)
        crossed = np.flatnonzero(first * last < 0)
        share = self.after[crossed] / (self.after[crossed] - self.at_end[crossed])
        return _Zeros(crossed, self.knots[crossed] + share * self.length[crossed], (first == 0) & (last == 0))

    def _middles(self, pieces: np.ndarray, cuts: np.ndarray | bool = False) -> np.ndarray:
        """The middle of each run of the pieces in a mask. A run also ends at any knot in the mask `cuts`."""
        joined = pieces & np.roll(pieces, 1) & np.logical_not(cuts)
        starts = np.flatnonzero(pieces & ~joined)
        ends = np.flatnonzero(pieces & ~np.roll(joined, -1)) + 1
        low = self.edges[starts]
        high = self.edges[ends]
        if len(starts) and ends[0] <= starts[0]:
            high = np.append(high[1:], high[0] + 1)
        return (low + high) / 2

    def candidates(self) -> np.ndarray:
        """The places that split the mass evenly and have half of it within a quarter turn.

        As for exact values, an empty gap is stood for by its middle. So is a stretch that balances all along.
        """
        zeros = self._zeros()
        held = self.along > 0
        is_point = self.on > 0
        balanced = self._sign(self.excess) == 0
        at_point = is_point & (balanced | (np.abs(self.excess) < self.on - self.slack))
        in_arc = balanced & (held | np.roll(held, 1)) & ~(zeros.level | np.roll(zeros.level, 1))

        gaps = self._middles(~held, is_point)
        excess_in_gaps = self._mass_within(gaps - 0.25, 0.25, False) - self._mass_within(gaps + 0.25, 0.25, False)
        places = np.concatenate(
            [
                self.knots[at_point | in_arc],
                zeros.crossings[held[zeros.crossed]],
                self._middles(zeros.level & held),
                gaps[self._sign(excess_in_gaps) == 0],
            ]
        )
        return places[self._mass_within(places, 0.25, False) >= 0.5 - self.slack]

    def stationary(self) -> np.ndarray:
        """Every local minimum and maximum of the mean deviation, with a level stretch given by its middle."""
        zeros = self._zeros()
        turning = (self._sign(self.before) * self._sign(self.after) <= 0) & ~(zeros.level | np.roll(zeros.level, 1))
        return np.concatenate([self.knots[turning], zeros.crossings, self._middles(zeros.level)])

    def mean_deviation(self, place: np.ndarray) -> np.ndarray:
        _, piece, share = self._locate(place)
        mean_slope = self.after[piece] + share * (self.at_end[piece] - self.after[piece]) / 2
        return np.maximum(self._deviations[piece] + share * self.length[piece] * mean_slope, 0.0)

    def median_deviation(self, place: float) -> float:
        """The distance that holds half the mass, or the middle of the distances that do."""
        if not np.isfinite(place):
            return np.nan
        radii = np.sort(np.append(np.abs(signed(self.knots - place, 1.0)), [0.0, 0.5]))
        without, including = (self._mass_within(np.asarray(place), radii, closed) for closed in (False, True))
        radii = radii.repeat(2)
        surplus = np.stack([without, including], axis=1).ravel() - 0.5
        halving = radii[self._sign(surplus) == 0]
        if len(halving):
            return float(halving[0] + halving[-1]) / 2
        over = np.argmax(surplus > 0)
        return float(np.interp(0.0, surplus[over - 1 : over + 1], radii[over - 1 : over + 1]))
