"""How long an analyst waits to try models, and whether a process can fit any number of them.

python experiments/benchmarks/waiting.py manhattan_burglaries_2019.csv [models] [large_models] [renamed] [smooth] [groups] [thousand]
"""

import itertools
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from common import TAU, censored, peak_memory, report, seconds_to_import, timed

import circjax as cj

FILE = sys.argv[1]
warnings.simplefilter("ignore", cj.CircjaxWarning)


def burglaries():
    return cj.read(FILE, start="start", end="end", unit="hours")


def session():
    data = burglaries()
    models = [cj.Model(components=k) for k in (1, 2, 3)] + [cj.Model(cj.KatoJones), cj.Model(cj.JonesPewsey)]
    fits = [timed(lambda model=model: cj.fit(data, model), 1) for model in models]
    profile = timed(lambda: fits[1][1].conf_int(method="profile"), 1)
    print("seconds:", *(f"{seconds:.1f}" for seconds, _ in (*fits, profile)))


def in_a_new_process(job, what, target):
    ours = timed(lambda: subprocess.run([sys.executable, __file__, FILE, job.__name__], check=True), 1)[0]
    theirs = seconds_to_import()
    report(f"{what} in a new process", ours / theirs, f"at most {target}", f"{ours:.1f} against {theirs:.1f} s")


def models():
    in_a_new_process(session, "five models and a profile", 8)


def in_groups(count, rows, **more):
    """Simulated times of day, whose two peaks move with the group."""
    rng, group = np.random.default_rng(0), np.arange(count * rows) % count
    peak = np.where(rng.random(len(group)) < 0.7, 1.5, 4.5) + rng.normal(0, 0.3, count)[group]
    return cj.Sample(rng.vonmises(peak, 4) % TAU * 24 / TAU, unit="hours", covariates={"g": group}, **more)


def many_levels():
    assert cj.fit(in_groups(300, 20), cj.Model(mu="~ C(g)")).converged


def many_curves():
    assert cj.fit(in_groups(15, 200), cj.Model(cj.Smooth, shape="~ C(g)")).converged


def two_curves():
    print(cj.group_test(in_groups(2, 500, clusters=np.arange(1000) % 40), "g", model=cj.Model(cj.Smooth)).p_value)


def twelve_counts():
    counts = np.random.default_rng(0).poisson(40 + 6 * np.cos(np.arange(12) * TAU / 12))
    data = cj.Sample(2 * np.arange(12), width=2, weights=counts, unit="hours")
    print(cj.uniformity_test(data, cj.Model(cj.Smooth)).p_value)


def large_models():
    in_a_new_process(many_levels, "a factor of 300 levels on 6,000 rows", 10)
    in_a_new_process(many_curves, "15 smooth curves of 200 rows", 10)
    in_a_new_process(two_curves, "group_test of two smooth curves with 40 clusters", 10)
    in_a_new_process(twelve_counts, "uniformity_test with Smooth on 12 counts", 10)


def renamed():
    data, rng = burglaries(), np.random.default_rng(0)
    covariates = {name: rng.normal(size=len(data)) for name in "abcd"}
    data = cj.Sample(data.start, width=data.width, unit="hours", covariates=covariates)
    first, *others = (timed(lambda name=name: cj.fit(data, cj.Model(kappa=f"~ {name}")), 1)[0] for name in covariates)
    report(
        "a further covariate", np.median(others) / first, "under 0.05", f"{np.median(others):.3f} against {first:.1f} s"
    )


def smooth():
    data = burglaries()
    plain, curve = (timed(lambda model=model: cj.fit(data, model), 6)[0] for model in (cj.Model(), cj.Model(cj.Smooth)))
    report("a warm smooth fit", curve / plain, "at most 50", f"{1e3 * curve:.0f} against {1e3 * plain:.1f} ms")
    start, width = censored(10**6)
    seconds, fit = timed(lambda: cj.fit(cj.Sample(start, width=width, unit="radians"), cj.Model(cj.Smooth)), 1)
    print(f"a smooth fit of a million rows: {seconds:.0f} s, {fit.status.name}, peak {peak_memory():.2f} GB")


def groups():
    rng = np.random.default_rng(0)
    for count in (1000, 10_000):
        site = np.arange(4 * count) // 4
        value = rng.vonmises(rng.normal(1, 0.4, count)[site], 4) % TAU
        data = cj.Sample(value, unit="radians", covariates={"site": site}, clusters=site)
        clustered = timed(lambda data=data: cj.fit(data), 2)[0]
        mixed = timed(lambda data=data: cj.fit(data._replace(clusters=None), cj.Model(mu="~ (1|site)")), 2)[0]
        print(f"{count} groups: clusters {clustered:.2f} s, a random effect {mixed:.1f} s, peak {peak_memory():.2f} GB")


def thousand():
    """Models that differ in family, in the lengths of their formulas and in their rows, so that each is compiled."""
    rng = np.random.default_rng(0)
    families, terms = (cj.VonMises, cj.WrappedCauchy, cj.WrappedNormal, cj.Cardioid), range(1, 17)
    for count, (mu, spread, family) in enumerate(itertools.islice(itertools.product(terms, terms, families), 1000), 1):
        covariates = {"g": np.arange(128) % (mu + 1), **{f"x{j}": rng.normal(size=128) for j in range(spread)}}
        formula = "~ " + " + ".join(list(covariates)[1:])
        data = cj.Sample(rng.vonmises(1, 1, 128) % TAU, unit="radians", covariates=covariates)
        cj.fit(data, cj.Model(family, mu="~ C(g)", **{family.concentration_name: formula}))
        if count % 25 == 0:
            mappings = len(Path("/proc/self/maps").read_text().splitlines())
            print(f"{count} models: {mappings} mappings, peak {peak_memory():.2f} GB", flush=True)


if __name__ == "__main__":
    for name in sys.argv[2:] or ["renamed", "smooth", "groups", "models", "large_models"]:
        globals()[name]()
