"""A study's folder: `study.json`, a CSV file a chunk, and `summary.csv`. The format is in docs/studies.md."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import os
import re
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from circjax import __version__
from circjax.errors import CircjaxError, DataWarning, warn
from circjax.writing import TEMPORARY_NAME, write_whole

FORMAT = 1
_CHUNK_NAME = re.compile(r"(\d{4,})-(\d{9,})-(\d+)\.csv")
_OUTER_NAME = re.compile(r"study\.json|summary\.csv")


class StoreError(CircjaxError):
    """A study's folder cannot be used or written."""


class Chunk(NamedTuple):
    """Some consecutive replicates of one setting."""

    setting: int
    first: int
    size: int

    @property
    def name(self) -> str:
        return f"{self.setting:04d}-{self.first:09d}-{self.size}.csv"


def within(chunks: list[Chunk], numbers: np.ndarray) -> np.ndarray:
    """Which of these replicates' numbers lie in any of one setting's chunks."""
    inside = np.zeros(len(numbers), bool)
    for chunk in chunks:
        inside |= (chunk.first <= numbers) & (numbers < chunk.first + chunk.size)
    return inside


def encode(chunk: Chunk, columns: dict[str, np.ndarray]) -> bytes:
    """A chunk's file. Numbers are written so that they read back exactly, and a last line seals it."""
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(["setting", "replicate", *columns])
    cells = [
        [chunk.setting] * chunk.size,
        range(chunk.first, chunk.first + chunk.size),
        *(c.tolist() for c in columns.values()),
    ]
    body = (header.getvalue() + "".join(",".join(map(repr, row)) + "\n" for row in zip(*cells, strict=True))).encode()
    return body + _seal(body)


def _as_json(manifest: dict[str, Any]) -> bytes:
    return json.dumps(manifest, indent=1).encode()


def _as_formulas(part: Any) -> Any:
    """With each `{ fisher_lee = formula }` as its formula, which once meant that link. Replicates tell them apart."""
    if isinstance(part, list):
        return [_as_formulas(item) for item in part]
    if not isinstance(part, dict):
        return part
    if part.keys() == {"fisher_lee"}:
        return part["fisher_lee"]
    return {key: _as_formulas(item) for key, item in part.items()}


def _seal(body: bytes) -> bytes:
    return f"# circjax chunk, format {FORMAT}, crc32 {zlib.crc32(body):08x}\n".encode()


@contextlib.contextmanager
def writing(what: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"Could not write {what}: {error.strerror or error}. What was already written is intact. Free some disk "
            "space or check the folder's permissions, and run the same command again to resume."
        ) from error


class Store:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.manifest_path = self.folder / "study.json"

    def manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads(self.manifest_path.read_text(encoding="utf-8"))
            version = manifest["format"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StoreError(f"{self.manifest_path} cannot be read as a study ({error}). Check the folder.") from None
        if version != FORMAT:
            raise StoreError(f"{self.folder} has format {version}, and this circjax reads {FORMAT}. Upgrade circjax.")
        return manifest

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of the folder. The system frees the lock when the process ends, however it ends."""
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        if sys.platform == "win32":  # it cannot lock a folder
            yield
            return
        import fcntl

        with writing(self.folder):
            handle = os.open(self.folder, os.O_RDONLY)
        try:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StoreError(
                    f"Another run is writing to {self.folder}. Wait for it to end, or use another folder."
                ) from None
            except OSError:
                warn(f"{self.folder} is on a disk without locks. Run one study in it at a time.", DataWarning)
            yield
        finally:
            os.close(handle)

    def check(self, identity: dict[str, Any]) -> None:
        """Refuse a folder whose `study.json` describes another study, or that has results without one."""
        if self.manifest_path.exists():
            stored = self.manifest()
            identity = json.loads(json.dumps(identity))
            if isinstance(stored.get("definition"), str):  # a hash of source code, which says nothing of the results
                del identity["definition"]
            if changed := [
                key for key, value in identity.items() if _as_formulas(stored.get(key)) != _as_formulas(value)
            ]:
                raise self.another_study(f"it differs from this one in its {' and '.join(changed)}")
        elif (self.folder / "summary.csv").exists() or any((self.folder / "chunks").glob("*.csv")):
            raise StoreError(f"{self.folder} holds results but no study.json to say whose. Use another folder.")

    def another_study(self, difference: str, *likely_causes: str) -> StoreError:
        sentences = [
            f"{self.folder} holds a different study: {difference}.",
            *likely_causes,
            "Use another folder, or go back to the config, code and releases that wrote this one.",
            "It is unchanged, and cj.read_replicates still opens it.",
        ]
        return StoreError(" ".join(sentences))

    def open(self, identity: dict[str, Any]) -> None:
        """Start the folder if it is new, and remove the store's own files that a killed run left half written."""
        if not self.manifest_path.exists():
            self.write(self.manifest_path, _as_json({"format": FORMAT, "release": __version__} | identity))
        for folder, own_names in ((self.folder, _OUTER_NAME), (self.folder / "chunks", _CHUNK_NAME)):
            for path in folder.glob(".*.partial"):
                temporary = TEMPORARY_NAME.fullmatch(path.name)
                if temporary and own_names.fullmatch(temporary["name"]):
                    path.unlink(missing_ok=True)

    def earlier(self, chunks: list[Chunk]) -> list[Chunk]:
        """Those of these chunks that another release of circjax may have computed."""
        if not chunks or self.manifest().get("release") != __version__:
            return chunks
        names = set(self.manifest().get("earlier_chunks", []))
        return [chunk for chunk in chunks if chunk.name in names]

    def record_earlier(self, chunks: list[Chunk]) -> None:
        """Say that all but these chunks are this release's."""
        added = {"release": __version__, "earlier_chunks": [chunk.name for chunk in chunks]}
        self.write(self.manifest_path, _as_json(self.manifest() | added))

    def write(self, path: Path, content: bytes) -> None:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, content)

    def path(self, chunk: Chunk) -> Path:
        return self.folder / "chunks" / chunk.name

    def _body(self, chunk: Chunk) -> bytes | None:
        """The chunk's table, or None if the file is cut short or altered."""
        content = self.path(chunk).read_bytes()
        body = content[: content.rfind(b"\n", 0, -1) + 1]
        return body if body and content[len(body) :] == _seal(body) else None

    def chunks(self) -> tuple[list[Chunk], list[Chunk]]:
        """The sound chunks in order, and the damaged ones."""
        names = (_CHUNK_NAME.fullmatch(path.name) for path in (self.folder / "chunks").glob("*.csv"))
        found = {
            chunk: self._body(chunk) is not None for chunk in sorted(Chunk(*map(int, m.groups())) for m in names if m)
        }
        return [chunk for chunk, sound in found.items() if sound], [
            chunk for chunk, sound in found.items() if not sound
        ]

    def tables(self, chunks: list[Chunk], replicates: int | None = None) -> Iterator[dict[str, np.ndarray]]:
        """The columns of one setting's chunks in turn, with each replicate below `replicates` once."""
        reached = 0
        for chunk in chunks:
            end = chunk.first + chunk.size if replicates is None else min(chunk.first + chunk.size, replicates)
            if end <= max(reached, chunk.first):
                continue
            body = self._body(chunk)
            if body is None:
                raise StoreError(
                    f"{self.path(chunk)} changed while it was being read. Run the study again to repair it."
                )
            header, _, rows = body.decode().partition("\n")
            values = np.loadtxt(io.StringIO(rows), delimiter=",", ndmin=2)[
                max(reached - chunk.first, 0) : end - chunk.first
            ]
            yield dict(zip(next(csv.reader([header])), values.T, strict=True))
            reached = end
