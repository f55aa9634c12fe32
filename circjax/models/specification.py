"""What a `Model` says, as a value that can be compared, printed and amended."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Mapping
from typing import Any, TypeVar

from circjax.distributions.adapted import traits_of
from circjax.errors import ModelError, suggest
from circjax.formula.penalised_terms import parts_of
from circjax.likelihood.links.fisher_lee import FisherLee
from circjax.likelihood.links.terms import Link
from circjax.likelihood.parameters import from_constraint
from circjax.likelihood.spikes import Spike

S = TypeVar("S", bound="Specification")
OF_A_CURVE = ("harmonics", "penalty", "shape", "cycles")
"""What a family with a free shape takes in place of its arguments."""
MOST_HARMONICS = 48


class Specification:
    """A family with its `arguments`, `components` and `spikes`, and what is `given` for each parameter."""

    def __init__(
        self, family: Any, constraints: Mapping[str, Any], components: Any, spike: Any, start: Any, given: Any
    ) -> None:
        if not isinstance(components, numbers.Integral) or isinstance(components, bool) or components < 1:
            raise ModelError(f"components={components!r} must be a whole number, at least 1.")
        spikes = tuple(spike) if isinstance(spike, list | tuple) else () if spike is None else (spike,)
        if not all(isinstance(one, Spike) for one in spikes):
            raise ModelError(f"spike={spike!r} must be a Spike, such as cj.Spike(at=0), or a list of them.")
        self.family = family
        self.components = int(components)
        self.spikes = spikes
        self.start = start
        self.traits = traits_of(family)
        smooth = self.traits.has_free_shape
        scalars = {} if smooth else constraints
        self.arguments = {name: from_constraint(name, rule, self.traits) for name, rule in scalars.items()}
        self.given = {name: tuple(v) if isinstance(v, list) else v for name, v in given.items() if v is not None}
        stems = {*self.arguments, "weight"} | ({"p"} if spikes else set())
        if smooth:
            stems |= set(OF_A_CURVE)
            _check_smooth(self.components, self.given)
        for value in (value for name, value in self.given.items() if name in self.arguments):
            for link in value if isinstance(value, tuple) else (value,):
                stems |= {p.stem for p in link.parameters(None)} if isinstance(link, Link) else set()
        for name, value in self.given.items():
            if name.split(":")[0].split("[")[0] not in stems:
                raise ModelError(f"{self._name} has no parameter {name!r}. {suggest(name, sorted(stems - {'weight'}))}")
            if isinstance(value, tuple) and len(value) != self.components:
                raise ModelError(f"{name} has {len(value)} entries for {self.components} components. Give one each.")
        if "weight" not in self.arguments:
            _check_weights(self.components, self.given.get("weight"))
        for entry in self.entries:
            if isinstance(entry, str) and "~" in entry:  # other text may be a place, which only the data can tell
                parts_of(entry)
            elif isinstance(entry, FisherLee):
                parts_of(entry.formula)

    @property
    def entries(self) -> list[Any]:
        """All that is given for any parameter, component or spike."""
        given = [one for value in self.given.values() for one in (value if isinstance(value, tuple) else (value,))]
        return [*given, *(spike.p for spike in self.spikes)]

    @property
    def _name(self) -> str:
        return getattr(self.family, "__name__", type(self.family).__name__)

    def _key(self) -> tuple[Any, ...]:
        described = (self.family, self.components, self.spikes, tuple(self.arguments.values()))
        return (*described, *(tuple((k, _hashable(v)) for k, v in d.items()) for d in (self.given, self.start)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Specification) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        parts = [self._name] + ([f"components={self.components}"] if self.components > 1 else [])
        parts += [f"{name}={value!r}".replace(", unit=None", "") for name, value in self.given.items()]
        if self.spikes:
            parts.append(f"spike={self.spikes[0] if len(self.spikes) == 1 else list(self.spikes)}")
        return f"Model({', '.join(parts)})"


def angle_stems(model: Specification) -> frozenset[str]:
    """The stems of the parameters that are angles, those of the model's links among them."""
    of_links = [p for link in model.entries if isinstance(link, Link) for p in link.parameters(None)]
    return frozenset(p.stem for p in (*model.arguments.values(), *of_links) if p.is_angle)


def _check_weights(components: int, weight: Any) -> None:
    if isinstance(weight, tuple) and any(isinstance(one, str) for one in weight):
        raise ModelError(f"weight={list(weight)!r} cannot be used: the weights share one formula. Give it alone.")
    if isinstance(weight, str) and components == 1:
        raise ModelError(f"weight={weight!r} is for a mixture. Give components= too.")


def _check_smooth(components: int, given: Mapping[str, Any]) -> None:
    harmonics = given.get("harmonics", 1)
    penalty = given.get("penalty", 0)
    shape = given.get("shape", "~ 1")
    if components > 1:
        raise ModelError(
            "A Smooth curve has as many peaks as the data show, so it takes no components=. Leave that out."
        )
    if isinstance(harmonics, bool) or not (
        isinstance(harmonics, numbers.Integral) and 1 <= int(harmonics) <= MOST_HARMONICS
    ):
        raise ModelError(
            f"harmonics={harmonics!r} must be a whole number from 1 to {MOST_HARMONICS}. Leave it out for the default."
        )
    if isinstance(penalty, bool) or not (isinstance(penalty, numbers.Real) and 0 <= float(penalty) < float("inf")):
        raise ModelError(f"penalty={penalty!r} must be a finite number, 0 or more. Leave it out to have it chosen.")
    if not isinstance(shape, str):
        raise ModelError(f"shape={shape!r} must be a formula such as '~ C(season)'.")
    cycles = given.get("cycles", 1)
    most = given.get("harmonics", MOST_HARMONICS)
    if isinstance(cycles, bool) or not (isinstance(cycles, numbers.Integral) and 1 <= int(cycles) <= most):
        raise ModelError(
            f"cycles={cycles!r} must be a whole number from 1 to {most}, the highest harmonic: how many times a "
            "shorter cycle repeats in a turn, as 7 for the days of a week."
        )


def _hashable(value: Any) -> Any:
    """Arrays and tracers stand for themselves alone."""
    if isinstance(value, tuple):
        return tuple(map(_hashable, value))
    return value if value is None or isinstance(value, numbers.Real | str | Link | FisherLee) else ("array", id(value))


def amended(model: S, spikes: tuple[Spike, ...] | None = None, /, **given: Any) -> S:
    """A copy with other spikes, or other entries for some parameters."""
    copied = copy.copy(model)
    copied.spikes = model.spikes if spikes is None else spikes
    copied.given = {name: value for name, value in (model.given | given).items() if value is not None}
    return copied
