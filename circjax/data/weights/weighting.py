"""What a sample's weights are worth in independent events.

Every variance rests on Var(w_i) = d_i w_i, where w_i is a row's weight and d_i its dispersion:

    counts of events          d = 1
    sampling weights          d = w, which gives the design-based variance of Horvitz and Thompson
    a table of bins           d is measured (see `dispersion.py`), unless the numbers can be Poisson counts

Analyses work with the weights divided by the mean dispersion, sum(d w) / sum(w). Sampling weights then add up to Kish's
effective size. That makes the likelihood right to first order, and independent of the weights' scale, for the search,
the choice of smoothness and a posterior. The dispersions that remain, whose mean is 1, go into the sandwich.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.reports import number
from circjax.data.sample import Sample
from circjax.data.weights.bins import Bins
from circjax.data.weights.dispersion import (
    Dispersion,
    about_curve,
    about_harmonics,
    are_clearly_above_one,
    between_repeats,
)
from circjax.numerics.arrays import Array, is_traced, take
from circjax.numerics.callbacks import called_back

# A test of groups in many dimensions suffers more from a dispersion that is missed, so it is looked for at this level.
_IN_A_COMPARISON = 0.1


class Weighting(NamedTuple):
    """Each has the shape of the sample's rows. All but `dispersion` are the same throughout a data set."""

    scale: Array
    """What the weights have been divided by."""
    dispersion: Array
    """Of the divided weights."""
    dof: Array
    """The degrees of freedom of a variance. It is infinite for a data set of plain counts."""
    is_table: Array


def are_counts(data: Sample) -> bool:
    """Whether the weights count events, so that a row is the same as that many rows."""
    return data.is_sampled is None or not np.any(data.is_sampled)


def scale_of(data: Sample) -> float:
    """What `effective` divided one data set's weights by."""
    return 1.0 if data.weighting is None else float(data.weighting.scale[0])


def _broadcast(count: int, scale: float, dispersion: Any, dof: float, is_table: bool) -> Weighting:
    return Weighting(np.full(count, scale), np.zeros(count) + dispersion, np.full(count, dof), np.full(count, is_table))


def _of_counts(count: int) -> Weighting:
    return _broadcast(count, 1.0, 1.0, np.inf, False)


def of_sampled_rows(weights: np.ndarray) -> Weighting:
    """A few heavy rows make most of the variance, so it has few degrees of freedom.

    Satterthwaite's (sum v)^2 / sum v^2 with v = w^2 would suit normal scores, but a direction's are bounded, and then
    intervals cover too often. With v = w, which gives Kish's size, they cover too seldom. So v = w^1.5.
    """
    if not weights.any():
        return _of_counts(len(weights))
    relative = weights / weights.max()
    scale = weights.max() * np.sum(relative**2) / relative.sum()
    dof = min(np.sum(relative**1.5) ** 2 / np.sum(relative**3), np.count_nonzero(weights) - 1)
    return _broadcast(len(weights), scale, weights / scale, float(max(dof, 1.0)), False)


def _of_rows(found: Dispersion, data: Sample) -> np.ndarray:
    """Repeated calms have their own dispersion. Counts are never taken to vary less than Poisson ones."""
    dispersion = found.of_rows[: len(data)]
    if data.calm is not None and data.calm.sum() > 1 and data.weights[data.calm].any():
        exposure = np.ones(len(data)) if data.exposure is None else np.nan_to_num(data.exposure)
        calms = data.weights[data.calm]
        exposure = exposure[data.calm]
        expected = calms.sum() * exposure / exposure.sum() if exposure.all() else calms.mean()
        variance = np.sum((calms - expected) ** 2) * len(calms) / (len(calms) - 1)
        dispersion = np.where(data.calm, np.maximum(variance / calms.sum(), dispersion), dispersion)
    return np.maximum(dispersion, 1 / scale_of(data)) if are_counts(data) else dispersion


def _of_table(data: Sample, found: Dispersion) -> Weighting:
    dispersion = _of_rows(found, data)
    scale = float(dispersion @ data.weights / data.weights.sum())
    return _broadcast(len(data), scale, dispersion / scale, found.dof, True)


def _table_dispersion(weights: np.ndarray, bins: Bins, must_exceed_one: bool) -> Dispersion | None:
    """Before any fit. With `must_exceed_one`, None unless repeated counts clearly vary more than Poisson ones."""
    weights = bins.counts(weights)
    found = between_repeats(weights, bins.size, bins) if bins.has_repeats else None
    if must_exceed_one and (found is None or not are_clearly_above_one([found])):
        return None
    # Strata differ in ways that the model is yet to explain, so only the scatter within each counts.
    if found is None or bins.is_pooled:
        found = about_harmonics(weights, bins)
    return None if found is None or (must_exceed_one and not are_clearly_above_one([found])) else found


def _of_one(data: Sample, bins: Bins | None) -> Weighting:
    weights = data.weights
    is_counted = are_counts(data)
    if is_counted and data.clusters is not None:  # clusters show for themselves how much counts vary
        return _of_counts(len(data))
    found = None if bins is None or not weights.any() else _table_dispersion(weights, bins, is_counted)
    if found is not None:
        return _of_table(data, found)
    return _of_counts(len(data)) if is_counted else of_sampled_rows(weights)


def _for_each_set(function: Callable[..., Weighting], data: Sample, *others: np.ndarray) -> Weighting:
    """`function(data set, its bins, its part of the others)`, stacked. Data sets of one layout share their bins."""
    data, others = jax.tree.map(
        lambda leaf: np.asarray(leaf, float if leaf.dtype.kind == "f" else None), (data, others)
    )
    if len(data.shape) == 1:
        return function(data, Bins.of(data, are_counts(data)), *others)
    layout = data._replace(weights=None, weighting=None, index=None)
    is_shared = all((leaf == leaf[(0,) * (len(data.shape) - 1)]).all() for leaf in jax.tree.leaves(layout))
    is_shared = is_shared and bool(np.ptp(data.weights, axis=-1).all())  # equal weights make no table
    found: list[Weighting] = []
    laid_out: dict[bool, Bins | None] = {}
    for index in np.ndindex(data.shape[:-1]):
        one = take(data, index)
        lists_zeros = not one.weights.all()
        if not is_shared or lists_zeros not in laid_out:
            laid_out[lists_zeros] = Bins.of(one, are_counts(one))
        bins = laid_out[lists_zeros]
        found.append(function(one, bins, *(other[index] for other in others)))
    return Weighting._make(np.reshape(part, data.shape) for part in zip(*found, strict=True))


def _on_host(function: Callable[..., Weighting], data: Sample, *others: Array) -> Weighting:
    """A table is laid out by sorting, which is done in NumPy even under `jit`."""
    if not is_traced(data, others):
        return function(data, *others)
    number = jax.ShapeDtypeStruct(data.shape, jnp.result_type(float))
    like = Weighting(number, number, number, jax.ShapeDtypeStruct(data.shape, bool))
    return called_back(function, like, data, *others)


def _are_plain_counts(data: Sample) -> bool:
    """Whether that can be seen at once, as it can for most data."""
    if data.is_sampled is None:
        return True
    return not is_traced(data.is_sampled, data.weights) and are_counts(data) and bool((data.weights <= 1).all())


def effective(numeric: Sample) -> Sample:
    """The sample with its weights as independent events, and its `weighting` unless they are that already.

    Its covariates must be numbers. They are the model's, and set apart the strata of a table.
    """
    if numeric.weighting is not None or 0 in numeric.shape or _are_plain_counts(numeric):
        return numeric
    weighting = _on_host(functools.partial(_for_each_set, _of_one), numeric)
    if not is_traced(weighting) and np.isinf(weighting.dof).all():
        return numeric
    weights = numeric.weights / weighting.scale
    if is_traced(weights):  # so that a variance can be differentiated by sampling weights
        is_of_rows = jnp.isfinite(weighting.dof) & ~weighting.is_table
        weighting = weighting._replace(dispersion=jnp.where(is_of_rows, weights, weighting.dispersion))
    return numeric._replace(weights=weights, weighting=weighting)


def _scattered(data: Sample) -> Sample:
    """With a table's dispersion measured, whatever it is."""
    return effective(data._replace(covariates={}, clusters=None, is_sampled=np.ones(len(data), bool)))


def without_model(data: Sample) -> Sample:
    """`effective` for one data set, and for methods that read no covariate.

    Clusters that are each one bin of a table only say that its scatter is to be measured.
    """
    found = effective(data._replace(covariates={}))
    if data.clusters is not None and data.is_sampled is not None and len(np.unique(data.clusters)) == len(data):
        scattered = _scattered(data)
        if scattered.weighting is not None and scattered.weighting.is_table[0]:
            found = scattered
    return found._replace(covariates=data.covariates)


def side_by_side(samples: Sequence[Sample]) -> list[Sample]:
    """`without_model` for groups that are compared. Whether counts can be Poisson ones is judged from them all."""
    repeated = {}
    for j, data in enumerate(samples):
        if data.is_sampled is not None and are_counts(data) and data.clusters is None:
            bins = Bins.of(data._replace(covariates={}), are_counts=True)
            if (
                bins is not None
                and bins.has_repeats
                and (found := between_repeats(bins.counts(data.weights), bins.size, bins)) is not None
            ):
                repeated[j] = found
    if not are_clearly_above_one(list(repeated.values()), _IN_A_COMPARISON):
        return [data if j in repeated else without_model(data) for j, data in enumerate(samples)]
    return [_scattered(data) if j in repeated else without_model(data) for j, data in enumerate(samples)]


def divided(numeric: Sample, factor: float) -> Sample:
    """An `effective` sample whose weights prove to be worth this many times less."""
    weighting = numeric.weighting._replace(
        scale=numeric.weighting.scale * factor, dispersion=numeric.weighting.dispersion / factor
    )
    return numeric._replace(weights=numeric.weights / factor, weighting=weighting)


def weights_note(numeric: Sample) -> list[str]:
    """How a summary says that the weights were read, unless as counts of independent events."""
    if numeric.weighting is None:
        return []
    dispersion = np.average(numeric.weighting.dispersion, weights=numeric.weights)
    if not numeric.weighting.is_table[0]:
        worth = numeric.weights.sum() / dispersion
        return [f"The weights are read as sampling weights, and are worth {worth:,.0f} equal rows."]
    if are_counts(numeric):
        times = number(scale_of(numeric) * dispersion, 3)
        return [f"Allowing for counts that vary {times} times as much as Poisson ones."]
    return ["The errors come from how much the bins scatter, and do not take the weights for counts."]


def about_fit(numeric: Sample, likelihoods: Array, parameters: int | None) -> Sample:
    """An `effective` sample, with a table's dispersion measured again about a fit. Its weights stay.

    Args:
        likelihoods: Each row's, under the fit.
        parameters: Their number; None for a penalised fit, which could pass through every bin that comes once.
    """

    def measured(one: Sample, bins: Bins | None, likelihoods: np.ndarray) -> Weighting:
        assert one.weighting is not None
        if bins is None or not one.weighting.is_table[0] or not np.isfinite(likelihoods).all():
            return one.weighting
        counts = bins.counts(one.weights)
        shape = bins.share * np.maximum(likelihoods[bins.like], 1e-300)
        found = between_repeats(counts, shape, bins) if bins.has_repeats else None
        if found is None and parameters is not None:
            found = about_curve(counts, shape, bins, parameters)
        if found is None:
            return one.weighting
        return one.weighting._replace(dispersion=_of_rows(found, one), dof=np.full(len(one), found.dof))

    def of_tables(data: Sample, likelihoods: np.ndarray) -> Weighting:
        return _for_each_set(measured, data, likelihoods) if data.weighting.is_table.any() else data.weighting

    before, after = numeric.weighting, _on_host(of_tables, numeric, likelihoods)
    assert before is not None
    if is_traced(after):
        after = after._replace(dispersion=jnp.where(before.is_table, after.dispersion, before.dispersion))
    return numeric._replace(weighting=after)
