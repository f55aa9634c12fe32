"""A study from a TOML file. The keys are in docs/studies.md."""

from __future__ import annotations

import functools
import inspect
import os
import re
import tomllib
from collections.abc import Callable, Iterable
from typing import Any

from circjax.distributions.base import CircularDistribution
from circjax.distributions.families import family_named
from circjax.errors import CircjaxError, ModelError, suggest
from circjax.likelihood.links.fisher_lee import FisherLee
from circjax.likelihood.links.linear import Linear
from circjax.likelihood.links.mobius import DownsMardia, Mobius
from circjax.likelihood.spikes import Spike
from circjax.models.model import Model
from circjax.simulation import estimators, schemes
from circjax.simulation.scenario import Scenario

_STUDY_KEYS = ("grid", "replicates", "seed")
_SCENARIO_KEYS = ("truth", "n", "estimators", "scheme", "unit", "covariates", "targets", "angles", "holdout")
_LINKS = {"mobius": Mobius, "downs_mardia": DownsMardia, "linear": Linear, "fisher_lee": FisherLee}
_MODEL_KEYS = ("model", "null", "alternative")


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of the `Study` that a file describes."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            config = tomllib.loads(file.read())
    except OSError as error:
        raise ModelError(f"The config {os.fspath(path)} cannot be opened: {error.strerror}. Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ModelError(f"The config {os.fspath(path)} is not valid TOML in UTF-8: {error}.") from None
    _check_keys(config, "the config", _STUDY_KEYS + _SCENARIO_KEYS, ("truth", "n", "estimators"))
    study = {key: config.pop(key) for key in _STUDY_KEYS if key in config}
    for name in _table(study.get("grid", {}), "[grid]"):
        if not re.search(rf"'\${re.escape(name)}'", repr(config)):
            raise ModelError(
                f'The grid\'s key {name!r} is never used. Refer to it as "${name}", or correct its spelling.'
            )
    return study | {"scenario": functools.partial(_scenario, config), "_config": config}


def _table(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ModelError(f"{where} must be a table of keys and values, not {value!r}.")
    return dict(value)


def _check_keys(table: dict[str, Any], where: str, known: Iterable[str], required: Iterable[str] = ()) -> None:
    for key in table:
        if key not in known:
            raise ModelError(f"The key {key!r} in {where} is unknown. {suggest(key, known)}")
    for key in required:
        if key not in table:
            raise ModelError(f"The key {key!r} is missing from {where}.")


def _filled(value: Any, setting: dict[str, Any]) -> Any:
    """With each "$name" replaced by the setting's value."""
    if isinstance(value, dict):
        return {key: _filled(item, setting) for key, item in value.items()}
    if isinstance(value, list):
        return [_filled(item, setting) for item in value]
    if isinstance(value, str) and value.startswith("$"):
        if value[1:] not in setting:
            raise ModelError(f"{value!r} is not in the grid. {suggest(value[1:], setting)}")
        return setting[value[1:]]
    return value


def _call(function: Callable[..., Any], table: dict[str, Any], where: str) -> Any:
    parameters = inspect.signature(function).parameters
    _check_keys(table, where, parameters, (name for name, p in parameters.items() if p.default is p.empty))
    return function(**table)


def _of_kind(kinds: dict[str, Callable[..., Any]], table: Any, where: str, default: str | None = None) -> Any:
    table = _table(table, where)
    kind = table.pop("kind", default)
    if not isinstance(kind, str) or kind not in kinds:
        problem = f"has the keys {list(table)} but no 'kind'" if kind is None else f"has the unknown kind {kind!r}"
        raise ModelError(f"{where} {problem}. {suggest(kind, kinds)}")
    return _call(
        kinds[kind], {k: _model(v, f"{where}.{k}") if k in _MODEL_KEYS else v for k, v in table.items()}, where
    )


def _model(table: Any, where: str) -> Model:
    table = _table(table, where)
    for key, value in table.items():
        if key == "spike":
            table[key] = [_call(Spike, _table(one, f"{where}.spike"), f"{where}.spike") for one in _listed(value)]
        elif isinstance(value, dict):
            _check_keys(value, f"{where}.{key}", _LINKS)
            if len(value) != 1:
                raise ModelError(f'{where}.{key} must name one link and its covariate, as in {{ mobius = "x" }}.')
            ((link, text),) = value.items()
            if not isinstance(text, str):
                example = "~ x" if link == "fisher_lee" else "x"
                raise ModelError(f'In {where}.{key}, {link} must be text, as in {{ {link} = "{example}" }}.')
            table[key] = _LINKS[link](text)
    try:
        return Model(**table)
    except CircjaxError as error:
        raise ModelError(f"In {where}: {error}") from None


def _truth(table: Any) -> Model | CircularDistribution:
    """A smooth curve is given by its coefficients, and anything else as a model."""
    table = _table(table, "[truth]")
    if not isinstance(name := table.get("family"), str) or not (family := family_named(name)).has_free_shape:
        return _model(table, "[truth]")
    waves = tuple(family.arg_constraints)
    _check_keys(table, "a smooth [truth]", ("family", *waves), waves)
    for key in waves:
        if not (isinstance(table[key], list) and all(isinstance(one, int | float) for one in table[key])):
            raise ModelError(f"In [truth], {key}={table[key]!r} must be a list with a number for each harmonic.")
    return family(*(table[key] for key in waves), validate_args=True)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _scenario(config: dict[str, Any], /, **setting: Any) -> Scenario:
    config = _filled(config, setting)
    named = _table(config["estimators"], "[estimators]")
    built = {
        "truth": _truth(config["truth"]),
        "scheme": [_of_kind(schemes.BY_NAME, one, "[[scheme]]") for one in _listed(config.get("scheme", []))],
        "estimators": {
            name: _of_kind(estimators.BY_NAME, one, f"[estimators.{name}]", "mle") for name, one in named.items()
        },
    }
    return Scenario(
        **config | built | {key: _table(config.get(key, {}), f"[{key}]") for key in ("covariates", "targets")}
    )
