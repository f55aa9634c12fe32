"""Reading a large file against pandas and in sun time, and a study against `fit_many` alone."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import censored, report, timed

import circjax as cj

STUDY = """
import sys, circjax as cj
scenario = cj.Scenario(cj.Model(mu=2, kappa=1), 20, {"mle": cj.Model()})
cj.Study(scenario, replicates=int(sys.argv[1])).run()
# Linux's own high-water mark: getrusage would report the parent's if that were higher.
print(next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM")) / 2**10)
"""


def reading():
    start, width = (part * 12 / np.pi for part in censored(1_000_000))
    begun = np.datetime64("2019-01-01T00:00") + (
        60 * start + 1440 * np.random.default_rng(0).integers(0, 365, len(start))
    ).astype("m8[m]")
    files = {
        "date-times": (begun, begun + (60 * width).astype("m8[m]")),
        "numbers": (start.round(6), ((start + width) % 24).round(6)),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "windows.csv")
        for kind, columns in files.items():
            pd.DataFrame(dict(zip(("start", "end"), columns, strict=True))).to_csv(path, index=False)
            ours = timed(lambda: cj.fit(cj.read(path, start="start", end="end", unit="hours")), 2)[0]
            theirs = timed(lambda: pd.read_csv(path))[0]
            report(
                f"read and fit a million rows of {kind}",
                ours / theirs,
                "at most 15",
                f"{ours:.2f} against {theirs:.2f} s",
            )


def sun_time():
    rng, count = np.random.default_rng(0), 1_000_000
    begun = np.datetime64("2019-01-01T00:00") + rng.integers(0, 3 * 365 * 1440, count).astype("m8[m]")
    latitude, longitude = rng.uniform([[30], [-110]], [[55], [-80]], (2, 1000)).round(3)[
        :, rng.integers(1000, size=count)
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pictures.csv")
        pd.DataFrame({"time": begun, "lat": latitude, "lon": longitude}).to_csv(path, index=False)
        read = functools.partial(cj.read, path, start="time", unit="hours")
        without = timed(read)[0]
        for what, sun in {"one place": (47.8, -93.6), "1,000 places": ("lat", "lon")}.items():
            ours = timed(functools.partial(read, tz="-06:00", sun=sun))[0]
            report(
                f"a million rows in sun time, {what}",
                ours / without,
                "at most 2",
                f"{ours:.2f} against {without:.2f} s",
            )


def studies():
    study = cj.Study(
        cj.Scenario(cj.Model(mu=2, kappa=1), 100, {"mle": cj.Model()}, cj.schemes.random_arcs(3)), replicates=20_480
    )
    data = study.draw(count=study.replicates).data
    ours, alone = timed(study.run)[0], timed(lambda: cj.fit_many(data))[0]
    report(
        "a study's throughput",
        alone / ours,
        "at least 0.5",
        f"{len(data) / ours:.0f} against {len(data) / alone:.0f} fits/s",
    )
    peaks = [float(subprocess.check_output([sys.executable, "-c", STUDY, str(count)])) for count in (10**4, 10**6)]
    print("peak memory of a study, n = 20: {:.0f} MB at 10,000 replicates, {:.0f} MB at a million".format(*peaks))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["reading", "sun_time", "studies"]:
        globals()[name]()
