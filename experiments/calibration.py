"""Each model fitted to data simulated from itself: coverage, the bias of p, and the level of the tests."""

import warnings

import numpy as np
import numpyro.distributions as dist
from shared_steps import failures, one, publish, run, select, table

import circjax as cj
from circjax import Model, Spike, schemes

N = 200
LINK = {"mu": cj.Mobius("x")}
LINE = {"theta0": 0, "b1": 0.3, "b2": 0, "kappa": 3.5}
PLAIN = {"mu": 0.5, "kappa": 2}
ARCS, ROUNDED = schemes.random_arcs(2), schemes.rounding(np.pi / 18)
TWO = {"components": 2, "mu": [1, 4], "kappa": [3, 6], "weight": [0.6, 0.4]}
GROUPS = {"g": dist.Bernoulli(0.5)}


def with_speed(covariates):
    import jax.numpy as jnp

    return cj.VonMises(1 + 0.5 * covariates["speed"], jnp.exp(1 + 0.3 * covariates["speed"]))


def recovering(model):
    def of(truth, fitted, scheme=(), **more):
        return cj.Scenario(truth, N, {"mle": fitted}, scheme, **{"covariates": {"x": "uniform"}} | more)

    def spiked(**shape):
        return of(Model(**LINK, **LINE, spike=Spike(0, p=0.5, **shape)), Model(**LINK, spike=Spike(0, **shape)))

    def family(name, **truth):
        return of(Model(name, **truth), Model(name))

    slopes = {"mu:Intercept": 1, "mu:speed": 0.5, "kappa:Intercept": 1, "kappa:speed": 0.3}
    return {
        "censored": lambda: of(Model(**PLAIN), Model(), ARCS),
        "truncated": lambda: of(Model(**PLAIN), Model(), schemes.truncation(5.5, 3)),
        "calms, rounded": lambda: of(
            Model(**PLAIN, spike=Spike(calm=True, p=0.2)), Model(spike=Spike(calm=True)), ROUNDED
        ),
        "Möbius, atom": spiked,
        "Möbius, band": lambda: spiked(half_width=0.12),
        "Möbius, smooth spike": lambda: spiked(kappa=370),
        "two components": lambda: of(Model(**TWO), Model(components=2)),
        "formulas": lambda: of(
            with_speed,
            Model(mu="~ speed", kappa="~ speed"),
            covariates={"speed": "normal"},
            targets=slopes,
            angles=["mu:Intercept"],
        ),
        "wrapped Cauchy, censored": lambda: of(Model(cj.WrappedCauchy, mu=1, rho=0.6), Model(cj.WrappedCauchy), ARCS),
        "wrapped normal": lambda: family("WrappedNormal", mu=1, rho=0.6),
        "cardioid": lambda: family("Cardioid", mu=1, rho=0.3),
        "Jones-Pewsey": lambda: family("JonesPewsey", mu=1, kappa=1.5, psi=-0.5),
        "Kato-Jones": lambda: family("KatoJones", mu=1, gamma=0.5, rho=0.5, lam=0.3),
    }[model]()


def one_more_component(batch):
    def p_value(data, seed):
        return cj.lr_test(cj.fit(data), cj.fit(data, Model(components=2)), replicates=19, seed=int(seed)).p_value

    values = np.full(len(batch.seeds), np.nan)
    for j, seed in enumerate(batch.seeds):
        with warnings.catch_warnings(action="ignore", category=cj.FitWarning):
            try:
                values[j] = p_value(batch.data[j], seed)
            except cj.ModelError:
                continue
    return {"p_value": values}


def under_the_null(test):
    def of(truth, null, alternative, scheme=(), boundary=False, covariates=None):
        estimator = cj.estimators.lr_test(null, alternative, boundary=boundary)
        return cj.Scenario(truth, N, {"test": estimator}, scheme, covariates=covariates or {"x": "uniform"})

    by_group, band = {"mu": "~ C(g)", "kappa": "~ C(g)"}, {"at": 0, "half_width": 0.12}
    atom = Model(**LINK, spike=Spike(0))
    return {
        "uniformity, censored": lambda: of(Model(kappa=0), Model(kappa=0), Model(), ARCS),
        "equal direction, censored": lambda: of(
            Model(**PLAIN), Model(kappa="~ C(g)"), Model(**by_group), ARCS, covariates=GROUPS
        ),
        "equal concentration, censored": lambda: of(
            Model(**PLAIN), Model(mu="~ C(g)"), Model(**by_group), ARCS, covariates=GROUPS
        ),
        "p = 0, smooth spike": lambda: of(Model(**PLAIN), Model(), Model(spike=Spike(0, kappa=370)), boundary=True),
        "p = 0, band": lambda: of(
            Model(**PLAIN, spike=Spike(**band, p=0)),
            Model(spike=Spike(**band, p=0)),
            Model(spike=Spike(**band)),
            boundary=True,
        ),
        "arg(beta0 beta1) = 0": lambda: of(
            Model(**LINK, **LINE, spike=Spike(0, p=0.5)), Model(mu=cj.DownsMardia("x"), beta=0, spike=Spike(0)), atom
        ),
    }[test]()


MODELS = [
    *(
        "censored",
        "truncated",
        "calms, rounded",
        "Möbius, atom",
        "Möbius, band",
        "Möbius, smooth spike",
        "two components",
    ),
    *("formulas", "wrapped Cauchy, censored", "wrapped normal", "cardioid", "Jones-Pewsey", "Kato-Jones"),
]
TESTS = [
    "uniformity, censored",
    "equal direction, censored",
    "equal concentration, censored",
    "p = 0, smooth spike",
    "p = 0, band",
    "arg(beta0 beta1) = 0",
]

if __name__ == "__main__":
    fits = run("calibration_fits", cj.Study(recovering, {"model": MODELS}, replicates=1000, seed=2026))
    rows = []
    for model in MODELS:
        found = select(fits, model=model)
        bias = [f"{row.bias:+.4f} ({row.bias_mcse:.4f})" for row in select(found, quantity="p").itertuples()]
        coverage = ", ".join(
            f"{row.quantity} {row.coverage:.3f}" for row in found.itertuples() if row.quantity != "weight[1]"
        )
        rows.append([model, coverage, "".join(bias), found["statuses"].iloc[0]])
    tests = run("calibration_tests", cj.Study(under_the_null, {"test": TESTS}, replicates=1000, seed=2026))
    components = cj.Scenario(Model(**PLAIN), 60, {"test": one_more_component})
    bootstrap = one(
        run("calibration_components", cj.Study(components, replicates=300, seed=2026), quick=4), quantity="p_value"
    )
    levels = [[row.test, f"{row.rejection_rate:.3f} ({row.rejection_rate_mcse:.3f})"] for row in tests.itertuples()]
    levels.append(
        [
            f"one component against two, n = 60, {bootstrap.replicates} replicates",
            f"{bootstrap.rejection_rate:.3f} ({bootstrap.rejection_rate_mcse:.3f})",
        ]
    )
    publish(
        "validation.md",
        "calibration",
        f"Coverage of 95% Wald intervals at n = {N}, over {fits['replicates'].iloc[0]:,} replicates. The Monte Carlo error is about 0.007.",
        table(["model", "coverage", "bias of p (error)", "irregular fits"], rows),
        f"How often each test rejects a true null at 5%. {failures(tests)}",
        table(["test", "rejected (error)"], levels),
    )
