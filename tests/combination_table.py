"""The features that must work together, and a short list of cases in which every pair of them meets.

A new feature is a line in `FEATURES`. What it does to the data and the likelihood goes in `combination_oracle.py`.
"""

import itertools
from typing import NamedTuple


class Feature(NamedTuple):
    slot: str = ""
    """A case has one feature of a slot at most."""
    cost: int = 0
    """Roughly the log of how many times it multiplies the work for each row."""
    freedom: int = 0
    """How much harder it makes the parameters to pin down."""


FEATURES = {
    "exact": Feature(),
    "arcs": Feature(cost=1),
    "bins": Feature(cost=1),
    "window": Feature(cost=1),
    "calms": Feature(),
    "weights": Feature(),
    "effort log": Feature("effort", cost=2),
    "effort a row": Feature("effort", cost=3),
    "clusters": Feature(),
    "von Mises": Feature("family"),
    "wrapped Cauchy": Feature("family"),
    "wrapped normal": Feature("family"),
    "cardioid": Feature("family", freedom=1),
    "Jones-Pewsey": Feature("family", cost=3, freedom=1),
    "Kato-Jones": Feature("family", cost=1, freedom=1),
    "projected normal": Feature("family", cost=3),
    "Smooth": Feature("family", cost=1),
    "own family": Feature("family", cost=3),
    "own function": Feature("family", cost=1),
    "mixture": Feature(cost=1, freedom=2),
    "atom": Feature("spike"),
    "smooth spike": Feature("spike", freedom=1),
    "band": Feature("spike", cost=2),
    "formula": Feature(freedom=1),
    "Mobius": Feature("link", freedom=1),
    "Linear": Feature("link", freedom=1),
    "FisherLee": Feature("link", freedom=1),
    "offset": Feature("link"),
    "mobius term": Feature("link", freedom=1),
    "random effect": Feature("random", cost=4, freedom=1),
    "two random effects": Feature("random", cost=1, freedom=2),
    "smooth term": Feature(freedom=1),
    # Every case goes through `fit`, and through one of these.
    "fit_many and a study": Feature("route"),
    "mle": Feature("route", cost=2),
    "mle under jit": Feature("route", cost=2),
    "posterior": Feature("route", cost=2),
}
# Pairs that are refused, with words of the remedy.
REFUSED = {
    ("Smooth", "mixture"): "Leave that out",
    ("Smooth", "Mobius"): "Choose from: cycles, harmonics, penalty, shape",
    ("Smooth", "Linear"): "Choose from: cycles, harmonics, penalty, shape",
    ("Smooth", "FisherLee"): "Choose from: cycles, harmonics, penalty, shape",
    ("Smooth", "offset"): "belongs in a plain formula for a direction",
    ("Smooth", "mobius term"): "belongs in a plain formula for a direction",
    ("own function", "mixture"): "return a cj.Mixture",
    ("clusters", "posterior"): "random effect instead",
    ("exact", "effort a row"): "Give effort as a Sample",
}
# These densities are linear in their concentration, so a component's weight can be traded for it. The curve is right,
# but the parameters have no one value. A warning says so.
UNIDENTIFIED = [("cardioid", "mixture"), ("Kato-Jones", "mixture")]
# Arcs with a number a row are bins, so that pair is another's name.
_SAME_AS_ANOTHER = [("arcs", "effort a row")]
# Beyond the pair that it starts from, a case stays within these, so that it is quick and has one clear maximum.
_MOST_COST, _MOST_FREEDOM = 4, 3


def pairs(features):
    return {frozenset(pair) for pair in itertools.combinations(features, 2)}


def _can_meet(one, other):
    return not FEATURES[one].slot or FEATURES[one].slot != FEATURES[other].slot


WANTED = {pair for pair in pairs(FEATURES) if _can_meet(*pair)} - set(
    map(frozenset, [*REFUSED, *UNIDENTIFIED, *_SAME_AS_ANOTHER])
)


def is_penalised(case):
    """Whether the oracle knows its likelihood only given its effects. It integrates out one plain random effect."""
    has_more = bool({"Smooth", "mixture", "clusters"} & set(case))
    return bool({"smooth term", "two random effects"} & set(case)) or ("random effect" in case and has_more)


def _lacking(case):
    """The features of which the case still needs one: for its rows, its family and its route in turn."""
    groups = [["exact", "arcs", "bins"]]
    groups += [[name for name, feature in FEATURES.items() if feature.slot == slot] for slot in ("family", "route")]
    return next((group for group in groups if not set(group) & set(case)), [])


def _excess(case, name):
    """How much further past the limits one more feature would take a case."""

    def beyond(names):
        cost, freedom = (sum(getattr(FEATURES[one], key) for one in names) for key in ("cost", "freedom"))
        return max(cost - _MOST_COST, 0) + max(freedom - _MOST_FREEDOM, 0)

    return beyond([*case, name]) - beyond(case)


def completed(case, unmet=frozenset(), allowed=WANTED):
    """The case with each further feature that meets the most `unmet` pairs, while any does and the cost allows."""
    case = list(case)

    def gain(name):
        return sum(frozenset((name, other)) in unmet for other in case)

    while True:
        needed = _lacking(case)
        options = [name for name in needed or FEATURES if all(frozenset((name, other)) in allowed for other in case)]
        options = [name for name in options if needed or (gain(name) and not _excess(case, name))]
        if not options:
            return tuple(name for name in FEATURES if name in case)
        case.append(max(options, key=lambda name: (-_excess(case, name), gain(name))))


def _covering(wanted, allowed):
    unmet, order = set(wanted), list(FEATURES)
    slots = {
        name: sum(bool(own.slot) and own.slot == other.slot for other in FEATURES.values())
        for name, own in FEATURES.items()
    }
    while unmet:
        # A pair of features that each fill a slot leaves the least choice, so those go first.
        hardest = max(unmet, key=lambda pair: (sum(slots[n] for n in pair), sorted(map(order.index, pair))))
        case = completed(sorted(hardest), unmet, allowed)
        unmet -= pairs(case)
        yield case


# The oracle knows the whole likelihood of the plain pairs, so they meet in cases of their own.
_PLAIN = {pair for pair in WANTED if not is_penalised(pair)}
CASES = [*_covering(_PLAIN, _PLAIN), *_covering(WANTED - _PLAIN, WANTED)]
