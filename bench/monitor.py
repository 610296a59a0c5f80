"""Time and peak memory of `gpukit monitor` on simulated scenes: `python -m bench.monitor`.

The peer only reads the same scenes and writes them as floats, with rasterio.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
from affine import Affine

from bench.large_files import measure
from bench.timing import machine
from gpukit import datasets
from gpukit._files.geotiff import LAYOUT
from gpukit._files.landsat import REFLECTIVE
from gpukit._text import table

DATES, TILE, REPEATS = 12, 250, 6
_COPY = f"""
import sys, rasterio
for path in sys.argv[2:]:
    with rasterio.open(path, num_threads=2) as scene:
        profile = scene.profile | {LAYOUT!r} | dict(dtype="float32", num_threads=2)
        with rasterio.open(sys.argv[1], "w", **profile) as out:
            out.write(scene.read().astype("float32") * 1.0123)
"""


def write_scenes(folder: Path) -> list[Path]:
    """The reference, then each date."""
    truth, rng = datasets.scene_series(shape=(TILE, TILE), dates=DATES), np.random.default_rng(0)
    side, paths = TILE * REPEATS, [folder / f"{name}.tif" for name in ("reference", *truth.time)]
    profile = {"height": side, "width": side, "count": 6, "dtype": "uint16", "nodata": 0}
    profile |= {"crs": "EPSG:32632", "transform": Affine(30, 0, 3e5, 0, -30, 5e6)} | LAYOUT
    for path, tile in zip(paths, [truth.reference, *truth.scenes], strict=True):
        with rasterio.open(path, "w", driver="GTiff", **profile) as file:
            noise = rng.integers(0, 100, (6, side, side), np.uint16)
            file.write(np.tile(tile * np.uint16(100), (1, REPEATS, REPEATS)) + noise)
            file.descriptions = REFLECTIVE
    return paths


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        folder = Path(name)
        reference, *scenes = write_scenes(folder)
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
    size = f"{DATES} x 6 x {TILE * REPEATS} x {TILE * REPEATS} uint16"
    print(f"{machine()}\n\n{table([size, 'seconds', 'peak GB', 'time / rasterio'], rows)}")
