"""Tests that a model's terms have no effect, from its one fit.

A term without a penalty gets Wald's test. A penalised one cannot: its estimate is shrunk by an amount that the data
chose. So the penalty is taken out again, which leaves the term's score u and information I with all else allowed for.
The statistic is u' (I + c S)^-1 u, where S is the term's own penalty. Its strength c is set by the term's size and not
by the data, so that without an effect the statistic is a known sum of chi-squared variables (compare Wood, 2013).
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from circjax.fitting.between_groups import widest
from circjax.fitting.result import Result, inverse_of
from circjax.fitting.uncertainty.profiles import profile
from circjax.fitting.wald import Calibration
from circjax.models.encoding import Design
from circjax.models.parameters import Parameter
from circjax.numerics.angles import signed
from circjax.numerics.arrays import in_float64
from circjax.solver.smoothing.working import Working

if TYPE_CHECKING:
    import pandas as pd

# Of a factor with more effects than this, the first groups alone are tested.
_MOST_EFFECTS_TESTED = 1200


class Coefficients(NamedTuple):
    """Some of a model's."""

    named: tuple[Parameter, ...] = ()
    penalties: tuple[int, ...] = ()
    """Those that bear on its effects."""


class TermTest(NamedTuple):
    df: float
    statistic: float
    p_value: float


def terms_of(fit: Result) -> dict[str, Coefficients]:
    """Every term of every formula but the intercepts, by a name such as `mu:s(x)`."""
    structure, found = fit.structure, dict[str, Coefficients]()
    designs = {source.key: source for source in fit.model.sources if isinstance(source, Design)}
    for term in (term for term in structure.terms if term.key in designs):
        design, is_curve = designs[term.key], bool(term.predictors[0].shape)
        argument = "shape" if is_curve else dataclasses.replace(term.target, column=None).name
        for name, columns in design.terms.items():
            own = [
                p for j, p in enumerate(term.parameters) if j % len(design.columns) in columns and p in structure.free
            ]
            if own and name != "1":
                label = f"{argument}:{name}"
                found[label] = Coefficients((*found.get(label, Coefficients()).named, *own))
    found |= {p.name: Coefficients((p,)) for p in structure.free if p.role == "rate" and p.column is None}
    for k, member in _on_effects(fit):
        found[member] = Coefficients((), (*found.get(member, Coefficients()).penalties, k))
    return found


def _on_effects(fit: Result) -> Iterator[tuple[int, str]]:
    if (penalties := fit.structure.penalties) is not None:
        is_on_effects = np.any(penalties.weights[:, penalties.rank :], axis=1)
        yield from ((k, member.label) for k, member in enumerate(penalties.members) if is_on_effects[k])


def _tail(statistic: float, df: float, calibration: Calibration) -> float:
    statistic = statistic / calibration.inflation**2
    return float(chdtrc(df, statistic) if math.isinf(calibration.dof) else fdtrc(df, calibration.dof, statistic / df))


def _calibration(fit: Result, named: tuple[Parameter, ...]) -> Calibration:
    return widest(fit.calibration_of_rows, *map(fit.calibration_of, named))


def _by_wald(fit: Result, named: tuple[Parameter, ...]) -> TermTest:
    positions = [fit.structure.free.index(p) for p in named]
    values = np.asarray(fit.estimate.reached)[positions]
    values = np.where([p.is_angle for p in named], signed(values), values)
    statistic = float(values @ inverse_of(np.asarray(fit.estimate.cov)[np.ix_(positions, positions)]) @ values)
    return TermTest(len(named), statistic, _tail(statistic, len(named), _calibration(fit, named)))


def _by_quadrature(fit: Result) -> TermTest:
    """The likelihood ratio, whose null is half at 0. It takes a few steps of the fit's own program."""
    assert fit.structure.penalties is not None
    (spread,), (factor,) = fit.structure.spreads, fit.structure.penalties.factors
    sd, groups = (fit.structure.fixed | fit.point)[spread.name], fit.between[factor.key].calibration.units
    unexplained = (fit.ensemble.effect_errors()[:groups] * factor.room**0.5 / max(sd, 1e-30)) ** 2
    df = float(np.maximum(1 - unexplained, 0.0).sum())
    if spread not in fit.structure.free:
        return TermTest(df, math.nan, math.nan)
    statistic = max(2 * (fit.loglik - float(profile(fit, spread.name, 0.0))), 0.0) / fit.weight_scale
    return TermTest(df, statistic, float(chdtrc(1, statistic)) / 2 if statistic > 1e-6 else 1.0)


def _smooth_statistic(score: np.ndarray, information: np.ndarray, penalty: np.ndarray) -> tuple[float, float, float]:
    """The statistic; and its mean and degrees of freedom as a multiple of a chi-squared variable (Satterthwaite)."""
    from scipy.linalg import eigh
    from scipy.optimize import brentq

    sizes = np.sqrt(abs(np.diag(information)) + np.diag(penalty)) + 1e-300
    eigenvalues, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
    definite = (axes * np.maximum(eigenvalues, 1e-13)) @ axes.T
    shares, axes = eigh(definite, definite + penalty / np.outer(sizes, sizes))
    shares, along_axes = shares.clip(1e-15, 1.0), axes.T @ (score / sizes)

    def denominators(log_strength: float) -> np.ndarray:
        return np.asarray(shares + math.exp(log_strength) * np.where(shares > 1 - 1e-9, 0.0, 1 - shares))

    def df_at(log_strength: float) -> float:
        return float(np.sum(shares / denominators(log_strength)))

    # What the penalty leaves free, and the square root of the rest: 3 for a curve, and 5 for a surface.
    least, most = df_at(20.0), df_at(-12.0)
    wanted = least + min(math.sqrt(most - least), (most - least) / 2)
    strength = brentq(lambda log_strength: df_at(log_strength) - wanted, -12.0, 20.0) if most > least else 0.0
    weights = shares / denominators(strength)
    return float(np.sum(along_axes**2 / denominators(strength))), weights.sum(), weights.sum() ** 2 / np.sum(weights**2)


def _by_score(fit: Result, tested: Coefficients) -> TermTest:
    structure, smoothing = fit.structure, fit.estimate.smoothing
    assert smoothing is not None
    working = Working(structure, smoothing.quadratic, fit.numeric.weights.sum())
    penalties, normal, rough = working.penalties, working.as_fitted, np.asarray(structure.roughness_matrix)
    is_effect = np.any(penalties.weights[list(tested.penalties), penalties.rank :], axis=0)
    effects = np.flatnonzero(is_effect)[:_MOST_EFFECTS_TESTED]
    # A curve's own penalty ties its columns together, so they are all taken in.
    is_of_curve = any(p.name in structure.penalised for p in tested.named)
    named = np.flatnonzero(
        [p in tested.named or (is_of_curve and p.name in structure.penalised) for p in structure.free]
    )

    def penalty_at(strengths: np.ndarray) -> np.ndarray:
        diagonal = strengths @ penalties.weights
        matrix = np.diag(np.append(np.zeros(len(named)), diagonal[penalties.rank + effects]))
        matrix[: len(named), : len(named)] = (rough[named] * diagonal[: penalties.rank]) @ rough[named].T
        return matrix

    cov, penalty = working.covariance(normal, named, effects), penalty_at(np.asarray(smoothing.strengths))
    values = np.append(np.asarray(fit.estimate.reached)[named], np.asarray(smoothing.effects)[effects])
    values = np.where([structure.free[j].is_angle for j in named] + [False] * len(effects), signed(values), values)
    sizes = np.sqrt(np.diag(cov))
    precision = np.linalg.inv(cov / np.outer(sizes, sizes)) / np.outer(sizes, sizes)

    own = np.array([structure.free[j] in tested.named for j in named] + [True] * len(effects))
    likelihood, pull = precision - penalty, precision @ values
    adjusted = np.linalg.solve(precision[np.ix_(~own, ~own)], likelihood[np.ix_(~own, own)]).T
    score = pull[own] - adjusted @ pull[~own]
    information = likelihood[np.ix_(own, own)] - adjusted @ likelihood[np.ix_(~own, own)]

    of_named = np.diag(fit.estimate.cov - smoothing.doubt)[named] / np.diag(smoothing.inverse)[named]
    dispersion = np.append(of_named, penalties.for_each_value(penalties.dispersion)[penalties.rank + effects])[own]
    shape = penalty_at(np.ones(len(penalties.members)))[np.ix_(own, own)]
    statistic, mean, dimensions = _smooth_statistic(score / np.sqrt(dispersion), information, shape)
    df = np.sum(1 - np.einsum("ij,ji->i", cov, penalty)[: len(named)][own[: len(named)]])
    df = df + np.sum((1 - working.diagonal * normal.variances())[penalties.rank :][is_effect])
    # A design effect, or a variance between groups, is pooled over all these dimensions (Thomas and Rao, 1987).
    calibration = _calibration(fit, tested.named)
    calibration = calibration._replace(
        dof=min(calibration.dof * (dimensions if calibration.units else 1), fit.most_dof)
    )
    p_value = _tail(statistic * dimensions / mean, dimensions, calibration)
    return TermTest(max(float(df), 0.0), statistic, p_value)


@in_float64
def test_of(fit: Result, tested: Coefficients) -> TermTest:
    """That these coefficients are all 0. It is NaN for a fit without standard errors."""
    if not tested.penalties and not any(p.name in fit.structure.penalised for p in tested.named):
        return _by_wald(fit, tested.named)
    if fit.structure.is_marginal and fit.status.at_maximum:
        return _by_quadrature(fit)
    named_errors = np.array([fit.estimate.se[p.name] for p in tested.named])
    if not np.isfinite(fit.estimate.cov).any() or not np.isfinite(named_errors).all():
        return TermTest(math.nan, math.nan, math.nan)
    return _by_score(fit, tested)


def terms_table(fit: Result) -> pd.DataFrame:
    import pandas as pd

    terms = terms_of(fit)
    rows = [test_of(fit, tested) for tested in terms.values()]
    return pd.DataFrame(rows, pd.Index(terms, name="term", dtype=object), list(TermTest._fields), dtype=float)
