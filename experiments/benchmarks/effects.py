"""Smooth terms and random effects on real data, against mgcv and the imports, and as the data grow.

python experiments/benchmarks/effects.py FOLDER [wind] [bears] [colours] [growth]

The folder holds nyc_airports_wind_2013.csv, minnesota_detections.csv, minnesota_deployments.csv and
bays2009_colour_memory.csv. `wind` needs R with mgcv.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import TAU, peak_memory, report, seconds_to_import, timed
from numpyro.distributions import constraints

import circjax as cj

SEA_BREEZE = cj.Model(cj.Smooth, shape="~ te(hour, day, period=(24, 365)) + s(speed)")


def wind_rows(folder, airport):
    """The hours with a direction, on a clock at UTC-5."""
    table = pd.read_csv(Path(folder) / "nyc_airports_wind_2013.csv")
    time = (pd.to_datetime(table["time_utc"]) - pd.Timedelta(hours=5)).dt
    rows = pd.DataFrame({"direction": table[f"{airport}_dir"], "speed": table[f"{airport}_kt"], "hour": time.hour})
    rows = rows.assign(day=time.day_of_year, month=time.month, week=(time.day_of_year - 1) // 7)
    return rows.assign(fold=rows["week"] % 5).query("direction > 0").dropna()


def wind_sample(rows):
    covariates = rows[["hour", "day", "speed"]]
    return cj.Sample(rows["direction"], unit="compass", resolution=10, covariates=covariates, clusters=rows["week"])


def wind(folder):
    for airport in ("jfk", "ewr", "lga"):
        rows = wind_rows(folder, airport)
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            rows.to_csv(file.name)
            command = ["Rscript", Path(__file__).with_name("smooth_wind.R"), file.name]
            theirs = np.loadtxt(subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines())
        ours = []
        for fold in range(5):
            kept, held_out = (wind_sample(rows[mask]) for mask in (rows["fold"] != fold, rows["fold"] == fold))
            seconds, fit = timed(lambda kept=kept: cj.fit(kept, SEA_BREEZE), 2)
            ours.append([seconds, fit.log_score(held_out) * len(held_out)])
        (our_time, our_score), (their_time, their_score) = np.sum(ours, axis=0), theirs.sum(axis=0)
        print(f"{airport}, held out: {our_score / len(rows):.4f} against {their_score / len(rows):.4f}")
        report("a warm fit", our_time / their_time, "at most 3", f"{our_time / 5:.1f} against {their_time / 5:.1f} s")


def bear_rows(folder):
    """Pictures within their camera's dates, at least 30 minutes after the last at that site."""
    pictures, cameras = (pd.read_csv(Path(folder) / f"minnesota_{name}.csv") for name in ("detections", "deployments"))
    rows = pictures.query("species == 'BlackBear'").merge(cameras).sort_values(["site", "datetime_local"])
    day = rows["datetime_local"].str[:10]
    rows = rows[day.between(rows["start"], rows["end"]) & ~(day > rows["down_from"])]
    gap = pd.to_datetime(rows["datetime_local"]).groupby(rows["site"]).diff()
    return rows.assign(season=rows["session"].str[:-4].str.lower())[~(gap < pd.Timedelta(minutes=30))]


def bear_shares(folder):
    rows = bear_rows(folder)
    data = cj.Sample(rows["datetime_local"], unit="hours", covariates=rows[["season", "site"]])
    fit = cj.fit(data, cj.Model(cj.Smooth, shape="~ C(season) + (1|site)"))
    shares = fit.share("20:00", "06:00", {"season": ["fall", "spring"]})
    print(f"{len(data)} events, {fit.status.name}; from 20:00 to 06:00 in fall and spring:\n{shares}")
    return shares


def recall(kappa, guess, swap, covariates):
    """An error of recall is a guess; or else it is near 0, or after a swap near one of the other items."""
    others = covariates["load"] - 1
    swapped = (1 - guess) * swap * (others > 0)
    weights = [guess, 1 - guess - swapped, *(swapped * (j < others) / jnp.maximum(others, 1) for j in range(5))]
    items = [cj.VonMises(covariates[f"item{j}"], kappa) for j in range(5)]
    return cj.Mixture(jnp.stack(weights, axis=-1), [cj.VonMises(0.0, 0.0), cj.VonMises(0.0, kappa), *items])


def colour_memory(folder):
    table = pd.read_csv(Path(folder) / "bays2009_colour_memory.csv")
    covariates = {f"item{j}": (table[f"non_target_{j + 1}"] - table["target"]).fillna(0) for j in range(5)}
    covariates |= {"load": table["set_size"], "id": table["id"]}
    data = cj.Sample((table["response"] - table["target"]) % TAU, unit="radians", covariates=covariates)
    parameters = {"kappa": constraints.positive, "guess": constraints.unit_interval, "swap": constraints.unit_interval}
    fit = cj.fit(data, cj.Model.custom(recall, parameters, **dict.fromkeys(parameters, "~ log(load) + (1|id)")))
    print(fit.summary())
    return fit


def in_a_new_process(*arguments):
    command = [sys.executable, __file__, *map(str, arguments)]
    return timed(lambda: subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout, 1)


def against_the_imports(folder, job, what, target):
    (ours, printed), theirs = in_a_new_process(folder, job.__name__), seconds_to_import()
    print(printed)
    report(f"{what} in a new process", ours / theirs, f"under {target}", f"{ours:.1f} against {theirs:.1f} s")


def bears(folder):
    against_the_imports(folder, bear_shares, "a curve for each site", 20)


def colours(folder):
    against_the_imports(folder, colour_memory, "colour memory with three random effects", 40)


def of_one_size(size):
    """Prints the seconds of a warm fit to simulated arcs, and the peak memory."""
    (rows, groups), rng = map(int, size.split(",")), np.random.default_rng(0)
    x, site, day = rng.random(rows), np.arange(rows) % groups, rng.integers(20, size=rows)
    value = rng.vonmises(np.sin(TAU * x) + rng.normal(0, 0.4, groups)[site] + rng.normal(0, 0.2, 20)[day], 4)
    covariates = {"x": x, "site": site, "day": day}
    data = cj.Sample((value - 0.3 * rng.random(rows)) % TAU, width=0.3, unit="radians", covariates=covariates)
    seconds, fit = timed(lambda: cj.fit(data, cj.Model(mu="~ s(x) + (1|site) + (1|day)", kappa="~ (1|site)")), 2)
    assert fit.converged
    print(seconds, peak_memory())


def growth(folder):
    sizes = {"": "5000,100", "the rows": "50000,100", "the groups and the rows": "50000,1000"}
    found = {what: np.loadtxt([in_a_new_process(size, "of_one_size")[1]]) for what, size in sizes.items()}
    found["the groups"], first = found["the groups and the rows"], found.pop("")
    for what, (seconds, memory) in found.items():
        before = found["the rows"] if what == "the groups" else first
        detail = f"{seconds:.1f} s, and {memory / before[1]:.1f} times the memory, {memory:.1f} GB"
        report(f"ten times {what}", seconds / before[0], "at most 15", detail)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cj.CircjaxWarning)
    for name in sys.argv[2:] or ["wind", "bears", "colours", "growth"]:
        globals()[name](sys.argv[1])
