"""`gpukit fit`."""

import ast
import inspect
import json
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from cpu_fallback.status import Status
from gpukit import glm, regression
from gpukit._checks import one_of
from gpukit._cli.console import note
from gpukit._discovery import topics
from gpukit._files.lookalikes import lookalikes
from gpukit._files.tables import clean_text, read_table
from gpukit._fit import Fit
from gpukit._formula import columns_used, formula_model, parse
from gpukit._truth import spelled_truth
from gpukit.glm._equations import CRITERIA
from gpukit.glm._result import EXPLANATIONS

# A regression joins the command by being public, named fit_METHOD, and taking data=.
METHODS: dict[str, Callable[..., Any]] = {
    name.removeprefix("fit_").replace("_", "-"): getattr(topic, name)
    for topic in topics("gpukit")
    for name in topic.__all__
    if name.startswith("fit_") and "data" in (getattr(topic, name).__kwdefaults__ or ())
}
METHODS |= {loss: partial(regression.fit_m, loss=loss) for loss in ("huber", "bisquare")}
METHODS |= {"logistic": partial(glm.fit_glm, family="binomial")}
METHODS |= {"poisson": partial(glm.fit_glm, family="poisson")}
METHODS |= {"choose-covariance": glm.choose_covariance}
FORMAT_VERSION = 1
_NOT_SETTABLE = {"data", "axis", "dim", "intercept", "engine", "pair_terms"}
# Options whose value names columns of the table.
_NUMBER_OPTIONS, _LABEL_OPTIONS = (
    ("weights", "offset", "event", "time", "coords"),
    ("groups", "strata"),
)
_LIST_OPTIONS = ("coords", "candidates")
_EXPRESSION = re.compile(r"(log|log2|log10|log1p|sqrt|I)\(.+\)")
# These depend on all the rows that they are given, so groups cannot share a design.
_ADAPTIVE = re.compile(r"\b(bs|center|poly|scale)\s*\(")
_FAILURES = (Status.TOO_FEW, Status.SINGULAR, Status.INFINITE, Status.INVALID)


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
    formula, groups = clean_text(formula), [clean_text(name) for name in by]
    numbers, labels = (_named(options, kind) for kind in (_NUMBER_OPTIONS, _LABEL_OPTIONS))
    frame = _read(table, formula, numbers, labels + groups, reading).dropna(subset=groups)
    if frame.empty:
        raise ValueError(f"{table}: no row has a value for {' and '.join(groups)}")

    fits, batched = [], not (numbers or labels or _ADAPTIVE.search(formula))
    for variant, own in _variants(options):
        if twice := set(variant) & set(groups):
            raise ValueError(f"--by {twice.pop()} clashes with the option of that name")
        fitter = partial(estimator, engine=engine, **own)
        found = _fit_groups(fitter, formula, frame, groups, batched=batched)
        fits += [(key | variant, result) for key, result in found]
    if not fits:
        raise ValueError(f"cannot fit {formula!r}: no row is complete")
    if all(np.isin(fit.status, _FAILURES).all() for _, fit in fits):
        raise ValueError(f"cannot fit {formula!r}: {_why(fits[0][1], options)}")
    several = bool(fits[0][0])
    if as_json:
        records = [({"group": key} if several else {}) | _record(fit) for key, fit in fits]
        head = {"format": "gpukit-fit", "version": FORMAT_VERSION, "formula": formula}
        click.echo(
            json.dumps(head | ({"fits": records} if several else records[0]), allow_nan=False)
        )
        return
    for key, fit in fits:
        click.echo(f"{formula}{'  |  ' * bool(key)}{_title(key)}\n{fit.summary()}\n")


def _named(options: dict[str, Any], kinds: tuple[str, ...]) -> list[str]:
    return [str(column) for kind in kinds for column in np.ravel(options.get(kind, []))]


def _read(
    table: Path, formula: str, numbers: list[str], labels: list[str], reading: dict[str, Any]
) -> pd.DataFrame:
    """The columns that are needed, and one for each expression such as log(area) in `numbers`."""
    names, categories = columns_used(formula)
    expressions = [text for text in numbers if _EXPRESSION.fullmatch(text)]
    for text in numbers:
        names += columns_used(f"{text} ~ 1")[0] if text in expressions else [text]
    text_columns = categories | set(labels) - set(names)
    read = read_table(
        table, list(dict.fromkeys(names + labels)), labels=text_columns, in_formula=True, **reading
    )
    for line in read.notes:
        note(f"{table}: {line}")
    frame = read.frame
    for name in frame.select_dtypes(exclude="number"):
        is_response = name in map(str, parse(formula).lhs)
        if is_response and (spelled := spelled_truth(frame[name])) is not None:
            note(f"{table}: in {name}, true or yes counts as 1, and false or no as 0")
            frame = frame.assign(**{name: spelled})
    for text in expressions:
        values = formula_model(f"{text} ~ 1", frame, intercept=True).series.values
        frame = frame.assign(**{text: np.where(np.isfinite(values), values, np.nan)})
    for line in lookalikes(frame):
        note(f"{table}: {line}")
    if incomplete := len(frame) - len(frame.dropna()):
        note(f"{incomplete:,} of {len(frame):,} rows have a missing value, and are left out")
    return frame


def _variants(options: dict[str, Any]) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Several quantiles are several fits: the key and the options of each."""
    if isinstance(options.get("q"), tuple | list) and options["q"]:
        return [({"q": q}, options | {"q": q}) for q in options["q"]]
    return [({}, options)]


def _options(estimator: Callable[..., Any], settings: tuple[str, ...]) -> dict[str, Any]:
    parameters = dict(inspect.signature(estimator).parameters)
    if estimator is glm.choose_covariance:  # it passes the others on
        parameters |= inspect.signature(glm.fit_gee).parameters
        del parameters["correlation"]
    allowed = [
        n for n, p in parameters.items() if p.kind is p.KEYWORD_ONLY and n not in _NOT_SETTABLE
    ]
    options: dict[str, Any] = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        name = one_of("the NAME in --set NAME=VALUE", name.strip().replace("-", "_"), allowed)
        if name in options:
            raise ValueError(f"--set {name} is given twice; for several values, use commas")
        if name in _LIST_OPTIONS:
            options[name] = [clean_text(item) for item in text.split(",")]
            continue
        if name in _NUMBER_OPTIONS + _LABEL_OPTIONS:
            options[name] = clean_text(text)
            continue
        try:
            options[name] = ast.literal_eval(
                text.capitalize() if text.lower() in ("true", "false") else text
            )
        except (ValueError, TypeError, SyntaxError):
            options[name] = text
    for p in parameters.values():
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
        if model.has_intercept:
            batch = estimator(y[index], design[index, 1:])
        else:
            batch = estimator(y[index], design[index], intercept=False)
        fits |= {key: batch._pick(k, _model=model) for k, key in enumerate(keys)}

    for key, rows in members.items():
        fit, own = fits.get(key), frame.iloc[rows].dropna()
        if fit is None and not len(own):
            continue
        values = (getattr(v, "item", lambda v=v: v)() for v in np.array(key, object, ndmin=1))
        group = dict(zip(groups, values, strict=True))
        if fit is None or (fit.status in (Status.SINGULAR, Status.TOO_FEW) and len(own)):
            try:
                fit = estimator(formula, data=own)  # it may only lack a category that others have
            except ValueError as error:
                raise ValueError(f"where {_title(group)}: {error}") from error
        yield group, fit


def _title(key: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in key.items())


def _why(fit: Any, options: dict[str, Any]) -> str:
    fit = next(iter(fit.fits.values())) if isinstance(fit, glm.CovarianceChoice) else fit
    if isinstance(fit, glm.GlmFit | glm.GeeFit) and int(fit.status) in EXPLANATIONS:
        return EXPLANATIONS[Status(int(fit.status))]
    if fit.status in (Status.INFINITE, Status.INVALID):
        return (
            "no finite estimate exists"
            if fit.status == Status.INFINITE
            else "a value is not allowed"
        )
    if isinstance(fit, glm.GeeFit) and fit.status == Status.TOO_FEW and fit.count > len(fit.terms):
        return f"{int(fit.clusters)} clusters are too few for the errors of {len(fit.terms)} terms"
    scarce = [f"{name}s" for name in ("event", "group") if {name, f"{name}s"} & set(options)]
    if fit.status == Status.TOO_FEW and scarce and fit.count > len(fit.terms) + 1:
        return f"there are too few {' or '.join(scarce)} for the terms {', '.join(fit.terms)}"
    if fit.status == Status.TOO_FEW:
        return f"{int(fit.count)} complete rows are too few for {len(fit.terms)} terms"
    return (
        "a term is constant or a combination of the others, at least once outliers are dropped, "
        "as in a very small category"
    )


def _record(fit: Any) -> dict[str, Any]:
    if isinstance(fit, glm.CovarianceChoice):
        fits = {name: _record(candidate) for name, candidate in fit.fits.items()}
        return {"criterion": fit.criterion, "selected": fit.selected, "candidates": fits}
    arrays = fit._arrays() | {"pvalue": fit._pvalues(), "conf_int": fit.conf_int()}
    numbers = {name: np.ma.masked_invalid(values).tolist() for name, values in arrays.items()}
    head = {"method": fit.method, "engine": fit.engine, "terms": fit.terms}
    if isinstance(fit, glm.GeeFit):
        numbers["correlation"] = dict(zip(fit.parameters, numbers["correlation"], strict=True))
        numbers["criteria"] = dict(zip(CRITERIA, numbers["criteria"], strict=True))
    return head | numbers | {"status": Status(int(fit.status)).name}
