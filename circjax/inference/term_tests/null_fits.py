"""A model fitted again without some of its coefficients. It runs in the program that the full fit compiled."""

from __future__ import annotations

import dataclasses

import numpy as np

from circjax.inference.result import Result, inverse_of
from circjax.inference.term_tests.coefficients import Coefficients, effects_of
from circjax.likelihood.parameters import Params
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import signed
from circjax.solver.drivers.host import estimate_anew

# For each row. A penalty of this strength leaves nothing of its term.
_CRUSHING = 1e9


def _held_values(structure: Structure, tested: Coefficients) -> Params:
    """The values at which the named parameters have no effect. A Möbius link is constant at b = 1."""
    held: Params = {p.name: 0.0 for p in tested.named} | dict.fromkeys(tested.windings, 0.0)
    held |= {p.name: 1.0 for p in tested.named[:1] if p.role == "mobius"}
    if (penalties := structure.penalties) is not None:
        held |= {spread.name: 0.0 for k in tested.penalties if (spread := penalties.members[k].spread)}
        for factor in penalties.factors:
            pairs = (one for one in factor.correlations if factor.blocks[one.slope].penalty in tested.penalties)
            held |= {one.parameter.name: 0.0 for one in pairs}
    return held


def _without(fit: Result, tested: Coefficients) -> Structure:
    """The other smooth terms keep the strengths that the full fit chose."""
    structure = dataclasses.replace(fit.settled_structure, exchangeable=False)
    if (penalties := structure.penalties) is not None:
        is_crushed = [k in tested.penalties and not one.is_random for k, one in enumerate(penalties.members)]
        penalties = dataclasses.replace(
            penalties,
            strengths=np.where(is_crushed, _CRUSHING * fit.numeric.weights.sum(), penalties.strengths),
            effects=np.where(effects_of(structure, tested), 0.0, penalties.effects),
            curves=(),
        )
        structure = dataclasses.replace(structure, penalties=penalties)
    return structure.fix(_held_values(structure, tested))


def _expected_maximum(fit: Result, null: Structure, tested: Coefficients) -> np.ndarray:
    """Where the full fit's covariance expects the other parameters to go."""
    free = fit.structure.free
    values = np.asarray(fit.estimate.reached)
    is_held = np.array([p in tested.named and p.role != "mobius" for p in free], bool)
    excess = np.where([p.is_angle for p in free], signed(values), values)[is_held]
    cov = np.nan_to_num(fit.model_cov)
    is_unbounded = np.array([np.isinf(p.low) and np.isinf(p.high) for p in free], bool)
    values = values - is_unbounded * (cov[:, is_held] @ inverse_of(cov[np.ix_(is_held, is_held)]) @ excess)
    return np.array([p.inside(value, 1e-6) for p, value in zip(free, values, strict=True) if p in null.free])


def fit_without(fit: Result, tested: Coefficients) -> Result:
    structure = _without(fit, tested)
    found = estimate_anew(structure, fit.blocks, _expected_maximum(fit, structure, tested))
    model = dataclasses.replace(fit.model, structure=structure)
    return Result(fit.data, model, fit.numeric, "observed", found, np.asarray(found.local_cov))


def gain_over(fit: Result, null: Result) -> float:
    """Twice the gain in penalised log-likelihood, for the weights as independent events."""
    heights = [one.loglik - one.penalty_cost for one in (fit, null)]
    return max(2 * (heights[0] - heights[1]) / fit.weight_scale, 0.0)
