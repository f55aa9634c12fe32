"""NUTS chains, compiled once for any data of the same shape and run side by side in threads."""

from __future__ import annotations

import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo, constrain_fn, potential_energy

from circjax.bayes.priors import Priors, sample_parameters, sites
from circjax.errors import ModelError
from circjax.likelihood.layouts import Blocks, total, total_weight
from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.series import promised_error
from circjax.likelihood.structure import Structure
from circjax.models.objective import block_log_likelihood, prepared, series_points
from circjax.numerics.arrays import Array, in_float64, to_host
from circjax.numerics.programs import ONE_CORE, on_cpu, program
from circjax.numerics.threads import cores
from circjax.progress import progress_bar
from circjax.solver.status import Status

_STEPS_A_CALL = 100
_JITTER = 0.1
# Up to this many coordinates the mass matrix is dense. Effects are tied to their intercept, which repays a larger one.
_MOST_DENSE, _MOST_DENSE_WITH_EFFECTS = 40, 80


class PosteriorTarget(NamedTuple):
    """What defines a posterior, as a pytree."""

    structure: Structure
    priors: Priors
    anchor: Params
    blocks: Blocks


def _log_likelihood(target: PosteriorTarget, params: Params, points: int) -> Array:
    """By a Fourier series wherever that keeps its promise. It has first derivatives only."""
    held = jax.lax.stop_gradient(params)

    def by(points: int) -> tuple[tuple[Array, Array], Params]:
        def of_block(params: Params, rows: Rows) -> tuple[Array, Array]:
            return block_log_likelihood(target.structure, params, rows, points)

        return total(functools.partial(jax.value_and_grad(of_block, has_aux=True), held), target.blocks)

    found = (_, error_bound), _ = by(points)
    if points:
        found = jax.lax.cond(error_bound <= promised_error(total_weight(target.blocks)), lambda: found, lambda: by(0))
    (value, _), gradient = found
    return value + sum(jnp.sum(gradient[name] * (params[name] - held[name])) for name in params)


def _model(target: PosteriorTarget, points: int | None) -> None:
    params = numpyro.deterministic("params", sample_parameters(target.structure, target.priors, target.anchor))
    if points is not None:
        numpyro.factor("data", _log_likelihood(target, params, points))


def _origin(target: PosteriorTarget) -> tuple[Array, Any]:
    """The anchor as one unconstrained vector, and the map from such a vector to the sites."""
    every = sites(target.structure, target.priors, target.anchor)
    return ravel_pytree(
        {site.name: biject_to(site.prior.support).inv(jnp.asarray(site.initial, float)) for site in every}
    )


def _advance(
    target: PosteriorTarget, key: Array, state: Any, accept: float, *, warmup: int, dense: bool, points: int
) -> Any:
    """Some more steps of a chain. Without a state it returns a new chain's, still to learn its energy."""
    origin, unravel = _origin(target)

    def potential(z: Array) -> Array:
        return potential_energy(_model, (target, points), {}, unravel(z))

    start_kernel, step_kernel = hmc(potential, algo="NUTS")
    jitter_key, key = jax.random.split(key)
    z = origin + _JITTER * jax.random.uniform(jitter_key, origin.shape, minval=-1.0)
    fresh = start_kernel(
        ParamInfo(z, jnp.array(jnp.nan), jnp.zeros_like(z)),
        warmup,
        target_accept_prob=accept,
        dense_mass=dense,
        rng_key=key,
    )
    if state is None:
        # Without weak types, as the steps return it, so that one compilation serves every call.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), fresh)
    energy, slope = jax.value_and_grad(potential)(state.z)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = step_kernel(state)
        params = constrain_fn(_model, (target, None), {}, unravel(state.z), return_deterministic=True)["params"]
        stats = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
        }
        return state, (params, stats)

    return jax.lax.scan(step, state._replace(potential_energy=energy, z_grad=slope), length=_STEPS_A_CALL)


_advance_program = program(_advance, ONE_CORE)


def run_chains(
    target: PosteriorTarget, seed: int, chains: int, warmup: int, draws: int, accept: float, progress: bool | None
) -> tuple[Params, Params]:
    """The parameters in radians, and the sampler's statistics, each of shape (chains, draws)."""
    points = series_points(target.structure, target.blocks, long_run=True)
    target = target._replace(blocks=jax.device_put(prepared(target.blocks, points)))
    is_dense = len(target.structure.free) + target.structure.effects_fitted <= (
        _MOST_DENSE_WITH_EFFECTS if target.structure.has_effects else _MOST_DENSE
    )
    advance = functools.partial(_advance_program, warmup=warmup, dense=is_dense, points=points)
    calls = -(-(warmup + draws) // _STEPS_A_CALL)
    stop = threading.Event()
    compiled = threading.Event()

    @in_float64
    def chain(number: int) -> Any:
        key = jax.random.fold_in(jax.random.key(seed), number)
        parts: list[Any] = []
        if number:
            compiled.wait()
        try:
            state = advance(target, key, None, accept)
            while len(parts) < calls and not stop.is_set():
                state, part = advance(target, key, state, accept)
                parts.append(to_host(part))
                compiled.set()
                tick(1)
                if not np.isfinite(parts[-1][1]["lp"]).any():
                    raise ModelError(Status.NOT_FINITE.message)
        finally:
            compiled.set()
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[warmup : warmup + draws], *parts)

    with (
        progress_bar("Sampling", chains * calls, progress) as tick,
        ThreadPoolExecutor(min(chains, cores() if on_cpu() else chains)) as pool,
    ):
        try:
            results = list(pool.map(chain, range(chains)))
        finally:
            stop.set()
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
