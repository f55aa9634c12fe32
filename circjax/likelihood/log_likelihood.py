"""The log-likelihood. Every fit, test and posterior in the package goes through `log_terms`.

With f the density and e the effort, of which a window is the case of 0 or 1, a row's likelihood is

    recorded / (integral of f e over the circle + P(calm))

where `recorded` is f(x) e(x) for an exact value, P(calm) for a calm, and for an arc the integral of f e along it. The
integrals come from the distribution's own arc probabilities, or from its Fourier series (see `series.py`).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from circjax.data.effort.of_rows import with_effort
from circjax.data.effort.periods import give_the_effort
from circjax.data.flags import Flag
from circjax.data.sample import Sample, require_sample
from circjax.distributions.adapted import unwrapped
from circjax.distributions.base import CircularDistribution
from circjax.distributions.truncated import Truncated
from circjax.distributions.watched import Watched
from circjax.errors import DataError
from circjax.likelihood.rows import Rows
from circjax.numerics.angles import split_turns
from circjax.numerics.arcs import Arcs
from circjax.numerics.arrays import Booleans, Floats, broadcasting, floats, is_traced, spoilt_where
from circjax.numerics.logspace import log_add, log_sum, safe_log


def as_seen(rows: Rows, dist: CircularDistribution) -> CircularDistribution:
    """The distribution of what can be seen through the rows' windows, or with their effort."""
    if rows.effort is not None:
        return Watched(dist, *rows.effort)
    return dist if rows.window is None else Truncated(dist, rows.window[0], width=rows.window[1]).with_mass_known()


class Integrals(NamedTuple):
    """The logs of what the likelihood needs from a distribution. They broadcast against the rows."""

    own: Floats
    """For an exact value, its density or its atom's mass. For an arc, the integral of f along it; or if there is an
    effort, that of f e along what is left of it after its whole turns."""
    circle: Floats | None
    """The integral of f e over the circle, if there is an effort."""
    calm: Floats | None
    """The probability of a calm, if the distribution has calms."""

    @property
    def seen(self) -> Floats | float:
        """The share of events that the rows could have recorded, at the highest effort."""
        if self.circle is None:
            return 0.0
        return self.circle if self.calm is None else log_add(self.circle, self.calm)


def log_terms(rows: Rows, integrals: Integrals) -> tuple[Floats, Floats | float]:
    """The logs of the numerator and the denominator of each row's likelihood."""
    recorded = integrals.own
    if (effort := rows.watched) is not None:
        turns = split_turns(rows.width)[0]
        recorded = by_kind(
            rows,
            exact=lambda: integrals.own + safe_log(effort.at(rows.start)),
            arc=lambda: log_add(safe_log(turns) + integrals.circle, integrals.own),
        )
    if rows.calm is not None:
        recorded = jnp.where(rows.calm, -jnp.inf if integrals.calm is None else integrals.calm, recorded)
    return recorded, integrals.seen


def by_kind(rows: Rows, exact: Callable[[], Floats], arc: Callable[[], Floats]) -> Floats:
    """One result for exact values and another for arcs. What no row needs is not computed."""
    if rows.kind == "mixed":
        return jnp.where(rows.width > 0, arc(), exact())
    return exact() if rows.kind == "exact" else arc()


def log_ratio(rows: Rows, numerator: Floats, denominator: Floats | float) -> jax.Array:
    """Each row's log-likelihood, unweighted. An impossible row without weight has 0."""
    ratio = numerator - denominator
    return jnp.where((rows.weights > 0) | jnp.isfinite(ratio), ratio, 0.0)


def _log_integral(dist: CircularDistribution, arcs: Arcs) -> jax.Array:
    """That of f e over the circle."""
    start, width, level = Arcs(*floats(*arcs)).in_front(len(dist.batch_shape))
    terms = safe_log(level) + dist.log_arc_prob(start, width)
    return terms[0] if len(terms) == 1 else log_sum(terms)


def _integrals_seen(rows: Rows, dist: CircularDistribution) -> Integrals:
    """Those that the denominator needs. `own` is a placeholder."""
    circle = None if rows.watched is None else _log_integral(dist, rows.watched)
    return Integrals(np.zeros(()), circle, dist.log_calm if dist.has_calm else None)


def exact_integrals(rows: Rows, dist: CircularDistribution, atom: Booleans | None = None) -> Integrals:
    """From the distribution's own density and arc probabilities.

    `atom` marks the exact rows to score by mass, where that is decided by a larger distribution of
    which `dist` is one class.
    """
    effort = rows.watched

    def at_value() -> Floats:
        density = dist.log_density(rows.start)
        if atom is None and not dist.atoms:
            return density
        return jnp.where(on_atom(rows, dist) if atom is None else atom, dist.log_atom(rows.start), density)

    def along_arc() -> Floats:
        if effort is None:
            return dist.log_arc_prob(rows.start, rows.width)
        start, width = floats(rows.start, rows.width)
        return _log_integral(dist, effort.within(start, split_turns(width)[1]))

    shared = _integrals_seen(rows, dist)
    return shared._replace(own=by_kind(rows, at_value, along_arc))


def log_chance_seen(rows: Rows, dist: CircularDistribution) -> Floats | float:
    """`Integrals.seen` alone."""
    return _integrals_seen(rows, dist).seen


def on_atom(rows: Rows, dist: CircularDistribution) -> jax.Array:
    """Which rows' starts have mass of their own."""
    return dist.log_atom(rows.start) > -jnp.inf


def row_log_likelihood(rows: Rows, dist: CircularDistribution) -> jax.Array:
    """Each row's log density or log probability, unweighted."""
    return log_ratio(rows, *log_terms(rows, exact_integrals(rows, dist)))


def class_log_likelihoods(rows: Rows, dist: CircularDistribution) -> jax.Array:
    """The log joint probability of each latent class (leading axis) and each row."""
    atom = on_atom(rows, dist) if dist.atoms else None
    seen = log_chance_seen(rows, dist)
    joint = [
        share + log_ratio(rows, log_terms(rows, exact_integrals(rows, part, atom))[0], seen)
        for share, part in dist.classes()
    ]
    return jnp.stack(jnp.broadcast_arrays(*joint))


def rows_under(data: Sample, dist: Distribution) -> Rows:
    """The rows to score under a distribution that came with no model to say which of them share their effort."""
    was_given = data.exposure is not None and not give_the_effort(data.dates)
    if was_given and dist.shape()[-1:] == data.shape[-1:] != (1,) and not _is_matched(data, dist):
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
def pointwise_log_likelihood(data: Sample, dist: Distribution) -> Floats:
    """Each row's term of `log_likelihood`, its weight included. An impossible row gives NaN."""
    require_sample(data, "log_likelihood")
    circular, counted = unwrapped(dist)
    rows = rows_under(data, dist)
    rows = rows.replace(weights=jnp.where(counted, rows.weights, 0.0))
    return spoilt_where(data.flags & Flag.IMPOSSIBLE > 0, rows.weights * row_log_likelihood(rows, circular))


def log_likelihood(data: Sample, dist: Distribution) -> Floats:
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
