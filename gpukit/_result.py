"""What every result shares: its engine, labelled fields and `to_xarray`."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from array_api_compat import is_dask_array

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import is_labelled, to_host
from gpukit._labels import Labels


def output(long_name: str, *axes: str, **attrs: Any) -> Any:
    """Declare an array field: what it is, its axes after the batch's, and other attributes."""
    return field(metadata={"axes": axes, "long_name": long_name, **attrs})


def bare(value: Array) -> Array:
    """A field without its labels."""
    return value.data if is_labelled(value) else value


def tally(status: Array) -> str:
    """How many series ended in each way, such as "OK 98, TOO_FEW 2"."""
    counts = np.bincount(to_host(status).ravel(), minlength=1)
    return ", ".join(f"{Status(code).name} {count:,}" for code, count in enumerate(counts) if count)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    engine: str
    _labels: Labels

    @classmethod
    def _build(cls, labels: Labels, **values: Any) -> Self:
        for declared in fields(cls):
            if declared.metadata:
                name = declared.name
                values[name] = labels.wrap(name, values[name], **declared.metadata)
        return cls(_labels=labels, **values)

    def _arrays(self) -> dict[str, Array]:
        return {f.name: bare(getattr(self, f.name)) for f in fields(self) if f.metadata}

    def _on_host(self, *names: str) -> list[np.ndarray]:
        arrays = [bare(getattr(self, name)) for name in names]
        if is_dask_array(arrays[0]):
            import dask

            arrays = dask.compute(*arrays)  # together, so that the fit runs once
        return [to_host(array) for array in arrays]

    def _pick(self, index: int, **changes: Any) -> Self:
        """One member of an unlabelled batch."""
        return replace(self, **{k: v[index, ...] for k, v in self._arrays().items()}, **changes)

    def to_xarray(self) -> Any:
        """Every array of the result in one Dataset. Lazy arrays stay lazy."""
        import xarray

        declared = {f.name: f.metadata for f in fields(self)}
        variables = {k: self._labels.label(k, v, **declared[k]) for k, v in self._arrays().items()}
        return xarray.Dataset(variables, attrs={"engine": self.engine, **self._labels.place})

    def __repr__(self) -> str:
        shapes = ", ".join(f"{k}={tuple(v.shape)}" for k, v in self._arrays().items())
        return f"{type(self).__name__}({shapes}, engine={self.engine!r})"
