"""Rayleigh's, Kuiper's and Watson's tests. Each measures the excess of what the rows show over what was expected."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from circjax.data.columns.arguments import as_column
from circjax.data.sample import Sample, require_single
from circjax.data.weights.weighting import weights_note, without_model
from circjax.errors import DataError
from circjax.hypotheses.classical import textbook
from circjax.hypotheses.classical.cells import CountedCells, Expectations
from circjax.hypotheses.classical.draws import REPLICATES, Simulation, can_be_dealt, sign_changes
from circjax.hypotheses.classical.records import (
    Frame,
    RecordedRows,
    against_uniformity,
    framed,
    left_out,
    merged,
    require_enough,
    total_weight,
)
from circjax.hypotheses.classical.result import ClassicalTest
from circjax.hypotheses.classical.rounding import bins, doubt_about_ties, every_bin, finest_that_matters, unrounded
from circjax.numerics.angles import TAU

# From the rows' expectations under the null, a function of the multiples (rows, k) in which the rows enter.
Statistic = Callable[[Expectations], Callable[[np.ndarray], np.ndarray]]
_FEWEST_FOR_TEXTBOOK = 5
_UNITS_ROTATED = 100
_MODIFIED = "limiting distribution, with Stephens's modification"


class _Question:
    """One sample's rows as they were given, and as the p-value takes them."""

    def __init__(self, data: Sample, caller: str, replicates: int, seed: int) -> None:
        data = require_single(data, caller)
        self.simulation = Simulation(replicates, seed)
        self.total = total_weight(data)
        events = without_model(data)
        rows = against_uniformity(events)
        require_enough(rows, 2, "The sample")
        self.n = rows.n
        (given, self.frame) = framed(rows)
        self.given = self.records = merged(given)
        self.under = _under_uniformity(self.given)
        self.frame_of_records: Frame = self.frame
        rounded, notes = unrounded(rows)
        if notes:
            rounded, self.frame_of_records = framed(rounded)
            self.records = merged(rounded)
        self.notes = (*left_out(data), *weights_note(events), *(notes or doubt_about_ties(rows)))
        self.bins = bins(self.records)
        self.independent = rows.are_events and self.n >= _FEWEST_FOR_TEXTBOOK

    def value(self, statistic: Statistic) -> float:
        return float(statistic(self.under)(self.given.weight[:, None])[0])

    @property
    def continuous(self) -> bool:
        """Whether the rows are exact, or as good as exact."""
        return not self.records.width.any() or (self.bins or 0) > 20 * finest_that_matters(self.n)

    def simulated(
        self, statistic: Statistic, power: int = 1, shortfall: Callable[[], float] = lambda: 0.0
    ) -> tuple[float, str]:
        """By drawing bins where the rows are bins, and else by changing the signs of the rows' excesses."""
        records = self.records
        simulation = self.simulation
        if self.bins and records.equally_watched and records.are_events and can_be_dealt(records.weight):
            records = every_bin(records, self.bins)
            under = _under_uniformity(records)
            measure = statistic(under)
            watched = np.maximum(under.cells.seen.integrals(under.mass)[:, 0], 0.0)
            what = f"uniform samples in {self.bins:,} bins"

            def draw(count: int) -> np.ndarray:
                counts = simulation.generator.multinomial(round(self.n), watched / watched.sum(), count)
                return measure(counts.T.astype(float))
        else:
            under = self.under if records is self.given else _under_uniformity(records)
            measure = statistic(under)
            what = sign_changes(records.cluster)
            allowance = shortfall()
            excess = records.weight - records.expected

            def draw(count: int) -> np.ndarray:
                return measure(simulation.signs(excess, records.cluster, records.dispersion, count)) + allowance

        observed = float(measure(records.weight[:, None])[0])
        return simulation.tail(observed, draw, len(under.mass) + len(records.weight), what, records.pooled_dof, power)

    def result(self, test: str, symbol: str, value: float, tail: tuple[float, str], **details: float) -> ClassicalTest:
        return ClassicalTest(test, symbol, value, *tail, self.total, details, self.notes)


def _under_uniformity(records: RecordedRows) -> Expectations:
    cells = CountedCells(records)
    return Expectations(cells, cells.length)


def _along(vectors: Any, frame: Frame, towards: float) -> Any:
    return (vectors * np.exp(-1j * TAU * frame.sense * (towards - frame.zero))).real


def _resultant(n: float, frame: Frame, towards: float | None) -> Statistic:
    def statistic(under: Expectations) -> Callable[[np.ndarray], np.ndarray]:
        scores = under.scores(under.cells.waves()) @ np.array([1, 1j]) / n
        if towards is None:
            return lambda multiples: np.hypot(scores.real @ multiples, scores.imag @ multiples)
        along = _along(scores, frame, towards)
        return lambda multiples: along @ multiples

    return statistic


def _quasi_score_tail(table: RecordedRows, frame: Frame, towards: float | None) -> tuple[float, str]:
    """For a table whose dispersion was measured: t, or F on as many dimensions as the two variances amount to."""
    under = _under_uniformity(table)
    dof = table.pooled_dof
    scores = under.scores(under.cells.waves())
    variances = table.weight * table.dispersion
    if towards is not None:
        along = _along(scores @ np.array([1, 1j]), frame, towards)
        return float(special.stdtr(dof, -(table.weight @ along) / np.sqrt(variances @ along**2))), f"t on {dof:.0f} df"
    covariance = scores.T * variances @ scores
    dimensions = np.trace(covariance) ** 2 / np.sum(covariance**2)
    ratio = np.sum((table.weight @ scores) ** 2) / np.trace(covariance)
    return float(special.fdtrc(dimensions, dof, ratio)), f"F, with a dispersion on {dof:.0f} df"


def _direction(mu: Any, data: Sample) -> float:
    """A direction in any spelling, in turns. A label such as a month stands for its middle."""
    column = as_column(np.ravel(mu), data.unit, "mu")
    value = column.value + (0.0 if column.span is None else column.span / 2)
    if value.size != 1 or not np.isfinite(value).all():
        raise DataError(f"mu={mu!r} must be one direction, in the data's unit. Leave it out to test against any.")
    return float(value[0]) / data.period


def rayleigh(data: Sample, mu: Any = None, *, replicates: int = REPLICATES, seed: int = 0) -> ClassicalTest:
    """Rayleigh's test of uniformity against one peak. The statistic is the mean resultant length.

    Args:
        mu: The direction of the peak, if it was known beforehand. This is the one-sided V test, whose statistic is the
            mean of `cos(value - mu)`.
        replicates, seed: For the simulation, where the textbook's null distribution does not hold.

    >>> round(rayleigh(Sample([10, 25, 31, 47, 352, 80], unit="degrees")).statistic, 3)
    0.887
    """
    asked = _Question(data, "rayleigh", replicates, seed)
    towards = None if mu is None else _direction(mu, data)
    n = asked.n
    value = asked.value(_resultant(n, asked.frame, towards))
    # The sum of many bins' directions is as near to normal as that of exact values.
    many_in_bins = asked.bins is not None and asked.bins >= 6 and asked.bins * n >= 240
    if asked.independent and asked.records.evenly_watched and (asked.continuous or many_in_bins):
        mean = asked.given.weight @ np.exp(1j * TAU * asked.given.middle) / n
        if towards is None:
            tail = textbook.rayleigh_tail(abs(mean), n), "Rayleigh's distribution"
        else:
            tail = textbook.mean_cosine_tail(_along(mean, asked.frame, towards), n), "saddlepoint approximation"
    elif np.isfinite(asked.records.pooled_dof):
        tail = _quasi_score_tail(asked.records, asked.frame_of_records, towards)
    else:
        tail = asked.simulated(_resultant(n, asked.frame_of_records, towards))
    if towards is None:
        return asked.result("Rayleigh's test", "R", value, tail, z=n * value**2)
    name = f"Rayleigh's test towards {data.unit.format(towards * data.period)}"
    return asked.result(name, "mean cosine", value, tail, u=float(np.sqrt(2 * n)) * value)


def _rotated_ranges(start: np.ndarray, width: np.ndarray, multiples: np.ndarray) -> np.ndarray:
    """Kuiper's range, in counts, for a batch of sets of evenly watched arcs shorter than a turn."""
    width = np.clip(width, 1e-7, 1.0)
    turns, end = np.divmod(start + width, 1.0)
    places = np.hstack([start, end])
    density = multiples / width
    order = np.argsort(places, axis=1)
    first_slope = (density * turns - multiples).sum(axis=1, keepdims=True)
    slopes = first_slope + np.cumsum(np.take_along_axis(np.hstack([density, -density]), order, axis=1), axis=1)
    places = np.take_along_axis(places, order, axis=1)
    return np.ptp(np.cumsum(slopes * np.diff(places, append=places[:, :1] + 1), axis=1), axis=1)


def _shortfall(records: RecordedRows, simulation: Simulation) -> float:
    """By how much changing signs shortens Kuiper's range, in counts, on average over random rotations of the units.

    A path of jumps that all go up ranges further than one whose jumps go both ways, by about 2/3 of a jump however many
    there are. So a subset of the units is enough to measure it.
    """
    if np.isfinite(records.pooled_dof) or records.expected.any():  # the excesses of a table go both ways already
        return 0.0
    generator = simulation.generator
    count = min(simulation.replicates, 400) // 2 + 1
    if records.clustered:
        rows = records.take(records.cluster % -(-(records.cluster.max() + 1) // _UNITS_ROTATED) == 0)
        unit = rows.cluster
        weight = rows.weight
    else:
        units = min(round(records.n), _UNITS_ROTATED)
        rows = records.take(np.searchsorted(np.cumsum(records.weight), (np.arange(units) + 0.5) * records.n / units))
        unit = np.arange(units)
        weight = np.ones(units)
    width = rows.width / (rows.effort_level * rows.effort_width).sum(axis=1)
    total = 0.0
    for batch in Simulation(count, 0).batches(8 * len(unit)):
        start = (rows.start + generator.random((batch, unit.max() + 1))[:, unit]) % 1.0
        signs = generator.choice([-1.0, 1.0], (batch, unit.max() + 1))[:, unit]
        as_seen, changed = (_rotated_ranges(start, width, weight * sign) for sign in (np.ones_like(signs), signs))
        total += float((as_seen - changed).sum())
    return max(total / count, 0.0)


def _u2(under: Expectations) -> Callable[[np.ndarray], np.ndarray]:
    n = under.cells.weight.sum()
    share = under.expected(under.cells.weight[:, None])[1::2, 0] / n

    def measure(multiples: np.ndarray) -> np.ndarray:
        excess = under.excess(multiples)
        rise = excess[1::2]  # the path is straight across each open arc
        middle = np.cumsum(excess, axis=0)[1::2] - rise / 2
        return share @ ((middle - share @ middle) ** 2 + rise**2 / 12) / n

    return measure


def kuiper(data: Sample, *, replicates: int = REPLICATES, seed: int = 0) -> ClassicalTest:
    """Kuiper's test of uniformity against any other shape. The statistic is V = D+ + D-, not scaled by n."""
    asked = _Question(data, "kuiper", replicates, seed)

    def statistic(under: Expectations, tie_break: float = 0.0) -> Callable[[np.ndarray], np.ndarray]:
        u2 = _u2(under)

        def measure(multiples: np.ndarray) -> np.ndarray:
            path = np.cumsum(under.excess(multiples), axis=0) / asked.n
            return np.ptp(path, axis=0) + (tie_break and tie_break * np.sqrt(u2(multiples) / asked.n))

        return measure

    value = asked.value(statistic)
    if asked.independent and asked.continuous and asked.records.equally_watched:
        tail = textbook.kuiper_tail(value, asked.n), _MODIFIED
    else:
        # In bins V takes few values, and counting all equal ones as extreme would halve the size. U² orders them.
        ordered = partial(statistic, tie_break=1e-4 if asked.bins else 0.0)
        tail = asked.simulated(ordered, shortfall=lambda: _shortfall(asked.records, asked.simulation) / asked.n)
    return asked.result("Kuiper's test", "V", value, tail)


def watson(data: Sample, *, replicates: int = REPLICATES, seed: int = 0) -> ClassicalTest:
    """Watson's test of uniformity against any other shape. The statistic is U², n times the variance of F_n - F.

    To test a fitted von Mises or another family, use `goodness_of_fit`.
    """
    asked = _Question(data, "watson", replicates, seed)

    value = asked.value(_u2)
    if asked.independent and asked.continuous and asked.records.equally_watched:
        tail = textbook.watson_tail(value, asked.n), _MODIFIED
    else:
        tail = asked.simulated(_u2, power=2)
    return asked.result("Watson's test", "U²", value, tail)
