"""Hunt for confident wrong answers: fits of awkward simulated data, against the truth and many independent starts.

HOSTILE_SEED sets the first seed, so that a mended search can meet fresh cases. Each model's verdicts are kept in
runs/, so a run resumes, and several can share the work.
"""

import itertools
import json
import os

import numpy as np
import pandas as pd
from hostile_cases import COMPONENTS, RANDOM_STARTS, SLACK, Design, gave_up, is_wrong, verdicts
from shared_steps import QUICK, RUNS, keep, publish, table

FIRST_SEED = int(os.environ.get("HOSTILE_SEED", 60_000))
FITS, LARGE_MIXTURES, EFFORT = (300, 2, 60) if QUICK else (10_000, 100, 700)
LARGE = ("three", "four")
FOLDER = RUNS / f"hostile_{FIRST_SEED}"


def found_so_far():
    return pd.DataFrame(row for path in FOLDER.glob("*.json") for row in json.loads(path.read_text() or "[]"))


def hunt():
    """Designs as they come until there are enough fits, and then only large mixtures until there are enough of those."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    for seed in itertools.count(FIRST_SEED):
        design, path = Design.drawn(np.random.default_rng([seed, 1])), FOLDER / f"{seed}.json"
        found = found_so_far()
        if len(found) >= FITS:
            if found["form"].isin(LARGE).sum() >= LARGE_MIXTURES:
                return found
            design = Design.drawn(np.random.default_rng([seed, 2]), LARGE)
        if not path.exists():
            path.touch()
            rows = verdicts(design, seed, int(np.clip(EFFORT / design.cost, 2, 400)))
            path.write_text(json.dumps(rows))
            print(seed, design, len(rows), "fits,", sum(map(is_wrong, rows)), "too low", flush=True)


def counts(found, *keys):
    def row(part):
        return len(part), round(part["starts"].median()), *part[["converged", "passed_over", "wrong", "gave_up"]].sum()

    return [[", ".join(key), *(f"{n:,}" for n in row(part))] for key, part in found.groupby([*keys])]


if __name__ == "__main__":
    found = hunt()
    found = found.assign(wrong=is_wrong(found), gave_up=gave_up(found), converged=found["status"] == "CONVERGED")
    keep("hostile_misses", found[found["wrong"]].drop(columns=["wrong", "gave_up", "converged"]))
    components = found["form"].map(COMPONENTS).fillna(1)
    kinds = np.select(
        [components > 2, components == 2, found["form"] == "plain"],
        ["three or four components", "two components", "no covariates"],
        "a link or a formula",
    )
    found = found.assign(kind=kinds, rows=np.where(found["n"] < 20, "n up to 19", "n from 20"), all="**all**")
    publish(
        "validation.md",
        "hostile_fits",
        f"""{found["seed"].nunique()} random models from seed {FIRST_SEED:,}, each fit against the truth and {RANDOM_STARTS} random starts. A fit is
        too low if it reports convergence more than {SLACK} below the best of those. It gave up if it does not report
        convergence, although a regular maximum is as high. "By a rule" counts the converged fits whose summary says that a
        higher likelihood was passed over.""",
        table(
            ["", "fits", "median starts", "converged", "by a rule", "too low", "gave up"],
            [*counts(found, "kind", "rows"), *counts(found, "family"), *counts(found, "all")],
        ),
    )
