"""Summaries of one quantity over replicates, each with its Monte Carlo error."""

from __future__ import annotations

import numpy as np

from circjax.numerics.angles import resultant, signed, wrap
from circjax.solver.status import Status
from circjax.units import Unit

SIGNIFICANCE = 0.05
MEASURES = (
    *("mean", "bias", "sd", "circular_variance", "mean_deviation", "max_deviation", "rmse"),
    *("low", "high", "coverage", "rejection_rate"),
)
COLUMNS = ("replicates", "failed", "statuses", "truth", *(f"{m}{suffix}" for m in MEASURES for suffix in ("", "_mcse")))


def _mean(values: np.ndarray) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _root_mean(squares: np.ndarray) -> tuple[float, float]:
    mean, error = _mean(squares)
    return np.sqrt(mean), error / (2 * np.sqrt(mean)) if mean else 0.0


def _quantile(values: np.ndarray, level: float) -> tuple[float, float]:
    """The error is half the distance between the order statistics one binomial standard error either side."""
    reach = np.sqrt(level * (1 - level) / len(values))
    below, at, above = np.quantile(values, np.clip([level - reach, level, level + reach], 0, 1))
    return at, (above - below) / 2


def _maximum(values: np.ndarray) -> tuple[float, float]:
    """The error is the bootstrap's, worked out exactly; for a maximum it is only a rough guide."""
    count = len(values)
    kept = min(len(values), 40)
    top = np.sort(np.partition(values, count - kept)[-kept:])
    chances = np.diff((np.arange(count - kept, count + 1) / count) ** count)
    return top[-1], np.sqrt(chances @ (top - chances @ top) ** 2)


def summarize(
    values: np.ndarray,
    status: np.ndarray,
    interval: tuple[np.ndarray, np.ndarray] | None,
    truth: float | None,
    unit: Unit | None,
    is_test: bool,
    is_earlier: np.ndarray | bool = False,
) -> dict[str, object]:
    """A row of `summary.csv`. `unit` is given for a direction, whose errors are taken the short way round.

    Estimates on a boundary are summarised with the rest. Every other unconverged replicate is counted as failed.
    `is_earlier` marks the intervals of an earlier release, which are never mixed with this one's in a coverage.
    """
    usable = (status <= Status.BOUNDARY) & np.isfinite(values)
    codes, counts = np.unique(status[status != Status.CONVERGED], return_counts=True)
    statuses = [f"{Status(int(code)).name} {count}" for code, count in zip(codes, counts, strict=True)]
    counted = usable & np.logical_not(is_earlier)
    if interval is not None and np.any(is_earlier):
        if counted.sum() < 2:
            counted = usable & is_earlier
            statuses.append("coverage of an earlier release's intervals")
        else:
            statuses.append(f"coverage of this release's {counted.sum()} intervals alone")
    row: dict[str, object] = {
        "replicates": len(values),
        "failed": int((~usable).sum()),
        "statuses": "; ".join(statuses),
        "truth": truth,
    }
    values = values[usable]
    found = {}
    if len(values) < 2:
        return row
    if unit is None:
        found["mean"] = _mean(values)
        centre = values.mean()
    else:
        direction, length = resultant(unit.to_radians(values))
        centre = (
            unit.from_radians(direction)
            if truth is None
            else truth + signed(unit.from_radians(direction) - truth, unit.period)
        )
        values = centre + signed(values - centre, unit.period)
        offsets = unit.to_radians(values - centre)
        found["mean"] = centre, unit.from_radians(_mean(np.sin(offsets))[1] / max(length, 1e-300))
        found["circular_variance"] = _mean(1 - np.cos(offsets))
    found |= {
        "sd": _root_mean((values - centre) ** 2),
        "low": _quantile(values, 0.025),
        "high": _quantile(values, 0.975),
    }
    if is_test:
        found["rejection_rate"] = _mean(values <= SIGNIFICANCE)
    if truth is not None:
        errors = np.abs(values - truth if unit is None else signed(values - truth, unit.period))
        found |= {"bias": (centre - truth, found["mean"][1]), "mean_deviation": _mean(errors)}
        found |= {"max_deviation": _maximum(errors), "rmse": _root_mean(errors**2)}
        if interval is not None and counted.sum() > 1:
            low, high = (end[counted] for end in interval)
            if unit is None:
                found["coverage"] = _mean((low <= truth) & (truth <= high))
            else:
                within = wrap(truth - low, unit.period) <= wrap(high - low, unit.period)
                found["coverage"] = _mean(within | (high - low >= unit.period))
    return row | {
        f"{name}{suffix}": float(v)
        for name, pair in found.items()
        for suffix, v in zip(("", "_mcse"), pair, strict=True)
    }
