"""Building blocks for one's own NumPyro models."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution, Independent, LogNormal, constraints, transforms
from numpyro.infer import init_to_value

from circjax.data.flags import Flag
from circjax.data.sample import Sample, require_sample
from circjax.distributions.adapted import as_circular, unwrapped
from circjax.distributions.base import CircularDistribution
from circjax.distributions.families.von_mises import VonMises
from circjax.distributions.mixture import Mixture
from circjax.distributions.support import angle, refuse_normal_guide
from circjax.distributions.truncated import Restricted
from circjax.errors import DataError, ModelError
from circjax.likelihood.log_likelihood import as_seen, row_log_likelihood, rows_under
from circjax.likelihood.rows import Rows
from circjax.numerics.angles import TAU, wrap
from circjax.numerics.arrays import Array, broadcasting, floats, is_traced, spoilt_where

# The spread of the log radius. Wider makes a funnel of a sharp posterior; narrower takes more steps round a flat one.
_RING_WIDTH = 0.12


def direction_of(point: Array) -> Array:
    return jnp.arctan2(point[..., 1], point[..., 0])


def point_at(direction: Array) -> Array:
    (direction,) = floats(direction)
    return jnp.stack([jnp.cos(direction), jnp.sin(direction)], axis=-1)


def window_of(prior: CircularDistribution | None) -> Restricted | None:
    """A window in which the prior has density, if it is confined to windows."""
    if isinstance(prior, Mixture):
        windows = [window_of(component) for component in prior.components]
        return None if any(window is None for window in windows) else windows[0]
    return prior if isinstance(prior, Restricted) else None


class Ring(Distribution):
    """A point of the plane near the unit circle, whose direction has the distribution `prior`, or is uniform."""

    support = constraints.real_vector
    pytree_data_fields = ("prior",)

    def __init__(self, prior: CircularDistribution | None = None) -> None:
        self.prior = prior
        super().__init__(batch_shape=() if prior is None else prior.batch_shape, event_shape=(2,))

    @property
    def has_rsample(self) -> bool:
        return self.prior is None or self.prior.has_rsample

    @broadcasting
    def log_prob(self, value: Array) -> Array:
        radius = jnp.linalg.norm(value, axis=-1)
        around = -math.log(TAU) if self.prior is None else self.prior.log_density(direction_of(value))
        return around + LogNormal(0.0, _RING_WIDTH, validate_args=False).log_prob(radius) - jnp.log(radius)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key)
        direction = (VonMises(0.0, 0.0) if self.prior is None else self.prior).sample(keys[0], sample_shape)
        radius = jnp.exp(_RING_WIDTH * jax.random.normal(keys[1], direction.shape))
        return radius[..., None] * point_at(direction)


class _Plane(constraints.Constraint):
    """The plane, measured from a point of the ring. NumPyro starts at zero, and the centre has no direction."""

    event_dim = 1

    def __init__(self, origin: Array) -> None:
        self.origin = origin

    def __call__(self, value: Array) -> Array:
        return constraints.real_vector(value)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.broadcast_to(self.origin, jnp.shape(prototype))

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.origin,), (("origin",), {})


class _Shift(transforms.AffineTransform):
    __call__ = broadcasting(transforms.AffineTransform.__call__)
    _inverse = broadcasting(vars(transforms.AffineTransform)["_inverse"])


@transforms.biject_to.register(_Plane)
def _to_plane(plane: _Plane) -> transforms.Transform:
    refuse_normal_guide()
    return transforms.IndependentTransform(_Shift(plane.origin, 1.0), 1)


class DirectionSite(Ring):
    """The ring behind `sample_direction`, which NumPyro's own strategies must be able to start."""

    @property
    def support(self) -> _Plane:
        window = window_of(self.prior)
        return _Plane(point_at(0.0 if window is None else window.start + window.width / 2))


def _handlers() -> list[Any]:
    """The handlers and plates that are in force. NumPyro offers no other way to see them."""
    return vars(numpyro.primitives)["_PYRO_STACK"]


def _start_from_given_direction(name: str, shape: tuple[int, ...]) -> None:
    """Let `init_to_value` name the direction, though what it has to start is the point."""
    for handler in _handlers():
        strategy = getattr(handler, "substitute_fn", None)
        if isinstance(strategy, functools.partial) and strategy.func is init_to_value:
            values = strategy.keywords["values"]
            if name in values:
                plates = ((one.subsample_size,) + (1,) * (-one.dim - 1) for one in _plates())
                whole = jnp.broadcast_shapes(shape, *plates)
                point = point_at(jnp.broadcast_to(jnp.asarray(values[name]), whole))
                handler.substitute_fn = init_to_value(values={f"{name}_xy": point, **values})


def _plates() -> list[Any]:
    return [handler for handler in _handlers() if isinstance(handler, numpyro.plate)]


def sample_direction(name: str, prior: Distribution | None = None) -> Array:
    """A latent direction, in radians, with no seam for a chain to stick at.

    What is sampled is a point of the plane, the site `{name}_xy`. Its direction, in `[0, 2 pi)`, is returned
    and recorded as `name`. It works in plates, with NUTS and `Predictive`, and with SVI under `AutoCircular`.

    Args:
        prior: Any circular distribution with a density; uniform by default.
    """
    site: Distribution = DirectionSite()
    if prior is not None:
        single = prior
        while isinstance(single, Independent):
            single = single.base_dist
        circular = as_circular(single)
        if circular.atoms or circular.has_calm:
            raise ModelError(
                f"The prior of {name!r} has an atom or a calm, which a continuous latent site cannot take. "
                "Use a smooth spike, as in cj.Spiked(base, p, at, kappa=100)."
            )
        site = DirectionSite(circular).expand(prior.shape()).to_event(prior.event_dim)
    _start_from_given_direction(name, site.shape()[:-1])
    point = numpyro.sample(f"{name}_xy", site)
    return numpyro.deterministic(name, wrap(direction_of(point)))


class _Recorded(Distribution):
    """The distribution of the rows of a sample. A value is the start of a row's arc."""

    support = angle
    pytree_data_fields = ("dist", "rows")

    def __init__(self, dist: CircularDistribution, rows: Rows) -> None:
        self.dist = dist
        self.rows = rows
        super().__init__(batch_shape=jnp.broadcast_shapes(dist.batch_shape, rows.weights.shape))

    @broadcasting
    def log_prob(self, value: Array) -> Array:
        return self.rows.weights * row_log_likelihood(self.rows.replace(start=value), self.dist)

    @broadcasting
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return wrap(as_seen(self.rows, self.dist).draw(key, tuple(sample_shape) + self.batch_shape))


def _check_rows(name: str, dist: Distribution, data: Sample) -> None:
    count = data.shape[-1]
    if dist.shape()[-1:] not in ((), (1,), (count,)) and count != 1:
        raise ModelError(
            f"observe({name!r}) got {count} rows and a distribution of shape {dist.shape()}. Give it one entry a "
            "row, along the last axis, or one for all."
        )
    for plate in _plates():
        if plate.dim == -1 and not dist.event_dim and count != plate.subsample_size and plate.size != 1 != count:
            raise DataError(
                f"observe({name!r}) got {count} rows in the plate {plate.name!r}, which takes {plate.subsample_size}. "
                "Write `with numpyro.plate(...) as index`, and observe data[index]."
            )


@broadcasting
def observe(name: str, dist: Distribution, data: Sample | None, *, predictive: bool = False) -> Array:
    """Observe a `Sample` under a circular distribution, as a site whose log probability has one term a row.

    It obeys `mask`, `scale` and plates. In a plate that subsamples, observe `data[index]`. The rows are taken to be
    independent given the model's latent sites, so a sample with `clusters` is refused. As in `log_likelihood`, each
    term is multiplied by its row's weight as it stands.

    Args:
        data: The sample, or None to draw from `dist` instead.
        predictive: Draw a new exact value for each row, in radians and within its window, in place of
            observing. Pass this through the model's arguments when using `Predictive`.
    """
    if data is None:
        return numpyro.sample(name, dist)
    require_sample(data, "observe")
    if data.clusters is not None:
        raise DataError(
            f"observe({name!r}) cannot allow for clusters: it takes the rows as independent. Build the Sample "
            "without clusters=, and give each cluster a latent effect of its own in the model."
        )
    if not is_traced(data.flags) and np.any(data.flags & Flag.SURVEY):
        raise DataError(
            f"observe({name!r}) raises each row's likelihood to its weight, so it cannot allow for survey_weights=. "
            "Use cj.posterior, or give weights=w * w.sum() / (w**2).sum(), which add up to the effective size."
        )
    circular, counted = unwrapped(dist)
    rows = rows_under(data, dist)
    _check_rows(name, dist, data)
    weights = spoilt_where(data.flags & Flag.IMPOSSIBLE > 0, jnp.where(counted, rows.weights, 0.0))
    site = _Recorded(circular, rows.replace(weights=weights)).to_event(dist.event_dim)
    return numpyro.sample(name, site, obs=None if predictive else jnp.asarray(rows.start))
