"""Taking images (..., y, x) to the host one plane at a time, and filling their gaps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from gpukit._arrays import as_array, float_width, to_host, unmask, without_fill
from gpukit._engines.base import Arrays, Engine
from gpukit._grids import GridLabels
from gpukit._series import map_series

MIN_SIDE = 8


def as_planes(image: Any, name: str, min_side: int = MIN_SIDE) -> Array:
    values = as_array(without_fill(image), name)
    if values.ndim < 2 or min(values.shape[-2:]) < min_side or 0 in values.shape:
        raise ValueError(
            f"{name} must be (..., y, x), with bands first and at least {min_side} pixels each "
            f"way; got shape {tuple(values.shape)}"
        )
    return values


def plane_labels(image: Any, values: Array) -> GridLabels:
    count = values.ndim - 2
    planes = ("band",) if count == 1 else tuple(f"dim_{k}" for k in range(count))
    return GridLabels.of_image(image, planes=planes, grid=("y", "x"))


def map_planes(
    solve: Callable[..., dict[str, Any]],
    first: Array,
    *others: Array,
    copies: int,
    memory: int | str | None,
) -> Arrays:
    """`solve` of each plane, given as float64 with NaN for gaps. Results are like `first`.

    `copies` bounds how many of the largest plane `solve` holds at once.
    """
    shape = tuple(first.shape[-2:])
    pixels = max(image.shape[-2] * image.shape[-1] for image in (first, *others))
    first = first.rechunk({-2: -1, -1: -1}) if is_dask_array(first) else first
    results, _ = map_series(
        partial(_solve_block, solve, shape, float_width(first)),
        array_namespace(first).reshape(first, (*first.shape[:-2], shape[0] * shape[1])),
        [(other, 2) for other in others],
        row_bytes=8 * copies * pixels,
        engine="numpy",
        memory=memory,
    )
    return results


def _solve_block(
    solve: Callable[..., dict[str, Any]],
    shape: tuple[int, ...],
    width: str,
    engine: Engine,
    rows: Array,
    *others: Array,
) -> Arrays:
    stacks = [to_host(rows).reshape(-1, *shape), *map(to_host, others)]
    solved = [
        solve(*(_with_gaps(stack[k] if stack.ndim == 3 else stack) for stack in stacks))
        for k in range(rows.shape[0])
    ]
    return {
        name: np.array([one[name] for one in solved], np.uint8 if name == "status" else width)
        for name in solved[0]
    }


def _with_gaps(plane: np.ndarray) -> np.ndarray:
    plane = unmask(plane).astype(np.float64)
    plane[np.isinf(plane)] = np.nan
    return plane


def block_means(plane: np.ndarray, ratio: int) -> np.ndarray:
    """The mean of what is known in each square block; NaN where nothing is."""
    known = ~np.isnan(plane)
    sums, counts = np.where(known, plane, 0.0), known.astype(np.float64)
    for axis, size in enumerate(plane.shape):
        sums, counts = (np.add.reduceat(a, np.arange(0, size, ratio), axis) for a in (sums, counts))
    return sums / np.where(counts > 0, counts, np.nan)


def enlarged(plane: np.ndarray, ratio: int) -> np.ndarray:
    return plane.repeat(ratio, axis=0).repeat(ratio, axis=1)


def filled(plane: np.ndarray) -> np.ndarray:
    """Each gap as the mean of the smallest block around it that has data, so it adds no edge."""
    gaps = np.isnan(plane)
    if not gaps.any() or plane.size == 1:
        return plane
    means = enlarged(filled(block_means(plane, 2)), 2)
    return np.where(gaps, means[: plane.shape[0], : plane.shape[1]], plane)
