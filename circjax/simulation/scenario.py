"""One setting of a study: what is true, how it is recorded, and what is estimated."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpyro.distributions import Distribution

from circjax.data.resampling import check_count
from circjax.data.sample import Sample
from circjax.distributions.adapted import as_circular, traits_of
from circjax.errors import ModelError
from circjax.formula.encoding import Design
from circjax.formula.penalised_terms import parts_of
from circjax.formula.transforms import FUNCTIONS, OF_ANGLES
from circjax.likelihood.links.fisher_lee import formula_of
from circjax.likelihood.links.terms import Link
from circjax.likelihood.parameters import is_direction
from circjax.models.binding import BoundModel, with_windings_fixed
from circjax.models.model import Model
from circjax.models.places import read_place
from circjax.numerics.arrays import Array, in_float64, to_host
from circjax.numerics.programs import jit
from circjax.simulation.directions import Directions, declared_by, matched_to
from circjax.simulation.estimators import Batch, Estimator, mle
from circjax.simulation.questions import Questions
from circjax.simulation.schemes import GROUP, Records, Scheme, compose, steps_of
from circjax.solver.status import Status
from circjax.units import Unit, UnitLike, as_unit

# Replicates are drawn in groups that depend on n alone, so that each comes out the same to the last bit.
_ROWS_A_GROUP = 6400
# A true formula finds the levels of its factors in so many rows.
_ROWS_BOUND = 4096


@dataclasses.dataclass(frozen=True)
class Scenario:
    """How to simulate and analyse one replicate.

    Args:
        truth: A `Model` with every parameter fixed, a distribution, or a JAX function from a dict of
            covariates to a distribution. A `Model` is in `unit`, slopes included, but a distribution is always
            in radians. A formula's coefficients are fixed by name, as in `**{"mu:x": 12}`.
        n: The rows in a data set.
        estimators: By name: a `Model`, for its maximum-likelihood estimate, or one from `cj.estimators`,
            or one's own function of a `Batch`.
        scheme: A censoring scheme, or a list of them to apply in turn.
        covariates: By name: `"uniform"` on the circle, `"normal"`, or any NumPyro distribution.
        targets: True values of quantities, beyond those that follow from `truth`.
        angles: Which further quantities are directions. The angles of the truth and of the built-in estimators
            always are.
        holdout: How many more rows to draw, for scoring predictions.
    """

    truth: Model | Distribution | Callable[[dict[str, Array]], Distribution]
    n: int
    estimators: Mapping[str, Model | Estimator]
    scheme: Scheme | Sequence[Scheme] = ()
    _: dataclasses.KW_ONLY
    unit: UnitLike = "radians"
    covariates: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    targets: Mapping[str, float | str] = dataclasses.field(default_factory=dict)
    angles: Sequence[str] = ()
    holdout: int = 0

    def __post_init__(self) -> None:
        check_count("n", self.n)
        check_count("holdout", self.holdout, 0)
        as_unit(self.unit)
        if not self.estimators or not all(re.fullmatch(r"\w[\w-]*", name) for name in self.estimators):
            raise ModelError("estimators must name at least one, in letters, digits, '_' and '-'.")
        for name, source in self.covariates.items():
            if not isinstance(source, Distribution) and source not in ("uniform", "normal"):
                raise ModelError(
                    f"The covariate {name!r} is {source!r}. Use 'uniform', 'normal' or a NumPyro distribution."
                )
        if GROUP in self.covariates and "random_effect" in dict(steps_of(self.scheme)):
            raise ModelError(f"random_effect records its groups as the covariate {GROUP!r}. Rename yours.")
        if isinstance(self.truth, Model) and self.truth.traits.has_free_shape:
            raise ModelError("A true smooth curve is a distribution. Give truth=cj.Smooth(cos, sin).")
        if isinstance(self.truth, Model) and (
            free := [p.name for p in self._bound_truth.structure.free if p.role != "weight" or self._weights_free > 1]
        ):
            raise ModelError(f"The true model leaves {', '.join(free)} without a value. Give every parameter a number.")

    @property
    def _weights_free(self) -> int:
        return sum(p.role == "weight" for p in self._bound_truth.structure.free)

    @property
    def _sources(self) -> dict[str, Partial]:
        """For each covariate, its function of a key and a number of rows."""
        period = as_unit(self.unit).period
        return {
            name: Partial(_NAMED[source], period) if isinstance(source, str) else Partial(_from, source)
            for name, source in self.covariates.items()
        }

    def _rows_with(self, covariates: dict[str, np.ndarray], count: int) -> Sample:
        spread = np.arange(count) * as_unit(self.unit).period / count
        return Sample(spread, width=0.0, unit=self.unit, numbers="plain", covariates=covariates)

    @functools.cached_property
    @in_float64
    def _bound_truth(self) -> BoundModel:
        assert isinstance(self.truth, Model)
        formulas = [text for text in map(formula_of, self.truth.entries) if text is not None and "~" in text]
        if not formulas:
            spread = np.arange(7) * as_unit(self.unit).period / 7
            return self.truth.bind(self._rows_with(dict.fromkeys(self.covariates, spread), 7))[0]
        if any(parts.smooth or parts.random for parts in map(parts_of, formulas)):
            raise ModelError(
                "The true model has a formula with a smooth term or a random effect. For a curve, give truth as a "
                "function from covariates to a distribution, and for (1|group) use the scheme random_effect."
            )
        covariates = to_host(_covariates(self._sources, jax.random.key(0), _ROWS_BOUND))
        bound = self.truth.bind(self._rows_with(covariates, _ROWS_BOUND))[0]
        for design in (source for source in bound.sources if isinstance(source, Design)):
            _check_nothing_is_learnt(design)
        return with_windings_fixed(bound, {})

    def _true_designs(self, key: Array, first: int, group: int) -> dict[str, np.ndarray]:
        """The matrices of a true model's formulas for a group of replicates. They can be built only on the host."""
        sources = self._bound_truth.sources if isinstance(self.truth, Model) else ()
        keys = [source.key for source in sources if isinstance(source, Design)]
        if not keys:
            return {}
        rows = self.n + self.holdout
        drawn = to_host(_covariates_of_group(self._sources, key, first, rows, group))
        flat = {name: values.ravel() for name, values in drawn.items()}
        numeric = self._bound_truth.bind(self._rows_with(flat, group * rows))[1]
        if not numeric.weights.all():
            raise ModelError("The true model's formula has no value for some covariates. Change how they are drawn.")
        return {name: numeric.covariates[name].reshape(group, rows, -1) for name in keys}

    def known(self) -> tuple[dict[str, float], set[str]]:
        """The quantities' true values in the study's unit, and the names of those that are directions."""
        unit = as_unit(self.unit)
        values = {}
        angles = set(self.angles)
        rates = set()
        if isinstance(self.truth, Model):
            structure = self._bound_truth.structure
            values = structure.fixed
            angles = angles | {p.name for p in structure.parameters if p.is_angle}
            rates = {p.name for p in structure.parameters if p.role == "rate"}
        elif traits_of(type(self.truth)).has_free_shape:
            waves = {name: getattr(self.truth, name) for name in traits_of(type(self.truth)).arg_constraints}
            values = {f"{wave}{k}": v for wave, row in waves.items() if row.ndim == 1 for k, v in enumerate(row, 1)}
        elif isinstance(self.truth, Distribution):
            values = {
                name: getattr(self.truth, name)
                for name in self.truth.arg_constraints
                if np.ndim(getattr(self.truth, name)) == 0
            }
            angles |= {name for name, kind in self.truth.arg_constraints.items() if is_direction(name, kind)}
        known = {name: float(unit.from_radians(v) if name in angles | rates else v) for name, v in values.items()}
        if effect := dict(steps_of(self.scheme)).get("random_effect"):
            known |= {f"mu:sd({GROUP})": effect["sd"]} | ({"mu:Intercept": known["mu"]} if "mu" in known else {})
        targets = {name: read_place(v, unit, name) if isinstance(v, str) else v for name, v in self.targets.items()}
        declared = map(declared_by, [self.truth, *self.estimators.values()])
        angles = angles.union(*filter(None, declared))
        return known | self._true_answers | targets, angles

    @property
    def _questions(self) -> list[Questions]:
        asked = (getattr(estimator, "keywords", {}).get("questions") for estimator in self.estimators.values())
        return [questions for questions in asked if isinstance(questions, Questions)]

    @functools.cached_property
    @in_float64
    def _true_answers(self) -> dict[str, float]:
        """Of the curve of all rows together, where that follows from the truth and the clusters alone."""
        steps = dict(steps_of(self.scheme))
        truth = self.truth
        unit = as_unit(self.unit)
        if not self._questions or steps.keys() & {"spike", "calms"}:
            return {}
        if isinstance(truth, Model) and not self._bound_truth.sources and not truth.spikes:
            truth = _model_truth((), unit)(self._bound_truth.structure, {})
        if not isinstance(truth, Distribution) or truth.batch_shape or as_circular(truth).atoms:
            return {}
        turned = unit.to_radians((steps.get("clusters") or steps.get("random_effect") or {"sd": 0.0})["sd"])
        truths = (questions.truths(as_circular(truth), turned, unit) for questions in self._questions)
        return {name: value for some in truths for name, value in some.items()}

    def draw(self, key: Array, first: int, count: int) -> Batch:
        """Replicates `first` onwards. Each depends only on the key and its own number."""
        return self._draw_numbered(key, first + np.arange(count))

    @in_float64
    def _draw_numbered(self, key: Array, numbers: np.ndarray) -> Batch:
        unit = as_unit(self.unit)
        rows = self.n + self.holdout
        truth = Partial(_same, self.truth) if isinstance(self.truth, Distribution) else self.truth
        if isinstance(truth, Model):
            links = tuple(source for source in self._bound_truth.sources if isinstance(source, Link))
            truth = Partial(_model_truth(links, unit), self._bound_truth.structure)
        scheme = compose(*(self.scheme if isinstance(self.scheme, Sequence) else [self.scheme]))
        group = max(1, _ROWS_A_GROUP // rows)
        inputs = truth if isinstance(truth, Partial) else Partial(truth), scheme, self._sources
        groups, which = np.unique(numbers // group, return_inverse=True)
        firsts = [int(at) * group for at in groups]
        parts = [_draw(*inputs, self._true_designs(key, at, group), key, at, unit, rows, group) for at in firsts]
        wanted = which * group + numbers % group
        recorded, complete, seeds = jax.tree.map(lambda *leaves: np.concatenate(leaves)[wanted], *to_host(parts))
        recorded, complete = (s if s.calm.any() else s._replace(calm=None) for s in (recorded, complete))
        return Batch(
            recorded[:, : self.n], complete[:, : self.n], recorded[:, self.n :] if self.holdout else None, seeds
        )

    @in_float64
    def analyse(self, batch: Batch) -> dict[str, np.ndarray]:
        """Every estimator's results, as columns named `estimator/key`, each estimator with a `status`."""
        columns: dict[str, np.ndarray] = {}
        truths = self.known()[0]
        period = as_unit(self.unit).period
        for name, estimator in self.estimators.items():
            results: Mapping[str, Array] = (mle(estimator) if isinstance(estimator, Model) else estimator)(batch)
            if (
                not isinstance(results, Mapping)
                or not results
                or any(np.shape(v) != batch.seeds.shape for v in results.values())
            ):
                raise ModelError(
                    f"The estimator {name!r} must return a dict of arrays, each with one entry a replicate."
                )
            if "status" not in results:
                quantities = [values for key, values in results.items() if not key.endswith((".low", ".high"))]
                results = {
                    **results,
                    "status": np.where(np.isfinite(quantities).all(axis=0), 0, int(Status.NOT_FINITE)),
                }
            results = matched_to(truths, results, directions_of(self, name), period)
            columns |= {
                f"{name}/{key}": np.asarray(values, int if key == "status" else float)
                for key, values in results.items()
            }
        return columns


def directions_of(scenario: Scenario, estimator: str) -> Directions:
    """Among the results of the estimator of this name. One that declares none goes by the rest of the scenario too."""
    declared = declared_by(scenario.estimators[estimator])
    return Directions(frozenset(scenario.known()[1]) if declared is None else declared.union(scenario.angles))


def _check_nothing_is_learnt(design: Design) -> None:
    """A true curve must be the same in every replicate, and be the one that its coefficients are read against."""
    for name in re.findall(r"(\w+)\s*\(", design.formula):
        if name in FUNCTIONS and FUNCTIONS[name].learns and name not in ("C", *OF_ANGLES):
            raise ModelError(
                f"In the true model's formula, {name}() would learn from the rows. Write it out with numbers, as in "
                "I(x - 10), or give truth as a function from covariates to a distribution."
            )


def _same(dist: Distribution, covariates: dict[str, Array]) -> Distribution:
    return dist


@functools.cache
def _model_truth(links: tuple[Link, ...], unit: Unit) -> Callable[..., Distribution]:
    def truth(structure: Any, covariates: dict[str, Array]) -> Distribution:
        angles = {}
        for link in links:
            values = covariates[link.covariate]
            own = link.covariate_unit(unit)
            angles[link.key] = values if own is None else own.to_radians(values)
        left = 1 - sum(structure.fixed.get(p.name, 0.0) for p in structure.weights)
        return structure.distribution({p.name: left for p in structure.free}, covariates | angles)

    return truth


def _from(dist: Distribution, key: Array, rows: int) -> Array:
    return dist.sample(key, (rows,))


_NAMED: dict[str, Callable[..., Array]] = {
    "uniform": lambda period, key, rows: period * jax.random.uniform(key, (rows,)),
    "normal": lambda period, key, rows: jax.random.normal(key, (rows,)),
}


def _keys(key: Array, number: Array) -> Array:
    """Of one replicate: for its covariates, its values, its scheme and its seed."""
    return jax.random.split(jax.random.fold_in(key, number), 4)


def _covariates(sources: dict[str, Any], key: Array, rows: int) -> dict[str, Array]:
    return {name: source(jax.random.fold_in(key, j), rows) for j, (name, source) in enumerate(sources.items())}


@functools.partial(jit, static_argnames=("rows", "group"))
def _covariates_of_group(sources: dict[str, Any], key: Array, first: int, rows: int, group: int) -> dict[str, Array]:
    """Those that `_draw` gives."""
    return jax.vmap(lambda number: _covariates(sources, _keys(key, number)[0], rows))(first + jnp.arange(group))


@functools.partial(jit, static_argnames=("unit", "rows", "group"))
def _draw(
    truth: Any,
    scheme: Scheme,
    sources: dict[str, Any],
    designs: dict[str, Array],
    key: Array,
    first: int,
    unit: Unit,
    rows: int,
    group: int,
) -> Any:
    def one(number: Array, matrices: dict[str, Array]) -> tuple[Sample, Sample, Array]:
        keys = _keys(key, number)
        covariates = _covariates(sources, keys[0], rows)
        distribution = as_circular(truth(covariates | matrices))
        records = Records.of(unit.direction(distribution.draw(keys[1], (rows,))), unit)
        return (
            scheme(keys[2], records).sample(covariates),
            records.sample(covariates),
            jax.random.bits(keys[3], dtype=jnp.uint32),
        )

    return jax.vmap(one)(first + jnp.arange(group), designs)
