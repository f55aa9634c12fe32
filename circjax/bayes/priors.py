"""A model's parameters as NumPyro sites, with default priors that do not depend on where zero is."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints

from circjax.bayes.blocks import Ring, direction_of
from circjax.bayes.scales import Radius
from circjax.distributions.adapted import as_circular
from circjax.distributions.base import CircularDistribution, is_angle
from circjax.effects.penalties import Penalties
from circjax.effects.setting import LEAST_SPREAD
from circjax.errors import ModelError, suggest
from circjax.likelihood.charts import ChartFrame, Covariance, Line, Plane, Shares, Sphere, charts_of, under_ceilings
from circjax.likelihood.parameters import EFFECTS, PRECISIONS, WIDE_PRIOR, Parameter, Params, bounds
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array

Priors = dict[str, Distribution]


# Besides the free parameters, an anchor may hold these hints for shaping the coordinates.
STRAIGHT, INFORMATION, SCORES = "straight up to", "information", "scores"
# The scales of the half-Cauchy priors for the standard deviation that a penalty stands for: a curve's own, and others.
_ROUGHNESS_OF_A_CURVE, _ROUGHNESS_OF_A_TERM = 3.0, 1.0


def _concentration(p: Parameter, prior: Radius, r: Array) -> Array:
    return prior.stretched(r) if math.isinf(p.high) else p.high * jnp.tanh(r / 2)


def _radius(p: Parameter, planar: bool, anchor: Params) -> tuple[Radius, Array]:
    """The prior of a concentration's radius, and where that starts."""
    value = jnp.maximum(anchor[p.name], 0.05)
    if math.isfinite(p.high):
        return Radius(planar), 2 * jnp.arctanh(jnp.minimum(value / p.high, 0.999))
    prior = Radius(planar, anchor.get(STRAIGHT, 1.0) if planar else 1.0)
    return prior, prior.radius_of(value)


class Site(NamedTuple):
    name: str
    prior: Distribution
    initial: Array
    to_params: Callable[[Array, Params], Params]
    """From the site's value, and the parameters known so far."""
    given: Callable[[Params], Distribution] | None = None
    """The prior, if it depends on those parameters. `prior` then has its support."""


def _direction(p: Parameter, prior: Distribution | None, anchor: Params) -> Site:
    initial = jnp.stack([jnp.cos(anchor[p.name]), jnp.sin(anchor[p.name])])
    ring = Ring(None if prior is None else as_circular(prior))
    return Site(p.name, ring, initial, lambda point, _: {p.name: direction_of(point)})


def _scalar(p: Parameter, prior: Distribution | None, anchor: Params, scale: Array = 1.0) -> Site:
    if p.is_angle:
        return _direction(p, prior, anchor)
    if prior is None and p.role == "concentration" and p.low == 0:
        radius, initial = _radius(p, False, anchor)
        return Site(p.name, radius, initial, lambda r, _: {p.name: _concentration(p, radius, r)})
    if prior is None and p.role in ("spread", "turn spread"):
        prior = dist.HalfNormal(1.0 / scale)
    if prior is None and math.isinf(p.low) != math.isinf(p.high):
        initial = p.link(p.inside(anchor[p.name], 1e-3))
        return Site(p.name, dist.Normal(0.0, WIDE_PRIOR), initial, lambda real, _: {p.name: p.unlink(real)})
    if prior is None and math.isfinite(p.low):
        prior = dist.Uniform(p.low, p.high)
    elif prior is None and p.role == "mobius":
        prior = dist.StudentT(2.0, 0.0, math.sqrt(0.5))
    elif prior is None:
        spread = p.prior_scale or WIDE_PRIOR
        # A chain could not find its way to a steep slope, past the lesser maxima between.
        farthest = math.inf if p.role == "rate" else 3 * spread
        initial = jnp.clip(anchor[p.name] * scale, -farthest, farthest)
        return Site(p.name, dist.Normal(0.0, spread), initial, lambda z, _: {p.name: z / scale})
    low = getattr(prior.support, "lower_bound", -jnp.inf)
    high = getattr(prior.support, "upper_bound", jnp.inf)
    margin = 1e-2 * jnp.minimum(high - low, 1.0)
    return Site(p.name, prior, jnp.clip(anchor[p.name], low + margin, high - margin), lambda value, _: {p.name: value})


def _plane(chart: Plane, anchor: Params) -> Site:
    mu = chart.direction
    concentration = chart.radius
    prior, initial = _radius(concentration, True, anchor)

    def to_params(point: Array, _: Params) -> Params:
        return {
            mu.name: anchor[mu.name] + direction_of(point),
            concentration.name: _concentration(concentration, prior, jnp.sqrt(point @ point)),
        }

    return Site(f"{mu.name}, {concentration.name}", prior, jnp.stack([initial, 0.0]), to_params)


def _penalised(structure: Structure, penalties: Penalties, anchor: Params) -> Iterator[Site]:
    """The smoothing parameters that have no name, and then the penalised values, which are normal given all of them.

    Each value is measured from where its posterior mean would be, and in what its posterior spread would be, given the
    anchor's information about it. So there is no funnel, whether it is the data or the prior that decides it.
    """
    members = penalties.members
    size = penalties.weights.shape[1]
    unnamed = np.flatnonzero([member.spread is None and not member.is_given for member in members])
    if len(unnamed):
        is_of_curve = jnp.any(penalties.weights[unnamed, : penalties.rank] > 0, axis=1)
        prior = dist.HalfCauchy(jnp.where(is_of_curve, _ROUGHNESS_OF_A_CURVE, _ROUGHNESS_OF_A_TERM)).to_event(1)
        first = anchor.get(PRECISIONS, jnp.ones(len(members)))[unnamed] ** -0.5
        yield Site("roughness", prior, first, lambda spreads, _: {"roughness": spreads})

    def precisions(known: Params) -> Array:
        found = jnp.asarray(penalties.strengths)
        found = found.at[unnamed].set(known["roughness"] ** -2) if len(unnamed) else found
        for k, member in enumerate(members):
            if member.spread is not None:
                found = found.at[k].set(
                    jnp.maximum(known[member.spread.name] * penalties.column_sizes[k], LEAST_SPREAD) ** -2
                )
        for factor in penalties.factors:  # an intercept's penalised value is its part that the slope does not explain
            for correlation, intercept, _ in factor.correlations:
                found = found.at[factor.blocks[intercept].penalty].divide(1 - known[correlation.name] ** 2)
        return found

    information, scores = (anchor.get(hint, jnp.zeros(size)) for hint in (INFORMATION, SCORES))

    def given(known: Params) -> Distribution:
        prior = precisions(known) @ penalties.weights
        unit = jax.lax.rsqrt(prior + information)
        return dist.Normal(-scores * unit, jax.lax.rsqrt(prior) / unit, validate_args=False).to_event(1)

    def to_params(standard: Array, known: Params) -> Params:
        unit = jax.lax.rsqrt(precisions(known) @ penalties.weights + information)
        rough, effects = jnp.split((scores * unit + standard) * unit, [penalties.rank])
        for factor in (factor for factor in penalties.factors if factor.correlations):
            root = penalties.prior_root(factor, known)
            table = effects[factor.span].reshape(factor.room, -1) @ (root / jnp.diag(root)).T
            effects = effects.at[factor.span].set(table.ravel())
        found = {PRECISIONS: precisions(known)} | ({EFFECTS: effects} if structure.has_effects else {})
        if structure.penalised:
            values = jnp.unstack(rough @ jnp.linalg.pinv(structure.roughness_matrix))
            found |= {p.name: v for p, v in zip(structure.free, values, strict=True) if p.name in structure.penalised}
        return found

    yield Site("penalised values", dist.Normal(jnp.zeros(size)).to_event(1), jnp.zeros(size), to_params, given)


def _drift(
    parameters: tuple[Parameter, ...], design_root: Array, free: set[str], priors: Priors, anchor: Params
) -> Iterator[Site]:
    """A direction's levels and slopes, in coordinates where their columns are uncorrelated.

    With the levels' columns first, X = Q R. A slope's default prior is on its entry of R beta, and a level is sampled
    as the direction at the covariates' means. So neither depends on where any covariate's zero is.
    """
    levels, slopes = ([j for j, p in enumerate(parameters) if p.role == role] for role in ("angle", "rate"))
    levels = [j for j in levels if parameters[j].name in free]
    ordered = [parameters[j] for j in (*levels, *slopes)]
    count = len(levels)
    root = jnp.linalg.qr(jnp.asarray(design_root)[:, np.array(levels + slopes)], mode="r")
    # What each slope adds to each coordinate, as a multiple of that coordinate's own parameter.
    of_levels = jax.scipy.linalg.solve_triangular(root[:count, :count], root[:count, count:])
    mixing = jnp.vstack([of_levels, jnp.triu(root[count:, count:] / jnp.diag(root)[count:, None], 1)])

    def shift(place: int, values: Params) -> Array:
        later = range(max(place + 1, count), len(ordered))
        return sum(mixing[place, k - count] * values[ordered[k].name] for k in later)

    def shifted(place: int, site: Site) -> Site:
        def to_params(value: Array, known: Params) -> Params:
            return {site.name: site.to_params(value, known)[site.name] - shift(place, known)}

        return site._replace(to_params=to_params)

    for place, p in reversed(list(enumerate(ordered))):
        if p.name in priors:
            yield _scalar(p, priors[p.name], anchor)
        elif p.name in free:
            moved = {p.name: anchor[p.name] + shift(place, anchor)}
            yield shifted(place, _scalar(p, None, moved, abs(root[place, place])))


def _sphere(chart: Sphere, anchor: Params) -> Iterator[Site]:
    """beta1 uniform on the Riemann sphere, which treats turning with and against the covariate alike."""
    name = chart.parameters[0].name
    yield Site(f"{name} turn", Ring(), jnp.array([1.0, 0.0]), lambda point, _: {f"{name} turn": direction_of(point)})

    def to_params(point: Array, known: Params) -> Params:
        return chart.to_params(jnp.append(known[f"{name} turn"], point), ChartFrame(anchor, {}), known)

    initial = jnp.stack([jnp.minimum(chart.joint_origin(anchor)[1], 0.9), 0.0])
    yield Site(
        f"{name} point", dist.MultivariateStudentT(2.0, jnp.zeros(2), math.sqrt(0.5) * jnp.eye(2)), initial, to_params
    )


def _covariance(chart: Covariance, anchor: Params) -> Iterator[Site]:
    """At the covariate's mean: half-normal standard deviations, and a uniform correlation."""
    name = chart.parameters[2].name
    alone, of_slope, shared = chart.joint_origin(anchor)
    of_intercept = jnp.hypot(alone, shared)
    spreads = jnp.maximum(jnp.stack([of_intercept, of_slope]), 0.05)
    yield Site(f"{name} spreads", dist.HalfNormal(jnp.ones(2)).to_event(1), spreads, lambda sd, _: {f"{name} sd": sd})

    def to_params(cor: Array, known: Params) -> Params:
        of_intercept, of_slope = known[f"{name} sd"]
        u = jnp.stack([of_intercept * jnp.sqrt(1 - cor**2), of_slope, of_intercept * cor])
        return dict(zip((p.name for p in chart.parameters), chart.joint_params(u, anchor), strict=True))

    yield Site(name, dist.Uniform(-1.0, 1.0), jnp.clip(shared / of_intercept, -0.9, 0.9), to_params)


def _shares(chart: Shares, prior: Distribution | None, anchor: Params, fixed: Params) -> Site:
    count = chart.size + 1
    default = dist.Dirichlet(jnp.full(count, 2.0 if chart.exhaustive else 1.0))
    initial = 0.96 * jax.nn.softmax(jnp.array([*chart.origin(ChartFrame(anchor, {}), fixed), 0.0])) + 0.04 / count

    def to_params(shares: Array, known: Params) -> Params:
        return dict(zip(chart.names, (1 - sum(known[name] for name in chart.fixed)) * shares, strict=False))

    return Site(", ".join(chart.names), default if prior is None else prior, initial, to_params)


def sites(structure: Structure, priors: Priors, anchor: Params) -> Iterator[Site]:
    """`priors` is from `checked_priors`. `anchor` places the chains' starts, and changes no prior."""
    by_name = {p.name: p for p in structure.free}
    for predictor, design_root in zip(structure.predictors, structure.design_roots, strict=True):
        left = [p for p in predictor.parameters if p.name in by_name and p.name not in structure.penalised]
        if any(p.role == "rate" for p in left):
            yield from _drift(predictor.parameters, design_root, set(by_name), priors, structure.fixed | anchor)
        else:
            yield from (_scalar(p, priors.get(p.name), anchor, structure.scales.get(p.name, 1.0)) for p in left)
    for chart in charts_of(structure):
        if isinstance(chart, Line):
            p = chart.parameter
            yield _scalar(p, priors.get(p.name), anchor, structure.scales.get(p.name, 1.0))
        elif isinstance(chart, Shares):
            first = by_name[chart.names[0]]
            if first.name in priors and _is_lone_share(chart):
                yield _scalar(first, priors[first.name], anchor)
            elif chart.size:
                yield _shares(chart, priors.get(first.stem), anchor, structure.fixed)
        elif isinstance(chart, Plane | Sphere | Covariance):
            members = (chart.direction, chart.radius) if isinstance(chart, Plane) else chart.parameters
            if any(p.name in priors for p in members):
                yield from (_scalar(p, priors.get(p.name), anchor, structure.scales.get(p.name, 1.0)) for p in members)
            elif isinstance(chart, Covariance):
                yield from _covariance(chart, anchor)
            else:
                yield from [_plane(chart, anchor)] if isinstance(chart, Plane) else _sphere(chart, anchor)
    if structure.penalties is not None:
        yield from _penalised(structure, structure.penalties, anchor)


def _is_lone_share(chart: Shares) -> bool:
    return len(chart.names) == 1 and not chart.fixed and not chart.exhaustive


def sample_parameters(structure: Structure, priors: Priors, anchor: Params) -> Params:
    """The NumPyro model of the prior. It returns the free parameters, in radians."""
    params = dict(structure.fixed)
    for site in sites(structure, priors, anchor):
        params |= site.to_params(
            numpyro.sample(site.name, site.prior if site.given is None else site.given(params)), params
        )
    for chart in charts_of(structure):
        if chart.size == 0:  # the one weight that the fixed ones leave
            params |= chart.to_params(jnp.zeros(0), ChartFrame(anchor, {}), params)
    sampled = {
        name: params[name] for name in (*(p.name for p in structure.free), PRECISIONS, EFFECTS) if name in params
    }
    return under_ceilings(structure, sampled, ChartFrame(anchor, {}))


def checked_priors(structure: Structure, given: Mapping[str, Any] | None) -> Priors:
    """The user's priors by full parameter name, or by stem for a group of shares. Raises on any that cannot apply."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError("priors must be a dict from parameter names to NumPyro distributions.")
    by_name = {p.name: p for p in structure.free}
    groups = {
        by_name[chart.names[0]].stem: chart
        for chart in charts_of(structure)
        if isinstance(chart, Shares) and not _is_lone_share(chart)
    }
    priors: Priors = {}
    # A name without its component's index comes first, so that one with an index overrides it.
    for name, prior in sorted((given or {}).items(), key=lambda item: "[" in item[0]):
        if not isinstance(prior, Distribution):
            raise ModelError(
                f"The prior for {name!r} is {prior!r}, not a NumPyro distribution. To fix a value, use Model."
            )
        if name in groups:
            if prior.support is not constraints.simplex or prior.shape() != (groups[name].size + 1,):
                raise ModelError(
                    f"The prior for {name!r} must be on a simplex of {groups[name].size + 1} shares, as a Dirichlet is."
                )
            priors[name] = prior
            continue
        matches = [p for p in by_name.values() if name in (p.name, dataclasses.replace(p, component=None).name)]
        if not matches:
            why = "is fixed" if name in structure.fixed else "is not a parameter of the model"
            known = dict.fromkeys([*(p.stem for p in structure.free if not p.column), *by_name])
            raise ModelError(f"priors names {name!r}, which {why}. {suggest(name, known)}")
        for p in matches:
            if p.stem in groups and p.role in ("weight", "spike"):
                raise ModelError(
                    f"{name} shares its total with others. Give one Dirichlet prior under the name {p.stem!r}."
                )
            if p.name in structure.penalised:
                raise ModelError(
                    f"The prior of {name} is the curve's penalty. To set that, give Model(Smooth, penalty=)."
                )
            _check_support(p, prior)
            priors[p.name] = prior
    return priors


def _check_support(p: Parameter, prior: Distribution) -> None:
    described = f"The prior for {p.name!r}, {type(prior).__name__},"
    if prior.shape() != () or prior.is_discrete:
        raise ModelError(f"{described} must be continuous and of one value, with support in the parameter's range.")
    low, high = bounds(prior.support)
    if p.is_angle:
        whole_circle = is_angle(prior.support) or (isinstance(prior, dist.Uniform) and np.isclose(high - low, TAU))
        gaps = isinstance(prior, CircularDistribution) and (
            prior.atoms or prior.has_calm or not _positive_all_round(prior)
        )
        if not whole_circle or gaps:
            raise ModelError(
                f"{described} has the wrong support: a direction needs a density on the whole circle, in radians, "
                "such as cj.VonMises(mu, kappa)."
            )
    elif is_angle(prior.support) or low < p.low or high > p.high:
        raise ModelError(
            f"{described} has the wrong support: it runs from {low:g} to {high:g}, but {p.name} lies between "
            f"{p.low:g} and {p.high:g}. Use one within that range."
        )


def _positive_all_round(prior: CircularDistribution) -> bool:
    return bool(np.isfinite(prior.log_density(np.linspace(0.01, TAU, 90))).all())
