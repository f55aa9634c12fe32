"""Whether a folder's replicates are those of a study: some are computed again, and compared.

A change of code may show in only a few replicates. So those compared are spread evenly over all that are stored, and
to them are added the likeliest to be touched: each column's least, its greatest, and its first without a value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from circjax.formula.mentions import mentions
from circjax.formula.penalised_terms import parts_of
from circjax.models.specification import Specification
from circjax.numerics.angles import signed
from circjax.simulation.directions import declared_by
from circjax.simulation.scenario import Scenario, directions_of
from circjax.simulation.store import Chunk, Store, within
from circjax.solver.status import Status
from circjax.units import as_unit

Table: TypeAlias = dict[str, np.ndarray]
"""Columns named `estimator/key`, each of shape (replicates,)."""

# One stored replicate in so many is compared, within these limits on their number.
_ONE_IN, _FEWEST, _MOST = 16, 32, 512
# Values agree to a share of the usual gap between replicates, which would take a million replicates to show in a
# mean. The other two are for a column that does not vary: float32's rounding, and an optimiser's zero.
_OF_THE_GAP, _RELATIVE, _ABSOLUTE = 1e-3, 1e-6, 1e-9


class Probe(NamedTuple):
    """Some stored replicates of one setting, all of that setting's chunks, and those of an earlier release."""

    setting: int
    numbers: np.ndarray
    stored: Table
    chunks: list[Chunk]
    earlier: list[Chunk]

    def part(self, which: np.ndarray) -> Probe:
        return self._replace(numbers=self.numbers[which], stored=_rows(self.stored, which))


class Finding(NamedTuple):
    """What came of computing a probe again.

    Attributes:
        difference: The first that makes this another study, in words.
        unrepeatable: The columns that come out otherwise each time.
        outdated: The built-in estimators whose intervals an earlier release drew otherwise, round the same estimates.
        causes: What in the estimator may explain the difference, as sentences.
    """

    difference: str | None = None
    unrepeatable: frozenset[str] = frozenset()
    outdated: frozenset[str] = frozenset()
    causes: tuple[str, ...] = ()


def probes_of(store: Store, chunks: list[Chunk]) -> list[Probe]:
    """From one setting's chunks, read one at a time. No probe needs more memory than the largest of them did."""
    total = sum(chunk.size for chunk in chunks)
    step = max(1, total // int(np.clip(total // _ONE_IN, _FEWEST, _MOST)))
    chosen: Table = {}
    for table in store.tables(chunks):
        joined = {name: np.append(chosen.get(name, []), values) for name, values in table.items()}
        if len(set(map(len, joined.values()))) > 1:
            joined = table  # its columns are not the earlier chunks', which the summary refuses
        chosen = _rows(joined, _worth_comparing(joined, step))
    numbers = chosen.pop("replicate").astype(int)
    del chosen["setting"]
    count = math.ceil(len(numbers) / max(chunk.size for chunk in chunks))
    parts = np.array_split(np.arange(len(numbers)), count)
    whole = Probe(chunks[0].setting, numbers, chosen, chunks, store.earlier(chunks))
    return [whole.part(which) for which in parts]


def _worth_comparing(table: Table, step: int) -> np.ndarray:
    wanted = table["replicate"] % step == 0
    for values in _as_summarised(table).values():
        is_missing = np.isnan(values)
        if is_missing.any():
            wanted[is_missing.argmax()] = True
        if not is_missing.all():
            wanted[[np.nanargmin(values), np.nanargmax(values)]] = True
    return wanted


def _rows(table: Table, which: np.ndarray) -> Table:
    return {name: values[which] for name, values in table.items()}


def _as_summarised(table: Table) -> Table:
    """With NaN for all that a failed replicate gave, which is wherever its optimiser happened to stop."""
    found = {}
    for name, values in table.items():
        estimator, _, key = name.partition("/")
        if key == "status":
            found[name] = np.where(values <= Status.BOUNDARY, 0.0, np.nan)
        elif key:
            found[name] = np.where(table[f"{estimator}/status"] <= Status.BOUNDARY, values, np.nan)
    return found


def recheck(probe: Probe, scenario: Scenario, compute: Callable[[np.ndarray], Table]) -> Finding:
    """Compare a probe with what `compute` gives for its replicates' numbers."""
    again = compute(probe.numbers)
    stored, outdated = _with_present_intervals(probe, scenario, again)
    differing = _differing(scenario, stored, again)
    if not differing:
        return Finding(outdated=outdated)
    unrepeatable = frozenset(_differing(scenario, again, compute(probe.numbers)))
    suspect = np.zeros(len(probe.numbers), bool)
    for name in differing.keys() - unrepeatable:
        suspect |= differing[name]

    # A result may depend on the batch that it is in. So a difference counts only if it stays in the stored chunk's.
    doubted = [chunk for chunk in probe.chunks if within([chunk], probe.numbers[suspect]).any()]
    elsewhere = ~within(doubted, probe.numbers)
    outdated = _with_present_intervals(probe.part(elsewhere), scenario, _rows(again, elsewhere))[1]
    for chunk in doubted:
        inside = within([chunk], probe.numbers)
        numbers = probe.numbers[inside]
        again = _rows(compute(chunk.first + np.arange(chunk.size)), numbers - chunk.first)
        stored, in_chunk = _with_present_intervals(probe.part(inside), scenario, again)
        outdated |= in_chunk
        for name, differs in _differing(scenario, stored, again).items():
            if name not in unrepeatable:
                row = int(differs.argmax())
                estimator, _, key = name.partition("/")
                return Finding(
                    f"for {key} in replicate {numbers[row]}, the estimator {estimator!r} gave "
                    f"{_shown(stored, name, row)}, and now gives {_shown(again, name, row)}",
                    causes=_changed_links(scenario, estimator) if chunk in probe.earlier else (),
                )
    return Finding(None, unrepeatable, outdated)


def _models_of(estimator: object) -> list[Specification]:
    """None for a function of one's own, which does not show them."""
    if isinstance(estimator, Specification):
        return [estimator]
    return [model for given in getattr(estimator, "keywords", {}).values() for model in _models_of(given)]


def _changed_links(scenario: Scenario, estimator: str) -> tuple[str, ...]:
    """For each formula of a direction with a number in it, how to have the link that it once stood for."""
    formulas = []
    for model in _models_of(scenario.estimators[estimator]):
        for name in (name for name, p in model.arguments.items() if p.is_angle):
            given = model.given.get(name)
            entries = given if isinstance(given, tuple) else (given,)
            formulas += [entry for entry in entries if isinstance(entry, str) and _has_a_number(entry)]
    return tuple(
        f"Up to circjax 0.2, the numbers in {formula!r} went through Fisher and Lee's link, and now they add as "
        f'angles. To extend this folder, write cj.FisherLee({formula!r}), or in TOML {{ fisher_lee = "{formula}" }}.'
        for formula in dict.fromkeys(formulas)
    )


def _has_a_number(formula: str) -> bool:
    return "~" in formula and any(mention.use != "C" for mention in mentions(parts_of(formula).parametric))


def _with_present_intervals(probe: Probe, scenario: Scenario, again: Table) -> tuple[Table, frozenset[str]]:
    """The stored, with today's intervals for an earlier release's; and the built-in estimators where they differ."""
    is_earlier = within(probe.earlier, probe.numbers)
    stored = dict(probe.stored)
    outdated = set()
    for name, differs in _differing(scenario, stored, again).items():
        estimator = name.partition("/")[0]
        is_interval = name.endswith((".low", ".high")) and name in stored and name in again
        if is_interval and declared_by(scenario.estimators[estimator]) is not None and (differs & is_earlier).any():
            stored[name] = np.where(is_earlier, again[name], stored[name])
            outdated.add(estimator)
    return stored, frozenset(outdated)


def _differing(scenario: Scenario, one: Table, other: Table) -> Table:
    """For each column in which two tables differ, the rows that do. Directions are compared the short way round."""
    one = _as_summarised(one)
    other = _as_summarised(other)
    found = {}
    for name, values in (other | one).items():
        estimator, _, key = name.partition("/")
        if name not in one or name not in other:
            found[name] = np.ones(len(values), bool)
            continue
        is_direction = key.removesuffix(".low").removesuffix(".high") in directions_of(scenario, estimator)
        agrees = _agree(values, other[name], as_unit(scenario.unit).period if is_direction else None)
        if not agrees.all():
            found[name] = ~agrees
    return found


def _agree(one: np.ndarray, other: np.ndarray, period: float | None) -> np.ndarray:
    def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.abs(first - second if period is None else signed(first - second, period))

    known = one[np.isfinite(one)]
    gaps = distance(known[1:], known[:-1])
    # Most replicates may tie, as on a boundary, and then the plain median is 0.
    is_untied = gaps > _ABSOLUTE
    gap = np.median(gaps[is_untied]) * is_untied.mean() if is_untied.any() else 0.0
    size = np.minimum(np.abs(one), np.abs(other)) if period is None else period
    with np.errstate(invalid="ignore"):  # infinity less infinity
        is_near = distance(one, other) <= _OF_THE_GAP * gap + _RELATIVE * size + _ABSOLUTE
    return is_near | (one == other) | (np.isnan(one) & np.isnan(other))


def _shown(table: Table, name: str, row: int) -> str:
    if name not in table:
        return "nothing"
    status = table[f"{name.partition('/')[0]}/status"][row]
    return f"{table[name][row]:.9g}" if status <= Status.BOUNDARY else f"a failure (status {status:.0f})"
