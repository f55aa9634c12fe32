"""The exact maximum when undecided trials are each known to lie in some group of categories (section 7)."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln, xlogy

from circjax.errors import DataError
from circjax.observed_range.completions import loglik_from_cost, maximise_free
from circjax.observed_range.log_series import log_sum

# How many trials are known only to lie in each set of categories.
Groups = dict[frozenset[int], int]

_MAX_COMPLETIONS = 1_000_000
_MAX_TRIALS = 5_000
_MAX_SWEEPS = 500
_LOGIT_BOUND = 35.0


def log_multinomial(counts: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The log multinomial probability of the counts on the last axis."""
    return gammaln(counts.sum(axis=-1) + 1) + (xlogy(counts, p) - gammaln(counts + 1)).sum(axis=-1)


def maximise_grouped(counts: np.ndarray, groups: Groups) -> tuple[np.ndarray, float]:
    """The probabilities that maximise the chance of a possible table of true counts, and its log.

    Categories that no group links have known totals, so each linked set is a problem of its own.
    """
    linked = [frozenset([m]) for m in range(len(counts))]
    for group in groups:
        linked = [part for part in linked if not part & group] + [
            group.union(*(part for part in linked if part & group))
        ]
    probabilities = np.zeros(len(counts))
    totals = []
    loglik = 0.0
    for part in linked:
        members = sorted(part)
        own = {frozenset(map(members.index, group)): u for group, u in groups.items() if group <= part}
        if len(own) > 1:
            within, own_loglik = _maximise_listed(_list_completions(counts[members], own))
        else:
            within, cost = maximise_free(counts[members], sum(own.values()))
            own_loglik = loglik_from_cost(cost)
        totals.append(counts[members].sum() + sum(own.values()))
        probabilities[members] = within * totals[-1]
        loglik += own_loglik
    trials = sum(totals)
    return probabilities / trials, loglik + float(log_multinomial(np.array(totals), np.array(totals) / trials))


def most_undecided(groups: Groups, categories: int) -> np.ndarray:
    """`u_m`: how many of the undecided trials could be of each category."""
    return np.array([sum(u for group, u in groups.items() if m in group) for m in range(categories)])


def _list_completions(counts: np.ndarray, groups: Groups) -> np.ndarray:
    """Every possible table of true counts, once each however many ways it can arise."""
    most = most_undecided(groups, len(counts))
    undecided = sum(groups.values())
    implied = int(most.argmax())
    shape = [1 if m == implied else int(u) + 1 for m, u in enumerate(most)]
    if math.prod(shape) > _MAX_COMPLETIONS or undecided > _MAX_TRIALS:
        raise DataError(
            f"The overlapping groups in undecided hold {undecided:,} trials and allow up to "
            f"{math.prod(shape):,} completions. The limits are {_MAX_TRIALS:,} and {_MAX_COMPLETIONS:,}. "
            "Use method='normalised'."
        )
    reached = np.zeros(shape, bool)
    reached.flat[0] = True
    for group, trials in groups.items():
        for _ in range(trials):
            moves = [reached if m == implied else np.roll(reached, 1, axis=m) for m in group]
            reached = np.logical_or.reduce(moves)
    extra = np.argwhere(reached)
    extra[:, implied] = undecided - extra.sum(axis=1)
    return counts + extra


def _maximise_listed(tables: np.ndarray) -> tuple[np.ndarray, float]:
    """Share each pair of categories' probability in the best way, in turn, until nothing moves.

    Moving probability from `j` to `i` changes the likelihood only through the tables from which one trial
    cannot move between them. Comparing those two edges stays accurate where the likelihood itself is flat.
    """
    extra = tables - tables.min(axis=0) + 1
    keys = np.ravel_multi_index(extra.T, extra.max(axis=0) + 2)
    strides = np.append(np.cumprod((extra.max(axis=0) + 2)[:0:-1])[::-1], 1)
    edges = {}
    for i, j in itertools.permutations(range(tables.shape[1]), 2):
        edge = tables[~np.isin(keys - strides[i] + strides[j], keys) & (tables[:, i] > 0)]
        edge[:, i] -= 1
        edges[i, j] = edge, -gammaln(edge + 1).sum(axis=1)
    log_p = np.log(tables.mean(axis=0) / tables[0].sum())

    def split(logit: float, i: int, j: int) -> np.ndarray:
        moved = log_p.copy()
        moved[[i, j]] = np.logaddexp(log_p[i], log_p[j]) - np.logaddexp(0, [-logit, logit])
        return moved

    def gain(logit: float, i: int, j: int) -> float:
        moved = split(logit, i, j)
        inward, outward = (log_sum(edge @ moved + scale) for edge, scale in (edges[i, j], edges[j, i]))
        return 0.0 if inward == outward else inward - outward

    for _ in range(_MAX_SWEEPS):
        previous = np.exp(log_p)
        for i, j in itertools.combinations(range(len(log_p)), 2):
            low, high = gain(-_LOGIT_BOUND, i, j), gain(_LOGIT_BOUND, i, j)
            if low > 0 > high:
                log_p = split(brentq(gain, -_LOGIT_BOUND, _LOGIT_BOUND, args=(i, j)), i, j)
            elif low or high:
                log_p = split(_LOGIT_BOUND if low > 0 else -_LOGIT_BOUND, i, j)
        if np.abs(np.exp(log_p) - previous).max() < 1e-11:
            break
    else:
        raise DataError("The search for the exact maximum did not settle. Use method='normalised'.")
    p = np.where(log_p < 5 - _LOGIT_BOUND, 0.0, np.exp(log_p))
    p /= p.sum()
    return p, min(log_sum(log_multinomial(tables, p)), 0.0)
