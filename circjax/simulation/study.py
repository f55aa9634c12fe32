"""A simulation study: scenarios over a grid of settings, run in chunks that survive being killed."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import functools
import hashlib
import io
import itertools
import json
import numbers
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from circjax.data.reports import spreadsheet_text
from circjax.data.resampling import check_count
from circjax.errors import DataWarning, ModelError, warn
from circjax.progress import progress_bar
from circjax.simulation import executors, rechecking, summaries
from circjax.simulation.estimators import Batch
from circjax.simulation.scenario import Scenario, directions_of
from circjax.simulation.schemes import steps_of
from circjax.simulation.store import Chunk, Store, StoreError, encode, within, writing
from circjax.units import as_unit

if TYPE_CHECKING:
    import pandas as pd

_ROWS_A_CHUNK, _LARGEST_CHUNK = 204_800, 2048


@dataclasses.dataclass(frozen=True)
class Study:
    """Replicates of a scenario at every setting of a grid.

    Args:
        scenario: A function that takes a setting's values by name and returns a `Scenario`. Without a
            grid, the `Scenario` itself.
        grid: Each name with its numbers or strings. Every combination is a setting.
        replicates: How many for each setting.
        seed: With the setting's values and the replicate's number, it alone decides the draws.
    """

    scenario: Callable[..., Scenario] | Scenario
    grid: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    _: dataclasses.KW_ONLY
    replicates: int = 1000
    seed: int = 0
    _config: dict[str, Any] | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_count("replicates", self.replicates)
        check_count("seed", self.seed, 0)
        for name, values in self.grid.items():
            if name in ("setting", "replicate", "estimator", "quantity", *summaries.COLUMNS):
                raise ModelError(f"The grid's name {name!r} is taken by a column of the results. Choose another.")
            listed = isinstance(values, list | tuple | range | np.ndarray) and len(values)
            if (
                not listed
                or not all(isinstance(v, str | numbers.Real) for v in values)
                or len(set(values)) < len(values)
            ):
                raise ModelError(f"The grid's {name!r} must be a list of different numbers or strings, not {values!r}.")

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> Study:
        """The study that a config file describes."""
        from circjax.simulation.config import read_config

        return cls(**read_config(path))

    @property
    def settings(self) -> list[dict[str, Any]]:
        combinations = itertools.product(*self.grid.values())
        return [
            {name: np.asarray(v).item() for name, v in zip(self.grid, values, strict=True)} for values in combinations
        ]

    def _scenario(self, setting: Mapping[str, Any]) -> Scenario:
        scenario = self.scenario if isinstance(self.scenario, Scenario) else self.scenario(**setting)
        if not isinstance(scenario, Scenario):
            raise ModelError(f"The scenario function must return a cj.Scenario, not {type(scenario).__name__}.")
        return scenario

    def draw(self, setting: Mapping[str, Any] | None = None, first: int = 0, count: int = 1) -> Batch:
        """The data of replicates `first` onwards at a setting, exactly as a run sees them."""
        setting = setting or {}
        return self._scenario(setting).draw(self._key(setting), first, count)

    def _key(self, setting: Mapping[str, Any]) -> jax.Array:
        text = json.dumps({name: v if isinstance(v, str) else float(v) for name, v in setting.items()}, sort_keys=True)
        words: Any = np.frombuffer(hashlib.sha256(f"{self.seed} {text}".encode()).digest()[:8], "<u4")
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def _compute(self, chunk: Chunk) -> bytes:
        setting = self.settings[chunk.setting]
        return encode(chunk, self._scenario(setting).analyse(self.draw(setting, chunk.first, chunk.size)))

    def _recheck(self, probe: rechecking.Probe) -> rechecking.Finding:
        setting = self.settings[probe.setting]
        scenario = self._scenario(setting)
        key = self._key(setting)

        def compute(numbers: np.ndarray) -> dict[str, np.ndarray]:
            return scenario.analyse(scenario._draw_numbered(key, numbers))  # noqa: SLF001

        return rechecking.recheck(probe, scenario, compute)

    def _check_stored(self, store: Store, runner: Callable[..., Any], progress: bool | None) -> set[str]:
        """Refuse a folder whose replicates this study does not give. They are computed where new ones would be.

        Returns:
            The estimators whose stored intervals are those of an earlier release.
        """
        done = store.chunks()[0]
        probes = []
        for number in range(len(self.settings)):
            if chunks := [chunk for chunk in done if chunk.setting == number]:
                probes += rechecking.probes_of(store, chunks)
        if not probes:
            return set()
        unrepeatable: set[str] = set()
        outdated: set[str] = set()
        with (
            progress_bar("Checking the folder", len(probes), progress) as advance,
            contextlib.closing(runner(self._recheck, probes)) as findings,
        ):
            for probe, finding in findings:
                advance(1)
                if finding.difference is not None:
                    values = ", ".join(f"{name} = {value!r}" for name, value in self.settings[probe.setting].items())
                    difference = f"at {values or 'its one setting'}, {finding.difference}"
                    raise store.another_study(difference, *finding.causes)
                unrepeatable |= finding.unrepeatable
                outdated |= finding.outdated
        if unrepeatable:
            warn(
                f"The results {', '.join(sorted(unrepeatable))} come out otherwise each time, so the stored ones "
                "cannot be checked against this study. If they use random numbers, take those from batch.seeds.",
                DataWarning,
            )
        return outdated

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        replicates: int | None = None,
        chunk_size: int | None = None,
        scheduler: str | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Run what is not yet done, and return the summary, a row for each setting, estimator and quantity.

        Args:
            out: The folder for every replicate and `summary.csv`. Running again resumes, or extends to more
                replicates, once some stored ones have come out the same again. Without it nothing is kept.
            chunk_size: The replicates computed and written together.
            scheduler: The address of a Dask scheduler, to compute on its workers.
            progress: Whether to show a bar; by default, on a terminal.
        """
        import pandas as pd

        replicates = self.replicates if replicates is None else replicates
        check_count("replicates", replicates)
        check_count("chunk_size", 1 if chunk_size is None else chunk_size)
        scenarios = [self._scenario(setting) for setting in self.settings]
        runner: Callable[..., Any] = executors.in_threads
        if scheduler is not None:
            runner = functools.partial(executors.on_cluster, address=scheduler)
        with contextlib.ExitStack() as stack:
            store = Store(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
            stack.enter_context(store.locked())
            identity = {"seed": self.seed, "settings": self.settings, "definition": self._config or _outline(scenarios)}
            store.check(identity)
            outdated = self._check_stored(store, runner, progress)
            store.open(identity)
            todo = _missing(store, scenarios, replicates, chunk_size)
            earlier = store.earlier(store.chunks()[0]) if outdated else []
            if earlier and todo:
                store.record_earlier(earlier)
            with (
                progress_bar("Replicates", sum(chunk.size for chunk in todo), progress) as advance,
                contextlib.closing(runner(self._compute, todo)) as contents,
            ):
                for chunk, content in contents:
                    store.write(store.path(chunk), content)
                    advance(chunk.size)
            done = store.chunks()[0]
            rows = []
            for number, (setting, scenario) in enumerate(zip(self.settings, scenarios, strict=True)):
                tables = store.tables([chunk for chunk in done if chunk.setting == number], replicates)
                own_earlier = [chunk for chunk in earlier if chunk.setting == number]
                rows += [setting | row for row in _summary_rows(scenario, tables, dict.fromkeys(outdated, own_earlier))]
            columns = [*self.grid, "estimator", "quantity", *summaries.COLUMNS]
            text = io.StringIO()
            cells: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
            csv.writer(text, lineterminator="\n").writerows([map(spreadsheet_text, line) for line in cells])
            store.write(store.folder / "summary.csv", text.getvalue().encode())
        return pd.DataFrame(rows, columns=columns).astype({"truth": float})


def _outline(scenarios: list[Scenario]) -> dict[str, Any]:
    """The numbers of each setting's built-in schemes, as a change in a rare event shows in few replicates."""
    schemes = []
    for scenario in scenarios:
        built_in = [(name, given) for name, given in steps_of(scenario.scheme) if name is not None]
        steps = [{"kind": name, **given} for name, given in built_in]
        schemes.append(jax.tree.map(lambda value: np.asarray(value).tolist(), steps))
    return {"schemes": schemes}


def _missing(store: Store, scenarios: list[Scenario], replicates: int, chunk_size: int | None) -> list[Chunk]:
    """The chunks still to compute. They end at multiples of the chunk size, as those of an unbroken run do."""
    done, damaged = store.chunks()
    for chunk in damaged:
        warn(f"{store.path(chunk)} is cut short or altered, and will be computed again.", DataWarning)
        store.path(chunk).unlink()
    todo = []
    for number, scenario in enumerate(scenarios):
        size = chunk_size or int(np.clip(_ROWS_A_CHUNK // scenario.n, 1, _LARGEST_CHUNK))
        reached = 0
        for chunk in [*(c for c in done if c.setting == number and c.first < replicates), Chunk(number, replicates, 0)]:
            while reached < chunk.first:
                todo.append(Chunk(number, reached, min(chunk.first - reached, size - reached % size)))
                reached += todo[-1].size
            reached = max(reached, chunk.first + chunk.size)
    return todo


def _summary_rows(
    scenario: Scenario, tables: Iterator[dict[str, np.ndarray]], outdated: Mapping[str, list[Chunk]]
) -> list[dict[str, Any]]:
    """Columns wait on disk and are summarised one at a time, so that memory holds only one quantity.

    Args:
        outdated: For an estimator, the chunks whose intervals are an earlier release's.
    """
    truths = scenario.known()[0]
    unit = as_unit(scenario.unit)
    rows = []
    with writing("a temporary file"), tempfile.TemporaryDirectory() as scratch:
        files: dict[str, Path] = {}
        for table in tables:
            if files and files.keys() != table.keys():
                raise ModelError(
                    "An estimator returned different quantities for different replicates. Return the same keys."
                )
            for name, values in table.items():
                with files.setdefault(name, Path(scratch, str(len(files)))).open("ab") as file:
                    file.write(values.tobytes())
        for name, path in files.items():
            estimator, _, quantity = name.partition("/")
            if quantity in ("", "status") or quantity.endswith((".low", ".high")):
                continue
            interval = (
                (np.fromfile(files[f"{name}.low"]), np.fromfile(files[f"{name}.high"]))
                if f"{name}.high" in files
                else None
            )
            status = np.fromfile(files[f"{estimator}/status"])
            found = summaries.summarize(
                np.fromfile(path),
                status,
                interval,
                truths.get(quantity),
                unit if quantity in directions_of(scenario, estimator) else None,
                quantity == "p_value",
                within(outdated.get(estimator, []), np.fromfile(files["replicate"])),
            )
            rows.append({"estimator": estimator, "quantity": quantity} | found)
    return rows


def read_replicates(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """Every replicate stored in a study's folder, with its setting's values, in columns named `estimator/key`."""
    import pandas as pd

    store = Store(folder)
    settings = store.manifest()["settings"]
    done, damaged = store.chunks()
    if damaged:
        raise StoreError(f"{store.path(damaged[0])} is cut short or altered. Run the study again to repair it.")
    frames = [
        pd.DataFrame(setting | table)
        for number, setting in enumerate(settings)
        for table in store.tables([chunk for chunk in done if chunk.setting == number])
    ]
    frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=["setting", "replicate"])
    return frame.astype(
        {
            name: int
            for name in frame
            if name in ("setting", "replicate") or (name.endswith("/status") and frame[name].notna().all())
        }
    )
