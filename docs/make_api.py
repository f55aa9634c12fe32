"""Write docs/api.md from the docstrings: python docs/make_api.py"""

import dataclasses
import enum
import functools
import inspect
import re
from pathlib import Path

import circjax as cj

SECTIONS = {
    "reading": "Files",
    "data": "Data",
    "distributions": "Distributions",
    "models": "Models",
    "fitting": "Fitting",
    "solver": "Fitting under JAX, and in batches",
    "hypotheses": "Tests and scores",
    "bayes": "Posteriors",
    "nonparametric": "Without a family",
    "simulation": "Studies",
    "errors": "Errors and warnings",
}
# Classes that functions return, whose constructors are not for users.
RESULTS = {
    "Curve",
    "Description",
    "Estimate",
    "Fit",
    "Fits",
    "KernelDensity",
    "LikelihoodRatio",
    "Masses",
    "Median",
    "Quantity",
    "GoodnessOfFit",
    "Posterior",
}
HIDDEN = {"tree_flatten", "tree_unflatten", "validate_args", "index", "count"}
HIDDEN |= {
    "structure",
    "point",
    "log_arc",
    "partial_moment",
    "draw",
    "on_grid",
    "has_own_arcs",
    "trough",
    "peak_width",
    "sharpness",
}
HIDDEN |= {"blocks", "calibration", "ensemble", "penalty_cost", "refittable", "settled_structure"}
HIDDEN |= {"columns", "covariate_unit", "grid", "rotation"}  # for the package's own use


def signature(thing):
    parameters = [p for p in inspect.signature(thing).parameters.values() if p.name != "self" and p.name[0] != "_"]
    text = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
    text = re.sub(r"<function (\w+) at \w+>", r"\1", text)
    return re.sub(r"<class '[\w.]*?(\w+)'>", r"\1", text).replace("<factory>", "{}").replace(", *)", ")")


def prose(thing):
    """A docstring as Markdown, without its examples."""
    text = inspect.cleandoc(thing.__doc__ or "")
    text = re.sub(r"^>>> .*?(\n\n|\Z)", "", text, flags=re.DOTALL | re.MULTILINE)
    # An entry starts with names at the first indent. A colon further on, or in a deeper line, is prose.
    text = re.sub(r"^    ([*\w]+(?:, [*\w]+)*): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return (
        re.sub(r"^(Args|Attributes|Raises):$", r"\1:\n", text, flags=re.MULTILINE).replace("\n        ", "\n  ").strip()
    )


def members(cls):
    if issubclass(cls, enum.Enum):
        return [f"- `{status.name}` ({status.value}): {status.message}" for status in cls]
    lines, own = [], {}
    for base in () if cj.CircularDistribution in cls.__mro__[1:] else reversed(cls.__mro__):
        own |= vars(base) if base.__module__.startswith("circjax.") else {}
    for name, member in own.items():
        function = getattr(member, "__func__", member)
        if name[0] == "_" or name in HIDDEN:
            continue
        if isinstance(member, property | functools.cached_property):
            lines.append(f"- `.{name}` {prose(member)}")
        elif inspect.isfunction(function):
            lines.append(f"- `.{name}{signature(getattr(cls, name))}` {prose(function)}")
    return [line.strip().replace("\n", "\n  ").replace("\n  \n", "\n\n") for line in lines]


def entry(name, thing):
    called = name not in RESULTS and not (inspect.isclass(thing) and issubclass(thing, Exception | enum.Enum))
    parts = [f"### `{name}`", f"`{name}{signature(thing)}`" if called else "", prose(thing)]
    if dataclasses.is_dataclass(thing) and not called and "Attributes" not in parts[-1]:
        parts.append("Fields: " + ", ".join(f"`{f.name}`" for f in dataclasses.fields(thing) if f.name[0] != "_") + ".")
    return "\n\n".join(filter(None, [*parts, "\n".join(members(thing)) if inspect.isclass(thing) else ""]))


def reference():
    public = {name: getattr(cj, name) for name in cj.__all__}
    things = {name: thing for name, thing in public.items() if not inspect.ismodule(thing)}
    parts = [
        "# API reference",
        "Written by `python docs/make_api.py` from the docstrings. After `import circjax as cj`, a name is `cj.name`.",
    ]
    for layer, title in SECTIONS.items():
        parts += [
            f"## {title}",
            *(entry(name, thing) for name, thing in things.items() if thing.__module__.split(".")[1] == layer),
        ]
    for name, module in public.items():
        if inspect.ismodule(module):
            functions = [item for item in module.__all__ if name != "observed_range" or item.islower()]
            parts += [
                f"## `cj.{name}`",
                prose(module),
                *(entry(f"{name}.{item}", getattr(module, item)) for item in functions),
            ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
