"""A value that far more rows hold than its neighbours, such as noon written for a time that was not known."""

from __future__ import annotations

import numpy as np

from circjax.data.sample import Sample
from circjax.models.binding import BoundModel
from circjax.models.structure import Structure
from circjax.numerics.angles import signed

# Shares of a turn. A row is a point if its arc is no wider than 15 minutes, or 3.75 degrees. Its neighbours lie within
# two hours, so that a heap on one hour is compared with the next hours, which people favour too.
_POINT, _NEAR = 1 / 96, 1 / 12
# A heap holds this many times the rows of every neighbour, and exceeds them by this share of all the rows. A smooth
# curve resolves about a thirtieth of a turn, so such an excess adds half the mean density there.
_TIMES, _SHARE = 3.0, 0.015
# It exceeds them by this many standard errors of a count, as it is the most extreme of many values.
_SURELY = 5.0
_CANDIDATES = 5


def can_follow_a_heap(structure: Structure) -> bool:
    """Whether the model can grow a peak of its own on one."""
    return structure.has_free_shape or bool(structure.weights)


def heap_in(model: BoundModel, data: Sample) -> str | None:
    """What to say of the heaps that no spike of the model accounts for, if there are any."""
    period, total = data.period, data.weights[data.directed].sum()
    points = data.directed & (data.width <= _POINT * period * (1 + 1e-9))
    if not points.any() or (data.weights % 1).any() or data.exposure is not None or model.structure.is_function:
        return None
    turns, kind = np.unique(np.round(data.midpoint[points] / period, 7) % 1, return_inverse=True)
    counts = np.bincount(kind, data.weights[points])
    spikes = np.array([(spike.at or 0.0) / period for spike in model.model.spikes if not spike.calm])
    heaps = []
    for j in np.argsort(-counts)[:_CANDIDATES]:
        distance = np.abs(signed(turns - turns[j], 1.0))
        neighbours = counts[(distance > 0) & (distance <= _NEAR + 1e-6)]
        # With few neighbours the grid is coarse. With most rows on it or beside it, the peak is simply sharp.
        if len(neighbours) < 4 or counts[distance <= _POINT].sum() > total / 2:
            continue
        rival = neighbours.max()
        stands_out = counts[j] - rival > max((_TIMES - 1) * rival, _SHARE * total, _SURELY * np.sqrt(rival + 2))
        # Rows that share a cluster may well share a value.
        on_it = kind == j
        is_widespread = data.clusters is None or len(np.unique(data.clusters[points][on_it])) >= _SURELY
        if stands_out and is_widespread and not (np.abs(signed(spikes - turns[j], 1.0)) <= _POINT / 2).any():
            heaps.append(j)
    if not heaps:
        return None
    places = " and ".join(model.unit.format(turns[j] * period) for j in heaps)
    spikes_wanted = ", ".join(f"cj.Spike({round(turns[j] * period, 4):g})" for j in heaps)
    return (
        f"{counts[heaps].sum():,.0f} rows ({counts[heaps].sum() / total:.0%}) are heaped on {places}, far more than on "
        "any value nearby, which pulls the fit there. If that is a default for a value that was not known, give the "
        f"model spike={spikes_wanted if len(heaps) == 1 else f'[{spikes_wanted}]'}, or leave those rows out."
    )
