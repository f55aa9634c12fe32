"""`cross_validate` with every kind of record and model, and sun time by every route.

`test_pairs.py` holds `locate`, `log_score` and the arithmetic of quantities against the oracle in each of its cases.
"""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from combination_oracle import Case
from combination_table import FEATURES
from strictness import case as parameters

import circjax as cj

CROSS_VALIDATED = [
    ("exact", "arcs", "window", "calms", "weights", "von Mises"),
    ("bins", "effort a row", "clusters", "Smooth", "formula"),
    ("arcs", "effort log", "wrapped Cauchy", "atom", "Mobius"),
    ("exact", "wrapped normal", "smooth spike", "Linear"),
    ("bins", "cardioid", "band", "offset"),
    ("exact", "Jones-Pewsey"),
    ("exact", "Kato-Jones", "clusters"),
    ("exact", "projected normal", "smooth term"),
    ("exact", "own family", "two random effects"),
    ("exact", "own function", "random effect"),
    ("exact", "von Mises", "mixture"),
    ("exact", "von Mises", "FisherLee"),
    ("exact", "von Mises", "mobius term"),
]


def test_every_feature_is_cross_validated():
    assert set().union(*CROSS_VALIDATED) == {name for name, feature in FEATURES.items() if feature.slot != "route"}


@pytest.mark.parametrize("features", [parameters(one, usual=False) for one in CROSS_VALIDATED], ids=", ".join)
def test_cross_validation_scores_each_fold_under_a_fit_to_the_other(features):
    case = Case(features)
    given = case.simulate()
    fold, total = case.rows["clusters"] % 2, 0.0

    def part(rows):
        def own(value):
            return value[rows] if isinstance(value, np.ndarray) else value

        covariates = {name: column[rows] for name, column in given["covariates"].items()}
        return cj.Sample(**{name: own(value) for name, value in given.items()} | {"covariates": covariates})

    with warnings.catch_warnings(action="ignore", category=cj.FitWarning):  # half the rows may give a boundary estimate
        for held in (fold == 0, fold == 1):
            total += cj.fit(part(~held), case.model()).log_score(part(held)) * given["weights"][held].sum()
    found = cj.cross_validate(cj.Sample(**given), [case.model()], folds=fold)
    assert found["score"].iloc[0] == pytest.approx(total / given["weights"].sum(), abs=1e-3)


RNG, ROWS, PLACE = np.random.default_rng(0), 120, (47.8, -93.6)
FIRST = pd.Timestamp("2023-01-01", tz="UTC") + pd.to_timedelta(
    (RNG.vonmises(1.0, 2.0, ROWS) * 720 / np.pi + 1440 * 3 * np.arange(ROWS)).round(), "min"
)
LAST = FIRST + pd.to_timedelta(RNG.choice([0, 90, 400, 2000], ROWS), "min")
RECORDS = {"weights": 1 + np.arange(ROWS) % 3, "covariates": {"site": np.arange(ROWS) % 20}}


def under_jit(data):
    with jax.enable_x64(True):
        return float(jax.jit(cj.mle)(data).loglik)


ROUTES = {
    "fit": lambda data: cj.fit(data).share(18, 6).low,
    "clusters": lambda data: cj.fit(data._replace(clusters=np.arange(ROWS) // 4)).se["mu"],
    "rows picked out": lambda data: cj.fit(data[data.covariates["site"] > 2]).loglik,
    "locate": lambda data: cj.fit(data).locate()["median"].sum(),
    "cross_validate": lambda data: cj.cross_validate(data, [cj.Model()])["score"].iloc[0],
    "npmle": lambda data: cj.npmle(data).loglik,
    "a classical test": lambda data: cj.classical.rayleigh(data).statistic,
    "simulate": lambda data: cj.fit(cj.fit(data).simulate(seed=0)).loglik,
    "fit_many": lambda data: cj.fit_many(cj.fit(data).simulate(seed=0, replicates=2)).loglik[0],
    "mle under jit": under_jit,
    "posterior": lambda data: cj.posterior(data, seed=0, chains=1, warmup=300, draws=600).params["mu"],
    "a random effect": lambda data: cj.cross_validate(data, [cj.Model(mu="~ (1|site)")], 2)["score"].iloc[0],
}


@pytest.mark.parametrize("route", [parameters(name, usual=j < 7) for j, name in enumerate(ROUTES)])
def test_sun_time_shown_signed_is_the_same_as_its_hours_written_down(route):
    by_sun = cj.Sample(pd.Series(FIRST), pd.Series(LAST), unit="hours", sun=PLACE, signed=True, **RECORDS)
    ends = [cj.Sample(pd.Series(moments), unit="hours", sun=PLACE).start for moments in (FIRST, LAST)]
    width = (ends[1] - ends[0]) % 24 + 24 * ((LAST - FIRST).days > 0)
    written_down = cj.Sample(ends[0], width=width, unit="hours", **RECORDS)
    assert ROUTES[route](by_sun) == pytest.approx(
        ROUTES[route](written_down), rel=5e-3 if route == "posterior" else 1e-6
    )
