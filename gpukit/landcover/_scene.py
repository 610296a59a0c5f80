"""Applying a model to every pixel of an image (..., band, y, x)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace, device, is_dask_array

from cpu_fallback.arrays import Array
from gpukit._arrays import (
    as_array,
    device_of,
    float_width,
    is_labelled,
    to_float,
    widest_float,
    without_fill,
)
from gpukit._engines.base import Arrays, Engine
from gpukit._grids import GridLabels, grid_last
from gpukit._series import map_series


class Scene(NamedTuple):
    values: Array  # (..., band, y, x)
    bands: tuple[str, ...] | None  # their names, if they have any
    labels: GridLabels


def as_scene(image: Any, wanted: Sequence[str] = ()) -> Scene:
    """If the image names all of the `wanted` bands, it is cut to those, in that order."""
    if hasattr(image, "data_vars"):
        image = image[list(wanted)] if wanted and set(wanted) <= set(image) else image
        image = image.map(without_fill, keep_attrs=True).to_dataarray("band")
    image, bands = grid_last(image), None
    values = as_array(without_fill(image), "image")
    if values.ndim < 3 or 0 in values.shape:
        raise ValueError(f"image must be (..., band, y, x); got shape {tuple(values.shape)}")
    if is_labelled(image):
        dim = "band" if "band" in image.dims else image.dims[-3]
        image = image.transpose(..., dim, *image.dims[-2:])
        bands = tuple(map(str, image[dim].values)) if dim in image.coords else None
        if bands and wanted and set(wanted) <= set(bands):
            image, bands = image.isel({dim: [bands.index(name) for name in wanted]}), tuple(wanted)
        values = as_array(without_fill(image), "image")
    leading = ("time",) if values.ndim == 4 else tuple(f"dim_{k}" for k in range(values.ndim - 3))
    labels = GridLabels.of_image(image, leading=leading, band=("band",), grid=("y", "x"))
    return Scene(values, bands, replace(labels, units={}))


def map_pixels(
    model: Callable[..., Arrays],
    values: Array,
    *companions: Array,
    outputs: int,
    engine: str | None,
    memory: int | str | None,
) -> tuple[Arrays, str]:
    """`model(engine, pixels, *companions)` for wide floats (pixels, band) that are NaN if missing.

    Companions are (y, x). `outputs` bounds how many values the model holds for one pixel.
    """
    xp, leading = array_namespace(values), tuple(values.shape[:-3])
    solve = partial(
        map_series,
        partial(_one_block, model),
        companions=[(companion, 0) for companion in companions],
        row_bytes=8 * (4 * values.shape[-3] + outputs),
        engine=engine,
        memory=memory,
    )
    pixels = xp.moveaxis(values, -3, -1)
    if not leading or is_dask_array(values):
        return solve(pixels)
    results: Arrays = {}
    with device_of(values):
        for index in np.ndindex(leading):  # as one batch of rows, the whole stack would be copied
            found, name = solve(pixels[(*index, ...)])
            for key, part in found.items():
                if key not in results:
                    shape = (*leading, *part.shape)
                    results[key] = xp.empty(shape, dtype=part.dtype, device=device(part))
                results[key][(*index, ...)] = part
    return results, name


def _one_block(model: Callable[..., Arrays], engine: Engine, pixels: Array, *rest: Array) -> Arrays:
    xp, width = array_namespace(pixels), float_width(pixels)
    pixels = to_float(pixels, widest_float(pixels))
    found = model(engine, xp.where(xp.isinf(pixels), np.nan, pixels), *rest)
    return {k: v if v.dtype == xp.bool else to_float(v, width) for k, v in found.items()}
