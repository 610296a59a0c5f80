"""`gpukit trend`."""

from typing import Any

import click

from gpukit._cli.commands._options import (
    PATH,
    engine_option,
    names,
    resource_options,
    stack_options,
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
@stack_options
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
