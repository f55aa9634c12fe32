"""Counts in bins as rates: what would have been seen had every part of the cycle been watched alike."""

from __future__ import annotations

import numpy as np

from circjax.data.binning import spread_evenly
from circjax.data.effort.of_rows import has_given_effort
from circjax.data.effort.steps import Effort
from circjax.data.sample import Sample
from circjax.numerics.angles import TIE, intersect

RATE_LABEL = "rate for equal effort"
_MOST_ROUNDS = 500


def _effort_of_rows(data: Sample) -> Effort | None:
    if data.effort is not None or data.window is None:
        return data.effort
    start, width = (end[:, None] for end in data.window)
    return Effort(start, width, np.ones_like(width))


def distinct_efforts(data: Sample) -> tuple[Effort, np.ndarray] | None:
    """Each way in which rows were watched, and its share of their weight. None if all were watched evenly."""
    used = data[data.directed]
    effort = _effort_of_rows(used)
    if effort is None or not len(used):
        return None
    mixers = np.random.default_rng(0).uniform(1, 2, (len(effort), effort.level.shape[-1]))
    key = sum((part * mixer).sum(axis=-1) for part, mixer in zip(effort, mixers, strict=True))
    first, kind = np.unique(key, return_index=True, return_inverse=True)[1:]
    return Effort(*(part[first] for part in effort)), np.bincount(kind, used.weights) / used.weights.sum()


def is_uneven(data: Sample) -> bool:
    """Whether rates differ from counts by more than the lengths of the months."""
    return has_given_effort(data) or (data.window is not None and bool(np.ptp(data.window, axis=1).any()))


def spread_by_effort(data: Sample, edges: np.ndarray) -> np.ndarray:
    """The weight in each bin, with every row spread over its arc in proportion to the effort there."""
    is_arc = data.directed & (data.width > TIE * data.period)
    arcs = data[is_arc]
    effort = _effort_of_rows(arcs)
    if effort is None or not len(arcs):
        return spread_evenly(data, edges)
    width = np.minimum(arcs.width, data.period)
    per_effort = arcs.weights / np.maximum(effort.within(arcs.start, width, data.period), 1e-300)
    pieces = (
        intersect(arcs.start, width, low % data.period, size, data.period)
        for low, size in zip(edges, np.diff(edges), strict=False)
    )
    spread = np.array([effort.within(*piece, data.period).sum(axis=0) @ per_effort for piece in pieces])
    return spread + spread_evenly(data[~is_arc], edges)


def gains(data: Sample, edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """What to multiply each bin's count by to allow for effort, keeping the total. It is 0 where nobody watched.

    Rows that were watched in different ways, such as two sites, may differ in abundance too. The rate of bin b is then
    the maximum-likelihood one: r_b = n_b / sum over ways g of (N_g E_gb / sum over c of E_gc r_c).
    """
    found = distinct_efforts(data)
    if found is None or not counts.any():
        return np.ones(len(counts))
    effort, shares = found
    widths = np.diff(edges)
    bins = zip(edges[:-1] % data.period, widths, strict=True)
    spent = np.column_stack([effort.within(np.array([low]), np.array([size]), data.period) for low, size in bins])
    spent = np.where(spent > 10 * TIE * data.period, spent, 0.0)
    watched = spent.any(axis=0)
    rate = np.ones(len(counts))
    for _ in range(_MOST_ROUNDS):
        expected = spent @ rate
        exposure = (shares / np.where(expected > 0, expected, np.inf)) @ spent
        gain = np.where(watched, widths / np.where(exposure > 0, exposure, 1.0), 0.0)
        gain *= counts.sum() / max(gain @ counts, 1e-300)
        rate, before = gain * counts / widths, rate
        if np.allclose(rate, before, rtol=1e-8, atol=0):
            break
    return gain


def rate_shares(data: Sample, edges: np.ndarray) -> np.ndarray:
    """Each bin's share of all the weight, calms included, for equal effort."""
    counts = spread_by_effort(data, edges)
    return counts * gains(data, edges, counts) / data.weights.sum()
