"""Maximum likelihood in pure JAX."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import optax

from circjax.data.sample import Sample, require_sample
from circjax.data.weights.weighting import effective
from circjax.errors import DataError, ModelError, suggest
from circjax.fitting.centring import Centred
from circjax.fitting.own_densities import check_fitted
from circjax.inference.finish import finish, in_given_weights
from circjax.likelihood.coordinates import whitening_of
from circjax.likelihood.layouts import one_block
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.models.binding import BoundModel
from circjax.models.model import DEFAULT_MODEL, Model, bind
from circjax.numerics.arrays import Floats, Integers, broadcasting, fresh, namespace
from circjax.numerics.programs import program
from circjax.solver.drivers.implicit import differentiable
from circjax.solver.drivers.traced import search_in_jax
from circjax.solver.estimate import Estimate
from circjax.solver.local import Method
from circjax.solver.refusals import precheck
from circjax.solver.status import Status
from circjax.solver.stopping import StartLimits

METHODS = ("direct", "em")


@broadcasting
def mle(
    data: Sample,
    model: Model | BoundModel = DEFAULT_MODEL,
    *,
    optimizer: optax.GradientTransformation | None = None,
    method: str | None = None,
    starts: int | None = None,
) -> Estimate:
    """The maximum-likelihood estimate, in pure JAX and the caller's precision.

    It works under `jit` and `vmap`, and never raises on values: look at `status`. A model with formulas
    must be bound first, by `model, data = model.bind(data)`. The result is in radians.

    It can be differentiated, in both modes and to any order, by the values, weights, covariates and fixed
    parameters. The derivatives of a fit that did not converge are NaN.

    Args:
        optimizer: Any optax optimiser, in place of Newton's method.
        method: `"em"` for EM, in place of direct maximisation.
        starts: Search from at least this many starting values. By default the data decide how many.

    >>> from circjax import Sample
    >>> estimate = jax.jit(mle)(Sample([350, 10, 20, 40], unit="degrees"))
    >>> bool(estimate.converged), round(float(estimate.params["mu"]), 2)
    (True, 0.26)
    """
    require_sample(data, "mle")
    if len(data.shape) != 1:
        raise DataError(f"mle takes one data set, not shape {data.shape}. Use jax.vmap(mle) or fit_many.")
    bound, data = bind(model, data)
    chosen = check_method(bound.structure, optimizer, method)
    limits = StartLimits.at_least(starts)
    if data.shape == (0,):
        data = jax.tree.map(lambda leaf: namespace(leaf).zeros((1, *leaf.shape[1:]), leaf.dtype), data)
    given = data
    centred = Centred.of(fresh(bound.structure), effective(data))
    structure = centred.structure
    data = centred.data
    refusal = precheck(structure, data)
    if centred.is_lost:
        refusal = jnp.where(refusal == 0, int(Status.SINGULAR), refusal)
    inputs = Rows.of(data), whitening_of(structure), refusal

    def search(structure: Structure, *, start: Floats | None = None) -> Estimate:
        return _estimate(structure, *inputs, start, method=chosen, limits=limits)

    found = finish(structure, search(structure), data, search).estimate
    found = centred.restored(in_given_weights(found, data))
    check_fitted(bound, found, given)
    return found


def check_method(structure: Structure, optimizer: Any, method: str | None) -> Method:
    """How to optimise, from the arguments that say so."""
    if method not in (None, *METHODS):
        raise ModelError(f"method={method!r} is unknown. {suggest(method, METHODS)}")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ModelError(f"optimizer={optimizer!r} is not an optax optimiser. Call one, as in optax.lbfgs().")
    if method == "em" and optimizer is not None:
        raise ModelError("method='em' is itself the optimiser. Give either it or optimizer=.")
    if method == "em" and not (structure.spikes or structure.weights or structure.is_function):
        raise ModelError("method='em' is for spikes and mixtures, and this model has neither. Leave it out.")
    if method == "em" and structure.penalties is not None:
        raise ModelError("method='em' does not cover random effects or smooth curves. Leave it out.")
    return Method(optimizer, method == "em")


@program
def _estimate(
    structure: Structure,
    rows: Rows,
    whitening: Any,
    refusal: Integers,
    start: Floats | None,
    *,
    method: Method,
    limits: StartLimits,
) -> Estimate:
    structure, rows, whitening = jax.tree.map(jnp.asarray, (structure, rows, whitening))
    inputs = jax.lax.stop_gradient((structure, whitening, one_block(rows), rows))
    winner = search_in_jax(*inputs, refusal, method, limits, int(limits.most), start)
    return differentiable(winner, whitening, structure, one_block(rows))
