"""`gpukit demo`: the real command, on simulated files whose truth is known."""

import shlex
from pathlib import Path

import click
import numpy as np
from affine import Affine
from rasterio.crs import CRS

from gpukit import Calibration
from gpukit._calibration.series_result import with_error
from gpukit._cli import cli
from gpukit._cli.monitor.maps import decimal_years
from gpukit._files.atomic import atomic_path
from gpukit._files.geotiff import Storage, geotiff_writer
from gpukit._files.grid import Grid
from gpukit._files.landsat import REFLECTIVE
from gpukit._files.rasters import open_scene
from gpukit._text import table
from gpukit.datasets import SceneSeries, scene_series

_GRID = Grid(160, 160, Affine(30, 0, 500_000, 0, -30, 6_400_000), CRS.from_epsg(32750))
_DATES, _OVERCAST = 24, 3
_MARKER = "simulated.txt"
_NAMES = ("scenes", "reference.tif", "calibrated", "trend.tif", "change.tif", "report.html")


def run(*, output: Path, engine: str | None) -> None:
    if not (output / _MARKER).exists() and (taken := [n for n in _NAMES if (output / n).exists()]):
        raise ValueError(f"{output / taken[0]} exists and is not the demo's; choose another -o")
    with atomic_path(output / _MARKER) as marker:
        marker.write_text("Everything here is simulated, and `gpukit demo` may replace it.\n")
    click.echo(
        f"Simulating {_DATES} yearly scenes, with haze, an ageing sensor and unmasked cloud.\n"
        "Some land is cleared, some slowly greens, and one date is overcast.\n"
    )
    truth = scene_series(shape=(_GRID.height, _GRID.width), dates=_DATES)
    truth.scenes[_OVERCAST] = np.random.default_rng(0).integers(225, 250, truth.reference.shape)
    scenes, reference = output / "scenes", output / "reference.tif"
    _write(reference, truth.reference)
    for date, scene in zip(truth.time, truth.scenes, strict=True):
        _write(scenes / f"{date}.tif", scene)

    words = ["monitor", scenes, "--reference", reference, "-o", output, "--replicates", 50]
    arguments = [*map(str, words), *(["--engine", engine] if engine else [])]
    click.secho(f"$ gpukit {shlex.join(arguments)}", bold=True)
    cli(arguments, prog_name="gpukit", standalone_mode=False)
    click.echo(f"\n{_calibration_table(output, truth)}\n\n{_land_table(output, truth)}\n")
    click.echo(f"Open {output / 'report.html'} in a browser.")


def _write(path: Path, values: np.ndarray) -> None:
    storage, units = Storage("uint8", 0), [""] * len(values)
    with geotiff_writer(
        path, _GRID, storage, product="simulated", names=REFLECTIVE, units=units, tags={}
    ) as write:
        write(_GRID.whole, values)


def _calibration_table(folder: Path, truth: SceneSeries) -> str:
    found = Calibration.load(folder / "calibrated" / f"{truth.time[-1]}.calibration.json")
    rows = [
        [
            name,
            f"{truth.gain[-1, b]:.4f}",
            with_error(found.gain[b], found.gain_se[b]),
            f"{truth.offset[-1, b]:.2f}",
            with_error(found.offset[b], found.offset_se[b]),
        ]
        for b, name in enumerate(found.bands)
    ]
    return table(["last date", "planted gain", "estimate", "planted offset", "estimate"], rows)


def _land_table(folder: Path, truth: SceneSeries) -> str:
    maps: dict[str, np.ndarray] = {}
    for scene in (open_scene(folder / name, None) for name in ("trend.tif", "change.tif")):
        maps |= dict(
            zip((b.name for b in scene.bands), scene.read(_GRID.whole).values, strict=True)
        )
    changed, greening = maps["changed"] == 1, truth.slope != 0
    stable = ~greening & ~truth.cleared
    planted = decimal_years(truth.time)[truth.cleared_at] - 0.01
    dated = ((maps["date_before"] < planted) & (planted < maps["date"]))[truth.cleared & changed]
    rows = [
        [name, f"{area.sum():,}", f"{changed[area].mean():.1%}"]
        + [f"{np.nanmean(slope[area]):+.5f}" for slope in (truth.slope, maps["slope"])]
        for name, area in (("stable", stable), ("greening", greening), ("cleared", truth.cleared))
    ]
    rows[-1][-2:] = "a sudden drop", ""
    return (
        table(["land", "pixels", "found changed", "planted trend a year", "estimate"], rows)
        + f"\n\n{stable[changed].mean():.1%} of the pixels found are false; 5% were allowed.\n"
        f"{dated.mean():.1%} of the clearing found is dated to the first clear scene after it."
    )
