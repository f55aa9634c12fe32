"""The search for the highest maximum: which run wins, when to stop trying, and what to report."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.distributions.families import VonMises
from circjax.models.coordinates import Coordinates, Frame
from circjax.models.links.terms import Constant
from circjax.models.parameters import Params
from circjax.models.rows import Blocks, Rows, flatten
from circjax.models.structure import Structure
from circjax.numerics.angles import wrap
from circjax.numerics.arrays import Array, namespace, overall_max
from circjax.solver import extremes
from circjax.solver.climb import NEWTON, End, Method, climb, total_weight
from circjax.solver.diagnose import MARGINS, Diagnosis, Suspicion, diagnose
from circjax.solver.smoothness import Smoothing
from circjax.solver.starts.nearby import Best
from circjax.solver.starts.supply import Starts
from circjax.solver.status import Status

ROWS_FOR_STARTS = 2048
# Two runs whose log-likelihoods are this close reached the same maximum.
_SAME = 1e-3
# A maximum further than this below the best is no sign of others that could beat it.
_RIVAL = 12.0
# A run that collapsed, or never had a finite likelihood, loses to every other.
_FAR_BELOW = 1e6
# Of runs that reach the same height, these are preferred by so much for each row.
_AT_THE_SAME_HEIGHT = {Status.CONVERGED: 1e-9, Status.SINGULAR: 2e-10, Status.MAX_STEPS: -1e-7}
# Below so many exact rows' worth of evidence for each parameter, so many starts beyond the informed ones.
_FURTHER_STARTS = {4: 60, 8: 32, 16: 16, 40: 8}
_MOST_WHEN_SURE, _MOST_WHEN_UNSURE = 192, 512
# Small data can afford more: as many starts as make this many rows in all.
_ROWS_AFFORDED = 24_576


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate:
    """What `mle` returns: a pytree, in radians.

    Attributes:
        names: The free parameters, in the order of `cov`.
        values: Their estimates. One that the data leave undefined is NaN, and one without a finite
            maximum is at the end of its range.
        cov: The inverse of the observed information, NaN where it does not hold.
        status: A `Status`, as an integer.
        steps: How many steps the optimiser took from the winning start.
        reached: Where it stopped, whatever the status.
        passed_over: Nonzero if a rule preferred this maximum to a higher one that it suspected.
        lead: How far the log-likelihood is above that of the next maximum found.
        smoothing: For a penalised curve, its `strength` and its effective `df`.
        unsure: Whether the search gave up although few of its starts had reached this maximum.
    """

    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    values: Array
    cov: Array
    loglik: Array
    status: Array
    steps: Array
    reached: Array
    passed_over: Array = 0
    lead: Array = np.inf
    smoothing: Smoothing | None = None
    unsure: Array = False

    @property
    def params(self) -> Params:
        return {name: self.values[..., j] for j, name in enumerate(self.names)}

    @property
    def se(self) -> Params:
        return {name: self.cov[..., j, j] ** 0.5 for j, name in enumerate(self.names)}

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)


class Doubts(NamedTuple):
    """Those fields of an `Estimate` that come from all the runs."""

    passed_over: Array
    lead: Array
    unsure: Array


class Tally(NamedTuple):
    """The runs so far, along the last axis. One not yet made has a log-likelihood of minus infinity."""

    loglik: Array
    merit: Array
    suspicion: Array
    status: Array

    @classmethod
    def of(cls, end: End, diagnosis: Diagnosis, weight: Array, dispersion: Array) -> Tally:
        """Where `dispersion` rows count as one, a suspect maximum gains that many times as much by chance."""
        xp = namespace(end.loss)
        loglik = xp.where(xp.isfinite(end.loss), -weight * end.loss, -xp.inf)
        margins = np.minimum([MARGINS[kind] for kind in Suspicion], _FAR_BELOW).astype(end.loss.dtype)
        margin = xp.asarray(margins)[diagnosis.suspicion] * xp.where(
            diagnosis.suspicion == Suspicion.COLLAPSED, xp.maximum(weight, 1.0), dispersion
        )
        preferences = np.array([_AT_THE_SAME_HEIGHT.get(status, 0.0) for status in Status], end.loss.dtype)
        preference = xp.asarray(preferences)[diagnosis.status] + xp.where(end.lowest > 1e-9, 1e-10, 0.0)
        return cls(loglik, loglik - margin + preference * weight, diagnosis.suspicion, diagnosis.status)

    def tolerance(self, weight: Array) -> Array:
        """Within this, two runs reached the same maximum."""
        return (_SAME + 100 * namespace(self.merit).finfo(self.merit.dtype).eps * weight)[..., None]

    @property
    def made(self) -> Array:
        return (self.loglik > -np.inf).sum(axis=-1)

    def is_unsure(self, weight: Array, independent: np.ndarray) -> Array:
        """Whether few of the `independent` starts, those not made from the best so far, have reached the best."""
        at_top = self.merit >= self.merit.max(axis=-1, keepdims=True) - self.tolerance(weight)
        hits = (at_top & independent[: at_top.shape[-1]]).sum(axis=-1)
        return hits < namespace(hits).minimum(3 + self.made // 32, self.made)

    def doubts(self, unsure: Array) -> Doubts:
        """The suspicion about the highest run if that is not the winner, and the winner's lead over other maxima."""
        xp = namespace(self.loglik)
        top, winner = (xp.argmax(values, axis=-1, keepdims=True) for values in (self.loglik, self.merit))
        higher = xp.take_along_axis(self.loglik, top, -1) > xp.take_along_axis(self.loglik, winner, -1) + 0.01
        behind = xp.max(self.merit, axis=-1, keepdims=True) - xp.where(
            self.status == Status.CONVERGED, self.merit, -xp.inf
        )
        lead = xp.min(xp.where(behind > 0.01, behind, xp.inf), axis=-1)
        return Doubts(xp.where(higher, xp.take_along_axis(self.suspicion, top, -1), 0)[..., 0], lead, unsure)


def fewest_starts(structure: Structure, rows: Rows, informed: int) -> Array:
    """How many starts must agree before the search believes that there is one maximum."""
    xp = namespace(rows.start, rows.weights)
    if not structure.free or structure.is_smooth:
        return xp.ones(rows.start.shape[:-1], int)
    if structure.effects:
        return xp.full(rows.start.shape[:-1], informed + 1)
    counts = xp.minimum(rows.weights, 1e6) * rows.directed
    counts = counts / xp.clip(
        counts.sum(-1, keepdims=True) / xp.maximum(rows.directed.sum(-1, keepdims=True), 1), 1e-30, 1.0
    )
    evidence = xp.sum(counts * rows.sharpness**2, axis=-1) / len(structure.free)
    if structure.weights:
        return xp.where(evidence < 24, 32, 16) * len(structure.components) + 8
    terms = [term for _, term in structure.components[0]]
    unshaped, spiked = all(isinstance(term, Constant) for term in terms), any(k != "calm" for k, _ in structure.spikes)
    # A window hides where a curve goes, and a shape parameter can fit a wiggle in the data at any size.
    hidden_curve = rows.watched is not None and not unshaped
    discount = (3 if hidden_curve else 1) * (8 if len(terms) > 2 else 1)
    discount *= 3 if extremes.stepping_formulas(structure) else 1
    # With few rows to each parameter there are many maxima, but each start costs little.
    further = xp.select([evidence < bound * discount for bound in _FURTHER_STARTS], list(_FURTHER_STARTS.values()), 4)
    further = further * (2 if hidden_curve and getattr(structure.family, "heavy_tailed", False) else 1)
    needed = informed + further // (2 if len(structure.parameters) <= 2 else 1) + 8 * (not structure.is_built_in)
    if structure.family is VonMises and unshaped and all(kind not in ("kappa", "rho") for kind, _ in structure.spikes):
        # For exact values this likelihood is concave, and arcs that say enough leave it nearly so.
        concave = xp.all(rows.width == 0, axis=-1)
        ample = evidence >= (16 if spiked or rows.watched is not None else 8)
        needed = xp.where((concave | ample) & (extremes.has_one_peak(structure) | (rows.watched is None)), 1, needed)
    return needed


def starts_wanted(tally: Tally, fewest: Array, rows: Rows, weight: Array, independent: np.ndarray) -> Array:
    """More for each rival maximum that has turned up, and more while few starts have reached the best."""
    xp, top = namespace(tally.merit), tally.merit.max(axis=-1, keepdims=True)
    at_rest = (tally.status <= Status.SINGULAR) | (tally.merit == top)
    merit = xp.sort(xp.where(at_rest, xp.maximum(tally.merit, -1e30), -1e30), axis=-1)[..., ::-1]
    distinct = merit[..., :-1] - merit[..., 1:] > tally.tolerance(weight)
    rivals = xp.sum(distinct & (merit[..., 1:] > top - _RIVAL), axis=-1)
    for_rivals = fewest + (10 + fewest // 3) * rivals

    unsure = (fewest > 1) & tally.is_unsure(weight, independent)
    # A run that collapsed says nothing of where the regular maxima are, if there are any.
    collapsed = tally.suspicion == Suspicion.COLLAPSED
    wasted = xp.sum(collapsed, axis=-1) * xp.any(~collapsed & (tally.merit == top), axis=-1)
    afforded = _ROWS_AFFORDED // xp.maximum(xp.sum(rows.weights > 0, axis=-1), 1)
    allowance = xp.minimum(32 + 2 * for_rivals, xp.maximum(afforded, _MOST_WHEN_UNSURE)) + wasted
    until_sure = xp.where(unsure, xp.minimum(tally.made + 1, allowance), 0)
    replaced = xp.where((rivals > 0) & (wasted > tally.made / 2), xp.minimum(wasted, afforded), 0)
    when_sure = xp.minimum(for_rivals + replaced, xp.maximum(xp.maximum(3 * fewest, afforded), _MOST_WHEN_SURE))
    return xp.minimum(xp.maximum(when_sure, until_sure), len(independent))


def best_of(end: End, weight: Array) -> Best:
    return Best(end.values, end.root / weight[..., None, None] ** 0.5)


def towards_common_point(structure: Structure, starts: Array, point: Array) -> Array:
    """Starts moved onto the point that all the rows share, if there is one, and made sharp."""
    if structure.is_smooth:
        return starts
    xp = namespace(starts, point)
    sharp = {p.name: 200.0 if p.high > 1 else 0.995 for p in extremes.unbounded(structure)} | {
        "gamma": 0.99,
        "lam": 0.0,
        "psi": 0.0,
    }
    moved = sharp | {structure.direction_name or "": point[..., None]}
    columns = [
        xp.broadcast_to(moved.get(p.name, starts[..., j]), starts.shape[:-1]) for j, p in enumerate(structure.free)
    ]
    return xp.where(xp.isnan(point)[..., None, None], starts, xp.stack(columns, axis=-1).astype(starts.dtype))


def report(structure: Structure, end: End, diagnosis: Diagnosis, weight: Array, doubts: Doubts) -> Estimate:
    """The winning run as an estimate, with a mixture's components in order."""
    xp, free, status = namespace(end.loss), structure.free, diagnosis.status
    regular = (status == int(Status.CONVERGED))[..., None]
    reached = end.values + xp.where(regular, end.polish, 0.0)
    loglik = -weight * (end.loss - xp.where(regular[..., 0], end.decrement / 2, 0.0))
    root, running, undefined = end.root, diagnosis.running, diagnosis.undefined
    if (order := structure.label_order(reached)) is not None:
        reached, running, undefined = (xp.take_along_axis(v, order, -1) for v in (reached, running, undefined))
        root = xp.take_along_axis(root, order[..., None], -2)
    reached = xp.where(np.array([p.is_angle for p in free], bool), wrap(reached), reached)

    partly_regular = (status == int(Status.BOUNDARY)) & xp.any(running != 0, axis=-1) & (end.lowest > 1e-9)
    trusted = regular | (partly_regular[..., None] & (running == 0))
    cov = root @ xp.swapaxes(root, -1, -2) / weight[..., None, None] if end.smoothing is None else end.smoothing.cov
    cov = xp.where(trusted[..., None] & trusted[..., None, :], cov, xp.nan)
    infinite = (running > 0) & (status == int(Status.NO_FINITE_MAXIMUM))[..., None]
    values = xp.where(infinite, np.array([p.high for p in free], reached.dtype), reached)
    values = xp.where((undefined > 0) | (status >= int(Status.COLLAPSED))[..., None], xp.nan, values)
    loglik = xp.where(status == int(Status.NOT_FINITE), xp.nan, loglik)
    return Estimate(
        tuple(p.name for p in free),
        values,
        cov,
        loglik,
        status,
        end.steps,
        reached,
        smoothing=end.smoothing,
        **doubts._asdict(),
    )


class Winner(NamedTuple):
    """An estimate, with the anchor and coordinates at which it was found."""

    estimate: Estimate
    anchor: Array
    x: Array


def search_in_jax(
    structure: Structure, blocks: Blocks, whitening: Array, refusal: Array, method: Method = NEWTON
) -> Winner:
    """The whole search as one loop, for `jit`, `vmap` and accelerators. `refusal` is a status that the rows settle."""
    rows, names = flatten(blocks), [p.name for p in structure.free]
    # A refused data set gets no finite loss, so its loop ends at once and holds up no other.
    weight = jnp.where(refusal == 0, total_weight(blocks), jnp.nan)
    starts = Starts(structure, flatten(blocks, ROWS_FOR_STARTS))
    point = extremes.common_point(rows) if extremes.has_one_peak(structure) else None
    shared = False if point is None else ~jnp.isnan(point)
    fewest = jnp.where(shared | (refusal != 0), 1, fewest_starts(structure, rows, starts.informed))

    first_start = starts(np.zeros(1, int))

    @jax.jit
    def run(number: Array, best: Best) -> tuple[End, Diagnosis, Array]:
        anchor = _only_if(number > 0, lambda: starts(number[None], best), first_start)
        anchor = (anchor if point is None else towards_common_point(structure, anchor, point))[0]
        end = climb(structure, blocks, Frame(dict(zip(names, anchor, strict=True)), {}, whitening), weight, method)
        return end, diagnose(structure, end, rows, weight, shared), anchor

    def next_run(state: tuple[Array, Array, Any, Tally]) -> Any:
        number, _, best, tally = state
        latest = run(number, best_of(best[0], weight))
        entry = Tally.of(latest[0], latest[1], weight, structure.dispersion)
        wins = (number == 0) | (entry.merit > jnp.max(tally.merit))
        best = jax.tree.map(lambda new, old: jnp.where(wins, new, old), latest, best)
        tally = jax.tree.map(lambda column, value: column.at[number].set(value), tally, entry)
        # Sorting the tally would cost a small fit more than its one run.
        wanted = _only_if(fewest > 1, lambda: starts_wanted(tally, fewest, rows, weight, starts.independent), fewest)
        return number + 1, wanted, best, tally

    first = jnp.zeros((), int)
    unknown = Best(first_start[0], jnp.zeros((len(names), Coordinates(structure).size), weight.dtype))
    blank = jax.tree.map(jnp.zeros_like, run.eval_shape(first, unknown))
    lowest = jnp.full(len(starts.kinds), -jnp.inf, weight.dtype)
    state = (
        first,
        first + 1,
        blank,
        Tally(lowest, lowest, jnp.zeros_like(lowest, int), jnp.full(lowest.shape, int(Status.NOT_FINITE))),
    )
    _, _, (end, diagnosis, anchor), tally = jax.lax.while_loop(lambda state: state[0] < state[1], next_run, state)
    none = Doubts(first, -lowest[0], jnp.zeros((), bool))
    doubts = _only_if(fewest > 1, lambda: tally.doubts(tally.is_unsure(weight, starts.independent)), none)
    found = report(structure, end, diagnosis, weight, doubts)
    return Winner(dataclasses.replace(found, status=jnp.where(refusal == 0, found.status, refusal)), anchor, end.x)


def _only_if(needed: Array, compute: Any, otherwise: Array) -> Array:
    """Like `cond`, but under `vmap` the work is skipped when no member of the batch needs it."""
    found = jax.lax.cond(overall_max(needed.astype(int)) > 0, compute, lambda: otherwise)
    return jax.tree.map(functools.partial(jnp.where, needed), found, otherwise)
