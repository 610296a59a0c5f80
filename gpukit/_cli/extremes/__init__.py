"""`gpukit extremes`."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from gpukit._cli.extremes.analysis import Analysis

_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".parquet", ".pq")
_FOR_TABLES = ("time_column", "as_json", "sheet", "encoding", "decimal")
_FOR_CUBES = ("mask_variable", "clear", "mask", "date_format", "dates", "workers", "scheduler")
_SPELT = {"time_column": "time", "as_json": "json"}


def run(*, inputs: list[Path], **options: Any) -> None:
    if options["threshold"] is None and options["quantile"] is None:
        options["quantile"] = 0.95
    for one, other in (("threshold", "quantile"), ("run", "block")):
        if options[one] is not None and options[other] is not None:
            raise ValueError(f"give --{one} or --{other}, not both")
    options["periods"] = tuple(dict.fromkeys(options["periods"] or ()))
    analysis = Analysis(**{field.name: options.pop(field.name) for field in fields(Analysis)})
    is_table = any(path.suffix.lower() in _TABLES for path in inputs)
    for name in _FOR_CUBES if is_table else _FOR_TABLES:
        if options.pop(name):
            option = _SPELT.get(name, name).replace("_", "-")
            raise ValueError(f"--{option} is for {'cubes and scenes' if is_table else 'tables'}")
    if not is_table:
        from gpukit._cli.extremes.maps import write_maps

        return write_maps(inputs, analysis, **options)
    if len(inputs) > 1:
        raise ValueError(f"give one table; got {len(inputs)} inputs")
    from gpukit._cli.extremes.report import print_report

    del options["quiet"]
    return print_report(inputs[0], analysis, **options)
