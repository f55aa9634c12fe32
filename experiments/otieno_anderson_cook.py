"""Otieno and Anderson-Cook (2003): the frogs, Table 2, and the sweep over kappa."""

import numpy as np
from shared_steps import failures, measured, one, publish, run, save, table

import circjax as cj

PAPER = 10_000
MEASURES = [
    ("mu", "low"),
    ("mu", "high"),
    ("mu", "circular_variance"),
    ("mean_deviation", "mean"),
    ("median_deviation", "mean"),
]
HEADER = ["median", "2.5%", "97.5%", "circular variance", "mean deviation", "median deviation"]
TABLE_2 = {
    (5, "mardia"): (-0.914198, 0.884683, 0.098107, 0.559813, 0.461589),
    (5, "new"): (-0.913211, 0.889418, 0.098065, 0.559152, 0.461589),
    (6, "mardia"): (-0.77354, 0.790136, 0.075744, 0.593154, 0.484028),
    (6, "new"): (-0.774848, 0.787038, 0.075065, 0.592542, 0.484028),
    (7, "mardia"): (-0.773052, 0.776042, 0.075079, 0.597941, 0.499424),
    (7, "new"): (-0.771782, 0.778294, 0.075053, 0.597611, 0.499424),
    (8, "mardia"): (-0.700625, 0.658065, 0.059276, 0.612813, 0.50761),
    (8, "new"): (-0.699964, 0.65746, 0.058872, 0.612625, 0.50761),
    (9, "mardia"): (-0.69237, 0.673193, 0.059405, 0.615008, 0.515896),
    (9, "new"): (-0.693563, 0.668901, 0.059312, 0.614815, 0.515896),
    (10, "mardia"): (-0.62134, 0.631115, 0.049014, 0.62699, 0.524162),
    (10, "new"): (-0.619628, 0.631212, 0.048872, 0.626892, 0.524162),
    (15, "mardia"): (-0.53107, 0.515293, 0.035605, 0.641045, 0.540889),
    (15, "new"): (-0.531013, 0.515249, 0.03559, 0.641003, 0.540889),
    (20, "mardia"): (-0.45413, 0.457305, 0.02582, 0.651075, 0.548252),
    (20, "new"): (-0.453727, 0.455789, 0.025815, 0.651067, 0.548252),
}


def frogs():
    data = cj.datasets.frogs()
    found, ax = cj.median_details(data), cj.plots.observations(data, polar=True)
    for j, candidate in enumerate(np.radians(found.candidates)):
        ax.plot(
            [candidate + np.pi, candidate + np.pi, candidate, candidate],
            [2.05, 0.3, 0.3, 2.05],
            "--",
            color="0.4",
            linewidth=0.9,
            label=None if j else "candidates",
        )
    ax.plot(np.radians([found.value] * 2), [0.3, 2.05], label="median")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=3, frameon=False)
    text = f"""### The frogs

    With the eighth value read as 145°, not the printed 144°, the candidates are {" and ".join(f"{c:g}°" for c in found.candidates)},
    the median is {found.value:g}° and the mean deviation {np.radians(found.mean_deviation):.6f} radians. The paper has 133°,
    140.5°, 136.75° and 0.650759."""
    return text, f"![The frogs and their candidate medians]({save(ax.figure, 'frogs')})"


def beside_table_2(summary):
    """The rows of Table 2 beside a study's, and a row that says how close the study came."""
    rows, ratios = [], []
    for (n, name), printed in TABLE_2.items():
        ours = [(one(summary, n=n, estimator=name, quantity=quantity), measure) for quantity, measure in MEASURES]
        pairs = list(zip(printed, ours, strict=True))
        rows.append([n, name, *(measured(value, row, measure, PAPER) for value, (row, measure) in pairs)])
        ratios.append([getattr(row, measure) / value for value, (row, measure) in pairs])
    marked = np.sum([["✗" in cell for cell in row[2:]] for row in rows], axis=0)
    differences = np.mean(ratios, axis=0) - 1
    return rows, [
        f"{difference:+.1%}" + f", {count} ✗" * bool(count)
        for difference, count in zip(differences, marked, strict=True)
    ]


def table_2():
    von_mises, wrapped_normal = run("median_sizes", quick=500), run("median_wrapped_normal", quick=500)
    von_mises_rows, von_mises_closeness = beside_table_2(von_mises)
    wrapped_rows, wrapped_closeness = beside_table_2(wrapped_normal)
    text = f"""### Table 2

    The paper says that it drew from the von Mises with kappa = 2. We drew from that, and from the wrapped normal with the
    same resultant length, A(2) = 0.6978; nothing was fitted to the printed values. Each cell here is the mean relative
    difference in size from the printed column, and how many of its {len(TABLE_2)} cells differ by more than Monte Carlo error."""
    closeness = [["von Mises", *von_mises_closeness], ["wrapped normal", *wrapped_closeness]]
    finding = """The wrapped normal reproduces the table and the von Mises does not, so the paper probably drew from the
    wrapped normal. Our medians agree with a brute-force reading of the definition. The printed median deviations are
    the same for both medians to six digits, so they cannot be taken about each."""
    return (
        text,
        table(["drawn from", *HEADER[1:]], closeness),
        finding,
        f"#### From the von Mises\n\n{failures(von_mises)}",
        table(["n", *HEADER], von_mises_rows),
        f"#### From the wrapped normal\n\n{failures(wrapped_normal)}",
        table(["n", *HEADER], wrapped_rows),
    )


def over_kappa():
    summary = run("median_concentrations", quick=500)
    rows = [
        [
            kappa,
            name,
            *(f"{getattr(one(summary, kappa=kappa, estimator=name, quantity=q), m):.3f}" for q, m in MEASURES),
        ]
        for kappa in summary["kappa"].unique()
        for name in ("mardia", "new")
    ]
    return (
        f"### The design of Table 3\n\nVon Mises data, n = 20. Our copy of the paper lacks the printed values. {failures(summary)}",
        table(["kappa", *HEADER], rows),
    )


if __name__ == "__main__":
    publish("papers.md", "otieno_anderson_cook", *frogs(), *table_2(), *over_kappa())
