"""The classes of ground sites: from names, from codes, or from percent cover."""

from typing import Any

import numpy as np
import pandas as pd
from array_api_compat import array_namespace, is_array_api_obj, is_dask_array

from cpu_fallback.arrays import Array
from gpukit._arrays import as_array, is_labelled, to_host
from gpukit.landcover._probability import MAX_CLASSES
from gpukit.landcover._sites import outside_percent, refuse_alone

Classes = tuple[Any, ...]
WOODLAND = ("woody", "sparse", "bare")
_MOST_UNLISTED = 20  # more codes than this are likelier to be rounded percent cover


def checked_classes(classes: Any) -> Classes:
    names = tuple(np.atleast_1d(np.asarray(classes, dtype=object)).tolist())
    if not 2 <= len(names) == len(set(names)) <= MAX_CLASSES:
        raise ValueError(
            f"there must be 2 to {MAX_CLASSES} different classes; got {len(names)}: {names[:10]}"
        )
    return names


def names_as_numbers(y: Any, data: Any, classes: Classes | None) -> tuple[Any, Any, Classes | None]:
    """`y` and `data` with positions among the classes in place of any names, and the classes."""
    if not isinstance(y, str):
        y, classes = _numbered(y, classes)
    elif data is not None:
        from gpukit._formula import _as_table, parse  # formulaic is slow to load

        data = _as_table(data)
        for name in set(map(str, parse(y).lhs)) & set(data):
            data[name], classes = _numbered(data[name], classes)
    return y, data, classes


def _numbered(y: Any, classes: Classes | None) -> tuple[Any, Classes | None]:
    values = y.data if is_labelled(y) else y
    if is_array_api_obj(values) and not isinstance(values, np.ndarray):
        return y, classes
    if isinstance(values, np.ndarray) and values.dtype.kind not in "OUT":
        return y, classes
    masked = np.ma.isMaskedArray(values)
    values = np.ma.filled(values.astype(object), np.nan) if masked else np.asarray(values, object)
    known = values[~pd.isna(values) & (values.astype(str) != "")]
    if not any(isinstance(value, str) for value in known):
        return y, classes
    found = set(known)
    if classes is None:
        ordered = y.dtype.categories if getattr(getattr(y, "dtype", 0), "ordered", 0) else WOODLAND
        ordered = ordered if found <= set(ordered) else sorted(found, key=str)
        classes = checked_classes([name for name in ordered if name in found])
    if unknown := found - set(classes):
        raise ValueError(f"y holds {min(unknown, key=str)!r}, which is not one of {classes}")
    codes = pd.Index(classes).get_indexer(values.ravel()).reshape(values.shape)
    codes = np.where(codes < 0, np.nan, codes)
    if is_labelled(y):
        return y.copy(data=codes), classes
    return (type(y)(codes, *y.axes) if hasattr(y, "iloc") else codes), classes


def class_positions(y: Array, classes: Classes | None, breaks: Any) -> tuple[Array, Classes]:
    """Each site's position among the classes: NaN if it is missing, and −1 if it is invalid."""
    xp = array_namespace(y)
    if breaks is not None:
        bounds = _checked_breaks(breaks)
        classes = classes or _named_by(bounds)
        if len(classes) != len(bounds) + 1:
            raise ValueError(f"{len(bounds)} breaks make {len(bounds) + 1} classes; got {classes}")
        positions = sum(xp.astype(y < bound, y.dtype) for bound in bounds)
        return xp.where(outside_percent(y), -1.0, positions + 0 * y), classes

    classes = classes or _codes_in(y)
    named = any(isinstance(name, str) for name in classes)
    codes = tuple(range(len(classes))) if named else classes
    positions = 0 * y - 1
    for position, code in enumerate(codes):
        positions = xp.where(y == float(code), float(position), positions)
    refuse_alone(y, positions < 0, f"the class codes {codes}")
    return positions, classes


def _checked_breaks(breaks: Any) -> list[float]:
    bounds = np.atleast_1d(to_host(as_array(breaks, "breaks"))).astype(float)
    inside = bounds.ndim == 1 and 0 < bounds.size < MAX_CLASSES
    if not (inside and np.all((bounds > 0) & (bounds <= 100)) and np.all(np.diff(bounds) < 0)):
        raise ValueError(f"breaks must be falling percentages, such as (20, 1); got {breaks!r}")
    return bounds.tolist()


def _named_by(bounds: list[float]) -> Classes:
    if len(bounds) == len(WOODLAND) - 1:
        return WOODLAND
    return (*(f"from {bound:g}%" for bound in bounds), f"under {bounds[-1]:g}%")


def _codes_in(y: Array) -> Classes:
    if is_dask_array(y):
        raise ValueError("a lazy y needs classes= or breaks=, since its values are not known yet")
    values = to_host(y)
    codes = np.unique(values[~np.isnan(values)])
    if codes.size > _MOST_UNLISTED or np.any(codes % 1):
        raise ValueError(
            f"y must hold classes, but has {codes.size} different numbers; "
            "for percent cover, give breaks=(20, 1), and for many codes, list them in classes="
        )
    return checked_classes([int(code) for code in codes])
