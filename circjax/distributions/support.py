"""The constraint that marks an angle, and a check on guides that would treat one as a number on a line."""

from __future__ import annotations

import inspect
from typing import Any

import jax.numpy as jnp
from numpyro.distributions import constraints, transforms
from numpyro.infer.autoguide import AutoContinuous, AutoNormal

from circjax.errors import ModelError
from circjax.numerics.arrays import Array, namespace


class _Angle(constraints.ParameterFreeConstraint):
    """Any real angle. NumPyro's `circular` is [-pi, pi], behind a transform that no chain can cross."""

    def __call__(self, value: Array) -> Array:
        return ~namespace(value).isinf(value)  # NaN is a calm

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def __repr__(self) -> str:
        return "Angle()"


angle = _Angle()


@transforms.biject_to.register(_Angle)
def _to_angle(_: _Angle) -> transforms.Transform:
    refuse_normal_guide()
    return transforms.IdentityTransform()


def is_angle(constraint: Any) -> bool:
    """Whether a parameter with this constraint is a direction."""
    return isinstance(constraint, _Angle | type(constraints.circular))


def refuse_normal_guide() -> None:
    """Refuse if one of NumPyro's normal autoguides is being set up for a direction.

    A site is told nothing of its guide, which only asks for a map onto its support. So the callers are looked at.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "_setup_prototype":
        frame = frame.f_back
    guide = None if frame is None else frame.f_locals.get("self")
    if isinstance(guide, AutoNormal | AutoContinuous) and not getattr(guide, "knows_directions", False):
        raise ModelError(
            f"{type(guide).__name__} cannot follow a direction round the circle. Unless the posterior is sharp, it "
            "gives a wrong direction with false confidence, or its scale diverges. Use cj.AutoCircular(model), or "
            "give a direction that is known to be sharp an ordinary Normal prior."
        )
