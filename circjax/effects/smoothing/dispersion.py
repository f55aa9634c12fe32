"""How many rows count as one for each smooth term and random effect, when the rows come in clusters.

Rows of one week share their weather, which says much about the season and little about the hour. So each piece of a
model gets its own design effect: the variance of its scores between clusters, over what the information leads one to
expect. Its coefficients count by their degrees of freedom. It takes one data set, in NumPy or under `jit`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from circjax.data.sample import Sample
from circjax.effects.penalties import Penalties
from circjax.effects.setting import Quadratic
from circjax.numerics.arrays import Booleans, Floats, namespace
from circjax.numerics.groups import equal_rows, group_sums, numbered

# An effect whose rows are this concentrated in one cluster takes up that cluster's dependence itself.
_WITHIN_ONE = 0.9


class ClusterScores(NamedTuple):
    """For each effect."""

    squares: Floats
    """The sum over clusters of its squared score."""
    concentration: Floats
    """The sum over clusters of their squared shares of its information: 1 if all is in one."""

    @classmethod
    def of(cls, penalties: Penalties, scores: list[Floats], data: Sample) -> ClusterScores:
        """`scores` are the rows' weighted derivatives by each target, of shape (rows, values)."""
        xp = namespace(*scores, data.clusters, data.weights)
        clusters = numbered(data.clusters)
        found: dict[int, tuple[Floats, Floats]] = {}
        for block in penalties.splines:
            design = data.covariates[block.design]
            totals = (group_sums(scores[block.target][:, [value]] * design, *clusters) for value in block.values)
            masses = group_sums(data.weights[:, None] * design**2, *clusters)
            concentration = (masses**2).sum(axis=0) / (masses.sum(axis=0) ** 2 + 1e-30)
            squares = xp.concatenate([(total**2).sum(axis=0) for total in totals])
            found[block.first] = squares, xp.tile(concentration, len(block.values))
        for factor in penalties.factors:
            group = data.covariates[factor.key].astype(int)
            cell, cells = equal_rows([data.clusters, group], len(data))
            columns = [(b, penalties.column(factor, b, data.covariates)) for b in factor.blocks]
            of_rows = xp.stack([scores[b.target][:, value] * z for b, z in columns for value in b.values], axis=-1)
            masses = xp.stack([data.weights * z**2 for b, z in columns for _ in b.values], axis=-1)
            squares, concentration = (
                group_sums(one * group_sums(one, cell, cells)[cell], group, factor.room) for one in (of_rows, masses)
            )
            concentration = concentration / (group_sums(masses, group, factor.room) ** 2 + 1e-30)
            found[factor.first] = squares.ravel(), concentration.ravel()
        return cls(*(xp.concatenate([found[first][j] for first in sorted(found)]) for j in range(2)))

    @property
    def is_within_one(self) -> Booleans:
        return self.concentration > _WITHIN_ONE

    def design_effects(self, penalties: Penalties, quadratic: Quadratic, weight: Floats) -> Floats:
        """For each penalty, and at least 1. One on named coefficients gets 1."""
        xp = namespace(self.squares, quadratic.penalised)
        dense, _, blocks = quadratic.hessian
        diagonals = (
            xp.diagonal(dense)[len(dense) - penalties.dense_size :],
            xp.diagonal(blocks, axis1=1, axis2=2).ravel(),
        )
        bears = 1.0 * (penalties.weights[:, penalties.rank :] > 0)
        curvature = weight * xp.concatenate(diagonals)
        df = xp.clip(1 - quadratic.setting.strengths @ penalties.weights[:, penalties.rank :] / curvature, 0.0, 1.0)

        # The fit has moved towards each cluster by its leverage, which shrinks the cluster's score.
        expected = df * (1 - self.concentration * df) * ~self.is_within_one
        observed = self.squares / curvature * ~self.is_within_one
        pieces = np.array([member.piece for member in penalties.members])
        of_piece = xp.minimum((pieces[:, None] == pieces) @ bears, 1.0)
        return xp.maximum(of_piece @ observed / (of_piece @ expected + 1e-9), 1.0)
