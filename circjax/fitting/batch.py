"""One model fitted to every data set of a batch, for `fit_many` and for studies."""

from __future__ import annotations

import dataclasses
import functools

import jax
import numpy as np
import optax

from circjax.data.sample import Sample
from circjax.data.weights.weighting import effective
from circjax.fitting.mle import check_method
from circjax.fitting.own_densities import check_fitted
from circjax.inference.covariance.sandwich import needs_sandwich
from circjax.inference.finish import Finished, finish, in_given_weights
from circjax.likelihood.layouts import arrange
from circjax.likelihood.structure import Structure
from circjax.models.binding import BoundModel
from circjax.models.model import Model, bind
from circjax.numerics.arrays import Floats, put, take, writable
from circjax.numerics.programs import BRISK, program
from circjax.solver.drivers.batches import estimate_many
from circjax.solver.drivers.host import estimate
from circjax.solver.estimate import Estimate
from circjax.solver.local import Method
from circjax.solver.stopping import StartLimits

# So many data sets get their sandwiches together. Fewer would not repay the program.
_FINISHED_AT_ONCE = 256


@functools.partial(program, options=BRISK)
def _covariances(structure: Structure, found: Estimate, data: Sample) -> Floats:
    """Those of a batch of weighted data sets. Without penalties none needs a refit."""
    return jax.vmap(lambda one, rows: finish(structure, one, rows).estimate.cov)(found, data)


@dataclasses.dataclass(frozen=True)
class Maxima:
    """What the search found for each data set, before any is finished."""

    model: BoundModel
    data: Sample
    """Of shape (data sets, rows), as the model reads them and `effective` gives them."""
    found: Estimate
    method: Method
    limits: StartLimits

    @classmethod
    def of(
        cls,
        data: Sample,
        model: Model | BoundModel,
        optimizer: optax.GradientTransformation | None = None,
        method: str | None = None,
        starts: int | None = None,
    ) -> Maxima:
        bound, numeric = bind(model, data)
        numeric = effective(numeric)
        settings = check_method(bound.structure, optimizer, method), StartLimits.at_least(starts)
        found = estimate_many(bound.structure, numeric, *settings)
        check_fitted(bound, found, numeric)
        return cls(bound, numeric, found, *settings)

    def finished(self, number: int) -> Finished:
        """One data set, as `fit` would leave it."""
        rows = self.data[number]
        if rows.weighting is not None and np.isinf(rows.weighting.dof[0]):  # plain counts, among others that are not
            rows = rows._replace(weighting=None)

        def refit(structure: Structure, *, start: Floats) -> Estimate:
            return estimate(structure, arrange(rows, structure.layout), self.method, self.limits, start)

        with np.errstate(all="ignore"):
            return finish(self.model.structure, take(self.found, number), rows, refit)

    def estimates(self) -> Estimate:
        """Every data set's, finished, and with its log-likelihood in the given weights."""
        structure = self.model.structure
        data = self.data
        if not needs_sandwich(structure, data):
            return in_given_weights(self.found, data)

        found = writable(self.found)
        is_wanted = np.isfinite(found.cov).any(axis=(1, 2))
        if data.clusters is None:
            is_wanted &= np.isfinite(data.weighting.dof[:, 0])
        wanted = np.flatnonzero(is_wanted)
        if data.clusters is None and found.smoothing is None and len(wanted) >= _FINISHED_AT_ONCE:
            for sets in np.split(wanted, range(_FINISHED_AT_ONCE, len(wanted), _FINISHED_AT_ONCE)):
                padded = np.resize(sets, _FINISHED_AT_ONCE)
                found.cov[sets] = _covariances(structure, take(self.found, padded), data[padded])[: len(sets)]
        else:
            for number in wanted.tolist():
                put(found, number, self.finished(number).estimate)
        return in_given_weights(found, data)
