"""The inverse of Cholesky's factor, for NumPy or JAX arrays with any leading axes."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy.linalg import lapack

from circjax.numerics.arrays import Floats, namespace
from circjax.numerics.matrices.lapack import in_small_batches

# From this size on, LAPACK's triangular inverse repays a call from Python for each matrix.
_LARGE = 16


@in_small_batches
def _traced_inverse_factor(matrix: Floats) -> Floats:
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True).mT


def inverse_factor(matrix: Floats) -> Floats:
    """The upper triangular R with R R' the inverse of the matrix. It is NaN unless that is positive definite.

    The first k columns of R do the same for the matrix's first k rows and columns.
    """
    if not matrix.size:
        return matrix
    if namespace(matrix) is jnp:
        return _traced_inverse_factor(matrix)
    if matrix.shape[-1] < _LARGE:
        try:
            return np.asarray(np.linalg.inv(np.linalg.cholesky(matrix))).mT
        except np.linalg.LinAlgError:
            pass  # some matrix is not definite, and the loop finds which
    found = np.empty(matrix.shape)
    for index in np.ndindex(matrix.shape[:-2]):
        lower, failure = lapack.dpotrf(matrix[index].T, lower=True)
        found[index] = np.nan if failure else lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T
    return found
