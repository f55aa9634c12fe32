"""Draws around an estimate that are the same on every run, and stay within the parameters' ranges."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.likelihood.coordinates import Coordinates, Restriction
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Array
from circjax.numerics.programs import quick_program

DRAWS = 2000


@functools.cache
def normal_draws(size: int) -> np.ndarray:
    """Opposite pairs, with exactly the identity for their covariance."""
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(max(DRAWS // 2, size), size)))[0]
    return np.vstack([half, -half]) * np.sqrt(len(half))


@quick_program
def displaced(structure: Structure, values: Array, whitening: Any, changes: Array) -> Array:
    """The values after each of some changes, made along the optimiser's coordinates so that they stay in bounds."""
    restriction = Restriction.of(structure, whitening)
    coordinates = Coordinates(restriction)
    anchor = jnp.asarray(restriction.completed(values))

    def params(x: Array) -> Array:
        return coordinates.vectors(x, anchor)[0, np.flatnonzero(~restriction.held)]

    origin = coordinates.origin(anchor)
    jacobian = jax.jacfwd(params)(origin)
    sizes = jnp.linalg.norm(jacobian, axis=1, keepdims=True)
    sizes = jnp.where(sizes > 0, sizes, jnp.inf)  # a parameter that has no coordinate stays
    return jax.vmap(params)(origin + changes @ (jnp.linalg.pinv(jacobian / sizes) / sizes.T).T)
