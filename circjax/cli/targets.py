"""The files that a command writes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from circjax.errors import CircjaxError

_FORMATS = {
    "--plot": (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff"),
    "--locate": (".csv",),
    "--report": (".html", ".htm"),
}


def check_target(path: Path | None, flag: str = "--plot", inputs: Sequence[Path | None] = ()) -> None:
    """Refuse a file that cannot be written, or is one of the `inputs`, before the work is done."""
    if path is None:
        return
    if path.suffix.lower() not in _FORMATS[flag]:
        raise CircjaxError(f"{flag} {path} has no known format. End it with one of: {', '.join(_FORMATS[flag])}.")
    if not path.parent.is_dir():
        raise CircjaxError(f"{flag} {path} is in a folder that does not exist. Create {path.parent} first.")
    if path.exists() and any(path.samefile(one) for one in inputs if one is not None):
        raise CircjaxError(f"{flag} {path} would overwrite the data. Give another name.")


@contextlib.contextmanager
def writing(path: Path, flag: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        noun = "figure" if flag == "--plot" else "result"
        raise CircjaxError(f"The {noun} cannot be saved as {path}: {error.strerror}. Give another {flag}.") from None
