"""A density that changes with a covariate, as a heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from circjax.numerics.angles import TAU
from circjax.plots.frames import in_words, label_axis, new_axes, plain, unrolled
from circjax.units import Unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def density_map(
    x: np.ndarray, at: np.ndarray, densities: np.ndarray, unit: Unit, ax: Axes | None, x_label: str, note: str
) -> Axes:
    """The colours span only the densities that occur, so that a gentle rhythm shows.

    Args:
        densities: Per radian, of shape (values of x, places `at`).
        note: What else the reader must know of them.
    """
    ax = new_axes(ax, size=(7.4, 4.8))
    at, relative = unrolled(unit, at, TAU * densities.T)
    cells = ax.pcolormesh(x, at, relative, cmap="Blues", shading="gouraud", rasterized=True)
    label_axis(ax.yaxis, unit)
    ax.set(xlabel=plain(x_label), ylabel=in_words(unit), xlim=(x[0], x[-1]))
    ax.figure.colorbar(cells, ax=ax, label="\n".join(filter(None, ("density (uniform = 1)", plain(note)))), pad=0.02)
    return ax
