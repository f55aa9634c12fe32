"""When to doubt a fit: one plain line each, with the remedy. Those that make it probably wrong are warnings too."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from circjax.data.weights.tables import strata
from circjax.inference.answers.quantities import density_table
from circjax.inference.intervals.profiles import design_effect, refitter
from circjax.inference.misfit import quick_misfit
from circjax.inference.result import Result
from circjax.inference.wald import FEW_DOF
from circjax.likelihood.layouts import in_chunks
from circjax.likelihood.log_likelihood import log_chance_seen
from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import TAU, times_covered
from circjax.numerics.arrays import Array, in_float64
from circjax.numerics.programs import quick_program
from circjax.report.row_notes import alike_neighbours, coarse_grid
from circjax.solver.degeneracy import near_unit_circle
from circjax.solver.diagnose import MARGINS, Suspicion
from circjax.solver.status import Status

# The |omega| of a Möbius link with |b| within 2% of 1.
_STEEP = 0.01
_TINY_SHARE = 0.02
_FEW_CLUSTERS = 15
_CLEAR_MISFIT = 1e-3
_NEARLY_ALL = 0.92
# In radians. Where the effects on a direction together have a larger standard deviation, they have rival maxima.
_WIDE_TURNS = 1.0
_PASSED_OVER = {
    Suspicion.COLLAPSED: "A higher likelihood was passed over, as there part of the fit had collapsed onto tied values "
    "or a handful of rows. If values are rounded, give resolution=; if one is special, model it as a Spike.",
    Suspicion.NARROW_PEAK: "A higher maximum was passed over, as it puts a very narrow peak on a handful of rows and "
    f"gains less than the margin of {MARGINS[Suspicion.NARROW_PEAK]:g} in log-likelihood. "
    "If those rows are special, model them as a Spike.",
    Suspicion.SATURATED: "A higher maximum was passed over, as its link is saturated (flat but for a jump) and gains "
    f"less than the margin of {MARGINS[Suspicion.SATURATED]:g} in log-likelihood. "
    "If a jump is plausible, fit its sides as groups.",
    Suspicion.STEEP: "A higher maximum was passed over, as there a slope makes more than a turn over its covariate and "
    f"gains less than the margin of {MARGINS[Suspicion.STEEP]:g} in log-likelihood. For many turns, use cj.Linear.",
    Suspicion.WOUND: "A higher maximum was passed over, as there the direction goes right round with a cyclic term and "
    f"gains less than the margin of {MARGINS[Suspicion.WOUND]:g} in log-likelihood. If it should, add offset().",
}


@quick_program
def _chance_seen(structure: Structure, params: Params, rows: Rows) -> Array:
    return log_chance_seen(rows, structure.distribution(params, rows.covariates)) + jnp.zeros_like(rows.start)


def _coverage(fit: Result) -> tuple[float, str | None] | None:
    """The share of the fit that lies where the rows were watched, and its peak if that lies where none was."""
    if fit.data.window is None and fit.data.effort is None:
        return None
    used = fit.numeric[fit.numeric.weights > 0]
    first, stratum = np.unique(strata(used)[0], return_index=True, return_inverse=True)[1:]
    rows = Rows.of(used[first])
    assert rows.watched is not None
    start, width, level = rows.watched
    if ((width * (level > 0)).sum(axis=-1) > TAU * (1 - 1e-9)).all() or fit.between:
        return None
    rows = rows if rows.effort is None else rows.replace(effort=(start, width, 1.0 * (level > 0)))
    chances = np.exp(in_chunks(functools.partial(_chance_seen, fit.structure, fit.point), rows))
    share = float(np.average(chances[stratum], weights=used.weights))
    angles, density = density_table(fit)
    peak = angles[density.argmax()]
    unseen = (
        not (level * times_covered(peak, start - 0.01, width + 0.02)).any() and density.max() > 1.02 * density.min()
    )
    return share, fit.unit.format(fit.unit.direction(peak)) if unseen and not fit.structure.has_free_shape else None


def resting_on_one(fit: Result, lacking: str) -> str:
    """What to say of the parameters that a single cluster or weighted row decides."""
    names = fit.resting_on_one_cluster
    unit = fit.unit_name
    named = ", ".join(names[:4]) + (" and more" if len(names) > 4 else "")
    return (
        f"A single {unit} decides {named}, so nothing shows how much that varies between {unit}s, and there is no "
        f"{lacking}. Give each level of a factor several {unit}s, or leave it out of the formula."
    )


def _passed_over(fit: Result) -> Iterator[str]:
    if fit.estimate.passed_over:
        yield _PASSED_OVER[Suspicion(int(fit.estimate.passed_over))]


def _many_maxima(fit: Result) -> Iterator[str]:
    if fit.estimate.unsure:
        yield (
            "The likelihood has many maxima, and few starts reached this one, so a higher one may exist. Try a "
            "simpler model, or more starts with fit(..., starts=2000)."
        )


def _one_cluster(fit: Result) -> Iterator[str]:
    if fit.resting_on_one_cluster:
        yield resting_on_one(fit, "standard error, interval or test")


def _jump(fit: Result) -> Iterator[str]:
    if near_unit_circle(fit.structure, fit.point, _STEEP):
        yield (
            "The Möbius link is within 2% of |b| = 1, so its curve is flat but for a jump, which may fit only a few "
            "rows. Look at the plot, and compare a model without the link."
        )


def _loose_turns(fit: Result) -> Iterator[str]:
    if not fit.calibration_of_rows.clarity(0.95):
        yield (
            "No clear direction: uniform data often fit this model as well, so the concentration may be 0, and nothing "
            "pins the direction, or any slope of it to one turn. The tests of its terms still hold."
        )
    elif unpinned := fit.estimate.unpinned_slopes(fit.structure):
        yield (
            f"The data cannot pin {', '.join(unpinned)} to one turn, as the direction is weak or a few values of the "
            "covariate lie far from the rest. The errors are widened to take in the rival slopes. For a skewed "
            "covariate, try its log."
        )


def _extrapolation(fit: Result) -> Iterator[str]:
    share, peak = _coverage(fit) or (1.0, None)
    if share < _TINY_SHARE or peak:
        place = f"The fitted peak, {peak}, is outside the window, and" if peak else "Only"
        yield (
            f"{place} {100 * share:.2g}% of the fit lies in the window that was watched, so the rest is extrapolation "
            "from the family's shape. Try cj.Smooth or a mixture, and report only what lies in the window."
        )


def _no_direction(fit: Result) -> Iterator[str]:
    structure = fit.structure
    pair = structure.constants(0, structure.direction_name, structure.concentration_name)
    if not pair or structure.weights or structure.has_effects or not fit.estimate.se[pair[0].name] > 0.25:
        return
    held = {p.name: 0.0 for _, term in structure.components[0] for p in term.parameters if p.name in fit.point}
    uniform = refitter(fit)(held, np.array([[value for name, value in fit.point.items() if name not in held]]))
    gain = max(fit.loglik - fit.weight_scale * uniform.loglik, 0.0) / design_effect(fit, pair[1])
    if len(held) == 2 and (p_value := math.exp(-gain)) > 0.05:
        circle = " and the profile interval is the whole circle" if 2 * gain < fit.calibration.cutoff(0.95) else ""
        yield (
            f"No clear direction: uniformity is not rejected (p = {p_value:.2f}){circle}, so {pair[0].name} says "
            "little. Report that; if there may be opposite peaks, try components=2."
        )


def _thin_evidence(fit: Result) -> Iterator[str]:
    events = fit.numeric.weights.sum()
    units = fit.calibration.units
    spare = events / max(fit.df, 1)
    kind = f"{fit.unit_name}s" if fit.is_design_based and not (fit.between and fit.data.clusters is None) else "groups"
    if 0 < units < _FEW_CLUSTERS or (
        fit.data.clusters is not None and 0 < units < 2 * fit.df and not fit.structure.has_effects
    ):
        yield (
            f"Only {units} {kind}: the errors are widened for that, but are themselves rough. "
            f"Gather more {kind}, or report them as approximate."
        )
    elif few := [p.name for p in fit.structure.free if 0 < fit.calibration_of(p).dof < FEW_DOF and units]:
        yield (
            f"Few {kind} carry {', '.join(few)}, so its error is rough, and its interval and tests are widened for "
            f"that. Gather more {kind} of each kind."
        )
    elif fit.estimate.lead < 2:
        yield (
            f"Another maximum is nearly as high ({fit.estimate.lead:.2f} lower), and the intervals ignore it. "
            "Look at the plot, and try a simpler model or cj.posterior."
        )
    elif (
        fit.df > 2
        and not fit.structure.has_free_shape
        and spare < (15 if fit.structure.weights or len(fit.structure.components[0]) > 2 else 6)
    ):
        yield (
            f"{events:.0f} rows are few for {fit.df:g} parameters, so Wald intervals may be too narrow. Use "
            "summary(method='profile'), or a simpler model."
        )


def _of_effects(fit: Result) -> Iterator[str]:
    yield from (note for source in fit.model.sources for note in getattr(source, "notes", ()))
    penalties = fit.structure.smoothing
    smoothing = fit.estimate.smoothing
    if penalties is None or smoothing is None:
        return
    if vanished := [
        p.name for p in fit.structure.spreads if p in fit.structure.free and p.is_at_an_end(fit.point[p.name])
    ]:
        yield f"{', '.join(vanished)} has shrunk to 0: the groups differ no more than chance would make them."
    turns = [p for p in fit.structure.chosen_apart if p.role == "turn spread" and p in fit.structure.free]
    if math.hypot(*(fit.point[p.name] * fit.structure.scales[p.name] for p in turns)) > _WIDE_TURNS:
        yield (
            "The groups' directions spread over most of the circle, where their effects can be a turn out. Compare "
            "cj.Model(cj.Smooth, harmonics=1) with the same formula as its shape."
        )
    is_of_splines = ~penalties.is_random & (np.arange(len(penalties.is_random)) >= penalties.rank)
    for label in dict.fromkeys(member.label for member in penalties.members):
        own = np.array([member.label == label for member in penalties.members])
        size = np.sum(np.any(penalties.weights[own], axis=0) & is_of_splines)
        if size > 3 and smoothing.df_by_penalty[own].sum() > _NEARLY_ALL * size:
            yield f"{label} uses nearly all of its basis, so it may be too stiff. Try a larger k."


def _misfit(fit: Result) -> Iterator[str]:
    if (p_value := quick_misfit(fit)) < _CLEAR_MISFIT:
        yield (
            f"The model does not fit the shape of the data (goodness of fit, p = {p_value:.1g}). Try "
            "cj.Model(cj.Smooth), or a mixture."
        )


class Rule(NamedTuple):
    notes: Callable[[Result], Iterator[str]]
    statuses: Container[Status] = (Status.CONVERGED,)
    """Those of the fits that it looks at."""
    warns: bool = False
    """Whether it makes a fit probably wrong, so that `fit` gives it as a warning too."""


_AT_A_MAXIMUM = [status for status in Status if status.at_maximum]
RULES = (
    Rule(_passed_over, tuple(Status)),
    Rule(_many_maxima, _AT_A_MAXIMUM),
    Rule(_one_cluster, warns=True),
    Rule(_jump, warns=True),
    Rule(_loose_turns, warns=True),
    Rule(_extrapolation, warns=True),
    Rule(_no_direction),
    Rule(_thin_evidence),
    Rule(_of_effects),
    Rule(_misfit),
    Rule(coarse_grid, _AT_A_MAXIMUM),
    Rule(alike_neighbours, _AT_A_MAXIMUM),
)


@in_float64
def cautions(fit: Result, only_warnings: bool = False) -> list[str]:
    """Everything that a reader of the summary should know before trusting it."""
    rules = (rule for rule in RULES if fit.status in rule.statuses and (rule.warns or not only_warnings))
    return [note for rule in rules for note in rule.notes(fit)]


@in_float64
def truncation_note(fit: Result) -> list[str]:
    coverage = _coverage(fit) if fit.status.at_maximum else None
    return [] if coverage is None else [f"{100 * coverage[0]:.3g}% of the fit lies in the window that was watched."]
