"""Summaries of posterior draws that know which parameters are angles."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

from circjax.data.resampling import check_level
from circjax.errors import DataError, suggest
from circjax.inference.result import Fitted
from circjax.likelihood.parameters import Params
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import resultant, signed
from circjax.solver.status import Status
from circjax.units import Unit, UnitLike, as_unit

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Chains(Fitted):
    """What a posterior knows. `draws`, in radians, and the sampler's `stats` have the shape (chains, draws)."""

    draws: Params
    stats: Params
    likelihood_status: Status


def unwrapped(draws: np.ndarray) -> np.ndarray:
    """Angles in radians, each on the turn nearest their circular mean."""
    centre = resultant(draws.ravel())[0]
    return centre + signed(draws - centre)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    _, group, counts = np.unique(draws, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - counts / 2) / draws.size)[group].reshape(draws.shape)


def summarize(draws: np.ndarray, unit: Unit | None, level: float) -> dict[str, float]:
    """One quantity's (chains, draws). With a `unit` they are angles in radians, and are reported in it.

    R-hat is the worse, after rank normalisation, of the split R-hats for location and for spread. For an
    angle those are the sine and cosine of its distance from the circular mean, and the effective sample
    size is the smaller of theirs, so no seam enters.
    """
    tails = [(1 - level) / 2, (1 + level) / 2]
    if unit is None:
        views = [draws, np.abs(draws - np.median(draws))]
        low, high = np.quantile(draws, tails)
        mean = draws.mean()
        spread = draws.std()
    else:
        centre, length = resultant(draws.ravel())
        views = [np.sin(draws - centre), np.cos(draws - centre)]
        mean, low, high = unit.direction(np.array([centre, *np.quantile(unwrapped(draws), tails)]))
        spread = unit.from_radians(np.sqrt(np.abs(2 * np.log(length))))
    with np.errstate(all="ignore"):
        scores = [_normal_scores(view) for view in views]
        r_hat = np.max([split_gelman_rubin(score) for score in scores])
        ess = np.min([effective_sample_size(score) for score in scores[: 1 if unit is None else 2]])
    return {
        name: float(v)
        for name, v in (("mean", mean), ("sd", spread), ("low", low), ("high", high), ("r_hat", r_hat), ("ess", ess))
    }


def summarize_draws(
    samples: Mapping[str, Any], angles: Iterable[str] = (), *, unit: UnitLike = "radians", level: float = 0.95
) -> pd.DataFrame:
    """Summarise the draws of one's own NumPyro model, treating some sites as angles.

    Args:
        samples: From `mcmc.get_samples(group_by_chain=True)`, or a guide's `sample_posterior` with
            `sample_shape=(1, draws)`.
        angles: The sites that are angles in radians. They get a circular mean and standard deviation, and
            a credible arc from `low` towards larger values to `high`, all in `unit`. The sites of
            `sample_direction` are among them without being named.
    """
    import pandas as pd

    check_level(level)
    angles = [angles] if isinstance(angles, str) else list(angles)
    scale = as_unit(unit)
    rows = {}
    for name in angles:
        if name not in samples:
            raise DataError(f"angles names {name!r}, which is not among the samples. {suggest(name, samples)}")
    shapes = {name: np.shape(values) for name, values in samples.items()}
    directions = [name for name, shape in shapes.items() if shapes.get(f"{name}_xy") == (*shape, 2)]
    angles += directions
    for name, values in samples.items():
        values = np.asarray(values, float)
        if name.endswith("_xy") and name[:-3] in directions:
            continue
        if values.ndim < 2 or values.shape[1] < 4 or values.shape[:2] != next(iter(shapes.values()))[:2]:
            raise DataError(
                f"{name!r} has shape {values.shape}, not (chains, draws). Use get_samples(group_by_chain=True), "
                "or for a guide sample_shape=(1, draws)."
            )
        for index in np.ndindex(values.shape[2:]):
            label = f"{name}{list(index)}" if index else name
            rows[label] = summarize(values[(..., *index)], scale if name in angles else None, level)
    return pd.DataFrame.from_dict(rows, orient="index")


def aligned(structure: Structure, draws: Params, reference: Params) -> Params:
    """Draws of a mixture, each relabelled to resemble the others, and the labels then put in order.

    Each draw takes the permutation nearest the components' centres, which start at `reference` and are
    found again from the relabelled draws.
    """
    count = len(structure.components)
    shape = next(iter(draws.values())).shape
    families = [
        [q for q in structure.free if (q.stem, q.column) == (p.stem, p.column)]
        for p in structure.main_free
        if p.component == 0
    ]

    def features(params: Params) -> np.ndarray:
        columns = []
        for family in families:
            values = np.stack([np.ravel(params[p.name]) for p in family], axis=1)
            columns += (
                [np.cos(values), np.sin(values)]
                if family[0].is_angle
                else [family[0].link(family[0].inside(values)) / 3]
            )
        return np.stack(columns, axis=2)

    points, centres = features(draws), features(reference)[0]
    orders = np.array(list(itertools.permutations(range(count))))
    rows = np.arange(len(points))[:, None]
    for _ in range(4):
        cost = ((points[:, :, None] - centres) ** 2).sum(axis=-1)
        order = np.array([orders[one[orders, np.arange(count)].sum(axis=1).argmin()] for one in cost])
        centres = points[rows, order].mean(axis=0)
    first = families[0][0]
    order = order[
        :, np.argsort(np.arctan2(centres[:, 1], centres[:, 0]) % (2 * np.pi) if first.is_angle else centres[:, 0])
    ]
    result = dict(draws)
    for family in families:
        values = np.stack([np.ravel(draws[p.name]) for p in family], axis=1)[rows, order]
        result |= {p.name: column.reshape(shape) for p, column in zip(family, values.T, strict=True)}
    return result
