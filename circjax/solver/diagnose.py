"""What kind of point the optimiser stopped at. It takes NumPy or JAX arrays, with any leading axes over runs."""

from __future__ import annotations

import enum
import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from circjax.models.coordinates import Coordinates, Plane
from circjax.models.links.formulas import AngularTerm, LinearTerm
from circjax.models.parameters import Params
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.angles import TAU, wrap
from circjax.numerics.arrays import Array, namespace
from circjax.solver import extremes
from circjax.solver.climb import End
from circjax.solver.optimiser.loop import tolerance
from circjax.solver.starts.supply import on_spike
from circjax.solver.status import Status

# A parameter is still running if one more Newton step would move it this far on its link's scale.
_RUNNING = 0.01
# It is lost if its standard error on that scale, for one row, is larger than this.
_LOST = 1e3
# A peak narrower than this, in radians, is a needle if it holds only a handful of rows.
_NEEDLE = 0.05


class Suspicion(enum.IntEnum):
    """Why a maximum may be passed over for a lower one."""

    NONE = 0
    SATURATED = 1
    """With a huge slope 2 atan, or a logit, is flat but for a jump, which can be laid on a few outliers."""
    NEEDLE = 2
    """A formula or a shape parameter has put a very narrow peak on a handful of rows."""
    COLLAPSED = 3
    """Part of the distribution has shrunk onto tied values or a handful of rows."""


# By how much in log-likelihood such a maximum must beat the others: about what it can gain by chance.
MARGINS = {Suspicion.NONE: 0.0, Suspicion.SATURATED: 7.0, Suspicion.NEEDLE: 10.0, Suspicion.COLLAPSED: np.inf}


class Diagnosis(NamedTuple):
    status: Array
    suspicion: Array
    running: Array
    """For each free parameter: 1 if it is heading for the top of its range, -1 for the bottom, else 0."""
    undefined: Array
    """For each free parameter, whether it is a direction that the data leave undefined."""


def _any(flags: Iterable[Array]) -> Array:
    return functools.reduce(operator.or_, flags, False)


def _first(choices: dict[int, Array], otherwise: int, like: Array) -> Array:
    """The first key whose condition holds."""
    xp = namespace(like)
    found = xp.full(like.shape, int(otherwise))
    for key, holds in reversed(choices.items()):
        found = xp.where(holds, int(key), found)
    return found


def _has_rival_peaks(structure: Structure) -> bool:
    """Whether another component or a smooth spike can take the rows that a component leaves."""
    return len(structure.components) > 1 or any(kind in ("kappa", "rho") for kind, _ in structure.spikes)


class _Run:
    """The end of a run by name. `rows` broadcast against its leading axes."""

    def __init__(self, structure: Structure, end: End, rows: Rows) -> None:
        self.structure, self.end, self.rows, self.xp = structure, end, rows, namespace(end.loss)
        self.position = {p.name: j for j, p in enumerate(structure.free)}
        self.here, self.ahead, self.values = (
            self._named(v) for v in (end.fractions, end.fractions + end.move, end.values)
        )
        self.creeping = extremes.near_unit_circle(structure, self.here)
        # Beside the unit circle the Hessian says nothing reliable about the other parameters.
        self.settled = ((end.decrement < 1e4 * tolerance(end.loss.dtype)) | end.gone) & (self.creeping ^ True)

    def _named(self, values: Array) -> Params:
        return {name: values[..., j] for name, j in self.position.items()}

    def by_row(self, params: Params) -> Params:
        return self.structure.fixed | {name: value[..., None] for name, value in params.items()}

    def running(self) -> Params:
        """The sign of each parameter's next step, if that is long although the likelihood has stopped rising."""
        xp, found = self.xp, {}
        for p in self.structure.free:
            move = xp.zeros_like(self.end.loss)
            if not (p.is_angle or p.role == "mobius" or p.stem == "omega"):
                now = p.link(self.here[p.name])
                move = self.end.move[..., self.position[p.name]] * p.link_slope(self.here[p.name])
                # At an end of its range a parameter's link is infinite.
                move = xp.where(xp.isinf(now), now, move * self.structure.scales.get(p.name, 1.0))
            found[p.name] = xp.where(self.settled & (abs(move) > _RUNNING), xp.sign(move), 0.0)
        for term in self.structure.terms:  # coefficients whose columns nearly cancel can move far to no effect
            if isinstance(term, LinearTerm) or (isinstance(term, AngularTerm) and term.slopes):
                now, later = (term.predictor(self.by_row(at), self.rows.covariates) for at in (self.here, self.ahead))
                moves = xp.any((self.rows.weights > 0) & (abs(later - now) > _RUNNING), axis=-1)
                found |= {p.name: found[p.name] * moves for p in term.parameters if p.name in found}
        return found

    def _is_lost(self, term: LinearTerm) -> Array:
        """For each row, whether the data say nothing of the formula's value there."""
        free = [j for j, p in enumerate(term.parameters) if p.name in self.position]
        root = self.end.root[..., np.array([self.position[term.parameters[j].name] for j in free], int), :]
        return self.xp.linalg.norm(self.rows.covariates[term.key][..., np.array(free, int)] @ root, axis=-1) > _LOST

    def formula_runs_up(self) -> Array:
        """Whether a concentration that has a formula is heading for infinity in some row."""
        xp, found = self.xp, extremes.has_needle_rows(self.structure, self.here, self.rows)
        for term in self.structure.terms:
            if isinstance(term, LinearTerm) and extremes.is_unbounded_formula(term):
                now, later = (term.predictor(self.by_row(at), self.rows.covariates) for at in (self.here, self.ahead))
                adrift = self.settled[..., None] & ((later - now > _RUNNING) | self._is_lost(term))
                found = found | xp.any(
                    self.rows.directed & ((adrift & (now > 3)) | (now > extremes.HIGHEST_PREDICTOR)), axis=-1
                )
        return found

    def formula_at_an_end(self, singular: Array) -> Array:
        """Whether a formula has taken some rows to an end of their parameter's range, and the rest cannot fix it."""
        used, found = self.rows.weights > 0, False
        for term in self.structure.terms:
            if isinstance(term, LinearTerm) and term.target.low > -np.inf:
                predictor = term.predictor(self.by_row(self.here), self.rows.covariates)
                at_an_end = (used & (abs(predictor) > extremes.HIGHEST_PREDICTOR)).any(axis=-1)
                found = found | (at_an_end & (singular | (self._is_lost(term) | ~used).all(axis=-1)))
        return found

    def saturated(self) -> Array:
        """Whether in most rows 2 atan has all but reached its half turn, or a logit that has a jump one of its ends."""
        weights, params, found = self.rows.weights, self.by_row(self.values), False
        curves: list[AngularTerm | LinearTerm] = [
            term for term in self.structure.terms if isinstance(term, AngularTerm) and term.slopes
        ]
        for term in curves + list(extremes.stepping_formulas(self.structure)):
            predictor = term.predictor(params, self.rows.covariates)
            high, low = ((weights * (side * predictor > 3)).sum(axis=-1) / weights.sum(axis=-1) for side in (1, -1))
            jumps = True if term.gives_angle else (high < 1 - 1e-6) & (low < 1 - 1e-6)
            found = found | ((high + low > 2 / 3) & jumps)
        return found

    def _arguments(self, component: int) -> Params:
        terms = self.structure.components[component]
        return {name: term(self.by_row(self.values), self.rows.covariates) for name, term in terms}

    def _distance(self, peak: Array) -> Array:
        """From each row's arc."""
        past_start = wrap(peak - self.rows.start)
        return self.xp.maximum(self.xp.minimum(past_start - self.rows.width, TAU - past_start), 0.0)

    def on_a_handful(self) -> Array:
        """Whether a component's peak is a needle for a few rows only, through a formula or a shape parameter."""
        structure, rows, found = self.structure, self.rows, False
        counts = rows.weights / self.xp.minimum(
            rows.weights.sum(-1, keepdims=True) / (rows.weights > 0).sum(-1, keepdims=True), 1.0
        )
        for k, terms in enumerate(structure.components):
            flexible = len(terms) > 2 or isinstance(dict(terms).get(structure.concentration_name or ""), LinearTerm)
            if flexible and structure.is_built_in and structure.direction_name:
                arguments = self._arguments(k)
                width = extremes.peak_width(structure, arguments)
                if width is not None:
                    peak = arguments[structure.direction_name] + arguments.get("lam", 0.0)
                    on_it = (counts * (rows.directed & (width < _NEEDLE) & (self._distance(peak) < 3 * width))).sum(-1)
                    # Each further parameter of its direction lets the peak pass through one more row of any data.
                    further = len(dict(terms)[structure.direction_name].parameters) - 1
                    few = self.xp.minimum(extremes.FEW_ROWS + further, counts.sum(-1) / 2)
                    found = found | ((on_it > 0) & (on_it < few))
        return found

    def misses_rows(self, is_a_point: Array) -> Array:
        """Whether some row lies far off the peak, and off every spike, so that a single point is no fit.

        Beside a smooth spike, which gives every row some density, the point must also hold most of the rows.
        """
        structure, weights = self.structure, self.rows.weights * self.rows.directed
        if not structure.direction_name or len(structure.components) > 1:
            return _has_rival_peaks(structure)
        arguments = self._arguments(0)
        width = extremes.peak_width(structure, arguments)
        far = self.xp.where(is_a_point[..., None], 1e-3, 0.5 if width is None else self.xp.clip(100 * width, 1e-3, 0.5))
        missed = self.rows.directed & (self._distance(arguments[structure.direction_name]) > far)
        outnumbered = _has_rival_peaks(structure) & ((weights * missed).sum(axis=-1) >= weights.sum(axis=-1) / 2)
        for (kind, _), shape in zip(structure.spikes, structure.spike_shapes, strict=True):
            missed = missed & ~on_spike(kind, shape, self.rows)
        # Through a window, arcs alone can be fitted best by a point that lies outside it.
        plain = len(arguments) <= 2 and not any(isinstance(term, LinearTerm) for _, term in structure.components[0])
        exact = self.xp.any(self.rows.directed & (self.rows.width == 0), axis=-1)
        return outnumbered | (self.xp.any(missed, axis=-1) & (exact | (not plain) | (self.rows.window is None)))


def diagnose(structure: Structure, end: End, rows: Rows, weight: Array, has_common_point: Array = False) -> Diagnosis:
    """Classify the ends of runs. `weight` is the data's total weight."""
    with np.errstate(all="ignore"):
        return _diagnose(_Run(structure, end, rows), weight, has_common_point)


def _diagnose(run: _Run, weight: Array, has_common_point: Array) -> Diagnosis:
    structure, end, xp, here, settled = run.structure, run.end, run.xp, run.here, run.settled
    eps, running = xp.finfo(end.loss.dtype).eps, run.running()
    planes = [chart for chart in Coordinates(structure).charts if isinstance(chart, Plane)]
    radii = {chart.direction.name: chart.radius.name for chart in planes}
    balanced = {mu: xp.minimum(here[name], abs(run.ahead[name])) < 10 * eps**0.5 for mu, name in radii.items()}
    for name in radii.values():  # the middle of a plane is an ordinary point
        running[name] = xp.where(here[name] < 0.01, 0.0, xp.maximum(running[name], 0.0))

    infinite, one_peak = run.formula_runs_up(), extremes.has_one_peak(structure)
    if structure.is_smooth:
        infinite = has_common_point | extremes.is_a_needle(structure, here, 0)
    for p in extremes.unbounded(structure):
        k, spread = p.component or 0, extremes.spread_of(p, here[p.name])
        at_top = (spread < 500 / extremes.largest_concentration(end.loss)) & (end.gone | (not one_peak))
        # Along a curved valley the Newton step can stall while the likelihood is all but flat in the concentration.
        lost = settled & (end.spread[..., run.position[p.name]] * p.link_slope(here[p.name]) > _LOST)
        surely = has_common_point | extremes.is_a_needle(structure, here, k)
        running[p.name] = xp.where(at_top | surely | (lost & (spread < 0.15)), 1.0, running[p.name])
        # For some shapes an infinite concentration is an ordinary distribution, and so a boundary of the family.
        shape = extremes.constant_arguments(structure, here, k)
        to_a_point = getattr(structure.family, "_top_is_a_point", lambda _: True)(shape)
        infinite = infinite | surely | ((running[p.name] > 0) & to_a_point)

    no_direction = _any(balanced.values())
    if len(structure.free) == 1 and structure.free[0].is_angle:
        balanced, no_direction = {structure.free[0].name: end.flat}, end.flat
    narrowing = _any(extremes.spread_of(p, here[p.name]) < 0.01 for p in extremes.unbounded(structure)) & ~settled
    sharp = infinite | narrowing
    partly_infinite = sharp & run.misses_rows(xp.asarray(infinite)) if xp is not np or np.any(sharp) else False
    spurious = extremes.spurious(structure, here, extremes.rows_worth(run.rows, weight))
    collapsed = (infinite & partly_infinite & _has_rival_peaks(structure)) | spurious
    singular = end.flat | (end.lowest < eps**0.6)
    at_an_end = _any(way != 0 for way in running.values()) | (settled & run.formula_at_an_end(singular))
    verdicts: dict[int, Array] = {
        Status.NOT_FINITE: ~xp.isfinite(end.loss),
        Status.COLLAPSED: collapsed,
        Status.NO_FINITE_MAXIMUM: infinite,
        Status.BOUNDARY: run.creeping | end.gone | (at_an_end & (no_direction ^ True)),
        Status.MAX_STEPS: ~settled,
        Status.NO_DIRECTION: no_direction,
        Status.SINGULAR: singular,
    }
    needle = run.on_a_handful()
    suspicions: dict[int, Array] = {
        Suspicion.COLLAPSED: collapsed | partly_infinite | (needle & ~settled),
        Suspicion.NEEDLE: needle,
        Suspicion.SATURATED: run.saturated(),
    }

    def vector(flags: Params) -> Array:
        columns = [xp.broadcast_to(flags.get(p.name, False), end.loss.shape) for p in structure.free]
        return xp.stack(columns, axis=-1) if columns else xp.zeros((*end.loss.shape, 0))

    status, suspicion = _first(verdicts, Status.CONVERGED, end.loss), _first(suspicions, Suspicion.NONE, end.loss)
    return Diagnosis(status, suspicion, vector(running), vector(balanced))
