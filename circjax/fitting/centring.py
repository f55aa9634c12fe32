"""Formulas whose covariates lie far from 0, as Unix times do, in a precision that cannot afford that.

With X = Z U, where U is unit upper triangular and the columns of Z are uncorrelated, X beta = Z gamma for
gamma = U beta. For an intercept and one covariate, that centres the covariate. Z is found before X is rounded to
float32, the model is fitted in gamma, where nothing cancels, and the estimate is carried back to beta.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from circjax.data.sample import Sample
from circjax.likelihood.charts import covariances_of
from circjax.likelihood.coordinates import whitening_of
from circjax.likelihood.links.terms import Term
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import wrap
from circjax.numerics.arrays import namespace
from circjax.solver.estimate import Estimate

# Rounding, as a share of a column's own spread: below the first it is harmless, and above the second it is ruinous.
_HARMLESS, _RUINOUS = 1e-5, 0.05


class Centred(NamedTuple):
    """A model and its data in terms of gamma. Formulas that do not need it are as they were."""

    structure: Structure
    data: Sample
    inverses: list[tuple[np.ndarray, np.ndarray]]
    """For each formula that was centred, the positions of its free coefficients, and U^-1 for those."""
    is_lost: bool
    """Whether a design had been rounded already, as an argument of `jit` is, and too coarsely."""

    @classmethod
    def of(cls, structure: Structure, data: Sample) -> Centred:
        found = cls(structure, data, [], False)
        whitenings = dict(zip(structure.predictors, whitening_of(structure), strict=True))
        for term in structure.terms:
            is_linear = bool(term.key) and term.link is None and not term.polar_parameters
            if not is_linear or (term.gives_angle and term.can_jump):
                continue
            if (whitening := whitenings[term.predictors[0]]) is None:
                continue
            sizes = np.linalg.norm(whitening.root, axis=0)
            rounding = jnp.finfo(jnp.result_type(float)).eps * np.max(sizes @ abs(whitening.inverse))
            if rounding > _HARMLESS:
                triangle = np.divide(whitening.root, np.diag(whitening.root)[:, None])
                # A level keeps its own column, so that its coefficient is still an angle.
                is_level = np.array([p.is_angle for p in term.parameters[: len(triangle)]])
                found = found._with_centred(term, np.where(is_level, np.eye(len(triangle)), triangle))
            if rounding > _RUINOUS and namespace(data.covariates[term.key]) is jnp:
                found = found._replace(is_lost=True)
        for chart in covariances_of(structure):  # far from its covariate, a correlation is 1 but for its last digits
            if (chart.mean / chart.spread) ** 2 * 1000 * jnp.finfo(jnp.result_type(float)).eps > _RUINOUS:
                found = found._replace(is_lost=True)
        return found

    def _with_centred(self, term: Term, triangle: np.ndarray) -> Centred:
        """A fixed coefficient's row and column of the `triangle` U are those of the identity, so it keeps its value."""
        structure = self.structure
        inverse = np.linalg.inv(triangle)
        names = [p.name for p in term.parameters]
        centred = dataclasses.replace(term, key=f"centred({names[0]})")
        design = self.data.covariates[term.key]
        covariates = self.data.covariates | {centred.key: namespace(design).matmul(design, inverse)}

        roots = list(structure.design_roots)
        place = structure.predictors.index(term.predictors[0])
        roots[place] = root = np.asarray(roots[place]) @ inverse

        # A curve has a set of coefficients for each harmonic.
        sets = np.eye(len(names) // len(triangle))
        triangle = np.kron(sets, triangle)
        inverse = np.kron(sets, inverse)
        penalties = structure.penalties
        if penalties is not None:
            rows = [structure.parameters.index(p) for p in term.parameters]
            roughness = np.array(penalties.roughness)
            roughness[rows] = inverse.T @ roughness[rows]
            penalties = dataclasses.replace(penalties, roughness=roughness)
        start = dict(structure.start)
        for name, row in zip(names, triangle, strict=True):
            if name in start:
                start[name] = sum(row[j] * structure.start.get(other, 0.0) for j, other in enumerate(names))

        slopes = [j for j, p in enumerate(term.parameters) if p.role == "rate"]
        bulk_roots = dict(structure.bulk_roots)
        if slopes:
            bulk_roots[names[slopes[0]]] = bulk_roots[names[slopes[0]]] @ inverse[np.ix_(slopes, slopes)]

        def swapped(own: Term) -> Term:
            return centred if own == term else own

        structure = dataclasses.replace(
            structure,
            components=tuple(tuple((name, swapped(own)) for name, own in terms) for terms in structure.components),
            spikes=tuple((form, swapped(own)) for form, own in structure.spikes),
            log_odds=tuple(map(swapped, structure.log_odds)),
            design_roots=tuple(roots),
            scales=structure.scales | dict(zip(names, np.tile(np.linalg.norm(root, axis=0), len(sets)), strict=True)),
            start=start,
            bulk_roots=bulk_roots,
            penalties=penalties,
        )
        free = np.flatnonzero([p in structure.free for p in term.parameters])
        positions = np.array([structure.free.index(term.parameters[j]) for j in free], int)
        inverses = [*self.inverses, (positions, inverse[np.ix_(free, free)])]
        return self._replace(structure=structure, data=self.data._replace(covariates=covariates), inverses=inverses)

    def restored(self, found: Estimate) -> Estimate:
        """From gamma to beta = U^-1 gamma."""
        for positions, inverse in self.inverses:
            values, reached, cov = map(jnp.asarray, (found.values, found.reached, found.cov))
            values = values.at[positions].set(jnp.matmul(inverse, values[positions]))
            reached = reached.at[positions].set(jnp.matmul(inverse, reached[positions]))
            cov = cov.at[positions].set(jnp.matmul(inverse, cov[positions]))
            cov = cov.at[:, positions].set(jnp.matmul(cov[:, positions], inverse.T))
            is_angle = np.array([p.is_angle for p in self.structure.free])
            values, reached = (jnp.where(is_angle, wrap(one), one) for one in (values, reached))
            found = dataclasses.replace(found, values=values, reached=reached, cov=cov)
        return found
