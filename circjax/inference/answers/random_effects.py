"""Each group's predicted random effects, as a table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from circjax.data.resampling import check_level
from circjax.effects.groups import Grouping
from circjax.effects.penalties import Factor
from circjax.errors import ModelError, suggest
from circjax.inference.ensemble.members import Ensemble

if TYPE_CHECKING:
    import pandas as pd


def _columns(ensemble: Ensemble, factor: Factor) -> Iterator[tuple[str, float]]:
    """For each of a group's effects: its name, and what takes it to the data's unit."""
    structure = ensemble.model.structure
    penalties = ensemble.model.structure.penalties
    assert penalties is not None
    terms = {term.effects_key: term for term in structure.terms if term.key}
    for block in factor.blocks:
        spread = penalties.members[block.penalty].spread
        target = penalties.targets[block.target]
        assert spread is not None and spread.column is not None
        slope = spread.column.removeprefix("sd(").rpartition("|")[0] if block.design else ""
        scale = float(penalties.multiplier(factor, block)) * (
            ensemble.model.unit.from_radians(1.0) if spread.in_radians else 1
        )
        stems = list(dict.fromkeys(p.stem for p in terms[target.key].parameters))
        for value in block.values:
            argument = stems[value] if target.shape else spread.name.removesuffix(f":{spread.column}")
            yield f"{argument}:{slope}" if slope else argument, scale


def effects_table(ensemble: Ensemble, level: float, by: str | None) -> pd.DataFrame:
    import pandas as pd

    check_level(level)
    model = ensemble.model
    penalties = ensemble.model.structure.penalties
    groupings = {source.name: source for source in model.sources if isinstance(source, Grouping)}
    if not groupings or penalties is None:
        raise ModelError(f"{model!r} has no fitted random effect. Add one to a formula, as in mu='~ (1|site)'.")
    if by is not None and by not in groupings:
        raise ModelError(f"by={by!r} is no grouping of {model!r}. {suggest(by, groupings)}")
    estimates = ensemble.estimate[-penalties.size :]
    errors = ensemble.effect_errors()
    z = ndtri((1 + level) / 2)

    def table(grouping: Grouping) -> pd.DataFrame:
        factor = next(one for one in penalties.factors if one.key == grouping.key)
        labels = grouping.labels or ()
        means, sds = (part[factor.span].reshape(factor.room, -1)[: len(labels)] for part in (estimates, errors))
        columns: dict[str, np.ndarray] = {}
        # Intercepts come before slopes.
        for j, (name, scale) in sorted(enumerate(_columns(ensemble, factor)), key=lambda one: ":" in one[1][0]):
            mean = scale * means[:, j]
            sd = scale * sds[:, j]
            columns |= {name: mean, f"{name}_se": sd, f"{name}_low": mean - z * sd, f"{name}_high": mean + z * sd}
        return pd.DataFrame(columns, index=pd.Index(labels, name=grouping.name))

    if by is not None or len(groupings) == 1:
        return table(groupings[by or next(iter(groupings))])
    return pd.concat({name: table(grouping) for name, grouping in groupings.items()}, names=["by", "group"])
