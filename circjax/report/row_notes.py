"""Notes on how the rows were recorded, whatever the model: on a coarse grid, or in runs that are alike."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from circjax.data.weights.weighting import are_counts
from circjax.inference.result import Result
from circjax.numerics.angles import TAU, signed, wrap

# Halfway between what clusters give, even a few, and what rows in order of time do.
_IN_TIME_ORDER = 0.6


def coarse_grid(fit: Result) -> Iterator[str]:
    data = fit.data if fit.heaps is None else fit.heaps.data
    unit = fit.unit
    data = data if are_counts(data) else data._replace(weights=fit.numeric.weights)
    exact = data.directed & (data.width == 0)
    if data.weights[exact].sum() < 10:
        return
    arcs = data.directed & (data.width > 0)
    ends = np.concatenate([data.start[data.directed][:50_000], data.end[arcs][:50_000]])
    places = np.unique(np.round(ends / data.period, 9) % 1)
    gaps = np.diff(places, append=places[0] + 1)
    steps = round(1 / gaps.min())
    repeats = data.weights[data.directed].sum() >= max(20, 1.2 * len(places)) or arcs.any()
    if len(places) < 3 or steps > 72 or not repeats or not np.allclose(gaps * steps, np.round(gaps * steps), atol=1e-4):
        return
    step = data.period / steps
    grid = f"Every value lies on a grid of {unit.format_width(step)}, but is taken as exact."
    if arcs.any():
        yield f"{grid} If an end names a whole last step, as with whole hours, read the file with end_step={step:g}."
    else:
        yield f"{grid} If the values were rounded, give resolution={step:g}; if they start bins, width={step:g}."


def alike_neighbours(fit: Result) -> Iterator[str]:
    data = fit.numeric
    structure = fit.structure
    if data.clusters is not None or fit.between or data.directed.sum() < 50:
        return
    angle = fit.unit.to_radians(data.midpoint)
    steps = signed(np.diff(angle[data.directed]))
    # In a sorted file nearly every step goes one way, or nowhere.
    if min(np.mean(steps > 1e-9), np.mean(steps < -1e-9)) < 0.04 and np.abs(steps).sum() < 12 * TAU:
        return
    if structure.direction_name and not structure.weights:
        direction = dict(structure.components[0])[structure.direction_name]
        angle = angle - direction(structure.fixed | fit.point, structure.with_effects(fit.point, data.covariates))
    vectors = np.exp(1j * wrap(angle[data.directed]))
    vectors -= vectors.mean()
    correlation = np.vdot(vectors[:-1], vectors[1:]).real / max(np.vdot(vectors, vectors).real, 1e-300)
    is_high = correlation > max(0.25, 5 / math.sqrt(len(vectors)))
    are_single_events = fit.unit_name == "row" and (not are_counts(data) or np.median(data.weights[data.directed]) == 1)
    if is_high and are_single_events and _one_way(vectors) < _IN_TIME_ORDER * correlation:
        yield (
            f"Neighbouring rows are far more alike than chance (correlation {correlation:.2f}), so the errors are "
            "probably too small. Give clusters=, such as the day, the site or the subject."
        )


def _one_way(vectors: np.ndarray) -> float:
    """How much of the rows' correlation with their neighbours comes from going round and round in one direction.

    That correlation is the mean of cos(frequency) over the periodogram. Clusters put equal power at a frequency and at
    its negative. Times in date order put it all at one of them: the number of cycles that the file spans.
    """
    power = np.abs(np.fft.fft(vectors)) ** 2
    frequency = np.fft.fftfreq(len(vectors))
    return abs(power @ (np.sign(frequency) * np.maximum(np.cos(TAU * frequency), 0.0))) / power.sum()
