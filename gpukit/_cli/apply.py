"""`gpukit apply`."""

from pathlib import Path
from typing import Any

import click

from gpukit._calibration.result import FAILURES, Calibration
from gpukit._cli.console import note
from gpukit._cli.images import for_each_scene, output_paths, show_notes, write_calibrated
from gpukit._cli.runner import start_runner
from gpukit._files.atomic import check_outputs
from gpukit._files.rasters import find_scenes, match_bands, open_scene, select_bands


def run(
    *,
    calibration: Path,
    scenes: list[Path],
    output: Path,
    dtype: str | None,
    blank_clouds: bool,
    bands: list[str],
    nodata: float | str | None,
    **resources: Any,
) -> None:
    fitted = Calibration.load(calibration)
    if fitted.status in FAILURES:
        raise ValueError(f"{calibration} holds no calibration: {fitted.message}")
    if fitted.message:
        note(fitted.message)
    paths = find_scenes(scenes)
    outputs = output_paths(paths, output)
    check_outputs(outputs, [calibration, *paths])
    fitted_on = fitted.metadata.get("subject", {})

    def apply_to(path: Path, image: Path) -> None:
        scene = open_scene(path, nodata)
        check_outputs([image], scene.files)
        # A calibration of some of a scene's bands finds them again by name.
        named = {band.name for band in scene.bands + scene.other_bands} >= set(fitted.bands)
        scene = select_bands(scene, bands or (fitted.bands if named and fitted_on else None))
        scene = match_bands(scene, fitted.bands, calibration)
        for band, units in zip(scene.bands, fitted_on.get("units", ()), strict=False):
            if band.units and units and band.units != units:
                raise ValueError(f"{path} is in {band.units}, but {calibration} takes {units}")
        show_notes(scene)
        write_calibrated(scene, fitted, image, runner, dtype=dtype, blank_clouds=blank_clouds)
        click.echo(f"Wrote {image}")

    with start_runner(**resources) as runner:
        for_each_scene(apply_to, paths, outputs)
