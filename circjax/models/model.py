"""What to fit: a family, its links, components and spikes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from numpyro.distributions import Distribution

from circjax.data.sample import Sample
from circjax.distributions.families import family_named
from circjax.distributions.families.von_mises import VonMises
from circjax.errors import ModelError, suggest
from circjax.likelihood.spikes import Spike
from circjax.models import binding
from circjax.models.binding import BoundModel
from circjax.models.specification import Specification


@jax.tree_util.register_static
class Model(Specification):
    """A description of what to fit. Every angle in it is in the data's unit, or written as "03:00", "NNE" or "20 Jan".

    Args:
        family: A distribution class, or the name of a built-in one.
        components: How many of them to mix. They are labelled by increasing direction.
        spike: A `Spike`, or a list of them.
        **parameters: For any argument of the family: a number fixes it, a formula such as `"~ speed"`
            makes it depend on covariates, and `Mobius`, `DownsMardia`, `Linear` or `FisherLee` give a direction
            that link. A list gives one entry a component, with None for a free one. A number can also
            fix a parameter by its name in the fit, as in `b2=0` or `**{"kappa:speed": 0}`. A mixture's
            `weight` takes a formula too. `Smooth` takes `harmonics`, `penalty`, `cycles` and `shape` instead. The first
            two are chosen from the data unless given; `cycles` is how often a shorter cycle repeats in a turn, 7 for
            weekdays; and a formula for `shape` lets the curve depend on covariates.

    A formula holds columns, arithmetic, comparisons and the functions that the manual lists, and also these:

    - `s(x, k=, period=, by=)`: a penalised spline, cyclic with a `period`, and one for each level of `by`.
    - `te(x, z, k=, period=)`: a smooth surface, with its main effects.
    - `(1|g)`, `(1|g/h)`, `(x|g)`, `(0 + x|g)`: normal random effects.
    - `circ(x)`: the cosine and sine of an angle in the data's unit. `circ(hour, 24)` or `circ(day, 'year')` gives it
      a period or a unit of its own.
    - `offset(a)` and `mobius(a)`, for a direction: the angle itself, and the Möbius link of it.

    In a formula for a direction everything adds as an angle, and slopes are in the data's unit.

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
        super().__init__(family, getattr(family, "arg_constraints", {}), components, spike, {}, parameters)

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
        if "components" in fixed and "components" not in parameters:
            raise ModelError("Model.custom takes no components=. Have the function return a cj.Mixture.")
        if not isinstance(parameters, Mapping) or not isinstance(start, Mapping | None):
            raise ModelError("parameters and start must be dicts by name, as in {'mu': constraints.circular}.")
        try:
            inspect.signature(function).bind_partial(**parameters)
        except TypeError as error:
            raise ModelError(f"The function must take every parameter by name: {error}.") from None
        for name in start or {}:
            if name not in parameters:
                raise ModelError(f"start names {name!r}, which is not a parameter. {suggest(name, parameters)}")
        model = cls.__new__(cls)
        Specification.__init__(model, function, parameters, 1, spike, dict(start or {}), fixed)
        return model

    def bind(self, data: Sample) -> tuple[BoundModel, Sample]:
        """Build formulas on the host, once, and return the model and the numeric sample to give to `mle`.

        Rows that lack a covariate get zero weight. Functions other than `mle` call this themselves.
        """
        return binding.bind(self, data)


DEFAULT_MODEL = Model()


def bind(model: Any, data: Sample) -> tuple[BoundModel, Sample]:
    """`model.bind(data)`, for a model that a user gave."""
    if not isinstance(model, Model | BoundModel):
        raise ModelError(f"model={model!r} is not a Model. For a family, write cj.Model(cj.WrappedCauchy).")
    return model.bind(data)
