"""Time and peak memory of the commands on large simulated files.

`python -m bench.large_files [FOLDER]` needs 12 GB of disk there, or in the temporary folder.
"""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import netCDF4
import numpy as np
import rasterio
from affine import Affine

from bench.timing import machine
from gpukit import datasets
from gpukit._files.geotiff import LAYOUT
from gpukit._text import table

# Run from a small process, since on Linux a child starts with its parent's peak memory.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)
"""
_COPY = f"""
import sys, rasterio
scenes = [rasterio.open(path) for path in sys.argv[1:3]]
values = [scene.read() for scene in scenes][0].astype(sys.argv[4], copy=False)
profile = scenes[0].profile | {LAYOUT!r} | dict(dtype=sys.argv[4])
with rasterio.open(sys.argv[3], "w", **profile) as out:
    out.write(values)
"""


def measure(*arguments: object) -> tuple[float, float]:
    """Seconds and peak gigabytes of a Python process."""
    start = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    )
    return time.perf_counter() - start, int(peak) / 1e9


def full_scene(folder: Path) -> str:
    rng, pair = np.random.default_rng(0), datasets.scene_pair(shape=(1000, 1000))
    profile = {"height": 7000, "width": 8000, "count": 6, "dtype": "uint16", "nodata": 0}
    profile |= {"crs": "EPSG:32632", "transform": Affine(30, 0, 3e5, 0, -30, 5e6)} | LAYOUT
    subject, reference, out = (folder / f"{name}.tif" for name in ("subject", "reference", "out"))
    for path, tile in ((subject, pair.subject), (reference, pair.reference)):
        with rasterio.open(path, "w", driver="GTiff", num_threads=2, **profile) as file:
            for band, values in enumerate(tile, 1):
                noise = rng.integers(0, 100, (7000, 8000), np.uint16)
                file.write(np.tile(values * np.uint16(100) + 7000, (7, 8)) + noise, band)

    command = ("-m", "gpukit", "calibrate", subject, "-r", reference, "-o", out)
    rows = []
    for dtype in ("uint16", "float32"):
        copy, ours = (
            measure("-c", _COPY, subject, reference, out, dtype),
            measure(*command, "--dtype", dtype),
        )
        rows.append([f"rasterio: read both, write {dtype}", f"{copy[0]:.1f}", f"{copy[1]:.2f}", ""])
        rows.append(
            [
                f"calibrate to {dtype}",
                f"{ours[0]:.1f}",
                f"{ours[1]:.2f}",
                f"{ours[0] / copy[0]:.2f}",
            ]
        )
    for path in (subject, reference, out):
        path.unlink()
    return table(["6 x 7,000 x 8,000 uint16", "seconds", "peak GB", "time / rasterio's"], rows)


def large_cube(folder: Path) -> str:
    truth, path, rows = datasets.landscape_cube(shape=(420, 500)), folder / "cube.nc", []
    for storage in ("contiguous", "one chunk a date"):
        first = None
        for height in (420, 4200):
            with netCDF4.Dataset(path, "w") as file:
                for dim, size in {"time": 120, "y": height, "x": 2000}.items():
                    file.createDimension(dim, size)
                dates = file.createVariable("time", "i4", ["time"])
                dates.units, dates[:] = "days since 1970-01-01", truth.time.astype(int)
                chunks = None if storage == "contiguous" else (1, height, 2000)
                ndvi = file.createVariable(
                    "ndvi", "f4", ["time", "y", "x"], chunksizes=chunks, fill_value=False
                )
                for date, image in enumerate(truth.values):
                    ndvi[date] = np.tile(image, (height // 420, 4))
            seconds, peak = measure(
                "-m", "gpukit", "trend", path, "--harmonics", 1, "-o", folder / "trend.tif"
            )
            first = first or seconds
            size = f"{path.stat().st_size / 1e9:.1f} GB, {storage}"
            rows.append([size, f"{seconds:.1f}", f"{peak:.2f}", f"{seconds / first:.1f}"])
    return table(
        ["trend, 120 dates x 4 terms", "seconds", "peak GB", "time / the small cube's"], rows
    )


if __name__ == "__main__":
    print(f"{machine()}; rasterio alone: 1 thread\n")
    with TemporaryDirectory(dir=sys.argv[1] if len(sys.argv) > 1 else None) as name:
        for study in (full_scene, large_cube):
            print(study(Path(name)), end="\n\n", flush=True)
