"""`gpukit extremes`."""

from typing import Any

import click

from gpukit._cli.commands._options import (
    PATH,
    engine_option,
    names,
    numbers,
    resource_options,
    stack_options,
)


# fmt: off
@click.command()
@click.argument("inputs", nargs=-1, required=True, type=PATH, metavar="TABLE_CUBE_OR_SCENES...")
@click.option("-o", "--output", type=PATH,
              help="For a cube, maps as .tif or .nc. For a table, a figure as .png, .pdf or .svg.")
@click.option("--variable", "--bands", "variables", multiple=True, callback=names, metavar="LIST",
              help="The column of a table. Variables of a cube or bands of scenes; by default all.")
@click.option("--threshold", type=float, help="The value that peaks exceed.")
@click.option("--quantile", type=float,
              help="Instead, this quantile of each series; 0.95 by default.")
@click.option("--run", metavar="DURATION",
              help="Exceedances further apart than this, such as 72h or 3D, are separate events.")
@click.option("--block", metavar="DURATION",
              help="Instead, keep one peak in each such block, or in each month or year.")
@click.option("--trend", type=click.Choice(["shape", "scale", "none"]), default="shape",
              show_default=True, help="What changes with time.")
@click.option("--alternative", type=click.Choice(["two-sided", "increasing", "decreasing"]),
              default="two-sided", show_default=True, help="Of the trend test.")
@click.option("--bootstrap", "replicates", type=click.IntRange(1), metavar="N",
              help="Take its p-value from N simulated samples, not from chi-square.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--periods", default="100", show_default=True, callback=numbers, metavar="LIST",
              help="Of the return levels, in years.")
@click.option("--per-year", type=float, metavar="N",
              help="Values in a full year. By default, the dates of a typical year.")
@click.option("--time", "time_column", metavar="COLUMN",
              help="A table's dates or years. By default date, time or the like.")
@click.option("--json", "as_json", is_flag=True, help="Print a table's results as JSON.")
@click.option("--sheet", help="The sheet of a workbook.")
@click.option("--encoding", help="Of a text file, such as cp1250.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt.")
@stack_options
@engine_option
@resource_options
def extremes_command(**options: Any) -> None:
    """Fit and test the trend in peaks over a threshold.

    A dated table (CSV, TSV, xlsx or Parquet) gives a report. A NetCDF or Zarr cube, or a list or
    folder of scenes, gives maps of the fit, of the trend's p-value, and of return levels with 95%
    profile intervals at the first and the last date.
    """
    from gpukit._cli.extremes import run

    run(**options)
