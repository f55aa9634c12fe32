"""Where a smooth curve has a deep trough, as in hours without a single event.

The likelihood is lopsided there. The log density can fall without limit, but cannot rise far before events would have
been seen. The normal approximation has only the curvature at the estimate, which is next to none, so its draws grow
peaks in the empty hours. Both functions here put the missing wall back, from the events that the curve expects.
"""

from __future__ import annotations

import numpy as np
from scipy.special import gammaincinv

from circjax.numerics.angles import TAU

# Up to this rise in the log density, a factor of e, the normal approximation is left to itself.
_TRUSTED_RISE = 1.0
_MOST_STEPS, _MOST_HALVINGS, _CLOSE_ENOUGH = 60, 30, 1e-3
# A trough is out of sight if the lowest eighth of the cycle expects fewer events than this, since none at all would
# then be no surprise at 5%; and if it is this far below the mean, since a sparse flat curve has no trough to lose.
_QUIETEST, _FEWEST_EVENTS, _DEEP = 1 / 8, 3.0, 0.2


def quantile_wave(seen: np.ndarray) -> np.ndarray:
    """exp(2 pi i F) at each point of a grid on the last axis, where `seen` are the points' shares of the events.

    Its mean over n independent exact values has a variance of 1 / n, whatever the curve. So one over the variance of
    its fitted mean is what the data are worth in such values, after censoring, clusters and covariates.
    """
    return np.exp(1j * TAU * (np.cumsum(seen, axis=-1) - seen / 2))


def _wall(rise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What exp(rise) has beyond its parabola at the trusted rise, with its first two derivatives."""
    past = np.clip(rise - _TRUSTED_RISE, 0.0, 200.0)
    bend = np.exp(_TRUSTED_RISE) * np.expm1(past)
    slope = bend - np.exp(_TRUSTED_RISE) * past
    return slope - np.exp(_TRUSTED_RISE) * past**2 / 2, slope, bend


def restrained(normal: np.ndarray, slopes: np.ndarray, seen: np.ndarray, weight: float) -> np.ndarray:
    """Standard normal draws, each moved from z0 to the minimum of |z - z0|^2 / 2 + sum of m(t) wall(z . slopes(t)).

    The sum is the part of a Poisson log-likelihood with means m(t) that the normal approximation leaves out.

    Args:
        normal: Of shape (draws, axes).
        slopes: The derivatives of one curve's log density along those axes, of shape (axes, points).
        seen: Each point's share of that curve's events.
        weight: The total weight of the data, which is the most that they can be worth.
    """
    slopes = slopes - (slopes @ seen)[:, None]
    worth = min(1 / max(np.sum(np.abs(slopes @ (seen * quantile_wave(seen))) ** 2), 1e-300), weight)
    expected = worth * seen
    # One curve has only a few dozen of the axes.
    basis, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    basis = basis[:, sizes > 1e-4 * sizes.max()]
    target = normal @ basis
    slopes = basis.T @ slopes
    outer = (slopes[:, None] * slopes).reshape(-1, len(seen)).T

    def cost(place: np.ndarray, goal: np.ndarray) -> np.ndarray:
        return ((place - goal) ** 2).sum(axis=-1) / 2 + _wall(place @ slopes)[0] @ expected

    moving = np.flatnonzero(cost(target, target) > _CLOSE_ENOUGH)
    place = target.copy()
    # Newton's method would come down an exponential wall one unit at a time, so each draw starts at its foot.
    room = _TRUSTED_RISE + np.log1p(1 / np.maximum(expected, 1e-80))
    place[moving] /= np.maximum((target[moving] @ slopes / room).max(axis=-1, keepdims=True, initial=1.0), 1.0)
    for _ in range(_MOST_STEPS):
        if not len(moving):
            break
        here = place[moving]
        goal = target[moving]
        _, slope, bend = _wall(here @ slopes)
        gradient = here - goal + (expected * slope) @ slopes.T
        hessian = np.eye(len(slopes)) + ((expected * bend) @ outer).reshape(len(moving), len(slopes), -1)
        step, before = np.linalg.solve(hessian, gradient[..., None])[..., 0], cost(here, goal)
        gain = (gradient * step).sum(axis=-1)
        too_long = np.arange(len(moving))
        for _ in range(_MOST_HALVINGS):
            too_long = too_long[~(cost(here[too_long] - step[too_long], goal[too_long]) <= before[too_long])]
            if not len(too_long):
                break
            step[too_long] /= 2
        place[moving] = here - step
        moving = moving[gain > _CLOSE_ENOUGH]
    return normal + (place - target) @ basis.T


def unseen_trough(
    curve: np.ndarray, draws: np.ndarray, effort: np.ndarray, weight: float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Whether too few events are expected in a curve's trough to show that it is above 0; and its upper limit.

    The trough is no higher than the mean density over any set of hours. That has Poisson's upper limit, and the
    quietest hours, as many as give the lowest limit, are taken.

    Args:
        curve: Densities on a grid, of shape (..., points).
        draws: The same for each draw, on a leading axis.
        effort: At each point.
        weight: As for `restrained`.
    """
    total = (curve * effort).sum(axis=-1, keepdims=True)
    wave = quantile_wave(curve * effort / total)
    means = (draws * (effort * wave)).sum(axis=-1) / (draws @ effort)
    worth = np.minimum(1 / np.maximum(means.var(axis=0), 1e-300), weight)[..., None]

    order = np.argsort(curve, axis=-1)
    exposure = np.cumsum(effort[order], axis=-1) * worth / total
    events = np.cumsum(np.take_along_axis(curve * effort, order, axis=-1), axis=-1) * worth / total
    limits = gammaincinv(events + 1, (1 + level) / 2) / np.maximum(exposure, 1e-300)
    is_sparse = events[..., int(_QUIETEST * curve.shape[-1])] < _FEWEST_EVENTS
    return is_sparse & (curve.min(axis=-1) < _DEEP * curve.mean(axis=-1)), limits.min(axis=-1)
