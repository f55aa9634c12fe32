"""Markov's observed-range CDF against the NPMLE, as intervals widen. The paper gives no numbers."""

import numpy as np
from scipy import stats
from shared_steps import one, publish, run, table

import circjax as cj

# Values near 50 on a circle of 100 never wrap, so both estimators see data on the line.
PERIOD, KAPPA = 100.0, (100 / (2 * np.pi)) ** 2
AT = 50 + np.linspace(-3, 3, 61)
TRUE_CDF = stats.vonmises.cdf((AT - 50) * 2 * np.pi / PERIOD, KAPPA)
WIDTHS, SIZES = [0.5, 1, 2, 4], [100, 2000]


def largest_errors(batch):
    sets = [batch.data[j] for j in range(len(batch.data))]
    curves = {
        "observed_range": [cj.observed_range.cdf(data.start, data.start + data.width, at=AT) for data in sets],
        "npmle": [cj.npmle(data, "right").cdf(AT) for data in sets],
    }
    return {name: np.abs(np.array(found) - TRUE_CDF).max(axis=1) for name, found in curves.items()}


def scenario(n, width):
    return cj.Scenario(
        cj.Model(mu=50, kappa=KAPPA), n, {"error": largest_errors}, cj.schemes.intervals(width), unit=PERIOD
    )


if __name__ == "__main__":
    summary = run(
        "observed_range", cj.Study(scenario, {"n": SIZES, "width": WIDTHS}, replicates=200, seed=2011), quick=10
    )
    columns = [(n, name) for n in SIZES for name in ("observed_range", "npmle")]
    rows = [[w, *(f"{one(summary, n=n, width=w, quantity=name).mean:.3f}" for n, name in columns)] for w in WIDTHS]
    publish(
        "papers.md",
        "markov",
        f"""The mean of the largest error in the CDF, for nearly normal data with standard deviation 1, each value known to
        an interval laid over it at random. Monte Carlo errors are at most {summary["mean_mcse"].max():.3f}.""",
        table(
            ["width", *(f"n = {n:,}, {name.replace('_', ' ').replace('npmle', 'NPMLE')}" for n, name in columns)], rows
        ),
        """The observed-range estimate is the smoother, and so the better in small samples with narrow intervals. It sees only
        three counts, so its bias stays however large the sample: with wide intervals or many rows, use the NPMLE.""",
    )
