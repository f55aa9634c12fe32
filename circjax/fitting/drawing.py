"""Choosing and preparing the right picture of a fitted model."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from circjax import plots
from circjax.data.binning import natural_edges
from circjax.data.resampling import check_level
from circjax.data.sample import Sample
from circjax.distributions.truncated import Restricted
from circjax.fitting.ensemble import rows_for
from circjax.fitting.prediction import main_direction
from circjax.fitting.result import Result
from circjax.fitting.uncertainty import profiles
from circjax.fitting.wald import to_unit
from circjax.models.binding import BoundModel
from circjax.models.encoding import Design, radians
from circjax.models.links.mobius import Mobius
from circjax.models.parameters import Params
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.nonparametric.npmle import quiet_npmle
from circjax.numerics.angles import TAU, resultant, signed, times_covered
from circjax.numerics.arrays import Array, in_float64, to_host
from circjax.numerics.programs import program
from circjax.plots.densities import masses
from circjax.plots.frames import ACCENT
from circjax.solver.status import Status
from circjax.units import Unit, as_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = np.linspace(0, TAU, 721)
_ROWS_AVERAGED = 100


@dataclasses.dataclass
class Picture:
    """A model with its data, and parameter values that show its uncertainty."""

    model: BoundModel
    data: Sample
    numeric: Sample
    draws: Params
    """Posterior draws; or the estimate, then the estimate plus a small step along each axis of its covariance."""
    step: float | None
    """The size of that step in standard errors, or None for posterior draws."""

    def centre_and_band(self, values: np.ndarray) -> tuple[np.ndarray, tuple[Array, Array]]:
        if self.step is None:
            return values.mean(axis=0), (np.quantile(values, 0.025, axis=0), np.quantile(values, 0.975, axis=0))
        reach = ndtri(0.975) * np.linalg.norm(values[1:] - values[0], axis=0) / self.step
        return values[0], (values[0] - reach, values[0] + reach)


@in_float64
def plot_fit(fit: Result, ax: Axes | None, polar: bool | None) -> Axes:
    if fit.status > Status.MAX_STEPS:
        ax = plots.observations(fit.data, ax, polar=bool(polar))
    else:
        step, found = 1e-5, fit.estimate
        values, vectors = np.linalg.eigh(np.nan_to_num(found.cov))
        points = found.reached + step * np.vstack([np.zeros(len(values)), (vectors * np.sqrt(values.clip(0))).T])
        draws = dict(zip(found.names, points.T, strict=True)) or {"none free": np.zeros(1)}
        ax = draw(
            Picture(fit.model, fit.data, fit.numeric, draws, step),
            ax,
            polar,
            "fit, 95% band" if fit.converged else "fit",
        )
    if not fit.converged:
        ax.set_title(f"Not converged: {fit.status.name.replace('_', ' ').lower()}", color=ACCENT)
    return ax


@in_float64
def plot_profile(fit: Result, name: str, ax: Axes | None, level: float) -> Axes:
    check_level(level)
    parameter = profiles.free_parameter(fit, name)
    low, high = profiles.profile_interval(fit, parameter, 1 - (1 - level) / 20, profiles.refitter(fit))
    estimate = fit.point[name]
    reach = 20 * max(abs(estimate), 1.0)
    values = parameter.inside(np.linspace(max(low, estimate - reach), min(high, estimate + reach), 41))
    values = np.sort(np.append(values, estimate))
    values = fit.unit.from_radians(values) if parameter.is_angle else values
    return plots.profile(
        values,
        profiles.profile(fit, name, values),
        ax,
        name=name,
        unit=fit.unit if parameter.is_angle else None,
        level=level,
    )


def draw(picture: Picture, ax: Axes | None, polar: bool | None, label: str) -> Axes:
    covariate = _leading_covariate(picture)
    if covariate is not None and not polar and (ax is None or ax.name != "polar"):
        return _draw_regression(picture, *covariate, ax, label)
    angular = picture.data.unit.name in ("radians", "degrees", "compass")
    return _draw_density(picture, ax, angular if polar is None else polar, label)


@program
def _average_distribution(structure: Structure, draws: Params, rows: Rows) -> dict[str, Array]:
    """For each draw, the fitted distribution averaged over the rows' covariates."""

    def one(params: Params) -> dict[str, Array]:
        dist = structure.distribution(params, rows.covariates)
        atoms = jnp.array([jnp.ravel(atom)[0] for atom in dist.atoms])
        seen = 0.0 if rows.window is None else Restricted(dist, *rows.window).log_seen
        logs = {
            "density": dist.log_density(_GRID[:, None]),
            "atoms": dist.log_atom(atoms[:, None]),
            "calm": dist.log_calm,
            "seen": seen,
        }
        return {name: jnp.mean(jnp.exp(log + jnp.zeros_like(rows.start)), axis=-1) for name, log in logs.items()} | {
            "at": atoms
        }

    return jax.lax.map(one, draws)


def _draw_density(picture: Picture, ax: Axes | None, polar: bool, label: str) -> Axes:
    data, unit, weights = picture.data, picture.data.unit, np.cumsum(picture.data.weights)
    count = _ROWS_AVERAGED if picture.numeric.covariates else 1
    typical = picture.numeric[np.searchsorted(weights, (np.arange(count) + 0.5) / count * weights[-1])]
    found = to_host(_average_distribution(picture.model.structure, picture.draws, Rows.of(typical)))
    seen, calm, held = (picture.centre_and_band(found[name])[0] for name in ("seen", "calm", "atoms"))
    atoms = dict(zip(unit.direction(found["at"][0]).tolist(), held.tolist(), strict=True))

    estimate, edges = quiet_npmle(data._replace(covariates={}))[0], natural_edges(data)
    # Through one window the NPMLE describes only what is seen; the fit says what share of the whole that is.
    mass = estimate.bin_mass(edges) * (1.0 if np.isnan(estimate.gap) else seen)
    for at, atom in atoms.items():
        mass = np.maximum(mass - atom * times_covered(at, edges[:-1], np.diff(edges), data.period), 0.0)
    exact = data.window is None and not data.width.any()
    ax = plots.histogram(edges, mass, unit, ax, polar=polar, label="data" if exact else "NPMLE")
    centre, band = picture.centre_and_band(found["density"])
    ax = plots.density(unit.from_radians(_GRID), centre, unit, ax, band=band, label=label)
    return plots.windows(data, masses(ax, unit, atoms, float(calm)))


def _leading_covariate(picture: Picture) -> tuple[str, Unit | None] | None:
    """The first circular or numeric covariate of the direction, and its unit if it is circular."""
    model, structure = picture.model, picture.model.structure
    given = None if structure.weights else model.model.given.get(structure.direction_name or "")
    if isinstance(given, Mobius):
        return given.covariate, as_unit(given.unit or model.unit)
    for design in model.sources:
        if isinstance(design, Design) and design.formula == given:
            for name in design.variables:
                if name in design.angles:
                    return name, model.unit
                if picture.data.covariates[name].dtype.kind in "fiu" and f"C({name}" not in design.formula:
                    return name, None
    return None


@program
def _directions(structure: Structure, draws: Params, covariates: dict[str, Array]) -> Array:
    return jax.lax.map(lambda params: main_direction(structure, params, covariates), draws)


def _typical(values: np.ndarray) -> Any:
    """The middle value of a number, and the commonest of a label."""
    if values.dtype.kind in "fiu":
        return np.sort(values)[len(values) // 2]
    labels = values.tolist()
    return max(dict.fromkeys(labels), key=labels.count)


def _draw_regression(picture: Picture, name: str, x_unit: Unit | None, ax: Axes | None, label: str) -> Axes:
    data, used = picture.data, picture.data.weights > 0
    x = data.covariates[name] if x_unit is None else x_unit.direction(radians(data.covariates[name], x_unit, name))
    at = np.linspace(x[used].min(), x[used].max(), 241) if x_unit is None else np.linspace(0, x_unit.period, 241)
    covariates = {
        key: np.full(len(at), _typical(values[used]), values.dtype) for key, values in data.covariates.items()
    }
    rows = picture.model.bind(rows_for(picture.model, covariates | {name: at}))[1]
    found = np.asarray(_directions(picture.model.structure, picture.draws, rows.covariates))
    middle = resultant(found, axis=0)[0]
    centre, (low, high) = picture.centre_and_band(middle + signed(found - middle))
    band = to_unit(picture.model.model.arguments[picture.model.structure.direction_name or ""], low, high, data.unit)
    return plots.regression(
        x, data, at, data.unit.direction(centre), ax, band=band, x_unit=x_unit, x_label=name, label=label
    )
