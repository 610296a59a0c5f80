"""Carrying xarray's labels from an input to its results. No arithmetic here."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from array_api_compat import is_dask_array

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import to_host

# Attributes that say where the data are, and so hold for every result.
_PLACE = ("crs", "crs_wkt", "grid_mapping", "transform")

STATUS_FLAGS = {
    "flag_values": np.array(list(Status), dtype=np.uint8),
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


@dataclass(frozen=True)
class Labels:
    """The names and coordinates of a batch. `dims` is None if the input had none."""

    dims: tuple[Hashable, ...] | None = None
    coords: Mapping[Hashable, Any] = field(default_factory=dict)
    place: Mapping[str, Any] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    axes: Mapping[str, Any] = field(default_factory=dict)  # coordinates of the results' own axes

    @classmethod
    def of(cls, array: Any, *, without: Hashable) -> Self:
        known = array.encoding | array.attrs
        return cls(
            dims=tuple(dim for dim in array.dims if dim != without),
            coords={k: v.variable for k, v in array.coords.items() if without not in v.dims},
            place={key: known[key] for key in _PLACE if key in known},
            units={"y": str(array.attrs["units"])} if array.attrs.get("units") else {},
        )

    def with_axes(self, **axes: Any) -> Self:
        return replace(self, axes={**self.axes, **axes})

    def with_units(self, **units: str) -> Self:
        return replace(self, units={**self.units, **units})

    def wrap(self, name: str, values: Array, axes: tuple[str, ...] = (), **attrs: Any) -> Array:
        """`values` as a DataArray if the input was one, else as they are."""
        return values if self.dims is None else self.label(name, values, axes, **attrs)

    def label(
        self,
        name: str,
        values: Array,
        axes: tuple[str, ...] = (),
        batched: bool = True,
        **attrs: Any,
    ) -> Any:
        """`values` (batch..., axes...) as a DataArray; just (axes...) if it is not `batched`.

        A `units` attribute is a template such as "{y}"; it is left out if the input
        had none.
        """
        import xarray

        if not batched:
            bare = Labels(None if self.dims is None else (), units=self.units, axes=self.axes)
            return bare.label(name, values, axes, **attrs)
        dims = self.dims
        if dims is None:
            dims = tuple(f"dim_{k}" for k in range(values.ndim - len(axes)))
            values = values if is_dask_array(values) else to_host(values)
        if clash := set(dims) & set(axes):
            raise ValueError(f"rename the dimension {clash.pop()!r}: results use that name")
        try:
            attrs["units"] = attrs.pop("units").format_map(self.units)
        except KeyError:
            attrs.pop("units", None)
        coords = dict(self.coords)
        coords.update((axis, self.axes[axis]) for axis in axes if axis in self.axes)
        attrs |= {**self.place, **(STATUS_FLAGS if name.endswith("status") else {})}
        # Where rioxarray and xarray's own reader keep it.
        mapping = {"grid_mapping": attrs.pop("grid_mapping")} if "grid_mapping" in attrs else {}
        result = xarray.DataArray(values, coords, (*dims, *axes), name, attrs)
        (result.encoding if mapping.get("grid_mapping") in coords else result.attrs).update(mapping)
        return result
