"""The posterior of any `Model`."""

from __future__ import annotations

import dataclasses
import functools
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers

from circjax import plots
from circjax.bayes.draws import Chains, aligned, summarize
from circjax.bayes.export import to_arviz
from circjax.bayes.hints import hints_for_penalties
from circjax.bayes.priors import STRAIGHT, Priors, checked_priors, sample_parameters
from circjax.bayes.sampler import PosteriorTarget, run_chains
from circjax.bayes.tempering import tempered
from circjax.data.reports import Report, describe_rows, json_ready
from circjax.data.resampling import check_count, check_level
from circjax.data.sample import Sample, require_single
from circjax.data.weights.weighting import are_counts, effective, without_model
from circjax.errors import FitWarning, ModelError, suggest, warn
from circjax.fitting.own_densities import check_integrals
from circjax.inference.answers.methods import Answers
from circjax.inference.ensemble.members import Ensemble
from circjax.inference.ensemble.normal_draws import DRAWS
from circjax.inference.replicates import replicate, template_of
from circjax.likelihood.layouts import arrange
from circjax.likelihood.parameters import EFFECTS, PRECISIONS, Params, in_the_unit
from circjax.likelihood.structure import Structure
from circjax.models import checks
from circjax.models.binding import BoundModel, with_windings_fixed
from circjax.models.heaps import with_heaps_as_spikes
from circjax.models.model import DEFAULT_MODEL, Model, bind
from circjax.numerics.angles import resultant
from circjax.numerics.arrays import Array, in_float64, to_host
from circjax.numerics.programs import program
from circjax.report.drawing import draw, flag
from circjax.report.summaries import (
    FORMAT,
    curve_quantities,
    curve_rows,
    curves_note,
    days_note,
    design_note,
    groups_note,
    interval_entries,
    is_a_wave,
    lost_across_a_gap,
    quantity_entries,
    readings,
    show,
    show_interval,
    show_spread,
    slopes_note,
)
from circjax.solver.drivers.host import estimate
from circjax.solver.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_R_HAT_LIMIT = 1.01
_FEWEST_EFFECTIVE = 100
# Through a window, the sampler's coordinates are linear in kappa up to about this.
_STRAIGHT = 300.0
# Rows at one edge of a window and none at the other put a steep wall beside a wide posterior. It takes short steps.
_USUAL_ACCEPT, _CAREFUL_ACCEPT = 0.9, 0.998


@in_float64
def posterior(
    data: Sample,
    model: Model | BoundModel = DEFAULT_MODEL,
    *,
    seed: int,
    priors: Mapping[str, Any] | None = None,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    target_accept: float = _USUAL_ACCEPT,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior by NUTS, in float64. Divergences or a poor R-hat give a warning with a remedy.

    Args:
        priors: NumPyro distributions by parameter name, in place of the defaults. Those for directions are
            circular and in radians. `"kappa"` covers every component's; `"weight"` takes a Dirichlet.
        draws: For each chain, after `warmup`.
        target_accept: NUTS's. If chains on truncated data diverge at 0.9 or more, they are run again at 0.998.
        progress: Whether to show a bar; by default, on a terminal.
    """
    for name, value, least in (("seed", seed, 0), ("chains", chains, 1), ("warmup", warmup, 20), ("draws", draws, 10)):
        check_count(name, value, least)
    if not 0 < target_accept < 1:
        raise ModelError(f"target_accept={target_accept!r} must lie between 0 and 1.")
    data, model, heaps = with_heaps_as_spikes(require_single(data, "posterior"), model)
    bound, numeric = bind(model, data)
    structure = bound.structure
    chosen = checked_priors(bound.structure, priors)
    if not structure.free:
        raise ModelError(f"{bound!r} has no free parameter, so there is nothing to sample.")
    if data.clusters is not None:
        raise ModelError(
            "A posterior has no standard errors to widen, so it cannot allow for clusters. Leave them out of the data, "
            "and give the model a random effect instead, as in mu='~ (1|site)'."
        )
    checks.check_rows(bound, numeric)
    as_given = numeric._replace(covariates=data.covariates)
    numeric = effective(numeric)
    numeric = tempered(structure.without_quadrature, numeric)
    anchor, status = _anchor(structure, numeric)
    if structure.windings:  # the chains could not pass from one way of winding to another
        bound = with_windings_fixed(bound, anchor)
    structure = bound.structure.without_quadrature
    blocks = arrange(numeric, structure.layout)
    check_integrals(bound, {p.name: anchor[p.name] for p in structure.free}, numeric)
    run = functools.partial(run_chains, PosteriorTarget(structure, chosen, anchor, blocks), seed, chains, warmup, draws)
    found, stats = run(target_accept, progress)
    if stats["diverging"].any() and STRAIGHT in anchor and _USUAL_ACCEPT <= target_accept < _CAREFUL_ACCEPT:
        found, stats = run(_CAREFUL_ACCEPT, progress)
    can_be_aligned = structure.exchangeable and not (structure.has_effects or structure.log_odds)
    if can_be_aligned and not any("[" in name and not name.startswith("p[") for name in priors or {}):
        found = aligned(structure, found, anchor)
    result = Posterior(as_given, bound, numeric, found, stats, status, heaps=heaps)
    for problem in result.problems:
        warn(problem, FitWarning)
    return result


def _anchor(structure: Structure, numeric: Sample) -> tuple[Params, Status]:
    """Where the chains start: at the best maximum of the likelihood, or short of it if that is at infinity."""
    blocks = arrange(numeric, structure.layout)
    found = estimate(structure, blocks)
    status = Status(int(found.status))
    if status is Status.NOT_FINITE:
        raise ModelError(status.message)
    if found.lost_slopes:
        raise ModelError(lost_across_a_gap(found.lost_slopes))
    if unpinned := found.unpinned_slopes(structure):
        warn(
            f"The data cannot pin {', '.join(unpinned)} to one turn, and the chains may stay on one of several. See "
            "cj.fit, whose intervals take in the others.",
            FitWarning,
        )
    anchor = dict(zip(found.names, found.reached, strict=True))
    if not status.at_maximum:
        anchor |= {
            p.name: np.minimum(anchor[p.name], min(10.0, 0.9 * p.high))
            for p in structure.free
            if p.role == "concentration"
        }
    if blocks[0].watched is not None and structure.concentration_name:
        anchor[STRAIGHT] = np.float64(_STRAIGHT)
    if structure.penalties is not None:
        anchor |= hints_for_penalties(structure, found, numeric)
    return anchor, status


def _thinned(values: np.ndarray, most: int) -> np.ndarray:
    """From shape (chains, draws, ...)."""
    values = _pooled(values)
    return values[:: -(-len(values) // most)]


def _pooled(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, *values.shape[2:])


def _in_unit(model: BoundModel, draws: Params) -> dict[str, np.ndarray]:
    found = {p.name: np.array(in_the_unit(p, draws[p.name], model.unit)).ravel() for p in model.structure.free}
    return found | ({"penalty": np.array(draws[PRECISIONS][..., 0]).ravel()} if model.structure.penalised else {})


class Predictive(NamedTuple):
    """Draws of the parameters, in the data's unit, and a batch with one simulated data set for each."""

    params: dict[str, np.ndarray]
    data: Sample


@program
def _prior_draws(structure: Structure, priors: Priors, key: Array, *, count: int) -> Params:
    anchor = {p.name: jax.numpy.asarray(0.5) for p in structure.free}
    return jax.vmap(lambda one: handlers.seed(sample_parameters, one)(structure, priors, anchor))(
        jax.random.split(key, count)
    )


@in_float64
def prior_predictive(
    data: Sample,
    model: Model | BoundModel = DEFAULT_MODEL,
    *,
    seed: int,
    priors: Mapping[str, Any] | None = None,
    replicates: int = 500,
) -> Predictive:
    """Parameters from the prior, and data sets recorded like `data`: same windows and covariates, arcs as wide."""
    check_count("replicates", replicates)
    check_count("seed", seed, 0)
    data = require_single(data, "prior_predictive")
    bound = with_windings_fixed(bind(model, data)[0], {})
    key = jax.random.fold_in(jax.random.key(seed), 2**31)
    params = to_host(_prior_draws(bound.structure, checked_priors(bound.structure, priors), key, count=replicates))
    template = data if are_counts(data) else without_model(data)
    return Predictive(_in_unit(bound, params), replicate(bound, params, template, seed, replicates))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(Chains, Answers):
    """Draws from a posterior. Directions are in the data's unit, in `[0, period)`, and mixture labels are aligned."""

    _SHOWN = ("data", "model", "unit", "draws", "stats", "likelihood_status")

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """Each parameter's draws, one chain after another."""
        return _in_unit(self.model, self.draws)

    @functools.cached_property
    def ensemble(self) -> Ensemble:
        free = self.model.structure.free
        names = [p.name for p in free]
        if self.model.structure.has_effects:
            names += [PRECISIONS, EFFECTS]
        draws = np.column_stack([_thinned(self.draws[name], DRAWS) for name in names])
        centre = draws.mean(axis=0)
        for j in (j for j, p in enumerate(free) if p.is_angle):
            centre[j] = resultant(draws[:, j])[0]
        return Ensemble(self.model, self.numeric, centre, posterior=draws)

    @property
    def chains(self) -> int:
        return len(self.stats["lp"])

    def _summaries(self, level: float) -> dict[str, dict[str, float]]:
        check_level(level)
        unit = self.model.unit
        return {
            p.name: summarize(self.draws[p.name], unit, level)
            if p.is_angle
            else summarize(in_the_unit(p, self.draws[p.name], unit), None, level)
            for p in self.model.structure.free
        }

    @functools.cached_property
    def _usual_table(self) -> dict[str, dict[str, float]]:
        return self._summaries(0.95)

    def _column(self, key: str) -> dict[str, float]:
        return {name: row[key] for name, row in self._usual_table.items()}

    @property
    def params(self) -> dict[str, float]:
        """Posterior means, circular for directions."""
        return self._column("mean")

    @property
    def se(self) -> dict[str, float]:
        """Posterior standard deviations, circular for directions."""
        return self._column("sd")

    @property
    def diagnostics(self) -> dict[str, Any]:
        """`r_hat` and `ess` by parameter, circular for directions, and the number of `divergences`."""
        return {
            "r_hat": self._column("r_hat"),
            "ess": self._column("ess"),
            "divergences": int(self.stats["diverging"].sum()),
        }

    def credible_int(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Equal-tailed intervals. For a direction, the arc from the first value towards larger values."""
        return {name: (row["low"], row["high"]) for name, row in self._summaries(level).items()}

    @property
    def problems(self) -> list[str]:
        """Reasons not to trust the draws, each with a remedy."""
        found = []
        diagnostics = self.diagnostics
        if diagnostics["divergences"]:
            found.append(
                f"{diagnostics['divergences']} transitions diverged, so the draws may miss part of the posterior. "
                "Raise target_accept (say to 0.99), use more informative priors, or simplify the model."
            )
        if poor := [
            f"{name} ({value:.3f})" for name, value in diagnostics["r_hat"].items() if not value <= _R_HAT_LIMIT
        ]:
            found.append(
                f"The chains disagree: R-hat is above {_R_HAT_LIMIT} for {', '.join(poor)}. Raise warmup and draws; "
                "if it persists the posterior may have several modes, and the model should be simpler."
            )
        elif few := [name for name, value in diagnostics["ess"].items() if 0 < value < _FEWEST_EFFECTIVE]:
            found.append(f"There are under {_FEWEST_EFFECTIVE} effective draws of {', '.join(few)}. Raise draws.")
        return found

    @property
    def converged(self) -> bool:
        return not self.problems

    @in_float64
    def predictive(self, replicates: int = 500, *, seed: int) -> Predictive:
        """Posterior draws, and for each a data set recorded like the real one. Each group has its drawn effect."""
        check_count("replicates", replicates)
        size = self.stats["lp"].size
        picks = np.random.default_rng([seed, 1]).choice(size, replicates, replace=replicates > size)
        params = {name: _pooled(values)[picks] for name, values in self.draws.items()}
        return Predictive(
            _in_unit(self.model, params), replicate(self.model, params, template_of(self), seed, replicates)
        )

    def summary(self, level: float = 0.95) -> Report:
        unit = self.model.unit
        table = self._summaries(level)
        structure = self.model.structure
        rows: list[tuple[str, ...]] = (
            [(*row, "", "") for row in curve_rows(self, level)] if structure.has_free_shape else []
        )
        for p in (p for p in structure.free if not is_a_wave(structure, p)):
            row = table[p.name]
            shown = (
                show(p, row["mean"], unit),
                show_spread(p, row["sd"], unit),
                show_interval(p, row["low"], row["high"], unit),
            )
            rows.append((p.name, *shown, f"{row['r_hat']:.3f}", f"{row['ess']:.0f}"))
        heading = [
            f"Posterior of {self.model!r}, in {unit}",
            describe_rows(self.data.counts, self.data.weights.sum()) + groups_note(self.model),
        ]
        heading += [*design_note(self.data), *readings(self), *days_note(self.model), *curves_note(self)]
        heading += slopes_note(structure, unit)
        heading += [
            line for problem in self.problems for line in ("", *textwrap.wrap(f"NOT CONVERGED. {problem}", 100))
        ]
        notes = [
            f"{self.chains} chains of {self.stats['lp'].shape[1]} draws, {self.diagnostics['divergences']} divergences"
        ]
        if self.likelihood_status is Status.NO_FINITE_MAXIMUM:
            notes.append("The likelihood has no finite maximum: only the prior limits the concentration.")
        return Report.of(
            heading, ("", "mean", "std. dev.", f"{100 * level:g}% credible interval", "R-hat", "ESS"), rows, notes
        )

    def to_dict(self) -> dict[str, Any]:
        """The summaries, ready for JSON. `params` and `se` are posterior means and standard deviations."""
        described = {
            "format": FORMAT,
            "model": repr(self.model),
            **self.model.unit.entries,
            "period": self.data.period,
        }
        results = {"params": self.params, "se": self.se, "loglik": None}
        results |= interval_entries(self.credible_int(), 0.95, "credible")
        if self.model.structure.has_free_shape:
            results["quantities"] = quantity_entries(curve_quantities(self, 0.95))
        return json_ready(
            described
            | results
            | {"converged": self.converged, "diagnostics": self.diagnostics, "counts": self.data.counts}
        )

    def to_arviz(self) -> Any:
        """The draws and the pointwise log-likelihood for ArviZ, which is the extra `circjax[arviz]`.

        Directions are moved to the turn around their circular mean, so that ArviZ's linear summaries hold. A
        row of whole weight w counts as w observations; past 20,000 in all, or with fractional weights, each
        row is one observation with its weight in its term.
        """
        return to_arviz(self)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        polar: bool | None = None,
        parameter: str | None = None,
        label: str | None = None,
        color: Any = None,
        covariates: Any = None,
        along: str | None = None,
    ) -> Axes:
        """The density or regression curve with its band over the data, as `Fit.plot`; or one parameter's draws."""
        return _plot(self, ax, polar, parameter, label, color, covariates, along)


@in_float64
def _plot(
    posterior: Posterior,
    ax: Axes | None,
    polar: bool | None,
    parameter: str | None,
    label: str | None,
    color: Any,
    covariates: Any,
    along: str | None,
) -> Axes:
    free = {p.name: p for p in posterior.model.structure.free}
    if parameter is None:
        ax = draw(posterior, ax, polar, label, color, covariates, along)
    elif any(given is not None for given in (label, color, covariates, along)):
        raise ModelError(
            "label, color, covariates and along apply to curves, not to one parameter's draws. Leave them out."
        )
    elif parameter in free:
        values = posterior.samples[parameter].reshape(posterior.chains, -1)
        ax = plots.draws(values, ax, name=parameter, unit=posterior.model.unit if free[parameter].is_angle else None)
    else:
        raise ModelError(f"The posterior has no parameter {parameter!r}. {suggest(parameter, free)}")
    if not posterior.converged:
        flag(ax, label, "Not converged")
    return ax
