"""The size of the tests and the coverage of the default intervals at n = 10, 20 and 50, on simulated data."""

import sys
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import stats
from shared_steps import QUICK, keep, publish, table

import circjax as cj
from circjax.hypotheses.null_distributions import HURRIED, chi_squared_tail, needs_simulation
from circjax.inference.replicates import replicate
from circjax.inference.wald import Calibration, wald
from circjax.solver.drivers.batches import estimate_many

SIZES, SETS, RESAMPLED = (10, 20, 50), (60 if QUICK else 1000), (10 if QUICK else 400)
TAU = 2 * np.pi


def draw(n, kappa, records="exact", slope=0.0, sets=SETS, seed=0):
    rng = np.random.default_rng([seed, n])
    x = stats.norm.ppf((np.arange(n) + 0.5) / n)
    value = (rng.vonmises(1, kappa, (sets, n)) + slope * x) % TAU
    width = np.resize([0.0, 2.0], n) if records == "half censored" else np.zeros(n)
    covariates = {
        "x": x,
        "two": np.arange(n) // 2 % 2,
        "four": np.arange(n) // 2 % 4,
        "angle": np.linspace(0, TAU, n, endpoint=False),
    }
    return cj.Sample(value - width * rng.random((sets, n)), width=width, covariates=covariates, unit="radians")


def groups(name, same):
    each = {"mu": f"~ C({name})", "kappa": f"~ C({name})"}
    return cj.Model(**each | {same: None}), cj.Model(**each)


# A null and an alternative, the true kappa, the kind of records, and whether the null is on a boundary.
TESTS = {
    "uniformity": (cj.Model(kappa=0.0), cj.Model(), 0.0, "exact"),
    "uniformity, half censored": (cj.Model(kappa=0.0), cj.Model(), 0.0, "half censored"),
    "equal direction, two groups": (*groups("two", "mu"), 3.0, "exact"),
    "equal direction, four groups": (*groups("four", "mu"), 3.0, "exact"),
    "equal kappa, two groups": (*groups("two", "kappa"), 3.0, "exact"),
    "a slope": (cj.Model(), cj.Model(mu="~ x"), 2.0, "exact"),
    "a slope, kappa 0.7": (cj.Model(), cj.Model(mu="~ x"), 0.7, "exact"),
}


def fitted(model, data, **options):
    bound, numeric = model.bind(data)
    return bound, estimate_many(bound.structure, numeric, **options)


def statistic(small, large):
    usable = (small.status <= cj.Status.SINGULAR) & (large.status <= cj.Status.SINGULAR)
    return np.where(usable, 2 * (large.loglik - small.loglik).clip(0), np.nan)


def size(null, alternative, kappa, records, n):
    """As `lr_test` decides, but with one simulated null for each data set, pooled (Giacomini et al., 2013)."""
    data = draw(n, kappa, records)
    (bound, small), (larger, large) = fitted(null, data), fitted(alternative, data)
    observed, df = statistic(small, large), larger.df - bound.df
    drawn = replicate(bound, dict(zip(small.names, small.reached.T, strict=True)), data[0], 1, SETS)
    simulated = statistic(*(fitted(model, drawn, limits=HURRIED)[1] for model in (null, alternative)))
    errors = [se for name, se in small.se.items() if name.startswith("mu")]
    plain = chi_squared_tail(observed, df) < 0.05
    simulates = np.array([bool(needs_simulation(n, larger.df, [se[j] for se in errors])) for j in range(SETS)])
    rejects = np.where(simulates, observed > np.nanquantile(simulated[simulates | ~simulates.any()], 0.95), plain)
    return {"rejected": rejects[np.isfinite(observed)].mean(), "chi-squared": plain[np.isfinite(observed)].mean()}


CAUCHY = {"mu": 1.0, "rho": 0.7}
INTERVALS = {
    "kappa 0.5": (cj.Model(), {"mu": 1.0, "kappa": 0.5}, "exact"),
    "kappa 2": (cj.Model(), {"mu": 1.0, "kappa": 2.0}, "exact"),
    "kappa 20": (cj.Model(), {"mu": 1.0, "kappa": 20.0}, "exact"),
    "kappa 2, half censored": (cj.Model(), {"mu": 1.0, "kappa": 2.0}, "half censored"),
    "a slope, kappa 3": (cj.Model(mu="~ x"), {"mu:Intercept": 1.0, "mu:x": 0.5, "kappa": 3.0}, "exact"),
    "wrapped Cauchy": (cj.Model(cj.WrappedCauchy), CAUCHY, "exact"),
}


def covers(parameter, truth, low, high):
    return (truth - low) % TAU <= high - low if parameter.is_angle else (low <= truth) & (truth <= high)


def coverage(model, truth, records, n):
    data = draw(n, truth.get("kappa", 0.0), records, truth.get("mu:x", 0.0), seed=1)
    if truth is CAUCHY:
        data = data._replace(start=(1 - np.log(0.7) * np.random.default_rng(n).standard_cauchy(data.shape)) % TAU)
    bound, found = fitted(model, data)
    found, calibration = jax.tree.map(lambda leaf: leaf[found.converged], found), Calibration.of_rows(n, bound.df)
    ends = {p: wald(p, found.params[p.name], found.se[p.name], 0.95, calibration) for p in bound.structure.free}
    return {p.name: covers(p, truth[p.name], *pair).mean() for p, pair in ends.items()}


def bootstrap_coverage(n, kappa):
    data, hits = draw(n, kappa, sets=RESAMPLED, seed=2), []
    for j in range(RESAMPLED):
        low, high = cj.fit(data[j]).conf_int(method="bootstrap", seed=j, replicates=192)["kappa"]
        hits.append(low <= kappa <= high)
    return np.mean(hits)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cj.CircjaxWarning)
    with jax.enable_x64(True):
        covered = {(name, n): coverage(*case, n) for name, case in INTERVALS.items() for n in SIZES}
        print(covered, file=sys.stderr)
        resampled = {(n, kappa): bootstrap_coverage(n, kappa) for n, kappa in ((15, 0.7), (15, 3.0), (30, 3.0))}
        print(resampled, file=sys.stderr)
        sizes = {
            (name, n): size(*case, n) for name, case in TESTS.items() for n in SIZES if n > 10 or "four" not in name
        }
    keep("small_sample_tests", pd.DataFrame({"test": name, "n": n} | row for (name, n), row in sizes.items()))
    header = [f"n = {n}" for n in SIZES]

    def rate(name, n):
        return "{rejected:.3f} ({chi-squared:.3f})".format(**sizes[name, n]) if (name, n) in sizes else ""

    publish(
        "validation.md",
        "small_samples",
        f"""How often each test rejects a true null at 5%, and in brackets how often the chi-squared null would. There are {SETS:,}
        data sets, and the Monte Carlo error is about 0.01. To save time, the simulated nulls of all the data sets are pooled, one from each.""",
        table(["test", *header], [[name, *(rate(name, n) for n in SIZES)] for name in TESTS]),
        "Coverage of the default 95% intervals, among the fits that converged. The Monte Carlo error is about 0.007.",
        table(
            ["model", *header],
            [
                [name, *(", ".join(f"{p} {v:.3f}" for p, v in covered[name, n].items()) for n in SIZES)]
                for name in INTERVALS
            ],
        ),
        f"Over {RESAMPLED} data sets, bootstrap intervals for kappa covered "
        + "; ".join(f"{value:.3f} at n = {n} and kappa {kappa:g}" for (n, kappa), value in resampled.items())
        + ".",
    )
