"""Mismatches between a model and one data set that can be put in words before, or after, fitting."""

from __future__ import annotations

import numpy as np

from circjax.data.sample import Sample
from circjax.errors import DataError, ModelError, RowError
from circjax.likelihood.spikes import Spike
from circjax.models.binding import BoundModel
from circjax.numerics.angles import TIE, intersect, signed, split_turns, tied, times_covered


def check_rows(bound: BoundModel, data: Sample, are_new: bool = False) -> None:
    """Refuse rows that the model cannot produce."""
    spikes = bound.model.spikes
    used = data.weights > 0
    if not used.any():
        raise DataError("No row is left: every one lacks a covariate. Check for an empty column.")
    calm = used & ~data.directed
    if calm.any() and not any(spike.calm for spike in spikes) and not bound.structure.is_function:
        raise ModelError(
            f"{calm.sum()} rows are calm, which the model cannot produce. Use cj.Model(spike=cj.Spike(calm=True)), "
            "or leave them out."
        )
    if data.calm is None and not are_new and any(spike.calm for spike in spikes):
        raise ModelError("The model has Spike(calm=True), but no row is marked. Pass calm= to Sample or read.")
    for spike in spikes:
        if spike.half_width is not None and (hidden := _inside_band(spike, data)).any():
            raise RowError(
                np.flatnonzero(hidden).tolist(),
                f"the value lies inside the band of {spike}, where everything is recorded as {spike.at or 0:g}",
                "Recode it, or narrow half_width.",
            )


def check_estimable(bound: BoundModel, data: Sample) -> None:
    """Refuse data from which the parameters cannot be estimated."""
    used = data.weights > 0
    size = bound.structure.unpenalised_df
    off_spikes = data.directed.copy()
    for spike in bound.model.spikes:
        off_spikes &= ~_holds(spike, data) | (data.width > data.period / 4)
    if not off_spikes.any() and bound.structure.main_free:
        raise DataError(
            "All rows are on the spike or calm, so nothing is left from which to estimate the rest of the "
            "distribution. Check the spike's place and the calm code."
        )
    if size and data.calm is None and _are_whole_turns(data.width[data.directed], data.period):
        raise DataError(
            "Every arc covers whole turns, so no row says anything about direction. Dates without times do that "
            "in hours: give the times too, or use 'weekdays', 'months' or 'year'."
        )
    if used.sum() < size:
        rows = "rows" if used.sum() > 1 else "row"
        raise ModelError(
            f"The model has {size} parameters, more than {used.sum()} usable {rows} can "
            "bear. Use a simpler model, fix a parameter, or add rows."
        )


def _are_whole_turns(width: np.ndarray, period: float) -> bool:
    return bool((width > period / 2).all() and not split_turns(width, period)[1].any())


def _holds(spike: Spike, data: Sample) -> np.ndarray:
    if spike.calm:
        return np.zeros(data.shape, bool)
    at = spike.at or 0.0
    return tied(data.start, at, data.period) | (times_covered(at, data.start, data.width, data.period) > 0)


def _inside_band(spike: Spike, data: Sample) -> np.ndarray:
    at = spike.at or 0.0
    half = spike.half_width or 0.0
    period = data.period
    turns, rest = split_turns(data.width, period)
    escapes = (turns > 0) | (intersect(data.start, rest, at + half, period - 2 * half, period)[1].sum(0) > 0)
    near = np.abs(signed(data.start - at, period)) < half - TIE * period
    return data.directed & ~_holds(spike, data) & np.where(data.width > 0, ~escapes, near)
