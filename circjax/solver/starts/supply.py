"""A deterministic supply of starting values. NumPy rows give NumPy values, and compile nothing.

The first few starts are informed, and the rest go through the other kinds in turn.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.likelihood.charts import covariances_of
from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Floats, Integers, concatenated, namespace, take
from circjax.numerics.programs import BRISK, ONE_CORE, compiled
from circjax.solver.degeneracy import has_one_peak, peak_width, shared_arguments, unbounded
from circjax.solver.diagnose import DataSummary
from circjax.solver.starts.clusters import INFORMED_CLUSTERINGS
from circjax.solver.starts.components import Components
from circjax.solver.starts.mixtures import mixture_starts
from circjax.solver.starts.nearby import Best, group_angles, nearby, one_group_turned
from circjax.solver.starts.stream import FROM_THE_BEST, RandomStream, StartKind
from circjax.solver.stopping import end_of_round

# Starts are made from an even selection of at most this many rows.
_MOST_ROWS = 2048
# On the host, the data sets whose starts are made together have about this many rows, which bounds the memory.
_ROWS_AT_ONCE = 4096
# Their residuals under all of a link's curves are at most this many numbers. Fewer spend longer in Python.
_RESIDUALS_AT_ONCE = 2_000_000
# The narrowest peak, in radians, that the fine grid of a Fourier series resolves with room to spare.
# Heavy tails have harmonics that fall off far more slowly.
_RESOLVED_WIDTH, _RESOLVED_WITH_HEAVY_TAILS = 0.08, 0.25
# A start on a point that all the rows share has this mean resultant length.
_NEARLY_A_POINT = 0.9975
# A random effect starts with this standard deviation: clear of 0, where the likelihood is flat in its log.
_FIRST_SPREAD = 0.4


def informed_count(structure: Structure) -> int:
    """How many different starts all the rows suggest. They make the first round of a search."""
    shapes = len(structure.traits.guesses(0.0, 0.5)) if structure.has_guesses else 1
    curves = max(term.informed_curves for term in structure.terms)
    return max(shapes, curves, INFORMED_CLUSTERINGS if structure.weights else 1)


def towards_common_point(structure: Structure, starts: Floats, point: Floats) -> Floats:
    """Starts moved onto the point that all the rows share, if there is one, and made sharp."""
    xp = namespace(starts, point)
    if not has_one_peak(structure) or structure.has_free_shape or (xp is np and np.isnan(point).all()):
        return starts
    sharp = {p.name: _NEARLY_A_POINT if p.high == 1 else 0.5 / (1 - _NEARLY_A_POINT) for p in unbounded(structure)}
    guess = next(iter(structure.traits.guesses(0.0, _NEARLY_A_POINT)), {})
    moved = sharp | guess | {structure.direction_name: point[..., None]}
    columns = [
        xp.broadcast_to(moved.get(p.name, starts[..., j]), starts.shape[:-1]) for j, p in enumerate(structure.free)
    ]
    return xp.where(xp.isnan(point)[..., None, None], starts, xp.stack(columns, axis=-1).astype(starts.dtype))


def blunted(structure: Structure, starts: np.ndarray) -> np.ndarray:
    """With each peak widened until a Fourier series resolves it.

    A sharper start would compile the exact integrals too, mostly for nothing.
    """
    starts = starts.copy()
    resolved = _RESOLVED_WITH_HEAVY_TAILS if structure.traits.heavy_tailed else _RESOLVED_WIDTH
    for p in unbounded(structure):
        column = starts[..., structure.free.index(p)]
        named = {q.name: starts[..., j] for j, q in enumerate(structure.free)}
        for _ in range(60):
            width = peak_width(structure, shared_arguments(structure, named, p.component or 0))
            if width is None or not (is_narrow := width < resolved).any():
                break
            column[is_narrow] = p.unlink(p.link(p.inside(column[is_narrow])) - 0.25)
    return starts


def late_kinds(structure: Structure, rows: Rows) -> list[StartKind]:
    """The kinds that the starts after the informed ones go through in turn. One that finds more comes more often."""
    has_window = rows.watched is not None
    heavy_tailed = structure.traits.heavy_tailed
    if structure.is_marginal or structure.has_free_shape or not structure.free:
        return [StartKind.FEW_ROWS]
    if structure.weights:
        swaps = [StartKind.SWAP] * (len(structure.weights) - 1)
        edges = [StartKind.EDGE] * (2 if has_window else 0)
        return [
            StartKind.FEW_ROWS,
            StartKind.SHARP,
            StartKind.FEW_ROWS,
            StartKind.NEARBY,
            StartKind.SHARP,
            *swaps,
            *edges,
        ]
    if not structure.has_guesses:
        return [StartKind.FEW_ROWS, StartKind.BLIND, StartKind.FEW_ROWS, StartKind.NEARBY]
    kinds = [StartKind.FEW_ROWS, StartKind.BLIND, StartKind.SHARP, StartKind.FEW_ROWS, StartKind.NEARBY]
    if len(group_angles(structure, rows)) > 1 and (heavy_tailed or has_window):
        kinds += [StartKind.TURN] * 2
    if has_window:
        kinds += [StartKind.BLIND]
    if heavy_tailed:
        kinds += [StartKind.SHARP] * 2
    return kinds


def kinds_of_start(structure: Structure, rows: Rows, most: int) -> np.ndarray:
    """The kind of each start, up to the end of the round in which there are `most`."""
    informed = informed_count(structure)
    room = int(end_of_round(np.array(most - 1), informed))
    return np.concatenate(
        [np.full(informed, int(StartKind.INFORMED)), np.resize(late_kinds(structure, rows), room - informed)]
    )


def is_independent(kinds: np.ndarray) -> np.ndarray:
    """Whether starts of these kinds are made without looking at the best maximum so far."""
    return ~np.isin(kinds, list(FROM_THE_BEST))


class Starts:
    """Call it with the numbers of the starts that are wanted. They must be within a round of `most`."""

    def __init__(self, structure: Structure, summary: DataSummary, most: int) -> None:
        step = -(-summary.rows.start.shape[-1] // _MOST_ROWS)
        rows = take(summary.rows, (slice(None),) * summary.weight.ndim + (slice(None, None, step),))
        self.structure = structure
        self.rows = rows
        self.common_point = summary.common_point
        self.xp = xp = namespace(*jax.tree.leaves((structure, rows)))
        self.on_spikes = [
            form.apparent_rows(shape, rows)
            for (form, _), shape in zip(structure.spikes, structure.spike_shapes, strict=True)
        ]
        off_spikes = functools.reduce(lambda so_far, on: so_far & ~on, self.on_spikes, rows.directed)
        self.components = Components(structure, rows, off_spikes, summary.first_effects, xp)
        self.kinds = kinds_of_start(structure, rows, most)

    def _stream(self, numbers: Integers, kind: Any, possible: Any) -> RandomStream:
        return RandomStream(numbers, kind, [StartKind(one) for one in possible], self.xp, len(self.kinds))

    def __call__(self, numbers: Integers, best: Best | None = None) -> Floats:
        """The free parameters on the last axis. Traced `numbers` must be of length 1, and not of an informed start."""
        if isinstance(numbers, np.ndarray):
            kinds = self.kinds[numbers]
            parts = [self._made(self._stream(numbers[kinds == kind], kind, [kind]), best) for kind in np.unique(kinds)]
            order = np.argsort(np.argsort(kinds, kind="stable"))
            starts = parts[0] if len(parts) == 1 else self.xp.concatenate(parts, axis=-2)[..., order, :]
        else:
            kind = self.xp.asarray(self.kinds)[numbers[0]]
            starts = self._made(self._stream(numbers, kind, late_kinds(self.structure, self.rows)), best)
        return towards_common_point(self.structure, starts, self.common_point)

    def _made(self, stream: RandomStream, best: Any) -> Floats:
        structure = self.structure
        xp = self.xp
        starts: Params = {p.name: 0.0 for p in structure.free}
        starts = stream.when(
            set(StartKind) - {StartKind.NEARBY, StartKind.TURN}, lambda: self._afresh(stream, best), starts
        )
        starts = stream.when(StartKind.NEARBY, lambda: nearby(structure, stream, best), starts)
        starts = stream.when(StartKind.TURN, lambda: one_group_turned(structure, self.rows, stream, best), starts)
        if free := [p.name for p in structure.weights if p.name in starts]:
            room = 1 - sum(structure.fixed.get(p.name, 0.0) for p in structure.weights)
            starts |= {name: starts[name] * room / sum(starts[other] for other in free) for name in free}
        shape = (*self.rows.start.shape[:-1], len(stream.numbers))
        columns = [xp.broadcast_to(starts[p.name], shape) for p in structure.free]
        return xp.stack(columns, axis=-1).astype(self.rows.start.dtype) if columns else xp.zeros((*shape, 0))

    def _afresh(self, stream: RandomStream, best: Any) -> Params:
        structure = self.structure
        xp = self.xp
        weights = self.rows.weights
        starts = mixture_starts(self.components, stream, best) if structure.weights else self.components.single(stream)
        for weight, term in zip(structure.weights[1:], structure.log_odds, strict=False):
            own = starts[weight.name]
            first = starts[structure.weights[0].name]
            starts |= self.components.level(stream, term, own / (own + first))
        for (form, term), on in zip(structure.spikes, self.on_spikes, strict=True):
            seen = xp.sum(weights * on, -1, keepdims=True) / xp.maximum(xp.sum(weights, -1, keepdims=True), 1e-30)
            share = xp.clip(seen, 0.02, 0.95)
            if not form.is_calm:  # some of the rows that look like the spike's belong to the rest
                share = share * (0.9 - 0.8 * stream.jitter(f"{term.target.name} share") ** 2)
            if self.rows.watched is not None and not form.is_calm and stream.is_late:
                # The rest of the distribution may lie mostly outside the window, where the spike is then far rarer.
                share = share * xp.minimum(stream.log_uniform(f"{term.target.name} rarity", 1e-3, 30), 1.0)
            starts |= self.components.level(stream, term, share)
        given = {name: value for name, value in structure.start.items() if name in starts}
        starts |= {name: xp.where(stream.numbers == 0, value, starts[name]) for name, value in given.items()}
        sizes = {p.name: _FIRST_SPREAD * 3 ** stream.jitter(p.name) for p in structure.spreads}
        starts |= {name: size / structure.scales[name] for name, size in sizes.items()}
        for chart in covariances_of(structure):  # uncorrelated at the covariate's mean
            diagonal = [sizes[p.name] for p in chart.parameters[:2]]
            starts |= zip((p.name for p in chart.parameters), chart.joint_params([*diagonal, 0.0], {}), strict=True)
        return {p.name: starts[p.name] for p in structure.free}


def _informed_starts(structure: Structure, summary: DataSummary) -> jax.Array:
    return jnp.asarray(Starts(structure, summary, informed_count(structure))(np.arange(informed_count(structure))))


class HostSupply:
    """`Starts` for data sets along a leading axis, a few at a time.

    Args:
        is_compiled: Whether the data sets are so many that it pays to compile a costly first round.
    """

    def __init__(self, structure: Structure, summary: DataSummary, most: int, is_compiled: bool) -> None:
        self.structure = structure
        self.most = most
        self.is_costly = bool(structure.weights) or any(term.has_curves for term in structure.terms)
        self.is_compiled = is_compiled and self.is_costly
        self._latest: tuple[np.ndarray, Starts] | None = None
        curves = self._starts_for(np.arange(1), take(summary, slice(1))).components.curves.values()
        rows_at_once = min([_ROWS_AT_ONCE, *(_RESIDUALS_AT_ONCE // one.size for one in curves)])
        self.sets_at_once = max(rows_at_once // summary.rows.start.shape[-1], 1)

    def _starts_for(self, sets: np.ndarray, summary: DataSummary) -> Starts:
        if self._latest is None or not np.array_equal(self._latest[0], sets):
            self._latest = sets, Starts(self.structure, summary, self.most)
        return self._latest[1]

    def __call__(
        self, sets: np.ndarray, summary: DataSummary, numbers: np.ndarray, best: Best
    ) -> tuple[np.ndarray, np.ndarray]:
        """The starts, of shape (sets, numbers, free parameters), and whether each is independent of the best."""
        is_first = numbers[0] == 0
        at_once = len(sets) if is_first and not self.is_costly else self.sets_at_once
        parts = []
        for first in range(0, len(sets), at_once):
            if is_first and self.is_compiled:
                arguments = self.structure, take(summary, np.minimum(first + np.arange(at_once), len(sets) - 1))
                parts.append(np.asarray(compiled(_informed_starts, arguments, ONE_CORE + BRISK)(*arguments)))
            else:
                some = slice(first, first + at_once)
                parts.append(np.asarray(self._starts_for(sets[some], take(summary, some))(numbers, take(best, some))))
        kinds = kinds_of_start(self.structure, summary.rows, self.most)[numbers]
        return concatenated(parts)[: len(sets)], is_independent(kinds)
