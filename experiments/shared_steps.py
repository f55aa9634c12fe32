"""What the scripts share: running a study, judging agreement, and writing a section of a docs page."""

import argparse
import dataclasses
import os
import re
import shutil
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
_parser = argparse.ArgumentParser()
_parser.add_argument("--quick", action="store_true", help="a few replicates; results go to runs/quick, not docs")
QUICK = _parser.parse_args().quick
RUNS = ROOT / "runs" / ("quick" if QUICK else "full")
DOCS = RUNS / "docs" if QUICK else ROOT / "docs"
RESULTS = RUNS / "results" if QUICK else ROOT / "experiments" / "results"

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / "runs" / "cache"))
if QUICK:  # with so few replicates, nearly all the time would go to optimising the compiled code
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"

import circjax as cj  # noqa: E402

for folder in (DOCS / "figures", RESULTS):
    folder.mkdir(parents=True, exist_ok=True)


def run(name, study=None, quick=32):
    """Run or resume a study, by default `configs/<name>.toml`, keep its summary, and return that."""
    study = study or cj.Study.from_toml(ROOT / "configs" / f"{name}.toml")
    if QUICK:
        study = dataclasses.replace(study, replicates=min(quick, study.replicates))
    print(f"{name}: {len(study.settings)} settings of {study.replicates} replicates", flush=True)
    summary = study.run(RUNS / name)
    keep(name, summary)
    return summary


def keep(name, table):
    table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.6g", lineterminator="\n")


def replicates(name):
    return cj.read_replicates(RUNS / name)


def select(table, **conditions):
    return table[np.all([table[key] == value for key, value in conditions.items()], axis=0)]


def one(table, **conditions):
    (row,) = select(table, **conditions).itertuples()
    return row


def beside(printed, ours, error, digits=3):
    """`printed / ours`, marked if they differ by more than three standard errors and the printed rounding."""
    agrees = abs(printed - ours) <= 3 * error + 0.5 * 10.0**-digits
    return f"{printed:.{digits}f} / {ours:.{digits}f}" + ("" if agrees else " ✗")


def measured(printed, row, measure, paper_replicates, digits=3):
    """`beside` for a measure in a study's summary, allowing for the paper's Monte Carlo error and ours."""
    error = getattr(row, f"{measure}_mcse") * np.sqrt(1 + row.replicates / paper_replicates)
    return beside(printed, getattr(row, measure), error, digits)


def failures(summary):
    """A sentence on the fits that were not regular maxima."""
    fits = summary.drop_duplicates([*summary.columns[: summary.columns.get_loc("quantity")]])
    counts = {}
    for status, count in re.findall(r"([A-Z_]+) (\d+)", " ".join(fits["statuses"])):
        counts[status] = counts.get(status, 0) + int(count)
    irregular = ", ".join(f"{count:,} `{status}`" for status, count in counts.items())
    return f"Of {fits['replicates'].sum():,} estimates, {irregular or 'none failed'}."


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def save(figure, name):
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=90)
    return f"figures/{name}.png"


def publish(page, name, *paragraphs):
    """Replace what stands between `<!-- name -->` and `<!-- end -->` on a docs page."""
    path = DOCS / page
    if not path.exists():
        shutil.copy(ROOT / "docs" / page, path)
    before, opening, rest = path.read_text(encoding="utf-8").partition(f"<!-- {name} -->")
    text = "\n\n".join(re.sub(r"\n +", "\n", paragraph.strip()) for paragraph in paragraphs)
    path.write_text(f"{before}{opening}\n{text}\n{rest[rest.index('<!-- end -->') :]}", encoding="utf-8")
