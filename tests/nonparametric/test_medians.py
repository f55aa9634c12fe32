import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import apart, censored, radians

import circjax as cj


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
    if method == "mardia" or not len(chosen):
        chosen = chosen if len(chosen) else np.unique([*x, *middles])
        deviation = apart(chosen[:, None], x, 360).sum(axis=1)
        chosen = chosen[deviation == deviation.min()]
    mean = np.exp(1j * np.radians(chosen)).sum()
    return np.degrees(np.angle(mean)) if abs(mean) > 1e-6 else np.nan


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
