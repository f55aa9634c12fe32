"""Size, power and coverage over designs drawn at random, by each level of each factor. Simulated data.

    python experiments/random_designs.py [--sets N] [--seed S] [--jobs J] [--output FILE] [--only FACTOR=LEVEL,LEVEL]
    python experiments/random_designs.py --report FILE [--only FACTOR=LEVEL,LEVEL]
    python experiments/random_designs.py --replay NUMBER [--seed S]

At every level, 5% tests should reject at most 8% of true nulls, 95% intervals should cover 91% to 99% (or more where
there is no signal), and at most 5% of fits should fail. Rates other than the last are over the fits that did not fail.
"""

import argparse
import itertools
import os
import time
import traceback
import warnings
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from drawn_designs import (
    FACTORS,
    IN_CONCENTRATION,
    OF_MODEL,
    TAU,
    Design,
    Levels,
    concentration_name,
    is_afforded,
    levels_of,
    rebuild,
)
from numpy.typing import ArrayLike

import circjax as cj
from circjax.inference.term_tests.coefficients import terms_of
from circjax.inference.term_tests.table import test_of

ROOT = Path(__file__).resolve().parents[1]
OUTPUT = ROOT / "runs" / "random_designs.csv"
SEED = 8402
SETS = 4000
SHAPES_PER_PROCESS = 12
MOST_DRAWS_PER_SET = 100_000
COVERAGES = ["covers_effect", "covers_slope", "covers_concentration", "covers_sd"]
COLUMNS = ["seed", "number", *FACTORS, "status", "failure", "p_value", *COVERAGES, "sd_missing", "seconds", "error"]
LIMITS = {"failed": (0.0, 0.05), "size": (0.0, 0.08), "power": (0.0, 1.0)} | dict.fromkeys(COVERAGES, (0.91, 0.99))

Row = dict[str, object]
Restriction = tuple[str, list[str]]


def holds(low: ArrayLike, high: ArrayLike, truth: ArrayLike) -> float:
    """The share of intervals that hold their truth. One with a NaN end does not."""
    return float(np.mean(np.less_equal(low, truth) & np.less_equal(truth, high)))


def holds_angle(low: ArrayLike, high: ArrayLike, truth: ArrayLike) -> float:
    """The same for arcs that run from `low` towards larger values, of which (0, 2 pi) is the whole circle."""
    width = np.subtract(high, low)
    is_inside = np.subtract(truth, low) % TAU <= width % TAU
    return float(np.mean(is_inside | (width >= TAU - 1e-9)))


def measure(fit: cj.Fit, design: Design) -> Row:
    """The tested term's p-value and each kind of coverage, or why the fit counts as a failure."""
    truth = design.truth
    if not fit.status.at_maximum:
        return {"failure": "no maximum"}
    p_value = test_of(fit, terms_of(fit)[truth.term]).p_value  # that row of `fit.terms()`
    if np.isnan(p_value):
        return {"failure": "no p-value"}

    row: Row = {"p_value": p_value}
    intervals = fit.conf_int()
    if truth.coefficients:
        ends = np.array([intervals[name] for name in truth.coefficients])
        if np.isnan(ends).any():
            return row | {"failure": "no interval"}
        judge = holds_angle if design.levels["terms"] == "C(h)" else holds
        row["covers_effect"] = judge(*ends.T, list(truth.coefficients.values()))
    if truth.directions is not None:
        ends = fit.predict(truth.places)[["mu_low", "mu_high"]].to_numpy()
        if np.isnan(ends).any():
            return row | {"failure": "no interval"}
        row["covers_effect"] = holds_angle(*ends.T, truth.directions)
    if truth.slope is not None:
        slope = fit.slope("x")
        if np.isnan([slope.low, slope.high]).any():
            return row | {"failure": "no interval"}
        row["covers_slope"] = holds(slope.low, slope.high, truth.slope)

    if truth.concentration is not None:
        name = concentration_name(design.levels["family"])
        if design.levels["terms"] == IN_CONCENTRATION:
            ends = fit.predict(truth.places)[[f"{name}_low", f"{name}_high"]].to_numpy()[0]
        else:
            ends = intervals[name]
        row["covers_concentration"] = holds(*ends, truth.concentration)

    given = [name for name in truth.deviations if not np.isnan(intervals[name]).any()]
    row["sd_missing"] = len(truth.deviations) - len(given)
    if given:
        row["covers_sd"] = np.mean([holds(*intervals[name], truth.deviations[name]) for name in given])
    return row


def run_one(seed: int, number: int) -> Row:
    row: Row = {"seed": seed, "number": number} | levels_of(seed, number)
    begun = time.monotonic()
    try:
        design = rebuild(seed, number)
        fit = cj.fit(design.data, design.model)
        row["status"] = fit.status.name
        row |= measure(fit, design)
    except cj.CircjaxError as error:
        row |= {"failure": "refused", "error": f"{type(error).__name__}: {error}"}
    except Exception:
        row |= {"failure": "exception", "error": traceback.format_exc()}
    return row | {"seconds": round(time.monotonic() - begun, 2)}


def run_shape(jobs: list[tuple[int, int]]) -> list[Row]:
    warnings.simplefilter("ignore", cj.CircjaxWarning)
    return [run_one(seed, number) for seed, number in jobs]


def shape_of(levels: Levels) -> tuple[object, ...]:
    """What decides which programs a fit compiles."""
    return tuple(levels[factor] for factor in OF_MODEL)


def chosen_numbers(seed: int, sets: int, only: list[Restriction]) -> list[int]:
    """The first designs that have the levels asked for. A number means the same design under any restriction."""
    numbers: list[int] = []
    for number in itertools.count():
        if len(numbers) >= sets:
            break
        if number > MOST_DRAWS_PER_SET * (len(numbers) + 1):
            raise SystemExit("Those levels do not occur together. See draw_levels in drawn_designs.py.")
        levels = levels_of(seed, number)
        if is_afforded(levels, number) and all(levels[factor] in allowed for factor, allowed in only):
            numbers.append(number)
    return numbers


def run(seed: int, numbers: list[int], processes: int, output: Path) -> None:
    """Append a row for each design that the file lacks. Shapes come in random order, so a partial run is a mixed one."""
    if not output.exists():
        output.parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(columns=COLUMNS).to_csv(output, index=False)
    earlier = pd.read_csv(output)
    done = set(earlier.loc[earlier["seed"] == seed, "number"]) & set(numbers)

    shapes: dict[tuple[object, ...], list[tuple[int, int]]] = {}
    for number in numbers:
        if number not in done:
            shapes.setdefault(shape_of(levels_of(seed, number)), []).append((seed, number))
    print(f"{len(done)} of {len(numbers)} sets are in {output}. The rest have {len(shapes)} shapes.", flush=True)

    with get_context("spawn").Pool(processes, maxtasksperchild=SHAPES_PER_PROCESS) as pool:
        for count, rows in enumerate(pool.imap_unordered(run_shape, shapes.values()), start=1):
            pd.DataFrame(rows, columns=COLUMNS).to_csv(output, mode="a", header=False, index=False)
            if count % 25 == 0:
                print(f"{count} of {len(shapes)} shapes", flush=True)


def outcomes_of(sets: pd.DataFrame) -> pd.DataFrame:
    """Each set's part in each rate, or NaN where it has none. Without a signal every null is true."""
    is_fitted = sets["failure"].isna()
    is_null = (sets["effect"] == "absent") | (sets["signal"] == "none")
    rejects = (sets["p_value"] <= 0.05).astype(float)
    outcomes = sets[COVERAGES].where(is_fitted, axis=0)
    outcomes["failed"] = np.where(is_fitted, 0.0, 1.0)
    outcomes["size"] = rejects.where(is_fitted & is_null)
    outcomes["power"] = rejects.where(is_fitted & ~is_null)
    return outcomes


def summarise_level(sets: pd.DataFrame) -> Row:
    """Each rate, its Monte Carlo error sd / sqrt(sets), and whether it is outside its limits."""
    outcomes = outcomes_of(sets)
    row: Row = {"sets": len(sets)}
    for name, (lowest, highest) in LIMITS.items():
        if name in COVERAGES and (sets["signal"] == "none").all():
            highest = 1.0
        rate = outcomes[name].mean()
        row[name] = rate
        row[f"{name}_mcse"] = outcomes[name].sem()
        row[f"{name}_outside"] = rate < lowest or rate > highest
    return row | {"sd_missing": int(sets["sd_missing"].sum())}


def summarise(sets: pd.DataFrame) -> pd.DataFrame:
    rows = [{"factor": "all", "level": "all"} | summarise_level(sets)]
    for factor, levels in FACTORS.items():
        for level in levels:
            chosen = sets[sets[factor] == level]
            if len(chosen):
                rows.append({"factor": factor, "level": level} | summarise_level(chosen))
    return pd.DataFrame(rows)


def cell(row: Row, name: str) -> str:
    if np.isnan(row[name]):
        return ""
    mark = "*" if row[f"{name}_outside"] else " "
    return f"{100 * row[name]:.1f} ({100 * row[f'{name}_mcse']:.1f}){mark}"


def report(sets: pd.DataFrame, summary: pd.DataFrame) -> None:
    shown = summary[["factor", "level", "sets"]].copy()
    for name in LIMITS:
        shown[name.removeprefix("covers_")] = [cell(row, name) for row in summary.to_dict("records")]
    shown["sd missing"] = summary["sd_missing"]
    print(shown.to_string(index=False))
    print("\nPer cent, with the Monte Carlo error in brackets. From `effect` to `sd` they are coverages.")
    print(f"* is outside the limits. A set took {sets['seconds'].mean():.1f} seconds on average.")
    for failure, failed in sets.groupby("failure"):
        print(f"{failure}: {len(failed)}, such as numbers {failed['number'].head(10).tolist()}")
    for row in sets[sets["failure"] == "exception"].drop_duplicates("error").itertuples():
        print(f"--seed {row.seed} --replay {row.number}: {row.error.splitlines()[-1]}")


def replay(seed: int, number: int) -> None:
    """Fit one design, with its warnings shown and its exceptions raised."""
    design = rebuild(seed, number)
    print(design.levels, design.truth, sep="\n")
    fit = cj.fit(design.data, design.model)
    print(fit.summary())
    print(measure(fit, design))


def restriction(text: str) -> Restriction:
    factor, _, listed = text.partition("=")
    if factor not in FACTORS:
        raise argparse.ArgumentTypeError(f"the factors are {', '.join(FACTORS)}")
    levels = listed.split(",")
    if not set(levels) <= set(FACTORS[factor]):
        raise argparse.ArgumentTypeError(f"the levels of {factor} are {', '.join(FACTORS[factor])}")
    return factor, levels


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=SETS, help="how many data sets")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many processes")
    parser.add_argument("--only", type=restriction, action="append", default=[], metavar="FACTOR=LEVEL,LEVEL")
    parser.add_argument(
        "--output",
        type=Path,
        default=OUTPUT,
        help="the file with a row for each set; those already in it are not run again",
    )
    parser.add_argument("--report", type=Path, metavar="FILE", help="summarise such a file, and run nothing")
    parser.add_argument("--replay", type=int, metavar="NUMBER", help="fit one design, and show it")
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    if options.replay is not None:
        replay(options.seed, options.replay)
        return

    if options.report:
        sets = pd.read_csv(options.report)
        for factor, allowed in options.only:
            sets = sets[sets[factor].isin(allowed)]
    else:
        numbers = chosen_numbers(options.seed, options.sets, options.only)
        run(options.seed, numbers, options.jobs, options.output)
        sets = pd.read_csv(options.output)
        sets = sets[(sets["seed"] == options.seed) & sets["number"].isin(numbers)]
    if sets.empty:
        raise SystemExit("There are no sets to summarise.")

    report(sets, summarise(sets))


if __name__ == "__main__":
    main()
