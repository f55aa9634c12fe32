"""Coverage of Wald, profile and bootstrap intervals as censoring grows."""

import numpy as np
from shared_steps import failures, one, publish, run, table

if __name__ == "__main__":
    summary = run("coverage", quick=6)
    columns = [(q, e) for q in ("mu", "kappa") for e in ("wald", "profile", "bootstrap")]
    rows = [
        [
            f"{arc / (2 * np.pi):.0%}",
            *(f"{one(summary, arc=arc, estimator=e, quantity=q).coverage:.3f}" for q, e in columns),
        ]
        for arc in summary["arc"].unique()
    ]
    publish(
        "papers.md",
        "interval_coverage",
        f"""Coverage of 95% intervals among the fits that converged: n = 30, kappa = 2, uniformly placed arcs. Monte Carlo
        errors are at most {summary["coverage_mcse"].max():.3f}. {failures(summary)}""",
        table(["hidden", *(f"{q}, {e}" for q, e in columns)], rows),
    )
