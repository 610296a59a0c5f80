"""A bounded sample of an image, in tiles that keep each pixel's neighbours."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import is_dask_array

from gpukit._arrays import to_host, unmask
from gpukit.change._neighbours import with_margin

_MAX_ROUNDS = 16


class Tile(NamedTuple):
    inner: tuple[slice, ...]  # the tile without its halo
    arrays: list[np.ndarray]


def sample_tiles(
    images: Sequence[Any], pixels: int, side: int, *, halo: int = 0
) -> Iterator[list[Tile]]:
    """Rounds of about `pixels` each, spread evenly over the images' last two axes.

    The caller stops when it has enough usable pixels. A small image is one tile.
    """
    shape = tuple(images[0].shape[-2:])
    tall = min(side, shape[0])
    sides = shape if shape[0] * shape[1] <= pixels else (tall, side**2 // tall)
    rows, columns = np.indices([-(-n // step) for n, step in zip(shape, sides, strict=True)])
    # Any first part of this order is spread evenly: the steps are powers of the plastic number.
    order = np.argsort((0.7548776662 * rows + 0.5698402910 * columns + 0.5) % 1, axis=None)
    each = pixels // side**2
    order = order[: each * _MAX_ROUNDS]
    corners = (np.column_stack([rows.flat[order], columns.flat[order]]) * sides).tolist()
    for start in range(0, len(corners), each):
        inners, parts = [], []
        for corner in corners[start : start + each]:
            window, inner = zip(*map(with_margin, corner, sides, shape, (halo, halo)), strict=True)
            inners.append(inner)
            parts.append([im[(slice(None),) * (len(im.shape) - 2) + window] for im in images])
        if any(map(is_dask_array, images)):
            import dask

            # Together, so that no chunk is made twice; and copied, so that none is kept alive.
            (parts,) = dask.compute([[_copied(a) for a in part] for part in parts])
        arrays = [[unmask(to_host(a)) for a in part] for part in parts]
        yield list(map(Tile, inners, arrays))


def _copied(array: Any) -> Any:
    return array.map_blocks(lambda block: block.copy()) if is_dask_array(array) else array
