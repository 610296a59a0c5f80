"""`gpukit fit`."""

import ast
import inspect
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from cpu_fallback.status import Status
from gpukit import regression
from gpukit._checks import one_of
from gpukit._cli.console import note
from gpukit._discovery import topics
from gpukit._files.tables import clean_text, read_table
from gpukit._fit import Fit
from gpukit._formula import columns_used, formula_model

# A regression joins the command by being public, named fit_METHOD, and taking data=.
METHODS: dict[str, Callable[..., Fit]] = {
    name.removeprefix("fit_").replace("_", "-"): getattr(topic, name)
    for topic in topics("gpukit")
    for name in topic.__all__
    if name.startswith("fit_") and "data" in (getattr(topic, name).__kwdefaults__ or ())
} | {loss: partial(regression.fit_m, loss=loss) for loss in ("huber", "bisquare")}
FORMAT_VERSION = 1
_NOT_SETTABLE = {"data", "axis", "dim", "intercept", "engine"}
# Options whose value names a column of the table, and whether that holds labels.
_COLUMN_OPTIONS = {"weights": False, "offset": False, "event": False, "groups": True}


def run(
    *,
    method: str,
    table: Path,
    formula: str,
    by: tuple[str, ...],
    settings: tuple[str, ...],
    as_json: bool,
    engine: str | None,
    **reading: Any,
) -> None:
    estimator = METHODS[one_of("METHOD", method.lower(), METHODS)]
    options = _options(estimator, settings)
    estimator = partial(estimator, engine=engine, **options)
    formula, groups = clean_text(formula), [clean_text(name) for name in by]
    names, categories = columns_used(formula)
    columns = {name: options[name] for name in _COLUMN_OPTIONS if name in options}
    names += [column for name, column in columns.items() if not _COLUMN_OPTIONS[name]]
    labels = categories | {*groups, *columns.values()} - set(names)
    names += columns.values()
    read = read_table(table, list(dict.fromkeys(names + groups)), labels=labels, **reading)
    for line in read.notes:
        note(f"{table}: {line}")
    frame = read.frame.dropna(subset=groups)
    if incomplete := len(read.frame) - len(read.frame.dropna()):
        note(f"{incomplete:,} of {len(read.frame):,} rows have a missing value, and are left out")

    fits = list(_fit_groups(estimator, formula, frame, groups, batched=not columns))
    if all(fit.status in (Status.TOO_FEW, Status.SINGULAR) for _, fit in fits):
        raise ValueError(f"cannot fit {formula!r}: {_why(fits[0][1])}")
    if as_json:
        records = [({"group": key} if groups else {}) | _record(fit) for key, fit in fits]
        head = {"format": "gpukit-fit", "version": FORMAT_VERSION, "formula": formula}
        click.echo(
            json.dumps(head | ({"fits": records} if groups else records[0]), allow_nan=False)
        )
        return
    for key, fit in fits:
        title = ", ".join(f"{name} = {value}" for name, value in key.items())
        click.echo(f"{formula}{'  |  ' * bool(title)}{title}\n{fit.summary()}\n")


def _options(estimator: Callable[..., Fit], settings: tuple[str, ...]) -> dict[str, Any]:
    parameters = inspect.signature(estimator).parameters.values()
    allowed = [
        p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name not in _NOT_SETTABLE
    ]
    options = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        one_of("the NAME in --set NAME=VALUE", name, allowed)
        if name in _COLUMN_OPTIONS:
            options[name] = clean_text(text)
            continue
        try:
            options[name] = ast.literal_eval(
                text.capitalize() if text in ("true", "false") else text
            )
        except (ValueError, SyntaxError):
            options[name] = text
    for p in parameters:
        if p.name in allowed and p.default is p.empty and p.name not in options:
            raise ValueError(f"this method needs --set {p.name}=...")
    return options


def _fit_groups(
    estimator: Callable[..., Fit],
    formula: str,
    frame: pd.DataFrame,
    groups: list[str],
    *,
    batched: bool,
) -> Iterator[tuple[dict[str, Any], Fit]]:
    """Groups of similar size are fitted as one batch, padded with missing values."""
    model = formula_model(formula, frame, intercept=True)
    y, design = model.series.values, model.observed.matrix
    if y.ndim > 1:
        raise ValueError("the formula must have one response; for a sum, write I(a + b) ~ ...")
    if not groups:
        yield {}, estimator(formula, data=frame)
        return

    members = frame.groupby(groups, observed=True).indices
    y, design = np.append(y, np.nan), np.vstack([design, np.full(design.shape[1], np.nan)])
    batches: dict[int, list[Any]] = {}
    for key, rows in members.items() if batched else ():
        batches.setdefault(len(rows).bit_length(), []).append(key)
    fits: dict[Any, Fit] = {}
    for keys in batches.values():
        index = np.full((len(keys), max(len(members[key]) for key in keys)), -1)
        for padded, key in zip(index, keys, strict=True):
            padded[: len(members[key])] = members[key]
        batch = estimator(y[index], design[index], intercept=False)
        fits |= {key: batch._pick(k, _model=model) for k, key in enumerate(keys)}

    for key, rows in members.items():
        fit, own = fits.get(key), frame.iloc[rows].dropna()
        if fit is None and not len(own):
            continue
        if fit is None or (fit.status in (Status.SINGULAR, Status.TOO_FEW) and len(own)):
            fit = estimator(formula, data=own)  # it may only lack a category that others have
        values = np.array(key, dtype=object, ndmin=1)
        yield (
            {k: getattr(v, "item", lambda v=v: v)() for k, v in zip(groups, values, strict=True)},
            fit,
        )


def _why(fit: Fit) -> str:
    if fit.status == Status.TOO_FEW:
        return f"{int(fit.count)} complete rows are too few for {len(fit.terms)} terms"
    return (
        "a term is constant or a combination of the others, at least once outliers are dropped, "
        "as in a very small category"
    )


def _record(fit: Fit) -> dict[str, Any]:
    arrays = fit._arrays() | {"pvalue": fit._pvalues(), "conf_int": fit.conf_int()}
    numbers = {name: np.ma.masked_invalid(values).tolist() for name, values in arrays.items()}
    head = {"method": fit.method, "engine": fit.engine, "terms": fit.terms}
    return head | numbers | {"status": Status(int(fit.status)).name}
