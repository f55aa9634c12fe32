"""A command loses no file, tells no more than it is asked to, and ends with a status that means what it says."""

import base64
import errno
import html
import json
import os
import re
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.normal(size=120), "side": np.resize(["a", "b"], 120)})
FRAME["t"] = (RNG.vonmises(1 + FRAME["x"] / 2, 4) * 12 / np.pi % 24).round(2)
FIT = ("fit", "rows.csv", "--start", "t", "--unit", "hours")
TARGETS = {"--locate": "located.csv", "--report": "page.html", "--plot": "figure.png"}
on_posix = pytest.mark.skipif(os.name != "posix", reason="permissions, links and signals are POSIX's")


@pytest.fixture(autouse=True)
def rows(run):
    FRAME.to_csv("rows.csv", index=False)


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("flag", TARGETS)
def test_a_full_disk_or_a_failed_fit_leaves_the_earlier_file(run, flag, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    FRAME.assign(t=3.0).to_csv("equal.csv", index=False)
    assert run(*FIT, flag, TARGETS[flag])[0] == 0
    before = contents()
    code, _, err = run("fit", "equal.csv", *FIT[2:], flag, TARGETS[flag])
    assert (code, "left as it was" in err) == (1, True)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        code, _, err = run(*FIT, "--where", "side=a", flag, TARGETS[flag])
    assert (code, "No space left" in err) == (2, True)
    assert contents() == before
    assert run(*FIT, "--where", "side=a", flag, TARGETS[flag])[0] == 0
    assert contents() != before


@pytest.mark.parametrize("text", ["site,count\nA,3\n", "row,mode,median,low,high,most_likely,80%_within,my notes\n"])
def test_another_table_is_not_written_over(run, text):
    Path("other.csv").write_text(text)
    code, out, err = run(*FIT, "--locate", "other.csv")
    assert (code, out, "did not write" in err) == (2, "", True)
    assert Path("other.csv").read_text() == text


@on_posix
def test_links_and_permissions(run):
    Path("data.png").symlink_to("rows.csv")
    assert "would overwrite the data" in run("describe", *FIT[1:], "--plot", "data.png")[2]
    Path("figure.svg").symlink_to("page.html")
    assert "the file of --plot" in run(*FIT, "--plot", "figure.svg", "--report", "page.html")[2]
    os.mkfifo("pipe.csv")
    assert "Not an ordinary file" in run(*FIT, "--locate", "pipe.csv")[2]

    Path("private.csv").touch(0o600)
    Path("link.csv").symlink_to("private.csv")
    assert run(*FIT, "--locate", "link.csv", "--report", "page.html")[0] == 0
    assert Path("link.csv").is_symlink() and len(pd.read_csv("private.csv")) == 120
    assert stat.S_IMODE(os.stat("private.csv").st_mode) == 0o600
    assert os.stat("page.html").st_mode == os.stat("rows.csv").st_mode


def test_a_page_names_no_folder_and_shows_rows_only_if_asked(run, tmp_path):
    Path("rows.csv").write_text(Path("rows.csv").read_text() + "Total,,\n")
    Path("log.csv").write_text("start,end\n0,24\n")
    flags = ["fit", tmp_path / "rows.csv", *FIT[2:], "--mu", "~ x", f"--effort-file={tmp_path / 'log.csv'}"]

    def page(*more):
        assert run(*flags, "--report", tmp_path / "page.html", *more)[0] == 0
        text = Path("page.html").read_text("utf-8")
        figure = base64.b64decode(re.search(r'base64,([^"]*)', text)[1]).decode()
        assert tmp_path.name not in text + figure
        assert "circjax fit rows.csv" in text and "--effort-file=log.csv --report page.html" in text
        return "row of the file" in text, figure.count("<use ") >= len(FRAME)

    assert page() == (False, False)
    assert page("--report-rows") == (True, True)


def test_the_page_of_a_failed_group_draws_none_of_its_rows(run):
    FRAME.assign(t=FRAME["t"].where(FRAME["side"] == "a", 3.0)).to_csv("rows.csv", index=False)
    assert run(*FIT, "--by", "side", "--report", "page.html")[0] == 1
    figure = base64.b64decode(re.search(r'base64,([^"]*)', Path("page.html").read_text("utf-8"))[1]).decode()
    assert "Not converged" in figure and figure.count("<use ") < len(FRAME) / 2


def test_rows_in_no_group_are_counted_in_the_summary(run):
    FRAME.assign(side=FRAME["side"].mask(FRAME.index < 3)).to_csv("rows.csv", index=False)
    code, out, err = run(*FIT, "--by", "side")
    assert (code, "in no group: 3 of them" in out, err) == (0, True, "")


def test_a_log_that_calls_the_sites_otherwise_is_not_pooled_unasked(run):
    log = pd.DataFrame({"camera": ["a", "a", "b"], "start": [0, 2, 0], "end": [24, 6, 24]})
    log.to_csv("log.csv", index=False)
    log.rename(columns={"camera": "side"}).to_csv("same.csv", index=False)
    log.drop(columns="camera").to_csv("pooled.csv", index=False)
    code, _, err = run(*FIT, "--effort-file", "log.csv")
    assert code == 2
    for remedy, file in zip(re.findall(r"--effort-by ([\w=]+)", err), ("same.csv", "pooled.csv"), strict=True):
        found = run(*FIT, "--effort-file", "log.csv", "--effort-by", remedy, "--json")[1]
        assert json.loads(found) == json.loads(run(*FIT, "--effort-file", file, "--json")[1])


@pytest.mark.parametrize(
    ("error", "status"), [(RuntimeError, 2), (EOFError, 2), (KeyboardInterrupt, 130), (BrokenPipeError, 141)]
)
def test_only_a_fit_that_did_not_converge_has_the_status_1(run, monkeypatch, error, status):
    def broken(*_):
        raise error(errno.EPIPE, "broken")

    monkeypatch.setattr("circjax.cli.arguments.inputs.load", broken)
    monkeypatch.setattr(sys, "stdout", sys.stdout)  # typer replaces both after a closed pipe
    monkeypatch.setattr(sys, "stderr", sys.stderr)
    code, _, err = run(*FIT)
    assert (code, "Traceback" in err) == (status, status == 2)


@on_posix
def test_a_closed_pipe_is_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    for flag in ("--version", "--help"):
        done = subprocess.run([sys.executable, "-m", "circjax", flag], stdout=writing, stderr=subprocess.PIPE)
        assert (done.returncode, done.stderr) == (141, b"")
    os.close(writing)


def test_typer_is_never_left_to_expand_the_words_as_it_does_on_windows(monkeypatch):
    from circjax.cli import main

    given = {}
    monkeypatch.setattr("circjax.cli.app.app", lambda **arguments: given.update(arguments))
    monkeypatch.setattr(sys, "argv", ["circjax", "fit", "--mu", "~ C(g)"])
    with pytest.raises(SystemExit):
        main()
    assert given["args"] == ["fit", "--mu", "~ C(g)"]


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache only on Linux")
def test_the_cache_is_private_and_mends_itself(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {"XDG_CACHE_HOME": str(tmp_path)}
    folder = tmp_path / "circjax" / "jax"
    folder.mkdir(parents=True)
    folder.chmod(0o775)

    def fit():
        command = [sys.executable, "-m", "circjax", *FIT, "--family", "wrapped-cauchy"]
        return subprocess.run(command, env=environment, umask=0o002, capture_output=True, check=True)

    first = fit()
    assert {stat.S_IMODE(path.stat().st_mode) for path in (folder, folder.parent)} == {0o700}
    entries = list(folder.iterdir())
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    second = fit()
    assert entries and (second.stdout, second.stderr) == (first.stdout, first.stderr)
    assert all(entry.stat().st_size > 100 for entry in folder.iterdir())


def test_a_table_of_groups_and_the_page_say_how_the_rows_were_taken(run):
    FRAME.assign(w=np.exp(FRAME["x"])).to_csv("rows.csv", index=False)
    said = run(*FIT, "--weights", "w", "--where", "side=a")[1].splitlines()[2]
    assert "weights" in said
    assert f"a: {said}" in run(*FIT, "--weights", "w", "--by", "side", "--report", "page.html")[1]
    assert f"a: {said}" in html.unescape(Path("page.html").read_text("utf-8"))
