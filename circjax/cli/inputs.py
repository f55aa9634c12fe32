"""From options to samples and models."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from circjax.cli.options import UNITS, DataOptions, ModelOptions
from circjax.data.columns import as_column
from circjax.data.read import read
from circjax.data.sample import Sample
from circjax.data.units import Unit, as_unit
from circjax.errors import DataError, DataWarning, ModelError, suggest, warn
from circjax.models.encoding import Design
from circjax.models.links import DownsMardia, Mobius
from circjax.models.model import Model
from circjax.models.spikes import Spike

MOST_GROUPS = 1000
_PASSED_ON = (
    *("width", "weights", "window", "resolution", "end_step", "calm", "calm_speed", "missing"),
    *("numbers", "date_order", "decimal", "delimiter", "encoding", "sheet"),
)


def unit_of(options: DataOptions) -> Unit:
    return as_unit(options.unit if options.unit in UNITS else float(options.unit))


def _pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    for text in given or []:
        if "=" not in text:
            raise DataError(f"{flag} {text} needs the form NAME=VALUE.")
    return {name.strip(): value.strip() for name, _, value in (text.partition("=") for text in given or [])}


def _labels(values: np.ndarray) -> np.ndarray:
    """A covariate as text, empty where missing."""
    return np.array(
        ["" if v is None or v != v else f"{v:.15g}" if isinstance(v, float) else str(v) for v in values.tolist()],
        object,
    )


def load(options: DataOptions, model: ModelOptions | None = None) -> Sample:
    unit, wanted = unit_of(options), _pairs("--where", options.where)
    given = [] if model is None else [model.mu, model.kappa, model.rho, model.p, *_pairs("--fix", model.fix).values()]
    formulas = [text for text in given if text and "~" in text]
    variables = [name for formula in formulas for name in Design(formula, unit).variables]
    circular = [name for name in variables if re.search(rf"circ\(\s*`?{re.escape(name)}`?\s*\)", " ".join(formulas))]
    circular += [] if model is None else [name for name in (model.mobius, model.downs_mardia) if name]
    plain = [name for name in (*variables, *wanted, options.by) if name and name not in circular]
    if options.end_date and not options.end:
        raise DataError("--end-date goes with --end, which names the times. For dates alone, use --end.")
    data = read(
        options.file,
        start=(options.start_date, options.start) if options.start_date else options.start,
        end=(options.end_date, options.end) if options.end_date and options.end else options.end,
        unit=unit,
        covariates=list(dict.fromkeys(plain)) or None,
        circular=list(dict.fromkeys(circular)) or None,
        **{name: getattr(options, name) for name in _PASSED_ON},
    )
    for name, value in wanted.items():
        labels = _labels(data.covariates[name])
        if not (labels == value).any():
            raise DataError(f"No row has {name}={value}. {suggest(value, sorted(set(labels))[:30])}")
        data = data[labels == value]
    return data


def groups(data: Sample, by: str) -> dict[str, Sample]:
    values = data.covariates[by]
    labels = _labels(values)
    if (labels == "").any():
        warn(f"{(labels == '').sum()} rows have no {by}, and are in no group.", DataWarning)
    names = sorted(set(labels) - {""}, key=float if values.dtype.kind == "f" else str)
    if not 0 < len(names) <= MOST_GROUPS:
        raise DataError(
            f"--by {by} makes {len(names)} groups, and the limit is 1 to {MOST_GROUPS}. Choose another column."
        )
    return {name: data[labels == name] for name in names}


def _position(text: str, unit: Unit, flag: str) -> float:
    """A place on the circle as people write it: `0`, `18:30`, `NNE`."""
    column = as_column(text, unit, flag)
    return float(column.value + (0.0 if column.span is None else column.span / 2))


def _number_or_formula(name: str, text: str, unit: Unit) -> Any:
    if "~" in text:
        return text
    try:
        return float(text)
    except ValueError:
        if name == "mu":
            return _position(text, unit, "--mu")
        raise ModelError(f"{name} is {text!r}: neither a number nor a formula, which starts with '~'.") from None


def model_from(options: ModelOptions, data: Sample) -> Model:
    named = {"mu": options.mu, "kappa": options.kappa, "rho": options.rho, "p": options.p} | _pairs(
        "--fix", options.fix
    )
    given = {name: _number_or_formula(name, text, data.unit) for name, text in named.items() if text is not None}
    links = [link(name) for link, name in ((Mobius, options.mobius), (DownsMardia, options.downs_mardia)) if name]
    if len(links) + ("mu" in given) > 1:
        raise ModelError("--mobius, --downs-mardia and --mu each say what the direction is. Give one.")
    p, shape = (
        given.pop("p", None),
        {"kappa": options.spike_kappa, "rho": options.spike_rho, "half_width": options.spike_half_width},
    )
    spikes = [Spike(_position(at, data.unit, "--spike"), p=p, **shape) for at in options.spike or []]  # type: ignore[arg-type]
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
