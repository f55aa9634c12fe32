"""A fit as text and as a dict."""

from __future__ import annotations

import math
import re
import textwrap
from typing import Any

import numpy as np

from circjax.data.columns.moments import day_words
from circjax.data.effort.of_rows import has_given_effort
from circjax.data.effort.periods import give_the_effort
from circjax.data.reports import Report, describe_rows, json_ready, number, window_note
from circjax.data.sample import Sample
from circjax.data.weights.weighting import weights_note
from circjax.effects.groups import Grouping
from circjax.formula.encoding import Design
from circjax.inference.answers.arithmetic import Quantity
from circjax.inference.answers.quantities import clear_peaks
from circjax.inference.answers.subsets import Subset, averaged_over, distinct_rows
from circjax.inference.intervals.methods import conf_int, interval_name
from circjax.inference.result import Fitted, Result
from circjax.inference.term_tests.table import terms_table
from circjax.likelihood.parameters import Parameter
from circjax.likelihood.structure import Structure
from circjax.models.binding import BoundModel
from circjax.models.heaps import heaps_note
from circjax.report.notes import cautions, truncation_note
from circjax.solver.status import Status
from circjax.units import Unit

# The version of the layout of `to_dict`. Keys may be added without changing it.
FORMAT = 1
_MOST_CURVES = 12


def show(parameter: Parameter, value: float, unit: Unit) -> str:
    """A parameter's value for people. An angle that is a difference is shown as one, with its sign."""
    if parameter.role in ("turn spread", "spread"):
        return "0" if value < 1e-5 else number(value) if parameter.role == "spread" else unit.format_width(value)
    if not parameter.is_angle:
        return number(value)
    if _is_offset(parameter):
        return unit.format_offset(value)
    return unit.format(value)


def show_spread(parameter: Parameter, value: float, unit: Unit) -> str:
    return unit.format_width(value) if parameter.role in ("angle", "turn spread") else number(value, 3)


def show_interval(parameter: Parameter, low: float, high: float, unit: Unit) -> str:
    if math.isnan(low + high) and not low < high:
        return "n/a"
    if parameter.is_angle and not (_is_offset(parameter) and high - low < unit.period):
        return unit.format_arc(low, high)
    text = f"{show(parameter, low, unit)} to {show(parameter, high, unit)}"
    opposite = parameter.is_angle and (unit.period / 2 - low) % unit.period < (high - low) % unit.period
    return f"{text} (through a half turn)" if opposite else text


def _is_offset(parameter: Parameter) -> bool:
    return parameter.role == "offset" or "[T." in (parameter.column or "")


def lost_across_a_gap(slopes: list[str]) -> str:
    return (
        f"The data cannot pin {', '.join(slopes)} to one turn: the covariate's values lie on two sides of a gap, and "
        "nothing shows how often the direction went round in between. Compare the two sides as groups, with C()."
    )


def verdict(fit: Result) -> str:
    """The status in words, with the parameters that are on the boundary if only some are."""
    names = [name for name, se in fit.se.items() if math.isnan(se) and name not in fit.resting_on_one_cluster]
    spreads = [p.name for p in fit.structure.spreads]
    if lost := fit.estimate.lost_slopes:
        return lost_across_a_gap(lost)
    if fit.status is Status.BOUNDARY and names and set(names) <= set(spreads):
        return (
            f"{', '.join(names)} reached the boundary at 0: the groups differ no more than chance would make them. The "
            "other estimates are those without the random effect. For its upper limit, use summary(method='profile')."
        )
    if fit.status is Status.BOUNDARY and len(names) < len(fit.se):
        return f"{', '.join(names)} reached an end of the range. {fit.status.message}"
    return fit.status.message


def quantity_row(name: str, found: Quantity, unit: Unit, direction: bool = False) -> tuple[str, str, str, str]:
    """A row of a summary's table."""
    p = Parameter(name, "angle" if direction else "other")
    return (
        name,
        show(p, found.value, unit),
        show_spread(p, found.se, unit),
        show_interval(p, found.low, found.high, unit),
    )


def _curves(fitted: Any) -> tuple[list[str], dict[str, np.ndarray]]:
    """The covariates that set a smooth model's few curves apart, and each curve's rows by its name."""
    key = fitted.model.structure.terms[0].key
    names = [name for s in fitted.model.sources if isinstance(s, Design) and s.key == key for name in s.variables]
    subsets = distinct_rows(fitted.data, names, _MOST_CURVES)
    return list(subsets[0][0]), {", ".join(map(str, values.values())): rows for values, rows in subsets}


def curves_note(fitted: Any) -> list[str]:
    """What the quantities of a smooth model's summary are averaged over."""
    averaged = averaged_over(fitted.model, _curves(fitted)[0]) if fitted.model.structure.has_free_shape else ""
    return [f"The peaks and levels are of the curve {averaged}."] if averaged else []


def curve_quantities(fitted: Any, level: float) -> dict[str, Quantity]:
    """What a smooth model's summary shows in place of its coefficients."""
    found: dict[str, Quantity] = {}
    for label, rows in _curves(fitted)[1].items():
        part = Subset.of(fitted, rows) if label else fitted
        peaks = clear_peaks(part, level)
        named = {f"peak {j}" if len(peaks) > 1 else "peak": peak for j, peak in enumerate(peaks, 1)}
        named["peak to trough"] = part.peak_to_trough(None, level)
        named["activity level"] = part.activity_level(None, level)
        found |= {f"{label}: {name}" if label else name: quantity for name, quantity in named.items()}
    return found


def curve_rows(fitted: Any, level: float) -> list[tuple[str, str, str, str]]:
    named = curve_quantities(fitted, level).items()
    return [
        quantity_row(name, found, fitted.model.unit, bool(re.search(r"peak( \d+)?$", name))) for name, found in named
    ]


def is_a_wave(structure: Structure, parameter: Parameter) -> bool:
    return structure.has_free_shape and parameter in structure.terms[0].parameters + structure.terms[1].parameters


def design_note(data: Sample) -> list[str]:
    """How the data were collected, where that enters the fit."""
    if has_given_effort(data) and give_the_effort(data.dates):
        return ["Allowing for the time that was watched, which does not cover the cycle evenly."]
    if has_given_effort(data):
        return ["Allowing for uneven effort."]
    if data.effort is not None:
        return [*window_note(data), "Allowing for the lengths of the months."]
    return window_note(data)


def readings(fitted: Fitted) -> list[str]:
    """What was made of the weights and of any heaps, without being asked."""
    return [*weights_note(fitted.numeric), *heaps_note(fitted.heaps)]


def days_note(model: BoundModel) -> list[str]:
    """How dates and durations enter the model."""
    return [f"{name} is counted in {day_words(origin)}." for name, origin in model.origins.items()]


def slopes_note(structure: Structure, unit: Unit) -> list[str]:
    """How to read a direction's slopes, and which of its cyclic terms go right round."""
    lines = []
    if any(p.role == "rate" and p.column for p in structure.parameters):
        lines.append(f"Slopes are in {unit.measure} for each unit of their covariate, and levels are where it is 0.")
    for p in structure.parameters:
        if p.role == "winding" and structure.fixed.get(p.name):
            way = "with" if structure.fixed[p.name] > 0 else "against"
            lines.append(
                f"The direction goes right round {way} its covariate: {p.name} is {structure.fixed[p.name]:g}."
            )
    return lines


def groups_note(model: BoundModel) -> str:
    groupings = [source for source in model.sources if isinstance(source, Grouping)]
    if len(groupings) == 1:
        return f"; {len(groupings[0].labels or ()):,} groups"
    return "".join(f"; {len(one.labels or ()):,} groups by {one.name}" for one in groupings)


def term_lines(fit: Result) -> list[str]:
    """For a model with effects, whose table of parameters does not show them."""
    if not (fit.structure.has_effects and fit.status.at_maximum and math.isfinite(fit.df)):
        return []
    table = terms_table(fit)
    width = max(map(len, table.index))
    rows = (
        f"  {row.Index:{width}}  {row.df:6.1f} df  p {'< 1e-300' if row.p_value < 1e-300 else f'= {row.p_value:.2g}'}"
        for row in table.itertuples()
    )
    return ["Terms, each with a test of no effect:", *rows]


def _heading(fit: Result) -> list[str]:
    clusters = "" if fit.data.clusters is None else f"; {fit.calibration.units:,} clusters"
    lines = [
        f"{fit.model!r}, in {fit.unit}",
        describe_rows(fit.data.counts, fit.n) + clusters + groups_note(fit.model),
        *design_note(fit.data),
        *truncation_note(fit),
        *readings(fit),
        *days_note(fit.model),
        *curves_note(fit),
        *slopes_note(fit.structure, fit.unit),
    ]
    if fit.converged:
        return lines
    outcome = "Boundary estimate" if fit.is_boundary_estimate else f"NOT CONVERGED. {fit.status.name}"
    return [*lines, "", *textwrap.wrap(f"{outcome}: {verdict(fit)}", 100)]


def _likelihood_line(fit: Result) -> str:
    line = f"log-likelihood {fit.loglik:.3f}"
    if not math.isfinite(fit.df):
        return line
    if fit.structure.smoothing is not None:
        line += f" on {fit.df:.1f} effective parameters"
    are_events = fit.data.clusters is None and fit.numeric.weighting is None
    return f"{line}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}" if are_events else line


def _errors_title(fit: Result) -> str:
    if fit.data.clusters is not None:
        return "std. error (clusters)"
    return "std. error (sandwich)" if fit.covariance == "sandwich" else "std. error"


def fit_summary(fit: Result, level: float, method: str, ends: dict[str, tuple[float, float]]) -> Report:
    unit = fit.unit
    params = fit.params
    se = fit.se
    structure = fit.structure
    if fit.is_boundary_estimate:  # the optimiser stops a hair short of the end
        params |= {p.name: round(params[p.name], 4) for p in structure.free if p.is_at_an_end(fit.point[p.name])}
    rows = curve_rows(fit, level) if structure.has_free_shape and fit.status <= Status.MAX_STEPS else []
    rows += [
        (p.name, show(p, params[p.name], unit), show_spread(p, se[p.name], unit), show_interval(p, *ends[p.name], unit))
        if p.name in params
        else (p.name, show(p, fit.fixed[p.name], unit), "fixed", "")
        for p in structure.parameters
        if not is_a_wave(structure, p) and p.role != "winding"
    ]
    notes = [_likelihood_line(fit)] if fit.status.at_maximum else []
    notes += term_lines(fit)
    notes += [f"Note: {caution}" for caution in cautions(fit)]
    name = "" if structure.has_free_shape else f" ({interval_name(fit, method)})"
    header = "", "estimate", _errors_title(fit), f"{100 * level:g}% interval{name}"
    return Report.of(_heading(fit), header, rows, notes)


def quantity_entries(named: dict[str, Quantity]) -> dict[str, Any]:
    return {name: {key: getattr(found, key) for key in ("value", "se", "low", "high")} for name, found in named.items()}


def interval_entries(ends: dict[str, tuple[float, float]], level: float, method: str) -> dict[str, Any]:
    return json_ready({"intervals": ends, "interval_level": level, "interval_method": method})


def fit_dict(fit: Result) -> dict[str, Any]:
    described = {"format": FORMAT, "model": repr(fit.model), **fit.unit.entries, "period": fit.unit.period}
    results = {
        name: getattr(fit, name) for name in ("params", "se", "fixed", "cov", "covariance", "loglik", "aic", "bic")
    }
    results |= interval_entries(conf_int(fit, 0.95, "wald"), 0.95, "wald")
    results |= {"readings": readings(fit)}
    results |= {"interval_name": interval_name(fit, "wald"), "notes": cautions(fit)}
    if fit.structure.has_free_shape and fit.status <= Status.MAX_STEPS:
        results |= {"penalty": fit.penalty, "quantities": quantity_entries(curve_quantities(fit, 0.95))}
    if fit.model.origins:
        results["days_since"] = {
            name: None if origin is None else str(origin) for name, origin in fit.model.origins.items()
        }
    if fit.data.clusters is not None:
        results["clusters"] = fit.calibration.units
    if fit.numeric.weighting is not None:
        results["effective_n"] = float(fit.numeric.weights.sum())
    if fit.between:
        results["groups"] = min(one.calibration.units for one in fit.between.values())
    if fit.structure.has_effects and fit.status.at_maximum:
        results["terms"] = terms_table(fit).to_dict("index")
    ending = {"converged": fit.converged, "status": fit.status.name, "message": fit.status.message}
    return json_ready(described | results | ending | {"df": fit.df, "n": fit.n, "counts": fit.data.counts})
