"""The gradient through `mle` against the fit itself, both compiled, in the same run.

python experiments/benchmarks/differentiation.py
"""

import jax
import numpy as np
from common import censored, report, timed

import circjax as cj


def kappa(start, weights, width):
    return cj.mle(cj.Sample(start, width=width, weights=weights, unit="radians")).params["kappa"]


def compare(rows):
    start, width = censored(rows)
    arguments = start, np.ones(rows), width
    fit, gradient = jax.jit(kappa), jax.jit(jax.value_and_grad(kappa, (0, 1)))
    # The two take turns, so that a change in the machine's load falls on both.
    times = [
        [timed(lambda f=f: jax.block_until_ready(f(*arguments)), 1)[0] for f in (fit, gradient)] for _ in range(50)
    ]
    alone, both = np.min(times, axis=0)
    assert np.isfinite(gradient(*arguments)[1]).all()
    detail = f"{1000 * both:.2f} against {1000 * alone:.2f} ms"
    report(f"The fit and its gradient by every value and weight, n = {rows:,}", both / alone, "at most 3", detail)


if __name__ == "__main__":
    with jax.enable_x64(True):
        compare(100)
        compare(10_000)
