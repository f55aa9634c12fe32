"""The size of a test, and the coverage of an interval, when only a few of 20 clusters are treated. Simulated data."""

import warnings

import numpy as np
import pandas as pd
from shared_steps import QUICK, keep, publish, table

import circjax as cj

REPLICATES, CLUSTERS, KAPPA, SPREAD = (8 if QUICK else 1000), 20, 4.0, 0.4


def outcomes(treated, rng):
    """Clusters of 3 to about 15 rows share a rotation, and the treatment does nothing."""
    site = np.repeat(np.arange(CLUSTERS), 3 + rng.poisson(5, CLUSTERS))
    angles = rng.vonmises(1 + rng.normal(0, SPREAD, CLUSTERS)[site], KAPPA)
    data = cj.Sample(angles, unit="radians", covariates={"treated": site < treated}, clusters=site)
    null, fit = cj.fit(data), cj.fit(data, cj.Model(mu="~ C(treated)"))
    low, high = fit.conf_int()["mu:C(treated)[T.True]"]
    try:
        rejected = cj.lr_test(null, fit).p_value < 0.05
    except cj.ModelError:
        return {"refused": True}
    return {"refused": False, "rejected at 5%": rejected, "no effect covered": low > high or low == 0}


if __name__ == "__main__":
    warnings.simplefilter("ignore", cj.CircjaxWarning)
    generator = np.random.default_rng(2002)
    rates = pd.DataFrame(
        {
            f"{treated} treated": pd.DataFrame(
                outcomes(treated, generator) for _ in range(REPLICATES // (10 if treated == 1 and not QUICK else 1))
            ).mean()
            for treated in (1, 2, 3, 6)
        }
    )
    keep("few_treated_clusters", rates.rename_axis("outcome").reset_index())
    rows = [[name, *("" if np.isnan(v) else f"{v:.3f}" for v in row)] for name, row in rates.iterrows()]
    publish(
        "validation.md",
        "few_treated_clusters",
        f"""`lr_test` and the 95% Wald interval for a treatment that does nothing, in {CLUSTERS} clusters of about 8 rows, over {REPLICATES:,}
        data sets (a tenth as many for one treated cluster).""",
        table(["", *rates.columns], rows),
    )
