"""Choosing and preparing the right picture of a fitted model. Its bands are those of `density` and `predict`."""

from __future__ import annotations

import dataclasses
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from circjax import plots
from circjax.data.binning import natural_edges, spread_evenly
from circjax.data.effort import comparable_labels, group_numbers
from circjax.data.moments import as_days, day_words
from circjax.data.resampling import check_level
from circjax.data.row_builder import Flag
from circjax.data.sample import Sample
from circjax.distributions.base import CircularDistribution
from circjax.errors import DataError, ModelError, suggest
from circjax.fitting.ensemble import Ensemble, rows_for
from circjax.fitting.quantities import Quantities
from circjax.fitting.result import Result
from circjax.fitting.uncertainty import profiles
from circjax.models.binding import BoundModel, variables
from circjax.models.effects import Grouping, split_formula
from circjax.models.encoding import Design, radians
from circjax.models.links.terms import Link
from circjax.nonparametric.npmle import quiet_npmle
from circjax.numerics.angles import times_covered, wrap
from circjax.numerics.arrays import Array, in_float64
from circjax.plots.densities import data_behind, masses
from circjax.plots.frames import ACCENT, circle_axes, is_polar, new_axes, plain
from circjax.plots.layers import PALETTE, curves_on, legend, pick_color
from circjax.plots.rates import RATE_LABEL, gains, is_uneven
from circjax.solver.status import Status
from circjax.units import Unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _BINS_A_WEEK = 721, 28


class Curve(NamedTuple):
    """One of the curves in a picture."""

    values: dict[str, Any]
    """The covariates that set it apart."""
    rows: np.ndarray
    """A mask of the data to draw with it."""
    asked: bool = False
    """Whether the user gave those values. Otherwise it stands for its rows."""


@dataclasses.dataclass(frozen=True)
class _Part(Quantities):
    """A fitted model as it is for some of its rows."""

    ensemble: Ensemble


@in_float64
def plot_fit(fit: Result, ax: Axes | None, polar: bool | None, label: str | None, color: Any, covariates: Any) -> Axes:
    if fit.status > Status.MAX_STEPS:
        ax = plots.observations(fit.data, ax, polar=bool(polar))
    else:
        ax = draw(fit, ax, polar, label, color, covariates)
    if fit.is_boundary_estimate:
        flag(ax, label, "Boundary estimate", color=None)
    elif not fit.converged:
        flag(ax, label, f"Not converged: {fit.status.name.replace('_', ' ').lower()}")
    return ax


def flag(ax: Axes, label: str | None, problem: str, color: Any = ACCENT) -> None:
    """Say above the axes what a reader must know of one of their curves: by default, that it is not to be trusted."""
    line = f"{problem} ({plain(label)})" if label else problem
    ax.set_title("\n".join(filter(None, (ax.get_title(), line))), color=color or ax.title.get_color())


@in_float64
def plot_profile(fit: Result, name: str, ax: Axes | None, level: float) -> Axes:
    check_level(level)
    parameter = profiles.free_parameter(fit, name)
    if name in fit.resting_on_one_cluster:
        raise ModelError(f"A single cluster decides {name}, so its profile has no cut-off. Give finer clusters=.")
    low, high = profiles.profile_interval(fit, parameter, 1 - (1 - level) / 20, profiles.refitter(fit))
    estimate = fit.point[name]
    reach = 20 * max(abs(estimate), 1.0)
    values = parameter.inside(np.linspace(max(low, estimate - reach), min(high, estimate + reach), 41))
    values = np.sort(np.append(values, estimate))
    values = fit.unit.from_radians(values) if parameter.in_radians else values
    return plots.profile(
        values,
        profiles.profile(fit, name, values),
        ax,
        name=name,
        unit=fit.unit if parameter.is_angle else None,
        level=level,
        cutoff=profiles.cutoff(fit, parameter, level),
    )


def draw(fitted: Any, ax: Axes | None, polar: bool | None, label: str | None, color: Any, covariates: Any) -> Axes:
    """A fit's or a posterior's curves over its data: directions along a covariate if it has one, or else densities."""
    model, unit = fitted.model, fitted.data.unit
    asked = None if covariates is None else _asked_curves(fitted, covariates)
    leading, on_a_circle = _leading_covariate(model, fitted.data), polar if ax is None else is_polar(ax)
    if leading is None or on_a_circle or (asked and leading[0] in asked[0].values):
        leading, curves = None, asked or _group_curves(fitted.data, _factors(model.sources))
    else:
        curves = asked or _group_curves(fitted.data, _factors([_direction_source(model)]))
    colors = _colors(color, len(curves))
    if leading is None:
        ax = circle_axes(unit, ax, unit.name in ("radians", "degrees", "compass") if polar is None else polar)
    else:
        ax = new_axes(ax, size=(6.2, 5.4))
    for curve, given in zip(curves, colors, strict=True):
        name = ", ".join(filter(None, (label, _describe(curve.values))))
        if leading is None:
            _draw_density(fitted, curve, ax, name, pick_color(ax, given))
        else:
            _draw_regression(fitted, curve, *leading, ax, name or _model_words(fitted), given)
    if leading is None:
        plots.windows(fitted.data[np.any([curve.rows for curve in curves], axis=0)], ax)
    legend(ax)
    return ax


def _colors(color: Any, count: int) -> list[Any]:
    from matplotlib.colors import is_color_like

    colors = [color] if is_color_like(color) else [None] * count if color is None else np.atleast_1d(color).tolist()
    if len(colors) != count or not (color is None or all(map(is_color_like, colors))):
        wanted = "a matplotlib colour" if count == 1 else f"a list of {count} matplotlib colours, one for each curve"
        raise DataError(f"color={color!r} must be {wanted}.")
    return colors


def _describe(values: dict[str, Any]) -> str:
    shown = {name: f"{value:g}" if isinstance(value, float) else str(value) for name, value in values.items()}
    return ", ".join(text if isinstance(values[name], str) else f"{name} = {text}" for name, text in shown.items())


def _model_words(fitted: Any) -> str:
    structure = fitted.model.structure
    name = structure.family.__name__ if structure.traits is structure.family else ""
    family = structure.traits.title or re.sub("(?<=.)([A-Z])", r" \1", name).lower()
    mixture = f"{len(structure.components)}-component" if structure.weights else ""
    return " ".join(filter(None, (mixture, family, "fit" if fitted.ensemble.is_fit else "posterior")))


def _factors(sources: Any) -> list[str]:
    """The covariates that these sources take as labels."""
    codings = {name: c for source in sources if isinstance(source, Design) for name, c in source.codings.items()}
    return [name for name, c in codings.items() if c is not None and (c.levels is not None or c.number_type is bool)]


def _group_curves(data: Sample, factors: list[str]) -> list[Curve]:
    """A curve for each combination of the factors, or one for all the rows if there are more groups than colours."""
    used = data.weights > 0
    numbers = group_numbers([data.covariates[name] for name in factors]) if factors else np.zeros(len(data), int)
    groups = [used & (numbers == number) for number in np.unique(numbers[used])[: len(PALETTE) + 1]]
    if len(groups) > len(PALETTE):
        return [Curve({}, used)]
    curves = [Curve({name: data.covariates[name][rows][0] for name in factors}, rows) for rows in groups]
    return sorted(curves, key=lambda curve: [_rank(value) for value in curve.values.values()])


def _rank(label: Any) -> tuple[float, str]:
    return getattr(label, "rank", 0 if isinstance(label, str) else label), str(label)


def _asked_curves(fitted: Any, covariates: Any) -> list[Curve]:
    """A curve for each row of `covariates`, with the data that share its labels."""
    data, sources = fitted.data, fitted.model.sources
    given = rows_for(fitted.model, covariates)
    read = [name for s in sources for name in variables(s)]
    for name in given.covariates:
        if name not in read:
            remedy = suggest(name, read) if read else "Put it in a formula, or fit each group on its own."
            raise ModelError(f"covariates gives {name!r}, which {fitted.model!r} does not use. {remedy}")
    labelled = {*_factors(sources), *(source.covariate for source in sources if isinstance(source, Grouping))}
    own = {name: comparable_labels(data.covariates[name]) for name in given.covariates if name in labelled}
    curves = []
    for j in range(len(given)):
        matches = [labels == comparable_labels(given.covariates[name])[j] for name, labels in own.items()]
        values = {name: column[j] for name, column in given.covariates.items()}
        curves.append(Curve(values, np.logical_and.reduce([data.weights > 0, *matches]), bool(values)))
    return curves


def _point_masses(dist: CircularDistribution) -> Array:
    """The atoms' places, their probabilities, and last that of a calm."""
    places = [wrap(jnp.ravel(atom)[0]) for atom in dist.atoms]
    parts = [*places, *(jnp.exp(dist.log_atom(place)) for place in places), jnp.exp(dist.log_calm)]
    return jnp.stack(jnp.broadcast_arrays(*map(jnp.atleast_1d, parts)))


def _atoms_and_calm(ensemble: Ensemble, covariates: Any) -> tuple[dict[float, float], float]:
    if ensemble.model.structure.traits.is_verified and not ensemble.model.structure.spikes:
        return {}, 0.0
    found = ensemble.centre(ensemble.by_row(_point_masses, (), covariates, local=True))
    places, held = np.split(found[:-1], 2)
    return dict(zip(ensemble.model.unit.direction(places).tolist(), held.tolist(), strict=True)), float(found[-1])


def _draw_density(fitted: Any, curve: Curve, ax: Axes, name: str, color: Any) -> None:
    data, unit, ensemble = fitted.data, fitted.data.unit, fitted.ensemble
    covariates = curve.values if curve.asked else None
    if not curve.asked:
        ensemble = dataclasses.replace(ensemble, numeric=ensemble.numeric[curve.rows])
    at = np.linspace(0, unit.period, _POINTS)
    density = _Part(ensemble).density(at, covariates)
    atoms, calm = _atoms_and_calm(ensemble, covariates)
    alone, bands = not curves_on(ax) and not name, len(ax.collections)
    band, label = (density.low, density.high), name or _model_words(fitted)
    plots.density(at, density.value, unit, ax, band=band, label=label, color=color)
    _name_band(ax, bands)
    # No rows stand for one value of a number.
    if (curve.rows & data.directed).any() and (not curve.asked or _is_of_labels(fitted.model, curve)):
        data_behind(ax, unit, *_binned(data[curve.rows]._replace(covariates={}), at, density.value, atoms), color)
    masses(ax, unit, atoms, calm, "" if alone else label, ACCENT if alone else color)


def _is_of_labels(model: BoundModel, curve: Curve) -> bool:
    groups = [source.covariate for source in model.sources if isinstance(source, Grouping)]
    return set(curve.values) <= {*_factors(model.sources), *groups}


def _name_band(ax: Axes, collections_before: int) -> None:
    from matplotlib.collections import PolyCollection

    for collection in ax.collections[collections_before:]:
        if isinstance(collection, PolyCollection):
            collection.set_label("95% band")


def _binned(
    data: Sample, at: np.ndarray, density: np.ndarray, atoms: dict[float, float]
) -> tuple[np.ndarray, np.ndarray, str]:
    """Bins, what the data put in each beside the atoms, for equal effort, and a label. NaN where nobody watched."""
    is_hourly = data.unit.name == "weekdays" and ((data.start % 1 > 0) & (data.width < 1)).any()
    edges = natural_edges(data, _BINS_A_WEEK if is_hourly else None)
    windows_differ = data.window is not None and np.ptp(data.window, axis=1).any()
    # The NPMLE allows for windows that differ. An effort is divided out afterwards, since rows need not share it.
    by_windows = windows_differ and data.effort is None
    as_seen = data._replace(effort=None, exposure=None, flags=data.flags & ~np.int8(Flag.EFFORT))
    as_seen = as_seen._replace(window=None) if windows_differ and not by_windows else as_seen
    mass = quiet_npmle(as_seen)[0].bin_mass(edges)
    counted = np.allclose(mass, spread_evenly(data, edges) / data.weights.sum(), atol=1e-4)
    in_atoms = sum(
        held * times_covered(place, edges[:-1], np.diff(edges), data.period) for place, held in atoms.items()
    )
    if not by_windows and (data.effort is not None or data.window is not None):
        # The data describe only what was watched; the fit says what share of the whole that is.
        gain, step = gains(data, edges, mass), data.unit.to_radians(at[1])
        below = np.append(0.0, np.cumsum(density[1:] + density[:-1]) * step / 2)
        expected = np.diff(np.interp(edges % data.period, at, below) + edges // data.period * below[-1]) + in_atoms
        mass = np.where(gain > 0, mass * gain * expected[gain > 0].sum() / mass.sum(), np.nan)
    label = RATE_LABEL if is_uneven(data) else "data" if counted else "data, estimated from the arcs"
    return edges, np.maximum(mass - in_atoms, 0.0), label


def _direction_source(model: BoundModel) -> Link | Design | None:
    """What the direction follows, if there is one component."""
    structure = model.structure
    given = None if structure.weights else model.model.given.get(structure.direction_name or "")
    if isinstance(given, str):
        return next(s for s in model.sources if isinstance(s, Design) and s.formula == split_formula(given)[0])
    return given if isinstance(given, Link) else None


def _leading_covariate(model: BoundModel, data: Sample) -> tuple[str, Unit | None] | None:
    """The first circular or numeric covariate of the direction, and its unit if it is circular."""
    source = _direction_source(model)
    if isinstance(source, Link):
        return source.covariate, source.covariate_unit(model.unit)
    if source is None:
        return None
    for name in source.variables:
        if name in source.angles:
            return name, model.unit
        if name in model.origins or (data.covariates[name].dtype.kind in "fiu" and name not in _factors([source])):
            return name, None
    return None


def _typical(values: np.ndarray) -> Any:
    """The middle value of a number, and the commonest of a label."""
    if values.dtype.kind in "fiumM":
        return np.sort(values)[len(values) // 2]
    labels = values.tolist()
    return max(dict.fromkeys(labels), key=labels.count)


def _draw_regression(
    fitted: Any, curve: Curve, name: str, x_unit: Unit | None, ax: Axes, label: str, color: Any
) -> None:
    data, model, used = fitted.data, fitted.model, fitted.data.weights > 0
    x = data.covariates[name] if x_unit is None else x_unit.direction(radians(data.covariates[name], x_unit, name))
    x_label = name
    if x_unit is None and name in model.origins:
        x = as_days(x, model.origins[name], name)
        x_label = f"{name} ({day_words(model.origins[name])})"
    x, points = np.asarray(x, float), 241
    if x_unit is None and isinstance(_direction_source(model), Link):  # it may turn by half between two rows
        points = int(np.clip(4 * len(np.unique(x[used])), points, 4001))
    first, last = (x[used].min(), x[used].max()) if x_unit is None else (0.0, x_unit.period)
    at = np.linspace(first, last, points)
    # Without its group, a row has no random effect.
    groups = {source.covariate for source in model.sources if isinstance(source, Grouping)} - {*_factors(model.sources)}
    held = {key: _typical(values[used]) for key, values in data.covariates.items() if key not in groups} | curve.values
    found = fitted.predict({key: np.array([value] * points) for key, value in held.items()} | {name: at})
    centre, low, high = (found[model.structure.direction_name + end].to_numpy() for end in ("", "_low", "_high"))
    bands, style = len(ax.collections), {"x_unit": x_unit, "x_label": x_label, "label": label, "color": color}
    plots.regression(x[curve.rows], data[curve.rows], at, centre, ax, band=(low, high), **style)
    _name_band(ax, bands)
