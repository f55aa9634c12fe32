"""Hunt for confident wrong answers: fits of awkward simulated data, against the truth and many independent starts.

HOSTILE_SEED sets the first seed, so that a mended search can meet fresh cases. Each model's verdicts are kept in
runs/, so a run resumes, and several can share the work.
"""

import json
import os

import numpy as np
import pandas as pd
from hostile_cases import COMPONENTS, RANDOM_STARTS, SLACK, Design, gave_up, is_wrong, verdicts
from shared_steps import QUICK, RUNS, keep, publish, table

FIRST_SEED = int(os.environ.get("HOSTILE_SEED", 1000))
FITS, EFFORT = (300, 60) if QUICK else (20_000, 600)
FOLDER = RUNS / f"hostile_{FIRST_SEED}"


def found_so_far():
    return pd.DataFrame(row for path in FOLDER.glob("*.json") for row in json.loads(path.read_text() or "[]"))


def hunt():
    FOLDER.mkdir(parents=True, exist_ok=True)
    seed = FIRST_SEED
    while len(found_so_far()) < FITS:
        while (path := FOLDER / f"{seed}.json").exists():
            seed += 1
        path.touch()
        design = Design.drawn(np.random.default_rng([seed, 1]))
        rows = verdicts(design, seed, int(np.clip(EFFORT / design.cost, 2, 384)))
        path.write_text(json.dumps(rows))
        print(seed, design, len(rows), "fits,", sum(map(is_wrong, rows)), "wrong", flush=True)
    return found_so_far()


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
    found = found.assign(kind=kinds, rows=np.where(found["n"] < 20, "5 to 19", "20 to 500"))
    parts = [*found.groupby(["kind", "rows"]), (("all", ""), found)]
    rows = [
        [*key, *(f"{n:,}" for n in (len(part), *part[["converged", "wrong", "gave_up"]].sum()))] for key, part in parts
    ]
    publish(
        "validation.md",
        "hostile_fits",
        f"""{found["seed"].nunique()} random models from seed {FIRST_SEED}, each fit against the truth and {RANDOM_STARTS} random starts. A fit is
        too low if it reports convergence more than {SLACK} below the best of those. It gave up if it does not report
        convergence, although a regular maximum is as high.""",
        table(["model", "rows", "fits", "converged", "too low", "gave up"], rows),
    )
