"""What `calibrate` and `apply` share: naming outputs, and writing a calibrated image."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import numpy as np

from gpukit._calibration.result import Calibration
from gpukit._cli.console import note
from gpukit._cli.runner import Runner
from gpukit._files.geotiff import TILE, Storage, geotiff_writer
from gpukit._files.grid import Window
from gpukit._files.scene import Scene

_FEWEST_LEVELS = 4
_COPIES = 8  # of a window, alive at once while it is read, calibrated and encoded


def output_paths(scenes: Sequence[Path], output: Path) -> list[Path]:
    if output.suffix.lower() in (".tif", ".tiff") and not output.is_dir():
        if len(scenes) > 1:
            raise ValueError(
                f"there are {len(scenes)} scenes, so -o must be a folder; got {output}"
            )
        return [output]
    if len(scenes) == 1 and output.suffix[1:].isalpha() and not output.is_dir():
        raise ValueError(f"-o must be a .tif file or a folder; got {output}")
    names = [_scene_name(path) for path in scenes]
    if len(set(names)) < len(names):
        names = [f"{p.resolve().parent.name}_{n}" for p, n in zip(scenes, names, strict=True)]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} scenes would all be written to {output / name}.tif; rename them")
    return [output / f"{name}.tif" for name in names]


def for_each_scene(
    work: Callable[[Path, Path], None], scenes: Sequence[Path], outputs: Sequence[Path]
) -> None:
    """One scene that is refused does not stop the others, but the command still fails."""
    refused = 0
    for scene, output in zip(scenes, outputs, strict=True):
        try:
            work(scene, output)
        except ValueError as error:
            if len(scenes) == 1:
                raise
            click.echo(f"gpukit: skipped {scene}: {error}", err=True)
            refused += 1
    if refused:
        raise ValueError(f"{refused} of {len(scenes)} scenes were not calibrated")


def show_notes(scene: Scene) -> None:
    for line in scene.notes:
        note(f"{scene.path}: {line}")


def write_calibrated(
    scene: Scene,
    calibration: Calibration,
    output: Path,
    runner: Runner,
    *,
    dtype: str | None,
    blank_clouds: bool,
) -> None:
    bands, reference = len(scene.bands), calibration.metadata.get("reference", {})
    storage = _storage(scene, dtype, reference)
    integer = "int" in storage.dtype
    pixels = runner.memory // (_COPIES * bands * np.dtype(scene.width).itemsize)
    # Whole rows of output tiles, so that no tile is compressed twice.
    striped = scene.block[1] >= scene.grid.width
    block = (TILE, TILE) if striped else tuple(-(-size // TILE) * TILE for size in scene.block)
    windows = scene.grid.windows(pixels, (block[0], block[1]))
    lines = replace(calibration, targets=None, invariant=None)  # workers need no maps
    work = partial(_calibrated_block, scene, lines, storage, blank_clouds)
    tags = {"GAIN": calibration.gain.tolist(), "OFFSET": calibration.offset.tolist()}
    tags |= {"ACQUISITION_DATE": scene.date} if scene.date else {}
    names = [f"band {band.name}" if band.name.isdecimal() else band.name for band in scene.bands]
    units = reference.get("units", [""] * bands)
    clipped = 0
    levels: set[int] = set()
    with geotiff_writer(
        output, scene.grid, storage, product="calibrated", names=names, units=units, tags=tags
    ) as write:
        blocks = runner.map(work, windows, f"Writing {output.name}")
        for window, (numbers, count) in zip(windows, blocks, strict=True):
            write(window, numbers)
            clipped += count
            if integer and len(levels) <= _FEWEST_LEVELS:
                levels.update(np.unique(numbers).tolist())
        if integer and len(levels) <= _FEWEST_LEVELS:
            raise ValueError(
                f"{dtype} would leave only {len(levels)} distinct values; write floats"
            )
    if clipped:
        note(f"{clipped:,} values did not fit {storage.dtype}, and were clipped")


def _scene_name(path: Path) -> str:
    name = path.resolve().name if path.is_dir() else path.stem
    return name.removesuffix(".tar").removesuffix("_MTL")


def _storage(scene: Scene, dtype: str | None, reference: dict) -> Storage:
    if dtype is None or dtype.startswith("float"):
        # In other units than the stored ones, the old nodata could be a real value.
        scaled = any((band.scale, band.offset) != (1, 0) for band in scene.bands)
        return Storage(
            dtype or scene.width, np.nan if scaled or scene.nodata is None else scene.nodata
        )
    limits = np.iinfo(dtype)
    fits = scene.nodata is not None and limits.min <= scene.nodata <= limits.max
    nodata = scene.nodata if fits and scene.nodata is not None else limits.min
    scales, offsets = (tuple(reference.get(key, ())) or None for key in ("scales", "offsets"))
    return Storage(dtype, nodata, scales, offsets)


def _calibrated_block(
    scene: Scene, calibration: Calibration, storage: Storage, blank_clouds: bool, window: Window
) -> tuple[np.ndarray, int]:
    values, obscured = scene.read(window)
    if blank_clouds:
        values[:, obscured] = np.nan
    if storage.dtype == "float64":
        values = values.astype(np.float64)
    return storage.encode(calibration.apply(values))
