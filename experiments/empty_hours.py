"""Intervals from a smooth curve when half of the day has no activity, on simulated data."""

import warnings

import numpy as np
import pandas as pd
from shared_steps import QUICK, keep, publish, table

import circjax as cj

REPLICATES, WIDTH, STEP = (2 if QUICK else 60), 3.0, 1 / 120
HOURS = np.arange(0, 24, STEP) + STEP / 2
SINCE_DUSK = (HOURS - 18) % 24
IS_NIGHT = SINCE_DUSK < 12


def bump(hour, kappa):
    return np.exp(kappa * (np.cos((HOURS - hour) * np.pi / 12) - 1))


# Nothing happens from 06:00 to 18:00, or next to nothing.
CURVES = {
    "one peak, then none": IS_NIGHT * np.sin(SINCE_DUSK * np.pi / 12) ** 2,
    "two peaks, with thin tails": 0.7 * bump(21.5, 14) + bump(26, 14),
    "a peak cut off at dusk and dawn": IS_NIGHT * bump(23, 2),
}


def holds(found, hour):
    return (hour - found.low) % 24 <= (found.high - found.low) % 24 or found.high - found.low == 24


def is_at_night(found, width=0.0):
    """Whether the interval's ends lie in the night; for the start of an arc, whether some of that arc does."""
    low, high = ((end + width - 18) % 24 for end in (found.low, found.high))
    return found.high - found.low < 24 and low <= high <= 12 + width


def outcomes(curve, n, rng):
    values = rng.choice(HOURS, n, p=curve / curve.sum()) + rng.uniform(-STEP / 2, STEP / 2, n)
    fit = cj.fit(cj.Sample(values, unit="hours"), cj.Model(cj.Smooth))
    peak, busiest, ratio = fit.peak(), fit.busiest(WIDTH), fit.peak_to_trough()
    held = sum(np.roll(curve, -j) for j in range(round(WIDTH / STEP)))
    return {
        "peak covered": holds(peak, HOURS[curve.argmax()]),
        "busiest covered": holds(busiest, HOURS[held.argmax()] - STEP / 2),
        "peak to trough covered": ratio.low <= (curve.max() / curve.min() if curve.min() else np.inf) <= ratio.high,
        "both within the night": is_at_night(peak) and is_at_night(busiest, WIDTH),
        "ratio above 5": ratio.low > 5,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", cj.CircjaxWarning)
    generator = np.random.default_rng(1806)
    rows = [
        {"curve": name, "n": n} | outcomes(curve, n, generator)
        for name, curve in CURVES.items()
        for n in (50, 200, 1000)
        for _ in range(REPLICATES)
    ]
    rates = pd.DataFrame(rows).groupby(["curve", "n"], sort=False).mean().reset_index()
    keep("empty_hours", rates)
    publish(
        "validation.md",
        "empty_hours",
        f"""95% intervals of a smooth curve over {REPLICATES} simulated data sets a row, with no activity, or next to none, from 06:00 to
        18:00. `busiest` is of {WIDTH:g} hours, and counts as within the night if some of its arc always is. The last column is of the
        ratio's lower limit.""",
        table(rates.columns, [[*row[:2], *(f"{v:.2f}" for v in row[2:])] for row in rates.to_numpy()]),
    )
