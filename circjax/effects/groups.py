"""The groups of a random effect, as numbers."""

from __future__ import annotations

import dataclasses

import numpy as np

from circjax.data.effort.steps import comparable_labels
from circjax.errors import DataWarning, ModelError, warn
from circjax.formula.encoding import require_covariates
from circjax.numerics.arrays import Floats, is_traced

UNNAMED = -1
"""The number of a row that names no group, and so stands for all of them. A new group's is lower."""
# That is a hash of its label, so that it is the same group in every call. The 50 bits that are left fit a float64.
_BITS_DROPPED = 14


def groups_key(factor: str) -> str:
    return f"groups({factor})"


@dataclasses.dataclass(frozen=True, eq=False)
class Grouping:
    """The columns that random effects are grouped by, with the labels that they had when the model was bound."""

    variables: list[str]
    labels: tuple[str, ...] | None = None
    available: frozenset[str] = frozenset()
    """The names of all the covariates that the data had then."""

    @property
    def name(self) -> str:
        return ":".join(self.variables)

    @property
    def key(self) -> str:
        return groups_key(self.name)

    @property
    def is_learnt(self) -> bool:
        return self.labels is not None

    def complete(self, covariates: dict[str, Floats], wanted: np.ndarray) -> np.ndarray:
        """Which of the wanted rows can be used. Once the groups are learnt, a row need not name one."""
        import pandas as pd

        if self.is_learnt:
            return wanted
        for column in self._columns(covariates, wanted):
            wanted = wanted & pd.notna(column)
        return wanted

    def _columns(self, covariates: dict[str, Floats], wanted: np.ndarray) -> list[np.ndarray]:
        require_covariates(self.variables, covariates)
        if is_traced([covariates[name] for name in self.variables], wanted):
            raise ModelError("Groups are numbered on the host. Call model.bind(data) first, outside jit and vmap.")
        return [np.asarray(covariates[name]) for name in self.variables]

    def _respelt(self, covariates: dict[str, Floats]) -> dict[str, Floats]:
        """A grouping may be left out, so a name that differs from it only in case must not pass for that."""
        missing = {name.casefold(): name for name in self.variables if name not in covariates}
        respelt = dict(covariates)
        for typed in covariates.keys() - self.available:
            if meant := missing.get(typed.strip().casefold()):
                warn(f"{typed!r} is not {meant!r}, but was taken for it. Rename it.", DataWarning)
                respelt[meant] = covariates[typed]
        return respelt

    def encode(self, covariates: dict[str, Floats], frequencies: np.ndarray) -> tuple[Grouping, np.ndarray]:
        """Each row's group as a number. It is NaN for a row that does not count and is in none of the groups."""
        import pandas as pd

        wanted = frequencies > 0
        if self.is_learnt:
            covariates = self._respelt(covariates)
            if not covariates.keys() >= set(self.variables):
                return self, np.full(wanted.shape, float(UNNAMED))
        columns = [pd.Series(comparable_labels(one.ravel()), dtype=object) for one in self._columns(covariates, wanted)]
        is_missing = np.logical_or.reduce([column.isna() for column in columns])
        # A colon within a label must not make two combinations alike.
        escaped = (column.astype(str).str.replace(":", "::", regex=False) for column in columns)
        given = (
            columns[0].to_numpy()
            if len(columns) == 1
            else np.array([*map(":".join, zip(*escaped, strict=True))], object)
        )
        labels = tuple(pd.unique(given[np.ravel(wanted) & ~is_missing])) if self.labels is None else self.labels
        if len(labels) < 2:
            raise ModelError(f"(1|{self.name}) needs at least two groups. Take it out of the formula.")
        numbers = pd.Index(labels, dtype=object).get_indexer(given).astype(float)
        is_known = numbers >= 0
        is_new = ~is_known & ~is_missing
        numbers[is_new] = (
            UNNAMED - 1.0 - (pd.util.hash_array(given[is_new].astype(str).astype(object)) >> _BITS_DROPPED)
        )
        numbers[is_missing] = UNNAMED
        numbers[~is_known & ~np.ravel(wanted)] = np.nan
        learnt = self if self.is_learnt else Grouping(self.variables, labels, frozenset(covariates))
        return learnt, numbers.reshape(wanted.shape)
