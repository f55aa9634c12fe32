"""A fitted density all round the circle, for each value of the parameters, on a grid that follows it.

The grid starts even, at half a degree, which suits most fits. Otherwise the cells on which the trapezoid rule misses
the cell's own probability are split, until none does. So no peak is too narrow to be found.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from circjax.distributions.base import CircularDistribution
from circjax.inference.ensemble.covariate_rows import typical_rows
from circjax.inference.ensemble.members import Ensemble, log_density_at
from circjax.numerics.angles import TAU, tied, times_covered, wrap
from circjax.numerics.arrays import Array

EVEN_GRID = np.arange(720) * TAU / 720
# Errors in a cell's probability: the most for which the even grid serves, as up to a kappa of 120, and what is sought.
_BORNE, _SOUGHT = 3e-5, 1e-6
# Of a curve's whole probability, what the even grid may miss in a quantity, and in a picture.
_MOST_MISSED, _MOST_UNDRAWN = 1e-4, 2e-3
# A round splits so many cells, each into so many. The estimate and a few draws say which, on a few rows.
_CELLS_SPLIT, _PIECES, _MOST_ROUNDS = 30, 4, 32
_FEW_DRAWS, _FEW_ROWS = 10, 256
# Below this a density is close to underflow. Where it is 0, as inside a band, its log is held at the second.
_FAINTEST, _LOG_OF_ZERO = 1e-250, -1e30
# Well over the distance within which two angles are tied.
_NUDGE = 1e-8


def density_at(dist: CircularDistribution, at: Array) -> Array:
    return jnp.exp(log_density_at(dist, at))


def _height(dist: CircularDistribution, at: Array) -> Array:
    """At angles of shape (points, rows)."""
    return jnp.exp(dist.log_density(at))


def _depth(dist: CircularDistribution, at: Array) -> Array:
    return jnp.clip(-dist.log_density(at), 0.0, -_LOG_OF_ZERO)


def _atoms(dist: CircularDistribution) -> list[tuple[Array, Array]]:
    """Each one's place and mass. A place that is listed twice shares its mass, and there is always one."""
    places = [wrap(jnp.ravel(atom)[:1]) for atom in dist.atoms or (0.0,)]
    return [(place, jnp.exp(dist.log_atom(place)) / sum(tied(place, other) for other in places)) for place in places]


def _places_of_atoms(dist: CircularDistribution) -> Array:
    return jnp.stack([place for place, _ in _atoms(dist)])


def _masses_of_atoms(dist: CircularDistribution) -> Array:
    return jnp.stack([mass for _, mass in _atoms(dist)])


def _mass_of_density(dist: CircularDistribution) -> Array:
    return jnp.reshape(-jnp.expm1(dist.log_calm) - sum(mass for _, mass in _atoms(dist)), (1, -1))


def _mass_in_cells(dist: CircularDistribution, start: Array, width: Array) -> Array:
    """Beside the atoms, for cells of shape (cells, rows)."""
    in_atoms = sum(mass * times_covered(place, start, width) for place, mass in _atoms(dist))
    return jnp.exp(dist.log_arc_prob(start, width)) - in_atoms


def _both_ways(dist: CircularDistribution, start: Array, width: Array) -> Array:
    """The cells' masses, followed by what the trapezoid rule gives."""
    by_trapezoid = width * _height(dist, jnp.stack([start, start + width])).mean(axis=0)
    return jnp.concatenate(jnp.broadcast_arrays(_mass_in_cells(dist, start, width), by_trapezoid))


def _few(values: np.ndarray) -> np.ndarray:
    """Of values for each member, those of the estimate and a few draws."""
    return np.concatenate([values[:1], values[1 :: max(len(values) // _FEW_DRAWS, 1)]])


def _typical(errors: np.ndarray) -> np.ndarray:
    """The estimate's, or the draws' on average if that is more."""
    return np.fmax(errors[0], errors[1:].mean(axis=0))


def _trapezoid_errors(heights: np.ndarray) -> np.ndarray:
    """In each cell's probability, from the heights on the even grid: h^3 f'' / 12."""
    return np.asarray(abs(np.roll(heights, 1, -1) - 2 * heights + np.roll(heights, -1, -1)) * EVEN_GRID[1] / 12)


def grid_to_draw(ensemble: Ensemble, covariates: Any, heights: np.ndarray, total: float) -> np.ndarray:
    """Angles that follow one curve, given its `heights` on the even grid and the `total` that it should hold."""
    if _trapezoid_errors(heights).max() > _BORNE or abs(heights.sum() * EVEN_GRID[1] - total) > _MOST_UNDRAWN:
        return _refined_grid(ensemble, covariates, 1)[0]
    return EVEN_GRID


def heights_to_map(ensemble: Ensemble, covariates: Any, angles: np.ndarray) -> np.ndarray:
    """The density at evenly spaced angles, of shape (rows, angles); or if they miss a peak, its mean round each."""
    step = TAU / len(angles)
    heights = ensemble.estimated(density_at, (angles,), covariates)
    total = ensemble.estimated(_mass_of_density, (), covariates)[:, 0]
    if (abs(heights.sum(axis=-1) * step - total) <= _MOST_UNDRAWN).all():
        return heights
    cells = (angles[:, None] - step / 2, np.full((len(angles), 1), step))
    return ensemble.estimated(_mass_in_cells, cells, covariates) / step


def _refined_grid(ensemble: Ensemble, covariates: Any, curves: int) -> np.ndarray:
    """Of shape (curves, points), in order."""
    few = dataclasses.replace(ensemble, root=None, errors=None, posterior=_few(ensemble.members())[1:])
    if covariates is None and len(ensemble.numeric) > _FEW_ROWS:
        typical = typical_rows(ensemble.numeric, _FEW_ROWS)
        few = dataclasses.replace(few, numeric=typical._replace(weights=np.ones(_FEW_ROWS)))

    def errors_of(start: np.ndarray, width: np.ndarray) -> np.ndarray:
        exact, rough = np.split(few.by_row(_both_ways, (start.T, width.T), covariates), 2, axis=-1)
        return _typical(abs(exact - rough)).reshape(start.shape)

    start = np.tile(EVEN_GRID, (curves, 1))
    width = np.full(start.shape, EVEN_GRID[1])
    parts = np.split(np.arange(len(EVEN_GRID)), len(EVEN_GRID) // (_CELLS_SPLIT * _PIECES))
    errors = np.hstack([errors_of(start[:, part], width[:, part]) for part in parts])
    for _ in range(_MOST_ROUNDS):
        if not (errors > _SOUGHT).any():
            break
        worst, kept = np.split(np.argsort(-errors, axis=1), [_CELLS_SPLIT], axis=1)
        new_width = np.take_along_axis(width, worst, 1).repeat(_PIECES, axis=1) / _PIECES
        steps = np.tile(np.arange(_PIECES), _CELLS_SPLIT)
        new_start = np.take_along_axis(start, worst, 1).repeat(_PIECES, axis=1) + new_width * steps
        errors = np.hstack([np.take_along_axis(errors, kept, 1), errors_of(new_start, new_width)])
        start = np.hstack([np.take_along_axis(start, kept, 1), new_start])
        width = np.hstack([np.take_along_axis(width, kept, 1), new_width])
    return np.sort(start, axis=1)


def _on_own_grids(ensemble: Ensemble, function: Any, angles: np.ndarray, covariates: Any, curves: int) -> np.ndarray:
    """`function` for each member at angles of shape (..., points). A single curve is evaluated on every grid."""
    if curves > 1:
        return ensemble.by_row(function, (angles.reshape(-1, angles.shape[-1]).T,), covariates)
    return ensemble.by_row(function, (angles.reshape(-1, 1),), covariates).reshape(-1, *angles.shape)


class DensityTable(NamedTuple):
    """There is an axis for curves where the covariates had several rows."""

    angles: np.ndarray
    """In order within one turn, of shape ([curves], points)."""
    logs: np.ndarray
    """The log density, of shape (members, [curves], points)."""
    total: np.ndarray
    """The probability that is neither in an atom nor calm, of shape (members, [curves])."""

    @classmethod
    def of(cls, ensemble: Ensemble, covariates: Any) -> DensityTable:
        heights = ensemble.by_row(density_at, (EVEN_GRID,), covariates)
        angles = np.broadcast_to(EVEN_GRID, heights.shape[1:])
        total = by_trapezoid = heights.sum(axis=-1) * EVEN_GRID[1]
        is_rough = (_typical(_trapezoid_errors(_few(heights))) > _BORNE).any()
        if is_rough or (abs(by_trapezoid[0] - 1) > _MOST_MISSED).any():
            total = ensemble.by_row(_mass_of_density, (), covariates)[..., 0]
        if is_rough or (abs(by_trapezoid[0] - total[0]) > _MOST_MISSED).any():
            grid = _refined_grid(ensemble, covariates, total[0].size)
            return cls.on(ensemble, covariates, grid.reshape(*total.shape[1:], -1), total)
        return cls.on(ensemble, covariates, angles, total, heights)

    @classmethod
    def on(
        cls, ensemble: Ensemble, covariates: Any, angles: np.ndarray, total: np.ndarray, heights: Array = None
    ) -> DensityTable:
        """On a given grid, where the `heights` may be known already."""
        curves = total[0].size
        heights = _on_own_grids(ensemble, _height, angles, covariates, curves) if heights is None else heights
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log(heights), _LOG_OF_ZERO)
        if (_few(heights) < _FAINTEST).any():  # for an average of curves, the mean of their logs is a lower bound
            depths = _on_own_grids(ensemble, _depth, angles, covariates, curves)
            logs = np.where(heights < _FAINTEST, np.minimum(-depths, np.log(_FAINTEST)), logs)
        return cls(angles, logs, total)

    @property
    def is_even(self) -> bool:
        return self.angles.shape[-1] == len(EVEN_GRID)

    @property
    def weights(self) -> np.ndarray:
        """Those of the trapezoid rule."""
        widths = np.diff(self.angles, append=TAU)
        return np.asarray((widths + np.roll(widths, 1, -1)) / 2)

    def summit(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The place and log height of the extreme of the parabola through an entry of each curve and its neighbours."""
        turns, around = np.divmod(index[..., None] + np.arange(-2, 3), self.angles.shape[-1])
        x = np.take_along_axis(self.angles[None], around, -1) + TAU * turns
        y = np.take_along_axis(self.logs, around, -1)
        slopes = np.diff(y) / np.diff(x)
        bends = np.diff(slopes) / (x[..., 2:] - x[..., :-2])
        bend = bends[..., 1]
        slope = slopes[..., 1] + bend * (x[..., 2] - x[..., 1])
        # Beside a jump, as at the edge of a band, the curve bends unlike its neighbours, and no parabola fits.
        fits = (4 * bends * np.sign(bend)[..., None] > abs(bend)[..., None]).all(axis=-1)
        shift = np.clip(-slope / (2 * np.where(fits, bend, np.inf)), x[..., 1] - x[..., 2], x[..., 3] - x[..., 2])
        return x[..., 2] + shift, y[..., 2] + slope * shift + bend * shift**2

    def highest(self) -> tuple[np.ndarray, np.ndarray]:
        return self.summit(self.logs.argmax(axis=-1))

    def lowest(self) -> tuple[np.ndarray, np.ndarray]:
        return self.summit(self.logs.argmin(axis=-1))

    def busiest_start(self, width: float, atoms: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
        """That of the arc of this width that holds most, for each member and curve."""
        starts = np.empty(self.total.shape)
        for curve in np.ndindex(self.total.shape[1:]):
            own = (slice(None), *curve)
            own_atoms = None if atoms is None else (atoms[0][own], atoms[1][own])
            starts[own] = _busiest_start(self.angles[curve], self.logs[own], width, own_atoms)
        return starts


def atoms_of(ensemble: Ensemble, covariates: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The places and masses of the model's atoms, each of shape (members, [curves], atoms)."""
    structure = ensemble.model.structure
    if not (structure.is_function or any(form.has_atom for form, _ in structure.spikes)):
        return None
    return ensemble.by_row(_places_of_atoms, (), covariates), ensemble.by_row(_masses_of_atoms, (), covariates)


def _interpolated(angles: np.ndarray, values: np.ndarray, at: np.ndarray, points: int) -> np.ndarray:
    """Periodic `values`, of shape (members, angles), by Lagrange's polynomial through so many of the nearest."""
    at = wrap(at)
    before = np.searchsorted(angles, at, side="right") - 1
    turns, around = np.divmod(before + 1 - points // 2 + np.arange(points)[:, None], len(angles))
    nodes = angles[around] + TAU * turns
    found = 0.0
    for j in range(points):
        others = np.delete(nodes, j, axis=0)
        found = found + values.take(around[j], axis=-1) * np.prod((at - others) / (nodes[j] - others), axis=0)
    return np.asarray(found)


def _busiest_start(
    angles: np.ndarray, logs: np.ndarray, width: float, atoms: tuple[np.ndarray, np.ndarray] | None
) -> np.ndarray:
    """The best arc has the same density at both ends, or has an atom just within one. `logs` has a row a member."""
    starts = angles if len(angles) == len(EVEN_GRID) else np.append(angles, angles - width)
    if atoms is not None:
        edges = np.append(atoms[0][0], atoms[0][0] - width)
        starts = np.concatenate([starts, edges, edges + _NUDGE])
    starts = np.unique(wrap(starts))

    gain = _interpolated(angles, logs, starts + width, 4) - _interpolated(angles, logs, starts, 4)
    following = np.roll(gain, -1, -1)
    is_candidate = (gain >= 0) & (following < 0)
    roots = starts + np.diff(starts, append=starts[0] + TAU) * gain / np.where(is_candidate, gain - following, np.inf)

    # The integral of the density less its mean is periodic, and ranks the arcs as their probabilities do.
    heights = np.exp(logs)
    widths = np.diff(angles, append=TAU)
    cells = (heights + np.roll(heights, -1, -1)) * widths / 2
    cells = cells - cells.sum(axis=-1, keepdims=True) * widths / TAU
    below = np.cumsum(cells, axis=-1) - cells
    mass = _interpolated(angles, below, starts + width, 2) - _interpolated(angles, below, starts, 2)
    if atoms is not None:
        held = (times_covered(atoms[0][..., None], starts, width) * atoms[1][..., None]).sum(axis=-2)
        is_candidate = is_candidate | (held > np.roll(held, 1, -1)) | (held > np.roll(held, -1, -1))
        mass = mass + held
    return np.take_along_axis(roots, np.where(is_candidate, mass, -np.inf).argmax(axis=-1)[:, None], -1)[:, 0]


def on_one_grid(ensembles: tuple[Ensemble, Ensemble], covariates: tuple[Any, Any]) -> list[DensityTable]:
    """Two tables on the points of both."""
    tables = [DensityTable.of(*pair) for pair in zip(ensembles, covariates, strict=True)]
    if all(table.is_even for table in tables):
        return tables
    curves = np.broadcast_shapes(*(table.angles.shape[:-1] for table in tables))
    grids = [np.broadcast_to(table.angles, (*curves, table.angles.shape[-1])) for table in tables if not table.is_even]
    angles = np.sort(np.concatenate(grids, axis=-1), axis=-1)
    return [
        DensityTable.on(ensemble, rows, angles, table.total)
        for ensemble, rows, table in zip(ensembles, covariates, tables, strict=True)
    ]
