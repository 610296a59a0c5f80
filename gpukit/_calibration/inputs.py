"""Checking what is passed to `calibrate` and `Calibration.apply`."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_torch_array

from cpu_fallback.arrays import Array
from gpukit._arrays import as_array, declared_fill, device_of, is_float, is_labelled, to_host
from gpukit._calibration.screen import Pair
from gpukit._calibration.targets import TargetOptions
from gpukit._checks import whole_number
from gpukit._labels import Labels

MAX_BANDS = 256


def band_dimension(image: Any, dim: Hashable | None) -> Hashable | None:
    """The name of a labelled image's band axis: `dim`, "band", or its first of three."""
    if dim is not None and (not is_labelled(image) or dim not in image.dims):
        raise ValueError(f"dim={dim!r} must be a dimension of a DataArray")
    if dim is not None or not is_labelled(image) or image.ndim != 3:
        return dim
    return "band" if "band" in image.dims else image.dims[0]


def as_pair(subject: Any, reference: Any, mask: Any, dim: Hashable | None) -> tuple[Pair, Labels]:
    labels = Labels()
    if is_labelled(subject):
        dim = band_dimension(subject, dim)
        subject = subject if dim is None else subject.transpose(dim, ...)
        reference, mask = _like(subject, reference, "reference"), _like(subject, mask, "mask")
        labels = Labels.of(subject, without=dim)
        if dim in subject.coords:
            labels = labels.with_axes(band=subject[dim].values)
        units = getattr(reference, "attrs", {}).get("units")
        labels = labels.with_units(reference=units) if units else labels
    else:
        band_dimension(subject, dim)
    subject, reference = _as_image(subject, "subject"), _as_image(reference, "reference")
    if subject.shape != reference.shape:
        raise ValueError(
            "subject and reference must have the same (band, y, x) shape; "
            f"got {tuple(subject.shape)} and {tuple(reference.shape)}"
        )
    return Pair(subject, reference, _as_mask(mask, tuple(subject.shape))), labels


def fill_options(nodata: Any, *scenes: Any) -> list[Any]:
    """For the subject and the reference: "auto", None or a number."""
    options = list(nodata) if isinstance(nodata, tuple | list) else [nodata, nodata]
    if len(options) != 2 or not all(
        o is None or o == "auto" or isinstance(o, Real) for o in options
    ):
        raise ValueError(f"nodata must be 'auto', None, a number or a pair of them; got {nodata!r}")
    for k, fill in enumerate(map(declared_fill, scenes)):
        options[k] = fill if options[k] == "auto" and fill is not None else options[k]
    return [(float(o) if math.isfinite(o) else None) if isinstance(o, Real) else o for o in options]


def target_options(
    bands: int, targets: int, strata: int, stratify_band: int | None, band_weights: Any
) -> TargetOptions:
    count = whole_number("targets", targets, minimum=4, maximum=100_000)
    strata = whole_number("strata", strata, minimum=1, maximum=count)
    if stratify_band is not None:
        stratify_band = whole_number("stratify_band", stratify_band, maximum=bands - 1)
    weights = np.ones(bands)
    if band_weights is not None:
        weights = to_host(as_array(band_weights, "band_weights")).astype(float)
    if weights.shape != (bands,) or not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ValueError(
            f"band_weights must be {bands} numbers, none negative and not all zero; "
            f"got {weights.tolist()}"
        )
    return TargetOptions(count, strata, stratify_band, tuple(weights.tolist()))


def _like(subject: Any, other: Any, name: str) -> Any:
    """A labelled reference or mask with the subject's order of axes, if it is on the same grid."""
    if not is_labelled(other) or not set(other.dims) <= set(subject.dims):
        return other
    for dim in set(subject.dims[-2:]) & set(subject.indexes) & set(other.indexes):
        ours, theirs = subject[dim].values, other[dim].values
        comparable = ours.shape == theirs.shape and ours.size > 1 and ours.dtype.kind in "iuf"
        if comparable and np.abs(ours - theirs).max() > 0.01 * np.abs(np.diff(ours)).min():
            raise ValueError(f"subject and {name} differ in {dim!r}; put them on one grid")
    if other.ndim == 3 and (band := subject.dims[0]) in {*subject.indexes} & {*other.indexes}:
        same_bands = set(subject.indexes[band]) == set(other.indexes[band])
        if same_bands and other.indexes[band].is_unique:
            other = other.sel({band: subject[band].values})
    return other.transpose(*(dim for dim in subject.dims if dim in other.dims))


def _as_image(value: Any, name: str) -> Array:
    image = as_array(value, name)
    if image.ndim not in (2, 3) or 0 in image.shape:
        raise ValueError(f"{name} must be (band, y, x) or (y, x); got shape {tuple(image.shape)}")
    if image.dtype == array_namespace(image).bool:
        raise TypeError(f"{name} must hold numbers; got {image.dtype}")
    if image.ndim == 3 and image.shape[0] > MAX_BANDS:
        raise ValueError(
            f"{name} must be (band, y, x) with at most {MAX_BANDS} bands; "
            f"got shape {tuple(image.shape)}"
        )
    if image.ndim == 3 and image.shape[2] <= 16 and image.shape[0] > 32:
        raise ValueError(f"{name} must have its bands first; got shape {tuple(image.shape)}")
    if is_torch_array(image) and is_float(image) and image.element_size() < 4:
        image = image.float()
    return image[None, ...] if image.ndim == 2 else image


def _as_mask(value: Any, shape: tuple[int, ...]) -> Array | None:
    if value is None:
        return None
    mask = as_array(value, "mask")
    if tuple(mask.shape) not in (shape, shape[1:], (1, *shape[1:])):
        raise ValueError(f"mask must have shape {shape[1:]}; got {tuple(mask.shape)}")
    mask = np.ma.filled(mask, 1) if np.ma.isMaskedArray(mask) else mask
    xp = array_namespace(mask)
    with device_of(mask):
        mask = mask if mask.dtype == xp.bool else mask != 0
        return xp.any(mask, axis=0) if mask.ndim == 3 else mask
