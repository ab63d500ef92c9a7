"""Read observations from CSV and Excel files, as they are downloaded. docs/command-line.md has the rules for users.

Such a file may have a title above its header, a row of units below it, and notes or totals after the data. We find
the usual row of data by the kinds of its cells, and judge the other rows against it. A row that may be an observation
is kept however flawed it is, so that `inputs/series.py` can name the cell, and the lines passed over are reported.

Start with `read_table`, at the end. A text file or a workbook first becomes a list of numbered rows, in the second or
third section. The first section finds the header and the data among those rows, and the last makes them a `Table`.
"""

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdisc.base.files import optional
from jaxdisc.base.limits import format_bytes
from jaxdisc.cli.text import MOST_UNPACKED, limited_bytes, read_text
from jaxdisc.inputs import cells
from jaxdisc.inputs.table import Column, Places, Table, listed_runs

TEXT = (".csv", ".tsv", ".txt", ".dat")
EXCEL = (".xlsx", ".xlsm")
ALL_LINES = range(1, 2**31)

# The number of a line in the file, and its cells.
Row = tuple[int, list[object]]
# The column and kind of each value in a row, and how many cells the row uses.
_Shape = tuple[tuple[tuple[int, str], ...], int]


# --- Finding the header and the data among the rows ---


# The first cell of a last row that sums up the others.
_SUMMARY = r"(grand )?total:?|sum:?|mean:?|average:?"
# A number with a mark, such as "2 p" for provisional, or "<0.1".
_FLAGGED = r"[<>~*≤≥]? ?[-+−]?\d[\d.,]* ?[(\[]?[a-z*†‡]{0,4}[)\]]?"
# What a spreadsheet shows for an error.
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


def _kind_of(cell: object) -> str:
    """One of "missing", "number", "date", "flagged" (a number with a mark, or a spreadsheet's error) and "word"."""
    if cells.is_missing(cell):
        return "missing"
    if cells.has_number(cell):
        return "number"
    if cells.is_date(cell):
        return "date"
    text = str(cell).strip().lower()
    return "flagged" if re.fullmatch(_FLAGGED, text) or re.fullmatch(_ERRORS, text) else "word"


def _is_value(cell: object) -> bool:
    """Whether a cell is a number or a date."""
    return _kind_of(cell) in ("number", "date")


def _used(row: Sequence[object]) -> int:
    """How many cells are not empty."""
    return len(row) - row.count("")


def _is_comment(row: Sequence[object]) -> bool:
    """Whether a row starts with "#", and not with a spreadsheet's mark of an error."""
    first = row[0] if isinstance(row[0], str) else ""
    return first.startswith("#") and not re.fullmatch(_ERRORS, first.strip().lower())


class _Pattern(NamedTuple):
    """What the usual row of data looks like.

    Attributes:
        kinds: For each column in which that row has a value, whether it is a "number" or a "date".
        width: How many cells that row uses.
    """

    kinds: dict[int, str]
    width: int

    @classmethod
    def of(cls, rows: list[Row]) -> "_Pattern | None":
        """The pattern that accounts for the most values in a sample of about 1,500 cells, if there are any values."""
        _, last_row = rows[-1]
        stride = max(len(rows) * len(last_row) // 1500, 1)
        counts: Counter[_Shape] = Counter()
        for _, row in rows[::stride]:
            kinds = enumerate(map(_kind_of, row))
            values = tuple((k, kind) for k, kind in kinds if kind in ("number", "date"))
            counts[values, _used(row)] += 1

        def score(shape: _Shape) -> tuple[int, int]:
            # In a tie, the shape with fewer values in a row, and so with more rows, wins.
            values, _ = shape
            return counts[shape] * len(values), -len(values)

        values, width = max(counts, key=score)
        return cls(dict(values), width) if values else None

    def found(self, row: Sequence[object]) -> list[str]:
        """For each column of values, the row's kind of cell there, with "value" for the right kind."""
        found = []
        for k, expected in self.kinds.items():
            kind = _kind_of(row[k]) if k < len(row) else "missing"
            found.append("value" if kind == expected else kind)
        return found

    def is_complete(self, row: Sequence[object]) -> bool:
        """Whether a row has the right kind of value in every column of values."""
        return set(self.found(row)) == {"value"}

    def is_data(self, row: Sequence[object]) -> bool:
        """Whether a row is an observation, however flawed. Passing over one of those would lose it without a word."""
        found = self.found(row)
        if found[0] == "value":
            return True
        if "word" not in found and "date" not in found:
            # A lone cell in a wider table is a note, if it is no value and leaves a column of values empty.
            is_lone_cell = _used(row) <= 1 and self.width != 1
            is_note = is_lone_cell and "missing" in found and "value" not in found
            return not is_note
        has_half_its_values = 2 * found.count("value") >= len(found)
        return has_half_its_values and _used(row) >= self.width

    def is_header(self, row: Sequence[object]) -> bool:
        """Whether a row is wide enough for a header, and does not start as the data do."""
        return _used(row) >= max(self.width - 1, 1) and self.found(row)[0] != "value"


def _whole_numbers(row: Sequence[object]) -> list[int | None]:
    """For each cell that is not empty, the whole number that it holds, or `None`."""
    filled = [x for x in row if x != ""]
    return [int(str(x)) if re.fullmatch(r"\d{1,9}", str(x).strip(), re.ASCII) else None for x in filled]


def _are_years(numbers: list[int | None]) -> bool:
    return all(x is not None and 1800 < x < 2200 for x in numbers)


def _may_be_header(first: Sequence[object], second: Sequence[object]) -> bool:
    """Whether a row of numbers could name the columns, by counting them or by years. `second` is the row below it."""
    own = _whole_numbers(first)
    below = _whole_numbers(second)
    counts_from_zero = own == list(range(len(own)))
    counts_from_one = len(own) > 1 and own == list(range(1, len(own) + 1))
    if counts_from_zero or (counts_from_one and None in below):
        return True
    are_distinct = len(own) > 1 and len(set(own)) == len(own)
    return are_distinct and _are_years(own) and not _are_years(below)


def _heads_years(first: Sequence[object], second: Sequence[object]) -> bool:
    """Whether a row has words and then evenly spaced years, as in Country,2001,2002,2003, unlike the row below it."""
    years = _whole_numbers([x for x in first if _kind_of(x) != "word"])
    if _kind_of(first[0]) != "word" or len(years) < 3 or not _are_years(years):
        return False
    steps = set(np.diff(np.array(years)))
    below = _whole_numbers([x for x in second if _is_value(x)])
    return len(steps) == 1 and 0 not in steps and not (below and _are_years(below))


def _describes(row: Sequence[object], pattern: _Pattern) -> bool:
    """Whether a row says that it describes the columns, or holds nothing but units."""
    label = next((str(x).lower() for x in row if _kind_of(x) == "word"), "")
    if re.fullmatch(_DESCRIBES, label):
        is_dated = any(_kind_of(x) == "date" for x in row)
        return not is_dated and (label.endswith(":") or not pattern.is_complete(row))
    texts = [x for x in row if not cells.is_missing(x)]
    return bool(texts) and all(_kind_of(x) == "word" and re.fullmatch(_UNITS, str(x).lower()) for x in texts)


def _without_units(rows: list[Row], pattern: _Pattern) -> list[Row]:
    """The rows without those that describe the columns from right under their names."""
    kept = rows[:1]
    for k, (line, row) in enumerate(rows[1:], 1):
        _, above = kept[-1]
        if pattern.is_complete(above):
            return kept + rows[k:]
        # The first column, of dates or of row names, may have no heading.
        n_headings = _used(above) + (1 if above[0] == "" else 0)
        names_all = n_headings >= pattern.width and not str(above[0]).endswith(":")
        is_under_names = names_all and pattern.is_header(above)
        if not (is_under_names and _describes(row, pattern)):
            kept.append((line, row))
    return kept


def _first_and_header(path: Path, numbered: list[Row], pattern: _Pattern) -> tuple[int, list[object] | None]:
    """The position of the first row of data, and the header above it if there is one."""
    rows = [row for _, row in numbered]
    first = next(k for k, row in enumerate(rows) if pattern.is_complete(row))
    is_under_header = any(map(pattern.is_header, rows[:first]))
    if not is_under_header and first + 1 < len(rows) and _heads_years(rows[first], rows[first + 1]):
        return first + 1, rows[first]

    def holds_names(k: int) -> bool:
        """Whether a row that would pass for data is the header: it has words or only marks, and none is above it."""
        found = pattern.found(rows[k])
        if k > 0 and pattern.is_header(rows[k - 1]):
            return False
        # Two rows that both start as the data do are data, whatever marks they have further on. A lone value may be a
        # title, but not if it stands under a header, as the date of a holiday does.
        both_start_as_data = k > 0 and found[0] == "value" and pattern.found(rows[k - 1])[0] == "value"
        if both_start_as_data and (_used(rows[k - 1]) > 1 or any(map(pattern.is_header, rows[:k]))):
            return False
        return "word" in found or set(found) - {"missing"} == {"flagged"}

    # Rows that are not complete yet, such as the first of a growth rate, lie between the header and that one.
    while first > 0 and pattern.is_data(rows[first - 1]) and not holds_names(first - 1):
        first -= 1
    if first > 0 and _used(rows[first - 1]) >= pattern.width - 1:
        return first, rows[first - 1]
    if first + 1 < len(rows) and _may_be_header(rows[first], rows[first + 1]):
        line, row = numbered[first]
        raise ValueError(
            f"{path} starts with {', '.join(map(cells.quote, row[:4]))} in line {line}, which may "
            "be a header or an observation: pass --header or --no-header."
        )
    return first, None


def _first_under_header(rows: list[Row], pattern: _Pattern) -> int:
    """The position of the first row of data under a header that the user vouches for. Rows of words are passed over."""
    first = 1
    while first + 1 < len(rows):
        _, row = rows[first]
        if pattern.is_data(row) or any(map(_is_value, row)):
            break
        first += 1
    return first


def _end_of_data(rows: list[Row], first: int, pattern: _Pattern) -> int:
    """The position after the last row of data, where any notes and totals begin."""
    end = len(rows)
    while end > first + 1:
        _, row = rows[end - 1]
        is_summary = re.fullmatch(_SUMMARY, str(row[0]).strip().lower())
        if pattern.is_data(row) and not is_summary:
            break
        end -= 1
    return end


def _require_one_table(path: Path, body: list[Row], pattern: _Pattern) -> None:
    """Refuse words in the middle that have a title's or a header's place. The reader names any other cell."""
    if pattern.width <= 1:
        return
    k = next(iter(pattern.kinds))
    for line, row in body:
        # A glance at the first column of values spares most rows the full test.
        cell = row[k] if k < len(row) else ""
        is_odd = cell == "" or (isinstance(cell, str) and not cell[-1].isdigit())
        if not is_odd:
            continue
        found = pattern.found(row)
        if "value" not in found and "word" in found:
            start = next(cells.quote(x) for x in row if x != "")
            raise ValueError(
                f"{path} has {start!r} in line {line}, between rows of data, so "
                f"it may hold several tables: remove the line, or {_WHICH_LINES}."
            )


def _find_body(path: Path, rows: list[Row], has_header: bool | None) -> tuple[list[object] | None, list[Row]]:
    """The header, if any, and the rows of data. If the user has said whether there is one, nothing precedes it."""
    candidates = rows[1:] if has_header else rows
    pattern = _Pattern.of(candidates) if candidates else None
    if pattern is None:
        raise ValueError(f"{path} holds no numbers: it needs a column per variable, and a row per period.")
    if has_header is None:
        rows = _without_units(rows, pattern)
        first, header = _first_and_header(path, rows, pattern)
    elif has_header:
        rows = _without_units(rows, pattern)
        _, header = rows[0]
        first = _first_under_header(rows, pattern)
    else:
        header = None
        first = 0
    end = _end_of_data(rows, first, pattern)
    # A printed table repeats its header on each page.
    body = [(line, row) for line, row in rows[first:end] if row != header] or rows[first:end]
    _require_one_table(path, body, pattern)
    return header, body


# --- The rows of a text file ---


# The delimiter is read off this many lines, or characters if the lines are long.
_SAMPLE_LINES = 300
_SAMPLE_SIZE = 20_000


def _stripped(rows: Iterable[Row]) -> list[Row]:
    """The rows that are not empty, without spaces around their cells."""
    kept = []
    for line, row in rows:
        tidy = [x.strip() if isinstance(x, str) else x for x in row]
        if _used(tidy):
            kept.append((line, tidy))
    return kept


def _split(lines: list[str], delimiter: str, first: int = 1) -> list[Row]:
    """Split lines into the rows that are not empty, and number them from `first`."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    text = "\n".join(lines).replace("\u200b", "")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = [(first - 1 + reader.line_num, list(row)) for row in reader if any(row)]
    # Stripping every cell is needed only if the text has something that could pad one.
    padding = {" ", "\t", '"'} - {delimiter}
    may_be_padded = not text.isascii() or any(x in text for x in padding)
    return _stripped(rows) if may_be_padded else rows


def _declared_delimiter(line: str) -> str | None:
    """The delimiter that a first line such as "sep=;" names."""
    found = re.fullmatch(r'"?sep=([^"])"?\s*?', line)
    return found[1] if found else None


def _delimiter_score(sample: list[str], delimiter: str) -> float:
    """How many rows of values a delimiter splits to the same width.

    They count double if they have several cells, and half if no row of words is wide enough to be their header.
    """
    widths: Counter[int] = Counter()
    header_widths = []
    for _, row in _split(sample, delimiter):
        if _is_comment(row):
            continue
        if any(map(_is_value, row)):
            widths[len(row)] += 1
        else:
            header_widths.append(len(row))
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    # A header may be one cell short, except over two columns: one column with decimal commas looks like two, but its
    # header does not.
    least_width = 2 if width == 2 else width - 1
    if header_widths and max(header_widths) < least_width:
        return count / 2
    return 2 * count if width > 1 else count


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter that splits the most rows alike, into cells that can be read. In a tie, the first that is tried."""
    sample = lines[:_SAMPLE_LINES]
    longest = max(map(len, sample), default=0)
    sample = sample[: max(_SAMPLE_SIZE // (longest + 1), 30)]
    return max("\t;|, ", key=lambda delimiter: _delimiter_score(sample, delimiter))


def _halved_number(lines: list[str]) -> str | None:
    """A line such as "-0,5" or "3,07", if every line of numbers could be one number with a decimal comma."""
    numbers = [x.strip() for x in lines[:_SAMPLE_LINES] if re.fullmatch(r"[-+\d\s.,eE]+", x)]
    if all(re.fullmatch(r"-?\d+(,\d+)?", x) for x in numbers):
        return next((x for x in numbers if re.search(r"^-0,|,0\d", x)), None)
    return None


# --- The rows of an Excel workbook ---


_MOST_WORKBOOK_BYTES = 2**25
_MOST_WORKBOOK_CELLS = 2**25
# Cells that have only a format, and rows that then have nothing. openpyxl would pad the sheet out to each of them.
_EMPTY_CELL = re.compile(rb'<(\w*:?c) (?=[^<>]*\br=")[^<>]*?(?:/>|></\1>)')
_EMPTY_ROW = re.compile(rb'<(\w*:?row) (?=[^<>]*\br=")[^<>]*?(?:/>|></\1>)')
# A formula without a result, which openpyxl would give as an empty cell. A result of empty text is marked "str".
_UNSAVED = re.compile(
    rb'<c (?![^<>]*t="str")(r="\w+")[^<>]*><f\b[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


class _TooLarge(Exception):
    """A workbook unpacks to too many bytes or cells."""


def _tidied(raw: bytes) -> io.BytesIO:
    """The workbook without empty cells, and with a mark for each formula that has no result."""
    source = zipfile.ZipFile(io.BytesIO(raw))
    if sum(entry.file_size for entry in source.infolist()) > MOST_UNPACKED:
        raise _TooLarge
    marked = rb'<c \1 t="str"><v>%b</v></c>' % cells.UNSAVED.encode()
    tidy = io.BytesIO()
    with zipfile.ZipFile(tidy, "w") as target:
        for name in dict.fromkeys(source.namelist()):
            content = source.read(name)
            if "worksheets/" in name:
                content = _EMPTY_CELL.sub(b"", content)
                content = _EMPTY_ROW.sub(b"", content)
                content = _UNSAVED.sub(marked, content)
            target.writestr(name, content)
    return tidy


def _rows(sheet: Any) -> Iterator[Row]:
    """A sheet's numbered rows, with empty text for an empty cell."""
    # The size that a sheet declares may be wrong.
    sheet.reset_dimensions()
    count = 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        # An empty row counts too, so that the limit also bounds the number of rows.
        count += len(row) + 1
        if count > _MOST_WORKBOOK_CELLS:
            raise _TooLarge
        if row:
            yield line, ["" if x is None else x for x in row]


def _candidates(sheets: list[Any], name: str | None) -> list[Any]:
    """The sheet with this name, in any case, or without a name all that are visible."""
    if name is None:
        return [x for x in sheets if x.sheet_state == "visible"]
    exact = [x for x in sheets if x.title == name]
    return exact or [x for x in sheets if x.title.strip().casefold() == name.strip().casefold()]


def _has_numbers(rows: list[Row]) -> bool:
    """Whether over three of a sheet's first rows hold a number, which tells a sheet of data from one of notes."""
    return sum(any(map(cells.has_number, row)) for _, row in rows[:300]) > 3


def _read_sheet(path: Path, name: str | None = None) -> tuple[list[Row], str, list[str]]:
    """A sheet's numbered rows, its name, and the others' names. By default it is the first visible one with numbers."""
    openpyxl = optional("openpyxl", "Reading .xlsx")
    raw = limited_bytes(path, _MOST_WORKBOOK_BYTES)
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
    message = (
        f"{path} has no visible sheet with numbers: it needs a column per variable, and a row per period."
    )
    if len(sheets) > 1:
        message += f" To read a sheet all the same, choose {choice}."
    raise ValueError(message)


# --- From rows to a table ---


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
    """Whether the numbers in these columns have a decimal comma. A workbook has no `delimiter`.

    The cells decide if they can. Otherwise, where commas part the cells, points are decimal. With semicolons, a comma
    is decimal, and a point may be either.
    """
    with_commas = []
    for column in columns:
        texts = column if delimiter else [x for x in column if isinstance(x, str)]
        joined = "\n".join(texts)
        if "," in joined:
            with_commas.append([x for x in joined.split("\n") if "," in x])
    if not with_commas and delimiter != ";":
        return False

    commas_in_numbers = any(map(cells.is_number, chain.from_iterable(with_commas)))
    default = None
    if delimiter == ";":
        if commas_in_numbers:
            default = True
    elif delimiter == "," or not commas_in_numbers:
        default = False

    per_column = max(20_000 // len(columns), 100)
    sample: list[object] = []
    for column in (*columns, *with_commas):
        sample += column[:per_column]
    try:
        return cells.has_decimal_comma(sample, default)
    except ValueError as error:
        raise ValueError(f"In {path}, {error}") from None


def _parsed(label: str | None, content: Sequence[object], comma: bool) -> Column:
    """A column, as numbers if it holds nothing else."""
    listed = np.empty(len(content), object)
    listed[:] = content
    # A column of text usually shows itself in its first cells, and then the rest need not be tried.
    values, bad = cells.numbers(listed[:50], comma)
    if not bad.any():
        values, bad = cells.numbers(listed, comma)
    is_numeric = not bad.any() and not np.isnan(values).all()
    return Column(label, values if is_numeric else listed, comma=comma)


def _checked_header(path: Path, header: list[object], data: list[Row]) -> list[object]:
    """The header of a text file, which must have a heading for every cell that the data use."""
    # R leaves the column of row names without a heading.
    if len(header) > 1 and all(_used(row) == len(row) == len(header) + 1 for _, row in data):
        header = ["", *header]
    for line, row in data:
        if _used(row[len(header) :]):
            raise ValueError(
                f"{path} has {len(row)} cells in line {line}, but {len(header)} headings: check its delimiters."
            )
    return header


def _table(path: Path, rows: list[Row], delimiter: str | None, has_header: bool | None) -> Table:
    """The table in these rows. Empty columns are left out."""
    uncommented = [(line, row) for line, row in rows if not _is_comment(row)]
    header, data = _find_body(path, uncommented, has_header)
    unit = "line" if delimiter else "row"
    taken = {line for line, _ in data}
    passed = [line for line, row in rows if line not in taken and row is not header]
    notes = (f"passed over {listed_runs(unit, passed)}",) if passed else ()
    width = max(len(row) for _, row in data)
    if len(data) * width > _MOST_CELLS:
        raise ValueError(f"{path} has more than the limit of {_MOST_CELLS:,} cells: save the data alone.")
    if header is not None and delimiter:
        header = _checked_header(path, header, data)

    transposed = zip_longest(*(row for _, row in data), fillvalue="")
    contents = {k: content for k, content in enumerate(transposed) if _used(content)}
    labels = {k: " ".join(cells.quote(x, 200).split()) for k, x in enumerate(header or ())}
    comma = _has_decimal_comma(path, list(contents.values()), delimiter)
    columns = []
    for k, content in contents.items():
        label = labels.get(k, "") if header else None
        columns.append(_parsed(label, content, comma))
    where = Places(unit, [line for line, _ in data])
    return Table(columns, where=where, notes=notes)


def _from_workbook(path: Path, lines: range, has_header: bool | None, sheet: str | None) -> Table:
    """The table in a sheet. If there are other sheets, its notes and any error say which one was read."""
    rows, title, others = _read_sheet(path, sheet)
    advice = ""
    if others and sheet is None:
        advice = f"The sheet {title!r} was read: --sheet chooses another, of {', '.join(map(repr, others))}."
    rows = _stripped((line, row) for line, row in rows if line in lines)
    with advising(advice):
        table = _table(path, rows, None, has_header)
    notes = (f"sheet {title!r}", *table.notes) if others else table.notes
    return table._replace(notes=notes, advice=advice)


def _from_text(path: Path, lines: range, has_header: bool | None) -> Table:
    """The table in a text file."""
    text = read_text(path, _MOST_BYTES).split("\n")
    declared = _declared_delimiter(text[0])
    if declared:
        # The line is blanked and not removed, so that the others keep their numbers.
        text[0] = ""
    text = text[lines.start - 1 : lines.stop - 1]
    try:
        delimiter = declared or _find_delimiter(text)
        if not declared and delimiter == ",":
            doubtful = _halved_number(text)
            if doubtful:
                raise ValueError(
                    f"{path} has {doubtful!r}, which could be two cells, or one with a decimal comma: start the file "
                    "with the line sep=, for the first, or sep=; for the second."
                )
        return _table(path, _split(text, delimiter, lines.start), delimiter, has_header)
    except csv.Error as error:
        raise ValueError(
            f"{path} cannot be split into cells ({error}): check its quotation marks."
        ) from error


def read_table(
    path: Path, lines: range = ALL_LINES, has_header: bool | None = None, sheet: str | None = None
) -> Table:
    """The columns of a text file or a workbook.

    Args:
        path: The file. Its ending says whether it is a workbook.
        lines: The lines to read, counted from one.
        has_header: Whether the first of those names the columns. By default the rows decide.
        sheet: The name of a workbook's sheet. By default it is the first visible one with numbers.
    """
    if path.suffix.lower() in EXCEL:
        return _from_workbook(path, lines, has_header, sheet)
    return _from_text(path, lines, has_header)
