"""Contrasts of a model's coefficients, however they were given."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from gpukit._arrays import as_array, to_host
from gpukit._model import Model

MAX_LEVELS = 100


@dataclass(frozen=True, eq=False)
class AllPairs:
    levels: Any
    control: Any

    def of(self, model: Model) -> dict[str, np.ndarray]:
        samples = model.series.index
        named = hasattr(self.levels, "iloc") and samples is not None
        if named and list(map(str, self.levels.index)) != list(map(str, samples)):
            raise ValueError(
                "the index of all_pairs' levels is not the samples of y, in order; name a column "
                "of data instead, or pass an array in the order of y"
            )
        codes, names = model.groups(self.levels, "the levels of all_pairs")
        design = to_host(model.observed.matrix).astype(float)
        codes = np.where(np.isfinite(design).all(axis=1), codes, -1)
        seen = np.unique(codes[codes >= 0]).tolist()
        if not 2 <= len(seen) <= MAX_LEVELS:
            raise ValueError(f"all_pairs needs 2 to {MAX_LEVELS} levels; got {len(seen)}")
        rows = {code: design[codes == code] for code in seen}
        # The columns that code the factor are those that do not vary within its levels.
        coding = np.all([(block == block[0]).all(axis=0) for block in rows.values()], axis=0)
        level = {str(names[code]): block[0] * coding for code, block in rows.items()}
        first, *others = level.values()
        if np.linalg.matrix_rank(np.array(others) - first) < len(others):
            raise ValueError(
                f"the design cannot tell the levels {', '.join(level)} apart: make them a "
                "categorical term of it"
            )
        pairs = list(combinations(level, 2))
        if self.control is not None:
            if (control := str(self.control)) not in level:
                raise ValueError(f"control must be one of {', '.join(level)}; got {control!r}")
            pairs = [(control, name) for name in level if name != control]
        return {f"{b} - {a}": level[b] - level[a] for a, b in pairs}


def all_pairs(levels: Any, *, control: Any = None) -> AllPairs:
    """Contrasts for `simultaneous_test`: every difference between the levels of a factor.

    `levels` has a label for each sample, or names a column of `data`. The factor may be coded in
    the design in any way. With `control`, each other level is compared with that one alone. If
    the factor is in an interaction, the differences are those where its columns are 0.
    """
    return AllPairs(levels, control)


def contrast_matrix(contrasts: Any, model: Model) -> tuple[np.ndarray, tuple[str, ...]]:
    """The rows (k, p), and a name for each."""
    terms, names = list(model.terms), None
    contrasts = contrasts.of(model) if isinstance(contrasts, AllPairs) else contrasts
    contrasts = [contrasts] if isinstance(contrasts, str) else contrasts
    if isinstance(contrasts, list | tuple) and all(isinstance(c, str) for c in contrasts):
        if unknown := [name for name in contrasts if name not in terms]:
            raise ValueError(f"there is no term {unknown[0]!r}; the model has {', '.join(terms)}")
        contrasts = {name: np.eye(len(terms))[terms.index(name)] for name in contrasts}
    if isinstance(contrasts, Mapping):
        names, contrasts = list(contrasts), [to_host(row) for row in contrasts.values()]
    elif hasattr(contrasts, "columns"):
        names, labelled = list(contrasts.index), set(contrasts.columns) <= set(terms)
        contrasts = contrasts.reindex(columns=terms, fill_value=0) if labelled else contrasts
    matrix = np.atleast_2d(to_host(as_array(contrasts, "contrasts"))).astype(float)
    if matrix.ndim != 2 or matrix.shape[1] != len(terms) or not len(matrix):
        raise ValueError(
            f"contrasts must be (k, {len(terms)}), with a column for each of "
            f"{', '.join(terms)}; got the shape {matrix.shape}"
        )
    if not (np.isfinite(matrix).all() and matrix.any(axis=1).all()):
        raise ValueError("each contrast must be finite, and not all 0")
    return matrix, tuple(map(str, names or (f"c{k + 1}" for k in range(len(matrix)))))
