"""When a search has had enough starts. The rule's constants are all here.

A likelihood has several maxima where chance patterns among a few rows can rival the signal. So the rule asks how many
rows bear on each parameter, and wants

    (_AMPLE * difficulty / rows for each parameter) ** 2

starts, times one more than the number of rival maxima seen. Those starts must also agree. The constants were chosen on
the data sets of `experiments/hostile_fits.py`, as about the cheapest that miss 3 in 10,000.
"""

from __future__ import annotations

import numbers
from typing import NamedTuple

import numpy as np

from circjax.errors import ModelError
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Booleans, Floats, Integers, namespace
from circjax.solver.degeneracy import has_one_peak
from circjax.solver.diagnose import DataSummary
from circjax.solver.local import Optimum
from circjax.solver.tally import Tally

# With this many rows for each parameter, and no difficulty, one informed start is enough.
_AMPLE = 7.0
# What multiplies that number.
_HEAVY_TAILS = 2.0  # a sharp peak can ignore the rows far from it
_SHAPE = 2.0  # a further parameter can fit a wiggle in the data
_WINDOW = 2.0  # it hides where the peak goes
_MIXTURE = 1.5  # a component can sit on any clump
_UNSEEN_CONCENTRATION = 4.0  # with a formula or a fixed value, no standard error shows whether the signal is weak
_PLAIN = 0.5  # a direction and a concentration have little room for rivals
# A maximum this near the best, in log-likelihood, is a sign of others. A mixture's are all signs, since it has one for
# each way of sharing out the data's peaks, however many rows there are.
_RIVAL = 6.0
# Without guesses from the family, or with heavy tails that may settle on any of several peaks, ample rows are no help.
# Nor are they for a suspect winner: it can lose to a lower maximum, and the informed starts seek only the highest.
_FEWEST_UNASSURED = 12
# The most starts: for a plain model; under a quadrature, whose steps cost fifty times as much; with other effects,
# which smooth most rivals away; and for the rest as many as make this many rows in all, within these limits.
_MOST_PLAIN, _MOST_WITH_QUADRATURE, _MOST_WITH_EFFECTS = 32, 8, 16
_ROWS_AFFORDED, _ALWAYS_AFFORDED, MOST_STARTS = 24_576, 64, 512
_MOST_ASKED = 100_000
# Each round adds a third or a half, so little is wasted on the last: 4, 6, 8, 12, 16, 24 and so on.
_ROUND_ENDS = sorted(size * 2**k for size in (4, 6) for k in range(16))


class StartLimits(NamedTuple):
    """Limits on the number of starts, beside the rule's own."""

    fewest: int = 1
    most: int | Integers = MOST_STARTS

    @classmethod
    def at_least(cls, starts: int | None) -> StartLimits:
        """From the argument `starts=`."""
        if starts is None:
            return cls()
        if isinstance(starts, bool) or not isinstance(starts, numbers.Integral) or not 1 <= starts <= _MOST_ASKED:
            raise ModelError(
                f"starts={starts!r} must be a whole number from 1 to {_MOST_ASKED:,}: the fewest starting values to "
                "try. Leave it out to let the data decide."
            )
        return cls(int(starts), max(int(starts), MOST_STARTS))


USUAL_LIMITS = StartLimits()


def end_of_round(made: Integers, informed: int) -> Integers:
    """The number of starts at the end of the round that follows the first `made`."""
    xp = namespace(made)
    ends = xp.array(_ROUND_ENDS)
    following = ends[xp.sum(made[..., None] >= ends, axis=-1)]
    return xp.where(made < informed, informed, following)


def _is_plain(structure: Structure) -> bool:
    """Whether it is one peak that cannot bend or change its shape, and has no rival for its rows."""
    terms = [term for _, term in structure.components[0]]
    is_rigid = len(terms) <= 2 and not any(term.has_curves or term.is_linked_formula for term in terms)
    return is_rigid and structure.has_guesses and not structure.has_rival_peaks


def _difficulty(structure: Structure, summary: DataSummary) -> float:
    sees_concentrations = all(
        structure.constants(k, structure.concentration_name) for k in range(len(structure.components))
    )
    factors = [
        (_HEAVY_TAILS, structure.traits.heavy_tailed),
        (_SHAPE, len(structure.components[0]) > 2),
        (_WINDOW, summary.rows.watched is not None),
        (_MIXTURE, bool(structure.weights)),
        (_UNSEEN_CONCENTRATION, not sees_concentrations and not _is_plain(structure)),
        (_PLAIN, _is_plain(structure)),
    ]
    return float(np.prod([factor for factor, applies in factors if applies]))


def _effective_rows(structure: Structure, summary: DataSummary, best: Optimum) -> Floats:
    """How many rows bear on the least well determined peak.

    From n exact values, the log of a high concentration has the standard error sqrt(2 / n). So the error at the best
    maximum tells n, with whatever a weak signal, a window, wide arcs, a spike or other components have taken away.
    """
    xp = namespace(summary.weight)
    rows = summary.rows_worth
    for j, p in enumerate([] if _is_plain(structure) else structure.free):
        if p.role in ("concentration", "resultant"):
            error_for_one_row = best.fraction_errors[..., j] * p.link_slope(best.fractions[..., j])
            rows = xp.minimum(rows, xp.nan_to_num(2 * summary.weight / error_for_one_row**2))
    return rows


def _is_settled_at_once(structure: Structure, summary: DataSummary) -> Booleans | bool:
    """Whether there is known to be one maximum, or none."""
    if not structure.free or structure.has_free_shape:
        return True
    has_common_point = ~namespace(summary.weight).isnan(summary.common_point)
    rows = summary.rows
    if structure.traits.has_one_maximum and has_one_peak(structure) and rows.watched is None:
        return has_common_point | (rows.width == 0).all(axis=-1)
    return has_common_point


def has_had_enough(structure: Structure, summary: DataSummary, best: Optimum, tally: Tally) -> Booleans:
    """By the rule, at the end of a round."""
    xp = namespace(summary.weight)
    is_plain = _is_plain(structure)
    rows_a_parameter = _effective_rows(structure, summary, best) / max(structure.df, 1)
    needed = (_AMPLE * _difficulty(structure, summary) / xp.maximum(rows_a_parameter, 1e-3)) ** 2
    may_settle_anywhere = structure.traits.heavy_tailed and not (is_plain and has_one_peak(structure))
    is_unassured = tally.is_suspect | (may_settle_anywhere or not structure.has_guesses)
    needed = xp.where(is_unassured, xp.maximum(needed, _FEWEST_UNASSURED), needed)
    rivals = tally.rivals(np.inf if structure.weights else _RIVAL) + (tally.passed_over > 0)
    needed = xp.where(rivals > 0, xp.maximum(needed, _ROUND_ENDS[0]) * (1 + rivals), needed)

    afforded = _ROWS_AFFORDED // xp.maximum(xp.count_nonzero(summary.rows.weights, axis=-1), 1)
    most = xp.clip(afforded, _ALWAYS_AFFORDED, MOST_STARTS)
    if structure.has_effects:
        most = _MOST_WITH_QUADRATURE if structure.is_marginal else _MOST_WITH_EFFECTS
    most = xp.minimum(most, _MOST_PLAIN) if is_plain else most
    return _is_settled_at_once(structure, summary) | ((tally.made >= needed) & tally.has_agreed) | (tally.made >= most)
