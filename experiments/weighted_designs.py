"""Coverage and size with sampling weights, and with tables of counts that vary more than Poisson ones. Simulated data."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from shared_steps import QUICK, keep, publish, table

import circjax as cj

REPLICATES = 8 if QUICK else 1000
SEED, MU, TAU = 1976, 1.0, 2 * np.pi
BY_GROUP = cj.Model(mu="~ C(group)")


def sampled(rows, sigma, kappa=2.0, resolution=None, is_informative=False):
    """Lognormal weights. Informative ones also undo a chance of being sampled that depends on the direction."""

    def draw(rng, kappa):
        angle = rng.vonmises(MU, kappa, 20 * rows)
        chance = np.exp(0.7 * (np.sin(angle) - 1) * is_informative)
        kept = np.flatnonzero(rng.random(len(angle)) < chance)[:rows]
        angle = angle[kept] if resolution is None else np.round(angle[kept] / resolution) * resolution
        weights = rng.lognormal(0, sigma, rows) / chance[kept]
        group = np.arange(rows) % 2
        return {"start": angle % TAU, "resolution": resolution, "weights": weights, "covariates": {"group": group}}

    return draw, kappa


def counted(days, bins, mean, shape, kappa=1.0, busy_days=0.0, are_rates=False):
    """Gamma-Poisson counts, in two groups if the days allow. `busy_days` is the spread of the days' log levels."""

    def draw(rng, kappa):
        edges = np.linspace(0, TAU, bins + 1)
        expected = np.tile(mean * bins * np.diff(stats.vonmises.cdf(edges - MU, max(kappa, 1e-9))), days)
        expected = expected * np.repeat(rng.lognormal(0, busy_days, days), bins)
        counts = rng.poisson(expected if np.isinf(shape) else rng.gamma(shape, expected / shape))
        rows = {"start": np.tile(edges[:-1], days), "width": TAU / bins, "weights": counts / (7.3 if are_rates else 1)}
        return rows | {"covariates": {"group": np.repeat(np.arange(days) % 2, bins)} if days >= 4 else {}}

    return draw, kappa


DESIGNS = {
    "200 rows, lognormal weights, sigma 1": sampled(200, 1.0),
    "200 rows, sigma 0.5, informative": sampled(200, 0.5, is_informative=True),
    "50 rows, sigma 1": sampled(50, 1.0),
    "500 rows, sigma 1.5, rounded to 30°": sampled(500, 1.5, resolution=TAU / 12),
    "10 days of 24 bins, mean 500, shape 10": counted(10, 24, 500, 10),
    "The same, kappa 3": counted(10, 24, 500, 10, kappa=3.0),
    "The same, kappa 1, busy and quiet days": counted(10, 24, 500, 10, busy_days=0.5),
    "20 days of 24 bins, mean 2, shape 1": counted(20, 24, 2, 1),
    "5 days of 12 bins, mean 20, shape 20": counted(5, 12, 20, 20),
    "2 days of 12 bins, mean 100, shape 10": counted(2, 12, 100, 10),
    "12 rates, each bin once": counted(1, 12, 200, np.inf, are_rates=True),
    "Poisson, 10 days of 24 bins, mean 20": counted(10, 24, 20, np.inf),
    "Poisson, 2 days of 12 bins, mean 20": counted(2, 12, 20, np.inf),
}


def as_events(rows):
    """Each bin once with its total, which is the same as a row for each event."""
    start, bin_of_row = np.unique(rows["start"], return_inverse=True)
    return cj.Sample(start, width=rows["width"], weights=np.bincount(bin_of_row, rows["weights"]), unit="radians")


def outcomes(draw, kappa, rng):
    rows = draw(rng, kappa)
    data, flat = cj.Sample(**rows, unit="radians"), cj.Sample(**draw(rng, 0.0), unit="radians")
    fit, seeded = cj.fit(data), {"replicates": 199, "seed": int(rng.integers(2**31))}
    (mu, concentration), share = fit.conf_int().values(), fit.share(0, 2)
    true_share = stats.vonmises.cdf(2 - MU, kappa) - stats.vonmises.cdf(-MU, kappa)
    covered = {
        "mu": (MU - mu[0]) % TAU <= (mu[1] - mu[0]) % TAU or mu == (0, TAU),
        "kappa": concentration[0] <= kappa <= concentration[1],
        "share": share.low <= true_share <= share.high,
    }
    tests = {
        "uniformity": cj.uniformity_test(flat),
        "Rayleigh": cj.classical.rayleigh(flat, **seeded),
        "Kuiper": cj.classical.kuiper(flat, **seeded),
    }
    if data.covariates:
        halves = (data[data.covariates["group"] == group] for group in (0, 1))
        tests["groups"] = cj.lr_test(fit, cj.fit(data, BY_GROUP))
        tests["two-sample"] = cj.classical.watson_two(*halves, **seeded)
        tests["Watson-Williams"] = cj.classical.watson_williams(data, "group", **seeded)
    found = covered | {name: test.p_value <= 0.05 for name, test in tests.items()}
    if "width" in rows and not np.any(rows["weights"] % 1):
        found["width"] = np.diff(concentration)[0] / np.diff(cj.fit(as_events(rows)).conf_int()["kappa"])[0]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", cj.CircjaxWarning)
    rates = {}
    for number, (name, design) in enumerate(DESIGNS.items()):
        generator = np.random.default_rng([SEED, number])
        rates[name] = pd.DataFrame(outcomes(*design, generator) for _ in range(REPLICATES)).mean()
        print(name, rates[name].round(3).to_dict(), flush=True)
    rates = pd.DataFrame(rates).T[[*next(iter(rates.values())).index, "width"]]
    keep("weighted_designs", rates.rename_axis("design").reset_index())
    shown = (100 * rates).map("{:.1f}".format).assign(width=rates["width"].map("{:.2f}".format)).replace("nan", "")
    publish(
        "validation.md",
        "weighted_designs",
        f"""Per cent of {REPLICATES:,} simulated data sets. The first three columns are the coverage of 95% intervals, and the next
        six the rejections of true nulls at 5%: `uniformity_test`, two classical tests, `lr_test` of two groups, `watson_two` and
        `watson_williams`. The Monte Carlo error is {100 * (0.05 * 0.95 / REPLICATES) ** 0.5:.1f}. `width` is the mean length of kappa's
        interval over that for independent events.""",
        table(["", *shown.columns], shown.reset_index().to_numpy()),
    )
