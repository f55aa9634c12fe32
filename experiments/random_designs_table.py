"""Put the sets that `random_designs.py` has run into the manual, as a table by each level of each factor."""

import numpy as np
import pandas as pd
from random_designs import LIMITS, OUTPUT, SEED, summarise
from shared_steps import keep, publish, table

HEADINGS = ["failed", "size", "power", "effect", "`slope`", "concentration", "sd"]


def cell(row: dict, name: str) -> str:
    if np.isnan(row[name]):
        return ""
    rate = f"{100 * row[name]:.1f}"
    return f"**{rate}** ± {100 * row[f'{name}_mcse']:.1f}" if row[f"{name}_outside"] else rate


if __name__ == "__main__":
    sets = pd.read_csv(OUTPUT).query("seed == @SEED")
    summary = summarise(sets)
    keep("random_designs", summary)
    is_first = ~summary["factor"].duplicated()
    rows = [
        [row["factor"] if first else "", f"`{row['level']}`" if row["factor"] == "terms" else row["level"], row["sets"]]
        + [cell(row, name) for name in LIMITS]
        for row, first in zip(summary.to_dict("records"), is_first, strict=True)
    ]
    publish(
        "validation.md",
        "random_designs",
        f"""Per cent of {len(sets):,} simulated data sets from seed {SEED}. Size and power are of 5% tests, and the last four columns
        are the coverage of 95% intervals. A rate in bold is outside its limits, and has its Monte Carlo error beside it.""",
        table(["factor", "level", "sets", *HEADINGS], rows),
    )
