"""The distribution of a new value in each row, as an equal mixture over what is not known.

For a posterior that is a selection of its draws. For a fit it is the estimate, with each row's random effects at the
nodes of a rule for what is unknown of them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from circjax.effects import unknown_groups
from circjax.inference.ensemble.members import Ensemble
from circjax.likelihood.links.predictors import Covariates
from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Floats, concatenated, take

T = TypeVar("T")

# The draws of a posterior that are mixed.
_DRAWS_MIXED = 100
# Rows are taken this many at a time. With effects or draws a row takes far more room.
_ROWS_AT_ONCE, _MIXED_ROWS_AT_ONCE = 2048, 128


class PredictiveMixture(NamedTuple):
    """Both have a leading axis over the parts of the mixture."""

    values: Floats
    """As `Structure.named` takes them."""
    covariates: Covariates
    """Beside the rows' own."""

    @classmethod
    def of(cls, ensemble: Ensemble, covariates: Covariates) -> PredictiveMixture:
        structure = ensemble.model.structure
        averaging = ensemble.averaging(covariates)
        rows = np.zeros(max([1, *map(len, covariates.values())]), int)
        nodes = np.arange(unknown_groups.NODES)[:, None] + rows
        if not ensemble.is_fit:
            draws = ensemble.members()[1:]
            if not any(averaging):
                return cls(draws[:: -(-len(draws) // _DRAWS_MIXED)], {})
            return cls(draws[nodes[:, 0] * len(draws) // len(nodes)], averaging.covariates(nodes))
        if structure.penalties is None or not structure.penalties.factors:
            return cls(ensemble.estimate[None], {})

        spread = np.moveaxis(ensemble.spread_of_effects(covariates), 0, -1)
        keys = [target.key for target in structure.penalties.targets for _ in range(target.size)]
        blurs = {}
        for target in averaging.convolved:  # the doubt about its known effects is convolved too
            blurs[target.blur_key] = np.sum(spread[:, keys.index(target.key)] ** 2, axis=-1)
            spread[:, keys.index(target.key)] = 0.0
        if len(blurs) == len(keys):
            return cls(ensemble.estimate[None], take(blurs, None))

        variances, axes = np.linalg.eigh(spread @ spread.mT)
        count = variances.shape[-1]
        normal = unknown_groups.normal_nodes(count + sum(target.size for target in averaging.at_nodes))[:, :count]
        offsets = np.einsum("rvw,nw->nrv", axes * np.sqrt(variances.clip(0))[:, None], normal)
        by_part = averaging.covariates(nodes, count) | {key: own + 0.0 * nodes for key, own in blurs.items()}
        return cls(np.tile(ensemble.estimate, (len(nodes), 1)), ensemble.as_offsets(offsets) | by_part)

    def each(self, structure: Structure, rows: Rows, function: Callable[[Params, Covariates], T]) -> T:
        """A function of the parameters and the covariates, for each part."""
        return jax.vmap(lambda values, own: function(structure.named(values), rows.covariates | own))(*self)


def in_pieces(ensemble: Ensemble, rows: Rows, function: Callable[[Rows], T]) -> T:
    """A function whose results have the rows on their first axis, applied to pieces of one size."""
    count = len(rows.start)
    is_plain = ensemble.is_fit and not ensemble.model.structure.has_effects
    size = min(1 << (count - 1).bit_length(), _ROWS_AT_ONCE if is_plain else _MIXED_ROWS_AT_ONCE)
    pieces = (take(rows, (first + np.arange(size)) % count) for first in range(0, count, size))
    return take(concatenated([function(piece) for piece in pieces]), slice(count))
