"""A batch gives what each of its data sets gives alone, from one program, on any number of devices."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from compilations import nothing_compiled
from oracles import TAU, censored, censored_loglik, hide, radians
from scipy import stats
from strictness import case

import circjax as cj
from circjax.likelihood.layouts import BatchLayout, total
from circjax.likelihood.log_likelihood import row_log_likelihood
from circjax.likelihood.rows import Rows
from circjax.solver.drivers import runner, split_rows
from circjax.solver.drivers.batches import estimate_many
from circjax.solver.drivers.devices import call_shape, dealt
from circjax.solver.drivers.runner import SIDE_BY_SIDE


def sloped(sets, rows=30, seed=0):
    """From clear slopes to ones that are lost in the noise, which need several rounds of starts."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(sets, rows))
    value = rng.vonmises(1 + 2 * np.arctan(0.6 * x), np.geomspace(20, 0.3, sets)[:, None])
    return radians(value % TAU, covariates={"x": x})


@pytest.mark.parametrize(("mu", "fewest_starts"), [("~ x", 2), (cj.FisherLee("~ x"), 4)], ids=str)
def test_side_by_side_and_in_turn_make_the_same_search(mu, fewest_starts, x64):
    model, data = cj.Model(mu=mu).bind(sloped(SIDE_BY_SIDE))
    together, alone = (estimate_many(model.structure, data, side_by_side_from=least) for least in (1, 10**6))
    assert together.starts.min() == fewest_starts < 16 < together.starts.max()
    np.testing.assert_allclose(together.loglik, alone.loglik, atol=1e-7)
    assert (together.starts == alone.starts).all()
    errors = np.column_stack(list(alone.se.values()))
    np.testing.assert_allclose((together.cov - alone.cov) / errors[:, None] / errors[..., None], 0, atol=1e-5)


def test_one_program_serves_any_number_of_data_sets_with_any_number_of_arcs():
    cj.fit_many(radians(*censored((SIDE_BY_SIDE, 100), arc=1.0)))
    with nothing_compiled():
        for sets, arc in ((90, 0.1), (2500, 4.0)):
            start, width = censored((sets, 100), arc=arc)
            fits = cj.fit_many(radians(start, width))
            expected = censored_loglik(start[-1], width[-1], fits.params["mu"][-1], fits.params["kappa"][-1]).sum()
            assert fits.loglik[-1] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("rows", "rounded"), [(5, False), (37, False), (300, False), (300, True), (2100, False)])
def test_the_layout_of_a_batch_keeps_every_row(rows, rounded, x64):
    rng = np.random.default_rng(0)
    start, width = hide(rng.vonmises(1, 2, (3, rows)), rng, np.array([[0.01], [3.0], [6.0]]))
    start, weights = np.round(start) if rounded else start, rng.integers(0, 3, start.shape)
    data = radians(start, width, weights=weights)
    layout = BatchLayout.of(data, "any")
    assert layout.merges == rounded

    def loglik(blocks):
        return total(lambda rows: rows.weights @ row_log_likelihood(rows, cj.VonMises(1.0, 2.0)), blocks)

    expected = [weights[j] @ censored_loglik(start[j], width[j], 1.0, 2.0) for j in range(3)]
    np.testing.assert_allclose(jax.jit(jax.vmap(loglik))(layout(Rows.of(data))), expected, rtol=1e-11)


@pytest.mark.parametrize(("shape", "is_shared"), [((), True), ((4, 1), True), ((4,), False), ((4, 4), False)], ids=str)
def test_a_window_is_shared_only_if_each_data_sets_rows_have_the_same(shape, is_shared, x64):
    """With as many rows as data sets, so that the axes could be confused."""
    rng = np.random.default_rng(0)
    value, opens = rng.uniform(1, 2, (4, 4)), rng.uniform(0, 1, shape)
    data = radians(value, window=(opens, 3.0))
    layout = BatchLayout.of(data, "any")
    assert layout.shared == ("window",) * is_shared

    def loglik(blocks):
        return total(lambda rows: rows.weights @ row_log_likelihood(rows, cj.VonMises(1.0, 2.0)), blocks)

    law = stats.vonmises(2.0, 1.0)
    expected = (law.logpdf(value) - np.log(law.cdf(3.0) - law.cdf(opens))).sum(axis=-1)
    np.testing.assert_allclose(jax.jit(jax.vmap(loglik))(layout(Rows.of(data))), expected, rtol=1e-10)


@pytest.mark.parametrize("count", [1, 3, 100, 2048, 5000])
@pytest.mark.parametrize("devices", [1, 3, 4])
def test_data_sets_are_dealt_evenly(count, devices):
    places = dealt(count, call_shape(count, 100, devices))
    assert sorted(places[places >= 0]) == list(range(count))
    assert np.ptp((places >= 0).sum(axis=(2, 3)), axis=1).max() <= 1


ON_THREE_DEVICES = """
import sys, jax, numpy as np, circjax as cj
from circjax.solver.drivers import batches, devices
from solver.test_batches import sloped

programs, compiled = [], devices.compiled

def watched(function, arguments, *options, **static):
    program = compiled(function, arguments, *options, **static)
    programs.append((program, arguments))
    return program

devices.compiled, batches.HostSearch = watched, None
fits = cj.fit_many(sloped(14), cj.Model(mu="~ x"))
(program, arguments), (again, _) = programs
with jax.enable_x64(True):
    assert program is again and len(program(*arguments).loglik.devices()) == 3
    assert "callback" not in program.jitted.lower(*arguments).as_text()
np.save(sys.argv[1], np.column_stack([fits.loglik, fits.se["mu:x"]]))
"""


def test_on_several_devices_the_whole_search_is_one_program_and_agrees_with_the_hosts(tmp_path):
    paths = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "PYTHONPATH": paths}
    subprocess.run([sys.executable, "-c", ON_THREE_DEVICES, tmp_path / "fits.npy"], env=environment, check=True)
    fits = cj.fit_many(sloped(14), cj.Model(mu="~ x"))
    np.testing.assert_allclose(np.load(tmp_path / "fits.npy").T, [fits.loglik, fits.se["mu:x"]], rtol=1e-5)


@pytest.mark.parametrize("starts", [7, 600])
def test_there_are_at_least_as_many_starts_as_were_asked_for(starts):
    data = radians(*censored())
    usual, more = cj.fit(data), cj.fit(data, starts=starts)
    assert usual.estimate.starts == 1
    assert starts <= more.estimate.starts < 1.5 * starts
    assert more.params == pytest.approx(usual.params, rel=1e-8)


@pytest.mark.parametrize(("route", "shape"), [(cj.fit, 9), (cj.mle, 9), (cj.fit_many, (2, 9))])
@pytest.mark.parametrize("starts", [0, 2.5, True, "many", 10**9])
def test_a_number_of_starts_that_cannot_be_is_refused(route, shape, starts):
    with pytest.raises(cj.ModelError, match="whole number from 1"):
        route(radians(*censored(shape)), starts=starts)


@pytest.mark.parametrize(
    "model", [case(cj.Model(kappa="~ x"), usual=False), cj.Model(cj.Smooth, harmonics=3, penalty=500.0)], ids=repr
)
def test_a_large_fit_is_the_same_on_any_number_of_cores(model, monkeypatch):
    start, width = censored(36_000)
    data = radians(start, width, covariates={"x": np.linspace(-1, 1, len(start))})
    fits, counts, split = [], [], runner.split
    monkeypatch.setattr(runner, "split", lambda *arguments: counts.append(arguments[1]) or split(*arguments))
    for cores in (1, 3):
        monkeypatch.setattr(split_rows, "cores", lambda cores=cores: cores)
        fits.append(cj.fit(data, model))
    assert counts == [2]
    assert fits[1].params == pytest.approx(fits[0].params, abs=1e-9)
    assert fits[1].se == pytest.approx(fits[0].se, rel=1e-6)
    assert fits[1].loglik == pytest.approx(fits[0].loglik, abs=1e-6)
