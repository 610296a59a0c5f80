"""`gpukit trend`."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

import click
import numpy as np
import xarray as xr

from cpu_fallback.status import Status
from gpukit._checks import MIN_MEMORY
from gpukit._cli.console import note
from gpukit._cli.engines import preferred_engine
from gpukit._cli.masks import open_mask, read_mask
from gpukit._cli.runner import Runner, start_runner
from gpukit._cli.stacks import dates_between, open_stack
from gpukit._files.atomic import check_outputs
from gpukit._files.cubes import Cube, Variable, leave_out
from gpukit._files.grid import Grid, Window
from gpukit._files.maps import Layer, Write, map_writer
from gpukit._files.scene import Scene
from gpukit._files.staging import StagedReader, storage_parts
from gpukit._trend import Trend, trend

LAYERS = ("slope", "slope_se", "pvalue", "count", "status")
_INTERVAL = ("slope_low", "slope_high")  # of the methods that have one of their own
_COPIES = 4  # of a window, alive at once while it is decoded and masked


@dataclass(frozen=True)
class Job:
    """All that a worker needs to map one window of one variable."""

    variable: Variable
    grid: Grid
    dates: np.ndarray  # indices into the cube
    time: np.ndarray
    mask: Scene | None
    options: dict[str, Any]
    title: ClassVar[str] = "Trend"

    def pixel_bytes(self) -> int:
        itemsize, terms = np.dtype(self.variable.width).itemsize, 2 + 2 * self.options["harmonics"]
        return itemsize * (_COPIES * len(self.dates) + 2 * (terms + 3) ** 2)

    def maps(self, values: np.ndarray, window: Window) -> dict[str, np.ndarray]:
        return _maps(trend(values, self.time, **self.options))

    def __call__(self, window: Window) -> tuple[dict[str, np.ndarray], Counter[str]]:
        values, counts = self.variable.reader.read(self.dates, window)
        if self.mask:
            counts["masked"] += leave_out(values, read_mask(self.mask, window, self.grid))[1][
                "masked"
            ]
        return self.maps(values, window), counts


def _maps(fit: Trend) -> dict[str, Any]:
    return {name: getattr(fit, name) for name in LAYERS + _INTERVAL if hasattr(fit, name)}


def run(
    *,
    inputs: list[Path],
    output: Path,
    method: str,
    harmonics: int,
    q: float | None,
    mask: Path | None,
    start: str | None,
    end: str | None,
    engine: str | None,
    memory: str | None,
    workers: int | None,
    scheduler: str | None,
    quiet: bool,
    **reading: Any,
) -> None:
    cube = open_stack(inputs, **reading)
    dates = dates_between(cube.time, start, end)
    mask_scene = open_mask(mask) if mask else None
    if mask_scene:
        mask_scene.check_covers(cube.grid, inputs[0])
    check_outputs([output], [*cube.files, *(mask_scene.files if mask_scene else ())])
    for line in cube.notes:
        note(line)

    time = cube.time[dates]
    model: dict[str, Any] = {"method": method, "harmonics": harmonics}
    model |= {} if q is None else {"q": q}
    layers = {v.name: _layers(cube, v, time, model) for v in cube.variables}
    first, *_, last = (str(date)[:10] for date in np.sort(time[time == time]))
    tags = model | {"first_date": first, "last_date": last, "dates": len(time)}
    every_layer = [layer for group in layers.values() for layer in group]
    reports, mapped = [], False
    with (
        start_runner(memory=memory, workers=workers, scheduler=scheduler, quiet=quiet) as runner,
        map_writer(output, cube, every_layer, "trend", tags) as write,
    ):
        engine = runner.call(preferred_engine, engine)
        host_memory = max(runner.memory // 4, MIN_MEMORY)
        options = model | {"engine": engine, "memory": None if engine == "cuda" else host_memory}
        for variable in cube.variables:
            job = Job(variable, cube.grid, dates, time, mask_scene, options)
            statuses, left_out = _map_variable(job, layers[variable.name], write, runner, output)
            mapped |= bool(statuses.keys() - {Status.TOO_FEW, Status.SINGULAR})
            outcome = ", ".join(f"{s.name} {count:,}" for s, count in sorted(statuses.items()))
            if exact := statuses[Status.EXACT_FIT]:
                lacking = "standard error" if method == "theil-sen" else "error or p-value"
                note(
                    f"{variable.name}: {exact:,} pixels have no {lacking}, since over "
                    "half of their values lie exactly on the fit, as constant or coarsely rounded "
                    "ones do"
                )
            reports.append(
                f"{variable.name}: pixels {outcome}; of {statuses.total() * len(time):,} values, "
                f"{left_out['missing']:,} are missing or fill and {left_out['masked']:,} masked"
            )
        if not mapped:
            raise ValueError(f"no pixel has the dates for a trend ({reports[0]})")
    shape = f"{cube.grid.height} x {cube.grid.width} pixels"
    click.echo(
        f"Trend ({method}, {engine} engine): {shape}, {len(time)} dates from {first} to {last}"
    )
    click.echo("\n".join([*reports, f"Wrote {output}"]))


def _layers(cube: Cube, variable: Variable, time: np.ndarray, model: dict[str, Any]) -> list[Layer]:
    """Types and attributes come from a trial on one pixel, which also checks the options."""
    pixel = xr.DataArray(
        np.zeros(len(time), variable.width), dims="time", attrs={"units": variable.units}
    )
    trial = trend(pixel, time, engine="numpy", **model)
    prefix = f"{variable.name}_" if len(cube.variables) > 1 else ""
    fields = _maps(trial)
    return [Layer(prefix + name, field.dtype.name, field.attrs) for name, field in fields.items()]


def _map_variable(
    job: Job, layers: list[Layer], write: Write, runner: Runner, output: Path
) -> tuple[Counter[Status], Counter[str]]:
    pixels = max(1, runner.memory // job.pixel_bytes())
    statuses: Counter[Status] = Counter()
    with _readable_in_windows(job, pixels, runner, output) as (job, left_out):
        windows = job.grid.windows(pixels, job.variable.block[1:])
        results = runner.map(job, windows, f"{job.title} of {job.variable.name}")
        for window, (maps, counts) in zip(windows, results, strict=True):
            write(window, {layer.name: maps[k] for layer, k in zip(layers, maps, strict=True)})
            codes, totals = np.unique(maps["status"], return_counts=True)
            statuses.update(dict(zip(map(Status, codes), totals.tolist(), strict=True)))
            left_out.update(counts)
    return statuses, left_out


@contextmanager
def _readable_in_windows(
    job: Job, pixels: int, runner: Runner, output: Path
) -> Iterator[tuple[Job, Counter[str]]]:
    """The job as it is, or reading from a scratch copy if one stored block exceeds a window."""
    variable, grid, left_out = job.variable, job.grid, Counter[str]()
    if min(variable.block[1], grid.height) * min(variable.block[2], grid.width) <= pixels:
        yield job, left_out
        return
    # Beside the output, which the workers of a cluster can reach too.
    with TemporaryDirectory(prefix=".gpukit-scratch-", dir=output.absolute().parent) as folder:
        staged = StagedReader(Path(folder) / "cube", grid, variable.width)
        staged.create(len(job.dates))
        parts = storage_parts(variable, grid, len(job.dates), pixels * len(job.dates))
        copy = partial(staged.fill, variable.reader, job.dates)
        for counts in runner.map(copy, parts, f"Copying {variable.name}"):
            left_out.update(counts)
        yield replace(job, variable=replace(variable, reader=staged, block=(1, 1, 1))), left_out
