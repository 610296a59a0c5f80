"""The cells of a table as numbers, dates or text. What is ambiguous is refused, not guessed."""

import datetime
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

_MISSING = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>"}
_MISSING |= {"#div/0!", "#value!", "#num!", "#ref!"}
_MISSING_NUMBER = {"none", "missing", "nil"}  # among words, these are categories like any other
_ISO_DATE = r"\d{4}[-/]\d\d?[-/]\d\d?([T ]\d\d?:\d\d.*)?"
_OTHER_DATE = (
    r"(\d\d?[-/. ]+(\d\d?|[A-Za-z]{3,9})|[A-Za-z]{3,9}\.? \d\d?)[-/., ]+(\d\d|\d{4})( .*)?"
)
_DATE_FORMATS = ("%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y")


def _number_pattern(decimal: str) -> str:
    point, other = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)"
    return rf"[-+]?(({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?|[iI]nf(inity)?)"


def typed_columns(
    cells: pd.DataFrame,
    wanted: Collection[str],
    labels: Collection[str],
    delimiter: str | None,
    decimal: str | None,
    notes: list[str],
    *,
    in_formula: bool,
) -> pd.DataFrame:
    measured = [name for name in wanted if name not in labels]
    quick = delimiter not in (None, ";") and decimal != ","
    plain = {name: _plain_numbers(cells[name]) for name in measured} if quick else {}
    if plain and all(column is not None for column in plain.values()):
        typed: dict[str, pd.Series] = plain
    else:
        texts = {name: _texts(cells[name]) for name in measured}
        decimal = decimal or _decimal_mark(pd.concat(texts.values()) if texts else None, delimiter)
        typed = {
            name: _typed(cells[name], text, decimal, in_formula=in_formula)
            for name, text in texts.items()
        }
    columns = {name: _labels(cells[name]) if name in labels else typed[name] for name in wanted}
    notes += [
        f"{name} holds dates, read as years" for name, c in columns.items() if c.dtype.kind == "M"
    ]
    return pd.DataFrame(columns, index=cells.index)


def _plain_numbers(column: pd.Series) -> pd.Series | None:
    """The column as floats if it holds only numbers as programs write them, and blanks."""
    text = column.to_numpy()
    blank = (text == "") | (text == "NA")
    if blank.all() or re.search(r"[^-+.\deE]", "".join(text[~blank]), re.ASCII):
        return None
    try:
        return pd.Series(np.where(blank, np.nan, text).astype(float), column.index)
    except ValueError:
        return None


def _texts(column: pd.Series) -> pd.Series:
    """The cells that are text and not blank, with the usual disguises of a number removed."""
    text = column[[isinstance(cell, str) for cell in column]].astype(object)
    text = text[~text.str.lower().isin(_MISSING)]
    return (
        text.str.normalize("NFKC")
        .str.replace("−", "-")
        .str.replace(r"""^(?:'|=")(.*?)"?$""", r"\1", regex=True)
    )


def _matching(text: pd.Series, pattern: str) -> pd.Series:
    return text.str.fullmatch(pattern).astype(bool)


def _decimal_mark(text: pd.Series | None, delimiter: str | None) -> str:
    if text is None:
        return "."
    with_point, with_comma = (_matching(text, _number_pattern(mark)) for mark in ".,")
    points, commas = (with_point & ~with_comma).sum(), (with_comma & ~with_point).sum()
    if points or commas:
        return "," if commas > points else "."
    # Only forms such as 1,234 and 1.234 are left. The plain reading is the likely one in a comma-
    # separated file for a point, and in a semicolon-separated one for a comma.
    unclear = text[with_point & _matching(text, r".*,.*" if delimiter != ";" else r".*\..*")]
    if len(unclear):
        raise ValueError(
            f"row {unclear.index[0]}: {unclear.iloc[0]!r} could have a decimal mark or a thousands "
            "separator; give --decimal , or --decimal ."
        )
    return "," if delimiter == ";" else "."


def _labels(column: pd.Series) -> pd.Series:
    """Categories: numbers if all are plainly so, else text. Only a blank is missing ("NA" is a
    country), except among numbers."""
    text = column.map(str).astype(object)
    distinct = text.drop_duplicates()
    known = distinct[~distinct.str.lower().isin(_MISSING)]
    if len(known) and _matching(known, r"-?(0|[1-9]\d{0,14})(\.0+)?").all():
        return text.where(text.isin(known)).astype(float).astype("Int64")
    return text.where(text != "")


def _typed(column: pd.Series, text: pd.Series, decimal: str, *, in_formula: bool) -> pd.Series:
    stored = column[[not isinstance(cell, str) for cell in column]]  # a workbook's own types
    is_date = np.array([isinstance(cell, datetime.date) for cell in stored], bool)
    numeric = _matching(text, _number_pattern(decimal))
    filled = len(stored) + len(text)

    dated = _matching(text, f"{_ISO_DATE}|{_OTHER_DATE}")
    if is_date.sum() + dated.sum() > filled / 2 > numeric.sum():
        return _dates(column, pd.concat([stored.map(str), text]).astype(object))

    has_digits = _matching(text, r"[^\w]{0,2}[\d.,]+ ?\W?")
    if filled and len(stored) + (numeric | has_digits).sum() <= filled / 2:
        return column.map(str).astype(object).where(column.index.isin([*stored.index, *text.index]))
    if not filled:
        raise ValueError(f"the column {column.name} is empty")
    strays = text[~numeric & ~text.str.lower().isin(_MISSING_NUMBER)]
    odd = stored[[not isinstance(cell, int | float) for cell in stored]]
    _refuse(
        column,
        pd.concat([strays, odd]),
        "a number; fix it" + f", or write C({column.name}) for categories" * in_formula,
    )
    digits = (
        text[numeric].str.replace(rf"[^-+\w{decimal}]", "", regex=True).str.replace(decimal, ".")
    )
    return pd.concat([stored.astype(float), digits.astype(float)]).reindex(column.index)


def _dates(column: pd.Series, text: pd.Series) -> pd.Series:
    """ISO dates, or another form if the column as a whole allows just one reading."""
    iso = text.where(_matching(text, _ISO_DATE), "").str.replace("/", "-")
    readings = [pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")]
    dashed = text.str.replace(r"[-/., ]+", "-", regex=True)
    readings += [pd.to_datetime(dashed, format=f, utc=True, errors="coerce") for f in _DATE_FORMATS]
    best = max(readings, key=lambda dates: dates.count())
    _refuse(column, text[best.isna()], "a date such as 2020-01-31")
    for other in readings:
        if other.notna().all():
            _refuse(
                column, text[other != best], "clear about day and month; write it as 2020-01-31"
            )
    return best.dt.tz_convert(None).reindex(column.index)


def _refuse(column: pd.Series, strays: pd.Series, expected: str) -> None:
    if len(strays):
        row = strays.index.min()
        raise ValueError(f"row {row}, column {column.name}: '{column[row]}' is not {expected}")
