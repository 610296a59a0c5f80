"""Areas: sums over their rows, and tables that describe them, joined by label."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from array_api_compat import array_namespace, is_array_api_obj

from cpu_fallback.arrays import Array
from gpukit._arrays import as_array, is_labelled, move, to_host, unmask

_NAMES_SHOWN = 5


class Areas:
    """The rows of each area, from the codes and labels that `Model.groups` gives.

    The array API has no scatter-add, so areas of about one size are gathered into a padded block.
    That costs under twice the rows, and no area's rounding reaches another.
    """

    def __init__(self, codes: np.ndarray, labels: np.ndarray) -> None:
        sizes = np.bincount(codes[codes >= 0], minlength=len(labels))
        if not sizes.any():
            raise ValueError("groups has no labels: all are missing")
        self.codes, self.labels = codes, labels
        rows = np.argsort(codes, kind="stable")
        starts = np.cumsum(sizes) - sizes + np.sum(codes < 0)
        octave = np.frexp(sizes)[1]
        self._blocks = []
        for members in (np.flatnonzero(octave == k) for k in np.unique(octave)):
            place = np.arange(sizes[members].max())
            inside = place < sizes[members, None]
            self._blocks.append((rows[np.where(inside, starts[members, None] + place, 0)], inside))
        self._restore = np.argsort(np.argsort(octave, kind="stable"))

    def __len__(self) -> int:
        return len(self.labels)

    def labelled(self, like: Array) -> Array:
        """Which rows have an area."""
        return move(self.codes >= 0, like)

    def total(self, values: Array) -> Array:
        """(..., areas) from (..., rows)."""
        xp, parts = array_namespace(values), []
        for rows, inside in self._blocks:
            block = xp.reshape(pick(values, rows.ravel()), (*values.shape[:-1], *rows.shape))
            parts.append(xp.sum(xp.where(move(inside, values), block, 0.0), axis=-1))
        return pick(xp.concat(parts, axis=-1), self._restore)

    def spread(self, values: Array) -> Array:
        """(..., rows) from (..., areas). Rows without an area get any value."""
        return pick(values, np.maximum(self.codes, 0))

    def rows_in(self, listed: np.ndarray, table: str) -> np.ndarray:
        """Where each area is among the labels of a table, which must list it just once."""
        index = pd.Index(listed, dtype=object)
        if index.hasnans:
            raise ValueError(f"{table} has a row without a label")
        if index.has_duplicates:
            raise ValueError(f"{table} lists {_some(index[index.duplicated()].unique())} twice")
        rows = index.get_indexer(pd.Index(self.labels, dtype=object))
        if (rows < 0).any():
            absent, spare = self.labels[rows < 0], index.delete(rows[rows >= 0])
            folded = {str(label).casefold(): label for label in spare}
            close = get_close_matches(str(absent[0]).casefold(), folded, n=1, cutoff=0.8)
            hint = f"; is {_some([folded[close[0]]])} meant?" if close else ""
            raise ValueError(f"the sample has {_some(absent)}, which {table} does not list{hint}")
        return rows

    def listed_in(self, listed: np.ndarray, table: str) -> tuple["Areas", np.ndarray]:
        """These and a table's other areas, which come last; and where its rows are among them.

        So nothing that is keyed by area, such as a random draw, depends on the table's order.
        """
        rows = self.rows_in(listed, table)
        others = np.setdiff1d(np.arange(len(listed)), rows)
        order = np.concatenate([rows, others[np.argsort(listed[others].astype(str))]])
        return Areas(self.codes, listed[order]), np.argsort(order)


def pick(values: Array, index: np.ndarray, axis: int = -1) -> Array:
    return array_namespace(values).take(values, move(index, values), axis=axis % values.ndim)


def as_labels(value: Any) -> np.ndarray:
    on_device = is_labelled(value) or is_array_api_obj(value)
    return to_host(value) if on_device else np.asarray(pd.Index(list(value), tupleize_cols=False))


def host_floats(value: Any, name: str) -> np.ndarray:
    values = unmask(to_host(as_array(value, name))).astype(float)
    return np.where(np.isfinite(values), values, np.nan)


def by_label(value: Any, name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The labels and numbers of a dict, Series or one-dimensional DataArray; else None."""
    if is_labelled(value) and value.ndim == 1 and value.dims[0] in value.coords:
        value = value.to_series()
    if isinstance(value, Mapping):
        return as_labels(value), host_floats(list(value.values()), name)
    if isinstance(value, pd.Series):
        return as_labels(value.index), host_floats(value, name)
    return None


def required_by_label(value: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    if (found := by_label(value, name)) is None:
        raise TypeError(
            f"{name} must map each area's label to a number, as a dict or Series does; "
            f"got {type(value).__name__}"
        )
    return found


def _some(labels: Any) -> str:
    shown = [repr(v.item() if isinstance(v, np.generic) else v) for v in labels[:_NAMES_SHOWN]]
    more = f" and {len(labels) - len(shown):,} more" if len(labels) > len(shown) else ""
    return f"the area{'s' * (len(labels) > 1)} {', '.join(shown)}{more}"
