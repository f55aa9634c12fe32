"""The sectors of a rose of directions, which are centred on north."""

from __future__ import annotations

from typing import Any

import numpy as np

from circjax.data.binning import natural_edges
from circjax.data.sample import Sample
from circjax.numerics.angles import wrap

_SECTORS = 16
# Fewer different values than this may lie on a grid by chance, and a finer grid than a 360th hardly shows.
_FEWEST_VALUES, _MOST_STEPS = 5, 360


def sector_edges(data: Sample, bins: Any) -> np.ndarray:
    """The edges given; or that many sectors, the first centred on zero; by default the data's own steps, or 16."""
    edges = natural_edges(data, bins)
    if np.ndim(bins) > 0:
        return edges
    if bins is None and np.allclose(data.width[data.directed], edges[1] - edges[0]):
        return edges
    count = _SECTORS if bins is None else bins
    return (np.arange(count + 1) - 0.5) * data.period / count


def unrounded(data: Sample) -> Sample:
    """Bare directions on a grid as the arcs that they stand for, so that each is shared among the sectors it meets.

    Otherwise 16 sectors would hold two or three of the multiples of 10 degrees, and an even wind would look spiky.
    """
    exact = data.directed & (data.width == 0)
    values = np.unique(np.round(data.start[exact] / data.period, 9) % 1)
    if len(values) < _FEWEST_VALUES:
        return data
    steps = round(1 / np.diff(values).min())
    if steps > _MOST_STEPS or not np.allclose(values * steps, np.round(values * steps), rtol=0, atol=0.03):
        return data
    width = np.where(exact, data.period / steps, data.width)
    return data._replace(start=wrap(data.start - np.where(exact, width / 2, 0.0), data.period), width=width)
