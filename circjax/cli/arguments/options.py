"""The options that commands share, each declared once."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer.core import TyperCommand

from circjax.distributions.families import FAMILY_FILES

UNITS = ("radians", "degrees", "compass", "hours", "weekdays", "months", "year")


def _option(panel: str, text: str, metavar: str | None = None, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False, **more)


data_option = functools.partial(_option, "Data")
file_option = functools.partial(_option, "Reading the file")
model_option = functools.partial(_option, "Model")
question_option = functools.partial(_option, "Questions")
output_option = functools.partial(_option, "Output")


def _unit(text: str | None) -> str | None:
    try:
        known = text is None or text in UNITS or 0 < float(text) < float("inf")
    except ValueError:
        known = False
    if not known:
        raise typer.BadParameter(f"{text!r} is not a unit. Use {', '.join(UNITS)}, or a number for the period.")
    return text


@dataclasses.dataclass
class DataOptions:
    file: Annotated[
        Path,
        typer.Argument(help="A CSV, TSV or xlsx file, packed or not.", exists=True, dir_okay=False, metavar="FILE"),
    ]
    start: Annotated[
        str | None, data_option("The values, or the starts of the arcs. Or their parts: hour,minute.", "COL")
    ] = None
    # To typer, the default ... means that it is required.
    unit: Annotated[str, data_option(f"{', '.join(UNITS)}, or the period.", "U", callback=_unit)] = ...  # type: ignore[assignment]
    end: Annotated[str | None, data_option("The ends of the arcs; empty means exact.", "COL")] = None
    width: Annotated[
        str | None, data_option("The arcs' widths, or one for all: 1, 0:30. Goes with --start or --end.", "COL|W")
    ] = None
    start_date: Annotated[
        str | None, data_option("The dates of --start's times, or the years of its months.", "COL")
    ] = None
    end_date: Annotated[str | None, data_option("The same for --end.", "COL")] = None
    end_step: Annotated[str | None, data_option("An end names a whole last step this long.", "R")] = None
    weights: Annotated[str | None, data_option("Frequencies.", "COL")] = None
    survey_weights: Annotated[str | None, data_option("Sampling weights, even if they are whole.", "COL")] = None
    watched: Annotated[
        tuple[str, str] | None, data_option("The dates between which events could be seen.", "FIRST LAST")
    ] = None
    window: Annotated[tuple[str, str] | None, data_option("Only this arc could be seen; values or columns.", "A B")] = (
        None
    )
    resolution: Annotated[
        str | None, data_option("Values were rounded to this step; month for dates that stand for months.", "R")
    ] = None
    tz: Annotated[str | None, data_option("Read date-times on this zone's clock: Europe/Berlin.", "ZONE")] = None
    clusters: Annotated[
        list[str] | None,
        data_option("Rows that share this label are not independent: a site, a day. Repeatable.", "COL"),
    ] = None
    effort: Annotated[str | None, data_option("How hard each bin was watched: traps set, people at risk.", "COL")] = (
        None
    )
    effort_file: Annotated[
        Path | None, data_option("A log of when each observer watched.", "FILE", exists=True, dir_okay=False)
    ] = None
    effort_start: Annotated[str | None, data_option("The log's starts; by default start, or as --start.", "COL")] = None
    effort_end: Annotated[str | None, data_option("Its ends.", "COL")] = None
    effort_by: Annotated[
        list[str] | None,
        data_option("Match rows to the log on COL, COL=ITS_COL or none; by default on shared ones.", "COL"),
    ] = None
    sun: Annotated[
        tuple[str, str] | None,
        data_option("Use sun time at this place: degrees north and east, or columns.", "LAT LON"),
    ] = None
    signed: Annotated[bool, data_option("Show angles from minus half a turn to plus half.", None, "--signed")] = False
    calm: Annotated[list[str] | None, data_option("A code for no direction. Repeatable.", "CODE")] = None
    calm_speed: Annotated[str | None, data_option("Rows are calm where this column is 0.", "COL")] = None
    calm_below: Annotated[float | None, data_option("Or where it is below this.", "SPEED")] = None
    where: Annotated[list[str] | None, data_option("Keep only these rows. Repeatable.", "COL=VALUE")] = None
    by: Annotated[list[str] | None, data_option("Analyse each group, in one table. Repeatable.", "COL")] = None
    missing: Annotated[
        list[str] | None,
        file_option("A further code for a missing value, or one column's: speed=99. Repeatable.", "CODE"),
    ] = None
    numbers: Annotated[
        Literal["plain", "hhmm", "days", "ordinal", "unix"] | None, file_option("What bare numbers mean.")
    ] = None
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, file_option("How to read 03/04/2020.")] = None
    decimal: Annotated[str | None, file_option("The decimal mark.", "MARK")] = None
    delimiter: Annotated[str | None, file_option("What separates the cells.", "MARK")] = None
    encoding: Annotated[str | None, file_option("Such as utf-8 or cp1252.", "NAME")] = None
    sheet: Annotated[str | None, file_option("The sheet of a workbook.", "NAME")] = None

    def __post_init__(self) -> None:
        if self.start is None and (self.end is None or self.width is None):
            raise typer.BadParameter(
                "Name the values with --start COL. For bins by their ends, give --end and --width."
            )

    @property
    def columns(self) -> str:
        """Those that the values come from, for a title."""
        return " to ".join(filter(None, (self.start, self.end)))


@dataclasses.dataclass
class ModelOptions:
    family: Annotated[
        str,
        model_option(
            "By default von-mises; smooth is a curve of any shape. The choices: "
            + ", ".join(FAMILY_FILES.values()).replace("_", "-")
            + ".",
            "F",
        ),
    ] = "von-mises"
    harmonics: Annotated[int | None, model_option("Of a smooth curve; chosen from the data by default.", "K")] = None
    penalty: Annotated[float | None, model_option("On its roughness; chosen by default, and 0 for none.", "X")] = None
    cycles: Annotated[int | None, model_option("A shorter cycle repeats this often; 7 for weekdays.", "N")] = None
    shape: Annotated[str | None, model_option("Let it depend on covariates: '~ s(day) + (1|site)'.", "FORMULA")] = None
    components: Annotated[int, model_option("Mix this many.", "K", min=1)] = 1
    mixture_weight: Annotated[str | None, model_option("A formula for their weights: '~ C(load)'.", "FORMULA")] = None
    spike: Annotated[list[str] | None, model_option("Extra probability on this value. Repeatable.", "AT")] = None
    spike_kappa: Annotated[float | None, model_option("Make the spikes smooth, von Mises.", "KAPPA")] = None
    spike_rho: Annotated[float | None, model_option("Make the spikes smooth, wrapped Cauchy.", "RHO")] = None
    spike_half_width: Annotated[str | None, model_option("Values this near a spike are recorded on it.", "W")] = None
    mobius: Annotated[str | None, model_option("Regress on this circular covariate, by the Möbius link.", "COL")] = None
    downs_mardia: Annotated[str | None, model_option("The same, in Downs and Mardia's parameters.", "COL")] = None
    link_unit: Annotated[str | None, model_option("That covariate's own unit or period.", "UNIT", callback=_unit)] = (
        None
    )
    linear: Annotated[str | None, model_option("Let the direction drift steadily with this number.", "COL")] = None
    fisher_lee: Annotated[
        str | None, model_option("Regress by Fisher and Lee's 2 atan link: '~ distance'.", "FORMULA")
    ] = None
    mu: Annotated[
        str | None,
        model_option(
            "Fix the direction, or give a formula: '~ year + C(site)', '~ offset(heading) + s(age) + (1|subject)'.", "X"
        ),
    ] = None
    kappa: Annotated[str | None, model_option("Fix kappa, or give a formula: '~ speed'.", "X")] = None
    rho: Annotated[str | None, model_option("Fix rho, or give a formula.", "X")] = None
    p: Annotated[
        str | None, model_option("Fix the probability of spikes and calms, or give a formula.", "X", "--p")
    ] = None
    fix: Annotated[list[str] | None, model_option("Fix any other parameter. Repeatable.", "NAME=X")] = None


@dataclasses.dataclass
class SamplerOptions:
    draws: Annotated[int | None, model_option("For each chain of --bayes; 1000 by default.", "N", min=10)] = None
    warmup: Annotated[int | None, model_option("The steps before those; 1000 by default.", "N", min=20)] = None
    target_accept: Annotated[float | None, model_option("Nearer 1 for smaller steps: 0.99.", "P", min=0, max=1)] = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in dataclasses.asdict(self).items() if value is not None}


@dataclasses.dataclass
class QuestionOptions:
    share: Annotated[
        list[str] | None,
        question_option("How much happens from A to B: 22:00 06:00. Repeatable.", "A B"),
    ] = None
    busiest: Annotated[
        list[str] | None, question_option("Where the arc this wide that holds most starts. Repeatable.", "WIDTH")
    ] = None
    slope: Annotated[
        list[str] | None, question_option("How far the direction moves for each unit of this. Repeatable.", "NAME")
    ] = None


class CommandWithShares(TyperCommand):
    """Typer has no repeatable pairs, so `--share A B` reaches it as `--share A --share B`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = [part for word in args for part in (word.split("=", 1) if word.startswith("--share=") else [word])]
        for at in reversed([at for at, word in enumerate(words) if word == "--share"]):
            if sum(not word.startswith("--") for word in words[at + 1 : at + 3]) < 2:
                raise typer.BadParameter("--share needs a start and an end, as in --share 22:00 06:00.", ctx)
            words.insert(at + 2, "--share")
        return super().parse_args(ctx, words)


@dataclasses.dataclass
class OutputOptions:
    json: Annotated[bool, output_option("Print the result as JSON, and nothing else.", None, "--json")] = False
    plot: Annotated[Path | None, output_option("Save a figure: png, pdf or svg.", "FILE", dir_okay=False)] = None
    polar: Annotated[bool | None, output_option("Draw on a circle, or unrolled.", None, "--polar/--unrolled")] = None

    def check_drawn(self, is_in_a_report: bool = False) -> None:
        if self.polar is not None and self.plot is None and not is_in_a_report:
            raise typer.BadParameter("--polar and --unrolled say how to draw a figure. Add --plot FILE.")


@dataclasses.dataclass
class HandoverOptions:
    report: Annotated[Path | None, output_option("Write one page to hand over.", "FILE.html", dir_okay=False)] = None
    report_rows: Annotated[
        bool, output_option("Let that page show single rows, in its text and its figure.", None, "--report-rows")
    ] = False
    locate: Annotated[
        Path | None, output_option("Write where in its arc each row's value lay.", "FILE.csv", dir_okay=False)
    ] = None
    locate_level: Annotated[float | None, output_option("Of its arcs; 0.8 by default.", "L", min=0.01, max=0.9999)] = (
        None
    )

    def __post_init__(self) -> None:
        if self.report_rows and self.report is None:
            raise typer.BadParameter("--report-rows is for the page of --report. Add --report FILE.html.")
        if self.locate_level is not None and self.locate is None:
            raise typer.BadParameter("--locate-level is for the arcs of --locate. Add --locate FILE.csv.")


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass argument as options, and pass the command the dataclasses."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)}
    flat = [
        q
        for name, p in own.items()
        for q in (inspect.signature(groups[name]).parameters.values() if name in groups else [p])
    ]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        command(**built, **values)

    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run
