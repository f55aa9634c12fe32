"""The NPMLE against SurPyval's Turnbull estimator, and the median against pycircstat2. Needs `.[benchmark]`."""

import tracemalloc
import warnings

import numpy as np
import surpyval
from common import TAU, report, timed
from pycircstat2.descriptive import circ_median

import circjax as cj


def arcs(count, rng):
    """Simulated arcs that stay between 0 and 24 hours."""
    width = rng.uniform(0.5, 4, count)
    start = rng.normal(12, 2.5, count).clip(4.1, 19.9) - width * rng.random(count)
    return start, start + width


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    start, end = arcs(20_000, rng)
    ours, estimate = timed(lambda: cj.npmle(cj.Sample(start, end, unit="hours"), "right"))
    with warnings.catch_warnings(action="ignore"):
        theirs, peer = timed(lambda: surpyval.Turnbull.fit(xl=start, xr=end), 1)
    peer_loglik = np.log(peer.sf(start) - peer.sf(end)).sum()
    detail = f"{ours:.2f} against {theirs:.2f} s; log-likelihood {estimate.loglik:.3f} against {peer_loglik:.3f}"
    report("NPMLE time, 20,000 arcs", ours / theirs, "at most 2", detail)

    for count in (100_000, 1_000_000):
        data = cj.Sample(*arcs(count, rng), unit="hours")
        tracemalloc.start()
        seconds, estimate = timed(lambda data=data: cj.npmle(data), 1)
        print(
            f"NPMLE, {count:,} arcs: {seconds:.1f} s, {tracemalloc.get_traced_memory()[1] / count:.0f} bytes a row, gap {estimate.gap:.1g}"
        )
        tracemalloc.stop()

    values = rng.vonmises(1, 2, 5000) % TAU
    ours, found = timed(lambda: cj.median(cj.Sample(values, unit="radians")), 20)
    theirs, peer = timed(lambda: circ_median(values), 20)
    report(
        "median, 5,000 values",
        theirs / ours,
        100,
        f"{1e3 * ours:.1f} against {1e3 * theirs:.0f} ms; {found:.4f} and {peer:.4f}",
    )
