"""Null distributions by random signs and by permutation, in batches of bounded memory."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse, special

from circjax.data.resampling import check_count
from circjax.data.simulated_nulls import simulated_null
from circjax.errors import DataError
from circjax.hypotheses.classical.records import RecordedRows

REPLICATES = 1999
_NUMBERS_AT_ONCE = 500_000
_FEW_CLUSTERS = 8
# A mean of small chances is taken for a p-value if it is the work of at least so many draws.
_DRAWS_THAT_COUNT = 3
# NumPy's limit for hypergeometric draws.
_MOST_PERMUTED = 10**9


@dataclasses.dataclass
class Simulation:
    """A seeded source of replicates."""

    replicates: int
    seed: int

    def __post_init__(self) -> None:
        check_count("replicates", self.replicates)
        check_count("seed", self.seed, 0)
        self.generator = np.random.default_rng(self.seed)

    def batches(self, size: int) -> Iterator[int]:
        """Counts of replicates, each of which needs about `size` numbers."""
        batch = max(1, _NUMBERS_AT_ONCE // size)
        for done in range(0, self.replicates, batch):
            yield min(batch, self.replicates - done)

    def tail(
        self,
        observed: float,
        draw: Callable[[int], np.ndarray],
        size: int,
        what: str,
        dof: float = np.inf,
        power: int = 2,
    ) -> tuple[float, str]:
        """The p-value, in which the data count as one more replicate, and its reference.

        Args:
            dof: That of the dispersion, if the draws rest on an estimate of it. Each then counts with its chance of
                reaching `observed` once it is divided by that estimate's error, as in Student's t.
            power: The statistic grows as this power of the noise.
        """
        draws = map(draw, self.batches(size))
        if np.isfinite(dof):
            ratios = np.maximum(np.concatenate(list(draws)), 0.0) / max(observed, 1e-100)
            chances = special.chdtr(dof, dof * np.minimum(ratios, 1e50) ** (2 / power))
            what = f"{what}, with a dispersion on {dof:.0f} df"
            is_reached = chances.sum() > 1 or chances.sum() > _DRAWS_THAT_COUNT * chances.max()
            p_value = float(chances.mean()) if is_reached else 1 / (1 + self.replicates)
        else:
            null = simulated_null(draws, observed - 1e-7 * abs(observed) - 1e-12)
            p_value = null.p_value
            is_reached = bool(null.reached)
        floor = "" if is_reached else "; none was as extreme, so p is the least that they can give"
        return p_value, f"{self.replicates:,} {what}{floor}"

    def signs(self, weight: np.ndarray, cluster: np.ndarray, dispersion: np.ndarray, count: int) -> np.ndarray:
        """Each row's weight with a random sign on each cluster, or else on each of its units: (rows, count).

        A unit is an event, or a row with a sampling weight. The variance is `dispersion` times the weight.
        """
        if cluster.max() >= 0:
            return weight[:, None] * self.generator.choice([-1.0, 1.0], (cluster.max() + 1, count))[cluster]
        units = np.maximum(np.ceil(weight / dispersion - 1e-6), 1).astype(np.int64)[:, None]
        heads = self.generator.integers(2, size=(len(weight), count))
        several = units[:, 0] > 1
        heads[several] = self.generator.binomial(units[several], 0.5, (several.sum(), count))
        return (2 * heads - units) * np.sqrt((weight * dispersion)[:, None] / units)

    def dealt(self, table: np.ndarray, count: int) -> np.ndarray:
        """Tables of groups by kinds of unit, with the margins of `table`: (count, groups, kinds)."""
        sizes = table.sum(axis=1)
        stock = table.sum(axis=0)
        if stock.sum() <= dealing_size(table):
            groups = np.tile(np.repeat(np.arange(len(sizes)), sizes), (count, 1))
            slots = self.generator.permuted(groups, axis=1) + len(sizes) * np.arange(count)[:, None]
            places = slots * len(stock) + np.repeat(np.arange(len(stock)), stock)
            return np.bincount(places.ravel(), minlength=count * table.size).reshape(count, *table.shape)
        tables = np.zeros((count, *table.shape), np.int64)
        for one in tables:
            for group, size in enumerate(sizes):
                one[group] = self.generator.multivariate_hypergeometric(stock - one.sum(axis=0), size)
        return tables


def dealing_size(table: np.ndarray) -> int:
    """Up to this many units are shuffled one by one."""
    return int(max(table.size, min(table.sum(), 200 + 5 * table.size)))


def can_be_dealt(weight: np.ndarray) -> bool:
    """Whether the weights are whole, and few enough to be permuted."""
    return bool(np.abs(weight - np.round(weight)).max() < 1e-9 and weight.sum() < _MOST_PERMUTED)


def sign_changes(cluster: np.ndarray) -> str:
    """What `Simulation.signs` does, in words."""
    count = int(cluster.max()) + 1
    if count == 1:
        raise DataError(
            "All rows are in one cluster, so nothing shows how clusters vary. Give more clusters, or leave clusters= "
            "out if the question is about this one alone."
        )
    few = f", too few for p to fall far below {0.5 ** (count - 1):.2g}" if count < _FEW_CLUSTERS else ""
    return f"sign changes of {count:,} whole clusters{few}" if count else "sign changes of the rows' scores"


def permutable(records: RecordedRows, kind: np.ndarray) -> tuple[np.ndarray, sparse.csr_array, str] | None:
    """What may change groups: a table of groups by units, the weight of each `kind` of row in a unit, and their name.

    None if clusters span groups, or if rows would have to move and their weights are no counts.
    """
    weight = records.weight
    group = records.group
    cluster = records.cluster
    if cluster.max() >= 0:
        table = np.zeros((group.max() + 1, cluster.max() + 1), np.int64)
        table[group, cluster] = 1
        if table.sum(axis=0).max() > 1:
            return None
        return table, sparse.csr_array((weight, (cluster, kind))), f"permutations of {table.shape[1]:,} whole clusters"
    if not (records.are_events and can_be_dealt(weight)):
        return None
    table = np.zeros((group.max() + 1, kind.max() + 1), np.int64)
    np.add.at(table, (group, kind), np.round(weight).astype(np.int64))
    return table, sparse.eye_array(table.shape[1], format="csr"), "permutations"
