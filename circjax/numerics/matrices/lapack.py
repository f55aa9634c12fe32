"""Factorisations of NumPy or JAX matrices, with any leading axes, that are safe under `vmap` on the CPU.

jaxlib hands a large batch of matrices to XLA's pool of threads and waits for them, although the caller may itself be
one of those threads. Once all of them wait, the process hangs. A small batch is factorised in place, so a large one
is cut into small ones here. Traced code calls these functions, and not those of `jnp.linalg`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.numerics.arrays import Floats, broadcasting, namespace
from circjax.numerics.programs import on_cpu

# jaxlib shares out a batch from 200,000 operations on. It counts up to ten for each of rows x columns x rank.
_LARGEST_BATCH = 10_000


def in_small_batches(factorise: Callable[[Any], Any], tangent: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """`factorise`, a function of JAX matrices, applied to a few at a time.

    Args:
        tangent: From the result and a change in the matrices to the change in the result. By default it is JAX's
            own rule, which factorises the whole batch again.
    """

    @jax.custom_batching.custom_vmap
    def by_parts(matrices: jax.Array) -> Any:
        *batch, rows, columns = matrices.shape
        at_once = max(_LARGEST_BATCH // max(rows * columns * min(rows, columns), 1), 1)
        if math.prod(batch) <= at_once or not matrices.size or not on_cpu():
            return factorise(matrices)
        flat = matrices.reshape(-1, rows, columns)
        found = jax.lax.map(factorise, flat, batch_size=at_once if at_once > 1 else None)
        return jax.tree.map(lambda part: part.reshape(*batch, *part.shape[1:]), found)

    @by_parts.def_vmap
    def with_leading_axis(_: int, __: Any, matrices: jax.Array) -> tuple[Any, Any]:
        found = by_parts(matrices)
        return found, jax.tree.map(lambda _: True, found)

    # JAX cannot transpose a custom `vmap`, so derivatives go round it.
    differentiable = jax.custom_jvp(lambda matrices: by_parts(matrices))

    @differentiable.defjvp
    @broadcasting
    def with_tangent(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Any, Any]:
        found = differentiable(*primals)
        return found, jax.jvp(factorise, primals, tangents)[1] if tangent is None else tangent(found, *tangents)

    return differentiable


def _cholesky_tangent(lower: jax.Array, change: jax.Array) -> jax.Array:
    """dL = L P(L^-1 dA L^-T), where P keeps the lower triangle and halves the diagonal."""
    inverted = _inv(lower)
    size = lower.shape[-1]
    kept = np.tri(size, dtype=lower.dtype) - np.eye(size, dtype=lower.dtype) / 2
    return lower @ (kept * (inverted @ (change + change.mT) @ inverted.mT / 2))


_inv = in_small_batches(jnp.linalg.inv, lambda inverted, change: -inverted @ change @ inverted)
_cholesky = in_small_batches(jnp.linalg.cholesky, _cholesky_tangent)
_pinv = in_small_batches(jnp.linalg.pinv)
_eigh = in_small_batches(jnp.linalg.eigh)
_triangle = in_small_batches(lambda matrix: jnp.linalg.qr(matrix, mode="r"))


def inv(matrix: Floats) -> Floats:
    """The inverse."""
    return np.linalg.inv(matrix) if namespace(matrix) is np else _inv(matrix)


def solve(matrix: Floats, columns: Floats) -> Floats:
    """matrix^-1 columns."""
    return np.linalg.solve(matrix, columns) if namespace(matrix) is np else _inv(matrix) @ columns


def pinv(matrix: Floats) -> Floats:
    """Moore and Penrose's inverse."""
    return np.linalg.pinv(matrix) if namespace(matrix) is np else _pinv(matrix)


def cholesky(matrix: Floats) -> Floats:
    """The lower triangular L with L L' the matrix."""
    return np.linalg.cholesky(matrix) if namespace(matrix) is np else _cholesky(matrix)


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of a symmetric matrix, and its eigenvectors in columns."""
    return np.linalg.eigh(matrix) if namespace(matrix) is np else _eigh(matrix)


def triangle(matrix: Floats) -> Floats:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r")) if namespace(matrix) is np else _triangle(matrix)
