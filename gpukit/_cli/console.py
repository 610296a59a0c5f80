"""Notes and progress, on standard error."""

import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import click
from rich.console import Console
from rich.markup import escape
from rich.progress import track

Item = TypeVar("Item")
_SECONDS_BETWEEN_LINES = 5


def note(message: str) -> None:
    click.echo(f"note: {message}", err=True)


def progress(items: Iterable[Item], total: int, label: str, *, quiet: bool) -> Iterator[Item]:
    """A bar in a terminal; in a log, a line every few seconds."""
    console = Console(stderr=True)
    if console.is_terminal and not quiet:
        yield from track(items, escape(label), total, console=console, transient=True)
        return
    last = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if not quiet and time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            click.echo(f"{label}: {done / total:.0%}", err=True)
            last = time.monotonic()


def busy(label: str, *, quiet: bool) -> AbstractContextManager[Any]:
    return nullcontext() if quiet else Console(stderr=True).status(escape(label))
