"""The `.gpukit` accessor of xarray DataArrays."""

from collections.abc import Callable
from functools import partial, update_wrapper
from types import ModuleType
from typing import Any

import gpukit
from gpukit._discovery import topics


def _estimators() -> dict[str, Callable[..., Any]]:
    """Every public function that takes `dim=`, so a new estimator needs no entry here."""
    modules = [gpukit, *topics("gpukit")]
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    return {k: f for k, f in public.items() if "dim" in (getattr(f, "__kwdefaults__", None) or ())}


class Accessor:
    """`array.gpukit.trend(...)` is `gpukit.trend(array, ...)`, and so on for each estimator."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __getattr__(self, name: str) -> Callable[..., Any]:
        estimators = _estimators()
        if name not in estimators:
            raise AttributeError(f"no estimator {name!r}; choose from {', '.join(estimators)}")
        return update_wrapper(partial(estimators[name], self._array), estimators[name])

    def __dir__(self) -> list[str]:
        return list(_estimators())


def register(xarray: ModuleType) -> None:
    xarray.register_dataarray_accessor("gpukit")(Accessor)
