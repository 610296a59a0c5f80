"""`gpukit demo`."""

from typing import Any

import click

from gpukit._cli.commands._options import (
    PATH,
    engine_option,
)


# fmt: off
@click.command()
@click.option("-o", "--output", type=PATH, default="gpukit-demo", show_default=True,
              help="The folder to write to.")
@engine_option
def demo_command(**options: Any) -> None:
    """Monitor a simulated landscape, and show the estimates beside its truth."""
    from gpukit._cli.demo import run

    run(**options)
