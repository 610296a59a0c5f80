"""Images as arguments, and labels for results whose fields have different axes."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from array_api_compat import is_dask_array

from cpu_fallback.arrays import Array
from gpukit._arrays import is_labelled, to_host
from gpukit._labels import Labels

_LEADING = ("time", "band", "class")
_GRIDS = ({"y", "x"}, {"lat", "lon"}, {"latitude", "longitude"})


@dataclass(frozen=True)
class GridLabels(Labels):
    """A field names all of its axes, by role. A role such as "grid" may be several dimensions."""

    roles: Mapping[str, tuple[Hashable, ...]] = field(default_factory=dict)

    @classmethod
    def of_image(cls, image: Any, **roles: tuple[Hashable, ...]) -> Self:
        """`roles` name the axes of `image` in order. A DataArray's own names replace theirs."""
        if not is_labelled(image):
            return cls(roles=roles)
        own, known = iter(image.dims), Labels.of(image, without=None)
        named = {role: tuple(next(own) for _ in dims) for role, dims in roles.items()}
        return cls(known.dims, known.coords, known.place, known.units, roles=named)

    def label(
        self,
        name: str,
        values: Array,
        axes: tuple[str, ...] = (),
        batched: bool = True,
        **attrs: Any,
    ) -> Any:
        dims = tuple(dim for role in axes for dim in self.roles.get(role, (role,)))
        if clash := [dim for dim in dims if dims.count(dim) > 1]:
            raise ValueError(f"rename the dimension {clash[0]!r}: results use that name")
        coords = {k: v for k, v in self.coords.items() if set(v.dims) <= set(dims)}
        coords |= {dim: values for dim, values in self.axes.items() if dim in dims}
        if self.dims is None and not is_dask_array(values):
            values = to_host(values)
        return Labels(dims, coords, self.place, self.units).label(name, values, **attrs)


def grid_last(image: Any) -> Any:
    """A DataArray with any time, band and class dimensions first, and those of a map last."""
    if not is_labelled(image):
        return image
    grid = next((names for names in _GRIDS if names <= set(image.dims)), ())
    leading = (dim for dim in _LEADING if dim in image.dims)
    return image.transpose(*leading, ..., *(dim for dim in image.dims if dim in grid))


def in_order_of(model: Any, image: Any) -> Any:
    """A DataArray with the dimensions that it shares with `model` last, and in that order."""
    if not (is_labelled(model) and is_labelled(image)):
        return grid_last(image)
    return image.transpose(..., *(dim for dim in model.dims if dim in image.dims))


def check_same_grid(first: Any, second: Any, names: str) -> None:
    """Pixels pair by position, so coordinates that say otherwise are an error."""
    if not (is_labelled(first) and is_labelled(second)):
        return
    for dim in set(first.dims[-2:]) & set(first.indexes) & set(second.indexes):
        ours, theirs = first[dim].values, second[dim].values
        if ours.size < 2 or ours.size % theirs.size or ours.dtype.kind not in "iuf":
            continue
        # `second` may be coarser; then its centres are the means of those of `first`.
        centres = ours.reshape(theirs.size, -1).mean(axis=1)
        if np.abs(centres - theirs).max() > 0.01 * np.abs(np.diff(ours.astype(float))).min():
            raise ValueError(f"{names} differ in {dim!r}; their pixels must cover the same ground")
