"""Writing per-pixel results as GeoTIFF or NetCDF, window by window."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from cpu_fallback.status import Status
from gpukit._files.atomic import atomic_path
from gpukit._files.cubes import Coordinate, Cube
from gpukit._files.geotiff import FORMAT_VERSION, TILE, Storage, geotiff_writer
from gpukit._files.grid import Window

Write = Callable[[Window, Mapping[str, np.ndarray]], None]


@dataclass(frozen=True)
class Layer:
    name: str
    dtype: str
    attrs: Mapping[str, Any]


def map_writer(
    path: Path, cube: Cube, layers: Sequence[Layer], product: str, tags: Mapping[str, Any]
) -> AbstractContextManager[Write]:
    """Yields write(window, {name: values}), for some or all of the layers."""
    if path.suffix.lower() == ".nc":
        return _netcdf(path, cube, layers, product, tags)
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise ValueError(f"the output must end in .tif or .nc; got {path}")
    if cube.grid.transform is None and cube.grid.crs and cube.coords:
        raise ValueError(
            "the cube's pixels are not evenly spaced, as a GeoTIFF's must be; write .nc"
        )
    return _geotiff(path, cube, layers, product, tags)


@contextmanager
def _geotiff(
    path: Path, cube: Cube, layers: Sequence[Layer], product: str, tags: Mapping[str, Any]
) -> Iterator[Write]:
    grid, names = cube.grid, [layer.name for layer in layers]
    south_up = bool(grid.crs and grid.transform and grid.transform.e > 0)
    if south_up:
        flip = Affine.translation(0, grid.height) @ Affine.scale(1, -1)
        grid = replace(grid, transform=grid.transform @ flip)
    dtype = "float64" if any(layer.dtype == "float64" for layer in layers) else "float32"
    units = [layer.attrs.get("units", "") for layer in layers]
    tags = {key.upper(): value for key, value in tags.items()}
    tags["STATUS_CODES"] = ", ".join(f"{status.value} {status.name}" for status in Status)
    options: dict[str, Any] = {"product": product, "names": names, "units": units, "tags": tags}
    with geotiff_writer(path, grid, Storage(dtype), **options) as write_bands:

        def write(window: Window, maps: Mapping[str, np.ndarray]) -> None:
            (rows, columns), values = window, np.array(list(maps.values()), dtype)
            if south_up:
                rows, values = (
                    slice(grid.height - rows.stop, grid.height - rows.start),
                    values[:, ::-1],
                )
            write_bands((rows, columns), values, [names.index(name) + 1 for name in maps])

        yield write


@contextmanager
def _netcdf(
    path: Path, cube: Cube, layers: Sequence[Layer], product: str, tags: Mapping[str, Any]
) -> Iterator[Write]:
    import netCDF4

    grid, shape = cube.grid, (cube.grid.height, cube.grid.width)
    coords = dict(cube.coords)
    if not coords and grid.transform and grid.transform.is_rectilinear:
        steps = ((grid.transform.f, grid.transform.e), (grid.transform.c, grid.transform.a))
        for dim, size, (start, step) in zip(cube.dims, shape, steps, strict=True):
            coords[dim] = Coordinate(
                (dim,), start + step * (np.arange(size) + 0.5), {"axis": dim.upper()}
            )
    try:
        with atomic_path(path) as partial, netCDF4.Dataset(partial, "w") as file:
            identity = {"gpukit_product": product, "gpukit_format": FORMAT_VERSION}
            file.setncatts({"Conventions": "CF-1.8", **identity, **tags})
            for dim, size in zip(cube.dims, shape, strict=True):
                file.createDimension(dim, size)
            placed = _write_place(file, cube, coords)
            stored = {}
            for layer in layers:
                stored[layer.name] = file.createVariable(
                    layer.name.replace("/", "_"),
                    layer.dtype,
                    cube.dims,
                    compression="zlib",
                    complevel=1,
                    chunksizes=[min(size, TILE) for size in shape],
                    fill_value=np.nan if layer.dtype.startswith("float") else False,
                )
                stored[layer.name].setncatts({**layer.attrs, **placed})

            def write(window: Window, maps: Mapping[str, np.ndarray]) -> None:
                for name, values in maps.items():
                    stored[name][window] = values

            yield write
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise OSError(f"cannot write {path}: is the disk full? ({error})") from None


def _write_place(file: Any, cube: Cube, coords: dict[str, Coordinate]) -> dict[str, str]:
    """Write coordinates and the grid mapping. Returns the attributes that point to them."""
    for name, (dims, values, attrs) in coords.items():
        variable = file.createVariable(
            name, str if values.dtype.kind in "OU" else values.dtype, dims
        )
        variable.setncatts({key: value for key, value in attrs.items() if key != "bounds"})
        variable[:] = values
    others, grid = [name for name in coords if name not in cube.dims], cube.grid
    mapping = {key: value for key, value in cube.mapping.items() if key != "GeoTransform"}
    if grid.crs:
        mapping |= dict.fromkeys(("crs_wkt", "spatial_ref"), grid.crs.to_wkt())
    if not mapping:
        return {"coordinates": " ".join(others)} if others else {}
    if grid.transform:
        mapping["GeoTransform"] = " ".join(map(repr, map(float, grid.transform.to_gdal())))
    variable = file.createVariable("spatial_ref", "i4")
    variable.setncatts(mapping)
    variable[...] = 0
    return {"grid_mapping": "spatial_ref", "coordinates": " ".join([*others, "spatial_ref"])}
