"""`gpukit smallarea`."""

from typing import Any

import click

from gpukit._cli.commands._options import PATH, engine_option


# fmt: off
@click.command()
@click.argument("sample", type=PATH)
@click.argument("areas", type=PATH)
@click.argument("formula")
@click.option("--area", required=True, metavar="COLUMN[=OTHER]",
              help="The column of area labels, and its name in AREAS if that differs.")
@click.option("--mean", "means", multiple=True, metavar="TERM=COLUMN",
              help="The column of AREAS with a term's means, if its name differs.")
@click.option("--size", metavar="COLUMN", help="Each area's number of units; gives totals.")
@click.option("--name", metavar="COLUMN", help="Names of the areas, for the plot and the tables.")
@click.option("-o", "--output", type=PATH, required=True,
              help="A CSV file. The plot goes beside it, as a PNG.")
@click.option("--method", type=click.Choice(["reml", "ml", "constants"]), default="reml",
              show_default=True, help="How the variances are estimated.")
@click.option("--predictor", type=click.Choice(["eblup", "survey-regression", "synthetic", "obp"]),
              default="eblup", help="EBLUP by default.")
@click.option("--mse", type=click.Choice(["analytic", "bootstrap"]),
              help="By default analytic, except for obp.")
@click.option("--select", type=click.Choice(["bic", "fence", "fence-mspe"]),
              help="Choose among the formula's terms first.")
@click.option("--level", type=click.FloatRange(0, 1, min_open=True, max_open=True), default=0.95,
              metavar="SHARE", help="Of the intervals; 0.95 by default.")
@click.option("--replicates", type=int, default=200, show_default=True,
              help="For the bootstrap and the fence.")
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--sheet", help="The sheet of SAMPLE, if it is a workbook.")
@click.option("--areas-sheet", help="The sheet of AREAS.")
@click.option("--encoding", help="Of text files, such as cp1250.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt.")
@engine_option
def smallarea_command(**options: Any) -> None:
    """Estimate area means and totals from a survey.

    SAMPLE has a row for each surveyed unit. AREAS has a row for each area, with the mean of each
    term over all of its units. Both are CSV, TSV, xlsx or Parquet. FORMULA is such as
    "hectares ~ corn_pixels + soy_pixels".
    """
    from gpukit._cli.smallarea import run

    run(**options)
