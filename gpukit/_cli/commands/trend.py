"""`gpukit trend`."""

from typing import Any

import click

from gpukit._cli.commands._options import (
    PATH,
    engine_option,
    fill_option,
    mask_option,
    names,
    numbers,
    resource_options,
)


# fmt: off
@click.command()
@click.argument("inputs", nargs=-1, required=True, type=PATH, metavar="CUBE_OR_SCENES...")
@click.option("-o", "--output", type=PATH, required=True, help="A .tif or .nc file.")
@click.option("--method", type=click.Choice(["bisquare", "huber", "theil-sen"]),
              default="bisquare", show_default=True, help="The robust estimator.")
@click.option("--harmonics", default=0, show_default=True, help="Pairs of seasonal terms.")
@click.option("--variable", "--bands", "variables", multiple=True, callback=names, metavar="LIST",
              help="Variables of a cube, or bands of scenes. By default all.")
@click.option("--mask-variable", metavar="NAME",
              help="The variable that flags bad values, or none. By default fmask or the like.")
@click.option("--clear", callback=numbers, metavar="LIST",
              help="Its values that mean good. By default 0; for fmask, 0,1.")
@mask_option
@click.option("--start", metavar="DATE", help="The first date to use, such as 2001 or 2001-06-30.")
@click.option("--end", metavar="DATE", help="The last date to use.")
@click.option("--date-format", metavar="FORMAT", help="Of dates in file names, such as %d-%m-%Y.")
@click.option("--dates", callback=names, metavar="LIST", help="A date for each scene, in order.")
@fill_option
@engine_option
@resource_options
def trend_command(**options: Any) -> None:
    """Map the robust trend of each pixel.

    The input is a NetCDF or Zarr cube, or a list or folder of scenes. The output holds the slope
    per year, its standard error and p-value, the count of dates, and a status. Theil-Sen adds
    the two ends of the slope's 95% interval.
    """
    from gpukit._cli.trend import run

    run(**options)
