"""Maximising sum of weight * log(mass of a run of cells), in memory proportional to the number of rows.

A run's mass is a difference of cumulative masses, so the design has a few entries a row however long the
runs. Each round takes an EM step, an isotonic step (the iterative convex minorant), which moves mass
on to and off cells, and a Newton step on the cells that have mass, which converges fast once they are right.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import LinearOperator, cg

MAX_ROUNDS = 500
_CG_STEPS = 100


class Incidence:
    """The linear map from the cells' masses to the rows' masses, held as a map from cumulative masses."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix

    def masses(self, mass: np.ndarray) -> np.ndarray:
        return self.matrix @ np.concatenate([[0.0], np.cumsum(mass)])

    def cell_sums(self, values: np.ndarray) -> np.ndarray:
        """The transpose: for each cell, the sum of `values` over the rows that cover it."""
        return np.cumsum((values @ self.matrix)[:0:-1])[::-1]

    def scores(self, weights: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """The gradient of the sum of weight * log(row's mass)."""
        return self.cell_sums(weights / self.masses(mass))


def optimality_gap(scores: np.ndarray, total: float) -> float:
    """How far the log-likelihood can be below its maximum, by Jensen's inequality, for masses that add up to 1."""
    return max(float(total * np.log(scores.max() / total)), 0.0)


def maximise(
    design: Incidence, weights: np.ndarray, price: np.ndarray, mass: np.ndarray, tolerance: float
) -> np.ndarray:
    """The masses that maximise the sum of weight * log(row's mass), less price @ mass.

    With every price equal to the total weight they add up to 1, and it stops when `optimality_gap` is
    within `tolerance`. It starts from `mass`, under which every row must be possible.
    """
    squares = design.matrix.power(2)
    total = weights.sum()

    def climb(mass: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Go towards `target`, by as much of the way as gains."""
        rows = design.masses(mass)
        for fraction in 0.5 ** np.arange(20):
            trial = np.maximum(mass + fraction * (target - mass), 0.0)
            change = design.masses(trial - mass) / rows
            if change.min() > -0.999 and weights @ np.log1p(change) >= price @ (trial - mass):
                return trial
        return mass

    for _ in range(MAX_ROUNDS):
        mass = mass * design.scores(weights, mass) / price
        rows = design.masses(mass)
        scores = design.cell_sums(weights / rows)
        if optimality_gap(scores * total / price, total) <= tolerance:
            break
        slope = -np.diff(scores - price, append=0.0)
        curvature = ((weights / rows**2) @ squares)[1:]
        curvature = np.maximum(curvature, 1e-8 * total)
        cumulative = isotonic_regression(np.cumsum(mass) + slope / curvature, weights=curvature).x
        mass = climb(mass, np.diff(np.maximum(cumulative, 0.0), prepend=0.0))
        mass = climb(mass, _newton_target(design, weights, price, mass))
    return mass


def _newton_target(design: Incidence, weights: np.ndarray, price: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Newton's step among the cells with mass, by conjugate gradients with a tridiagonal preconditioner."""
    held = np.flatnonzero(mass)
    full = design.matrix
    columns = np.concatenate([[0], np.cumsum(mass > 0)])[full.indices]
    matrix = sparse.csr_array((full.data, columns, full.indptr), shape=(full.shape[0], len(held) + 1))[:, 1:]
    rows = design.masses(mass)
    hessian = (matrix.T @ (sparse.diags_array(weights / rows**2) @ matrix)).tocsr()
    # A little of EM's metric keeps the system definite where the masses are not unique.
    ridge = np.append(1e-7 * price[held] / np.maximum(mass[held], 1e-12 * mass.max()), 0.0)
    hessian = hessian + sparse.diags_array([-ridge[1:-1], ridge[:-1] + ridge[1:], -ridge[1:-1]], offsets=[-1, 0, 1])
    beside = np.concatenate([[0.0], hessian.diagonal(1), [0.0]])
    diagonal = np.maximum(hessian.diagonal(), np.abs(beside[:-1]) + np.abs(beside[1:])) * (1 + 1e-12)
    factor = cholesky_banded(np.stack([beside[:-1], diagonal]), check_finite=False)
    preconditioner = LinearOperator(
        hessian.shape, lambda v: cho_solve_banded((factor, False), v, check_finite=False), dtype=float
    )
    slope = -np.diff((design.cell_sums(weights / rows) - price)[held], append=0.0)
    step = cg(hessian, slope, rtol=1e-4, maxiter=_CG_STEPS, M=preconditioner)[0]
    target = mass.copy()
    target[held] += np.diff(step, prepend=0.0)
    return target
