"""Packages whose modules each add one topic: estimators, launchers, self-test cases, commands."""

import pkgutil
from importlib import import_module
from types import ModuleType


def topics(package: str) -> list[ModuleType]:
    """The modules of `package` whose names have no leading underscore."""
    found = pkgutil.iter_modules(import_module(package).__path__)
    return [import_module(f"{package}.{m.name}") for m in found if not m.name.startswith("_")]
