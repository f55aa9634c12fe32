"""From the maximum that a search found, to the estimate that every route reports."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from circjax.data.sample import Sample
from circjax.inference.covariance.leverage import Leverage
from circjax.inference.covariance.sandwich import Refit, Sandwich, needs_sandwich
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Floats, Reals, is_traced, namespace
from circjax.solver.estimate import Estimate


class Finished(NamedTuple):
    """One data set's fit, in radians."""

    structure: Structure
    """With the dispersions that any clusters call for."""
    data: Sample
    """With a table's dispersion as the fit shows it."""
    estimate: Estimate
    """With the covariance that the design calls for."""
    model_cov: Floats
    """The covariance that the likelihood itself gives."""
    design_effect: Reals = 1.0
    """How many times the sandwich magnifies the variances, on average."""
    leverage: Leverage | None = None
    """That of the clusters, or of rows with sampling weights."""
    influence: Floats | None = None
    """Each cluster's part of the estimate's error, of shape (clusters, free parameters)."""


def finish(
    structure: Structure, found: Estimate, data: Sample, refit: Refit | None = None, wants_sandwich: bool = False
) -> Finished:
    """Allow for clusters, sampling weights or a table's dispersion. It takes NumPy or JAX arrays.

    Args:
        data: One data set, as `effective` gives it.
        refit: The search that made `found`. A penalised fit with clusters chooses its smoothness again.
        wants_sandwich: Whether to take the sandwich even for independent events.
    """
    has_no_errors = not is_traced(found) and not np.isfinite(found.cov).any()
    if has_no_errors or not (wants_sandwich or needs_sandwich(structure, data)):
        return Finished(structure, data, found, found.local_cov)

    sandwich = Sandwich.of(structure, found, data, refit)
    estimate = sandwich.estimate
    xp = namespace(estimate.cov, data.weights)
    if data.clusters is None and not wants_sandwich:
        # In a batch, some data sets may be plain counts.
        is_weighted = xp.isfinite(data.weighting.dof[0])
        estimate = dataclasses.replace(estimate, cov=xp.where(is_weighted, estimate.cov, found.cov))
    return Finished(
        structure=sandwich.structure,
        data=sandwich.variation.data,
        estimate=estimate,
        model_cov=sandwich.plain.local_cov,
        design_effect=xp.maximum(sandwich.design_effect, 1e-3),
        leverage=sandwich.leverage,
        influence=sandwich.influence,
    )


def in_given_weights(found: Estimate, data: Sample) -> Estimate:
    """With the log-likelihood as the plain weighted sum, from that of the `effective` data."""
    if data.weighting is None:
        return found
    return dataclasses.replace(found, loglik=found.loglik * data.weighting.scale[..., 0])
