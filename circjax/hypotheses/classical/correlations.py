"""Correlations of two directions, and of a direction and a number.

Each is a function of the sums of products of (1, cos x, sin x, cos y, sin y), or of (1, cos x, sin x, y, 0). So
Fisher and Lee's sum over all pairs, a permutation and the jackknife each cost one pass over the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from circjax.data.columns.arguments import as_numbers
from circjax.data.columns.pairing import in_order_of
from circjax.data.effort.of_rows import matched_on
from circjax.data.flags import Flag
from circjax.data.resampling import check_level
from circjax.data.sample import Sample, column_for, require_single
from circjax.data.weights.weighting import are_counts, of_sampled_rows
from circjax.errors import CircjaxError, DataError, RowError, suggest
from circjax.hypotheses.classical.cells import von_mises
from circjax.hypotheses.classical.draws import REPLICATES, Simulation, can_be_dealt, sign_changes
from circjax.hypotheses.classical.records import as_records, distinct, framed, ranked
from circjax.hypotheses.classical.result import Correlation
from circjax.hypotheses.classical.rounding import recorded_alike
from circjax.numerics.angles import TAU

_X, _Y = slice(1, 3), slice(3, 5)
_FEWEST = 4
_FEWEST_FOR_TEXTBOOK = 20
_MOST_PERMUTED = 50_000


def _determinant(m: np.ndarray) -> np.ndarray:
    return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]


def _form(left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...ij,...j->...", left, matrix, right)


def _across(resultant: np.ndarray) -> np.ndarray:
    return resultant[..., ::-1] * np.array([-1.0, 1.0])


def _centred(sums: np.ndarray) -> np.ndarray:
    return sums - sums[..., :, :1] * sums[..., :1, :] / sums[..., :1, :1]


def _jammalamadaka(sums: np.ndarray) -> np.ndarray:
    """The correlation of the sines of the distances from the two mean directions."""
    x = _across(sums[..., 0, _X])
    y = _across(sums[..., 0, _Y])
    return _form(x, sums[..., _X, _Y], y) / np.sqrt(_form(x, sums[..., _X, _X], x) * _form(y, sums[..., _Y, _Y], y))


def _fisher_lee(sums: np.ndarray) -> np.ndarray:
    """The sum over pairs of sin(x_i - x_j) sin(y_i - y_j) is a determinant, by the Cauchy-Binet formula."""
    spreads = _determinant(sums[..., _X, _X]) * _determinant(sums[..., _Y, _Y])
    return _determinant(sums[..., _X, _Y]) / np.sqrt(spreads)


def _mardia(sums: np.ndarray) -> np.ndarray:
    """The multiple correlation of y with cos x and sin x."""
    centred = _centred(sums)
    turned = _across(centred[..., _X, 3])
    explained = _form(turned, centred[..., _X, _X], turned) / _determinant(centred[..., _X, _X])
    return np.sqrt(np.maximum(explained, 0.0) / centred[..., 3, 3])


_METHODS: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "jammalamadaka": ("Jammalamadaka-Sarma correlation", _jammalamadaka),
    "fisher-lee": ("Fisher-Lee correlation", _fisher_lee),
    "mardia": ("Mardia's circular-linear correlation", _mardia),
}


class _Pairs(NamedTuple):
    """The distinct pairs. `sense` is -1 if just one side was reflected, and `alike` whether rows are exchangeable."""

    terms: np.ndarray
    weight: np.ndarray
    cluster: np.ndarray
    sense: float
    alike: bool
    notes: tuple[str, ...]
    dispersion: np.ndarray
    total: float
    """The weight as it was given."""

    @property
    def are_events(self) -> bool:
        return bool(self.cluster.max() < 0 and np.allclose(self.dispersion, 1.0))

    @property
    def sums(self) -> np.ndarray:
        return self.terms.T * self.weight @ self.terms


def correlation(
    x: Sample, y: Any, method: str | None = None, *, level: float = 0.95, replicates: int = REPLICATES, seed: int = 0
) -> Correlation:
    """The correlation of paired rows, with a test of independence and a jackknife interval.

    An arc enters as its expected direction, so censoring draws the coefficient towards 0, though the test holds.

    Args:
        x: Directions. Weights and clusters may be given with either sample, or alike with both.
        y: A second `Sample`; or a number for each row; or the name of a covariate of `x`.
        method: For two samples, `"jammalamadaka"` (the default) or `"fisher-lee"`, which needs no mean directions.
            For numbers, `"mardia"`, whose coefficient lies between 0 and 1.
    """
    x = require_single(x, "correlation")
    simulation = Simulation(replicates, seed)
    check_level(level)
    suitable = ["jammalamadaka", "fisher-lee"] if isinstance(y, Sample) else ["mardia"]
    method = suitable[0] if method is None else method
    if method not in suitable:
        kind = "two samples" if isinstance(y, Sample) else "a sample and numbers (make y a Sample if it is circular)"
        raise CircjaxError(f"method={method!r} is no correlation of {kind}. {suggest(method, suitable)}")
    pairs = _pairs(x, y)
    name, coefficient = _METHODS[method]
    _require_spread(pairs.sums, method)
    if method == "jammalamadaka" and min(np.hypot(*pairs.sums[0, side]) for side in (_X, _Y)) < 1e-8 * pairs.sums[0, 0]:
        other = correlation(x, y, "fisher-lee", level=level, replicates=replicates, seed=seed)
        note = 'One side is balanced, so it has no mean direction and r is undefined. Use method="fisher-lee".'
        tail = other.p_value, f"Fisher and Lee's test, {other.reference}"
        return Correlation(name, "r", np.nan, *tail, other.n, {}, (*other.notes, note), -1.0, 1.0, level)
    value = float(np.clip(coefficient(pairs.sums), -1, 1))
    n = float(pairs.weight.sum())
    details, textbook = _textbook(pairs, method, value)
    if textbook and pairs.alike and pairs.are_events and n >= _FEWEST_FOR_TEXTBOOK:
        p_value, reference = textbook
    else:
        p_value, reference = _simulated(pairs, coefficient, simulation)
    low, high = _interval(pairs, coefficient, value, level)
    if method == "mardia":  # its estimate is never 0, so the test decides whether the interval reaches it
        low = 0.0 if p_value > 1 - level else max(low, 0.0)
    low, high = sorted((pairs.sense * low, pairs.sense * high))
    tail = p_value, reference
    return Correlation(name, "r", pairs.sense * value, *tail, pairs.total, details, pairs.notes, low, high, level)


def _vectors(data: Sample, used: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """Each row's cosine and sine, the sense of their frame, and whether the rows were recorded alike.

    An arc gives their means under a von Mises fit, less what the row's own effort leads one to expect.
    """
    records, frame = framed(as_records(data, used)._replace(weight=weight))
    if recorded_alike(records):
        return np.stack([np.cos(TAU * records.middle), np.sin(TAU * records.middle)], axis=1), frame.sense, True
    under, waves, _ = von_mises(records)
    shown, expected = under.means(waves)
    return shown - expected + np.average(expected, axis=0, weights=weight), frame.sense, False


def _shared_design(x: Sample, y: Sample, used: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The weights and clusters of the pairs."""
    weights = [one.weights[used] for one in (x, y) if (one.weights[used] != 1).any()] or [x.weights[used]]
    if not np.allclose(weights[0], weights[-1], rtol=1e-9, atol=0):
        raise DataError("x and y have different weights, but a pair has one. Give them to one sample, or alike.")
    clusters = [one.clusters[used] for one in (x, y) if one.clusters is not None]
    if clusters and len({len(distinct(*labels)[0]) for labels in (clusters[:1], clusters[-1:], clusters)}) > 1:
        raise DataError("x and y have different clusters, but a pair is in one. Give them to one sample, or alike.")
    return weights[0], clusters[0] if clusters else None


def _pairs(x: Sample, y: Any) -> _Pairs:
    if isinstance(y, Sample):
        other = require_single(in_order_of(x, y, ("x", "y")), "correlation")
        numbers = None
        if other.shape != x.shape:
            raise DataError(f"x has {len(x)} rows and y has {len(other)}. A correlation needs them in pairs.")
        used = x.directed & other.directed
    else:
        other = x
        numbers = as_numbers(column_for(x, y, "y"), "y")
        if (infinite := x.directed & np.isinf(numbers)).any():
            raise RowError(np.flatnonzero(infinite).tolist(), "y is infinite", "Correct it, or use NaN if missing.")
        x, used = matched_on(x, {"y": numbers}), x.directed & ~np.isnan(numbers)
    weight, cluster = _shared_design(x, other, used) if used.any() else (np.zeros(0), None)
    total = float(weight.sum())
    dispersion = np.ones(len(weight))
    if used.any() and not (are_counts(x) and are_counts(other)):
        weight = dispersion = of_sampled_rows(weight).dispersion
    if weight.sum() < _FEWEST - 1e-9:
        raise DataError(
            f"The complete pairs are worth {weight.sum():.3g} independent rows, and a correlation needs {_FEWEST}. "
            "Give more rows."
        )
    first, sense, alike = _vectors(x, used, weight)
    if numbers is None:
        second, other_sense, other_alike = _vectors(other, used, weight)
        sense = sense * other_sense
        alike = alike and other_alike
    else:
        if np.ptp(numbers[used]) == 0:
            raise DataError("y has one value in all rows, so it has no correlation. Give a column that varies.")
        centred = numbers[used] - np.average(numbers[used], weights=weight)
        second = np.stack([centred / np.abs(centred).max(), np.zeros(len(weight))], axis=1)
        sense = 1.0
    terms = np.hstack([np.ones((len(weight), 1)), first, second])
    cluster = (
        np.full(len(weight), -1) if cluster is None else ranked(cluster, weight, np.exp(terms) @ np.sqrt(range(5)))
    )
    kept, place = distinct(*np.round(terms[:, 1:], 7).T, cluster, dispersion.round(9))
    lost = int((~used).sum() - ((x.weights == 0) & (x.flags & Flag.NO_START == 0) & (other.weights == x.weights)).sum())
    notes = (f"Pairs left out: {lost:,} in which a value is calm, missing or of no weight.",) if lost else ()
    return _Pairs(terms[kept], np.bincount(place, weight), cluster[kept], sense, alike, notes, dispersion[kept], total)


def _require_spread(sums: np.ndarray, method: str) -> None:
    means = sums / sums[0, 0]
    if method == "mardia":
        if np.linalg.eigvalsh(_centred(means)[_X, _X])[0] < 1e-14:
            raise DataError("x has fewer than three distinct directions. Compare y between them as groups instead.")
        return
    for name, side in (("x", _X), ("y", _Y)):
        if _determinant(means[side, side]) < 1e-14:
            raise DataError(f"All directions of {name} lie on one axis, so it has no correlation. Give ones that vary.")


def _textbook(pairs: _Pairs, method: str, value: float) -> tuple[dict[str, float], tuple[float, str] | None]:
    """The figures that papers quote, and the textbook's p-value if there is one for any pair of distributions."""
    n = float(pairs.weight.sum())
    sums = pairs.sums
    if method == "mardia":
        f = (n - 3) * value**2 / (2 * max(1 - value**2, 1e-300))
        return {"r2": value**2, "f": f}, (float(special.fdtrc(2, n - 3, f)), f"F on 2 and {round(n - 3, 2):,.12g} df")
    if method == "fisher-lee":
        return {}, None
    products = (pairs.terms[:, _X] @ _across(sums[0, _X])) * (pairs.terms[:, _Y] @ _across(sums[0, _Y]))
    z = float(pairs.sense * (pairs.weight @ products) / np.sqrt(pairs.weight @ products**2 + 1e-300))
    return {"z": z}, (float(2 * special.ndtr(-abs(z))), "normal")


def _simulated(
    pairs: _Pairs, coefficient: Callable[[np.ndarray], np.ndarray], simulation: Simulation
) -> tuple[float, str]:
    """By pairing the rows afresh if they are exchangeable, and else by changing the signs of their products."""
    sums = pairs.sums
    weight = pairs.weight
    n = float(pairs.weight.sum())
    if pairs.alike and pairs.are_events and can_be_dealt(weight) and n <= _MOST_PERMUTED:
        terms = np.repeat(pairs.terms, np.round(weight).astype(int), axis=0)
        what = "permutations"
        size = 3 * len(terms)
        second = np.ascontiguousarray(terms[:, _Y])

        def crossed(count: int) -> np.ndarray:
            orders = simulation.generator.permuted(np.tile(np.arange(len(terms)), (count, 1)), axis=1)
            return terms[:, _X].T @ second.take(orders, axis=0)
    else:
        centred = pairs.terms - sums[0] / n
        units = pairs.cluster.max() + 1 or n
        what = sign_changes(pairs.cluster)
        size = len(weight)
        products = (centred[:, _X, None] * centred[:, None, _Y]).reshape(-1, 4) * np.sqrt(units / (units - 1))

        def crossed(count: int) -> np.ndarray:
            changed = simulation.signs(weight, pairs.cluster, pairs.dispersion, count).T @ products
            return np.outer(sums[0, _X], sums[0, _Y]) / n + changed.reshape(count, 2, 2)

    def draw(count: int) -> np.ndarray:
        replicas = np.tile(sums, (count, 1, 1))
        replicas[:, _X, _Y] = crossed(count)
        return np.abs(coefficient(replicas))

    return simulation.tail(abs(float(coefficient(sums))), draw, size + sums.size, what)


def _interval(
    pairs: _Pairs, coefficient: Callable[[np.ndarray], np.ndarray], value: float, level: float
) -> tuple[float, float]:
    """Student's interval for atanh(r), with the error from leaving out each cluster, count or weighted row in turn."""
    products = (pairs.terms[:, :, None] * pairs.terms[:, None, :]).reshape(len(pairs.weight), -1)
    if pairs.cluster.max() >= 0:
        parts = sparse.csr_array((pairs.weight, (pairs.cluster, np.arange(len(products))))) @ products
        counts = np.ones(len(parts))
    else:
        parts = products * pairs.dispersion[:, None]
        counts = pairs.weight / pairs.dispersion
    units = pairs.cluster.max() + 1 or pairs.weight.sum()
    with np.errstate(invalid="ignore", divide="ignore"):
        without = coefficient(pairs.sums - parts.reshape(-1, 5, 5))
    if not np.isfinite(without).all():  # one unit holds all the spread
        return -1.0, 1.0
    stretched = np.arctanh(np.clip(np.append(without, value), -1 + 1e-12, 1 - 1e-12))
    departures = stretched[:-1] - np.average(stretched[:-1], weights=counts)
    reach = special.stdtrit(units - 1, (1 + level) / 2) * np.sqrt((units - 1) / units * counts @ departures**2)
    return min(float(np.tanh(stretched[-1] - reach)), value), max(float(np.tanh(stretched[-1] + reach)), value)
