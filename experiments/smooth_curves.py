"""`Smooth` against its rivals on simulated time windows, the coverage of its quantities, and the test of shape.

With CIRCJAX_SHARED set, it also scores held-out rows of the real files there.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from shared_steps import QUICK, keep, publish, table

import circjax as cj

SMOOTH = cj.Model(cj.Smooth)
HOURS = (np.arange(720) + 0.5) / 30
REPLICATES = {100: 2, 1000: 1} if QUICK else {100: 30, 1000: 20, 5000: 6}
METHODS = ["von Mises", "aoristic", "kde", "Smooth"]
TESTED = 10 if QUICK else 400


def bump(peak, kappa):
    heights = np.exp(kappa * np.cos((HOURS - peak) * np.pi / 12))
    return heights / heights.sum()


EDGE = np.where((HOURS > 8) & (HOURS < 18), 4.0, 1.0)
TRUTHS = {
    "von Mises": bump(15, 1.0),
    "two peaks": 0.55 * bump(7, 5) + 0.45 * bump(19, 4),
    "three peaks": 0.3 * bump(3, 6) + 0.45 * bump(12, 4) + 0.25 * bump(19, 7),
    "a sharp edge": EDGE / EDGE.sum(),
}


def windows(mass, n, rng):
    value, width = rng.choice(HOURS, n, p=mass) + rng.uniform(-1, 1, n) / 60, rng.uniform(1, 16, n)
    return cj.Sample((value - width * rng.random(n)) % 24, width=width, unit="hours")


def rivals(data, smooth):
    """Each method's probabilities for the cells round `HOURS`, or their like in the data's own unit."""
    at = HOURS * data.period / 24
    found = {
        "von Mises": cj.fit(data).density(at).value,
        "aoristic": np.repeat(cj.aoristic(data, 24), 30),
        "kde": cj.kde(data)(at),
        "Smooth": smooth.density(at).value,
    }
    return {name: heights / heights.sum() for name, heights in found.items()}


def inside(found, truth, direction=False):
    if direction:
        return (truth - found.low) % 24 <= (found.high - found.low) % 24 or found.high - found.low == 24
    return np.mean((found.low <= truth) & (truth <= found.high))


def one_replicate(name, n, rng, earlier):
    mass = TRUTHS[name]
    fit = cj.fit(data := windows(mass, n, rng), SMOOTH)
    errors = {method: np.abs(found - mass).sum() / 2 for method, found in rivals(data, fit).items()}
    four_hours = np.convolve(np.tile(mass, 2), np.ones(120), "valid")[:720]
    hits = {
        "density": inside(fit.density(HOURS), mass * 720 / (2 * np.pi)),
        "share": inside(fit.share(22, 6), mass[(HOURS > 22) | (HOURS < 6)].sum()),
        "peak_to_trough": inside(fit.peak_to_trough(), mass.max() / mass.min()),
        "activity_level": inside(fit.activity_level(), mass.mean() / mass.max()),
    }
    if name != "a sharp edge":  # its top is flat, so it has no one peak
        hits["peak"] = inside(fit.peak(), HOURS[mass.argmax()], True)
        hits["busiest"] = inside(fit.busiest(4), four_hours.argmax() / 30, True)
    # Against the last fit of the same truth, and that of the truth before.
    others = [
        (other, earlier[other]) for other in {name, list(TRUTHS)[list(TRUTHS).index(name) - 1]} if other in earlier
    ]
    if others:
        hits["overlap"] = np.mean(
            [inside(cj.overlap(fit, one), min(np.minimum(mass, TRUTHS[other]).sum(), 1.0)) for other, one in others]
        )
    earlier[name] = fit
    return {"truth": name, "n": n} | errors | hits


def right_model(kind, n, rng):
    value = rng.vonmises(1, 1.5, 3 * n) * 12 / np.pi % 24
    if kind == "windows":
        return windows(TRUTHS["von Mises"], n, rng)
    if kind == "truncated":
        return cj.Sample(value[value < 14][:n], window=(0, 14), unit="hours")
    return (
        cj.Sample(value[:n], unit="hours")
        if kind == "exact"
        else cj.Sample(np.round(value[:n]), resolution=1, unit="hours")
    )


def held_out(data):
    """The mean log-likelihood of rows under fits to the other four fifths, as a gain over the uniform."""
    scores, fold = [], np.random.default_rng(0).permutation(len(data)) % 5
    for j in range(5):
        fitted, rows = data[fold != j], data[(fold == j) & data.directed]
        start, width = rows.start * 24 / data.period, np.maximum(rows.width * 24 / data.period, 1e-6)
        for name, mass in rivals(fitted, cj.fit(fitted, SMOOTH)).items():
            below = np.append(0, np.cumsum(mass))
            low, high = (
                end // 24 + np.interp(end % 24, np.linspace(0, 24, 721), below) for end in (start, start + width)
            )
            scores.append({"method": name, "gain": np.log(np.maximum(high - low, 1e-300) * 24 / width).mean()})
    return pd.DataFrame(scores).groupby("method", sort=False)["gain"].mean()


def real_files(folder):
    spans = {"start": "start", "end": "end", "unit": "hours"}
    berlin = {"start": ("start_date", "start_hour"), "end": ("end_date", "end_hour"), "end_step": 1, "unit": "hours"}
    traps = {"start": "time_fraction", "unit": 1}
    wind = cj.read(folder / "nyc_airports_wind_2013.csv", start="ewr_dir", resolution=10, calm=0, unit="compass")
    return {
        "Manhattan burglaries": cj.read(folder / "manhattan_burglaries_2019.csv", **spans),
        "Washington burglaries": cj.read(folder / "dc_burglaries_2016.csv", **spans),
        "Berlin bicycle thefts": cj.read(folder / "berlin_bike_thefts_summer2021.csv", **berlin),
        "Newark wind": wind[wind.directed]._replace(calm=None),
        "Kerinci tigers": cj.read(folder / "kerinci_camera_trap.csv", **traps, where={"species": "tiger"}),
        "Kerinci muntjacs": cj.read(folder / "kerinci_camera_trap.csv", **traps, where={"species": "muntjac"}),
        "turtles": cj.read(folder / "fisher_b3_turtles.csv", start="direction_deg", unit="degrees"),
    }


def simulated_windows():
    generator, rows = np.random.default_rng(2009), []
    for n, count in REPLICATES.items():
        fits = {}
        rows += [one_replicate(name, n, generator, fits) for _ in range(count) for name in TRUTHS]
    means = pd.DataFrame(rows).groupby(["truth", "n"], sort=False).mean().loc[list(TRUTHS)]
    keep("smooth_curves", means.reset_index())
    quantities = means.drop(columns=METHODS).groupby("truth", sort=False).mean()
    quantities.loc["mean"] = quantities.mean()
    publish(
        "validation.md",
        "smooth_curves",
        f"The distance from the truth in total variation, for windows of 1 to 16 hours; means of {', '.join(map(str, REPLICATES.values()))} replicates at the three sizes.",
        table(["truth", "n", *METHODS], [[*key, *(f"{v:.3f}" for v in row)] for key, row in means[METHODS].iterrows()]),
        "Coverage of the smooth fits' 95% bands and intervals, averaged over the sizes.",
        table(
            ["truth", *quantities.columns],
            [[key, *("" if np.isnan(v) else f"{v:.2f}" for v in row)] for key, row in quantities.iterrows()],
        ),
    )


def test_of_shape():
    generator = np.random.default_rng(1937)
    sizes = {
        kind: [
            np.mean([cj.goodness_of_fit(cj.fit(right_model(kind, n, generator))).p_value < 0.05 for _ in range(TESTED)])
            for n in (30, 120)
        ]
        for kind in ("exact", "rounded", "windows", "truncated")
    }
    publish(
        "validation.md",
        "test_of_shape",
        f"How often `goodness_of_fit` rejects a right von Mises at 5%, of {TESTED} data sets. The Monte Carlo error is about 0.011.",
        table(["records", "n = 30", "n = 120"], [[kind, *(f"{v:.3f}" for v in row)] for kind, row in sizes.items()]),
    )


def real_records():
    if shared := os.environ.get("CIRCJAX_SHARED"):
        gains = {name: held_out(data) for name, data in real_files(Path(shared) / "data").items()}
        publish(
            "validation.md",
            "held_out",
            "On real records: the gain in log-likelihood for each held-out row over the uniform, by five-fold cross-validation.",
            table(["data", *METHODS], [[name, *(f"{gain[m]:.4f}" for m in METHODS)] for name, gain in gains.items()]),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cj.CircjaxWarning)
    simulated_windows()
    test_of_shape()
    real_records()
