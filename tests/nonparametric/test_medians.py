import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import apart, censored, radians

import circjax as cj
from circjax.errors import FitWarning
from circjax.simulation.estimators import Batch

METHODS = ["otieno", "mardia"]
KINDS = ["bins", "bins and values", "arcs", "arcs and values"]
FAR = [70, 70, 160, 180, 280, 280]


def degrees(values, **more):
    return cj.Sample(values, unit="degrees", **more)


def by_definition(x, method):
    """Every candidate tried against every value, in whole half-degrees."""
    x = np.sort(x)
    middles = (x + np.diff(x, append=x[0] + 360) / 2) % 360
    places = np.unique(x if len(x) % 2 else middles)

    def is_candidate(place):
        d = (x - place + 180) % 360 - 180
        excess = abs(np.sum(d > 0) - np.sum((d < 0) & (d > -180)))
        return np.sum(np.abs(d) < 90) >= len(x) / 2 and (excess == 0 or excess < np.sum(d == 0))

    chosen = np.array([place for place in places if is_candidate(place)])
    minimising = method == "mardia" or not len(chosen)
    if minimising:
        chosen = chosen if len(chosen) else np.unique([*x, *middles])
        deviation = apart(chosen[:, None], x, 360).sum(axis=1)
        chosen = chosen[deviation == deviation.min()]
    resultant = np.exp(1j * np.radians(chosen)).sum()
    if abs(resultant) < 1e-6:
        return np.nan
    mean = np.degrees(np.angle(resultant))
    offsets = (chosen - mean + 180) % 360 - 180
    between = mean + np.linspace(offsets.min(), offsets.max(), 721)
    if not minimising or apart(between[:, None], x, 360).sum(axis=1).max() < deviation.min() + 1e-6:
        return mean
    closeness = np.cos(np.radians(chosen[:, None] - x)).sum(axis=1)
    return chosen[np.lexsort(np.round([offsets, np.abs(offsets), -closeness], 7))[0]]


def fine_points(data, each=2000):
    """The NPMLE as many weighted points along each arc."""
    estimate = cj.npmle(data)
    places = estimate.support[:, :1] + estimate.width[:, None] * (np.arange(each) + 0.5) / each
    return places.ravel(), np.repeat(estimate.mass / estimate.mass.sum() / each, each)


def incomplete(kind, seed):
    """Starts, widths and weights in degrees, of data with one clear centre."""
    rng = np.random.default_rng(seed)
    x, step = np.degrees(rng.vonmises(rng.uniform(-3, 3), 3, 25)) % 360, rng.choice([20, 45, 72])
    weights, binned = rng.integers(1, 4, 25), x // step * step
    if kind == "bins":
        return binned, np.full(25, step), weights
    if kind == "bins and values":
        exact = rng.random(25) < 0.15
        return np.where(exact, x, binned), np.where(exact, 0, step), weights
    width = rng.uniform(10, 90, 25) * (rng.random(25) < (1 if kind == "arcs" else 0.7))
    return (x - width * rng.random(25)) % 360, width, weights


def details(data, method="otieno"):
    """The median and both deviations, with the warnings given. All are NaN if the data are balanced."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = cj.median_details(data, method)
        except cj.DataError:
            return np.full(3, np.nan), []
    return np.array([found.value, found.mean_deviation, found.median_deviation]), [str(w.message) for w in caught]


def assert_same(found, expected):
    if np.isnan(expected[0]):
        assert np.isnan(found).all()
    else:
        assert apart(found, expected, 360).max() < 1e-4


def test_the_frogs():
    found = cj.median_details(cj.datasets.frogs())
    assert (found.value, found.candidates.tolist()) == (136.75, [133, 140.5])
    assert np.radians(found.mean_deviation) == pytest.approx(0.650758, abs=1e-6)
    assert found.median_deviation == np.median(apart(cj.datasets.frogs().start, 136.75, 360))
    low, high = found.conf_int()
    assert 110 < low < 136.75 < high < 192


@pytest.mark.parametrize(
    ("values", "expected"), [([10, 10, 20, 30], 15), ([-20, -10, 10, 30], 0), ([7], 7), ([359, 1], 0)]
)
def test_known_medians(values, expected):
    assert apart(cj.median(degrees(values)), expected, 360) < 1e-9


@settings(max_examples=300)
@given(st.lists(st.integers(0, 23), min_size=1, max_size=9), st.sampled_from(["otieno", "mardia"]), st.floats(0, 360))
def test_against_the_definition_wherever_zero_is(values, method, turn):
    x = 15.0 * np.array(values)
    expected, found = by_definition(x, method), cj.median(degrees([x + turn]), method)[0]
    assert np.isnan(found) if np.isnan(expected) else apart(found, expected + turn, 360) < 1e-7


@given(st.lists(st.integers(0, 179), min_size=1, max_size=30))
def test_within_half_a_circle_it_is_the_ordinary_median(values):
    assert apart(cj.median(degrees(np.add(values, 300))), np.median(values) + 300, 360) < 1e-9


def test_weights_and_batches_with_padding():
    rng = np.random.default_rng(0)
    x, counts = np.round(np.degrees(rng.vonmises(0, 1, (200, 7)))), rng.integers(0, 4, (200, 7))
    expected = [by_definition(row.repeat(k) % 360, "otieno") for row, k in zip(x, counts, strict=True)]
    assert apart(cj.median(degrees(np.where(counts, x, np.nan), weights=counts)), expected, 360).max() < 1e-7


def test_incomplete_data_go_through_the_npmle():
    assert cj.median(radians(*censored(2000, kappa=3))) == pytest.approx(2, abs=0.06)


def test_balanced_data_have_no_median():
    with pytest.raises(cj.DataError, match="no median"):
        cj.median(degrees([0, 90, 180, 270]))


def test_the_median_of_bins():
    data = degrees([0, 72, 144], width=72, weights=[10, 12, 2])
    mean_distance = (10 * 48 + 2 * 6 + 10 * 30 + 2 * 96) / 24
    median_distance = 12 + 8 / (22 / 72)  # 4 of the 12 lie within 12 degrees
    found, described = cj.median_details(data), cj.describe(data)
    assert [cj.median(data), cj.median(data, "mardia"), found.value, described.median, *found.candidates] == [84] * 5
    assert [cj.mean_deviation(data), found.mean_deviation, described.mean_deviation] == pytest.approx(
        [mean_distance] * 3
    )
    assert [cj.median_deviation(data), found.median_deviation] == pytest.approx([median_distance] * 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("start", "more", "expected"),
    [
        ([350], {"width": 40}, (10, 10, 10)),
        ([0], {"width": 300}, (150, 75, 75)),
        ([0, 50], {"width": [10, 30]}, (30, 30, 27.5)),
        ([10, 10, 20, 30], {"resolution": 10}, (15, 7.5, 20 / 3)),
        ([0, 40, 50], {"width": [20, 0, 40]}, (40, 20, 70 / 3)),
        ([0, 60], {"width": [40, 0], "weights": [2, 1]}, (30, 55 / 3, 20)),
        ([0, 0], {"width": 40, "calm": [False, True]}, (20, 10, 10)),
        ([0, 90, 180, 270], {"width": 90, "weights": [3, 1, 1, 1]}, (45, 67.5, 45)),
    ],
)
def test_known_medians_and_deviations_of_arcs(start, more, expected, method):
    found, said = details(degrees(start, **more), method)
    assert found == pytest.approx(expected) and not said


def test_one_observation_in_millions_tips_the_balance():
    assert cj.median(degrees([0, 50], width=10, weights=[10**7, 10**7 + 1])) == pytest.approx(50, abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_incomplete_data_against_brute_force(kind):
    for seed in range(8):
        start, width, weights = incomplete(kind, seed)
        data = degrees(start, width=width, weights=weights)
        x, mass = fine_points(data, 400)
        about = np.append(cj.median(data), np.arange(0, 360, 5))
        distances = apart(about[:, None], x, 360)
        assert cj.mean_deviation(data, about) == pytest.approx(distances @ mass, abs=1e-3)
        offset = (x - about[0] + 180) % 360 - 180
        assert max(mass[offset < -1e-6].sum(), mass[offset > 1e-6].sum()) < 0.502
        assert cj.mean_deviation(data, cj.median(data, "mardia")) < (distances @ mass).min() + 1e-3
        beyond = distances - cj.median_deviation(data, about)[:, None]
        assert max(((beyond > 1e-6) @ mass).max(), ((beyond < -1e-6) @ mass).max()) < 0.503


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
def test_invariances_of_incomplete_data(kind, method):
    for seed in range(5):
        start, width, weights = incomplete(kind, seed)
        expected = details(degrees(start, width=width, weights=weights), method)[0]
        order, turn = np.random.default_rng(seed).permutation(weights.sum()), 360 - expected[0]
        rotated = degrees((start + turn) % 360, width=width, weights=weights)
        reflected = degrees((-start - width) % 360, width=width, weights=weights)
        in_hours = cj.Sample(start / 15, width=width / 15, weights=weights, unit="hours")
        repeated = degrees(start.repeat(weights)[order], width=width.repeat(weights)[order])
        assert_same(details(rotated, method)[0] - [turn, 0, 0], expected)
        assert_same(details(reflected, method)[0] * [-1, 1, 1], expected)
        assert_same(details(in_hours, method)[0] * 15, expected)
        assert_same(details(repeated, method)[0], expected)


@pytest.mark.parametrize("method", METHODS)
def test_any_counts_in_bins_wherever_zero_is(method):
    """Small counts all round the circle are rich in ties, level stretches and balance."""
    rng = np.random.default_rng(1)
    for _ in range(150):
        bins, turn = rng.choice([3, 4, 5, 6, 8]), rng.uniform(0, 360)
        start, counts = np.arange(bins) * 360 / bins, rng.multinomial(rng.integers(1, 9), np.ones(bins) / bins)
        width = 360 / bins * rng.choice([0, 0.5, 1, 1], bins)
        expected, said = details(degrees(start, width=width, weights=counts), method)
        found, said_turned = details(degrees((start + turn) % 360, width=width, weights=counts), method)
        assert_same(found - [turn, 0, 0], expected)
        assert len(said) == len(said_turned)
        assert any("far from the data" in text for text in said) == (expected[1] > 90 + 1e-6)


def test_the_bootstrap_of_bins_moves_within_a_bin():
    counts = np.array([100, 120, 20])
    low, high = cj.median_details(degrees([0, 72, 144], width=72, weights=counts)).conf_int(replicates=199)
    draws = np.random.default_rng(0).multinomial(240, counts / 240, 2000)
    medians = [np.interp(120, np.append(0, np.cumsum(draw)), [0, 72, 144, 216]) for draw in draws]
    assert [low, high] == pytest.approx(np.quantile(medians, [0.025, 0.975]), abs=2)


def test_the_study_estimator_agrees_and_is_quiet():
    start = [[0, 0, 72, 72, 72, 144], FAR, [0, 0, 60, 60, 210, 210], [0, 60, 120, 180, 240, 300]]
    data = degrees(start, width=np.array([[72], [0], [2], [60]]))
    for method in METHODS:
        found = cj.estimators.median(method)(Batch(data, data, None, np.arange(4)))
        for j in range(4):
            assert_same([values[j] for values in found.values()], details(data[j], method)[0])


def test_a_shared_window_or_an_unused_arc_leaves_exact_values_exact():
    rng = np.random.default_rng(2)
    for n in list(range(1, 9)) * 5:
        x = 30.0 * rng.integers(0, 11, n)
        expected = details(degrees(x))[0]
        assert_same(details(degrees(x, window=(0, 330)))[0], expected)
        assert_same(details(degrees([*x, 5], width=[0] * n + [50], weights=[1] * n + [0]))[0], expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("start", "width"), [([0, 90, 180, 270], 90), ([0, 120, 240], 120), ([0, 180], 20)])
def test_balanced_bins_have_no_median(start, width, method):
    with pytest.raises(cj.DataError, match="no median"):
        cj.median(degrees(start, width=width), method)
    assert np.isnan(cj.describe(degrees(start, width=width)).mean_deviation)


def test_bins_whose_candidates_cancel_take_the_minimiser():
    data = degrees(np.arange(8) * 45, width=45, weights=[5, 4, 6, 2, 6, 3, 5, 3])
    x, mass = fine_points(data, 200)
    least = (apart(np.arange(0, 360, 0.5)[:, None], x, 360) @ mass).min()
    assert details(data)[0][1] == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("values", [[0, 60, 210], [210, 60, 0], [60, 210, 0]])
def test_tied_medians(values):
    with pytest.warns(FitWarning, match="not unique") as caught:
        found = cj.median_details(degrees(values), "mardia")
    assert (found.value, found.candidates.tolist(), len(caught)) == (0, [0, 60], 1)
    assert cj.median(degrees([values, values]), "mardia").tolist() == [0, 0]


def test_tied_medians_of_rounded_values():
    with pytest.warns(FitWarning, match="not unique"):
        found = cj.median_details(degrees([0, 60, 210], resolution=2), "mardia")
    assert (found.value, found.candidates.tolist()) == (0, [0, 60])


def test_a_tie_without_candidates_is_settled_for_both_methods():
    for method in METHODS:
        with pytest.warns(FitWarning, match="not unique"):
            found = cj.median_details(degrees([0, 110, 235]), method)
        assert (found.value, found.candidates.tolist()) == (0, [0, 110])


def test_a_level_stretch_is_no_tie():
    assert cj.median(cj.datasets.frogs(), "mardia") == 136.75


@pytest.mark.parametrize("method", METHODS)
def test_invariances_of_tied_values(method):
    rng = np.random.default_rng(3)
    x, counts, turn = 30.0 * rng.integers(0, 12, (1500, 5)), rng.integers(1, 3, (1500, 5)), 77.7
    found = cj.median(degrees(x, weights=counts), method)
    expected = [by_definition(row.repeat(k), method) for row, k in zip(x, counts, strict=True)]
    for other in (
        expected,
        cj.median(degrees(x[:, ::-1], weights=counts[:, ::-1]), method),
        cj.median(degrees((x + turn) % 360, weights=counts), method) - turn,
        cj.median(cj.Sample(x / 15, weights=counts, unit="hours"), method) * 15,
    ):
        assert (np.isnan(found) == np.isnan(other)).all() and np.nanmax(apart(found, other, 360)) < 1e-7

    # A reflection may swap the two sides of a tie, but only if they are equally near the mean direction.
    mirrored = -cj.median(degrees(-x % 360, weights=counts), method)
    for measure in (lambda d: apart(d, 0, 360), lambda d: np.cos(np.radians(d))):
        ours, theirs = ((counts * measure(x - centre[:, None])).sum(axis=1) for centre in (found, mirrored))
        assert ours == pytest.approx(theirs, abs=1e-6, nan_ok=True)


@pytest.mark.parametrize("more", [{}, {"resolution": 2}])
def test_a_median_far_from_the_data(more):
    data = degrees(FAR, **more)
    for function in (cj.median, cj.median_details, cj.mean_deviation, cj.median_deviation, cj.describe):
        with pytest.warns(FitWarning, match="355.*far from the data.*10[67].*73.*175") as caught:
            found = function(data)
        assert len(caught) == 1 and caught[0].filename == __file__
    assert found.median == 355 and "far from the data" in found.summary()
    assert found.to_dict()["notes"] == [str(caught[0].message)]
    assert cj.mean_deviation(data, 175) == pytest.approx(73.33, abs=0.01)
    assert cj.describe(cj.datasets.frogs()).notes == ()
