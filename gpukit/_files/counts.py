"""A table of gene counts and the table of its samples, joined by the samples' names."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpukit._files.lookalikes import lookalikes
from gpukit._files.tables import clean_text, read_table

_FIRST = "(first column)"


def read_samples(
    path: Path, columns: list[str], labels: Collection[str], key: str | None, **reading: Any
) -> tuple[pd.DataFrame, list[str]]:
    """The `columns`, indexed by the names in `key`, or else in "sample" or the first column."""
    name = key or "sample"
    wanted, optional = list(dict.fromkeys([name, *columns])), {name} - {key, *columns}
    table = read_table(
        path,
        wanted,
        optional=optional,
        labels={name, *labels},
        row_names=_FIRST,
        in_formula=True,
        **reading,
    )
    frame, names = table.frame, table.frame[name if name in table.frame else _FIRST]
    if len(blank := frame.index[names.isna()]):
        raise ValueError(f"{path}, row {blank[0]}: the sample has no name")
    if len(twice := names[names.duplicated()]):
        hint = "" if name in frame else "; if the names are in another column, give --sample-column"
        raise ValueError(f"{path} has the sample {str(twice.iloc[0])!r} twice{hint}")
    frame = frame[columns].set_axis([clean_text(str(value)) for value in names])
    return frame, table.notes + lookalikes(frame)


def read_counts(
    path: Path, samples: pd.DataFrame, ignore: Collection[str], **reading: Any
) -> tuple[pd.DataFrame, list[str]]:
    """Counts indexed by gene, with the samples in order of name so that no file's order matters."""
    wanted = sorted(set(samples.index) - set(ignore))
    table = read_table(path, wanted, optional=wanted, row_names=_FIRST, **reading)
    if unknown := [name for name in table.unread if name not in ignore]:
        raise ValueError(
            f"the samples' table has no row for {', '.join(unknown[:10])} of {path}; "
            "add it, or leave the column out with --ignore"
        )
    if absent := [name for name in wanted if name not in table.frame]:
        raise ValueError(
            f"{path} has no column for the sample {', '.join(absent[:10])}; "
            "add it, or leave the sample out with --ignore"
        )
    genes, counts, notes = table.frame[_FIRST], table.frame[wanted], table.notes
    numbered = (
        genes.to_numpy(float, na_value=np.nan) if pd.api.types.is_numeric_dtype(genes) else None
    )
    if numbered is not None and any(np.array_equal(numbered, counts[name]) for name in wanted):
        raise ValueError(f"{path} must have the genes' names in its first column")
    if words := [name for name in wanted if not pd.api.types.is_numeric_dtype(counts[name])]:
        raise ValueError(f"{path}: the column {words[0]} must hold counts")
    genes, values = genes.astype("string").fillna(""), counts.to_numpy(float)
    empty = (genes == "").to_numpy(bool) & np.isnan(values).all(axis=1)
    genes, values = genes[~empty], values[~empty]
    if len(nameless := genes.index[genes == ""]):
        raise ValueError(f"{path}, row {nameless[0]}: the gene has no name")
    # HTSeq ends its table with tallies of the reads that belong to no gene.
    if (tallies := genes.str.startswith("__").to_numpy(bool)).any():
        notes.append(f"{', '.join(genes[tallies][:5])}: not genes, and left out")
        genes, values = genes[~tallies], values[~tallies]
    if (wrong := np.argwhere((values < 0) | (values > np.floor(values)) | np.isinf(values))).size:
        row, column = wrong[0]
        raise ValueError(
            f"{path}: {genes.iloc[row]} has {values[row, column]:g} in {wanted[column]}, but "
            f"counts must be whole and not negative ({len(wrong):,} are not); give raw counts"
        )
    if blanks := np.isnan(values).sum():
        notes.append(f"{blanks:,} counts are missing, and are left out of their genes")
    if repeats := genes.duplicated().sum():
        notes.append(f"{repeats:,} rows repeat a gene's name, and are tested apart")
    return pd.DataFrame(values, index=genes.to_numpy(object), columns=wanted), notes
