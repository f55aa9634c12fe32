"""Saving figures from the command line."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from circjax.errors import CircjaxError, DataWarning, warn
from circjax.plots.frames import add_axes, plain

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff")
_MOST_PANELS = 24


def check_target(path: Path | None) -> None:
    """Refuse a figure that cannot be saved, before the work is done."""
    if path is not None and path.suffix.lower() not in _FORMATS:
        raise CircjaxError(f"--plot {path} has no known format. End it with one of: {', '.join(_FORMATS)}.")
    if path is not None and not path.parent.is_dir():
        raise CircjaxError(f"--plot {path} is in a folder that does not exist. Create {path.parent} first.")


def save(panels: dict[str, Callable[[Any], Any]], path: Path, polar: bool | None = None, response: str = "") -> None:
    """Draw each panel under its title. A single panel makes axes of the kind that suits it."""
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    if len(panels) > _MOST_PANELS:
        warn(f"The figure shows the first {_MOST_PANELS} of {len(panels)} groups.", DataWarning)
    shown = list(panels.items())[:_MOST_PANELS]
    columns = min(len(shown), 2 if len(shown) in (2, 4) else 3)
    rows = math.ceil(len(shown) / columns)
    figure = (
        plt.figure(figsize=(5.6 * columns, (5.4 if polar else 3.9) * rows), layout="constrained")
        if len(shown) > 1
        else None
    )
    for number, (title, draw) in enumerate(shown, 1):
        ax = draw(None if figure is None else add_axes(figure, bool(polar), rows, columns, number))
        ax.set_title(": ".join(filter(None, (plain(title), ax.get_title()))))
        if ax.get_ylabel() == "response":
            ax.set_ylabel(plain(response))
    top = max(panel.get_ylim()[1] for panel in ax.figure.axes)
    for panel in ax.figure.axes if len({panel.get_ylabel() for panel in ax.figure.axes}) == 1 else ():
        panel.set_ylim(top=top)  # one scale, so that the groups can be compared
    try:
        ax.figure.savefig(path, dpi=150)
    except OSError as error:
        raise CircjaxError(f"The figure cannot be saved as {path}: {error.strerror}. Give another --plot.") from None
    finally:
        plt.close(ax.figure)
