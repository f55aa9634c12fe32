"""A fit as text and as a dict."""

from __future__ import annotations

import math
import textwrap
from typing import Any

from circjax.data.reports import Report, describe_rows, json_ready, number, window_note
from circjax.fitting.intervals import conf_int
from circjax.fitting.result import Result
from circjax.models.parameters import Parameter
from circjax.solver.diagnose import near_unit_circle
from circjax.solver.status import Status
from circjax.units import Unit

# The version of the layout of `to_dict`. Keys may be added without changing it.
FORMAT = 1
# The |omega| of a Möbius link with |b| within 2% of 1.
_STEEP = 0.01


def show(parameter: Parameter, value: float, unit: Unit) -> str:
    """A parameter's value for people. An angle that is a difference is shown as one, with its sign."""
    if not parameter.is_angle:
        return number(value)
    if _is_offset(parameter):
        offset = (value + unit.period / 2) % unit.period - unit.period / 2
        return ("+" if offset >= 0 else "") + unit.format_width(offset)
    return unit.format(value)


def show_spread(parameter: Parameter, value: float, unit: Unit) -> str:
    return unit.format_width(value) if parameter.is_angle else number(value, 3)


def show_interval(parameter: Parameter, low: float, high: float, unit: Unit) -> str:
    if math.isnan(low + high) and not low < high:
        return "n/a"
    if parameter.is_angle and not (_is_offset(parameter) and high - low < unit.period):
        return unit.format_arc(low, high)
    text = f"{show(parameter, low, unit)} to {show(parameter, high, unit)}"
    opposite = parameter.is_angle and (unit.period / 2 - low) % unit.period < (high - low) % unit.period
    return f"{text} (through a half turn)" if opposite else text


def _is_offset(parameter: Parameter) -> bool:
    return parameter.stem == "lam" or "[T." in (parameter.column or "")


def verdict(fit: Result) -> str:
    """The status in words, with the parameters that are on the boundary if only some are."""
    names = [name for name, se in fit.se.items() if math.isnan(se)]
    if fit.status is Status.BOUNDARY and len(names) < len(fit.se):
        return f"{', '.join(names)} reached an end of the range. {fit.status.message}"
    return fit.status.message


def caveat(fit: Result) -> str | None:
    """A doubt about a regular maximum."""
    if fit.converged and near_unit_circle(fit.structure, fit.point, _STEEP):
        return (
            "The Möbius link is within 2% of |b| = 1, so its curve is flat but for a jump, which may fit only a few "
            "rows. Look at the plot, and compare a model without the link."
        )
    return None


def fit_summary(fit: Result, level: float, method: str, ends: dict[str, tuple[float, float]]) -> Report:
    unit, params, se = fit.unit, fit.params, fit.se
    rows = [
        (p.name, show(p, params[p.name], unit), show_spread(p, se[p.name], unit), show_interval(p, *ends[p.name], unit))
        if p.name in params
        else (p.name, show(p, fit.fixed[p.name], unit), "fixed", "")
        for p in fit.structure.parameters
    ]
    heading = [f"{fit.model!r}, in {unit}", describe_rows(fit.data.counts, fit.n)]
    heading += window_note(fit.data)
    notes = [f"log-likelihood {fit.loglik:.3f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}"] if fit.status.at_maximum else []
    notes += textwrap.wrap(caveat(fit) or "", 100)
    if not fit.converged:
        heading += ["", *textwrap.wrap(f"NOT CONVERGED. {fit.status.name}: {verdict(fit)}", 100)]
    spread = "std. error" + (" (sandwich)" if fit.covariance == "sandwich" else "")
    header = (
        "",
        "estimate",
        spread,
        f"{100 * level:g}% interval ({method.capitalize() if method == 'wald' else method})",
    )
    return Report.of(heading, header, rows, notes)


def interval_entries(ends: dict[str, tuple[float, float]], level: float, method: str) -> dict[str, Any]:
    return json_ready({"intervals": ends, "interval_level": level, "interval_method": method})


def fit_dict(fit: Result) -> dict[str, Any]:
    described = {"format": FORMAT, "model": repr(fit.model), "unit": fit.unit.spec, "period": fit.unit.period}
    results = {
        name: getattr(fit, name) for name in ("params", "se", "fixed", "cov", "covariance", "loglik", "aic", "bic")
    }
    results |= interval_entries(conf_int(fit, 0.95, "wald"), 0.95, "wald")
    ending = {"converged": fit.converged, "status": fit.status.name, "message": fit.status.message}
    return json_ready(described | results | ending | {"df": fit.df, "n": fit.n, "counts": fit.data.counts})
