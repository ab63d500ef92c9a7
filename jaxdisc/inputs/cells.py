"""Read the cells of a table as numbers or as dates, in the ways that people and spreadsheets write them.

Published data have decimal commas, grouped thousands, currency signs, and many marks for a missing value. Their dates
may be `2001Q2`, `Apr-01` or `30/04/2001`. One cell is often ambiguous, so the decimal mark, the order of day and month,
and the century are decided from many cells together.

The first section reads numbers: `number` takes a cell, and `numbers` a column. The second reads dates: `moment` takes
a cell, and `read_days` a column.
"""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

# --- Numbers ---


# What stands in a cell of a workbook that was written without calculating it.
UNSAVED = "a formula with no saved value"
_MISSING_MARKS = ". .. ... … - -- – — : ? na n/a n.a. #n/a nan null none nd nat"
_MISSING = {"", *_MISSING_MARKS.split()}
# Typographic minus signs, spaces and apostrophes become those of ASCII.
_TO_ASCII = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_UNIT_SIGN = re.compile(r" ?[%$€£¥] ?")
# Accountants write a negative number in brackets.
_BRACKETS = re.compile(r"^\((.*)\)$")
# Columns are converted in blocks of this many cells, so that one odd cell does not slow its whole column.
_BLOCK = 256


def _number_format(mark: str, group: str) -> tuple[re.Pattern[str], dict[int, int | None]]:
    """The pattern of a number with this decimal mark and thousands separator, and its translation for `float`."""
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    fraction = rf"(?:[{mark}]\d*)?"
    # Fortran writes the exponent with a D.
    exponent = r"(?:[eEdD][+-]?\d+)?"
    pattern = re.compile(rf"[+-]?{whole}{fraction}{exponent}|[+-]?inf", re.ASCII)
    return pattern, str.maketrans(f"{mark}dD", ".ee", f"{group} '")


# The key says whether the decimal mark is a comma.
_NUMBER_FORMATS = {False: _number_format(".", ","), True: _number_format(",", ".")}


def quote(cell: object, most: int = 40) -> str:
    """A cell as it was probably written, in at most `most` characters. A date loses a time of midnight."""
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else f"{cell:.12g}"
    return re.sub(r"[ T]00:00:00(\.0+)?$", "", str(cell))[:most]


def is_missing(cell: object) -> bool:
    """Whether a cell is empty, or holds a mark for a missing value."""
    if isinstance(cell, str):
        return cell.strip().lower() in _MISSING
    # The markers of pandas are known by name, so that it need not be imported.
    is_marker = cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType")
    return is_marker or bool(cell != cell)


def number(cell: object, comma: bool = False) -> float:
    """A cell's number, with a decimal `comma` or point. It is NaN if missing, and raises `ValueError` for other text.

    Thousands may be grouped. A percent or currency sign is dropped, and the number stays as it is written.
    """
    if is_missing(cell):
        return np.nan
    if not isinstance(cell, str):
        if isinstance(cell, Real | Decimal | np.bool_):
            return float(cell)
        raise ValueError(cell)
    text = cell.strip() if cell.isascii() else cell.translate(_TO_ASCII).strip()
    pattern, to_python = _NUMBER_FORMATS[comma]
    if not pattern.fullmatch(text):
        text = _UNIT_SIGN.sub("", text)
        text = _BRACKETS.sub(r"-\1", text)
        if not pattern.fullmatch(text):
            raise ValueError(cell)
    return float(text.translate(to_python))


def _plain_numbers(column: Sequence[Any], comma: bool) -> np.ndarray:
    """Quickly convert texts that are plain numbers or empty. Any other cell raises `ValueError` or `TypeError`."""
    text = "\n".join(column)
    allowed = b"0123456789+-eE \n" + (b"," if comma else b".")
    other_characters = text.encode().translate(None, allowed)
    if other_characters:
        raise ValueError("not plain")
    texts = text.replace(",", ".").split("\n") if comma else column
    if "" in texts:
        texts = [x or "nan" for x in texts]
    # The reshape fails if a cell with a line break in it was split in two.
    return np.fromiter(map(float, texts), float).reshape(len(column))


def numbers(column: np.ndarray, comma: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """A column's numbers, with NaN for any other cell, and a mask of the cells that are neither numbers nor missing."""
    bad = np.zeros(len(column), bool)
    if column.dtype.kind in "fiub":
        return column, bad
    if column.dtype.kind != "O":
        return np.full(len(column), np.nan), ~bad
    listed = column.tolist()
    values = np.full(len(column), np.nan)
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


def is_number(cell: object, comma: bool | None = None) -> bool:
    """Whether a cell holds a number, with this decimal mark or with either."""
    if comma is None:
        return is_number(cell, False) or is_number(cell, True)
    try:
        return not np.isnan(number(cell, comma))
    except (ValueError, OverflowError):
        return False


def has_number(cell: object) -> bool:
    """Whether a cell holds a number, or a formula that was saved without one."""
    return is_number(cell) or cell == UNSAVED


def has_decimal_comma(cells: Sequence[object], default: bool | None) -> bool:
    """Whether more cells are numbers with a decimal comma than with a decimal point.

    A cell such as `1,234` is a number either way. In a tie `default` decides, and if it is `None` this raises.
    """
    texts = [x for x in cells if isinstance(x, str) and ("," in x or "." in x)]
    with_point = sum(is_number(x, comma=False) for x in texts)
    with_comma = sum(is_number(x, comma=True) for x in texts)
    if with_point != with_comma or not with_point:
        return with_comma > with_point
    if default is None:
        example = next(x for x in texts if is_number(x))
        raise ValueError(
            f"{example!r} could have a decimal mark or a thousands separator: write "
            "the numbers without thousands separators, and with a decimal point."
        )
    return default


# --- Dates ---
# A date is first read as a count of months, which keeps the order of dates, and at the end as a count of days.


_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_ROMAN = ("i", "ii", "iii", "iv")
# A time of day. Its groups are the hour, the minute, the second, and "am" or "pm". A time zone is passed over.
_TIME = r"(?:[ t]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)?\s*([ap]m)?\s*(?:z|utc|[+-]\d\d:?\d\d)?)?"
_QUARTER = r"(?:[qtk]|qtr|quarter)\.? ?0?([1-4])"
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1, "microsecond": 1e-6}


def _in_months(year: int, month: int = 1, day: int = 1, seconds: float = 0) -> float:
    """Months since the year zero, with the day as a fraction. It raises `ValueError` for a day that does not exist."""
    datetime.date(year, month, day)
    return 12 * year + month - 1 + (day - 1 + seconds / 86400) / 31


def _month(name: str) -> int:
    """The number of the month with the same first three letters. It raises `ValueError` if there is none."""
    return [x[:3] for x in _MONTHS].index(name[:3]) + 1


def _year(digits: str, pivot: int) -> int:
    """A year in full. Two digits are of the 1900s from `pivot` on, and of the 2000s below it."""
    year = int(digits)
    if len(digits) > 2:
        return year
    return year + (1900 if year >= pivot else 2000)


def ordinal(text: str) -> int:
    """The number of a month's name or of a quarter in Roman numerals, and zero for other lowercase text."""
    if text in _ROMAN:
        return _ROMAN.index(text) + 1
    if len(text) > 2:
        for k, month in enumerate(_MONTHS, 1):
            if month.startswith(text.rstrip(".")):
                return k
    return 0


def _from_text(text: str, day_first: bool, pivot: int) -> float:
    """The start of the period that lowercase text names, in months. It raises `ValueError` for other text."""
    # 2001q2
    if found := re.fullmatch(rf"(\d{{4}})[-:/_. ]*{_QUARTER}", text):
        return _in_months(int(found[1]), 3 * int(found[2]) - 2)
    # q2 2001, 2q01
    if found := re.fullmatch(rf"(?:{_QUARTER}|([1-4])q)[-/' ]*(\d{{4}}|\d\d)", text):
        return _in_months(_year(found[3], pivot), 3 * int(found[1] or found[2]) - 2)
    # 2001h2, 2001s2
    if found := re.fullmatch(r"(\d{4})[-:/_. ]*[hs]([12])", text):
        return _in_months(int(found[1]), 6 * int(found[2]) - 5)
    # 2020-w52
    if found := re.fullmatch(r"(\d{4})[-:/_. ]*w(\d\d?)", text):
        monday = datetime.date.fromisocalendar(int(found[1]), int(found[2]), 1)
        return _in_months(monday.year, monday.month, monday.day)
    # 2001:iv
    if found := re.fullmatch(r"(\d{4})[-: ](i{1,3}|iv)", text):
        return _in_months(int(found[1]), 3 * _ROMAN.index(found[2]) + 1)
    # 2001m4, 2001-04
    if found := re.fullmatch(r"(\d{4})(?:[-: ]?m|[-:/])(\d\d?)", text):
        return _in_months(int(found[1]), int(found[2]))
    # 04/2001
    if found := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return _in_months(int(found[2]), int(found[1]))
    # april 2001, apr-01
    if found := re.fullmatch(r"([a-z]{3,9})\.?[-/' ]*(\d{4}|\d\d)", text):
        return _in_months(_year(found[2], pivot), _month(found[1]))
    # 2001 apr
    if found := re.fullmatch(r"(\d{4})[-/ ]*([a-z]{3,9})", text):
        return _in_months(int(found[1]), _month(found[2]))
    return _from_full_date(text, day_first, pivot)


def _from_full_date(text: str, day_first: bool, pivot: int) -> float:
    """As `_from_text`, for a day, a month and a year. A weekday may come before them, and a time of day after."""
    text = re.sub(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "", text)
    part = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
    # 2001-04-30, 30/04/01, april 30th, 2001
    found = re.fullmatch(rf"{part}[-/., ]+{part}[-/., ]+(\d{{1,4}}){_TIME}", text)
    if not found:
        # 30apr2001
        found = re.fullmatch(rf"(\d\d?)([a-z]{{3}})(\d{{4}}|\d\d){_TIME}", text)
    if not found:
        raise ValueError(text)

    left, middle, right, hour, minute, second, am_or_pm = found.groups()
    if len(left) == 4 and left.isdigit():
        year, month, day = left, middle, right
    elif middle.isalpha() or (day_first and left.isdigit()):
        day, month, year = left, middle, right
    else:
        month, day, year = left, middle, right

    hours = int(hour or 0)
    if am_or_pm:
        hours = hours % 12 + (12 if am_or_pm == "pm" else 0)
    seconds = 3600 * hours + 60 * int(minute or 0) + int(second or 0)
    month_number = _month(month) if month.isalpha() else int(month)
    return _in_months(_year(year, pivot), month_number, int(day), seconds)


def moment(cell: object, day_first: bool = False, pivot: int = 50) -> float:
    """A cell's date in months, or NaN if it is not one. Two-digit years from `pivot` on are of the 1900s."""
    try:
        if isinstance(cell, str):
            if len(cell) >= 64:
                return np.nan
            return _from_text(" ".join(cell.lower().split()), day_first, pivot)
        if isinstance(cell, np.datetime64):
            cell = cell.astype("datetime64[us]").item()
        # A `Period` of pandas is dated by its start.
        cell = getattr(cell, "start_time", cell)
        if not isinstance(cell, datetime.date):
            return np.nan
        # The missing date of pandas is a `datetime` that does not equal itself.
        if isinstance(cell, datetime.datetime) and cell == cell and cell.tzinfo:
            cell = cell.astimezone(datetime.UTC)
        seconds = sum(getattr(cell, unit, 0) * length for unit, length in _SECONDS_IN.items())
        return _in_months(cell.year, cell.month, cell.day, seconds)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def is_date(cell: object) -> bool:
    """Whether a cell is a date, with the day or the month first."""
    return any(np.isfinite(moment(cell, day_first)) for day_first in (False, True))


def _is_steady(months: np.ndarray) -> bool:
    """Whether dates follow each other without a long gap. A quarter of a month, such as a weekend, is never long."""
    steps = np.diff(np.sort(months[~np.isnan(months)]))
    return not len(steps) or steps.max() <= max(1.5 * np.median(steps), 0.25)


def _years_spanned(months: np.ndarray) -> int:
    known = months[~np.isnan(months)]
    return round(np.ptp(known) / 12) if known.size else 0


def _flaws(months: np.ndarray) -> tuple[int, bool]:
    """How many cells a reading leaves without a date, and whether it leaves a long gap. Less is better."""
    return np.isnan(months).sum(), not _is_steady(months)


def _column_in_months(label: str | None, cells: Sequence[object]) -> np.ndarray:
    """Distinct dates in months, with NaN where there is none.

    Two-digit years get the centuries that make the dates span the fewest years. The day comes first or second according
    to which makes the most cells dates, and then which leaves no long gap. If both readings are as good and they put
    the rows in different orders, this raises.
    """
    texts = [x for x in cells if isinstance(x, str)]
    day_may_be_first = any(re.match(r"\s*\d\d?[-/. ]+\d\d?[-/. ]", x) for x in texts)
    has_short_years = any(not re.search(r"\d{4}", x) for x in texts)
    orders = (False, True) if day_may_be_first else (False,)
    pivots = (50, 30, 70, 10, 90) if has_short_years else (50,)

    readings = []
    for day_first in orders:
        by_pivot = (np.array([moment(x, day_first, pivot) for x in cells], float) for pivot in pivots)
        readings.append(min(by_pivot, key=_years_spanned))

    best, *rest = sorted(readings, key=_flaws)
    for other in rest:
        as_good = _flaws(other) == _flaws(best)
        if as_good and (np.argsort(other, kind="stable") != np.argsort(best, kind="stable")).any():
            disagreement = np.abs(np.nan_to_num(other - best))
            cell = cells[int(np.argmax(disagreement))]
            raise ValueError(
                f"The dates in column {label!r}, such as {cell!r}, could have the day or the month first, and "
                "the order of the rows depends on it: write them year first, as in 2001-04-30."
            )
    return best


def _first_day(months: np.ndarray) -> np.ndarray:
    """The day on which each month starts. Both months and days are counted from the start of 1970."""
    return months.astype("M8[M]").astype("M8[D]").astype(float)


def days_of(years: np.ndarray, months: np.ndarray | int, days: np.ndarray | int) -> np.ndarray:
    """Days since 1970, and NaN for a day that does not exist."""
    since_1970 = 12 * (years - 1970) + months - 1
    is_month = (abs(since_1970) < 1e5) & (months >= 1) & (months <= 12)
    since_1970 = np.where(is_month, since_1970, 0).astype(int)
    first = _first_day(since_1970)
    month_length = _first_day(since_1970 + 1) - first
    exists = is_month & (days >= 1) & (days - 1 < month_length)
    return np.where(exists, first + days - 1, np.nan)


def read_days(label: str | None, column: np.ndarray) -> np.ndarray | None:
    """A column in days since 1970 with NaN where there is no date, or `None` unless it is mostly dates."""
    if column.dtype.kind == "M":
        return (column.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")
    if column.dtype != object:
        return None
    # At most 20 cells, spread over the column, decide whether it holds dates.
    stride = len(column) // 20 + 1
    sample = [x for x in column[::stride] if not is_missing(x)]
    if 2 * sum(map(is_date, sample)) <= len(sample):
        return None

    listed = [None if is_missing(x) else x for x in column.tolist()]
    if all(isinstance(x, str) and _ISO.fullmatch(x) for x in listed):
        with suppress(ValueError):
            return read_days(label, np.array(listed, "M8[us]"))

    # Each distinct date is read once, however often a panel repeats it.
    position = {x: k for k, x in enumerate(dict.fromkeys(listed))}
    distinct = _column_in_months(label, list(position))
    months = distinct[[position[x] for x in listed]]
    whole = np.floor(months)
    return days_of(whole // 12, whole % 12 + 1, 1) + 31 * (months - whole)
