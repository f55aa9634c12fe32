"""What a program can call: names, signatures and flags. Run it on a release to write `released_surface.json`."""

import dataclasses
import enum
import inspect
import json

import typer

import circjax as cj
from circjax.cli.app import app


def arguments(function):
    """Each argument as `name`, `name=default`, or with a leading `*` if it cannot be given by position."""
    return [
        ("" if p.kind is p.POSITIONAL_OR_KEYWORD else "*")
        + p.name
        + ("" if p.default is p.empty else f"={shown(p.default)}")
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]


def shown(default):
    return default.__name__ if inspect.isclass(default) or inspect.isfunction(default) else repr(default)


def members(name, cls, constructed):
    own = [base for base in cls.__mro__ if base.__module__.startswith("circjax.")]
    found = {name: arguments(cls) if constructed and not issubclass(cls, Exception | enum.Enum) else []}
    for member in {key for base in own for key in (*vars(base), *vars(base).get("__annotations__", ()))}:
        if not member.startswith("_"):
            value = getattr(cls, member, None)
            found[f"{name}.{member}"] = arguments(value) if inspect.isroutine(value) and callable(value) else []
    if issubclass(cls, enum.Enum):
        found |= {f"{name}.{item.name}={item.value}": [] for item in cls}
    return found


def surface(returned=()):
    """`returned` are classes that functions return. Their constructors are not promised."""
    things = {name: getattr(cj, name) for name in cj.__all__} | {cls.__name__: cls for cls in returned}
    for name, module in list(things.items()):
        if inspect.ismodule(module):
            things |= {f"{name}.{item}": getattr(module, item) for item in module.__all__}
    found = {}
    for name, thing in things.items():
        if inspect.isclass(thing):
            is_result = dataclasses.is_dataclass(thing) and name not in (
                "Mobius",
                "DownsMardia",
                "Spike",
                "Scenario",
                "Study",
            )
            found |= members(name, thing, not is_result)
        else:
            found[name] = [] if inspect.ismodule(thing) else arguments(thing)
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        found |= {f"circjax {name} {flag}": [] for p in command.params for flag in (*p.opts, *p.secondary_opts)}
    return dict(sorted(found.items()))


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface().items()) + "\n}")
