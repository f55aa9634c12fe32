"""Starting values for a mixture: each component begins on a cluster of the rows, or as a narrow peak."""

from __future__ import annotations

from typing import Any

import numpy as np

from circjax.likelihood.parameters import Params
from circjax.solver.starts.clusters import Clusters
from circjax.solver.starts.components import Components
from circjax.solver.starts.peaks import Edge, Peak
from circjax.solver.starts.stream import WITH_A_PEAK, RandomStream, StartKind

# A narrow peak is this share of the clusters' width. Heavy tails make the clusters wider than their own peaks.
_NARROWEST, _NARROWEST_WITH_HEAVY_TAILS, _WIDEST = 0.04, 0.01, 0.4


def mixture_starts(components: Components, stream: RandomStream, best: Any) -> Params:
    """`best` is the best mixture so far."""
    structure = components.structure
    points = components.points
    xp = stream.xp
    count = len(structure.components)
    is_replaced = np.arange(count) == stream.choice("replaced", count)[:, None]
    clusters = Clusters.first(stream, points, count).settled(points)

    edge: Any = Edge.drawn(stream, components.watched) if StartKind.EDGE in stream.possible else None
    peak = _narrow_peak(components, stream, clusters)
    peak = stream.when(StartKind.EDGE, lambda: peak._replace(centre=edge.place, width=3 * peak.width), peak)
    clusters = stream.when(WITH_A_PEAK, lambda: clusters.with_peak(points, peak, is_replaced), clusters)
    # Beyond an edge, a component needs more weight the less of it is seen.
    peak, share_seen = stream.when(StartKind.EDGE, lambda: edge.beyond(stream, peak), (peak, 1.0))
    shares = clusters.share / xp.where(is_replaced, xp.asarray(share_seen)[..., None], 1.0)
    owned = clusters.owned(points)

    def of_component(k: int) -> Params:
        weights = owned[..., k, :]
        if components.curves:  # curves cross, so their rows do not cluster by direction
            weights = stream.when(StartKind.FEW_ROWS, lambda: components.few_rows(stream, f"component {k}"), weights)
        fresh = components.of_a_mixture(stream, k, weights, peak, is_replaced[:, k])
        fresh[structure.weights[k].name] = shares[..., k]

        def kept_unless_replaced() -> Params:
            known = {p.name: best.values[..., j, None] for j, p in enumerate(structure.free)}
            return {name: xp.where(is_replaced[:, k], new, known.get(name, new)) for name, new in fresh.items()}

        return stream.when(StartKind.SWAP, kept_unless_replaced, fresh)

    return {name: value for k in range(count) for name, value in of_component(k).items()}


def _narrow_peak(components: Components, stream: RandomStream, clusters: Clusters) -> Peak:
    """A few times narrower than the clusters, and where they fall shortest of the rows."""
    usual_width = (clusters.share / (1 + clusters.kappa) ** 0.5).sum(axis=-1)
    narrowest = _NARROWEST_WITH_HEAVY_TAILS if components.structure.traits.heavy_tailed else _NARROWEST
    width = usual_width * stream.log_uniform("peak width", narrowest, _WIDEST)

    def where_rows_crowd() -> Peak:
        background = clusters.densities(components.points).sum(axis=-2) + 1e-3
        return components.likely_peak(stream, components.points.angle[..., None, :], width, background)

    # At an edge the place comes later, and a twentieth of the rows is as good a guess as any.
    return stream.when({StartKind.SHARP, StartKind.SWAP}, where_rows_crowd, Peak(0 * width, width, 0 * width + 0.05))
