"""Watson's test that two or more groups have one distribution."""

from __future__ import annotations

from typing import Any

import numpy as np

from circjax.data.sample import Sample, require_single
from circjax.data.weights.weighting import side_by_side
from circjax.errors import DataError
from circjax.hypotheses.classical import textbook
from circjax.hypotheses.classical.cells import CountedCells, Expectations, self_consistent
from circjax.hypotheses.classical.draws import REPLICATES, Simulation, dealing_size, permutable, sign_changes
from circjax.hypotheses.classical.records import (
    RecordedRows,
    as_records,
    distinct,
    framed,
    grouped_records,
    joined,
    left_out,
    merged,
    require_enough,
    total_weight,
)
from circjax.hypotheses.classical.result import ClassicalTest
from circjax.hypotheses.classical.rounding import recorded_alike, unrounded
from circjax.numerics.angles import TAU

_HARMONICS = np.arange(1, 9)
_FEWEST_FOR_TEXTBOOK = 15
# Textbook nulls allow for no ties, and move by about the sum of the squared shares of the tied values.
_MOST_TIED = 0.01


def watson_two(a: Sample, b: Sample, *, replicates: int = REPLICATES, seed: int = 0) -> ClassicalTest:
    """Watson's U² test that two samples have one distribution. They may be censored and watched differently.

    The samples are taken as independent, so the clusters of one are not those of the other. If a site or an animal is
    in both, put them in one sample and use `group_test`.
    """
    a = require_single(a, "watson_two")
    b = require_single(b, "watson_two")
    first, second = (as_records(one, one.directed, group) for group, one in enumerate(side_by_side([a, b])))
    require_enough(first, 1, "a")
    require_enough(second, 1, "b")
    if first.clustered != second.clustered:
        raise DataError(
            f"Only {'a' if first.clustered else 'b'} has clusters. Give clusters= for both samples, with a label of "
            "its own for each row that is independent."
        )
    if first.clustered:
        second = second._replace(cluster=second.cluster + first.cluster.max() + 1)
    notes = left_out(a, "a") + left_out(b, "b")
    return _compare(joined([first, second]), total_weight(a, b), notes, Simulation(replicates, seed))


def watson_groups(data: Sample, by: Any, *, replicates: int = REPLICATES, seed: int = 0) -> ClassicalTest:
    """Whether two or more groups differ in any way. For two it is `watson_two`; clusters may span groups.

    Args:
        by: The name of a covariate, or a label for each row.
    """
    data = require_single(data, "watson_groups")
    return _compare(grouped_records(data, by), total_weight(data), left_out(data), Simulation(replicates, seed))


def _compare(rows: RecordedRows, total: float, notes: list[str], simulation: Simulation) -> ClassicalTest:
    require_enough(rows, 3, "The comparison")
    given, frame = framed(rows)
    rounded, rounding_notes = unrounded(rows)
    records = merged(framed(rounded)[0] if rounding_notes else given)
    alike = recorded_alike(records)
    sizes = np.bincount(records.group, records.weight)
    under = None if alike else self_consistent(CountedCells(records))
    if under is None or recorded_alike(given):
        table = _counts(given)
        value = float(_u2(table[:, :: int(frame.sense)], table.sum(axis=0)[:: int(frame.sense)]))
    else:
        excess = under.excess(_by_group(records))
        value = float(_spread(excess.T, sizes, _both_sides(under.mass[:, 0])))
    if under is not None:
        tail = _by_scores(records, under, simulation)
    elif len(sizes) == 2 and sizes.min() >= _FEWEST_FOR_TEXTBOOK and records.are_events and _seldom_tied(records):
        table = _counts(records)
        tail = textbook.watson_limit(float(_u2(table, _both_sides(table.sum(axis=0))))), "limiting distribution"
    else:
        tail = _by_permutation(records, simulation) or _by_scores(
            records, self_consistent(CountedCells(records)), simulation
        )
    name = "Watson's two-sample test" if len(sizes) == 2 else f"Watson's test of {len(sizes)} groups"
    return ClassicalTest(name, "U²", value, *tail, total, {"groups": len(sizes)}, (*notes, *rounding_notes))


def _by_group(records: RecordedRows) -> np.ndarray:
    return records.weight[:, None] * (records.group[:, None] == np.arange(records.group.max() + 1))


def _counts(records: RecordedRows) -> np.ndarray:
    """The weight of each group at each distinct value."""
    place = distinct(records.start)[1]
    table = np.zeros((records.group.max() + 1, place.max() + 1))
    np.add.at(table, (records.group, place), records.weight)
    return table


def _seldom_tied(records: RecordedRows) -> bool:
    pooled = _counts(records).sum(axis=0)
    n = records.n
    return bool(pooled @ (pooled - 1) / n**2 < _MOST_TIED)


def _both_sides(pooled: np.ndarray) -> np.ndarray:
    """Weights for the gaps between values, which unlike the weight of the value before do not depend on the sense."""
    return (pooled + np.roll(pooled, -1)) / 2


def _spread(excess: np.ndarray, sizes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum over groups of n_g Var(F_g - F), from each group's excess at each place: (..., groups, places)."""
    paths = np.cumsum(excess, axis=-1)
    share = weights / weights.sum()
    return ((paths - (paths @ share)[..., None]) ** 2 @ share / sizes).sum(axis=-1)


def _u2(tables: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sizes = tables.sum(axis=-1)
    pooled = tables.sum(axis=-2, keepdims=True)
    return _spread(tables - sizes[..., None] * pooled / pooled.sum(axis=-1, keepdims=True), sizes, weights)


def _by_permutation(records: RecordedRows, simulation: Simulation) -> tuple[float, str] | None:
    units = permutable(records, distinct(records.start)[1])
    if units is None:
        return None
    table, contents, what = units
    counts = _counts(records)
    weights = _both_sides(counts.sum(axis=0))

    def draw(count: int) -> np.ndarray:
        dealt = simulation.dealt(table, count).reshape(-1, table.shape[1])
        return _u2((contents.T @ dealt.T).T.reshape(count, *counts.shape), weights)

    return simulation.tail(float(_u2(counts, weights)), draw, dealing_size(table) + counts.size, what)


def _by_scores(records: RecordedRows, under: Expectations, simulation: Simulation) -> tuple[float, str]:
    """By changing the signs of efficient scores, which needs no two rows to be recorded alike.

    U² is a sum over harmonics of the pooled ranks, weighted by 1 / k². Fitting the pooled distribution takes from each
    group's score its share of the information, I_g I⁻¹, times the score of all rows.
    """
    mass = under.mass[:, 0]
    by_group = _by_group(records)
    _require_overlap(under, by_group)
    angles = TAU * np.outer(np.cumsum(mass) - mass / 2, _HARMONICS)
    waves = np.hstack([np.cos(angles), np.sin(angles)]) * np.tile(np.sinc(np.outer(mass, _HARMONICS)), 2)
    scores = under.scores(waves)
    sizes = by_group.sum(axis=0)
    orders = np.tile(_HARMONICS, 2)
    information = np.array([under.information(waves, weight) for weight in by_group.T])
    # Where the rows say next to nothing, the groups share as they do overall.
    overall = np.einsum("gkk,k->g", information, 1.0 / orders**2) + 1e-9
    information += 0.01 * overall[:, None, None] * np.eye(len(orders))
    shares = information @ np.linalg.inv(information.sum(axis=0))
    members = [np.flatnonzero(weight) for weight in by_group.T]

    def measure(multiples: np.ndarray) -> np.ndarray:
        totals = np.array([scores[rows].T @ multiples[rows] for rows in members])
        efficient = totals - shares @ totals.sum(axis=0)
        return np.einsum("gkr,k,g->r", efficient**2, 1.0 / orders**2, 1 / sizes)

    # Scores about a fitted distribution are a little too small, except in contrasts within a cluster.
    nested = len(distinct(records.cluster, records.group)[0]) == records.cluster.max() + 1
    what = sign_changes(records.cluster)
    units = records.cluster.max() + 1 if nested else records.n

    def draw(count: int) -> np.ndarray:
        return (
            measure(simulation.signs(records.weight, records.cluster, records.dispersion, count)) * units / (units - 1)
        )

    size = len(records.weight) + len(orders) * len(sizes)
    return simulation.tail(float(measure(records.weight[:, None])[0]), draw, size, what, records.pooled_dof)


def _require_overlap(under: Expectations, by_group: np.ndarray) -> None:
    cells = under.cells
    watched = (cells.watched.total(by_group) > 1e-9 * by_group.sum(axis=0))[cells.length > 1e-8]
    if not (watched & (watched.sum(axis=1, keepdims=True) > 1)).any(axis=0).all():
        raise DataError(
            "One group was watched only where no other was, so their shapes cannot be compared without a model. "
            "Use cj.group_test, which fits one."
        )
