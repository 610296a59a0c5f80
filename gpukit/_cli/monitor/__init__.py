"""`gpukit monitor`: calibrate, test each pixel, decide what changed, and report."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from gpukit import trend
from gpukit._checks import MIN_MEMORY, between
from gpukit._cli.console import busy, note
from gpukit._cli.engines import preferred_engine
from gpukit._cli.masks import open_mask
from gpukit._cli.monitor.calibration import calibrate_scenes, calibration_lines, write_scenes
from gpukit._cli.monitor.inputs import open_cube_stack, open_series
from gpukit._cli.monitor.maps import Evidence, map_changes
from gpukit._cli.runner import start_runner
from gpukit._files.atomic import atomic_path, check_outputs
from gpukit._files.checkpoints import Checkpoints, open_checkpoints
from gpukit._files.netcdf_input import is_cube_file
from gpukit._plots.report import report_page
from gpukit._time import as_times
from gpukit.change._mixture import _MIN_PIXELS
from gpukit.change._null import MIN_DATES


def run(
    *,
    inputs: list[Path],
    output: Path,
    index: list[str],
    mask: Path | None,
    method: str,
    harmonics: int | None,
    screen: bool,
    fdr: float,
    radius: int,
    replicates: int,
    seed: int,
    images: bool,
    dtype: str | None,
    blank_clouds: bool,
    report: bool,
    engine: str | None,
    memory: str | None,
    workers: int | None,
    scheduler: str | None,
    quiet: bool,
    **reading: Any,
) -> None:
    fdr = between("--fdr", fdr, 0, 1)
    if replicates == 1:
        raise ValueError("--replicates must be 0, for no errors, or at least 2; got 1")
    if output.suffix.lower() in (".tif", ".tiff", ".nc", ".html") and not output.is_dir():
        raise ValueError(f"-o must be a folder; got {output}")
    mask_scene, series = open_mask(mask) if mask else None, None
    if any(map(is_cube_file, inputs)):
        stack = open_cube_stack(inputs, index, **reading)
        grid, time = stack.cube.grid, stack.time
        notes, files = list(stack.cube.notes), list(stack.cube.files)
    else:
        series = open_series(inputs, mask=mask, **reading)
        followed = series.find_index(index)
        grid, time, notes, files = series.like.grid, series.time, series.notes, series.files
    if len(time) < MIN_DATES:
        raise ValueError(f"finding change takes {MIN_DATES} dates; got {len(time)}")
    if grid.height * grid.width < _MIN_PIXELS:
        raise ValueError(
            f"change is judged against the rest of the image, which takes {_MIN_PIXELS} pixels; "
            f"{inputs[0]} has {grid.height * grid.width}. Try `gpukit trend`"
        )
    if mask_scene:
        mask_scene.check_covers(grid, inputs[0])
        files += mask_scene.files
    scenes = series.images(output / "calibrated") if series and series.reference else []
    maps, page = (output / "trend.tif", output / "change.tif"), output / "report.html"
    outputs = [*maps, page, *scenes, *(scene.with_suffix(".calibration.json") for scene in scenes)]
    check_outputs(outputs, files)
    if harmonics is None:
        harmonics = _usual_harmonics(time)
        if harmonics:
            notes.append("the dates run through the year, so a season is removed (see --harmonics)")
    # A trial on one pixel checks these options before any work.
    trend(np.zeros(len(time)), time, method=method, harmonics=harmonics, engine="numpy")
    for line in notes:
        note(line)

    with (
        start_runner(memory=memory, workers=workers, scheduler=scheduler, quiet=quiet) as runner,
        _resumable(output, outputs) as checkpoints,
    ):
        engine, calibration = runner.call(preferred_engine, engine), None
        if series and series.reference:
            options: dict[str, Any] = {"replicates": replicates, "seed": seed, "engine": engine}
            calibration = calibrate_scenes(series, mask_scene, runner, checkpoints, **options)
            click.echo("\n".join(calibration_lines(series, calibration)))
        if series:
            stack = series.stack(followed, calibration, screen)
        page.unlink(missing_ok=True)  # it describes the outputs that are about to be replaced
        if series and calibration:
            options = {"wanted": images, "dtype": dtype, "blank_clouds": blank_clouds}
            write_scenes(series, calibration, scenes, runner, checkpoints, **options)

        budget = None if engine == "cuda" else max(runner.memory // 4, MIN_MEMORY)
        job = Evidence(stack, mask_scene, method, harmonics, engine, budget)
        findings = map_changes(job, maps, runner, checkpoints, fdr=fdr, radius=radius)
        if series and series.reference:
            names, reference = [scene.name for scene in series.scenes], series.reference.name
            findings = replace(findings, calibration=calibration, scenes=names, reference=reference)
        if report:
            with busy("Drawing the report", quiet=quiet), atomic_path(page) as partial:
                partial.write_text(report_page(findings, notes), "utf-8", errors="replace")
    click.echo(f"{findings.scope} ({engine} engine)")
    click.echo("\n".join(filter(None, [findings.screening, findings.headline])))
    written = [output / "calibrated"] * bool(scenes) + [*maps] + [page] * report
    click.echo("Wrote " + ", ".join(map(str, written)))


def _usual_harmonics(time: np.ndarray) -> int:
    """None unless the dates can tell a season from a change: many, all round several years."""
    years, dates = as_times(time)
    spread = dates is not None and abs(np.exp(2j * np.pi * years).mean()) < 0.8
    return 0 if not spread or len(years) < 12 or np.ptp(years) < 2 else 1 if len(years) < 60 else 2


@contextmanager
def _resumable(folder: Path, outputs: list[Path]) -> Iterator[Checkpoints]:
    with open_checkpoints(folder, outputs) as checkpoints:
        try:
            yield checkpoints
        except (KeyboardInterrupt, SystemExit, MemoryError, OSError):
            note("the work so far is kept; run the command again to resume")
            raise
        checkpoints.tidy()
