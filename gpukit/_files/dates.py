"""Dates in metadata and file names."""

import re
from datetime import datetime

import numpy as np

_YEAR = r"(?:19[6-9]\d|20\d\d)"
_MONTH_NAME = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
# Product names, where the first of several dates is that of the acquisition.
_PRODUCTS = (
    (r"L[COTEM]0\d_\w{4}_\d{6}_(\d{8})", "%Y%m%d"),
    (r"L[COTEM]\d{7}(\d{7})[A-Z]{3}", "%Y%j"),
    (r"S2[A-D]_\w+?_(\d{8})T", "%Y%m%d"),
    (r"(?:\b|_)A(\d{7})(?!\d)", "%Y%j"),
)
# Tried in turn; the first pattern that gives any date decides.
_WHOLE_DATES = (
    (rf"{_YEAR}-\d\d?-\d\d?", ("%Y-%m-%d",)),
    (rf"\d\d?-\d\d?-{_YEAR}", ("%d-%m-%Y", "%m-%d-%Y")),
    (rf"\d\d?-?{_MONTH_NAME}-?{_YEAR}", ("%d-%b-%Y", "%d%b%Y")),
    (rf"{_YEAR}\d{{4}}(?=\d{{6}}(?!\d))", ("%Y%m%d",)),
    (r"\d{8}", ("%Y%m%d", "%d%m%Y", "%m%d%Y")),
    (rf"{_YEAR}-?\d{{3}}", ("%Y%j", "%Y-%j")),
)
_PARTS = (
    (rf"{_MONTH_NAME}[a-z]*-?{_YEAR}", ("%b-%Y", "%b%Y", "%B-%Y", "%B%Y")),
    (rf"{_YEAR}-\d\d", ("%Y-%m",)),
    (rf"{_YEAR}\d\d", ("%Y%m",)),
    (_YEAR, ("%Y",)),
)
_LIKE_A_DATE = rf"(?<!\d)(?:{_YEAR}-\d\d-\d\d|\d\d-\d\d-{_YEAR})(?![\da-z])"
_FIELDS = {"%Y": r"\d{4}", "%y": r"\d\d", "%m": r"\d\d?", "%d": r"\d\d?", "%j": r"\d{3}"}
_FIELDS |= {"%b": "[A-Za-z]{3}", "%B": "[A-Za-z]+", "%H": r"\d\d", "%M": r"\d\d", "%S": r"\d\d"}


def possible_dates(text: str, date_format: str | None = None) -> list[np.datetime64]:
    """Every date that `text` could mean: none, one, or several if it is ambiguous."""
    if date_format:
        pattern = re.sub("%.", lambda m: _FIELDS.get(m[0], ".*?"), re.escape(date_format))
        return _parse(re.findall(rf"(?<!\d){pattern}(?!\d)", text), (date_format,))
    for pattern, product_format in _PRODUCTS:
        if dates := _parse(re.findall(pattern, text)[:1], (product_format,)):
            return dates
    text = re.sub(r"[_./: ]", "-", text.lower())
    # 2003-02-30 is a mistake, and must not pass for February or for 2003.
    patterns = _WHOLE_DATES if re.search(_LIKE_A_DATE, text) else _WHOLE_DATES + _PARTS
    for pattern, formats in patterns:
        end = "" if "(?=" in pattern else r"(?!\d)"
        if dates := _parse(re.findall(rf"(?<!\d){pattern}{end}", text), formats):
            return dates
    return []


def _parse(texts: list[str], formats: tuple[str, ...]) -> list[np.datetime64]:
    dates = set()
    for text in texts:
        for date_format in formats:
            try:
                date = datetime.strptime(text, date_format)
            except ValueError:
                continue
            if 1960 <= date.year < 2100:
                dates.add(np.datetime64(date, "D"))
    return sorted(dates)
