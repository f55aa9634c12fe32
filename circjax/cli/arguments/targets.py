"""The files that a command writes."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from circjax.errors import CircjaxError
from circjax.writing import check_writable, write_whole

_FORMATS = {
    "--plot": (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff"),
    "--locate": (".csv",),
    "--report": (".html", ".htm"),
}
_LOCATED_HEADER = re.compile(r"row,(group,)?mode,median,low,high,most_likely\w*,[\d.]+%_within\w*")


def check_targets(targets: Mapping[str, Path | None], inputs: Sequence[Path | None] = ()) -> None:
    """Before the work is done, refuse a flag's file if it cannot be written or that would lose something."""
    taken = {path: "the data" for path in inputs if path is not None}
    for flag, path in targets.items():
        if path is None:
            continue
        if path.suffix.lower() not in _FORMATS[flag]:
            raise CircjaxError(f"{flag} {path} has no known format. End it with one of: {', '.join(_FORMATS[flag])}.")
        with _saving(path, flag):
            if not path.parent.is_dir():
                raise CircjaxError(f"{flag} {path} is in a folder that does not exist. Create {path.parent} first.")
            for other, what in taken.items():
                if _are_one_file(path, other):
                    raise CircjaxError(f"{flag} {path} would overwrite {what}. Give another name.")
            check_writable(path)
            if flag == "--locate" and _holds_other_data(path):
                raise CircjaxError(
                    f"{flag} {path} would overwrite a table that circjax did not write, or that has been added to. "
                    "Give another name, or remove that file."
                )
        taken[path] = f"the file of {flag}"


def _are_one_file(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else os.path.realpath(one) == os.path.realpath(other)


def _holds_other_data(path: Path) -> bool:
    if not path.exists() or not path.stat().st_size:
        return False
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return not _LOCATED_HEADER.fullmatch(file.readline(1000).strip())


def save(path: Path, flag: str, content: bytes) -> None:
    with _saving(path, flag):
        write_whole(path, content)


@contextlib.contextmanager
def _saving(path: Path, flag: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        noun = "figure" if flag == "--plot" else "result"
        raise CircjaxError(
            f"The {noun} cannot be saved as {path}: {error.strerror}. Any earlier file is intact. Give another {flag}."
        ) from None
