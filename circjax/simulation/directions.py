"""Which of a study's quantities are directions, whose errors are taken the short way round."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import re
from collections.abc import Mapping

import numpy as np

from circjax.models.specification import Specification, angle_stems
from circjax.numerics.angles import signed

# A parameter itself, one component's, or a formula's intercept or level; but not a slope.
_PLACE = re.compile(r"(?P<stem>\w+)(\[\d+\])?(:Intercept|:[^:]*\[T\.[^:]*\])?")


@dataclasses.dataclass(frozen=True)
class Directions:
    """Ask it with `in`. A name also stands for its components, and for the intercept and levels of its formula."""

    names: frozenset[str]

    def __contains__(self, quantity: str) -> bool:
        place = _PLACE.fullmatch(quantity)
        return quantity in self.names or (place is not None and place["stem"] in self.names)


class Declaring(functools.partial):
    """A built-in estimator. Its directions are those that its questions ask for, or its model's, or else `mu`."""

    @property
    def directions(self) -> frozenset[str]:
        given = self.keywords
        if "estimator" in given:
            return given["estimator"].directions
        if "questions" in given:
            return frozenset(given["questions"].directions)
        return angle_stems(given["model"]) if "model" in given else frozenset({"mu"})


def declared_by(estimator: object) -> frozenset[str] | None:
    """The directions among an estimator's results, or None if it does not say."""
    if isinstance(estimator, Specification):
        return angle_stems(estimator)
    return estimator.directions if isinstance(estimator, Declaring) else None


def matched_to(
    truths: Mapping[str, float], results: Mapping[str, np.ndarray], directions: Directions, period: float
) -> Mapping[str, np.ndarray]:
    """A mixture's results with each replicate's components renamed after the true ones nearest in direction."""
    stems = (name.removesuffix("[0]") for name in results if name.endswith("[0]") and name in truths)
    stem = next((stem for stem in stems if stem in directions), None)
    count = sum(re.fullmatch(rf"{stem}\[\d+\]", name) is not None for name in results) if stem else 0
    keys = [f"{stem}[{k}]" for k in range(count)]

    # Spikes are numbered too, but are no components.
    templates = {name.replace("[0]", "[#]", 1) for name in results if re.match(r"(?!p\[)\w+\[0\]", name)}
    peers = [[template.replace("#", str(k), 1) for k in range(count)] for template in templates]
    if count < 2 or not set(keys) <= truths.keys() or not set(itertools.chain(*peers)) <= results.keys():
        return results

    found = np.column_stack([results[key] for key in keys])
    true = np.array([truths[key] for key in keys])
    orders = np.array(list(itertools.permutations(range(count))))
    order = orders[np.argmin(np.sum(signed(found[:, orders] - true, period) ** 2, axis=-1), axis=-1)]
    renamed = dict(results)
    for names in peers:
        by_component = np.column_stack([results[name] for name in names])
        renamed |= zip(names, np.take_along_axis(by_component, order, 1).T, strict=True)
    return renamed
