"""Runs of the optimiser driven from the host, where only the likelihood and its derivatives are compiled.

That program serves every model of one skeleton. So holding a parameter, renaming a covariate, profiling, the
bootstrap and simulated nulls all reuse what the fit compiled.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from circjax.models.coordinates import Coordinates, Frame, whitening
from circjax.models.objective import grid_points, prepared
from circjax.models.rows import BLOCK, Blocks, flatten, sets_at_once, total
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array, in_float64, to_host
from circjax.numerics.programs import BRISK, ONE_CORE, Options, compiled, cores, on_cpu
from circjax.solver.climb import NEWTON, End, Method, climb, loss_function, total_weight, view_of
from circjax.solver.extremes import escaped, rows_worth
from circjax.solver.optimiser.loop import NEWTON_STEPS, Evaluation, Objective, minimize_on_host
from circjax.solver.smoothness import MOST_ROUNDS, first_strength

_RUNS_A_CALL = 128
_GRID = np.linspace(0, 2 * np.pi, 256, endpoint=False)[:, None]


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _evaluate_several(
    structure: Structure, blocks: Blocks, held: Array, matrix: Array, inputs: Array, *, points: int
) -> Any:
    """A row of results for each row of `inputs`, up to the first whose data set has a negative number.

    A row holds that number, a strength, an anchor and a point. If there is none to evaluate, the second result is the
    density on a grid at the first row's point, with its derivatives, where all the data share one.
    """
    names, sets, count = [p.name for p in structure.free], len(blocks[0].start), jnp.sum(inputs[:, 0] >= 0)

    def located(row: Array) -> tuple[Frame, Array]:
        anchor, flags = (dict(zip(names, jnp.unstack(v), strict=True)) for v in (row[2 : 2 + len(names)], held))
        return Frame(anchor, flags, matrix, row[1]), row[2 + len(names) :]

    @jax.jit
    def evaluate(row: Array) -> Array:
        (frame, x), own = located(row), take(blocks, 0 if sets == 1 else row[0].astype(int))
        loss = loss_function(structure, frame, 1.0, points)
        objective = Objective.of(loss, functools.partial(total, blocks=own), bool, view_of(structure, frame))
        return ravel_pytree(objective.hessian(x))[0]

    def tabulate() -> Array:
        frame, x = located(inputs[0])

        def density(x: Array) -> tuple[Array, Array]:
            return (structure.distribution(Coordinates(structure).to_params(x, frame), {}).on_grid(_GRID)[:, 0],) * 2

        return jnp.column_stack(jax.jacfwd(density, has_aux=True)(x)[::-1])

    results = jnp.zeros((len(inputs), *evaluate.eval_shape(inputs[0]).shape))
    results = jax.lax.fori_loop(0, count, lambda j, out: out.at[j].set(evaluate(inputs[j])), results)
    if not shares_one_density(structure, blocks):
        return results, None
    return results, jax.lax.cond(
        count == 0, tabulate, lambda: jnp.zeros((len(_GRID), inputs.shape[1] - len(names) - 1))
    )


def shares_one_density(structure: Structure, blocks: Blocks) -> bool:
    """Whether `Climber.on_grid` applies."""
    return not (blocks[0].covariates or structure.is_smooth) and all(kind == "calm" for kind, _ in structure.spikes)


def _climb_once(structure: Structure, blocks: Blocks, frame: Frame, *, method: Method) -> End:
    return climb(structure, blocks, frame, total_weight(blocks), method)


class Climber:
    """Runs of one model on some data sets, which lie along the leading axis of `blocks`."""

    def __init__(self, structure: Structure, blocks: Blocks, method: Method = NEWTON) -> None:
        self.method, self.weight = method, total_weight(blocks)
        self.rows = rows_worth(flatten(blocks, 8 * BLOCK), self.weight) if structure.weights else self.weight
        self.skeleton, keys = structure.skeleton
        self.coordinates = Coordinates(self.skeleton)
        self.blocks = tuple(
            rows.replace(covariates={keys.get(key, key): values for key, values in rows.covariates.items()})
            for rows in blocks
        )
        self.some_rows = flatten(self.blocks, BLOCK) if keys and not structure.is_smooth else None
        self.points = grid_points(structure, blocks) if method == NEWTON else 0
        self._loaded: dict[tuple[int, int], list[Blocks]] = {}
        self.hold(structure)

    def hold(self, structure: Structure) -> None:
        """Take the fixed parameters from this model, which must have the same skeleton."""
        pairs = zip(structure.parameters, self.skeleton.parameters, strict=True)
        real_names = {bare.name: real.name for real, bare in pairs if bare.name not in self.skeleton.fixed}
        self.held = {bare: np.bool_(real in structure.fixed) for bare, real in real_names.items()}
        self.mask = np.array(list(self.held.values()), bool)
        self.fixed = np.array([structure.fixed.get(real, 0.0) for real in real_names.values()], float)
        self.matrix = whitening(self.skeleton, frozenset(name for name, held in self.held.items() if held))

    def __call__(
        self,
        owners: np.ndarray,
        starts: np.ndarray,
        points: int,
        to_beat: Array = -np.inf,
        strength: Array = None,
        max_steps: int = NEWTON_STEPS,
    ) -> End:
        """A run from each start on the data set that owns it: by the exact kernel, or on a grid of `points`.

        A slow run is left unfinished if its log-likelihood will stay well below `to_beat`. `strength` is the
        penalty to try first.
        """
        anchors = np.tile(self.fixed, (len(owners), 1))
        anchors[:, ~self.mask] = starts
        if self.method != NEWTON:
            ends = self._compiled_whole(owners, anchors)
        elif self.skeleton.roughness:
            ends = self._choosing_smoothness(owners, anchors, points, strength, max_steps)
        else:
            ends = self._by_newton(owners, anchors, points, to_beat, np.zeros(len(owners)), max_steps)
        free = np.flatnonzero(~self.mask)
        if (smoothing := ends.smoothing) is not None:
            square = {name: getattr(smoothing, name)[:, free[:, None], free] for name in ("inverse", "cov")}
            ends = ends._replace(smoothing=smoothing._replace(df=smoothing.df - self.mask.sum(), **square))
        by_parameter = ("values", "fractions", "move", "polish", "root", "spread")
        return ends._replace(**{name: getattr(ends, name)[:, free] for name in by_parameter})

    def _choosing_smoothness(
        self, owners: np.ndarray, anchors: np.ndarray, points: int, strength: Array, max_steps: int
    ) -> End:
        weight = self.weight[owners]
        strength = first_strength(self.skeleton, weight) if strength is None else strength
        for _ in range(MOST_ROUNDS):
            ends = self._by_newton(owners, anchors, points, -np.inf, strength / weight, max_steps)
            ends = ends.unpenalised(self.skeleton, weight, strength)
            assert ends.smoothing is not None
            settled = ends.smoothing.settled | ends.gone | ~np.isfinite(ends.loss + ends.doubt)
            if settled.all():
                break
            anchors, strength = ends.values, np.where(settled, strength, ends.smoothing.better)
        return ends

    def _frame(self, anchors: np.ndarray) -> Frame:
        return Frame(dict(zip(self.held, anchors.T, strict=True)), self.held, self.matrix)

    def _compiled_whole(self, owners: np.ndarray, anchors: np.ndarray) -> End:
        """Other optimisers are JAX code, and take thousands of steps."""
        ends = []
        for owner, anchor in zip(owners, anchors, strict=True):
            arguments = self.skeleton, take(self.blocks, owner), self._frame(anchor)
            ends.append(to_host(compiled(_climb_once, arguments, ONE_CORE + BRISK, method=self.method)(*arguments)))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *ends)

    def _by_newton(
        self, owners: np.ndarray, anchors: np.ndarray, points: int, to_beat: Array, strength: Array, max_steps: int
    ) -> End:
        frame, leading = self._frame(anchors), np.column_stack([owners, strength, anchors])
        evaluate = self._evaluator(points)

        def gone(view: Any, active: np.ndarray) -> Array:
            fractions, sets = dict(zip(self.held, view[0][:, 1].T, strict=True)), owners[active]
            rows = take(self.some_rows, sets if len(self.weight) > 1 else slice(1))
            return escaped(self.skeleton, fractions, frame, rows, self.rows[sets])

        run = minimize_on_host(
            lambda x, active: evaluate(np.hstack([leading[active], x])),
            np.broadcast_to(self.coordinates.origin(frame), (len(owners), self.coordinates.size)),
            gone,
            self.coordinates.idle(frame),
            (1 - to_beat) / self.weight[owners],
            max_steps,
        )
        return End.of(run, *run.best.view)

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """At equally spaced angles, the density and then its derivatives along the coordinates."""
        anchor = self.fixed.copy()
        anchor[~self.mask] = values
        row = np.hstack([-1.0, 0.0, anchor, self.coordinates.origin(self._frame(anchor))])
        blocks = self._load(self.points, 0, self._capacity(self.points))[0]
        arguments = self.skeleton, blocks, self.mask, self.matrix, np.tile(row, (_RUNS_A_CALL, 1))
        return np.asarray(compiled(_evaluate_several, arguments, self._options(), points=self.points)(*arguments)[1])

    def _capacity(self, points: int) -> int:
        return 1 if points else sets_at_once(self.blocks[0].start[0].size)

    def _evaluator(self, points: int) -> Callable[[np.ndarray], Evaluation]:
        size, count = self.coordinates.size, len(self.held)
        capacity = self._capacity(points)
        shapes = [(), (), (size,), (size, size), (2, count), (2, count, size)]
        edges = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
        programs: dict[int, Any] = {}

        @in_float64
        def call(blocks: Blocks, inputs: np.ndarray) -> np.ndarray:
            arguments = self.skeleton, blocks, self.mask, self.matrix, inputs
            if not programs:
                programs[0] = compiled(_evaluate_several, arguments, self._options(), points=points)
            return np.asarray(programs[0](*arguments)[0])

        def evaluate(inputs: np.ndarray) -> Evaluation:
            owners, results, first = inputs[:, 0].astype(int), [], 0
            while first < len(inputs):
                lowest = owners[first] // capacity * capacity
                last = first + int(np.searchsorted(owners[first : first + _RUNS_A_CALL], lowest + capacity))
                padded = np.full((_RUNS_A_CALL, inputs.shape[1]), -1.0)
                padded[: last - first] = inputs[first:last]
                padded[: last - first, 0] -= lowest
                shares = self._load(points, lowest, capacity)
                if len(shares) == 1:
                    found = call(shares[0], padded)
                else:
                    with ThreadPoolExecutor(len(shares)) as pool:
                        parts = list(pool.map(call, shares, [padded] * len(shares)))
                    found = np.hstack([sum(part[:, : edges[4]] for part in parts), parts[0][:, edges[4] :]])
                results.append(found[: last - first])
                first = last
            table = np.concatenate(results)
            value, doubt, gradient, hessian, *view = (
                table[:, low:high].reshape(len(table), *shape)
                for low, high, shape in zip(edges, edges[1:], shapes, strict=False)
            )
            weight = self.weight[owners]
            return Evaluation(
                value / weight, doubt, gradient / weight[:, None], hessian / weight[:, None, None], tuple(view)
            )

        return evaluate

    def _load(self, points: int, lowest: int, capacity: int) -> list[Blocks]:
        """Some data sets on the device. A large one is dealt into a share for each of two cores."""
        if (points, lowest) not in self._loaded:
            sets = np.minimum(lowest + np.arange(capacity), len(self.weight) - 1)
            blocks = prepared(self.blocks if len(self.weight) == capacity == 1 else take(self.blocks, sets), points)
            hands = 2 if blocks[0].start.shape[1] >= 16 and cores() > 1 and on_cpu() else 1
            shares = (
                [blocks] if hands == 1 else [take(blocks, (slice(None), slice(j, None, hands))) for j in range(hands)]
            )
            self._loaded[points, lowest] = jax.device_put(shares)
        return self._loaded[points, lowest]

    def _options(self) -> Options:
        """Only large data repay a fully optimised program."""
        return ONE_CORE if self.blocks[0].start[0].size > 16 * BLOCK else ONE_CORE + BRISK
