"""Whether a family's direction only turns its density, as in nearly every family.

If so, its integrals and the places of its peaks can be found with the direction at 0. In a regression that is once, and
not once for each row. A family is tried at random values, where a kernel that depends on its
direction in any other way would differ.
"""

from __future__ import annotations

import copy
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, biject_to

from circjax.distributions.support import is_angle
from circjax.numerics.arrays import Reals, in_float64
from circjax.numerics.programs import jit

D = TypeVar("D", bound=Distribution)

# Each of these trials has its own parameters, widely spread, and its own angles.
_TRIALS, _SPREAD, _ANGLES = 64, 2.0, 256


def _with_direction_zero(dist: D, name: str) -> D:
    turned = copy.copy(dist)
    setattr(turned, name, 0.0)
    batch_shape = jnp.broadcast_shapes(*(jnp.shape(getattr(turned, key)) for key in turned.arg_constraints))
    Distribution.__init__(turned, batch_shape, validate_args=False)
    return turned


@functools.cache
@in_float64
def _rotation_of(family: Any) -> str | None:
    """The name of the family's first angle, if kernel(t; mu) = kernel(t - mu; 0) in every trial."""
    name = next((name for name, constraint in family.arg_constraints.items() if is_angle(constraint)), None)
    if name is None:
        return None
    generator = np.random.default_rng(0)
    draws = generator.normal(0, _SPREAD, (len(family.arg_constraints), _TRIALS))
    # A needle that does not turn would most likely stand at 0, or at another parameter.
    others = draws[[key != name for key in family.arg_constraints]]
    angle = np.vstack([generator.normal(0, _SPREAD, (_ANGLES, _TRIALS)), np.zeros(_TRIALS), others])

    def both_ways() -> tuple[jax.Array, jax.Array]:
        pairs = zip(family.arg_constraints.items(), draws, strict=True)
        params = {key: draw if is_angle(rule) else biject_to(rule)(draw) for (key, rule), draw in pairs}
        dist = family(**params, validate_args=False)
        return dist.log_shape(angle), _with_direction_zero(dist, name).log_shape(angle - params[name])

    try:
        with jax.ensure_compile_time_eval():
            as_given, turned = jit(both_ways)()
    except (TypeError, ValueError, NotImplementedError):  # its parameters are no plain numbers
        return None
    return name if np.allclose(as_given, turned, rtol=1e-9, atol=1e-9) else None


def unturned(dist: D) -> tuple[D, Reals]:
    """A distribution, and the angle by which to turn it into `dist`. It has a smaller batch shape where it can."""
    family: type = type(dist)
    parameters = dist.arg_constraints.keys()
    is_plain = all(key in parameters or key in ("_batch_shape", "_event_shape", "_validate_args") for key in vars(dist))
    if getattr(dist, "is_verified", False) or not is_plain or (name := _rotation_of(family)) is None:
        return dist, 0.0
    return _with_direction_zero(dist, name), getattr(dist, name)
