"""A covariate that can be read in two ways is refused, and each remedy that the refusal names works."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import circjax as cj
from circjax.cli import main

RNG = np.random.default_rng(0)
WIND = np.append(np.resize(np.arange(10.0, 361, 10), 108), np.zeros(20))
ANGLES = np.degrees(RNG.vonmises(1, 3, len(WIND))) % 360
USES = [
    *({"mu": link("wind")} for link in (cj.Mobius, cj.DownsMardia)),
    {"mu": cj.Mobius("wind", "degrees")},
    *({"kappa": f"~ {term}"} for term in ("circ(wind)", "circ(wind, unit='compass')", "circ(wind, 360)")),
    {"kappa": "~ s(wind, period=360)"},
    {"spike": cj.Spike(0, p="~ circ(wind)")},
]


def bind(given, wind, unit="compass", weights=None):
    angles = ANGLES if unit == "compass" else np.radians(ANGLES)
    return cj.Model(**given).bind(cj.Sample(angles, unit=unit, covariates={"wind": wind}, weights=weights))


def run(tmp_path, capsys, wind, *flags):
    """The exit status, and all that was printed."""
    pd.DataFrame({"angle": ANGLES, "wind": wind}).to_csv(tmp_path / "rows.csv")
    with pytest.raises(SystemExit) as stop:
        main(["fit", str(tmp_path / "rows.csv"), "--start", "angle", "--unit", "compass", *flags])
    return stop.value.code, "".join(capsys.readouterr())


@pytest.mark.parametrize("given", USES, ids=str)
@pytest.mark.parametrize(("code", "words"), [(0, "both 0 and 360"), (999, "holds 999")])
def test_calms_and_codes(given, code, words):
    is_code = WIND == 0
    with pytest.raises(cj.DataError, match=words):
        bind(given, np.where(is_code, code, WIND))
    assert bind(given, np.where(is_code, np.nan, WIND))[1].counts["no_covariate"] == is_code.sum()
    assert bind(given, np.where(is_code, code, WIND), weights=~is_code * 1)[1].counts["no_covariate"] == 0
    assert bind(given, np.where(is_code, code, WIND) % 360)[1].counts["dropped"] == 0


def test_new_rows_may_be_any_grid_but_hold_no_code():
    model = bind({"kappa": "~ circ(wind)"}, WIND % 360)[0]
    for grid in (WIND, np.linspace(0, 1, len(WIND))):
        design = model.bind(cj.Sample(ANGLES, unit="compass", covariates={"wind": grid}))[1].covariates
        assert_allclose(design["design(~ circ(wind))"][:, 1], np.cos(np.radians(grid)))
    with pytest.raises(cj.DataError, match="holds 999"):
        model.bind(cj.Sample([10, 20], unit="compass", covariates={"wind": ["N", "999"]}))


def test_degrees_beside_data_in_radians():
    with pytest.raises(cj.DataError, match="does not look like an angle in radians") as refusal:
        bind({"mu": cj.Mobius("wind")}, WIND % 360, "radians")
    first, *_, as_written = re.findall(r"circ\(.*?\)", str(refusal.value))
    for term, angle in ((first, np.radians(WIND % 360)), (as_written, WIND % 360)):
        design = bind({"kappa": f"~ {term}"}, WIND % 360, "radians")[1].covariates[f"design(~ {term})"]
        assert_allclose(design[:, 2], np.sin(angle), atol=1e-9)


def test_north_that_rounding_splits_between_0_and_360_is_no_calm():
    rounded = np.resize([0, 360, *np.arange(10, 360, 10).repeat(2)], len(WIND))
    assert bind({"kappa": "~ circ(wind)"}, rounded)[1].counts["dropped"] == 0
    with pytest.raises(cj.DataError, match="both 0 and 360"):
        bind({"kappa": "~ circ(wind)"}, rounded, weights=np.where(rounded == 0, 30, 1))


def test_a_period_of_its_own_may_be_passed_many_times():
    assert bind({"kappa": "~ circ(wind, 24)"}, np.resize([0, 6, 12, 18, 48, 72], len(WIND)))[1].counts["dropped"] == 0
    assert bind({"kappa": "~ circ(wind, 7) + s(wind, period=30)"}, np.arange(len(WIND)) * 3)[1].counts["dropped"] == 0


@pytest.mark.parametrize("term", ["{}", "center({})", "s({})", "poly({}, 2)"])
def test_degrees_as_a_plain_number(term):
    with pytest.raises(cj.DataError, match=r"circ\(wind\).*I\(wind\)"):
        bind({"kappa": f"~ {term.format('wind')}"}, WIND)
    assert bind({"kappa": f"~ {term.format('I(wind)')}"}, WIND)[1].counts["dropped"] == 0


@pytest.mark.parametrize("term", ["sin(wind * np.pi / 180)", "I(wind > 180)", "C(wind // 90)"])
def test_degrees_within_an_expression_are_as_the_expression_says(term):
    assert bind({"kappa": f"~ {term}"}, WIND)[1].counts["dropped"] == 0


def test_the_remedies_on_the_command_line(tmp_path, capsys):
    status, said = run(tmp_path, capsys, WIND, "--kappa", "~ circ(wind, 360)")
    assert status == 2
    assert "--missing wind=0" in said
    assert "20 dropped" in run(tmp_path, capsys, WIND, "--kappa", "~ circ(wind, 360)", "--missing", "wind=0")[1]
    assert run(tmp_path, capsys, WIND, "--kappa", "~ circ(wind % 360)")[0] == 0
    status, said = run(tmp_path, capsys, np.arange(len(WIND)) % 24, "--kappa", "~ circ(wind)")
    assert status == 2
    assert "circ(wind, 24)" in said
    assert run(tmp_path, capsys, np.arange(len(WIND)) % 24, "--kappa", "~ circ(wind, 24)")[0] == 0


def test_a_cyclic_curve_follows_a_direction_that_goes_right_round():
    x = np.arange(400) % 24
    data = cj.Sample(np.random.default_rng(0).vonmises(x * np.pi / 12, 4), unit="radians", covariates={"x": x})
    fit = cj.fit(data, cj.Model(mu="~ s(x, period=24)"))
    assert fit.fixed["mu:winding(x, 24)"] == 1
    assert fit.peak({"x": 15}).value == pytest.approx(15 * np.pi / 12, abs=0.15)
