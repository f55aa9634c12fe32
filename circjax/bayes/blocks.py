"""Building blocks for one's own NumPyro models."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import Distribution, LogNormal, constraints

from circjax.data.sample import Flag, Sample, require_sample
from circjax.distributions.adapted import as_circular
from circjax.distributions.base import CircularDistribution, angle
from circjax.distributions.families.von_mises import VonMises
from circjax.models.likelihood import as_seen, row_log_likelihood
from circjax.models.rows import Rows
from circjax.numerics.angles import TAU, wrap
from circjax.numerics.arrays import Array

# The spread of the log radius. Wider makes a funnel of a sharp posterior; narrower takes more steps round a flat one.
_RING_WIDTH = 0.12


def direction_of(point: Array) -> Array:
    return jnp.arctan2(point[..., 1], point[..., 0])


class Ring(Distribution):
    """A point of the plane near the unit circle, whose direction has the distribution `prior`, or is uniform."""

    support = constraints.real_vector
    pytree_data_fields = ("prior",)

    def __init__(self, prior: CircularDistribution | None = None) -> None:
        self.prior = prior
        super().__init__(batch_shape=() if prior is None else prior.batch_shape, event_shape=(2,))

    def log_prob(self, value: Array) -> Array:
        radius = jnp.linalg.norm(value, axis=-1)
        around = -math.log(TAU) if self.prior is None else self.prior.log_density(direction_of(value))
        return around + LogNormal(0.0, _RING_WIDTH, validate_args=False).log_prob(radius) - jnp.log(radius)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key)
        direction = (VonMises(0.0, 0.0) if self.prior is None else self.prior).sample(keys[0], sample_shape)
        radius = jnp.exp(_RING_WIDTH * jax.random.normal(keys[1], direction.shape))
        return radius[..., None] * jnp.stack([jnp.cos(direction), jnp.sin(direction)], axis=-1)


def sample_direction(name: str, prior: Distribution | None = None) -> Array:
    """A latent direction, in radians, with no seam for a chain to stick at.

    What is sampled is a point of the plane, the site `{name}_xy`. Its direction, in `[0, 2 pi)`, is returned
    and recorded as `name`. It works in plates, and with NUTS, SVI and `Predictive`.

    Args:
        prior: Any circular distribution with a density; uniform by default.
    """
    point = numpyro.sample(f"{name}_xy", Ring(None if prior is None else as_circular(prior)))
    return numpyro.deterministic(name, wrap(direction_of(point)))


class _Recorded(Distribution):
    """The distribution of the rows of a sample. A value is the start of a row's arc."""

    support = angle
    pytree_data_fields = ("dist", "rows")

    def __init__(self, dist: CircularDistribution, rows: Rows) -> None:
        self.dist, self.rows = dist, rows
        super().__init__(batch_shape=jnp.broadcast_shapes(dist.batch_shape, rows.start.shape))

    def log_prob(self, value: Array) -> Array:
        return self.rows.weights * row_log_likelihood(self.rows.replace(start=value), self.dist)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return wrap(as_seen(self.rows, self.dist).draw(key, tuple(sample_shape) + self.batch_shape))


def observe(name: str, dist: Distribution, data: Sample | None, *, predictive: bool = False) -> Array:
    """Observe a `Sample` under a circular distribution, as a site whose log probability has one term a row.

    Args:
        data: The sample, or None to draw from `dist` instead.
        predictive: Draw a new exact value for each row, in radians and within its window, in place of
            observing. Pass this through the model's arguments when using `Predictive`.
    """
    if data is None:
        return numpyro.sample(name, dist)
    require_sample(data, "observe")
    rows = Rows.of(data)
    rows = rows.replace(weights=jnp.where(data.flags & Flag.IMPOSSIBLE > 0, jnp.nan, rows.weights))
    return numpyro.sample(name, _Recorded(as_circular(dist), rows), obs=None if predictive else jnp.asarray(rows.start))
