"""A folder is extended only by the study that wrote it, and a run disturbs nothing else."""

import itertools
import json
import warnings

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import circjax as cj
from circjax.errors import warn
from circjax.numerics.threads import on_one_thread
from circjax.simulation import estimators

HELPERS = {}


def first_row(batch):
    return HELPERS["results"](np.asarray(batch.data.start[:, 0]))


def study_of(results, scheme=()):
    """Its estimator is the same function each time, and calls a helper that is not."""
    HELPERS["results"] = results

    def scenario(kappa):
        return cj.Scenario(cj.Model(mu=0, kappa=kappa), 30, {"own": first_row}, scheme)

    return cj.Study(scenario, {"kappa": [1, 3]}, replicates=1000)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def plain(x):
    return {"x": x}


def seldom_missing(x):
    return {"x": np.where(np.abs(x - 2) < 0.02, np.nan, x)}


CHANGES = {
    "everywhere": (plain, lambda x: {"x": x + 0.245}),
    "slightly": (plain, lambda x: {"x": x * 1.01}),
    "in the largest alone": (plain, lambda x: {"x": np.minimum(x, 6.28)}),
    "in a few of the middle": (plain, lambda x: {"x": np.where(np.abs(x - 1) < 0.2, 1, x)}),
    "a failure is mended": (seldom_missing, plain),
    "a new failure": (plain, lambda x: {"x": x, "status": np.where(x < 0.02, 5, 0)}),
    "a new result": (plain, lambda x: {"x": x, "y": x}),
    "a result is gone": (lambda x: {"x": x, "y": x}, plain),
    "infinite": (lambda x: {"x": x, "x.low": x, "x.high": x + np.inf}, lambda x: {"x": x, "x.low": x, "x.high": x}),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("replicates", [1000, 1200])
def test_a_changed_helper_is_refused_and_the_folder_is_untouched(change, replicates, tmp_path):
    old, new = CHANGES[change]
    summary = study_of(old).run(tmp_path, chunk_size=400)
    (tmp_path / "chunks" / ".0000-000001000-200.csv.77.partial").write_text("left by a kill")
    before = contents(tmp_path)
    with pytest.raises(cj.CircjaxError, match=r"at kappa = \d, for \S+ in replicate \d+, the estimator 'own' gave"):
        study_of(new).run(tmp_path, replicates=replicates)
    assert contents(tmp_path) == before
    assert len(cj.read_replicates(tmp_path)) == 2000
    assert study_of(old).run(tmp_path).equals(summary)


HARMLESS = {
    "rewritten": (plain, lambda x: {"x": (x + 1) - 1}),
    "in float32": (plain, lambda x: {"x": x.astype(np.float32)}),
    "across the seam": (lambda x: {"mu": 0 * x + 1e-8}, lambda x: {"mu": 0 * x + 2 * np.pi - 1e-8}),
    "where a failure stopped": tuple(
        lambda x, stop=stop: {"x": np.where(x > 3, stop, x), "status": np.where(x > 3, stop, 0)} for stop in (4, 5)
    ),
    "missing in both": (seldom_missing, seldom_missing),
    "dependent on the batch": (lambda x: {"x": x - x.mean()},) * 2,
}


@pytest.mark.parametrize("change", HARMLESS)
def test_a_study_that_gives_the_same_results_extends(change, tmp_path):
    old, new = HARMLESS[change]
    study_of(old).run(tmp_path, chunk_size=300)
    assert study_of(new).run(tmp_path, replicates=1100)["replicates"].tolist() == [1100, 1100]


def test_the_check_computes_a_small_part_of_what_is_stored(tmp_path):
    sizes = []

    def counted(x):
        sizes.append(len(x))
        return {"x": x}

    study_of(plain).run(tmp_path)
    study_of(counted).run(tmp_path)
    assert 0 < sum(sizes) < 200


def test_results_that_never_repeat_are_named_and_the_rest_are_still_checked(tmp_path):
    clock = itertools.count()
    study_of(lambda x: {"x": x, "seconds": 0 * x + next(clock)}).run(tmp_path)
    with pytest.warns(cj.DataWarning, match="own/seconds come out otherwise"):
        study_of(lambda x: {"x": x, "seconds": 0 * x + next(clock)}).run(tmp_path, replicates=1001)
    with pytest.raises(cj.CircjaxError, match="for x in replicate"):
        study_of(lambda x: {"x": x + 1, "seconds": 0 * x + next(clock)}).run(tmp_path)


def test_a_change_in_a_rare_event_is_refused(tmp_path):
    study_of(plain, cj.schemes.spike(1e-6)).run(tmp_path)
    with pytest.raises(cj.CircjaxError, match="different study"):
        study_of(plain, cj.schemes.spike(2e-6)).run(tmp_path)


def test_the_workers_of_a_cluster_are_checked_too(tmp_path):
    distributed = pytest.importorskip("distributed")

    def study(shift):
        def shifted(batch):
            return {"x": np.asarray(batch.data.start[:, 0]) + shift}

        return cj.Study(cj.Scenario(cj.Model(mu=0, kappa=1), 30, {"own": shifted}), replicates=50)

    study(0).run(tmp_path)
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        with pytest.raises(cj.CircjaxError, match="different study"):
            study(1).run(tmp_path, scheduler=cluster.scheduler_address)
        assert study(0).run(tmp_path, replicates=60, scheduler=cluster.scheduler_address)["replicates"][0] == 60


def test_only_the_stores_own_files_are_removed(tmp_path):
    study_of(plain).run(tmp_path)
    others = [".thesis.docx.partial", ".thesis.docx.12.partial", "chunks/.notes.7.partial", "chunks/2021-01-05.csv"]
    own = [".summary.csv.12.partial", "chunks/.0000-000001000-5.csv.12.partial"]
    for name in others + own:
        (tmp_path / name).write_text("text")
    study_of(plain).run(tmp_path)
    assert [name for name in others + own if (tmp_path / name).exists()] == others


def test_a_study_in_threads_leaves_the_warnings_and_blas_as_they_were(monkeypatch):
    def limiting(batch):
        with on_one_thread():
            return cj.estimators.quantities()(batch)

    study = cj.Study(cj.Scenario(cj.Model(mu=0, kappa=1), 30, {"curve": limiting}), replicates=12)
    study.run(replicates=1)  # a library may set a filter of its own when it is first imported
    filters = warnings.filters

    def watched(*arguments):
        assert warnings.filters is filters
        return quiet_fit(*arguments)

    quiet_fit = estimators.quiet_fit
    monkeypatch.setattr(estimators, "quiet_fit", watched)
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        study.run(chunk_size=1)
        assert threadpool_info() == before
    with pytest.raises(cj.DataWarning):
        warn("It is still heard.", cj.DataWarning)


def test_an_optimisers_noise_is_borne_where_most_replicates_lie_on_a_boundary(tmp_path):
    def mostly_zero(x):
        return np.maximum(np.cos(x - 2) - 0.5, 0.0)

    study_of(lambda x: {"p": mostly_zero(x)}).run(tmp_path)
    study_of(lambda x: {"p": mostly_zero(x) * (1 + 3e-6)}).run(tmp_path, replicates=1200)
    assert len(cj.read_replicates(tmp_path)) == 2400
    with pytest.raises(cj.CircjaxError, match="different study"):
        study_of(lambda x: {"p": mostly_zero(x) * 1.01}).run(tmp_path)


def test_an_earlier_releases_folder_extends_when_a_formula_learns_from_its_chunk(tmp_path):
    model = cj.Model(kappa="~ center(x)")
    study = cj.Study(cj.Scenario(cj.Model(mu=1, kappa=2), 30, {"mle": model}, covariates={"x": "normal"}))
    study.run(tmp_path, replicates=130)
    manifest = tmp_path / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"release": "0.2.0"}))
    summary = study.run(tmp_path, replicates=140)
    assert len(cj.read_replicates(tmp_path)) == 140
    assert not summary.statuses.str.contains("release").any()
