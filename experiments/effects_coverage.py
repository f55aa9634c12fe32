"""Coverage and test size for smooth terms, random effects and the week, on simulated arcs.

python experiments/effects_coverage.py [--quick]
"""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy import special, stats
from shared_steps import QUICK, keep, publish, table

import circjax as cj

TAU = 2 * np.pi
SEED = int(os.environ.get("EFFECTS_SEED", "2017"))
SPREAD, KAPPA, ARC = 0.6, 3.0, (0.5, 1.5)
X = np.linspace(0.03, 0.97, 20)
GRID = (np.arange(720) + 0.5) * TAU / 720


def arcs(rng, value, widest=1.5, unit="radians", **more):
    """Each value somewhere in an arc of random width."""
    width = rng.uniform(0.05, 1, len(value)) * widest
    return cj.Sample(
        (value - width * rng.random(len(value))) % (7 if unit == "weekdays" else TAU), width=width, unit=unit, **more
    )


def holds(low, high, truth):
    return np.mean((low <= truth) & (truth <= high))


def holds_angle(low, high, truth):
    low, high = np.asarray(low), np.asarray(high)
    return np.mean(((truth - low) % TAU <= (high - low) % TAU) | (high - low >= TAU))


def share_at(direction, kappa=KAPPA):
    return stats.vonmises.cdf(ARC[1] - direction, kappa) - stats.vonmises.cdf(ARC[0] - direction, kappa)


def drawn(rng, masses):
    """An angle for each row of probabilities on the grid."""
    cell = (masses.cumsum(axis=-1) < rng.random((len(masses), 1))).sum(axis=-1)
    return (cell + rng.random(len(masses))) * TAU / len(GRID)


def shapes(rng):
    def truth(x):
        """A peak that moves to and fro, beside one that stays."""
        moving = stats.vonmises.pdf(GRID, 3, 1 + 0.8 * np.sin(TAU * x)[:, None])
        return (0.6 * moving + 0.4 * stats.vonmises.pdf(GRID, 2, 4)) * TAU / len(GRID)

    x, z = rng.random((2, 1000))
    data = arcs(rng, drawn(rng, truth(x)), 1.0, covariates={"x": x, "z": z})
    fit = cj.fit(data, cj.Model(cj.Smooth, shape="~ s(x, period=1) + s(z)"))
    band = fit.density(GRID[::30], {"x": X, "z": rng.permutation(X)})
    return {
        "band of the density": holds(band.low, band.high, truth(X)[:, ::30] * len(GRID) / TAU),
        "test of a term with no effect": fit.terms()["p_value"]["shape:s(z)"] < 0.05,
    }


def sites(rng, count, rows):
    site, effects = np.arange(count * rows) // rows, rng.normal(0, SPREAD, count)
    data = arcs(rng, rng.vonmises(1 + effects[site], KAPPA), covariates={"site": site})
    return data, 1 + effects


def one_effect(rng, count, rows):
    data, peaks = sites(rng, count, rows)
    fit = cj.fit(data, cj.Model(mu="~ (1|site)"))
    quantiles = special.ndtri((np.arange(1000) + 0.5) / 1000)
    share, peak, new = fit.share(*ARC), fit.peak({"site": np.arange(10)}), fit.share(*ARC, {"site": "new"})
    return {
        "share in sites at large": holds(share.low, share.high, share_at(1 + SPREAD * quantiles).mean()),
        "peak of a known site": holds_angle(peak.low, peak.high, peaks[:10]),
        "half the width of that interval": np.mean((peak.high - peak.low) % TAU) / 2,
        "share at a new site": holds(new.low, new.high, share_at(1 + SPREAD * quantiles)),
    }


def by_posterior(rng):
    data, peaks = sites(rng, 80, 5)
    draws = cj.posterior(data, cj.Model(mu="~ (1|site)"), seed=0, chains=1, warmup=300, draws=500)
    found = draws.predict({"site": np.arange(80)})
    return {"direction of a known site": holds_angle(found["mu_low"], found["mu_high"], peaks)}


def crossed(rng):
    subject, item = np.divmod(np.arange(30 * 15), 15)
    turns, items, log_kappas = rng.normal(0, 0.5, 30), rng.normal(0, 0.3, 15), rng.normal(1.3, 0.4, 30)
    value = rng.vonmises(1 + turns[subject] + items[item], np.exp(log_kappas[subject]))
    data = arcs(rng, value, covariates={"subject": subject, "item": item, "day": rng.integers(12, size=len(value))})
    fit = cj.fit(data, cj.Model(mu="~ (1|subject) + (1|item) + (1|day)", kappa="~ (1|subject)"))
    found, ends = (
        fit.predict({"subject": np.arange(30), "item": np.arange(30) % 15, "day": np.arange(30) % 12}),
        fit.conf_int(),
    )
    return {
        "mu of a subject and an item": holds_angle(found["mu_low"], found["mu_high"], 1 + turns + np.tile(items, 2)),
        "kappa of a subject": holds(found["kappa_low"], found["kappa_high"], np.exp(log_kappas)),
        "kappa:Intercept": holds(*ends["kappa:Intercept"], 1.3),
        "mu:sd(subject)": holds(*ends["mu:sd(subject)"], 0.5),
        "test of a random effect that is not there": fit.terms()["p_value"]["mu:(1|day)"] < 0.05,
    }


def curves_by_site(rng):
    def truth(count):
        waves = np.array([wave(k * GRID) / k for wave in (np.cos, np.sin) for k in (1, 2)])
        return special.softmax(
            0.5 * np.cos(GRID - 1) + 0.8 * np.cos(2 * GRID) + rng.normal(0, 0.5, (count, 4)) @ waves, -1
        )

    site, masses, inside = np.arange(30 * 30) // 30, truth(30), np.pi / 2 > GRID
    data = arcs(rng, drawn(rng, masses[site]), 1.0, covariates={"site": site, "side": site % 2})
    fit = cj.fit(data, cj.Model(cj.Smooth, shape="~ C(side) + (1|site)"))
    known, overall = (
        fit.share(0, np.pi / 2, {"site": np.arange(30), "side": np.arange(30) % 2}),
        fit.share(0, np.pi / 2),
    )
    return {
        "share at a known site": holds(known.low, known.high, masses @ inside),
        "share in sites at large": holds(overall.low, overall.high, (truth(2000) @ inside).mean()),
        "test of a factor between sites with no effect": fit.terms()["p_value"]["shape:C(side)"] < 0.05,
    }


def week(rng, daily):
    """1,025 arcs of up to half a day, with quieter weekends."""
    mass = special.softmax(0.2 * np.cos(GRID - 2) + daily * np.cos(7 * GRID - 4))
    value = drawn(rng, np.tile(mass, (1025, 1))) * 7 / TAU
    fit = cj.fit(arcs(rng, value, 0.5, "weekdays"), cj.Model(cj.Smooth))
    fine = (np.arange(168 * 30) + 0.5) * TAU / (168 * 30)
    by_hour = np.interp(fine, GRID, mass, period=TAU).reshape(7, 24, 30).sum(axis=-1)
    by_hour, mornings = by_hour / by_hour.sum(), (np.arange(7) + 5 / 24, np.arange(7) + 9 / 24)

    each, all_week = fit.share(*mornings), fit.quantity(of_mornings_together)
    days = fit.share(np.arange(7), np.arange(1, 8))
    return {
        "share of a day's 05:00 to 09:00": holds(each.low, each.high, by_hour[:, 5:9].sum(axis=1)),
        "share of all seven": holds(all_week.low, all_week.high, by_hour[:, 5:9].sum()),
        "share of a day": holds(days.low, days.high, by_hour.sum(axis=1)),
    }


def of_mornings_together(dist):
    return (np.e ** dist.log_arc_prob((np.arange(7) + 5 / 24) * TAU / 7, TAU / 42)).sum()


DESIGNS = {
    "s(x) in the shape of two peaks, 1,000 rows": (150, shapes),
    "(1|site), 20 sites of 20": (80, one_effect, 20, 20),
    "80 sites of 5": (60, one_effect, 80, 5),
    "10 sites of 200": (50, one_effect, 10, 200),
    "80 sites of 5, by posterior": (8, by_posterior),
    "Four effects, on 30 subjects by 15 items": (200, crossed),
    "A curve for each of 30 sites of 30": (100, curves_by_site),
    "The week, with a daily kappa of 0.2": (100, week, 0.2),
    "The week, with no daily rhythm": (60, week, 0.0),
}


def run(design):
    warnings.simplefilter("ignore", cj.CircjaxWarning)
    count, function, *arguments = DESIGNS[design]
    rng, count = np.random.default_rng([SEED, list(DESIGNS).index(design)]), 3 if QUICK else count
    rates = pd.DataFrame(function(rng, *arguments) for _ in range(count)).astype(float).mean()
    return pd.DataFrame({"design": design, "replicates": count, "outcome": rates.index, "rate": rates.to_numpy()})


if __name__ == "__main__":
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        results = pd.concat(pool.map(run, DESIGNS))
    keep("effects_coverage", results)
    is_first = ~results["design"].duplicated()
    rows = [
        [row.design.replace("|", r"\|") * first, f"{row.replicates}" * first, row.outcome, f"{row.rate:.3f}"]
        for row, first in zip(results.itertuples(), is_first, strict=True)
    ]
    publish(
        "validation.md",
        "effects_coverage",
        f"""How often 95% bands and intervals hold the truth, on average over places and groups, and how often 5% tests reject.
        Every row is an arc. The effect of a site has a standard deviation of {SPREAD} radians, and its rows a kappa of {KAPPA:g}.""",
        table(["design", "data sets", "outcome", "rate"], rows),
    )
