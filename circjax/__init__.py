"""Censored, grouped, truncated and spiked circular data, fitted in JAX.

Names load on first use, so that the command line can answer `--help` without importing JAX.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

_EXPORTS = {
    "errors": ["CircjaxError", "CircjaxWarning", "DataError", "DataWarning", "FitWarning", "ModelError"],
    "data.sample": ["Sample"],
    "data.read": ["read"],
    "distributions.base": ["CircularDistribution"],
    "distributions.cardioid": ["Cardioid"],
    "distributions.jones_pewsey": ["JonesPewsey"],
    "distributions.kato_jones": ["KatoJones"],
    "distributions.mixture": ["Mixture"],
    "distributions.spiked": ["Spiked"],
    "distributions.truncated": ["Truncated"],
    "distributions.von_mises": ["VonMises"],
    "distributions.wrapped_cauchy": ["WrappedCauchy"],
    "distributions.wrapped_normal": ["WrappedNormal"],
    "models.likelihood": ["log_likelihood", "pointwise_log_likelihood"],
    "models.links": ["DownsMardia", "Mobius"],
    "models.model": ["Model"],
    "models.spikes": ["Spike", "spike_kappa"],
    "data.seasons": ["adjust_month_lengths"],
    "inference.fit": ["Fit", "fit"],
    "inference.hypotheses": [
        "LikelihoodRatio",
        "group_test",
        "lr_test",
        "mobius_test",
        "spike_test",
        "uniformity_test",
    ],
    "inference.scoring": ["compare", "crps"],
    "inference.many": ["Fits", "fit_many"],
    "inference.mle": ["Estimate", "mle"],
    "inference.status": ["Status"],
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
