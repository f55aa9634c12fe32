"""How many harmonics a `Smooth` model has, and how they are penalised."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from circjax.data.sample import Sample
from circjax.effects.assembly import Assembly, Harmonics
from circjax.effects.penalties import Penalty
from circjax.formula.penalised_terms import parts_of
from circjax.models.specification import MOST_HARMONICS, Specification
from circjax.numerics.angles import tied
from circjax.numerics.arrays import is_traced

# The default numbers of harmonics: for a curve; for one that changes with smooth terms, each of whose columns has a
# coefficient for every harmonic; and for a shorter cycle within the turn, counted in its own.
_FOR_A_CURVE, _WITH_SMOOTH_TERMS, _FOR_A_CYCLE = 16, 8, 4
# Smooth terms and groups change this many. Few data have the rows to show more, and each costs its square.
_FOR_AN_EFFECT = 6
# What is left of the roughness of a step between day and night. From a tenth down, fits hardly depend on it.
_COST_OF_THE_STEP = 0.05


class CurveSettings(NamedTuple):
    harmonics: int
    cycles: int
    """How many times a shorter cycle repeats in a turn, or 1."""
    penalty: float | None
    """If it was given."""
    ties: float
    """How many rows count as one, for their tied values."""
    most_of_splines: int
    is_solar: bool

    @classmethod
    def of(cls, model: Specification, data: Sample) -> CurveSettings:
        given: dict[str, Any] = model.given
        spikes = [spike.at or 0.0 for spike in model.spikes if not spike.calm]
        most, ties = (MOST_HARMONICS, 1.0) if is_traced(data) else allowance_for_ties(data, spikes)
        cycles = given.get("cycles", _default_cycles(data, given.get("harmonics", most), given.get("penalty")))
        usual = _WITH_SMOOTH_TERMS if parts_of(given.get("shape", "")).smooth else _FOR_A_CURVE
        harmonics = given.get("harmonics", min(max(usual, _FOR_A_CYCLE * cycles * (cycles > 1)), most))
        penalty = None if "penalty" not in given else float(given["penalty"])
        most_of_splines = harmonics if "harmonics" in given and cycles == 1 else _FOR_AN_EFFECT
        return cls(int(harmonics), int(cycles), penalty, ties, most_of_splines, data.unit.is_solar)

    @property
    def orders(self) -> np.ndarray:
        return np.arange(1, self.harmonics + 1)

    @property
    def is_of_cycle(self) -> np.ndarray:
        """For each harmonic."""
        return (self.orders % self.cycles == 0) & (self.cycles > 1)

    @property
    def _own_orders(self) -> np.ndarray:
        """Each harmonic's order in the turn, or in the shorter cycle if it is one of that."""
        return np.where(self.is_of_cycle, self.orders // self.cycles, self.orders)

    def _up_to(self, most: int) -> Harmonics:
        """With a roughness of 0 for a first harmonic, and 1 for a second."""
        values = np.flatnonzero(self._own_orders <= most)
        return Harmonics(tuple(values.tolist()), tuple(((self._own_orders[values] ** 2 - 1) ** 2 / 9).tolist()))

    @property
    def of_splines(self) -> Harmonics:
        return self._up_to(self.most_of_splines)

    @property
    def of_groups(self) -> Harmonics:
        return self._up_to(_FOR_AN_EFFECT)

    def _sparing_the_step(self, root: np.ndarray) -> np.ndarray:
        """Sun time stretches day and night unequally, so a density steps at sunrise and sunset. That costs little.

        The step is a square wave's cosines, with Lanczos's taper against ripples.
        """
        step = np.sin(self.orders * np.pi / 2) / self.orders * np.sinc(self.orders / (self.harmonics + 1))
        along = step @ root / np.linalg.norm(step @ root)
        return np.asarray(root - (1 - _COST_OF_THE_STEP) * np.outer(root @ along, along))

    def add_own_penalties(self, assembly: Assembly, design: np.ndarray) -> None:
        """Those on the named coefficients.

        Harmonic k has the weight (k^2 - 1)^2, which leaves the von Mises free. Harmonic m of a shorter cycle has m^4,
        and a strength of its own. Each distinct row of the design has a curve, and all are penalised alike, so that
        the coding of the levels does not matter.
        """
        if self.penalty == 0 or self.harmonics == 1:
            return
        distinct = np.unique(design, axis=0)
        of_columns = np.asarray(np.linalg.qr(distinct, mode="r")).T * np.sqrt(design.shape[1] / len(distinct))
        sizes = np.where(self.is_of_cycle, self._own_orders**2, self.orders**2 - 1.0)
        of_sines = np.diag(sizes)[:, 1:]
        of_cosines = self._sparing_the_step(of_sines) if self.is_solar and self.harmonics > 2 else of_sines
        root = np.kron(block_diag(of_cosines, of_sines), of_columns)
        is_of_cycle = np.tile(self.is_of_cycle[1:].repeat(design.shape[1]), 2)
        weights = [1.0 * bears for bears in (~is_of_cycle, is_of_cycle) if bears.any()]
        members = [Penalty("shape", 0, is_given=self.penalty is not None), Penalty("shape", 1)][: len(weights)]
        assembly.add_curve(root, np.array(weights), members, [self.penalty or math.nan, math.nan][: len(weights)])


def _default_cycles(data: Sample, most_harmonics: int, penalty: float | None) -> int:
    """A week has its days, unless the rows are all whole days, and so say nothing of them."""
    if data.unit.name != "weekdays" or most_harmonics < 7 or penalty == 0:
        return 1
    return 7 if is_traced(data) or (data.directed & (data.width < 1 - 1e-9)).any() else 1


def allowance_for_ties(data: Sample, spikes: Sequence[float]) -> tuple[int, float]:
    """The most harmonics that the data can bear, and how many rows count as one, given their tied exact values.

    Values rounded to m points say nothing of harmonics from m / 2 on, which would grow into a spike at each point.
    Values that are tied without lying on such a grid count once each. Those on `spikes` are not the curve's.
    """
    one = data[(0,) * (len(data.shape) - 1)] if len(data.shape) > 1 else data
    exact = one.directed & (one.width == 0)
    for place in spikes:
        exact = exact & ~tied(one.start, place, one.period)
    if not one.weights[exact].sum() > 0.2 * one.weights[one.directed].sum():
        return MOST_HARMONICS, 1.0
    values, index = np.unique(np.round(one.start[exact][:200_000] / one.period, 9) % 1, return_inverse=True)
    counts = np.bincount(index, one.weights[exact][:200_000])
    gaps = np.diff(values, append=values[0] + 1)
    if counts.sum() < 1.5 * len(values) or len(values) > 200:
        return MOST_HARMONICS, 1.0
    if np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), atol=1e-3) and 1 / gaps.min() < 4 * len(values):
        return int(np.clip((round(1 / gaps.min()) - 1) // 2, 1, MOST_HARMONICS)), 1.0
    return int(np.clip((len(values) - 1) // 2, 1, MOST_HARMONICS)), float(counts.sum() / len(values))
