"""Coverage and test size when rows come in clusters, on simulated data with a rotation shared within each."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special
from shared_steps import QUICK, keep, publish, table

import circjax as cj

REPLICATES, KAPPA, SPREAD, MEAN_SIZE = (8 if QUICK else 500), 4.0, 0.4, 8


def ratio(kappa):
    return special.i1e(kappa) / special.i0e(kappa)


# What a single von Mises estimates, when the clusters' rotations are left in the rows.
POOLED_KAPPA = optimize.brentq(lambda kappa: ratio(kappa) - ratio(KAPPA) * np.exp(-(SPREAD**2) / 2), 0.1, 50)


def clustered(count, rng, uniform=False):
    site = np.repeat(np.arange(count), 3 + rng.poisson(MEAN_SIZE - 3, count))
    turn = rng.uniform(0, 2 * np.pi, count) if uniform else rng.normal(0, SPREAD, count)
    covariates = {"site": site, "side": site % 2}
    return cj.Sample(
        rng.vonmises(1 + turn[site], KAPPA) % (2 * np.pi), unit="radians", covariates=covariates, clusters=site
    )


def outcomes(count, rng, with_effect):
    data = clustered(count, rng)
    fit, plain = cj.fit(data), data._replace(clusters=None)
    ends = fit.conf_int()
    found = {
        "mu covered": ends["mu"][0] < 1 < ends["mu"][1],
        "kappa covered": ends["kappa"][0] < POOLED_KAPPA < ends["kappa"][1],
        "mu covered, ignoring the clusters": np.prod(np.subtract(cj.fit(plain).conf_int()["mu"], 1)) < 0,
        "equal directions rejected": cj.group_test(data, "side").p_value < 0.05,
        "uniformity rejected": cj.uniformity_test(clustered(count, rng, uniform=True)).p_value < 0.05,
    }
    if with_effect:
        low, high = cj.fit(plain, cj.Model(mu="~ (1|site)")).conf_int()["mu:Intercept"]
        found["mu covered, with a random effect"] = low < 1 < high
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", cj.CircjaxWarning)
    generator = np.random.default_rng(1984)
    rates = pd.DataFrame(
        {
            f"{count} clusters": pd.DataFrame(outcomes(count, generator, j % 2 == 0) for j in range(REPLICATES))
            .astype(float)
            .mean()
            for count in (15, 50)
        }
    )
    keep("clustered_designs", rates.rename_axis("outcome").reset_index())
    publish(
        "validation.md",
        "clustered_designs",
        f"""95% intervals and 5% tests, over {REPLICATES} data sets (half as many for the random effect). Clusters hold {MEAN_SIZE} rows on
        average, with kappa {KAPPA:g} around a rotation of standard deviation {SPREAD} radians.""",
        table(["", *rates.columns], [[name, *(f"{v:.3f}" for v in row)] for name, row in rates.iterrows()]),
    )
