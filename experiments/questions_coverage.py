"""Coverage of differences and ratios of shares, and of the arcs that `locate` gives, on simulated arcs.

python experiments/questions_coverage.py [--quick]
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from shared_steps import QUICK, keep, publish, table

import circjax as cj

TAU = 2 * np.pi
SEED, REPLICATES = 2023, 3 if QUICK else 400
ARC, SIDES = (0.5, 2.0), (0.0, 0.7)


def share(peaks, kappa, turn):
    return np.mean([np.diff(stats.vonmises.cdf(np.subtract(ARC, peak + turn), kappa))[0] for peak in peaks])


def simulated(rng, rows, peaks, kappa, in_clusters):
    """Two sides, whose curves differ by a turn. In clusters each row comes five times."""
    side = np.arange(2 * rows) % 2
    value = rng.vonmises(rng.choice(peaks, 2 * rows) + np.take(SIDES, side), kappa)
    width = rng.uniform(0.1, 3.0, 2 * rows)
    start, taken = (value - width * rng.random(2 * rows)) % TAU, np.arange(2 * rows).repeat(5 if in_clusters else 1)
    given = {"width": width[taken], "covariates": {"side": side[taken]}, "clusters": taken if in_clusters else None}
    return cj.Sample(start[taken], unit="radians", **given), value[taken]


def outcomes(rng, rows, peaks, kappa, alone, together, in_clusters=False):
    data, value = simulated(rng, rows, peaks, kappa, in_clusters)
    fit, (first, second) = cj.fit(data, together), (share(peaks, kappa, turn) for turn in SIDES)
    shares = {
        "one fit": [fit.share(*ARC, {"side": side}) for side in (0, 1)],
        "two fits": [cj.fit(data[data.covariates["side"] == side], alone).share(*ARC) for side in (0, 1)],
    }
    found = {}
    for name, (one, other) in shares.items():
        for kind, result, truth in (
            ("difference", one - other, first - second),
            ("ratio", one / other, first / second),
        ):
            found[f"{kind}, {name}"] = result.low <= truth <= result.high
    low, high = fit.locate()[["low", "high"]].to_numpy().T
    return found | {"`locate`": np.mean((value - low) % TAU <= (high - low) % TAU)}


ONE_PEAK = [1.0], 1.5, cj.Model(), cj.Model(mu="~ C(side)")
TWO_PEAKS = [1.0, 4.0], 3.0, cj.Model(cj.Smooth), cj.Model(cj.Smooth, shape="~ C(side)")
DESIGNS = {
    "Von Mises, 40 rows a side": (40, *ONE_PEAK),
    "Von Mises, 200 rows a side": (200, *ONE_PEAK),
    "Von Mises, 40 clusters a side": (40, *ONE_PEAK, True),
    "`Smooth` on two peaks, 200 rows a side": (200, *TWO_PEAKS),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", cj.CircjaxWarning)
    generator, rates = np.random.default_rng(SEED), {}
    for design, arguments in DESIGNS.items():
        rates[design] = pd.DataFrame(outcomes(generator, *arguments) for _ in range(REPLICATES)).mean()
    results = pd.DataFrame(rates).T.rename_axis("design")
    keep("questions_coverage", results.reset_index())
    publish(
        "validation.md",
        "questions_coverage",
        f"""How often the 95% interval for a difference or ratio of two shares holds the truth, and how often the 80% arc of `locate`
        holds a row's value. Rows are arcs of up to 3 radians. Over {REPLICATES} data sets, the Monte Carlo error is about 0.011.""",
        table(["design", *results], [[design, *(f"{rate:.3f}" for rate in row)] for design, row in results.iterrows()]),
    )
