"""The strength of a smooth curve's penalty, chosen by the Laplace approximation to the marginal likelihood.

A fit at one strength gives a normal posterior for the coefficients. That fixes, in closed form, the marginal likelihood
and the posterior at every other strength. Refitting at the best of them and repeating settles in a few rounds.
It takes NumPy or JAX arrays, with any leading axes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from circjax.models.structure import Structure
from circjax.numerics.arrays import Booleans, Floats, namespace

# The strengths that are tried, for each row of data.
_STRENGTHS = np.geomspace(1e-9, 10.0, 201)
FIRST_STRENGTH = 1e-3
_VALLEY, _LONGEST_MOVE = 3.0, 1.0


class Smoothing(NamedTuple):
    strength: Floats
    cost: Floats
    """The penalty at the estimate."""
    df: Floats
    """The effective number of parameters."""
    inverse: Floats
    """The inverse of the penalised information."""
    cov: Floats
    """The covariance of the parameters, with the doubt about the strength included."""
    better: Floats
    """The strength at which to fit next."""

    @property
    def settled(self) -> Booleans:
        return ~(abs(namespace(self.better).log(self.better / self.strength)) > 0.15)


def first_strength(structure: Structure, weight: Floats) -> Floats:
    return namespace(weight, structure.penalty).where(
        structure.penalty >= 0, structure.penalty, FIRST_STRENGTH * weight
    )


def _within_reach(evidence: Floats, moves: Floats) -> Floats:
    """The evidence at each strength, or minus infinity where it is an artefact. `moves` are those of the coefficients.

    Wide arcs say next to nothing of high harmonics, and the observed information about them is noise. Where that is
    near 0, the normal approximation promises a great gain from huge coefficients, beyond a valley in the evidence.
    """
    xp = namespace(evidence)
    stiffer = _STRENGTHS[:, None] <= _STRENGTHS
    fallen = evidence < xp.where(stiffer, evidence[..., None, :], -np.inf).max(-1) - _VALLEY
    beyond_a_valley = (stiffer & fallen[..., None, :]).any(-1)
    return xp.where(beyond_a_valley & ((moves**2).sum(-1) > _LONGEST_MOVE**2), -np.inf, evidence)


def smoothing_at(structure: Structure, values: Floats, root: Floats, weight: Floats, strength: Floats) -> Smoothing:
    """From a fit at this strength: its `values`, and the `root` of their covariance for one row."""
    xp, rough, dispersion = namespace(values, root, strength), structure.roughness_matrix, structure.dispersion
    inverse = xp.nan_to_num(root @ xp.swapaxes(root, -1, -2) / weight[..., None, None])
    # Along these axes the prior and the posterior are both independent normals.
    variances, axes = xp.linalg.eigh(rough.T @ inverse @ rough)
    variances = xp.clip(variances, 1e-30, (1 - 1e-7) / strength[..., None])
    means, reach = ((values @ rough)[..., None, :] @ axes)[..., 0, :], inverse @ rough @ axes

    tried = weight[..., None] * _STRENGTHS.astype(values.dtype)
    change = (tried - strength[..., None])[..., None]
    shrink = 1 / (1 + change * variances[..., None, :])
    pull = change * shrink
    informed = strength[..., None] * variances < 1 - 1e-6
    shifts = pull * (means * informed)[..., None, :]
    evidence = (xp.log(tried[..., None] * shrink) - shifts * means[..., None, :] / dispersion).sum(-1) / 2
    evidence = _within_reach(xp.nan_to_num(evidence, nan=-np.inf), shifts @ xp.swapaxes(reach, -1, -2))
    # Beyond some strength the curve is a von Mises and nothing changes, so the prior must fall away there.
    belief = evidence - np.log(_STRENGTHS).astype(values.dtype) / 4
    belief = xp.exp(belief - belief.max(-1, keepdims=True))
    belief = belief / belief.sum(-1, keepdims=True)
    spread = xp.swapaxes(shifts * belief[..., None], -1, -2) @ shifts
    narrowing = np.eye(rough.shape[1]) * (pull * belief[..., None]).sum(-2)[..., None]
    doubt = reach @ (spread - dispersion * narrowing) @ xp.swapaxes(reach, -1, -2)

    chosen = xp.isnan(structure.penalty)
    best = xp.take_along_axis(tried, xp.argmax(evidence, -1, keepdims=True), -1)[..., 0]
    return Smoothing(
        strength=strength,
        cost=strength * (means**2).sum(-1) / 2,
        df=root.shape[-1] - strength * variances.sum(-1),
        inverse=inverse,
        cov=dispersion * inverse + xp.where(chosen, doubt, 0.0),
        # The normal approximation cannot be trusted far from where it was made.
        better=xp.where(chosen, xp.clip(best, strength / 300, strength * 1e4), strength),
    )
