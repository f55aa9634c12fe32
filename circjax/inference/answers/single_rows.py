"""What a model says of rows that were recorded: how likely each was, and where in its arc its value lay."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from circjax.data.flags import Flag
from circjax.data.resampling import check_level
from circjax.data.sample import Sample, require_single
from circjax.distributions.base import CircularDistribution
from circjax.errors import DataWarning, name_rows, warn
from circjax.inference.answers.predictive import PredictiveMixture, in_pieces
from circjax.inference.ensemble.members import Ensemble
from circjax.likelihood.log_likelihood import as_seen, row_log_likelihood
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.models import checks
from circjax.numerics.angles import TAU, signed, split_turns, wrap
from circjax.numerics.arrays import Floats, in_float64, take
from circjax.numerics.programs import program
from circjax.numerics.roots import solve_increasing

if TYPE_CHECKING:
    import pandas as pd

# An arc's highest point is sought at this many places, and then again beside the best. Three passes leave 1e-5 of it.
_PLACES, _PASSES = 64, 3
# An atom is an arc's mode if it holds more than this share of what the arc would hold at its highest density.
_CELL = 1 / 256
# An arc does not hold its end, so a mode stays this share of the arc short of it, and is printed as the arc's last day.
_INSIDE = 1e-7
COLUMNS = ("mode", "median", "low", "high")


def _new_rows(ensemble: Ensemble, data: Sample, caller: str) -> Sample:
    numeric = ensemble.model.bind(require_single(data, caller))[1]
    checks.check_rows(ensemble.model, numeric, are_new=True)
    return numeric


@program
def _log_probabilities(structure: Structure, predictive: PredictiveMixture, rows: Rows) -> jax.Array:
    each = predictive.each(structure, rows, lambda *given: row_log_likelihood(rows, structure.distribution(*given)))
    return logsumexp(each, axis=0) - np.log(len(each))


@in_float64
def row_scores(ensemble: Ensemble, data: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The log predictive probability or density of each row, and its weight. Both are 0 for a row that is dropped."""
    numeric = _new_rows(ensemble, data, "log_score")
    structure = ensemble.model.structure

    def scored(rows: Rows) -> Floats:
        return np.asarray(_log_probabilities(structure, PredictiveMixture.of(ensemble, rows.covariates), rows))

    used = numeric.weights > 0
    scores = np.zeros(len(numeric))
    scores[used] = in_pieces(ensemble, take(Rows.of(numeric), used), scored)
    if len(lacking := np.flatnonzero(numeric.flags & ~data.flags & Flag.NO_COVARIATE)):
        warn(f"{name_rows(lacking.tolist())} (counting from 0): not scored, for lack of a covariate.", DataWarning)
    return scores, np.asarray(numeric.weights)


def log_score(ensemble: Ensemble, data: Sample) -> float:
    scores, weights = row_scores(ensemble, data)
    return float(np.average(scores, weights=weights))


def _highest(function: Callable[[jax.Array], jax.Array], span: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each row, where from 0 to its span a function of shape (places, rows) is greatest; and that value."""

    def zoom(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        low, high = state[:2]
        step = (high - low) / (_PLACES - 1)
        heights = function(low + step * np.arange(_PLACES)[:, None])
        best = low + step * jnp.argmax(heights, axis=0)
        return jnp.maximum(best - step, 0.0), jnp.minimum(best + step, span), best, heights.max(axis=0)

    return jax.lax.fori_loop(0, _PASSES, zoom, (0 * span, span, 0 * span, 0 * span))[2:]


@program
def _located(structure: Structure, predictive: PredictiveMixture, rows: Rows, level: float) -> jax.Array:
    """The `COLUMNS`, of shape (rows, 4), as distances from each arc's start.

    Given its row, a value has the density f e m, where e is the effort and m is how often the arc passes the place.
    """
    turns, rest = split_turns(rows.width)
    span = jnp.where(turns > 0, TAU, rest)

    def mixed(function: Callable[[CircularDistribution], jax.Array]) -> jax.Array:
        each = predictive.each(structure, rows, lambda *given: function(as_seen(rows, structure.distribution(*given))))
        return logsumexp(each, axis=0)

    def log_passes(along: jax.Array) -> jax.Array:
        return jnp.log(turns + (along < rest))

    def log_density(along: jax.Array) -> jax.Array:
        return mixed(lambda dist: dist.log_density(rows.start + along))

    def log_mass(along: jax.Array) -> jax.Array:
        return mixed(lambda dist: dist.log_arc_prob(rows.start, along))

    def extreme(sign: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _highest(lambda along: sign * (log_density(along) + log_passes(along)), span * (1 - _INSIDE))

    # An arc of a turn or more has no ends of its own, so it is cut where the value was least likely.
    (mode, cut), (height, _) = jax.vmap(extreme)(jnp.array([1.0, -1.0]))
    log_span, log_rest, log_cut = log_mass(jnp.stack([span, rest, jnp.where(turns > 0, cut, 0.0)]))
    of_rest = jnp.exp(log_rest - log_span)
    to_cut = jnp.exp(log_cut - log_span)
    total = turns + of_rest
    before = turns * to_cut + jnp.minimum(to_cut, of_rest)
    counted = (before + total * jnp.array([[0.5], [(1 - level) / 2], [(1 + level) / 2]])) % total
    shares = jnp.where(counted <= (turns + 1) * of_rest, counted / (turns + 1), (counted - of_rest) / turns.clip(1))

    def excess(along: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.exp(log_mass(along) - log_span) - shares, jnp.exp(log_density(along) - log_span)

    quantiles = solve_increasing(excess, 0 * shares, span + 0 * shares)
    at_estimate = structure.distribution(structure.named(predictive.values[0]), rows.covariates)
    # A needle can stand between the places that were tried.
    marks = jnp.stack([wrap(mark - rows.start) for mark in at_estimate.landmarks])
    heights = jnp.where(marks < span, log_density(marks) + log_passes(marks), -jnp.inf)
    highest = jnp.take_along_axis(marks, heights.argmax(axis=0)[None], axis=0)[0]
    mode = jnp.where(heights.max(axis=0) > height, highest, mode)
    height = jnp.maximum(heights.max(axis=0), height)
    to_beat = height + jnp.log(span * _CELL)
    for atom in at_estimate.atoms:
        along = wrap(atom - rows.start)
        mass = mixed(lambda dist, atom=atom: dist.log_atom(atom + 0 * rows.start)) + log_passes(along)  # type: ignore[misc]
        mode = jnp.where(mass > to_beat, along, mode)
        to_beat = jnp.maximum(mass, to_beat)
        quantiles = jnp.where(abs(signed(quantiles - along)) < 1e-8, along, quantiles)
    return jnp.where(jnp.isfinite(log_span)[:, None], jnp.vstack([mode, quantiles]).T, jnp.nan)


@in_float64
def locate(ensemble: Ensemble, data: Sample, level: float) -> pd.DataFrame:
    import pandas as pd

    check_level(level)
    numeric = _new_rows(ensemble, data, "locate")
    structure = ensemble.model.structure

    def located(rows: Rows) -> Floats:
        return np.asarray(_located(structure, PredictiveMixture.of(ensemble, rows.covariates), rows, level))

    along = np.zeros((len(numeric), len(COLUMNS)))
    is_arc = numeric.directed & (numeric.width > 0)
    if is_arc.any():
        along[is_arc] = in_pieces(ensemble, take(Rows.of(numeric), is_arc), located)
    places = wrap(numeric.start[:, None] + numeric.unit.from_radians(along), numeric.period)
    return pd.DataFrame(np.where(numeric.directed[:, None], places, np.nan), columns=COLUMNS)
