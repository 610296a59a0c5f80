"""Plain-text tables for summaries."""

from collections.abc import Iterable, Sequence


class Text(str):
    """A string that a notebook or prompt shows as it would print."""

    __repr__ = str.__str__


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Columns aligned to the right, except the first. Floats get six significant digits."""
    cells = [[f"{v:.6g}" if isinstance(v, float) else str(v) for v in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    return "\n".join(
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in [header, *cells]
    )
