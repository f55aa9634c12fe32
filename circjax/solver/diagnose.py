"""What kind of point the optimiser stopped at. It takes NumPy or JAX arrays, with any leading axes over runs."""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np

from circjax.effects.paths import first_effects
from circjax.likelihood.charts import Plane, charts_of, covariances_of
from circjax.likelihood.layouts import Blocks, flatten, total_weight
from circjax.likelihood.links.drifts import STEEP
from circjax.likelihood.links.terms import Term
from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import TAU, wrap
from circjax.numerics.arrays import Booleans, Flags, Floats, Integers, namespace
from circjax.optimiser.loop import tolerance
from circjax.solver import degeneracy
from circjax.solver.common_point import common_point
from circjax.solver.degeneracy import any_of, negated
from circjax.solver.local import Optimum
from circjax.solver.status import Status

# A parameter is still running if one more Newton step would move it this far on its link's scale.
_RUNNING = 0.01
# Under a rough quadrature it must move by the first, and a run has settled within the second, in squared
# standard errors, of its maximum.
_ROUGHLY_RUNNING, _ROUGHLY_SETTLED = 0.3, 0.05
# It is lost if its standard error on that scale, for one row, is larger than this.
_LOST = 1e3
# A peak narrower than this, in radians, is degenerate if it holds only a handful of rows.
_NARROW_PEAK = 0.05
# Beyond this either way, 2 atan is within a fifth of its limit, and a logit within a twentieth.
_LEVELLED_OFF = 3.0
# Larger data are judged on an even selection of about this many rows.
_MOST_ROWS_JUDGED = 65_536


class Suspicion(enum.IntEnum):
    """Why a maximum may be passed over for a lower one."""

    NONE = 0
    SATURATED = 1
    """With a huge slope 2 atan, or a logit, is flat but for a jump, which can be laid on a few outliers."""
    NARROW_PEAK = 2
    """A formula, a shape parameter or a smooth spike has let a very narrow peak sit on a handful of rows."""
    COLLAPSED = 3
    """Part of the distribution has shrunk onto tied values or a handful of rows."""
    WOUND = 4
    """A cyclic term goes right round with its covariate."""
    STEEP = 5
    """A slope makes well over a turn across the bulk of its covariate, where noise has a maximum for each turn."""


# By how much in log-likelihood such a maximum must beat the others: about what it can gain by chance.
MARGINS = {
    Suspicion.NONE: 0.0,
    Suspicion.SATURATED: 7.0,
    Suspicion.NARROW_PEAK: 10.0,
    Suspicion.COLLAPSED: np.inf,
    Suspicion.WOUND: 7.0,
    Suspicion.STEEP: 7.0,
}


class DataSummary(NamedTuple):
    """What a search needs to know of a data set, whatever the run. Any axis for data sets comes first."""

    rows: Rows
    """Along the last axis. Of a large data set, a selection."""
    weight: Floats
    """The total."""
    rows_worth: Floats
    common_point: Floats
    """NaN unless the model has one peak and all the rows share a point."""
    first_effects: Floats | None = None
    """Where the effects start, if that depends on the rows."""

    @classmethod
    def of(cls, structure: Structure, blocks: Blocks, rows: Rows | None = None) -> DataSummary:
        """`rows` are the same as `blocks`, if they are at hand without padding."""
        selection = flatten(blocks, _MOST_ROWS_JUDGED) if rows is None else rows
        weight = total_weight(blocks)
        point = weight * np.nan
        if degeneracy.has_one_peak(structure):
            point = common_point(selection)
            is_partial = rows is None and blocks[0].start.shape[-2] > 1
            if is_partial and (namespace(point) is not np or not np.isnan(point).all()):
                point = common_point(flatten(blocks))
        return cls(
            selection, weight, degeneracy.rows_worth(selection, weight), point, first_effects(structure, selection)
        )


class Diagnosis(NamedTuple):
    status: Integers
    suspicion: Integers
    running: Floats
    """For each free parameter: 1 if it is heading for the top of its range, -1 for the bottom, else 0."""
    undefined: Booleans
    """For each free parameter, whether it is a direction that the data leave undefined."""

    @classmethod
    def blank(cls, optimum: Optimum) -> Diagnosis:
        xp = namespace(optimum.loss)
        count = optimum.steps
        return cls(count + int(Status.NOT_FINITE), 0 * count, 0 * optimum.values, xp.zeros(optimum.values.shape, bool))


def _first_that_holds(choices: dict[int, Flags], otherwise: int, like: Floats) -> Integers:
    xp = namespace(like)
    found = xp.full(like.shape, int(otherwise), int)
    for key, holds in reversed(choices.items()):
        found = found if holds is False else xp.where(holds, int(key), found)
    return found


class _Examination:
    """An optimum with its parameters by name. The summary broadcasts against its leading axes."""

    def __init__(self, structure: Structure, optimum: Optimum, summary: DataSummary) -> None:
        self.structure = structure
        self.optimum = optimum
        self.summary = summary
        self.rows = summary.rows
        if optimum.quadratic is not None and (penalties := structure.smoothing) is not None and penalties.targets:
            offsets = penalties.as_covariates(penalties.offsets(optimum.quadratic.effects, self.rows.covariates))
            self.rows = self.rows.replace(covariates=self.rows.covariates | offsets)
        self.xp = namespace(optimum.loss)
        self.eps = np.finfo(optimum.loss.dtype).eps
        self.position = {p.name: j for j, p in enumerate(structure.free)}
        self.here = self._named(optimum.fractions)
        self.ahead = self._named(optimum.fractions + optimum.fraction_step)
        self.values_by_row = self._by_row(self._named(optimum.values))

        self.is_on_edge = degeneracy.near_unit_circle(structure, self.here)
        has_stopped_rising = optimum.decrement < 1e4 * tolerance(optimum.loss.dtype)
        self.longest_step = _RUNNING
        if structure.is_roughly_integrated:
            has_stopped_rising = optimum.decrement * summary.weight < _ROUGHLY_SETTLED
            self.longest_step = _ROUGHLY_RUNNING
        # Beside the unit circle the Hessian says nothing reliable about the other parameters.
        self.is_settled = (has_stopped_rising | optimum.diverged) & negated(self.is_on_edge)
        formulas = [term for term in structure.terms if term.is_linked_formula or term.can_jump]
        self.linked = {term: term.linked(self._by_row(self.here), self.rows.covariates) for term in formulas}
        self.linked_step = {
            term: term.linked(self._by_row(self.ahead), self.rows.covariates) - self.linked[term] for term in formulas
        }

    def _named(self, values: Floats) -> Params:
        return {name: values[..., j] for name, j in self.position.items()}

    def _by_row(self, params: Params) -> Params:
        return self.structure.fixed | {name: value[..., None] for name, value in params.items()}

    def running(self) -> Params:
        """The sign of each parameter's next step, if that is long although the likelihood has stopped rising."""
        xp = self.xp
        found = {}
        for p in self.structure.free:
            if p.is_angle or p.role == "mobius":
                found[p.name] = xp.zeros_like(self.optimum.loss)
                continue
            value = self.here[p.name]
            step = self.optimum.fraction_step[..., self.position[p.name]] * p.link_slope(value)
            # At an end of its range a parameter's link is infinite.
            step = xp.where(xp.isinf(p.link(value)), p.link(value), step * self.structure.scales.get(p.name, 1.0))
            found[p.name] = xp.where(self.is_settled & (abs(step) > self.longest_step), xp.sign(step), 0.0)
        for term, step in self.linked_step.items():  # coefficients whose columns nearly cancel move far to no effect
            moves_a_row = xp.any((self.rows.weights > 0) & (self.xp.abs(step) > _RUNNING), axis=-1)
            found |= {p.name: found[p.name] * moves_a_row for p in term.parameters if p.name in found}
        for chart in covariances_of(self.structure):
            if all(p.name in found for p in chart.parameters):  # a correlation stops just short of its end
                alone, ahead = (chart.factor(point)[0] for point in (self.here, self.ahead))
                is_singular = (
                    xp.minimum(alone, ahead) < 100 * self.eps**0.5 * self.here[chart.parameters[0].name] + 1e-5
                )
                name = chart.parameters[2].name
                found[name] = xp.where(self.is_settled & is_singular, xp.sign(self.here[name]), found[name])
        return found

    def _is_lost(self, term: Term) -> Booleans:
        """For each row, whether the data say nothing of the formula's value there."""
        columns = np.array([j for j, p in enumerate(term.parameters) if p.name in self.position], int)
        positions = np.array([self.position[term.parameters[j].name] for j in columns], int)
        factor = self.rows.covariates[term.key][..., columns] @ self.optimum.factor[..., positions, :]
        return self.xp.linalg.norm(factor, axis=-1) > _LOST

    def formula_runs_up(self) -> Flags:
        """Whether a concentration that has a formula is heading for infinity in some row."""
        found = [degeneracy.rows_on_a_point(self.structure, self._by_row(self.here), self.rows)]
        for term in filter(degeneracy.is_unbounded_formula, self.structure.terms):
            is_adrift = self.is_settled[..., None] & ((self.linked_step[term] > _RUNNING) | self._is_lost(term))
            is_high = self.linked[term] > _LEVELLED_OFF
            is_infinite = (is_adrift & is_high) | (self.linked[term] > degeneracy.HIGHEST_PREDICTOR)
            found.append(self.xp.any(self.rows.directed & is_infinite, axis=-1))
        return any_of(found)

    def formula_at_an_end(self, is_singular: Booleans) -> Flags:
        """Whether a formula has taken some rows to an end of their parameter's range, and the rest cannot fix it."""
        is_used = self.rows.weights > 0
        found = []
        for term in self.structure.terms:
            if term.is_linked_formula and term.target.low > -np.inf:
                is_at_an_end = (is_used & (self.xp.abs(self.linked[term]) > degeneracy.HIGHEST_PREDICTOR)).any(axis=-1)
                found.append(is_at_an_end & (is_singular | (self._is_lost(term) | ~is_used).all(axis=-1)))
        return any_of(found)

    def has_lost_a_direction(self) -> Flags:
        """Whether a formula has made some rows uniform because their own direction points away from them.

        That direction then has no gradient, but turning it round would gain, so this is no maximum.
        """
        structure = self.structure
        found = []
        for terms in map(dict, structure.components):
            direction, concentration = (
                terms.get(name or "") for name in (structure.direction_name, structure.concentration_name)
            )
            if direction is not None and concentration is not None and concentration.is_linked_formula:
                angles = [self.position[p.name] for p in direction.parameters if p.is_angle and p.name in self.position]
                is_lost = (self.optimum.fraction_errors[..., np.array(angles, int)] > _LOST).any(axis=-1)
                if any(p.role == "rate" and p.column for p in direction.parameters):  # levels may lie far off the rows
                    is_lost = (self.rows.directed & self._is_lost(direction)).any(axis=-1)
                is_uniform = self.rows.directed & (self.linked[concentration] < -_LEVELLED_OFF)
                found.append(is_lost & is_uniform.any(axis=-1))
        return any_of(found)

    def is_saturated(self) -> Flags:
        """Whether in two thirds of the rows a link has levelled off, and so is flat but for a jump."""
        weights = self.rows.weights
        found = []
        for term in (term for term in self.structure.terms if term.can_jump):
            high, low = (
                (weights * (side * self.linked[term] > _LEVELLED_OFF)).sum(axis=-1) / weights.sum(axis=-1)
                for side in (1, -1)
            )
            # A logit with all its rows at one end is a constant.
            has_jump = term.gives_angle or (high < 1 - 1e-6) & (low < 1 - 1e-6)
            found.append((high + low > 2 / 3) & has_jump)
        return any_of(found)

    def is_steep(self) -> Flags:
        found = []
        for term in self.structure.terms:
            names = [p.name for p in term.parameters if p.role == "rate"]
            if names and names[0] in self.structure.bulk_roots:
                slopes = self.xp.stack([self.here.get(name, 0 * self.optimum.loss) for name in names], axis=-1)
                found.append(self.xp.linalg.norm(slopes @ self.structure.bulk_roots[names[0]].T, axis=-1) > STEEP)
        return any_of(found)

    def _arguments(self, component: int) -> Params:
        terms = self.structure.components[component]
        return {name: term(self.values_by_row, self.rows.covariates) for name, term in terms}

    def _distance(self, peak: Floats) -> Floats:
        """From each row's arc."""
        past_start = wrap(peak - self.rows.start)
        return self.xp.maximum(self.xp.minimum(past_start - self.rows.width, TAU - past_start), 0.0)

    def _is_broad(self, component: int) -> bool:
        """Whether in every run a component is known to be broad, without a look at the rows."""
        shared = degeneracy.shared_arguments(self.structure, self._named(self.optimum.values), component)
        width = degeneracy.peak_width(self.structure, shared)
        return width is not None and not np.any(width < _NARROW_PEAK)

    def has_narrow_peak(self) -> Flags:
        """Whether a component's peak is on a few rows only, as a formula, a shape or a smooth spike can let it be."""
        structure = self.structure
        rows = self.rows
        xp = self.xp
        found = []
        direction = structure.direction_name or ""
        # Components with constant weights have a rule of their own.
        has_rival = structure.has_rival_peaks and bool(structure.log_odds or not structure.weights)
        for k, terms in enumerate(map(dict, structure.components) if direction else ()):
            concentration = terms.get(structure.concentration_name or "")
            has_formula = concentration is not None and concentration.is_linked_formula
            if len(terms) <= 2 and not has_formula and not has_rival:
                continue
            if xp is np and self._is_broad(k):
                continue
            arguments = self._arguments(k)
            if (width := degeneracy.peak_width(structure, arguments)) is None:
                continue
            peak = arguments[direction] + structure.traits.peak_offset(arguments)
            is_on_peak = rows.directed & (width < _NARROW_PEAK) & (self._distance(peak) < 3 * width)
            # Weights that average less than 1 are no counts, so each row then counts about once.
            mean_weight = rows.weights.sum(-1, keepdims=True) / (rows.weights > 0).sum(-1, keepdims=True)
            counts = rows.weights / xp.minimum(mean_weight, 1.0)
            # Each further parameter of its direction lets the peak pass through one more row of any data.
            further = len(terms[direction].parameters) - 1
            on_peak = (counts * is_on_peak).sum(-1)
            few = xp.minimum(degeneracy.FEW_ROWS + further, counts.sum(-1) / 2)
            found.append((on_peak > 0) & (on_peak < few))
        return any_of(found)

    def misses_rows(self, is_a_point: Booleans) -> Flags:
        """Whether some row lies far off the peak, and off every spike, so that a single point is no fit.

        Beside a smooth spike, which gives every row some density, the point must also hold most of the rows.
        """
        structure = self.structure
        rows = self.rows
        xp = self.xp
        if not structure.direction_name or len(structure.components) > 1:
            return structure.has_rival_peaks
        arguments = self._arguments(0)
        weights = rows.weights * rows.directed
        width = degeneracy.peak_width(structure, arguments)
        far = xp.where(is_a_point[..., None], 1e-3, 0.5 if width is None else xp.clip(100 * width, 1e-3, 0.5))
        is_missed = rows.directed & (self._distance(arguments[structure.direction_name]) > far)
        is_outnumbered = structure.has_rival_peaks & ((weights * is_missed).sum(axis=-1) >= weights.sum(axis=-1) / 2)
        for (form, _), shape in zip(structure.spikes, structure.spike_shapes, strict=True):
            is_missed = is_missed & ~form.apparent_rows(shape, rows)
        # Through a window, arcs alone can be fitted best by a plain point that lies outside it.
        is_plain = len(arguments) <= 2 and not any(term.is_linked_formula for _, term in structure.components[0])
        has_exact_rows = xp.any(rows.directed & (rows.width == 0), axis=-1)
        return is_outnumbered | (xp.any(is_missed, axis=-1) & (has_exact_rows | (not is_plain or rows.window is None)))

    def infinite_concentrations(self, running: Params) -> tuple[Flags, Params]:
        """Whether any peak is becoming a point; and `running`, with each concentration that is heading for its top."""
        structure = self.structure
        optimum = self.optimum
        xp = self.xp
        has_common_point = ~xp.isnan(self.summary.common_point)
        running = dict(running)
        if structure.has_free_shape:
            return has_common_point | degeneracy.peak_is_a_point(structure, self.here, 0), running
        found = [self.formula_runs_up()]
        for p in degeneracy.unbounded(structure):
            component = p.component or 0
            value = self.here[p.name]
            variance = degeneracy.circular_variance(p, value)
            # With one peak and no common point there is a maximum, however sharp, unless the run was stopped.
            near_top = max(500 / degeneracy.largest_concentration(value), 8 * degeneracy.least_variance(value, p))
            is_at_top = (variance < near_top) & (optimum.diverged | (not degeneracy.has_one_peak(structure)))
            # Along a curved valley the Newton step can stall while the likelihood is all but flat in a high value.
            error = optimum.fraction_errors[..., self.position[p.name]] * p.link_slope(value)
            is_lost = self.is_settled & (error > _LOST) & (variance < 0.15)
            is_a_point = has_common_point | degeneracy.peak_is_a_point(structure, self.here, component)
            running[p.name] = xp.where(is_at_top | is_a_point | is_lost, 1.0, running[p.name])
            # For some shapes an infinite concentration is an ordinary distribution, and so a boundary of the family.
            shape = degeneracy.shared_arguments(structure, self.here, component)
            found.append(is_a_point | ((running[p.name] > 0) & structure.traits.top_is_a_point(shape)))
        return any_of(found), running

    def diagnosis(self) -> Diagnosis:
        structure = self.structure
        optimum = self.optimum
        xp = self.xp
        here = self.here
        running = self.running()
        undefined = {}
        for plane in (chart for chart in charts_of(structure) if isinstance(chart, Plane)):
            radius = plane.radius.name
            undefined[plane.direction.name] = xp.minimum(here[radius], abs(self.ahead[radius])) < 10 * self.eps**0.5
            # The middle of a plane is an ordinary point.
            running[radius] = xp.where(here[radius] < 0.01, 0.0, xp.maximum(running[radius], 0.0))
        if len(structure.free) == 1 and structure.free[0].is_angle:
            undefined = {structure.free[0].name: optimum.is_flat}
        has_no_direction = any_of(undefined.values())

        is_infinite, running = self.infinite_concentrations(running)
        is_sharp = any_of(degeneracy.circular_variance(p, here[p.name]) < 0.01 for p in degeneracy.unbounded(structure))
        # Under a quadrature, what keeps a sharp peak from settling is the rule's error.
        is_narrowing = is_infinite | (is_sharp & ~self.is_settled & (not structure.is_marginal))
        leaves_rows_out: Flags = False
        if xp is not np or np.any(is_narrowing):
            leaves_rows_out = is_narrowing & self.misses_rows(xp.asarray(is_infinite))
        is_degenerate = degeneracy.has_degenerate_component(structure, here, self.summary.rows_worth)
        has_collapsed = is_degenerate | (is_infinite & leaves_rows_out & structure.has_rival_peaks)

        is_singular = optimum.is_flat | (optimum.lowest < self.eps**0.6)
        is_at_an_end = any_of(way != 0 for way in running.values())
        is_at_an_end = is_at_an_end | (self.is_settled & self.formula_at_an_end(is_singular))
        statuses: dict[int, Flags] = {
            Status.NOT_FINITE: ~xp.isfinite(optimum.loss),
            Status.COLLAPSED: has_collapsed,
            Status.NO_FINITE_MAXIMUM: is_infinite,
            Status.BOUNDARY: self.is_on_edge | optimum.diverged | (is_at_an_end & negated(has_no_direction)),
            Status.MAX_STEPS: ~self.is_settled,
            Status.NO_DIRECTION: has_no_direction,
            Status.SINGULAR: is_singular,
        }
        has_narrow_peak = self.has_narrow_peak()
        suspicions: dict[int, Flags] = {
            Suspicion.COLLAPSED: any_of(
                [has_collapsed, leaves_rows_out, has_narrow_peak & ~self.is_settled, self.has_lost_a_direction()]
            ),
            Suspicion.NARROW_PEAK: has_narrow_peak,
            Suspicion.SATURATED: self.is_saturated(),
            Suspicion.WOUND: any_of(here[p.name] != 0 for p in structure.windings),
            Suspicion.STEEP: self.is_steep(),
        }
        return Diagnosis(
            _first_that_holds(statuses, Status.CONVERGED, optimum.loss),
            _first_that_holds(suspicions, Suspicion.NONE, optimum.loss),
            self._as_vector(running, optimum.loss.dtype),
            self._as_vector(undefined, bool),
        )

    def _as_vector(self, named: Params, dtype: object) -> Floats:
        shape = self.optimum.loss.shape
        columns = [self.xp.broadcast_to(named.get(p.name, False), shape) for p in self.structure.free]
        return self.xp.stack(columns, axis=-1).astype(dtype) if columns else self.xp.zeros((*shape, 0), dtype)


def diagnose(structure: Structure, optimum: Optimum, summary: DataSummary) -> Diagnosis:
    """Classify the ends of runs. The summary broadcasts against their leading axes."""
    with np.errstate(all="ignore"):
        return _Examination(structure, optimum, summary).diagnosis()
