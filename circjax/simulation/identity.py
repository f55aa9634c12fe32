"""What makes a study written in Python the same study on another day."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from circjax.models.model import Model


def fingerprint(thing: Any) -> str:
    return hashlib.sha256(repr(_described(thing, 0)).encode()).hexdigest()[:16]


def _described(thing: Any, depth: int) -> Any:
    """Plain values that do not depend on addresses in memory. A user's function is its source and closure."""
    inner = functools.partial(_described, depth=depth + 1)
    if depth > 12:
        return None
    if isinstance(thing, functools.partial):
        return inner([getattr(thing.func, "func", thing.func), thing.args, thing.keywords])
    if isinstance(thing, Model):
        return inner([thing.family, thing.components, repr(thing.spikes), thing.given, thing.start])
    if isinstance(thing, Distribution):
        return [type(thing).__name__, inner({name: getattr(thing, name) for name in thing.gather_pytree_data_fields()})]
    if isinstance(thing, Mapping):
        return sorted((str(key), inner(value)) for key, value in thing.items())
    if isinstance(thing, list | tuple):
        return [inner(item) for item in thing]
    if isinstance(thing, np.ndarray | np.generic | jax.Array):
        return np.asarray(thing).tolist()
    if isinstance(thing, int | float):
        return int(thing) if thing % 1 == 0 else thing
    thing = inspect.unwrap(thing) if callable(thing) else thing  # under jit, say
    if inspect.isfunction(thing) and not (thing.__module__ or "").startswith("circjax."):
        try:
            source: Any = inspect.getsource(thing)
        except OSError:
            source = [thing.__code__.co_code, inner(thing.__code__.co_consts)]
        return [source, inner([cell.cell_contents for cell in thing.__closure__ or ()]), inner(thing.__defaults__)]
    if inspect.isfunction(thing) or inspect.isclass(thing):
        return thing.__name__
    if dataclasses.is_dataclass(thing):
        # Fields at their defaults are left out, so that adding one does not disown the folders already written.
        given = ((field, inner(getattr(thing, field.name))) for field in dataclasses.fields(thing))
        return sorted((field.name, value) for field, value in given if value not in ([], inner(field.default)))
    return re.sub(r" at 0x[0-9a-f]+", "", repr(thing))
