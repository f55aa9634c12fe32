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
from scipy.special import chdtrc, fdtrc, kl_div

from circjax.data.weights.bins import Bins
from circjax.numerics.groups import group_sums

# Counts clearly vary more than Poisson ones if Pearson's test says so at this level.
_CLEARLY = 0.025
# Further harmonics, or levels for whole cycles, are taken for signal if they are significant at this level.
_SIGNAL = 0.01
# The cycles of an undated table are known only from the order of its rows, on which nothing should depend without need.
_SURELY = 1e-4
# Numbers that follow a curve exactly are taken to scatter by a thousandth of their mean.
_LEAST = 1e-6
_MOST_HARMONICS = 6
_SCORING_STEPS = 12
_RAKING_STEPS = 20
# The variances that are tried are m + b m^2, for these values of b times the highest mean.
_BENDS = np.array([0.0, 1.0, 4.0, 16.0, 64.0, 256.0])


class Dispersion(NamedTuple):
    of_rows: np.ndarray
    """For each entry of the table's `Bins`."""
    dof: float
    """The degrees of freedom with which it is known."""
    p_value: float
    """Of Pearson's test that the numbers are Poisson counts."""


def are_clearly_above_one(several: Sequence[Dispersion], level: float = _CLEARLY) -> bool:
    """Taken together, by Fisher's method."""
    statistic = -2 * sum(np.log(max(one.p_value, 1e-300)) for one in several)
    return bool(several) and bool(chdtrc(2 * len(several), statistic) < level)


def _totals(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For each row, the sum over its group."""
    return np.bincount(group, values)[group]


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)


def _pearson(counts: np.ndarray, expected: np.ndarray, variance: np.ndarray | None = None) -> float:
    return float(_ratio((counts - expected) ** 2, expected if variance is None else variance).sum())


def _f_test(pearson: float, dof: float, of_larger: float, dof_of_larger: float) -> float:
    """The p-value of the fall in Pearson's X^2 from one model to a larger one."""
    gain = max(pearson - of_larger, 0.0) / (dof - dof_of_larger)
    return float(fdtrc(dof - dof_of_larger, dof_of_larger, min(gain / (of_larger / dof_of_larger + 1e-200), 1e100)))


def _evenness(variances: np.ndarray) -> float:
    """Satterthwaite's share of the degrees of freedom that is left where a few of these make most of their sum."""
    relative = variances / variances.max()
    return float(relative.mean() ** 2 / np.mean(relative**2))


def _raked(counts: np.ndarray, shape: np.ndarray, bins: Bins, level: np.ndarray) -> tuple[np.ndarray, int]:
    """`shape` scaled to the total of each cell and each level (Deming and Stephan), and the degrees of freedom left."""
    expected = shape
    of_levels = _totals(counts, level)
    of_cells = _totals(counts, bins.cell)
    for _ in range(_RAKING_STEPS):
        expected = expected * _ratio(of_levels, _totals(expected, level))
        factors = _ratio(of_cells, _totals(expected, bins.cell))
        expected = expected * factors
        if np.abs(factors[expected > 0] - 1).max(initial=0.0) < 1e-9:
            break
    live = expected > 0
    cells, levels, strata = (np.count_nonzero(np.bincount(one, live)) for one in (bins.cell, level, bins.stratum))
    return expected, int(live.sum() - cells - levels + (1 if bins.is_pooled else strata))


def _shift_by_levels(by_cycle: np.ndarray, shape: np.ndarray, variance: np.ndarray, bins: Bins) -> float:
    """How far the cycles' levels move the first harmonic, squared and over its variance. Whole cycles do not move it.

    A fit gives all the cycles one level, so a busy year that ends in June passes for a busy spring.
    """
    # The raked values are the shape times a factor for the cell and one for the cycle. This takes out the second.
    of_cycle = np.ones(len(shape))
    factors = _ratio(by_cycle, shape)
    for _ in range(_RAKING_STEPS):
        of_cell = _ratio(_totals(factors, bins.cell), _totals(of_cycle * (shape > 0), bins.cell))
        of_cycle = _ratio(_totals(factors, bins.cycle), _totals(of_cell * (shape > 0), bins.cycle))
    one_level = shape * of_cell
    one_level = one_level * _ratio(_totals(by_cycle, bins.stratum), _totals(one_level, bins.stratum))
    waves = np.exp(1j * bins.angle)
    waves = waves - np.average(waves, weights=by_cycle)
    return float(abs((by_cycle - one_level) @ waves) ** 2 / (variance @ abs(waves) ** 2))


def between_repeats(counts: np.ndarray, shape: np.ndarray, bins: Bins) -> Dispersion | None:
    """From the scatter of each bin's counts; None if no bin that holds anything is repeated.

    Args:
        shape: What is expected in each row, up to a factor for each cell and each stratum.
    """
    expected, dof = _raked(counts, shape, bins, bins.stratum)
    if dof < 1:
        return None
    pearson = _pearson(counts, expected)

    # A busy day raises all its bins alike, which says nothing of the cycle.
    by_cycle, fewer = _raked(counts, shape, bins, bins.cycle)
    within = _pearson(counts, by_cycle)
    level = _SIGNAL if bins.is_dated else _SURELY
    has_levels = 0 < fewer < dof and _f_test(pearson, dof, within, fewer) < level
    if has_levels:
        expected = by_cycle
        dof = fewer
        pearson = within

    # The mean of a cell follows its fullest row, whose residual then keeps only this share of its variance.
    leverage = _ratio(expected, _totals(expected, bins.cell))
    kept = (1 - 2 * leverage + _totals(leverage**2, bins.cell)) * (expected > 0)
    is_repeated = _totals(1.0 * (expected > 0), bins.cell) > 1
    variance = _ratio((counts - expected) ** 2, kept * is_repeated) * np.sum((1 - leverage)[expected > 0]) / dof
    of_rows = np.where(is_repeated, _ratio(_totals(variance, bins.cell), _totals(counts, bins.cell)), pearson / dof)

    of_rows = np.maximum(of_rows, _LEAST * counts[counts > 0].mean())
    widening = 1 + _shift_by_levels(by_cycle, shape, of_rows * counts, bins) if has_levels else 1.0
    evenness = _evenness(expected[is_repeated & (expected > 0)] ** 2)
    p_value = float(chdtrc(dof, widening * max(pearson, dof * of_rows.min())))
    return Dispersion(widening * of_rows, max(dof * evenness, 1.0), p_value)


class _Scatter(NamedTuple):
    """Of a table's numbers about a curve."""

    expected: np.ndarray
    variance: np.ndarray
    """Up to a factor. It is 0 for the bins that do not count."""
    pearson: float
    dof: float
    deviance: float
    """Poisson's. One event where almost none is expected inflates Pearson's statistic, but hardly this."""

    @property
    def dispersion(self) -> Dispersion:
        bend = np.where(self.variance > 0, _ratio(self.variance, self.expected), 1.0)
        evenness = _evenness(bend[self.variance > 0])
        factor = max(self.pearson / self.dof, _LEAST * self.expected.mean())
        p_value = float(chdtrc(self.dof, min(self.pearson * bend.mean(), self.deviance)))
        return Dispersion(factor * bend, max(self.dof * evenness, 1.0), p_value)


def _scatter(counts: np.ndarray, shape: np.ndarray, bins: Bins, parameters: float) -> _Scatter | None:
    expected = shape * _ratio(_totals(counts, bins.stratum), _totals(shape, bins.stratum))
    used = parameters + len(np.unique(bins.stratum[expected > 0]))
    live = expected > 0
    if live.sum() - used < 1:
        return None
    # An empty bin that is expected to hold less than one event's worth shows nothing of the scatter.
    for _ in range(3):
        event = _pearson(counts[live], expected[live]) / (live.sum() - used)
        shows_scatter = live & ((counts > 0) | (expected > event))
        live = shows_scatter if shows_scatter.sum() - used >= 1 else live

    # The variance grows faster than the mean if the normal likelihood of the residuals prefers that, as by AIC.
    variances = live * expected * (1 + _BENDS[:, None] * expected / expected.max())
    pearsons = np.array([_pearson(counts, expected, variance) for variance in variances])
    deviances = np.log(variances[:, live]).sum(axis=1) + live.sum() * np.log(pearsons + 1e-300)
    best = np.argmin(deviances + 2 * (_BENDS > 0))
    deviance = 2 * float(kl_div(counts[live], expected[live]).sum())
    return _Scatter(expected, variances[best], float(pearsons[best]), float(live.sum() - used), deviance)


def about_curve(counts: np.ndarray, shape: np.ndarray, bins: Bins, parameters: float) -> Dispersion | None:
    """Pearson's, about a `shape` that was fitted with so many parameters; None if those use up the bins."""
    found = _scatter(counts, shape, bins, parameters)
    return None if found is None else found.dispersion


def _log_linear(counts: np.ndarray, bins: Bins, harmonics: int) -> np.ndarray:
    """The fitted values of a Poisson regression on so many harmonics in each stratum, by Fisher scoring."""
    phases = np.outer(bins.angle, np.arange(1, harmonics + 1))
    design = np.column_stack([np.ones(len(counts)), np.cos(phases), np.sin(phases)])
    room = bins.stratum.max() + 1
    mean = counts.mean()
    counts = counts / mean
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
    strata = len(np.unique(bins.stratum[counts > 0]))
    fitted: list[_Scatter] = []
    for harmonics in range(_MOST_HARMONICS + 1):
        found = _scatter(counts, _log_linear(counts, bins, harmonics), bins, 2 * harmonics * strata)
        if found is None or (harmonics > 1 and found.dof < 3 * strata):
            break
        fitted.append(found)
    # A flat curve serves only where the bins are too few for a harmonic.
    fitted = fitted[1:] or fitted
    for j, small in enumerate(fitted):
        p_values = []
        for more, large in enumerate(fitted[j + 1 :], 1):
            of_large = _pearson(counts, large.expected, small.variance)
            added = 2 * more * strata
            p_values.append(_f_test(small.pearson, small.dof, of_large, max(small.dof - added, 0.5)))
        if min(p_values, default=1.0) > _SIGNAL:
            return small.dispersion
    return None
