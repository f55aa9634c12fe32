"""The usual circular summaries, and the estimate that treats every arc as its midpoint."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from circjax.data.effort.of_rows import has_given_effort
from circjax.data.flags import Flag
from circjax.data.reports import Report, describe_rows, json_ready, number
from circjax.data.sample import Sample, require_sample, require_single
from circjax.nonparametric.effort import effort_note, per_unit_effort
from circjax.nonparametric.masses import BALANCED, NO_ERRORS
from circjax.nonparametric.medians import estimated_directions, exact_directions, examined_median, is_exact
from circjax.nonparametric.npmle import npmle
from circjax.numerics.angles import resultant
from circjax.numerics.arrays import Array, in_float64, is_traced, namespace
from circjax.numerics.bessel import inverse_bessel_ratio
from circjax.units import Unit


def midpoint_estimate(data: Sample) -> dict[str, Array]:
    """The von Mises `mu`, in the data's unit, and `kappa`, with each arc's midpoint taken as its value.

    It ignores windows and calms: it is what one gets by not modelling the incompleteness. It takes a batch,
    and works under `jit`. `mu` is NaN for balanced data, and `kappa` infinite for equal values. An effort must be the
    same for all rows, and each is divided by its own; under `jit`, `mu` and `kappa` are then NaN.
    """
    require_sample(data, "midpoint_estimate")
    if is_traced(data):
        return _midpoint_estimate(data)
    single = len(data.shape) == 1
    found = in_float64(_midpoint_estimate)(_evened(require_single(data, "midpoint_estimate") if single else data))
    return {name: float(value) if single else np.asarray(value) for name, value in found.items()}


def _evened(data: Sample) -> Sample:
    """With the effort moved into the weights."""
    if not has_given_effort(data):
        return data
    factors = [per_unit_effort(data[index] if index else data) for index in np.ndindex(data.shape[:-1])]
    weights = data.weights * np.reshape(factors, data.shape)
    return data._replace(weights=weights, flags=data.flags & ~np.int32(Flag.EFFORT))


def _midpoint_estimate(data: Sample) -> dict[str, Array]:
    xp = namespace(data.start, data.width, data.weights)
    mean, length = resultant(data.unit.to_radians(data.midpoint), data.weights * data.directed)
    usable = data.directed.any(axis=-1) & ~(data.flags & (Flag.IMPOSSIBLE | Flag.EFFORT) > 0).any(axis=-1)
    kappa = xp.asarray(inverse_bessel_ratio(xp.where(length > 1 - 1e-15, 1.0, length)))
    return {
        "mu": xp.where(usable & (length > BALANCED), data.unit.direction(mean), xp.nan),
        "kappa": xp.where(usable, kappa, xp.nan),
    }


@dataclasses.dataclass(frozen=True, repr=False)
class Description:
    """What `describe` returns. Directions and distances are in the data's unit, and NaN where undefined.

    With R the mean resultant length, `variance` is 1 - R and `std` is sqrt(-2 log R). `skewness` and
    `kurtosis` are the means of sin and cos of twice the distance from the mean direction. `notes` holds any
    warnings about the median.
    """

    mean: float
    median: float
    resultant_length: float
    variance: float
    std: float
    mean_deviation: float
    kappa: float
    skewness: float
    kurtosis: float
    calm: float
    n: float
    method: str
    counts: dict[str, int]
    unit: Unit
    notes: tuple[str, ...] = ()

    def summary(self) -> Report:
        unit = self.unit
        rows = [("mean direction", unit.format(self.mean)), ("median direction", unit.format(self.median))]
        rows += [
            ("standard deviation", unit.format_width(self.std)),
            ("mean deviation", unit.format_width(self.mean_deviation)),
        ]
        plain = ["resultant_length", "variance", "kappa", "skewness", "kurtosis"]
        if self.calm > 0:
            plain.append("calm")
        rows += [(name.replace("_", " "), number(getattr(self, name))) for name in plain]
        heading = [f"Circular summaries, in {unit}", describe_rows(self.counts, self.n)]
        return Report.of(heading, ("", "value"), rows, [self.method, *self.notes])

    def to_dict(self) -> dict[str, Any]:
        return json_ready({"format": 1} | vars(self) | self.unit.entries)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def describe(data: Sample) -> Description:
    """The usual circular summaries. For incomplete data they are the NPMLE's, and `method` says so."""
    data = require_single(data, "describe")
    estimate = npmle(data)
    exact = is_exact(data)
    source = "exact values" if exact else "NPMLE, with each mass spread evenly over its arc"
    method = [f"Computed from the {source}.", *effort_note(data)]
    if data.window is not None:
        method.append("They describe only the part of the circle that was watched.")
    if data.clusters is not None:
        method.append(NO_ERRORS)
    directions = exact_directions(data) if exact else estimated_directions(estimate)
    centre = examined_median(directions, "otieno")
    length = estimate.resultant_length
    second = estimate.moment(2) * np.exp(-2j * data.unit.to_radians(estimate.mean))
    return Description(
        mean=estimate.mean,
        median=centre.value,
        resultant_length=length,
        variance=1 - length,
        std=data.unit.from_radians(math.sqrt(abs(2 * math.log(length)))) if length > BALANCED else math.inf,
        mean_deviation=centre.mean_deviation,
        kappa=estimate.kappa,
        skewness=float(second.imag),
        kurtosis=float(second.real),
        calm=estimate.calm,
        n=float(data.weights.sum()),
        method=" ".join(method),
        counts=data.counts,
        unit=data.unit,
        notes=centre.doubts,
    )
