"""Spikes in a model."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from circjax.distributions.spiked import check_spike_kind
from circjax.errors import ModelError
from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.numerics.angles import signed, tied, times_covered
from circjax.numerics.arrays import Booleans, Floats, in_float64, namespace
from circjax.numerics.integrals.arc_kernel import log_arc_share
from circjax.units import UnitLike, as_unit


@dataclasses.dataclass(frozen=True)
class SpikeForm:
    """What a kind of spike is like. Its numbers, the `shape`, are the arguments of `Spiked` in radians."""

    depth: int
    """Its place when spikes are nested, from the innermost. A band also takes in the smooth spikes' values, and leaves
    the atoms outside it alone."""
    is_calm: bool = False
    """Whether it has no place on the circle. Its rows are then known, and say nothing of the rest."""
    width: Callable[[Params], Floats] | None = None
    """For a smooth spike, roughly how wide a shape is."""

    @property
    def has_density(self) -> bool:
        """Whether it gives every row some density, and so can take the rows that a component leaves."""
        return self.width is not None

    @property
    def has_atom(self) -> bool:
        return not (self.is_calm or self.has_density)

    def apparent_rows(self, shape: Params, rows: Rows) -> Booleans:
        """The rows that would be taken for the spike's at first sight."""
        xp = namespace(rows.start, *shape.values())
        if self.is_calm:
            return xp.zeros(rows.start.shape, bool) if rows.calm is None else rows.calm
        if self.width is None:
            is_near = tied(rows.start, shape["at"])
        else:
            is_near = abs(signed(rows.start - shape["at"])) < xp.minimum(2 * self.width(shape), _NEAR)
        if rows.kind == "exact":
            return rows.directed & is_near
        covers = (times_covered(shape["at"], rows.start, rows.width) > 0) & (rows.width < _SHORT_ARC)
        return rows.directed & xp.where(rows.width > 0, covers, is_near)


# In radians. Further off than the first, or in an arc longer than the second, a row is as likely the main part's.
_NEAR, _SHORT_ARC = 0.3, 1.0
_FORMS = {
    "kappa": SpikeForm(0, width=lambda shape: shape["kappa"] ** -0.5),
    "rho": SpikeForm(1, width=lambda shape: 1 - shape["rho"]),
    "half_width": SpikeForm(2),
    "atom": SpikeForm(3),
    "calm": SpikeForm(4, is_calm=True),
}


@dataclasses.dataclass(frozen=True)
class Spike:
    """Extra probability `p` on one recorded value. Angles are in the data's unit, as numbers or text.

    What a row at the spike contributes depends on the arguments:

    - `at=0` is a true atom, and gives `p`.
    - `at=0, kappa=370` or `rho=0.992` gives `p f0(y) + (1 - p) f(y)`, as it does for every other row.
    - `at=0, half_width=7` gives `p + (1 - p) P(within 7 of 0)`. With `p=0` that is the circular Tobit model.
    - `calm=True` gives `p`, for the rows marked calm.

    `at` is 0 unless given, and may be written as the data are, as may `half_width`: `"NNE"`, `"0:30"`.
    `p` is estimated unless it is a number; a formula gives it a logit link.
    """

    at: Any = None
    _: dataclasses.KW_ONLY
    p: float | str | None = None
    kappa: float | None = None
    rho: float | None = None
    half_width: Any = None
    calm: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.calm, bool | np.bool_):
            raise ModelError(f"Spike got calm={self.calm!r}. Give True or False; the code for a calm goes to cj.read.")
        check_spike_kind("Spike", self.at, self.kappa, self.rho, self.half_width, self.calm)
        ranges = {"at": (-math.inf, math.inf), "kappa": (0, math.inf), "rho": (0, 1), "half_width": (0, math.inf)}
        for name, (low, high) in ranges.items():
            value = getattr(self, name)
            if isinstance(value, str) and name in ("at", "half_width"):
                continue  # read when the model meets the data and their unit
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if value is not None and not (is_number and low < float(value) < high):  # type: ignore[arg-type]
                raise ModelError(f"Spike got {name}={value!r}. Give a number strictly between {low} and {high}.")

    @property
    def kind(self) -> str:
        """`calm`, `atom`, or the name of the argument that shapes it."""
        shapes = (name for name in ("kappa", "rho", "half_width") if getattr(self, name) is not None)
        return "calm" if self.calm else next(shapes, "atom")

    @property
    def form(self) -> SpikeForm:
        return _FORMS[self.kind]

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None and value is not False)
        return f"Spike({', '.join(given)})"


@in_float64
def spike_kappa(half_width: float, coverage: float = 0.95, *, unit: UnitLike) -> float:
    """The kappa at which a smooth spike holds `coverage` within `half_width` (Jha and Biswas, section 4.1).

    >>> round(spike_kappa(6, 0.95, unit="degrees"))
    351
    """
    from scipy.optimize import brentq

    half = as_unit(unit).to_radians(half_width)
    if not 0 < half < math.pi:
        raise ModelError(f"half_width={half_width} must be above 0 and below half a turn.")
    if not half / math.pi < coverage < 1:
        raise ModelError(
            f"coverage={coverage} must be below 1, and above the {half / math.pi:.3g} that a uniform band holds."
        )

    def shortfall(log_kappa: float) -> float:
        return float(log_arc_share(half, 2 * (math.pi - half), 0.0, math.exp(log_kappa))) - math.log1p(-coverage)

    return math.exp(brentq(shortfall, -40.0, 60.0, xtol=1e-13))
