"""Axes in a unit's own convention: a clock face, a compass with north up, a calendar."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from circjax.units import CALENDAR_UNITS, COMPASS_POINTS, MONTH_EDGES, MONTHS, SUN_EVENTS, WEEKDAYS, Unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MODEL, DATA, ACCENT, UNSEEN = "#1f5fa8", "#9aa5b1", "#c8501e", "#f3e9d2"
SUN, SUN_TIME = "#b98a00", "sun time"
_SUN_NAMES = {hour: name for name, hour in SUN_EVENTS.items()}
_PARTS_OF_PI = ("0", "π/4", "π/2", "3π/4", "π", "5π/4", "3π/2", "7π/4", "2π")
_WORDS = {
    "hours": "time of day",
    "weekdays": "day of the week",
    "months": "time of year",
    "year": "time of year",
    "compass": "direction",
    "degrees": "angle",
    "radians": "angle",
}


def plain(text: object) -> str:
    """A user's text, so that matplotlib neither typesets it as mathematics nor hides it from a legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def in_words(unit: Unit) -> str:
    """What values in this unit are, for an axis."""
    return SUN_TIME if unit.is_solar else _WORDS.get(unit.name or "", "place in the cycle")


def name_values(ax: Axes, column: str) -> None:
    """Add a column's name to the axis that shows its values."""
    if is_polar(ax):
        ax.set_xlabel(plain(column))
        return
    for axis in (ax.yaxis, ax.xaxis):
        if (words := axis.get_label_text()) in (*_WORDS.values(), SUN_TIME, in_words(Unit(None, 1.0))):
            axis.set_label_text(words if column == words else f"{words} ({plain(column)})")
            return


def is_polar(ax: Axes) -> bool:
    return ax.name == "polar"


def new_axes(ax: Axes | None, polar: bool = False, size: tuple[float, float] | None = None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=size or ((5.4, 6.0) if polar else (7.0, 4.4)), layout="constrained")
    return add_axes(figure, polar)


def add_axes(figure: Any, polar: bool, *place: Any) -> Axes:
    ax = figure.add_subplot(*place, projection="polar" if polar else None)
    if polar:
        figure.get_layout_engine().set(h_pad=0.2, w_pad=0.15)  # the layout overlooks the labels round a circle
    else:
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def ticks(unit: Unit) -> tuple[np.ndarray, list[str]]:
    """Positions in the unit from 0 to the period, and their labels. A month or day is named at its middle."""
    if unit.is_signed:
        steps = np.append(np.arange(4), np.arange(-4, 1))
        sizes = [_PARTS_OF_PI[abs(j)] if unit.name == "radians" else f"{abs(j) * unit.period / 8:.3g}" for j in steps]
        mark = "°" if unit.name in ("degrees", "compass") else ""
        signs = ["±" if j == -4 else "-" if j < 0 else "+" if j > 0 else "" for j in steps]
        return np.linspace(0, unit.period, 9), [sign + size + mark for sign, size in zip(signs, sizes, strict=True)]
    if unit.name == "year":
        edges = np.array(MONTH_EDGES)
        return (edges[:-1] + edges[1:]) / 2, list(MONTHS)
    if unit.name in ("months", "weekdays"):
        return np.arange(unit.period) + 0.5, list(MONTHS if unit.name == "months" else WEEKDAYS)
    places = np.linspace(0, unit.period, 9 if unit.name else 7)
    labels = {
        "hours": [(unit.is_solar and _SUN_NAMES.get(place)) or f"{place:02.0f}:00" for place in places],
        "compass": [*COMPASS_POINTS[::2], "N"],
        "degrees": [f"{place:.0f}°" for place in places],
        "radians": list(_PARTS_OF_PI),
    }
    return places, labels.get(unit.name or "", [f"{place:.3g}" for place in places])


def label_axis(axis: Any, unit: Unit, low: float | None = None) -> None:
    """Mark one turn of a straight axis, from `low` or the unit's own start."""
    low = unit.lowest if low is None else low
    places, labels = ticks(unit)
    once = places < unit.period
    places = np.concatenate([places[once] + k * unit.period for k in (-1, 0, 1, 2)])
    names = np.tile(np.array(labels)[once], 4)
    shown = (places >= low - 1e-9) & (places <= low + unit.period + 1e-9)
    if unit.is_signed and low == unit.lowest:
        names[shown] = ["-" + names[shown][0][1:], *names[shown][1:-1], "+" + names[shown][-1][1:]]
    axis.set_ticks(places[shown], names[shown])
    _mark_the_sun(axis, places[shown & np.isin(names, list(SUN_EVENTS))])
    if axis.axis_name == "x" and _is_crowded(axis.axes, names[shown]):
        axis.set_ticklabels([name if j % 2 == 0 else "" for j, name in enumerate(names[shown])])
    getattr(axis.axes, f"set_{axis.axis_name}lim")(low, low + unit.period)


def _mark_the_sun(axis: Any, places: np.ndarray) -> None:
    ax = axis.axes
    if not any(line.get_gid() == SUN_TIME for line in ax.lines):
        for place in places:
            draw = ax.axhline if axis.axis_name == "y" else ax.axvline
            draw(place, color=SUN, linestyle="--", linewidth=1.0, zorder=1.5, gid=SUN_TIME)


def _is_crowded(ax: Axes, names: np.ndarray) -> bool:
    points = ax.bbox.width * 72 / ax.figure.dpi
    return points < 6.2 * sum(len(name) + 0.5 for name in names)


def circle_axes(unit: Unit, ax: Any, polar: bool) -> Axes:
    """Axes for one turn. Angles run anticlockwise from the east, and all else clockwise from the top."""
    ax = new_axes(ax, polar)
    if not is_polar(ax):
        label_axis(ax.xaxis, unit)
        ax.set_xlabel(ax.get_xlabel() or in_words(unit))
        return ax
    places, labels = ticks(unit)
    once = places < unit.period
    if unit.is_signed or unit.name in ("compass", *CALENDAR_UNITS):
        ax.set_theta_zero_location("N")
        ax.set_theta_direction(-1 if unit.name in ("compass", *CALENDAR_UNITS) else 1)
    ax.set_xticks(unit.to_radians(places[once]), np.array(labels)[once])
    _mark_the_sun(ax.xaxis, unit.to_radians(places[np.isin(labels, list(SUN_EVENTS))]))
    if ax.get_autoscaley_on():
        ax.set_yticks([])
    ax.tick_params(axis="x", pad=7)
    ax.grid(alpha=0.35)
    return ax


def on_turn(unit: Unit, values: Any) -> np.ndarray:
    """Positions moved by whole turns to the turn that is shown."""
    return np.asarray(unit.lowest + (np.asarray(values, float) - unit.lowest) % unit.period)


def unrolled(unit: Unit, at: Any, *curves: Any) -> tuple[np.ndarray, ...]:
    """Curves over the turn from 0, laid over the turn that is shown. Their places are on their first axis."""
    at = np.asarray(at, float)
    if not unit.is_signed or at.min() < 0:
        return at, *map(np.asarray, curves)
    half = unit.period / 2
    before = np.flatnonzero(at >= half)
    after = np.flatnonzero(at <= half)
    places = np.append(at[before] - unit.period, at[after])
    return places, *(np.asarray(curve)[np.append(before, after)] for curve in curves)


def along(ax: Axes, unit: Unit, values: Any) -> np.ndarray:
    """Positions in the unit as the axes' first coordinate."""
    return unit.to_radians(np.asarray(values, float)) if is_polar(ax) else np.asarray(values, float)
