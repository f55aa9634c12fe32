"""The folder in which JAX keeps compiled fits between commands."""

from __future__ import annotations

import contextlib
import glob
import os
import re
from pathlib import Path

_DAMAGED = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '(?P<program>[^']+)'")


def start() -> None:
    """Use the user's cache folder, unless JAX has been told of another or it cannot be written."""
    import jax
    import platformdirs

    if os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    own = platformdirs.user_cache_path("circjax")
    folder = own / "jax"
    try:
        # Its entries are programs, so nobody else may write there.
        for path in (own, folder):
            path.mkdir(0o700, parents=True, exist_ok=True)
            path.chmod(0o700)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def mend(warning: str) -> bool:
    """If JAX warns of an entry that is cut short, remove it, as JAX never writes over one. Say whether it did warn."""
    damaged = _DAMAGED.match(warning)
    if damaged is None:
        return False
    import jax

    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    for entry in folder.glob(f"{glob.escape(damaged['program'])}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()
    return True
