"""Clusters that carry much of a parameter, as a few treated sites do (Bell and McCaffrey, 2002).

A fit passes close to such a cluster, so its score understates its noise, and a variance that rests on a few of them
has few degrees of freedom. Both follow from each term's design X, with weights W: cluster g has the leverage matrix

    L_g = (X'WX)^(-1/2) X_g' W_g X_g (X'WX)^(-1/2).

Along an axis of L_g with eigenvalue h, the fit leaves the share 1 - h of the variance of independent rows' score. It
leaves less of a large cluster whose rows vary together, so the share is found for rows with the correlation that the
clusters show (Imbens and Kolesár, 2016), and the score is scaled to make up for it. Where that is about the factor
which all clusters get anyway, the common factor stands, and the covariance is the usual one. At h = 1 the cluster is
alone in showing something, and nothing shows how much that varies.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.sample import Sample
from circjax.data.weights.tables import CountTable, listed
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Booleans, Floats, Integers, is_traced, namespace
from circjax.numerics.groups import group_sums, numbered
from circjax.numerics.matrices import lapack

# A cluster gets a factor of its own once that exceeds the common one by this much.
_NOTABLE = 1.05
# What is left of a cluster's variance, 1 - h, below which it is alone. Rounding in float32 stays under this.
_ALONE = 1e-4
# Degrees of freedom that come from fourth powers of scores are too rough to be believed below this.
_FEWEST_OF_SCORES = 5.0


class Units(NamedTuple):
    """The clusters, as the independent units of one data set."""

    number: Integers
    room: int
    weights: Floats
    """How much each row says. In a table of counts that is 1 for each bin, whatever it happens to hold."""
    present: Integers
    """How many units have rows."""
    spare: Integers
    """How many units are left over once the columns that are constant within units have been fitted."""
    are_sampled_rows: bool = False
    """Whether each unit is one row with a sampling weight."""

    @classmethod
    def of_sampled_rows(cls, data: Sample) -> Units:
        xp = namespace(data.weights)
        present = xp.count_nonzero(data.weights)
        spent = max([1, *(values.shape[1] for values in data.covariates.values() if values.ndim == 2)])
        return cls(np.arange(len(data)), len(data), data.weights, present, xp.maximum(present - spent, 1), True)

    @classmethod
    def of(cls, data: Sample, labels: Integers, table: CountTable) -> Units:
        number, room = numbered(labels)
        is_table = table.is_table
        xp = namespace(labels, is_table, data.weights, *data.covariates.values())
        weights = xp.where(is_table, listed(data), data.weights)
        sizes = group_sums(1.0 * (weights > 0), number, room)
        count = xp.count_nonzero(sizes)
        spent = 1
        for design in (values for values in data.covariates.values() if values.ndim == 2):
            used = (weights > 0)[:, None]
            means = group_sums(design * used, number, room) / xp.maximum(sizes, 1)[:, None]
            varies = used & (abs(design - means[number]) > 1e-5 * abs(design - design[xp.argmax(used)]).max(axis=0))
            spent = xp.maximum(spent, xp.sum(~varies.any(axis=0)))
        # If each bin is a unit: each stratum's total, and a direction and its concentration.
        spent = xp.where(is_table & (count == sizes.sum()), table.count + 2, spent)
        return cls(number, room, weights, count, xp.maximum(count - spent, 1))


def _correlation(scores: Floats, rows: Floats, units: Units) -> Floats:
    """Between the scores of two rows in one cluster, as a multiple of that of their whitened columns.

    Each cluster counts alike, as a large one's own error has been fitted away. It is kept from 0 to 1.
    """
    xp = namespace(scores, rows, units.number)
    sizes = group_sums(units.weights, units.number, units.room)
    emphasis = 1 / xp.where(sizes > 0, sizes, np.inf) ** 2

    def of_pairs(values: Floats) -> Floats:
        values = values.reshape(len(values), -1)
        squares = xp.sum(values**2, axis=1)
        totals = xp.sum(group_sums(values, units.number, units.room) ** 2, axis=1)
        return (emphasis @ totals - emphasis[units.number] @ squares) / (squares.sum() + 1e-30)

    return xp.clip(xp.nan_to_num(of_pairs(scores) / xp.maximum(of_pairs(rows), 1e-30)), 0.0, 1.0)


class LeverageBlock(NamedTuple):
    """The leverages of the clusters on the parameters of one term."""

    positions: np.ndarray
    """Among the free parameters, of shape (times over, columns)."""
    root: Floats
    """R, with R R' = X'WX."""
    inverse_root: Floats
    leverages: Floats
    """Of shape (clusters, columns)."""
    axes: Floats
    """Of shape (clusters, columns, columns), an axis in each column."""
    common: Floats
    """The factor on the variance that every cluster gets: G / (G - the columns that are constant within clusters)."""
    emphasis: Floats
    """Each cluster's factor in the degrees of freedom. A row with a sampling weight has that of `of_sampled_rows`."""

    remaining: Floats
    """The share of each cluster's variance along each axis that the fit leaves."""

    @classmethod
    def of(cls, positions: np.ndarray, design: Floats, units: Units, scores: Floats | None = None) -> LeverageBlock:
        """Clusters need the rows' weighted `scores`, of shape (rows, times over, columns)."""
        xp = namespace(design, units.weights, units.number)
        sizes = xp.sqrt(units.weights @ design**2) + 1e-30
        scaled = design / sizes
        variances, axes = lapack.eigh(scaled.T @ (units.weights[:, None] * scaled))
        is_spanned = variances > 100 * xp.finfo(variances.dtype).eps
        lengths = xp.sqrt(xp.where(is_spanned, variances, 1.0))
        root = sizes[:, None] * axes * lengths
        inverse_root = (axes * is_spanned / lengths).T / sizes
        rows = design @ inverse_root.T
        common = units.present / units.spare
        if units.are_sampled_rows:  # a row's matrix has one axis
            squares = (rows**2).sum(axis=1, keepdims=True)
            axes = (rows / xp.sqrt(squares + 1e-30))[:, :, None]
            leverages = units.weights[:, None] * squares
            return cls(positions, root, inverse_root, leverages, axes, common, units.weights**0.5, 1 - leverages)
        if xp is np:  # a column at a time, lest a million rows each get a matrix
            by_column = (units.weights[:, None] * column[:, None] * rows for column in rows.T)
            products = np.stack([group_sums(part, units.number, units.room) for part in by_column], axis=1)
        else:
            products = group_sums(jnp.einsum("n,ni,nj->nij", units.weights, rows, rows), units.number, units.room)
        leverages, axes = lapack.eigh(products)
        assert scores is not None
        sums = group_sums(units.weights[:, None] * rows, units.number, units.room)
        correlation = _correlation(scores @ inverse_root.T, units.weights[:, None] * rows, units)

        # The variance along each axis: of the cluster's own score, and of the total of all the clusters'.
        own = (1 - correlation) * leverages + correlation * xp.sum(sums[:, :, None] * axes, axis=1) ** 2
        of_all = 1 - correlation + correlation * xp.sum(axes * (sums.T @ sums @ axes), axis=1)
        remaining = 1 - 2 * leverages + leverages**2 * of_all / xp.maximum(own, 1e-30)
        return cls(positions, root, inverse_root, leverages, axes, common, xp.ones(units.room), remaining)

    @property
    def is_alone(self) -> Booleans:
        return self.leverages > 1 - _ALONE

    @property
    def is_notable(self) -> Booleans:
        return self.remaining * self.common * _NOTABLE < 1

    @property
    def stretches(self) -> Floats:
        """What each cluster's score is multiplied by along each axis, beyond the common factor."""
        xp = namespace(self.leverages)
        is_stretched = self.is_notable & ~self.is_alone
        return xp.where(is_stretched, self.remaining * self.common, 1.0) ** -0.5

    def stretched(self, totals: Floats) -> Floats:
        """The clusters' scores for this term, of shape (clusters, times over, columns), as if they had no leverage."""
        xp = namespace(totals, self.leverages)
        along_axes = totals @ self.inverse_root.T @ self.axes
        return totals + (along_axes * (self.stretches - 1)[:, None, :]) @ xp.swapaxes(self.axes, 1, 2) @ self.root.T

    def rests_on_one(self, contrasts: Floats) -> Booleans:
        """For combinations of the columns, of shape (contrasts, columns): whether a lone cluster decides each."""
        directions = contrasts @ self.inverse_root.T
        lone_part = ((directions @ self.axes) ** 2 * self.is_alone[:, None, :]).sum(axis=(0, 2))
        return lone_part > _ALONE * (directions**2).sum(axis=-1)

    def degrees_of_freedom(self, contrast: np.ndarray) -> float:
        """Satterthwaite's, (tr V)^2 / tr V^2, where V is the covariance of the clusters' parts of the contrast."""
        if not (self.is_notable.any() and contrast.any()):
            return np.inf
        if self.rests_on_one(contrast[None])[0]:
            return 0.0
        weights = self.inverse_root @ contrast @ self.axes * self.stretches * np.sqrt(self.emphasis)[:, None]
        own = (weights**2 * self.leverages).sum(axis=-1)
        shared = np.einsum("gij,gj->gi", self.axes, weights * self.leverages)
        # V is diag(own) less the products of `shared`.
        overlap = (shared**2).sum(axis=-1)
        square = (own**2).sum() - 2 * own @ overlap + ((shared.T @ shared) ** 2).sum()
        return float((own.sum() - overlap.sum()) ** 2 / max(square, 1e-300))


def designs(structure: Structure, covariates: Mapping[str, Floats], count: int) -> Iterator[tuple[np.ndarray, Floats]]:
    """For each term, the positions of its free parameters and the design that they share."""
    position = {p.name: j for j, p in enumerate(structure.free)}
    for term in structure.terms:
        design = term.regressors(dict(covariates))
        design = np.ones((count, 1), np.float32) if design is None else design
        positions = np.array([position.get(p.name, -1) for p in term.parameters]).reshape(-1, design.shape[-1])
        for free in np.unique(positions >= 0, axis=0):
            if free.any():
                yield positions[((positions >= 0) == free).all(axis=1)][:, free], design[:, np.flatnonzero(free)]


def _dof_of_scores(scores: Floats) -> Floats:
    """For each column, Satterthwaite's 2 (sum v)^2 / sum v^2 of the rows' squared scores v (Pan and Wall, 2002).

    A concentration's variance rests on the few heavy rows that lie far out, which the weights alone do not show.
    """
    xp = namespace(scores)
    squares = (scores / (xp.abs(scores).max(axis=0) + 1e-30)) ** 2
    return xp.maximum(2 * squares.sum(axis=0) ** 2 / xp.maximum((squares**2).sum(axis=0), 1.0), _FEWEST_OF_SCORES)


class Leverage(NamedTuple):
    """Of the clusters of one data set, on all the free parameters."""

    units: Units
    blocks: list[LeverageBlock]
    most_dof: Floats
    """For each free parameter, what the scores of sampled rows allow."""

    @classmethod
    def of(cls, structure: Structure, data: Sample, units: Units, scores: Floats, excess: Floats) -> Leverage:
        """A user's function of covariates has no design, so the rows' `scores` stand in for one."""
        if is_traced(data, scores):
            data, scores, excess = jax.lax.stop_gradient((data, scores, excess))
            units = units._replace(weights=jax.lax.stop_gradient(units.weights))
        found = designs(structure, data.covariates, len(data))
        if structure.reads_covariates and structure.free:
            found = iter([(np.arange(len(structure.free))[None], scores)])
        like = functools.partial(namespace(units.weights, scores).asarray, dtype=scores.dtype)
        weighted = excess[:, None] * scores
        blocks = [
            LeverageBlock.of(positions, like(design), units, weighted[:, positions]) for positions, design in found
        ]
        if units.are_sampled_rows:
            return cls(units, blocks, _dof_of_scores(units.weights[:, None] * scores))
        return cls(units, blocks, like(np.full(scores.shape[1], np.inf)))

    def _in_order(self, parts: list[Floats]) -> Floats:
        """Arrays whose last axes run over the blocks' parameters, as one whose last axis runs over the free ones."""
        order = np.argsort(np.concatenate([block.positions.ravel() for block in self.blocks]))
        return namespace(*parts).concatenate(parts, axis=-1)[..., order]

    def stretched(self, totals: Floats) -> Floats:
        """From and to the clusters' scores, of shape (clusters, free parameters)."""
        parts = [block.stretched(totals[:, block.positions]).reshape(len(totals), -1) for block in self.blocks]
        return self._in_order(parts) if parts else totals

    @property
    def rests_on_one(self) -> Booleans:
        """For each free parameter, whether its variance cannot be estimated."""
        lone = [block.rests_on_one(np.eye(block.positions.shape[1], dtype=np.float32)) for block in self.blocks]
        parts = [namespace(one).tile(one, len(block.positions)) for one, block in zip(lone, self.blocks, strict=True)]
        return self._in_order(parts) if parts else np.zeros(0, bool)

    @property
    def is_notable(self) -> bool:
        return any(block.is_notable.any() for block in self.blocks)

    def degrees_of_freedom(self, contrast: np.ndarray, cov: np.ndarray) -> float:
        """For a combination of the free parameters: the harmonic mean of its terms', by shares of its variance."""
        variances = []
        dofs = []
        for block in self.blocks:
            for positions in block.positions:
                variances.append(contrast[positions] @ cov[np.ix_(positions, positions)] @ contrast[positions])
                dofs.append(min(block.degrees_of_freedom(contrast[positions]), float(self.units.spare)))
        shares = np.nan_to_num(variances) / max(np.nansum(variances), 1e-300)
        counted = shares > 1e-3
        with np.errstate(divide="ignore"):
            inverse = shares[counted] @ (1 / np.array(dofs)[counted]) / max(shares[counted].sum(), 1e-300)
        return float(min(1 / inverse, self.units.spare)) if inverse else float(self.units.spare)

    def of_parameter(self, position: int) -> float:
        """The degrees of freedom of one free parameter."""
        block = next(block for block in self.blocks if position in block.positions)
        contrast = 1.0 * (block.positions == position).any(axis=0)
        return min(block.degrees_of_freedom(contrast), float(self.units.spare), float(self.most_dof[position]))

    def of_rows(self, structure: Structure, covariates: Mapping[str, Floats], count: int) -> np.ndarray:
        """For each of some rows, the fewest degrees of freedom that any term has there."""
        fewest = np.full(count, float(self.units.spare))
        if structure.reads_covariates:
            return np.minimum(fewest, min(map(self.of_parameter, range(len(structure.free))), default=np.inf))
        for block, (_, design) in zip(self.blocks, designs(structure, covariates, count), strict=True):
            if block.is_notable.any():
                distinct, kind = np.unique(design, axis=0, return_inverse=True)
                fewest = np.minimum(fewest, np.array([block.degrees_of_freedom(row) for row in distinct])[kind.ravel()])
        return fewest
