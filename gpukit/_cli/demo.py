"""`gpukit demo`: the real commands, on simulated files whose truth is known."""

from pathlib import Path

import click
import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from gpukit import Calibration, datasets, trend
from gpukit._cli import cli
from gpukit._cli.engines import preferred_engine
from gpukit._files.atomic import atomic_path
from gpukit._files.geotiff import Storage, geotiff_writer
from gpukit._files.grid import Grid
from gpukit._files.landsat import REFLECTIVE
from gpukit._text import table

_PLACE = (Affine(30, 0, 500_000, 0, -30, 6_400_000), CRS.from_epsg(32750))
_MARKER = "simulated.txt"


def run(*, output: Path, engine: str | None) -> None:
    names = ("subject.tif", "reference.tif", "ndvi.nc", "calibrated.tif", "trend.nc", "trend.png")
    if not (output / _MARKER).exists() and (taken := [n for n in names if (output / n).exists()]):
        raise ValueError(f"{output / taken[0]} exists and is not the demo's; choose another -o")
    with atomic_path(output / _MARKER) as marker:
        marker.write_text("Everything here is simulated, and `gpukit demo` may replace it.\n")
    _calibration(output, engine)
    _trend(output, engine)


def _command(engine: str | None, *words: object) -> None:
    arguments = [*map(str, words), *(["--engine", engine] if engine else [])]
    click.secho(f"$ gpukit {' '.join(arguments)}", bold=True)
    cli(arguments, prog_name="gpukit", standalone_mode=False)


def _calibration(folder: Path, engine: str | None) -> None:
    click.echo("1. Two simulated scenes, with 25% of the land changed and 20% under cloud\n")
    pair = datasets.scene_pair(shape=(400, 400), changed=0.25, cloud=0.2)
    grid = Grid(400, 400, *_PLACE)
    subject, reference, image = (
        folder / f"{n}.tif" for n in ("subject", "reference", "calibrated")
    )
    for path, values in ((subject, pair.subject), (reference, pair.reference)):
        with geotiff_writer(
            path,
            grid,
            Storage("uint8", 0),
            product="simulated",
            names=REFLECTIVE,
            units=[""] * 6,
            tags={},
        ) as write:
            write(grid.whole, values)
    _command(engine, "calibrate", subject, "--reference", reference, "-o", image)

    found = Calibration.load(folder / "calibrated.calibration.json")
    rows = [
        [
            name,
            f"{pair.gain[b]:.4f}",
            f"{found.gain[b]:.4f} ± {found.gain_se[b]:.4f}",
            f"{pair.offset[b]:.2f}",
            f"{found.offset[b]:.2f} ± {found.offset_se[b]:.2f}",
        ]
        for b, name in enumerate(found.bands)
    ]
    header = ["band", "planted gain", "estimate", "planted offset", "estimate"]
    click.echo(f"\n{table(header, rows)}\n")


def _trend(folder: Path, engine: str | None) -> None:
    click.echo("2. Twenty simulated years of a vegetation index, with cloud and clearing\n")
    truth = datasets.landscape_cube(shape=(128, 128))
    (transform, crs), centres = _PLACE, np.arange(128) + 0.5
    x, y = transform @ (centres, centres)
    coords = {"time": truth.time, "y": y, "x": x, "spatial_ref": ((), 0, {"crs_wkt": crs.to_wkt()})}
    attrs = {"long_name": "simulated NDVI", "grid_mapping": "spatial_ref"}
    cube = xr.DataArray(truth.values, coords, ("time", "y", "x"), "ndvi", attrs)
    with atomic_path(folder / "ndvi.nc") as path:
        cube.to_netcdf(path, engine="netcdf4")
    _command(engine, "trend", folder / "ndvi.nc", "--harmonics", 1, "-o", folder / "trend.nc")

    maps = xr.load_dataset(folder / "trend.nc")
    slope, error, pvalue = (maps[name].values for name in ("slope", "slope_se", "pvalue"))
    signs = {"greening": 1, "stable": 0, "browning": -1}
    areas = {name: (np.sign(truth.slope) == s) & ~truth.cleared for name, s in signs.items()}
    rows = []
    for name, area in (areas | {"cleared": truth.cleared}).items():
        planted = "a sudden drop" if name == "cleared" else f"{truth.slope[area].mean():+.5f}"
        estimate = f"{np.nanmean(slope[area]):+.5f}", f"{np.nanmean(error[area]):.5f}"
        rows.append(
            [name, f"{area.sum():,}", planted, *estimate, f"{(pvalue[area] < 0.05).mean():.0%}"]
        )
    header = ["land", "pixels", "planted trend a year", "mean estimate", "mean se", "p < 0.05"]
    with atomic_path(folder / "trend.png") as path:
        fit = trend(cube, harmonics=1, engine=preferred_engine(engine))
        fit.plot().savefig(path, format="png", dpi=100)
    figures = f"{folder / 'calibrated.calibration.png'} and {folder / 'trend.png'}"
    click.echo(f"\n{table(header, rows)}\n\nSee {figures}")
