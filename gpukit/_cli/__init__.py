"""The `gpukit` command: its options and its errors. The work is imported only when it runs."""

import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gpukit import __version__

_PATH = click.Path(path_type=Path)
Command = Callable[..., None]


def _group(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _names(context: Any, parameter: Any, text: str | tuple[str, ...] | None) -> list[str]:
    joined = ",".join(text) if isinstance(text, tuple) else text or ""
    return [name.strip() for name in joined.split(",") if name.strip()]


def _numbers(context: Any, parameter: Any, text: str | None) -> tuple[float, ...] | None:
    try:
        return tuple(map(float, _names(context, parameter, text))) or None
    except ValueError:
        raise click.BadParameter(f"expected numbers such as 0,1; got {text!r}") from None


def _nodata(context: Any, parameter: Any, text: str) -> float | str | None:
    try:
        return None if text == "none" else text if text == "auto" else float(text)
    except ValueError:
        raise click.BadParameter(f"expected a number, auto or none; got {text!r}") from None


# fmt: off
_engine = click.option("--engine", type=click.Choice(["cuda", "torch", "native", "numpy"]),
                       help="By default a working GPU, else the CPU.")
_resources = _group(
    click.option("--memory", metavar="SIZE", help="Working memory per process; 512MB by default."),
    click.option("--workers", type=click.IntRange(1), metavar="N",
                 help="Start N local Dask workers."),
    click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask cluster."),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)
_bands = click.option("--bands", callback=_names, metavar="LIST",
                      help="Bands by name or position, such as red,nir or 3,4.")
_fill = click.option("--nodata", default="auto", callback=_nodata, metavar="VALUE",
                     help="An undeclared fill value: a number, auto (the default) or none.")
_mask = click.option("--mask", type=_PATH, help="A raster that is not 0 where pixels are left out.")
_image_output = _group(
    click.option("-o", "--output", type=_PATH, required=True,
                 help="A GeoTIFF for one scene, else a folder."),
    click.option("--dtype", type=click.Choice(["float32", "float64", "uint8", "uint16", "int16"]),
                 help="By default floats, which lose nothing. Integers use the reference's scale."),
    click.option("--blank-clouds", is_flag=True,
                 help="Write nodata where the quality band has cloud, shadow or saturation."),
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="gpukit")
def cli() -> None:
    """Calibrate satellite scenes, map trends, and fit robust models. Try `gpukit demo`."""


@cli.result_callback()
@click.pass_context
def _closing_note(context: click.Context, result: object) -> None:
    """A remark that would only distract from an error."""
    if remark := context.meta.get("closing note"):
        click.echo(f"note: {remark}", err=True)


@cli.command()
@click.argument("subjects", nargs=-1, required=True, type=_PATH, metavar="SUBJECT...")
@click.option("-r", "--reference", type=_PATH, required=True, help="The scene to calibrate to.")
@_image_output
@click.option("--method", type=click.Choice(["auto", "targets"]), default="auto", show_default=True,
              help="Fit all unchanged pixels, or only the best few.")
@_bands
@click.option("--reference-bands", callback=_names, metavar="LIST",
              help="The reference's bands, if they differ from --bands.")
@_mask
@_fill
@click.option("--replicates", default=200, show_default=True, help="For the errors; 0 skips them.")
@click.option("--seed", default=0, show_default=True, help="Of the search and the bootstrap.")
@click.option("--targets", default=300, show_default=True, help="How many targets to pick.")
@click.option("--strata", default=15, show_default=True, help="Brightness classes to pick from.")
@click.option("--stratify-band", metavar="BAND", help="The band that defines the classes.")
@click.option("--band-weights", callback=_numbers, metavar="LIST",
              help="Weights of the bands in ranking targets, such as 0,0.5,1,1,1,1.")
@click.option("--figure/--no-figure", default=True, help="Draw the figure, or skip it.")
@_engine
@_resources
def calibrate_command(**options: Any) -> None:
    """Calibrate scenes to a reference.

    A scene is a raster file, or a USGS folder or .tar. Beside each calibrated image NAME.tif go
    NAME.calibration.json, for `gpukit apply`, and the figure NAME.calibration.png.
    """
    from gpukit._cli.calibrate import run

    run(**options)


@cli.command()
@click.argument("calibration", type=_PATH)
@click.argument("scenes", nargs=-1, required=True, type=_PATH, metavar="SCENE...")
@_image_output
@_bands
@_fill
@_resources
def apply_command(**options: Any) -> None:
    """Apply a saved CALIBRATION to scenes."""
    from gpukit._cli.apply import run

    run(**options)


@cli.command()
@click.argument("inputs", nargs=-1, required=True, type=_PATH, metavar="CUBE_OR_SCENES...")
@click.option("-o", "--output", type=_PATH, required=True, help="A .tif or .nc file.")
@click.option("--method", type=click.Choice(["bisquare", "huber"]), default="bisquare",
              show_default=True, help="The robust loss.")
@click.option("--harmonics", default=0, show_default=True, help="Pairs of seasonal terms.")
@click.option("--variable", "--bands", "variables", multiple=True, callback=_names, metavar="LIST",
              help="Variables of a cube, or bands of scenes. By default all.")
@click.option("--mask-variable", metavar="NAME",
              help="The variable that flags bad values, or none. By default fmask or the like.")
@click.option("--clear", callback=_numbers, metavar="LIST",
              help="Its values that mean good. By default 0; for fmask, 0,1.")
@_mask
@click.option("--start", metavar="DATE", help="The first date to use, such as 2001 or 2001-06-30.")
@click.option("--end", metavar="DATE", help="The last date to use.")
@click.option("--date-format", metavar="FORMAT", help="Of dates in file names, such as %d-%m-%Y.")
@click.option("--dates", callback=_names, metavar="LIST", help="A date for each scene, in order.")
@_fill
@_engine
@_resources
def trend_command(**options: Any) -> None:
    """Map the robust trend of each pixel.

    The input is a NetCDF or Zarr cube, or a list or folder of scenes. The output holds the slope
    per year, its standard error and p-value, the count of dates, and a status.
    """
    from gpukit._cli.trend import run

    run(**options)


@cli.command()
@click.argument("method")
@click.argument("table", type=_PATH)
@click.argument("formula")
@click.option("--by", multiple=True, metavar="COLUMN", help="One fit for each of its values.")
@click.option("--set", "settings", multiple=True, metavar="NAME=VALUE",
              help="An option of the method, such as c=2.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--sheet", help="The sheet of a workbook.")
@click.option("--encoding", help="Of a text file, such as cp1250.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt.")
@_engine
def fit_command(**options: Any) -> None:
    """Fit a robust regression to a table.

    METHOD is m, huber or bisquare. TABLE is CSV, TSV, xlsx or Parquet. FORMULA is such as
    "log(zinc) ~ dist + C(soil)", with `backquotes` round names that have spaces.
    """
    from gpukit._cli.fit import run

    run(**options)


@cli.command()
@click.option("-o", "--output", type=_PATH, default="gpukit-demo", show_default=True,
              help="The folder to write to.")
@_engine
def demo_command(**options: Any) -> None:
    """Calibrate and map a simulated landscape, beside its truth."""
    from gpukit._cli.demo import run

    run(**options)


@cli.command()
def info_command() -> None:
    """Show the engines, and why any is absent."""
    from gpukit._cli.engines import show_info

    show_info()


@cli.command()
@click.option("--engine", type=click.Choice(["cuda", "torch", "native", "numpy"]),
              help="Test only this engine, and fail if it is absent.")
def selftest_command(engine: str | None) -> None:
    """Compare each engine's operations with their definitions."""
    from gpukit._cli.engines import run_selftest

    run_selftest(engine)
# fmt: on


def main() -> None:
    """Every expected failure ends as one line on standard error. GPUKIT_DEBUG=1 shows more."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that partial files are removed
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        sys.exit(cli(prog_name="gpukit", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.UsageError as error:
        hint = f" See `{error.ctx.command_path} --help`." if error.ctx else ""
        _fail(error.format_message() + hint, 2)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted; no partial output was kept", 130)
    except MemoryError:
        _fail("out of memory; try a smaller --memory", 1)
    except (ValueError, TypeError, OSError, RuntimeError) as error:
        if os.environ.get("GPUKIT_DEBUG"):
            raise
        _fail(str(error), 1)


def _fail(message: str, code: int) -> None:
    click.echo(f"gpukit: error: {' '.join(message.split())}", err=True)
    sys.exit(code)
