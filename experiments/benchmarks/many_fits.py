"""`fit_many` against careful SciPy on six simulation designs. `--thorough` adds a search from 200 starts.

python experiments/benchmarks/many_fits.py [--thorough] [the start of a design's name ...]
"""

import sys
from pathlib import Path

import numpy as np
from common import report, timed

import circjax as cj

sys.path.append(str(Path(__file__).parents[1]))
from simulation_designs import DESIGNS

SETS, PEER_SETS, MANY_STARTS, SLACK = 2000, 40, 200, 0.01
THOROUGH, NAMES = "--thorough" in sys.argv, tuple(word for word in sys.argv[1:] if word != "--thorough")


def measure(design, rng):
    def on_fresh_data():
        rows = design.draw(SETS, rng)
        return (*timed(lambda: cj.fit_many(rows.sample(), design.model), 1), rows)

    first, *later = (on_fresh_data() for _ in range(4))
    ours, (_, fits, rows) = np.median([run[0] for run in later]), later[-1]
    theirs, peers = timed(lambda: [design.by_scipy(rows[j], rng) for j in range(PEER_SETS)], 2)
    report(
        design.name,
        (SETS / ours) / (PEER_SETS / theirs),
        design.target,
        f"{SETS / ours:,.0f} against {PEER_SETS / theirs:.0f} fits/s; first call {first[0]:.1f} s; "
        f"{fits.converged.mean():.2%} converged; below SciPy {np.sum(fits.loglik[:PEER_SETS] < np.subtract(peers, SLACK))} "
        f"of {PEER_SETS}",
    )
    if THOROUGH:
        thorough = cj.fit_many(rows.sample(), design.model, starts=MANY_STARTS)
        print(f"  below {MANY_STARTS} starts: {np.sum(fits.loglik < thorough.loglik - SLACK)} of {SETS:,}", flush=True)


if __name__ == "__main__":
    for design in DESIGNS:
        if design.name.startswith(NAMES or ""):
            measure(design, np.random.default_rng(2026))
