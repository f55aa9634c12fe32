import json
import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")

# Nearly all of the suite's time is compilation, so it is told to hurry. Set XLA_FLAGS= to test as users run.
OLDER_GENERATOR = " --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
HURRY = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", HURRY + OLDER_GENERATOR)
# The workers share what they compile, and keep it for the next run. An entry is keyed by its whole program.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / "build" / "compiled"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference answers, which is not part of the repository."""
    folder = os.environ.get("CIRCJAX_SHARED")
    if not folder:
        pytest.skip("CIRCJAX_SHARED is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def reference_fits(shared):
    return json.loads((shared / "reference" / "fits.json").read_text())


@pytest.fixture(scope="session")
def peer_cases(shared):
    return {entry["id"]: entry for entry in json.loads((shared / "reference" / "peers.json").read_text())}


@pytest.fixture(scope="session")
def peers(peer_cases):
    """What other software gives."""
    return {name: entry["values"] for name, entry in peer_cases.items()}


@pytest.fixture(scope="session")
def bears(shared):
    """Pictures within their camera's dates, at least 30 minutes after the last at that site."""
    pictures, cameras = (
        pd.read_csv(shared / "data" / f"minnesota_{name}.csv") for name in ("detections", "deployments")
    )
    rows = pictures.query("species == 'BlackBear'").merge(cameras).sort_values(["site", "datetime_local"])
    day = rows["datetime_local"].str[:10]
    rows = rows[day.between(rows["start"], rows["end"]) & ~(day > rows["down_from"])]
    gap = pd.to_datetime(rows["datetime_local"]).groupby(rows["site"]).diff()
    return rows.assign(season=rows["session"].str[:-4].str.lower())[~(gap < pd.Timedelta(minutes=30))]


@pytest.fixture
def x64():
    """Float64 for tests of traceable code. Host-level functions must not need it."""
    with jax.enable_x64(True):
        yield
