"""Tables as people save them: CSV, TSV, xlsx and Parquet."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from gpukit._checks import missing_column
from gpukit._files.cells import typed_columns
from gpukit._files.text import decode

MAX_BYTES = 500_000_000
_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_WITHIN = 100  # rows
_SUMMARY_ROW = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)

Rows = list[list[Any]]


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    notes: list[str]
    unread: list[str]  # the names of the other columns


def read_table(
    path: Path,
    wanted: Collection[str],
    *,
    optional: Collection[str] = (),
    labels: Collection[str] = (),
    row_names: str | None = None,
    in_formula: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """The `wanted` columns, whose names also locate the header. `labels` stay text.

    Those of them that are `optional` may be absent. With `row_names`, the first column comes too,
    under that name and as labels, whether or not the file names it. With `in_formula`, errors
    may advise on the formula that names the columns.
    """
    if not path.is_file():
        raise ValueError(f"{path} does not exist, or is not a file")
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PAR1"):
        return _parquet(path, wanted, optional, row_names)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file; save it as .xlsx or .csv")
    _check_size(path, path.stat().st_size)

    notes: list[str] = []
    delimiter = None
    if start.startswith(b"PK\x03\x04"):
        rows = _workbook(path, wanted, optional, sheet, notes)
    else:
        text, guessed = decode(path.read_bytes(), encoding)
        notes += [f"read as {guessed} (see --encoding)"] if guessed else []
        rows, delimiter = _delimited(path, text, wanted)
    try:
        cells, unread = _body(rows, wanted, optional, row_names, notes)
        labels = [*labels, row_names] if row_names else labels
        frame = typed_columns(
            cells, list(cells), labels, delimiter, decimal, notes, in_formula=in_formula
        )
        return Table(frame, notes, unread)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """UTF-8, with an apostrophe before any text that a spreadsheet would run as a formula."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[-+=@]", cell) else cell

    words = {name: frame[name].map(inert) for name in frame.select_dtypes(exclude="number")}
    # Without a byte-order mark, Excel garbles accents.
    text = frame.assign(**words).to_csv(index=False, lineterminator="\n", float_format="%.10g")
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig")


def clean_text(text: str) -> str:
    """One form of each accent, no invisible marks, and single spaces."""
    if not text.isascii():
        text = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", text))
    return " ".join(text.rstrip("\x1a").split())


def _folded(name: str) -> str:
    return re.sub(r"[\s_]", "", name.casefold())


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} holds {size / 1e6:,.0f} MB; past {MAX_BYTES / 1e6:.0f} MB, use Parquet"
        )


def _parquet(
    path: Path, wanted: Collection[str], optional: Collection[str], row_names: str | None
) -> Table:
    if not find_spec("pyarrow"):
        raise ValueError(f"reading {path} needs PyArrow; run `pip install pyarrow`")
    from pyarrow import parquet

    try:
        schema, notes = parquet.read_schema(path), list[str]()
        names = schema.names
        positions = _positions(list(map(clean_text, names)), wanted, optional, notes)
        if row_names:  # pandas stores its index last
            index = (schema.pandas_metadata or {}).get("index_columns") or [None]
            positions[row_names] = names.index(index[0]) if index[0] in names else 0
        chosen = [names[k] for k in positions.values()]
        table = parquet.read_table(path, columns=list(dict.fromkeys(chosen))).select(chosen)
        frame = table.rename_columns(list(positions)).to_pandas(
            ignore_metadata=True, date_as_object=False
        )
    except (OSError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
    decimals = [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "decimal"]
    return Table(frame.astype(dict.fromkeys(decimals, float)), notes, _unread(names, positions))


def _unread(names: list[str], positions: dict[str, int]) -> list[str]:
    read = set(positions.values())
    return [name for k, name in enumerate(names) if name and k not in read]


def _workbook(
    path: Path,
    wanted: Collection[str],
    optional: Collection[str],
    sheet: str | None,
    notes: list[str],
) -> Rows:
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _check_size(path, sum(item.file_size for item in zipfile.ZipFile(file).infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise ValueError(
                    f"{path} has no sheet {sheet!r}; it has {', '.join(book.sheetnames)}"
                )
            pages = book.worksheets if sheet is None else [book[sheet]]
            for page in pages:
                page.reset_dimensions()  # some writers record them wrongly
            fits = [_best_header(page.iter_rows(values_only=True), wanted)[0] for page in pages]
            best = [page for page, fit in zip(pages, fits, strict=True) if fit == max(fits)]
            if len(best) > 1 and max(fits) >= len(set(wanted) - set(optional)):
                names = ", ".join(page.title for page in best)
                raise ValueError(
                    f"{path} has these columns on the sheets {names}; choose a --sheet"
                )
            notes += [f"read the sheet {best[0].title!r}"] if len(pages) > 1 else []
            return [list(row) for row in best[0].iter_rows(values_only=True)]
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"cannot read {path}: it is damaged or not .xlsx ({error})") from None


def _split(text: str, delimiter: str) -> Any:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _delimited(path: Path, text: str, wanted: Collection[str]) -> tuple[Rows, str]:
    text = text.rstrip("\0")
    if "\0" in text[:10_000]:
        raise ValueError(f"{path} is not a table: it is not text, xlsx or Parquet")

    def fit(delimiter: str) -> tuple[float, bool]:
        rows = list(islice(_split(text[:100_000], delimiter), _HEADER_WITHIN))
        score, index = _best_header(rows, wanted)
        return int(score), delimiter != " " and bool(rows) and len(rows[index]) > 1

    delimiter = max(_DELIMITERS, key=fit)
    reader = _split(text, delimiter)
    rows: Rows = []
    try:
        for row in reader:
            if reader.line_num > len(rows) + 1 and any(
                c.count(delimiter) > 2 * len(row) for c in row
            ):
                raise csv.Error("a quotation mark is never closed")
            rows.append(row)
            rows += [[]] * (reader.line_num - len(rows))  # so that rows keep their line numbers
    except csv.Error as error:
        raise ValueError(f"{path}, row {len(rows) + 1}: {error}") from None
    return rows, delimiter


def _cleaned(row: Iterable[Any]) -> list[Any]:
    cells = [
        clean_text(cell) if isinstance(cell, str) else "" if cell is None else cell for cell in row
    ]
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _names(row: Iterable[Any]) -> list[str]:
    names = [str(cell) for cell in _cleaned(row)]
    return [names[0].lstrip("# ") or names[0], *names[1:]] if names else []


def _best_header(rows: Iterable[Iterable[Any]], wanted: Collection[str]) -> tuple[float, int]:
    """The score and index of the first row with the most wanted names, or else the most words."""
    folded, scores = set(map(_folded, wanted)), [(0.0, 0)]
    for index, row in enumerate(islice(rows, _HEADER_WITHIN)):
        names = _names(row)
        words = sum(bool(re.match(r"[^\W\d]", name)) for name in names)
        scores.append((len(folded & set(map(_folded, names))) + words / (words + 1), index))
    return max(scores, key=lambda score: score[0])


def _positions(
    names: list[str], wanted: Collection[str], optional: Collection[str], notes: list[str]
) -> dict[str, int]:
    """Where each wanted column is. Case, spaces and underscores may differ if only one fits."""
    positions = {}
    for name in wanted:
        found = [k for k, known in enumerate(names) if known == name]
        found = found or [k for k, known in enumerate(names) if _folded(known) == _folded(name)]
        if not found and name in optional:
            continue
        if not found:
            raise ValueError(missing_column(name, [known for known in names if known]))
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are called {name!r}")
        if names[found[0]] != name:
            notes.append(f"{name!r} is taken to be the column {names[found[0]]!r}")
        positions[name] = found[0]
    return positions


def _body(
    rows: Rows,
    wanted: Collection[str],
    optional: Collection[str],
    row_names: str | None,
    notes: list[str],
) -> tuple[pd.DataFrame, list[str]]:
    """The cells under the header, indexed by their row number in the file; and the other names."""
    if not any(map(_cleaned, rows)):
        raise ValueError("it is empty")
    _, top = _best_header(rows, wanted)
    names = _names(rows[top])
    columns = _positions(names, wanted, optional, notes)
    body = {k: cells for k, row in enumerate(rows[top + 1 :], top + 2) if (cells := _cleaned(row))}

    widths = Counter(map(len, body.values()))
    short_header = set(widths) == {len(names) + 1} and len(rows[top]) == len(names)
    if row_names:  # R's write.table leaves the first column out of the header
        names = [""] * short_header + names
        columns = {name: k + short_header for name, k in columns.items()} | {row_names: 0}
    elif short_header:
        raise ValueError(
            "each row has one more field than the header; name the first column, and "
            "quote any numbers with decimal commas"
        )
    for number, cells in list(body.items()):
        first = str(next(cell for cell in cells if cell != ""))
        remark = (
            len(cells) == 1 and len(names) > 1 and re.search(r"[^\W\d]{2}|^#|^[-=_`]{3}", first)
        )
        summary = _SUMMARY_ROW.fullmatch(first) and number >= len(rows) - 10
        if remark or summary or first.startswith("# ") or _names(cells) == names:
            notes.append(f"row {number} is not data, and is left out: {first[:40]!r}")
            del body[number]
        elif len(cells) > max(len(names), len(rows[top])):
            raise ValueError(
                f"row {number} has {len(cells)} fields, but the header has {len(names)}"
            )
    if not body:
        raise ValueError("it has a header but no rows")
    picked = {n: [c[k] if k < len(c) else "" for c in body.values()] for n, k in columns.items()}
    return pd.DataFrame(picked, index=list(body), dtype=object), _unread(names, columns)
