"""Minus the mean log-likelihood as a function of the coordinates, with its gradient and Hessian by rows.

A row depends on a block of coefficients gamma only through its predictor eta = z'gamma. Autodiff gives the derivatives
of each row by its few predictors, and with Z for the design and w for those derivatives,

    gradient = Z' w        Hessian between two blocks = Z1' diag(w12) Z2.

So the cost is that of a weighted least squares, and the program does not grow with the number of coefficients
(Wood, Pya and Säfken, 2016). The other coordinates, which act on all rows alike, are differentiated directly.

Under a quadrature a group's likelihood is a sum over nodes. Its gradient is then the mean of the nodes' under the
group's posterior, and its Hessian is the mean of theirs plus the covariance of their gradients (Louis, 1982).
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.effects.derivatives import Dense, Part, bordered, gradient_of, gradients_of_groups, parts_of_effects
from circjax.effects.integrators import marginal
from circjax.effects.integrators.cubature import Cubature
from circjax.effects.penalties import Penalties
from circjax.effects.setting import Setting
from circjax.likelihood.charts import under_ceilings
from circjax.likelihood.coordinates import CoordinateBlock, Coordinates
from circjax.likelihood.layouts import Blocks, blocks_in_use, total
from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.models.objective import block_log_likelihood
from circjax.numerics.arrays import Floats, Integers, summed
from circjax.numerics.logspace import log_sum
from circjax.numerics.matrices.products import product, weighted_products
from circjax.optimiser.arrow import Arrow
from circjax.optimiser.em import expected_log_likelihood
from circjax.optimiser.loop import Groups, LossAtPoint
from circjax.solver.degeneracy import signs_of_divergence


class DataSets(NamedTuple):
    """Laid-out rows with what the optimiser needs to know of each data set. Any axis for data sets comes first."""

    blocks: Blocks
    weight: Floats
    """The total. Where it is NaN, a run ends at once."""
    rows_worth: Floats
    in_use: list[Integers] | None = None

    def ready_for(self, coordinates: Coordinates) -> DataSets:
        """With each predictor's whitened design among the covariates, of shape (..., columns, rows)."""

        def with_designs(rows: Rows) -> Rows:
            designs = {
                block.predictor.name: jnp.swapaxes(block.whitened_design(rows.covariates), -1, -2)
                for block in coordinates.blocks
                if block.predictor.key
            }
            return rows.replace(covariates=rows.covariates | designs)

        ready = self._replace(
            blocks=tuple(map(with_designs, self.blocks)), in_use=self.in_use or blocks_in_use(self.blocks)
        )
        return jax.tree.map(jnp.asarray, ready)


class _Extras(NamedTuple):
    error_bound: jax.Array
    signs_of_divergence: jax.Array
    by_groups: jax.Array | None = None
    """For one node of a quadrature, each group's part of the value."""


class _ByRows(NamedTuple):
    """A block's value with its derivatives: by the direct coordinates, and by each argument in each row."""

    value: jax.Array
    extras: _Extras
    by_direct: jax.Array
    by_rows: list[jax.Array]
    """Each of shape (values, rows)."""
    of_direct: jax.Array | None = None
    of_rows: list[jax.Array] | None = None
    """Those of `by_rows` in turn, of shape (direct coordinates and all values, values, rows)."""
    of_groups: jax.Array | None = None
    """Those of `by_groups`, of shape (direct coordinates and all values, groups)."""


@dataclasses.dataclass(frozen=True, eq=False)
class Loss:
    """An `Objective` for one data set, in coordinates laid around `anchor`."""

    coordinates: Coordinates
    anchor: jax.Array
    data: DataSets
    """From `ready_for`."""
    index: tuple[Any, ...] = ()
    """That of the data set, if `data` holds several."""
    setting: Setting | None = None
    """If the model has penalties. Its effects then follow the coordinates of the named parameters."""
    points: int = 0
    """The grid of a Fourier series, if the integrals are to come from one."""
    expected_at: jax.Array | None = None
    """For EM: the point whose memberships turn the log-likelihood into Q."""

    @property
    def _penalties(self) -> Penalties | None:
        return self.coordinates.structure.smoothing

    @property
    def groups(self) -> Groups:
        return groups_of(self.coordinates)

    @property
    def idle(self) -> jax.Array | None:
        return idle_of(self.coordinates, self.anchor)

    @property
    def _by_rows(self) -> list[CoordinateBlock]:
        return [block for block in self.coordinates.blocks if block.predictor.key]

    @functools.cached_property
    def _arguments_with_effects(self) -> list[int]:
        """For each target of effects, the number of the argument by rows that carries them.

        That is the predictor which they add to. A direction with slopes alone has none, so it gets a further argument.
        """
        predictors = [block.predictor for block in self._by_rows]
        further = itertools.count(len(self._by_rows))
        additive = {term.effects_key: term.additive for term in self.coordinates.structure.terms if term.key}
        own = [additive[target.key] for target in self._penalties.targets] if self._penalties else []
        return [next(further) if predictor is None else predictors.index(predictor) for predictor in own]

    def _predictor(self, block: CoordinateBlock, x: jax.Array, rows: Rows) -> jax.Array:
        """Of shape (values a row, rows)."""
        gamma = jnp.atleast_2d(block.whitened_coefficients(x, self.anchor))
        return product(gamma, rows.covariates[block.predictor.name].T) if block.predictor.key else gamma

    def _arguments(self, x: jax.Array, rows: Rows) -> list[jax.Array]:
        """What is differentiated by rows, with the effects added. Each has the shape (values a row, rows)."""
        arguments = dict(enumerate(self._predictor(block, x, rows) for block in self._by_rows))
        if self._penalties is not None:
            offsets = self._penalties.offsets(x[self.coordinates.size :], rows.covariates)
            arguments |= {
                j: jnp.add(arguments.get(j, 0.0), one.T)
                for j, one in zip(self._arguments_with_effects, offsets, strict=True)
            }
        return list(arguments.values())

    def _params(self, x: jax.Array, predictors: list[jax.Array], rows: Rows) -> tuple[Params, Params]:
        """What the terms read, and the same with `fractions`. `predictors` are the values of those taken by rows."""
        blocks = self.coordinates.blocks
        frame = self.coordinates.frame(self.anchor)
        direct = [self._predictor(block, x, rows) for block in blocks[: len(blocks) - len(predictors)]]
        fractions = self.coordinates.fractions(x, frame)
        for block, values in zip(blocks, direct + predictors, strict=True):
            fractions[block.predictor.name] = values.T if block.predictor.shape else values[0]
        return under_ceilings(self.coordinates.structure, fractions, frame), fractions

    def _as_read(self, x: jax.Array, arguments: list[jax.Array], rows: Rows) -> tuple[Params, Params, Rows]:
        """`_params`, and the rows with any effects that no predictor carries."""
        count = len(self._by_rows)
        params, fractions = self._params(x, arguments[:count], rows)
        if self._penalties is not None:
            carried = zip(self._penalties.targets, self._arguments_with_effects, strict=True)
            rows = rows.replace(covariates=rows.covariates | {t.key: arguments[j][0] for t, j in carried if j >= count})
        return params, fractions, rows

    def _signs(self, fractions: Params, rows: Rows) -> jax.Array:
        frame = self.coordinates.frame(self.anchor)
        rows_worth = self.data.rows_worth[self.index]
        return signs_of_divergence(
            self.coordinates.structure, jax.lax.stop_gradient(fractions), frame, rows, rows_worth
        )

    def _of_block(self, x: jax.Array, arguments: list[jax.Array], rows: Rows) -> tuple[jax.Array, _Extras]:
        structure = self.coordinates.structure
        params, fractions, rows = self._as_read(x, arguments, rows)
        if self.expected_at is None:
            loglik, error_bound = block_log_likelihood(structure, params, rows, self.points)
        else:
            both = params, self._params(self.expected_at, [], rows)[0]
            loglik = expected_log_likelihood(rows, *(structure.distribution(one, rows.covariates) for one in both))
            error_bound = jnp.zeros_like(loglik)
        return -loglik, _Extras(error_bound, self._signs(fractions, rows))

    def _cubature(self, rows: Rows) -> Cubature | None:
        if self._penalties is None or self.setting is None or not self._penalties.averaged_targets:
            return None
        return Cubature.of(self._penalties, self.setting.scatter, rows.covariates, self._arguments_with_effects)

    def _over_the_nodes(
        self, x: jax.Array, arguments: list[jax.Array], rows: Rows, parts: list[Part], with_hessian: bool
    ) -> tuple[_ByRows, jax.Array | None]:
        """The nodes' derivatives, averaged over each group's posterior; and the summed covariance of their gradients.

        `x` holds the coordinates that act on all rows alike, and `parts` stand for the others.
        """
        structure = self.coordinates.structure
        params, fractions, read = self._as_read(x, arguments, rows)
        placement, whole_rule = marginal.adapted(structure, params, read)
        log_mass = marginal.nodes_of(structure, params, read, placement, whole_rule).log_mass

        def at_node(rule: marginal.Rule, shares: jax.Array) -> tuple[_ByRows, jax.Array | None]:
            def expected(x: jax.Array, arguments: list[jax.Array]) -> tuple[jax.Array, _Extras]:
                params, _, read = self._as_read(x, arguments, rows)
                own = marginal.node_at(structure, params, read, placement, rule).log_mass
                by_groups = -shares * jnp.where(shares > 0, own, 0.0)
                return by_groups.sum(), _Extras(jnp.zeros(()), jnp.zeros(()), by_groups)

            found = _derivatives_of_rows(expected, x, arguments, with_hessian)
            if found.of_groups is None:
                return found, None
            by_parts = (
                gradients_of_groups(part, _first(found), *marginal.groups_of(structure, rows)) for part in parts
            )
            return found._replace(of_groups=None), jnp.hstack([found.of_groups[: len(x)].T, *by_parts])

        def of_some(nodes: tuple[marginal.Rule, jax.Array]) -> Any:
            found, gradients = jax.vmap(at_node)(*nodes)
            found = jax.tree.map(lambda leaf: leaf.sum(axis=0), found)
            if gradients is None:
                return found, None
            # Each gradient has been multiplied by its node's share.
            scaled = gradients * jax.lax.rsqrt(jnp.maximum(nodes[1], jnp.finfo(x.dtype).tiny))[..., None]
            return found, (gradients.sum(axis=0), jnp.einsum("kgp,kgq->pq", scaled, scaled))

        size = marginal.nodes_at_once(len(log_mass), rows)
        nodes = whole_rule, jax.nn.softmax(log_mass, axis=0)
        found, moments = summed(of_some, jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), nodes))
        extras = _Extras(jnp.zeros((), x.dtype), self._signs(fractions, read))
        found = found._replace(value=-jnp.sum(log_sum(log_mass)), extras=extras)
        return found, None if moments is None else moments[1] - moments[0].T @ moments[0]

    def _derivatives_of_block(self, x: jax.Array, rows: Rows, with_hessian: bool) -> tuple[Any, ...]:
        blocks = self._by_rows
        arguments = self._arguments(x, rows)
        penalties = self._penalties
        direct = blocks[0].span.start if blocks else self.coordinates.size
        designs = [rows.covariates[block.predictor.name] for block in blocks]
        edges = list(itertools.accumulate(map(len, arguments), initial=direct))
        named = [Dense(np.arange(*edges[j : j + 2]), z) for j, z in enumerate(designs)]
        firsts = [edges[j] for j in self._arguments_with_effects]
        effects = [] if penalties is None else parts_of_effects(penalties, firsts, rows.covariates)

        def at(arguments: list[jax.Array]) -> _ByRows:
            return _derivatives_of_rows(
                functools.partial(self._of_block, rows=rows), x[:direct], arguments, with_hessian
            )

        between_nodes = None
        if self.coordinates.structure.is_marginal:
            found, between_nodes = self._over_the_nodes(x[:direct], arguments, rows, [*named, *effects], with_hessian)
        else:
            found = at(arguments) if (cubature := self._cubature(rows)) is None else cubature.mean(at, arguments)
        by_blocks = (product(w, z).ravel() for w, z in zip(found.by_rows, designs, strict=False))
        by_effects = (gradient_of(part, _first(found)) for part in effects)
        gradient = jnp.concatenate([found.by_direct, *by_blocks, *by_effects])
        if not with_hessian:
            return found.value, found.extras, gradient, None

        hessian: Any = _named_hessian(found, designs)
        if penalties is None:
            hessian = hessian if between_nodes is None else hessian - between_nodes
            return found.value, found.extras, gradient, hessian
        if direct:
            named = [Dense(np.arange(direct), jnp.ones_like(rows.start)[None]), *named]
        hessian = bordered(
            hessian, named, effects, _by_all_arguments(found) if effects else hessian, penalties.is_dense
        )
        if between_nodes is not None:
            hessian = hessian._replace(dense=hessian.dense - between_nodes)
        return found.value, found.extras, gradient, hessian

    def _rough_penalty(self, x: jax.Array, diagonal: jax.Array) -> jax.Array:
        """That on the named coefficients."""
        rough = self.coordinates.vectors(x, self.anchor)[0] @ self.coordinates.structure.roughness_matrix
        return jnp.sum(diagonal[: len(rough)] * rough**2) / 2

    def _penalty(self, x: jax.Array) -> jax.Array:
        assert self._penalties is not None and self.setting is not None
        named = self.coordinates.size
        diagonal = jnp.matmul(self.setting.strengths, self._penalties.weights)
        return self._rough_penalty(x[:named], diagonal) + jnp.sum(diagonal[self._penalties.rank :] * x[named:] ** 2) / 2

    def _with_penalty(self, x: jax.Array, hessian: Arrow) -> Arrow:
        assert self._penalties is not None and self.setting is not None
        named = self.coordinates.size
        diagonal = jnp.matmul(self.setting.strengths, self._penalties.weights)
        hessian = hessian.plus_diagonal(jnp.pad(diagonal[self._penalties.rank :], (named, 0)))
        if not self._penalties.rank:
            return hessian
        of_named = jax.hessian(self._rough_penalty)(x[:named], diagonal)
        return hessian._replace(dense=hessian.dense + jnp.pad(of_named, (0, self._penalties.dense_size)))

    def _evaluate(self, x: jax.Array, with_hessian: bool) -> LossAtPoint:
        def of_block(rows: Rows) -> tuple[Any, ...]:
            return self._derivatives_of_block(x, rows, with_hessian)

        value, extras, gradient, hessian = total(of_block, self.data.blocks, self.data.in_use, self.index)
        if self.setting is not None:
            penalty, pull = jax.value_and_grad(self._penalty)(x)
            value = value + penalty
            gradient = gradient + pull
            hessian = self._with_penalty(x, hessian) if with_hessian else None
        weight = self.data.weight[self.index]
        value, gradient, hessian = jax.tree.map(lambda part: part / weight, (value, gradient, hessian))
        return LossAtPoint(value, extras.error_bound, jnp.any(extras.signs_of_divergence > 0), gradient, hessian)

    def with_gradient(self, x: jax.Array) -> LossAtPoint:
        return self._evaluate(x, with_hessian=False)

    def with_hessian(self, x: jax.Array) -> LossAtPoint:
        return self._evaluate(x, with_hessian=True)

    def value(self, x: jax.Array) -> jax.Array:
        """It can be differentiated once, by `x` alone, as a line search may."""
        held = jax.lax.stop_gradient(x)
        found = self.with_gradient(held)
        return found.value + jnp.nan_to_num(found.gradient) @ (x - held)

    def plain(self, x: jax.Array) -> jax.Array:
        """The value for data in a single block, with every derivative by everything."""

        def of_block(rows: Rows) -> jax.Array:
            def at(arguments: list[jax.Array]) -> jax.Array:
                return self._of_block(x, arguments, rows)[0]

            arguments = self._arguments(x, rows)
            cubature = self._cubature(rows)
            return at(arguments) if cubature is None else cubature.differentiable_mean(at, arguments)

        value = total(of_block, self.data.blocks, self.data.in_use)
        return (value if self.setting is None else value + self._penalty(x)) / self.data.weight


def groups_of(coordinates: Coordinates) -> Groups:
    penalties = coordinates.structure.smoothing
    return None if penalties is None else penalties.by_group


def idle_of(coordinates: Coordinates, anchor: jax.Array) -> jax.Array | None:
    """No effect is ever idle."""
    idle = coordinates.idle(anchor)
    effects = coordinates.structure.effects_fitted
    return jnp.pad(idle, (0, effects)) if idle is not None and effects else idle


def _derivatives_of_rows(
    function: Callable[[jax.Array, list[jax.Array]], tuple[jax.Array, _Extras]],
    x: jax.Array,
    arguments: list[jax.Array],
    with_hessian: bool,
) -> _ByRows:
    """Of a sum over rows, as a function of the coordinates `x` that act on all rows alike, and of their arguments."""
    edges = list(itertools.accumulate(map(len, arguments), initial=len(x)))
    spans = [slice(*pair) for pair in itertools.pairwise(edges)]

    def first_derivatives(place: jax.Array) -> tuple[Any, Any]:
        """The place is `x`, and a shift of each argument in all rows at once."""
        shifted = [values + place[span, None] for values, span in zip(arguments, spans, strict=True)]
        differentiate = jax.value_and_grad(function, argnums=(0, 1), has_aux=True)
        (value, extras), derivatives = differentiate(place[: len(x)], shifted)
        return (*derivatives, extras.by_groups), (value, extras, *derivatives)

    here = jnp.pad(x, (0, edges[-1] - len(x)))
    if not with_hessian:
        return _ByRows(*first_derivatives(here)[1])
    # Rows are independent, so shifting them all at once gives each its own second derivatives.
    (of_direct, of_rows, of_groups), found = _jacobian(first_derivatives, here)
    return _ByRows(*found)._replace(of_direct=of_direct[: len(x)], of_rows=of_rows, of_groups=of_groups)


def _first(found: _ByRows) -> jax.Array:
    """The rows' first derivatives, with zeros in front for the direct coordinates as further arguments."""
    return jnp.pad(jnp.concatenate(found.by_rows), ((len(found.by_direct), 0), (0, 0)))


def _named_hessian(found: _ByRows, designs: list[Floats]) -> jax.Array:
    assert found.of_direct is not None and found.of_rows is not None
    direct = len(found.of_direct)
    parts = {(0, 0): found.of_direct}
    edges = list(itertools.accumulate(map(len, found.by_rows), initial=direct))
    for j, (w, z) in enumerate(zip(found.of_rows, designs, strict=False), 1):
        parts[0, j] = product(w[:direct].reshape(-1, w.shape[-1]), z).reshape(direct, w.shape[1] * len(z))
        parts |= {(i, j): weighted_products(designs[i - 1], w[edges[i - 1] : edges[i]], z) for i in range(1, j + 1)}
    order = range(len(designs) + 1)
    return jnp.block([[parts[i, j] if i <= j else parts[j, i].T for j in order] for i in order])


def _by_all_arguments(found: _ByRows) -> jax.Array:
    """The rows' second derivatives, with the direct coordinates as further arguments in front.

    The block for two of those is left at 0: it is known only as a sum over the rows.
    """
    assert found.of_rows is not None
    second = jnp.concatenate(found.of_rows, axis=1)
    direct = len(found.by_direct)
    by_direct = jnp.pad(jnp.swapaxes(second[:direct], 0, 1), ((direct, 0), (0, 0), (0, 0)))
    return jnp.concatenate([by_direct, second], axis=1)


def _jacobian(function: Callable[[jax.Array], tuple[Any, Any]], x: jax.Array) -> tuple[Any, Any]:
    """`jax.jacfwd` with `has_aux`, but with the new axis in front, which leaves the rows on the last."""

    def along(direction: jax.Array) -> tuple[Any, Any]:
        return jax.jvp(function, (x,), (direction,), has_aux=True)[1:]

    return jax.vmap(along, out_axes=(0, None))(jnp.eye(math.prod(x.shape), dtype=x.dtype))
