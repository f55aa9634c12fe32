"""Likelihood-ratio tests. All of them hold under censoring and truncation, as the likelihood does."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from circjax.data.sample import Sample, column_for, require_single
from circjax.errors import ModelError, suggest
from circjax.fitting.fit import Fit, on_one_footing, quiet_fit
from circjax.formula.encoding import require_covariates
from circjax.hypotheses.nesting import nesting, require_comparable
from circjax.hypotheses.null_distributions import (
    SLACK,
    added_terms,
    as_if_independent,
    chi_squared_fails,
    chi_squared_tail,
    clustered_tail,
    design_effects,
    has_no_plain_null,
    simulated,
    simulated_as_needed,
    tail_between_groups,
)
from circjax.inference.term_tests.table import is_one_test, test_of
from circjax.likelihood.links.fisher_lee import FisherLee, formula_of
from circjax.likelihood.links.mobius import DownsMardia
from circjax.models.heaps import with_heaps_as_spikes
from circjax.models.model import DEFAULT_MODEL, Model
from circjax.models.specification import amended
from circjax.report.notes import resting_on_one

_REPLICATES = 199


@dataclasses.dataclass(frozen=True)
class LikelihoodRatio:
    """The result of a test.

    Attributes:
        statistic: Twice the gain in log-likelihood; or between penalised fits, the statistic of `Fit.terms`.
        df: How many more parameters the alternative has.
        p_value: From the null distribution that `reference` describes.
    """

    statistic: float
    df: int
    p_value: float
    reference: str
    null: Fit
    alternative: Fit

    def __repr__(self) -> str:
        return (
            f"Null:        {self.null.model!r}\nAlternative: {self.alternative.model!r}\n"
            f"Likelihood ratio {self.statistic:.3f} on {self.df} df, p = {self.p_value:.3g} ({self.reference})"
        )


def _size(fit: Fit) -> tuple[int, int]:
    """The number of smooth terms, and of coefficients but for random effects."""
    penalties = fit.structure.penalties
    if penalties is None:
        return 0, fit.model.df
    smooth = {member.label for member in penalties.members if not member.is_random} - {"shape"}
    return len(smooth), fit.model.df + penalties.dense_size - penalties.dense_random_size


def lr_test(null: Fit, alternative: Fit, *, replicates: int | None = None, seed: int = 0) -> LikelihoodRatio:
    """Test a fit against a larger one that contains it. The result's `reference` names the null distribution.

    That is chi-squared, or a half-and-half mixture of two if the null holds one parameter at an end of its range.
    Where neither holds, as for K against K + 1 components, in a small sample or with a weak direction, it comes from
    refitting both models to data simulated from the null fit. The statistic is rescaled for clusters, sampling
    weights and counts that vary more than Poisson ones.

    What differs only between the groups of a random effect is tested on their number. Terms that are added to a model
    with a smooth curve, smooth terms or several groupings are tested as by `Fit.terms`, whose statistic is then given.

    Args:
        null, alternative: Fits to the same data. The one with fewer parameters is taken as the null.
        replicates: Use this many simulated data sets, even where a chi-squared null would do.
    """
    null, alternative = on_one_footing([null, alternative])
    require_comparable([null, alternative])
    null, alternative = sorted((null, alternative), key=_size)
    df = _size(alternative)[1] - _size(null)[1]
    statistic = 2 * (alternative.loglik - null.loglik)
    if _size(null) == _size(alternative):
        raise ModelError(f"Both models have {null.df:g} parameters, so neither is nested in the other. Use cj.compare.")
    how = nesting(null, alternative)
    added = added_terms(null, alternative) if replicates is None else None
    if added is not None and is_one_test(alternative, added) and has_no_plain_null(null, alternative, added):
        test = test_of(alternative, added)
        reference = "a test of the added terms, as in Fit.terms"
        if alternative.resting_on_one_cluster and math.isnan(test.p_value):
            raise ModelError(resting_on_one(alternative, "test"))
        # Each penalised fit chooses its own smoothness, so their likelihoods' ratio says nothing.
        shown = max(statistic, 0.0) if alternative.structure.smoothing is None else test.statistic
        return LikelihoodRatio(shown, max(round(np.nan_to_num(test.df)), 1), test.p_value, reference, null, alternative)
    if alternative.structure.effects_fitted and df < 1:
        raise ModelError(f"{null.model!r} is not {alternative.model!r} less some of its terms. Use cj.compare.")
    is_exact = not how.irregular and not alternative.structure.effects_fitted  # penalties are chosen for each fit
    if statistic < -SLACK * max(alternative.weight_scale, null.n / 100) and is_exact:
        raise ModelError(
            f"{null.model!r} fits better than the larger {alternative.model!r}, so either it is not nested in it, "
            "or that fit stopped at a lesser maximum. Use cj.compare."
        )
    as_given = max(statistic, 0.0)
    statistic = as_given / alternative.weight_scale
    effects = design_effects(null, alternative) if alternative.is_design_based else None
    if effects is not None and not effects.dof:
        raise ModelError(resting_on_one(alternative, "test"))
    scaled = f"scaled for {alternative.calibration.units} {alternative.unit_name}s"
    if replicates is not None or how.irregular or how.on_boundary > 1:
        plain = statistic if effects is None else as_if_independent(statistic, effects)
        p_value, reference = simulated(null, alternative, plain, replicates or _REPLICATES, seed)
        reference += "" if effects is None else f", {scaled}"
        reference += f"; {how.irregular}" if how.irregular else ""
    elif effects is not None:
        p_value = clustered_tail(statistic, effects, how.on_boundary == 1)
        reference = f"F, {scaled} by {effects.values.mean() * alternative.weight_scale:.3g}"
        if effects.dof < alternative.calibration.dof / 2:
            reference += f", on {effects.dof:.2g} df as few of them carry it"
    elif not how.on_boundary and (between := tail_between_groups(null, alternative, statistic, df)):
        p_value, reference = between
    elif reason := chi_squared_fails(null, alternative):
        p_value, reference = simulated_as_needed(null, alternative, statistic, df, seed)
        reference += f"; {reason}"
    else:
        p_value = float(chi_squared_tail(statistic, df, how.on_boundary == 1))
        reference = f"half chi-squared on {df - 1} and half on {df}" if how.on_boundary else "chi-squared"
    return LikelihoodRatio(as_given, df, p_value, reference, null, alternative)


def _against(null: Any, alternative: Fit, replicates: int | None, seed: int) -> LikelihoodRatio:
    null = dataclasses.replace(quiet_fit(alternative.data, null), heaps=alternative.heaps)
    return lr_test(null, alternative, replicates=replicates, seed=seed)


def spike_test(fit: Fit, spike: int = 0, *, replicates: int | None = None, seed: int = 0) -> LikelihoodRatio:
    """Test p = 0 for a fit's spike, or its spike number `spike` (Jha and Biswas, section 3.2)."""
    require_comparable([fit])
    model = fit.model.model
    if not 0 <= spike < len(model.spikes):
        raise ModelError(f"{model!r} has no spike number {spike}. Fit a model with spike=cj.Spike(...).")
    if model.spikes[spike].calm:
        raise ModelError("A single calm row rules out p = 0, so there is nothing to test. Use conf_int for p.")
    spikes = tuple(dataclasses.replace(one, p=0.0) if j == spike else one for j, one in enumerate(model.spikes))
    return _against(amended(model, spikes), fit, replicates, seed)


def mobius_test(fit: Fit, at: float = 0.0, *, replicates: int | None = None, seed: int = 0) -> LikelihoodRatio:
    """Test arg(beta0 beta1) = `at`: that the link draws responses towards it (Jha and Biswas, section 3.3)."""
    require_comparable([fit])
    model = fit.model.model
    name = fit.structure.direction_name or "mu"
    link: Any = model.given.get(name)
    is_free_link = getattr(link, "has_polar_form", False) and not {p.stem for p in link.parameters(None)} & set(
        fit.fixed
    )
    if not is_free_link or model.components > 1:
        raise ModelError(f"mobius_test needs one component with a free Mobius or DownsMardia link, not {model!r}.")
    return _against(
        amended(model, None, **{name: DownsMardia(link.covariate, link.unit), "beta": at}), fit, replicates, seed
    )


def uniformity_test(
    data: Sample, model: Model = DEFAULT_MODEL, *, replicates: int | None = None, seed: int = 0
) -> LikelihoodRatio:
    """Test the uniform distribution against `model`. With exact data, no heap and the default, this is Rayleigh's."""
    data, model, _ = with_heaps_as_spikes(require_single(data, "uniformity_test"), model)
    return _against(Model(kappa=0.0, spike=model.spikes), quiet_fit(data, model), replicates, seed)


def group_test(
    data: Sample,
    by: Any,
    parameter: str = "mu",
    model: Model = DEFAULT_MODEL,
    *,
    replicates: int | None = None,
    seed: int = 0,
) -> LikelihoodRatio:
    """Test that groups share one direction, or one concentration, while the other may differ.

    Args:
        by: The name of a covariate, or a label for each row.
        parameter: `"mu"` for the direction, or the family's concentration, such as `"kappa"`.
        model: The family and spikes. A number in it holds for all groups, and a formula stays in both models. With
            `Smooth`, the whole curves are compared.
    """
    data, model, _ = with_heaps_as_spikes(require_single(data, "group_test"), model)
    if isinstance(by, str):
        require_covariates([by], data.covariates)
    labels = column_for(data, by, "by")
    name = "group"
    while name in data.covariates and data.covariates[name] is not labels:  # the model may use that column
        name += "_"
    data = data._replace(covariates=data.covariates | {name: labels})

    def by_group(argument: str) -> str | FisherLee:
        """The model's own formula, if it has one, with a term for the groups."""
        given = model.given.get(argument, "")
        if isinstance(given, FisherLee):
            return FisherLee(f"{given.formula} + C({name})")
        return f"{given} + C({name})" if given else f"~ C({name})"

    if model.traits.has_free_shape:
        return _against(model, quiet_fit(data, amended(model, None, shape=by_group("shape"))), replicates, seed)
    names = [name for name, p in model.arguments.items() if p.role in ("angle", "concentration")][:2]
    nuisance = {name: by_group(name) for name in names if name not in model.given}
    has_formula = [name for name in names if "~" in (formula_of(model.given.get(name)) or "")]
    if parameter not in [*nuisance, *has_formula]:
        remedy = suggest(parameter, [*nuisance, *has_formula])
        raise ModelError(f"parameter={parameter!r} cannot be compared in {model!r}. {remedy}")
    nuisance.pop(parameter, None)
    null = amended(model, None, **nuisance)
    return _against(null, quiet_fit(data, amended(null, None, **{parameter: by_group(parameter)})), replicates, seed)
