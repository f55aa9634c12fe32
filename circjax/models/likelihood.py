"""The log-likelihood. Every fit, test and posterior in the package goes through `row_scores`."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from circjax.data.sample import Flag, Sample, require_sample, with_effort
from circjax.distributions.adapted import unwrapped
from circjax.distributions.base import CircularDistribution
from circjax.distributions.truncated import Truncated
from circjax.distributions.watched import Watched
from circjax.errors import DataError
from circjax.models.rows import Rows
from circjax.numerics.arrays import Array, broadcasting, is_traced, spoilt_where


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


def rows_under(data: Sample, dist: Distribution) -> Rows:
    """The rows to score under a distribution that came with no model to say which of them share their effort."""
    if data.exposure is not None and dist.shape()[-1:] == data.shape[-1:] != (1,) and not _is_matched(data, dist):
        raise DataError(
            "The distribution differs between rows whose efforts, a number a row, are pooled. Score fit.data, or "
            "model.bind(data)[1], in which the efforts are matched on the model's covariates."
        )
    return Rows.of(with_effort(data))


def _is_matched(data: Sample, dist: Distribution) -> bool:
    """Whether the rows of each stratum have one density, as far as that can be told here."""
    if is_traced(data, dist) or len(data.shape) > 1:
        return data.strata is not None
    strata = np.zeros(len(data), int) if data.strata is None else data.strata
    first, stratum = np.unique(strata, return_index=True, return_inverse=True)[1:]
    with jax.ensure_compile_time_eval():
        circular = unwrapped(dist)[0]
        probes = np.arange(1.0, 4.0).reshape(-1, *(1,) * len(dist.shape()))
        heights = np.broadcast_to(circular.log_density(probes), (3, *dist.shape()))
    return bool(np.allclose(heights, heights[..., first[stratum]], rtol=1e-5))


@broadcasting
def pointwise_log_likelihood(data: Sample, dist: Distribution) -> Array:
    """Each row's term of `log_likelihood`, its weight included. An impossible row gives NaN."""
    require_sample(data, "log_likelihood")
    circular, counted = unwrapped(dist)
    rows = rows_under(data, dist)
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
