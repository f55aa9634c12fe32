"""Fit hostile data sets twice, the second time with every covariate on another scale and the levels relabelled."""

import warnings

import numpy as np
from hostile_cases import Case, Design
from shared_steps import QUICK, publish, table

import circjax as cj

SETS, SEED = 4 if QUICK else 200, 1
FORMULAS = {
    "slope": {"mu": "~ x"},
    "two slopes": {"mu": "~ x + z"},
    "groups and slope": {"mu": "~ C(g) + x"},
    "circ": {"mu": "~ circ(angle)"},
    "mobius": {"mu": cj.Mobius("angle")},
    "linear": {"mu": cj.Linear("day")},
    "concentration": {"kappa": "~ far"},
    "group concentration": {"kappa": "~ C(g)"},
}


def recoded(covariates):
    """Numbers shifted by a thousand standard deviations and multiplied by -3600, angles rotated, levels reordered."""
    numbers = {name: covariates[name] for name in ("x", "z", "far", "day")}
    return {name: -3600 * (values + 1000 * values.std()) for name, values in numbers.items()} | {
        "angle": (covariates["angle"] + 2.2) % (2 * np.pi),
        "g": np.select([covariates["g"] == "a", covariates["g"] == "b"], ["z", "a"], "m"),
    }


def both_fits(form, sizes):
    design, model = Design("VonMises", form, "none", "exact", sizes), cj.Model(**FORMULAS[form])
    with warnings.catch_warnings(action="ignore", category=cj.DataWarning):
        batches = (Case(design, np.random.default_rng(SEED)).batch(SETS, change)[0] for change in (dict, recoded))
        return [cj.fit_many(data, model) for data in batches]


def row(form):
    pairs = [both_fits(form, sizes) for sizes in ((5, 32), (33, 128))]
    changed = sum(np.sum(first.status != second.status) for first, second in pairs)
    gaps = np.concatenate([abs(first.loglik - second.loglik)[first.converged] for first, second in pairs])
    ((name, given),) = FORMULAS[form].items()
    written = f'"{given}"' if isinstance(given, str) else f'{type(given).__name__}("{given.covariate}")'
    return [f"`{name}={written}`", len(gaps), changed, np.sum(gaps > 1e-6), f"{gaps.max():.0e}"]


if __name__ == "__main__":
    publish(
        "validation.md",
        "invariance",
        f"""Each von Mises model is fitted to {2 * SETS} data sets of 5 to 128 rows, and again with numbers shifted by a thousand
        standard deviations and multiplied by -3600, circular covariates rotated, and levels put in another order.""",
        table(
            ["model", "converged", "status changed", "maximum changed", "largest change in log-likelihood"],
            map(row, FORMULAS),
        ),
    )
