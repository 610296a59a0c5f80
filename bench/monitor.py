"""`gpukit monitor` on simulated scenes: `python -m bench.monitor [accuracy] [speed]`.

The peer for speed only reads the same scenes and writes them as floats, with rasterio.
"""

import io
import sys
from collections.abc import Iterable
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
from affine import Affine

from bench.large_files import measure
from bench.timing import machine
from gpukit import datasets
from gpukit._cli import cli
from gpukit._cli.monitor.maps import decimal_years
from gpukit._files.geotiff import LAYOUT
from gpukit._files.landsat import REFLECTIVE
from gpukit._text import table

DATES, TILE, REPEATS = 8, 250, 6
_COPY = f"""
import sys, rasterio
for path in sys.argv[2:]:
    with rasterio.open(path, num_threads=2) as scene:
        profile = scene.profile | {LAYOUT!r} | dict(dtype="float32", num_threads=2)
        with rasterio.open(sys.argv[1], "w", **profile) as out:
            out.write(scene.read().astype("float32") * 1.0123)
"""


def write_scenes(folder: Path, images: Iterable[np.ndarray], time: np.ndarray) -> list[Path]:
    """The reference, then each date."""
    paths = [folder / f"{name}.tif" for name in ("reference", *time)]
    for path, image in zip(paths, images, strict=True):
        profile = dict(zip(("count", "height", "width"), image.shape, strict=True)) | LAYOUT
        profile |= {"crs": "EPSG:32632", "transform": Affine(30, 0, 3e5, 0, -30, 5e6)}
        with rasterio.open(path, "w", driver="GTiff", dtype=image.dtype, **profile) as file:
            file.write(image)
            file.descriptions = REFLECTIVE
    return paths


def accuracy(folder: Path, series: int = 4) -> str:
    cases = {
        "no change": ({"cleared": 0, "greening": 0}, []),
        "5% cleared, 10% greening": ({}, []),
        "the same, --no-screen": ({}, ["--no-screen"]),
    }
    quick, rows = ["--replicates", "0", "--no-images", "--no-report", "--quiet"], []
    for name, (options, words) in cases.items():
        counts = np.zeros(6)
        for seed in range(series):
            truth = datasets.scene_series(seed=seed, **options)
            paths = write_scenes(folder, [truth.reference, *truth.scenes], truth.time)
            arguments = ["monitor", "-r", *map(str, paths), "-o", str(folder / "out"), *quick]
            with redirect_stdout(io.StringIO()):
                cli([*arguments, *words], standalone_mode=False)
            with rasterio.open(folder / "out/change.tif") as file:
                changed, (after, before) = file.read(2) == 1, file.read([3, 4])
            stable = ~truth.cleared & (truth.slope == 0)
            planted = decimal_years(truth.time)[truth.cleared_at] - 0.01
            dated = (before < planted) & (planted < after)
            maps = [stable, changed, changed & stable, truth.cleared]
            maps += [truth.cleared & changed, truth.cleared & dated]
            counts += np.sum(maps, axis=(1, 2))
        stable, found, false, cleared, hits, dated = counts
        shares = [(false, stable), (false, found), (hits, cleared), (dated, hits)]
        rows.append(
            [name, *(f"{a / b:.2%}" if b and (cleared or b == stable) else "" for a, b in shares)]
        )
    header = ["stable land flagged", "false discoveries", "clearing found", "rightly dated"]
    return table([f"{series} series of 20 dates", *header], rows)


def speed(folder: Path) -> str:
    truth, rng = datasets.scene_series(shape=(TILE, TILE), dates=DATES), np.random.default_rng(0)
    side = TILE * REPEATS
    images = (
        np.tile(tile * np.uint16(100), (1, REPEATS, REPEATS))
        + rng.integers(0, 100, (6, side, side), np.uint16)
        for tile in [truth.reference, *truth.scenes]
    )
    reference, *scenes = write_scenes(folder, images, truth.time)
    command = ("-m", "gpukit", "monitor", *scenes, "-r", reference, "-o", folder / "out")
    jobs = {
        "rasterio: read, and write floats": ("-c", _COPY, folder / "copy.tif", *scenes),
        "monitor": command,
        "monitor again, with --index nbr": (*command, "--index", "nbr"),
    }
    figures = [measure(*words) for words in jobs.values()]
    rows = [
        [job, f"{seconds:.1f}", f"{peak:.2f}", f"{seconds / figures[0][0]:.1f}"]
        for job, (seconds, peak) in zip(jobs, figures, strict=True)
    ]
    size = f"{DATES} x 6 x {side} x {side} uint16"
    return f"{machine()}\n\n{table([size, 'seconds', 'peak GB', 'time / rasterio'], rows)}"


if __name__ == "__main__":
    for study in (accuracy, speed):
        if study.__name__ in sys.argv or not sys.argv[1:]:
            with TemporaryDirectory() as name:
                print(study(Path(name)), end="\n\n", flush=True)
