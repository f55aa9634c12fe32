"""How fast a fitted direction changes with a covariate, through whatever terms hold it."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.columns.arguments import as_array, as_column, named_columns
from circjax.data.columns.moments import is_timeline
from circjax.data.resampling import check_level
from circjax.effects.groups import UNNAMED
from circjax.effects.smoothing.outcome import weak_strengths
from circjax.effects.unknown_groups import drawn, is_of_new_group, unknown_factors
from circjax.errors import DataError, ModelError, held_warnings, suggest
from circjax.formula.encoding import Design
from circjax.inference.answers.arithmetic import Quantity, origin_in_draws, quantity
from circjax.inference.answers.prediction import main_direction
from circjax.inference.answers.subsets import covariates_of, only_groups
from circjax.inference.between_groups import widest
from circjax.inference.ensemble.covariate_rows import is_one_row, rows_for
from circjax.inference.ensemble.effect_errors import effect_errors
from circjax.inference.ensemble.members import Ensemble
from circjax.inference.wald import Calibration
from circjax.likelihood.links.predictors import Covariates
from circjax.likelihood.structure import Structure
from circjax.models.binding import BoundModel
from circjax.numerics.angles import signed
from circjax.numerics.arrays import Floats, in_float64, spread_points
from circjax.numerics.programs import quick_program

# The step of the central difference is the first share of the covariate's interquartile range. Near 0, where logs and
# roots bend sharply, it is that share of the value itself, down to the second.
_STEP, _SHORTEST = 1e-4, 1e-5
# A slope that changes by this share with the length of the step is none.
_UNSTEADY = 0.01
# The estimate is averaged over all the rows, and its draws over at most this many.
_ROWS_DRAWN = 512
# A smooth term that has shrunk away is allowed about this many degrees of freedom in a slope's error.
_LEAST_DF = 1.0
_DAY = np.timedelta64(1, "D")

_Ends = tuple[Covariates, Covariates]


@quick_program
def _mean_turn(structure: Structure, members: Floats, effects: Covariates, ends: _Ends, shares: Floats) -> jax.Array:
    """For each member, how far the direction turns between the two `ends`, summed over the rows by `shares`."""

    def of_member(own: tuple[Floats, Covariates]) -> jax.Array:
        before, after = (main_direction(structure, structure.named(own[0]), end | own[1]) for end in ends)
        return jnp.sum(signed(after - before) * shares)

    return jax.lax.map(of_member, (members, effects), batch_size=32)


def _as_numbers(model: BoundModel, name: str, values: np.ndarray) -> np.ndarray:
    for one in (one for source in model.sources for one in getattr(source, "circular", ())):
        if one.name == name and values.dtype.kind in "OUS":
            return np.asarray(as_column(values, one.own_unit or model.unit, f"the covariate {name!r}").middle)
    codings = (source.codings.get(name) for source in model.sources if isinstance(source, Design))
    is_factor = any(coding is not None and coding.is_factor for coding in codings)
    if not is_factor and is_timeline(values):
        return values.astype("datetime64[us]" if values.dtype.kind != "m" else "timedelta64[us]")
    if is_factor or values.dtype.kind not in "fiu":
        raise ModelError(
            f"{name!r} holds labels, so the direction has no slope in it. Compare its levels in summary or predict."
        )
    return values.astype(float)


def _steps(values: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Half of each row's step, as it is added to the covariate; and as a number, for dates of days."""
    if values.dtype.kind == "f":
        sizes = _STEP * np.clip(abs(values), _SHORTEST * spread, spread)
        return sizes, sizes
    microseconds = np.full(len(values), max(int(_STEP * spread * 86_400e6), 1000))
    return microseconds.astype("timedelta64[us]"), microseconds / 86_400e6


def _calibration(fitted: Any, ends: _Ends) -> Calibration:
    """That of the least well determined coefficient whose column changes with the covariate."""
    structure = fitted.structure
    ensemble = fitted.ensemble
    found = [ensemble.calibration]
    for term in (term for term in structure.terms if term.key and ensemble.is_fit):
        before, after = (term.regressors(end) for end in ends)
        changes = np.ones(1, bool) if before is None else (before != after).any(axis=0)
        pairs = zip(term.parameters, np.resize(changes, len(term.parameters)), strict=True)
        found += [fitted.calibration_of(p) for p, does_change in pairs if does_change and p in structure.free]
    return widest(*found)


def _allowing_for_shrinkage(fitted: Any) -> Ensemble:
    """A band's bias averages out along its curve, but a penalty pulls a slope towards 0 everywhere."""
    ensemble = fitted.ensemble
    structure = fitted.structure
    if not ensemble.is_fit or structure.smoothing is None or not structure.smoothing.splines:
        return ensemble
    smoothing = fitted.estimate.smoothing
    with np.errstate(all="ignore"):
        weaker = weak_strengths(structure, smoothing.quadratic, fitted.numeric.weights.sum(), _LEAST_DF)
    found = dataclasses.replace(
        fitted.estimate, smoothing=smoothing._replace(plausible=np.fmin(smoothing.plausible, weaker))
    )
    return dataclasses.replace(ensemble, errors=effect_errors(structure, found, fitted.numeric))


class _Rows:
    """The data's rows, for each of which the direction is found a little either side of its covariate."""

    def __init__(self, fitted: Any, name: str) -> None:
        self.fitted = fitted
        self.name = name
        self.ensemble = _allowing_for_shrinkage(fitted)
        used = fitted.data.weights > 0
        groups = only_groups(fitted.model)
        self.columns = {
            one: fitted.data.covariates[one][used] for one in covariates_of(fitted.model) if one not in groups
        }
        self.weights = fitted.data.weights[used]
        values = _as_numbers(fitted.model, name, self.columns[name])
        numbers = values if values.dtype.kind == "f" else (values - values[0]) / _DAY
        quartiles = np.quantile(np.unique(numbers), [0.25, 0.75])
        self.spread = float(np.ptp(quartiles)) or 1.0

    def _no_slope(self) -> ModelError:
        return ModelError(
            f"The direction has no finite slope in {self.name!r} at some of the rows, as at a step or at the end of a "
            f"root's range. Give covariates= with a value of {self.name!r} at which it has, or compare two predictions."
        )

    def ends(self, rows: np.ndarray, held: dict[str, Any], stretch: int = 1) -> tuple[_Ends, np.ndarray]:
        """The rows' covariates before and after, and the distances between those."""
        model = self.fitted.model
        columns = {one: values[rows] for one, values in self.columns.items()}
        columns |= {one: np.repeat(value, len(rows)) for one, value in held.items()}
        if not model.bind(rows_for(model, columns))[1].weights.all():
            raise DataError("Some rows of covariates have a missing or calm value. Fill them in, or leave them out.")
        centre = _as_numbers(model, self.name, rows_for(model, columns).covariates[self.name])
        steps, sizes = _steps(centre, self.spread)
        places = centre - stretch * steps, centre + stretch * steps
        try:
            with held_warnings():  # the rows themselves have had theirs
                before, after = (model.bind(rows_for(model, columns | {self.name: x}))[1] for x in places)
        except DataError:
            raise self._no_slope() from None
        return (before.covariates, after.covariates), 2 * stretch * sizes

    def _at_the_estimate(self, rows: np.ndarray, held: dict[str, Any], shares: np.ndarray) -> float:
        structure = self.fitted.structure
        estimate = self.ensemble.members()[:1]
        both = (self.ends(rows, held, stretch) for stretch in (1, 2))
        found, rougher = (float(_mean_turn(structure, estimate, {}, ends, shares / spans)[0]) for ends, spans in both)
        if abs(found - rougher) > _UNSTEADY * (abs(found) + _UNSTEADY / self.spread):
            raise self._no_slope()
        return found

    def slopes(self, held: dict[str, Any]) -> tuple[np.ndarray, Calibration]:
        """For each member of the ensemble, in radians for each unit."""
        structure = self.fitted.structure
        members = self.ensemble.members()
        rows = np.arange(1 if held.keys() >= self.columns.keys() else len(self.weights))
        shares = self.weights[rows] / self.weights[rows].sum()
        exact = self._at_the_estimate(rows, held, shares)
        if len(rows) > _ROWS_DRAWN:
            rows = np.searchsorted(np.cumsum(shares), spread_points(_ROWS_DRAWN, 1)[:, 0])
            shares = np.full(_ROWS_DRAWN, 1 / _ROWS_DRAWN)
        ends, spans = self.ends(rows, held)

        effects: Covariates = {}
        if is_of_new_group(structure, ends[0]).any():  # it has a slope of its own, which is unknown
            new = [factor for factor in unknown_factors(structure, ends[0]) if ends[0][factor.key][0] < UNNAMED]
            one_row = {key: values[:1] for key, values in ends[0].items()}
            effects = drawn(new, one_row, len(members), np.random.default_rng(0))
            effects = {key: values * (np.arange(len(members)) > 0)[:, None, None] for key, values in effects.items()}
        slopes = np.asarray(_mean_turn(structure, members, effects, ends, shares / spans))
        return slopes + exact - slopes[0], _calibration(self.fitted, ends)


@in_float64
def slope(fitted: Any, name: str, covariates: Any, level: float) -> Quantity:
    check_level(level)
    ensemble = fitted.ensemble
    model = fitted.model
    known = [one for one in covariates_of(model) if one not in only_groups(model)]
    if not isinstance(name, str) or name not in known:
        remedy = suggest(name, known) if known else "Give it one in a formula, as in mu='~ x'."
        raise ModelError(f"{name!r} is no covariate of {model!r}. {remedy}")
    given = {one: as_array(values) for one, values in named_columns({} if covariates is None else covariates).items()}
    if not hasattr(covariates, "columns"):  # a table may hold other columns
        for one in given.keys() - fitted.data.covariates.keys():
            raise ModelError(f"{one!r} is no covariate of {model!r}. {suggest(one, covariates_of(model))}")
    count = len(rows_for(model, given))
    given = {one: np.broadcast_to(values, count) for one, values in given.items() if one in covariates_of(model)}
    rows = _Rows(fitted, name)
    each = [rows.slopes({one: values[j : j + 1] for one, values in given.items()}) for j in range(count)]
    values = model.unit.from_radians(np.column_stack([slopes for slopes, _ in each]))

    value = ensemble.centre(values)
    se = values[1:].std(axis=0)
    if ensemble.is_fit:
        reach = se * np.array([calibration.quantile(level) for _, calibration in each])
        reach = reach if ensemble.calibration.clarity(level) > 0 else reach + np.inf
        low = value - reach
        high = value + reach
    else:
        low, high = np.quantile(values[1:], ensemble.tails(level), axis=0)
    shape = () if covariates is None or is_one_row(covariates) else (count,)
    parts = tuple(np.reshape(part, shape) for part in ensemble.if_known(value, se, low, high))
    draws = values[1:].reshape(-1, *shape)
    return quantity(parts, origin_in_draws(level, parts[1], {ensemble.source: lambda: draws}))
