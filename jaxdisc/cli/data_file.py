"""Read observations from CSV and Excel files. See docs/command-line.md."""

import csv
import io
import re
import zipfile
from bisect import bisect
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdisc.base.files import optional
from jaxdisc.base.limits import format_bytes
from jaxdisc.cli.text import MOST_UNPACKED, limited_bytes, read_text
from jaxdisc.inputs import cells
from jaxdisc.inputs.table import Column, Places, Table, listed_runs

# --- Find the header and the data among the rows of a sheet, which may have a title above and notes below.


Row = tuple[int, list[Any]]
# The first cell of a last row that sums up the others.
_SUMMARY = r"(grand )?total:?|sum:?|mean:?|average:?"
# A number with a mark, such as "2 p" for provisional, or "<0.1".
_FLAGGED = r"[<>~*≤≥]? ?[-+−]?\d[\d.,]* ?[(\[]?[a-z*†‡]{0,4}[)\]]?"
_ERRORS = r"#(n/?[avd]|div/0!|value!|ref!|name\?|num!|null!|spill!|calc!|wert!|#{4,})"
# The label of a row that describes the columns, as in FRED-MD and FRED-QD.
_DESCRIBES = r"(units?|transform(ation)?|tcode|factors) ?:?"
_UNIT = (
    r"[%$€£¥‰]|per ?cent(age)?|pct|pp|bps?|index|ratio|dollars?|euros?|usd|eur|gbp|jpy|(thousand|[mb]illion)s?|"
    r"bn|mn|mio|mrd|persons|hours|points|yyyy[-/mdq]*"
)
# A cell in brackets, or one that starts with a unit, such as "% of GDP" or "Billions of dollars".
_UNITS = rf"\(.*\)|\[.*\]|(in |us ?)?({_UNIT})((?<!\w).*|[ ,.:/$].*)?"
_WHICH_LINES = "choose the lines to read with --lines, as in --lines 5-120"


def kind_of(cell: Any) -> str:
    """One of "missing", "number", "date", "flagged" and "word"."""
    if cells.is_missing(cell):
        return "missing"
    if cell == cells.UNSAVED or cells.is_number(cell):
        return "number"
    if cells.is_date(cell):
        return "date"
    text = str(cell).strip().lower()
    return "flagged" if re.fullmatch(_FLAGGED, text) or re.fullmatch(_ERRORS, text) else "word"


def is_value(cell: Any) -> bool:
    """Whether a cell is a number or a date."""
    return kind_of(cell) in ("number", "date")


def used(row: Sequence[Any]) -> int:
    """How many cells are not empty."""
    return len(row) - row.count("")


def is_comment(row: Sequence[Any]) -> bool:
    """Whether a row starts with "#", and not with a spreadsheet's mark of an error."""
    first = row[0] if isinstance(row[0], str) else ""
    return first.startswith("#") and not re.fullmatch(_ERRORS, first.strip().lower())


class _Pattern(NamedTuple):
    """The kind of value in each column that has one in the usual row of data, and how many cells that row uses."""

    kinds: dict[int, str]
    width: int

    @classmethod
    def of(cls, rows: list[Row]) -> "_Pattern | None":
        sample = [row for _, row in rows[:: max(len(rows) * len(rows[-1][1]) // 1500, 1)]]
        kinds = (enumerate(map(kind_of, row)) for row in sample)
        values = (tuple((k, kind) for k, kind in row if kind in ("number", "date")) for row in kinds)
        shapes = Counter(zip(values, map(used, sample), strict=True))
        usual = max(shapes, key=lambda shape: (shapes[shape] * len(shape[0]), -len(shape[0])))
        return cls(dict(usual[0]), usual[1]) if usual[0] else None

    def found(self, row: Sequence[Any]) -> list[str]:
        """For each column of values, the row's kind of cell there, with "value" for the right kind."""
        kinds = ((kind_of(row[k]) if k < len(row) else "missing", kind) for k, kind in self.kinds.items())
        return ["value" if own == kind else own for own, kind in kinds]

    def is_complete(self, row: Sequence[Any]) -> bool:
        return set(self.found(row)) == {"value"}

    def is_data(self, row: Sequence[Any]) -> bool:
        """Whether a row is an observation, however flawed. Passing over one of those would lose it without a word."""
        found = self.found(row)
        if found[0] == "value":
            return True
        if "word" not in found and "date" not in found:
            return used(row) > 1 or self.width == 1 or "missing" not in found or "value" in found
        return 2 * found.count("value") >= len(found) and used(row) >= self.width

    def is_header(self, row: Sequence[Any]) -> bool:
        """Whether a row is wide enough for a header, and does not start as the data do."""
        return used(row) >= max(self.width - 1, 1) and self.found(row)[0] != "value"


def _whole(cell: Any) -> int | None:
    return int(cell) if re.fullmatch(r"\d{1,9}", str(cell).strip(), re.ASCII) else None


def _may_be_header(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Whether a row of numbers could name the columns, by counting them or by years."""
    own, below = ([_whole(x) for x in row if x != ""] for row in (first, second))
    years = [x is not None and 1800 < x < 2200 for x in (*own, *below)]
    if own == list(range(len(own))) or (own[1:] and own == list(range(1, len(own) + 1)) and None in below):
        return True
    return len(set(own)) == len(own) > 1 and all(years[: len(own)]) and not all(years[len(own) :])


def _describes(row: Sequence[Any], pattern: _Pattern) -> bool:
    """Whether a row says that it describes the columns, or holds nothing but units."""
    label = next((str(x).lower() for x in row if kind_of(x) == "word"), "")
    if re.fullmatch(_DESCRIBES, label):
        is_dated = any(kind_of(x) == "date" for x in row)
        return not is_dated and (label.endswith(":") or not pattern.is_complete(row))
    texts = [x for x in row if not cells.is_missing(x)]
    return bool(texts) and all(kind_of(x) == "word" and re.fullmatch(_UNITS, str(x).lower()) for x in texts)


def _without_units(rows: list[Row], pattern: _Pattern) -> list[Row]:
    """The rows without those that describe the columns from right under their names."""
    kept = rows[:1]
    for k, (line, row) in enumerate(rows[1:], 1):
        above = kept[-1][1]
        if pattern.is_complete(above):
            return kept + rows[k:]
        names_all = used(above) + (above[0] == "") >= pattern.width and not str(above[0]).endswith(":")
        if not (names_all and pattern.is_header(above) and _describes(row, pattern)):
            kept.append((line, row))
    return kept


def _first_and_header(path: Path, rows: list[Row], pattern: _Pattern) -> tuple[int, list[Any] | None]:
    first = next(k for k, (_, row) in enumerate(rows) if pattern.is_complete(row))

    def is_named(k: int) -> bool:
        """Whether a row that would pass for data is the header: its first column has a word, or there is no other."""
        found, above = pattern.found(rows[k][1]), k > 0 and pattern.is_header(rows[k - 1][1])
        # Two rows that both start as the data do are data, whatever marks they have further on.
        if k and found[0] == pattern.found(rows[k - 1][1])[0] == "value" and used(rows[k - 1][1]) > 1:
            return False
        return not above and ("word" in found or set(found) - {"missing"} == {"flagged"})

    # Rows that are not complete yet, such as the first of a growth rate, lie between the header and that one.
    while first and pattern.is_data(rows[first - 1][1]) and not is_named(first - 1):
        first -= 1
    if first and used(header := rows[first - 1][1]) >= pattern.width - 1:
        return first, header
    if rows[first + 1 :] and _may_be_header(rows[first][1], rows[first + 1][1]):
        raise ValueError(
            f"{path} starts with {', '.join(map(cells.quote, rows[first][1][:4]))} in line {rows[first][0]}, which may "
            "be a header or an observation: pass --header or --no-header."
        )
    return first, None


def _require_one_table(path: Path, body: list[Row], pattern: _Pattern) -> None:
    """Refuse words in the middle that have a title's or a header's place. The reader names any other cell."""
    k = next(iter(pattern.kinds))
    for line, row in body:
        odd = len(row) <= k or row[k] == "" or (isinstance(row[k], str) and not row[k][-1].isdigit())
        if odd and pattern.width > 1 and "value" not in (found := pattern.found(row)) and "word" in found:
            raise ValueError(
                f"{path} has {next(cells.quote(x) for x in row if x != '')!r} in line {line}, between rows of data, so "
                f"it may hold several tables: remove the line, or {_WHICH_LINES}."
            )


def find_body(path: Path, rows: list[Row], has_header: bool | None) -> tuple[list[Any] | None, list[Row]]:
    """The header, if any, and the rows of data. If the user has said whether there is one, nothing precedes it."""
    if (pattern := _Pattern.of(rows[bool(has_header) :]) if rows[bool(has_header) :] else None) is None:
        raise ValueError(f"{path} holds no numbers: it needs a column per variable, and a row per period.")
    if has_header is not False:
        rows = _without_units(rows, pattern)
    if has_header is None:
        first, header = _first_and_header(path, rows, pattern)
    else:
        first, header = int(has_header), rows[0][1] if has_header else None
        # Under a header that the user vouches for, a row of words is no other header.
        while (
            has_header
            and rows[first + 1 :]
            and not pattern.is_data(rows[first][1])
            and not any(map(is_value, rows[first][1]))
        ):
            first += 1
    last = len(rows)
    while last > first + 1 and (
        not pattern.is_data(rows[last - 1][1])
        or re.fullmatch(_SUMMARY, str(rows[last - 1][1][0]).strip().lower())
    ):
        last -= 1
    # A printed table repeats its header on each page.
    body = [(line, row) for line, row in rows[first:last] if row != header] or rows[first:last]
    _require_one_table(path, body, pattern)
    return header, body


# --- The rows of a text file of data.


# The delimiter is read off this many lines, or characters if the lines are long.
_SAMPLE_LINES, _SAMPLE_SIZE = 300, 20_000
# Of a long file, this many lines at each end are looked at cell by cell.
_ENDS = 500


def stripped(rows: Iterable[Row]) -> list[Row]:
    """The rows that are not empty, without spaces around their cells."""
    tidy = ((line, [x.strip() if isinstance(x, str) else x for x in row]) for line, row in rows)
    return [(line, row) for line, row in tidy if used(row)]


def split(lines: list[str], delimiter: str, first: int = 1) -> list[Row]:
    """The rows that are not empty, each with the number of its line."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    text = "\n".join(lines).replace("\u200b", "")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(first - 1 + reader.line_num, row) for row in reader if any(row)]
    padded = not text.isascii() or any(x in text for x in {" ", "\t", '"'} - {delimiter})
    return stripped(rows) if padded else rows


def declared_delimiter(line: str) -> str | None:
    """The delimiter that a first line such as "sep=;" names."""
    return found[1] if (found := re.fullmatch(r'"?sep=([^"])"?\s*?', line)) else None


def find_delimiter(lines: list[str]) -> str:
    """The first that splits most rows alike, into cells that can be read."""
    sample, scores = lines[:_SAMPLE_LINES], {}
    sample = sample[: max(_SAMPLE_SIZE // (max(map(len, sample), default=0) + 1), 30)]
    for delimiter in "\t;|, ":
        rows = [(row, any(map(is_value, row))) for _, row in split(sample, delimiter) if not is_comment(row)]
        widths = Counter(len(row) for row, has_value in rows if has_value)
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        # One column with decimal commas looks like two, but its header does not.
        headers = [row for row, has_value in rows if not has_value]
        headed = not headers or any(len(row) >= width - 1 + (width == 2) for row in headers)
        scores[delimiter] = (count * (1 + (width > 1)) if headed else count / 2, delimiter != " ")
    return max(scores, key=scores.__getitem__)


def halved_number(lines: list[str]) -> str | None:
    """A line such as "-0,5" or "3,07", if every line of numbers could be one number with a decimal comma."""
    numbers = [x.strip() for x in lines[:_SAMPLE_LINES] if re.fullmatch(r"[-+\d\s.,eE]+", x)]
    if all(re.fullmatch(r"-?\d+(,\d+)?", x) for x in numbers):
        return next((x for x in numbers if re.search(r"^-0,|,0\d", x)), None)
    return None


class Middle(NamedTuple):
    """The numbers of the lines in the middle of a long file, and their columns."""

    lines: range
    columns: list[np.ndarray]


def split_ends(lines: list[str], delimiter: str, first: int) -> tuple[list[Row], Middle] | None:
    """The rows at both ends of a long file and its middle, if that is regular enough for NumPy's parser.

    That is ten times quicker. It takes plain numbers, and any text in columns that start with text.
    """
    head, middle, tail = lines[:_ENDS], lines[_ENDS:-_ENDS], lines[-_ENDS:]
    if not middle or "".join(head).count('"') % 2 or not (rows := split(middle[:1], delimiter)):
        return None
    kinds = [float if re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", x) else object for x in rows[0][1]]
    options: dict = {"delimiter": None if delimiter == " " else delimiter, "comments": None, "quotechar": '"'}
    try:
        table = np.loadtxt(middle, [(str(k), x) for k, x in enumerate(kinds)], ndmin=1, **options)
    except (TypeError, ValueError):
        return None
    columns = [
        table[str(k)] if x is float else np.frompyfunc(str.strip, 1, 1)(table[str(k)])
        for k, x in enumerate(kinds)
    ]
    if len(table) != len(middle) or float not in kinds or any(x.startswith("#") for x in middle):
        return None
    own = range(first + _ENDS, first + _ENDS + len(middle))
    return split(head, delimiter, first) + split(tail, delimiter, own.stop), Middle(own, columns)


# --- The rows of an Excel workbook.


_MOST_WORKBOOK_BYTES, _MOST_WORKBOOK_CELLS = 2**25, 2**25
# Cells that have only a format, and rows that then have nothing. openpyxl would pad the sheet out to each of them.
_EMPTY_CELL = re.compile(rb'<(\w*:?c) (?=[^<>]*\br=")[^<>]*?(?:/>|></\1>)')
_EMPTY_ROW = re.compile(rb'<(\w*:?row) (?=[^<>]*\br=")[^<>]*?(?:/>|></\1>)')
# A formula without a result, which openpyxl would give as an empty cell. A result of empty text is marked "str".
_UNSAVED = re.compile(
    rb'<c (?![^<>]*t="str")(r="\w+")[^<>]*><f\b[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


class _TooLarge(Exception):
    pass


def _tidied(raw: bytes) -> io.BytesIO:
    """The workbook without empty cells, and with a mark for each formula that has no result."""
    source, tidy = zipfile.ZipFile(io.BytesIO(raw)), io.BytesIO()
    if sum(entry.file_size for entry in source.infolist()) > MOST_UNPACKED:
        raise _TooLarge
    with zipfile.ZipFile(tidy, "w") as target:
        for name in dict.fromkeys(source.namelist()):
            content = source.read(name)
            if "worksheets/" in name:
                content = _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", content))
                content = _UNSAVED.sub(rb'<c \1 t="str"><v>%b</v></c>' % cells.UNSAVED.encode(), content)
            target.writestr(name, content)
    return tidy


def _rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    sheet.reset_dimensions()
    count = 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if (count := count + len(row) + 1) > _MOST_WORKBOOK_CELLS:
            raise _TooLarge
        if row:
            yield line, ["" if x is None else x for x in row]


def _candidates(sheets: list[Any], name: str | None) -> list[Any]:
    """The sheet with this name, in any case, or without a name all that are visible."""
    if name is None:
        return [x for x in sheets if x.sheet_state == "visible"]
    exact = [x for x in sheets if x.title == name]
    return exact or [x for x in sheets if x.title.strip().casefold() == name.strip().casefold()]


def _has_numbers(rows: list[tuple[int, list[Any]]]) -> bool:
    return sum(any(cells.is_number(x) or x == cells.UNSAVED for x in row) for _, row in rows[:300]) > 3


def read_sheet(path: Path, name: str | None = None) -> tuple[list[tuple[int, list[Any]]], str, list[str]]:
    """A sheet's numbered rows, its name, and the others' names. By default it is the first visible one with numbers."""
    openpyxl, raw = optional("openpyxl", "Reading .xlsx"), limited_bytes(path, _MOST_WORKBOOK_BYTES)
    try:
        sheets = openpyxl.load_workbook(_tidied(raw), read_only=True, data_only=True).worksheets
        for sheet in _candidates(sheets, name):
            rows = list(_rows(sheet))
            if name is not None or _has_numbers(rows):
                return rows, sheet.title, [x.title for x in sheets if x is not sheet]
    except _TooLarge:
        raise ValueError(
            f"{path} unpacks to more than the limit of {format_bytes(MOST_UNPACKED)} or {_MOST_WORKBOOK_CELLS:,} "
            "cells: save the data alone."
        ) from None
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each raise kinds of their own.
        raise ValueError(
            f"{path} is not an Excel workbook, or is damaged ({error!r:.80}): save it again as .xlsx or .csv."
        ) from error
    choice = f"one of {', '.join(repr(x.title) for x in sheets)} with --sheet"
    if name is not None:
        raise ValueError(f"{path} has no sheet {name!r}: choose {choice}.")
    raise ValueError(
        f"{path} has no visible sheet with numbers: it needs a column per variable, and a row per period."
        + f" To read a sheet all the same, choose {choice}." * (len(sheets) > 1)
    )


# --- Read observations from CSV and Excel files. See docs/command-line.md.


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
    header, data = find_body(path, [x for x in rows if not is_comment(x[1])], has_header)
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


def _with_middle(table: Table, kept: list[int], middle: Middle) -> Table | None:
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
    rows, title, others = read_sheet(path, sheet)
    advice = ""
    if others and sheet is None:
        advice = f"The sheet {title!r} was read: --sheet chooses another, of {', '.join(map(repr, others))}."
    with advising(advice):
        table = _table(path, stripped(x for x in rows if x[0] in lines), None, has_header)[0]
    notes = [f"sheet {title!r}"] * bool(others)
    return table._replace(notes=(*notes, *table.notes), advice=advice)


def read_table(
    path: Path, lines: range = range(1, 2**31), has_header: bool | None = None, sheet: str | None = None
) -> Table:
    """A spreadsheet's columns, from these of its lines. By default it is found out whether there is a header."""
    if path.suffix.lower() in EXCEL:
        return _from_workbook(path, lines, has_header, sheet)
    text = read_text(path, _MOST_BYTES).split("\n")
    if declared := declared_delimiter(text[0]):
        text[0] = ""
    text = text[lines.start - 1 : lines.stop - 1]
    try:
        delimiter = declared or find_delimiter(text)
        if not declared and delimiter == "," and (odd := halved_number(text)):
            raise ValueError(
                f"{path} has {odd!r}, which could be two cells, or one with a decimal comma: start the file with the "
                "line sep=, for the first, or sep=; for the second."
            )
        if ends := split_ends(text, delimiter, lines.start):
            with suppress(ValueError):
                if whole := _with_middle(*_table(path, ends[0], delimiter, has_header), ends[1]):
                    return whole
        return _table(path, split(text, delimiter, lines.start), delimiter, has_header)[0]
    except csv.Error as error:
        raise ValueError(
            f"{path} cannot be split into cells ({error}): check its quotation marks."
        ) from error
