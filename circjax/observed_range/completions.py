"""The likelihood of counts whose undecided trials could be of any category, and its maximum (section 7).

    L(p) = P(n_m >= c_m for every m),  with n multinomial on N = sum(c) + u trials

The sum over all completions `n` is one coefficient of a product of Poisson series, one a category. With
many undecided trials `L` is 1 to machine precision over a wide plateau. So the maximum is found from the
event's edges, and `L` is held as its cost `log(-log L)`, which still tells such points apart.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize, root
from scipy.special import gammaln

from circjax.observed_range.binomial import closed_form
from circjax.observed_range.log_series import ONE, coefficient, log_sum, multiply, top_coefficients

# Log probabilities, with one array for each distribution that is being estimated.
Logs = Sequence[np.ndarray]


class Completions:
    """The event that the true counts are at least `counts`. Its methods take log probabilities."""

    def __init__(self, counts: np.ndarray, undecided: int) -> None:
        self.counts = counts
        self.undecided = int(undecided)
        self.trials = int(counts.sum()) + self.undecided
        with np.errstate(divide="ignore"):
            self._log_counts, self._log_trials = np.log(counts), np.log(self.trials)
        # Independent Poisson counts, given their total, are multinomial.
        self._log_total = _log_poisson(self.trials, self._log_trials)

    def evaluate(self, log_p: np.ndarray) -> tuple[float, np.ndarray]:
        """`log L`, to an absolute rounding error, and the log of each pull `c_m P(n_m = c_m and the event)`.

        The derivative of `L` in `log p_m` is that pull, plus a multiple of `p_m` that is the same for all
        categories and would swamp it. So at the maximum, `p` is proportional to the pulls.
        """
        series = _log_poisson(self.counts[:, None] + np.arange(self.undecided + 1), log_p[:, None] + self._log_trials)
        whole, others = top_coefficients(series)
        return whole - self._log_total, self._log_counts + series[:, 0] + others - self._log_total

    def cost(self, log_p: np.ndarray) -> float:
        """`log(-log L)`, to a relative rounding error."""
        if len(log_p) == 1 or not self.counts.any():
            return -np.inf
        loglik = self.evaluate(log_p)[0]
        if loglik < -0.01:
            return float(np.log(-loglik))
        log_miss = self._log_miss(log_p)
        return log_miss if log_miss < -40 else float(np.log(-np.log1p(-np.exp(log_miss))))

    def _log_miss(self, log_p: np.ndarray) -> float:
        """`log(1 - L)`, summed over which category is the first to fall short of its count."""
        log_means = log_p + self._log_trials
        left = self.trials
        met = ONE
        terms = []
        for m, count in enumerate(self.counts):
            own = _log_poisson(np.arange(left + 1), log_means[m])
            later = log_means[m + 1 :]
            if count and later.size:
                rest = _log_poisson(np.arange(left + 1), log_sum(later))
                terms.append(coefficient(multiply(met, own[:count], left), rest, left))
            elif count:
                terms.append(coefficient(met, own[:count], left))
            if later.size:
                left -= count
                met = multiply(met, own[count:], left)
        return log_sum(np.array(terms)) - self._log_total


def _log_poisson(count: np.ndarray | int, log_mean: np.ndarray | float) -> np.ndarray:
    return count * log_mean - np.exp(log_mean) - gammaln(count + 1)


def loglik_from_cost(cost: float) -> float:
    return 0.0 - float(np.exp(cost))


def maximise_free(counts: np.ndarray, undecided: int) -> tuple[np.ndarray, float]:
    """The probabilities that maximise `L`, and their cost. If no trial was decided, they are equal."""
    seen = counts > 0
    if not seen.any():
        return np.full(len(counts), 1 / len(counts)), -np.inf
    # The event asks nothing of a category never seen, so any probability given to it is wasted.
    event = Completions(counts[seen], undecided)
    probabilities = np.zeros(len(counts))
    p = closed_form(counts[seen], counts.sum() - counts[seen], undecided)
    log_p = np.log(p / p.sum())
    if undecided and seen.sum() > 2:
        (log_p,) = maximise([event], [log_p], lambda logs: logs[0], lambda pull: [pull])
    probabilities[seen] = np.exp(log_p)
    return probabilities, event.cost(log_p)


def maximise(
    events: Sequence[Completions],
    start: Logs,
    cells: Callable[[Logs], np.ndarray],
    margins: Callable[[np.ndarray], Logs],
) -> Logs:
    """Maximise the product of the events' likelihoods, all at the same cell probabilities.

    `L` is a Dirichlet distribution function, hence log-concave in `log p`: a stationary point is the maximum.

    Args:
        events: Independent sets of trials.
        start: The distributions to estimate, none with a probability of 0 at the maximum.
        cells: From those distributions to the log probabilities of the cells, each a product of them.
        margins: From logs of one number a cell, to the logs of their sums for each distribution's entries.
    """
    stops = list(itertools.accumulate(len(log_p) - 1 for log_p in start))
    if stops[-1] == 0:
        return start

    def unpack(logits: np.ndarray) -> Logs:
        parts = [np.append(logits[first:stop], 0.0) for first, stop in itertools.pairwise([0, *stops])]
        return [part - log_sum(part) for part in parts]

    def pulls(logs: Logs) -> Logs:
        each = [event.evaluate(cells(logs)) for event in events]
        return margins(np.logaddexp.reduce([log_pull - loglik for loglik, log_pull in each]))

    def imbalance(logits: np.ndarray) -> np.ndarray:
        return _logits(pulls(unpack(logits))) - logits

    def cost_and_gradient(logits: np.ndarray) -> tuple[float, np.ndarray]:
        logs = unpack(logits)
        cost = log_sum(np.array([event.cost(cells(logs)) for event in events]))
        shares = [np.exp(pull - cost) for pull in pulls(logs)]
        slopes = [np.exp(log_p) * share.sum() - share for log_p, share in zip(logs, shares, strict=True)]
        return cost, np.concatenate([slope[:-1] for slope in slopes])

    def balance(logits: np.ndarray) -> np.ndarray | None:
        # The solver scales its steps by the size of the unknowns, so they are kept away from 0.
        found = root(lambda shifted: imbalance(shifted - 1 + logits), np.ones(len(logits)), tol=1e-11)
        return found.x - 1 + logits if np.abs(found.fun).max() < 1e-6 else None

    logits = balance(_logits(start))
    if logits is None:
        # Descent cannot fail on a function with one minimum, but it is slower and keeps half the digits.
        rough = minimize(cost_and_gradient, _logits(start), jac=True, method="BFGS", tol=1e-9).x
        logits = balance(rough)
        return unpack(rough if logits is None else logits)
    return unpack(logits)


def _logits(logs: Logs) -> np.ndarray:
    return np.concatenate([log_p[:-1] - log_p[-1] for log_p in logs])
