"""Deterministic starting values."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.models.formulas import LinearTerm
from circjax.models.likelihood import row_log_likelihood
from circjax.models.links import Constant
from circjax.models.parameters import Params
from circjax.models.rows import Blocks, Rows, flatten
from circjax.models.structure import Structure
from circjax.numerics.angles import TAU, resultant, signed, split_turns, tied, times_covered, wrap
from circjax.numerics.arrays import Array
from circjax.numerics.bessel import rough_inverse_bessel_ratio
from circjax.numerics.trig import sine, versine

_MOST_ROWS = 16_384
_SEARCH_POINTS, _SEARCH_KEPT = 48, 5
_MIXTURE_STARTS_A_COMPONENT = 4


class Points(NamedTuple):
    """Rows as weighted angles: arcs by their midpoints, counting less the wider they are."""

    angle: Array
    weights: Array
    covariates: dict[str, Array]


def starting_values(structure: Structure, blocks: Blocks) -> Params:
    """Values for every free parameter, with the starts along a leading axis."""
    rows = flatten(blocks, _MOST_ROWS)
    rest = split_turns(rows.width)[1]
    sharpness = jnp.where(rows.width > 0, 2 * sine(rest / 2) / jnp.where(rows.width > 0, rows.width, 1.0), 1.0)
    spikes, spiked = _spike_starts(structure, rows)
    weights = jnp.where(rows.directed & ~spiked, rows.weights * sharpness, 0.0)
    points = Points(rows.start + rest / 2, weights, rows.covariates)
    if len(structure.components) > 1:
        starts = _mixture_starts(structure, points)
    else:
        starts = _component_starts(structure, 0, points)
    count = len(next(iter(starts.values()))) if starts else 1
    starts = {p.name: jnp.broadcast_to((starts | spikes)[p.name], (count,)).astype(float) for p in structure.free}
    if len(structure.components) == 1 and count == _SEARCH_POINTS and not _has_guesses(structure):
        return _most_likely(structure, starts, rows)
    return starts


def _has_guesses(structure: Structure) -> bool:
    return bool(structure.direction_name and getattr(structure.family, "guesses", lambda *_: [])(0.0, 0.5))


def _spread(count: int, dimensions: int) -> np.ndarray:
    """Evenly spread points of the unit cube, the first at its centre."""
    root = 2.0
    for _ in range(40):  # the generalised golden ratio, whose powers are as irrational as can be
        root = (1 + root) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(count)[:, None] / root ** np.arange(1, dimensions + 1)) % 1


def _spike_starts(structure: Structure, rows: Rows) -> tuple[Params, Array]:
    starts: Params = {}
    on_any = jnp.zeros(rows.start.shape, bool)
    for (kind, term), shape in zip(structure.spikes, structure.spike_shapes, strict=True):
        on = on_spike(kind, shape, rows)
        share = jnp.clip(rows.weights @ on / jnp.sum(rows.weights), 0.02, 0.95) * (1 if kind == "calm" else 0.9)
        starts |= _level(term, share, Points(rows.start, rows.weights, rows.covariates))
        on_any |= on
    return starts, on_any


def on_spike(kind: str, shape: dict[str, Array], rows: Rows) -> Array:
    """The rows that would be taken for a spike's at first sight."""
    if kind == "calm":
        return jnp.zeros(rows.start.shape, bool) if rows.calm is None else rows.calm
    near = tied(rows.start, shape["at"])
    if kind in ("kappa", "rho"):
        reach = 1 / jnp.sqrt(shape["kappa"]) if kind == "kappa" else 1 - shape["rho"]
        near = jnp.abs(signed(rows.start - shape["at"])) < jnp.minimum(2 * reach, 0.3)
    covers = (times_covered(shape["at"], rows.start, rows.width) > 0) & (rows.width < 1)
    return rows.directed & jnp.where(rows.width > 0, covers, near)


def _level(term: Any, value: Array, points: Points) -> Params:
    """Starting values that give every row about this value."""
    if isinstance(term, LinearTerm):
        return term.flat(value, points.weights, points.covariates)
    return {term.parameter.name: value} if isinstance(term, Constant) else {}


def _component_starts(structure: Structure, k: int, points: Points) -> Params:
    """Starts for one component's parameters: its links' candidates with its family's guesses."""
    terms: dict[str, Any] = dict(structure.components[k])
    if not _has_guesses(structure):
        return _search(structure, terms, points)
    direction = terms.pop(structure.direction_name or "")
    candidates = direction.candidates(points.angle, points.weights, points.covariates, structure.fixed)
    if structure.constants(k, structure.direction_name) and not structure.constants(k, structure.concentration_name):
        # Without a free concentration there is no path through the uniform to a better direction.
        candidates = {name: value + TAU * np.arange(4) / 4 for name, value in candidates.items()}

    def complete(candidate: Params) -> Params:
        residual = points.angle - direction(candidate | structure.fixed, points.covariates)
        spread = points.weights @ versine(residual) / jnp.maximum(jnp.sum(points.weights), 1e-30)
        length = jnp.clip(1 - spread, 0.0, 1 - jnp.finfo(spread.dtype).eps ** (2 / 3))
        length = jnp.where(jnp.any(points.weights > 0), length, 0.0)
        options = []
        for guess in structure.family.guesses(0.0, length):
            option = dict(candidate)
            for name, term in terms.items():
                target = getattr(term, "target", term.parameters[0])
                option |= _level(term, guess.get(name, target.unlink(0.0)), points)
            options.append(option)
        return jax.tree.map(lambda *values: jnp.array(values, dtype=float), *options)

    return jax.tree.map(jnp.ravel, jax.vmap(complete)(candidates))


def _search(structure: Structure, terms: dict[str, Any], points: Points) -> Params:
    """For a family that we know nothing about: a spread of values, with angles around the data's mean."""
    starts: Params = {}
    for unit, term in zip(_spread(_SEARCH_POINTS, len(terms)).T - 0.5, terms.values(), strict=True):
        if isinstance(term, LinearTerm) or (isinstance(term, Constant) and not term.parameter.is_angle):
            target = getattr(term, "target", term.parameters[0])
            values = target.unlink(jnp.asarray(0.1 + unit * np.abs(unit) * 16))
            starts |= jax.vmap(lambda value, term=term: _level(term, value, points))(values)
            continue
        found = term.candidates(points.angle, points.weights, points.covariates, structure.fixed)
        starts |= {key: jnp.resize(values, (_SEARCH_POINTS,)) for key, values in found.items()}
        if isinstance(term, Constant):
            starts[term.parameter.name] += TAU * unit
    return starts | {name: starts[name].at[0].set(value) for name, value in structure.start.items() if name in starts}


def _most_likely(structure: Structure, starts: Params, rows: Rows) -> Params:
    """The first start, which holds the user's own values, and the likeliest of the others."""
    rows = jax.tree.map(lambda leaf: leaf[:: -(-len(rows.start) // 2048)], rows)

    def score(params: Params) -> Array:
        return rows.weights @ row_log_likelihood(rows, structure.distribution(params, rows.covariates))

    scores = jnp.nan_to_num(jax.lax.map(score, starts), nan=-jnp.inf).at[0].set(jnp.inf)
    return jax.tree.map(lambda values: values[jnp.argsort(-scores)[:_SEARCH_KEPT]], starts)


def _mixture_starts(structure: Structure, points: Points) -> Params:
    """Cluster the points softly from several sets of centres, and start each component on its cluster."""
    count = len(structure.components)
    weights = points.weights / jnp.maximum(jnp.sum(points.weights), 1e-30)
    mean = resultant(points.angle, weights)[0]
    # Centres evenly spaced round the circle find separate modes; quantiles find modes close together.
    star = resultant(count * points.angle, weights)[0] / count + TAU * np.arange(count) / count
    order = jnp.argsort(wrap(points.angle - mean + math.pi))
    levels = _spread(_MIXTURE_STARTS_A_COMPONENT * count - 1, count)
    levels[0] = (np.arange(count) + 0.5) / count
    quantiles = points.angle[order][jnp.searchsorted(jnp.cumsum(weights[order]), levels).clip(0, len(order) - 1)]
    centres = jnp.concatenate([star[None], quantiles])
    # Unequal concentrations let a narrow component start on top of a broad one.
    kappas = count**2 * 6.0 ** (2 * _spread(len(centres), count + 1)[:, 1:] - 1)

    def from_centres(mu: Array, kappa: Array) -> Params:
        def memberships(mu: Array, kappa: Array, share: Array) -> Array:
            height = jnp.log(share) + jnp.log1p(6 * kappa) / 2
            return jax.nn.softmax(height[:, None] - kappa[:, None] * versine(points.angle - mu[:, None]), axis=0)

        def refine(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            owned = weights * memberships(*state)
            mu, length = resultant(jnp.broadcast_to(points.angle, owned.shape), owned)
            return mu, rough_inverse_bessel_ratio(jnp.minimum(length, 0.999)), jnp.sum(owned, axis=1) + 1e-3

        state = jax.lax.fori_loop(0, 6, refine, (mu, kappa, jnp.full(count, 1 / count)))
        start: Params = {}
        owned = memberships(*state)
        for k, weight in enumerate(structure.weights):
            found = _component_starts(structure, k, points._replace(weights=points.weights * owned[k]))
            start |= {name: values[0] for name, values in found.items()} | {weight.name: state[2][k]}
        return start

    return jax.vmap(from_centres)(centres, jnp.asarray(kappas))
