import dataclasses
import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import TAU, apart, within_binomial_error
from scipy import stats
from strictness import exhaustive

import circjax as cj
from circjax.simulation.summaries import summarize
from circjax.units import as_unit

CONFIG = """
seed = 1
replicates = 300
n = 30
[grid]
kappa = [1, 3]
[truth]
mu = 0
kappa = "$kappa"
[estimators]
mle = {}
midpoint = { kind = "midpoint" }
"""


def write(folder, text=CONFIG):
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    study = cj.Study.from_toml(write(folder))
    return study, study.run(folder / "out", chunk_size=50), folder / "out"


def assert_same_estimates(folder, expected):
    pd.testing.assert_frame_equal(cj.read_replicates(folder), cj.read_replicates(expected), rtol=1e-9, atol=1e-9)


def test_every_replicate_is_stored_and_summarised(finished):
    study, summary, folder = finished
    stored = pd.concat(pd.read_csv(path, comment="#") for path in sorted((folder / "chunks").iterdir()))
    assert stored["replicate"].tolist() == [*range(300)] * 2
    assert stored["mle/kappa"].iloc[307] == pytest.approx(
        stats.vonmises.fit(study.draw({"kappa": 3}, 7).data.start[0], fscale=1)[0]
    )
    row, errors = summary.iloc[0], apart(stored["mle/mu"][:300], 0)
    assert (row["mean_deviation"], row["max_deviation"], row["rmse"]) == pytest.approx(
        (errors.mean(), errors.max(), np.sqrt(np.mean(errors**2)))
    )
    assert row["low"] < -0.3 < row["bias"] < 0.3 < row["high"]
    assert pd.read_csv(folder / "summary.csv")["mean"].tolist() == pytest.approx(summary["mean"].tolist())
    assert len(cj.plots.study(summary, "kappa", "rmse", "mu").containers) == 2


def test_draws_depend_only_on_the_seed_the_setting_and_the_index(finished, tmp_path):
    study, _, folder = finished
    whole = study.draw({"kappa": 3}, 0, 300).data.start
    np.testing.assert_array_equal(
        dataclasses.replace(study, grid={"kappa": [3.0]}).draw({"kappa": 3.0}, 205, 20).data.start, whole[205:225]
    )
    assert not np.array_equal(dataclasses.replace(study, seed=2).draw({"kappa": 3}).data.start[0], whole[0])
    study.run(tmp_path, replicates=111, chunk_size=37)
    study.run(tmp_path, chunk_size=128)
    assert_same_estimates(tmp_path, folder)


def test_a_truncated_chunk_is_recomputed(finished, tmp_path):
    study, _, folder = finished
    copy = Path(shutil.copytree(folder, tmp_path / "out"))
    chunk = sorted((copy / "chunks").iterdir())[2]
    chunk.write_text("".join(chunk.read_text().splitlines(keepends=True)[:20]))
    with pytest.raises(cj.CircjaxError, match="cut short"):
        cj.read_replicates(copy)
    with pytest.warns(cj.DataWarning, match="computed again"):
        study.run(copy, chunk_size=50)
    assert (copy / "summary.csv").read_bytes() == (folder / "summary.csv").read_bytes()


def test_a_full_disk_is_a_clear_error_and_damages_nothing(finished, tmp_path, monkeypatch):
    study, _, folder = finished
    copy = Path(shutil.copytree(folder, tmp_path / "out"))
    before = {path: path.read_bytes() for path in copy.rglob("*") if path.is_file()}

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(cj.CircjaxError, match=r"No space left.*intact"):
        study.run(copy, replicates=400)
    assert {path: path.read_bytes() for path in copy.rglob("*") if path.is_file()} == before


def test_a_run_killed_on_several_devices_resumes_to_the_same_result(finished, tmp_path):
    study, summary, folder = finished
    command = [
        sys.executable,
        "-m",
        "circjax",
        "study",
        write(tmp_path),
        "--out",
        tmp_path / "out",
        "--chunk-size",
        "2",
    ]
    with subprocess.Popen(
        command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "XDG_CACHE_HOME": str(tmp_path)}
    ) as process:
        while len(list(tmp_path.glob("out/chunks/*.csv"))) < 5:
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    assert not (tmp_path / "out" / "summary.csv").exists()
    pd.testing.assert_frame_equal(study.run(tmp_path / "out"), summary, rtol=1e-7)
    assert_same_estimates(tmp_path / "out", folder)


@exhaustive
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    study = cj.Study.from_toml(write(tmp_path, CONFIG.replace("mle = {}", "")))
    study.run(tmp_path / "here")
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        victim, written = next(iter(client.run(os.getpid).values())), []

        def kill_mid_run():
            deadline = time.monotonic() + 120
            while len(list(tmp_path.glob("there/chunks/*.csv"))) < 3 and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            written.extend(tmp_path.glob("there/chunks/*.csv"))

        killer = threading.Thread(target=kill_mid_run)
        killer.start()
        study.run(tmp_path / "there", chunk_size=5, scheduler=cluster.scheduler_address)
        killer.join()
    assert 3 <= len(written) < 120
    assert_same_estimates(tmp_path / "there", tmp_path / "here")


def test_a_folder_in_format_1_opens():
    """Stored results must open in every later release. Never regenerate this fixture."""
    stored = cj.read_replicates(Path(__file__).with_name("format_1"))
    assert stored[["kappa", "replicate"]].values.tolist() == [[1, 0], [1, 1], [3, 0], [3, 1]]
    assert stored["mle/kappa"].tolist() == pytest.approx(stored["midpoint/kappa"].tolist())


def test_folders_in_format_1_resume(tmp_path):
    scheme = [cj.schemes.spike(0.1), cj.schemes.rounding(0.5)]
    estimators = {"mle": cj.Model(spike=cj.Spike(0)), "midpoint": cj.estimators.midpoint()}
    in_python = cj.Study(cj.Scenario(cj.Model(mu=0, kappa=1), 30, estimators, scheme), seed=1)
    for name, study in (("format_1", cj.Study.from_toml(write(tmp_path))), ("format_1_python", in_python)):
        folder = shutil.copytree(Path(__file__).with_name(name), tmp_path / name)
        stored = pd.read_csv(folder / "summary.csv")
        assert study.run(folder, replicates=2)["mean"].tolist() == pytest.approx(stored["mean"].tolist())


def test_an_earlier_releases_intervals_are_kept_and_not_mixed_with_new_ones(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "out")
    before, study = cj.read_replicates(folder), cj.Study.from_toml(write(tmp_path))
    for replicates in (30, 60):
        row = study.run(folder, replicates=replicates).iloc[1]
    after = cj.read_replicates(folder)
    pd.testing.assert_frame_equal(after.query("replicate < 2").reset_index(drop=True), before)
    new = after.query("replicate >= 2 and kappa == 1")
    assert row["coverage"] == pytest.approx(np.mean((new["mle/kappa.low"] <= 1) & (new["mle/kappa.high"] >= 1)))
    assert (row["quantity"], row["replicates"]) == ("kappa", 60)
    assert row["statuses"] == "coverage of this release's 58 intervals alone"


def test_another_level_of_the_intervals_is_another_study(tmp_path):
    def at(level):
        return cj.Study(cj.Scenario(cj.Model(mu=0, kappa=1), 30, {"mle": cj.estimators.mle(level=level)}))

    at(0.95).run(tmp_path, replicates=2)
    with pytest.raises(cj.CircjaxError, match=r"for mu\.low in replicate 0"):
        at(0.9).run(tmp_path, replicates=4)


def test_a_different_study_in_the_same_folder_is_refused(finished, tmp_path):
    for changed in (
        CONFIG.replace("n = 30", "n = 31"),
        CONFIG.replace("seed = 1", "seed = 2"),
        CONFIG.replace("[1, 3]", "[1, 4]"),
    ):
        with pytest.raises(cj.CircjaxError, match="different study"):
            cj.Study.from_toml(write(tmp_path, changed)).run(finished[2])

    def own(offset):
        estimator = jax.jit(lambda batch: {"x": batch.data.start[:, 0] + offset})
        return cj.Study(cj.Scenario(cj.Model(mu=0, kappa=1), 30, {"own": estimator}), replicates=5)

    pd.testing.assert_frame_equal(own(1).run(tmp_path / "own"), own(1).run(tmp_path / "own"))
    with pytest.raises(cj.CircjaxError, match="different study"):
        own(2).run(tmp_path / "own")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("replicates", "replicats", "'replicats'.*Did you mean 'replicates'"),
        ("mu = 0", "muu = 0", "'muu'"),
        ("mu = 0", "", "leaves mu without a value"),
        ('"midpoint" }', '"midpiont" }', "'midpiont'"),
        ("mle = {}", "mle = { complet = true }", "'complet'"),
        ("[grid]", "[grid]\narcs = [1]", "'arcs' is never used"),
        ("mu = 0", 'mu = "$m"', r"'\$m' is not in the grid"),
        ("[estimators]", '[[scheme]]\nkind = "rounding"\nstpe = 1\n[estimators]', "'stpe'"),
        ("n = 30", "n = ", "not valid TOML"),
    ],
)
def test_a_misspelt_key_names_itself(tmp_path, old, new, words):
    with pytest.raises(cj.ModelError, match=words):
        cj.Study.from_toml(write(tmp_path, CONFIG.replace(old, new))).run(tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "configs").glob("*.toml")), ids=lambda path: path.stem
)
def test_the_bundled_configs_are_valid(path):
    study = cj.Study.from_toml(path)
    assert study.scenario(**study.settings[-1]).known()[0]


def test_schemes_compose_and_never_lie_about_a_value(x64):
    s, value = cj.schemes, np.random.default_rng(0).uniform(0, 360, 20_000)
    arcs = [s.random_arcs(90), s.fixed_arc(350, 30), s.intervals(7, 0.5), s.rounding(10)]
    with pytest.raises(cj.ModelError, match="no exact row"):
        s.compose(*arcs[::-1])
    with pytest.warns(cj.DataWarning, match="informative"):
        scheme = s.compose(s.calms(0.1), s.spike(0.2, 90, 5), *arcs, s.truncation(300, 200))
    records = jax.jit(scheme)(jax.random.key(0), s.Records.of(value, "degrees"))
    true, data = np.asarray(records.value), records.sample()
    used = data.directed
    assert ((true - data.start) % 360 < data.width)[used].all()
    assert (data.weights == 0).tolist() == ((true >= 200) & (true < 300)).tolist()
    assert within_binomial_error(data.calm, 0.1 * 0.8)
    assert within_binomial_error(true == 90, 0.2 + 0.8 * 0.9 * 10 / 360)
    assert within_binomial_error(data.width[used] == 90, 0.25)
    assert set(data.width[used]) == {90, 30, 7, 10}


def test_monte_carlo_errors_match_the_spread_of_repeated_studies():
    rng = np.random.default_rng(0)
    values = rng.vonmises(0, 3, (300, 400)) % TAU
    rows = pd.DataFrame(
        summarize(v, np.zeros(400), ((v - 1) % TAU, (v + 1) % TAU), 0.0, as_unit("radians"), True) for v in values
    )
    for measure in (
        "bias",
        "sd",
        "circular_variance",
        "mean_deviation",
        "rmse",
        "low",
        "high",
        "coverage",
        "rejection_rate",
    ):
        assert rows[f"{measure}_mcse"].mean() == pytest.approx(rows[measure].std(), rel=0.2)


def test_failures_are_counted_and_shown():
    row = summarize(np.array([1, 2, np.inf, 0, np.nan]), np.array([0, 0, 5, 1, 8]), None, 1.0, None, False)
    assert (row["failed"], row["mean"]) == (2, 1)
    assert row["statuses"] == "BOUNDARY 1; NO_FINITE_MAXIMUM 1; TOO_FEW_ROWS 1"


def test_components_are_matched_to_the_truth_and_intercepts_are_directions():
    def switched(batch):
        second_first = np.arange(len(batch.seeds)) % 2 == 0
        pairs = {"mu": (23.9, 12.0), "weight": (0.3, 0.7)}
        found = {f"{name}[{k}]": np.where(second_first, v[1 - k], v[k]) for name, v in pairs.items() for k in (0, 1)}
        return found | {"mu:Intercept": np.where(second_first, 23.0, 1.0)}

    truth = cj.Model(components=2, mu=[0, 12], kappa=4, weight=[0.3, 0.7])
    scenario = cj.Scenario(truth, 5, {"own": switched}, unit="hours", targets={"mu:Intercept": 0})
    assert cj.Study(scenario, replicates=10).run()["rmse"].tolist() == pytest.approx([0.1, 0, 0, 0, 1], abs=1e-9)


def test_the_median_estimator_takes_rounded_data():
    scenario = cj.Scenario(cj.Model(mu=0, kappa=1), 30, {"median": cj.estimators.median()}, cj.schemes.rounding(0.5))
    batch = cj.Study(scenario).draw(count=3)
    expected = [cj.median(batch.data[j]) for j in range(3)]
    assert scenario.analyse(batch)["median/mu"] == pytest.approx(expected)
