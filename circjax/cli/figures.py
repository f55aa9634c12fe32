"""Saving figures from the command line."""

from __future__ import annotations

import inspect
import io
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from circjax.cli.arguments.targets import save
from circjax.errors import DataWarning, warn
from circjax.plots.frames import add_axes, is_polar, name_values, plain
from circjax.plots.layers import curves_on, legend
from circjax.plots.records import SINGLE_ROWS

_MOST_PANELS = 24
# More curves than this, with their bands, hide each other.
_MOST_OVERLAID = 4


def figure_of(panels: dict[str, Callable[..., Any]], polar: bool | None = None, response: str = "") -> Any:
    """Draw each group by its function of the axes. A few share one panel if their functions take a `label`.

    Args:
        response: The column that the values came from.
    """
    import matplotlib

    matplotlib.use("Agg")
    axes = _overlaid(panels) or _side_by_side(panels, polar)
    for ax in axes if response else ():
        name_values(ax, response)
        legend(ax)
    return axes[0].figure


def write(figure: Any, path: Path) -> None:
    """Save a figure, and close it."""
    import matplotlib.pyplot as plt

    stream = io.BytesIO()
    figure.savefig(stream, format=path.suffix[1:].lower(), dpi=150)
    plt.close(figure)
    save(path, "--plot", stream.getvalue())


def remove_rows(figure: Any) -> None:
    """Take out every point and line that stands for a single row."""
    for ax in figure.axes:
        for artist in ax.findobj(lambda artist: artist.get_gid() == SINGLE_ROWS):
            artist.remove()
        if ax.get_legend() is not None:
            ax.get_legend().remove()
            legend(ax)


def as_svg(figure: Any) -> bytes:
    """With its labels as text, and the same bytes each time. It closes the figure."""
    import matplotlib.pyplot as plt

    stream = io.BytesIO()
    with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": "circjax"}):
        figure.savefig(stream, format="svg", dpi=150, metadata={"Date": None})
    plt.close(figure)
    return stream.getvalue()


def _overlaid(panels: dict[str, Callable[..., Any]]) -> list[Any]:
    """One panel with a curve for each group, or none if that would not read well."""
    import matplotlib.pyplot as plt

    take_labels = all("label" in inspect.signature(draw).parameters for draw in panels.values())
    if not (take_labels and 1 < len(panels) <= _MOST_OVERLAID):
        return []
    ax = None
    for count, (title, draw) in enumerate(panels.items(), 1):
        ax = draw(ax, label=title)
        curves = len({line.get_label() for line in curves_on(ax)})
        if curves < count or curves * len(panels) > _MOST_OVERLAID * count:  # a failed fit, or groups within groups
            plt.close(ax.figure)
            return []
    return [ax]


def _side_by_side(panels: dict[str, Callable[..., Any]], polar: bool | None) -> list[Any]:
    """A panel for each group, under its title. A single panel makes axes of the kind that suits it."""
    import matplotlib.pyplot as plt
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    shown = list(panels.items())[:_MOST_PANELS]
    columns = min(len(shown), 2 if len(shown) in (2, 4) else 3)
    rows = math.ceil(len(shown) / columns)
    size = 5.6 * columns, (5.6 if polar else 3.9) * rows
    layout = ConstrainedLayoutEngine(hspace=0.06)
    figure = plt.figure(figsize=size, layout=layout) if len(shown) > 1 else None
    axes = []
    for number, (title, draw) in enumerate(shown, 1):
        ax = draw(None if figure is None else add_axes(figure, bool(polar), rows, columns, number))
        ax.set_title(": ".join(filter(None, (plain(title), ax.get_title()))), color=ax.title.get_color())
        axes.append(ax)
    if figure is not None and len(panels) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(panels)} groups")
        warn(f"The figure has room for {len(shown)} of {len(panels)} groups. Choose others with --where.", DataWarning)
    densities = [ax for ax in axes if ax.get_ylabel().startswith("density") or (is_polar(ax) and ax.get_ylim()[0] == 0)]
    for ax in densities:
        ax.set_ylim(top=max(other.get_ylim()[1] for other in densities))  # one scale, to compare the groups
    return axes
