"""Run the code of some pages, and rewrite the output and the figure that follow each block.

python docs/run_examples.py docs/examples/wind.md ...
"""

import contextlib
import io
import os
import re
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")

import matplotlib.pyplot as plt

PARTS = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?P<output>\n```output\n.*?^```\n)?(?P<image>\n!\[[^\n]*\]\((?P<file>[^\n]+?)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


def rewrite(page):
    namespace = {}

    def run(found):
        plt.close("all")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(found["code"], namespace)
        if found["file"]:
            plt.gcf().savefig(page.parent / found["file"], dpi=90)
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        output = f"\n```output\n{lines}```\n" if found["output"] else ""
        return f"```python\n{found['code']}```\n{output}{found['image'] or ''}"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(PARTS.sub(run, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        rewrite(Path(name).resolve())
