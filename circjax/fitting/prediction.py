"""What a fit says about rows: predictions, residuals, memberships, and expected counts."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.resampling import check_level
from circjax.data.sample import Sample
from circjax.distributions.base import CircularDistribution
from circjax.distributions.watched import Watched
from circjax.errors import CircjaxError, DataError, suggest
from circjax.fitting.ensemble import Ensemble, rows_for
from circjax.fitting.random_effects import spread_key
from circjax.fitting.result import Result
from circjax.fitting.wald import to_unit, wald
from circjax.models.binding import BoundModel
from circjax.models.likelihood import as_seen, log_chance_seen
from circjax.models.links.formulas import LinearTerm, effect_key
from circjax.models.parameters import Parameter, Params, in_the_unit
from circjax.models.rows import Rows, in_chunks
from circjax.models.structure import GROUP, Structure
from circjax.numerics.angles import TAU, resultant, signed, wrap
from circjax.numerics.arrays import Array, in_float64, to_host
from circjax.numerics.programs import program, quick_program
from circjax.numerics.roots import solve_increasing
from circjax.solver.optimiser.em import memberships

if TYPE_CHECKING:
    import pandas as pd


# The draws of a posterior whose mixture gives the arc of a new direction.
_DRAWS_MIXED = 100


def _targets(model: BoundModel) -> list[Parameter]:
    """What `predict` reports: the family's arguments for each component, the weights, and each spike's p."""
    structure = model.structure
    components = range(len(structure.components)) if structure.weights else [None]
    spikes = range(len(structure.spikes)) if len(structure.spikes) != 1 else [None]
    arguments = [dataclasses.replace(p, component=k) for p in model.model.arguments.values() for k in components]
    arguments = [Parameter("mean", "angle")] if structure.is_smooth else arguments
    # An argument with a formula has its interval on its link's scale, like its coefficients.
    linked = {name for name, term in structure.components[0] if isinstance(term, LinearTerm)}
    arguments = [dataclasses.replace(p, role="other") if p.stem in linked else p for p in arguments]
    return [*arguments, *structure.weights, *(Parameter("p", "spike", 0.0, 1.0, j) for j in spikes)]


def row_arguments(structure: Structure, params: Params, covariates: dict[str, Array]) -> list[Array]:
    """The values of `_targets`."""
    each = [structure.arguments(params, covariates, k) for k in range(len(structure.components))]
    each = [{"mean": main_direction(structure, params, covariates)}] if structure.is_smooth else each
    weights = [(structure.fixed | params)[p.name] for p in structure.weights]
    return [
        *(one[name] for name in each[0] for one in each),
        *weights,
        *structure.spike_probabilities(params, covariates),
    ]


def main_direction(structure: Structure, params: Params, covariates: dict[str, Array]) -> Array:
    """The mean direction with the spikes left aside."""
    if structure.direction_name and not structure.weights:
        return structure.arguments(params, covariates, 0)[structure.direction_name]
    return dataclasses.replace(structure, spikes=(), spike_shapes=()).distribution(params, covariates).mean


def _arguments(structure: Structure, values: Array, rows: Rows) -> Array:
    named = structure.named(values)
    return jnp.stack([value + jnp.zeros_like(rows.start) for value in row_arguments(structure, named, rows.covariates)])


@quick_program
def _arguments_with_slopes(structure: Structure, values: Array, rows: Rows) -> tuple[Array, Array, Array]:
    """The arguments, their derivatives, and the variance that the effects of known groups add."""
    found, added = _arguments(structure, values, rows), 0.0
    for _, p in structure.effects:
        key, spread = effect_key(p.stem), rows.covariates[spread_key(p.stem)] * (rows.covariates[GROUP] >= 0)
        moved = rows.replace(covariates=rows.covariates | {key: rows.covariates[key] + spread})
        added += (_arguments(structure, values, moved) - found) ** 2
    return found, jax.jacfwd(lambda values: _arguments(structure, values, rows))(values), added


@program
def _arguments_of_draws(structure: Structure, draws: Array, rows: Rows) -> Array:
    return jax.lax.map(lambda values: _arguments(structure, values, rows), draws, batch_size=64)


@program
def _central_arc(structure: Structure, draws: Array, rows: Rows, level: float) -> Array:
    """The arc that holds `level` of new directions, under the mixture of these parameter values and of any effects."""
    places, shares = np.polynomial.hermite_e.hermegauss(9) if structure.effects else (np.zeros(1), np.ones(1))

    def distribution(values: Array, place: Array) -> tuple[CircularDistribution, Array]:
        params, covariates = structure.named(values), dict(rows.covariates)
        for _, p in structure.effects:
            covariates[effect_key(p.stem)] += place * covariates[spread_key(p.stem)]
        return structure.distribution(params, covariates), main_direction(structure, params, covariates)

    def averaged(function: Any) -> Array:
        each = jax.vmap(lambda values: jax.vmap(lambda place: function(*distribution(values, place)))(places))(draws)
        return jnp.tensordot(shares / shares.sum(), each.mean(axis=0), 1)

    origin = (
        jnp.angle(averaged(lambda _, direction: jnp.exp(1j * direction))) - jnp.pi + jnp.zeros((2, len(rows.start)))
    )
    tails = jnp.array([[1 - level], [1 + level]]) / 2 * averaged(lambda dist, _: -jnp.expm1(dist.log_calm))

    def excess(x: Array) -> tuple[Array, Array]:
        cdf, density = averaged(lambda dist, _: jnp.stack([dist.cdf(x, origin), jnp.exp(dist.log_density(x))]))
        return cdf - tails, density

    return solve_increasing(excess, origin, origin + TAU)


@in_float64
def predict(ensemble: Ensemble, data: Sample, cov: np.ndarray | None, covariates: Any, level: float) -> pd.DataFrame:
    """From a fit, which has a `cov`, or from a posterior."""
    import pandas as pd

    check_level(level)
    model, structure, unit = ensemble.model, ensemble.model.structure, ensemble.model.unit
    given = data.covariates if covariates is None else covariates
    numeric = model.bind(rows_for(model, given, len(data) if covariates is None else None))[1]
    rows = Rows.of(numeric if numeric.covariates else numeric[:1])
    if cov is None:
        draws = ensemble.members()[1:]
        each = np.asarray(_arguments_of_draws(structure, draws, rows))
        draws = draws[:: -(-len(draws) // _DRAWS_MIXED)]
    else:
        draws = ensemble.estimate[None]
        values, slopes, added = to_host(_arguments_with_slopes(structure, ensemble.estimate, rows))
        variance = np.einsum("tni,ij,tnj->tn", slopes, np.nan_to_num(cov), slopes) + added
        unknown = (np.abs(slopes[..., np.isnan(np.diag(cov))]) > 0).any(axis=-1)
        calibration = ensemble.calibration._replace(dof=ensemble.degrees_of_freedom(rows.covariates, len(rows.start)))
        errors = np.sqrt(np.where(unknown, np.nan, np.maximum(variance, 0.0)))
    table = {}
    for j, target in enumerate(_targets(model)):
        if cov is None:
            value = resultant(each[:, j], axis=0)[0] if target.is_angle else each[:, j].mean(axis=0)
            nearest = value + signed(each[:, j] - value) if target.is_angle else each[:, j]
            low, high = np.quantile(nearest, ensemble.tails(level), axis=0)
        else:
            value, (low, high) = values[j], wald(target, values[j], errors[j], level, calibration)
        table[target.name] = in_the_unit(target, value, unit)
        table[f"{target.name}_low"], table[f"{target.name}_high"] = to_unit(target, low, high, unit)
    table["low"], table["high"] = unit.direction(np.asarray(_central_arc(structure, draws, rows, level)))
    frame = pd.DataFrame({name: np.where(numeric.weights > 0, column, np.nan) for name, column in table.items()})
    return frame.set_axis(covariates.index) if isinstance(covariates, pd.DataFrame) else frame


@program
def _stretches(structure: Structure, params: Params, rows: Rows) -> Array:
    seen = as_seen(rows, structure.distribution(params, rows.covariates))
    origin = main_direction(structure, params, rows.covariates) - jnp.pi + jnp.zeros_like(rows.start)
    below, own = seen.log_arc_prob(jnp.stack([origin, rows.start]), jnp.stack([wrap(rows.start - origin), rows.width]))
    own = jnp.where(rows.width > 0, own, seen.log_atom(rows.start))
    return jnp.stack([jnp.exp(below), jnp.exp(own)], axis=-1) / -jnp.expm1(seen.log_calm)[..., None]


def quantile_stretches(fit: Result) -> np.ndarray:
    """For each row, where its quantiles start, counted from the opposite direction, and how far they reach."""
    return in_chunks(lambda rows: _stretches(fit.structure, fit.point, rows), Rows.of(fit.numeric)).T


@in_float64
def residuals(fit: Result, kind: str, seed: int) -> np.ndarray:
    data = fit.numeric
    if kind == "angle":
        fitted = np.asarray(main_direction(fit.structure, fit.point, data.covariates))
        found = signed(data.midpoint - fit.unit.from_radians(fitted), data.period)
    elif kind == "quantile":
        u = np.random.default_rng(seed).uniform(size=data.shape)
        below, own = quantile_stretches(fit)
        found = (below + u * own) % 1
    else:
        raise CircjaxError(f"kind={kind!r} is unknown. {suggest(kind, ('angle', 'quantile'))}")
    return np.where(data.directed, found, np.nan)


@program
def _memberships(structure: Structure, params: Params, rows: Rows) -> Array:
    return memberships(rows, structure.distribution(params, rows.covariates))


@in_float64
def row_memberships(fit: Result) -> pd.DataFrame:
    import pandas as pd

    structure = fit.structure
    shares = np.where(fit.data.weights > 0, _memberships(structure, fit.point, Rows.of(fit.numeric)), np.nan)
    count = len(shares) - len(structure.spikes)
    table = {"main" if count == 1 else f"component[{k}]": shares[k] for k in range(count)}
    for j in range(len(structure.spikes)):
        table["spike" if len(structure.spikes) == 1 else f"spike[{j}]"] = shares[count + structure.nesting.index(j)]
    return pd.DataFrame(table)


@program
def _expected(structure: Structure, params: Params, rows: Rows, start: Array, width: Array) -> Array:
    dist = structure.distribution(params, rows.covariates)
    # Each recorded event stands for one over its chance of being seen.
    events = rows.weights * jnp.exp(-log_chance_seen(rows, dist))

    def mass(dist: CircularDistribution, start: Array, width: Array) -> Array:
        return jnp.exp(jnp.where(width > 0, dist.log_arc_prob(start, width), dist.log_atom(start)))

    def count(arc: tuple[Array, Array]) -> Array:
        if rows.effort is None:
            return jnp.sum(events * mass(dist, *arc))
        edges, lengths, level = rows.effort
        usual = jnp.sum(lengths * level, axis=-1) / jnp.sum(lengths * (level > 0), axis=-1)
        spent, watched = (
            mass(Watched(dist, edges, lengths, weights, 0.0), *arc) for weights in (level, 1.0 * (level > 0))
        )
        return jnp.sum(events * (spent + usual * jnp.maximum(mass(dist, *arc) - watched, 0.0)))

    return jax.lax.map(count, (start, width))


@in_float64
def expected_counts(fit: Result, start: Any, end: Any, width: Any) -> np.ndarray:
    arcs = Sample(start, end, width=width, unit=fit.unit)
    if len(arcs.shape) != 1 or not (arcs.weights > 0).all():
        raise DataError("start must be a value or a list of values, with none missing.")
    asked = Rows.of(arcs)
    return np.asarray(_expected(fit.structure, fit.point, Rows.of(fit.numeric), asked.start, asked.width))
