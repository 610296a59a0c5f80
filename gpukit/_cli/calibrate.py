"""`gpukit calibrate`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from gpukit._calibration import calibrate
from gpukit._calibration.result import FAILURES, Calibration
from gpukit._calibration.sample import lattice_step
from gpukit._cli.console import busy, note
from gpukit._cli.engines import preferred_engine
from gpukit._cli.images import for_each_scene, output_paths, show_notes, write_calibrated
from gpukit._cli.masks import open_mask, read_mask
from gpukit._cli.runner import Runner, start_runner
from gpukit._cli.target_list import TargetList, lattice_cells
from gpukit._files.atomic import atomic_path, check_outputs
from gpukit._files.grid import Grid, Window
from gpukit._files.rasters import find_scenes, match_bands, open_scene, select_bands
from gpukit._files.scene import Scene

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]  # subject, reference, mask


def run(
    *,
    subjects: list[Path],
    reference: Path,
    output: Path,
    dtype: str | None,
    blank_clouds: bool,
    bands: list[str],
    reference_bands: list[str],
    mask: Path | None,
    nodata: float | str | None,
    stratify_band: str | None,
    target_list: Path | None,
    figure: bool,
    engine: str | None,
    memory: str | None,
    workers: int | None,
    scheduler: str | None,
    quiet: bool,
    **options: Any,
) -> None:
    paths = find_scenes(subjects)
    base = select_bands(open_scene(reference, nodata), reference_bands or bands)
    mask_scene = open_mask(mask) if mask else None
    outputs = output_paths(paths, output)
    shared_inputs = [*paths, *base.files, *(mask_scene.files if mask_scene else ())]
    shared_inputs += [target_list] if target_list else []
    check_outputs([file for image in outputs for file in _with_sidecars(image)], shared_inputs)
    show_notes(base)
    listed = TargetList.read(target_list, base.grid) if target_list else None

    def calibrate_one(path: Path, image: Path) -> None:
        subject = select_bands(open_scene(path, nodata), bands)
        check_outputs(_with_sidecars(image), subject.files)
        names = [band.name for band in subject.bands]
        by_position = reference_bands and len(base.bands) == len(names)
        matched = base if by_position else match_bands(base, names, path)
        for other in filter(None, (matched, mask_scene)):
            other.check_covers(subject.grid, path)
        show_notes(subject)
        show_notes(replace(matched, notes=matched.notes[len(base.notes) :]))
        if subject.grid.offset_in(base.grid) is None:
            note(f"{reference} is resampled to the grid of {path}")
        if stratify_band:
            options["stratify_band"] = subject.bands.index(
                select_bands(subject, [stratify_band]).bands[0]
            )

        overlap = subject.grid.overlap(base.grid)
        grid = subject.grid.part(overlap)
        step = lattice_step(grid.height, grid.width)
        pixels = listed.pixels_in(grid) if listed else None
        *scenes, left_out = lattice = _read_lattice(
            subject, matched, mask_scene, grid, step, runner
        )
        if pixels is not None:
            options["targets"] = cells = lattice_cells(pixels, step, left_out.shape)
            if step > 1:
                read = partial(_lattice_rows, subject, matched, mask_scene, grid, 1)
                _put_targets(lattice, cells, pixels, read, runner)
        with busy(f"Calibrating {path.name}", quiet=quiet):
            # Fill was removed in reading, where it is still a stored number.
            fitted = calibrate(
                *scenes, mask=left_out, nodata=None, engine=preferred_engine(engine), **options
            )
        metadata = {"subject": _record(subject), "reference": _record(matched), "step": step}
        metadata["origin"] = [span.start for span in overlap]
        fitted = replace(fitted, bands=tuple(names), metadata=metadata)
        if fitted.status in FAILURES:
            raise ValueError(f"cannot calibrate {path} to {reference}: {fitted.message}")

        click.echo(f"{path} -> {reference}\n{fitted.summary()}\n")
        _, saved, picture = _with_sidecars(image)
        write_calibrated(subject, fitted, image, runner, dtype=dtype, blank_clouds=blank_clouds)
        fitted.save(saved)
        if figure:
            _draw(fitted, scenes, picture)
        click.echo("Wrote " + ", ".join(map(str, [image, saved, picture][: 2 + figure])))

    with start_runner(memory=memory, workers=workers, scheduler=scheduler, quiet=quiet) as runner:
        for_each_scene(calibrate_one, paths, outputs)


def _with_sidecars(image: Path) -> list[Path]:
    return [image, image.with_suffix(".calibration.json"), image.with_suffix(".calibration.png")]


def _record(scene: Scene) -> dict[str, Any]:
    return {
        "name": scene.name,
        "date": scene.date,
        "bands": [band.name for band in scene.bands],
        "units": [band.units for band in scene.bands],
        "scales": [band.scale for band in scene.bands],
        "offsets": [band.offset for band in scene.bands],
    }


def _read_lattice(
    subject: Scene, reference: Scene, mask: Scene | None, grid: Grid, step: int, runner: Runner
) -> Arrays:
    """Every `step`-th row and column: the pixels that `gpukit.calibrate` would look at."""
    bands = len(subject.bands)
    shape = (-(-grid.height // step), -(-grid.width // step))
    scenes = [np.empty((bands, *shape), scene.width) for scene in (subject, reference)]
    lattice = (scenes[0], scenes[1], np.empty(shape, bool))
    windows = grid.windows(runner.memory // (16 * bands), (subject.block[0], grid.width))
    windows = [(slice(-(-r.start // step) * step, r.stop), c) for r, c in windows]
    windows = [window for window in windows if window[0].start < window[0].stop]
    parts = runner.map(
        partial(_lattice_rows, subject, reference, mask, grid, step), windows, "Reading"
    )
    for (rows, _), arrays in zip(windows, parts, strict=True):
        for whole, part in zip(lattice, arrays, strict=True):
            whole[..., rows.start // step : -(-rows.stop // step), :] = part
    return lattice


def _put_targets(
    lattice: Arrays,
    cells: np.ndarray,
    pixels: np.ndarray,
    read: Callable[[Window], Arrays],
    runner: Runner,
) -> None:
    """Most targets lie between the lattice's pixels, so each takes the place of one nearby."""
    windows = [(slice(r, r + 1), slice(c, c + 1)) for r, c in pixels.tolist()]
    for cell, arrays in zip(cells, runner.map(read, windows, "Reading targets"), strict=True):
        for whole, part in zip(lattice, arrays, strict=True):
            whole[..., *cell] = part[..., 0, 0]


def _lattice_rows(
    subject: Scene, reference: Scene, mask: Scene | None, grid: Grid, step: int, window: Window
) -> Arrays:
    ours, theirs = (scene.read(window, grid, step) for scene in (subject, reference))
    left_out = ours.obscured | theirs.obscured
    if mask:
        left_out |= read_mask(mask, window, grid, step)
    return ours.values, theirs.values, left_out


def _draw(calibration: Calibration, scenes: list[np.ndarray], path: Path) -> None:
    with atomic_path(path) as partial_path:
        calibration.plot(*scenes).savefig(partial_path, format="png", dpi=100)
