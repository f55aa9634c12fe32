"""Whether two fits can be compared, and how the smaller model sits inside the larger."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from circjax.errors import ModelError
from circjax.inference.result import Result
from circjax.inference.term_tests.coefficients import terms_of
from circjax.likelihood.log_likelihood import on_atom
from circjax.likelihood.parameters import Parameter
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import tied
from circjax.numerics.arrays import in_float64
from circjax.numerics.programs import quick_program


def _sorted_rows(fit: Result) -> np.ndarray:
    rows = Rows.of(fit.data._replace(effort=None)).replace(covariates={})
    calm = np.zeros(fit.data.shape) if rows.calm is None else rows.calm
    start, width = (np.zeros_like(calm), np.full(calm.shape, 2 * np.pi)) if rows.window is None else rows.window
    columns = [
        np.cos(rows.start),
        np.sin(rows.start),
        rows.width,
        rows.weights,
        calm,
        np.cos(start),
        np.sin(start),
        width,
    ]
    return np.sort(np.array(columns)[:, rows.weights > 0], axis=1)


@quick_program
def _on_atom(structure: Structure, params: Any, rows: Rows) -> Any:
    return on_atom(rows, structure.distribution(params, rows.covariates))


def _weight_scored_by_mass(fit: Result) -> float:
    """The weight of the exact rows to which the model gives a probability and not a density."""
    if not (fit.structure.spikes or fit.structure.is_function):
        return 0.0
    data = fit.numeric
    return fit.data.weights @ (
        np.asarray(_on_atom(fit.structure, fit.point, Rows.of(data))) & data.directed & (data.width == 0)
    )


def _effort(fit: Result) -> float:
    effort = fit.data.effort
    return 0.0 if effort is None else float(fit.data.weights @ (effort.level * effort.width).sum(axis=-1))


def _clustering(fit: Result) -> float:
    """A number that depends on which rows share a cluster, but not on their order or their labels."""
    data = fit.data
    if data.clusters is None:
        return -1.0
    marks = data.weights * (2 + np.sin(data.unit.to_radians(data.start) + 1))
    return float(np.sum(np.bincount(data.clusters, marks) ** 2))


@in_float64
def require_comparable(fits: Sequence[Result]) -> None:
    """Refuse fits whose log-likelihoods are not on one scale, and say why."""
    for one in fits:
        if not isinstance(one, Result):
            raise ModelError(f"Expected results of cj.fit, but got {type(one).__name__}.")
        if not one.status.at_maximum:
            raise ModelError(f"The fit of {one.model!r} did not reach a maximum. {one.status.message}")
    rows = _sorted_rows(fits[0])
    by_mass = _weight_scored_by_mass(fits[0])
    for other in fits[1:]:
        pair = f"The likelihoods of {fits[0].model!r} and {other.model!r} are not comparable"
        others = _sorted_rows(other)
        if rows.shape != others.shape or not np.allclose(rows, others, rtol=1e-9, atol=1e-9):
            raise ModelError(
                f"{pair}: they were fitted to different data ({rows.shape[1]} and {others.shape[1]} usable rows). "
                "Fit both to one sample, with the same resolution, weights and windows, and without the rows that "
                "lack a covariate of either."
            )
        if not np.allclose([_effort(other), _clustering(other)], [_effort(fits[0]), _clustering(fits[0])], rtol=1e-7):
            raise ModelError(
                f"{pair}: their clusters or their effort differ. An effort given as a number a row is matched on the "
                "model's covariates, so fit the larger model first, and the others to its .data."
            )
        if not np.isclose(by_mass, _weight_scored_by_mass(other)):
            raise ModelError(
                f"{pair}: rows on a spike have a probability mass in one and a density in the other. Give the "
                "Sample its resolution, so that every row is an arc, or use a smooth spike (Spike(kappa=...))."
            )


def offsets_of(structure: Structure) -> set[str]:
    return {p.name for p in structure.parameters if _is_offset(p) and structure.fixed.get(p.name) != 0}


def _is_offset(parameter: Parameter) -> bool:
    return (parameter.column or "").startswith("offset(")


def _is_fitted(structure: Structure, parameter: Parameter) -> bool:
    """Whether its column counts in the span of a formula."""
    return structure.fixed.get(parameter.name) != 0 and parameter.role != "winding" and not _is_offset(parameter)


def spreads_among(structure: Structure, penalties: Sequence[int]) -> set[Parameter | None]:
    """The standard deviation that each of these penalties stands for, or None for a spline's."""
    return {structure.penalties.members[k].spread for k in penalties} if structure.penalties else set()


@dataclasses.dataclass
class Nesting:
    """What the null model does to the alternative, beyond holding parameters inside their ranges."""

    on_boundary: int = 0
    """How many parameters it holds at an end of their range."""
    irregular: str | None = None
    """Why no chi-squared mixture holds, if none does."""


def nesting(null: Result, alternative: Result) -> Nesting:
    """How `null` is a special case of `alternative`. Raises if it plainly is not one."""
    small = null.structure
    large = alternative.structure
    found = Nesting()

    def refuse(reason: str) -> ModelError:
        return ModelError(f"{null.model!r} is not nested in {alternative.model!r}: {reason}. Use cj.compare instead.")

    spikes = {
        dataclasses.replace(s, p=None, at=s.at or None): t
        for s, (_, t) in zip(null.model.model.spikes, small.spikes, strict=True)
    }
    pairs = []
    for spike, (_, term) in zip(alternative.model.model.spikes, large.spikes, strict=True):
        inner = spikes.pop(dataclasses.replace(spike, p=None, at=spike.at or None), None)
        if inner is not None:
            pairs.append((inner, term))
        elif spike.half_width is not None:
            raise refuse("a band remains even at p = 0, so the null model needs the same band with p=0")
        elif term.is_constant and term.target.name in large.fixed:
            if large.fixed[term.target.name] > 0:
                raise refuse("the other fixes the probability of a spike that it lacks")
        elif term.is_constant:
            found.on_boundary += 1
        else:
            found.irregular = "the formula for p has no effect where there is no spike"
    if spikes:
        raise refuse("it has a spike that the other lacks")

    for label, own in terms_of(null).items():
        is_shared = label in terms_of(alternative) or spreads_among(small, own.penalties) <= set(large.spreads)
        if own.penalties and not is_shared:
            raise refuse(f"it has the smooth term or random effect {label}, which the other lacks")
    if not set(small.correlations) <= set(large.correlations):
        raise refuse("its random effects are correlated, and the other's are not")
    linked = {p.name.rpartition("[")[0].replace("mobius(", "offset(", 1) for p in large.free if p.role == "mobius"}
    if unmatched := (offsets_of(small) - linked) ^ offsets_of(large):
        raise refuse(f"only one of them has {', '.join(sorted(unmatched))}")
    for spread in large.spreads:
        found.on_boundary += spread.name not in large.fixed and (
            spread not in small.parameters or small.fixed.get(spread.name) == 0
        )
    if not (small.is_function or large.is_function) and (argument := _term_left_out(null, alternative)):
        raise refuse(f"its terms for {argument} are not among the other's")
    if large.has_free_shape and (
        small.has_free_shape or (small.family in large.traits.special_cases and not small.weights)
    ):
        is_rough = small.has_free_shape and not (small.penalised and large.has_effects)  # which set their own number
        if is_rough and small.terms[0].harmonics > large.terms[0].harmonics:  # type: ignore[attr-defined]
            raise refuse("it has more harmonics")
        if reason := next(filter(None, (_term_within(null, a, alternative, b, found) for a, b in pairs)), None):
            raise refuse(reason)
        if large.penalised:
            found.irregular = "the curve's smoothness is chosen from the data"
        return found

    name = small.concentration_name
    uniform = bool(name) and all(
        small.fixed.get(dict(terms)[name or ""].parameters[0].name) == 0 for terms in small.components
    )
    if len(small.components) > len(large.components):
        raise refuse("it has more components")
    if len(small.components) < len(large.components):
        found.irregular = "the parameters of the extra component have no effect under the null"
    if uniform:
        free = large.main_free
        if len(free) > 2 or not large.constants(0, large.direction_name, large.concentration_name):
            held_direction = len(free) == 1 and free[0].role == "concentration"
            found.on_boundary += held_direction
            found.irregular = None if held_direction else "some parameters have no effect on uniform data"
    elif small.family is large.family and len(small.components) == len(large.components):
        pairs += [
            (a, b)
            for one, other in zip(small.components, large.components, strict=True)
            for (_, a), (_, b) in zip(one, other, strict=True)
        ]
    elif small.family not in (large.family, *large.traits.special_cases) and not (
        small.is_function or large.is_function
    ):
        raise refuse("they are of different families")

    for inner, outer in pairs:
        if reason := _term_within(null, inner, alternative, outer, found):
            raise refuse(reason)
    return found


def _term_within(null: Result, inner: Any, alternative: Result, outer: Any, found: Nesting) -> str | None:
    """Why one term is no special case of another, or None if it is one."""
    held = null.structure.fixed
    kept = alternative.structure.fixed
    name = outer.parameters[0].stem
    for p in outer.parameters:
        same = (
            p.name in held
            and p.name in kept
            and (tied(held[p.name], kept[p.name]) if p.is_angle else held[p.name] == kept[p.name])
        )
        if p.name in kept and not same and (p in inner.parameters or outer.is_constant):
            return f"the other fixes {p.name}"
    for p in inner.parameters:
        if p.name in held and p.name not in kept and held[p.name] in (p.low, p.high):
            if outer.is_constant:
                found.on_boundary += 1
            else:
                found.irregular = f"some parameters have no effect when {p.name} is {held[p.name]:g}"
    if inner.link is not None or outer.link is not None:
        if inner.is_constant:
            found.irregular = "a constant direction is the edge |b| = 1 of the Möbius link"
        elif inner.link is None or outer.link is None or inner.link.key != outer.link.key:
            return "their links differ"
        return None
    if inner.can_jump != outer.can_jump and inner.has_curves and outer.gives_angle:
        return "only one has the link of FisherLee"
    used = null.data.weights > 0

    def columns(fit: Result, term: Any) -> np.ndarray:
        if term.is_constant:
            return np.ones((used.sum(), 1))
        free = [_is_fitted(fit.structure, p) for p in term.parameters]
        return fit.numeric.covariates[term.key][fit.data.weights > 0][:, free]

    small, large = columns(null, inner), columns(alternative, outer)
    return None if _spans(large, small) else f"its terms for {name} are not among the other's"


def _spans(large: np.ndarray, small: np.ndarray) -> bool:
    left = small - large @ np.linalg.lstsq(large, small)[0]
    return bool((np.linalg.norm(left, axis=0) <= 1e-7 * np.linalg.norm(small, axis=0)).all())


def _term_left_out(null: Result, alternative: Result) -> str | None:
    """An argument whose formula has a column that no formula of the alternative could make, whatever the families."""

    def columns(fit: Result) -> dict[str, Any]:
        data = fit.numeric[fit.numeric.weights > 0]
        found = {}
        for name, term in (pair for terms in fit.structure.components for pair in terms):
            if term.link is None and (design := term.regressors(data.covariates)) is not None:
                is_fitted = np.array([_is_fitted(fit.structure, p) for p in term.parameters])
                found["shape" if fit.structure.has_free_shape else name] = design[:, is_fitted[: design.shape[1]]]
        return found

    if not np.array_equal(null.data.start, alternative.data.start):
        return None
    large = np.column_stack([np.ones(np.count_nonzero(alternative.data.weights)), *columns(alternative).values()])
    return next((name for name, small in columns(null).items() if not _spans(large, small)), None)
