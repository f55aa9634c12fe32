"""Reproduce every paper and the classical tests' sizes, and rewrite their tables in the docs. Run it again to resume.

python experiments/run_all.py [--quick]
"""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SCRIPTS = [
    "jha_biswas",
    "jammalamadaka_mangalam",
    "interval_coverage",
    "singh_ahuja",
    "otieno_anderson_cook",
    "markov",
    "classical_sizes",
]


def run(script):
    subprocess.run([sys.executable, Path(__file__).with_name(f"{script}.py"), *sys.argv[1:]], check=True)


if __name__ == "__main__":
    begun = time.monotonic()
    # Compiling uses one core, so two scripts at once overlap it with fitting.
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, SCRIPTS))
    print(f"Done in {(time.monotonic() - begun) / 60:.1f} minutes.")
