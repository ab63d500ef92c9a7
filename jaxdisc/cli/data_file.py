"""Read observations from CSV and Excel files, and matrices from MATLAB's. See docs/command-line.md."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdisc.base.files import optional
from jaxdisc.base.limits import format_bytes
from jaxdisc.cli import process_file
from jaxdisc.cli.text import limited_bytes, read_text
from jaxdisc.inputs import cells, dates
from jaxdisc.inputs.table import Table

TEXT, EXCEL = (".csv", ".tsv", ".txt", ".dat"), (".xlsx", ".xlsm")
_MOST_BYTES = 2**25
# Compressed formats are held to this once unpacked.
_MOST_UNPACKED = 2**28
# The first cell of a last row that sums up the others.
_SUMMARY = r"(grand )?total:?|sum:?|mean:?|average:?"
Row = tuple[int, list[Any]]


def _split(text: str, delimiter: str) -> list[Row]:
    """The rows that are not empty, each with its line."""
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return _filled((reader.line_num, row) for row in reader)


def _filled(rows: Iterable[tuple[int, Sequence[Any]]]) -> list[Row]:
    tidy = (
        (line, [x.strip().strip("\u200b") if isinstance(x, str) else x for x in row]) for line, row in rows
    )
    return [
        (line, row)
        for line, row in tidy
        if any(x not in ("", None) for x in row) and not str(row[0]).startswith("#")
    ]


def _is_value(cell: Any) -> bool:
    return cells.is_number(cell) or any(np.isfinite(dates.moment(cell, first)) for first in (False, True))


def _text_rows(path: Path) -> tuple[list[Row], str]:
    """The rows, and the delimiter: the first that splits most rows alike, into cells that can be read."""
    text = read_text(path, _MOST_BYTES)
    if declared := re.match(r'"?sep=(.)"?\s*?\n', text):
        return _split("\n" + text[declared.end() :], declared[1]), declared[1]
    sample, scores = "\n".join(text.split("\n", 300)[:300]), {}
    for delimiter in "\t;|, ":
        rows = [row for _, row in _split(sample, delimiter) if any(map(_is_value, row))]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        # One column with decimal commas looks like two, but its header does not.
        headers = [row for _, row in _split(sample, delimiter) if not any(map(_is_value, row))]
        headed = not headers or any(len(row) >= width - 1 + (width == 2) for row in headers)
        scores[delimiter] = (count * (1 + (width > 1)) if headed else count / 2, delimiter != " ")
    delimiter = max(scores, key=scores.__getitem__)
    return _split(text, delimiter), delimiter


def _sheet_rows(path: Path) -> list[Row]:
    """The rows of the first sheet that holds numbers."""
    openpyxl, raw = optional("openpyxl", "Reading .xlsx"), io.BytesIO(limited_bytes(path, _MOST_BYTES))
    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(raw).infolist())
        with warnings.catch_warnings(action="ignore"):
            sheets = (
                openpyxl.load_workbook(raw, read_only=True, data_only=True).worksheets
                if size <= _MOST_UNPACKED
                else []
            )
            for sheet in sheets:
                sheet.reset_dimensions()
                rows = _filled(enumerate(sheet.iter_rows(values_only=True), 1))
                if sum(any(map(cells.is_number, row)) for _, row in rows[:100]) > 3:
                    return rows
    except (zipfile.BadZipFile, KeyError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not an Excel workbook, or is damaged ({error}): save it again as .xlsx or .csv."
        ) from error
    if size > _MOST_UNPACKED:
        raise ValueError(
            f"{path} unpacks to more than the limit of {format_bytes(_MOST_UNPACKED)}: save the data alone."
        )
    return []


def _used(row: list[Any]) -> int:
    return sum(x not in ("", None) for x in row)


def _body(path: Path, rows: list[Row]) -> tuple[list[Any] | None, list[Row]]:
    """The header, if any, and the rows of data, without a title above them or notes below."""
    width = Counter(_used(row) for _, row in rows[:300] if any(map(_is_value, row))).most_common(1)
    if not width:
        raise ValueError(f"{path} holds no numbers: it needs a column per variable, and a row per period.")
    alone = width[0][0] == 1

    def is_data(row: list[Any]) -> bool:
        values, words = sum(map(_is_value, row)), sum(not cells.is_missing(x) for x in row)
        return 2 * values >= words and values >= 1 and (alone or _used(row) > 1 or len(row) > 1)

    first = next(
        (k for k, (_, row) in enumerate(rows) if is_data(row) and _used(row) >= width[0][0]), len(rows)
    )
    # Rows that are not complete yet, such as the first of a growth rate, lie between the header and that one.
    while (
        first
        and (is_data(rows[first - 1][1]) or all(map(cells.is_missing, rows[first - 1][1])))
        and len(rows[first - 1][1]) == len(rows[first][1])
    ):
        first -= 1
    last = next(
        (
            k
            for k in reversed(range(len(rows)))
            if is_data(rows[k][1]) and not re.fullmatch(_SUMMARY, str(rows[k][1][0]).lower())
        ),
        -1,
    )
    header = rows[first - 1][1] if first and _used(rows[first - 1][1]) >= width[0][0] - 1 else None
    return header, [(line, row) for line, row in rows[first : last + 1] if row != header]


def read_table(path: Path) -> Table:
    """A spreadsheet's columns, as text or as the sheet holds them."""
    try:
        rows, delimiter = (_sheet_rows(path), None) if path.suffix.lower() in EXCEL else _text_rows(path)
    except csv.Error as error:
        raise ValueError(
            f"{path} cannot be split into cells ({error}): check its quotation marks."
        ) from error
    header, body = _body(path, rows)
    width, unit = max(len(row) for _, row in body), "line" if delimiter else "row"
    if header is not None and delimiter:
        # R leaves the column of row names without a heading.
        header = (
            ["", *header]
            if all(_used(row) == len(row) == len(header) + 1 for _, row in body) and len(header) > 1
            else header
        )
        for line, row in body:
            if _used(row[len(header) :]):
                raise ValueError(
                    f"{path} has {len(row)} cells in line {line}, but {len(header)} headings: check its delimiters."
                )
    columns = [np.array([row[k] if k < len(row) else None for _, row in body], object) for k in range(width)]
    kept = [k for k, column in enumerate(columns) if any(x not in ("", None) for x in column)]
    labels = header and [
        " ".join(str(header[k] if k < len(header) and header[k] is not None else "").split()) for k in kept
    ]
    # Where commas part the cells, points are decimal. With semicolons, a comma is, and a point may be either.
    pointed = not any(
        "," in x for column in columns for x in column if isinstance(x, str) and cells.is_number(x)
    )
    default = (
        False
        if delimiter == "," or (pointed and delimiter != ";")
        else True
        if delimiter == ";" and not pointed
        else None
    )
    comma = cells.has_decimal_comma([x for column in columns for x in column[:2000]], default)
    return Table(
        labels or None, [columns[k] for k in kept], (), [f"{unit} {line}" for line, _ in body], comma
    )


def read_matlab(path: Path) -> dict[str, Any] | Table:
    """A process's table from a file with its parameters, or the data from one with a single matrix."""
    from scipy.io import loadmat, whosmat

    raw = limited_bytes(path, _MOST_BYTES)
    try:
        large = (
            sum(8 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(io.BytesIO(raw))) > _MOST_UNPACKED
        )
        content = {} if large else loadmat(io.BytesIO(raw), simplify_cells=True)
    except Exception as error:  # SciPy raises many kinds for a file that it cannot read.
        raise ValueError(
            f"{path} is damaged, or is in MATLAB's format 7.3: save it with save(file, '-v7')."
        ) from error
    if large:
        raise ValueError(
            f"{path} unpacks to more than the limit of {format_bytes(_MOST_UNPACKED)}: save the VAR alone."
        )
    content = {
        key: x.toarray() if hasattr(x, "toarray") else x
        for key, x in content.items()
        if not key.startswith("__")
    }
    if len(content) == 1 and isinstance(only := next(iter(content.values())), dict):
        content = only
    elif (
        len(content) == 1
        and isinstance(only, np.ndarray)
        and only.ndim in (1, 2)
        and len(only) > only[0].size
    ):
        return Table(None, list(only.reshape(len(only), -1).T))
    table = process_file.spelled(content)
    if "coefs" in table and "cov" not in table and np.ndim(table.get("sigma", 0)) == 2:
        table["cov"] = table.pop("sigma")
    if not table.keys() & {"coefs", "rho"}:
        raise ValueError(
            f"{path} holds {', '.join(content) or 'nothing'}, but no VAR: save coefs and cov, or B and Psi."
        )
    if "cov" in table:
        cov, coefs = np.atleast_2d(table["cov"], table["coefs"])
        # MATLAB users put the lags last, or side by side.
        if coefs.ndim == 3 and coefs.shape[:2] == cov.shape:
            coefs = np.moveaxis(coefs, 2, 0)
        elif coefs.ndim == 2 and len(coefs) == len(cov) < coefs.shape[1] and not coefs.shape[1] % len(cov):
            coefs = coefs.reshape(len(cov), -1, len(cov)).swapaxes(0, 1)
        # A saved workspace holds other variables too. One that may be the constant must not be passed over.
        known = {"intercept", "mean", "mu", "c", "const", "constant", "names", *process_file.SETTINGS} - {"n"}
        table = {key: x for key, x in table.items() if key in known} | {"coefs": coefs, "cov": cov}
    return {
        key: [x.strip() if isinstance(x, str) else x for x in value.tolist()]
        if isinstance(value, np.ndarray)
        else value
        for key, value in table.items()
    }
