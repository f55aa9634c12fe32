"""Awkward simulated data sets for `hostile_fits.py`, and a verdict on each fit. Only NumPy draws the data."""

import dataclasses
import warnings

import jax
import numpy as np
from scipy.special import expit

import circjax as cj
from circjax.solver.drivers.batches import estimate_many

TAU = 2 * np.pi
FAMILIES = {"VonMises": 8, "WrappedCauchy": 3, "WrappedNormal": 2, "Cardioid": 1, "JonesPewsey": 1, "KatoJones": 1}
FORMS = {
    "plain": 4, "mobius": 2, "downs-mardia": 1, "slope": 2, "two slopes": 1.5, "circ": 1.5, "groups": 1,
    "groups and slope": 1, "linear": 1, "concentration": 1.5, "group concentration": 1, "two": 2.5, "three": 1, "four": 0.3,
}  # fmt: skip
SPIKES = {"none": 12, "atom": 1, "smooth": 1, "band": 0.5, "calm": 1}
RECORDS = {"exact": 4, "rounded": 1.5, "hidden": 1.5, "arcs": 2, "window": 1, "rounded window": 0.5}
SIZES = {(5, 32): 5, (33, 128): 3, (129, 500): 1}
COMPONENTS = {"two": 2, "three": 3, "four": 4}
RANDOM_STARTS = 24
SLACK = 0.01
# Beyond this one verdict takes a minute or more, as for a mixture of Jones-Pewsey laws on arcs.
COSTLIEST = 400


@dataclasses.dataclass(frozen=True)
class Design:
    family: str
    form: str
    spike: str
    records: str
    sizes: tuple[int, int]

    @classmethod
    def drawn(cls, rng, forms=tuple(FORMS)):
        def one(choices):
            weights = np.array(list(choices.values()))
            return list(choices)[rng.choice(len(choices), p=weights / weights.sum())]

        design = cls(*map(one, (FAMILIES, {form: FORMS[form] for form in forms}, SPIKES, RECORDS, SIZES)))
        too_few = design.form in COMPONENTS and design.sizes[0] == 5 and design.form != "two"
        return cls.drawn(rng, forms) if too_few or design.cost > COSTLIEST else design

    @property
    def cost(self):
        """Roughly how many times longer than the quickest its fits take."""
        linked = self.form not in ("plain", *COMPONENTS)
        integrals = (
            self.records not in ("exact", "window") or self.spike == "band" or (linked and self.records == "window")
        )
        per_arc = {"JonesPewsey": 30, "WrappedNormal": 9, "KatoJones": 8, "WrappedCauchy": 2}
        per_value = {"JonesPewsey": 30 if "concentration" in self.form else 6, "KatoJones": 5, "WrappedCauchy": 1.4}
        family = (per_arc if integrals else per_value).get(self.family, 1)
        form = 2 * COMPONENTS[self.form] ** 2 if self.form in COMPONENTS else 1 + 1.5 * linked
        rows = (
            (1.6 + self.sizes[1] / 120) * (2.5 if self.records == "rounded window" else 1)
            if integrals
            else 1 + self.sizes[1] / 400
        )
        return family * form * rows * {"none": 1, "smooth": 2}.get(self.spike, 1.3)


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def shape_of(family, rng):
    """A family's arguments other than its direction, from weak to strong."""
    kappa = log_uniform(rng, 0.3, 60)
    rho = kappa / (kappa + 1.2)
    if family == "KatoJones":
        rho, lam = rng.uniform(0, 0.85), rng.normal(0, 0.6)
        return {"gamma": rng.uniform(0.3, 0.98) * (1 - rho**2) / (2 - 2 * rho * np.cos(lam)), "rho": rho, "lam": lam}
    return {
        "VonMises": {"kappa": kappa},
        "Cardioid": {"rho": rng.uniform(0.1, 0.49)},
        "JonesPewsey": {"kappa": min(kappa, 4.0), "psi": rng.uniform(-1.2, 1)},
    }.get(family, {"rho": rho})


def errors(family, shape, n, rng):
    """Draws around the direction 0. The concentration may have a value for each row."""
    if family == "VonMises":
        return rng.vonmises(0, shape["kappa"], n)
    if family == "WrappedCauchy":
        return -np.log(shape["rho"]) * rng.standard_cauchy(n)
    if family == "WrappedNormal":
        return np.sqrt(-2 * np.log(shape["rho"])) * rng.normal(size=n)
    t = np.linspace(-np.pi, np.pi, 4001)
    a = {name: np.reshape(value, (-1, 1)) for name, value in shape.items()}
    if family == "Cardioid":
        density = 1 + 2 * a["rho"] * np.cos(t)
    elif family == "JonesPewsey":
        density = (np.cos(t / 2) ** 2 + np.sin(t / 2) ** 2 * np.exp(-2 * a["kappa"] * a["psi"])) ** (1 / a["psi"])
    else:
        below = 1 + a["rho"] ** 2 - 2 * a["rho"] * np.cos(t - a["lam"])
        density = 1 + 2 * a["gamma"] * (np.cos(t) - a["rho"] * np.cos(a["lam"])) / below
    cdf = np.cumsum(density, axis=1)
    return t[(cdf < cdf[:, -1:] * rng.random((n, 1))).sum(axis=1)] + rng.uniform(-1, 1, n) * np.pi / 4000


class Case:
    """A model, with a way to draw parameters for it and data from those."""

    def __init__(self, design, rng):
        self.design, self.rng = design, rng
        self.scale, self.shift = log_uniform(rng, 1e-4, 1e5, 2), rng.choice([0, 3, 300, 2e4])
        self.concentration = getattr(cj, design.family).concentration_name
        given = {
            "mobius": {"mu": cj.Mobius("angle")},
            "downs-mardia": {"mu": cj.DownsMardia("angle")},
            "slope": {"mu": cj.FisherLee("~ x")},
            "two slopes": {"mu": cj.FisherLee("~ x + z")},
            "circ": {"mu": cj.FisherLee("~ circ(angle)")},
            "groups": {"mu": "~ C(g)"},
            "groups and slope": {"mu": cj.FisherLee("~ C(g) + x")},
            "linear": {"mu": cj.Linear("day")},
            "concentration": {self.concentration: "~ far"},
            "group concentration": {self.concentration: "~ C(g)"},
        }.get(design.form, {})
        spike = {
            "atom": cj.Spike(0),
            "smooth": cj.Spike(0, kappa=370),
            "band": cj.Spike(0, half_width=0.15),
            "calm": cj.Spike(calm=True),
        }.get(design.spike)
        self.model = cj.Model(design.family, components=COMPONENTS.get(design.form, 1), spike=spike, **given)

    def parameters(self):
        rng, form, count = self.rng, self.design.form, self.model.components
        if count > 1:
            weights = rng.dirichlet(np.full(count, 3.0))
            parts = [shape_of(self.design.family, rng) | {"mu": rng.uniform(0, TAU), "weight": w} for w in weights]
            found = {f"{name}[{k}]": value for k, part in enumerate(parts) for name, value in part.items()}
            return found | {"p": rng.uniform(0.05, 0.5)}
        found = shape_of(self.design.family, rng) | {"p": rng.uniform(0.05, 0.5)}
        found |= {name: rng.uniform(0, TAU) for name in ("mu", "theta0", "alpha", "mu:Intercept")}
        found |= {f"mu:C(g)[T.{level}]": rng.normal(0, log_uniform(rng, 0.1, 3)) for level in "bc"}
        slopes = log_uniform(rng, 0.1, 8) * rng.normal(size=2)
        found |= {"mu:x": slopes[0] / self.scale[0], "mu:z": slopes[1] / self.scale[1]}
        found |= {"mu:circ(angle)[cos]": slopes[0], "mu:circ(angle)[sin]": slopes[1]}
        found |= {"slope": rng.uniform(-1, 1) * log_uniform(rng, 0.02, 3) / self.scale[0]}
        found["theta0"] -= (form == "linear") * found["slope"] * self.shift * self.scale[0]
        radius = log_uniform(rng, 0.1, 10)
        found |= {"b1": radius * np.cos(found["alpha"]), "b2": radius * np.sin(found["alpha"])}
        found |= {"beta": found["theta0"] + found["alpha"], "omega": (1 - radius) / (1 + radius)}
        if "concentration" in form:
            name, effects = self.concentration, rng.normal(0, log_uniform(rng, 0.1, 1.2), 2)
            level = rng.uniform(-0.5, 1.5 if self.design.family == "JonesPewsey" else 2.5)
            found |= {f"{name}:Intercept": level - (form == "concentration") * effects[0] * self.shift}
            found |= {
                f"{name}:far": effects[0] / self.scale[0],
                f"{name}:C(g)[T.b]": effects[0],
                f"{name}:C(g)[T.c]": effects[1],
            }
        return found

    def covariates(self, n):
        rng = self.rng
        plain = rng.normal(size=(2, n)) if rng.random() < 0.6 else rng.exponential(size=(2, n)) - rng.uniform(0, 1)
        x, z = plain * self.scale[:, None]
        angle = rng.uniform(0, TAU, n) if rng.random() < 0.6 else rng.vonmises(1, 1.5, n) % TAU
        far, day = (
            (np.clip(plain[0], -3, 3) + self.shift) * self.scale[0],
            (np.arange(n) % 40 + self.shift) * self.scale[0],
        )
        return {"x": x, "z": z, "far": far, "day": day, "angle": angle, "g": np.resize(list("abc"), n)}

    def values(self, truth, c):
        rng, form, family, n = self.rng, self.design.form, self.design.family, len(c["x"])
        names = [name for name in self.model.arguments if name != "mu"]
        if (count := self.model.components) > 1:
            draws = [
                truth[f"mu[{k}]"] + errors(family, {name: truth[f"{name}[{k}]"] for name in names}, n, rng)
                for k in range(count)
            ]
            return np.choose(rng.choice(count, n, p=[truth[f"weight[{k}]"] for k in range(count)]), draws)

        def levels(name):
            return sum(truth[f"{name}:C(g)[T.{level}]"] * (c["g"] == level) for level in "bc")

        shape, mu = {name: truth[name] for name in names}, truth["mu"]
        if "concentration" in form:
            name = self.concentration
            eta = truth[f"{name}:Intercept"] + (
                truth[f"{name}:far"] * c["far"] if form == "concentration" else levels(name)
            )
            top = (1 - shape["rho"] ** 2) / (2 - 2 * shape["rho"] * np.cos(shape["lam"])) if name == "gamma" else 1.0
            shape[name] = np.exp(eta) if name == "kappa" else expit(eta) * (0.5 if family == "Cardioid" else top)
        elif form in ("mobius", "downs-mardia"):
            z, b = np.exp(1j * c["angle"]), truth["b1"] + 1j * truth["b2"]
            mu = truth["theta0"] + np.angle((z + b) / (1 + np.conj(b) * z))
        elif form == "linear":
            mu = truth["theta0"] + truth["slope"] * c["day"]
        elif form != "plain":
            waves = truth["mu:circ(angle)[cos]"] * np.cos(c["angle"]) + truth["mu:circ(angle)[sin]"] * np.sin(
                c["angle"]
            )
            eta = ("slope" in form) * truth["mu:x"] * c["x"] + (form == "two slopes") * truth["mu:z"] * c["z"]
            mu = (
                truth["mu:Intercept"]
                + ("groups" in form) * levels("mu")
                + 2 * np.arctan(eta + (form == "circ") * waves)
            )
        return mu + errors(family, shape, n, rng)

    def recorded(self, value, p):
        """The start, width, calm mask and window of each row. A row that is lost has no start."""
        rng, records, spike, n = self.rng, self.design.records, self.design.spike, len(value)
        spiked = (rng.random(n) < p) & (spike != "none")
        in_band = (spike == "band") & (np.cos(value) > np.cos(0.15))
        at_zero = rng.vonmises(0, 370, n) if spike == "smooth" else 0.0
        value = np.where((spiked | in_band) & (spike != "calm"), at_zero, value) % TAU
        start, width, calm = value, np.zeros(n), spiked & (spike == "calm")
        if "rounded" in records:
            step = TAU / rng.choice([8, 12, 16, 36, 72])
            start, width = (np.round(value / step) - 0.5) * step, width + step
        elif records == "hidden":
            arc, place = rng.uniform(0.5, 5), rng.uniform(0, TAU, n)
            hidden = (value - place) % TAU < arc
            start, width = np.where(hidden, place, value), arc * hidden
        elif records == "arcs":
            width = rng.uniform(0.05, 1, n) * rng.choice([0.5, 2, 4, 6, 9])
            start = value - width * rng.random(n)
        reach = rng.uniform(2, 5.5)
        window = np.full(n, np.angle(np.exp(1j * value).sum()) - reach * rng.uniform(0, 1)), np.full(n, reach)
        lost = ("window" in records) & ~calm & ((value - window[0]) % TAU >= reach)
        return np.where(lost, np.nan, start % TAU), width, calm, *window

    def batch(self, count, recoded=dict):
        """Data sets, padded to one length, and the parameters behind each. `recoded` rewrites their covariates."""
        low, high = self.design.sizes
        truths, columns = [self.parameters() for _ in range(count)], []
        for truth in truths:
            c = self.covariates(high)
            start, *rest = self.recorded(self.values(truth, c), truth["p"])
            used = np.arange(high) < round(log_uniform(self.rng, low, high))
            columns.append((np.where(used, start, np.nan), rest[0], rest[1] & used, *rest[2:], c))
        start, width, calm, opens, reach, covariates = jax.tree.map(lambda *parts: np.stack(parts), *columns)
        window = (opens, opens + reach) if "window" in self.design.records else None
        calm = calm if self.design.spike == "calm" else None
        return cj.Sample(
            start, width=width, calm=calm, window=window, covariates=recoded(covariates), unit="radians"
        ), truths


def usable_batch(case, count):
    """The bound model, those of `count` data sets that have enough rows for it, and the truth behind each."""
    with warnings.catch_warnings(action="ignore", category=cj.DataWarning):
        data, truths = case.batch(count)
        bound, data = case.model.bind(data)
    enough = data.directed.sum(axis=1) > bound.df + (data.directed & (data.start + data.width == 0)).sum(axis=1)
    return bound, data[enough], [truth for truth, kept in zip(truths, enough, strict=True) if kept]


def independent_starts(case, truths, names):
    """For each data set, its truth and then other draws of the parameters: (sets, starts, parameters)."""
    each = [[truth, *(case.parameters() for _ in range(RANDOM_STARTS))] for truth in truths]
    return np.array([[[one[name] for name in names] for one in starts] for starts in each])


def verdicts(design, seed, count):
    """For each of some data sets: how `fit_many` did against the truth, and against the best of many other starts."""
    case = Case(design, np.random.default_rng(seed))
    bound, data, truths = usable_batch(case, count)
    if not truths:
        return []
    with jax.enable_x64(True):
        fits = estimate_many(bound.structure, data)  # what `fit_many` returns, with the search's doubts
        others = independent_starts(case, truths, fits.names)
        own = np.where(fits.converged[:, None], fits.values, others[:, 0])
        best = estimate_many(bound.structure, data, starts=np.concatenate([own[:, None], others], axis=1))
    return [
        dataclasses.asdict(design)
        | {
            "seed": seed,
            "set": j,
            "n": int(data.weights[j].sum()),
            "starts": int(fits.starts[j]),
            "status": cj.Status(fits.status[j]).name,
            "passed_over": bool(fits.converged[j] and fits.passed_over[j]),
            "unsure": bool(fits.converged[j] and fits.unsure[j]),
            "best_status": cj.Status(best.status[j]).name,
            "below": best.loglik[j] - fits.loglik[j],
            "found": np.round(fits.values[j], 3).tolist(),
            "best": np.round(best.reached[j], 3).tolist(),
        }
        for j in range(len(truths))
    ]


def is_wrong(verdict):
    return (verdict["status"] == "CONVERGED") & (verdict["below"] > SLACK)


def gave_up(verdict):
    return (verdict["status"] != "CONVERGED") & (verdict["best_status"] == "CONVERGED") & ~(verdict["below"] < -SLACK)
