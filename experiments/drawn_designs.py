"""Whole designs drawn at random, and their data, simulated in NumPy. `rebuild(seed, number)` gives one of them.

A row's angle has one of three families about the direction

    mu = centre + fixed terms + group's intercept + group's slope * z + cluster's rotation,

where z = (x - median of x) / (interquartile range of x). The fitted model holds all of these but the last.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

import circjax as cj

TAU = 2 * np.pi
IN_CONCENTRATION = "x in concentration"
LENGTHS = {"none": (0.0, 0.0), "weak": (0.1, 0.25), "moderate": (0.5, 0.7), "strong": (0.9, 0.99)}
FACTORS = {
    "family": ("VonMises", "WrappedCauchy", "WrappedNormal"),
    "terms": ("x", "C(h)", "x*C(h)", "circ(a)", "s(x)", IN_CONCENTRATION),
    "signal": tuple(LENGTHS),
    "groups": ("none", "1 to 3 rows", "about 10 rows", "very unequal", "random slopes"),
    "covariate": ("independent rows", "of the row", "of the group"),
    "skew": ("uniform", "normal", "lognormal 1", "lognormal 2"),
    "clusters": ("none", "30 equal", "10 equal", "one large", "the groups"),
    "record": ("exact", "rounded", "censored", "window"),
    "rows": ("40 to 128", "129 to 400"),
    "effect": ("absent", "present"),
}
OF_MODEL = ("family", "terms", "groups", "record", "rows")
SETS_A_MODEL = 80
"""So many numbers in a row share the factors `OF_MODEL`, since compiling costs ten times as much as a fit. Costly models
use only the first few: see `is_afforded`."""
SLOW_KEPT = 0.2
"""The share that is kept of the models that take seconds to fit: those of `is_slow`."""
NONCENTRALITY = 6.0
"""Gives a 5% test a power of 0.69 on one degree of freedom, and 0.58 on two."""
LARGEST_TURN = 1.5
"""The cap on an effect in mu, in radians. Weak signals reach it, and so have less power."""
WINDOW_WIDTH = 0.75 * TAU
WINDOW_CELLS = 8192

Levels = dict[str, str]
Columns = dict[str, np.ndarray]


class Truth(NamedTuple):
    """What the fit should find. A value that is None or left out has no truth in this design."""

    term: str
    """The tested term, as `Fit.terms` names it."""
    coefficients: dict[str, float]
    """The tested coefficients."""
    places: Columns
    """Covariates, without a group, at which to ask for predictions."""
    directions: np.ndarray | None
    """mu at `places`."""
    slope: float | None
    """d mu / dx, averaged over the rows."""
    concentration: float | None
    """kappa or rho. If it has a formula, its value at the median of x, which is then `places`."""
    deviations: dict[str, float]
    """The standard deviations of the random effects."""


class Design(NamedTuple):
    data: cj.Sample
    model: cj.Model
    truth: Truth
    levels: Levels


class Layout(NamedTuple):
    """The rows before any angle is drawn. Without groups or clusters, each row is its own."""

    group: np.ndarray
    cluster: np.ndarray
    covariates: Columns
    z: np.ndarray
    median: float
    bulk: float
    """The interquartile range of x."""


class Spreads(NamedTuple):
    """The standard deviations of the normal effects, in radians, which are 0 for those that are absent."""

    intercept: float
    slope: float
    correlation: float
    rotation: float


def concentration_name(family: str) -> str:
    return "kappa" if family == "VonMises" else "rho"


def has_rotations(levels: Levels) -> bool:
    return levels["clusters"] not in ("none", "the groups")


def draw_levels(of_model: np.random.Generator, rng: np.random.Generator) -> Levels:
    """A level of each factor, drawn independently, and drawn again where it cannot go with the others.

    The factors that decide what a fit compiles are drawn by `of_model`.
    """
    levels = {
        factor: str((of_model if factor in OF_MODEL else rng).choice(choices)) for factor, choices in FACTORS.items()
    }
    levels["covariate"] = str(rng.choice(["of the row", "of the group"]))
    levels["clusters"] = str(rng.choice(["none", "30 equal", "10 equal", "one large"]))

    if levels["groups"] == "random slopes":
        levels["terms"] = str(of_model.choice(["x", "x*C(h)", "s(x)"]))
        levels["covariate"] = "of the row"
    # Only the smallest groups are many and even enough to be joined into clusters of given sizes.
    if levels["clusters"] != "none" and levels["groups"] not in ("none", "1 to 3 rows"):
        levels["clusters"] = "the groups"
    if levels["groups"] == "none" and levels["clusters"] == "none":
        levels["covariate"] = "independent rows"
    # Through a window, a rotation that no effect absorbs would bias the direction.
    while levels["record"] == "window" and has_rotations(levels) and levels["groups"] == "none":
        levels["record"] = str(rng.choice(FACTORS["record"]))
    return levels


def is_slow(levels: Levels) -> bool:
    """Whether the quadrature over its groups has many nodes, or costly ones."""
    if levels["groups"] == "none":
        return False
    has_slopes, has_arcs = levels["groups"] == "random slopes", levels["record"] != "exact"
    if levels["family"] == "VonMises":
        return has_slopes and has_arcs
    return has_slopes or has_arcs


def is_afforded(levels: Levels, number: int) -> bool:
    """Whether the experiment runs this design."""
    place = number % SETS_A_MODEL
    if is_slow(levels):
        return place < 8
    return place < {"none": SETS_A_MODEL, "random slopes": 30}.get(levels["groups"], 40)


def levels_of(seed: int, number: int) -> Levels:
    """A design's levels, without the cost of its data."""
    of_model = np.random.default_rng([seed, number // SETS_A_MODEL, 1])
    while True:
        levels = draw_levels(of_model, np.random.default_rng([seed, number, 2]))
        if not is_slow(levels) or of_model.random() < SLOW_KEPT:
            return levels


def draw_row_count(rng: np.random.Generator, levels: Levels) -> int:
    """A number in the level's range, narrowed to what the groups and clusters need."""
    fewest, most = (40, 128) if levels["rows"] == "40 to 128" else (129, 400)
    if levels["groups"] in ("about 10 rows", "random slopes"):
        fewest = max(fewest, 112)
        most = min(most, 176)
    elif levels["groups"] == "1 to 3 rows" and has_rotations(levels):
        fewest = max(fewest, 100)
    elif levels["clusters"] in ("30 equal", "one large"):
        fewest = max(fewest, 60)
    return int(rng.integers(fewest, most + 1))


def even_labels(length: int, count: int) -> np.ndarray:
    return np.arange(length) * count // length


def draw_groups(rng: np.random.Generator, level: str, rows: int) -> np.ndarray:
    if level == "none":
        return np.arange(rows)
    if level == "about 10 rows":
        return even_labels(rows, int(np.clip(round(rows / 10), 12, 16)))
    if level == "random slopes":
        return even_labels(rows, 16)
    if level == "1 to 3 rows":
        sizes = rng.integers(1, 4, rows)
    else:
        sizes = rng.integers(1, 7, rows)
        sizes[0] = rows // 3
    return np.repeat(np.arange(rows), sizes)[:rows]


def clusters_of_groups(level: str, groups: int) -> np.ndarray:
    """Each group's cluster."""
    if level == "30 equal":
        return even_labels(groups, 30)
    if level == "10 equal":
        return even_labels(groups, 10)
    if level == "one large":
        large = np.zeros(groups // 2, dtype=int)
        others = groups - len(large)
        return np.concatenate([large, 1 + even_labels(others, min(25, others))])
    return np.arange(groups)


def draw_x(rng: np.random.Generator, skew: str, count: int) -> np.ndarray:
    """Values at a scale from 0.01 to 100, and an origin of 0, 20 or 400 times the scale."""
    if skew == "uniform":
        values = rng.random(count)
    elif skew == "normal":
        values = rng.normal(size=count)
    else:
        values = rng.lognormal(0, 1 if skew == "lognormal 1" else 2, count)
    scale = 10 ** rng.uniform(-2, 2)
    origin = rng.choice([0, 20, 400])
    return scale * (origin + values)


def draw_labels(rng: np.random.Generator, terms: str, count: int) -> np.ndarray:
    """Labels in fixed shares, so that none is missing: 5 : 3 : 2, or 6 : 4 for the interaction."""
    edges = [0.6] if terms == "x*C(h)" else [0.5, 0.8]
    ranks = (rng.permutation(count) + 0.5) / count
    return np.array(["a", "b", "c"])[np.digitize(ranks, edges)]


def draw_layout(rng: np.random.Generator, levels: Levels) -> Layout:
    rows = draw_row_count(rng, levels)
    group = draw_groups(rng, levels["groups"], rows)
    cluster = clusters_of_groups(levels["clusters"], group.max() + 1)[group]

    owner = np.arange(rows)
    if levels["covariate"] == "of the group":
        owner = cluster if levels["groups"] == "none" else group
    count = owner.max() + 1
    x = draw_x(rng, levels["skew"], count)
    h = draw_labels(rng, levels["terms"], count)
    a = rng.uniform(0, TAU, count)

    # Quartiles over the owners, since one of them may hold half the rows.
    lower, median, upper = np.quantile(x, [0.25, 0.5, 0.75])
    bulk = upper - lower
    covariates = {"x": x[owner], "h": h[owner], "a": a[owner]}
    return Layout(group, cluster, covariates, (x[owner] - median) / bulk, median, bulk)


def draw_spreads(rng: np.random.Generator, levels: Levels) -> Spreads:
    has_slopes = levels["groups"] == "random slopes"
    return Spreads(
        intercept=rng.uniform(0.2, 0.8) if levels["groups"] != "none" else 0.0,
        slope=rng.uniform(0.1, 0.4) if has_slopes else 0.0,
        correlation=rng.uniform(-0.5, 0.5) if has_slopes else 0.0,
        rotation=rng.uniform(0.2, 0.5) if has_rotations(levels) else 0.0,
    )


def draw_effects(rng: np.random.Generator, layout: Layout, spreads: Spreads) -> np.ndarray:
    """The turn that each row gets from its group and its cluster."""
    first, second = rng.normal(size=(2, layout.group.max() + 1))
    intercepts = spreads.intercept * first
    slopes = spreads.slope * (spreads.correlation * first + np.sqrt(1 - spreads.correlation**2) * second)
    rotations = rng.normal(0, spreads.rotation, layout.cluster.max() + 1)
    return intercepts[layout.group] + slopes[layout.group] * layout.z + rotations[layout.cluster]


def concentration_of(family: str, length: float) -> float:
    """The parameter that gives a mean resultant length: rho itself, or the kappa with I1(kappa) / I0(kappa) = length."""
    if family != "VonMises" or length == 0:
        return length
    return optimize.brentq(lambda kappa: special.i1e(kappa) / special.i0e(kappa) - length, 1e-6, 1e4)


def curve(z: np.ndarray) -> np.ndarray:
    """f(z) = tanh(3z / 2) + exp(-2 z^2): a rise with a hump, which levels off in the tails."""
    return np.tanh(1.5 * z) + np.exp(-2 * z**2)


def curve_slope(z: np.ndarray) -> np.ndarray:
    return 1.5 * (1 - np.tanh(1.5 * z) ** 2) - 4 * z * np.exp(-2 * z**2)


def tested_column(terms: str, z: np.ndarray, covariates: Columns) -> np.ndarray:
    """What the tested term adds to its predictor, for an effect of 1."""
    if terms == "C(h)":
        return np.select([covariates["h"] == "b", covariates["h"] == "c"], [1.0, -0.5])
    if terms == "x*C(h)":
        return np.where(covariates["h"] == "b", z, 0.0)
    if terms == "circ(a)":
        return np.cos(covariates["a"] - 1)
    if terms == "s(x)":
        return curve(z)
    return z


def other_columns(terms: str, z: np.ndarray, covariates: Columns) -> np.ndarray:
    """The intercept, and the main effects of an interaction."""
    columns = [np.ones(len(z))]
    if terms == "x*C(h)":
        columns += [z, np.where(covariates["h"] == "b", 1.0, 0.0)]
    return np.column_stack(columns)


def effect_in_direction(levels: Levels, layout: Layout, spreads: Spreads, length: float) -> float:
    """An effect of middling power: sqrt(noncentrality * v), where v is its variance in generalised least squares.

    A row's own variance is one over its information on mu: 2 rho^2 / (1 - rho^2)^2 for the wrapped Cauchy, and about
    kappa rho for the others. z is clipped, so that the bulk of x sets the size and its tail does not.
    """
    if length == 0:
        return LARGEST_TURN
    information = length * concentration_of("VonMises", length)
    if levels["family"] == "WrappedCauchy":
        information = 2 * length**2 / (1 - length**2) ** 2

    z = np.clip(layout.z, -2, 2)
    within_group = spreads.intercept**2 + spreads.slope**2 * np.outer(z, z)
    covariance = np.eye(len(z)) / information
    covariance += np.where(layout.group[:, None] == layout.group, within_group, 0.0)
    covariance += np.where(layout.cluster[:, None] == layout.cluster, spreads.rotation**2, 0.0)

    others = other_columns(levels["terms"], z, layout.covariates)
    columns = np.column_stack([others, tested_column(levels["terms"], z, layout.covariates)])
    variance = np.linalg.inv(columns.T @ np.linalg.solve(covariance, columns))[-1, -1]
    return min(np.sqrt(NONCENTRALITY * variance), LARGEST_TURN)


def effect_in_concentration(z: np.ndarray, length: float) -> float:
    """A slope of middling power on the link's scale, cut so that no row's predictor moves by more than 2.

    A row's information on that scale is 2 rho^2 / (1 + rho)^2 for the wrapped Cauchy, and near it for the others.
    """
    if length == 0:
        return 0.0
    information = 2 * length**2 / (1 + length) ** 2
    variance = 1 / (information * len(z) * np.var(z))
    return min(np.sqrt(NONCENTRALITY * variance), 2 / np.abs(z).max())


def moved_concentration(family: str, concentration: float, shift: np.ndarray) -> np.ndarray:
    """The concentration after a shift of log kappa or logit rho."""
    if family == "VonMises":
        return concentration * np.exp(shift)
    return special.expit(special.logit(concentration) + shift)


def draw_angles(rng: np.random.Generator, family: str, mu: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    if not concentration.any():
        return rng.uniform(0, TAU, len(mu))
    if family == "VonMises":
        return mu + rng.vonmises(0, concentration)
    if family == "WrappedCauchy":
        return mu - np.log(concentration) * rng.standard_cauchy(len(mu))
    return rng.normal(mu, np.sqrt(-2 * np.log(concentration)))


def log_kernel(family: str, offset: np.ndarray, concentration: float) -> np.ndarray:
    """The log density at offsets from mu, up to a constant."""
    if concentration == 0:
        return np.zeros(len(offset))
    if family == "VonMises":
        return concentration * np.cos(offset)
    if family == "WrappedCauchy":
        return -np.log(1 + concentration**2 - 2 * concentration * np.cos(offset))
    unwrapped = offset % TAU + TAU * np.arange(-3, 3)[:, None]
    return np.logaddexp.reduce(unwrapped**2 / (4 * np.log(concentration)))


def draw_in_window(
    rng: np.random.Generator, family: str, mu: np.ndarray, concentration: np.ndarray, start: float
) -> np.ndarray:
    """Each row's angle given its effects and that it is in the window.

    This is the law that rejection gives. A fine grid is used as rejection would not end for a sharp peak in the gap.
    """
    step = WINDOW_WIDTH / WINDOW_CELLS
    middles = start + step * (np.arange(WINDOW_CELLS) + 0.5)
    angles = np.empty(len(mu))
    for row in range(len(mu)):
        masses = special.softmax(log_kernel(family, middles - mu[row], concentration[row]))
        angles[row] = rng.choice(middles, p=masses) + step * rng.uniform(-0.5, 0.5)
    return angles


def draw_record(
    rng: np.random.Generator, levels: Levels, centre: float, mu: np.ndarray, concentration: np.ndarray
) -> dict[str, object]:
    """The arguments of `Sample` that say what was seen."""
    if levels["record"] == "window":
        start = centre + rng.uniform(-2, 2) - WINDOW_WIDTH / 2
        angles = draw_in_window(rng, levels["family"], mu, concentration, start)
        return {"start": angles % TAU, "window": (start % TAU, (start + WINDOW_WIDTH) % TAU)}

    angles = draw_angles(rng, levels["family"], mu, concentration)
    if levels["record"] == "rounded":
        steps = 128 if levels["signal"] == "strong" else 16
        resolution = TAU / steps
        return {"start": np.round(angles / resolution) % steps * resolution, "resolution": resolution}
    if levels["record"] == "censored":
        # An angle is equally likely to be anywhere in its arc, so the arc says nothing more about it.
        is_hidden = rng.random(len(mu)) < 0.5
        width = np.where(is_hidden, rng.uniform(0.3, 2.5, len(mu)), 0.0)
        return {"start": (angles - width * rng.random(len(mu))) % TAU, "width": width}
    return {"start": angles % TAU}


def model_of(levels: Levels) -> cj.Model:
    formulas = {}
    parts = [levels["terms"]]
    if levels["terms"] == IN_CONCENTRATION:
        formulas[concentration_name(levels["family"])] = "~ x"
        parts = []
    if levels["groups"] != "none":
        parts.append("(x|g)" if levels["groups"] == "random slopes" else "(1|g)")
    if parts:
        formulas["mu"] = "~ " + " + ".join(parts)
    return cj.Model(getattr(cj, levels["family"]), **formulas)


def true_deviations(levels: Levels, layout: Layout, spreads: Spreads) -> dict[str, float]:
    """The groups' effects take up their cluster's rotation. Beside a random slope, the intercept is that at x = 0:

    sd(g)^2 = intercept^2 + 2 correlation * intercept * slope * z0 + (slope * z0)^2 + rotation^2,   z0 = z at x = 0.
    """
    if levels["groups"] == "none" or levels["signal"] == "none":
        return {}
    from_slope = -spreads.slope * layout.median / layout.bulk
    variance = spreads.intercept**2 + from_slope**2 + spreads.rotation**2
    variance += 2 * spreads.correlation * spreads.intercept * from_slope
    deviations = {"mu:sd(g)": np.sqrt(variance)}
    if levels["groups"] == "random slopes":
        deviations["mu:sd(x|g)"] = spreads.slope / layout.bulk
    return deviations


def true_concentration(levels: Levels, concentration: float, rotation: float, effect: float) -> float | None:
    """A rotation that no effect absorbs multiplies rho by exp(-rotation^2 / 2), and only a wrapped normal stays one."""
    has_formula = levels["terms"] == IN_CONCENTRATION
    if concentration == 0:
        return None if has_formula else 0.0
    if rotation == 0 or levels["groups"] != "none":
        return concentration
    if levels["family"] != "WrappedNormal" or (has_formula and effect != 0):
        return None
    return concentration * np.exp(-(rotation**2) / 2)


def true_term(levels: Levels, effect: float, bulk: float) -> tuple[str, dict[str, float]]:
    """The tested term's name, and those of its coefficients that have a truth."""
    terms = levels["terms"]
    if terms == "x":
        return "mu:x", {"mu:x": effect / bulk}
    if terms == "C(h)":
        return "mu:C(h)", {"mu:C(h)[T.b]": effect, "mu:C(h)[T.c]": -0.5 * effect}
    if terms == "x*C(h)":
        return "mu:x:C(h)", {"mu:x:C(h)[T.b]": effect / bulk}
    if terms != IN_CONCENTRATION:
        return f"mu:{terms}", {}
    name = f"{concentration_name(levels['family'])}:x"
    is_flattened = effect != 0 and has_rotations(levels) and levels["groups"] == "none"
    if levels["signal"] == "none" or is_flattened:
        return name, {}
    return name, {name: effect / bulk}


def rebuild(seed: int, number: int) -> Design:
    """The data, model, truth and levels of one design."""
    rng = np.random.default_rng([seed, number])
    levels = levels_of(seed, number)
    family = levels["family"]
    terms = levels["terms"]
    layout = draw_layout(rng, levels)
    spreads = draw_spreads(rng, levels)
    length = rng.uniform(*LENGTHS[levels["signal"]])
    concentration = concentration_of(family, length)
    centre = rng.uniform(0, TAU)

    if levels["effect"] == "absent":
        effect = 0.0
    elif terms == IN_CONCENTRATION:
        effect = rng.choice([-1, 1]) * effect_in_concentration(layout.z, length)
    else:
        effect = rng.choice([-1, 1]) * effect_in_direction(levels, layout, spreads, length)

    tested = effect * tested_column(terms, layout.z, layout.covariates)
    other_effects = [centre, 0.4, 0.5] if terms == "x*C(h)" else [centre]
    directions = other_columns(terms, layout.z, layout.covariates) @ other_effects
    concentrations = np.full(len(directions), concentration)
    if terms == IN_CONCENTRATION:
        concentrations = moved_concentration(family, concentration, tested)
    else:
        directions = directions + tested
    mu = directions + draw_effects(rng, layout, spreads)

    data = cj.Sample(
        **draw_record(rng, levels, centre, mu, concentrations),
        covariates=layout.covariates if levels["groups"] == "none" else layout.covariates | {"g": layout.group},
        clusters=None if levels["clusters"] == "none" else layout.cluster,
        unit="radians",
        numbers="plain",
    )

    asked = rng.choice(len(mu), 5, replace=False)
    places = {name: column[asked] for name, column in layout.covariates.items()}
    term, coefficients = true_term(levels, effect, layout.bulk)
    truth = Truth(
        term=term,
        coefficients=coefficients,
        places={"x": np.array([layout.median])} if terms == IN_CONCENTRATION else places,
        directions=directions[asked] % TAU if terms in ("circ(a)", "s(x)") else None,
        slope=effect * curve_slope(layout.z).mean() / layout.bulk if terms == "s(x)" else None,
        concentration=true_concentration(levels, concentration, spreads.rotation, effect),
        deviations=true_deviations(levels, layout, spreads),
    )
    return Design(data, model_of(levels), truth, levels)
