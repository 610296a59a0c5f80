"""`gpukit smallarea`."""

import re
import shlex
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from cpu_fallback.status import Status
from gpukit._cli.console import note
from gpukit._files.atomic import atomic_path, check_outputs
from gpukit._files.tables import clean_text, read_table, write_csv
from gpukit._formula import columns_used, formula_model
from gpukit._model import Model
from gpukit._plots.areas import interval_figure
from gpukit.smallarea import (
    AreaEstimates,
    Fence,
    NestedErrorFit,
    Selection,
    adaptive_fence,
    estimate_areas,
    fit_nested_error,
    select_by_bic,
)
from gpukit.smallarea._population import MissingMeans
from gpukit.smallarea._selection import explain

FORMAT = "gpukit-smallarea-1"


def run(
    *,
    sample: Path,
    areas: Path,
    formula: str,
    area: str,
    means: tuple[str, ...],
    size: str | None,
    name: str | None,
    output: Path,
    method: str,
    predictor: str,
    mse: str | None,
    select: str | None,
    level: float,
    replicates: int,
    seed: int,
    sheet: str | None,
    areas_sheet: str | None,
    engine: str | None,
    **reading: Any,
) -> None:
    if output.suffix.lower() != ".csv":
        raise ValueError(f"the output must be a .csv file; got {output}")
    plot, fence_plot = output.with_suffix(".png"), output.with_name(f"{output.stem}-fence.png")
    outputs = [output, plot, *[fence_plot] * (select not in (None, "bic"))]
    check_outputs(outputs, [path for path in (sample, areas) if path.exists()])

    formula = clean_text(formula)
    group, _, label = map(clean_text, area.partition("="))
    size, name = (column and clean_text(column) for column in (size, name))
    variables, categories = columns_used(formula)
    if group in variables:
        raise ValueError(f"{group!r} labels the areas, so it cannot be in the formula too")
    units = _read(
        sample,
        [group, *variables],
        labels={group, *categories},
        in_formula=True,
        sheet=sheet,
        **reading,
    )
    if incomplete := len(units) - len(units.replace([np.inf, -np.inf], np.nan).dropna()):
        note(f"{incomplete:,} of {len(units):,} rows of {sample} have a missing value: left out")
    model = formula_model(formula, units, intercept=True)
    if model.series.values.ndim > 1:
        raise ValueError("the formula must have one response; for a sum, write I(a + b) ~ ...")
    response = formula.partition("~")[0].strip()
    if response.strip("`") not in variables:
        note(f"means and totals are of {response}; nothing is transformed back")
    categories |= set(units.select_dtypes(exclude=["number", "bool", "datetime"]))
    labels, population = _read_areas(
        areas, model, categories, label or group, means, size, name, sheet=areas_sheet, **reading
    )
    if pd.api.types.is_numeric_dtype(labels) != pd.api.types.is_numeric_dtype(units[group]):
        labels, units[group] = labels.astype("string"), units[group].astype("string")

    common: dict[str, Any] = {"data": units, "groups": group, "engine": engine}
    draws: dict[str, Any] = {"replicates": replicates, "seed": seed}
    sizes = pd.Series(population[size].to_numpy(), labels.to_numpy()) if size else None
    selection = _select(select, formula, common, draws, sizes) if select else None
    if selection:
        click.echo(f"{selection.summary()}\n")
        formula = _reduced(formula, selection)
    fit = fit_nested_error(formula, method=method, **common)
    _check_fit(fit, formula)
    options = {"sizes": size, "predictor": predictor, "mse": mse, "engine": engine, **draws}
    try:
        found = estimate_areas(fit, population, areas=labels, **options)
    except MissingMeans as error:
        raise ValueError(
            f"{areas} must give the mean of {error.term} over each area's units; name that column "
            f"with --mean {shlex.quote(f'{error.term}=COLUMN')}"
        ) from None
    _note_gaps(found, areas)

    names = population[name].astype(object).to_numpy() if name else None
    shown = found if names is None else _renamed(found, np.where(pd.isna(names), labels, names))
    figures = {plot: interval_figure(shown, None, level, response)}
    if isinstance(selection, Fence):
        figures[fence_plot] = selection.plot()
    with ExitStack() as files:
        write_csv(_frame(found, level, names, size), files.enter_context(atomic_path(output)))
        for path, figure in figures.items():
            figure.savefig(files.enter_context(atomic_path(path)), format="png", dpi=120)
    click.echo(f"{formula}\n{fit.summary()}\n\n{shown.summary(level)}\n")
    click.echo(f"wrote {', '.join(map(str, outputs))}")


def _read(path: Path, wanted: list[str], **options: Any) -> pd.DataFrame:
    read = read_table(path, list(dict.fromkeys(wanted)), **options)
    for line in read.notes:
        note(f"{path}: {line}")
    return read.frame


def _read_areas(
    path: Path,
    model: Model,
    categories: set[str],
    label: str,
    means: tuple[str, ...],
    size: str | None,
    name: str | None,
    **reading: Any,
) -> tuple[pd.Series, pd.DataFrame]:
    """The labels, and the table with its columns of means named as the model names them."""
    variables = sorted(set().union(*(source.variables for source in model.sources)))
    terms = [
        term for term, source in zip(model.terms, model.sources, strict=True) if source.variables
    ]
    column_of = {term: term for term in [*variables, *terms]}
    spellings = {re.sub(r"[\s`]", "", term): term for term in column_of}
    named = [column for column in (label, size, name) if column]
    for setting in means:
        term, _, column = map(clean_text, setting.rpartition("="))
        if (known := spellings.get(re.sub(r"[\s`]", "", term))) is None or not column:
            raise ValueError(
                f"--mean takes TERM=COLUMN, for one of {', '.join(column_of)}; got {setting!r}"
            )
        column_of[known] = column
        named.append(column)
    words = {column_of[v] for v in variables if v in categories}
    table = _read(
        path,
        [*named, *column_of.values()],
        optional=set(column_of.values()) - set(named),
        labels={label, name, *words} - {None},
        **reading,
    )
    for row in table.index[table[label].isna()]:
        raise ValueError(f"{path}: row {row} has no {label}")
    renamed = {term: table[column] for term, column in column_of.items() if column in table}
    return table[label], table.assign(**renamed)


def _select(
    how: str, formula: str, common: dict[str, Any], draws: dict[str, Any], sizes: pd.Series | None
) -> Selection:
    if how == "bic":
        return select_by_bic(formula, **common)
    if how == "fence":
        return adaptive_fence(formula, **common, **draws)
    return adaptive_fence(formula, criterion="mspe", sizes=sizes, **common, **draws)


def _reduced(formula: str, selection: Selection) -> str:
    terms = [*selection.selected_terms, *["0"] * (not selection._candidates.has_intercept)]
    return f"{formula.partition('~')[0].strip()} ~ {' + '.join(terms) or '1'}"


def _check_fit(fit: NestedErrorFit, formula: str) -> None:
    if fit.status == Status.BOUNDARY:
        note("the area variance is estimated as 0, so the model finds no area effects")
    elif fit.status != Status.OK:
        reason = explain(int(fit.status), fit._model, fit._areas)
        raise ValueError(f"cannot fit {formula!r}: {reason}")


def _note_gaps(found: AreaEstimates, path: Path) -> None:
    blank = found.status == Status.TOO_FEW
    if blank.all():
        raise ValueError(f"every row of {path} lacks a mean or a size")
    for which, what in (
        (blank, f"no estimate, for a missing value in {path}"),
        ((found.count == 0) & ~blank, "no sample, so a synthetic estimate"),
    ):
        if which.any():
            listed = ", ".join(map(str, found.areas[which][:5])) + ", ..." * int(which.sum() > 5)
            note(f"{which.sum():,} of {len(which):,} areas have {what}: {listed}")


def _renamed(found: AreaEstimates, names: np.ndarray) -> AreaEstimates:
    return replace(found, _labels=found._labels.with_axes(area=names))


def _frame(
    found: AreaEstimates, level: float, names: np.ndarray | None, size: str | None
) -> pd.DataFrame:
    frame = found.to_pandas(level).reset_index()
    if names is not None:
        frame.insert(1, "name", names)
    if size:
        after = frame.columns.get_loc("total_se") + 1
        lower, upper = found.conf_int(level, total=True).T
        frame.insert(after, "total_upper", upper)
        frame.insert(after, "total_lower", lower)
    else:
        frame = frame.drop(columns=["total", "total_se"])
    return frame.drop(columns="mse").assign(level=level, format=FORMAT)
