"""`gpukit info` and `gpukit selftest`."""

import click


# fmt: off
@click.command()
def info_command() -> None:
    """Show the engines, and why any is absent."""
    from gpukit._cli.engines import show_info

    show_info()


@click.command()
@click.option("--engine", type=click.Choice(["cuda", "torch", "native", "numpy"]),
              help="Test only this engine, and fail if it is absent.")
def selftest_command(engine: str | None) -> None:
    """Compare each engine's operations with their definitions."""
    from gpukit._cli.engines import run_selftest

    run_selftest(engine)
