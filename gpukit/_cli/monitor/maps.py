"""The maps of `gpukit monitor`, in two passes: each pixel's evidence, then the verdicts."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpukit import Status, trend
from gpukit._calibration.clouds import passing_clouds
from gpukit._cli.console import busy, note
from gpukit._cli.masks import read_mask
from gpukit._cli.monitor.calibration import identity
from gpukit._cli.monitor.inputs import Stack
from gpukit._cli.runner import Runner
from gpukit._cli.trend import Job, _layers, _maps, _readable_in_windows
from gpukit._files.checkpoints import Checkpoints, Planes, stamps
from gpukit._files.cubes import leave_out
from gpukit._files.geotiff import TILE
from gpukit._files.grid import Window, shape_of
from gpukit._files.maps import Layer, map_writer
from gpukit._files.scene import Scene
from gpukit._plots.monitoring import Findings, Overview, example_pixels
from gpukit._time import as_times
from gpukit.change import Mixture, fit_baseline, fit_mixture, scan
from gpukit.change._neighbours import with_margin
from gpukit.change._null import MIN_DATES
from gpukit.change._sample import sample_tiles

_OF_SHIFT = ("effect", "index", "index_after", "shift", "count", "status")
_CHANGE = ("probability", "changed", "date", "date_before", "shift", "pvalue", "count", "status")
_SHOWN = ("level", "slope", "probability", "changed", "date", "date_before", "shift")
_COPIES = 8  # of a window, alive at once while two bands are decoded, screened and combined
_VERDICT_BYTES = 400  # for a pixel, while it is pooled with its neighbours and written
_OVERVIEW_SIDE = 700
_BASELINE_TILES, _BASELINE_VALUES = 16, 2**22
_PROBE_VALUES = 2**22

Maps = dict[str, np.ndarray]


@dataclass(frozen=True)
class Evidence:
    """All that a worker needs to find the trend and the likeliest shift of a window's pixels."""

    stack: Stack
    mask: Scene | None
    method: str
    harmonics: int
    engine: str
    memory: int | None
    baseline: np.ndarray | None = None

    def __call__(self, window: Window) -> Maps:
        values, screened, _ = self.read(window)
        values[screened] = np.nan
        options: dict[str, Any] = {k: getattr(self, k) for k in ("harmonics", "engine", "memory")}
        fit = trend(values, self.stack.time, method=self.method, **options)
        shift = scan(values, self.stack.time, baseline=self.baseline, **options)
        maps = {"level": fit.coef[..., 0], "screened": screened.sum(axis=0)} | _maps(fit)
        return maps | {f"change_{name}": getattr(shift, name) for name in _OF_SHIFT}

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray, Counter[str]]:
        """The index (date, y, x), where it looks like cloud, and the other gaps by reason."""
        stack = self.stack
        read = [variable.reader.read(stack.dates, window) for variable in stack.cube.variables]
        bands, gaps = [values for values, _ in read], read[0][1]
        if self.mask:
            masked = read_mask(self.mask, window, stack.cube.grid)
            gaps["masked"] += leave_out(bands[0], masked)[1]["masked"]
        screened = np.zeros(bands[0].shape, bool)
        if stack.cloud_scales:
            screened = passing_clouds(bands, stack.cloud_scales)
        return stack.index.of(bands), screened, gaps

    def with_baseline(self) -> "Evidence":
        """With the signal that all pixels share, from a few tiles: each read opens every scene."""
        dates, series = len(self.stack.dates), []
        side = min(64, math.isqrt(_BASELINE_VALUES // (_BASELINE_TILES * dates)) or 1)
        for tiles in sample_tiles([_Screened(self)], _BASELINE_TILES * side**2, side):
            found = np.concatenate([tile.arrays[0].reshape(dates, -1) for tile in tiles], axis=1)
            series.append(found[:, np.isfinite(found).any(axis=0)])
            if sum(part.shape[1] for part in series) >= _BASELINE_TILES * side**2 / 4:
                break
        return replace(self, baseline=fit_baseline(np.concatenate(series, axis=1), self.stack.time))


@dataclass(frozen=True)
class _Screened:
    """The index without its cloud, read by slicing it as an array (date, y, x)."""

    job: Evidence

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.job.stack.dates), *shape_of(self.job.stack.cube.grid.whole)

    def __getitem__(self, spans: tuple[slice, slice, slice]) -> np.ndarray:
        values, screened, _ = self.job.read(spans[1:])
        return np.where(screened, np.nan, values)[spans[0]]


def map_changes(
    job: Evidence,
    outputs: tuple[Path, Path],
    runner: Runner,
    checkpoints: Checkpoints,
    *,
    fdr: float,
    radius: int,
) -> Findings:
    """Writes the maps of trend and change, and returns what the report shows of them."""
    stack, cube, years = job.stack, job.stack.cube, decimal_years(job.stack.time)
    model: dict[str, Any] = {"method": job.method, "harmonics": job.harmonics}
    read = (cube.variables, stamps(cube.files), cube.grid, stack.dates, years, identity(job.mask))
    path = checkpoints.path("planes", *read, stack.index, stack.cloud_scales, model, job.engine)
    variable = replace(cube.variables[0], units=stack.units)
    layers = _layers(replace(cube, variables=(variable,)), variable, stack.time, model)
    names = ["level", "screened", *(layer.name for layer in layers)]
    names += [f"change_{name}" for name in _OF_SHIFT]
    planes = Planes.open(path, cube.grid, names, variable.width)
    with _gathering(job, planes, runner) as readable:
        try:
            mixture = fit_mixture(planes["change_effect"], planes["change_count"], radius=radius)
        except ValueError as error:
            path.unlink()
            values, screened, gaps = job.read(cube.grid.windows(_PROBE_VALUES // len(years) + 1)[0])
            raise ValueError(
                f"{str(error).split('. ')[0]}. Of the first {values.size:,} values, "
                f"{gaps['missing']:,} are missing or fill, {gaps['masked']:,} masked and "
                f"{screened.sum():,} look like cloud"
            ) from None
        verdicts = Verdicts(planes, mixture, float(mixture.threshold(fdr)), years)
        decision: dict[str, Any] = {"fdr": fdr, "radius": radius, "threshold": verdicts.threshold}
        overview = _write_maps(verdicts, stack, layers, outputs, model, decision, runner)
        examples = {}
        for row, column in example_pixels(overview):
            values, screened, _ = readable.read((slice(row, row + 1), slice(column, column + 1)))
            examples[row, column] = values.ravel() - readable.baseline, screened.ravel()
    checkpoints.release(path)
    return Findings(
        index=stack.index.name,
        units=stack.units,
        grid=cube.grid,
        time=stack.time,
        overview=overview,
        examples=examples,
        engine=job.engine,
        **model,
        **decision,
    )


@contextmanager
def _gathering(job: Evidence, planes: Planes, runner: Runner) -> Iterator[Evidence]:
    """Fills the windows that `planes` lacks. Yields the job, reading from any scratch copies."""
    stack, cube, terms = job.stack, job.stack.cube, 2 + 2 * job.harmonics
    values = _COPIES * len(stack.dates) + 2 * (terms + 4) ** 2
    pixels = max(1, runner.memory // (values * np.dtype(planes.file.width).itemsize))
    with ExitStack() as scratch:
        variables = []
        for variable in cube.variables:
            reading = Job(variable, cube.grid, stack.dates, stack.time, None, {})
            staged = _readable_in_windows(reading, pixels, runner, planes.file.path)
            variables.append(scratch.enter_context(staged)[0].variable)
        job = replace(job, stack=replace(stack, cube=replace(cube, variables=tuple(variables))))
        with busy("Sampling the series", quiet=runner.quiet):
            job = job.with_baseline()
        windows = cube.grid.windows(pixels, variables[0].block[1:])
        left = [window for window in windows if not planes.has(window)]
        if (done := len(windows) - len(left)) and not runner.quiet:
            note(f"resumed: {done} of {len(windows)} blocks were already tested")
        for window, maps in zip(left, runner.map(job, left, "Testing pixels"), strict=True):
            planes.put(window, maps)
        yield job


@dataclass(frozen=True)
class Verdicts:
    """All that a worker needs to finish the maps of one window."""

    planes: Planes
    mixture: Mixture
    threshold: float
    years: np.ndarray

    def __call__(self, window: Window) -> tuple[Maps, Maps, np.ndarray]:
        """The trend, the change, and the count of changed pixels for each date."""
        planes = self.planes
        starts, size = [span.start for span in window], planes["level"].shape
        halo = [self.mixture.radius] * 2
        wider, inner = zip(*map(with_margin, starts, shape_of(window), size, halo), strict=True)
        effect, count = planes["change_effect"][wider], planes["change_count"][wider].astype(int)
        probability = self.mixture.probability(effect, count)[inner]
        changed = probability >= self.threshold
        before, after = (
            planes[f"change_{k}"][window].astype(int) for k in ("index", "index_after")
        )
        change = {
            "probability": probability,
            "changed": np.where(np.isnan(probability), np.nan, changed),
            "date": np.where(changed, self.years[after], np.nan),
            "date_before": np.where(changed, self.years[before], np.nan),
            "shift": planes["change_shift"][window],
            "pvalue": self.mixture.pvalue(effect[inner], count[inner]),
            "count": count[inner],
            "status": np.where(
                count[inner] < MIN_DATES, Status.TOO_FEW, planes["change_status"][window]
            ),
        }
        fit = {
            name: planes[name][window] for name in planes.names if not name.startswith("change_")
        }
        return fit, change, np.bincount(after[changed], minlength=len(self.years))


def _write_maps(
    verdicts: Verdicts,
    stack: Stack,
    trend_layers: list[Layer],
    outputs: tuple[Path, Path],
    model: dict[str, Any],
    decision: dict[str, Any],
    runner: Runner,
) -> Overview:
    cube, grid, years = stack.cube, stack.cube.grid, verdicts.years
    layers = [
        Layer(name, "float32", {"units": stack.units * (name == "shift")}) for name in _CHANGE
    ]
    first, last = (str(stack.time[k])[:10] for k in (years.argmin(), years.argmax()))
    tags = {"index": stack.index.name, "first_date": first, "last_date": last, "dates": len(years)}
    tags |= model
    windows = grid.windows(runner.memory // _VERDICT_BYTES, (TILE, TILE))
    step = -(-max(grid.height, grid.width) // _OVERVIEW_SIDE)
    small = {name: np.empty([-(-size // step) for size in shape_of(grid.whole)]) for name in _SHOWN}
    by_date, tested, falls, screened = np.zeros(len(years), int), 0, 0, 0
    with (
        map_writer(outputs[0], cube, trend_layers, "trend", tags) as write_trend,
        map_writer(outputs[1], cube, layers, "change", tags | decision) as write_change,
    ):
        results = runner.map(verdicts, windows, "Writing maps")
        for window, (fit, change, dated) in zip(windows, results, strict=True):
            write_trend(window, {layer.name: fit[layer.name] for layer in trend_layers})
            write_change(window, change)
            by_date += dated
            screened += int(fit["screened"].sum(dtype=float))
            tested += int(np.isfinite(change["probability"]).sum())
            falls += int(((change["changed"] == 1) & (change["shift"] < 0)).sum())
            place = tuple(slice(-(-span.start // step), -(-span.stop // step)) for span in window)
            every = tuple(slice(-span.start % step, None, step) for span in window)
            for name, values in small.items():
                values[place] = (fit | change)[name][every]
    return Overview(small, step, years, by_date, tested, falls, screened)


def decimal_years(time: np.ndarray) -> np.ndarray:
    """1 January 2001 is exactly 2001. Numbers stay as they are."""
    if time.dtype.kind != "M":
        return as_times(time)[0]
    year = time.astype("datetime64[Y]")
    start, end = year.astype("datetime64[s]"), (year + 1).astype("datetime64[s]")
    return 1970 + year.astype(int) + (time - start) / (end - start)
