"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

_MARKS = ". .. ... … - -- – — : ? na n/a n.a. #n/a nan null none nd nat"
_MISSING = {"", *_MARKS.split()}
_SIGNS = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_ORNAMENT, _BRACKETS = re.compile(r" ?[%$€£¥] ?"), re.compile(r"^\((.*)\)$")
# By whether the decimal mark is a comma: the pattern of a number, and how to make it Python's.
_NUMBER = {
    mark == ",": (
        re.compile(
            rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?(?:[eEdD][+-]?\d+)?|[+-]?inf",
            re.ASCII,
        ),
        str.maketrans(f"{mark}dD", ".ee", f"{group} '"),
    )
    for mark, group in (".,", ",.")
}
_BLOCK = 256
# What stands in a cell of a workbook that was written without calculating it.
UNSAVED = "a formula with no saved value"


def quote(cell: Any, most: int = 40) -> str:
    """A cell as it was probably written, in at most so many characters."""
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else f"{cell:.12g}"
    return re.sub(r"[ T]00:00:00(\.0+)?$", "", str(cell))[:most]


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or holds a mark for that."""
    if isinstance(cell, str):
        return cell.strip().lower() in _MISSING
    is_marker = cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType")
    return is_marker or bool(cell != cell)


def number(cell: Any, comma: bool = False) -> float:
    """A cell's number, with a decimal `comma` or point. It is NaN if missing, and raises `ValueError` for other text.

    Thousands may be grouped. A percent or currency sign is dropped, and the number stays as it is written.
    """
    if is_missing(cell):
        return np.nan
    if not isinstance(cell, str):
        if isinstance(cell, Real | Decimal | np.bool_):
            return float(cell)
        raise ValueError(cell)
    text = cell.strip() if cell.isascii() else cell.translate(_SIGNS).strip()
    pattern, to_python = _NUMBER[comma]
    if not pattern.fullmatch(text) and not pattern.fullmatch(
        text := _BRACKETS.sub(r"-\1", _ORNAMENT.sub("", text))
    ):
        raise ValueError(cell)
    return float(text.translate(to_python))


def _plain_numbers(column: Sequence[Any], comma: bool) -> np.ndarray:
    """A column of text that has nothing but digits, signs, decimal marks and empty cells. Otherwise it raises."""
    text = "\n".join(column)
    if text.encode().translate(None, b"0123456789+-eE \n" + (b"," if comma else b".")):
        raise ValueError("not plain")
    texts = text.replace(",", ".").split("\n") if comma else column
    return np.fromiter(map(float, [x or "nan" for x in texts] if "" in texts else texts), float).reshape(
        len(column)
    )


def numbers(column: np.ndarray, comma: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """A column's numbers, with NaN for any other cell, and which of those cells are not marked as missing."""
    bad = np.zeros(len(column), bool)
    if column.dtype.kind in "fiub":
        return column, bad
    if column.dtype.kind != "O":
        return np.full(len(column), np.nan), ~bad
    listed, values = column.tolist(), np.full(len(column), np.nan)
    # Blocks keep one odd cell from slowing its whole column.
    for start in range(0, len(listed), _BLOCK):
        block = listed[start : start + _BLOCK]
        try:
            values[start : start + len(block)] = _plain_numbers(block, comma)
        except (TypeError, ValueError):
            for row, cell in enumerate(block, start):
                try:
                    values[row] = number(cell, comma)
                except (TypeError, ValueError, OverflowError):
                    bad[row] = True
    return values, bad


def is_number(cell: Any, comma: bool | None = None) -> bool:
    """Whether a cell holds a number, with this decimal mark or with either."""
    if comma is None:
        return is_number(cell, False) or is_number(cell, True)
    try:
        return not np.isnan(number(cell, comma))
    except (ValueError, OverflowError):
        return False


def has_decimal_comma(cells: Sequence[Any], default: bool | None) -> bool:
    """Which decimal mark reads the most cells. If both do, with different results, `default` decides or it raises."""
    texts = [x for x in cells if isinstance(x, str) and ("," in x or "." in x)]
    point, comma = (sum(is_number(x, flag) for x in texts) for flag in (False, True))
    if point != comma or not point:
        return comma > point
    if default is None:
        raise ValueError(
            f"{next(x for x in texts if is_number(x))!r} could have a decimal mark or a thousands separator: write "
            "the numbers without thousands separators, and with a decimal point."
        )
    return default
