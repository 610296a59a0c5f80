"""The inputs of `gpukit monitor`: scenes with their reference, or a cube."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cpu_fallback.status import Status
from gpukit._calibration.series_result import SeriesCalibration
from gpukit._cli.console import note
from gpukit._cli.stacks import (
    dates_between,
    dates_of,
    joined_notes,
    open_scenes,
    open_stack,
)
from gpukit._files.cubes import Cube, stack_scenes
from gpukit._files.indices import Index, find_index
from gpukit._files.rasters import match_bands, open_scene, select_bands
from gpukit._files.scene import Band, Scene
from gpukit.change._null import MIN_DATES

_OTHER_WAYS = "Try another --reference or --index, or --reference none for calibrated products"


@dataclass(frozen=True)
class Stack:
    """The series to test. The variables of the cube begin with the bands of the index."""

    cube: Cube
    dates: np.ndarray  # indices into the cube
    index: Index
    cloud_scales: tuple[float, ...] | None = None  # each variable's noise, to screen cloud by

    @property
    def time(self) -> np.ndarray:
        return self.cube.time[self.dates]

    @property
    def units(self) -> str:
        return self.cube.variables[0].units if len(self.index.bands) == 1 else ""


@dataclass(frozen=True)
class Scenes:
    scenes: list[Scene]  # in order of time
    time: np.ndarray
    like: Scene  # one with the grid that most of them share
    reference: Scene | None  # with its bands in their order

    @property
    def band_names(self) -> list[str]:
        return [band.name for band in self.like.bands]

    @property
    def notes(self) -> list[str]:
        lines = list(joined_notes(self.scenes))
        if self.reference:
            lines += [f"the reference: {line}" for line in self.reference.notes]
        others = [*self.scenes, *filter(None, [self.reference])]
        if moved := sum(self.like.grid.offset_in(scene.grid) is None for scene in others):
            lines.append(
                f"{moved} of {len(others)} inputs: resampled to the grid of {self.like.name}"
            )
        return lines

    @property
    def files(self) -> list[Path]:
        return [f for scene in filter(None, [*self.scenes, self.reference]) for f in scene.files]

    def find_index(self, words: list[str]) -> Index:
        aliases = [band.name for band in self.reference.bands] if self.reference else []
        return find_index(words, self.band_names, aliases)

    def images(self, folder: Path) -> list[Path]:
        """Where each is written: under its own name, with its date and a number if need be."""
        names = [re.sub(r'[\\/:*?"<>|]', "_", scene.name).lstrip(".") for scene in self.scenes]
        for extras in (self.time, range(1, len(names) + 1)):
            uses = Counter(name.casefold() for name in names)
            pairs = zip(names, extras, strict=True)
            names = [
                f"{name}_{extra}" if uses[name.casefold()] > 1 else name for name, extra in pairs
            ]
        return [folder / f"{name}.tif" for name in names]

    def stack(self, index: Index, calibration: SeriesCalibration | None, screen: bool) -> Stack:
        """The dates that have a calibration, which is applied as they are read."""
        used, scales = list(index.bands), None
        if not (calibration and self.reference):
            scenes = [scene.with_bands([scene.bands[b] for b in used]) for scene in self.scenes]
            cube = stack_scenes(scenes, list(self.time), self.like)
            return Stack(cube, np.arange(len(scenes)), index)

        known = np.isfinite(calibration.gain)
        good = np.flatnonzero(known[:, used].all(axis=1))
        if len(good) < MIN_DATES:
            k = int(np.argmin(known[:, used].all(axis=1)))
            raise ValueError(
                f"only {len(good)} of {len(self.scenes)} dates could be calibrated for "
                f"{index.name}, and {MIN_DATES} are needed; on {self.time[k]}, "
                f"{calibration.messages[k]}. {_OTHER_WAYS}"
            )
        if lacking := np.count_nonzero(known.any(axis=1)) - len(good):
            note(
                f"the maps leave out {lacking} of those dates, for want of a line for {index.name}"
            )
        if len(good) < len(self.scenes) / 2:
            note(f"only {len(good)} of {len(self.scenes)} dates are mapped. {_OTHER_WAYS}")
        if screen and len(used) == 1:  # one band cannot tell cloud from a bright year
            others = [b for b in range(known.shape[1]) if b != used[0] and known[good, b].all()]
            used += sorted(others, key=lambda b: -abs(b - used[0]))[:1]
        noisy = good[calibration.status[good] != Status.EXACT_FIT]
        if screen and len(used) == 2 and noisy.size:
            scales = tuple(np.median(calibration.scale[noisy][:, used], axis=0).tolist())
        scenes = []
        for k in good.tolist():
            lines = zip(calibration.gain[k], calibration.offset[k], strict=True)
            bands = list(map(_calibrated, self.scenes[k].bands, lines, self.reference.bands))
            scenes.append(self.scenes[k].with_bands([bands[b] for b in used]))
        cube = stack_scenes(scenes, list(self.time[good]), self.like)
        return Stack(cube, np.arange(len(good)), index, scales)


def _calibrated(band: Band, line: tuple[float, float], reference: Band) -> Band:
    gain, offset = map(float, line)
    scale, offset = gain * band.scale, offset + gain * band.offset
    return replace(band, scale=scale, offset=offset, units=reference.units)


def open_cube_stack(
    inputs: list[Path],
    index: list[str],
    *,
    reference: str | None,
    reference_bands: list[str],
    bands: list[str],
    start: str | None,
    end: str | None,
    **reading: Any,
) -> Stack:
    cube = open_stack(inputs, variables=bands, **reading)
    if reference not in (None, "none") or reference_bands:
        raise ValueError(
            "a cube is taken as calibrated, so leave out --reference; to calibrate one, "
            "use gpukit.calibrate_series in Python"
        )
    followed = find_index(index, [variable.name for variable in cube.variables])
    dates = dates_between(cube.time, start, end)
    cube = replace(cube, variables=tuple(cube.variables[b] for b in followed.bands))
    return Stack(cube, dates[cube.time[dates] == cube.time[dates]], followed)


def open_series(
    inputs: list[Path],
    *,
    reference: str | None,
    bands: list[str],
    reference_bands: list[str],
    mask: Path | None,
    start: str | None,
    end: str | None,
    nodata: float | str | None,
    date_format: str | None,
    dates: list[str],
    mask_variable: str | None,
    clear: tuple[float, ...] | None,
) -> Scenes:
    if mask_variable or clear:
        raise ValueError("--mask-variable and --clear are for cubes; for scenes, use --mask")
    if reference is None:
        raise ValueError(
            "give --reference: a clear scene, the date of one, or none if the scenes are "
            "already calibrated"
        )
    by_date = re.fullmatch(r"\d{4}(-\d\d){0,2}", reference) and not Path(reference).exists()
    base = None if by_date or reference == "none" else open_scene(Path(reference), nodata)
    # A mask, or a reference with no date, may lie among the scenes without being one.
    without = [mask] if mask else []
    without += [base.path] if base and not dates and not dates_of(base, date_format) else []
    scenes, known = open_scenes(
        inputs,
        bands=bands,
        nodata=nodata,
        date_format=date_format,
        dates=dates,
        without=without,
        fewest=MIN_DATES,
    )
    time = np.array(known).astype("datetime64[D]")
    if base:
        base = select_bands(base, reference_bands or bands)
    elif by_date:
        base = _scene_dated(reference, scenes, time)

    chosen = sorted(dates_between(time, start, end), key=lambda k: time[k])
    scenes = [scenes[k] for k in chosen]
    grids = Counter(scene.grid for scene in scenes)
    like = max(scenes, key=lambda scene: grids[scene.grid])
    if base:
        base.check_covers(like.grid, like.path)
        if not (reference_bands and len(base.bands) == len(like.bands)):
            base = match_bands(base, [band.name for band in like.bands], like.path)
    for scene in scenes:
        # A placed scene that lies elsewhere is only one more date that cannot be calibrated.
        if not (base and scene.grid.transform and like.grid.transform):
            scene.check_covers(like.grid, like.path)
    return Scenes(scenes, time[chosen], like, base)


def _scene_dated(text: str, scenes: list[Scene], time: np.ndarray) -> Scene:
    found = [k for k, date in enumerate(time) if str(date).startswith(text)]
    if len(found) != 1:
        listed = ", ".join(map(str, np.sort(time[found] if found else time)[:30]))
        raise ValueError(
            f"--reference {text} must be a file, or pick one scene by its date; "
            f"it picks {len(found)} of {listed}"
        )
    return scenes[found[0]]
