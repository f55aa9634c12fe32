import jax
import numpy as np
import pytest
from oracles import TAU, arc_mass, censored, censored_loglik, mobius, radians, von_mises

import circjax as cj
from circjax.likelihood.layouts import arrange, total
from circjax.likelihood.log_likelihood import row_log_likelihood

pytestmark = pytest.mark.usefixtures("x64")
pointwise = jax.jit(cj.pointwise_log_likelihood)


def f(t):
    return von_mises(t, 1.0, 2.0)


def test_windows_long_arcs_two_pieces_and_calms():
    data = radians(
        [0.5, 0.2, 2.5, 0.5, np.nan],
        [0, 1.0, 5.0, 2 * TAU + 1, 0],
        window=(0.0, 3.0),
        calm=[0, 0, 0, 0, 1],
        weights=[1, 2, 0.5, 1, 3],
    )
    window = arc_mass(f, 0, 3)
    seen = 0.8 * np.array(
        [
            f(0.5),
            arc_mass(f, 0.2, 1),
            arc_mass(f, 2.5, 0.5) + arc_mass(f, 0, 7.5 - TAU),
            2 * window + arc_mass(f, 0.5, 1),
        ]
    )
    expected = data.weights * np.log(np.append(seen, 0.2) / (0.2 + 0.8 * window))
    np.testing.assert_allclose(pointwise(data, cj.Spiked(cj.VonMises(1.0, 2.0), 0.2, calm=True)), expected, rtol=1e-11)


def test_each_kind_of_spike():
    data, base = radians([0.0, 0.5, -0.05], [0, 0, 0.5]), cj.VonMises(1.0, 2.0)
    arc, band = arc_mass(f, -0.05, 0.5), arc_mass(f, -0.1, 0.2)
    smooth = [von_mises(0, 0, 370), von_mises(0.5, 0, 370), arc_mass(lambda t: von_mises(t, 0, 370), -0.05, 0.5)]
    cases = [
        ({}, [0.3, 0.7 * f(0.5), 0.3 + 0.7 * arc]),
        ({"kappa": 370.0}, 0.3 * np.array(smooth) + 0.7 * np.array([f(0), f(0.5), arc])),
        ({"half_width": 0.1}, [0.3 + 0.7 * band, 0.7 * f(0.5), 0.3 + 0.7 * (band + arc_mass(f, 0.1, 0.35))]),
    ]
    for shape, expected in cases:
        np.testing.assert_allclose(np.exp(pointwise(data, cj.Spiked(base, 0.3, 0.0, **shape))), expected, rtol=1e-10)


def test_weightless_rows_leave_hessians_finite():
    data = radians([1.0, np.nan, 5.0, 1.0 + np.pi], [0.5, 0, 0, 0.3], weights=[1, 1, 0, 1], window=(0.5, 4.6))
    found = jax.jit(jax.hessian(lambda x: cj.log_likelihood(data, cj.VonMises(*x))))(np.array([1.0, 2.0]))
    assert np.isfinite(found).all()


@pytest.mark.parametrize("rounded", [False, True])
def test_the_layout_for_speed_changes_nothing(rounded):
    start, width = censored(9000)
    start = np.round(start, 1) if rounded else start
    blocks = arrange(radians(start, width))
    assert (len(blocks) == 1) == rounded

    def loglik(rows):
        return rows.weights @ row_log_likelihood(rows, cj.VonMises(1.0, 2.0))

    assert jax.jit(lambda b: total(loglik, b))(blocks) == pytest.approx(
        censored_loglik(start, width, 1.0, 2.0).sum(), rel=1e-12
    )


@pytest.mark.parametrize("b", [(0.3, -0.4), (-1.5, 2.0)])
def test_the_two_links_are_one_curve(b):
    x = np.linspace(-4, 4, 30)
    other = cj.DownsMardia.from_mobius(40.0, *b, unit="degrees")
    alpha, beta, omega = np.radians(other["alpha"]), np.radians(other["beta"]), other["omega"]
    expected = np.exp(1j * mobius(x, np.radians(40), *b))
    np.testing.assert_allclose(np.exp(1j * (beta + 2 * np.arctan(omega * np.tan((x - alpha) / 2)))), expected)
    np.testing.assert_allclose(np.exp(1j * cj.Mobius.direction(x, np.radians(40), *b)), expected)
    np.testing.assert_allclose(np.exp(1j * cj.DownsMardia.direction(x, alpha, beta, omega)), expected)
    assert list(cj.DownsMardia.to_mobius(**other, unit="degrees").values()) == pytest.approx([40, *b])


def test_spike_kappa_gives_the_coverage():
    kappa = cj.spike_kappa(6, 0.95, unit="degrees")
    assert arc_mass(lambda t: von_mises(t, 0, kappa), -np.radians(6), np.radians(12)) == pytest.approx(0.95, abs=1e-10)
    assert kappa < 370  # the paper's choice covers a little more
