"""Ranking fits and scoring forecasts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.sample import Sample, require_sample
from circjax.distributions.adapted import as_circular
from circjax.distributions.base import CircularDistribution
from circjax.errors import DataError, ModelError, RowError
from circjax.fitting.fit import Fit, on_one_footing
from circjax.hypotheses.nesting import require_comparable
from circjax.hypotheses.null_distributions import design_effects, pooled_design_effect
from circjax.inference.wald import Calibration
from circjax.likelihood.log_likelihood import as_seen, rows_under
from circjax.numerics.angles import wrap
from circjax.numerics.arrays import Array, floats, in_float64, is_traced
from circjax.numerics.integrals.quadrature import graded_rule
from circjax.numerics.programs import program
from circjax.report.notes import resting_on_one

if TYPE_CHECKING:
    import pandas as pd

_NODES = 48
# An arc up to this share of a turn, such as a sector of an eight-point compass, is scored at its middle.
_WIDEST_SCORED = 1 / 8


def compare(*fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> pd.DataFrame:
    """A table of fits to the same data, best AIC first, with Akaike and BIC weights.

    Give the fits one by one, as a list, or as a dict from names to fits. Fits whose likelihoods are not
    comparable are refused.

    With clusters, sampling weights or counts that vary more than Poisson ones, the likelihood misstates the evidence.
    Both criteria are then scaled by the `design_effect` of the parameters that the models add to the smallest, and each
    pays for its own (Lumley and Scott, 2015).
    """
    import pandas as pd

    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Sequence | Mapping) else fits
    models = on_one_footing(list(given.values() if isinstance(given, Mapping) else given))
    if not models:
        raise ModelError("compare needs fits to compare.")
    require_comparable(models)
    names = list(given) if isinstance(given, Mapping) else [repr(one.model) for one in models]
    table = pd.DataFrame({key: [getattr(one, key) for one in models] for key in ("df", "loglik")}, index=names)
    is_scaled = any(one.is_design_based or one.weight_scale != 1 for one in models)
    effect, charged = _allowance_for_design(models) if is_scaled else (1.0, table["df"])
    prices = {"aic": 2.0, "bic": math.log(models[0].n / effect)}
    for criterion, weight in (("aic", "weight"), ("bic", "bic_weight")):
        table[criterion] = prices[criterion] * charged - 2 * table["loglik"] / effect
        table[f"delta_{criterion}"] = delta = table[criterion] - table[criterion].min()
        table[weight] = np.exp(-delta / 2) / np.exp(-delta / 2).sum()
    if is_scaled:
        table["design_effect"] = effect
    table["status"] = [one.status.name for one in models]
    return table.sort_values("aic", kind="stable")


def _allowance_for_design(fits: list[Fit]) -> tuple[float, np.ndarray]:
    """How many rows count as one, and the number of parameters that each fit is charged for on that scale.

    A useless parameter gains its design effect in twice the log-likelihood, on average. If that is itself estimated on
    few degrees of freedom, it is widened as a 95% interval would be.
    """
    smallest = min(fits, key=lambda one: one.df)

    def effect_of(fit: Fit) -> float:
        if not fit.is_design_based:
            return 1.0
        if fit.model.df <= smallest.model.df:
            return pooled_design_effect(fit) if fit.structure.has_effects else fit.mean_design_effect
        effects = design_effects(smallest, fit)
        if not effects.dof:
            raise ModelError(f"{fit.model!r} cannot be ranked. {resting_on_one(fit, 'test')}")
        widening = (Calibration(effects.dof).quantile(0.95) / Calibration().quantile(0.95)) ** 2
        return max(float(effects.values.mean()) * widening, 1e-3)

    effects = np.array([0.0 if fit is smallest and len(fits) > 1 else effect_of(fit) for fit in fits])
    effects = effects * [fit.weight_scale for fit in fits]
    added = np.array([fit.df - smallest.df for fit in fits])
    return float(effects.max()), smallest.df + added * effects / effects.max()


@program
def _crps(dist: CircularDistribution, value: Array) -> Array:
    """The integral over s in (0, pi) of P(the half circle from value + s)^2, cut where the integrand is rough.

    The distance between two angles is the measure of the diameters that separate them, which turns the
    two expectations of the definition into this one integral.
    """
    (value,) = floats(jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), dist.batch_shape)))
    cuts = [wrap(mark - value, jnp.pi) for mark in dist.landmarks]
    edges = jnp.sort(jnp.stack([jnp.zeros_like(value), *cuts, jnp.full_like(value, jnp.pi)]), axis=0)
    lengths = jnp.diff(edges, axis=0)

    def add_node(so_far: Array, rule: Array) -> tuple[Array, None]:
        missed = jnp.exp(dist.log_arc_prob(value + edges[:-1] + rule[0] * lengths, jnp.pi))
        return so_far + rule[1] * jnp.sum(lengths * missed**2, axis=0), None

    rules = np.stack(graded_rule(_NODES), axis=1).astype(value.dtype)
    return jax.lax.scan(add_node, jnp.zeros_like(value), rules)[0] / jnp.expm1(dist.log_calm) ** 2


def crps(forecast: Any, data: Any = None) -> Array:
    """The circular continuous ranked probability score of each row: E d(X, y) - E d(X, X') / 2.

    d is the angular distance, in the data's unit, and lower is better. The forecast is taken as given that
    there is a direction, and that it could be seen through the row's window or with its effort. Calm and dropped
    rows score NaN. A rounded value is scored at the middle of its arc, and an arc wider than an eighth of a turn
    is refused.

    Args:
        forecast: A `Fit`, or a distribution.
        data: A `Sample`, by default the fit's own. With a distribution, angles in radians will do too,
            and the function is then pure JAX.
    """
    if not isinstance(forecast, Fit) and not isinstance(data, Sample):
        if data is None:
            raise DataError("crps needs the observations to score the distribution against.")
        return _crps(as_circular(forecast), jnp.asarray(data))
    data = forecast.data if data is None else data
    require_sample(data, "crps")
    if is_traced(data, forecast):
        return _score_rows(forecast, data)
    wide = data.directed & (data.width > _WIDEST_SCORED * data.period * (1 + 1e-9))
    if wide.any():
        rows = np.unique(np.nonzero(wide)[-1]).tolist()
        raise RowError(rows, "the arc is too wide to be scored as a value", "Use log_likelihood as the score.")
    return np.asarray(in_float64(_score_rows)(forecast, data))


def _score_rows(forecast: Any, data: Sample) -> Array:
    if isinstance(forecast, Fit):
        data = forecast.model.bind(data)[1]
        forecast = forecast.structure.distribution(forecast.point, data.covariates)
    circular = as_circular(forecast)
    scores = _crps(as_seen(rows_under(data, circular), circular), data.unit.to_radians(data.midpoint))
    return jnp.where(data.directed, data.unit.from_radians(scores), jnp.nan)
