"""`gpukit calibrate` and `gpukit apply`."""

from typing import Any

import click

from gpukit._cli.commands._options import (
    PATH,
    bands_option,
    engine_option,
    fill_option,
    image_output_options,
    mask_option,
    names,
    numbers,
    resource_options,
)


# fmt: off
@click.command()
@click.argument("subjects", nargs=-1, required=True, type=PATH, metavar="SUBJECT...")
@click.option("-r", "--reference", type=PATH, required=True, help="The scene to calibrate to.")
@image_output_options
@click.option("--method", default="auto", show_default=True,
              type=click.Choice(["auto", "targets", "mm", "s", "lts", "huber", "bisquare"]),
              help="Fit all unchanged pixels, or only the best few. The rest need --target-list.")
@bands_option
@click.option("--reference-bands", callback=names, metavar="LIST",
              help="The reference's bands, if they differ from --bands.")
@mask_option
@fill_option
@click.option("--replicates", default=200, show_default=True, help="For the errors; 0 skips them.")
@click.option("--seed", default=0, show_default=True, help="Of the search and the bootstrap.")
@click.option("--targets", default=300, show_default=True, help="How many targets to pick.")
@click.option("--strata", default=15, show_default=True, help="Brightness classes to pick from.")
@click.option("--stratify-band", metavar="BAND", help="The band that defines the classes.")
@click.option("--band-weights", callback=numbers, metavar="LIST",
              help="Weights of the bands in ranking targets, such as 0,0.5,1,1,1,1.")
@click.option("--target-list", type=PATH, metavar="TABLE",
              help="Your own targets: x and y, or row and column from 0, of the reference; or "
                   "longitude and latitude.")
@click.option("--direction", default="direct", show_default=True,
              type=click.Choice(["direct", "inverse", "orthogonal", "deming", "rma"]),
              help="Of the lines through your own targets.")
@click.option("--variance-ratio", type=float,
              help="For deming: the reference's noise variance over the subject's.")
@click.option("--figure/--no-figure", default=True, help="Draw the figure, or skip it.")
@engine_option
@resource_options
def calibrate_command(**options: Any) -> None:
    """Calibrate scenes to a reference.

    A scene is a raster file, or a USGS folder or .tar. Beside each calibrated image NAME.tif go
    NAME.calibration.json, for `gpukit apply`, and the figure NAME.calibration.png.
    """
    from gpukit._cli.calibrate import run

    run(**options)


@click.command()
@click.argument("calibration", type=PATH)
@click.argument("scenes", nargs=-1, required=True, type=PATH, metavar="SCENE...")
@image_output_options
@bands_option
@fill_option
@resource_options
def apply_command(**options: Any) -> None:
    """Apply a saved CALIBRATION to scenes."""
    from gpukit._cli.apply import run

    run(**options)
