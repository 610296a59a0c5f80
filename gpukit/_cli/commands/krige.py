"""`gpukit krige`."""

from typing import Any

import click

from gpukit._cli.commands._options import PATH, engine_option, names, numbers


# fmt: off
@click.command()
@click.argument("table", type=PATH)
@click.argument("column")
@click.option("-o", "--output", type=PATH, required=True,
              help="A GeoTIFF. The variogram's plot goes beside it, as a PNG.")
@click.option("--coords", callback=names, metavar="X,Y",
              help="The columns of coordinates; by default x,y or lon,lat or the like.")
@click.option("--crs", help="Of the coordinates, such as EPSG:28992. With a geographic one, such "
                            "as EPSG:4326, distances are in km on the sphere.")
@click.option("--cell", type=float, metavar="SIZE",
              help="In the coordinates' unit; by default about 200 cells span the sites.")
@click.option("--bounds", callback=numbers, metavar="W,S,E,N", help="By default the sites' box.")
@click.option("--like", type=PATH, metavar="RASTER", help="Predict on this raster's grid.")
@click.option("--max-distance", type=float, metavar="DISTANCE",
              help="Leave cells blank that are farther than this from every site.")
@click.option("--log", is_flag=True, help="Krige the natural logarithm; the map stays in logs.")
@click.option("--model", type=click.Choice(["spherical", "exponential", "matern", "linear"]),
              default="spherical", show_default=True)
@click.option("--nugget", type=float, help="Fix the nugget instead of fitting it.")
@click.option("--anisotropic", is_flag=True, help="Fit a range that depends on direction.")
@click.option("--robust", is_flag=True, help="Use the Cressie-Hawkins variogram.")
@click.option("--bins", type=int, default=15, show_default=True)
@click.option("--cutoff", type=float, metavar="DISTANCE",
              help="Of the variogram; by default a third of the diagonal of the sites' box.")
@click.option("--trend", type=click.IntRange(0, 2), default=0, metavar="DEGREE",
              help="Of a polynomial in the coordinates: 1 or 2 gives universal kriging.")
@click.option("--neighbours", type=int, metavar="N",
              help="Sites for each cell; by default all of up to 1,000, and otherwise 32.")
@click.option("--smooth", is_flag=True, help="Take the nugget as error of measurement.")
@click.option("--nodata", type=float, metavar="VALUE", help="Stands for missing, such as -9999.")
@click.option("--sheet", help="The sheet of TABLE, if it is a workbook.")
@click.option("--encoding", help="Of text files, such as cp1250.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
@engine_option
def krige_command(**options: Any) -> None:
    """Map a column of a table of points, with standard errors.

    TABLE is CSV, TSV, xlsx or Parquet. A variogram of COLUMN is fitted and cross-validated, and
    the output gets two bands: prediction and standard_error.
    """
    from gpukit._cli.krige import run

    run(**options)
