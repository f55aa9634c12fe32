"""The distribution function, weights, density, bandwidth and regression, on simulated data."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import circjax as cj
from circjax import observed_range as orng
from circjax.errors import RowError
from circjax.observed_range.boxes import read_boxes
from circjax.observed_range.cells import lay_out
from circjax.observed_range.cross_validation import Score


def simulate(n, dimension, seed=0, messy=False):
    """Intervals around normal values. Messy ones include exact values, ties and infinite ends."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, dimension)).cumsum(axis=1)
    lower, upper = x - rng.uniform(0, 1.5, x.shape), x + rng.uniform(0, 1.5, x.shape)
    if messy:
        kind = rng.integers(6, size=x.shape)
        lower = np.select([kind == 0, kind == 1, kind == 3], [x, -np.inf, np.floor(lower)], lower)
        upper = np.select([kind == 0, kind == 2, kind == 3], [x, np.inf, np.ceil(upper)], upper)
    return lower, upper


def mesh(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def counted(lower, upper, point):
    below = above = 0
    for low, high in zip(lower, upper, strict=True):
        below += all(high <= point)
        above += any((low > point) | ((low == point) & (low < high)))
    return orng.proportion(below, above, len(lower) - below - above)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_cdf_matches_counting_row_by_row(dimension):
    lower, upper = simulate(15, dimension, messy=True)
    points = np.vstack([lower, upper, simulate(10, dimension, seed=1)[0]])
    expected = [counted(lower, upper, point) for point in points]
    np.testing.assert_allclose(orng.cdf(lower, upper, at=points), expected, atol=1e-15)


def test_an_interval_is_open_below_and_closed_above():
    assert orng.cdf([1], [2], at=[-np.inf, 1, 1.5, 2, np.inf]).tolist() == [0, 0, 0.5, 1, 1]


def test_cdf_is_monotone_and_has_the_right_margins():
    lower, upper = simulate(30, 2, messy=True)
    axis = np.append(np.linspace(-5, 5, 60), np.inf)
    values = orng.cdf(lower, upper, at=mesh([axis, axis]))
    assert min(np.diff(values, axis=0).min(), np.diff(values, axis=1).min()) >= 0
    np.testing.assert_allclose(values[:, -1], orng.cdf(lower[:, 0], upper[:, 0], at=axis))


def test_censoring_mechanism_has_the_margins_of_its_parts():
    lower, upper = (ends[:, 0] for ends in simulate(40, 1, messy=True))
    points = [[0.3, np.inf, np.inf], [np.inf, -0.5, 1.0], [np.inf, -np.inf, np.inf]]
    expected = [orng.cdf(lower, upper, at=0.3), np.mean((lower <= -0.5) & (upper <= 1)), np.isinf(lower).mean()]
    np.testing.assert_allclose(orng.censoring_mechanism(lower, upper, at=points), expected)


@pytest.mark.parametrize("dimension", [1, 2])
def test_exact_data_give_the_ordinary_estimators(dimension):
    x, at = simulate(25, dimension)[0].round(1), simulate(9, dimension, seed=1)[0]
    y, h = np.sin(x).sum(axis=1), [0.4, 0.7][:dimension]
    kernels = stats.norm.pdf(at[:, None], x, h).prod(axis=2)
    np.testing.assert_allclose(orng.cdf(x, at=x), (x <= x[:, None]).all(axis=2).mean(axis=1))
    density = orng.density(x, at=at, bandwidth=h)
    np.testing.assert_allclose(density.values, kernels.mean(axis=1), rtol=1e-11)
    fitted = orng.regression(x, y, at=at, bandwidth=h)
    np.testing.assert_allclose(fitted.values, kernels @ y / kernels.sum(axis=1), rtol=1e-11)
    assert density.negative_mass == fitted.negative_mass == 0


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_weights_are_the_masses_of_the_cells(dimension):
    lower, upper = simulate(12, dimension, messy=True)
    cells = orng.cell_weights(lower, upper)
    edges = [np.r_[-np.inf, axis[:-1], np.inf] for axis in cells.grid]
    expected = orng.cdf(lower, upper, at=mesh(edges))
    for m in range(dimension):
        expected = np.diff(expected, axis=m)
    np.testing.assert_allclose(cells.weights, expected, atol=1e-13)
    assert cells.weights.sum() == pytest.approx(1, abs=1e-12)
    assert cells.negative_mass == pytest.approx(-expected.clip(max=0).sum(), abs=1e-11)
    assert (cells.negative_mass > 0) == (dimension > 1)


def test_mass_beyond_the_finite_ends_goes_to_the_outermost():
    cells = orng.cell_weights([-np.inf, 2, 3], [1, 2, np.inf])
    assert cells.grid[0].tolist() == [1, 2, 3]
    np.testing.assert_allclose(cells.weights, 1 / 3)


@pytest.mark.parametrize("grid", [7, [[-1, 0, 2], [-2.5, 0.1, 0.7, 3]]])
def test_a_coarse_grid_pools_weights_at_the_nearest_node(grid):
    data = simulate(20, 2, messy=True)
    fine, coarse = orng.cell_weights(*data), orng.cell_weights(*data, grid=grid)
    nearest = [abs(a[:, None] - b).argmin(axis=1) for a, b in zip(fine.grid, coarse.grid, strict=True)]
    expected = np.zeros(coarse.weights.shape)
    np.add.at(expected, np.ix_(*nearest), fine.weights)
    np.testing.assert_allclose(coarse.weights, expected, atol=1e-13)


def test_a_huge_grid_is_refused_and_the_remedy_works():
    lower, upper = simulate(2000, 4)
    with pytest.raises(cj.DataError, match=r"limit is 20,000,000.*grid=66"):
        orng.density(lower, upper, at=np.zeros(4))
    assert orng.density(lower, upper, at=np.zeros(4), grid=12, bandwidth=1).values > 0
    assert orng.cdf(lower, upper, at=upper[:200]).shape == (200,)
    with pytest.raises(cj.DataError, match=r"limit is .*coarser grid"):
        orng.bandwidth(*simulate(20_000, 1))


def signed_density(lower, upper, at, h, grid=None):
    cells = orng.cell_weights(lower, upper, grid=grid)
    nodes = mesh(cells.grid).reshape(-1, len(h))
    return stats.norm.pdf(at[..., None, :], nodes, h).prod(axis=-1) @ cells.weights.ravel()


def test_density_is_the_signed_sum_but_never_negative():
    data, at, h = simulate(30, 2), mesh([np.linspace(-4, 4, 15)] * 2), [0.15, 0.2]
    expected, result = signed_density(*data, at, h), orng.density(*data, at=at, bandwidth=h)
    assert expected.min() < -1e-4
    np.testing.assert_allclose(result.values, expected.clip(0), atol=1e-14)
    assert result.adjusted[expected < -1e-12].all() and not result.adjusted[expected > 1e-12].any()


def test_density_integrates_to_one_with_infinite_ends():
    lower, upper = (ends[:, 0] for ends in simulate(60, 1, messy=True))
    at = np.linspace(-30, 30, 6001)
    assert np.trapezoid(orng.density(lower, upper, at=at).values, at) == pytest.approx(1, abs=1e-9)


def test_regression_is_the_conditional_mean_of_the_signed_density():
    lower, upper = simulate(20, 2)
    at, y = np.array([-0.5, 0.4]), np.linspace(-12, 12, 121)
    joint = signed_density(lower, upper, mesh([at, y]), [0.5, 0.6])
    result = orng.regression(lower[:, 0], lower[:, 1], x_upper=upper[:, 0], y_upper=upper[:, 1], at=at, bandwidth=0.5)
    np.testing.assert_allclose(result.values, joint @ y / joint.sum(axis=1), rtol=1e-9)


def test_regression_survives_vanishing_denominators():
    lower, upper = simulate(20, 3)
    at = mesh([np.r_[-1e4, np.linspace(-3, 3, 20), 1e4]] * 2)
    assert signed_density(lower[:, :2], upper[:, :2], at, [0.05, 0.05]).min() < 0
    result = orng.regression(
        lower[:, :2], lower[:, 2], x_upper=upper[:, :2], y_upper=upper[:, 2], at=at, bandwidth=0.05
    )
    assert result.adjusted.any() and result.negative_mass > 0
    assert ((result.values >= lower[:, 2].min()) & (result.values <= upper[:, 2].max())).all()
    assert orng.regression([0, 1, 2], [5, 9, 7], at=[-1e4, 1e4], bandwidth=0.1).values == pytest.approx([5, 7])


@pytest.mark.parametrize(("dimension", "messy", "seed"), list(itertools.product([1, 2], [False, True], range(3))))
def test_score_matches_refitting_without_each_row(dimension, messy, seed):
    lower, upper = (np.vstack([ends, ends[:1]]) for ends in simulate(8, dimension, seed, messy))
    h, boxes = np.array([0.6, 0.9][:dimension]), read_boxes(lower, upper)
    axes = orng.cell_weights(lower, upper).grid
    first, last = [axis[0] for axis in axes], [axis[-1] for axis in axes]
    middles = (lower.clip(first, last) + upper.clip(first, last)) / 2
    left_out = [signed_density(np.delete(lower, n, 0), np.delete(upper, n, 0), middles[n], h) for n in range(9)]
    squares = signed_density(lower, upper, mesh([np.arange(-12, 12, 0.4)] * dimension), h) ** 2
    expected = squares.sum() * 0.4**dimension - 2 * np.mean(left_out)
    assert Score(boxes, lay_out(boxes, None))(h) == pytest.approx(expected, abs=1e-9)


def test_bandwidth_of_exact_data_is_least_squares_cross_validation():
    x = simulate(60, 1)[0][:, 0]
    gaps = x[:, None] - x

    def score(h):
        return stats.norm.pdf(gaps, 0, h * 2**0.5).mean() - 2 * stats.norm.pdf(gaps[gaps != 0], 0, h).mean()

    expected = optimize.brute(lambda h: score(h[0]), [(0.02, 3)], Ns=100)[0]
    assert orng.bandwidth(x) == pytest.approx(expected, rel=3e-3)


def test_bandwidth_follows_each_coordinates_unit():
    lower, upper = simulate(30, 2, messy=True)
    scale = np.array([1e-4, 1e3])
    rescaled = orng.bandwidth(lower * scale + 5, upper * scale + 5)
    np.testing.assert_allclose(rescaled, orng.bandwidth(lower, upper) * scale, rtol=1e-6)


def test_bandwidth_is_the_reference_rule_when_ties_leave_no_minimum():
    with pytest.warns(cj.FitWarning, match="tied values"):
        found = orng.bandwidth([1, 2, 3] * 30)
    assert found == pytest.approx(np.std([1, 2, 3]) * 90 ** (-1 / 5), rel=0.01)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: orng.cdf([1, 5], [2, 4], at=0), RowError, "Row 1 .*lower is above upper"),
        (lambda: orng.cdf([1, 2], [None, 4], at=0), RowError, "Row 0 .*upper is missing"),
        (lambda: orng.cdf([1, np.inf], at=0), RowError, "Row 1 .*infinite"),
        (lambda: orng.cdf([], at=0), cj.DataError, "lower has shape"),
        (lambda: orng.cdf([1, 2], [3], at=0), cj.DataError, "upper has shape"),
        (lambda: orng.cdf([[1, 2]], at=[1, 2, 3]), cj.DataError, "at has shape"),
        (lambda: orng.cdf([1], at=[0, np.nan]), cj.DataError, r"at\[1\] is nan"),
        (lambda: orng.cell_weights([-np.inf], [np.inf]), cj.DataError, "no finite end"),
        (lambda: orng.cell_weights([1, 2], grid=[2, 1]), cj.DataError, "increasing"),
        (lambda: orng.cell_weights([[1, 2]], grid=1), cj.DataError, "grid must be"),
        (lambda: orng.density([1, 2], at=0, bandwidth=0), cj.DataError, "bandwidth is 0"),
        (lambda: orng.density([1, 2], at=0, bandwidth=[1, 1]), cj.DataError, "bandwidth has shape"),
        (lambda: orng.bandwidth([1]), cj.DataError, "two or more rows"),
        (lambda: orng.bandwidth([1, 1]), cj.DataError, "no scale"),
        (lambda: orng.regression([1, 2], [1], at=0), cj.DataError, "y has shape"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
