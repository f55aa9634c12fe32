"""On concentrated simulated data, a slope's estimate, error and power beside those of a linear mixed model in NumPy."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats
from shared_steps import QUICK, keep, publish, table

import circjax as cj

SEED = 2027
NOISE, SD_OF_INTERCEPTS, SD_OF_SLOPES = 0.2, 0.3, 0.1
UNEQUAL = np.repeat(np.arange(20), [1, 2, 3, 6, 12] * 4)
EQUAL = np.repeat(np.arange(16), 6)
# The data sets, formula, groups, whether x is the group's, random columns, slope, and degrees of freedom of the t test.
DESIGNS = {
    "No groups": (400, "~ x", UNEQUAL, False, 0, 0.05, 94),
    "A covariate of the rows, 20 groups of 1 to 12": (400, "~ x + (1|g)", UNEQUAL, False, 1, 0.055, 75),
    "A covariate of those groups": (400, "~ x + (1|g)", UNEQUAL, True, 1, 0.19, 18),
    "Random slopes, 16 groups of 6": (100, "~ x + (x|g)", EQUAL, False, 2, 0.09, 15),
}


def by_reml(y: np.ndarray, design: np.ndarray, group: np.ndarray, width: int) -> tuple[float, float]:
    """The slope and its error, where the first `width` columns have random effects with any covariance."""
    same_group, lower = group[:, None] == group, np.tril_indices(width)

    def profiled(entries: np.ndarray) -> tuple[float, float, float]:
        root = np.zeros((width, width))
        root[lower] = entries
        loadings = design[:, :width] @ root
        covariance = np.eye(len(y)) + same_group * (loadings @ loadings.T)
        weighted = np.linalg.solve(covariance, np.column_stack([design, y]))
        information = design.T @ weighted[:, :-1]
        beta = np.linalg.solve(information, design.T @ weighted[:, -1])
        variance = (y - design @ beta) @ weighted[:, -1] / (len(y) - 2)
        deviance = (
            np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1] + (len(y) - 2) * np.log(variance)
        )
        return deviance, beta[1], np.sqrt(variance * np.linalg.inv(information)[1, 1])

    start = np.eye(width)[lower]
    best = optimize.minimize(lambda entries: profiled(entries)[0], start, method="BFGS").x if width else start
    return profiled(best)[1:]


def one_set(rng: np.random.Generator, formula, group, is_of_groups, width, slope, dof) -> dict[str, float]:
    x = rng.normal(size=len(group))
    design = np.column_stack([np.ones(len(group)), x[group] if is_of_groups else x])
    effects = rng.normal(size=(len(group), 2)) * [SD_OF_INTERCEPTS, SD_OF_SLOPES]
    y = slope * design[:, 1] + np.sum((design * effects[group])[:, :width], axis=1) + rng.normal(0, NOISE, len(group))

    covariates = {"x": design[:, 1], "g": group}
    fit = cj.fit(cj.Sample(y % (2 * np.pi), unit="radians", covariates=covariates), cj.Model(mu=formula))
    their_slope, their_error = by_reml(y, design, group, width)
    return {
        "gap": abs(fit.params["mu:x"] - their_slope) / their_error,
        "slope": fit.params["mu:x"],
        "their slope": their_slope,
        "error": fit.se["mu:x"] / their_error,
        "power": fit.terms()["p_value"]["mu:x"] <= 0.05,
        "their power": 2 * stats.t.sf(abs(their_slope) / their_error, dof) <= 0.05,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", cj.CircjaxWarning)
    rows = []
    for number, (name, (count, *design)) in enumerate(DESIGNS.items()):
        rng, count = np.random.default_rng([SEED, number]), 3 if QUICK else count
        mean = pd.DataFrame(one_set(rng, *design) for _ in range(count)).astype(float).mean()
        ratios = mean["slope"] / mean["their slope"], mean["gap"], mean["error"]
        rows.append([name, count, *(f"{one:.3f}" for one in (*ratios, mean["power"], mean["their power"]))])
        print(rows[-1], flush=True)
    header = ["design", "sets", "slopes", "gap", "errors", "power", "power of the LMM"]
    keep("linear_mixed_model", pd.DataFrame(rows, columns=header))
    publish(
        "validation.md",
        "linear_mixed_model",
        f"""The rows scatter by {NOISE} radians, so the same numbers can be given to a linear mixed model (LMM), fitted by REML with a t
        test. `slopes` and `errors` are ours over its, and `gap` is the mean distance between the two slopes in standard errors.""",
        table(header, rows),
    )
