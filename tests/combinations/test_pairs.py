"""Every pair of features gives the right answer by every route, or is refused with a remedy."""

import warnings

import jax
import numpy as np
import pytest
from combination_oracle import BINS, CELL, CELLS, NIGHTS, NODES, Case, cells_of
from combination_table import CASES, FEATURES, REFUSED, UNIDENTIFIED, WANTED, is_penalised, pairs
from oracles import TAU, apart
from scipy import stats
from strictness import case as parameters
from strictness import exhaustive

import circjax as cj

# This one runs every time.
USUAL = [("exact", "arcs", "calms", "weights", "clusters", "von Mises", "atom", "formula", "fit_many and a study")]
# Each route has its own code for effects, so these go beyond the pairs.
FURTHER = [
    ("arcs", "Smooth", "formula", "random effect", "posterior"),
    ("arcs", "von Mises", "mixture", "formula", "random effect", "posterior"),
    ("bins", "clusters", "von Mises", "random effect", "mle under jit"),
    ("arcs", "clusters", "Smooth", "smooth term", "mle"),
]
ARC = (60.0, 150.0)
# The step of the finite differences, in standard errors.
STEP = 0.02


def moved(params, change):
    return dict(zip(params, np.array(list(params.values())) + change, strict=True))


def axes_of(cov):
    """Directions, each one standard error long, along which the estimates vary independently."""
    sizes = np.sqrt(np.diag(cov))
    variances, axes = np.linalg.eigh(cov / np.outer(sizes, sizes))
    return (sizes[:, None] * axes * np.sqrt(np.abs(variances))).T[variances > 1e-10]


def model_cov(fit):
    return np.linalg.pinv(fit.information, hermitian=True, rtol=1e-14)


def slopes(function, params, axes):
    return np.array([function(moved(params, STEP * a)) - function(moved(params, -STEP * a)) for a in axes]) / (2 * STEP)


def check_maximum(case, fit):
    """The log-likelihood, that it is at a maximum, and its curvature there."""

    def objective(params):
        return case.log_likelihood(params) - (fit.penalty * case.roughness(params) if fit.penalty else 0.0)

    assert fit.loglik == pytest.approx(case.log_likelihood(fit.params), abs=1e-3 if "random effect" in case else 1e-5)
    axes, top = axes_of(model_cov(fit)), objective(fit.params)
    ahead, behind = (np.array([objective(moved(fit.params, s * STEP * axis)) for axis in axes]) for s in (1, -1))
    np.testing.assert_allclose((ahead - behind) / (2 * STEP), 0.0, atol=5e-3)
    if "Smooth" not in case:  # its covariance allows for the choice of the penalty too
        np.testing.assert_allclose((2 * top - ahead - behind) / STEP**2, 1.0, rtol=2e-2)
    if "clusters" in case and "Smooth" not in case:
        scores = slopes(lambda params: np.log(case.row_likelihoods(params)), fit.params, axes) * case.excess(fit.params)
        totals = np.array([np.bincount(case.rows["clusters"], score) for score in scores])
        sandwich = axes.T @ np.cov(totals) @ axes * BINS
        found = np.array(list(fit.se.values())) / np.sqrt(np.diag(sandwich))
        assert found == pytest.approx(1.0, rel=5e-3)


def share(case, params, effects):
    """For each night."""
    return case.parts(params, NODES, effects)[1] @ cells_of(ARC[0], ARC[1] - ARC[0])


def at_large(case, params, function):
    """The mean over the rows and over any random effect of a function of the effect."""
    return case.mean_over_rows(sum(chance * function(one) for one, chance in zip(*case.effects(params), strict=True)))


def mean_share(case, params):
    return at_large(case, params, lambda effect: share(case, params, effect))


def check_quantities(case, fit):
    found, rest = fit.share(*ARC), fit.share(*ARC[::-1])
    # Groups at large are a rule of 64 equally likely effects.
    assert found.value == pytest.approx(mean_share(case, fit.params), rel=5e-3 if case.has_groups else 1e-6)
    gradient = slopes(lambda params: mean_share(case, params), fit.params, axes_of(fit.cov))
    assert found.se == pytest.approx(np.linalg.norm(gradient), rel=2e-2 if case.has_groups else 1e-2)
    if "calms" not in case:
        assert (found - rest).se == pytest.approx(2 * found.se, rel=1e-4)
    grid = (np.arange(3600) + 0.5) * TAU / 3600
    curve = at_large(case, fit.params, lambda effect: case.parts(fit.params, grid, effect)[0])
    assert apart(fit.peak().value, np.degrees(grid[curve.argmax()]), 360) < 0.6


def check_single_rows(case, fit):
    """`log_score` is the likelihood, and `locate` cuts each arc's mass where it says."""
    if case.has_groups:  # each row is then averaged over what is unknown of its effects, which costs a little
        gain = case.given_effects(fit.params, case.effects_of(fit, fit.values)) - fit.log_score(fit.data) * fit.n
        assert abs(gain) < 2 * NIGHTS
        return
    effects = case.effects_of(fit, fit.values) if "smooth term" in case else 0.0
    assert fit.log_score(fit.data) * fit.n == pytest.approx(case.given_effects(fit.params, effects), abs=1e-5)
    rows, places = case.rows, fit.locate(level=0.6)[["low", "median", "high"]].to_numpy()
    is_arc = (rows["width"] > 0) & (rows["weights"] > 0) & ~rows["calm"]
    masses = (case.parts(fit.params, NODES[:1], effects)[1] * case.effort())[case.night]
    masses = (masses * cells_of(rows["start"], rows["width"]))[is_arc]
    start, along = rows["start"][is_arc, None], (places - rows["start"][:, None] + 1e-9)[is_arc] % 360
    cells = (cells_of(start, edge(along / CELL) * CELL) for edge in (np.floor, np.ceil))
    before, after = ((own * masses[:, None]).sum(axis=-1) / masses.sum(axis=-1, keepdims=True) for own in cells)
    assert ((before - 1e-6 <= [0.2, 0.5, 0.8]) & (after + 1e-6 >= [0.2, 0.5, 0.8])).all()


def check_effects(case, fit):
    """Given its effects a fit has the oracle's likelihood and shares, and those are near the truth."""
    effects, found = case.effects_of(fit, fit.values), fit.share(*ARC, case.nights)
    with jax.enable_x64(True):
        own = float(cj.log_likelihood(fit.numeric, fit.distribution))
    assert own == pytest.approx(case.given_effects(fit.params, effects), abs=1e-5)
    np.testing.assert_allclose(found.value, share(case, fit.params, effects), rtol=1e-6)
    wide, truth = fit.share(*ARC, case.nights, level=0.999), share(case, case.truth, case.true_effects)
    assert np.mean((wide.low < truth) & (truth < wide.high)) >= 0.8
    if not case.has_groups:  # whatever the strengths, the unpenalised parameters are at their maximum
        assert fit.loglik == pytest.approx(own, abs=1e-5)
        axes = [np.eye(len(fit.se))[j] * se for j, (name, se) in enumerate(fit.se.items()) if is_unpenalised(name)]
        gradient = slopes(lambda params: case.given_effects(params, effects), fit.params, axes)
        np.testing.assert_allclose(gradient, 0.0, atol=2e-2)
    assert np.isfinite(fit.terms().to_numpy()).all()


def is_unpenalised(name):
    """A mixture's weights are left out too, as they cannot move one at a time."""
    return not name.startswith(("cos2", "cos3", "sin2", "sin3", "weight"))


def check_test_and_comparison(case, fit):
    """Against the model with its first parameter held 1.5 standard errors away."""
    if "Smooth" in case:
        return check_test_of_a_harmonic(case, fit.data)
    name = next(iter(fit.params))
    null = cj.fit(fit.data, case.model(**{name: fit.params[name] + 1.5 * fit.se[name]}))
    statistic = 2 * (case.log_likelihood(fit.params) - case.log_likelihood(null.params | null.fixed))
    effect, dof = 1.0, np.inf
    if "clusters" in case:
        effect, dof = fit.se[name] ** 2 / model_cov(fit)[0, 0], BINS - 1
    elif fit.numeric.weighting is not None:  # each night's total is the same, whatever its effort, and that can show
        effect, dof = fit.se[name] ** 2 / model_cov(fit)[0, 0], fit.calibration.dof
    test, table = cj.lr_test(null, fit), cj.compare({0: null, 1: fit})
    assert test.statistic == pytest.approx(statistic, abs=5e-3)
    squared, spare = statistic / effect, dof
    if case.has_groups and name.startswith(f"{case.effect_on}:"):  # as in least squares on the nights' means
        coefficients = [one for one in fit.params if one.startswith(f"{case.effect_on}:") and ":sd(" not in one]
        spare = NIGHTS - len(coefficients)
        squared = spare * np.expm1(statistic / NIGHTS)
    assert stats.t.isf(test.p_value / 2, spare) ** 2 == pytest.approx(squared, rel=1e-2, abs=5e-3)
    scale = effect * stats.t.ppf(0.975, dof) ** 2 / stats.norm.ppf(0.975) ** 2
    assert table["aic"][0] - table["aic"][1] + 2 == pytest.approx(statistic / scale, rel=1e-2, abs=5e-3)


def check_test_of_a_harmonic(case, data):
    """Without a penalty, under which the null would have to be simulated."""
    null, fit = (cj.fit(data, case.model(harmonics=count, penalty=0)) for count in (2, 3))
    at_null = dict.fromkeys(fit.params, 0.0) | null.params
    statistic = 2 * (case.log_likelihood(fit.params) - case.log_likelihood(at_null))
    test, dropped = cj.lr_test(null, fit), np.array([name not in null.params for name in fit.params])
    assert (test.df, test.statistic) == (dropped.sum(), pytest.approx(statistic, abs=5e-3))
    expected = stats.chi2.sf(statistic, test.df)
    if "clusters" in case:
        plain, robust = (cov[np.ix_(dropped, dropped)] for cov in (model_cov(fit), fit.cov))
        effects = np.linalg.eigvals(np.linalg.solve(plain, robust)).real
        dimensions = effects.sum() ** 2 / (effects**2).sum()
        expected = stats.f.sf(statistic / effects.sum(), dimensions, dimensions * (BINS - 1))
    assert np.log(test.p_value) == pytest.approx(np.log(expected), rel=1e-2, abs=1e-2)


def check_simulation(case, fit):
    """The share of calms, and the mean unit vector of the rest, against those of what could be seen."""
    middles, expected = np.exp(1j * np.radians((np.arange(CELLS) + 0.5) * CELL)), 0.0
    rule = zip(*case.effects(fit.params), strict=True) if not is_penalised(case.features) else None
    for effect, chance in rule or [(case.effects_of(fit, fit.values), 1.0)]:
        _, cells, _, calm = case.parts(fit.params, NODES[:1], effect)
        seen = cells * case.effort()
        by_night = np.column_stack([seen @ middles, np.full(NIGHTS, calm)]) / (seen.sum(axis=1) + calm)[:, None]
        expected = expected + chance * case.mean_over_rows(by_night)
    drawn = fit.simulate(seed=0, replicates=30 if "random effect" in case else 3)
    found = np.stack([np.exp(1j * np.radians(drawn.midpoint)) * drawn.directed, ~drawn.directed], axis=-1)
    independent = found.mean(axis=1) if "random effect" in case else found.reshape(-1, 2)
    error = independent.std(axis=0) / len(independent) ** 0.5
    # The middle of an arc stands for its value, which moves the mean by up to 0.02.
    assert (abs(independent.mean(axis=0) - expected) <= 4 * error + [0.02, 1e-9]).all()


def as_batch(given):
    """Of one data set, with its rows in reverse."""

    def batched(part):
        return part[None, ::-1] if isinstance(part, np.ndarray) else part

    covariates = {name: batched(column) for name, column in given["covariates"].items()}
    return cj.Sample(**{name: batched(part) for name, part in given.items()} | {"covariates": covariates})


def assert_same(fit, params, se, loglik):
    for name, value in fit.params.items():
        assert apart(params[name], value, 360) < 2e-3 * fit.se[name], name
        assert se[name] == pytest.approx(fit.se[name], rel=2e-3), name
    assert loglik == pytest.approx(fit.loglik, abs=1e-4)


def by_fit_many(case, given, fit):
    fits = cj.fit_many(as_batch(given), case.model())
    assert fits.converged.all()
    assert_same(fit, *({name: v[0] for name, v in part.items()} for part in (fits.params, fits.se)), fits.loglik[0])


def by_mle(case, given, fit, function=cj.mle):
    model, data = case.model(), cj.Sample(**given)
    if function is not cj.mle:
        model, data = model.bind(data)
    with jax.enable_x64(True):
        found = function(data, model)
        params, se = ({name: float(v) for name, v in part.items()} for part in (found.params, found.se))
        assert found.converged
    scales = {p.name: 360 / TAU if p.in_radians else 1.0 for p in fit.structure.free}
    assert_same(
        fit, *({name: v * scales[name] for name, v in part.items()} for part in (params, se)), float(found.loglik)
    )


def by_posterior(case, given, fit):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(chains disagree|effective draws|transitions diverged)")  # it is short
        posterior = cj.posterior(cj.Sample(**given), case.model(), seed=0, chains=1, warmup=60, draws=40)
    draws = [dict(zip(posterior.samples, row, strict=True)) for row in zip(*posterior.samples.values(), strict=True)]
    has_effects = fit.structure.has_effects
    effects = [case.effects_of(posterior, one) if has_effects else 0.0 for one in posterior.ensemble.members()[1:]]
    shares = [share(case, *draw) for draw in zip(draws, effects, strict=True)]
    np.testing.assert_allclose(posterior.share(*ARC, case.nights).value, np.mean(shares, axis=0), rtol=1e-5)
    if is_penalised(case.features):
        found = fit.share(*ARC, case.nights)
        assert (abs(np.mean(shares, axis=0) - found.value) < 2 * np.maximum(found.se, np.std(shares, axis=0))).all()
        return
    # Draws from the right likelihood lie below its maximum by about half a unit for each parameter.
    if "Smooth" in case:  # a penalised fit is itself below that maximum
        fit = cj.fit(fit.data, case.model(penalty=0))
    fall = fit.loglik - np.mean([case.log_likelihood(draw) for draw in draws[:: 8 if "random effect" in case else 1]])
    assert 0.1 * fit.df < fall < fit.df + 1.5


def by_study(case, given, fit):
    def on_these_data(batch):
        return cj.estimators.mle(case.model())(batch._replace(data=as_batch(given)))

    scenario = cj.Scenario(cj.VonMises(0.0, 1.0), 4, {"fit": on_these_data}, unit="degrees")
    found = scenario.analyse(cj.Study(scenario).draw())
    assert (found["fit/status"] == 0).all()
    for name, (low, high) in fit.conf_int().items():
        for key, value in {name: fit.params[name], f"{name}.low": low, f"{name}.high": high}.items():
            assert apart(found[f"fit/{key}"], value, 360).max() < 1e-2 * fit.se[name], key


ROUTES = {
    "fit_many and a study": [by_fit_many, by_study],
    "mle": [by_mle],
    "mle under jit": [lambda *arguments: by_mle(*arguments, jax.jit(lambda data, model: cj.mle(data, model)))],
    "posterior": [by_posterior],
}


def test_every_pair_has_a_case():
    assert set().union(*map(pairs, CASES)) == WANTED
    assert {name for name, feature in FEATURES.items() if feature.slot == "route"} == set(ROUTES)


@pytest.mark.parametrize(
    "features", [parameters(one, usual=one in USUAL) for one in USUAL + FURTHER + CASES], ids=", ".join
)
def test_a_case(features, monkeypatch):
    # These searches run for longer than they compile, so their programs are optimised as they are for users.
    jax.devices()
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    case = Case(features)
    given = case.simulate()
    fit = cj.fit(cj.Sample(**given), case.model())
    checks = [check_effects] if is_penalised(features) else [check_maximum, check_quantities, check_test_and_comparison]
    # With penalised random effects, simulated rows have effects that the oracle has no rule for.
    checks += [] if is_penalised(features) and case.has_groups else [check_simulation]
    for check in (*checks, check_single_rows):
        check(case, fit)
    for route in next(ROUTES[name] for name in features if name in ROUTES):
        route(case, given, fit)


@pytest.mark.parametrize("pair", REFUSED, ids=", ".join)
def test_a_pair_that_is_refused(pair):
    features = (
        (*pair, "exact") if any(FEATURES[name].slot == "family" for name in pair) else (*pair, "exact", "von Mises")
    )
    case, given = Case(features), Case([*(n for n in features if FEATURES[n].slot != "family"), "von Mises"]).simulate()
    routes = [cj.posterior] if "posterior" in pair else [cj.fit, cj.fit_many, cj.mle]
    for route in routes:
        with pytest.raises(cj.CircjaxError, match=REFUSED[pair]):
            data = as_batch(given) if route is cj.fit_many else cj.Sample(**given)
            route(data, case.model(), **({"seed": 0} if route is cj.posterior else {}))


@exhaustive
@pytest.mark.parametrize("pair", UNIDENTIFIED, ids=", ".join)
def test_a_pair_whose_parameters_cannot_be_told_apart(pair):
    case = Case((*pair, "exact"))
    with pytest.warns(cj.FitWarning, match="simpler model"):
        fit = cj.fit(cj.Sample(**case.simulate()), case.model())
    assert not fit.converged
    assert fit.loglik == pytest.approx(case.log_likelihood(fit.params), abs=1e-5)
