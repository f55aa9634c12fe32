"""Effort and clusters without a family."""

import numpy as np
import pytest

import circjax as cj
from circjax.errors import DataError

EDGES = np.array([0, 6, 12, 18, 24])


def test_bins_give_counts_over_effort():
    counts, traps = np.array([8, 30, 0, 10]), np.array([1, 5, 2, 4])
    data = cj.Sample(EDGES[:-1], width=6, weights=counts, effort=traps, unit="hours")
    rates = counts / traps
    even = cj.Sample(EDGES[:-1], width=6, weights=rates, unit="hours")
    assert cj.npmle(data).bin_mass(4) == pytest.approx(rates / rates.sum())
    assert cj.aoristic(data, 4) == pytest.approx(48 * rates / rates.sum())
    assert cj.median(data) == pytest.approx(cj.median(even))
    assert cj.describe(data).mean == pytest.approx(cj.describe(even).mean)
    assert cj.midpoint_estimate(data) == pytest.approx(cj.midpoint_estimate(even))
    assert cj.kde(data, 2)([3, 15]) == pytest.approx(cj.kde(even, 2)([3, 15]))
    assert "divided by the effort" in cj.describe(data).summary()


def test_exact_values_are_weighted_by_the_effort_at_each():
    watched = cj.Sample([0, 22], width=[24, 4], weights=[1, 2], unit="hours")
    values = [23, 23.5, 1, 3, 4, 5]
    data, even = cj.Sample(values, unit="hours", effort=watched), cj.Sample(values, weights=[1, 1, 1, 3, 3, 3], unit=24)
    assert cj.npmle(data).mass == pytest.approx(cj.npmle(even).mass)
    assert cj.median(data) == pytest.approx(cj.median(even))
    assert cj.median(data) != pytest.approx(cj.median(cj.Sample(values, unit="hours")))


@pytest.mark.parametrize("seed", range(6))
def test_arcs_across_gaps_against_em_on_a_grid(seed):
    generator = np.random.default_rng(seed)
    level = np.roll(np.repeat([1.0, 0, 3, 2, 0, 0.5], 4), seed * 5)
    start, width = generator.integers(0, 24, 30), generator.integers(1, 14, 30)
    covers = ((np.arange(24) - start[:, None]) % 24 < width[:, None]) * level
    possible = covers.any(axis=1)
    covers, watched = covers[possible], cj.Sample(np.arange(24), width=1, weights=level, unit="hours")
    found = cj.npmle(cj.Sample(start[possible], width=width[possible], unit="hours", effort=watched))

    def loglik(mass):
        return np.log(covers @ mass / (level @ mass)).sum()

    seen = 1.0 * (level > 0)
    for _ in range(20_000):
        seen *= ((covers > 0).T @ (1 / ((covers > 0) @ seen))) / len(covers)
    assert loglik(found.bin_mass(24)) == pytest.approx(loglik(seen / np.maximum(level, 0.1)), abs=1e-4)
    assert found.loglik == pytest.approx(loglik(found.bin_mass(24)))
    assert found.bin_mass(24)[level == 0].sum() == pytest.approx(0, abs=1e-9)


def test_an_effort_of_zero_or_one_is_a_window():
    values = (20 + 8 * np.random.default_rng(0).beta(2, 1, 60)) % 24
    by_effort = cj.Sample(values, unit="hours", effort=cj.Sample([20], [4], unit="hours"))
    by_window = cj.Sample(values, unit="hours", window=(20, 4))
    assert cj.kde(by_effort)([21, 3.9, 12]) == pytest.approx(cj.kde(by_window)([21, 3.9, 12]))


@pytest.mark.parametrize("function", [cj.npmle, cj.kde, cj.median, cj.describe, cj.aoristic, cj.midpoint_estimate])
def test_an_effort_that_differs_between_rows_is_refused(function):
    watched = cj.Sample([0, 6], width=12, unit="hours", covariates={"site": ["a", "b"]})
    data = cj.Sample([1, 7, 8], unit="hours", covariates={"site": ["a", "b", "b"]}, effort=watched)
    with pytest.raises(DataError, match="effort differs between rows"):
        function(data)


def test_copies_inside_a_cluster_add_no_information():
    values = np.random.default_rng(1).vonmises(1, 2, 40)
    once = cj.Sample(values, unit="radians", clusters=np.arange(40))
    copied = cj.Sample(values.repeat(9), unit="radians", clusters=np.arange(40).repeat(9))
    assert cj.median_details(copied).conf_int() == pytest.approx(cj.median_details(once).conf_int())
    bands = [cj.npmle(one).bootstrap(lambda e: e.cdf(2.0), replicates=60) for one in (once, copied)]
    assert bands[0] == pytest.approx(bands[1])
    assert cj.kde(copied).bandwidth == pytest.approx(cj.kde(once).bandwidth, rel=0.05)
    assert cj.kde(copied).bandwidth > 1.5 * cj.kde(cj.Sample(values.repeat(9), unit="radians")).bandwidth

    x = np.linspace(0, 1, 40)
    widths = [cj.kernel_regression(y, at).bandwidth for y, at in ((once, x), (copied, x.repeat(9)))]
    assert widths[0] == pytest.approx(widths[1])


def test_bins_as_clusters_add_nothing_to_poisson_counts():
    start = np.tile(np.arange(12) * 2, 20)
    counts = np.random.default_rng(2).poisson(30 * np.exp(np.cos(start * np.pi / 12)))
    plain, clustered = (
        cj.Sample(start, width=2, weights=counts, unit="hours", effort=np.ones(240), clusters=labels)
        for labels in (None, np.arange(240))
    )
    assert cj.kde(clustered).bandwidth == pytest.approx(cj.kde(plain).bandwidth, rel=0.1)
    spans = [np.ptp(cj.npmle(one).bootstrap(lambda e: e.cdf(6), replicates=99)) for one in (plain, clustered)]
    assert spans[1] == pytest.approx(spans[0], rel=0.4)


def test_one_cluster_has_no_interval():
    with pytest.raises(DataError, match="one cluster"):
        cj.median_details(cj.Sample([1, 2, 3], unit="hours", clusters=["a"] * 3)).conf_int()
