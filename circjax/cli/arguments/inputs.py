"""From options to samples and models."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from circjax.cli.arguments.effort_log import read_log
from circjax.cli.arguments.options import UNITS, DataOptions, ModelOptions
from circjax.data.columns.arguments import as_column
from circjax.data.sample import Sample
from circjax.distributions.families import family_named
from circjax.errors import DataError, ModelError
from circjax.formula.encoding import Design
from circjax.formula.penalised_terms import parts_of
from circjax.likelihood.links.fisher_lee import FisherLee
from circjax.likelihood.links.linear import Linear
from circjax.likelihood.links.mobius import DownsMardia, Mobius
from circjax.likelihood.links.terms import Link
from circjax.likelihood.spikes import Spike
from circjax.models.model import Model
from circjax.reading.header_and_rows import NoColumn
from circjax.reading.read import read
from circjax.spelling.numerals import label_text, tidy
from circjax.spelling.positions import given_position
from circjax.units import Unit, as_unit

MOST_GROUPS = 1000
ROW = "row of the file"
"""The covariate that holds each row's number."""
_DIRECTION = re.compile(r"(mu|theta0|alpha|beta)(\[\d+\])?(:Intercept)?")
_PASSED_ON = (
    *(
        "width",
        "weights",
        "survey_weights",
        "watched",
        "window",
        "resolution",
        "end_step",
        "calm",
        "calm_speed",
        "calm_below",
    ),
    *("numbers", "date_order", "decimal", "delimiter", "encoding", "sheet", "tz", "clusters", "signed"),
)


def unit_of(options: DataOptions) -> Unit:
    unit = as_unit(_unit_named(options))
    return dataclasses.replace(unit, is_solar=bool(options.sun) and unit.name == "hours", is_signed=options.signed)


def _unit_named(options: DataOptions) -> str | float:
    return options.unit if options.unit in UNITS else float(options.unit)


def _number_or_column(text: str) -> float | str:
    try:
        return float(tidy(text).replace(",", "."))
    except ValueError:
        return text


def _read_with_parts(options: DataOptions, **arguments: Any) -> Sample:
    """`--start hour,minute` names two columns, unless the file has one of that very name."""
    given = {"start": [options.start_date, options.start], "end": [options.end_date, options.end]}
    ends = {which: list(filter(None, names)) for which, names in given.items() if names[1]}
    while True:
        try:
            return read(options.file, **ends, **arguments)  # type: ignore[arg-type]
        except NoColumn as error:
            if "," not in error.name or not any(error.name in names for names in ends.values()):
                raise
            parts = {error.name: [part.strip() for part in error.name.split(",")]}
            ends = {
                which: [part for name in names for part in parts.get(name, [name])] for which, names in ends.items()
            }


def length(text: str, unit: Unit, flag: str) -> float:
    """A distance along the circle as the file would have it: `4`, `0:30`."""
    try:
        value = float(as_column(text, unit, "width").value)
    except DataError:
        value = np.nan
    if not 0 < value < unit.period:
        raise DataError(f"{flag} {text} must be a length in {unit}, above 0 and below {unit.period:g}.")
    return value


def _pairs(flag: str, given: list[str] | None) -> list[tuple[str, str]]:
    for text in given or []:
        if not re.match("[^=]*[^=<>!]=(?!=)", text):
            raise DataError(f"{flag} {text} needs the form NAME=VALUE. There are no other comparisons.")
    return [(name.strip(), value.strip()) for name, _, value in (text.partition("=") for text in given or [])]


def _labels(values: np.ndarray) -> np.ndarray:
    """A covariate as text, empty where missing."""
    return np.array(["" if v is None or v != v else label_text(v) for v in values.tolist()], object)


def load(options: DataOptions, model: ModelOptions | None = None) -> Sample:
    unit = unit_of(options)
    wanted = _pairs("--where", options.where)
    model = model or ModelOptions()
    formulas = [parts_of(text) for text in _entries(model).values() if "~" in text]
    if model.fisher_lee:
        formulas.append(parts_of(_fisher_lee(model.fisher_lee).formula))
    designs = [Design(formula, unit) for parts in formulas for formula in parts.formulas]
    variables = [name for design in designs for name in design.variables] + ([model.linear] if model.linear else [])
    circular = [name for design in designs for name in design.angles]
    # A column in a unit of its own is read by its link.
    linked = [name for name in (model.mobius, model.downs_mardia) if name]
    (variables if model.link_unit else circular).extend(linked)
    labels = [*(options.by or []), *(name for parts in formulas for term in parts.random for name in term.groups)]
    if options.end_date and not options.end:
        raise DataError("--end-date goes with --end, which names the times. For dates alone, use --end.")
    if options.start_date and not options.start:
        raise DataError(
            "--start-date goes with --start, which names the times. For the dates of --end, use --end-date."
        )
    # A code such as 1.10 is a level of its own, so a column that is never a number is read as it was typed.
    levels = [
        name
        for name in variables
        if all(design.uses(name) <= {"C"} for design in designs) and name not in [model.linear, *linked]
    ]
    levels = [name for name in dict.fromkeys(levels) if name not in circular]
    data = _read_with_parts(
        options,
        unit=unit,
        effort=read_log(options, _unit_named(options)),
        sun=options.sun and tuple(map(_number_or_column, options.sun)),
        row_numbers=ROW,
        covariates=[name for name in dict.fromkeys(variables) if name not in circular + levels],
        circular=list(dict.fromkeys(circular)),
        labels=[name for name in dict.fromkeys(labels) if name not in variables + circular] + levels,
        where={name: [value for column, value in wanted if column == name] for name, _ in wanted},
        missing=[dict([code.rsplit("=", 1)]) if "=" in code[1:] else code for code in options.missing or []],
        **{name: getattr(options, name) for name in _PASSED_ON},
    )
    return data._replace(
        covariates=data.covariates | {name: _numbers_if_distinct(data.covariates[name]) for name in levels}
    )


def _numbers_if_distinct(labels: np.ndarray) -> np.ndarray:
    """Labels as numbers, so that level 2 comes before level 10, unless that would lose or merge any."""
    import pandas as pd

    given = pd.Series(labels, dtype=object)
    numbers = pd.to_numeric(given.str.replace(r",(?!\d{3}$)", ".", regex=True), errors="coerce").astype(float)
    return numbers.to_numpy() if numbers.count() == given.count() and numbers.nunique() == given.nunique() else labels


def group_labels(data: Sample, by: list[str]) -> np.ndarray:
    """Each row's combination of labels, empty if it lacks one."""
    columns = [_labels(data.covariates[name]) for name in by]
    return np.array([", ".join(row) if all(row) else "" for row in zip(*columns, strict=True)], object)


def groups(data: Sample, by: list[str]) -> dict[str, Sample]:
    """The rows with each combination of labels, with the numbers in the labels in numerical order."""
    labels = group_labels(data, by)
    named = " and ".join(by)
    names = sorted(set(labels) - {""}, key=lambda name: (re.sub(r"\d+", lambda m: m[0].zfill(20), name), name))
    if not 0 < len(names) <= MOST_GROUPS:
        raise DataError(f"--by {named} makes {len(names)} groups, and the limit is 1 to {MOST_GROUPS}. Choose another.")
    return {name: data[labels == name] for name in names}


def _entries(options: ModelOptions) -> dict[str, str]:
    named = {"mu": options.mu, "kappa": options.kappa, "rho": options.rho, "p": options.p, "shape": options.shape}
    named |= {"weight": options.mixture_weight}
    return {name: text for name, text in (named | dict(_pairs("--fix", options.fix))).items() if text is not None}


def _fisher_lee(text: str) -> FisherLee:
    """The other links take a bare column, so this one does too."""
    return FisherLee(text if "~" in text else f"~ {text}")


def _number_or_formula(name: str, text: str, position: Callable[[str, str], float]) -> Any:
    if "~" in text:
        return text
    if name == "shape":
        raise ModelError(f"--shape takes a formula. For a curve for each level of a column, write '~ C({text})'.")
    if _DIRECTION.fullmatch(name) and (name != "mu" or any(map(str.isdigit, text))):
        return position(text, name)
    with contextlib.suppress(ValueError):
        return position(text, name) if name == "mu" else float(text)
    raise ModelError(f"{name} is {text!r}: neither a number nor a formula. For a column, write '~ {text}'.")


def _smoothness(options: ModelOptions) -> dict[str, Any]:
    """The numbers that a smooth curve takes. Options of a curve with a family, or the reverse, are refused."""
    of_curve = {"harmonics": options.harmonics, "penalty": options.penalty, "cycles": options.cycles}
    smooth = family_named(options.family).has_free_shape
    of_family = ("mu", "kappa", "rho", "mobius", "downs_mardia", "linear", "fisher_lee")
    idle = of_family if smooth else (*of_curve, "shape")
    for name in idle:
        if getattr(options, name) is not None:
            raise ModelError(
                f"A smooth curve takes no --{name.replace('_', '-')}. For covariates, sites or subjects use "
                "--shape '~ C(season) + (1|site)'."
                if smooth
                else f"--{name} is for a smooth curve. Add --family smooth."
            )
    return {name: value for name, value in of_curve.items() if value is not None}


def model_from(options: ModelOptions, data: Sample, numbers: str | None = None) -> Model:
    def position(text: str, name: str) -> float:
        """A place on the circle as the file would have it: `0`, `18:30`, `NNE`."""
        return float(given_position(text, data.unit, name, numbers).middle)

    given = _smoothness(options)
    given |= {name: _number_or_formula(name, text, position) for name, text in _entries(options).items()}
    links: list[Link | FisherLee] = [Linear(options.linear)] if options.linear else []
    if options.fisher_lee:
        links.append(_fisher_lee(options.fisher_lee))
    own_unit = None if options.link_unit is None else _number_or_column(options.link_unit)
    named = ((Mobius, options.mobius), (DownsMardia, options.downs_mardia))
    links += [link(name, own_unit) for link, name in named if name]
    if options.link_unit and not (options.mobius or options.downs_mardia):
        raise ModelError(
            "--link-unit is the unit of the column that --mobius or --downs-mardia names. Give one. In a formula, the "
            "unit follows the column, as in mobius(hour, 24)."
        )
    if len(links) + ("mu" in given) > 1:
        raise ModelError(
            "--mobius, --downs-mardia, --linear, --fisher-lee and --mu each say what the direction is. Give one. To "
            "join several terms, write them in one formula: --mu '~ mobius(a) + x'."
        )
    p = given.pop("p", None)
    shape = {"kappa": options.spike_kappa, "rho": options.spike_rho}
    if options.spike_half_width is not None:
        shape["half_width"] = length(options.spike_half_width, data.unit, "--spike-half-width")
    spikes = [Spike(position(at, "--spike"), p=p, **shape) for at in options.spike or []]  # type: ignore[arg-type]
    if not spikes and any(value is not None for value in shape.values()):
        raise ModelError(
            "--spike-kappa, --spike-rho and --spike-half-width shape a spike. Say where it is with --spike."
        )
    if data.counts["calm"]:
        spikes.append(Spike(calm=True, p=p))
    if p is not None and not spikes:
        raise ModelError("--p is the probability of a spike or of calms, and there are neither. Add --spike or --calm.")
    return Model(
        options.family, components=options.components, spike=spikes, **given | ({"mu": links[0]} if links else {})
    )
