"""An interval for each parameter, by the method that is asked for."""

from __future__ import annotations

from circjax.data.resampling import check_level
from circjax.errors import CircjaxError, suggest
from circjax.inference.intervals.bootstrap import bootstrap_intervals, is_parametric
from circjax.inference.intervals.profiles import profile_interval, refitter
from circjax.inference.result import Result
from circjax.inference.wald import to_unit, wald
from circjax.numerics.arrays import in_float64
from circjax.progress import progress_bar

METHODS = ("wald", "profile", "bootstrap")


def method_for(fit: Result, asked: str) -> str:
    """The bootstrap does not hold away from a regular maximum, as on a boundary (Andrews, 2000). The profile does.

    Both stay on the fit's own maximum. Only Wald's interval takes in a slope's rivals, a turn away.
    """
    if fit.estimate.lost_slopes or fit.estimate.unpinned_slopes(fit.structure):
        return "wald"
    return "profile" if asked == "bootstrap" and not fit.converged else asked


@in_float64
def conf_int(
    fit: Result, level: float, method: str, seed: int = 0, replicates: int = 999, is_one_of_many: bool = False
) -> dict[str, tuple[float, float]]:
    check_level(level)
    if method not in METHODS:
        raise CircjaxError(f"method={method!r} is unknown. {suggest(method, METHODS)}")
    free = fit.structure.free
    found = fit.estimate
    method = method_for(fit, method)
    if method == "wald" or not fit.status.at_maximum:
        ends = [wald(p, found.params[p.name], found.se[p.name], level, fit.calibration_of(p)) for p in free]
    elif method == "profile":
        ends = []
        refit = refitter(fit)
        with progress_bar("Profiling", len(free)) as advance:
            for p in free:
                ends.append(profile_interval(fit, p, level, refit))
                advance(1)
    else:
        ends = bootstrap_intervals(fit, level, seed, replicates, is_one_of_many)
    arcs = (to_unit(p, *pair, fit.unit) for p, pair in zip(free, ends, strict=True))
    return {p.name: (float(low), float(high)) for p, (low, high) in zip(free, arcs, strict=True)}


def interval_name(fit: Result, method: str) -> str:
    """The method, with the correction that it makes for this fit."""
    method = method_for(fit, method)
    if method == "bootstrap":
        if is_parametric(fit):
            return "parametric bootstrap"
        return f"bootstrap of {fit.unit_name}s" if fit.is_design_based else "bootstrap"
    name = "Wald" if method == "wald" else method
    dof = fit.calibration.dof
    fewest = min((own for p in fit.structure.free if (own := fit.calibration_of(p).dof) > 0), default=dof)
    if fit.between and not fit.is_design_based:
        return name if dof > 200 else f"{name}, t on {dof:.0f} df between groups"
    if fewest < dof - 0.5:
        return f"{name}, t on {fewest:.{int(fewest < 10)}f} to {dof:.0f} df"
    return name if dof > 200 else f"{name}, t on {dof:.0f} df"
