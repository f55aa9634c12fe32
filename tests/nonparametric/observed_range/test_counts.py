"""Multinomials and contingency tables, against sums over every completion."""

import itertools

import mpmath
import numpy as np
import pytest
from scipy import optimize, special, stats

import circjax as cj
from circjax.observed_range import completions, contingency, multinomial, proportion
from circjax.observed_range.log_series import multiply


def brute_loglik(counts, undecided):
    """The log-likelihood as a function of p, from every way of assigning the undecided trials."""
    groups = undecided if isinstance(undecided, dict) else {tuple(range(len(counts))): undecided}
    choices = [itertools.combinations_with_replacement(group, u) for group, u in groups.items()]
    extras = [np.bincount(np.array(sum(pick, ()), int), minlength=len(counts)) for pick in itertools.product(*choices)]
    tables = np.unique(extras, axis=0) + counts
    scale = special.gammaln(tables[0].sum() + 1) - special.gammaln(tables + 1).sum(axis=1)
    return lambda p: np.log(np.exp(scale + special.xlogy(tables, p).sum(axis=1)).sum())


def brute_maximum(loglik, *sizes):
    """Maximise over one probability vector of each size."""

    def unpack(roots):
        return [part**2 / (part**2).sum() for part in np.split(roots, np.cumsum(sizes)[:-1])]

    best = optimize.minimize(lambda roots: -loglik(*unpack(roots)), np.ones(sum(sizes)), tol=1e-9)
    return unpack(best.x), -best.fun


@pytest.mark.parametrize(
    ("counts", "undecided"),
    [
        ([3, 5], 2),
        ([3, 5, 9], 0),
        ([3, 5, 9], 4),
        ([1, 0, 7, 2], 6),
        ([1, 2, 3], 20),
        ([3, 5, 9], {(0, 1): 4, (1, 2): 3}),
        ([2, 0, 4], {(0, 1): 2, (1, 2): 3}),
        ([3, 1, 2, 6, 2], {(0, 1): 4, (2, 3): 2}),
        ([3, 1, 2, 6], {(0, 1): 2, (2, 3): 2, (1, 2): 1, (0, 1, 2, 3): 2}),
    ],
)
def test_exact_maximum_matches_brute_force(counts, undecided):
    loglik, result = brute_loglik(counts, undecided), multinomial(counts, undecided)
    (p,), best = brute_maximum(loglik, len(counts))
    assert result.loglik == pytest.approx(loglik(result.probabilities), abs=1e-11)
    assert result.loglik >= best - 1e-11
    np.testing.assert_allclose(result.probabilities, p, atol=1e-5)


def test_a_search_that_does_not_settle_is_refused_with_a_remedy_that_works(monkeypatch):
    monkeypatch.setattr("circjax.observed_range.groups._MAX_SWEEPS", 1)
    given = [3, 5, 9], {(0, 1): 4, (1, 2): 3}
    with pytest.raises(cj.DataError, match="method='normalised'"):
        multinomial(*given)
    assert multinomial(*given, method="normalised").probabilities.sum() == pytest.approx(1)


def test_a_category_that_can_explain_every_trial_takes_all_the_probability():
    result = multinomial([0, 5, 0], {(0, 1): 4, (1, 2): 3})
    assert result.probabilities.tolist() == [0, 1, 0]
    assert result.loglik == pytest.approx(0, abs=1e-13)


def test_products_keep_their_far_tails():
    first, second = stats.poisson.logpmf(np.arange(1500), 30), stats.poisson.logpmf(np.arange(1500), 900)
    np.testing.assert_allclose(multiply(first, second, 1499), stats.poisson.logpmf(np.arange(1500), 930), atol=1e-9)


def test_the_maximum_is_found_where_the_likelihood_rounds_to_one():
    counts, undecided = (2, 5, 11), 110
    result = multinomial(counts, undecided)
    trials = sum(counts) + undecided
    with mpmath.workdps(40):
        factorial = [mpmath.factorial(k) for k in range(trials + 1)]

        def miss(p):
            a, b, c = ([mpmath.mpf(x) ** k / factorial[k] for k in range(trials + 1)] for x in p)
            tables = ((i, j, trials - i - j) for i in range(trials + 1) for j in range(trials + 1 - i))
            return factorial[-1] * sum(a[i] * b[j] * c[k] for i, j, k in tables if i < 2 or j < 5 or k < 11)

        least = miss(result.probabilities)
        assert least < 1e-12 and -result.loglik == pytest.approx(float(least), rel=1e-10, abs=0)
        for step in itertools.permutations([1e-6, -1e-6, 0]):
            assert miss(result.probabilities + step) > least


def test_large_counts_agree_with_the_closed_form():
    result = contingency([[3000, 3000], [5000, 5000]], [4000, 4000], seed=0, replicates=1)
    np.testing.assert_allclose(result.null_probabilities[0], proportion(3000, 5000, 4000), rtol=1e-9)
    assert result.p_value == 1


def test_descent_takes_over_when_the_root_finder_fails(monkeypatch):
    expected = multinomial([3, 5, 9], 30).probabilities
    monkeypatch.setattr(completions, "root", lambda f, x, tol: optimize.OptimizeResult(x=x, fun=np.ones(1)))
    np.testing.assert_allclose(multinomial([3, 5, 9], 30).probabilities, expected, atol=1e-7)


def test_normalised_method_scales_the_separate_maxima():
    separate = proportion([3, 5, 9], [17, 12, 12], [4, 7, 3])
    result = multinomial([3, 5, 9], {(0, 1): 4, (1, 2): 3}, method="normalised")
    np.testing.assert_allclose(result.probabilities, separate / separate.sum())
    np.testing.assert_allclose(result.observation_probabilities * result.probabilities * 24, [3, 5, 9])


def test_nothing_decided_gives_equal_probabilities():
    for method in ("exact", "normalised"):
        np.testing.assert_allclose(multinomial([0, 0, 0], 5, method=method).probabilities, 1 / 3)


def seen_loglik(counts, undecided, p, q):
    return stats.multinomial.logpmf([*counts, undecided], sum(counts) + undecided, [*(p * q), p @ (1 - q)])


@pytest.mark.parametrize(
    ("counts", "q"),
    [([3, 5, 9], [0.3, 0.9, 0.6]), ([3, 0, 9], [0.9, 0.2, 1]), ([3, 0, 9], [0.5, 0.4, 0.6]), ([4, 0], [0.5, 0.9])],
)
def test_known_observation_probabilities(counts, q):
    (p,), best = brute_maximum(lambda p: seen_loglik(counts, 6, p, np.array(q)), len(counts))
    result = multinomial(counts, 6, observation_probabilities=q)
    np.testing.assert_allclose(result.probabilities, p, atol=1e-5)
    assert result.loglik == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("known", [0.8, 0.3])
def test_partly_known_observation_probabilities(known):
    (p, q), best = brute_maximum(lambda p, q: seen_loglik([3, 5], 4, p, np.array([q[0], known])), 2, 2)
    result = multinomial([3, 5], 4, observation_probabilities=[None, known])
    np.testing.assert_allclose(result.probabilities, p, atol=1e-5)
    np.testing.assert_allclose(result.observation_probabilities, [q[0], known], atol=1e-5)
    assert result.loglik == pytest.approx(best, abs=1e-9)


def test_unidentified_probabilities_warn():
    with pytest.warns(cj.FitWarning, match="taken as equal"):
        result = multinomial([2, 6, 4], 8, observation_probabilities=[None, None, 1])
    np.testing.assert_allclose(result.probabilities, [0.2, 0.6, 0.2])
    with pytest.warns(cj.FitWarning, match="never seen"):
        multinomial([5, 0, 0], 5, observation_probabilities=[1, 0.1, 0.1])


@pytest.mark.parametrize(
    ("counts", "undecided"),
    [([[7, 2], [3, 6]], [0, 4]), ([[7, 2], [3, 6]], [3, 4]), ([[5, 0, 2], [1, 4, 2], [2, 3, 6]], [2, 3, 0])],
)
def test_fixed_columns_match_brute_force(counts, undecided):
    result = contingency(counts, undecided, seed=0, replicates=1)
    logliks = [brute_loglik(column, u) for column, u in zip(np.transpose(counts), undecided, strict=True)]
    separate = [brute_maximum(loglik, len(counts)) for loglik in logliks]
    (common,), null = brute_maximum(lambda p: sum(loglik(p) for loglik in logliks), len(counts))
    np.testing.assert_allclose(result.probabilities.T, [p for (p,), _ in separate], atol=1e-5)
    np.testing.assert_allclose(result.null_probabilities.T, [common] * len(undecided), atol=1e-5)
    assert result.statistic == pytest.approx(2 * (sum(best for _, best in separate) - null), abs=1e-8)


@pytest.mark.parametrize("counts", [[[7, 2], [3, 6]], [[4, 0], [0, 5]], [[5, 1, 2], [1, 4, 0]], [[3, 4], [0, 0]]])
def test_fixed_total_matches_brute_force(counts):
    result, loglik = contingency(counts, 5, seed=0, replicates=1), brute_loglik(np.ravel(counts), 5)
    (p,), best = brute_maximum(loglik, np.size(counts))
    margins, null = brute_maximum(lambda r, s: loglik(np.outer(r, s).ravel()), *np.shape(counts))
    np.testing.assert_allclose(result.probabilities.ravel(), p, atol=1e-5)
    np.testing.assert_allclose(result.null_probabilities, np.outer(*margins), atol=1e-5)
    assert (result.loglik, result.null_loglik) == pytest.approx((best, null), abs=1e-8)


@pytest.mark.parametrize("undecided", [0, [0, 0]])
def test_a_complete_table_gives_the_g_statistic_and_its_exact_p_value(undecided):
    def g(k):
        table = [[k, 9 - k], [10 - k, 1 + k]]
        return stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic

    result = contingency([[7, 2], [3, 8]], undecided, seed=0, replicates=50_000)
    exact = sum(stats.hypergeom.pmf(k, 20, 9, 10) for k in range(10) if g(k) >= g(7) - 1e-9)
    assert result.statistic == pytest.approx(g(7))
    assert result.p_value == pytest.approx(exact, abs=4 * np.sqrt(exact / 50_000))


def test_table_probabilities():
    result = contingency([[3, 1], [1, 1]], [0, 1], seed=0, replicates=1)
    second = stats.multinomial.pmf([0, 1, 2], 3, [1 / 3] * 3)
    for null, p in ((False, 0.75), (True, result.null_probabilities[0, 0])):
        expected = stats.binom.pmf(2, 4, p) * second
        assert result.table_probability([[2, 0], [2, 1]], [0, 2], null=null) == pytest.approx(expected)
    result = contingency([[1, 1], [0, 1]], 1, seed=0, replicates=1)
    tables = [cells for cells in itertools.product(range(5), repeat=4) if sum(cells) <= 4]
    total = sum(result.table_probability(np.reshape(cells, (2, 2)), 4 - sum(cells)) for cells in tables)
    assert total == pytest.approx(1)
    with pytest.raises(cj.DataError, match="same size"):
        result.table_probability([[1, 1], [1, 1]], 1)


def simulated_p_values(design, first_row, runs):
    """Tables of 60 trials, with 30% of those that can be censored left undecided."""
    rng, cells = np.random.default_rng(0), np.array([first_row, 1 - np.array(first_row)])
    for seed in range(runs):
        totals = rng.multinomial(60, [0.5, 0.5]) if design == 3 else [30, 30]
        full = rng.multinomial(totals, cells.T).T
        seen = rng.binomial(full, [1, 0.7] if design == 1 else 0.7)
        yield contingency(seen, (full - seen).sum(axis=None if design == 3 else 0), seed=seed, replicates=19).p_value


@pytest.mark.parametrize("design", [1, 2, 3])
def test_level_and_power(design):
    runs, level = 100, 0.25
    rejections = sum(p <= level for p in simulated_p_values(design, [0.4, 0.4], runs))
    # Ties among so few possible tables make any exact test conservative, but not by half.
    assert stats.binom.ppf(0.005, runs, level / 2) <= rejections <= stats.binom.ppf(0.995, runs, level)
    assert np.mean([p <= 0.05 for p in simulated_p_values(design, [0.15, 0.85], 10)]) >= 0.8


def test_the_seed_fixes_the_p_value():
    p_values = [contingency([[7, 4], [4, 6]], [2, 3], seed=seed).p_value for seed in (0, 0, 1, 2)]
    assert p_values[0] == p_values[1] and len(set(p_values)) > 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: multinomial([1, 2.5]), r"counts\[1\] is 2.5"),
        (lambda: multinomial([0, 0]), "at least one trial"),
        (lambda: multinomial([1, 2], [1, 1]), "one number"),
        (lambda: multinomial([1, 2], {(1, 2): 1}), "not a group"),
        (lambda: multinomial([1, 2], method="normalized"), "Did you mean 'normalised'"),
        (lambda: multinomial([1, 2], 1, observation_probabilities=[1, 1]), "all 1"),
        (lambda: multinomial([1, 2], 1, observation_probabilities=[0, 1]), "was seen"),
        (lambda: multinomial([1, 2], 1, observation_probabilities=[2, 1]), "from 0 to 1"),
        (lambda: multinomial([1, 2, 3], {(0, 1): 1}, observation_probabilities=[0.5] * 3), "one number"),
        (lambda: multinomial([1, 2, 3], 10**5), "limit is 30,000.*normalised"),
        (lambda: multinomial([1, 2, 3], {(0, 1): 2000, (1, 2): 2000}), "limits are.*normalised"),
        (lambda: contingency([[1, 2]], seed=0), "two or more rows"),
        (lambda: contingency([[1, 2], [3, 4]], [1, 2, 3], seed=0), "undecided has shape"),
        (lambda: contingency([[1, 0], [3, 0]], [1, 0], seed=0), "Column 1"),
        (lambda: contingency([[1, 2], [3, 4]], seed=0, replicates=0), "replicates is 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cj.DataError, match=message):
        call()
