"""Contingency tables with undecided trials, and a test of independence (section 8)."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from circjax.data.simulated_nulls import simulated_null
from circjax.errors import DataError
from circjax.observed_range.categories import estimate_mechanism, log_probability_seen
from circjax.observed_range.completions import Completions, Logs, loglik_from_cost, maximise, maximise_free
from circjax.observed_range.inputs import read_counts
from circjax.observed_range.log_series import log_sum

# Log-likelihoods, and statistics, that differ by less than these shares are equal.
_SAME_LOGLIK = 1e-10
_SAME_STATISTIC = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Contingency:
    """A fitted table. With fixed columns each column of probabilities adds up to 1; otherwise all do."""

    counts: np.ndarray
    undecided: np.ndarray
    probabilities: np.ndarray
    null_probabilities: np.ndarray
    """The estimates if rows and columns are independent."""
    observation_probabilities: np.ndarray
    """The estimated chance that a trial in each cell is decided."""
    loglik: float
    null_loglik: float
    statistic: float
    """Twice the log of the likelihood ratio."""
    p_value: float
    replicates: int

    def table_probability(self, counts: Any, undecided: Any = 0, *, null: bool = False) -> float:
        """The estimated chance of seeing this table in a repeat of the experiment (sections 8.1 to 8.3).

        A cell is seen with probability `alpha = c / N`. The null hypothesis changes that only where nothing
        was undecided, since elsewhere the unknown censoring can absorb it.
        """
        counts, undecided = _read_table(counts, undecided)
        if self.undecided.ndim and not undecided.any():
            undecided = np.zeros_like(self.undecided)
        if (counts.shape, undecided.shape) != (self.counts.shape, self.undecided.shape):
            raise DataError(
                f"Give counts of shape {self.counts.shape} and undecided of shape {self.undecided.shape}, "
                "as in the fitted table."
            )
        trials = _trials(self.counts, self.undecided)
        if (_trials(counts, undecided) != trials).any():
            raise DataError(
                f"counts and undecided add up to {_trials(counts, undecided)} trials, but the design fixes "
                f"{trials}. Give a table of the same size."
            )
        seen = np.where(null & (self.undecided == 0), self.null_probabilities, self.counts / trials)
        parts = zip(_experiments(counts, undecided), undecided.flat, _experiments(seen, undecided), strict=True)
        return math.exp(sum(log_probability_seen(*part) for part in parts))


def contingency(counts: Any, undecided: Any = 0, *, seed: int, replicates: int = 999) -> Contingency:
    """Fit an I by J table in which some trials are undecided, and test independence (section 8).

    The likelihood ratio is far from chi-squared, so it is compared with simulated tables that keep the
    margins of the decided trials. The level then holds if the chance of being decided is a row's factor times
    a column's: for example, if it depends on the column alone.

    Args:
        counts: The trials known to be in each cell.
        undecided: One number a column, if the column totals were fixed and only the row is unknown (examples
            1 and 2). A single number, if only the grand total was, and both are unknown (example 3).
        seed: For the simulation.
        replicates: The number of simulated tables.
    """
    counts, undecided = _read_table(counts, undecided)
    for name, value, least in (("seed", seed, 0), ("replicates", replicates, 1)):
        if not isinstance(value, int | np.integer) or value < least:
            raise DataError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    trials = _trials(counts, undecided)
    if not counts.any():
        raise DataError("counts are all 0, so there is nothing to compare. Give at least one decided trial.")
    if not trials.all():
        raise DataError(f"Column {trials.argmin()} of counts has no trials, decided or not. Leave it out.")
    fit = _fit(counts, undecided)
    tables = _shuffle(counts, replicates, np.random.default_rng(seed))
    tables, repeats = np.unique(tables, axis=0, return_counts=True)
    simulated = np.array([_fit(table, undecided).log_statistic for table in tables])
    null = simulated_null([np.repeat(simulated, repeats)], fit.log_statistic - _SAME_STATISTIC)
    return Contingency(
        counts=counts,
        undecided=undecided,
        probabilities=fit.probabilities,
        null_probabilities=fit.null_probabilities,
        observation_probabilities=estimate_mechanism(counts, trials, fit.probabilities),
        loglik=loglik_from_cost(fit.cost),
        null_loglik=loglik_from_cost(fit.null_cost),
        statistic=math.exp(fit.log_statistic),
        p_value=null.p_value,
        replicates=int(replicates),
    )


class _Fit(NamedTuple):
    probabilities: np.ndarray
    cost: float
    null_probabilities: np.ndarray
    null_cost: float

    @property
    def log_statistic(self) -> float:
        """Tables are ranked on this scale because, with many undecided trials, the statistic underflows."""
        if self.null_cost <= self.cost + _SAME_LOGLIK:
            return -math.inf
        return self.null_cost + math.log(-2 * math.expm1(self.cost - self.null_cost))


def _fit(counts: np.ndarray, undecided: np.ndarray) -> _Fit:
    probabilities = np.zeros(counts.shape)
    costs = []
    for part, u, out in zip(
        _experiments(counts, undecided), undecided.flat, _experiments(probabilities, undecided), strict=True
    ):
        # The order of the categories does not matter, so simulated tables share many of these fits.
        order = part.argsort()
        out[order], cost = _maximise_sorted(tuple(part[order].tolist()), int(u))
        costs.append(cost)
    null = _common_rows(counts, undecided) if undecided.ndim else _independent(counts, int(undecided))
    return _Fit(probabilities, log_sum(np.array(costs)), *null)


@functools.lru_cache(maxsize=4096)
def _maximise_sorted(counts: tuple[int, ...], undecided: int) -> tuple[np.ndarray, float]:
    return maximise_free(np.array(counts), undecided)


def _common_rows(counts: np.ndarray, undecided: np.ndarray) -> tuple[np.ndarray, float]:
    """The null of examples 1 and 2: `p_i1 = p_i2 = ...`. The paper misprints it as `p_11 = p_22`."""
    rows = counts.any(axis=1)
    events = [Completions(column, u) for column, u in zip(counts[rows].T, undecided, strict=True)]
    log_p = np.log(counts[rows].sum(axis=1) / counts.sum())
    if undecided.any():
        (log_p,) = maximise(events, [log_p], lambda logs: logs[0], lambda pull: [pull])
    probabilities = np.zeros(counts.shape)
    probabilities[rows] = np.exp(log_p)[:, None]
    return probabilities, log_sum(np.array([event.cost(log_p) for event in events]))


def _independent(counts: np.ndarray, undecided: int) -> tuple[np.ndarray, float]:
    """The null of example 3: `p_ij = r_i s_j`. The paper leaves out `s_j`, so its cells add up to 2."""
    used = np.ix_(counts.any(axis=1), counts.any(axis=0))
    table = counts[used]
    event = Completions(table.ravel(), undecided)

    def cells(logs: Logs) -> np.ndarray:
        return np.add.outer(*logs).ravel()

    def margins(log_pull: np.ndarray) -> Logs:
        return [np.logaddexp.reduce(log_pull.reshape(table.shape), axis=axis) for axis in (1, 0)]

    logs: Logs = [np.log(table.sum(axis=axis) / table.sum()) for axis in (1, 0)]
    if undecided:
        logs = maximise([event], logs, cells, margins)
    probabilities = np.zeros(counts.shape)
    probabilities[used] = np.exp(cells(logs)).reshape(table.shape)
    return probabilities, event.cost(cells(logs))


def _shuffle(counts: np.ndarray, replicates: int, rng: np.random.Generator) -> np.ndarray:
    """Tables simulated by dealing the decided trials' rows out to their columns at random."""
    tables = np.zeros((replicates, *counts.shape), np.int64)
    left = np.tile(counts.sum(axis=1), (replicates, 1))
    for j, total in enumerate(counts.sum(axis=0)):
        for i in range(len(counts)):
            wanted = total - tables[:, :i, j].sum(axis=1)
            tables[:, i, j] = rng.hypergeometric(left[:, i], left[:, i + 1 :].sum(axis=1), wanted)
        left -= tables[:, :, j]
    return tables


def _experiments(table: np.ndarray, undecided: np.ndarray) -> np.ndarray:
    """A view of the table with one row for each set of trials whose total was fixed."""
    return table.T if undecided.ndim else table.reshape(1, -1)


def _trials(counts: np.ndarray, undecided: np.ndarray) -> np.ndarray:
    return counts.sum(axis=0 if undecided.ndim else None) + undecided


def _read_table(counts: Any, undecided: Any) -> tuple[np.ndarray, np.ndarray]:
    counts = read_counts(counts, "counts")
    undecided = read_counts(undecided, "undecided")
    if counts.ndim != 2 or min(counts.shape) < 2:
        raise DataError(f"counts has shape {counts.shape}. Give a table of two or more rows and columns.")
    if undecided.shape not in ((), counts.shape[1:]):
        raise DataError(
            f"undecided has shape {undecided.shape}. Give one number for each of the {counts.shape[1]} "
            "columns if their totals were fixed (transpose for fixed rows), or else a single number."
        )
    return counts, undecided
