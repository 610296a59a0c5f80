"""Columns that spell out true and false, as R and spreadsheets do."""

from typing import Any

import numpy as np

_WORDS = {"true": 1, "yes": 1, "false": 0, "no": 0}


def spelled_truth(column: Any) -> np.ndarray | None:
    """1, 0 and NaN for a pandas column of such words; None for any other column."""
    words = column.dropna().astype(str).str.strip().str.lower()
    if not words.isin(_WORDS).all():
        return None
    return words.map(_WORDS).reindex(column.index).to_numpy(float)
