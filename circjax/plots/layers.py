"""What lets drawings share axes, and axes share a figure: a colour and a label each, and a legend with its own room."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

from circjax.plots.frames import ACCENT, MODEL, is_polar, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

PALETTE = (MODEL, ACCENT, "#1b8a6b", "#8a4fa8", "#c99700", "#3fa7d6", "#c2417f", "#444444")
CURVE_WIDTH = 1.8
# In points: the legend's text, the height of one of its rows, and an entry's width without its text.
_FONT, _ROW, _HANDLE = 8.5, 13.0, 34.0


class _NextColor(str):
    """As a default, the first colour of the palette that the axes do not have yet."""


NEXT_COLOR = _NextColor(MODEL)


def curves_on(ax: Axes) -> list[Line2D]:
    return [line for line in ax.lines if line.get_linewidth() == CURVE_WIDTH]


def pick_color(ax: Axes, color: Any) -> Any:
    from matplotlib.colors import to_hex

    if color is not None and color is not NEXT_COLOR:
        return color
    used = [to_hex(line.get_color()) for line in curves_on(ax)]
    return min(PALETTE, key=used.count)


def pick_label(ax: Axes, label: str) -> str:
    """The label, with a number if another curve has it already."""
    used = {line.get_label() for line in ax.lines}
    numbered = itertools.chain([label], (f"{label} ({number})" for number in itertools.count(2)))
    return next(text for text in numbered if plain(text) not in used)


def legend(ax: Axes) -> None:
    """One entry a label, curves first. It lies below the axes, where it hides nothing, and is no wider than they."""
    from matplotlib.transforms import ScaledTranslation

    curves = curves_on(ax)

    def place(entry: tuple[Any, str]) -> tuple[bool, bool]:
        return entry[0] not in curves, entry[0] in ax.lines

    entries: dict[str, Any] = {}
    for handle, label in sorted(zip(*ax.get_legend_handles_labels(), strict=True), key=place):
        entries.setdefault(label, handle)
    if not entries:
        return
    figure: Any = ax.figure  # or a subfigure, whose own `figure` is the whole
    spec = ax.get_subplotspec()
    cell = ax.get_position(original=True) if spec is None else spec.get_position(figure)
    width, height = figure.bbox.size * 72 / figure.dpi
    columns = _columns(list(entries), cell.width * width)
    gap = 22.0 if is_polar(ax) and not ax.get_xlabel() else 40.0 if is_polar(ax) else 33.0
    ax.legend(
        entries.values(),
        entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 0.0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -gap / 72, figure.dpi_scale_trans),
        ncols=columns,
        frameon=False,
        fontsize=_FONT,
        handlelength=1.5,
        columnspacing=1.4,
    )
    if spec is not None and figure.figure.get_layout_engine() is None:
        # Nothing will make room in this figure, so the axes give up the foot of their own cell.
        room = min((gap + _ROW * math.ceil(len(entries) / columns)) / height, 0.6 * cell.height)
        ax.set_position((cell.x0, cell.y0 + room, cell.width, cell.height - room))
        ax.set_in_layout(True)


def _columns(labels: list[str], room: float) -> int:
    """The columns for the fewest rows that fit in this many points."""
    for rows in range(1, len(labels)):
        count = math.ceil(len(labels) / rows)
        size, longer = divmod(len(labels), count)
        ends = [0, *itertools.accumulate(size + (column < longer) for column in range(count))]
        letters = sum(max(map(len, labels[first:last])) for first, last in itertools.pairwise(ends))
        if count * _HANDLE + 0.56 * _FONT * letters <= room:
            return count
    return 1
