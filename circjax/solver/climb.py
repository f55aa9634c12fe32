"""One run of the optimiser, from one start."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from circjax.models.coordinates import Coordinates, Frame
from circjax.models.harmonics import promised_error
from circjax.models.objective import total_log_likelihood
from circjax.models.rows import BLOCK, Blocks, Rows, flatten, total
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array, namespace
from circjax.solver.extremes import escaped, rows_worth
from circjax.solver.optimiser.em import em
from circjax.solver.optimiser.loop import Objective, Run, minimize
from circjax.solver.optimiser.newton import longest_step, shortened
from circjax.solver.smoothness import MOST_ROUNDS, Smoothing, first_strength, smoothing_at


class Method(NamedTuple):
    """How to climb: by Newton's method unless one of these says otherwise."""

    optimizer: Any = None
    use_em: bool = False


NEWTON = Method()


class End(NamedTuple):
    """Where a run stopped. Vectors are over the free parameters, and any leading axes over runs."""

    values: Array
    polish: Array
    """What one more Newton step would add to them."""
    fractions: Array
    """The values, with each bounded concentration as a fraction of its ceiling."""
    move: Array
    """What one more Newton step would add to the fractions."""
    root: Array
    """R, with R R^T the covariance of the values for one row."""
    spread: Array
    """The standard errors of the fractions for one row."""
    x: Array
    loss: Array
    """Minus the mean log-likelihood."""
    decrement: Array
    lowest: Array
    flat: Array
    """Whether the likelihood all but ignores some coordinate."""
    gone: Array
    """Whether it `escaped`."""
    steps: Array
    doubt: Array
    """The bound on the fast path's error: 0 for the exact kernel, and infinite for a run that outgrew the grid."""
    smoothing: Smoothing | None = None

    def unpenalised(self, structure: Structure, weight: Array, strength: Array) -> End:
        """The end of a run under a penalty of this strength, with the penalty taken out of its loss."""
        smoothing = smoothing_at(structure, self.values + self.polish, self.root, weight, strength)
        return self._replace(loss=self.loss - smoothing.cost / weight, smoothing=smoothing)

    @classmethod
    def of(cls, run: Run, parameters: Array, slopes: Array) -> End:
        """`parameters` are the values and the fractions, and `slopes` their derivatives by the coordinates."""
        best, xp = run.best, namespace(run.x)
        changes = (slopes * shortened(best.step, best.x)[..., None, None, :]).sum(axis=-1)
        # At a stationary point the delta method carries the information over exactly.
        roots = slopes @ best.curvature.root[..., None, :, :]
        bend = abs(xp.diagonal(best.hessian, 0, -2, -1)) * longest_step(best.x) ** 2
        return cls(
            values=parameters[..., 0, :],
            polish=changes[..., 0, :],
            fractions=parameters[..., 1, :],
            move=changes[..., 1, :],
            root=roots[..., 0, :, :],
            spread=xp.sqrt((roots[..., 1, :, :] ** 2).sum(axis=-1)),
            x=best.x,
            loss=best.value,
            decrement=best.decrement,
            lowest=best.curvature.lowest,
            flat=(bend < xp.finfo(bend.dtype).eps ** 0.7).any(axis=-1),
            gone=run.gone,
            steps=run.steps,
            doubt=run.doubt,
        )


def total_weight(blocks: Blocks) -> Array:
    return sum(rows.weights.sum(axis=(-2, -1)) for rows in blocks)


def is_trusted(end: End, weight: Array) -> Array:
    """Whether the exact kernel need not take over."""
    return end.doubt <= promised_error(weight)


def loss_function(structure: Structure, frame: Frame, weight: Array, points: int = 0) -> Any:
    """Minus the mean log-likelihood of some groups of rows at some coordinates, and the doubt about the total."""
    coordinates = Coordinates(structure)

    def loss(x: Array, groups: Blocks) -> tuple[Array, Array]:
        params = coordinates.to_params(x, frame)
        value, doubt = total_log_likelihood(structure, params, groups, points)
        if structure.roughness:  # each row bears its share of the penalty
            rough = jnp.stack([params[p.name] for p in structure.free]) @ structure.roughness_matrix
            value -= frame.strength * sum(jnp.sum(rows.weights) for rows in groups) * (rough @ rough) / 2
        return -value / weight, doubt

    return loss


def view_of(structure: Structure, frame: Frame) -> Callable[[Array], tuple[Array, Array]]:
    """From coordinates to the parameters and slopes that `End.of` takes."""
    coordinates = Coordinates(structure)

    def parameters(x: Array) -> tuple[Array, Array]:
        fractions = coordinates.fractions(x, frame)
        both = coordinates.apply_ceilings(fractions, frame), fractions
        return (jnp.array([[params[p.name] for p in structure.free] for params in both], x.dtype),) * 2

    return lambda x: jax.jacfwd(parameters, has_aux=True)(x)[::-1]


def climb(structure: Structure, blocks: Blocks, frame: Frame, weight: Array, method: Method = NEWTON) -> End:
    """Maximise from the frame's anchor in a compiled loop. A `weight` of NaN ends the run at once."""
    if not structure.roughness:
        return _climb(structure, blocks, frame, weight, method)

    @jax.jit
    def refit(x: Array, strength: Array) -> End:
        end = _climb(structure, blocks, frame._replace(strength=strength / weight), weight, method, x)
        return end.unpenalised(structure, weight, strength)

    def next_round(state: tuple[Array, Any]) -> tuple[Array, End]:
        return state[0] + 1, refit(state[1].x, state[1].smoothing.better)

    x, strength = Coordinates(structure).origin(frame), first_strength(structure, weight).astype(weight.dtype)
    blank = jax.tree.map(jnp.zeros_like, refit.eval_shape(x, strength))
    state = 0, blank._replace(x=x, smoothing=blank.smoothing._replace(better=strength))
    return jax.lax.while_loop(lambda state: (state[0] < MOST_ROUNDS) & ~state[1].smoothing.settled, next_round, state)[
        1
    ]


def _climb(structure: Structure, blocks: Blocks, frame: Frame, weight: Array, method: Method, x: Array = None) -> End:
    coordinates = Coordinates(structure)
    idle = coordinates.idle(frame) if frame.held else None
    rows_seen = rows_worth(flatten(blocks, 8 * BLOCK), weight) if structure.weights else weight

    def distribution(x: Array, rows: Rows) -> Any:
        return structure.distribution(coordinates.to_params(x, frame), rows.covariates)

    def gone(x: Array) -> Array:
        return escaped(structure, coordinates.fractions(x, frame), frame, flatten(blocks, BLOCK), rows_seen)

    objective = Objective.of(loss_function(structure, frame, weight), functools.partial(total, blocks=blocks), gone)
    optimizer = em(distribution, blocks, weight, gone, idle) if method.use_em else method.optimizer
    run = minimize(objective, coordinates.origin(frame) if x is None else x, optimizer, exact=method.use_em, idle=idle)
    return End.of(run, *view_of(structure, frame)(run.best.x))
