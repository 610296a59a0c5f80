"""`gpukit fit`."""

from typing import Any

import click

from gpukit._cli.commands._options import (
    PATH,
    engine_option,
)


# fmt: off
@click.command()
@click.argument("method")
@click.argument("table", type=PATH)
@click.argument("formula")
@click.option("--by", multiple=True, metavar="COLUMN", help="One fit for each of its values.")
@click.option("--set", "settings", multiple=True, metavar="NAME=VALUE",
              help="An option of the method, such as c=2.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--sheet", help="The sheet of a workbook.")
@click.option("--encoding", help="Of a text file, such as cp1250.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt.")
@engine_option
def fit_command(**options: Any) -> None:
    """Fit a regression to a table.

    TABLE is CSV, TSV, xlsx or Parquet. FORMULA is such as "log(zinc) ~ dist + C(soil)", with
    `backquotes` round names that have spaces. METHOD is one of:

    \b
      m, huber, bisquare, s, mm, lts   robust regression
      line                             --set direction=rma
      rank, quantile                   --set q=0.1,0.5,0.9
      aft                              --set event=COLUMN
      glm, logistic, poisson           --set family=gamma --set "offset=log(COLUMN)"
      gee, choose-covariance           --set groups=COLUMN --set time=COLUMN
      nested-error                     --set groups=COLUMN
      sequential-logit                 --set breaks=20,1
      cover                            --set method=two-stage
    """
    from gpukit._cli.fit import run

    run(**options)
