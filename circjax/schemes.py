"""Censoring schemes for simulation studies: JAX functions `(key, records) -> records`."""

from circjax.simulation.schemes import (
    Records,
    calms,
    compose,
    fixed_arc,
    intervals,
    random_arcs,
    rounding,
    spike,
    truncation,
)

__all__ = ["Records", "calms", "compose", "fixed_arc", "intervals", "random_arcs", "rounding", "spike", "truncation"]
