"""Censoring schemes for simulation studies: JAX functions `(key, records) -> records`."""

from circjax.simulation.schemes import (
    Records,
    calms,
    clusters,
    compose,
    effort,
    fixed_arc,
    intervals,
    random_arcs,
    random_effect,
    rounding,
    spike,
    truncation,
)

__all__ = [
    "Records",
    "calms",
    "clusters",
    "compose",
    "effort",
    "fixed_arc",
    "intervals",
    "random_arcs",
    "random_effect",
    "rounding",
    "spike",
    "truncation",
]
