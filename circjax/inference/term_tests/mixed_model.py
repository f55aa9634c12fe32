"""A weighted linear mixed model, y = X beta + sum of R b + e, with its variances by REML.

Row i's error has the variance phi / w_i. A group's effects are b = T z, where z is normal with the variance phi and T
is lower triangular or diagonal, as in lme4 (Bates, Mächler, Bolker and Walker, 2015). Some of beta may bear a penalty.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np


class RandomColumns(NamedTuple):
    """The random effects of one grouping."""

    group: np.ndarray
    """Each row's, numbered from 0 without gaps."""
    columns: np.ndarray
    """Of shape (rows, width), each of about size 1."""
    is_free: np.ndarray
    """Which entries of T are, of shape (width, width)."""

    @property
    def groups(self) -> int:
        return int(self.group.max()) + 1

    def design(self) -> Any:
        from scipy import sparse

        rows, width = self.columns.shape
        places = np.arange(rows).repeat(width), (self.group[:, None] * width + np.arange(width)).ravel()
        return sparse.csc_array((self.columns.ravel(), places), shape=(rows, self.groups * width))


class MixedModel:
    """Args:
    columns: X with y as one more column, of shape (rows, p + 1).
    penalty: The precision of each of beta, 0 for a fixed effect.
    count: How many observations the rows stand for.
    """

    def __init__(
        self, columns: np.ndarray, weights: np.ndarray, penalty: np.ndarray, random: list[RandomColumns], count: float
    ) -> None:
        from scipy import sparse

        self.columns = columns
        self.weights = weights
        self.random = random
        self.count = count
        self.fixed_count = int(np.sum(penalty == 0))
        self.plain = columns.T @ (weights[:, None] * columns)
        # A trace of a ridge lets columns be collinear.
        self.plain = self.plain + np.diag(np.append(penalty, 0.0) + 1e-11 * np.diag(self.plain) + 1e-300)
        if random:
            self.design = sparse.hstack([one.design() for one in random], format="csc")
            weighted = self.design.T * weights
            self.own = weighted @ self.design
            self.cross = weighted @ columns

    def _at(self, angles: np.ndarray) -> tuple[np.ndarray, Any, float]:
        """With T's entries at sinh(angles): the products of the columns, their best b, and a log determinant."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        entries = iter(np.sinh(angles) / np.sqrt(self.weights.sum() / self.count))
        blocks = []
        for one in self.random:
            root = np.zeros(one.is_free.shape)
            root[one.is_free] = [next(entries) for _ in range(one.is_free.sum())]
            blocks.append(sparse.kron(sparse.eye_array(one.groups), root))
        root = sparse.block_diag(blocks, format="csc")
        system = sparse.csc_array(root.T @ self.own @ root + sparse.eye_array(root.shape[0]))
        factors = splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        effects = root @ factors.solve(root.T @ self.cross)
        return self.plain - self.cross.T @ effects, effects, float(np.log(abs(factors.U.diagonal())).sum())

    def _deviance(self, angles: np.ndarray) -> float:
        """Minus twice the restricted log-likelihood, with phi at its best."""
        products, _, of_effects = self._at(angles)
        of_all, of_design = (np.linalg.slogdet(part)[1] for part in (products, products[:-1, :-1]))
        return float(of_effects + of_design + max(self.count - self.fixed_count, 1.0) * (of_all - of_design))

    @functools.cached_property
    def fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The products of the columns with the random effects allowed for, and the columns less their best effects."""
        from scipy.optimize import minimize

        if not self.random:
            return self.plain, self.columns
        start = np.concatenate([0.5 * np.eye(len(one.is_free))[one.is_free] for one in self.random])
        limits = [(-10.0, 10.0)] * len(start)
        best = minimize(self._deviance, start, method="L-BFGS-B", bounds=limits, options={"eps": 1e-5, "ftol": 1e-11})
        products, effects, _ = self._at(best.x)
        return products, self.columns - self.design @ effects


def shares_between(random: RandomColumns, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted products of the columns' projections on one grouping's effects, of shape (p, p)."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    weighted = random.design().T * weights
    own = weighted @ random.design()
    cross = weighted @ columns
    ridge = sparse.diags_array(1e-9 * own.diagonal() + 1e-300)
    return np.asarray(cross.T @ splu(sparse.csc_array(own + ridge)).solve(cross))
