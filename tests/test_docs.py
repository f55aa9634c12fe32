"""The docs' code runs, their links lead somewhere, and the API reference is complete."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from strictness import case

import circjax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
# These take over ten seconds each.
SLOW = {"camera-traps", "colour-memory", "own-numpyro-model", "time-windows", "wind"}


@pytest.mark.parametrize(
    "page",
    [case(page, usual=page.stem not in SLOW) for page in PAGES if CODE.search(page.read_text("utf-8"))],
    ids=lambda page: page.stem,
)
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {}
    for block in CODE.findall(text):
        exec(compile(block, f"<{page.name}>", "exec"), namespace)
    plt.close("all")
    printed = [line.rstrip() for line in capsys.readouterr().out.splitlines()]
    for shown in re.findall(r"^```output\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        assert [line for line in shown.splitlines() if line not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    assert sorted(re.findall(r"^\.\. auto\w+:: circjax\.(\w+)$", text, re.MULTILINE)) == sorted(circjax.__all__)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {circjax.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_docstring_examples():
    names = [
        module.name
        for module in pkgutil.walk_packages(circjax.__path__, "circjax.")
        if module.name != "circjax.__main__"
    ]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)
