"""The one way in which circjax writes a file: whole, or not at all."""

from __future__ import annotations

import errno
import os
import re
import secrets
import shutil
from pathlib import Path

TEMPORARY_NAME = re.compile(r"\.(?P<name>.+)\.\d+\.partial")
"""What a file is called until it is whole. Only a process that is killed leaves one behind."""
_LETTERS_KEPT = 50


def check_writable(path: Path) -> None:
    """Raise the `OSError` that `write_whole` would, as far as that can be told beforehand."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "Not an ordinary file")
    # A rename would replace even a file that its owner has made read-only.
    for needed in (target.parent, target):
        if needed.exists() and not os.access(needed, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))


def write_whole(path: Path, content: bytes) -> None:
    """Write under a temporary name, and rename. An earlier file keeps its permissions, and a link stays a link."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name[:_LETTERS_KEPT]}.{secrets.randbits(48)}.partial")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
