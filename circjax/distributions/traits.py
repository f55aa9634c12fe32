"""What a family declares about itself, so that fitting, testing and sampling never need its name."""

from __future__ import annotations

from typing import Any, ClassVar

from circjax.numerics.arrays import Array


class Traits:
    """Each has a default that is safe for any family. A family that declares more is fitted sooner."""

    title: ClassVar[str | None] = None
    """Its name within a sentence, if that is not the class's name in lower case."""

    concentration_name: ClassVar[str | None] = None
    """The parameter, if any, that is 0 at the uniform distribution, where the direction is undefined."""

    heavy_tailed: ClassVar[bool] = False
    """Whether a sharp peak can ignore the rows far from it. That makes many maxima, so fits search harder."""

    shape_pair: ClassVar[tuple[str, str] | None] = None
    """Any further angle and radius that are best optimised as one point of the plane."""

    roles: ClassVar[dict[str, str]] = {}
    """For parameters whose part their constraints do not show: `"concentration"` if the peak becomes a point at the
    top of the range, `"resultant"` for a mean resultant length that others bound, `"offset"` for a signed angle."""

    prior_scales: ClassVar[dict[str, float]] = {}
    """For unbounded parameters, the standard deviations of their default normal priors, if not 2.5."""

    has_free_shape: ClassVar[bool] = False
    """Whether its arguments are the cosine and sine coefficients of a log density, which a model then penalises."""

    narrowest_peak: ClassVar[float] = 0.0
    """The least `peak_width` that it can integrate. A fit takes a narrower peak for a single point."""

    # A subclass may change the density, so it inherits none of the next four.

    special_cases: ClassVar[tuple[type, ...]] = ()
    """The families that it contains, against which `lr_test` may test it."""

    has_one_maximum: ClassVar[bool] = False
    """Whether the likelihood of exact values is known to have a single maximum, so that one start finds it."""

    has_cheap_arcs: ClassVar[bool] = False
    """Whether an arc's probability costs only a few densities. Otherwise fits get it from a Fourier series."""

    is_verified: ClassVar[bool] = False
    """Whether it is known to be normalised, integrated well and differentiable over its whole range. Otherwise each
    fit checks its integrals, and no derivative is taken by a fixed parameter."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in {"title", "special_cases", "has_one_maximum", "has_cheap_arcs", "is_verified"} - vars(cls).keys():
            setattr(cls, name, getattr(Traits, name))

    @classmethod
    def guesses(cls, mu: Array, length: Array) -> list[dict[str, Array]]:
        """Starting values for data of this mean direction and mean resultant length, most likely first.

        Parameters left out start in the middle of their range. An empty list asks for a generic search.
        """
        return []

    @classmethod
    def sharp_guess(cls, width: Array, share: Array, variety: Array) -> dict[str, Array]:
        """Starting values for a narrow peak at 0, about `width` radians wide, that holds this `share` of the data.

        `variety` runs from -1 to 1, and chooses among the shapes that the peak could have.
        """
        return cls.guesses(0.0, 1 / (1 + width**2 / 2))[0]

    @classmethod
    def ceiling(cls, params: dict[str, Array]) -> Array:
        """The share of its range that the concentration may reach, given the other parameters."""
        return 1.0

    @classmethod
    def peak_width(cls, params: dict[str, Array]) -> Array | None:
        """Roughly the width of the peak in radians, if known. It tells a fit from a needle on a handful of rows."""
        return None

    @classmethod
    def peak_offset(cls, params: dict[str, Array]) -> Array:
        """How far a sharp peak lies from the family's first angle, in radians."""
        return 0.0

    @classmethod
    def top_is_a_point(cls, params: dict[str, Array]) -> Array:
        """Whether, with these other parameters, the highest concentration leaves a single point."""
        return True
