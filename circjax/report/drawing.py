"""Drawing a fitted model over its data. Its bands are those of `density` and `predict`."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from circjax import plots
from circjax.data.binning import natural_edges, spread_evenly
from circjax.data.columns.moments import as_days, day_words
from circjax.data.effort.of_rows import without_effort
from circjax.data.resampling import check_level
from circjax.data.sample import Sample
from circjax.distributions.base import CircularDistribution
from circjax.errors import DataError, ModelError
from circjax.formula.encoding import radians
from circjax.inference.answers.density_tables import EVEN_GRID, grid_to_draw, heights_to_map
from circjax.inference.answers.quantities import density_table
from circjax.inference.answers.subsets import Subset, averaged_over, covariates_of, listed, only_groups, typical_columns
from circjax.inference.ensemble.members import Ensemble
from circjax.inference.intervals import profiles
from circjax.inference.result import Result
from circjax.likelihood.links.terms import Link
from circjax.models.binding import variables
from circjax.nonparametric.npmle import quiet_npmle
from circjax.numerics.angles import TAU, times_covered, wrap
from circjax.numerics.arrays import Array, in_float64
from circjax.plots.densities import BAND_LABEL, data_behind, is_gentle, masses, show_gentle_curves
from circjax.plots.frames import ACCENT, circle_axes, is_polar, new_axes, plain
from circjax.plots.layers import curves_on, legend, pick_color
from circjax.plots.rates import RATE_LABEL, gains, is_uneven
from circjax.plots.surfaces import density_map
from circjax.report.drawn_curves import (
    DrawnCurve,
    asked_curves,
    check_along,
    curves_along,
    direction_sources,
    factors_in,
    group_curves,
    is_discrete,
    label_columns,
    leading_covariate,
)
from circjax.solver.status import Status
from circjax.units import Unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS_A_WEEK = 28
# The cells of a heat map, and the rows of the data that each of its columns is averaged over.
_MAP_COLUMNS, _MAP_ROWS, _ROWS_A_COLUMN = 49, 145, 96


@in_float64
def plot_fit(
    fit: Result, ax: Axes | None, polar: bool | None, label: str | None, color: Any, covariates: Any, along: str | None
) -> Axes:
    if fit.status > Status.MAX_STEPS:
        ax = plots.observations(fit.data, ax, polar=bool(polar))
    else:
        ax = draw(fit, ax, polar, label, color, covariates, along)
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


def draw(
    fitted: Any,
    ax: Axes | None,
    polar: bool | None,
    label: str | None,
    color: Any,
    covariates: Any,
    along: str | None = None,
) -> Axes:
    """A fit's or a posterior's curves over its data: directions along a covariate if it has one, or else densities."""
    model = fitted.model
    unit = fitted.data.unit
    asked = None if covariates is None else asked_curves(fitted, covariates)
    on_a_circle = polar if ax is None else is_polar(ax)
    if along is not None:
        check_along(model, along, asked)
    leading = leading_covariate(model, fitted.data, along)
    if leading is not None and not on_a_circle and not (asked and leading[0] in asked[0].values):
        curves = asked or group_curves(fitted.data, factors_in(direction_sources(model)))
    elif along is None:
        leading = None
        curves = asked or group_curves(fitted.data, factors_in(model.sources))
    elif on_a_circle or label is not None or color is not None or is_discrete(fitted, along):
        leading = None
        curves = curves_along(fitted, along, asked)
    else:
        return _draw_map(fitted, along, asked[0].values if asked else {}, ax)
    colors = _colors(color, len(curves))
    if leading is not None:
        ax = new_axes(ax, size=(6.2, 5.4))
    elif polar is None and ax is None and unit.name in ("radians", "degrees", "compass") and not unit.is_signed:
        ax = circle_axes(unit, ax, len(curves) > 1 or not is_gentle(density_table(fitted)[1]))
    else:
        ax = circle_axes(unit, ax, bool(polar))
    for curve, given in zip(curves, colors, strict=True):
        name = ", ".join(filter(None, (label, _describe(curve.values))))
        if leading is None:
            _draw_density(fitted, curve, ax, name, pick_color(ax, given))
        else:
            _draw_regression(fitted, curve, *leading, ax, name or _model_words(fitted), given)
    if leading is None:
        plots.windows(fitted.data[np.any([curve.rows for curve in curves], axis=0)], ax)
        show_gentle_curves(ax)
        note = averaged_over(model, curves[0].values)
    else:
        others = {name for source in direction_sources(model) for name in variables(source)} - {
            leading[0],
            *curves[0].values,
        }
        note = f"for a typical {listed(sorted(others))}" if others else ""
    if note:
        ax.plot([], [], " ", label=plain(note))
    legend(ax)
    return ax


def _axis_for(fitted: Any, name: str, x_unit: Unit | None) -> tuple[np.ndarray, str]:
    """A covariate as numbers, and what to call them."""
    x = fitted.data.covariates[name]
    origins = fitted.model.origins
    if x_unit is not None:
        return np.asarray(x_unit.direction(radians(x, x_unit, name)), float), name
    if name in origins:
        return np.asarray(as_days(x, origins[name], name), float), f"{name} ({day_words(origins[name])})"
    return np.asarray(x, float), name


def _draw_map(fitted: Any, name: str, held: dict[str, Any], ax: Axes | None) -> Axes:
    model = fitted.model
    unit = fitted.data.unit
    is_angle = any(name in getattr(source, "angles", ()) for source in model.sources)
    x, x_label = _axis_for(fitted, name, unit if is_angle else None)
    places = np.linspace(*_span(x[fitted.data.weights > 0]), _MAP_COLUMNS)
    others = {key: np.tile(column, _MAP_COLUMNS) for key, column in typical_columns(fitted, _ROWS_A_COLUMN).items()}
    count = _ROWS_A_COLUMN * _MAP_COLUMNS
    columns = (
        others | {key: np.array([value] * count) for key, value in held.items()} | {name: places.repeat(_ROWS_A_COLUMN)}
    )
    at = np.linspace(0, unit.period, _MAP_ROWS)
    heights = heights_to_map(fitted.ensemble, columns, unit.to_radians(at[:-1]))
    densities = np.hstack([heights, heights[:, :1]])
    note = ", ".join(filter(None, (_describe(held), averaged_over(model, [name, *held]))))
    return density_map(places, at, densities.reshape(_MAP_COLUMNS, -1, _MAP_ROWS).mean(axis=1), unit, ax, x_label, note)


def _span(x: np.ndarray) -> tuple[float, float]:
    """The range, unless a few outliers would take up most of it."""
    low, high = np.quantile(x, [0.001, 0.999])
    return (low, high) if 0 < high - low < np.ptp(x) / 3 else (x.min(), x.max())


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


def _draw_density(fitted: Any, curve: DrawnCurve, ax: Axes, name: str, color: Any) -> None:
    data = fitted.data
    unit = fitted.data.unit
    is_complete = curve.asked and set(covariates_of(fitted.model)) - only_groups(fitted.model) <= set(curve.values)
    covariates = curve.values if is_complete else None
    part = (
        fitted
        if is_complete
        else Subset.holding(fitted, curve.values)
        if curve.asked
        else Subset.of(fitted, curve.rows)
    )
    atoms, calm = _atoms_and_calm(part.ensemble, covariates)
    at = np.linspace(0, unit.period, len(EVEN_GRID) + 1)
    density = part.density(at, covariates)
    angles = grid_to_draw(part.ensemble, covariates, density.value[:-1], 1 - calm - sum(atoms.values()))
    if len(angles) > len(EVEN_GRID):
        at = np.append(angles / TAU, 1.0) * unit.period
        density = part.density(at, covariates)
    alone = not curves_on(ax) and not name
    bands = len(ax.collections)
    band = (density.low, density.high)
    label = name or _model_words(fitted)
    plots.density(at, density.value, unit, ax, band=band, label=label, color=color)
    _name_band(ax, bands)
    # No rows stand for one value of a number.
    if (curve.rows & data.directed).any() and (not curve.asked or set(curve.values) <= label_columns(fitted.model)):
        data_behind(ax, unit, *_binned(data[curve.rows]._replace(covariates={}), at, density.value, atoms), color)
    masses(ax, unit, atoms, calm, "" if alone else label, ACCENT if alone else color)


def _name_band(ax: Axes, collections_before: int) -> None:
    from matplotlib.collections import PolyCollection

    for collection in ax.collections[collections_before:]:
        if isinstance(collection, PolyCollection):
            collection.set_label(BAND_LABEL)


def _binned(
    data: Sample, at: np.ndarray, density: np.ndarray, atoms: dict[float, float]
) -> tuple[np.ndarray, np.ndarray, str]:
    """Bins, what the data put in each beside the atoms, for equal effort, and a label. NaN where nobody watched."""
    is_hourly = data.unit.name == "weekdays" and ((data.start % 1 > 0) & (data.width < 1)).any()
    edges = natural_edges(data, _BINS_A_WEEK if is_hourly else None)
    windows_differ = data.window is not None and np.ptp(data.window, axis=1).any()
    # The NPMLE allows for windows that differ. An effort is divided out afterwards, since rows need not share it.
    by_windows = windows_differ and data.effort is None
    as_seen = without_effort(data)
    as_seen = as_seen._replace(window=None) if windows_differ and not by_windows else as_seen
    mass = quiet_npmle(as_seen)[0].bin_mass(edges)
    counted = np.allclose(mass, spread_evenly(data, edges) / data.weights.sum(), atol=1e-4)
    in_atoms = sum(
        held * times_covered(place, edges[:-1], np.diff(edges), data.period) for place, held in atoms.items()
    )
    if not by_windows and (data.effort is not None or data.window is not None):
        # The data describe only what was watched; the fit says what share of the whole that is.
        gain = gains(data, edges, mass)
        below = np.append(0.0, np.cumsum((density[1:] + density[:-1]) * data.unit.to_radians(np.diff(at))) / 2)
        expected = np.diff(np.interp(edges % data.period, at, below) + edges // data.period * below[-1]) + in_atoms
        mass = np.where(gain > 0, mass * gain * expected[gain > 0].sum() / mass.sum(), np.nan)
    label = RATE_LABEL if is_uneven(data) else "data" if counted else "data, estimated from the arcs"
    return edges, np.maximum(mass - in_atoms, 0.0), label


def _typical(values: np.ndarray) -> Any:
    """The middle value of a number, and the commonest of a label."""
    if values.dtype.kind in "fiumM":
        return np.sort(values)[len(values) // 2]
    labels = values.tolist()
    return max(dict.fromkeys(labels), key=labels.count)


def _draw_regression(
    fitted: Any, curve: DrawnCurve, name: str, x_unit: Unit | None, ax: Axes, label: str, color: Any
) -> None:
    data = fitted.data
    model = fitted.model
    used = fitted.data.weights > 0
    x, x_label = _axis_for(fitted, name, x_unit)
    points = 241
    if x_unit is None and isinstance(direction_sources(model)[0], Link):  # it may turn by half between two rows
        points = int(np.clip(4 * len(np.unique(x[used])), points, 4001))
    first, last = (x[used].min(), x[used].max()) if x_unit is None else (0.0, x_unit.period)
    at = np.linspace(first, last, points)
    # Without its group, a row has no random effect.
    held = {key: _typical(values[used]) for key, values in data.covariates.items() if key not in only_groups(model)}
    held |= curve.values
    found = fitted.predict({key: np.array([value] * points) for key, value in held.items()} | {name: at})
    centre, low, high = (found[model.structure.direction_name + end].to_numpy() for end in ("", "_low", "_high"))
    bands = len(ax.collections)
    style = {"x_unit": x_unit, "x_label": x_label, "label": label, "color": color}
    plots.regression(x[curve.rows], data[curve.rows], at, centre, ax, band=(low, high), **style)
    _name_band(ax, bands)
