"""`gpukit genes`."""

from typing import Any

import click

from gpukit._cli.commands._options import PATH, engine_option, names


# fmt: off
@click.command()
@click.argument("counts", type=PATH)
@click.argument("samples", type=PATH)
@click.option("--compare", required=True, metavar="COLUMN",
              help="The column of SAMPLES whose levels are compared, pair by pair.")
@click.option("--control", metavar="LEVEL", help="Compare the other levels with this one only.")
@click.option("--adjust", metavar="TERMS", help='Further terms, such as "batch + age".')
@click.option("-o", "--output", type=PATH, required=True,
              help="A CSV file. The plot goes beside it, as a PNG.")
@click.option("--sizes", default="total", metavar="HOW",
              help="Of libraries: total (the default), median-ratio, none, or a column of SAMPLES.")
@click.option("--method", type=click.Choice(["poisson", "negative-binomial", "normal"]),
              default="poisson", help="How replicates are drawn; poisson by default.")
@click.option("--min-dispersion", type=float, default=0.0, metavar="VALUE",
              help="With negative-binomial, a floor on the dispersion; 1 suits few samples.")
@click.option("--alpha", type=float, default=0.05, show_default=True,
              help="The chance of any false finding.")
@click.option("--replicates", type=int, default=1000, show_default=True)
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--sample-column", metavar="COLUMN",
              help="The names in SAMPLES; by default the column 'sample', or else the first.")
@click.option("--ignore", multiple=True, callback=names, metavar="LIST",
              help="Columns of COUNTS to leave out, such as Length.")
@click.option("--sheet", help="The sheet of COUNTS, if it is a workbook.")
@click.option("--samples-sheet", help="The sheet of SAMPLES.")
@click.option("--encoding", help="Of text files, such as cp1250.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt.")
@engine_option
def genes_command(**options: Any) -> None:
    """Test all genes at once for different counts.

    COUNTS has a row for each gene, with its name first, and a column for each sample. SAMPLES has
    a row for each sample, in any order. Both are CSV, TSV, xlsx or Parquet.
    """
    from gpukit._cli.genes import run

    run(**options)
