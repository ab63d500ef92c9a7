"""Numbers as people and spreadsheets write them."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

# --- Numbers as people and spreadsheets write them.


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


# --- Dates as people and programs write them, as numbers that keep their order.


_MONTHS = ("january", "february", "march", "april", "may", "june")
_MONTHS += ("july", "august", "september", "october", "november", "december")  # type: ignore[assignment]
_TIME = r"(?:[ t]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)?\s*([ap]m)?\s*(?:z|utc|[+-]\d\d:?\d\d)?)?"
_QUARTER = r"(?:[qtk]|qtr|quarter)\.? ?0?([1-4])"
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_ROMAN = ("i", "ii", "iii", "iv")


def _moment(year: int, month: int = 1, day: int = 1, seconds: float = 0) -> float:
    """Months since the year zero, with the day as a fraction. It raises `ValueError` for a day that does not exist."""
    datetime.date(year, month, day)
    return 12 * year + month - 1 + (day - 1 + seconds / 86400) / 31


def _month(name: str) -> int:
    return [x[:3] for x in _MONTHS].index(name[:3]) + 1


def ordinal(text: str) -> int:
    """The number of a month's name or of a quarter in Roman numerals, and zero for other lowercase text."""
    if text in _ROMAN:
        return _ROMAN.index(text) + 1
    return next((k for k, x in enumerate(_MONTHS, 1) if len(text) > 2 and x.startswith(text.rstrip("."))), 0)


def _from_text(text: str, day_first: bool, pivot: int) -> float:
    def year(digits: str) -> int:
        return int(digits) if len(digits) > 2 else int(digits) + (1900 if int(digits) >= pivot else 2000)

    if found := re.fullmatch(rf"(\d{{4}})[-:/_. ]*{_QUARTER}", text):
        return _moment(int(found[1]), 3 * int(found[2]) - 2)
    if found := re.fullmatch(rf"(?:{_QUARTER}|([1-4])q)[-/' ]*(\d{{4}}|\d\d)", text):
        return _moment(year(found[3]), 3 * int(found[1] or found[2]) - 2)
    if found := re.fullmatch(r"(\d{4})[-:/_. ]*[hs]([12])", text):
        return _moment(int(found[1]), 6 * int(found[2]) - 5)
    if found := re.fullmatch(r"(\d{4})[-:/_. ]*w(\d\d?)", text):
        monday = datetime.date.fromisocalendar(int(found[1]), int(found[2]), 1)
        return _moment(monday.year, monday.month, monday.day)
    if found := re.fullmatch(r"(\d{4})[-: ](i{1,3}|iv)", text):
        return _moment(int(found[1]), 3 * _ROMAN.index(found[2]) + 1)
    if found := re.fullmatch(r"(\d{4})(?:[-: ]?m|[-:/])(\d\d?)", text):
        return _moment(int(found[1]), int(found[2]))
    if found := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return _moment(int(found[2]), int(found[1]))
    if found := re.fullmatch(r"([a-z]{3,9})\.?[-/' ]*(\d{4}|\d\d)", text):
        return _moment(year(found[2]), _month(found[1]))
    if found := re.fullmatch(r"(\d{4})[-/ ]*([a-z]{3,9})", text):
        return _moment(int(found[1]), _month(found[2]))

    text = re.sub(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "", text)
    part = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
    found = re.fullmatch(rf"{part}[-/., ]+{part}[-/., ]+(\d{{1,4}}){_TIME}", text)
    if not (found := found or re.fullmatch(rf"(\d\d?)([a-z]{{3}})(\d{{4}}|\d\d){_TIME}", text)):
        raise ValueError(text)
    a, b, c, hour, minute, second, half = found.groups()
    if len(a) == 4 and a.isdigit():
        c, month, day = a, b, c
    else:
        month, day = (b, a) if b.isalpha() or (day_first and a.isdigit()) else (a, b)
    hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    seconds = 3600 * hours + 60 * int(minute or 0) + int(second or 0)
    return _moment(year(c), _month(month) if month.isalpha() else int(month), int(day), seconds)


def moment(cell: Any, day_first: bool = False, pivot: int = 50) -> float:
    """A cell's date in months, or NaN if it is not one. Two-digit years from `pivot` on are of the 1900s."""
    try:
        if isinstance(cell, str):
            return _from_text(" ".join(cell.lower().split()), day_first, pivot) if len(cell) < 64 else np.nan
        if isinstance(cell, np.datetime64):
            cell = cell.astype("datetime64[us]").item()
        cell = getattr(cell, "start_time", cell)
        if not isinstance(cell, datetime.date):
            return np.nan
        if isinstance(cell, datetime.datetime) and cell == cell and cell.tzinfo:
            cell = cell.astimezone(datetime.UTC)
        clock = (
            getattr(cell, key, 0) * x
            for key, x in (("hour", 3600), ("minute", 60), ("second", 1), ("microsecond", 1e-6))
        )
        return _moment(cell.year, cell.month, cell.day, sum(clock))
    except (TypeError, ValueError, OverflowError):
        return np.nan


def is_date(cell: Any) -> bool:
    """Whether a cell is a date, with the day or the month first."""
    return any(np.isfinite(moment(cell, first)) for first in (False, True))


def _is_steady(months: np.ndarray) -> bool:
    """Whether dates follow each other without a long gap."""
    steps = np.diff(np.sort(months[~np.isnan(months)]))
    return not len(steps) or steps.max() <= max(1.5 * np.median(steps), 0.25)


def _moments(label: str | None, cells: Sequence[Any]) -> np.ndarray:
    """Distinct dates in months, with NaN where there is none.

    Whether the day comes first, and the century of two-digit years, are what makes the most cells dates and leaves no
    long gap. If that does not settle the order of the rows, it raises.
    """
    texts = [x for x in cells if isinstance(x, str)]
    orders = (False, True) if any(re.match(r"\s*\d\d?[-/. ]+\d\d?[-/. ]", x) for x in texts) else (False,)
    pivots = (50, 30, 70, 10, 90) if any(not re.search(r"\d{4}", x) for x in texts) else (50,)
    readings = []
    for day_first in orders:
        centuries = (np.array([moment(x, day_first, pivot) for x in cells], float) for pivot in pivots)
        readings.append(
            min(centuries, key=lambda x: round(np.ptp(x[~np.isnan(x)]) / 12) if (x == x).any() else 0)
        )
    best, *rest = sorted(readings, key=lambda x: (np.isnan(x).sum(), not _is_steady(x)))
    for other in rest:
        as_good = np.isnan(other).sum() == np.isnan(best).sum() and _is_steady(other) == _is_steady(best)
        if as_good and (np.argsort(other, kind="stable") != np.argsort(best, kind="stable")).any():
            cell = cells[int(np.argmax(np.abs(np.nan_to_num(other - best))))]
            raise ValueError(
                f"The dates in column {label!r}, such as {cell!r}, could have the day or the month first, and "
                "the order of the rows depends on it: write them year first, as in 2001-04-30."
            )
    return best


def days_of(years: np.ndarray, months: Any, days: Any) -> np.ndarray:
    """Days since 1970, and NaN for a day that does not exist."""
    count = 12 * (years - 1970) + months - 1
    known = (abs(count) < 1e5) & (months >= 1) & (months <= 12)
    first, following = (
        (np.where(known, count, 0).astype(int) + k).astype("M8[M]").astype("M8[D]").astype(float)
        for k in (0, 1)
    )
    return np.where(known & (days >= 1) & (days - 1 < following - first), first + days - 1, np.nan)


def read_days(label: str | None, column: np.ndarray) -> np.ndarray | None:
    """A column in days since 1970 with NaN where there is no date, or `None` unless it is mostly dates."""
    if column.dtype.kind == "M":
        return (column.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")
    some = (
        [x for x in column[:: len(column) // 20 + 1] if not is_missing(x)] if column.dtype == object else []
    )
    if 2 * sum(map(is_date, some)) <= len(some):
        return None
    listed = [None if is_missing(x) else x for x in column.tolist()]
    if all(isinstance(x, str) and _ISO.fullmatch(x) for x in listed):
        with suppress(ValueError):
            return read_days(label, np.array(listed, "M8[us]"))
    position = {x: k for k, x in enumerate(dict.fromkeys(listed))}
    months = _moments(label, list(position))[[position[x] for x in listed]]
    whole = np.floor(months)
    return days_of(whole // 12, whole % 12 + 1, 1) + 31 * (months - whole)
