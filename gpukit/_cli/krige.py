"""`gpukit krige`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy.spatial import KDTree

from cpu_fallback.status import Status
from gpukit._checks import between
from gpukit._cli.console import busy, note, progress
from gpukit._cli.engines import preferred_engine
from gpukit._files.atomic import atomic_path, check_outputs
from gpukit._files.geotiff import TILE, Storage, geotiff_writer
from gpukit._files.grid import Grid, shape_of
from gpukit._files.points import (
    Points,
    cell_centres,
    grid_around,
    grid_like,
    parse_crs,
    read_points,
)
from gpukit._plots.canvas import literal
from gpukit.spatial import Kriging, fit_variogram, krige, leave_one_out, variogram
from gpukit.spatial._coordinates import Frame

_FEW_SITES, _NEIGHBOURS = 1000, 32
_CELLS_AT_ONCE = 2**19


def run(
    *,
    table: Path,
    column: str,
    output: Path,
    coords: list[str],
    crs: str | None,
    cell: float | None,
    bounds: tuple[float, ...] | None,
    like: Path | None,
    max_distance: float | None,
    log: bool,
    model: str,
    nugget: float | None,
    anisotropic: bool,
    robust: bool,
    bins: int,
    cutoff: float | None,
    trend: int,
    neighbours: int | None,
    smooth: bool,
    nodata: float | None,
    quiet: bool,
    engine: str | None,
    **reading: Any,
) -> None:
    if output.suffix.lower() not in (".tif", ".tiff"):
        raise ValueError(f"the output must be a .tif file; got {output}")
    if like and (cell is not None or bounds):
        raise ValueError("give --like, or --cell and --bounds, not both")
    plot = output.with_suffix(".png")
    check_outputs([output, plot], [path for path in (table, like) if path and path.exists()])
    points = read_points(table, column, coords, **reading)
    values, sites = _usable(points, table, column, nodata, log=log)
    system = parse_crs(crs or "EPSG:4326") if crs or points.in_degrees else None
    grid = grid_like(like, system) if like else grid_around(sites, bounds, cell, system)
    lonlat = bool(grid.crs and grid.crs.is_geographic)
    is_near = _nearness(sites, max_distance, lonlat=lonlat)
    if neighbours is None and len(values) > _FEW_SITES:
        neighbours = _NEIGHBOURS

    shared: dict[str, Any] = {"trend": trend, "lonlat": lonlat, "engine": preferred_engine(engine)}
    with busy("Fitting the variogram", quiet=quiet):
        empirical = variogram(
            values,
            sites,
            bins=bins,
            cutoff=cutoff,
            estimator="cressie-hawkins" if robust else "matheron",
            directions=[0, 45, 90, 135] if anisotropic else None,
            **shared,
        )
        fitted = fit_variogram(empirical, model=model, nugget=nugget)
        shared |= {"model": fitted, "neighbours": neighbours}
        validation = leave_one_out(values, sites, **shared)

    name = f"log({column})" if log else column
    predict = partial(krige, values, sites, smooth=smooth, **shared)
    tags = {
        "VARIABLE": name,
        "VARIOGRAM": fitted,
        "TREND": trend,
        "NEIGHBOURS": neighbours or "all",
    }
    figure = empirical.plot(fitted)
    figure.suptitle(literal(name + ", less its trend" * bool(trend)))
    with atomic_path(plot) as plot_path:
        figure.savefig(plot_path, format="png", dpi=120)
        _write_map(output, grid, predict, is_near, tags, quiet=quiet)
    click.echo(
        f"{name} at {len(values):,} sites, from {neighbours or 'all'} neighbours\n{fitted}\n\n"
        f"{validation.summary()}\n\nwrote {output} ({grid.width:,} x {grid.height:,} cells) "
        f"and {plot}"
    )
    if fitted.status == Status.BOUNDARY:
        note("the variogram is flat or never levels off; see the plot, and try --trend or --cutoff")
    if fitted.status == Status.CONSTANT:
        note("the values do not vary" + " about their trend" * bool(trend))
    if grid.crs is None:
        note("the map has no CRS and its coordinates were taken as plane; see --crs")


def _usable(
    points: Points, table: Path, column: str, nodata: float | None, *, log: bool
) -> tuple[np.ndarray, np.ndarray]:
    for line in points.notes:
        note(f"{table}: {line}")
    numbers = np.column_stack([points.values, points.coords])
    whole = (np.isfinite(numbers) & (numbers != nodata)).all(axis=1)
    values, sites = points.values[whole], points.coords[whole]
    if (places := len(np.unique(sites, axis=0))) < 3:
        raise ValueError(f"{table}: {column!r} has values at {places} places, too few to map")
    if log and (values <= 0).any():
        raise ValueError(f"--log needs values above 0, but {column!r} holds {values.min():g}")
    if not whole.all():
        note(f"{np.sum(~whole):,} rows lack a value or a coordinate, and were left out")
    return np.log(values) if log else values, sites


def _nearness(
    sites: np.ndarray, limit: float | None, *, lonlat: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """A test of which cells to predict."""
    frame = Frame.around(sites, lonlat=lonlat)
    tree = KDTree(frame.embed(sites))
    reach = limit if limit is None else between("--max-distance", limit, 0) / frame.scale

    def is_near(centres: np.ndarray) -> np.ndarray:
        near = (np.abs(centres) <= ((360, 90) if lonlat else np.inf)).all(axis=1)
        if reach is not None:
            near &= tree.query(frame.embed(centres), distance_upper_bound=reach)[0] < np.inf
        return near

    return is_near


def _write_map(
    output: Path,
    grid: Grid,
    predict: Callable[[np.ndarray], Kriging],
    is_near: Callable[[np.ndarray], np.ndarray],
    tags: dict[str, object],
    *,
    quiet: bool,
) -> None:
    windows, asked, failed = grid.windows(_CELLS_AT_ONCE, (TILE, TILE)), 0, 0
    bands: dict[str, Any] = {"names": ["prediction", "standard_error"], "units": ["", ""]}
    with geotiff_writer(
        output, grid, Storage("float32"), product="kriging", tags=tags, **bands
    ) as write:
        for window in progress(windows, len(windows), "Kriging", quiet=quiet):
            centres = cell_centres(grid, window)
            near, layers = is_near(centres), np.full((2, len(centres)), np.nan, np.float32)
            found = predict(centres[near])
            layers[:, near] = found.mean, found.se
            asked, failed = asked + near.sum(), failed + np.isnan(found.mean).sum()
            write(window, layers.reshape(2, *shape_of(window)))
        if not asked:
            raise ValueError("no cell lies within --max-distance of a site")
        advice = "the sites do not determine the trend there, or the model needs a --nugget"
        if failed == asked:
            raise ValueError(f"no cell can be predicted: {advice}")
    if failed:
        note(f"{failed:,} cells are blank: {advice}")
