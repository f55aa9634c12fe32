"""A density of any smooth shape: the exponential of a short Fourier series."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from circjax.distributions.base import CircularDistribution
from circjax.distributions.families.von_mises import VonMises
from circjax.errors import ModelError
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array, floats, is_traced
from circjax.numerics.integrals import wave_kernel
from circjax.numerics.integrals.quadrature import gauss_legendre, on_leading_axis
from circjax.numerics.roots import solve_increasing

# For draws. A cell is under three standard deviations of the sharpest peak wide.
_CELLS, _NODES_A_CELL = 128, 8
SHARPEST = 3000.0
"""The largest curvature of the log density that the normaliser's grid resolves."""


class Smooth(CircularDistribution):
    """log f(t) = sum over k of cos[k] cos(kt) + sin[k] sin(kt), less the normaliser. One harmonic is a von Mises.

    In a `Model` the coefficients are penalised, and the smoothness is chosen from the data.

    Args:
        cos, sin: The coefficients for k = 1, 2, ..., along the last axis.

    >>> round(float(Smooth([0.0, 2.0], [0.0, 0.0]).cdf(np.pi)), 3)
    0.5
    """

    arg_constraints = {"cos": constraints.real_vector, "sin": constraints.real_vector}
    has_free_shape = True
    narrowest_peak = (1 + SHARPEST) ** -0.5
    special_cases = (VonMises,)
    is_verified = True

    def __init__(self, cos: Array, sin: Array, *, validate_args: bool | None = None) -> None:
        self.cos, self.sin = (jnp.asarray(part) if is_traced(part) else np.asarray(part, float) for part in (cos, sin))
        if not self.cos.ndim or self.cos.shape[-1:] != self.sin.shape[-1:] or not self.cos.shape[-1]:
            raise ModelError(
                f"Smooth got shapes {self.cos.shape} and {self.sin.shape}. Give as many cosines as sines, from 1."
            )
        shape = jnp.broadcast_shapes(self.cos.shape[:-1], self.sin.shape[:-1])
        Distribution.__init__(self, batch_shape=shape, validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        if not is_traced(self.cos, self.sin) and not (self.sharpness(self.cos, self.sin) <= 2 * SHARPEST).all():
            raise ModelError(
                f"Smooth got coefficients that are not finite, or sharper than a kappa of {SHARPEST:g}. Use a VonMises."
            )

    @staticmethod
    def sharpness(cos: Array, sin: Array) -> Array:
        """A bound on the curvature of the log density. For one harmonic it is kappa."""
        return (np.arange(1, cos.shape[-1] + 1) ** 2 * (cos**2 + sin**2) ** 0.5).sum(axis=-1)

    @classmethod
    def peak_width(cls, params: dict[str, Array]) -> Array:
        return (1 + cls.sharpness(params["cos"], params["sin"])) ** -0.5

    def _with_coefficients(self, *values: Array) -> list[Array]:
        """The cosines' and then the sines' along one axis, and these values in the same precision."""
        cos, sin, *others = floats(self.cos, self.sin, *values)
        return [jnp.concatenate(jnp.broadcast_arrays(cos, sin), -1), *others]

    def log_kernel(self, value: Array) -> Array:
        return wave_kernel.log_kernel(*self._with_coefficients(value))

    @property
    def _log_normaliser(self) -> Array:
        return wave_kernel.log_integral(*self._with_coefficients())

    def _log_short_arc(self, start: Array, width: Array) -> Array:
        coefficients, start, width = self._with_coefficients(start, width)
        start, width = jnp.broadcast_arrays(start, width)
        return wave_kernel.log_integral(coefficients, (start, width)) - wave_kernel.log_integral(coefficients)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """By inverting the distribution function: a table gives the cell, and Newton's method the place in it."""
        share = jax.random.uniform(key, shape)
        places, weights = gauss_legendre(_NODES_A_CELL)
        nodes = (np.arange(_CELLS) + places[:, None]) * TAU / _CELLS
        log_heights = self.log_kernel(nodes.reshape(*nodes.shape, *(1,) * len(shape)))
        top = log_heights.max(axis=(0, 1))
        masses = jnp.tensordot(weights * TAU / _CELLS, jnp.exp(log_heights - top), 1)
        below = jnp.cumsum(masses, axis=0)
        cell = jnp.sum(below[:-1] < share * below[-1], axis=0)
        up_to_its_end, in_cell = (jnp.take_along_axis(part, cell[None], axis=0)[0] for part in (below, masses))
        start = cell.astype(share.dtype) * TAU / _CELLS
        wanted = share * below[-1] - (up_to_its_end - in_cell)

        def excess(angle: Array) -> tuple[Array, Array]:
            inside = start + (angle - start) * on_leading_axis(np.append(places, 1.0), share)
            heights = jnp.exp(self.log_kernel(inside) - top)
            return (angle - start) * jnp.tensordot(weights, heights[:-1], 1) - wanted, heights[-1]

        if_level = jax.lax.stop_gradient(start + jnp.clip(wanted / in_cell, 0.0, 1.0) * TAU / _CELLS)
        return solve_increasing(lambda t: jax.lax.stop_gradient(excess(t)), start, start + TAU / _CELLS, if_level)

    def moment(self, order: int = 1) -> Array:
        grid = np.linspace(0, TAU, wave_kernel.POINTS, endpoint=False).reshape(-1, *(1,) * len(self.batch_shape))
        return jnp.mean(self.on_grid(grid) * np.exp(1j * order * grid), axis=0) * TAU

    @property
    def landmarks(self) -> tuple[Array, ...]:
        return tuple(self.peak + TAU * j / 6 for j in range(6))
