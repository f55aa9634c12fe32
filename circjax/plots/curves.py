"""Regression curves, profile likelihoods, posterior draws and study summaries."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri

from circjax.data.columns.pairing import in_order_of
from circjax.data.sample import Sample
from circjax.errors import DataError, suggest
from circjax.numerics.angles import resultant, signed
from circjax.plots.frames import ACCENT, DATA, MODEL, in_words, label_axis, new_axes, plain
from circjax.plots.layers import CURVE_WIDTH, NEXT_COLOR, curves_on, legend, pick_color, pick_label
from circjax.plots.records import SINGLE_ROWS, evenly_chosen
from circjax.units import UnitLike, as_unit

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def regression(
    x: Any,
    response: Sample,
    at: Any,
    curve: Any,
    ax: Axes | None = None,
    *,
    band: tuple[Any, Any] | None = None,
    x_unit: UnitLike | None = None,
    x_label: str | None = None,
    label: str = "fitted direction",
    color: Any = NEXT_COLOR,
) -> Axes:
    """A circular response against a covariate, with a curve that leaves at one edge and returns at the other.

    Args:
        x: The covariate, for each row of `response`. Up to 2,000 rows are drawn.
        at, curve: The curve, with directions in the response's unit.
        band: Arcs around the curve, as (starts, ends).
        x_unit: The covariate's unit, if it is circular.
    """
    ax = new_axes(ax, size=(6.2, 5.4))
    period = response.period
    rows = evenly_chosen(response, 2000) if len(response) else np.zeros(0, int)
    x = in_order_of(response, x, ("response", "x"))
    x = np.asarray(x, float)[rows]
    shown = response[rows]
    curve = np.array(curve, float)
    known = np.isfinite(curve)
    curve[known] = np.unwrap(curve[known], period=period)
    color = pick_color(ax, color)
    label = plain(pick_label(ax, label))
    low = ax.get_ylim()[0] if curves_on(ax) else response.unit.lowest or _quiet_seam(shown)
    wide = shown.width > period / 16
    alpha = float(np.clip(8 / np.sqrt(max(len(rows), 1)), 0.2, 0.7))
    middles = low + (shown.midpoint[~wide] - low) % period
    ax.plot(x[~wide], middles, "o", ms=4, color=color, alpha=alpha, mew=0, gid=SINGLE_ROWS)
    for shift in period * np.arange(-2, 1):
        starts = shown.start[wide] + shift
        ends = starts + np.minimum(shown.width[wide], period)
        ax.vlines(x[wide], starts, ends, color, alpha=alpha / 2, gid=SINGLE_ROWS)
    at = np.asarray(at, float)
    turn = np.floor((curve - low) / period)
    below, above = _reach(curve, band, period)
    for own in np.unique(np.concatenate([turn[known] + step for step in (0, -1, 1)])):
        near = np.flatnonzero(np.abs(turn - own) <= 1)
        part = slice(max(near[0] - 1, 0), near[-1] + 2)
        shifted = curve[part] - own * period
        ax.plot(at[part], shifted, color=color, linewidth=CURVE_WIDTH, label=label)
        if np.isfinite(below).any():
            ax.fill_between(at[part], shifted - below[part], shifted + above[part], color=color, alpha=0.2, linewidth=0)
    label_axis(ax.yaxis, response.unit, low)
    if x_unit is not None:
        label_axis(ax.xaxis, as_unit(x_unit))
    ax.set(xlabel=plain(x_label or ""), ylabel=in_words(response.unit))
    legend(ax)
    return ax


def _reach(curve: np.ndarray, band: tuple[Any, Any] | None, period: float) -> np.ndarray:
    """How far the band reaches below the curve, and above it."""
    if band is None:
        return np.full((2, len(curve)), np.nan)
    whole = np.subtract(band[1], band[0]) >= period
    return np.where(whole, period / 2, np.array([curve - band[0], band[1] - curve]) % period)


def _quiet_seam(shown: Sample) -> float:
    """Where to cut the circle: at zero, unless a cut at another quarter would part far fewer values."""
    seams = -shown.period * np.arange(4) / 4
    beside = (np.abs(signed(shown.midpoint[:, None] - seams, shown.period)) < shown.period / 8).sum(axis=0)
    return float(seams[beside.argmin()]) if beside[0] > 2 * beside.min() + 0.1 * len(shown) else 0.0


def _name_positions(ax: Axes, unit: UnitLike | None) -> None:
    from matplotlib.ticker import MaxNLocator

    if unit is not None:
        ax.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 3, 5, 6, 10]))
        ax.xaxis.set_major_formatter(lambda value, _: as_unit(unit).format(value))


def profile(
    values: Any,
    loglik: Any,
    ax: Axes | None = None,
    *,
    name: str = "",
    unit: UnitLike | None = None,
    level: float = 0.95,
    cutoff: float | None = None,
) -> Axes:
    """A profile log-likelihood below its maximum, with the cut-off for an interval.

    Args:
        unit: Marks a direction.
        cutoff: The likelihood-ratio statistic at the ends of the interval, if it is not that of chi-squared.
    """
    ax = new_axes(ax)
    drop = (chdtri(1, 1 - level) if cutoff is None else cutoff) / 2
    ax.plot(values, np.asarray(loglik) - np.max(loglik), color=MODEL, linewidth=2)
    ax.axhline(-drop, color=ACCENT, linestyle="--", label=f"{100 * level:g}% interval")
    ax.set(xlabel=plain(name), ylabel="profile log-likelihood", ylim=(-2.5 * drop, 0.15 * drop))
    _name_positions(ax, unit)
    legend(ax)
    return ax


def draws(values: Any, ax: Axes | None = None, *, name: str = "", unit: UnitLike | None = None) -> Axes:
    """Posterior draws of shape (chains, draws), an outline a chain. Directions, in `unit`, are kept in one piece."""
    ax = new_axes(ax)
    values = np.atleast_2d(np.asarray(values, float))
    if unit is not None:
        scale = as_unit(unit)
        centre = scale.from_radians(resultant(scale.to_radians(values.ravel()))[0])
        values = centre + signed(values - centre, scale.period)
    edges = np.linspace(np.quantile(values, 0.0005), np.quantile(values, 0.9995), 36).tolist()
    ax.hist(values.ravel(), edges, density=True, color=DATA, alpha=0.6, label="all draws")
    for chain in values:
        ax.hist(chain, edges, density=True, histtype="step", color=MODEL, alpha=0.6, label="each chain")
    ax.set(xlabel=plain(name), ylabel="posterior density", yticks=[])
    _name_positions(ax, unit)
    legend(ax)
    return ax


def study(summary: pd.DataFrame, x: str, y: str, quantity: str, ax: Axes | None = None) -> Axes:
    """One measure `y` of a study's summary against the setting `x`, with two Monte Carlo errors either way.

    There is a line for each estimator and each value of the other settings.
    """
    for column in (x, y):
        if column not in summary:
            raise DataError(f"The summary has no column {column!r}. {suggest(column, summary.columns)}")
    rows = summary[summary["quantity"] == quantity].sort_values(x, kind="stable")
    if rows.empty:
        raise DataError(f"The summary has no quantity {quantity!r}. {suggest(quantity, summary['quantity'].unique())}")
    others = [c for c in summary.columns[: summary.columns.get_loc("estimator")] if c != x and rows[c].nunique() > 1]
    ax = new_axes(ax)
    for key, line in rows.groupby(["estimator", *others], sort=False):
        label = ", ".join([key[0], *(f"{name} = {value}" for name, value in zip(others, key[1:], strict=True))])
        errors = 2 * line[f"{y}_mcse"] if f"{y}_mcse" in line else None
        ax.errorbar(line[x], line[y], errors, marker="o", ms=4, capsize=2, label=plain(label))
    ax.set(xlabel=plain(x), ylabel=plain(f"{y.replace('_', ' ')} of {quantity}"))
    legend(ax)
    return ax
