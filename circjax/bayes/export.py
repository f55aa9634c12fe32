"""A posterior for ArviZ, 0.23 or 1.x."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from circjax.bayes.draws import Chains, unwrapped
from circjax.effects.integrators.marginal import marginal_log_likelihood
from circjax.likelihood.log_likelihood import row_log_likelihood
from circjax.likelihood.parameters import EFFECTS, Params, in_the_unit
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Array, in_float64
from circjax.numerics.programs import program

_MOST_OBSERVATIONS = 20_000


@program
def _pointwise(structure: Structure, draws: Params, rows: Rows) -> Array:
    if structure.is_marginal:
        return jax.lax.map(lambda params: marginal_log_likelihood(structure, params, rows), draws)
    return jax.lax.map(lambda params: row_log_likelihood(rows, structure.distribution(params, rows.covariates)), draws)


@in_float64
def to_arviz(posterior: Chains) -> Any:
    try:
        import arviz
    except ImportError:
        raise ImportError('to_arviz needs ArviZ. Install the extra: pip install ".[arviz]" in the clone.') from None

    structure = posterior.model.structure
    unit = posterior.model.unit
    draws = posterior.draws
    data = posterior.numeric[posterior.numeric.weights > 0]
    pooled = jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), draws)
    if (penalties := structure.penalties) is not None and structure.is_marginal:
        pooled[EFFECTS] = pooled[EFFECTS] * (np.arange(penalties.size) < penalties.dense_size)
    terms = np.asarray(_pointwise(structure, pooled, Rows.of(data)))
    repeats = np.ones(len(data), int)
    observed = np.where(data.directed, data.midpoint, np.nan)
    if penalties is not None and structure.is_marginal:  # only the groups are independent, so each is one observation
        observed = np.unique(data.covariates[penalties.factors[-1].key]).astype(int)
        terms = terms[:, observed]
    else:
        if (data.weights == np.round(data.weights)).all() and data.weights.sum() <= _MOST_OBSERVATIONS:
            repeats = data.weights.astype(int)
        terms = np.repeat(terms * (data.weights / repeats), repeats, axis=1)
        observed = np.repeat(observed, repeats)
    groups = {
        "posterior": {
            p.name: unit.from_radians(unwrapped(draws[p.name])) if p.is_angle else in_the_unit(p, draws[p.name], unit)
            for p in structure.free
        },
        "log_likelihood": {"y": terms.reshape(*posterior.stats["lp"].shape, -1)},
        "observed_data": {"y": observed},
        "sample_stats": posterior.stats,
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups)
    # ArviZ 1 keeps the draws in a tree, where a slash in a name would be a path.
    groups["posterior"] = {name.replace("/", "\N{DIVISION SLASH}"): one for name, one in groups["posterior"].items()}
    return arviz.from_dict(groups)
