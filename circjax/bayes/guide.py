"""A variational guide whose directions live on the circle."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
    Normal,
    TransformedDistribution,
    biject_to,
    constraints,
)
from numpyro.infer.autoguide import AutoNormal

from circjax.bayes.blocks import Ring, direction_of, point_at, window_of
from circjax.distributions.base import CircularDistribution
from circjax.distributions.families.von_mises import VonMises
from circjax.distributions.support import is_angle
from circjax.errors import ModelError
from circjax.numerics.angles import resultant, signed, wrap
from circjax.numerics.arrays import Array, broadcasting
from circjax.numerics.integrals.quadrature import on_leading_axis

Params = dict[str, Array]

# Adam moves every parameter at about one speed. These are slowed, so that they only refine a von Mises.
_PACES = {"squeeze": 0.8, "skew": 0.15, "pinch_x": 0.1, "pinch_y": 0.1}


def _squeezed(value: Array, log_factor: Array) -> Array:
    """The Möbius map of the circle that divides tan(t / 2) by a factor."""
    return 2 * jnp.arctan2(jnp.sin(value / 2) * jnp.exp(-log_factor), jnp.cos(value / 2))


def _pinched(value: Array, pinch: Array) -> tuple[Array, Array]:
    """A Möbius map of the doubled angle, which draws mass towards an axis, and its slope. `-pinch` undoes it."""
    turned = 1 + jnp.conj(pinch) * jnp.exp(2j * value)
    return value - jnp.angle(turned), (1 - pinch.real**2 - pinch.imag**2) / (turned.real**2 + turned.imag**2)


class _Squeezed(CircularDistribution):
    """A von Mises variable that is pinched towards an axis, squeezed towards a point at `-skew`, and turned by `loc`.

    With only `sharpness` it is a von Mises, and with only `squeeze` a wrapped Cauchy. Both may pass through 0, so a
    guide that starts opposite the posterior need not go round.
    """

    arg_constraints = dict.fromkeys(("loc", "sharpness", *_PACES), constraints.real)

    @property
    def noise(self) -> VonMises:
        kappa = jnp.sinh(self.sharpness)
        return VonMises(jnp.where(kappa < 0, math.pi, 0.0), jnp.abs(kappa), validate_args=False)

    @property
    def pinch(self) -> Array:
        return (self.pinch_x + 1j * self.pinch_y) / jnp.sqrt(1 + self.pinch_x**2 + self.pinch_y**2)

    def _bent(self, noise: Array) -> Array:
        return _squeezed(self.skew + _pinched(noise, self.pinch)[0], self.squeeze)

    def from_noise(self, noise: Array) -> Array:
        return self.loc + self._bent(noise) - self._bent(0.0)

    def to_noise(self, value: Array) -> tuple[Array, Array]:
        """The inverse of `from_noise`, and its slope."""
        bent = value - self.loc + self._bent(0.0)
        stretch = jnp.exp(-self.squeeze) * jnp.cos(bent / 2) ** 2 + jnp.exp(self.squeeze) * jnp.sin(bent / 2) ** 2
        noise, slope = _pinched(_squeezed(bent, -self.squeeze) - self.skew, -self.pinch)
        return noise, slope / stretch

    def log_density(self, value: Array) -> Array:
        noise, slope = self.to_noise(value)
        return self.noise.log_density(noise) + jnp.log(slope)

    def quantile(self, q: Array) -> Array:
        """On the circle as cut opposite the mean direction."""
        spread = self.from_noise(self.noise.icdf(on_leading_axis((np.arange(64) + 0.5) / 64, self.loc)))
        cut = self.to_noise(resultant(spread, axis=0)[0] + math.pi)[0]
        return self.from_noise(self.noise.icdf(q, cut))


class _GuideAngle(CircularDistribution):
    """Draws that move with the parameters, scored by a density that does not.

    That leaves out of the ELBO's gradient a term whose mean is 0, and with it all of the noise once the guide
    matches the posterior.
    """

    pytree_data_fields = ("law",)

    def __init__(self, law: _Squeezed) -> None:
        self.law = law
        Distribution.__init__(self, batch_shape=law.batch_shape)

    def log_density(self, value: Array) -> Array:
        return jax.lax.stop_gradient(self.law).log_density(value)

    @broadcasting
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return signed(self.law.from_noise(self.law.noise.sample(key, sample_shape)))


def _innermost(dist: Distribution) -> Distribution:
    return (
        _innermost(dist.base_dist)
        if isinstance(dist, ExpandedDistribution | Independent | MaskedDistribution)
        else dist
    )


def _is_point(site: dict[str, Any]) -> bool:
    return isinstance(_innermost(site["fn"]), Ring)


def _is_direction(site: dict[str, Any]) -> bool:
    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return _is_point(site) or is_angle(support)


def _require_whole_circle(name: str, site: dict[str, Any]) -> None:
    prior = _innermost(site["fn"])
    prior = prior.prior if isinstance(prior, Ring) else prior
    if isinstance(prior, CircularDistribution) and (prior.atoms or prior.has_calm or window_of(prior) is not None):
        raise ModelError(
            f"AutoCircular needs a prior with a density all round the circle, but that of {name!r} has a window, an "
            "atom or a calm. For a window, sample a bounded number such as Uniform(start, end); for an atom, use a "
            "smooth spike."
        )


class AutoCircular(AutoNormal):
    """A NumPyro autoguide that gives each direction a circular distribution, and every other latent site a normal.

    The directions are the `sample_direction` sites, and those drawn straight from a circular distribution. Each gets
    a Möbius transform of a von Mises, which may be flat, sharp, heavy-tailed or skewed. As in `AutoNormal`, whose
    arguments and methods it has, the sites are independent of each other. Train it with `Trace_ELBO`.

    `sample_posterior`, `median` and `quantiles` give directions in `[0, 2 pi)`. The arc from a lower quantile to a
    higher one runs towards larger values.
    """

    knows_directions = True

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        super()._setup_prototype(*args, **kwargs)
        self._arguments = args, kwargs
        for name, site in self._sites().items():
            if _is_direction(site):
                _require_whole_circle(name, site)

    def _sites(self) -> dict[str, Any]:
        if self.prototype_trace is None:
            raise ModelError("This guide has not seen the model yet. Run SVI with it first.")
        return {name: site for name, site in self.prototype_trace.items() if name in self._init_locs}

    def _law(self, name: str, param: Callable[..., Array]) -> Distribution:
        """One site's angle, or else its unconstrained value. `param` is called like `numpyro.param`."""
        site = self.prototype_trace[name]
        start = self._init_locs[name]
        event_dim = self._event_dims[name]

        def learnt(label: str, value: Array, constraint: Any = constraints.real) -> Array:
            value = jnp.broadcast_to(jnp.asarray(value, start.dtype), start.shape)
            return param(f"{name}_{self.prefix}_{label}", value, constraint=constraint, event_dim=event_dim)

        if not _is_direction(site):
            return Normal(learnt("loc", start), learnt("scale", self._init_scale, self.scale_constraint))
        start = biject_to(site["fn"].support)(start)
        if _is_point(site):
            start = direction_of(start)
            event_dim = event_dim - 1
        loc, sharpness = learnt("loc", start), learnt("sharpness", math.asinh(1 / self._init_scale))
        shape = {label: pace * learnt(label, 0.0) for label, pace in _PACES.items()}
        return _Squeezed(loc, sharpness, **shape, validate_args=False)

    def _guide(self, name: str, param: Callable[..., Array]) -> Distribution:
        site = self.prototype_trace[name]
        law = self._law(name, param)
        if not isinstance(law, _Squeezed):
            return TransformedDistribution(law.to_event(self._event_dims[name]), biject_to(site["fn"].support))
        guide = Ring(_GuideAngle(law)) if _is_point(site) else _GuideAngle(law)
        return guide.to_event(site["fn"].event_dim - guide.event_dim)

    def __call__(self, *args: Any, **kwargs: Any) -> Params:
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        plates = self._create_plates(*args, **kwargs)
        values = {}
        for name, site in self._sites().items():
            with contextlib.ExitStack() as stack:
                for frame in site["cond_indep_stack"]:
                    stack.enter_context(plates[frame.name])
                values[name] = numpyro.sample(name, self._guide(name, numpyro.param))
        return values

    def _completed(self, values: Params, params: Params, shape: tuple[int, ...]) -> Params:
        """The latent values, with the model's deterministic sites. With subsampled latents, only the directions."""
        directions = {}
        for name, site in self._sites().items():
            if _is_point(site):
                directions[name.removesuffix("_xy")] = wrap(direction_of(values[name]))
            elif _is_direction(site):
                directions[name] = wrap(values[name])
        if any(frame.size != self._prototype_frame_full_sizes[name] for name, frame in self._prototype_frames.items()):
            return values | directions
        args, kwargs = self._arguments

        def deterministic(one: Params) -> Params:
            model = numpyro.handlers.substitute(numpyro.handlers.seed(self.model, 0), params | one)
            with numpyro.handlers.block():
                trace = numpyro.handlers.trace(model).get_trace(*args, **kwargs)
            return {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"}

        flat = {name: value.reshape(-1, *value.shape[len(shape) :]) for name, value in values.items()}
        found = jax.lax.map(deterministic, flat)
        return values | directions | {name: value.reshape(shape + value.shape[1:]) for name, value in found.items()}

    @broadcasting
    def sample_posterior(
        self, rng_key: Array, params: Params, *args: Any, sample_shape: tuple[int, ...] = (), **kwargs: Any
    ) -> Params:
        """Draws of the latent and deterministic sites, from the trained `params`."""
        sites = self._sites()
        keys = dict(zip(sites, jax.random.split(rng_key, len(sites)), strict=True))
        draws = {name: self._guide(name, _reader(params)).sample(keys[name], sample_shape) for name in sites}
        return self._completed(draws, params, tuple(sample_shape))

    def median(self, params: Params) -> Params:
        """Each latent site's median, and the deterministic sites there."""
        return jax.tree.map(lambda value: value[0], self.quantiles(params, [0.5]))

    @broadcasting
    def quantiles(self, params: Params, quantiles: Any) -> Params:
        """Each latent site's quantiles, along a new first axis."""
        shares = jnp.asarray(quantiles).ravel()
        values = {}
        for name, site in self._sites().items():
            law = self._law(name, _reader(params))
            q = shares.reshape(-1, *(1,) * len(law.batch_shape))
            if isinstance(law, _Squeezed):
                direction = law.quantile(q)
                values[name] = point_at(direction) if _is_point(site) else direction
            else:
                values[name] = biject_to(site["fn"].support)(law.icdf(q))
        return self._completed(values, params, shares.shape)


def _reader(params: Params) -> Callable[..., Array]:
    return lambda name, *_, **__: params[name]
