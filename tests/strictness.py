"""JAX's strict settings, finite differences, and the mark for checks that are too slow to run every time."""

import contextlib
import gc
import os

import jax
import numpy as np
import pytest

EXHAUSTIVE = bool(os.environ.get("CIRCJAX_EXHAUSTIVE"))
exhaustive = pytest.mark.skipif(not EXHAUSTIVE, reason="make test-all runs it")


def case(*values, usual):
    """A test's parameters, which run every time if `usual`."""
    return pytest.param(*values, marks=() if usual else exhaustive)


@contextlib.contextmanager
def strict(leaks=True):
    """Checking for leaks turns off JAX's caches, which a large program cannot afford.

    It also scans the heap after each trace. What was there before holds none of that trace's tracers, and is frozen.
    """
    if leaks:
        gc.freeze()
    try:
        with jax.numpy_rank_promotion("raise"), jax.debug_nans(True), jax.check_tracer_leaks(leaks):
            yield
    finally:
        gc.unfreeze()


def difference(function, x, direction, step=1e-5):
    """The slope of each output along a direction. It is one-sided, so that it serves on a boundary too."""
    values = [function(x + k * step * direction) for k in range(4)]
    weights = np.array([-11, 18, -9, 2]) / (6 * step)
    return jax.tree.map(lambda *at: np.tensordot(weights, np.array(at), 1), *values)
