"""The optimiser's unconstrained coordinates, and the parameters that they stand for.

The vector of coordinates holds those of the charts, and then a block for each linear predictor. A block is the change
in gamma = R beta, where X R^-1 has uncorrelated columns of size 1, so that no covariate's scale or origin matters.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.likelihood.charts import ChartFrame, Plane, ceilings, charts_of, under_ceilings
from circjax.likelihood.links.predictors import Predictor
from circjax.likelihood.parameters import Params
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Booleans, Floats, computed_once, namespace


class Whitening(NamedTuple):
    """R and its inverse, for one predictor."""

    root: Floats
    inverse: Floats

    @classmethod
    def of(cls, design_root: np.ndarray, held: np.ndarray) -> Whitening:
        """The `held` columns stay apart from the rest, so that no other coordinate moves their coefficients."""
        sizes = np.linalg.norm(design_root, axis=0)
        apart = np.diag(np.where(sizes > 0, sizes, 1.0) * held)
        triangle = np.asarray(np.linalg.qr(np.vstack([design_root * ~held, apart]), mode="r"))
        root = np.where((held | held[:, None]) & ~np.eye(len(held), dtype=bool), 0.0, triangle)
        return cls(root, np.linalg.inv(root))


def whitening_of(structure: Structure) -> tuple[Whitening | None, ...]:
    """For each predictor."""
    found = []
    for predictor, root in zip(structure.predictors, structure.design_roots, strict=True):
        is_fixed = np.array([p.name in structure.fixed or p.role == "winding" for p in predictor.parameters])
        by_column = np.asarray(is_fixed.reshape(-1, len(predictor.columns)).any(axis=0))
        found.append(None if root is None else Whitening.of(np.asarray(root), by_column))
    return tuple(found)


class Restriction(NamedTuple):
    """A model as its anonymised form with some parameters held. Models that differ only in those share a program."""

    anonymised: Structure
    held: Booleans
    """For each free parameter of the anonymised model."""
    values: Floats
    """Where they are held, and 0 for the others."""
    whitening: tuple[Whitening | None, ...]
    """For each of the anonymised model's predictors."""

    @classmethod
    def of(cls, structure: Structure, whitening: tuple[Whitening | None, ...] | None = None) -> Restriction:
        """The `whitening` is found on the host, so it must be given if the structure is traced."""
        anonymised = structure.anonymised[0]
        names = [p.name for p, is_free in zip(structure.parameters, anonymised.is_free, strict=True) if is_free]
        values = [structure.fixed.get(name, 0.0) for name in names]
        whitening = whitening_of(structure) if whitening is None else whitening
        held = np.array([name in structure.fixed for name in names], bool)
        return cls(anonymised, held, namespace(*values).array(values, float), whitening)

    def completed(self, free: Floats) -> Floats:
        """From the model's free parameters to the anonymised model's, along the last axis."""
        if not self.held.any():
            return free
        xp = namespace(free, self.values)
        padded = xp.concatenate([xp.zeros((*free.shape[:-1], 1), free.dtype), free], axis=-1)
        return xp.where(self.held, self.values, padded[..., np.cumsum(~self.held)]).astype(free.dtype)


class CoordinateBlock(NamedTuple):
    """The coordinates of one predictor."""

    predictor: Predictor
    whitening: Whitening | None
    positions: np.ndarray
    """Of its coefficients among the free parameters, of shape (*predictor.shape, columns)."""
    span: slice
    """Of its coordinates."""

    def whitened_design(self, covariates: dict[str, Floats]) -> Floats:
        """Z = X R^-1, of shape (..., rows, columns)."""
        design = self.predictor.design(covariates)
        return design if self.whitening is None else _times(design, self.whitening.inverse)

    def whitened_coefficients(self, x: jax.Array, anchor: jax.Array) -> jax.Array:
        """gamma, so that the predictor is Z gamma."""
        at_anchor = anchor[self.positions]
        at_anchor = at_anchor if self.whitening is None else _times(at_anchor, self.whitening.root.T)
        return at_anchor + x[self.span].reshape(self.positions.shape)

    def coefficients(self, x: jax.Array, anchor: jax.Array) -> jax.Array:
        """beta, as a vector."""
        change = x[self.span].reshape(self.positions.shape)
        change = change if self.whitening is None else _times(change, self.whitening.inverse.T)
        return (anchor[self.positions] + change).ravel()


def _times(rows: Floats, matrix: Floats) -> jax.Array:
    return jnp.multiply(rows, matrix[0]) if len(matrix) == 1 else jnp.matmul(rows, matrix)


class Coordinates:
    """Those of a restricted model. An `anchor` is a vector of the anonymised model's free parameters.

    If the restriction's `held` is a NumPy array, the program is made for just those parameters being held.
    """

    def __init__(self, restriction: Restriction) -> None:
        self.structure = structure = restriction.anonymised
        is_apart = np.array([p in structure.chosen_apart for p in structure.free], bool)
        self.held = restriction.held | is_apart if is_apart.any() else restriction.held
        self.charts = charts_of(structure)
        self.chart_size = sum(chart.size for chart in self.charts)

        position = {p.name: j for j, p in enumerate(structure.free)}
        self.blocks: list[CoordinateBlock] = []
        self.size = self.chart_size
        # Predictors that are the same for all rows come first, and so adjoin the charts.
        pairs = zip(structure.predictors, restriction.whitening, strict=True)
        for predictor, whitening in sorted(pairs, key=lambda pair: bool(pair[0].key)):
            positions = np.array([position.pop(p.name) for p in predictor.parameters])
            span = slice(self.size, self.size + len(positions))
            self.blocks.append(CoordinateBlock(predictor, whitening, positions.reshape(*predictor.shape, -1), span))
            self.size = span.stop
        self.charted = position
        """The position among the free parameters of each that has a chart."""

    def frame(self, anchor: jax.Array) -> ChartFrame:
        flags = self.held.tolist() if isinstance(self.held, np.ndarray) else self.held
        held = {name: flags[j] for name, j in self.charted.items()}
        return ChartFrame({name: anchor[j] for name, j in self.charted.items()}, held)

    def origin(self, anchor: jax.Array) -> jax.Array:
        """The coordinates of the anchor itself."""
        frame = self.frame(anchor)
        tops = ceilings(self.structure, frame.anchor, frame)
        # On its ceiling a concentration's coordinate would be infinite.
        fractions = {name: jnp.minimum(frame.anchor[name] / top, 0.999) for name, top in tops.items()}
        frame = frame._replace(anchor=frame.anchor | fractions)
        charted = [value for chart in self.charts for value in chart.origin(frame, self.structure.fixed)]
        origin = jnp.pad(jnp.array(charted, anchor.dtype), (0, self.size - self.chart_size))
        return origin if (idle := self.idle(anchor)) is None else jnp.where(idle, 0.0, origin)

    def extents(self, x: jax.Array) -> jax.Array:
        """How far out each coordinate lies. Both of a plane's lie as far as its point, whichever way the axes run."""
        extents = jnp.abs(x)
        first = 0
        for chart in self.charts:
            if isinstance(chart, Plane):
                extents = extents.at[first + 1].max(extents[first])
            first += chart.size
        return extents

    def idle(self, anchor: jax.Array) -> jax.Array | None:
        """Which coordinates have no effect, as their parameters are held; or None if it is known that none is."""
        if isinstance(self.held, np.ndarray) and not self.held.any():
            return None
        frame = self.frame(anchor)
        charted = jnp.array([flag for chart in self.charts for flag in chart.idle(frame)], bool)
        return jnp.concatenate([charted, *(self.held[block.positions.ravel()] for block in self.blocks)])

    def fractions(self, x: jax.Array, frame: ChartFrame) -> Params:
        """The parameters that have charts, with each bounded concentration as a fraction of its ceiling."""
        params = dict(self.structure.fixed)
        edges = itertools.accumulate((chart.size for chart in self.charts), initial=0)
        for chart, first in zip(self.charts, edges, strict=False):
            params |= chart.to_params(x[first : first + chart.size], frame, params)
        values = [
            params[name] if is_held is False else jnp.where(is_held, frame.anchor[name], params[name])
            for name, is_held in frame.held.items()
        ]
        return dict(zip(self.charted, jnp.unstack(computed_once(jnp.array(values, x.dtype))), strict=True))

    def vectors(self, x: jax.Array, anchor: jax.Array) -> jax.Array:
        """All the free parameters in one row, and again with `fractions` in a second."""
        frame = self.frame(anchor)
        fractions = self.fractions(x, frame)
        values = under_ceilings(self.structure, fractions, frame)
        coefficients = [block.coefficients(x, anchor) for block in self.blocks]
        positions = np.concatenate([list(self.charted.values()), *(block.positions.ravel() for block in self.blocks)])
        both = [
            jnp.concatenate([jnp.array([params[name] for name in self.charted], x.dtype), *coefficients])
            for params in (values, fractions)
        ]
        return jnp.where(self.held, anchor, jnp.stack(both)[:, np.argsort(positions)])
