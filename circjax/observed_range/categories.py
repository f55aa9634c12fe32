"""Multinomial probabilities from trials of which some are undecided (section 7)."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import brentq

from circjax.errors import DataError, FitWarning, suggest, warn
from circjax.observed_range.binomial import closed_form
from circjax.observed_range.groups import Groups, log_multinomial, maximise_grouped, most_undecided
from circjax.observed_range.inputs import read_counts, read_numbers, require

_METHODS = ("exact", "normalised")


@dataclasses.dataclass(frozen=True, eq=False)
class Multinomial:
    """Estimates for each category."""

    probabilities: np.ndarray
    observation_probabilities: np.ndarray
    """The chance that a trial of each category is decided: as given, or else estimated (section 8)."""
    loglik: float
    """The log of the maximised likelihood. NaN for the normalised method, which maximises none."""


def multinomial(
    counts: Any, undecided: Any = 0, *, method: str = "exact", observation_probabilities: Any = None
) -> Multinomial:
    """The probabilities of several categories, when some trials could be of more than one (section 7).

    Args:
        counts: The trials known to be of each category.
        undecided: The number of trials that could be of any category. For partial censoring, a mapping from
            groups of categories, counted from 0, to numbers of trials: `{(0, 1): 4, (1, 2): 3}`.
        method: `"exact"` maximises the chance that the true counts are among those possible. `"normalised"`
            applies `proportion` to each category against the rest, and scales the results to add up to 1.
        observation_probabilities: The known chance that a trial of each category is decided, with None or
            NaN where it is unknown. The likelihood is then that of the counts as they were seen.

    >>> multinomial([3, 5], 2).probabilities.round(4)
    array([0.3971, 0.6029])
    """
    counts = read_counts(counts, "counts")
    if counts.ndim != 1 or len(counts) < 2:
        raise DataError(f"counts has shape {counts.shape}. Give one count for each of two or more categories.")
    if method not in _METHODS:
        raise DataError(f"Unknown method {method!r}. {suggest(method, _METHODS)}")
    groups = _read_groups(undecided, len(counts))
    trials = int(counts.sum()) + sum(groups.values())
    if trials == 0:
        raise DataError("counts and undecided are all 0. Give at least one trial.")
    if observation_probabilities is not None:
        if method != "exact" or any(len(group) < len(counts) for group in groups):
            raise DataError(
                "observation_probabilities needs method='exact', and undecided trials that could be of any "
                "category. Give undecided as one number, or leave the probabilities out."
            )
        return _with_mechanism(counts, trials, _read_mechanism(observation_probabilities, counts, trials))
    if method == "exact":
        p, loglik = maximise_grouped(counts, groups)
    else:
        most = most_undecided(groups, len(counts))
        p = closed_form(counts, trials - counts - most, most)
        loglik = np.nan
        if not p.any():
            raise DataError("The normalised method gives every category 0 here. Use method='exact'.")
        p /= p.sum()
    return Multinomial(p, estimate_mechanism(counts, trials, p), loglik)


def estimate_mechanism(counts: np.ndarray, trials: Any, p: np.ndarray) -> np.ndarray:
    """`q = c / (N p)` (section 8), at most 1, and NaN for a category of probability 0."""
    return np.minimum(counts / np.where(p > 0, trials * p, np.nan), 1.0)


def log_probability_seen(counts: np.ndarray, undecided: int, seen: np.ndarray) -> float:
    """`log[N! / (prod c_m! u!) prod alpha_m^c_m (1 - sum alpha)^u]`, where `seen` is `alpha = p q`."""
    return float(log_multinomial(np.append(counts, undecided), np.append(seen, max(1 - seen.sum(), 0.0))))


def _with_mechanism(counts: np.ndarray, trials: int, q: np.ndarray) -> Multinomial:
    """The maximum when `q` is known, wholly or in part.

    A category of unknown `q` splits into a part that is always seen and a part that never is. The parts
    never seen act as one more category, which makes this the problem with every `q` known.
    """
    unknown = np.isnan(q)
    filled = np.where(unknown, 1.0, q)
    if unknown.any():
        p = _maximise_known(np.append(counts, 0), trials, np.append(filled, 0.0))
        p, hidden = p[:-1], p[-1]
    else:
        p = _maximise_known(counts, trials, q)
        hidden = 0.0
    loglik = log_probability_seen(counts, trials - counts.sum(), p * filled)
    if hidden > 0:
        shares = counts[unknown] if counts[unknown].any() else np.ones(unknown.sum())
        p[unknown] += hidden * shares / shares.sum()
        if unknown.sum() > 1:
            warn(
                f"The data cannot divide a probability of {hidden:.3g} among the categories whose "
                "observation probabilities are unknown, so these were taken as equal. Give all but one.",
                FitWarning,
            )
    return Multinomial(p, np.where(unknown, estimate_mechanism(counts, trials, p), q), loglik)


def _maximise_known(counts: np.ndarray, trials: int, q: np.ndarray) -> np.ndarray:
    """The maximum of `prod (p_m q_m)^c_m [sum (1 - q_m) p_m]^u`. The paper prints `c_1` for `c_m`.

    Lagrange's condition is `p_m = c_m / (N - t (1 - q_m))`, with one `t` that makes them add up to 1. A
    category never seen bounds `t` by `N / (1 - q_m)`, and takes what is left if that bound is reached.
    """
    seen = counts > 0
    missed = 1 - q
    if counts.sum() == trials:
        return counts / trials

    def solution(t: float) -> np.ndarray:
        return counts / np.where(seen, trials - t * missed, 1.0)

    # Beyond this, one category would have a probability above 1, or one never seen should have some.
    bound = np.min((trials - counts)[missed > 0] / missed[missed > 0])
    p = solution(bound)
    if p.sum() > 1:
        p = solution(brentq(lambda t: solution(t).sum() - 1, 0, bound))
    elif p.sum() < 1 - 1e-12:
        takers = ~seen & (missed == missed.max())
        p[takers] = (1 - p.sum()) / takers.sum()
        if takers.sum() > 1:
            warn(
                "Several categories that were never seen explain the undecided trials equally well, and "
                "share their probability equally. Merge them for a unique answer.",
                FitWarning,
            )
    return p / p.sum()


def _read_groups(undecided: Any, categories: int) -> Groups:
    everything = range(categories)
    groups: Groups = {}
    for key, value in undecided.items() if isinstance(undecided, Mapping) else [(everything, undecided)]:
        name = "undecided" if key is everything else f"undecided[{key!r}]"
        trials = read_counts(value, name)
        if trials.ndim:
            raise DataError(f"{name} must be one number. For partial censoring, give {{(0, 1): 4, (1, 2): 3}}.")
        if not np.iterable(key) or len(set(key)) < 2 or not set(key) <= set(everything):
            raise DataError(f"{name} is not a group. Name two or more categories, from 0 to {categories - 1}.")
        if trials:
            group = frozenset(map(int, key))
            groups[group] = groups.get(group, 0) + int(trials)
    return groups


def _read_mechanism(values: Any, counts: np.ndarray, trials: int) -> np.ndarray:
    name = "observation_probabilities"
    q = read_numbers(values, name)
    if q.shape != counts.shape:
        raise DataError(f"{name} has shape {q.shape}. Give one for each of the {len(counts)} categories.")
    require(~((q < 0) | (q > 1)), q, name, "Give a probability from 0 to 1, or None if it is unknown.")
    require((q != 0) | (counts == 0), q, name, "But that category was seen: give a positive probability.")
    if (q == 1).all() and trials > counts.sum():
        raise DataError(f"{name} are all 1, yet some trials are undecided. Lower one, or give None for it.")
    return q
