"""What the benchmarks share: the censored data, the SciPy peer, and timing."""

import functools
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import optimize, stats

TAU = 2 * np.pi


def censored(shape, seed=0, kappa=1.0, arc=3.0):
    """Simulated von Mises draws, each hidden if it falls in a uniformly placed arc: (start, width)."""
    rng = np.random.default_rng(seed)
    value, start = rng.vonmises(2.0, kappa, shape) % TAU, rng.uniform(0, TAU, shape)
    hidden = (value - start) % TAU < arc
    return np.where(hidden, start, value), np.where(hidden, arc, 0.0)


def scipy_fit(start, width):
    """Careful SciPy: L-BFGS-B on the mean log-likelihood in mu and log kappa, from the midpoint estimate."""
    exact, low = start[width == 0], start[width > 0]
    high = low + width[width > 0]
    mean = np.exp(1j * (start + width / 2)).mean()
    length = abs(mean)

    def loss(x):
        mu, kappa = x[0], np.exp(x[1])
        arcs = stats.vonmises.cdf(high, kappa, loc=mu) - stats.vonmises.cdf(low, kappa, loc=mu)
        return -(stats.vonmises.logpdf(exact, kappa, loc=mu).sum() + np.log(arcs).sum()) / len(start)

    first = [np.angle(mean), np.log(length * (2 - length**2) / (1 - length**2))]
    found = optimize.minimize(loss, first, method="L-BFGS-B").x
    return found[0] % TAU, np.exp(found[1])


def timed(function, repeats=3):
    """The least time of some calls, and the last result."""
    best = np.inf
    for _ in range(repeats):
        begun = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - begun)
    return best, result


@functools.cache
def seconds_to_import():
    return timed(lambda: subprocess.run([sys.executable, "-c", "import numpyro, optax"], check=True))[0]


def peak_memory():
    """In GB, on Linux. The figure of `getrusage` would include that of a parent process."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20


def report(what, ratio, target, detail):
    print(f"{what}: {ratio:.3g} times (target {target}); {detail}", flush=True)
