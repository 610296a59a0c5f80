"""The `gpukit` command: its entry point and its errors."""

import os
import signal
import sys

import click

from gpukit import __version__
from gpukit._discovery import topics

_COMMANDS = [
    value
    for topic in topics("gpukit._cli.commands")
    for value in vars(topic).values()
    if isinstance(value, click.Command)
]


@click.group(
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="gpukit")
def cli() -> None:
    """Calibrate satellite scenes, map trends, and fit robust models. Try `gpukit demo`."""


@cli.result_callback()
@click.pass_context
def _closing_note(context: click.Context, result: object) -> None:
    """A remark that would only distract from an error."""
    if remark := context.meta.get("closing note"):
        click.echo(f"note: {remark}", err=True)


def main() -> None:
    """Every expected failure ends as one line on standard error. GPUKIT_DEBUG=1 shows more."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that partial files are removed
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        sys.exit(cli(prog_name="gpukit", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.UsageError as error:
        hint = f" See `{error.ctx.command_path} --help`." if error.ctx else ""
        _fail(error.format_message() + hint, 2)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted; no half-written file was kept", 130)
    except MemoryError:
        _fail("out of memory; try a smaller --memory", 1)
    except (ValueError, TypeError, OSError, RuntimeError) as error:
        if os.environ.get("GPUKIT_DEBUG"):
            raise
        _fail(str(error), 1)


def _fail(message: str, code: int) -> None:
    click.echo(f"gpukit: error: {' '.join(message.split())}", err=True)
    sys.exit(code)
