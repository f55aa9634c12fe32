"""What a run of a penalised model is given beside its start, and what it hands back."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Floats, namespace
from circjax.optimiser.arrow import Arrow

# The choice of a curve's own strength starts from this much for each row, which leaves five harmonics nearly free.
_FIRST_FOR_A_ROW = 1e-3
# A standard deviation that is held below this is taken to be this, so that its strength is finite.
LEAST_SPREAD = 1e-6


class Setting(NamedTuple):
    """Any leading axes are over runs."""

    strengths: Floats
    effects: Floats
    """Where they start."""
    scatter: Floats
    """Of shape (axes, effects): changes in the random effects that make up each row's uncertainty about them."""
    occam: Floats
    """What integrating the random effects out adds to the penalised log-likelihood."""
    enough: Floats
    """A decrement at which the run may stop early, as more runs will follow."""

    @classmethod
    def first(cls, structure: Structure, weight: Floats) -> Setting | None:
        """For data sets of this total weight, or None if the model has no smoothing."""
        if (penalties := structure.smoothing) is None:
            return None
        xp = namespace(weight, penalties.strengths, *structure.fixed.values())
        columns = []
        for k, member in enumerate(penalties.members):
            strength = xp.where(xp.isnan(penalties.strengths[k]), _FIRST_FOR_A_ROW * weight, penalties.strengths[k])
            if member.spread is not None and member.spread.name in structure.fixed:
                sd = xp.maximum(structure.fixed[member.spread.name] * penalties.column_sizes[k], LEAST_SPREAD)
                strength = xp.zeros_like(weight) + penalties.dispersion[k] / sd**2
            columns.append(strength)
        # Each random effect has an axis, but the last factor's groups share theirs.
        position = np.arange(penalties.size)
        minor = penalties.dense_random_size
        width = penalties.by_group[1]
        axis = np.where(position < minor, position, minor + (position - penalties.dense_size) % max(width, 1))
        axes = np.arange(minor + width if penalties.averaged_targets else 0)
        scatter = (axes[:, None] == axis) * penalties.first_errors
        zero = xp.zeros(weight.shape, weight.dtype)
        return cls(
            strengths=xp.stack(columns, axis=-1).astype(weight.dtype),
            effects=(zero[..., None] + penalties.effects).astype(weight.dtype),
            scatter=(zero[..., None, None] + scatter).astype(weight.dtype),
            occam=zero,
            enough=zero,
        )


def is_chosen(structure: Structure) -> np.ndarray:
    """For each penalty, whether its strength is left to the data."""
    assert structure.smoothing is not None
    members = structure.smoothing.members
    return np.array([not (one.is_given or (one.spread and one.spread.name in structure.fixed)) for one in members])


class Quadratic(NamedTuple):
    """The penalised loss around the end of a run. Vectors are one Newton step further, where its gradient is 0."""

    setting: Setting
    hessian: Arrow
    """Of the mean loss, by the coordinates of the named parameters and then the effects."""
    jacobian: Floats
    """Of the free parameters by those coordinates."""
    rough_jacobian: Floats
    """The same for the penalised values that are named."""
    penalised: Floats
    """All the penalised values."""

    @classmethod
    def blank(cls, structure: Structure, like: Floats) -> Quadratic | None:
        if (setting := Setting.first(structure, like)) is None or (penalties := structure.smoothing) is None:
            return None
        named = structure.anonymised[0].coordinate_count
        groups, width = penalties.by_group
        size = named + penalties.dense_size

        def zeros(*shape: int) -> Floats:
            return namespace(like).zeros((*like.shape, *shape), like.dtype)

        return cls(
            setting=setting,
            hessian=Arrow(zeros(size, size), zeros(groups, width, size), zeros(groups, width, width)),
            jacobian=zeros(len(structure.free), named),
            rough_jacobian=zeros(penalties.rank, named),
            penalised=zeros(penalties.rank + penalties.size),
        )

    @property
    def effects(self) -> Floats:
        return self.penalised[..., self.rough_jacobian.shape[-2] :]


def cells_of_a_run(structure: Structure) -> int:
    """About how many numbers the Hessian of one run holds."""
    named = max(structure.anonymised[0].df, 1)
    penalties = structure.smoothing
    if penalties is None:
        return named**2
    size = named + penalties.dense_size
    return size**2 + math.prod(penalties.by_group) * (size + penalties.by_group[1])
