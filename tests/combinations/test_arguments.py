"""Every argument and flag changes some result, and a value of the wrong type is refused.

The names come from the signatures and the commands themselves, so a new one fails here until it has a line.
"""

import inspect
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import typer
from strictness import case

import circjax as cj
from circjax.cli import app, main
from circjax.distributions.families import FAMILY_FILES

RNG, ROWS = np.random.default_rng(0), 96
HOURS = np.round(RNG.vonmises(np.where(np.arange(ROWS) % 3, 2.0, 4.5), 4.0) * 12 / np.pi % 24, 2)
HOURS[:8] = 12.0
FRAME = pd.DataFrame({"t": HOURS, "later": (HOURS + 1) % 24, "long": 1.5, "n": 1 + np.arange(ROWS) % 3})
FRAME = FRAME.assign(site=np.arange(ROWS) // 4, side=np.resize(["a", "b"], ROWS), x=RNG.normal(size=ROWS).round(2))
FRAME = FRAME.assign(speed=np.arange(ROWS) % 7, other=RNG.uniform(0, 24, ROWS).round(1), hour=np.arange(ROWS) % 24)
FRAME = FRAME.assign(day="2020-01-15", next="2020-01-17", unclear="03/04/2020", odd="1,250", small=HOURS / 24)
FRAME["stamp"] = (pd.Timestamp("2020-01-15") + pd.to_timedelta(HOURS, "h")).strftime("%Y-%m-%dT%H:%MZ")
# No argument takes the first two. The others are tried unless a line names the types that its argument does take.
NEVER = (object(), len)
OFTEN = {bool: True, float: 2.5, str: "¿?", dict: {"¿?": len}, list: [len]}


class Line:
    """Two values of an argument that give different results, beside some others; and the types that it takes."""

    def __init__(self, before, after, *takes, **others):
        self.values, self.takes, self.others = (before, after), takes, others

    def wrong(self):
        return [*NEVER, *(value for kind, value in OFTEN.items() if kind not in self.takes)]


def outcome(function, *arguments, **named):
    try:
        with warnings.catch_warnings(action="ignore", category=cj.CircjaxWarning):
            return function(*arguments, **named)
    except cj.DataError as error:  # an option that settles a doubt turns an error into a result
        return f"refused: {error}"


def contents(data):
    return [
        data.period,
        data.unit.lowest,
        *(np.asarray(leaf).tolist() for leaf in jax.tree.leaves(data._replace(index=None))),
    ]


def results(fit):
    return fit.loglik, fit.se, int(fit.estimate.steps), int(fit.estimate.starts)


def sample(**given):
    return contents(cj.Sample(**{"start": HOURS, "unit": "hours"} | given))


def read(**given):
    return contents(cj.read(**{"path": "rows.csv", "start": "t", "unit": "hours"} | given))


def fit(**given):
    return results(cj.fit(**{"data": cj.Sample(HOURS, unit="hours")} | given))


def model(**given):
    return fit(data=cj.Sample(HOURS, unit="hours", covariates=FRAME), model=cj.Model(**given))


def spike(calms=None, **given):
    data = cj.Sample(HOURS, unit="hours", resolution=2, calm=calms)
    return fit(data=data, model=cj.Model(spike=cj.Spike(**given)))


BINS = {"start": FRAME["hour"].to_numpy(), "width": 1, "weights": FRAME["n"].to_numpy()}
LINES = {
    sample: {
        "start": Line(HOURS, HOURS + 0.001, float),
        "end": Line(None, FRAME["later"], float),
        "unit": Line("hours", 25, float),
        "width": Line(None, 1, float),
        "weights": Line(None, FRAME["n"], float, bool),
        "window": Line(None, (0, 24)),
        "resolution": Line(None, 0.5, float),
        "calm": Line(None, HOURS > 20, bool),
        "covariates": Line(None, FRAME[["x"]]),
        "tz": Line(None, "Asia/Tokyo", start=FRAME["stamp"]),
        "clusters": Line(None, FRAME["site"], float, bool),
        "effort": Line(None, FRAME["site"] + 1, float, bool, **BINS),
        "sun": Line(None, (48, 11), start=FRAME["stamp"]),
        "signed": Line(False, True, bool),
        "numbers": Line("plain", "days", start=FRAME["small"]),
        "survey_weights": Line(None, FRAME["n"], float, bool),
        "watched": Line(None, ("2020-01-10", "2020-03-31"), start=FRAME["day"], unit="year"),
    },
    read: {
        "path": Line("rows.csv", "semicolons.csv"),
        "start": Line("t", "later"),
        "end": Line(None, "later"),
        "unit": Line("hours", 25, float),
        "width": Line(None, "long", float),
        "weights": Line(None, "n"),
        "window": Line(None, (0, 24)),
        "resolution": Line(None, 0.5, float),
        "end_step": Line(None, 1, float, end="later"),
        "calm": Line(None, 12, float, str),
        "calm_speed": Line(None, "speed"),
        "covariates": Line(None, "x", bool),
        "circular": Line(None, "other"),
        "labels": Line(None, "site"),
        "where": Line(None, {"side": "a"}),
        "missing": Line(None, 12, float, str),
        "numbers": Line("plain", "days", start="small"),
        "date_order": Line("dmy", "mdy", start="unclear", unit="year"),
        "decimal": Line(".", ",", weights="odd"),
        "delimiter": Line(",", ";", path="semicolons.csv"),
        "encoding": Line("cp1252", "cp1251", path="accents.csv", labels="name"),
        "sheet": Line("one", "two", path="book.xlsx"),
        "tz": Line(None, "Asia/Tokyo", start="stamp"),
        "clusters": Line(None, "site"),
        "effort": Line(None, "n", start="hour", width="long"),
        "calm_below": Line(None, 2.5, float, calm_speed="speed"),
        "sun": Line(None, (48, "long"), start="stamp"),
        "signed": Line(False, True, bool),
        "row_numbers": Line(None, "row", str),
        "survey_weights": Line(None, "n"),
        "watched": Line(None, ("2020-01-10", "2020-03-31"), start="day", unit="year"),
    },
    fit: {
        "data": Line(cj.Sample(HOURS, unit="hours"), cj.Sample(HOURS[1:], unit="hours")),
        "model": Line(cj.Model(), cj.Model(kappa=2)),
        "optimizer": Line(None, optax.adam(0.05)),
        "method": Line("direct", "em", model=cj.Model(components=2)),
        "covariance": Line("observed", "sandwich"),
        "starts": Line(None, 40, model=cj.Model(components=2)),
    },
    spike: {
        "at": Line(12, 7, float),
        "p": Line(None, 0.3, at=12),
        "kappa": Line(20, 200, float, at=12),
        "rho": Line(0.8, 0.9, at=12),
        "half_width": Line(0.2, 0.7, float, at=12),
        "calm": Line(False, True, bool, calms=np.zeros(ROWS, bool)),
    },
    model: {
        "family": Line(cj.VonMises, cj.WrappedCauchy),
        "components": Line(1, 2),
        "spike": Line(None, cj.Spike(12)),
        # What `**parameters` takes
        "mu": Line(None, 3, float),
        "kappa": Line(None, 2, float),
        "rho": Line(None, 0.2, family=cj.WrappedCauchy),
        "psi": Line(-0.5, 0.5, float, family=cj.JonesPewsey),
        "gamma": Line(0.1, 0.2, family=cj.KatoJones),
        "lam": Line(0, 2, float, family=cj.KatoJones),
        "weight": Line([0.5, 0.5], [0.2, 0.8], components=2),
        "p": Line(None, 0.3, spike=cj.Spike(12)),
        "harmonics": Line(2, 3, family=cj.Smooth),
        "penalty": Line(0.01, 100, float, family=cj.Smooth, harmonics=3),
        "cycles": Line(None, 3, family=cj.Smooth, harmonics=6),
        "shape": Line(None, "~ C(side)", family=cj.Smooth, harmonics=3),
    },
}
CALLED = {sample: cj.Sample, read: cj.read, fit: cj.fit, spike: cj.Spike, model: cj.Model}
EVERY = [(function, name) for function, lines in LINES.items() for name in lines]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    FRAME.to_csv(folder / "rows.csv", index=False)
    FRAME[::-1][:50].to_csv(folder / "semicolons.csv", index=False, sep=";")
    FRAME.assign(name=np.resize(["é", "è"], ROWS)).to_csv(folder / "accents.csv", index=False, encoding="cp1252")
    # Both sides have one effort, as the NPMLE needs. The last arc counts only if sides are not matched.
    log = {"start": [0, 0, 6, 6, 1], "end": [24, 24, 9, 9, 5], "early": [0, 0, 2, 2, 1], "late": [24, 24, 15, 15, 5]}
    pd.DataFrame(log | {"side": list("ababc"), "day": "2020-01-15"}).to_csv(folder / "log.csv", index=False)
    with pd.ExcelWriter(folder / "book.xlsx") as book:
        FRAME[:40].to_excel(book, sheet_name="one", index=False)
        FRAME[40:].to_excel(book, sheet_name="two", index=False)
    (folder / "study.toml").write_text(
        'n = 20\nreplicates = 4\n[truth]\nmu = 1\nkappa = 2\n[estimators.middle]\nkind = "midpoint"\n'
    )
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(app, "_start_jax", lambda: None)


def test_every_argument_has_a_line():
    for function, called in CALLED.items():
        names = set(inspect.signature(called).parameters)
        if called is cj.Model:
            own = {
                name
                for family in map(cj.__getattr__, FAMILY_FILES)
                if family is not cj.Smooth
                for name in family.arg_constraints
            }
            with pytest.raises(cj.ModelError, match="Choose from") as listed:
                cj.Model(cj.Smooth, spike=cj.Spike(), unknown=1)
            names = names - {"parameters"} | own | {"weight", *str(listed.value).split(": ")[-1][:-1].split(", ")}
        assert names == set(LINES[function]), called


@pytest.mark.parametrize(
    ("function", "name"), [case(f, n, usual=f in (sample, read) or n == "penalty") for f, n in EVERY]
)
def test_an_argument_changes_the_result(function, name):
    line = LINES[function][name]
    before, after = (outcome(function, **line.others | {name: value}) for value in line.values)
    assert not isinstance(after, str), after
    assert repr(before) != repr(after)


@pytest.mark.parametrize(("function", "name"), EVERY)
def test_a_value_of_the_wrong_type_is_refused(function, name):
    line, accepted = LINES[function][name], []
    for value in line.wrong():
        try:
            function(**line.others | {name: value})
            accepted.append(value)
        except cj.CircjaxError:
            pass
    assert accepted == []


# For each flag: the other flags that it needs, and then the two that are compared. A later flag replaces an earlier.
DATA = "rows.csv --start t --unit hours"
SMOOTH = "--family smooth --harmonics 3"
FLAGS = {
    "--start": ("", "", "--start later"),
    "--unit": ("", "", "--unit 25"),
    "--end": ("", "", "--end later"),
    "--width": ("", "", "--width long"),
    "--start-date": ("--end later --end-date next", "--start-date day", "--start-date next"),
    "--end-date": ("--end t --start-date day", "--end-date day", "--end-date next --unit weekdays"),
    "--end-step": ("--end later", "", "--end-step 1"),
    "--weights": ("", "", "--weights n"),
    "--survey-weights": ("", "", "--survey-weights n"),
    "--watched": ("--start stamp --unit weekdays", "", "--watched 2020-01-14 2020-01-17"),
    "--window": ("", "", "--window 2 1.9"),
    "--resolution": ("", "", "--resolution 2"),
    "--tz": ("--start stamp", "", "--tz Asia/Tokyo"),
    "--clusters": ("", "", "--clusters site"),
    "--effort": ("--start hour --width long --weights n", "", "--effort n"),
    "--effort-file": ("", "", "--effort-file log.csv"),
    "--effort-start": ("--effort-file log.csv", "", "--effort-start early"),
    "--effort-end": ("--effort-file log.csv", "", "--effort-end late"),
    "--effort-by": ("--effort-file log.csv", "--effort-by day", "--effort-by side"),
    "--sun": ("--start stamp", "", "--sun 48 11"),
    "--signed": ("--start other", "", "--signed"),
    "--calm-below": ("--calm-speed speed", "", "--calm-below 2.5"),
    "--calm": ("", "", "--calm 12"),
    "--calm-speed": ("", "", "--calm-speed speed"),
    "--where": ("", "", "--where side=a"),
    "--by": ("", "", "--by side"),
    "--missing": ("", "", "--missing t=12"),
    "--numbers": ("--start small", "--numbers plain", "--numbers days"),
    "--date-order": ("--start-date unclear --unit year", "--date-order dmy", "--date-order mdy"),
    "--decimal": ("--weights odd", "--decimal .", "--decimal ,"),
    "--delimiter": ("FILE=semicolons.csv", "--delimiter ,", "--delimiter ;"),
    "--encoding": ("FILE=accents.csv --by name", "--encoding cp1252", "--encoding cp1251"),
    "--sheet": ("FILE=book.xlsx", "--sheet one", "--sheet two"),
    "--family": ("", "", "--family wrapped-cauchy"),
    "--harmonics": ("--family smooth", "--harmonics 2", "--harmonics 3"),
    "--penalty": (SMOOTH, "--penalty 0.01", "--penalty 100"),
    "--shape": (SMOOTH, "", "--shape ~C(side)"),
    "--cycles": ("--family smooth --harmonics 6", "", "--cycles 3"),
    "--mixture-weight": ("--components 2", "", "--mixture-weight ~C(side)"),
    "--along": ("--kappa ~x --plot figure.png", "", "--along x"),
    "--report": ("", "", "--report page.html"),
    "--report-rows": ("--report page.html", "", "--report-rows"),
    "--locate": ("", "", "--locate located.csv"),
    "--locate-level": ("--width long --locate located.csv", "", "--locate-level 0.5"),
    "--components": ("", "", "--components 2"),
    "--spike": ("", "", "--spike 12"),
    "--spike-kappa": ("--spike 12", "--spike-kappa 20", "--spike-kappa 200"),
    "--spike-rho": ("--spike 12", "--spike-rho 0.8", "--spike-rho 0.9"),
    "--spike-half-width": ("--spike 12 --resolution 2", "--spike-half-width 0.2", "--spike-half-width 0.7"),
    "--link-unit": ("--mobius other", "", "--link-unit 30"),
    "--mobius": ("", "", "--mobius other"),
    "--downs-mardia": ("", "", "--downs-mardia other"),
    "--linear": ("", "", "--linear speed"),
    "--fisher-lee": ("", "", "--fisher-lee ~x"),
    "--mu": ("", "", "--mu 3"),
    "--kappa": ("", "", "--kappa 2"),
    "--rho": ("--family wrapped-cauchy", "", "--rho 0.2"),
    "--p": ("--spike 12", "", "--p 0.3"),
    "--fix": ("", "", "--fix kappa=2"),
    "--share": ("", "", "--share 22:00 06:00"),
    "--busiest": ("", "", "--busiest 4"),
    "--slope": ("--mu ~x", "", "--slope x"),
    "--json": ("", "", "--json"),
    "--plot": ("", "", "--plot figure.png"),
    "--polar": ("--plot figure.png", "--unrolled", "--polar"),
    "--method": ("--components 2 --json", "--method direct", "--method em"),
    "--bayes": ("", "", "--bayes"),
    "--starts": ("--mobius other --family wrapped-cauchy --json", "", "--starts 1000"),
    "--draws": ("--bayes", "", "--draws 500"),
    "--warmup": ("--bayes", "", "--warmup 500"),
    "--target-accept": ("--bayes", "", "--target-accept 0.99"),
    "--seed": ("--interval bootstrap", "--seed 1", "--seed 2"),
    "--sandwich": ("", "", "--sandwich"),
    "--interval": ("", "", "--interval profile"),
    "--level": ("", "", "--level 0.5"),
    "--closed": ("--start hour --width n --json", "", "--closed both"),
    "--bins": ("", "", "--bins 5"),
    "--tests": ("", "--no-tests", "--tests"),
    "--out": ("", "--out one", "--out two"),
    "--replicates": ("--out three", "--replicates 4", "--replicates 6"),
    "--chunk-size": ("", "--out four --chunk-size 2", "--out four --chunk-size 1 --replicates 6"),
    "--scheduler": ("--out five", "--scheduler no-such-protocol://", ""),
}
# Any text is a code, or the name of a file or folder.
ANY_TEXT = {"--calm", "--missing", "--out", "--report", "--locate"}
WRITTEN = [Path(name) for name in ("figure.png", "page.html", "located.csv")]
COMMANDS = typer.main.get_command(app.app).commands
EVERY_FLAG = [(name, p) for name, command in COMMANDS.items() for p in command.params if p.opts[0].startswith("--")]


def run(command, flags, capsys):
    """The status, the numbers that are printed, and the files that are written."""
    words = {"study": "study.toml", "demo": ""}.get(command, DATA).split() + flags.split()
    if other := next((word for word in words if word.startswith("FILE=")), None):
        words = [other.removeprefix("FILE="), *(word for word in words[1:] if word != other)]
    for path in WRITTEN:
        path.unlink(missing_ok=True)
    with pytest.raises(SystemExit) as stop:
        main([command, *words])
    written = [path.read_bytes() for path in WRITTEN if path.exists()]
    printed = capsys.readouterr().out
    if "--json" in words and stop.value.code < 2:
        json.loads(printed)
    # The first line repeats the model as it was asked for, whether or not that was heeded.
    return stop.value.code, printed.splitlines()[command != "study" :], written, sorted(Path().glob("*/chunks/*"))


def test_every_flag_has_a_line():
    assert {option.opts[0] for _, option in EVERY_FLAG} == set(FLAGS)


@pytest.mark.parametrize(
    ("command", "flag"), [case(name, option.opts[0], usual=name == "npmle") for name, option in EVERY_FLAG]
)
def test_a_flag_changes_the_result(command, flag, capsys):
    needed, *compared = FLAGS[flag]
    before, after = (run(command, f"{needed} {own}", capsys) for own in compared)
    assert after[0] < 2
    assert before != after


@pytest.mark.parametrize(("command", "option"), EVERY_FLAG, ids=lambda one: getattr(one, "name", one))
def test_a_flag_refuses_nonsense(command, option, capsys):
    flag = option.opts[0]
    needed, _, valid = FLAGS[flag]
    if flag in ANY_TEXT:
        assert run(command, f"{needed} {flag}", capsys)[0] == 2
    else:
        nonsense = f"{flag}=¿?" if option.is_flag else f"{flag} ¿?" + " ¿?" * (len(valid.split()) == 3)
        assert run(command, f"{needed} {nonsense}", capsys)[0] == 2
