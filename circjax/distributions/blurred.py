"""A distribution turned by a normal angle: that of a row whose group, and so whose random rotation, is unknown.

    g(x) = integral of phi(d) f(x - d) over d,    with phi the wrapped normal density

The integrand changes on the scale of phi, and also on that of f's peak, wherever d brings the peak onto the value or
onto an end of the arc. The range is cut at those places, and each piece gets Gauss and Legendre's rule in
asinh(distance / scale). That resolves both scales, however far apart they are.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from circjax.distributions.base import CircularDistribution
from circjax.distributions.support import angle
from circjax.numerics.angles import TAU, signed, wrap
from circjax.numerics.arrays import Floats, floats
from circjax.numerics.integrals.quadrature import gauss_legendre
from circjax.numerics.logspace import log_sum

_NODES_A_PIECE = 28
# In standard deviations of the rotation.
_REACH = 6.5
# In radians. A narrower rotation changes nothing, and a wider one is uniform.
_NARROWEST, _WIDEST = 1e-9, 5.0


class Blurred(CircularDistribution):
    """`base`, which has one peak about `width` wide at `centre`, turned by a normal angle with the deviation `sd`."""

    support = angle
    pytree_data_fields = ("base", "centre", "width", "sd")

    def __init__(self, base: CircularDistribution, centre: Floats, width: Floats, sd: Floats) -> None:
        self.base = base
        self.centre = centre
        self.width = jnp.minimum(width, np.pi)
        self.sd = jnp.clip(sd, _NARROWEST, _WIDEST)
        shape = jnp.broadcast_shapes(base.batch_shape, jnp.shape(sd))
        super(CircularDistribution, self).__init__(batch_shape=shape, validate_args=False)

    @property
    def peak(self) -> Floats:
        return jnp.broadcast_to(self.centre, self.batch_shape)

    def _log_mean(self, log_f: Callable[[Floats], Floats], cuts: Floats, nearest: Floats, scale: Floats) -> Floats:
        """The log of the mean of f(d) over the rotation d.

        Args:
            cuts: Where f is sharp, in order along the leading axis.
            nearest: The smallest rotation at which f is high. Far in the tails, most of the mean comes from near it.
            scale: That of f at the cuts.
        """
        pull = self.sd**2 / (self.sd**2 + self.width**2)
        middle = pull * nearest / 2
        half = jnp.minimum(abs(middle) + _REACH * self.sd, np.pi)
        cuts = jnp.sort(middle + signed(pull * cuts - middle), axis=0)
        scale = jnp.where(abs(cuts - middle) < half, jnp.minimum(scale, self.sd), self.sd)
        cuts = jnp.clip(cuts, middle - half, middle + half)
        edges = jnp.concatenate([(middle - half)[None], (cuts[1:] + cuts[:-1]) / 2, (middle + half)[None]])

        # From here on the leading axes are (nodes, sides, cuts).
        spans = jnp.arcsinh((jnp.stack([edges[:-1], edges[1:]]) - cuts) / scale)
        places, weights = (
            one.reshape(-1, *[1] * spans.ndim).astype(spans.dtype) for one in gauss_legendre(_NODES_A_PIECE)
        )
        turns = cuts + scale * jnp.sinh(places * spans)
        lengths = weights * abs(spans) * scale * jnp.cosh(places * spans)
        turns, lengths = jax.lax.stop_gradient([one.reshape(-1, *middle.shape) for one in (turns, lengths)])

        images = signed(turns) + TAU * np.arange(-3.0, 4.0).reshape(-1, *[1] * turns.ndim).astype(turns.dtype)
        log_weights = jnp.log(lengths + 1e-36) + log_sum(-((images / self.sd) ** 2) / 2)
        return log_sum(log_weights + log_f(turns)) - log_sum(log_weights)

    def log_density(self, value: Floats) -> Floats:
        value, _ = jnp.broadcast_arrays(*floats(value), jnp.zeros(self.batch_shape))
        onto = signed(value - self.centre)
        return self._log_mean(lambda turn: self.base.log_density(value - turn), onto[None], onto, self.width)

    def _log_short_arc(self, start: Floats, width: Floats) -> Floats:
        start, width, _ = jnp.broadcast_arrays(start, width, jnp.zeros(self.batch_shape))
        onto = signed(jnp.stack([start, start + width]) - self.centre)
        nearest = jnp.where(abs(onto[0]) < abs(onto[1]), onto[0], onto[1])
        nearest = jnp.where(wrap(self.centre - start) < width, 0.0, nearest)
        # Across the end of an arc far wider than the peak, f only steps, which needs no fine nodes.
        scale = jnp.maximum(self.width, jnp.minimum(width, self.sd) / 32)
        return self._log_mean(lambda turn: self.base.log_arc_prob(start - turn, width), onto, nearest, scale)

    def moment(self, order: int = 1) -> Floats:
        return self.base.moment(order) * jnp.exp(-((order * self.sd) ** 2) / 2)
