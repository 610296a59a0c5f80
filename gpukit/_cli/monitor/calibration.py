"""Calibrating the scenes of `gpukit monitor`, date by date, and writing them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from gpukit._calibration import series
from gpukit._calibration.result import FAILURES, Calibration
from gpukit._calibration.sample import lattice_step
from gpukit._calibration.screen import Pair
from gpukit._calibration.series_result import SeriesCalibration
from gpukit._cli.calibrate import _record
from gpukit._cli.console import note, progress
from gpukit._cli.images import write_calibrated
from gpukit._cli.masks import read_mask
from gpukit._cli.monitor.inputs import Scenes
from gpukit._cli.runner import Runner
from gpukit._files.checkpoints import Checkpoints, load_arrays, save_arrays, stamps
from gpukit._files.grid import Grid
from gpukit._files.scene import Scene
from gpukit._labels import Labels

_MOST_LINES = 8
Sample = dict[str, np.ndarray]  # values (band, 1, pixels), left_out (1, pixels)


@dataclass(frozen=True)
class Sampler:
    """Reads the same pixels of any scene, from every `step`-th row and column of a grid."""

    grid: Grid
    step: int
    mask: Scene | None
    memory: int

    @property
    def shape(self) -> tuple[int, int]:
        return -(-self.grid.height // self.step), -(-self.grid.width // self.step)

    def read(self, position: np.ndarray, scene: Scene) -> Sample:
        bands, (height, width) = len(scene.bands), self.shape
        values = np.empty((bands, 1, position.size), scene.width)
        left_out = np.empty((1, position.size), bool)
        rows = max(1, self.memory // (16 * bands * self.grid.width * self.step))
        for first in range(0, height, rows):
            last = min(first + rows, height)
            inside = (position >= first * width) & (position < last * width)
            if not inside.any():
                continue
            span = slice(first * self.step, min(last * self.step, self.grid.height))
            window, local = (span, self.grid.whole[1]), position[inside] - first * width
            part, obscured = scene.read(window, self.grid, self.step)
            if self.mask:
                obscured = obscured | read_mask(self.mask, window, self.grid, self.step)
            values[:, 0, inside] = part.reshape(bands, -1)[:, local]
            left_out[0, inside] = obscured.ravel()[local]
        return {"values": values, "left_out": left_out}

    def choose(self, size: int, seed: int, reference: Scene) -> Sample:
        """The sample of the reference, with its positions."""
        whole = self.read(np.arange(np.prod(self.shape)), reference)
        image, left_out = whole["values"].reshape(-1, *self.shape), whole["left_out"]
        position = series.sample_positions(image, None, left_out.reshape(self.shape), size, seed)
        return {name: a[..., position] for name, a in whole.items()} | {"position": position}


def calibrate_scenes(
    inputs: Scenes,
    mask: Scene | None,
    runner: Runner,
    checkpoints: Checkpoints,
    *,
    replicates: int,
    seed: int,
    engine: str,
) -> SeriesCalibration:
    """What `calibrate_series` gives, with each scene read and fitted by itself."""
    assert inputs.reference
    scenes, reference = inputs.scenes, inputs.reference
    grid = inputs.like.grid.part(inputs.like.grid.overlap(reference.grid))
    sampler = Sampler(grid, lattice_step(grid.height, grid.width), mask, runner.memory)
    size = series.sample_size(series.MAX_PIXELS, len(scenes), len(reference.bands))
    resume = partial(_resumed, runner)

    first = checkpoints.path("npz", identity(reference), identity(mask), grid, size, seed)
    choose = partial(sampler.choose, size, seed)
    (base,) = resume(choose, [reference], [first], "Sampling the reference")
    paths = [checkpoints.path("npz", first.name, identity(scene)) for scene in scenes]
    read = partial(sampler.read, base["position"])
    dates = [
        # Fill was removed in reading, where it is still a stored number.
        series.Date(
            Pair(s["values"], base["values"], s["left_out"] | base["left_out"]), (None, None)
        )
        for s in resume(read, scenes, paths, "Sampling the scenes")
    ]

    def each(work: Callable, dates: Sequence[series.Date], name: str) -> Iterator[Calibration]:
        # A date's first fit depends on no other, so it holds when a scene is added.
        shared = [[path.name for path in paths], replicates] if name == "shared" else []
        saved = [checkpoints.path("json", path.name, seed, engine, shared) for path in paths]
        label = "Calibrating on shared targets" if shared else "Calibrating each date"
        return resume(work, dates, saved, label, Calibration.save, Calibration.load)

    options = {"seed": seed, "engine": engine}
    fits, stable = series.fit_dates(dates, np.arange(len(dates)), replicates, options, each)
    names, described = tuple(inputs.band_names), []
    for scene, date, fit in zip(scenes, inputs.time, fits, strict=True):
        metadata = {
            "subject": _record(scene) | {"date": str(date)},
            "reference": _record(reference),
        }
        metadata |= {"step": sampler.step, "origin": grid.offset_in(scene.grid)}  # type: ignore[dict-item]
        described.append(replace(fit, bands=names, metadata=metadata))
    return SeriesCalibration._of(
        described,
        stable[0],
        position=base["position"],
        shape=sampler.shape,
        labels=Labels().with_axes(time=inputs.time),
    )


def write_scenes(
    inputs: Scenes,
    calibration: SeriesCalibration,
    images: Sequence[Path],
    runner: Runner,
    checkpoints: Checkpoints,
    *,
    wanted: bool,
    **storage: Any,
) -> None:
    """Each date's calibration and, if images are `wanted`, the one that it gives."""
    kept, silent = 0, replace(runner, quiet=True)
    for k in progress(range(len(images)), len(images), "Writing scenes", quiet=runner.quiet):
        fit, image = calibration[k], images[k]
        scene = replace(inputs.scenes[k], date=str(inputs.time[k]))
        fit.save(image.with_suffix(".calibration.json"))
        receipt = partial(
            checkpoints.path, "done", identity(scene), scene.date, fit.gain, fit.offset, storage
        )
        if image.exists() and receipt(stamps([image])).exists():
            kept += 1
        elif not wanted:
            if image.exists():
                note(f"{image} is from an earlier calibration")
        elif fit.status in FAILURES:
            image.unlink(missing_ok=True)
        else:
            write_calibrated(scene, fit, image, silent, **storage)
            receipt(stamps([image])).touch()
    if kept and not runner.quiet:
        note(f"resumed: {kept} of {len(images)} calibrated scenes were already written")


def calibration_lines(inputs: Scenes, calibration: SeriesCalibration) -> Iterator[str]:
    """The outcome, then what was left out and why. Dates with the same message share a line."""
    assert inputs.reference
    left_out, dates = np.isin(calibration.status, FAILURES), defaultdict(list)
    yield (
        f"Calibrated {np.count_nonzero(~left_out)} of {len(calibration)} dates to "
        f"{inputs.reference.name}, on {calibration.targets.sum():,} shared targets"
    )
    for k, message in enumerate(calibration.messages):
        if message:
            dates[f"left out: {message}" if left_out[k] else message].append(str(inputs.time[k]))
    for message, (first, *others) in list(dates.items())[:_MOST_LINES]:
        yield f"  {first}{f' and {len(others)} more' * bool(others)}: {message}"
    if rest := sum(map(len, list(dates.values())[_MOST_LINES:])):
        yield f"  The report has the messages of {rest} more"


def identity(scene: Scene | None) -> object:
    """All that decides what is read from a scene."""
    return scene and (scene.bands, scene.quality, stamps(scene.files))


def _resumed(
    runner: Runner,
    work: Callable[[Any], Any],
    items: Sequence[Any],
    paths: Sequence[Path],
    label: str,
    save: Callable[[Any, Path], None] = save_arrays,
    load: Callable[[Path], Any] = load_arrays,
) -> Iterator[Any]:
    """The result for each item, from its checkpoint. Those that have none get one first."""
    left = [k for k, path in enumerate(paths) if not path.exists()]
    for k, result in zip(left, runner.map(work, [items[k] for k in left], label), strict=True):
        save(result, paths[k])
    for path in paths:
        try:
            yield load(path)
        except (ValueError, EOFError, BadZipFile):
            raise ValueError(f"a checkpoint is damaged; delete {path.parent} and retry") from None
