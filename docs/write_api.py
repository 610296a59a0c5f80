"""Writes api.md from the public names and their docstrings: `python docs/write_api.py`."""

import dataclasses
import enum
import inspect
from pathlib import Path
from types import ModuleType
from typing import Any

import gpukit

HEAD = """# API reference

Every public name, with its signature. `help()` gives each one's parameters and fields in full.
Names that are not here are private.
`docs/write_api.py` writes this page, and a test keeps it current.

| Common option | Meaning |
|---|---|
| `data` | The table of a formula, which then takes the place of `y` |
| `intercept` | Whether a column of ones goes before `X` |
| `axis`, `dim` | The axis of observations, or its name in a DataArray |
| `engine`, `memory` | The [engine](engines.md), and the [budget](scale.md) for working memory |
| `seed`, `replicates` | Of whatever is random; results do not depend on engine, threads or chunks |
"""


def signature(name: str, function: Any) -> str:
    found = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"
    ]
    return f"`{name}{found.replace(parameters=parameters, return_annotation=found.empty)}`"


def summary(thing: Any) -> str:
    return " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split())


def members(kind: type) -> list[str]:
    """What a class offers besides what its public bases do."""
    if issubclass(kind, enum.Enum):
        return [f"`{member.name}`" for member in kind]
    shown = [base for base in kind.__mro__[1:] if base in public_classes()]
    inherited = {name for base in shown for name in names_of(base)}
    lines = [f"all of `{base.__name__}`" for base in shown[:1]]
    for name in names_of(kind):
        value = getattr(kind, name, None)
        if inspect.isroutine(value) and (name not in inherited or _differs(kind, shown, name)):
            lines.append(signature(name, value))
        elif name not in inherited:
            lines.append(f"`{name}`")
    return lines


def _differs(kind: type, bases: list[type], name: str) -> bool:
    own = signature(name, getattr(kind, name))
    return all(signature(name, getattr(b, name)) != own for b in bases if hasattr(b, name))


def names_of(kind: type) -> list[str]:
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    ours = (base for base in kind.__mro__ if base.__module__.startswith("gpukit"))
    names = dict.fromkeys([*fields, *(name for base in ours for name in vars(base))])
    return [name for name in names if not name.startswith("_")]


def contents(module: ModuleType) -> dict[str, Any]:
    return {name: getattr(module, name) for name in module.__all__}


def modules() -> list[ModuleType]:
    return [gpukit, *filter(inspect.ismodule, contents(gpukit).values())]


def public_classes() -> set[type]:
    return {thing for m in modules() for thing in contents(m).values() if inspect.isclass(thing)}


def page() -> str:
    lines = [HEAD]
    for module in modules():
        lines += [f"## `{module.__name__}`", "", summary(module), ""]
        things = contents(module)
        for name, thing in things.items():
            if inspect.isfunction(thing):
                lines += [f"- {signature(name, thing)}<br>", f"  {summary(thing)}"]
        for name, thing in things.items():
            if inspect.isclass(thing):
                lines += [f"- class `{name}`: {', '.join(members(thing)) or summary(thing)}"]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
