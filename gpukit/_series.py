"""The one way a batch of series reaches an engine: plain, labelled (xarray) or lazy (Dask)."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from gpukit._arrays import as_array, is_labelled, unmask, without_fill
from gpukit._checks import whole_number
from gpukit._engines import choose_engine, engine_name
from gpukit._engines.base import Arrays
from gpukit._labels import Labels

Solver = Callable[..., Arrays]
"""Called as solve(engine, rows, *companions); returns arrays with one row per series."""


@dataclass(frozen=True)
class Series:
    """Series with their observations on the last axis."""

    values: Array
    labels: Labels
    dim: Hashable | None = None  # the name of the observation axis
    index: Any = None  # and its coordinate
    axis: int = -1  # where the caller had it

    @property
    def length(self) -> int:
        return self.values.shape[-1]


def as_series(
    value: Any, name: str, *, axis: int | None, dim: Hashable | None, default: int
) -> Series:
    """Find the observation axis by `dim`, `axis` or the estimator's `default`, and put it last."""
    if axis is not None and dim is not None:
        raise ValueError(f"give axis or dim, not both; got axis={axis!r} and dim={dim!r}")
    values = as_array(without_fill(value), name)
    if values.ndim == 0:
        raise ValueError(f"{name} must have an axis of observations; got a single number")
    if dim is not None:
        if not is_labelled(value):
            raise TypeError(f"dim={dim!r} needs a DataArray; use axis= with {type(value).__name__}")
        if dim not in value.dims:
            raise ValueError(f"dim must be one of {value.dims}; got {dim!r}")
        axis = value.dims.index(dim)
    axis = default if axis is None else axis
    axis = whole_number("axis", axis, minimum=-values.ndim, maximum=values.ndim - 1) % values.ndim
    if values.shape[axis] == 0:
        raise ValueError(f"{name} has no observations: its shape is {tuple(values.shape)}")
    order = (*(k for k in range(values.ndim) if k != axis), axis)
    values = array_namespace(values).permute_dims(values, order)
    if not is_labelled(value):
        index = value.axes[axis] if hasattr(value, "iloc") else None  # pandas
        return Series(values, Labels(), index=index, axis=axis)
    dim = value.dims[axis]
    index = value[dim].values if dim in value.coords else None
    return Series(values, Labels.of(value, without=dim), dim, index, axis)


def map_series(
    solve: Solver,
    values: Array,
    companions: Sequence[tuple[Array, int]],
    *,
    row_bytes: int,
    engine: str | None,
    memory: int | str | None,
) -> tuple[Arrays, str]:
    """Solve every series of `values` (..., n) in blocks. Returns results and the engine's name.

    A companion, such as a design, is an array and its number of axes for one series. With only
    those axes it is shared; with more, it is split into rows as `values` is.
    """
    arrays = [values, *(array for array, _ in companions)]
    cores = [1, *(core for _, core in companions)]
    shapes = [tuple(a.shape[: a.ndim - core]) for a, core in zip(arrays, cores, strict=True)]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"the batch shapes {shapes} do not broadcast together") from None
    if any(map(is_dask_array, arrays)):
        # Only the workers need the engine: a cluster's client may have no GPU.
        name = engine_name(engine, *arrays)
        eager = partial(_solve_chunk, solve, cores, row_bytes, memory)
        return _map_lazily(eager, name, arrays, cores), name

    with choose_engine(engine, *arrays, memory=memory) as chosen:
        split = [k == 0 or shapes[k] != () for k in range(len(arrays))]
        inputs = [
            _as_rows(array, core, batch) if is_split else chosen.put(array)
            for array, core, is_split in zip(arrays, cores, split, strict=True)
        ]

        def work(span: slice) -> Arrays:
            pairs = zip(inputs, split, strict=True)
            return solve(chosen, *(chosen.put(a[span, ...]) if own else a for a, own in pairs))

        results = chosen.map_blocks(work, math.prod(batch), row_bytes, give=True)
        xp = array_namespace(*results.values())
        return {k: xp.reshape(v, (*batch, *v.shape[1:])) for k, v in results.items()}, chosen.name


def _as_rows(array: Array, core: int, batch: tuple[int, ...]) -> Array:
    xp, tail = array_namespace(array), tuple(array.shape[array.ndim - core :])
    if tuple(array.shape) != batch + tail:
        array = xp.broadcast_to(unmask(array), batch + tail)
    return xp.reshape(array, (math.prod(batch), *tail))


def _solve_chunk(
    solve: Solver, cores: list[int], row_bytes: int, memory: Any, engine: str, *arrays: Array
) -> Arrays:
    companions = list(zip(arrays[1:], cores[1:], strict=True))
    options = {"row_bytes": row_bytes, "engine": engine, "memory": memory}
    return map_series(solve, arrays[0], companions, **options)[0]


def _in_order(eager: Callable[..., Arrays], names: list[str], *arrays: Array) -> Any:
    return itemgetter(*names)(eager(*arrays))  # as Dask wants it: a tuple, unless there is one


def _map_lazily(
    eager: Callable[..., Arrays], engine: str, arrays: list[Array], cores: list[int]
) -> Arrays:
    import dask.array

    tails = [a.shape[a.ndim - core :] for a, core in zip(arrays, cores, strict=True)]
    # One series of ones tells the names, types and shapes of the results, and reads no data.
    ones = [np.ones(tail, a.dtype) for a, tail in zip(arrays, tails, strict=True)]
    trial = eager("numpy", *ones)
    ins = [[f"in{k}_{j}" for j in range(core)] for k, core in enumerate(cores)]
    outs = [[f"{name}_{j}" for j in range(value.ndim)] for name, value in trial.items()]
    signature = "->".join(",".join(f"({','.join(axes)})" for axes in side) for side in (ins, outs))
    sizes = {f"{k}_{j}": size for k, value in trial.items() for j, size in enumerate(value.shape)}
    results = dask.array.apply_gufunc(
        partial(_in_order, partial(eager, engine), list(trial)),
        signature,
        *map(_whole_series, arrays, cores),
        output_dtypes=[value.dtype for value in trial.values()],
        output_sizes=sizes,
        allow_rechunk=True,
    )
    return dict(zip(trial, results if len(trial) > 1 else [results], strict=True))


def _whole_series(array: Array, core: int) -> Array:
    """Chunks that hold whole series, and are not much larger than Dask likes."""
    first = array.ndim - core
    if not is_dask_array(array) or all(count == 1 for count in array.numblocks[first:]):
        return array
    return array.rechunk({k: "auto" if k < first else -1 for k in range(array.ndim)})
