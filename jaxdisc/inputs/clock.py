"""Find the columns of a table that hold its periods, when the user has not named them.

Dates need no name. Numbers need to behave like a count, and the less their name says, the more so: a column `T` may be
taxes. Where the order of the rows is still in doubt, it raises.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdisc.inputs import cells, periods
from jaxdisc.inputs.periods import Periods
from jaxdisc.inputs.table import Column

_YEAR = r"years?|yr|jahr|ann[ée]e|a[ñn]o"
_TIME = rf"{_YEAR}|(observation |[qmy])?date|datum|time( period)?|period|y{{2,4}} ?(mm(dd)?|qq?)"
_STEP = r"t|wave|round|age"
_PERHAPS = rf"{_STEP}|obs(ervation)?|index|trend"
# Numbers of rows, as pandas and R write them. They may be left over from sorting or reversing.
_ROW_NUMBERS = r"|unnamed 0"
_FIRST_ROWS = 1000
# Numbers of rows that were reversed come down to below this, even if the first few rows were dropped.
_FEW_ROWS = 100
# How far a column can be trusted to order the rows, the most first.
_DATES, _NAMED, _PART, _COUNT, _NO_ORDER = range(5)


class Clock(NamedTuple):
    """The periods, if any were found, and all the columns that count time or rows and so are not variables."""

    periods: Periods | None
    counting: list[Column]


def _steady_share(times: np.ndarray) -> float:
    """The share of steps that equal the usual one."""
    steps = np.diff(times)
    if len(steps) < 2 or not (usual := np.sort(steps)[len(steps) // 2]):
        return 0
    if (times == times.round()).all():
        return (steps == usual).mean()
    # Parts of a year are often rounded.
    years, slack = times.min() > 1500 and times.max() < 2200, 0.15 if abs(usual) < 0.6 else 1e-6
    return (abs(steps / usual - 1) < slack).mean() * years


def _is_monotone(times: np.ndarray) -> bool:
    return bool((np.diff(times) >= 0).all() or (np.diff(times) <= 0).all())


def _rank(column: Column, found: Periods, numbers: np.ndarray) -> int | None:
    """How far a column of numbers can be trusted to order the rows, or `None` if it is a variable."""
    name, times = column.plain_label, found.times[~np.isnan(found.times)]
    numbers = numbers[np.isfinite(numbers)]
    if not times.size:
        return None
    whole, share, distinct = (numbers == numbers.round()).all(), _steady_share(times), np.unique(times)
    run = len(distinct) > 2 and whole and (np.diff(distinct) == 1).mean() >= 0.9
    coded = len(times) > 5 and (times != numbers).any() and _is_monotone(times)
    counts = share >= 0.5 or coded or (run and (len(distinct) == len(times) or _is_monotone(times)))
    if periods.part_of(column):
        return _PART if (whole and numbers.min() > 0) or counts else None
    if re.fullmatch(_TIME, name):
        cycles = column.cells.dtype == object and whole
        named = column.is_index or counts or cycles or _is_monotone(times) or (whole and numbers.min() > 999)
        return _NAMED if named else None
    if column.is_index and not name:
        return _NAMED if whole and numbers.min() >= 1500 and numbers.max() <= 2200 else None
    if re.fullmatch(_PERHAPS, name):
        return _NAMED if counts or (column.is_index and re.fullmatch(_STEP, name)) else None
    if column.label is not None and re.fullmatch(_ROW_NUMBERS, name):
        dated = coded or (counts and numbers.min() >= 1500)
        return _NAMED if dated else _NO_ORDER if counts or (whole and len(distinct) == len(times)) else None
    return _COUNT if len(times) > 5 and (share >= 0.8 or coded) else None


def _require_rising_years(name: str, column: Column, advice: str) -> None:
    """Text that is not understood can still show that the rows are not oldest first."""
    found = [re.search(r"(?<!\d)(1[5-9]|2[01])\d\d(?!\d)", x) for x in column.cells if isinstance(x, str)]
    years = [int(x[0]) for x in found if x]
    if len(years) > 0.9 * len(column.cells) and (np.diff(years) < 0).any():
        raise ValueError(
            f"{name} has periods such as {cells.quote(column.cells[0])!r} that cannot be read, and their years do not "
            f"rise: write them as in 2001-04-30, 2001-04 or 2001Q2. {advice}"
        )


def _require_no_countdown(name: str, column: Column, times: np.ndarray, advice: str) -> None:
    """Labels without a name that fall may be periods, unless they end as the numbers of reversed rows do."""
    if (
        len(times) > 2
        and (np.diff(times) < 0).all()
        and not (0 <= times[-1] < _FEW_ROWS and (times % 1 == 0).all())
    ):
        raise ValueError(
            f"{name} has rows labelled from {cells.quote(column.cells[0])} down to {cells.quote(column.cells[-1])}, so "
            f"the newest may come first: if those are periods, name them 'year' or 'period'. {advice}"
        )


def _unwrapped(part: Periods) -> Periods | None:
    """A part of a year that comes without the year, as a count from the first row."""
    unit, times = periods.part_of(part.sources[0]), part.times
    if np.nanmax(times) > periods.PARTS[unit or "day"] or (
        _is_monotone(times) and len(set(times)) == len(times)
    ):
        return part
    if unit not in ("quarter", "month") or np.isnan(times).any() or not np.ptp(times):
        return None
    steps = np.diff(times) % periods.PARTS[unit]
    backward = 2 * (steps > periods.PARTS[unit] / 2).sum() > len(steps)
    steps = np.where(backward & (steps > 0), steps - periods.PARTS[unit], steps)
    return part._replace(times=np.r_[0, steps.cumsum()])


def _is_unique(found: Periods) -> bool:
    known = found.times[~np.isnan(found.times)]
    return len(np.unique(known)) == len(known)


def _best(name: str, ranked: list[tuple[int, Periods]], advice: str) -> Periods | None:
    """The most trusted periods among ranked columns, with a year joined to its quarter or month."""

    def of(rank: int) -> list[Periods]:
        return [x for own, x in ranked if own == rank]

    options = of(_DATES) + of(_NAMED)
    for year in (x for x in of(_NAMED) if re.fullmatch(_YEAR, x.sources[0].plain_label)):
        others = [
            x for x in of(_NAMED) if x is not year and np.nanmax(x.times) in (2, 4, 12) and not _is_unique(x)
        ]
        parts = [x for x in of(_PART) if np.nanmax(x.times) <= 366] or others[:1]
        parts.sort(key=lambda x: periods.PARTS.get(periods.part_of(x.sources[0]) or "", 0))
        options.insert(len(of(_DATES)), periods.joined(year, parts))
    alone = (_unwrapped(x) for x in of(_PART) if not options or np.nanmax(x.times) > 366)
    options += [x for x in alone if x is not None]
    # A date of release is the same in every row.
    options = [x for x in options if not (x.times == x.times[0]).all() or len(x.times) == 1] or options
    if not options and of(_COUNT):
        if not (np.diff((count := of(_COUNT)[0]).times) < 0).mean() < 0.5:
            raise ValueError(
                f"{name} has {count.label} counting down, so the newest row may come first. {advice}"
            )
        return count
    unique = [x for x in options if _is_unique(x)]
    dated = [x for x in unique if any(x is y for y in of(_DATES))]
    for other in dated[1:]:
        both = ~np.isnan(dated[0].times + other.times)
        if (np.argsort(dated[0].times[both]) != np.argsort(other.times[both])).any():
            raise ValueError(
                f"{name} has the dates {dated[0].label} and {other.label}, in different orders. {advice}"
            )
    # A count that runs through stacked people must not hide that their dates repeat.
    calendar = [x for x in unique if not re.fullmatch(_PERHAPS, x.sources[0].plain_label)]
    return next(iter(calendar or options), None)


def _ranked(column: Column) -> tuple[int | None, Periods | None]:
    """A column's rank, and its periods if it can be read as such at all."""
    if (dated := periods.as_dates(column)) is not None:
        return _DATES, dated
    if (numbers := periods.as_numbers(column)) is None:
        return None, None
    # Whether a column with any other name counts shows in its first rows.
    named = periods.part_of(column) or re.fullmatch(f"{_TIME}|{_PERHAPS}|{_ROW_NUMBERS}", column.plain_label)
    start = replace(column, cells=column.cells[:_FIRST_ROWS])
    if len(numbers) > _FIRST_ROWS and not named and not counts(start):
        return None, Periods(numbers, False, [column])
    return _rank(column, found := periods.decoded(column, numbers), numbers), found


def counts(column: Column, any_name: bool = True) -> bool:
    """Whether a column counts time or rows. Unless `any_name`, its name must say so too."""
    rank = _ranked(column)[0]
    return rank is not None and (rank != _COUNT or any_name)


def find(name: str, columns: Sequence[Column], advice: str, any_name: bool = True) -> Clock:
    """The clock among these columns and levels of an index.

    Args:
        name: The argument's name, for messages.
        columns: Where to look.
        advice: A sentence on how the user can settle a doubt.
        any_name: Whether a column that counts is taken for time whatever its name.
    """
    ranked: list[tuple[int, Periods]] = []
    texts, unnamed = [], []
    for column in columns:
        rank, found = _ranked(column)
        if found is None:
            texts.append(column)
        elif rank is not None and (rank != _COUNT or any_name):
            ranked.append((rank, found))
        if found is not None and (rank == _NO_ORDER or (column.is_index and not column.label)):
            unnamed.append((column, found.times))
    if (best := _best(name, ranked, advice)) is None:
        for column in texts:
            _require_rising_years(name, column, advice)
        for column, times in unnamed:
            _require_no_countdown(name, column, times, advice)
    return Clock(best, [x.sources[0] for _, x in ranked])


def named(name: str, columns: Sequence[Column]) -> Periods:
    """The periods in columns that the user has named, the longest unit first."""
    found = []
    for column in columns:
        if (own := periods.of_column(column)) is None:
            raise ValueError(
                f"{name} has periods such as {cells.quote(column.cells[0])!r} in {column.label!r}, whose order cannot "
                "be read: write them as numbers, or as in 2001-04-30, 2001-04 or 2001Q2."
            )
        found.append(own)
    return periods.joined(found[0], found[1:]) if found[1:] else found[0]
