"""Formulas, through formulaic. A formula is data: only arithmetic and listed functions may run."""

import ast
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError

from gpukit._checks import missing_column
from gpukit._labels import Labels
from gpukit._model import Design, Model, Source
from gpukit._series import Series
from gpukit._time import as_times

_MATH = ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt")
_TRANSFORMS = ("C", "I", "bs", "center", "poly", "scale")
_CONTEXT = {name: getattr(np, name) for name in (*_MATH, "pi")}
_SYNTAX = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.Call, ast.keyword, ast.List),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.BitAnd, ast.BitOr),
    *(ast.UnaryOp, ast.USub, ast.UAdd, ast.Compare, ast.cmpop),
)
MAX_COLUMNS = 1000
_MAX_DEGREE = 100


def formula_model(text: str, data: Any, *, intercept: bool) -> Model:
    """The model "y ~ x + ...". Several responses, as in "a + b ~ x", make a batch."""
    table = _as_table(data)
    formula = parse(text)
    _check_columns(formula, table)
    terms = [term for term in formula.rhs if intercept or term.degree > 0]
    _check_width(terms, table)
    for name in sorted(_columns(formula.lhs, table)):
        if not pd.api.types.is_numeric_dtype(table[name]) and name in map(str, formula.lhs):
            raise ValueError(f"the response {name!r} must hold numbers; it is {table[name].dtype}")
    responses = [_matrix(Formula([term]), table)[0] for term in formula.lhs]
    if any(response.shape[1] != 1 for response in responses):
        raise ValueError(f"each response of {text!r} must be one column of numbers")
    design, spec = _matrix(Formula(terms), table)
    names = tuple("intercept" if name == "Intercept" else name for name in spec.column_names)
    if not names:
        raise ValueError(f"the formula {text!r} has no terms")
    values = np.hstack(responses).T
    series = Series(values[0] if len(values) == 1 else values, Labels())
    sources = tuple(_source(term, table) for term, own in spec.term_indices.items() for _ in own)
    return Model(series, Design(design), names, partial(_encode, spec), table, sources)


def _source(term: Any, table: pd.DataFrame) -> Source:
    def written(factor: Any) -> str:
        odd_name = factor.eval_method.value == "lookup" and not factor.expr.isidentifier()
        return f"`{factor.expr}`" if odd_name else factor.expr

    return Source(":".join(map(written, term.factors)), frozenset(_columns([term], table)))


def parse(text: str) -> Any:
    """The formula, if it has a response and terms and is safe to evaluate."""
    unquoted = re.sub(r"`[^`]*`", "name", text)
    if any(float(n) > _MAX_DEGREE for n in re.findall(r"(?:\*\*|\^)\s*(\d+)", unquoted)):
        raise ValueError(f"powers in a formula are limited to {_MAX_DEGREE}; got {text!r}")
    try:
        formula: Any = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"cannot read the formula {text!r}: {_first_line(error)}") from None
    sides = [getattr(formula, side, None) for side in ("lhs", "rhs")]
    if any(side is None or isinstance(side, tuple) for side in sides) or not len(formula.lhs):
        raise ValueError(f"a formula looks like 'y ~ x1 + x2'; got {text!r}")
    for factor in _factors([*formula.lhs, *formula.rhs]):
        if factor.eval_method.value == "python":
            _check_code(factor.expr)
    return formula


def columns_used(text: str) -> tuple[list[str], set[str]]:
    """The columns that a formula names, and those of them that it declares to be categories."""
    formula = parse(text)
    factors = _factors([*formula.lhs, *formula.rhs])
    names = [name for factor in factors for name in sorted(_names(factor) - {"pi"})]
    declared = [f for f in factors if re.match(r"C\((\w+|`[^`]*`)[,)]", f.expr)]
    categories = {name for factor in declared for name in _names(factor)}
    as_numbers = {name for factor in factors if factor not in declared for name in _names(factor)}
    return list(dict.fromkeys(names)), categories - as_numbers


def _as_table(data: Any) -> pd.DataFrame:
    if hasattr(data, "to_pandas") and not hasattr(data, "data_vars"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame | Mapping):
        raise TypeError(f"data must be a DataFrame or a dict of columns; got {type(data).__name__}")
    table = pd.DataFrame(data if isinstance(data, pd.DataFrame) else dict(data))
    if table.empty:
        raise ValueError("data has no rows")
    dates = table.select_dtypes(["datetime", "datetimetz", "timedelta"])
    return table.assign(**{str(k): as_times(v)[0] for k, v in dates.items()}).reset_index(drop=True)


def _factors(terms: Any) -> list[Any]:
    return [factor for term in terms for factor in term.factors]


def _tree(code: str) -> ast.AST:
    """The syntax tree, with `quoted names` as plain names and np.log as log."""
    code = re.sub(rf"\bnp\.(?=({'|'.join(_CONTEXT)})\b)", "", re.sub(r"`[^`]*`", "_", code))
    try:
        return ast.parse(code.strip(), mode="eval")
    except SyntaxError:
        raise ValueError(f"cannot read {code!r} in the formula") from None


def _check_code(code: str) -> None:
    allowed = _MATH + _TRANSFORMS
    # A backquote inside a string could hide code from this check.
    safe = not ("`" in code and re.search("['\"#\\\\]", code))
    for node in ast.walk(_tree(code)):
        safe &= isinstance(node, _SYNTAX)
        if isinstance(node, ast.Call):
            safe &= isinstance(node.func, ast.Name) and node.func.id in allowed
            options = [*node.args[1:], *(k.value for k in node.keywords)]
            safe &= all(map(_is_small_literal, options))
        if isinstance(node, ast.BinOp):
            operands = (node.left, node.right)
            safe &= not any(_holds_sequence(operand) for operand in operands)
            has_column = any(isinstance(n, ast.Name) for n in ast.walk(node.left))
            safe &= has_column or not isinstance(node.op, ast.Pow)
    if not safe:
        raise ValueError(
            f"{code!r} is not allowed in a formula: use columns, numbers, arithmetic, comparisons "
            f"and {', '.join(allowed)}"
        )


def _is_small_literal(node: ast.expr) -> bool:
    if isinstance(node, ast.List):
        return all(isinstance(item, ast.Constant | ast.UnaryOp) for item in node.elts)
    if not isinstance(node, ast.Constant):
        return False
    return not isinstance(node.value, int | float) or node.value <= _MAX_DEGREE


def _holds_sequence(node: ast.expr) -> bool:
    text = isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)
    return text or isinstance(node, ast.List)


def _names(factor: Any) -> set[str]:
    if factor.eval_method.value == "lookup":
        return {factor.expr}
    if factor.eval_method.value != "python":
        return set()
    nodes = list(ast.walk(_tree(factor.expr)))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    plain = {node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called}
    return (plain - {"_"}) | set(re.findall(r"`([^`]*)`", factor.expr))


def _columns(terms: Any, table: pd.DataFrame) -> set[str]:
    return {name for factor in _factors(terms) for name in _names(factor) if name in table}


def _check_columns(formula: Any, table: pd.DataFrame) -> None:
    for factor in _factors([*formula.lhs, *formula.rhs]):
        for name in sorted(_names(factor) - {"pi"} - set(table.columns)):
            raise ValueError(missing_column(name, list(map(str, table.columns))))


def _check_width(terms: list[Any], table: pd.DataFrame) -> None:
    """Refuse before a column of identifiers is expanded into a vast matrix."""
    width = 0
    for term in terms:
        columns = 1
        for factor in term.factors:
            for name in _names(factor) & set(table.columns):
                if factor.expr.startswith("C(") or not pd.api.types.is_numeric_dtype(table[name]):
                    columns *= max(1, table[name].nunique())
        width += columns
        if width > MAX_COLUMNS:
            raise ValueError(
                f"the term {term} has {columns:,} categories, which takes the formula past its "
                f"limit of {MAX_COLUMNS:,} columns"
            )


def _matrix(model: Any, table: pd.DataFrame) -> tuple[np.ndarray, Any]:
    """The model matrix with a row for each row of the table: NaN where an input is missing."""
    terms = model.formula if isinstance(model, ModelSpec) else model
    inputs = table[sorted(_columns(terms, table))].replace([np.inf, -np.inf], np.nan).dropna()
    if not len(inputs):
        raise ValueError(f"no row has a value for all of {', '.join(inputs.columns)}")
    for name in inputs.select_dtypes("category") if terms is model else ():
        inputs[name] = inputs[name].cat.remove_unused_categories()
    try:
        with np.errstate(all="ignore"):
            matrix = model.get_model_matrix(inputs, context=_CONTEXT)
        return matrix.astype(float).reindex(table.index).to_numpy(), matrix.model_spec
    except (FormulaicError, TypeError) as error:
        raise ValueError(f"cannot evaluate the formula: {_first_line(error)}") from None


def _encode(spec: ModelSpec, data: Any) -> Design:
    table = _as_table(data)
    for factor, (kind, state) in spec.encoder_state.items():
        if kind.value == "categorical":
            name = factor.removeprefix("C(").removesuffix(")")
            if name in table and (new := set(table[name].dropna()) - set(state["categories"])):
                raise ValueError(f"{name!r} has a category that the fit never saw: {new.pop()!r}")
    return Design(_matrix(spec, table)[0])


def _first_line(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0]
