"""What a fit says about rows: predictions, residuals, memberships, and expected counts."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.columns.arguments import as_asked
from circjax.data.effort.periods import starts_in_turns
from circjax.data.resampling import check_level
from circjax.data.sample import Sample
from circjax.distributions.base import CircularDistribution
from circjax.distributions.watched import Watched
from circjax.effects import unknown_groups
from circjax.effects.groups import UNNAMED
from circjax.errors import CircjaxError, DataError, suggest
from circjax.inference.answers.predictive import PredictiveMixture, in_pieces
from circjax.inference.between_groups import widest
from circjax.inference.ensemble.covariate_rows import rows_for
from circjax.inference.ensemble.members import Ensemble
from circjax.inference.result import Result
from circjax.inference.wald import Calibration, is_concentration, to_unit, wald
from circjax.likelihood.layouts import in_chunks
from circjax.likelihood.links.predictors import Covariates
from circjax.likelihood.log_likelihood import as_seen, log_chance_seen
from circjax.likelihood.parameters import Parameter, Params, in_the_unit
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.models.binding import BoundModel
from circjax.numerics.angles import TAU, resultant, signed, wrap
from circjax.numerics.arrays import Array, in_float64
from circjax.numerics.programs import program, quick_program
from circjax.numerics.roots import solve_increasing
from circjax.optimiser.em import memberships

if TYPE_CHECKING:
    import pandas as pd


# In standard deviations: the step of the difference by a new group's effect.
_SMALL_EFFECT = 1e-5


def _targets(model: BoundModel) -> list[Parameter]:
    """What `predict` reports: the family's arguments for each component, the weights, and each spike's p."""
    structure = model.structure
    components = range(len(structure.components)) if structure.weights else [None]
    spikes = range(len(structure.spikes)) if len(structure.spikes) != 1 else [None]
    arguments = [dataclasses.replace(p, component=k) for p in model.model.arguments.values() for k in components]
    arguments = [Parameter("mean", "angle")] if structure.has_free_shape else arguments
    return [*arguments, *structure.weights, *(Parameter("p", "spike", 0.0, 1.0, j) for j in spikes)]


def row_arguments(structure: Structure, params: Params, covariates: dict[str, Array]) -> list[Array]:
    """The values of `_targets`."""
    each = [structure.arguments(params, covariates, k) for k in range(len(structure.components))]
    each = [{"mean": main_direction(structure, params, covariates)}] if structure.has_free_shape else each
    weights = structure.mixture_weights(params, covariates)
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


@quick_program
def _arguments_of_members(structure: Structure, members: Array, by_member: Covariates, rows: Rows) -> Array:
    """Of shape (members, targets, rows)."""

    def arguments(values: Array, own: Covariates) -> Array:
        each = row_arguments(structure, structure.named(values), rows.covariates | own)
        return jnp.stack([value + jnp.zeros_like(rows.start) for value in each])

    return jax.vmap(arguments)(members, by_member)


def _standard_errors(ensemble: Ensemble, rows: Rows, targets: list[Parameter]) -> tuple[np.ndarray, ...]:
    """The arguments at a fit's estimate, their standard errors, and a new group's sd, all of shape (targets, rows)."""
    structure = ensemble.model.structure
    nearby = ensemble.members(local=True)
    found = np.asarray(
        _arguments_of_members(structure, np.vstack([nearby, ensemble.moved_without_errors()[1:]]), {}, rows)
    )

    def changes_of(values: np.ndarray) -> np.ndarray:
        return np.where([[target.is_angle] for target in targets], signed(values - found[0]), values - found[0])

    def at_estimate(by_member: Covariates) -> np.ndarray:
        members = np.tile(ensemble.estimate, (len(next(iter(by_member.values()))), 1))
        return changes_of(np.asarray(_arguments_of_members(structure, members, by_member, rows)))

    variance = ensemble.delta_se(changes_of(found[: len(nearby)])) ** 2
    if ensemble.errors is not None:
        variance = variance + ensemble.variance_by_effects(at_estimate, rows.covariates)
    between = np.zeros_like(variance)
    for factor in unknown_groups.unknown_factors(structure, rows.covariates):
        steps = _SMALL_EFFECT * np.eye(factor.width)[:, None] * (rows.covariates[factor.key] < UNNAMED)[:, None]
        between = between + ((at_estimate({factor.standard_key: steps}) / _SMALL_EFFECT) ** 2).sum(axis=0)
    is_unknown = (abs(changes_of(found[len(nearby) :])) > 1e-14 * abs(found[0])).any(axis=0)
    return found[0], np.where(is_unknown, np.nan, np.sqrt(variance)), np.sqrt(between)


def _on_the_link(
    target: Parameter, value: Array, se: Array, level: float, calibration: Calibration
) -> tuple[Array, Array]:
    """For an argument with a formula: symmetric on its link's scale, as its coefficients' intervals are."""
    with np.errstate(all="ignore"):
        centre = target.link(value)
        reach = calibration.quantile(level) * se * target.link_slope(value)
        low, high = (np.where(se == 0, value, target.unlink(end)) for end in (centre - reach, centre + reach))
    return low * calibration.clarity(level) if is_concentration(target) else low, high


def _interval(
    target: Parameter, value: Array, se: Array, sd: Array, level: float, calibration: Calibration
) -> tuple[Array, Array]:
    """For an estimate with the error `se`, plus a new group's normal effect with this `sd`.

    Fieller's arc is for a direction that may be that of no vector at all. An effect only turns it, so comes after.
    """
    if not target.is_angle:
        return wald(target, value, np.hypot(se, sd), level, calibration)
    low, high = wald(target, value, se, level, calibration)
    reach = np.minimum(np.hypot((high - low) / 2, calibration.quantile(level) * sd), np.pi)
    return value - reach, value + reach


@program
def _central_arc(structure: Structure, predictive: PredictiveMixture, rows: Rows, level: float) -> Array:
    """The arc that holds `level` of new directions."""

    def averaged(function: Any) -> Array:
        def of_a_part(params: Params, covariates: Covariates) -> Array:
            return function(structure.distribution(params, covariates), main_direction(structure, params, covariates))

        return predictive.each(structure, rows, of_a_part).mean(axis=0)

    origin = (
        jnp.angle(averaged(lambda _, direction: jnp.exp(1j * direction))) - jnp.pi + jnp.zeros((2, len(rows.start)))
    )
    tails = jnp.array([[1 - level], [1 + level]]) / 2 * averaged(lambda dist, _: -jnp.expm1(dist.log_calm))

    def excess(x: Array) -> tuple[Array, Array]:
        cdf, density = averaged(lambda dist, _: jnp.stack([dist.cdf(x, origin), jnp.exp(dist.log_density(x))]))
        return cdf - tails, density

    return solve_increasing(excess, origin, origin + TAU)


def _predicted(ensemble: Ensemble, rows: Rows, level: float) -> dict[str, Array]:
    model = ensemble.model
    structure = ensemble.model.structure
    unit = ensemble.model.unit
    unknown = unknown_groups.unknown_factors(structure, rows.covariates)
    targets = _targets(model)
    table = {}
    if ensemble.is_fit:
        values, errors, spreads = _standard_errors(ensemble, rows, targets)
        calibration = ensemble.calibration._replace(dof=ensemble.degrees_of_freedom(rows.covariates, len(rows.start)))
        for factor in sorted(unknown, key=lambda factor: -ensemble.of_groups[factor.key].dof):
            own = widest(ensemble.calibration, ensemble.of_groups[factor.key])
            is_wider = (rows.covariates[factor.key] <= UNNAMED) & (own.dof <= calibration.dof)
            calibration = Calibration._make(np.where(is_wider, *pair) for pair in zip(own, calibration, strict=True))
    else:
        draws = ensemble.members()[1:]
        by_draw = unknown_groups.drawn(unknown, rows.covariates, len(draws), np.random.default_rng(0))
        of_new = {
            f.standard_key: by_draw[f.standard_key] * (rows.covariates[f.key] < UNNAMED)[:, None] for f in unknown
        }
        each = np.asarray(_arguments_of_members(structure, draws, of_new, rows))
    linked = {name for name, term in structure.components[0] if term.is_linked_formula}
    for j, target in enumerate(targets):
        if ensemble.is_fit and target.stem in linked:
            value = values[j]
            low, high = _on_the_link(target, value, np.hypot(errors[j], spreads[j]), level, calibration)
        elif ensemble.is_fit:
            value = values[j]
            low, high = _interval(target, value, errors[j], spreads[j], level, calibration)
        else:
            value = resultant(each[:, j], axis=0)[0] if target.is_angle else each[:, j].mean(axis=0)
            nearest = value + signed(each[:, j] - value) if target.is_angle else each[:, j]
            low, high = np.quantile(nearest, ensemble.tails(level), axis=0)
        table[target.name] = in_the_unit(target, value, unit)
        table[f"{target.name}_low"], table[f"{target.name}_high"] = to_unit(target, low, high, unit)
    ends = _central_arc(structure, PredictiveMixture.of(ensemble, rows.covariates), rows, level)
    table["low"], table["high"] = unit.direction(np.asarray(ends))
    return table


@in_float64
def predict(ensemble: Ensemble, data: Sample, covariates: Any, level: float) -> pd.DataFrame:
    import pandas as pd

    check_level(level)
    model = ensemble.model
    given = data.covariates if covariates is None else covariates
    numeric = model.bind(rows_for(model, given, len(data) if covariates is None else None))[1]
    rows = Rows.of(numeric if numeric.covariates else numeric[:1])
    table = in_pieces(ensemble, rows, lambda piece: _predicted(ensemble, piece, level))
    names = [target.name + end for target in _targets(model) for end in ("", "_low", "_high")] + ["low", "high"]
    frame = pd.DataFrame({name: np.where(numeric.weights > 0, table[name], np.nan) for name in names})
    return frame.set_axis(covariates.index) if isinstance(covariates, pd.DataFrame) else frame


@program
def _stretches(structure: Structure, params: Params, rows: Rows) -> Array:
    seen = as_seen(rows, structure.distribution(params, rows.covariates))
    origin = main_direction(structure, params, rows.covariates) - jnp.pi + jnp.zeros_like(rows.start)
    below, own = seen.log_arc_prob(jnp.stack([origin, rows.start]), jnp.stack([wrap(rows.start - origin), rows.width]))
    own = jnp.where(rows.width > 0, own, seen.log_atom(rows.start))
    return jnp.stack([jnp.exp(below), jnp.exp(own)], axis=-1) / -jnp.expm1(seen.log_calm)[..., None]


def quantile_stretches(fit: Result, values: np.ndarray | None = None) -> np.ndarray:
    """For each row, where its quantiles start, counted from the opposite direction, and how far they reach."""
    params = fit.point if values is None else fit.structure.named(values)
    return in_chunks(lambda rows: _stretches(fit.structure, params, rows), Rows.of(fit.numeric)).T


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


def _is_of_one_turn(data: Sample, arcs: Sample) -> bool:
    """Whether the rows and these dated arcs together span a turn at most, so that a place stands for one date."""
    if data.dates is None:
        return False
    used = data[data.directed]
    begins = np.concatenate([starts_in_turns(used), starts_in_turns(arcs)])
    ends = begins + np.concatenate([used.width, arcs.width]) / data.period
    return bool(ends.max() - begins.min() < 1.01)


@in_float64
def expected_counts(fit: Result, start: Any, end: Any, width: Any) -> np.ndarray:
    arcs = Sample(start, end, width=width, unit=fit.unit, numbers=as_asked(start, end))
    if len(arcs.shape) != 1 or not (arcs.weights > 0).all():
        raise DataError("start must be a value or a list of values, with none missing.")
    if arcs.dates is not None and not _is_of_one_turn(fit.data, arcs):
        raise DataError(
            "expected_counts adds up all the turns of the data, such as every September, and knows nothing of how one "
            "date's total differs from another's. Ask without the date, as for 'Sep' or '14:00'."
        )
    asked = Rows.of(arcs)
    events = _expected(fit.structure, fit.point, Rows.of(fit.numeric), asked.start, asked.width)
    return fit.weight_scale * np.asarray(events)
