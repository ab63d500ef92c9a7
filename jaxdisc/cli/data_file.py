"""Read observations from CSV and Excel files. See docs/command-line.md."""

import csv
from bisect import bisect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from jaxdisc.cli import body, text_rows, workbook
from jaxdisc.cli.body import Row, used
from jaxdisc.cli.text import read_text
from jaxdisc.inputs import cells
from jaxdisc.inputs.table import Column, Places, Table, listed_runs

TEXT, EXCEL = (".csv", ".tsv", ".txt", ".dat"), (".xlsx", ".xlsm")
_MOST_BYTES = 2**27
_MOST_CELLS = 2**25


@contextmanager
def advising(advice: str) -> Iterator[None]:
    """End any refusal with this sentence."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error} {advice}".rstrip()) from error


def _has_decimal_comma(path: Path, columns: list[Sequence[Any]], delimiter: str | None) -> bool:
    """Where commas part the cells, points are decimal. With semicolons, a comma is, and a point may be either."""
    joined = ["\n".join(x if delimiter else [y for y in x if isinstance(y, str)]) for x in columns]
    with_commas = [[y for y in x.split("\n") if "," in y] for x in joined if "," in x]
    if not with_commas and delimiter != ";":
        return False
    pointed = not any(cells.is_number(y) for x in with_commas for y in x)
    default = None
    if delimiter == ";" and not pointed:
        default = True
    elif delimiter == "," or (pointed and delimiter != ";"):
        default = False
    count = max(20_000 // len(columns), 100)
    try:
        return cells.has_decimal_comma([y for x in (*columns, *with_commas) for y in x[:count]], default)
    except ValueError as error:
        raise ValueError(f"In {path}, {error}") from None


def _parsed(label: str | None, content: Sequence[Any], comma: bool) -> Column:
    """A column, as numbers if it holds nothing else."""
    listed = np.empty(len(content), object)
    listed[:] = content
    values, bad = cells.numbers(listed[:50], comma)
    if not bad.any():
        values, bad = cells.numbers(listed, comma)
    return Column(label, listed if bad.any() or np.isnan(values).all() else values, comma=comma)


def _table(
    path: Path, rows: list[Row], delimiter: str | None, has_header: bool | None
) -> tuple[Table, list[int]]:
    """The table in these rows, and which of their columns it has."""
    header, data = body.find(path, [x for x in rows if not body.is_comment(x[1])], has_header)
    taken, unit = {line for line, _ in data}, "line" if delimiter else "row"
    passed = [line for line, row in rows if line not in taken and row is not header]
    notes = [f"passed over {listed_runs(unit, passed)}"] * bool(passed)
    if len(data) * max(len(row) for _, row in data) > _MOST_CELLS:
        raise ValueError(f"{path} has more than the limit of {_MOST_CELLS:,} cells: save the data alone.")
    if header is not None and delimiter:
        # R leaves the column of row names without a heading.
        if len(header) > 1 and all(used(row) == len(row) == len(header) + 1 for _, row in data):
            header = ["", *header]
        for line, row in data:
            if used(row[len(header) :]):
                raise ValueError(
                    f"{path} has {len(row)} cells in line {line}, but {len(header)} headings: check its delimiters."
                )
    columns = {k: x for k, x in enumerate(zip_longest(*(row for _, row in data), fillvalue="")) if used(x)}
    labels = header and dict(enumerate(" ".join(cells.quote(x, 200).split()) for x in header))
    comma = _has_decimal_comma(path, list(columns.values()), delimiter)
    parsed = [_parsed(labels.get(k, "") if labels else None, x, comma) for k, x in columns.items()]
    return Table(parsed, (), Places(unit, [line for line, _ in data]), tuple(notes)), list(columns)


def _with_middle(table: Table, kept: list[int], middle: text_rows.Middle) -> Table | None:
    """The table of a long file from that of its ends, or `None` unless its middle continues them."""
    lines = table.where.numbers
    at = bisect(lines, middle.lines.start)
    others = [x for k, x in enumerate(middle.columns) if k not in kept]
    if not 0 < at < len(lines) or kept[-1] >= len(middle.columns) or any((x != "").any() for x in others):
        return None
    pairs = [(column, middle.columns[k]) for column, k in zip(table.columns, kept, strict=True)]
    if any(column.comma or column.cells.dtype != x.dtype for column, x in pairs):
        return None
    return table._replace(
        columns=[replace(own, cells=np.concatenate([own.cells[:at], x, own.cells[at:]])) for own, x in pairs],
        where=Places("line", [*lines[:at], *middle.lines, *lines[at:]]),
    )


def _from_workbook(path: Path, lines: range, has_header: bool | None, sheet: str | None) -> Table:
    rows, title, others = workbook.read_sheet(path, sheet)
    advice = ""
    if others and sheet is None:
        advice = f"The sheet {title!r} was read: --sheet chooses another, of {', '.join(map(repr, others))}."
    with advising(advice):
        table = _table(path, text_rows.stripped(x for x in rows if x[0] in lines), None, has_header)[0]
    notes = [f"sheet {title!r}"] * bool(others)
    return table._replace(notes=(*notes, *table.notes), advice=advice)


def read_table(
    path: Path, lines: range = range(1, 2**31), has_header: bool | None = None, sheet: str | None = None
) -> Table:
    """A spreadsheet's columns, from these of its lines. By default it is found out whether there is a header."""
    if path.suffix.lower() in EXCEL:
        return _from_workbook(path, lines, has_header, sheet)
    text = read_text(path, _MOST_BYTES).split("\n")
    if declared := text_rows.declared_delimiter(text[0]):
        text[0] = ""
    text = text[lines.start - 1 : lines.stop - 1]
    try:
        delimiter = declared or text_rows.find_delimiter(text)
        if not declared and delimiter == "," and (odd := text_rows.halved_number(text)):
            raise ValueError(
                f"{path} has {odd!r}, which could be two cells, or one with a decimal comma: start the file with the "
                "line sep=, for the first, or sep=; for the second."
            )
        if ends := text_rows.split_ends(text, delimiter, lines.start):
            with suppress(ValueError):
                if whole := _with_middle(*_table(path, ends[0], delimiter, has_header), ends[1]):
                    return whole
        return _table(path, text_rows.split(text, delimiter, lines.start), delimiter, has_header)[0]
    except csv.Error as error:
        raise ValueError(
            f"{path} cannot be split into cells ({error}): check its quotation marks."
        ) from error
