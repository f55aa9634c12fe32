"""Starting values for a mixture: each component begins on a cluster of the rows, or as a narrow peak."""

from __future__ import annotations

from typing import Any

import numpy as np

from circjax.models.parameters import Params
from circjax.numerics.arrays import Array
from circjax.solver.starts.chance import WITH_A_PEAK, Chance, Kind
from circjax.solver.starts.clusters import Clusters
from circjax.solver.starts.components import Components
from circjax.solver.starts.peaks import Edge, Peak


def mixture_starts(components: Components, chance: Chance, best: Any) -> Params:
    """`best` is the best mixture so far."""
    structure, points, xp = components.structure, components.points, chance.xp
    count = len(structure.components)
    replaced = np.arange(count) == (count * chance.uniform()).astype(int)[:, None]
    clusters = Clusters.first(chance, points, count).settled(chance, points)

    edge: Any = Edge.drawn(chance, components.watched) if Kind.EDGE in chance.possible else None
    peak = _narrow_peak(components, chance, clusters)
    peak = chance.when(Kind.EDGE, lambda: peak._replace(centre=edge.place, width=3 * peak.width), peak)
    clusters = chance.when(WITH_A_PEAK, lambda: clusters.with_peak(chance, points, peak, replaced), clusters)
    # Beyond an edge, a component needs more weight the less of it is seen.
    peak, seen = chance.when(Kind.EDGE, lambda: edge.beyond(chance, peak), (peak, 1.0))
    shares = clusters.share / xp.where(replaced, xp.asarray(seen)[..., None], 1.0)
    owned = clusters.owned(chance, points)

    def one_component(k: int) -> Params:
        own = owned[..., k, :]
        if components.curves:  # curves cross, so their rows do not cluster by direction
            own = chance.when(Kind.FEW_ROWS, lambda: components.emphasis(chance), own)
        fresh = components.of_a_mixture(chance, k, own, peak, replaced[:, k])
        fresh[structure.weights[k].name] = shares[..., k]

        def kept_unless_replaced() -> Params:
            known = {p.name: best.values[..., j, None] for j, p in enumerate(structure.free)}
            return {name: xp.where(replaced[:, k], new, known.get(name, new)) for name, new in fresh.items()}

        return chance.when(Kind.SWAP, kept_unless_replaced, fresh)

    return {name: value for k in range(count) for name, value in one_component(k).items()}


def _narrow_peak(components: Components, chance: Chance, clusters: Clusters) -> Peak:
    """A few times narrower than the clusters, and where they fall shortest of the rows."""
    usual_width = (clusters.share / (1 + clusters.kappa) ** 0.5).sum(axis=-1)
    # Heavy tails make the clusters wider than the peaks.
    narrowest = 0.01 if getattr(components.structure.family, "heavy_tailed", False) else 0.04
    width: Array = usual_width * chance.between(narrowest, 0.4)

    def where_rows_crowd() -> Peak:
        background = clusters.densities(chance, components.points).sum(axis=-2) + 1e-3
        return components.likely_peak(chance, components.points.angle[..., None, :], width, background)

    return chance.when({Kind.SHARP, Kind.SWAP}, where_rows_crowd, Peak(0 * width, width, 0 * width + 0.05))
