"""The working model: a fit's log-likelihood taken as quadratic, which fixes its posterior at any other strengths.

With H the information and S the penalty, the coefficients are normal with covariance V = (H + S)^-1. A change D in the
diagonal of the penalty moves the penalised values from r to r - V D r. It takes NumPy or JAX arrays, with any leading
axes over data sets.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from circjax.effects.setting import Quadratic
from circjax.likelihood.coordinates import Coordinates, Restriction
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Floats, namespace
from circjax.numerics.matrices import lapack
from circjax.numerics.matrices.cholesky import inverse_factor
from circjax.optimiser.arrow import Arrow


def _named_order(structure: Structure) -> tuple[np.ndarray, int]:
    """The named coordinates, with those of a penalised curve first; and how many those are."""
    anonymised = structure.anonymised[0]
    free = np.zeros(len(anonymised.free))
    coordinates = Coordinates(Restriction(anonymised, free > 0, free, (None,) * len(anonymised.predictors)))
    is_of_curve = np.zeros(coordinates.size, bool)
    for block in coordinates.blocks:
        is_of_curve[block.span] = any(p.name in anonymised.penalised for p in block.predictor.parameters)
    return np.argsort(~is_of_curve, kind="stable"), int(is_of_curve.sum())


class Normal(NamedTuple):
    """A posterior's covariance, as changes along independent axes: first the common ones, and then each group's own.

    The common coordinates are the dense effects, random ones first; a curve's named coefficients; and the rest. The
    first k axes alone give the covariance with all the later coordinates held.
    """

    common: Floats
    """Upper triangular, of shape (..., p, p)."""
    follow: Floats
    """How the groups' effects move with the common coordinates, of shape (..., G, q, p)."""
    own: Floats
    """Upper triangular, of shape (..., G, q, q)."""
    rough_jacobian: Floats

    @property
    def dense_size(self) -> int:
        return self.common.shape[-1] - self.rough_jacobian.shape[-1]

    def _flat(self, by_group: Floats) -> Floats:
        """From shape (..., G, q, k) to (..., G q, k)."""
        groups, width, count = by_group.shape[-3:]
        return by_group.reshape(*by_group.shape[:-3], groups * width, count)

    def penalised_of(self, changes: Floats, own: Floats | float = 0.0) -> Floats:
        """From changes in the common coordinates, of shape (..., p, k), to those in the penalised values."""
        parts = self.rough_jacobian @ changes[..., self.dense_size :, :], changes[..., : self.dense_size, :]
        return namespace(changes).concatenate([*parts, self._flat(self.follow) @ changes + own], axis=-2)

    def variances(self, axes: int | None = None) -> Floats:
        """Of the penalised values, along so many of the common axes and the groups' own."""
        xp = namespace(self.common)
        along = self.penalised_of(self.common[..., :axes])
        own = self._flat(xp.sum(self.own**2, axis=-1, keepdims=True))[..., 0]
        before = xp.zeros((*own.shape[:-1], along.shape[-2] - own.shape[-1]), own.dtype)
        return xp.einsum("...rk,...rk->...r", along, along) + xp.concatenate([before, own], axis=-1)

    def log_determinant(self, axes: int) -> Floats:
        """That of the covariance along so many of the common axes and the groups' own."""
        xp = namespace(self.common)
        common, own = (xp.log(xp.diagonal(part, axis1=-2, axis2=-1)) for part in (self.common, self.own))
        return 2 * (common[..., :axes].sum(axis=-1) + own.sum(axis=(-2, -1)))

    def response(self, forces: Floats) -> tuple[Floats, Floats]:
        """V times forces on the penalised values, of shape (..., values, k): for those and the named coordinates."""
        xp = namespace(forces, self.common)
        rank = self.rough_jacobian.shape[-2]
        on_rough, on_dense, on_groups = xp.split(forces, [rank, rank + self.dense_size], axis=-2)
        on_common = xp.concatenate([on_dense, self.rough_jacobian.mT @ on_rough], axis=-2)
        common = self.common @ (self.common.mT @ (on_common + self._flat(self.follow).mT @ on_groups))
        own = self.own @ (self.own.mT @ on_groups.reshape(*self.own.shape[:-1], forces.shape[-1]))
        return self.penalised_of(common, self._flat(own)), common[..., self.dense_size :, :]

    @property
    def named_factor(self) -> Floats:
        """R, with R R' the covariance of the named coordinates."""
        return self.common[..., self.dense_size :, self.dense_size :]


class Working:
    """Around one fit of each data set."""

    def __init__(self, structure: Structure, quadratic: Quadratic, weight: Floats) -> None:
        penalties = structure.smoothing
        assert penalties is not None
        self.penalties = penalties
        self.xp = namespace(quadratic.penalised, weight)
        self.dtype = quadratic.penalised.dtype
        self.weights = self.penalties.weights.astype(self.dtype)
        self.strengths = quadratic.setting.strengths
        self.penalised = quadratic.penalised
        self.diagonal = self.strengths @ self.weights

        named, of_curve = _named_order(structure)
        order = np.concatenate([len(named) + np.arange(self.penalties.dense_size), named])
        dense, cross, blocks = quadratic.hessian
        weight = weight[..., None, None]
        self.hessian = Arrow(
            dense[..., order, :][..., order] * weight, cross[..., order] * weight[..., None], blocks * weight[..., None]
        )
        self.jacobian = quadratic.jacobian[..., named]
        self.rough_jacobian = quadratic.rough_jacobian[..., named]
        self.integrated = self.penalties.dense_size + of_curve
        """How many of the common coordinates the marginal likelihood integrates over. It maximises over the rest."""
        self._latest: tuple[Floats, Normal] | None = None

    def _changed(self, change: Floats) -> Normal:
        xp = self.xp
        dense, cross, blocks = self.hessian
        rank = self.penalties.rank
        size = self.penalties.dense_size
        of_rough, of_dense, of_groups = xp.split(change, [rank, rank + size], axis=-1)
        own = inverse_factor(
            blocks + of_groups.reshape(*blocks.shape[:-1], 1) * np.eye(blocks.shape[-1], dtype=self.dtype)
        )
        reach = own.mT @ cross
        flat = reach.reshape(*dense.shape[:-2], -1, dense.shape[-1]) if reach.size else dense[..., :0, :]

        # A trace of a ridge keeps a named parameter that the data leave open from spoiling the rest.
        named = self.rough_jacobian.mT @ (of_rough[..., None] * self.rough_jacobian)
        ridge = 100 * np.finfo(self.dtype).eps * (xp.abs(dense[..., size:, size:]) + 1)
        named = named + ridge * np.eye(named.shape[-1], dtype=self.dtype)
        reduced = dense - flat.mT @ flat if flat.size else dense + 0
        effects = np.arange(size)
        if xp is np:
            reduced[..., effects, effects] += of_dense
            reduced[..., size:, size:] += named
        else:
            reduced = xp.asarray(reduced).at[..., effects, effects].add(of_dense).at[..., size:, size:].add(named)
        return Normal(inverse_factor(reduced), -own @ reach, own, self.rough_jacobian)

    @functools.cached_property
    def as_fitted(self) -> Normal:
        return self._changed(0 * self.diagonal)

    @functools.cached_property
    def _shortfall(self) -> Floats:
        """What the information about each penalised value lacks of 0.

        Wide arcs say next to nothing of high harmonics, nor one outlier of its group, and the observed information is
        then noise. Where it is negative, a weaker penalty would seem to leave no maximum.
        """
        return self.xp.nan_to_num(self.xp.maximum(self.diagonal - 1 / self.as_fitted.variances(), 0.0))

    def at(self, strengths: Floats) -> Normal:
        change = (strengths - self.strengths) @ self.weights + self._shortfall
        if self.xp is not np:
            return self._changed(change)
        if self._latest is None or not np.array_equal(self._latest[0], change):
            self._latest = change, self._changed(change) if change.any() else self.as_fitted
        return self._latest[1]

    def moved(self, normal: Normal, strengths: Floats, penalised: Floats) -> tuple[Floats, Floats]:
        """Where some `penalised` values of the fit go at other strengths, and how far the free parameters move."""
        shift, of_named = normal.response((((strengths - self.strengths) @ self.weights) * penalised)[..., None])
        return penalised - shift[..., 0], -(self.jacobian @ of_named)[..., 0]

    def following(self, normal: Normal) -> Floats:
        """For one data set, how the effects move with each free parameter, of shape (effects, free parameters)."""
        of_effects = normal.penalised_of(normal.common[:, normal.dense_size :])[self.penalties.rank :]
        of_free = self.jacobian @ normal.named_factor
        sizes = self.xp.linalg.norm(of_free, axis=1) + 1e-30
        return of_effects @ lapack.pinv(self.xp.nan_to_num(of_free / sizes[:, None])) / sizes

    def covariance(self, normal: Normal, named: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """For one data set on the host, that of the free parameters and then the effects at these positions."""
        size = self.penalties.dense_size
        width = max(self.penalties.by_group[1], 1)
        dense = effects[effects < size]
        group, place = np.divmod(effects[effects >= size] - size, width)
        of_named = self.jacobian[named] @ normal.common[size:]
        factor = np.vstack([of_named, normal.common[dense], normal.follow[group, place] @ normal.common])
        own = normal.own[group, place]
        return np.asarray(
            factor @ factor.T + np.pad(own @ own.T * (group[:, None] == group), (len(factor) - len(own), 0))
        )

    def named_covariance(self, normal: Normal) -> Floats:
        """Of the free parameters."""
        factor = self.jacobian @ normal.named_factor
        return factor @ factor.mT
