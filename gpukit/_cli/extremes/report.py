"""The extremes of one column of a dated table."""

import json
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from cpu_fallback.status import Status
from gpukit._cli.console import note
from gpukit._cli.extremes.analysis import Analysis, Findings
from gpukit._cli.stacks import dates_between
from gpukit._files.atomic import atomic_path, check_outputs
from gpukit._files.tables import clean_text, read_table
from gpukit._text import table
from gpukit.extremes import ExponentialityTest, exponentiality_test
from gpukit.extremes._exponential import MOST_VALUES

FORMAT_VERSION = 1
_TIME_COLUMNS = ("datetime", "timestamp", "date", "time", "year")
_FIGURES = (".png", ".pdf", ".svg")
_FILLS = (-9999, -999, -99.9, -999.9, 9999, 9999.9, 99999)
_FAILURES = {
    Status.TOO_FEW: "that is too few; lower the threshold",
    Status.CONSTANT: "they are all equal",
    Status.SINGULAR: "they all have one time, so they show no trend",
    Status.BOUNDARY: "their likelihood has no regular maximum, as it rises all the way to a "
    "shape of -1; lower the threshold",
}


def print_report(
    path: Path,
    analysis: Analysis,
    *,
    output: Path | None,
    variables: list[str],
    time_column: str | None,
    nodata: float | str | None,
    start: str | None,
    end: str | None,
    as_json: bool,
    engine: str | None,
    memory: str | None,
    **reading: Any,
) -> None:
    if len(variables) != 1:
        raise ValueError("name one column of the table with --variable")
    if output and output.suffix.lower() not in _FIGURES:
        raise ValueError(f"a table's output is a figure, as {', '.join(_FIGURES)}; got {output}")
    name = clean_text(variables[0])
    values, time = _read(path, name, time_column, nodata, reading)
    check_outputs([output] if output else [], [path])
    if start or end:
        kept = dates_between(time, start, end)
        values, time = values[kept], time[kept]
    found = analysis(values, time, engine=engine, memory=memory)
    peaks, fit = found.peaks, found.fit
    tested = found.test is not None and np.isfinite(found.test.pvalue)
    if fit.status != Status.OK:
        why = _FAILURES.get(Status(int(fit.status)), "the fit does not converge")
        if fit.status == Status.BOUNDARY and analysis.trend == "shape":
            why += ", or try --trend scale"
        why = f"{name} has {peaks.count} peaks over {peaks.threshold:g}: {why}"
        if not tested:
            raise ValueError(why)
        note(why)
    if analysis.run is None and analysis.block is None:
        note("every exceedance counts as a peak; if they come in spells, give --run, such as 3D")
    if short := [f"{period:g}" for period in analysis.periods if period * peaks.rate < 1]:
        note(
            f"a period of {' or '.join(short)} has no level, as it would be under the threshold: "
            f"peaks are {1 / peaks.rate:.3g} apart on average"
        )
    exponential = None
    if peaks.count <= MOST_VALUES["anderson-darling"]:
        options: dict[str, Any] = {"seed": analysis.seed, "engine": engine, "memory": memory}
        exponential = exponentiality_test(
            peaks, method="anderson-darling", replicates=999, **options
        )
    if output:
        with atomic_path(output) as partial:
            fit.plot().savefig(partial, format=output.suffix[1:].lower())
        note(f"wrote {output}")
    if as_json:
        click.echo(json.dumps(_record(name, analysis, found, exponential), allow_nan=False))
    else:
        click.echo(_text(name, found, exponential))


def _read(
    path: Path,
    name: str,
    time_column: str | None,
    nodata: float | str | None,
    reading: dict[str, Any],
) -> tuple[np.ndarray, np.ndarray]:
    clocks = [clean_text(time_column)] if time_column else [c for c in _TIME_COLUMNS if c != name]
    read = read_table(path, [name, *clocks], optional=() if time_column else clocks, **reading)
    frame, present = read.frame, [column for column in clocks if column in read.frame]
    for line in read.notes:
        if not line.endswith("read as years"):  # here dates stay dates
            note(f"{path}: {line}")
    if not present:
        raise ValueError(
            f"name the column of dates with --time; {path} has "
            f"{', '.join(read.unread[:30]) or 'no other'}"
        )
    if len(present) > 1:
        note(f"the times are the column {present[0]}, not {' or '.join(present[1:])} (see --time)")
    for column, kinds, wanted in (
        (name, "iuf", "numbers"),
        (present[0], "iufM", "dates or numbers"),
    ):
        if frame[column].dtype.kind not in kinds:
            raise ValueError(
                f"the column {column} must hold {wanted}; "
                f"got {frame[column].dropna().head(1).tolist()}"
            )
    if isinstance(nodata, float):
        frame = frame.assign(**{name: frame[name].where(frame[name] != nodata)})
    elif nodata == "auto" and (
        fills := sorted({frame[name].min(), frame[name].max()} & set(_FILLS))
    ):
        raise ValueError(
            f"{name} holds {fills[0]:g}, which may mean missing; "
            f"give --nodata {fills[0]:g}, or --nodata none"
        )
    if incomplete := len(frame) - len(frame.dropna(subset=[name, present[0]])):
        note(f"{incomplete:,} of {len(frame):,} rows have a missing value, and are left out")
    frame = frame.dropna(subset=[present[0]])
    time = _compact_dates(frame[present[0]])
    if repeats := int(time[frame[name].notna()].duplicated().sum()):
        note(
            f"{repeats:,} rows repeat an earlier row's {present[0]}, and all count as one series; "
            "give each site a table of its own, and each value its full date"
        )
    if time.dtype.kind != "M" and present[0] != "year":
        note(f"{present[0]} holds numbers, not dates, so periods and slopes are in its unit")
    time = time.to_numpy("datetime64[us]" if time.dtype.kind == "M" else float)
    return frame[name].to_numpy(float, na_value=np.nan), time


def _compact_dates(time: pd.Series) -> pd.Series:
    """Numbers that all spell dates, as 19900131 does in station records, are those dates."""
    if time.dtype.kind == "M" or not (time.between(1700_01_01, 2200_12_31) & (time % 1 == 0)).all():
        return time
    dates = pd.to_datetime(time.astype("int64").astype(str), format="%Y%m%d", errors="coerce")
    if dates.isna().any():
        return time
    note(f"{time.name} is read as dates, written as YYYYMMDD")
    return dates


def _moments(found: Findings) -> dict[str, str]:
    ends = found.peaks.time[[0, -1]]
    texts = [f"{end:.10g}" if ends.dtype.kind == "f" else str(end)[:10] for end in ends]
    return {"first": texts[0], "last": texts[1], "": "any"}


def _text(name: str, found: Findings, exponential: ExponentialityTest | None) -> str:
    (peaks, fit, test, levels), moments = found, _moments(found)
    unit = "unit of time" if peaks.time.dtype.kind == "f" else "year"
    lines = [
        f"{name}: {peaks.observations:,} values from {moments['first']} to {moments['last']}",
        f"{peaks.exceedances:,} are over {peaks.threshold:.6g}, in {peaks.count:,} peaks: "
        f"{peaks.rate:.4g} a {unit}",
        "",
        fit.summary(),
        "",
    ]
    if test:
        lines += [test.method, f"  statistic {test.statistic:.6g}, p-value {test.pvalue:.3g}"]
    if exponential:
        lines += [f"{exponential.method} (shape 0 and no trend)"]
        lines += [f"  statistic {exponential.statistic:.6g}, p-value {exponential.pvalue:.3g}"]
    if levels and fit.status == Status.OK:
        rows = (
            [f"{period:g}", moments[moment], *v.tolist()] for (period, moment), v in levels.items()
        )
        lines += ["", "Return levels, with 95% profile intervals"]
        lines += [table(["period", "time", "level", "lower", "upper"], rows)]
    return "\n".join(lines)


def _record(
    name: str, analysis: Analysis, found: Findings, exponential: ExponentialityTest | None
) -> dict[str, Any]:
    def plain(result: Any) -> dict[str, Any] | None:
        if result is None:
            return None
        arrays = {k: v for k, v in result._arrays().items() if k != "excess"}
        numbers = {k: np.ma.masked_invalid(v).tolist() for k, v in arrays.items()}
        return numbers | {"status": Status(int(result.status)).name}

    moments, fit = _moments(found), found.fit
    levels = [
        {"period": period, "time": moments[moment]}
        | dict(zip(("level", "lower", "upper"), np.ma.masked_invalid(values).tolist(), strict=True))
        for (period, moment), values in found.levels.items()
    ]
    return {
        "format": "gpukit-extremes",
        "version": FORMAT_VERSION,
        "variable": name,
        "settings": analysis.settings(),
        "engine": fit.engine,
        "peaks": plain(found.peaks),
        "fit": {"terms": fit.terms, "origin": fit.origin, **(plain(fit) or {})},
        "trend_test": plain(found.test),
        "exponentiality_test": plain(exponential),
        "return_levels": levels,
    }
