"""EM for spikes and mixtures (Jha and Biswas, section 3.1), as an optax transformation."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from circjax.distributions.base import CircularDistribution
from circjax.models.likelihood import class_scores
from circjax.models.rows import Blocks, Rows, total
from circjax.numerics.arrays import Array
from circjax.solver.optimiser.loop import Objective, minimize

_M_STEPS = 25


def memberships(rows: Rows, dist: CircularDistribution) -> Array:
    """The E step: each row's probability of coming from each latent class (the paper's A_i)."""
    return jax.nn.softmax(class_scores(rows, dist), axis=0)


def em(
    distribution: Callable[[Array, Rows], CircularDistribution],
    blocks: Blocks,
    weight: Array,
    escaped: Callable[[Array], Array],
    idle: Array = None,
) -> optax.GradientTransformation:
    """Each update goes to the maximum of the expected complete-data log-likelihood.

    With arcs, windows or links that maximum has no closed form, so Newton's method finds it. It accepts
    only improvements, which is all that EM needs in order never to lower the likelihood.
    """

    def update(_: Array, state: Any, params: Array) -> tuple[Array, Any]:
        def loss(x: Array, groups: Blocks) -> tuple[Array, Array]:
            expected: Array = 0.0
            for rows in groups:
                share = memberships(rows, distribution(params, rows))
                scores = jnp.where(share > 0, class_scores(rows, distribution(x, rows)), 0.0)
                expected += jnp.sum(rows.weights * share * scores)
            return -expected / weight, jnp.zeros_like(expected)

        objective = Objective.of(loss, functools.partial(total, blocks=blocks), escaped)
        best = minimize(objective, params, max_steps=_M_STEPS, idle=idle).best
        # Near the end the M step is shorter than Newton's tolerance, and is all in its last, untaken step.
        return best.x + jnp.where(best.decrement < 1e-12, best.step, 0.0) - params, state

    return optax.GradientTransformation(lambda _: optax.EmptyState(), update)
