"""Jammalamadaka and Mangalam (2009): Tables 1 to 5, and the studies that section 4.3 describes in words."""

import numpy as np
from shared_steps import beside, failures, measured, one, publish, replicates, run, select, table

PAPER = 200
# (kappa, arc): the mean direction of mu by MLE and uncensored, then the average kappa likewise.
TABLES_1_2 = {
    (1, 1): (1.98522, 1.9853, 1.04659, 1.0464),
    (1, 3): (2.00561, 2.00331, 1.03721, 1.03091),
    (3, 1): (1.99318, 1.99461, 3.10974, 3.10108),
    (3, 3): (2.0081, 2.0065, 3.08278, 3.07627),
}
# (kappa, arc): the average deviation by MLE, midpoints and uncensored, then the maximum likewise.
TABLES_3_5 = {
    (0.1, 1): (1.08785, 1.09174, 1.07432, 3.10065, 3.10629, 3.13887),
    (0.1, 3): (1.13732, 1.16591, 1.02863, 3.0934, 3.14097, 3.00418),
    (1, 1): (0.118486, 0.118316, 0.11699, 0.47819, 0.481383, 0.468343),
    (1, 3): (0.147316, 0.147739, 0.110262, 0.567545, 0.534483, 0.40235),
    (4, 1): (0.0411071, 0.0414139, 0.0388204, 0.156435, 0.155863, 0.1573),
    (4, 3): (0.0506923, 0.0658454, 0.040262, 0.182545, 0.252105, 0.162144),
}


def tables_1_2():
    summary, columns = run("arc_censoring"), [(e, q) for q in ("mu", "kappa") for e in ("mle", "uncensored")]
    rows = []
    for (kappa, arc), printed in TABLES_1_2.items():
        found = (one(summary, kappa=kappa, arc=arc, estimator=e, quantity=q) for e, q in columns)
        rows.append([kappa, arc, *(measured(p, row, "mean", PAPER) for p, row in zip(printed, found, strict=True))])
    header = ["kappa", "arc", "mu, MLE", "mu, uncensored", "kappa, MLE", "kappa, uncensored"]
    return f"### Tables 1 and 2\n\nMean estimates, n = 100. {failures(summary)}", table(header, rows)


def tables_3_5():
    summary, names, rows = run("known_kappa"), ("mle", "midpoints", "uncensored"), []
    every, rng = replicates("known_kappa"), np.random.default_rng(0)
    for (kappa, arc), printed in TABLES_3_5.items():
        means, maxima = [], []
        for name, mean, maximum in zip(names, printed[:3], printed[3:], strict=True):
            means.append(
                measured(
                    mean, one(summary, kappa=kappa, arc=arc, estimator=name, quantity="mu"), "mean_deviation", PAPER
                )
            )
            errors = np.abs(np.angle(np.exp(1j * select(every, kappa=kappa, arc=arc)[f"{name}/mu"].dropna())))
            largest = rng.choice(errors, (2000, PAPER)).max(axis=1)
            maxima.append(beside(maximum, largest.mean(), largest.std()))
        rows.append([kappa, arc, *means, *maxima])
    header = [
        "kappa",
        "arc",
        *(f"{what}, {name}" for what in ("mean", "maximum") for name in ("MLE", "midpoints", "uncensored")),
    ]
    text = f"""### Tables 3 to 5

    Deviations of the direction, with kappa known. A maximum grows with the number of replicates, so ours is
    the expected maximum of 200. {failures(summary)}"""
    return text, table(header, rows)


def fixed_arc():
    summary, every, rows = run("fixed_arc", quick=2), replicates("fixed_arc"), []
    for name, printed in (("mle", (0.03887, 0.08949)), ("midpoints", (0.1475, 0.34939))):
        sweeps = (every[f"{name}/mu"] - 2).abs().groupby(every["replicate"])
        found = zip(printed, (sweeps.mean(), sweeps.max()), strict=True)
        rows.append([name, *(beside(p, values.mean(), values.std()) for p, values in found)])
    text = f"""### A fixed arc

    One arc of 2 radians at 36 positions, n = 10,000, kappa = 0.5: deviations over a sweep of the positions.
    The paper reuses one sample at every position, so its errors are strongly correlated, and its figure for the
    MLE is mostly that one sample's error. We draw afresh at each position. {failures(summary)}"""
    return text, table(["estimator", "mean deviation", "maximum deviation"], rows)


def in_words():
    summary, rows = run("wrong_kappa"), []
    for kappa in summary["kappa"].unique():
        mu = [one(summary, kappa=kappa, estimator=e, quantity="mu") for e in ("known", "fixed_at_1", "free", "npmle")]
        spread = [one(summary, kappa=kappa, estimator=e, quantity="kappa") for e in ("free", "npmle")]
        rows.append([kappa, *(f"{row.rmse:.3f}" for row in (*mu, *spread))])
    header = [
        "kappa",
        "mu, kappa known",
        "mu, kappa fixed at 1",
        "mu, kappa free",
        "mu, NPMLE",
        "kappa, MLE",
        "kappa, NPMLE",
    ]
    text = f"""### A wrong kappa, and no family

    The paper says, without figures, that fixing kappa wrongly hardly affects the direction, and that the
    nonparametric estimate is good but not as good. Root mean squared errors, with arcs of 3 radians, are below.
    {failures(summary)}"""
    return text, table(header, rows)


if __name__ == "__main__":
    publish("papers.md", "jammalamadaka_mangalam", *tables_1_2(), *tables_3_5(), *fixed_arc(), *in_words())
