"""How often each classical test rejects a true null at the 5% level, for each way of recording the data."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from shared_steps import QUICK, keep, publish, table

import circjax as cj

DRAWS, CLUSTER = 99, 4
EFFORT = cj.Sample([0, 90, 200], [90, 200, 330], unit="degrees", weights=[1, 4, 2])


def values(rng, n, kappa):
    return np.degrees(rng.vonmises(1.0, kappa, n)) % 360


def exact(rng, n, kappa):
    return {"start": values(rng, n, kappa)}


def tied(rng, n, kappa):
    return {"start": np.round(values(rng, n, kappa) / 45) * 45 % 360}


def rounded(rng, n, kappa):
    return tied(rng, n, kappa) | {"resolution": np.full(n, 45.0)}


def censored(rng, n, kappa):
    width = np.where(np.arange(n) % 2, rng.uniform(30, 180, n), 0.0)
    return {"start": (values(rng, n, kappa) - width * rng.random(n)) % 360, "width": width}


def fixed_arc(rng, n, kappa):
    x = values(rng, n, kappa)
    hidden = (x >= 60) & (x < 240)
    return {"start": np.where(hidden, 60, x), "width": 180.0 * hidden}


def windows(rng, n, kappa, opening=(0.0, 300.0)):
    opens, x = rng.choice(opening, n), values(rng, (n, 60), kappa)
    seen = (x - opens[:, None]) % 360 < 240
    return {"start": x[np.arange(n), seen.argmax(axis=1)], "opens": opens}


def effort(rng, n, kappa):
    x = values(rng, 20 * n, kappa)
    seen = rng.random(len(x)) < np.array([0.25, 1, 0.5, 0])[np.searchsorted([90, 200, 330], x)]
    return {"start": x[seen][:n], "effort": np.ones(n)}


def calms(rng, n, kappa):
    return exact(rng, n, kappa) | {"calm": np.arange(n) % 5 == 0}


def clusters(rng, n, kappa):
    label = np.arange(n) // CLUSTER
    x = values(rng, n, kappa)[label] + rng.normal(0, 20, n)
    return {"start": x % 360, "clusters": label + rng.integers(2**40)}


def sample(*parts):
    """One sample of the rows of some recorders."""
    names = {name for part in parts for name in part}
    given = {name: np.concatenate([part.get(name, 0 * part["start"]) for part in parts]) for name in names}
    if "opens" in given:
        opens = given.pop("opens")
        given["window"] = (opens, (opens + 240) % 360)
    if "effort" in given:
        given["effort"] = EFFORT
    return cj.Sample(unit="degrees", **given)


def counted(rows):
    """Equal rows as one, with their count as its weight."""
    start, weights = np.unique(rows["start"], return_counts=True)
    return {"start": start, "weights": weights, "resolution": np.full(len(start), 45.0)}


def p_values(rng, record, n, other=None, m=None, kappa=1.0, as_counts=False, only_groups=False):
    """Every test on fresh data. The second group has `m` rows recorded by `other`."""
    classical, settings = cj.classical, {"replicates": DRAWS, "seed": int(rng.integers(2**31))}
    shape = counted if as_counts else dict
    first, second = record(rng, n, kappa), (other or record)(rng, m or n, kappa)
    a, b = shape(first), shape(second)
    by = np.repeat([0, 1], [len(a["start"]), len(b["start"])])
    found = {
        "two-sample": classical.watson_two(sample(a), sample(b), **settings),
        "Watson-Williams": classical.watson_williams(sample(a, b), by, **settings),
    }
    if not only_groups:
        uniform, numbers = sample(shape(record(rng, n, 0.0))), rng.normal(size=n)
        if record is clusters:
            numbers = numbers[np.arange(n) // CLUSTER] + 0.3 * rng.normal(size=n)
        x, y = sample(first), sample(second)
        found |= {
            "Rayleigh": classical.rayleigh(uniform, **settings),
            "V": classical.rayleigh(uniform, 70, **settings),
            "Kuiper": classical.kuiper(uniform, **settings),
            "Watson": classical.watson(uniform, **settings),
            "Jammalamadaka": classical.correlation(x, y, **settings),
            "Fisher-Lee": classical.correlation(x, y, "fisher-lee", **settings),
            "Mardia": classical.correlation(x, numbers, **settings),
        }
    return {name: result.p_value for name, result in found.items()}


GROUPS = {"only_groups": True}
SETTINGS = [
    ("exact", exact, 10, {}),
    ("exact", exact, 20, {}),
    ("exact", exact, 50, {}),
    ("exact, a fifth calm", calms, 200, {}),
    ("rounded to 45°", rounded, 20, {}),
    ("rounded to 45°, bare values", tied, 50, {}),
    ("rounded to 45°, as counts", rounded, 200, {"as_counts": True}),
    ("half in random arcs", censored, 20, {}),
    ("half in one fixed arc", fixed_arc, 50, {}),
    ("two windows", windows, 50, {}),
    ("uneven effort", effort, 50, {}),
    ("20 clusters", clusters, 80, {}),
    ("kappa 0.5", exact, 20, GROUPS | {"kappa": 0.5}),
    ("kappa 0.5, against 60 rows", exact, 10, GROUPS | {"kappa": 0.5, "m": 60}),
    ("kappa 4, against 60 rows", exact, 10, GROUPS | {"kappa": 4.0, "m": 60}),
    ("exact, against 80 rows half in a fixed arc", exact, 20, GROUPS | {"other": fixed_arc, "m": 80}),
    ("exact, against bare values at 45°", exact, 50, GROUPS | {"other": tied}),
    ("a window each", partial(windows, opening=[0.0]), 40, GROUPS | {"other": partial(windows, opening=[270.0])}),
]
TESTS = ["Rayleigh", "V", "Kuiper", "Watson", "two-sample", "Watson-Williams", "Jammalamadaka", "Fisher-Lee", "Mardia"]


def sizes(number, samples):
    name, record, n, options = SETTINGS[number]
    rng = np.random.default_rng([1961, number])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cj.DataWarning)  # a few small values look like another unit
        found = pd.DataFrame([p_values(rng, record, n, **options) for _ in range(samples)])
    rejected = (found <= 0.05).mean()
    print(f"{name}, n = {n}: {rejected.round(3).to_dict()}", flush=True)
    return {"records": name, "n": n, "samples": samples} | dict(rejected)


if __name__ == "__main__":
    SAMPLES = 20 if QUICK else 600
    found = pd.DataFrame([sizes(number, SAMPLES) for number in range(len(SETTINGS))])
    found = found[["records", "n", "samples", *TESTS]]
    keep("classical_sizes", found)
    rows = [
        [name, n, *("" if np.isnan(size) else f"{100 * size:.1f}" for size in rest)]
        for name, n, _, *rest in found.itertuples(index=False)
    ]
    error = 100 * np.sqrt(0.05 * 0.95 / SAMPLES)
    text = f"""Per cent rejected at the 5% level, of {SAMPLES:,} simulated samples a row, with `replicates={DRAWS}`. The Monte Carlo
    error is {error:.1f}, so an exact test falls outside 3 to 7 in about one cell in forty.
    Groups and pairs are von Mises with kappa 1, and n rows each, unless the row says otherwise."""
    publish("classical.md", "classical_sizes", text, table(["records", "n", *TESTS], rows))
    print(f"classical_sizes: {time.process_time():.0f} s of CPU")
