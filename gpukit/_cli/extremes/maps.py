"""Maps of the extremes of a cube, a window at a time."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

from cpu_fallback.status import Status
from gpukit._checks import MIN_MEMORY
from gpukit._cli.console import note
from gpukit._cli.engines import preferred_engine
from gpukit._cli.extremes.analysis import Analysis, Findings
from gpukit._cli.masks import open_mask
from gpukit._cli.runner import start_runner
from gpukit._cli.stacks import dates_between, open_stack
from gpukit._cli.trend import Job, _map_variable
from gpukit._files.atomic import check_outputs
from gpukit._files.cubes import Variable
from gpukit._files.grid import Window
from gpukit._files.maps import Layer, map_writer

_COPIES = 6  # of a window: as it is decoded and masked, and its peaks


@dataclass(frozen=True)
class ExtremesJob(Job):
    analysis: Analysis
    title = "Extremes"

    def pixel_bytes(self) -> int:
        results = 80 + 16 * len(self.analysis.periods)
        return np.dtype(self.variable.width).itemsize * (_COPIES * len(self.dates) + results)

    def maps(self, values: np.ndarray, window: Window) -> dict[str, np.ndarray]:
        rows, columns = np.ogrid[window]
        return _maps(
            self.analysis(values, self.time, rows * self.grid.width + columns, **self.options)
        )


def write_maps(
    inputs: list[Path],
    analysis: Analysis,
    *,
    output: Path | None,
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
    if output is None:
        raise ValueError("a cube gives maps; name their file with -o, as .tif or .nc")
    dates, left_out = dates_between(cube.time, start, end), open_mask(mask) if mask else None
    if left_out:
        left_out.check_covers(cube.grid, inputs[0])
    check_outputs([output], [*cube.files, *(left_out.files if left_out else ())])
    for line in cube.notes:
        note(line)

    time, several = cube.time[dates], len(cube.variables) > 1
    if time.dtype.kind in "iuf":
        note("the cube's times are numbers, not dates, so periods and slopes are in their unit")
    layers = [_layers(analysis, v, time, f"{v.name}_" * several) for v in cube.variables]
    first, *_, last = (str(date)[:10] for date in np.sort(time[time == time]))
    tags = analysis.settings() | {"first_date": first, "last_date": last, "dates": len(time)}
    tags.pop("periods", None)  # the layers' names hold them
    lines, fitted = [], 0
    with (
        start_runner(memory=memory, workers=workers, scheduler=scheduler, quiet=quiet) as runner,
        map_writer(output, cube, [v for own in layers for v in own], "extremes", tags) as write,
    ):
        engine = runner.call(preferred_engine, engine)
        budget = None if engine == "cuda" else max(runner.memory // 4, MIN_MEMORY)
        for variable, own in zip(cube.variables, layers, strict=True):
            options = {"engine": engine, "memory": budget}
            job = ExtremesJob(variable, cube.grid, dates, time, left_out, options, analysis)
            statuses, lost = _map_variable(job, own, write, runner, output)
            fitted += statuses[Status.OK]
            outcome = ", ".join(f"{s.name} {count:,}" for s, count in sorted(statuses.items()))
            lines.append(
                f"{variable.name}: pixels {outcome}; {lost['missing']:,} values are missing or "
                f"fill and {lost['masked']:,} masked"
            )
            if statuses[Status.BOUNDARY] > statuses.total() / 10:
                advice = "a lower threshold" + " or --trend scale" * (analysis.trend == "shape")
                note(
                    f"{variable.name}: many pixels have no regular maximum (BOUNDARY); try {advice}"
                )
        if not fitted:
            raise ValueError(f"no pixel has the peaks for a fit ({lines[0]})")
    click.echo(
        f"Extremes (trend: {analysis.trend}, {engine} engine): {cube.grid.height} x "
        f"{cube.grid.width} pixels, {len(time):,} dates from {first} to {last}"
    )
    click.echo("\n".join([*lines, f"Wrote {output}"]))


def _maps(found: Findings) -> dict[str, Any]:
    peaks, fit, test, levels = found
    maps = {
        "threshold": peaks.threshold,
        "rate": peaks.rate,
        "shape": fit.shape,
        "scale": fit.scale,
    }
    if test:
        slope = getattr(fit, fit.terms[2])
        maps |= {"slope": slope, "slope_se": fit.se[..., 2], "pvalue": test.pvalue}
    for (period, moment), values in levels.items():
        name = f"level_{period:g}_{moment}".rstrip("_")
        maps |= {name + end: values[..., k] for k, end in enumerate(("", "_lower", "_upper"))}
    return maps | {"count": fit.count, "status": fit.status}


def _layers(analysis: Analysis, variable: Variable, time: np.ndarray, prefix: str) -> list[Layer]:
    """Types and attributes come from a trial on one empty pixel, which also checks the options."""
    blank = np.full(len(time), np.nan, variable.width)
    trial = _maps(
        analysis(
            xr.DataArray(blank, dims="time", attrs={"units": variable.units}), time, engine="numpy"
        )
    )
    for name in (name for name in trial if name.startswith("level_")):
        trial[name] = trial[name].assign_attrs(long_name=f"return {name.replace('_', ' ')}")
    if "slope" in trial:
        trial["slope_se"].attrs = trial["slope"].attrs | {
            "long_name": "standard error of the trend"
        }
    return [Layer(prefix + name, field.dtype.name, field.attrs) for name, field in trial.items()]
