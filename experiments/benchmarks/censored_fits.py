"""Censored von Mises fits against careful SciPy, in the same run.

python experiments/benchmarks/censored_fits.py [small] [large] [cold]
"""

import resource
import subprocess
import sys
from pathlib import Path

import jax
from common import censored, report, scipy_fit, timed

import circjax as cj


def sample(start, width):
    return cj.Sample(start, width=width, unit="radians")


def small():
    sets = list(zip(*censored((100, 100)), strict=True))
    cj.fit(sample(*sets[0]))
    ours, theirs = (timed(lambda f=f: [f(*one) for one in sets])[0] for f in (lambda *a: cj.fit(sample(*a)), scipy_fit))
    report("fit, n = 100", theirs / ours, 1, f"{10 * ours:.1f} against {10 * theirs:.1f} ms")
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event) if event.endswith("backend_compile_duration") else None
    )
    for n in range(10, 2010, 10):
        cj.fit(sample(*censored(n, seed=n)))
    print(f"200 sizes from 10 to 2,000: {len(compiled)} more compilations")


def one_large(rows):
    start, width = censored(int(rows))
    first = timed(lambda: cj.fit(sample(start, width)), 1)[0]
    again, fit = timed(lambda: cj.fit(sample(start, width)), 2)
    print(first, again, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, fit.params["kappa"])


def large():
    def measure(rows):
        return map(float, subprocess.check_output([sys.executable, __file__, f"one_large={rows}"]).split())

    first, again, memory, kappa = measure(10**6)
    theirs, found = timed(lambda: scipy_fit(*censored(10**6)), 1)
    assert abs(kappa - found[1]) < 1e-3
    detail = f"{again:.2f} s ({first:.1f} s with compiling) against {theirs:.1f} s; peak {memory:.2f} GB"
    report("fit, a million rows", theirs / again, 15, detail)
    _, tenfold, memory, _ = measure(10**7)
    print(f"fit, ten million rows: {tenfold:.1f} s, {tenfold / again:.1f} times a million; peak {memory:.2f} GB")


def cold():
    def run(code):
        return timed(lambda: subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parent))[0]

    data = (
        "r = np.random.default_rng(0); x = r.vonmises(2, 1, 100); a = r.uniform(0, 6.28, 100); h = (x - a) % 6.28 < 3"
    )
    ours = run(
        f"import numpy as np, circjax as cj; {data}; cj.fit(cj.Sample(np.where(h, a, x), width=3 * h, unit='radians'))"
    )
    theirs = run("import numpyro, optax")
    report(
        "a new process with one fit", ours / theirs, "at most 3", f"{ours:.1f} against {theirs:.1f} s for the imports"
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["small", "large", "cold"]:
        function, *arguments = name.split("=")
        globals()[function](*arguments)
