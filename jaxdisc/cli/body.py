"""Find the header and the data among the rows of a sheet, which may have a title above and notes below."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxdisc.inputs import cells, dates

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
    if dates.is_date(cell):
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


def find(path: Path, rows: list[Row], has_header: bool | None) -> tuple[list[Any] | None, list[Row]]:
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
