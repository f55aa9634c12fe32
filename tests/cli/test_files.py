import gzip
import json

import pytest

from circjax.cli import main
from circjax.cli.flags import as_flags


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Pass window= or resolution=10.", "Pass --window or --resolution 10."),
        ("Try window=('18:00', 6), end_step=0.5, or tz=.", "Try --window 18:00 6, --end-step 0.5, or --tz."),
        ("Use cj.Model(spike=cj.Spike(calm=True)), or not.", "Use --calm, or not."),
        ("Add cj.Spike(calm=True) or spike=cj.Spike(at=0).", "Add --calm or --spike 0."),
        ("a smooth spike (Spike(kappa=...))", "a smooth spike (--spike-kappa)"),
        (
            "Use method='profile', method='em' or covariance='sandwich'",
            "Use --interval profile, --method em or --sandwich",
        ),
        ("Try cj.Model(cj.Smooth) or cj.WrappedCauchy.", "Try --family smooth or --family wrapped-cauchy."),
        ("Use summary(method='profile'), or not.", "Use --interval profile, or not."),
        ("Give clusters= and effort=.", "Give --clusters and --effort."),
        ('Pass numbers="hhmm" (--numbers hhmm), or missing= (--missing).', "Pass --numbers hhmm, or --missing."),
        ("Pass missing=[-9999, 999] or sheet='Old data'.", "Pass --missing -9999 --missing 999 or --sheet 'Old data'."),
        ("give the model spike=[cj.Spike(12), cj.Spike(0)], or", "give the model --spike 12 --spike 0, or"),
        ("Compare cj.Model(cj.Smooth, harmonics=1) with", "Compare --family smooth --harmonics 1 with"),
        ("Use Model(Smooth, shape='~ s(x)'), which", "Use --family smooth --shape '~ s(x)', which"),
        ('as in where={"the site": ["A", "B"]}.', "as in --where 'the site=A' --where 'the site=B'."),
        ('or missing={"speed": 99}', "or --missing speed=99"),
        ("Use method='wald' or 'profile'.", "Use --interval wald or --interval profile."),
        ("more starts with fit(..., starts=2000).", "more starts with --starts 2000."),
        ("The row's unit='hours' isn't right.", "The row's --unit hours isn't right."),
    ],
)
def test_remedies_are_flags(python, shell):
    assert as_flags(python) == shell
    assert as_flags(shell) == shell


@pytest.mark.parametrize(
    "text",
    [
        "row 2, column 'unit=5' holds 'width=3', which is odd",
        "Model(VonMises, components=2, mu='~ C(g)', spike=Spike(calm=True))",
        "data/level=3/log.csv: kappa=2 at p = 0; bandwidth=1",
        "No row has level=3. --where level=event",
    ],
)
def test_what_is_no_remedy_is_kept(text):
    assert as_flags(text) == text


@pytest.fixture
def describe(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("circjax.cli.app._start_jax", lambda: None)

    def describe(text, *flags):
        path = tmp_path / "log.csv.gz"
        path.write_bytes(gzip.compress(text.encode()))
        with pytest.raises(SystemExit) as stop:
            main(["describe", str(path), "--start", "x", *flags])
        return (stop.value.code, *capsys.readouterr())

    return describe


def test_the_year(describe):
    code, out, _ = describe("y,x\n2021,2\n2021,3\n2021,3\n2021,4\n", "--start-date", "y", "--unit", "year")
    assert code == 0
    assert " Mar" in out


def test_unix_times_in_a_zone(describe):
    text = "x\n1685656800\n1685660400\n1685664000\n"  # 22:00, 23:00 and 00:00 in UTC
    code, _, err = describe(text, "--unit", "hours")
    assert (code, "pass --numbers unix;" in err, "=" in err) == (2, True, False)
    code, out, _ = describe(text, "--unit", "hours", "--numbers", "unix", "--tz", "Asia/Tokyo", "--json")
    assert json.loads(out)["mean"] == pytest.approx(8)


def test_warnings_name_flags(describe):
    _, _, err = describe("x\n10\n20\n999\n", "--unit", "degrees")
    assert "pass --missing 999, or empty those cells." in err
