"""The commands and their arguments."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from circjax import __version__
from circjax.cli.arguments.options import (
    CommandWithShares,
    DataOptions,
    HandoverOptions,
    ModelOptions,
    OutputOptions,
    QuestionOptions,
    SamplerOptions,
    model_option,
    output_option,
    with_option_groups,
)
from circjax.cli.cache import start as _start_jax

app = typer.Typer(
    help="Fit angles, clock times and dates that were recorded incompletely.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def demo(
    plot: Annotated[Path, typer.Option(help="Where to save the figure.", dir_okay=False)] = Path("circjax-demo.png"),
) -> None:
    """Fit bundled real data, and show what ignoring their gaps would have given."""
    _start_jax()
    from circjax.cli.demo import run

    run(plot)


@app.command(cls=CommandWithShares)
@with_option_groups
def fit(
    context: typer.Context,
    data: DataOptions,
    model: ModelOptions,
    questions: QuestionOptions,
    output: OutputOptions,
    handover: HandoverOptions,
    sampler: SamplerOptions,
    method: Annotated[Literal["direct", "em"] | None, model_option("How to maximise.")] = None,
    starts: Annotated[int | None, model_option("Search from at least this many starting values.", "N", min=1)] = None,
    bayes: Annotated[bool, model_option("Sample the posterior instead.", None, "--bayes")] = False,
    seed: Annotated[int | None, model_option("For --bayes or the bootstrap; 0 by default.", "N", min=0)] = None,
    sandwich: Annotated[bool, output_option("Use the sandwich covariance.", None, "--sandwich")] = False,
    interval: Annotated[Literal["wald", "profile", "bootstrap"], output_option("Wald by default.")] = "wald",
    level: Annotated[float, output_option("Of the intervals; 0.95 by default.", "L", min=0.01, max=0.9999)] = 0.95,
    along: Annotated[str | None, output_option("Draw how the fit changes with this covariate.", "COL")] = None,
) -> None:
    """Fit a model by maximum likelihood, or sample its posterior."""
    if bayes and (method or starts or sandwich or interval != "wald"):
        raise typer.BadParameter(
            "--method, --starts, --sandwich and --interval are for maximum likelihood. Drop them or --bayes."
        )
    if sampler.given and not bayes:
        raise typer.BadParameter("--draws, --warmup and --target-accept are for the posterior. Add --bayes.")
    if seed is not None and not bayes and interval != "bootstrap":
        raise typer.BadParameter("--seed is for --bayes or --interval bootstrap. Nothing else is random.")
    output.check_drawn(handover.report is not None)
    if along is not None and output.plot is None and handover.report is None:
        raise typer.BadParameter("--along says how to draw a figure. Add --plot FILE.")
    _start_jax()
    from circjax.cli.arguments.effort_log import with_log_columns
    from circjax.cli.fitting import Request

    request = Request(
        with_log_columns(data), model, questions, output, handover, seed or 0, level, along, context.obj or ()
    )
    if bayes:
        request.posterior(sampler.given)
    else:
        request.fit(method, starts, sandwich, interval)


@app.command()
@with_option_groups
def npmle(
    data: DataOptions,
    output: OutputOptions,
    closed: Annotated[
        Literal["left", "right", "both", "neither"], model_option("Which ends an arc includes; left by default.")
    ] = "left",
    bins: Annotated[int | None, output_option("How many equal bins to report.", "N", min=1, max=10_000)] = None,
) -> None:
    """Estimate the distribution without a family, beside the aoristic table."""
    output.check_drawn()
    _start_jax()
    from circjax.cli import commands

    commands.npmle(data, output, closed, bins)


@app.command()
@with_option_groups
def describe(
    data: DataOptions,
    output: OutputOptions,
    tests: Annotated[
        bool, output_option("Test uniformity, and that the groups of --by are alike.", None, "--tests/--no-tests")
    ] = True,
) -> None:
    """Print the usual circular summaries, and the classical tests."""
    output.check_drawn()
    _start_jax()
    from circjax.cli import commands

    commands.describe(data, output, tests)


@app.command()
def study(
    config: Annotated[Path, typer.Argument(help="A TOML file.", exists=True, dir_okay=False, metavar="CONFIG")],
    out: Annotated[
        Path, typer.Option(help="The folder for results. Run again to resume.", metavar="DIR", file_okay=False)
    ],
    replicates: Annotated[int | None, typer.Option(help="In place of the config's.", metavar="N", min=1)] = None,
    chunk_size: Annotated[
        int | None, typer.Option(help="Replicates computed and written together.", metavar="N", min=1)
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="Compute on this Dask cluster.", metavar="ADDRESS")] = None,
) -> None:
    """Run a simulation study."""
    _start_jax()
    from circjax.cli import commands

    commands.study(config, out, replicates, chunk_size, scheduler)
