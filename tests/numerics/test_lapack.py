"""Batches of matrices are factorised a few at a time, with the same results and derivatives."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import circjax as cj
from circjax.numerics.matrices import lapack
from circjax.numerics.matrices.cholesky import inverse_factor


def definite(*shape):
    factor = np.random.default_rng(0).normal(size=(*shape, 2 * shape[-1]))
    return factor @ factor.mT


@pytest.mark.parametrize("size", [7, 24])
def test_mapped_factorisations_are_numpys(x64, size):
    def factorise(matrix):
        eigenvalues, triangle = lapack.eigh(matrix)[0], abs(lapack.triangle(matrix))
        factors = lapack.cholesky(matrix), inverse_factor(matrix)
        return lapack.inv(matrix), lapack.pinv(matrix), lapack.solve(matrix, matrix**2), eigenvalues, triangle, *factors

    matrices = definite(3, 11, size)
    found = jax.jit(jax.vmap(jax.vmap(factorise)))(matrices)
    for ours, numpys in zip(found, factorise(matrices), strict=True):
        np.testing.assert_allclose(ours, numpys, atol=1e-10)


@pytest.mark.parametrize("factorise", [lapack.inv, lapack.cholesky, inverse_factor])
def test_gradients_through_a_map_are_the_differences(x64, factorise):
    matrices, change = definite(40, 7), definite(41, 7)[1:]
    slopes = jax.jit(jax.grad(lambda matrices: (jax.vmap(factorise)(matrices) ** 3).sum()))(matrices)
    ahead, behind = ((factorise(matrices + step * change) ** 3).sum() for step in (1e-6, -1e-6))
    assert np.sum(slopes * change) == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


ON_TWO_DEVICES = """
import numpy as np
import circjax as cj

fits = cj.fit_many(cj.Sample(np.random.default_rng(0).vonmises(1, 2, (40, 100)), unit="radians"), cj.Model(cj.Smooth))
print(*fits.loglik)
"""


def test_smooth_fits_on_two_devices_end_and_are_those_of_one():
    paths = os.pathsep.join([str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": paths}
    printed = subprocess.check_output([sys.executable, "-c", ON_TWO_DEVICES], env=environment, timeout=300, text=True)
    values = np.random.default_rng(0).vonmises(1, 2, (40, 100))
    fits = cj.fit_many(cj.Sample(values, unit="radians"), cj.Model(cj.Smooth))
    np.testing.assert_allclose(np.array(printed.split(), float), fits.loglik, atol=1e-3)
