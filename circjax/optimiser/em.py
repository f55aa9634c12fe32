"""EM for spikes and mixtures (Jha and Biswas, section 3.1), as an optax transformation."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from circjax.distributions.base import CircularDistribution
from circjax.likelihood.log_likelihood import class_log_likelihoods
from circjax.likelihood.rows import Rows
from circjax.optimiser.loop import Objective, minimize

# Newton's method needs far fewer for an M step that has a maximum.
_M_STEPS = 25


def memberships(rows: Rows, dist: CircularDistribution) -> jax.Array:
    """The E step: each row's probability of coming from each latent class (the paper's A_i), classes first."""
    return jax.nn.softmax(class_log_likelihoods(rows, dist), axis=0)


def expected_log_likelihood(rows: Rows, dist: CircularDistribution, current: CircularDistribution) -> jax.Array:
    """Q: the complete-data log-likelihood under `dist`, averaged over the memberships under `current`."""
    shares = memberships(rows, current)
    return jnp.sum(rows.weights * shares * jnp.where(shares > 0, class_log_likelihoods(rows, dist), 0.0))


def em(expected_loss: Callable[[jax.Array], Objective]) -> optax.GradientTransformation:
    """Each update goes to the minimum of `expected_loss(current point)`, which is minus Q for each row.

    With arcs, windows or links that has no closed form, so Newton's method finds it. It accepts
    only improvements, which is all that EM needs in order never to lower the likelihood.
    """

    def update(_: jax.Array, state: optax.EmptyState, params: jax.Array) -> tuple[jax.Array, optax.EmptyState]:
        best = minimize(expected_loss(params), params, max_steps=_M_STEPS).best
        # Near the end the M step is shorter than Newton's tolerance, and is all in its last, untaken step.
        return best.x + jnp.where(best.decrement < 1e-12, best.step, 0.0) - params, state

    return optax.GradientTransformation(lambda _: optax.EmptyState(), update)
