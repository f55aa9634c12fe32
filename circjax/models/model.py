"""What to fit: a family, its links, components and spikes."""

from __future__ import annotations

import copy
import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
from numpyro.distributions import Distribution

from circjax.data.sample import Sample
from circjax.distributions.cardioid import Cardioid
from circjax.distributions.jones_pewsey import JonesPewsey
from circjax.distributions.kato_jones import KatoJones
from circjax.distributions.von_mises import VonMises
from circjax.distributions.wrapped_cauchy import WrappedCauchy
from circjax.distributions.wrapped_normal import WrappedNormal
from circjax.errors import ModelError, suggest
from circjax.models.links import Mobius
from circjax.models.parameters import from_constraint
from circjax.models.spikes import Spike

if TYPE_CHECKING:
    from circjax.models.binding import BoundModel

FAMILIES = {f.__name__: f for f in (VonMises, WrappedCauchy, WrappedNormal, Cardioid, JonesPewsey, KatoJones)}


def family_named(name: str) -> Any:
    """A built-in family by its name, in any case and with or without separators."""
    for known, family in FAMILIES.items():
        if known.lower() == "".join(filter(str.isalpha, name.lower())):
            return family
    raise ModelError(f"The family {name!r} is unknown. {suggest(name, FAMILIES)}")


@jax.tree_util.register_static
class Model:
    """A description of what to fit. Every angle in it is in the data's unit.

    Args:
        family: A distribution class, or the name of a built-in one.
        components: How many of them to mix. They are labelled by increasing direction.
        spike: A `Spike`, or a list of them.
        **parameters: For any argument of the family: a number fixes it, a formula such as `"~ speed"`
            makes it depend on covariates, and `Mobius` or `DownsMardia` link a direction to a circular
            covariate. A list gives one entry a component, with None for a free one. A number can also
            fix a parameter by its name in the fit, as in `b2=0` or `**{"kappa:speed": 0}`.

    >>> Model(kappa=1.0)
    Model(VonMises, kappa=1.0)
    """

    def __init__(
        self,
        family: Any = VonMises,
        *,
        components: int = 1,
        spike: Spike | Sequence[Spike] | None = None,
        **parameters: Any,
    ) -> None:
        family = family_named(family) if isinstance(family, str) else family
        if not (inspect.isclass(family) and issubclass(family, Distribution)):
            raise ModelError(
                f"family={family!r} is not a distribution class, such as cj.VonMises. For a function from "
                "parameters to a distribution, use Model.custom."
            )
        self._describe(family, getattr(family, "arg_constraints", {}), components, spike, {}, parameters)

    @classmethod
    def custom(
        cls,
        function: Callable[..., Distribution],
        parameters: Mapping[str, Any],
        *,
        start: Mapping[str, float] | None = None,
        spike: Spike | Sequence[Spike] | None = None,
        **fixed: Any,
    ) -> Model:
        """A model from one's own function of named, constrained parameters.

        Args:
            function: Takes the parameters by name, angles in radians, and returns a distribution. If it
                has an argument `covariates`, it also gets the sample's covariates, as numbers by name.
            parameters: Each name with its NumPyro constraint; `constraints.circular` marks a direction.
            start: Starting values, tried along with a spread of others.
            **fixed: As for `Model`.

        >>> from numpyro.distributions import constraints
        >>> from circjax import Mixture
        >>> def axial(mu, kappa):
        ...     return Mixture([0.5, 0.5], [VonMises(mu, kappa), VonMises(mu + 3.14159, kappa)])
        >>> Model.custom(axial, {"mu": constraints.circular, "kappa": constraints.positive})
        Model(axial)
        """
        try:
            inspect.signature(function).bind_partial(**parameters)
        except TypeError as error:
            raise ModelError(f"The function must take every parameter by name: {error}.") from None
        for name in start or {}:
            if name not in parameters:
                raise ModelError(f"start names {name!r}, which is not a parameter. {suggest(name, parameters)}")
        model = cls.__new__(cls)
        model._describe(function, parameters, 1, spike, dict(start or {}), fixed)
        return model

    def _describe(
        self, family: Any, constraints: Mapping[str, Any], components: Any, spike: Any, start: Any, given: Any
    ) -> None:
        if not isinstance(components, numbers.Integral) or isinstance(components, bool) or components < 1:
            raise ModelError(f"components={components!r} must be a whole number, at least 1.")
        spikes = tuple(spike) if isinstance(spike, list | tuple) else () if spike is None else (spike,)
        if not all(isinstance(one, Spike) for one in spikes):
            raise ModelError(f"spike={spike!r} must be a Spike, such as cj.Spike(at=0), or a list of them.")
        self.family, self.components, self.spikes, self.start = family, int(components), spikes, start
        self.arguments = {name: from_constraint(name, constraint) for name, constraint in constraints.items()}
        self.given = {name: tuple(v) if isinstance(v, list) else v for name, v in given.items() if v is not None}
        stems = {*self.arguments, "weight"} | ({"p"} if spikes else set())
        for value in self.given.values():
            for link in value if isinstance(value, tuple) else (value,):
                stems |= {p.stem for p in link.parameters(None)} if isinstance(link, Mobius) else set()
        for name, value in self.given.items():
            if name.split(":")[0].split("[")[0] not in stems:
                raise ModelError(f"{self._name} has no parameter {name!r}. {suggest(name, sorted(stems - {'weight'}))}")
            if isinstance(value, tuple) and len(value) != self.components:
                raise ModelError(f"{name} has {len(value)} entries for {self.components} components. Give one each.")

    @property
    def _name(self) -> str:
        return getattr(self.family, "__name__", type(self.family).__name__)

    def bind(self, data: Sample) -> tuple[BoundModel, Sample]:
        """Build formulas on the host, once, and return the model and the numeric sample to give to `mle`.

        Rows that lack a covariate get zero weight. Functions other than `mle` call this themselves.
        """
        from circjax.models.binding import bind

        return bind(self, data)

    def _with(self, spikes: tuple[Spike, ...] | None = None, **given: Any) -> Model:
        """A copy with other spikes, or other entries for some parameters."""
        model = copy.copy(self)
        model.spikes = self.spikes if spikes is None else spikes
        model.given = {name: value for name, value in (self.given | given).items() if value is not None}
        return model

    def _key(self) -> tuple[Any, ...]:
        described = (self.family, self.components, self.spikes, tuple(self.arguments.values()))
        return (*described, *(tuple((k, _hashable(v)) for k, v in d.items()) for d in (self.given, self.start)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        parts = [self._name] + ([f"components={self.components}"] if self.components > 1 else [])
        parts += [f"{name}={value!r}".replace(", unit=None", "") for name, value in self.given.items()]
        if self.spikes:
            parts.append(f"spike={self.spikes[0] if len(self.spikes) == 1 else list(self.spikes)}")
        return f"Model({', '.join(parts)})"


def _hashable(value: Any) -> Any:
    """Arrays and tracers stand for themselves alone."""
    if isinstance(value, tuple):
        return tuple(map(_hashable, value))
    return value if value is None or isinstance(value, numbers.Real | str | Mobius) else ("array", id(value))
