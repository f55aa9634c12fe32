"""How much the numbers in a table of bins vary: Var(y) = dispersion * E(y), where Poisson counts have 1.

Where bins were counted several times, it is the pure error: the scatter of each bin's counts about their own mean,
which needs no model of the cycle. Each bin has a dispersion of its own, as that of negative binomial counts grows with
their mean. Where each bin comes once, it is Pearson's X^2 about a fitted curve over its degrees of freedom
(Wedderburn, 1974).

It takes one data set, in NumPy.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from circjax.data.grids import are_side_by_side, as_arcs
from circjax.data.sample import Sample
from circjax.data.tables import CountTable, listed
from circjax.numerics.groups import equal_rows, group_sums

# Counts clearly vary more than Poisson ones if Pearson's test says so at this level.
_CLEARLY = 0.025
# Whole cycles get levels of their own if those differ at this level. It is strict, as the cycles of an undated table
# are known only from the order of its rows, on which nothing should depend without need.
_SURELY = 1e-4
# Further harmonics are taken for signal if they are significant at this level.
_SIGNAL = 0.01
_MOST_HARMONICS = 6
_SCORING_STEPS = 12
_RAKING_STEPS = 3


class Dispersion(NamedTuple):
    of_rows: np.ndarray
    dof: float
    """The degrees of freedom with which it is known."""
    p_value: float
    """Of Pearson's test that the numbers are Poisson counts."""


def are_clearly_above_one(several: Sequence[Dispersion]) -> bool:
    """Taken together, by Fisher's method."""
    statistic = -2 * sum(np.log(max(one.p_value, 1e-300)) for one in several)
    return bool(several) and bool(chdtrc(2 * len(several), statistic) < _CLEARLY)


class Bins(NamedTuple):
    """The layout of a table. Each array has one entry a row."""

    size: np.ndarray
    """What a flat cycle would put in the row, up to a factor for its stratum. It is 0 for a row that is no bin."""
    share: np.ndarray
    """The row's share of the effort on its bin in its stratum."""
    angle: np.ndarray
    stratum: np.ndarray
    cell: np.ndarray
    """Rows that repeat one bin have one number."""
    cycle: np.ndarray
    """The first listing of each bin of a stratum has one number, the second another, and so on."""
    is_pooled: bool
    """Whether a bin's repeats lie in different strata, as when each night has its own temperature or random effect."""

    @classmethod
    def of(cls, numeric: Sample, are_counts: bool) -> Bins | None:
        """None if the rows are no table."""
        data = as_arcs(numeric)
        if data is None or (data.exposure is None and not are_side_by_side(data)):
            return None
        table = CountTable.of(data)
        if not table.is_table:  # a covariate that changes from bin to bin makes no strata
            data = data._replace(covariates={})
            table = CountTable.of(data)
        rows = listed(data) & (table.share > 0)
        if not table.is_table:
            return None
        # Weighted events whose bins are about equally full must not pass for a table, whose errors are smaller.
        if data.exposure is None and not are_counts and _varies_within(table.share[rows], table.stratum[rows]):
            return None
        step = data.width[rows].min()
        place = np.round((data.midpoint - data.midpoint[rows].min()) / step) * rows - ~rows
        cell = equal_rows([table.stratum, place], len(data))[0]
        listing = _listing(cell, np.zeros(len(data)) if data.dates is None else data.dates.turn)
        is_mostly_once = np.mean(np.bincount(cell)[cell][rows] == 1) > 0.5
        is_pooled = bool(is_mostly_once and _has_more_patterns_than_columns(data[rows]))
        watched = data.width if data.effort is None else data.effort.within(data.start, data.width, data.period)
        return cls(
            size=watched * table.share * rows,
            share=table.share * rows,
            angle=data.unit.to_radians(data.midpoint),
            stratum=table.stratum,
            cell=equal_rows([place], len(data))[0] if is_pooled else cell,
            cycle=equal_rows([table.stratum, listing], len(data))[0],
            is_pooled=is_pooled,
        )

    @property
    def has_repeats(self) -> bool:
        return bool(np.bincount(self.cell[self.size > 0]).max() > 1)


def _varies_within(values: np.ndarray, group: np.ndarray) -> bool:
    return not np.allclose(values, _totals(values, group) / _totals(np.ones(len(values)), group))


def _has_more_patterns_than_columns(numeric: Sample) -> bool:
    """Whether the model takes some strata to be alike, where a factor would give each a curve of its own."""
    designs = [values.reshape(len(numeric), -1) for values in numeric.covariates.values()]
    return equal_rows(designs, len(numeric))[1] > max(sum(design.shape[1] for design in designs), 2)


def _listing(cell: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """How many rows of its cell come before each row, by date and then as they are listed."""
    order = np.lexsort((turn, cell))
    listing = np.empty(len(cell), int)
    listing[order] = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    return listing


def _totals(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For each row, the sum over its group."""
    return np.bincount(group, values)[group]


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)


def _pearson(counts: np.ndarray, expected: np.ndarray) -> float:
    return float(_ratio((counts - expected) ** 2, expected).sum())


def _f_test(pearson: float, dof: float, of_larger: float, dof_of_larger: float) -> float:
    """The p-value of the fall in Pearson's X^2 from one model to a larger one."""
    gain = max(pearson - of_larger, 0.0) / (dof - dof_of_larger)
    return float(fdtrc(dof - dof_of_larger, dof_of_larger, gain / (of_larger / dof_of_larger + 1e-300)))


def _raked(counts: np.ndarray, shape: np.ndarray, bins: Bins, level: np.ndarray) -> tuple[np.ndarray, int]:
    """`shape` scaled to the total of each cell and each level (Deming and Stephan), and the degrees of freedom left."""
    expected = shape
    for group in [level, bins.cell] * _RAKING_STEPS:
        expected = expected * _ratio(_totals(counts, group), _totals(expected, group))
    live = expected > 0
    cells, levels, strata = (np.count_nonzero(np.bincount(one, live)) for one in (bins.cell, level, bins.stratum))
    return expected, int(live.sum() - cells - levels + (1 if bins.is_pooled else strata))


def between_repeats(counts: np.ndarray, shape: np.ndarray, bins: Bins) -> Dispersion | None:
    """From the scatter of each bin's counts; None if no bin that holds anything is repeated.

    Args:
        shape: What is expected in each row, up to a factor for each cell and each stratum.
    """
    counts = counts * (bins.size > 0)
    expected, dof = _raked(counts, shape, bins, bins.stratum)
    if dof < 1:
        return None
    pearson = _pearson(counts, expected)

    # A busy day raises all its bins alike, which says nothing of the cycle and adds nothing to its error.
    by_cycle, fewer = _raked(counts, shape, bins, bins.cycle)
    within = _pearson(counts, by_cycle)
    if 0 < fewer < dof and _f_test(pearson, dof, within, fewer) < _SURELY:
        expected, dof, pearson = by_cycle, fewer, within

    repeats = _totals(1.0 * (expected > 0), bins.cell)
    left_by_cells = np.sum(_ratio(repeats - 1, repeats) * (expected > 0))
    variance = _totals((counts - expected) ** 2, bins.cell) * _ratio(repeats, repeats - 1) * left_by_cells / dof
    of_rows = np.where(repeats > 1, _ratio(variance, _totals(counts, bins.cell)), pearson / dof)

    # Satterthwaite's, for variances that grow as the square of the mean: the full bins then decide the whole.
    squares = (expected[(expected > 0) & (repeats > 1)] / expected.max()) ** 2
    evenness = squares.mean() ** 2 / np.mean(squares**2)
    return Dispersion(of_rows, max(dof * evenness, 1.0), float(chdtrc(dof, pearson)))


def about_curve(counts: np.ndarray, shape: np.ndarray, bins: Bins, parameters: float) -> Dispersion | None:
    """Pearson's, about a `shape` that was fitted with so many parameters; None if those use up the bins."""
    counts = counts * (bins.size > 0)
    totals = _totals(counts, bins.stratum)
    expected = shape * _ratio(totals, _totals(shape, bins.stratum))
    live = (bins.size > 0) & (totals > 0)
    dof = live.sum() - len(np.unique(bins.stratum[live])) - parameters
    if dof < 1:
        return None
    pearson = _pearson(counts, expected)
    return Dispersion(np.full(len(counts), pearson / dof), float(dof), float(chdtrc(dof, pearson)))


def _log_linear(counts: np.ndarray, bins: Bins, harmonics: int) -> np.ndarray:
    """The fitted values of a Poisson regression on so many harmonics in each stratum, by Fisher scoring."""
    phases = np.outer(bins.angle, np.arange(1, harmonics + 1))
    design = np.column_stack([np.ones(len(counts)), np.cos(phases), np.sin(phases)])
    room, mean = bins.stratum.max() + 1, counts.mean()
    counts = counts * (bins.size > 0) / mean
    log_rate = np.log(_ratio(counts + 0.1, bins.size) + 1e-300)
    for _ in range(_SCORING_STEPS):
        fitted = bins.size * np.exp(log_rate)
        information = group_sums(fitted[:, None, None] * design[:, :, None] * design[:, None, :], bins.stratum, room)
        pull = group_sums((fitted * log_rate + counts - fitted)[:, None] * design, bins.stratum, room)
        coefficients = (np.linalg.pinv(information, rcond=1e-12, hermitian=True) @ pull[..., None])[..., 0]
        log_rate = np.clip((design * coefficients[bins.stratum]).sum(axis=1), -60.0, 60.0)
    return np.asarray(mean * bins.size * np.exp(log_rate))


def about_harmonics(counts: np.ndarray, bins: Bins) -> Dispersion | None:
    """For want of a model: about the fewest harmonics that no more improve on, by an F test."""
    strata = len(np.unique(bins.stratum[(bins.size > 0) & (counts > 0)]))
    fitted = []
    for harmonics in range(_MOST_HARMONICS + 1):
        found = about_curve(counts, _log_linear(counts, bins, harmonics), bins, 2 * harmonics * strata)
        if found is None or (harmonics > 1 and found.dof < 3 * strata):
            break
        fitted.append(found)
    # A flat curve serves only where the bins are too few for a harmonic.
    fitted = fitted[1:] or fitted
    fits = [(one.of_rows[0] * one.dof, one.dof) for one in fitted]
    for j, found in enumerate(fitted):
        if all(_f_test(*fits[j], *larger) > _SIGNAL for larger in fits[j + 1 :]):
            return found
    return None
