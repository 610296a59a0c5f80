"""`gpukit genes`."""

import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from cpu_fallback.status import Status
from gpukit._cli.console import busy, note
from gpukit._files.atomic import atomic_path, check_outputs
from gpukit._files.counts import read_counts, read_samples
from gpukit._files.tables import clean_text, write_csv
from gpukit._formula import columns_used
from gpukit._result import tally
from gpukit.glm import all_pairs, library_sizes, simultaneous_test

FORMAT = "gpukit-genes-1"
_COMPUTED_SIZES = ("total", "median-ratio", "none")


def run(
    *,
    counts: Path,
    samples: Path,
    compare: str,
    control: str | None,
    adjust: str | None,
    output: Path,
    sizes: str,
    sample_column: str | None,
    ignore: list[str],
    sheet: str | None,
    samples_sheet: str | None,
    encoding: str | None,
    decimal: str | None,
    **options: Any,
) -> None:
    if output.suffix.lower() != ".csv":
        raise ValueError(f"the output must be a .csv file; got {output}")
    plot = output.with_suffix(".png")
    check_outputs([output, plot], [path for path in (counts, samples) if path.exists()])
    compare, sizes, reading = (
        clean_text(compare),
        clean_text(sizes),
        {"encoding": encoding, "decimal": decimal},
    )
    design = f"C(`{compare}`)" + (f" + {clean_text(adjust)}" if adjust else "")
    columns, categories = columns_used(f"pi ~ {design}")
    columns += [sizes] * (sizes not in (*_COMPUTED_SIZES, *columns))

    key = sample_column and clean_text(sample_column)
    table, notes = read_samples(samples, columns, categories, key, sheet=samples_sheet, **reading)
    _show(samples, notes)
    values, notes = read_counts(
        counts, table, list(map(clean_text, ignore)), sheet=sheet, **reading
    )
    _show(counts, notes)
    table = table.loc[values.columns]
    for name, row in table[table.isna().any(axis=1)].iterrows():
        raise ValueError(
            f"{samples}: the sample {name} has no {row.index[row.isna()][0]}; "
            "add it, or leave the sample out with --ignore"
        )

    members = table[compare].value_counts().sort_index().head(20)
    note(f"samples by {compare}: {', '.join(f'{level} {n}' for level, n in members.items())}")
    offset, contrasts = (
        _offset(values, table, sizes),
        all_pairs(compare, control=control and clean_text(control)),
    )
    with warnings.catch_warnings(record=True) as caught, busy("Drawing replicates", quiet=False):
        warnings.simplefilter("always", UserWarning)
        test = simultaneous_test(
            values, f"~ {design}", data=table, contrasts=contrasts, offset=offset, **options
        )
    if not (test.status == Status.OK).any():
        raise ValueError(f"no gene can be tested: {tally(test.status)}")
    with atomic_path(output) as table_path, atomic_path(plot) as plot_path:
        write_csv(test.to_pandas().assign(format=FORMAT), table_path)
        test.plot().savefig(plot_path, format="png", dpi=120)
    click.echo(f"{test.summary()}\n\nwrote {output} and {plot}")
    if infinite := np.sum(test.status == Status.INFINITE):
        silent = np.sum(~(values.to_numpy() > 0).any(axis=1))
        note(
            f"{infinite:,} genes have no finite estimate and no test: {silent:,} are all zero, "
            f"and {infinite - silent:,} are absent from a whole group"
        )
    for warning in caught:
        note(str(warning.message))


def _show(path: Path, notes: list[str]) -> None:
    for line in notes:
        note(f"{path}: {line}")


def _offset(counts: pd.DataFrame, samples: pd.DataFrame, how: str) -> np.ndarray | None:
    if how == "none":
        return None
    if how not in _COMPUTED_SIZES and not pd.api.types.is_numeric_dtype(samples[how]):
        raise ValueError(f"the library sizes in {how!r} must be numbers")
    sizes = (
        library_sizes(counts, method=how)
        if how in _COMPUTED_SIZES
        else samples[how].to_numpy(float)
    )
    if len(empty := counts.columns[~(np.isfinite(sizes) & (sizes > 0))]):
        raise ValueError(
            f"the library size of {empty[0]} is not above 0; leave it out with --ignore"
        )
    return np.log(sizes)
