"""From a command's inputs to a cube: opening them, dating scenes, and choosing dates."""

import re
import sys
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from gpukit._cli.console import note
from gpukit._files.cubes import Cube, stack_scenes
from gpukit._files.dates import possible_dates
from gpukit._files.netcdf_input import is_cube_file, open_cube
from gpukit._files.rasters import (
    by_number,
    find_scenes,
    is_map,
    match_bands,
    open_scene,
    select_bands,
)
from gpukit._files.scene import Scene

_MIN_DATES = 3


def open_stack(
    inputs: list[Path],
    *,
    variables: list[str],
    mask_variable: str | None,
    clear: tuple[float, ...] | None,
    nodata: float | str | None,
    date_format: str | None,
    dates: list[str],
) -> Cube:
    for path in inputs:
        if not path.exists():
            raise ValueError(f"{path} does not exist")
        if path.is_dir() and not is_cube_file(path):
            cubes = sorted(entry.name for entry in path.iterdir() if is_cube_file(entry))
            if cubes and all(is_cube_file(entry) for entry in path.iterdir()):
                raise ValueError(f"{path} holds cubes; name one of {', '.join(cubes)}")
    if any(map(is_cube_file, inputs)):
        if len(inputs) > 1:
            raise ValueError("give one NetCDF or Zarr cube, or any number of scenes")
        if dates or date_format:
            raise ValueError("a cube has its own dates; --dates and --date-format are for scenes")
        return open_cube(
            inputs[0], variables=variables, mask=mask_variable, clear=clear, nodata=nodata
        )
    if mask_variable or clear:
        raise ValueError("--mask-variable and --clear are for cubes; for scenes, use --mask")
    scenes, known = open_scenes(
        inputs, bands=variables, nodata=nodata, date_format=date_format, dates=dates
    )
    return replace(stack_scenes(scenes, known), notes=joined_notes(scenes))


def open_scenes(
    inputs: list[Path],
    *,
    bands: list[str],
    nodata: float | str | None,
    date_format: str | None,
    dates: list[str],
    without: Collection[Path] = (),
    fewest: int = _MIN_DATES,
) -> tuple[list[Scene], list[np.datetime64]]:
    """The scenes, with their bands in one order, and their dates."""
    others = {path.resolve() for path in without}
    paths = [p for p in find_scenes(inputs) if p.resolve() not in others and not is_map(p)]
    scenes = [select_bands(open_scene(path, nodata), bands) for path in paths]
    if len(scenes) == 1 and not scenes[0].sensor:
        scenes = _one_date_per_band(scenes[0], bool(dates), date_format)
    if len(scenes) < fewest:
        raise ValueError(f"the series needs at least {fewest} dates; got {len(scenes)} scene(s)")
    first = scenes[0]
    scenes = [
        match_bands(scene, [band.name for band in first.bands], first.path) for scene in scenes
    ]
    if dates and len(dates) != len(scenes):
        raise ValueError(f"--dates has {len(dates)} dates, for {len(scenes)} scenes")
    if dates and paths == sorted(paths) != sorted(paths, key=by_number):
        order = ", ".join(scene.name for scene in scenes)
        note(f"--dates go to the scenes in the order given, not that of their numbers: {order}")
    known = [_iso_date(text) for text in dates] or _dates_of_folders(scenes, date_format)
    if not known:
        known = [_date_of(scene, date_format) for scene in scenes]
        scenes = scenes if date_format else list(map(_checked_against_name, scenes, known))
    if len(set(known)) == 1:
        raise ValueError(f"every scene is dated {known[0]}; give --date-format or --dates")
    return scenes, known


def dates_between(time: np.ndarray, start: str | None, end: str | None) -> np.ndarray:
    """Indices of the times from `start` to `end`, which include all of a year or month."""
    keep = np.ones(time.size, bool)
    for text, is_start in ((start, True), (end, False)):
        if text is None:
            continue
        if time.dtype.kind in "iuf":
            if not re.fullmatch(r"-?\d+\.?\d*", text):
                raise ValueError(f"the times are numbers, so a limit must be too; got {text!r}")
            keep &= time >= float(text) if is_start else time <= float(text)
        else:
            limit = str(_iso_date(text))  # as text, which orders dates of any calendar
            days = np.array([str(date)[: len(limit)] for date in time])
            keep &= days >= limit if is_start else days <= limit
    if np.count_nonzero(keep) < _MIN_DATES:
        ordered = sorted(str(date)[:10] for date in time)
        span = f", which run from {ordered[0]} to {ordered[-1]}" if ordered else ""
        raise ValueError(
            f"there must be at least {_MIN_DATES} dates, but {np.count_nonzero(keep)} are left: "
            f"--start and --end exclude {np.count_nonzero(~keep)} of the {time.size}{span}"
        )
    return np.flatnonzero(keep)


def _iso_date(text: str) -> np.datetime64:
    if re.fullmatch(r"\d{4}(-\d\d){0,2}", text):
        try:
            return np.datetime64(text)
        except ValueError:
            pass
    raise ValueError(f"a date looks like 2001, 2001-06 or 2001-06-30; got {text!r}")


def dates_of(scene: Scene, date_format: str | None) -> list[np.datetime64]:
    """Every date that its tags or name could mean."""
    sources: list[tuple[str, str | None]] = [(scene.date or "", None), (scene.name, None)]
    if date_format:
        sources = [(scene.name, date_format), (scene.date or "", date_format), sources[0]]
    return next(filter(None, (possible_dates(*source) for source in sources)), [])


def _dates_of_folders(scenes: list[Scene], date_format: str | None) -> list[np.datetime64]:
    """For 2001-02-03/image.tif and its like: if no scene has a date, and each folder has one."""
    folders = [scene.path.absolute().parent for scene in scenes]
    if len(set(folders)) < len(scenes) or any(dates_of(scene, date_format) for scene in scenes):
        return []
    found = [possible_dates(folder.name, date_format) for folder in folders]
    return [dates[0] for dates in found] if all(len(dates) == 1 for dates in found) else []


def _checked_against_name(scene: Scene, date: np.datetime64) -> Scene:
    """A tag can hold the day of processing. A name may give only the year, month or composite."""
    named = possible_dates(scene.name)
    slack = [366 if str(start).endswith("01-01") else 31 for start in named]
    days = [(date - start) / np.timedelta64(1, "D") for start in named]
    if not named or any(-1 <= late <= most for late, most in zip(days, slack, strict=True)):
        return scene
    line = "the date in its tags is used, though its name gives another (see --date-format)"
    return replace(scene, notes=(*scene.notes, line))


def _date_of(scene: Scene, date_format: str | None) -> np.datetime64:
    found = dates_of(scene, date_format)
    if len(found) == 1:
        return found[0]
    doubt = (
        f"could be from {' or '.join(map(str, found))}"
        if found
        else "has no date in its tags or name"
    )
    if sys.stdin.isatty():
        return _iso_date(click.prompt(f"{scene.path} {doubt}. Its date (YYYY-MM-DD)", err=True))
    raise ValueError(f"{scene.path} {doubt}; give --date-format, such as %d-%m-%Y, or --dates")


def _one_date_per_band(scene: Scene, given: bool, date_format: str | None) -> list[Scene]:
    """A single file is a stack if its bands are dated."""
    if not given and not all(possible_dates(band.name, date_format) for band in scene.bands):
        return [scene]
    return [
        replace(scene, name=band.name, date=None, bands=(replace(band, name="1"),))
        for band in scene.bands
    ]


def joined_notes(scenes: list[Scene]) -> tuple[str, ...]:
    lines = [line for scene in scenes for line in scene.notes]
    return tuple(
        f"{lines.count(line)} of {len(scenes)} scenes: {line}" for line in dict.fromkeys(lines)
    )
