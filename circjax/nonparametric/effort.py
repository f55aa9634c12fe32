"""Effort without a family: what was seen, divided by how hard it was watched for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from circjax.data.binning import mass_before, spread_evenly
from circjax.data.effort.of_rows import has_given_effort
from circjax.data.sample import Sample
from circjax.errors import DataError
from circjax.numerics.angles import TIE, intersect, split_turns, wrap


class Watch(NamedTuple):
    """The effort that all rows share: a positive `level` on each of some arcs, which are in order and disjoint."""

    start: np.ndarray
    width: np.ndarray
    level: np.ndarray
    period: float

    def _step(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last arc that starts at or before each value, and how far past that start the value is."""
        nudged = wrap(values + TIE * self.period, self.period)
        step = np.asarray(np.searchsorted(self.start, nudged, "right")) - 1
        return step, wrap(nudged - self.start[step], self.period) - TIE * self.period

    def clipped(self, data: Sample) -> Sample:
        """The rows with each arc cut back to the first and last of it that was watched."""
        period = self.period
        tie = TIE * self.period
        turns, rest = split_turns(data.width, period)
        step, past = self._step(data.start)
        next_start = self.start[(step + 1) % len(self.start)]
        late = np.where(past < self.width[step] - tie, 0.0, wrap(next_start - data.start, period))
        step, past = self._step(data.start + rest - 2 * tie)
        early = np.where(past < self.width[step], 0.0, past + 2 * tie - self.width[step])
        moves = (rest > 0) & data.directed
        width = turns * period + np.maximum(rest - late - early, 0.0)
        return data._replace(
            start=np.where(moves, wrap(data.start + late, period), data.start), width=np.where(moves, width, data.width)
        )

    def mean_level(self, start: np.ndarray, width: np.ndarray) -> np.ndarray:
        """At each exact value, or over the part of each arc that was watched."""

        def integral(level: np.ndarray) -> np.ndarray:
            ends = np.stack([start, start + width])
            return np.diff(mass_before(ends, self.start, self.width, level * self.width, self.period), axis=0)[0]

        watched = integral(np.ones_like(self.level))
        is_arc = watched > TIE * self.period
        return np.where(is_arc, integral(self.level) / np.where(is_arc, watched, 1.0), self.level[self._step(start)[0]])

    def underlying(self, start: np.ndarray, width: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, ...]:
        """Masses that were seen on arcs, as they would be under even effort: starts, widths, and masses of one total.

        Each is spread evenly over the part of its arc that was watched, so an arc across a gap comes back in pieces.
        """
        width = np.minimum(width, self.period)
        mass = seen / self.mean_level(start, width)
        mass *= seen.sum() / mass.sum()
        opens, lengths = self.stretches
        if lengths.sum() > self.period * (1 - TIE):
            return start, width, mass
        is_arc = width > TIE * self.period
        starts, widths = intersect(start[is_arc, None], width[is_arc, None], opens, lengths, self.period)
        masses = mass[is_arc, None] * widths / widths.sum(axis=(0, 2))[:, None]
        kept = widths > TIE * self.period
        pieces = wrap(np.broadcast_to(starts, widths.shape)[kept], self.period), widths[kept], masses[kept]
        whole = [np.append(own[~is_arc], piece) for own, piece in zip((start, width, mass), pieces, strict=True)]
        return tuple(part[np.argsort(whole[0], kind="stable")] for part in whole)

    @property
    def stretches(self) -> tuple[np.ndarray, np.ndarray]:
        """The starts and widths of the unbroken stretches that were watched at all."""
        gap_after = np.diff(self.start, append=self.start[0] + self.period) - self.width > TIE * self.period
        if not gap_after.any():
            return np.zeros(1), np.array([self.period])
        firsts = np.flatnonzero(np.roll(gap_after, 1))
        return self.start[firsts], np.add.reduceat(np.roll(self.width, -firsts[0]), firsts - firsts[0])


def shared_effort(data: Sample) -> Watch | None:
    """One data set's effort, if it was given any. The lengths of the months alone are none."""
    if not has_given_effort(data) or not data.directed.any():
        return None
    effort = data.effort
    assert effort is not None
    rows = [part[data.directed] for part in effort]
    if any(np.ptp(part, axis=0).max() > 1e-9 for part in rows):
        raise DataError(
            "The effort differs between rows, so what was seen cannot be divided by it. Fit cj.Model(cj.Smooth), "
            "which allows for that, or take the rows of one effort at a time."
        )
    start, width, level = (part[0] for part in rows)
    watched = np.flatnonzero((level > 0) & (width > 0))
    order = watched[np.argsort(start[watched])]
    return Watch(start[order], width[order], level[order], data.period)


def per_unit_effort(data: Sample) -> np.ndarray:
    """For each row, one over the effort with which it was watched for; 1 if there is none."""
    watch = shared_effort(data)
    if watch is None:
        return np.ones(len(data))
    return 1 / watch.mean_level(np.nan_to_num(data.start), np.nan_to_num(data.width))


def evenly_spread_table(data: Sample, edges: np.ndarray) -> np.ndarray:
    """The weight in each bin with every row spread evenly over its arc, as it would be under even effort."""
    watch = shared_effort(data)
    if watch is None:
        return spread_evenly(data, edges)
    used = data[data.directed]
    start, width, weights = watch.underlying(used.start, used.width, used.weights)
    return np.maximum(np.diff(mass_before(edges, start, width, weights, data.period)), 0.0)


def effort_note(data: Sample) -> list[str]:
    """What a summary says of the effort."""
    watch = shared_effort(data)
    if watch is None:
        return []
    has_gaps = float(watch.width.sum()) < data.period * (1 - TIE)
    gaps = " Where there was none, the mass is unknown, not 0." if has_gaps else ""
    return [f"What was seen is divided by the effort.{gaps}"]
