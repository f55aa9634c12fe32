"""The built-in families, by name."""

from __future__ import annotations

from typing import Any

from circjax.distributions.families.cardioid import Cardioid
from circjax.distributions.families.jones_pewsey import JonesPewsey
from circjax.distributions.families.kato_jones import KatoJones
from circjax.distributions.families.smooth import Smooth
from circjax.distributions.families.von_mises import VonMises
from circjax.distributions.families.wrapped_cauchy import WrappedCauchy
from circjax.distributions.families.wrapped_normal import WrappedNormal
from circjax.errors import ModelError, suggest

FAMILIES = {f.__name__: f for f in (VonMises, WrappedCauchy, WrappedNormal, Cardioid, JonesPewsey, KatoJones, Smooth)}


def family_named(name: str) -> Any:
    """A built-in family by its name, in any case and with or without separators."""
    for known, family in FAMILIES.items():
        if known.lower() == "".join(filter(str.isalpha, name.lower())):
            return family
    raise ModelError(f"The family {name!r} is unknown. {suggest(name, FAMILIES)}")
