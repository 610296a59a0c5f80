"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)
Command = Callable[..., None]


def group(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def names(context: Any, parameter: Any, text: str | tuple[str, ...] | None) -> list[str]:
    joined = ",".join(text) if isinstance(text, tuple) else text or ""
    return [name.strip() for name in joined.split(",") if name.strip()]


def numbers(context: Any, parameter: Any, text: str | None) -> tuple[float, ...] | None:
    try:
        return tuple(map(float, names(context, parameter, text))) or None
    except ValueError:
        raise click.BadParameter(f"expected numbers such as 0,1; got {text!r}") from None


def _nodata(context: Any, parameter: Any, text: str) -> float | str | None:
    try:
        return None if text == "none" else text if text == "auto" else float(text)
    except ValueError:
        raise click.BadParameter(f"expected a number, auto or none; got {text!r}") from None


# fmt: off
engine_option = click.option("--engine", type=click.Choice(["cuda", "torch", "native", "numpy"]),
                             help="By default a working GPU, else the CPU.")
resource_options = group(
    click.option("--memory", metavar="SIZE", help="Working memory per process; 512MB by default."),
    click.option("--workers", type=click.IntRange(1), metavar="N",
                 help="Start N local Dask workers."),
    click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask cluster."),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)
bands_option = click.option("--bands", callback=names, metavar="LIST",
                            help="Bands by name or position, such as red,nir or 3,4.")
fill_option = click.option("--nodata", default="auto", callback=_nodata, metavar="VALUE",
                           help="An undeclared fill value: a number, auto (the default) or none.")
mask_option = click.option("--mask", type=PATH,
                           help="A raster that is not 0 where pixels are left out.")
stack_options = group(
    click.option("--mask-variable", metavar="NAME",
                 help="The variable that flags bad values, or none. By default fmask or the like."),
    click.option("--clear", callback=numbers, metavar="LIST",
                 help="Its values that mean good. By default 0; for fmask, 0,1."),
    mask_option,
    click.option("--start", metavar="DATE",
                 help="The first date to use, such as 2001 or 2001-06-30."),
    click.option("--end", metavar="DATE", help="The last date to use."),
    click.option("--date-format", metavar="FORMAT",
                 help="Of dates in file names, such as %d-%m-%Y."),
    click.option("--dates", callback=names, metavar="LIST",
                 help="A date for each scene, in order."),
    fill_option,
)
storage_options = group(
    click.option("--dtype", type=click.Choice(["float32", "float64", "uint8", "uint16", "int16"]),
                 help="By default floats, which lose nothing. Integers use the reference's scale."),
    click.option("--blank-clouds", is_flag=True,
                 help="Write nodata where the quality band has cloud, shadow or saturation."),
)
image_output_options = group(
    click.option("-o", "--output", type=PATH, required=True,
                 help="A GeoTIFF for one scene, else a folder."),
    storage_options,
)
