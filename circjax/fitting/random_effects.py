"""Each group's predicted random effects."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from circjax.data.resampling import check_level
from circjax.data.sample import Sample
from circjax.errors import ModelError
from circjax.models.binding import BoundModel
from circjax.models.effects import Grouping, adapted_nodes
from circjax.models.links.formulas import effect_key
from circjax.models.parameters import Params
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array
from circjax.numerics.programs import program

if TYPE_CHECKING:
    import pandas as pd


def spread_key(argument: str) -> str:
    """The covariate that holds the standard deviation of each row's effect, given the data."""
    return f"sd of {effect_key(argument)}"


@program
def _moments(structure: Structure, draws: Params, rows: Rows) -> tuple[Array, Array]:
    def given(params: Params) -> tuple[Array, Array]:
        sd = jnp.stack([(structure.fixed | params)[p.name] for _, p in structure.effects])
        mean, spread = adapted_nodes(structure, params, rows).moments()
        return sd * jnp.vstack([mean, jnp.zeros_like(sd)]), sd * jnp.vstack([spread, jnp.ones_like(sd)])

    means, spreads = jax.lax.map(given, draws)
    return means.mean(axis=0), jnp.sqrt(means.var(axis=0) + (spreads**2).mean(axis=0))


def with_predicted_effects(model: BoundModel, draws: Params, numeric: Sample) -> BoundModel:
    """The model, knowing the effects of the groups in its data, averaged over these values of its parameters."""
    if not model.structure.effects:
        return model
    means, spreads = map(np.asarray, _moments(model.structure, draws, Rows.of(numeric)))
    predicted: dict[str, np.ndarray] = {}
    for j, (_, p) in enumerate(model.structure.effects):
        predicted |= {effect_key(p.stem): means[:, j], spread_key(p.stem): spreads[:, j]}
    sources = (dataclasses.replace(s, predicted=predicted) if isinstance(s, Grouping) else s for s in model.sources)
    return dataclasses.replace(model, sources=tuple(sources))


def effects_table(model: BoundModel, level: float) -> pd.DataFrame:
    import pandas as pd

    check_level(level)
    grouping = next((source for source in model.sources if isinstance(source, Grouping) and source.predicted), None)
    if grouping is None or grouping.labels is None:
        raise ModelError(f"{model!r} has no fitted random effect. Add one to a formula, as in mu='~ (1|site)'.")
    table: dict[str, np.ndarray] = {}
    z = ndtri((1 + level) / 2)
    for rotates, p in model.structure.effects:
        scale = model.unit.from_radians(1.0) if rotates else 1.0
        mean, sd = (scale * grouping.predicted[key(p.stem)][: len(grouping.labels)] for key in (effect_key, spread_key))
        table |= {p.stem: mean, f"{p.stem}_se": sd, f"{p.stem}_low": mean - z * sd, f"{p.stem}_high": mean + z * sd}
    return pd.DataFrame(table, index=pd.Index(grouping.labels, name=grouping.covariate))
