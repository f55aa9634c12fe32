"""A sample as the likelihood reads it, in radians."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal, TypeAlias

import jax
import numpy as np

from circjax.data.sample import Sample
from circjax.numerics.arcs import Arcs
from circjax.numerics.arrays import Booleans, Floats, fresh, namespace

Layout: TypeAlias = Literal["any", "whole", "by pattern", "small blocks"]
"""A quadrature needs the data whole. A smooth curve is quicker where a block's rows share their covariates; or with
smooth terms, whose rows each take thousands of numbers, where the blocks are small."""
Kind: TypeAlias = Literal["exact", "arcs", "mixed"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """Rows in radians. `kind` lets the likelihood skip the work that none of them needs."""

    start: Floats
    width: Floats
    weights: Floats
    window: tuple[Floats, Floats] | None
    calm: Booleans | None
    covariates: dict[str, Floats]
    effort: tuple[Floats, Floats, Floats] | None = None
    """The starts, widths and levels of the arcs that were watched, along a last axis. It takes in the window."""
    series: tuple[Floats, Floats | None] | None = None
    """If masses are to come from a Fourier series: each harmonic's integral over what was recorded and was watched."""
    kind: Kind = dataclasses.field(default="mixed", metadata={"static": True})

    @classmethod
    def of(cls, data: Sample) -> Rows:
        data, radians = fresh(data), data.unit.to_radians
        effort = None if data.effort is None else (radians(data.effort[0]), radians(data.effort[1]), data.effort[2])
        window = None if data.window is None or effort else (radians(data.window[0]), radians(data.window[1]))
        kind = _kind(data.width) if isinstance(data.width, np.ndarray) else "mixed"
        return cls(
            radians(data.start),
            radians(data.width),
            data.weights,
            window,
            data.calm,
            data.covariates,
            effort,
            kind=kind,
        )

    def replace(self, **changes: Any) -> Rows:
        return dataclasses.replace(self, **changes)

    @property
    def watched(self) -> Arcs | None:
        """The effort, of which a window is the case of one arc."""
        if self.window is None:
            return None if self.effort is None else Arcs(*self.effort)
        start, width = (end[..., None] for end in self.window)
        return Arcs(start, width, namespace(width).ones_like(width))

    @property
    def sharpness(self) -> Floats:
        """How much of a direction each row gives, |sin(w / 2)| / (w / 2): 1 if it is exact, and 0 for whole turns."""
        xp = namespace(self.width)
        if self.kind == "exact":
            return xp.ones_like(self.width)
        # Single precision is ample, and is several times quicker. At a whole turn it leaves a trace, which is cut off.
        half = xp.maximum(self.width.astype(np.float32), 1e-6) / 2
        return xp.maximum(abs(xp.sin(half)) / half * (1 + 1e-6) - 1e-6, 0.0).astype(self.width.dtype)

    @property
    def directed(self) -> Booleans:
        """Which rows count and have a direction."""
        return self.weights > 0 if self.calm is None else (self.weights > 0) & ~self.calm


def _kind(width: np.ndarray) -> Kind:
    # Rows that are all arcs count as mixed: a density costs little, and one compilation serves both.
    return "mixed" if width.any() else "exact"
