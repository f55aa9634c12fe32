"""What each kind of start adds: the same hostile fits with that kind removed, and the others taking its places.

The search stops by its usual rule. Only a "hard" fit, whose maximum the informed starts miss, can be lost, so only those are
redone. "Lost" counts the ones that were lower without the kind, and "gained" those that were higher.
HOSTILE_SEED sets the first seed. Each model's results are kept in runs/, so a run resumes.
"""

import itertools
import json
import os
from unittest import mock

import jax
import numpy as np
import pandas as pd
from hostile_cases import SLACK, Case, Design, usable_batch
from shared_steps import QUICK, RUNS, publish, table

from circjax import Status
from circjax.likelihood.rows import Rows
from circjax.numerics.arrays import take
from circjax.solver.drivers.batches import estimate_many
from circjax.solver.starts import supply
from circjax.solver.starts.stream import LATE
from circjax.solver.stopping import USUAL_LIMITS, StartLimits

FIRST_SEED = int(os.environ.get("HOSTILE_SEED", 30_000))
HARD_FITS_A_KIND, FITS_A_MODEL, COSTLIEST = (1, 8, 3) if QUICK else (100, 128, 16)
# A kind that has lost this many maxima has shown its worth.
ENOUGH_LOST = 2
FOLDER = RUNS / f"kinds_{FIRST_SEED}"


def searched(bound, data, without=None, limits=USUAL_LIMITS):
    usual = supply.late_kinds

    def remaining(*arguments):
        return [kind for kind in usual(*arguments) if kind != without]

    with jax.enable_x64(True), mock.patch.object(supply, "late_kinds", remaining):
        return estimate_many(bound.structure, data, limits=limits, side_by_side_from=1)


def is_beaten(one, other):
    """Whether a fit reports convergence below where another ended, unless a rule passes that place over."""
    is_comparable = one.converged & (other.status < Status.COLLAPSED) & (one.passed_over <= other.passed_over)
    return is_comparable & (one.loglik < other.loglik - SLACK)


def found_so_far():
    rows = [row for path in FOLDER.glob("*.json") for row in json.loads(path.read_text() or "[]")]
    return pd.DataFrame(rows, columns=["kind", "fits", "hard", "lost", "gained"]).groupby("kind").sum()


def compare():
    """Designs as they come, each for the kinds that it uses and whose worth is still open."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    for seed in itertools.count(FIRST_SEED):
        found = found_so_far()
        settled = found.index[(found["hard"] >= HARD_FITS_A_KIND) | (found["lost"] >= ENOUGH_LOST)]
        if not (lacking := {kind for kind in LATE if kind.name not in settled}):
            return found
        design, path = Design.drawn(np.random.default_rng([seed, 1])), FOLDER / f"{seed}.json"
        if design.form == "plain" or design.cost > COSTLIEST or design.sizes[0] > 33 or path.exists():
            continue
        case = Case(design, np.random.default_rng(seed))
        bound, data, _ = usable_batch(case, 8)
        if not len(data) or not (kinds := lacking & set(supply.late_kinds(bound.structure, Rows.of(data)))):
            continue
        path.touch()
        bound, data, _ = usable_batch(case, FITS_A_MODEL)
        whole, informed = searched(bound, data), searched(bound, data, limits=StartLimits(most=1))
        is_hard = (whole.status < Status.COLLAPSED) & ~(abs(informed.loglik - whole.loglik) < SLACK)
        whole, rows = take(whole, is_hard), []
        for kind in sorted(kinds):
            partial = searched(bound, data[is_hard], without=kind) if is_hard.any() else whole
            lost, gained = int(is_beaten(partial, whole).sum()), int(is_beaten(whole, partial).sum())
            rows.append([kind.name, len(data), int(is_hard.sum()), lost, gained])
        path.write_text(json.dumps(rows))
        print(seed, design, rows, flush=True)


if __name__ == "__main__":
    found = compare()
    rows = [
        [kind.name.capitalize().replace("_", " "), *(f"{n:,}" for n in found.loc[kind.name])] for kind in sorted(LATE)
    ]
    publish(
        "validation.md",
        "kinds_of_start",
        f"""Hostile fits from seed {FIRST_SEED:,} are made again with each [kind of start](methods.md#the-search) removed in turn. A fit is hard if the
        informed starts miss its maximum, and only those are redone. A kind is tried until it has lost {ENOUGH_LOST} maxima or met
        {HARD_FITS_A_KIND} hard fits.""",
        table(["without", "fits", "hard", "lower", "higher"], rows),
    )
