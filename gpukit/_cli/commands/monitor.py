"""`gpukit monitor`."""

from typing import Any

import click

from gpukit._cli.commands._options import (
    PATH,
    bands_option,
    engine_option,
    names,
    resource_options,
    stack_options,
    storage_options,
)


# fmt: off
@click.command()
@click.argument("inputs", nargs=-1, required=True, type=PATH, metavar="SCENES_OR_CUBE...")
@click.option("-r", "--reference", metavar="SCENE",
              help="A clear scene to calibrate to, or the date of one; none skips calibration.")
@click.option("-o", "--output", type=PATH, required=True, help="The folder to write to.")
@click.option("--index", callback=names, metavar="INDEX",
              help="What to follow: ndvi (the default), ndmi, nbr, ndwi, a band, or two bands "
                   "for their normalised difference, such as 4,3.")
@click.option("--fdr", default=0.05, show_default=True,
              help="The share of the pixels called changed that may be false.")
@click.option("--radius", type=click.IntRange(0, 16), default=2, show_default=True,
              help="Of the neighbours whose evidence is pooled, in pixels.")
@click.option("--method", type=click.Choice(["bisquare", "huber", "theil-sen"]),
              default="bisquare", show_default=True, help="Of the trend.")
@click.option("--harmonics", type=int, metavar="N",
              help="Pairs of seasonal terms. By default 1 or 2 if the dates run through the year.")
@click.option("--screen/--no-screen", default=True,
              help="Leave out what looks like passing cloud or shadow, or not.")
@bands_option
@click.option("--reference-bands", callback=names, metavar="LIST",
              help="The reference's bands, if they differ from --bands.")
@stack_options
@click.option("--replicates", type=click.IntRange(0, 100_000), default=200, show_default=True,
              help="For the errors of the calibration; 0 skips them.")
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), default=0, metavar="N",
              help="Of the calibration; 0 by default.")
@click.option("--images/--no-images", default=True, help="Write the calibrated scenes, or not.")
@storage_options
@click.option("--report/--no-report", default=True, help="Write the report, or not.")
@engine_option
@resource_options
def monitor_command(**options: Any) -> None:
    """Map where and when the land changed.

    Calibrates a list or folder of scenes to the reference, then tests each pixel's series. A
    NetCDF or Zarr cube is taken as calibrated. Writes calibrated/, trend.tif, change.tif and
    report.html. If it is interrupted, run it again and it resumes.
    """
    from gpukit._cli.monitor import run

    run(**options)
