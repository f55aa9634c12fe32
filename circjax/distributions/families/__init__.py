"""The built-in families: one in each file of this folder, named as the file is."""

from __future__ import annotations

import functools
import importlib
import pkgutil
from typing import Any

from circjax.errors import ModelError, suggest

# Knowing the names loads none of the files, so the command line can list them without importing JAX.
FAMILY_FILES = {module.name.title().replace("_", ""): module.name for module in pkgutil.iter_modules(__path__)}


@functools.cache
def family_named(name: str) -> Any:
    """A built-in family by its name, in any case and with or without separators."""
    for known, file in FAMILY_FILES.items():
        if known.lower() == "".join(filter(str.isalpha, name.lower())):
            return getattr(importlib.import_module(f"{__name__}.{file}"), known)
    raise ModelError(f"The family {name!r} is unknown. {suggest(name, FAMILY_FILES)}")
