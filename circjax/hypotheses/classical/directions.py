"""The Watson-Williams test that groups have one mean direction."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from circjax.data.sample import Sample, require_single
from circjax.errors import DataError
from circjax.hypotheses.classical.cells import von_mises
from circjax.hypotheses.classical.draws import REPLICATES, Simulation, dealing_size, permutable, sign_changes
from circjax.hypotheses.classical.records import (
    RecordedRows,
    distinct,
    framed,
    grouped_records,
    left_out,
    merged,
    total_weight,
)
from circjax.hypotheses.classical.result import ClassicalTest
from circjax.hypotheses.classical.rounding import bins, recorded_alike, unrounded
from circjax.hypotheses.classical.textbook import approximate_kappa
from circjax.numerics.angles import TAU

# The mean resultant length at kappa = 2, below which F is not F-distributed.
_CONCENTRATED = 0.7


def watson_williams(data: Sample, by: Any, *, replicates: int = REPLICATES, seed: int = 0) -> ClassicalTest:
    """The Watson-Williams test that two or more groups have one mean direction.

    The statistic is F times 1 + 3 / (8 kappa), with kappa from all rows together, as in R's circular. Unless the groups
    are concentrated, and equally so, the p-value is from permutations, and allows their concentrations to differ.

    Args:
        by: The name of a covariate, or a label for each row.
    """
    data = require_single(data, "watson_williams")
    simulation = Simulation(replicates, seed)
    rows = grouped_records(data, by)
    notes = left_out(data)
    sizes = np.bincount(rows.group, np.maximum(rows.weight, rows.weight / rows.dispersion))
    if sizes.min() < 2 - 1e-9:
        raise DataError(
            f"The smallest group is worth {sizes.min():.3g} independent rows, and its spread needs 2. Merge it with "
            "another, or remove it."
        )
    if not (rows.evenly_watched and recorded_alike(rows)):
        rows, rounding_notes = unrounded(rows)
        notes += rounding_notes
    records = merged(framed(rows)[0])
    plain = records.evenly_watched and recorded_alike(records)
    vectors = np.exp(1j * TAU * records.middle) if plain else _pseudo_vectors(records)
    sizes = np.bincount(records.group, records.weight)
    resultants = _totals(records.group, records.weight * vectors)
    n = records.n
    lengths = np.abs(resultants)
    pooled = abs(resultants.sum())
    between = max(lengths.sum() - pooled, 0.0)
    within = np.maximum(sizes - lengths, 0.0)
    df = (len(sizes) - 1, n - len(sizes))
    correction = 1 + 3 / (8 * max(approximate_kappa(min(pooled / n, 1.0)), 1e-12))
    if within.sum() > 1e-12 * n:
        value = float(correction * (between / df[0]) / (within.sum() / df[1]))
    else:
        value = np.inf if between > 1e-12 * n else 0.0
    if plain and records.are_events and _f_holds(records, sizes, within):
        tail = float(special.fdtrc(*df, value)), f"F on {df[0]} and {round(df[1], 2):,.12g} df"
    else:
        tail = _by_permutation(records, vectors, simulation) or _by_signs(records, vectors, simulation)
    details = {"df1": df[0], "df2": df[1]}
    return ClassicalTest("Watson-Williams test", "F", value, *tail, total_weight(data), details, tuple(notes))


def _totals(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(labels, values.real) + 1j * np.bincount(labels, values.imag)


def _pseudo_vectors(records: RecordedRows) -> np.ndarray:
    """A vector a row, whose mean in each group is that of its von Mises fit, and whose spread is that mean's error.

    It is the fitted mean plus the row's influence on it. For exact rows, evenly watched, that is the row's direction.
    """
    vectors = np.zeros(len(records.weight), complex)
    for group in range(records.group.max() + 1):
        rows = records.take(records.group == group)
        under, waves, information = von_mises(rows)
        mean = under.mass[:, 0] @ waves
        covariance = (waves - mean).T @ (under.mass * (waves - mean))
        influence = rows.n * under.scores(waves) @ np.linalg.solve(information, covariance)
        vectors[records.group == group] = (mean + influence) @ np.array([1, 1j])
    return vectors


def _f_holds(records: RecordedRows, sizes: np.ndarray, within: np.ndarray) -> bool:
    """Whether the groups are concentrated, spread over several bins, and too alike in spread for it to matter."""
    spreads = within / (sizes - 1)
    n = records.n
    groups = len(sizes)
    pooled = within.sum() / (n - groups)
    gaps = np.diff(np.unique(records.start))
    step = 1 / (bins(records) or np.inf) if records.width.any() or not len(gaps) else gaps.min()
    if pooled > 1 - _CONCENTRATED or spreads.min() < 1e-12 or TAU * step > np.sqrt(2 * pooled):
        return False
    inflation = (1 - sizes / n) @ spreads / (groups - 1) / pooled
    bartlett = (sizes - 1) @ np.log(pooled / spreads)
    return bool(special.chdtrc(groups - 1, bartlett) > 0.2 or (groups == 2 and abs(inflation - 1) < 0.1))


def _precisions(resultants: np.ndarray, squares: np.ndarray, norms: np.ndarray, floor: float) -> np.ndarray:
    """Each group's R over the sum of its units' squares across the pooled direction, from sums of z² and |z|²."""
    pooled = np.angle(resultants.sum(axis=-1, keepdims=True))
    across = (norms - (squares * np.exp(-2j * pooled)).real) / 2
    return np.abs(resultants) / (across + floor)


def _disagreement(resultants: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Watson's Y: the numerator of F with each group weighted by its own precision. Groups are on the last axis."""
    weighted = precisions * resultants
    return 2 * (np.abs(weighted).sum(axis=-1) - np.abs(weighted.sum(axis=-1)))


def _by_permutation(records: RecordedRows, vectors: np.ndarray, simulation: Simulation) -> tuple[float, str] | None:
    first, kind = distinct(records.start, records.width, np.round(vectors.real, 6), np.round(vectors.imag, 6))
    units = permutable(records, kind)
    if units is None:
        return None
    table, contents, what = units
    totals = contents @ vectors[first]
    moments = np.stack([totals.real, totals.imag, (totals**2).real, (totals**2).imag, np.abs(totals) ** 2], axis=1)
    # A group of tied values has no spread of its own, and borrows a little.
    across = (totals * np.exp(-1j * np.angle(table.sum(axis=0) @ totals))).imag
    floor = 0.25 * float(np.average(across**2, weights=table.sum(axis=0))) + 1e-9

    def measure(tables: np.ndarray) -> np.ndarray:
        sums = tables @ moments
        resultants = sums[..., 0] + 1j * sums[..., 1]
        squares = sums[..., 2] + 1j * sums[..., 3]
        return _disagreement(resultants, _precisions(resultants, squares, sums[..., 4], floor))

    return simulation.tail(
        float(measure(table)), lambda count: measure(simulation.dealt(table, count)), dealing_size(table), what
    )


def _by_signs(records: RecordedRows, vectors: np.ndarray, simulation: Simulation) -> tuple[float, str]:
    """By changing the signs of the rows' departures from groups that share a direction."""
    group = records.group
    weight = records.weight
    resultants = _totals(group, weight * vectors)
    sizes = np.bincount(group, weight)
    norms = np.bincount(group, weight * np.abs(vectors) ** 2)
    precisions = _precisions(resultants, _totals(group, weight * vectors**2), norms, 1e-9)
    aligned = np.abs(resultants) * np.exp(1j * np.angle(precisions @ resultants))
    departures = (vectors - (aligned / sizes)[group])[:, None] * (group[:, None] == np.arange(len(sizes)))

    def draw(count: int) -> np.ndarray:
        changed = simulation.signs(weight, records.cluster, records.dispersion, count)
        return _disagreement(aligned + changed.T @ departures, precisions)

    observed = float(_disagreement(resultants, precisions))
    return simulation.tail(observed, draw, len(weight), sign_changes(records.cluster), records.pooled_dof)
