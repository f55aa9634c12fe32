"""Simulated data for any case of `combination_table.py`, and its likelihood in NumPy, written from the definitions.

Every end of an arc, a window or an effort lies on a grid of 48 cells, so every integral is a sum over cells.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from oracles import TAU, mobius
from scipy.special import expit, logit, logsumexp, ndtr, ndtri

import circjax as cj

CELLS, NIGHTS, BINS = 48, 10, 12
# Few rows are quick to fit, and each counts several times so that every model is well determined.
TIMES = 5
CELL = 360 / CELLS
_PLACES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
NODES = ((np.arange(CELLS)[:, None] + (_PLACES + 1) / 2) * TAU / CELLS).ravel()
NODE_WEIGHTS = np.tile(_WEIGHTS, CELLS) * TAU / CELLS / 2
# A spike is in the middle of cell 0, and its band takes in one more cell on each side.
SPIKE, BAND, SPIKE_KAPPA = CELL / 2, [-1, 0, 1], 40.0
WINDOW = (345.0, 300.0)
# What each camera watched: start, width and how hard.
LOG = {"a": [(0, 360, 1), (90, 90, 3)], "b": [(330, 300, 2), (180, 120, 1)]}


class Skewed(cj.CircularDistribution):
    arg_constraints = {"mu": constraints.circular, "kappa": constraints.positive}

    def log_kernel(self, value):
        return self.kappa * jnp.cos(value - self.mu) + jnp.log1p(0.5 * jnp.sin(value - self.mu))


class QuickSkewed(Skewed):
    """A random effect makes a distribution for each row and node, too many to search each for its peak."""

    quadrature_nodes = 32

    @property
    def peak(self):
        return jnp.broadcast_to(self.mu, self.batch_shape)


def axial(mu, kappa):
    return cj.Mixture([0.8, 0.2], [cj.VonMises(mu, kappa), cj.VonMises(mu + np.pi, kappa)])


def _wrapped_normal(t, rho):
    return sum(np.exp((t % TAU + TAU * k) ** 2 / (4 * np.log(rho))) for k in range(-3, 3))


def _projected_normal(t, kappa):
    along = kappa * np.cos(t)
    return 1 + along * ndtr(along) * np.exp(along**2 / 2) * np.sqrt(TAU)


def _kato_jones(t, gamma, rho, lam):
    lam = np.radians(lam)
    return 1 + 2 * gamma * (np.cos(t) - rho * np.cos(lam)) / (1 + rho**2 - 2 * rho * np.cos(t - lam))


# Each family: what `Model` takes; its kernel at t - mu; and true values, the concentration first.
FAMILIES = {
    "von Mises": (cj.VonMises, lambda t, kappa: np.exp(kappa * np.cos(t)), {"kappa": 5.0}),
    "wrapped Cauchy": (cj.WrappedCauchy, lambda t, rho: 1 / (1 + rho**2 - 2 * rho * np.cos(t)), {"rho": 0.7}),
    "wrapped normal": (cj.WrappedNormal, _wrapped_normal, {"rho": 0.85}),
    "cardioid": (cj.Cardioid, lambda t, rho: 1 + 2 * rho * np.cos(t), {"rho": 0.3}),
    "Jones-Pewsey": (
        cj.JonesPewsey,
        lambda t, kappa, psi: (np.cosh(kappa * psi) + np.sinh(kappa * psi) * np.cos(t)) ** (1 / psi),
        {"kappa": 2.5, "psi": -0.6},
    ),
    "Kato-Jones": (cj.KatoJones, _kato_jones, {"gamma": 0.55, "rho": 0.65, "lam": 10.0}),
    "projected normal": (cj.ProjectedNormal, _projected_normal, {"kappa": 2.0}),
    "own family": (Skewed, lambda t, kappa: np.exp(kappa * np.cos(t)) * (1 + 0.5 * np.sin(t)), {"kappa": 5.0}),
    "own function": (
        axial,
        lambda t, kappa: 4 * np.exp(kappa * np.cos(t)) + np.exp(-kappa * np.cos(t)),
        {"kappa": 5.0},
    ),
    "Smooth": (cj.Smooth, None, {"cos1": -0.3, "cos2": -0.5, "cos3": 0.25, "sin1": 1.2, "sin2": 0.3, "sin3": -0.2}),
}
SPIKES = {"atom": {}, "smooth spike": {"kappa": SPIKE_KAPPA}, "band": {"half_width": 1.5 * CELL}}
LEVEL = "C(season)[T.wet]"
ANGLE_TERMS = {"offset": "offset(heading)", "mobius term": "mobius(wind)"}


def cells_of(start, width):
    """Which cells each arc covers, along a new last axis."""
    return ((np.arange(CELLS) + 0.5) * CELL - np.asarray(start)[..., None]) % 360 < np.asarray(width)[..., None]


class Case:
    """Ten nights, each with its own covariates, in degrees."""

    def __init__(self, features):
        self.features = features
        self.family, self.kernel, self.shape = next(FAMILIES[name] for name in features if name in FAMILIES)
        self.family = QuickSkewed if self.family is Skewed and "random effect" in self else self.family
        self.spike = next((name for name in features if name in SPIKES), None)
        self.is_linked = "Mobius" in self or "Linear" in self
        self.labels = ["[0]", "[1]"] if "mixture" in self else [""]
        night = np.arange(NIGHTS)
        self.nights = {"season": np.where(night % 2, "wet", "dry"), "moon": night // 2 % 5 - 2.0, "site": night}
        self.nights |= {"wind": 36.0 * (night * 3 % 10), "camera": np.where(night // 2 % 2, "a", "b")}
        self.nights |= {"age": night + 0.5, "week": night % 3, "heading": (330.0 + 9 * (night * 7 % 10)) % 360}
        self.has_groups = "random effect" in self or "two random effects" in self
        self.angle_terms = [term for name, term in ANGLE_TERMS.items() if name in self]
        self.has_slope = "FisherLee" in self or (
            "formula" in self and not self.is_linked and self.family is not cj.Smooth
        )
        has_other_terms = self.has_groups or "smooth term" in self or bool(self.angle_terms)
        self.has_formula = "formula" in self or self.has_slope or has_other_terms
        self.has_log_odds = "mixture" in self and "formula" in self

    def __contains__(self, feature):
        return feature in self.features

    def model(self, **held):
        spikes = [cj.Spike(SPIKE, **SPIKES[self.spike])] if self.spike else []
        given = {"spike": spikes + [cj.Spike(calm=True)] * ("calms" in self)}
        given |= {"components": 2} if "mixture" in self else {}
        given |= {"weight": "~ C(season)"} if self.has_log_odds else {}
        terms = ["C(season)"] * ("formula" in self) + ["s(age, k=4, period=10)"] * ("smooth term" in self)
        terms += ["(1|site)"] * self.has_groups + ["(1|week)"] * ("two random effects" in self)
        terms += self.angle_terms
        if self.has_slope:
            terms.insert(0, "moon")
        if self.family is cj.Smooth:
            given |= {"harmonics": 3, "shape": "~ " + " + ".join(terms) if terms else None}
        elif terms and self.is_linked:
            given[next(iter(self.shape))] = "~ " + " + ".join(terms)
        elif terms:
            given["mu"] = "~ " + " + ".join(terms)
        if "FisherLee" in self:
            given["mu"] = cj.FisherLee("~ " + " + ".join(terms))
        if self.is_linked:
            given["mu"] = cj.Mobius("wind") if "Mobius" in self else cj.Linear("moon")
        if self.family is axial:
            return cj.Model.custom(axial, {"mu": constraints.circular, "kappa": constraints.positive}, **given | held)
        return cj.Model(self.family, **given | held)

    @property
    def truth(self):
        """By the names that a fit gives. Names that this case's model lacks are never read."""
        truth = {"p": 0.1, "p[0]": 0.1, "p[1]": 0.15, "weight[0]": 0.6, "weight[1]": 0.4}
        truth |= {"weight[1]:Intercept": -0.6, f"weight[1]:{LEVEL}": 0.5}
        for label, turn in zip(self.labels, (90.0, 230.0), strict=False):
            own = self.shape | {"mu": turn, "theta0": turn, "b1": 0.3, "b2": 0.1, "slope": 12.0}
            truth |= {name + label: value for name, value in own.items()}
            truth |= {f"{name}{label}:Intercept": value for name, value in own.items()}
            truth |= {f"{name}{label}:{LEVEL}": 0.3 for name in self.shape}
            truth |= {f"mu{label}:{LEVEL}": 25.0, f"{self.effect_on}:sd(site)": self.spread}
            truth |= {f"mu{label}:moon": 0.08 if "FisherLee" in self else 9.0}
            truth |= {f"mu{label}:mobius(wind)[{name}]": own[name] for name in ("b1", "b2")}
            if self.family is not cj.Smooth:
                name, value = next(iter(self.shape.items()))
                truth[f"{name}{label}:Intercept"] = np.log(value) if name == "kappa" else logit(min(value + 0.1, 0.7))
        return truth

    @property
    def effect_on(self):
        return next(iter(self.shape)) if self.is_linked else "mu"

    @property
    def spread(self):
        """A cardioid is so flat that only a wide spread of its direction can be seen."""
        return 0.6 if self.is_linked or self.family is cj.Smooth else 50.0 if self.family is cj.Cardioid else 25.0

    def _by_season(self, params, name):
        if not self.has_formula:
            return np.full(NIGHTS, params[name])
        return params[f"{name}:Intercept"] + (self.nights["season"] == "wet") * (
            params[f"{name}:{LEVEL}"] if "formula" in self else 0.0
        )

    def _turn_by_numbers(self, params, label):
        """What the slope and any angle add to one component's direction on each night, in radians."""
        turn = np.zeros(NIGHTS)
        if self.has_slope:
            drift = params[f"mu{label}:moon"] * self.nights["moon"]
            turn += 2 * np.arctan(drift) if "FisherLee" in self else np.radians(drift)
        if "offset" in self:
            turn += np.radians(self.nights["heading"])
        if "mobius term" in self:
            b1, b2 = (params[f"mu{label}:mobius(wind)[{name}]"] for name in ("b1", "b2"))
            turn += mobius(np.radians(self.nights["wind"]), 0.0, b1, b2)
        return turn

    def _kernel(self, params, label, effect, t):
        """Of one component, with nights on the last axis but one, and the angles `t` on the last.

        The `effect` is for each night; or it is a dict of those, for each component or wave.
        """
        effects = effect if isinstance(effect, dict) else {label: effect, "cos1": effect}
        if self.family is cj.Smooth:
            waves = {f"{wave.__name__}{k}": wave(k * t) for wave in (np.cos, np.sin) for k in (1, 2, 3)}
            sizes = {name: self._by_season(params, name) + effects.get(name, 0.0) for name in waves}
            return np.exp(sum(sizes[name][:, None] * wave for name, wave in waves.items()))
        effect = effects[label]
        concentration, *others = self.shape
        shape = {name: params[name + label] for name in others}
        if "Mobius" in self:
            theta0, b1, b2 = (params[name + label] for name in ("theta0", "b1", "b2"))
            mu = mobius(np.radians(self.nights["wind"]), np.radians(theta0), b1, b2)
        elif "Linear" in self:
            mu = np.radians(params["theta0" + label] + params["slope" + label] * self.nights["moon"])
        else:
            mu = np.radians(self._by_season(params, "mu" + label) + effect)
            mu = mu + self._turn_by_numbers(params, label)
        if self.is_linked and self.has_formula:
            top = 0.5 if self.family is cj.Cardioid else 1.0
            if self.family is cj.KatoJones:
                top = (1 - shape["rho"] ** 2) / (2 * (1 - shape["rho"] * np.cos(np.radians(shape["lam"]))))
            predictor = (self._by_season(params, concentration + label) + effect)[..., None]
            shape[concentration] = np.exp(predictor) if concentration == "kappa" else top * expit(predictor)
        else:
            shape[concentration] = params[concentration + label]
        return self.kernel(t - mu[..., None], **shape)

    def _weight(self, params, label):
        if not self.has_log_odds:
            return params["weight" + label] if label else 1.0
        return expit(self._by_season(params, "weight[1]") * (1 if label == "[1]" else -1))[:, None]

    def parts(self, params, t, effect=0.0):
        """For each night: the density at `t`; the mass of each cell, the atom's included; the atom's; and a calm's."""
        names = ["p[0]", "p[1]"] if self.spike and "calms" in self else ["p", "p"]
        p, calm = (params[name] if has else 0.0 for name, has in zip(names, (self.spike, "calms" in self), strict=True))
        density = on_nodes = 0.0
        for label in self.labels:
            kernel = self._kernel(params, label, effect, NODES)
            share = (1 - p - calm) * self._weight(params, label) / (kernel @ NODE_WEIGHTS)[..., None]
            density, on_nodes = density + share * self._kernel(params, label, effect, t), on_nodes + share * kernel
        if self.spike == "smooth spike":
            own, everywhere = (np.exp(SPIKE_KAPPA * np.cos(at - np.radians(SPIKE))) for at in (t, NODES))
            scale = p / (everywhere @ NODE_WEIGHTS)
            density, on_nodes, p = density + scale * own, on_nodes + scale * everywhere, 0.0
        cells = (on_nodes * NODE_WEIGHTS).reshape(*on_nodes.shape[:-1], CELLS, -1).sum(axis=-1)
        atom = p + 0 * cells[..., 0]
        if self.spike == "band":
            atom, cells[..., BAND] = atom + cells[..., BAND].sum(axis=-1), 0.0
            density = density * ~np.isin(np.floor(t / TAU * CELLS) % CELLS, np.mod(BAND, CELLS))
        cells[..., 0] += atom
        return density, cells, atom, calm

    @property
    def strata(self):
        """For each night, a number that it shares with those that the model cannot tell from it."""
        used = {"formula": ["season"] + ["moon"] * (not self.is_linked and self.family is not cj.Smooth)}
        used |= {"Mobius": ["wind"], "Linear": ["moon"], "smooth term": ["age"]}
        used |= {"FisherLee": ["moon"], "offset": ["heading"], "mobius term": ["wind"]}
        used |= {"random effect": ["site"], "two random effects": ["site"]}
        columns = [self.nights[name].astype(str) for feature in used if feature in self for name in used[feature]]
        return np.unique(np.column_stack([np.full(NIGHTS, ""), *columns]), axis=0, return_inverse=True)[1].ravel()

    def effort(self, pooled=True):
        """For each night and cell, with a highest value of 1."""
        effort = np.ones((NIGHTS, CELLS))
        if "effort log" in self:
            effort = np.array([sum(w * cells_of(*arc) for *arc, w in LOG[name]) for name in self.nights["camera"]])
        if "effort a row" in self:
            effort = self.traps.repeat(CELLS // BINS, axis=1)
            effort = (self.strata[:, None] == self.strata) @ effort if pooled else effort
        effort = effort * (cells_of(WINDOW[0], (WINDOW[1] - WINDOW[0]) % 360) if "window" in self else 1.0)
        return effort / effort.max(axis=1, keepdims=True)

    @property
    def traps(self):
        return 1.0 + (np.arange(BINS) // 3 + np.arange(NIGHTS)[:, None]) % 3

    def simulate(self):
        """The arguments of `Sample`. Each night has a row in each cluster, and one value from each quantile."""
        rng, fine = np.random.default_rng(20), (np.arange(CELLS * 40) + 0.5) * TAU / (CELLS * 40)
        effects = self.spread * ndtri(rng.permutation(NIGHTS) / NIGHTS + 0.5 / NIGHTS) * self.has_groups
        effects = effects + self.spread * np.sin(TAU * self.nights["age"] / 10) * ("smooth term" in self)
        effects = effects + self.spread * (self.nights["week"] - 1) * ("two random effects" in self)
        self.true_effects = effects
        density, _, atom, calm = self.parts(self.truth, fine, effects)
        effort = self.effort(pooled=False)
        chances = np.column_stack([density * fine[0] * 2 * effort.repeat(40, 1), atom * effort[:, 0], 0 * atom + calm])
        values = np.append(np.degrees(fine), [SPIKE, np.nan])
        count = 100 if "effort a row" in self else BINS
        levels = (rng.permuted(np.tile(np.arange(count), (NIGHTS, 1)), axis=1) + rng.random((NIGHTS, count))) / count
        value = values[
            [np.searchsorted(row.cumsum() / row.sum(), own) for row, own in zip(chances, levels, strict=True)]
        ]
        rows = self._counted(value) if "effort a row" in self else self._recorded(value, rng)
        self.night = rows.pop("night")
        rows["covariates"] = {name: column[self.night] for name, column in self.nights.items()}
        self.rows = rows
        optional = {"calm": "calms", "clusters": "clusters"}
        given = {name: part for name, part in rows.items() if name not in optional or optional[name] in self}
        if "effort log" in self:
            camera, start, width, weights = zip(*((name, *arc) for name in LOG for arc in LOG[name]), strict=True)
            covariates = {"camera": list(camera)}
            given["effort"] = cj.Sample(start, width=width, weights=weights, covariates=covariates, unit="degrees")
        return given | {"unit": "degrees", "window": WINDOW if "window" in self else None}

    def _recorded(self, value, rng):
        night, place = np.divmod(np.arange(value.size), BINS)
        calm, value = np.isnan(value).ravel(), np.nan_to_num(value, nan=100.0).ravel()
        kind = rng.choice([name for name in ("exact", "arcs", "bins") if name in self], len(value))
        length = np.where(kind == "arcs", rng.integers(2, 6, len(value)), 2)
        first = np.where(kind == "arcs", value // CELL - rng.integers(length), value // (2 * CELL) * 2)
        start, width = np.where(kind == "exact", value, first * CELL % 360), (kind != "exact") * length * CELL
        weights = TIMES + (night % 3 - 1.0) * 2 * ("weights" in self)
        return {"start": start, "width": width, "weights": weights, "calm": calm, "clusters": place, "night": night}

    def _counted(self, value):
        """A row for each night and bin, and last a row for the calms of most nights."""
        counts = [np.histogram(row, np.linspace(0, 360, BINS + 1))[0] for row in np.nan_to_num(value, nan=-1)]
        night, place = np.divmod(np.arange(NIGHTS * BINS), BINS)
        calms = np.arange(8 * ("calms" in self))
        night, place = np.append(night, calms), np.append(place, calms)
        weights = np.append(counts, np.isnan(value).sum(axis=1)[calms]).astype(float)
        rows = {"start": place * 360 / BINS, "width": np.full(len(night), 360 / BINS * ("exact" not in self))}
        rows |= {"weights": weights, "calm": np.arange(len(night)) >= NIGHTS * BINS, "effort": self.traps[night, place]}
        return rows | {"clusters": (place + night) % BINS, "night": night}

    def row_likelihoods(self, params, effect=0.0):
        rows, night, effort = self.rows, self.night, self.effort()
        angles = np.radians(rows["start"][: NIGHTS * BINS]).reshape(NIGHTS, BINS)
        density, cells, atom, calm = self.parts(params, angles, effect)
        found = ((cells * effort)[night] * cells_of(rows["start"], rows["width"])).sum(axis=-1)
        is_atom = (rows["start"] == SPIKE) & (self.spike in ("atom", "band"))
        exact = np.where(is_atom, atom[night], np.resize(density, len(night)))
        found = np.where(rows["width"] > 0, found, exact * effort[night, (rows["start"] // CELL).astype(int)])
        found = np.where(rows["calm"], calm, found) / ((cells * effort).sum(axis=-1) + calm)[night]
        return np.where(rows["weights"] > 0, found, np.maximum(found, 1e-300))

    def effects(self, params):
        """A rule for the random effect: values, and their probabilities."""
        if "random effect" not in self:
            return np.zeros(1), np.ones(1)
        standard = np.linspace(-6, 6, 161)
        return standard * params[f"{self.effect_on}:sd(site)"], np.exp(-(standard**2) / 2) * 0.075 / np.sqrt(TAU)

    def effects_of(self, fitted, values):
        """What a model's effects add on each night, as `parts` takes them."""
        structure, first_rows = fitted.model.structure, np.unique(self.night, return_index=True)[1]
        with jax.enable_x64(True):
            found = structure.with_effects(structure.named(values), fitted.numeric.covariates)
        offsets = np.column_stack([np.asarray(found[target.key])[first_rows] for target in structure.penalties.targets])
        if self.family is cj.Smooth:
            return dict(zip(self.shape, offsets.T, strict=True))
        return dict(zip(self.labels, offsets.T if self.is_linked else np.degrees(offsets.T), strict=True))

    def given_effects(self, params, effects):
        return self.rows["weights"] @ np.log(self.row_likelihoods(params, effects))

    def log_likelihood(self, params):
        effects, chances = self.effects(params)
        rows = (self.rows["weights"] * np.log(self.row_likelihoods(params, effect)) for effect in effects)
        return logsumexp([np.bincount(self.night, terms) for terms in rows], axis=0, b=chances[:, None]).sum()

    def roughness(self, params):
        """What a smooth model's penalty multiplies: (k^2 - 1)^2 / 2 times each curve's squared coefficients."""
        curves = slice(2 if "formula" in self else 1)
        squares = {name: (self._by_season(params, name)[curves] ** 2).sum() for name in self.shape}
        return sum((int(name[-1]) ** 2 - 1) ** 2 / 2 * square for name, square in squares.items())

    def excess(self, params):
        """What is random in each row's weight: in a table, what it has beyond the count that is expected."""
        rows = self.rows
        if "effort a row" not in self:
            return rows["weights"]
        rates = self.parts(params, NODES)[1] * (self.effort() > 0)
        rates = rates.reshape(NIGHTS, BINS, -1).sum(axis=-1) * self.traps
        together = self.strata[:, None] == self.strata
        events = np.bincount(self.night, rows["weights"] * ~rows["calm"])
        expected = rates * ((together @ events) / (together @ rates.sum(axis=1)))[:, None]
        return rows["weights"] - np.pad(expected.ravel(), (0, rows["calm"].sum()))

    def mean_over_rows(self, by_night):
        weights = np.bincount(self.night, self.rows["weights"])
        return weights @ by_night / weights.sum()
