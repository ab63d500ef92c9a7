"""The rows of a text file of data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxdisc.cli.body import Row, is_comment, is_value, used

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
