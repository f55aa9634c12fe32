"""Censoring schemes: how true values come to be recorded.

A scheme is a JAX function `(key, records) -> records` for one data set. Those made here carry their numbers
as pytree leaves, so a grid of settings compiles once. Angles are in the study's unit.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from circjax.data.effort.steps import Effort
from circjax.data.flags import Flag
from circjax.data.resampling import check_count
from circjax.data.sample import Sample
from circjax.errors import DataWarning, ModelError, warn
from circjax.numerics.angles import arc_width, times_covered, wrap
from circjax.numerics.arrays import Array, is_traced
from circjax.units import Unit, UnitLike, as_unit

GROUP = "group"
"""The covariate in which `random_effect` records its groups."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Records:
    """One data set on its way from the truth to what is written down.

    Attributes:
        value: The value behind each row, or NaN for a calm.
        start, width: The arc recorded for it, with width 0 while it is still exact.
        seen: False for a row that was lost.
        window: None, or the (start, end) outside which rows are lost.
        clusters, groups: None, or each row's number: for the sample's clusters, and for its covariate `group`.
        effort: None, or the chance of being seen in each of some equal bins from zero.
    """

    value: Array
    start: Array
    width: Array
    seen: Array
    window: tuple[Array, Array] | None
    unit: Unit = dataclasses.field(metadata={"static": True})
    clusters: Array | None = None
    groups: Array | None = None
    effort: Array | None = None

    @classmethod
    def of(cls, value: Array, unit: UnitLike) -> Records:
        """Exact values, all seen."""
        return cls(value, value, jnp.zeros_like(value), jnp.ones(jnp.shape(value), bool), None, as_unit(unit))

    def replace(self, **changes: Any) -> Records:
        return dataclasses.replace(self, **changes)

    def inside(self, start: Array, width: Array) -> Array:
        """Which values lie in an arc."""
        return times_covered(self.value, start, width, self.unit.period) > 0

    def hide(self, which: Array, start: Array, width: Array) -> Records:
        """Record an arc for these rows, unless they have one already or are calm."""
        which = which & (self.width == 0) & ~jnp.isnan(self.value)
        return self.replace(start=jnp.where(which, start, self.start), width=jnp.where(which, width, self.width))

    def overwrite(self, which: Array, value: Array) -> Records:
        """Give these rows another exact value."""
        start = jnp.where(which, value, self.start)
        width = jnp.where(which, 0.0, self.width)
        return self.replace(value=jnp.where(which, value, self.value), start=start, width=width)

    def sample(self, covariates: Any = None) -> Sample:
        """What the analyst gets."""
        if self.window is not None and self.effort is not None:
            raise ModelError(
                "A scheme has both a window and an effort. Give the effort levels of 0 outside the window."
            )
        sample = Sample(
            jnp.where(self.seen, wrap(self.start, self.unit.period), jnp.nan),
            width=self.width,
            unit=self.unit,
            window=self.window,
            calm=jnp.isnan(self.value) & self.seen,
            covariates=covariates if self.groups is None else {**(covariates or {}), GROUP: self.groups},
            clusters=self.clusters,
            numbers="plain",
        )
        if self.effort is None:
            return sample
        count = len(self.effort)
        steps = jnp.arange(count) * (self.unit.period / count), jnp.array(self.unit.period / count), self.effort
        laid_out = Effort(*(jnp.broadcast_to(part, (*self.value.shape, count)) for part in steps))
        return sample._replace(effort=laid_out, flags=sample.flags | np.int32(Flag.EFFORT))


Scheme: TypeAlias = Callable[[Array, Records], Records]


def _scheme(function: Callable[..., Records], **numbers: Any) -> Scheme:
    limits = {
        "p": (0, 1),
        "share": (0, 1),
        "width": (0, float("inf")),
        "half_width": (0, float("inf")),
        "sd": (0, float("inf")),
        "step": (1e-300, float("inf")),
    }
    for name, value in numbers.items():
        low, high = limits.get(name, (-float("inf"), float("inf")))
        if not is_traced(value) and (isinstance(value, str | bool | list | dict) or not low <= value <= high):
            raise ModelError(
                f"{function.__name__.lstrip('_')} got {name}={value!r}. Give a number from {low:.0f} to {high:g}."
            )
    return Partial(function, **{name: value * 1.0 for name, value in numbers.items()})


def _random_arcs(key: Array, records: Records, width: Array) -> Records:
    start = records.unit.period * jax.random.uniform(key, records.value.shape)
    return records.hide(records.inside(start, width), start, width)


def random_arcs(width: float) -> Scheme:
    """Each row meets an arc placed uniformly, and is hidden if it falls inside (Jammalamadaka and Mangalam)."""
    return _scheme(_random_arcs, width=width)


def _fixed_arc(key: Array, records: Records, start: Array, width: Array) -> Records:
    return records.hide(records.inside(start, width), start, width)


def fixed_arc(start: float, width: float) -> Scheme:
    """Rows that fall in one arc are known only to lie in it."""
    return _scheme(_fixed_arc, start=start, width=width)


def _intervals(key: Array, records: Records, width: Array, share: Array) -> Records:
    chance, place = jax.random.uniform(key, (2, *records.value.shape))
    return records.hide(chance < share, records.value - place * width, width)


def intervals(width: float, share: float = 1.0) -> Scheme:
    """A share of the rows are known only to an arc laid over them at random."""
    return _scheme(_intervals, width=width, share=share)


def _rounding(key: Array, records: Records, step: Array) -> Records:
    return records.hide(True, (jnp.floor(records.value / step + 0.5) - 0.5) * step, step)


def rounding(step: float) -> Scheme:
    """Exact rows are rounded to multiples of `step`, which should divide the period."""
    return _scheme(_rounding, step=step)


def _truncation(key: Array, records: Records, start: Array, end: Array) -> Records:
    if records.window is not None:
        raise ModelError("A scheme can truncate only once. Give the one window that both leave open.")
    inside = records.inside(start, arc_width(start, end, records.unit.period)) | jnp.isnan(records.value)
    return records.replace(seen=records.seen & inside, window=(start, end))


def truncation(start: float, end: float) -> Scheme:
    """Rows outside `[start, end)` are lost, so fewer than n remain. The sample gets that window."""
    return _scheme(_truncation, start=start, end=end)


def _spike(key: Array, records: Records, p: Array, at: Array, half_width: Array) -> Records:
    by_chance = jax.random.uniform(key, records.value.shape) < p
    return records.overwrite(by_chance | records.inside(at - half_width, 2 * half_width), at)


def spike(p: float, at: float = 0.0, half_width: float = 0.0) -> Scheme:
    """Rows become `at` with probability `p`, and whenever they are within `half_width` of it (Jha and Biswas)."""
    return _scheme(_spike, p=p, at=at, half_width=half_width)


def _calms(key: Array, records: Records, p: Array) -> Records:
    return records.overwrite(jax.random.uniform(key, records.value.shape) < p, jnp.nan)


def calms(p: float) -> Scheme:
    """Rows lose their direction with probability `p`."""
    return _scheme(_calms, p=p)


def _rotated(key: Array, records: Records, count: Array, sd: Array) -> tuple[Records, Array]:
    """Rows dealt to groups in turn, and each group's values turned by one normal angle."""
    rows = len(records.value)
    group = jnp.arange(rows) % jnp.asarray(count).astype(int)
    value = wrap(records.value + sd * jax.random.normal(key, (rows,))[group], records.unit.period)
    return records.replace(value=value, start=value), group


def _clusters(key: Array, records: Records, count: Array, sd: Array) -> Records:
    records, group = _rotated(key, records, count, sd)
    return records.replace(clusters=group)


def clusters(count: int, sd: float) -> Scheme:
    """Rows fall in `count` equal clusters, each turned by a normal angle. The sample gets them as `clusters`."""
    check_count("count", count, 2)
    return _scheme(_clusters, count=count, sd=sd)


def _random_effect(key: Array, records: Records, count: Array, sd: Array) -> Records:
    records, group = _rotated(key, records, count, sd)
    return records.replace(groups=group)


def random_effect(count: int, sd: float) -> Scheme:
    """As `clusters`, but the sample gets the covariate `group`, for a model with `mu="~ (1|group)"`."""
    check_count("count", count, 2)
    return _scheme(_random_effect, count=count, sd=sd)


def _effort(key: Array, records: Records, levels: Array) -> Records:
    if records.effort is not None:
        raise ModelError("A scheme can have only one effort. Give the product of the two.")
    place = jnp.nan_to_num(wrap(records.value, records.unit.period)) / records.unit.period
    chance = levels[jnp.minimum((place * len(levels)).astype(int), len(levels) - 1)]
    noticed = (jax.random.uniform(key, records.value.shape) < chance) | jnp.isnan(records.value)
    return records.replace(seen=records.seen & noticed, effort=levels)


def effort(levels: Sequence[float]) -> Scheme:
    """Equal bins from zero are watched this hard, so fewer than n rows remain. The sample gets that effort.

    A row is kept with its bin's level over the highest level.
    """
    given = np.array(levels, object)
    are_numbers = given.ndim == 1 and all(isinstance(level, Real) for level in given)
    given = given.astype(float) if are_numbers else np.zeros(1)
    if not (np.isfinite(given).all() and (given >= 0).all() and given.any()):
        raise ModelError(f"effort got levels={levels!r}. Give a list of numbers, 0 or more and not all 0.")
    return Partial(_effort, levels=given / given.max())


def steps_of(scheme: Scheme | Sequence[Scheme]) -> list[tuple[str | None, dict[str, Any]]]:
    """Each scheme that is applied, with its numbers. One that is not built in has no name."""
    if isinstance(scheme, Sequence):
        return [step for one in scheme for step in steps_of(one)]
    function = getattr(scheme, "func", None)
    numbers = getattr(scheme, "keywords", {})
    if function is _compose:
        return steps_of(numbers["schemes"])
    is_built_in = function is not None and getattr(function, "__module__", None) == __name__
    return [(getattr(function, "__name__", "")[1:] if is_built_in else None, numbers)]


def _compose(key: Array, records: Records, schemes: tuple[Scheme, ...]) -> Records:
    for number, scheme in enumerate(schemes):
        records = scheme(jax.random.fold_in(key, number), records)
    return records


def compose(*schemes: Scheme) -> Scheme:
    """One scheme after another, each with its own random numbers. Put clusters first, then spikes and calms.

    A scheme leaves alone the rows that already have an arc. So arcs after `fixed_arc` or `random_arcs` depend
    on the values, and bias any fit, unless they never overlap the first ones. That gives a warning.
    """
    names = [name for name, _ in steps_of(schemes)]
    for before, name in itertools.combinations(names, 2):
        if name in ("clusters", "random_effect") and before is not None:
            raise ModelError(f"{name} comes after {before}, but turns the true values. Put it first, and only once.")
    makers = (_random_arcs, _fixed_arc, _intervals, _rounding)
    arcs = [function for scheme in schemes if (function := getattr(scheme, "func", None)) in makers]
    for first, second in itertools.pairwise(arcs):
        pair = f"{second.__name__[1:]} comes after {first.__name__[1:]}"
        if first is _rounding:
            raise ModelError(f"{pair}, which leaves it no exact row to hide. Keep one of them.")
        if first is not _intervals:
            warn(
                f"{pair}, so its rows are known not to lie in the first arcs. Where the two overlap, the censoring "
                "is informative and fits are biased.",
                DataWarning,
            )
    return Partial(_compose, schemes=tuple(s if isinstance(s, Partial) else Partial(s) for s in schemes))


BY_NAME: dict[str, Callable[..., Scheme]] = {
    f.__name__: f
    for f in (random_arcs, fixed_arc, intervals, rounding, truncation, spike, calms, clusters, random_effect, effort)
}
