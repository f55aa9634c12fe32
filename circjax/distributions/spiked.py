"""Spikes: extra probability on one value, or on having no direction."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from circjax.distributions.adapted import as_circular
from circjax.distributions.base import CircularDistribution
from circjax.distributions.families.von_mises import VonMises
from circjax.distributions.families.wrapped_cauchy import WrappedCauchy
from circjax.distributions.mixture import Mixture
from circjax.distributions.support import angle
from circjax.distributions.truncated import Restricted
from circjax.errors import ModelError
from circjax.numerics.angles import TAU, signed, tie_tolerance, tied, times_covered
from circjax.numerics.arrays import Array, floats, is_traced, namespace
from circjax.numerics.logspace import log_add, safe_log


class Calm(CircularDistribution):
    """No direction, with certainty."""

    has_calm = True
    landmarks = ()

    def log_density(self, value: Array) -> Array:
        return jnp.full(jnp.shape(value), -jnp.inf)

    @property
    def log_calm(self) -> Array:
        return jnp.zeros(())

    def log_arc(self, start: Array, width: Array) -> Array:
        return self.log_density(start + width)

    def partial_moment(self, order: int, start: Array, width: Array, log_factor: Array) -> Array:
        return jnp.zeros_like(start + width)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.full(shape, jnp.nan)


class Point(CircularDistribution):
    """One angle, with certainty."""

    arg_constraints = {"at": angle}

    def log_density(self, value: Array) -> Array:
        return jnp.full(jnp.broadcast_shapes(jnp.shape(value), self.batch_shape), -jnp.inf)

    @property
    def atoms(self) -> tuple[Array, ...]:
        return (self.at,)

    def log_atom(self, value: Array) -> Array:
        return jnp.where(tied(*floats(value, self.at)), 0.0, -jnp.inf)

    def log_arc(self, start: Array, width: Array) -> Array:
        return safe_log(times_covered(*floats(self.at, start, width)))

    def partial_moment(self, order: int, start: Array, width: Array, log_factor: Array) -> Array:
        return jnp.exp(self.log_arc(start, width) + log_factor) * jnp.exp(1j * order * jnp.asarray(self.at))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(floats(self.at)[0], shape)


class Banded(CircularDistribution):
    """`base`, with every value less than `half_width` from `at` recorded as `at`: the circular Tobit model."""

    pytree_data_fields = ("base", "at", "half_width")

    def __init__(self, base: CircularDistribution, at: Array, half_width: Array) -> None:
        self.base = base
        self.at = at
        self.half_width = half_width
        shape = jnp.broadcast_shapes(base.batch_shape, jnp.shape(at), jnp.shape(half_width))
        Distribution.__init__(self, batch_shape=shape)

    @property
    def _log_band(self) -> Array:
        return self.base.log_arc_prob(self.at - self.half_width, 2 * self.half_width)

    @property
    def _outside(self) -> Restricted:
        return Restricted(self.base, self.at + self.half_width, TAU - 2 * self.half_width)

    def log_density(self, value: Array) -> Array:
        distance = jnp.abs(signed(jnp.subtract(*floats(value, self.at))))
        return jnp.where(distance < self.half_width - tie_tolerance(distance), -jnp.inf, self.base.log_density(value))

    @property
    def atoms(self) -> tuple[Array, ...]:
        return (*self.base.atoms, self.at)

    def log_atom(self, value: Array) -> Array:
        return log_add(Point(self.at).log_atom(value) + self._log_band, self._outside.log_atom(value))

    @property
    def has_calm(self) -> bool:
        return self.base.has_calm

    @property
    def log_calm(self) -> Array:
        return self.base.log_calm

    def log_arc(self, start: Array, width: Array) -> Array:
        return log_add(Point(self.at).log_arc(start, width) + self._log_band, self._outside.log_arc(start, width))

    @property
    def peak(self) -> Array:
        return self._outside.peak

    @property
    def trough(self) -> Array:
        return self.base.trough

    @property
    def landmarks(self) -> tuple[Array, ...]:
        return (*self._outside.landmarks, self.at)

    def partial_moment(self, order: int, start: Array, width: Array, log_factor: Array) -> Array:
        atom = Point(self.at).partial_moment(order, start, width, log_factor + self._log_band)
        return atom + self._outside.partial_moment(order, start, width, log_factor)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        value = self.base.draw(key, shape)
        in_band = times_covered(*floats(value, self.at - self.half_width, 2 * self.half_width)) > 0
        return jnp.where(in_band, self.at, value)

    def classes(self) -> list[tuple[Array, CircularDistribution]]:
        return [(share, Banded(part, self.at, self.half_width)) for share, part in self.base.classes()]


def check_spike_kind(owner: str, at: Array, kappa: Array, rho: Array, half_width: Array, calm: bool) -> None:
    """Refuse arguments that ask for two kinds of spike at once."""
    shapes = {"kappa": kappa, "rho": rho, "half_width": half_width}
    given = [name for name, value in shapes.items() if value is not None]
    if calm and (given or at is not None):
        raise ModelError(f"{owner} got calm=True with {(given or ['at'])[0]}, but a calm has no place. Give one.")
    if len(given) > 1:
        raise ModelError(f"{owner} got both {given[0]} and {given[1]}, which make different spikes. Give one.")


class Spiked(Mixture):
    """With probability `p` a spike, and otherwise `base`. Nest it for several spikes.

    Args:
        base: Any circular distribution.
        p: The spike's probability.
        at: Where it is, 0 by default. With nothing more, it is a true atom.
        kappa, rho: Make it a smooth von Mises or wrapped Cauchy spike (Jha and Biswas, equation 2.2).
        half_width: Values of `base` this close to `at` are recorded as `at` too, so that the atom holds
            p + (1 - p) P(band) (their equation 4.2). With `p=0` this is the circular Tobit model.
        calm: The spike is the absence of any direction, drawn and scored as NaN.
    """

    def __init__(
        self,
        base: Distribution,
        p: Array,
        at: Array = None,
        *,
        kappa: Array = None,
        rho: Array = None,
        half_width: Array = None,
        calm: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        check_spike_kind("Spiked", at, kappa, rho, half_width, calm)
        for name, value, top in (("p", p, 1.0), ("half_width", half_width, np.pi)):
            checked = value is not None and validate_args is not False and not is_traced(value)
            if checked and not all(0 <= v <= top for v in np.ravel(value)):
                raise ModelError(f"Spiked got {name}={value}, which must lie between 0 and {top:.4g}.")
        at = 0.0 if at is None else at
        spike: CircularDistribution
        if kappa is not None or rho is not None:
            spike = VonMises(at, kappa) if rho is None else WrappedCauchy(at, rho)
        else:
            spike = Calm() if calm else Point(at)
        main = base if half_width is None else Banded(as_circular(base), at, half_width)
        xp = namespace(p)
        super().__init__(
            xp.stack([1 - xp.asarray(p), xp.asarray(p)], axis=-1), [main, spike], validate_args=validate_args
        )

    @property
    def p(self) -> Array:
        return self.weights[..., 1]

    def __repr__(self) -> str:
        return f"Spiked({self.components[0]!r}, p={self.p}, spike={self.components[1]!r})"
