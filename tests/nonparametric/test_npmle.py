import pickle
import tracemalloc

import numpy as np
import pytest
from oracles import TAU, apart, censored, radians, von_mises
from scipy import optimize, stats

import circjax as cj


def test_the_papers_examples():
    data = radians([0.2, 0.4, 0.6, 0.1, 0.3], [0, 0, 0, 0.4, 0.4])
    side = (5 - np.sqrt(5)) / 10
    for estimate in (cj.npmle(data, "neither"), cj.self_consistent(data, "neither")):
        np.testing.assert_allclose(estimate.mass, [side, 1 / np.sqrt(5), side], atol=1e-8)
    data = cj.Sample([1, 2, 3, 3.8], [1, 2, 4, 5], unit="radians")
    best, consistent = cj.npmle(data, "neither"), cj.self_consistent(data, "neither")
    np.testing.assert_allclose(best.support, [[1, 1], [2, 2], [3.8, 4]])
    np.testing.assert_allclose(best.mass, [0.25, 0.25, 0.5])
    np.testing.assert_allclose([consistent.support[:, 0], consistent.mass], [[1, 2, 3.5, 4.4], [0.25] * 4])
    assert 0 < best.loglik - consistent.loglik <= consistent.gap


def test_arc_ends_on_exact_values():
    data = cj.Sample([2, 3, 1], [2, 3, 3], weights=[1, 5, 5], unit="hours")
    assert cj.npmle(data, "right").mass[0] == pytest.approx(1 / 6)
    assert cj.npmle(data, "left").mass[0] == pytest.approx(6 / 11)


def test_arcs_that_all_overlap():
    estimate = cj.npmle(cj.Sample([60, 61], [160, 200], unit="degrees"))
    assert (estimate.support.tolist(), estimate.mass.tolist()) == ([[61, 160]], [1])


def test_a_window_that_cuts_an_arc():
    with pytest.warns(cj.FitWarning, match="certified"):
        estimate = cj.npmle(cj.Sample([0, 20, 20], [10, 20, 20], window=([0, 0, 5], [360, 360, 30]), unit="degrees"))
    assert estimate.support.tolist() == [[0, 5], [20, 20]]
    assert np.exp(estimate.loglik) == pytest.approx(0.25)
    assert np.isnan(estimate.gap)


def test_windows_that_leave_no_unique_maximum():
    with pytest.warns(cj.FitWarning, match="without a unique"):
        cj.npmle(cj.Sample([1, 2, 13, 14], window=([0, 0, 12, 12], [6, 6, 18, 18]), unit="hours"))


def coverage(start, width, closed):
    """How often each row covers each whole and half hour, by direct counting."""
    reach = (np.arange(48) / 2 - start[:, None]) % 24
    turns, rest = np.divmod(width[:, None], 24)
    inside = (reach > 0) & (reach < rest)
    ends = (reach == 0) & (closed in ("left", "both")) | (reach == rest) & (closed in ("right", "both"))
    return turns + (inside | ends & (rest > 0) | (width[:, None] == 0) & (reach == 0))


@pytest.mark.parametrize("closed", ["left", "right", "both", "neither"])
@pytest.mark.parametrize("seed", range(8))
def test_against_a_general_solver(seed, closed):
    rng = np.random.default_rng(seed)
    start, width, weights = (
        rng.integers(0, 24, 14),
        rng.choice([0, 1, 2, 5, 9, 20, 24, 31], 14),
        rng.uniform(0.5, 3, 14),
    )
    matrix, window = coverage(start, width, closed), None
    if seed % 2:
        matrix, window = matrix * coverage(np.array([18]), np.array([15]), "left"), (18, 9)
    keep = matrix.any(axis=1)
    start, width, weights, matrix = start[keep], width[keep], weights[keep], matrix[keep]
    found = optimize.minimize(
        lambda p: (
            weights.sum() * p.sum() - weights @ np.log(matrix @ p),
            weights.sum() - (weights / (matrix @ p)) @ matrix,
        ),
        np.full(48, 1 / 48),
        jac=True,
        bounds=[(1e-12, None)] * 48,
        options={"ftol": 1e-15, "gtol": 1e-10},
    )
    if (
        window
        and not (coverage(start, width, "left") * coverage(np.array([18]), np.array([15]), "left")).any(axis=1).all()
    ):
        with pytest.raises(cj.DataError, match="outside its window"):
            cj.Sample(start, width=width, unit="hours", window=window)
        return
    estimate = cj.npmle(cj.Sample(start, width=width, weights=weights, unit="hours", window=window), closed)
    assert estimate.loglik == pytest.approx(weights.sum() - found.fun, abs=1e-6)
    assert estimate.gap < 1e-6


def test_differing_windows_against_a_general_solver():
    rng = np.random.default_rng(0)
    opens = rng.integers(0, 24, 60)
    start, width = (opens + rng.integers(0, 16, 60)) % 24, rng.choice([0, 2, 6], 60)
    windows = coverage(opens, np.full(60, 16), "left")
    matrix = coverage(start, width, "left") * windows

    def loss(z):
        p = np.exp(z)
        return np.log(windows @ p / (matrix @ p)).sum(), p * (1 / (windows @ p) @ windows - 1 / (matrix @ p) @ matrix)

    with pytest.warns(cj.FitWarning, match="a stationary point"):
        estimate = cj.npmle(cj.Sample(start, width=width, unit="hours", window=(opens, (opens + 16) % 24)))
    assert estimate.loglik == pytest.approx(-optimize.minimize(loss, np.zeros(48), jac=True).fun, abs=1e-3)


def test_right_censoring_gives_kaplan_meier():
    rng = np.random.default_rng(0)
    time, lost = rng.uniform(0, 20, 80), rng.random(80) < 0.4
    estimate = cj.npmle(cj.Sample(time, np.where(lost, 23, time), unit="hours"), "right")
    at = np.sort(time[~lost])
    np.testing.assert_allclose(
        estimate.cdf(at), stats.ecdf(stats.CensoredData.right_censored(time, lost)).cdf.evaluate(at), atol=1e-7
    )


def test_arcs_that_do_not_wrap_give_turnbulls_estimate():
    from surpyval import Turnbull

    rng = np.random.default_rng(0)
    start = rng.integers(1, 16, 150).astype(float)
    end = start + rng.integers(1, 6, 150)
    estimate = cj.npmle(cj.Sample(start, end, unit="hours"), "right", tolerance=1e-10)
    peer = Turnbull.fit(xl=start, xr=end, turnbull_estimator="Kaplan-Meier", tol=1e-13, max_iter=100_000)
    at = np.unique(end)
    np.testing.assert_allclose(estimate.cdf(at), peer.ff(at), atol=1e-6)


def test_rotation_unit_and_summaries():
    start, width = censored(1000)
    plain = cj.npmle(radians(start, width))
    turned = cj.npmle(cj.Sample(np.degrees(start[::-1] + 4) % 360, width=np.degrees(width[::-1]), unit="degrees"))
    assert plain.gap < 1e-4
    assert turned.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert apart(np.radians(turned.mean), plain.mean + 4) < 1e-6
    assert turned.cdf(np.degrees(6), origin=np.degrees(4.5)) == pytest.approx(plain.cdf(2, origin=0.5), abs=1e-6)
    assert (plain.mean, plain.kappa) == pytest.approx((2, 1.5), abs=0.2)
    assert (plain.bin_mass([5, 1, 5]).sum(), plain.cdf(TAU + 1, origin=1)) == pytest.approx((1, 1))


def test_the_gap_bounds_the_distance_to_the_maximum():
    data = radians(censored(300)[0], 1.5)
    rough = cj.npmle(data, tolerance=30)
    assert 1e-3 < cj.npmle(data).loglik - rough.loglik <= rough.gap <= 30


def test_calms_and_bootstrap_bands():
    value = np.append(np.random.default_rng(0).uniform(0, 24, 150), np.full(50, np.nan))
    estimate = cj.npmle(cj.Sample(value, unit="hours", calm=np.isnan(value)))
    assert (estimate.calm, estimate.mass.sum()) == pytest.approx((0.25, 0.75))
    low, high = estimate.bootstrap(lambda e: e.cdf(12), replicates=300)
    share = estimate.cdf(12)
    assert (low, high) == pytest.approx(share + np.array([-1.96, 1.96]) * np.sqrt(share * (1 - share) / 200), abs=0.02)


def test_memory_is_proportional_to_the_rows():
    rng = np.random.default_rng(0)
    data = radians(rng.uniform(0, TAU, 30_000), rng.uniform(0, 3, 30_000) * (rng.random(30_000) < 0.5))
    tracemalloc.start()
    estimate = cj.npmle(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(estimate.mass) > 10_000
    assert peak < 1500 * len(data)


def test_aoristic():
    data = cj.Sample([23, 5, 3], width=[2.5, 0, 30], weights=[1, 2, 24], unit="hours")
    expected = np.ones(24)
    expected[[23, 0, 1, 5]] += [0.4, 0.4, 0.2, 2]
    np.testing.assert_allclose(cj.aoristic(data), expected)


def test_kde_of_exact_values_is_the_ordinary_one():
    x, at = censored(40, arc=0)[0], np.linspace(0, 6, 25)
    np.testing.assert_allclose(cj.kde(radians(x), 0.2)(at), von_mises(at[:, None], x, 25).mean(axis=1), atol=1e-12)


@pytest.mark.parametrize("kappa", [2.0, 400.0])
def test_the_chosen_bandwidth_is_nearly_the_best_wherever_zero_is(kappa):
    start, width = censored(600, kappa=kappa, arc=1.5 / np.sqrt(kappa))
    at = np.linspace(0, TAU, 2000)
    chosen = cj.kde(radians(start, width))
    np.testing.assert_allclose(cj.kde(radians(start + 2.5, width))(at + 2.5), chosen(at), atol=1e-5)
    errors = [
        np.mean((cj.kde(radians(start, width), chosen.bandwidth * f)(at) - von_mises(at, 2, kappa)) ** 2)
        for f in (0.33, 1, 3)
    ]
    assert errors[1] == min(errors)


def test_describe():
    x = censored(50, arc=0)[0]
    found = cj.describe(cj.Sample(np.degrees(x), unit="degrees"))
    assert (found.mean, found.std, found.variance) == pytest.approx(
        (np.degrees(stats.circmean(x)), np.degrees(stats.circstd(x)), stats.circvar(x))
    )
    assert found.kurtosis == pytest.approx(np.cos(2 * (x - stats.circmean(x))).mean())
    assert "exact values" in found.summary()
    assert "NPMLE" in cj.describe(radians(*censored())).summary()
    assert np.isnan(cj.describe(cj.Sample([0, 90, 180, 270], unit="degrees")).mean)


def test_kde_stays_level_up_to_the_edges_of_a_window():
    density = cj.kde(cj.Sample(np.arange(18, 30) % 24, width=1, window=(18, 6), unit="hours"), 1.5)
    np.testing.assert_allclose(density([18, 0, 5.9, 12]), [1 / np.pi] * 3 + [0])


def test_a_pickled_estimate_bootstraps_its_mean_across_zero():
    values = np.degrees(np.random.default_rng(0).vonmises(0, 5, 40))
    at_zero, opposite = (cj.npmle(cj.Sample((values + turn) % 360, unit="degrees")) for turn in (0, 180))
    low, high = pickle.loads(pickle.dumps(at_zero)).bootstrap(lambda estimate: estimate.mean)
    assert high < 20 < 340 < low
    plain = opposite.bootstrap(lambda estimate: estimate.mean, direction=False)
    assert (low - 180, high + 180) == pytest.approx(plain)
