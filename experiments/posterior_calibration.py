"""Simulation-based calibration: the truth's rank among posterior draws is uniform if the sampler is right."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from shared_steps import QUICK, keep, publish, table

import circjax as cj

REPLICATES, ROWS, KEPT, BINS = (20 if QUICK else 300), 30, 49, 10
PLACES = np.linspace(0.1, 3.9, ROWS)
CASES = {
    "censored": (cj.Sample(PLACES, width=np.resize([0, 0.5, 2, 4], ROWS), unit="radians"), cj.Model()),
    "truncated": (cj.Sample(PLACES, window=(0, 4), unit="radians"), cj.Model()),
    "spiked": (cj.Sample(PLACES, unit="radians"), cj.Model(spike=cj.Spike(0))),
}


def calibrate(name, template, model):
    truths, simulated = cj.prior_predictive(template, model, seed=1, replicates=REPLICATES)
    ranks, diverged = {parameter: [] for parameter in truths}, 0
    for j in range(REPLICATES):
        with warnings.catch_warnings(action="ignore", category=cj.FitWarning):
            found = cj.posterior(simulated[j], model, seed=j, chains=1, warmup=310, draws=10 * KEPT, progress=False)
        diverged += found.diagnostics["divergences"] > 0
        for parameter, draws in found.samples.items():
            # Directions are ranked from the point opposite the data's mean, so that no rank straddles a seam.
            origin = np.angle(np.exp(1j * simulated[j].midpoint).mean()) + np.pi
            values = np.append(draws[::10], truths[parameter][j])
            values = (values - origin) % (2 * np.pi) if parameter == "mu" else values
            ranks[parameter].append(np.sum(values[:-1] < values[-1]))
    for parameter, found_ranks in ranks.items():
        counts = np.bincount(np.array(found_ranks) * BINS // (KEPT + 1), minlength=BINS)
        result = {"ranks by tenths": " ".join(map(str, counts)), "p-value": round(stats.chisquare(counts).pvalue, 2)}
        yield {"model": name, "parameter": parameter} | result | {"runs with a divergence": diverged}


if __name__ == "__main__":
    results = pd.DataFrame(row for name, case in CASES.items() for row in calibrate(name, *case))
    keep("posterior_calibration", results)
    text = f"{REPLICATES} data sets of {ROWS} rows from the default priors. The p-value is from a chi-squared test of uniform ranks."
    publish("validation.md", "posterior_calibration", text, table(results.columns, results.values.tolist()))
