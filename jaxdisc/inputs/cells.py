"""Numbers as people and spreadsheets write them."""

import numbers
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

_MISSING = {
    "",
    ".",
    "..",
    "...",
    "-",
    "--",
    "–",
    "—",
    ":",
    "?",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    "nd",
    "nat",
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or holds a mark for that."""
    if isinstance(cell, str):
        return cell.strip().lower() in _MISSING
    return (
        cell is None
        or cell is np.ma.masked
        or type(cell).__name__ in ("NAType", "NaTType")
        or bool(cell != cell)
    )


def number(cell: Any, comma: bool = False) -> float:
    """A cell's number, with a decimal `comma` or point. It is NaN if missing, and raises `ValueError` for other text.

    Thousands may be grouped. A percent or currency sign is dropped, and the number stays as it is written.
    """
    if is_missing(cell):
        return np.nan
    if not isinstance(cell, str):
        if isinstance(cell, numbers.Real | Decimal | np.bool_):
            return float(cell)
        raise ValueError(cell)
    text, (mark, group) = cell.translate(_SIGNS).strip(), (",", ".") if comma else (".", ",")
    text = re.sub(r"^\((.*)\)$", r"-\1", re.sub(r" ?[%$€£¥] ?", "", text))
    whole = rf"\d*|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    if not re.fullmatch(rf"[+-]?(?:{whole})(?:[{mark}]\d*)?(?:[eEdD][+-]?\d+)?|[+-]?inf", text, re.ASCII):
        raise ValueError(cell)
    return float(re.sub(rf"[{group} ']", "", text).replace(mark, ".").lower().replace("d", "e"))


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
