"""The test that each kind of term gets, and the table of them all."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc, comb

from circjax.inference.between_groups import widest
from circjax.inference.result import Result, inverse_of
from circjax.inference.term_tests.at_the_null import score_test
from circjax.inference.term_tests.coefficients import Coefficients, TermTest, effects_of, terms_of, terms_with
from circjax.inference.term_tests.null_fits import fit_without, gain_over
from circjax.inference.term_tests.of_curves import curve_test
from circjax.inference.term_tests.references import tail
from circjax.likelihood.links.terms import Term
from circjax.numerics.arrays import in_float64
from circjax.solver.status import Status

if TYPE_CHECKING:
    import pandas as pd

_UNKNOWN = TermTest(math.nan, math.nan, math.nan)
# The likelihood ratio gets this share of a test's level, which is Bonferroni's rule with weights.
_SHARE_FOR_THE_RATIO = 0.05


def _effective_size(fit: Result, tested: Coefficients) -> float:
    """A named coefficient counts as 1, and an effect by how much of its prior variance the rows have removed."""
    structure = fit.structure
    smoothing = fit.estimate.smoothing
    penalties = structure.penalties
    size = float(len(tested.named))
    if penalties is None:
        return size
    fitted = penalties.members_before_last if structure.is_marginal else np.arange(len(penalties.members))
    if smoothing is not None:
        size += float(np.maximum(smoothing.df_by_penalty, 0.0)[np.isin(fitted, tested.penalties)].sum())
    if not set(tested.penalties) <= set(fitted.tolist()):
        factor = penalties.factors[-1]
        prior = np.sum(np.asarray(penalties.prior_root(factor, structure.fixed | fit.point)) ** 2, axis=1)
        unexplained = fit.ensemble.effect_errors()[factor.span].reshape(factor.room, -1) ** 2 / (prior + 1e-300)
        groups = fit.between[factor.key].calibration.units
        is_own = effects_of(structure, tested)[factor.span]
        size += float(np.nansum(np.maximum(1 - unexplained, 0.0)[:groups, is_own[: factor.width]]))
    return size


def _of_random_effects(fit: Result, tested: Coefficients) -> TermTest:
    """The likelihood ratio. Its null is a mixture, as each variance is at an end (Self and Liang, 1987)."""
    null = fit_without(fit, tested)
    count = len(fit.structure.free) - len(null.structure.free)
    if not count or not null.status.at_maximum:
        return _UNKNOWN._replace(df=_effective_size(fit, tested))
    assert fit.structure.penalties is not None
    statistic = gain_over(fit, null) / float(np.max(fit.structure.penalties.dispersion[list(tested.penalties)]))
    dfs = np.arange(1, count + 1)
    p_value = float(comb(count, dfs) @ chdtrc(dfs, statistic)) / 2**count if statistic > 1e-6 else 1.0
    return TermTest(_effective_size(fit, tested), statistic, p_value)


def _of_one_argument(fit: Result, term: Term, tested: Coefficients) -> TermTest:
    """The score test, or the likelihood ratio where that is far stronger.

    A score sees only the sines of the residuals, so it can miss an effect of half a turn or more. The ratio is given
    twice its degrees of freedom, as it has for the directions of groups that have none.
    """
    null = fit_without(fit, tested)
    if null.status > Status.MAX_STEPS:
        return _UNKNOWN
    found = score_test(fit, null, term, tested)
    by_score = TermTest(_effective_size(fit, tested), found.statistic, found.p_value)
    if not found.columns or not null.status.at_maximum:
        return by_score
    ratio = gain_over(fit, null) / max(found.design_effect, 1.0) * found.dof / (found.dof + found.columns + 1)
    bound = tail(ratio, 2 * found.columns, found.dof * found.columns if fit.is_design_based else math.inf)
    # A link of many turns tries about as many slopes as there are rows.
    bound = bound * (1 if term.link is None else len(fit.numeric)) / _SHARE_FOR_THE_RATIO
    return by_score._replace(statistic=ratio, p_value=bound) if bound < found.p_value else by_score


def _by_wald(fit: Result, tested: Coefficients) -> TermTest:
    """For a curve without a penalty."""
    positions = [fit.structure.free.index(p) for p in tested.named]
    values = np.asarray(fit.estimate.reached)[positions]
    statistic = float(values @ inverse_of(np.asarray(fit.estimate.cov)[np.ix_(positions, positions)]) @ values)
    calibration = widest(fit.calibration_of_rows, *map(fit.calibration_of, tested.named))
    p_value = tail(statistic / calibration.inflation**2, len(positions), calibration.dof)
    return TermTest(len(positions), statistic, p_value)


def _is_random(fit: Result, tested: Coefficients) -> bool:
    members = () if fit.structure.penalties is None else fit.structure.penalties.members
    return any(members[k].is_random for k in tested.penalties)


def is_one_test(fit: Result, tested: Coefficients) -> bool:
    """Whether `test_of` can take them together: in a curve's shape, or as random effects, or on one argument."""
    terms = terms_with(fit.structure, tested)
    if all(term.is_curve for term in terms):
        return bool(terms)
    if _is_random(fit, tested):
        members = fit.structure.penalties.members if fit.structure.penalties else ()
        return not tested.named and all(members[k].is_random for k in tested.penalties)
    return len(terms) == 1


@in_float64
def test_of(fit: Result, tested: Coefficients) -> TermTest:
    """That these coefficients have no effect. It is NaN for a fit that reached no maximum."""
    terms = terms_with(fit.structure, tested)
    if not fit.status.at_maximum or any(p.name in fit.resting_on_one_cluster for p in tested.named):
        return _UNKNOWN
    if not terms[0].is_curve:
        return _of_random_effects(fit, tested) if _is_random(fit, tested) else _of_one_argument(fit, terms[0], tested)
    if (
        not np.isfinite(fit.estimate.cov).any()
        or not np.isfinite([fit.estimate.se[p.name] for p in tested.named]).all()
    ):
        return _UNKNOWN
    is_penalised = tested.penalties or any(p.name in fit.structure.penalised for p in tested.named)
    return curve_test(fit, tested) if is_penalised else _by_wald(fit, tested)


def terms_table(fit: Result) -> pd.DataFrame:
    import pandas as pd

    if "terms" not in fit.remembered:
        fit.remembered["terms"] = {label: test_of(fit, tested) for label, tested in terms_of(fit).items()}
    tests = fit.remembered["terms"]
    index = pd.Index(tests, name="term", dtype=object)
    return pd.DataFrame(list(tests.values()), index, list(TermTest._fields), dtype=float)
