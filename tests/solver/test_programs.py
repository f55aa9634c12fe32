"""Little is compiled, and only once; and a Fourier series hands over whenever it must."""

import jax
import numpy as np
import pytest
from compilations import COMPILED, nothing_compiled
from oracles import TAU, censored, censored_loglik, radians

import circjax as cj
from circjax.bayes.sampler import PosteriorTarget, _log_likelihood
from circjax.likelihood.layouts import arrange
from circjax.models.objective import block_log_likelihood, prepared, series_points
from circjax.numerics import programs


def test_holding_profiling_the_bootstrap_and_a_test_reuse_the_fits_program():
    data = radians(*censored(120))
    fit = cj.fit(data)
    with nothing_compiled():
        assert cj.fit(data, cj.Model(kappa=1.0)).converged
        fit.conf_int(method="profile")
        fit.conf_int(method="bootstrap", replicates=50)
        cj.uniformity_test(data)


def test_a_covariate_under_another_name_reuses_the_program():
    rng = np.random.default_rng(0)
    data = radians(rng.vonmises(1, 2, 100), covariates={name: rng.normal(size=100) for name in ("speed", "depth")})
    cj.fit(data, cj.Model(kappa="~ speed"))
    with nothing_compiled():
        assert "kappa:depth" in cj.fit(data, cj.Model(kappa="~ depth")).params


def test_only_so_many_programs_are_kept(monkeypatch):
    monkeypatch.setattr(programs, "MOST_KEPT", 3)
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    double = programs.program(lambda x: 2 * x)
    for size in (1, 2, 3, 1, 4):
        assert double(np.ones(size)).sum() == 2 * size
    with nothing_compiled():
        double(np.ones(1))
    before = len(COMPILED)
    double(np.ones(2))
    assert len(COMPILED) == before + 1


def test_an_option_that_xla_lacks_is_dropped_and_none_is_forced_on_an_accelerator(monkeypatch):
    assert programs.program(lambda x: x + 1, (("xla_no_such_option", True),))(np.ones(1)) == 2
    monkeypatch.setattr(programs, "on_cpu", lambda: False)
    assert programs._supported(programs.BRISK + programs.ONE_CORE) is None


@pytest.mark.parametrize("compile_it", [programs.program, programs.quick_program, programs.jit])
def test_the_last_row_of_a_mapped_product_and_sum_is_right(x64, compile_it):
    rows = np.outer(np.arange(16_385.0), [1, 0, 0])
    squares = compile_it(jax.vmap(lambda row: jax.numpy.sum((jax.numpy.eye(3) @ row) ** 2)))
    np.testing.assert_array_equal(squares(rows), rows[:, 0] ** 2)


@pytest.mark.parametrize("compile_it", [programs.program, programs.quick_program, programs.jit])
def test_a_program_of_constants_runs_within_a_jit(compile_it):
    double = compile_it(lambda x: 2 * x)
    assert jax.jit(lambda y: y + double(np.float32(3)))(1.0) == 7


def with_an_outlier():
    start, width = censored(300, kappa=40.0, arc=0.2)
    return np.append(start, 2.0 + np.pi), np.append(width, 0.1)


@pytest.mark.parametrize(
    "rows",
    [censored(300), censored(300, kappa=400.0, arc=0.1), with_an_outlier()],
    ids=["gentle", "sharp", "an outlier"],
)
def test_a_fit_is_exact_whether_or_not_the_series_holds(rows):
    assert series_points(cj.Model().bind(radians(*rows))[0].structure, arrange(radians(*rows)))
    fit = cj.fit(radians(*rows))
    best = np.array(list(fit.params.values()))
    assert fit.loglik == pytest.approx(censored_loglik(*rows, *best).sum(), abs=1e-9)
    for step in np.diag(list(fit.se.values())) * 1e-3:
        assert censored_loglik(*rows, *(best + step)).sum() == pytest.approx(
            censored_loglik(*rows, *(best - step)).sum(), abs=1e-8
        )


def test_the_bound_covers_the_error_and_a_chain_in_the_tails_is_exact(x64):
    start, width = censored(300)
    structure = cj.Model().bind(radians(start, width))[0].structure
    blocks = prepared(arrange(radians(start, width)), 64)
    fast = jax.jit(lambda params: block_log_likelihood(structure, params, jax.tree.map(lambda x: x[0], blocks[0]), 64))
    chain = jax.jit(
        jax.value_and_grad(lambda params: _log_likelihood(PosteriorTarget(structure, {}, {}, blocks), params, 64))
    )
    doubts = []
    for kappa in (0.1, 1.0, 4.0, 8.0, 12.0, 20.0, 100.0):
        params, exact = {"mu": 5.0, "kappa": kappa}, censored_loglik(start, width, 5.0, kappa).sum()
        value, doubt = fast(params)
        assert doubt == np.inf or abs(value - exact) < doubt + 1e-11
        value, slopes = chain(params)
        assert value == pytest.approx(exact, abs=1e-9, rel=1e-13)
        ahead, behind = (censored_loglik(start, width, 5.0 + step, kappa).sum() for step in (1e-5, -1e-5))
        assert slopes["mu"] == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)
        doubts.append(doubt)
    assert doubts[1] < 1e-9 < doubts[-3]


def test_a_large_fit_from_a_subsample_is_the_whole_datas():
    value = np.random.default_rng(0).vonmises(1, 2, 100_000) % TAU
    fit = cj.fit(radians(value))
    assert fit.params == pytest.approx(cj.midpoint_estimate(radians(value)), rel=1e-9)
