"""Censored, grouped, truncated and spiked circular data, fitted in JAX.

Names load on first use, so that the command line can answer `--help` without importing JAX.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

_EXPORTS = {
    "errors": ["CircjaxError", "CircjaxWarning", "DataError", "DataWarning", "FitWarning", "ModelError"],
    "data.sample": ["Sample"],
}
_MODULES = ["datasets", "observed_range", "plots"]
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"circjax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'circjax' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"circjax.{_HOMES[name]}"), name)
    return value
