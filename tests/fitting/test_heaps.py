"""A default value, such as noon for a time that was not known, gets a spike."""

import numpy as np
import pytest

import circjax as cj

RNG = np.random.default_rng(0)
TIMES = np.round(RNG.vonmises(1.5 * np.pi, 1.0, 5000) * 720 / np.pi) / 60 % 24
IS_UNKNOWN = RNG.random(5000) < 0.04
HEAPED = np.where(IS_UNKNOWN, 12, TIMES)


def hours(values, **arguments):
    return cj.Sample(values, unit="hours", **arguments)


@pytest.mark.parametrize("family", [cj.Smooth, cj.VonMises])
def test_a_default_time_does_not_move_the_peak(family):
    fit = cj.fit(hours(HEAPED), cj.Model(family))
    assert fit.peak().value == pytest.approx(cj.fit(hours(TIMES[~IS_UNKNOWN]), cj.Model(family)).peak().value, abs=0.03)
    assert fit.params["p"] == pytest.approx(IS_UNKNOWN.mean(), abs=0.001)
    assert "heaped on 12:00" in fit.summary()
    assert "heaped on 12:00" in fit.to_dict()["readings"][0]


def test_on_whole_hours_the_curve_keeps_its_own_share_of_the_heap():
    is_unknown = RNG.random(5000) < 0.3
    fit = cj.fit(hours(np.where(is_unknown, 12, np.round(TIMES) % 24)))
    assert fit.params["p"] == pytest.approx(is_unknown.mean(), abs=0.008)


def test_the_remedy_fits_as_written():
    assert "numbers='plain'" in cj.fit(hours(HEAPED)).summary()
    fit = cj.fit(hours(HEAPED, numbers="plain"))
    assert fit.params["mu"] == pytest.approx(np.angle(np.exp(1j * HEAPED * np.pi / 12).sum()) * 12 / np.pi % 24)


def test_what_is_no_heap_or_has_a_spike_already_gets_none():
    on_the_hour = np.where(RNG.random(5000) < 0.5, np.round(TIMES) % 24, TIMES)
    assert not cj.fit(hours(on_the_hour)).model.model.spikes
    assert len(cj.fit(hours(HEAPED), cj.Model(spike=cj.Spike("12:00"))).model.model.spikes) == 1


def test_a_model_without_a_spike_can_still_be_tested_against_one_with():
    data = hours(HEAPED, resolution=1 / 60)
    spiked = cj.fit(data, cj.Model(spike=cj.Spike(12)))
    assert cj.lr_test(cj.fit(data), spiked).statistic == pytest.approx(cj.spike_test(spiked).statistic)
    assert cj.spike_test(cj.fit(data)).p_value < 1e-10


def test_a_default_time_is_no_rhythm():
    data = hours(np.where(IS_UNKNOWN, 12, RNG.uniform(0, 24, 5000)))
    assert cj.uniformity_test(data).p_value > 0.01


def test_two_defaults_a_minute_apart_each_get_a_spike():
    values = np.where(RNG.random(5000) < 0.03, 12 + 1 / 60, HEAPED)
    assert len(cj.fit(hours(values)).model.model.spikes) == 2


def test_one_flock_is_no_heap_but_a_row_of_frequencies_can_be():
    sizes = np.where(np.arange(300) == 0, 60, 1)
    assert not cj.fit(hours(TIMES[:300] + RNG.uniform(0, 0.01, 300), weights=sizes)).model.model.spikes
    values, frequencies = np.unique(HEAPED, return_counts=True)
    assert cj.fit(hours(values, weights=frequencies)).params == pytest.approx(cj.fit(hours(HEAPED)).params)
