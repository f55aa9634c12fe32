"""Jha and Biswas (2017): Tables 1 to 4, the sweeps of section 4, and section 5 on simulated data."""

import matplotlib.pyplot as plt
import numpy as np
from shared_steps import beside, failures, measured, one, publish, replicates, run, save, select, table

import circjax as cj

PAPER = 10_000
LINK = cj.Mobius("x")
SMOOTH = cj.Model(mu=LINK, spike=cj.Spike(0, kappa=370))
CAUCHY = cj.Model(cj.WrappedCauchy, mu=LINK, spike=cj.Spike(0, rho=0.999))
BETA1 = {"0.3": (0.3, 0.0), "0.3i": (0.0, 0.3), "minus 0.3": (-0.3, 0.0)}

# Means of b1, b2, p and kappa, then the circular mean and variance of theta0.
TABLE_1 = {
    (35, "0.3"): (0.289, 0.002, 0.515, 4.824, -0.002, 0.014),
    (35, "0.3i"): (-0.007, 0.302, 0.508, 4.815, 0.003, 0.013),
    (35, "minus 0.3"): (-0.302, 0.0, 0.507, 4.795, 0.002, 0.014),
    (70, "0.3"): (0.290, 0.001, 0.514, 4.053, 0.001, 0.006),
    (70, "0.3i"): (-0.008, 0.302, 0.508, 4.064, 0.004, 0.006),
    (70, "minus 0.3"): (-0.304, 0.0, 0.505, 4.041, 0.0, 0.001),
}
TABLE_4 = {
    (35, 100): (0.279, -0.001, 0.525, 4.925, 0.003, 0.014),
    (35, 200): (0.284, 0.002, 0.519, 4.856, 0.001, 0.014),
    (35, 300): (0.288, 0.0, 0.516, 4.818, -0.002, 0.013),
    (35, 370): (0.289, 0.002, 0.515, 4.824, -0.002, 0.014),
    (70, 100): (0.283, 0.0, 0.524, 4.121, 0.001, 0.006),
    (70, 200): (0.286, -0.001, 0.519, 4.081, 0.002, 0.006),
    (70, 300): (0.289, 0.0, 0.517, 4.053, -0.001, 0.006),
    (70, 370): (0.290, 0.001, 0.514, 4.053, 0.001, 0.006),
}
# Means of omega, p and kappa, then the circular means and variances of alpha and beta.
TABLE_2 = {
    (35, 0.25): (0.256, 0.523, 4.863, 0.001, 0.022, -0.001, 0.029),
    (35, 0.5): (0.498, 0.516, 4.956, -0.002, 0.068, -0.002, 0.078),
    (35, 0.75): (0.711, 0.512, 4.876, -0.009, 0.217, -0.010, 0.225),
    (70, 0.25): (0.258, 0.524, 3.988, 0.001, 0.006, -0.001, 0.012),
    (70, 0.5): (0.507, 0.516, 4.042, -0.003, 0.026, -0.003, 0.032),
    (70, 0.75): (0.738, 0.512, 4.048, 0.005, 0.142, 0.006, 0.148),
}
# The wrapped Cauchy model's CRPS, then the von Mises model's.
TABLE_3 = {
    (35, "kappa 1.5"): (5.902, 3.561),
    (35, "kappa 3.5"): (6.401, 4.001),
    (35, "rho 0.5"): (5.877, 3.469),
    (35, "rho 0.65"): (6.493, 3.667),
    (70, "kappa 1.5"): (10.105, 6.927),
    (70, "kappa 3.5"): (11.786, 7.759),
    (70, "rho 0.5"): (9.775, 6.621),
    (70, "rho 0.65"): (11.974, 7.077),
}


def scenario(estimators, n=70, p=0.5, family=cj.VonMises, holdout=0, **given):
    """The paper's worst case: the data have a true atom at 0, and the model a smooth spike."""
    truth = cj.Model(
        family, mu=LINK, **{"theta0": 0, "b1": 0.3, "b2": 0} | ({} if "rho" in given else {"kappa": 3.5}) | given
    )
    return cj.Scenario(
        truth, n, estimators, cj.schemes.spike(p), covariates={"x": "uniform"}, targets={"p": p}, holdout=holdout
    )


def compare(name, summary, printed, keys, means, angles):
    every, rows = replicates(name), []
    for setting, values in printed.items():
        where = dict(zip(keys, setting, strict=True))
        measures = [(q, "mean") for q in means] + [(q, m) for q in angles for m in ("mean", "circular_variance")]
        cells = [
            measured(v, one(summary, **where, quantity=q), m, PAPER) for v, (q, m) in zip(values, measures, strict=True)
        ]
        capped = select(every, **where)["smooth/kappa"].dropna().clip(upper=10)
        cells.insert(
            len(means),
            beside(values[len(means) - 1], capped.mean(), capped.std() * np.sqrt(1 / PAPER + 1 / len(capped))),
        )
        rows.append([*setting, *cells])
    return table(
        [*keys, *means, "kappa, capped", *(f"{q}{what}" for q in angles for what in ("", ", variance"))], rows
    ), failures(summary)


def tables():
    def table_1(n, beta1):
        return scenario({"smooth": SMOOTH}, n, b1=BETA1[beta1][0], b2=BETA1[beta1][1])

    mobius = (["b1", "b2", "p", "kappa"], ["theta0"])
    first = run("spike_mobius", cj.Study(table_1, {"n": [35, 70], "beta1": list(BETA1)}, replicates=PAPER, seed=2017))
    return (
        """### Tables 1, 2 and 4

        The truth is p = 0.5 and kappa = 3.5. The smooth spike takes in some values of the main component, which is
        why p comes out too high; the atom and band models [have no such bias](validation.md). At n = 35 the mean of
        kappa is pulled up by a few very large estimates. The printed means of Tables 1 and 4 follow once estimates are
        capped at 10, which the paper does not mention and circjax does not do. Table 2's follow without the cap.
        Our search is global, so now and then the best maximum is far from the truth. That is the likely cause of the wider
        variances in Table 2, where alpha is barely defined as omega nears 1. The variance of 0.001 in Table 1 looks like a
        misprint beside its neighbours.""",
        "**Table 1**",
        *compare("spike_mobius", first, TABLE_1, ["n", "beta1"], *mobius),
        "**Table 2**",
        *compare(
            "spike_downs_mardia",
            run("spike_downs_mardia"),
            TABLE_2,
            ["n", "omega"],
            ["omega", "p", "kappa"],
            ["alpha", "beta"],
        ),
        "**Table 4**",
        *compare("spike_concentration", run("spike_concentration"), TABLE_4, ["n", "kappa0"], *mobius),
    )


def table_3():
    def forecasts(n, errors):
        name, value = errors.split()
        estimators = {"cauchy": cj.estimators.crps(CAUCHY), "von_mises": cj.estimators.crps(SMOOTH)}
        family = cj.VonMises if name == "kappa" else cj.WrappedCauchy
        return scenario(estimators, n, family=family, holdout=2 * n // 5, **{name: float(value)})

    grid = {"n": [35, 70], "errors": ["kappa 1.5", "kappa 3.5", "rho 0.5", "rho 0.65"]}
    summary = run("spike_crps", cj.Study(forecasts, grid, replicates=PAPER, seed=2017))
    rows = [
        [
            n,
            errors,
            *(
                measured(v, one(summary, n=n, errors=errors, estimator=e), "mean", PAPER)
                for v, e in zip(values, ("cauchy", "von_mises"), strict=True)
            ),
        ]
        for (n, errors), values in TABLE_3.items()
    ]
    text = f"""### Table 3

    The CRPS summed over 0.4 n new rows. The printed values cannot be right: at n = 35 the true model itself scores
    6.65 (kappa 1.5) and 5.52 (kappa 3.5) on average, and no forecast does better. The two fitted models score almost
    alike. {failures(summary)}"""
    return text, table(["n", "true errors", "wrapped Cauchy model", "von Mises model"], rows)


def sweeps():
    changes = ["n=35", "n=70", "n=200", "theta0=1.5708", "theta0=3.1416", "p=0.1", "p=0.3", "kappa=1.5", "kappa=10"]
    powers = ["p=0", "p=0.02", "p=0.05", "p=0.1", "theta0=0", "theta0=0.5", "theta0=1.5708", "theta0=3.1416"]

    def changed(change, estimators):
        name, value = change.split("=")
        return scenario(estimators, **{name: int(value) if name == "n" else float(value)})

    def tested(change):
        no_spike, through_zero = (cj.Model(mu=LINK), cj.Model(mu=cj.DownsMardia("x"), beta=0, spike=SMOOTH.spikes))
        about_p = change.startswith("p")
        return changed(
            change, {"test": cj.estimators.lr_test(no_spike if about_p else through_zero, SMOOTH, boundary=about_p)}
        )

    errors = run(
        "spike_sweeps",
        cj.Study(lambda change: changed(change, {"smooth": SMOOTH}), {"change": changes}, replicates=1000, seed=2017),
    )
    power = run("spike_power", cj.Study(tested, {"change": powers}, replicates=1000, seed=2017))
    rows = []
    for change in changes:
        found = {q: one(errors, change=change, quantity=q) for q in ("p", "b1", "theta0")}
        rows.append([change, f"{found['p'].bias:+.3f}", *(f"{row.rmse:.3f}" for row in found.values())])
    rates = [
        ["p = 0" if row.change.startswith("p") else "arg(beta0 beta1) = 0", row.change, f"{row.rejection_rate:.3f}"]
        for row in power.itertuples()
    ]
    return (
        f"""### The sweeps of section 4

        The paper gives these in words: the approximation improves with n, with kappa, and as theta0 moves away from the
        spike. Each row changes one thing from n = 70, beta1 = 0.3, theta0 = 0, kappa = 3.5, p = 0.5. {failures(errors)}""",
        table(["change", "bias of p", "RMSE of p", "RMSE of b1", "RMSE of theta0"], rows),
        f"Rejection rates of the two tests at 5%. {failures(power)}",
        table(["null", "truth", "rejected"], rates),
    )


def section_5():
    printed = {"theta0": -1.067, "b1": -0.472, "b2": 0.607, "kappa": 2.208}
    data = cj.Study(scenario({"smooth": SMOOTH}, 37, p=0.33, **printed), seed=2017).draw().data[0]
    fits = {"spike": cj.fit(data, SMOOTH), "no spike": cj.fit(data, cj.Model(mu=LINK))}
    fit, tests = fits["spike"], (cj.spike_test(fits["spike"]), cj.mobius_test(fits["spike"]))
    values = fit.params | {"theta0": np.angle(np.exp(1j * fit.params["theta0"]))}
    rows = [
        [name, value, f"{values[name]:.3f} ({fit.se[name]:.3f})"] for name, value in (printed | {"p": 0.33}).items()
    ]
    rows += [
        [f"test of {name}", value, f"{t.statistic:.1f}, p = {t.p_value:.1g}"]
        for name, value, t in zip(("p = 0", "arg(beta0 beta1) = 0"), (39.482, 122.024), tests, strict=True)
    ]
    rows += [
        [f"AIC, {name}", value, f"{fits[name].aic:.1f}"] for name, value in zip(fits, (60.871, 98.352), strict=True)
    ]
    rows += [
        [f"mean CRPS, {name}", value, f"{cj.crps(fits[name]).mean():.3f}"]
        for name, value in zip(fits, (0.128, 0.452), strict=True)
    ]
    figure = plt.figure(figsize=(9, 8.6), layout="constrained")
    for j, (name, found) in enumerate(fits.items(), 1):
        cj.plots.qq(data, found.simulate(seed=0, replicates=100), figure.add_subplot(2, 2, j)).set_title(
            f"Simulated data, {name}"
        )
        cj.plots.spokes(data, found.predict()["mu"], figure.add_subplot(2, 2, 2 + j, projection="polar"))
    return (
        """### Section 5, on simulated data

        The 37 cataract records are not public. This is the same analysis of one sample **simulated** from the printed
        estimates, with a uniform covariate, so the columns need not agree. The printed statistic of 39.482 has a p-value of
        1.7e-10 under the half-and-half null, not 0.013, and the printed BICs do not follow from the AICs.""",
        table(["", "printed, real data", "ours, simulated data"], rows),
        f"![QQ and spoke plots of the simulated data]({save(figure, 'spike_checks')})",
    )


if __name__ == "__main__":
    publish("papers.md", "jha_biswas", *tables(), *table_3(), *sweeps(), *section_5())
