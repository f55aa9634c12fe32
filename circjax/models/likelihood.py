"""The log-likelihood. Every fit, test and posterior in the package goes through `row_scores`."""

from __future__ import annotations

import jax.numpy as jnp
from numpyro.distributions import Distribution

from circjax.data.sample import Flag, Sample, require_sample
from circjax.distributions.adapted import unwrapped
from circjax.distributions.base import CircularDistribution
from circjax.distributions.truncated import Truncated
from circjax.distributions.watched import Watched
from circjax.models.rows import Rows
from circjax.numerics.arrays import Array, broadcasting, spoilt_where


def as_seen(rows: Rows, dist: CircularDistribution) -> CircularDistribution:
    """The distribution of what can be seen through the rows' windows, or with their effort."""
    if rows.effort is not None:
        return Watched(dist, *rows.effort)
    return dist if rows.window is None else Truncated(dist, rows.window[0], width=rows.window[1]).with_mass_known()


def log_chance_seen(rows: Rows, dist: CircularDistribution) -> Array:
    """The log of the share of events that the rows could have recorded, at the highest effort."""
    return 0.0 if rows.watched is None else as_seen(rows, dist).log_seen


def on_atom(rows: Rows, dist: CircularDistribution) -> Array:
    """Which rows' starts have mass of their own."""
    return dist.log_atom(rows.start) > -jnp.inf


def row_scores(rows: Rows, seen: CircularDistribution, atom: Array | None = None) -> Array:
    """Each row's log density or log mass under `seen`, unweighted. An impossible row without weight has 0.

    `atom` marks the exact rows to score by mass, where that is decided by a larger distribution of
    which `seen` is one class.
    """
    score: Array = 0.0
    if rows.kind != "arcs":
        score = seen.log_density(rows.start)
        if atom is not None or seen.atoms:
            score = jnp.where(on_atom(rows, seen) if atom is None else atom, seen.log_atom(rows.start), score)
    if rows.kind != "exact":
        arcs = seen.log_arc_prob(rows.start, rows.width)
        score = arcs if rows.kind == "arcs" else jnp.where(rows.width > 0, arcs, score)
    if rows.calm is not None:
        score = jnp.where(rows.calm, seen.log_calm, score)
    return jnp.where((rows.weights > 0) | jnp.isfinite(score), score, 0.0)


def row_log_likelihood(rows: Rows, dist: CircularDistribution) -> Array:
    return row_scores(rows, as_seen(rows, dist))


def class_scores(rows: Rows, dist: CircularDistribution) -> Array:
    """The log joint probability of each latent class (leading axis) and each row."""
    seen = as_seen(rows, dist)
    atom = on_atom(rows, seen) if seen.atoms else None
    return jnp.stack([share + row_scores(rows, part, atom) for share, part in seen.classes()])


@broadcasting
def pointwise_log_likelihood(data: Sample, dist: Distribution) -> Array:
    """Each row's term of `log_likelihood`, its weight included. An impossible row gives NaN."""
    require_sample(data, "log_likelihood")
    rows, (circular, counted) = Rows.of(data), unwrapped(dist)
    rows = rows.replace(weights=jnp.where(counted, rows.weights, 0.0))
    return spoilt_where(data.flags & Flag.IMPOSSIBLE > 0, rows.weights * row_log_likelihood(rows, circular))


def log_likelihood(data: Sample, dist: Distribution) -> Array:
    """The sum over rows of weight * (log f(x), or log P(arc within window), minus log P(window)).

    Densities are per radian whatever the unit. An arc of k whole turns and a remainder has mass
    k P(window) + P(remainder within window). Calms can always be seen, so their probability joins
    P(window) in the denominator. The arcs are assumed to be chosen independently of the values.

    It is pure JAX, in the caller's precision. The distribution's batch shape broadcasts against the rows.

    >>> from circjax import Sample, VonMises
    >>> round(float(jnp.exp(log_likelihood(Sample([23], [1], unit="hours"), VonMises(0.0, 2.0)))), 5)
    0.26409
    """
    return jnp.sum(pointwise_log_likelihood(data, dist), axis=-1)
