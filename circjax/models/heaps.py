"""A value that far more rows hold than its neighbours, such as noon written for a time that was not known.

It would pull a fit towards itself, and a smooth curve or a mixture would peak there. So it gets a spike.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from circjax.data.flags import Flag
from circjax.data.sample import Sample
from circjax.data.weights.weighting import are_counts, without_model
from circjax.likelihood.spikes import Spike
from circjax.models.model import Model
from circjax.models.places import with_numbers
from circjax.models.specification import amended
from circjax.numerics.angles import signed, wrap

# Shares of a turn. A row is a point if its arc is no wider than 15 minutes, or 3.75 degrees. Its neighbours lie within
# two hours, so that a heap on one hour is compared with the next hours, which people favour too.
_POINT, _NEAR = 1 / 96, 1 / 12
# A heap holds this many times the rows of every neighbour, and exceeds them by this share of all the rows. A smooth
# curve resolves about a thirtieth of a turn, so such an excess adds half the mean density there.
_TIMES, _SHARE = 3.0, 0.015
# It exceeds them by this many standard errors of a count, as it is the most extreme of many values.
_SURELY = 5.0
_CANDIDATES = 5
_MINUTE = 1 / 1440


class Heap(NamedTuple):
    rows: np.ndarray
    """A mask."""
    step: float
    """If the values round it are tied too, the distance between them in the data's unit. Otherwise 0."""


class Heaps(NamedTuple):
    """The data and the model as they were given, and what was made of their heaps."""

    data: Sample
    model: Model
    note: str


def _heaps_in(data: Sample, spikes: list[float]) -> list[Heap]:
    """Those that none of these spikes accounts for."""
    weights = data.weights if are_counts(data) else 1.0 * (data.weights > 0)
    points = data.directed & (data.width <= _POINT * data.period * (1 + 1e-9))
    if not points.any() or data.exposure is not None:
        return []
    place = np.round(data.midpoint / data.period, 7) % 1
    total = weights[data.directed].sum()
    turns, kind = np.unique(place[points], return_inverse=True)
    counts = np.bincount(kind, weights[points])
    heaps = []
    for j in np.argsort(-counts)[:_CANDIDATES]:
        distance = np.abs(signed(turns - turns[j], 1.0))
        # 00:00 and 00:01 may both be defaults, so neither is the other's rival.
        is_near = (distance > _MINUTE * 1.01) & (distance <= _NEAR + 1e-6)
        # With few neighbours the grid is coarse. With most rows on it or beside it, the peak is simply sharp.
        if is_near.sum() < 4 or counts[distance <= _POINT].sum() > total / 2:
            continue
        rival = counts[is_near].max()
        rows = points & (place == turns[j])
        stands_out = counts[j] - rival > max((_TIMES - 1) * rival, _SHARE * total, _SURELY * np.sqrt(rival + 2))
        # A cluster or a flock may well share a value. One row of a table of frequencies can be a heap on a round one.
        sources = rows.sum() if data.clusters is None else len(np.unique(data.clusters[rows]))
        is_round = data.clusters is None and abs(signed(24 * turns[j], 1.0)) < 24 * _MINUTE * 1.01
        is_widespread = sources >= _SURELY or is_round
        has_spike = (np.abs(signed(np.array(spikes) / data.period - turns[j], 1.0)) <= _POINT / 2).any()
        if stands_out and is_widespread and not has_spike:
            is_on_a_grid = np.median(counts[is_near]) > 1
            heaps.append(Heap(rows, distance[distance > 0].min() * data.period if is_on_a_grid else 0.0))
    # Where counts vary more than Poisson ones, one may well stand out.
    return [] if heaps and are_counts(data) and without_model(data).weighting is not None else heaps


def with_heaps_as_spikes(data: Sample, model: Any) -> tuple[Sample, Any, Heaps | None]:
    """One data set and its model, with a spike for each heap. A bound model or one's own function stays as it is."""
    is_a_family = isinstance(model, Model) and isinstance(model.family, type)
    if not is_a_family or "p" in [*model.arguments, *model.given] or (data.flags & Flag.AS_WRITTEN).any():
        return data, model, None
    placed = with_numbers(model, data.unit, data.covariates).spikes
    heaps = _heaps_in(data, [spike.at or 0.0 for spike in placed if not spike.calm])
    if not heaps:
        return data, model, None
    places = [float(np.round(data.midpoint[heap.rows][0], 12)) for heap in heaps]
    spiked = amended(model, (*model.spikes, *map(Spike, places)))

    # On a grid, some of a heap's rows are the curve's own. As arcs they are shared between it and the spike.
    step = sum(heap.step * (heap.rows & (data.width == 0)) for heap in heaps)
    shared = data._replace(start=wrap(data.start - step / 2, data.period), width=data.width + step)

    share = sum(data.weights[heap.rows].sum() for heap in heaps) / data.weights[data.directed].sum()
    note = (
        f"{share:.0%} of the rows are heaped on {' and '.join(map(data.unit.format, places))}, as a default value "
        "would be, so that has a spike of its own. To fit without it, give numbers='plain'."
    )
    return shared, spiked, Heaps(data, model, note)


def are_alike(several: Iterable[Heaps | None]) -> bool:
    """Whether some models were all given the same spikes, or all none."""
    return len({None if heaps is None else heaps.note for heaps in several}) < 2


def heaps_note(heaps: Heaps | None) -> list[str]:
    return [] if heaps is None else [heaps.note]
