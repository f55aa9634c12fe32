"""A deterministic supply of starting values. NumPy rows give NumPy values, and compile nothing.

The first few starts are informed, and the rest go through the other kinds in turn.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np

from circjax.models.links.formulas import LinearTerm
from circjax.models.parameters import Params
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.angles import signed, tied, times_covered
from circjax.numerics.arrays import Array, namespace
from circjax.solver.starts.chance import MOST_STARTS, Chance, Kind
from circjax.solver.starts.components import Components, has_guesses
from circjax.solver.starts.mixtures import mixture_starts
from circjax.solver.starts.nearby import Best, group_angles, nearby, one_group_turned

# A direction and a concentration alone have few maxima.
_MOST_IN_A_PLANE = 64


def on_spike(kind: str, shape: dict[str, Array], rows: Rows) -> Array:
    """The rows that would be taken for a spike's at first sight."""
    xp = namespace(rows.start, *shape.values())
    if kind == "calm":
        return xp.zeros(rows.start.shape, bool) if rows.calm is None else rows.calm
    near = tied(rows.start, shape["at"])
    if kind in ("kappa", "rho"):
        reach = shape["kappa"] ** -0.5 if kind == "kappa" else 1 - shape["rho"]
        near = abs(signed(rows.start - shape["at"])) < xp.minimum(2 * reach, 0.3)
    covers = (times_covered(shape["at"], rows.start, rows.width) > 0) & (rows.width < 1)
    return rows.directed & xp.where(rows.width > 0, covers, near)


def blunted(structure: Structure, starts: np.ndarray) -> np.ndarray:
    """Within reach of the fast path's fine grid. A sharper start would compile the exact kernel, mostly for nothing."""
    if not structure.is_built_in:
        return starts
    psi = {p.component: starts[..., j] for j, p in enumerate(structure.free) if p.stem == "psi"}
    lowered = starts.copy()
    for j, p in enumerate(structure.free):
        # Jones-Pewsey's peak narrows exponentially in kappa psi.
        kappa: Array = 1 / np.maximum(1 / 150, np.abs(psi.get(p.component, 0.0)) / 2.2)
        lowered[..., j] = np.minimum(starts[..., j], {"kappa": kappa, "rho": 0.8}.get(p.stem, np.inf))
    return lowered


def late_kinds(structure: Structure, rows: Rows) -> list[Kind]:
    """The kinds that the starts after the informed ones go through."""
    if structure.is_smooth or structure.effects or not structure.free:
        return [Kind.FEW_ROWS]
    if structure.weights:
        swaps = [Kind.SWAP] * (len(structure.weights) - 1)
        edges = [] if rows.watched is None else [Kind.EDGE] * 2
        return [Kind.FEW_ROWS, Kind.SHARP, Kind.FEW_ROWS, Kind.NEARBY, Kind.SHARP, *swaps, *edges]
    if not has_guesses(structure):
        return [Kind.FEW_ROWS, Kind.BLIND, Kind.FEW_ROWS, Kind.NEARBY]
    has_formula = any(isinstance(term, LinearTerm) for _, term in structure.components[0])
    kinds = [Kind.FEW_ROWS, Kind.BLIND, Kind.SHARP, Kind.FEW_ROWS, Kind.NEARBY]
    if len(group_angles(structure, rows)) > 1 and (structure.family.heavy_tailed or rows.watched is not None):
        kinds += [Kind.TURN] * 2
    kinds += [Kind.BLIND] * (rows.watched is not None)
    return kinds + [Kind.SHARP] * (2 * structure.family.heavy_tailed) + [Kind.STEEP] * (5 * has_formula)


class Starts:
    """Call it with the numbers of the starts that are wanted."""

    def __init__(self, structure: Structure, rows: Rows) -> None:
        self.structure, self.rows = structure, rows
        self.xp = xp = namespace(*jax.tree.leaves((structure, rows)))
        self.on_spikes = [
            on_spike(kind, shape, rows)
            for (kind, _), shape in zip(structure.spikes, structure.spike_shapes, strict=True)
        ]
        off_spikes = functools.reduce(lambda so_far, on: so_far & ~on, self.on_spikes, rows.directed)
        self.components = Components(structure, rows, off_spikes, xp)
        self.informed = max(self.components.informed, 2 * bool(structure.weights))
        most = MOST_STARTS if len(structure.parameters) > 2 or not structure.is_built_in else _MOST_IN_A_PLANE
        late = np.resize(late_kinds(structure, rows), most - self.informed)
        self.kinds = np.concatenate([np.full(self.informed, int(Kind.INFORMED)), late])
        self.independent = ~np.isin(self.kinds, [Kind.NEARBY, Kind.SWAP, Kind.TURN])

    def __call__(self, numbers: Array, best: Best | None = None) -> Array:
        """The free parameters on the last axis. Traced `numbers` must be of length 1."""
        if not isinstance(numbers, np.ndarray):
            kind = self.xp.asarray(self.kinds)[numbers[0]]
            return self._made(Chance(numbers, kind, frozenset(map(Kind, self.kinds)), self.xp), best)
        kinds = self.kinds[numbers]
        if best is None:
            kinds = np.where(self.independent[numbers], kinds, Kind.FEW_ROWS)
        parts = [
            self._made(Chance(numbers[kinds == kind], kind, frozenset([Kind(kind)]), self.xp), best)
            for kind in np.unique(kinds)
        ]
        order = np.argsort(np.argsort(kinds, kind="stable"))
        return parts[0] if len(parts) == 1 else self.xp.concatenate(parts, axis=-2)[..., order, :]

    def _made(self, chance: Chance, best: Any) -> Array:
        structure, xp = self.structure, self.xp
        starts: Params = {p.name: 0.0 for p in structure.free}
        starts = chance.when(set(Kind) - {Kind.NEARBY, Kind.TURN}, lambda: self._afresh(chance, best), starts)
        starts = chance.when(Kind.NEARBY, lambda: nearby(structure, chance, best), starts)
        starts = chance.when(Kind.TURN, lambda: one_group_turned(structure, self.rows, chance, best), starts)
        if free := [p.name for p in structure.weights if p.name in starts]:
            room = 1 - sum(structure.fixed.get(p.name, 0.0) for p in structure.weights)
            starts |= {name: starts[name] * room / sum(starts[other] for other in free) for name in free}
        shape = (*self.rows.start.shape[:-1], len(chance.numbers))
        columns = [xp.broadcast_to(starts[p.name], shape) for p in structure.free]
        return xp.stack(columns, axis=-1).astype(self.rows.start.dtype) if columns else xp.zeros((*shape, 0))

    def _afresh(self, chance: Chance, best: Any) -> Params:
        structure, xp, weights = self.structure, self.xp, self.rows.weights
        starts = mixture_starts(self.components, chance, best) if structure.weights else self.components.single(chance)
        for (kind, term), on in zip(structure.spikes, self.on_spikes, strict=True):
            seen = xp.sum(weights * on, -1, keepdims=True) / xp.maximum(xp.sum(weights, -1, keepdims=True), 1e-30)
            share = xp.clip(seen, 0.02, 0.95) * (1 if kind == "calm" else 0.9 - 0.8 * chance.scatter() ** 2)
            if self.rows.watched is not None and kind != "calm":
                # The rest of the distribution may lie mostly outside the window, where the spike is then far rarer.
                share = share * xp.where(chance.is_late, xp.minimum(chance.between(1e-3, 30), 1.0), 1.0)
            starts |= self.components.level(chance, term, share)
        given = {name: value for name, value in structure.start.items() if name in starts}
        starts |= {name: xp.where(chance.numbers == 0, value, starts[name]) for name, value in given.items()}
        starts |= {p.name: 0.4 * 3 ** chance.scatter() for _, p in structure.effects}
        return {p.name: starts[p.name] for p in structure.free}
