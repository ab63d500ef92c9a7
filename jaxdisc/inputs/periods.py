"""The one rule for time: a person's periods are unique and evenly spaced, and no move is counted across a gap."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdisc.base.errors import warn
from jaxdisc.inputs import cells
from jaxdisc.inputs.table import Column, Places

# --- The one rule for time: a person's periods are unique and evenly spaced, and no move is counted across a gap.


# Markets close for up to this many days, as for the Chinese New Year.
_LONGEST_CLOSE = 11
# If most steps take more periods than this, and differ, the times are those of events.
_LONGEST_USUAL_STEP = 10
# The parts of a year by their column's name, and how many a year has.
PARTS = {"quarter": 4, "month": 12, "week": 53, "day": 366}
_PART_NAMES = {"qtr": "quarter", "quartal": "quarter", "monat": "month", "mois": "month"}


class Periods(NamedTuple):
    """The period of each row.

    Attributes:
        times: Numbers that rise with time, and NaN for a row without one.
        dated: Whether they are days of the calendar, whose months and weeks are not quite even.
        sources: The columns that they were read from.
    """

    times: np.ndarray
    dated: bool
    sources: Sequence[Column]

    @property
    def label(self) -> str:
        """Those columns, as a message names them."""
        return " and ".join(repr(x.label) for x in self.sources if x.label) or "the periods"

    def quote(self, row: int) -> str:
        """A row's period as it was written."""
        return " ".join(cells.quote(x.cells[row]) for x in self.sources)


def part_of(column: Column) -> str | None:
    """The part of a year that a column's name says it holds."""
    name = _PART_NAMES.get(column.plain_label, column.plain_label)
    return name if name in PARTS else None


def lengths(times: np.ndarray, dated: bool, together: np.ndarray | None = None) -> np.ndarray:
    """How many periods each step between sorted times takes, and zero if it takes less than one.

    The shortest step sets the period. Only the steps that are `together`, within one person, count for that.
    """
    steps = np.diff(times)
    own = steps if together is None else steps[together]
    if not own.size:
        return np.ones(len(steps), int)
    if not dated and (times == times.round()).all():
        return np.ceil(np.minimum(steps / own.min(), 2**31)).astype(int)
    period, slack = np.median(own[own < 1.9 * own.min()]), 1.5 if dated else 1.2
    counts = np.where(
        steps <= slack * period, steps * slack >= period, np.clip((steps / period).round(), 2, 2**31)
    )
    if dated and abs(period - 1) < 0.1:
        weekdays = np.bincount((np.round(times - times.min()) % 7).astype(int), minlength=7)
        if 10 * weekdays.min() <= weekdays.max():
            counts = np.where(steps < _LONGEST_CLOSE + 0.5, np.minimum(counts, 1), np.ceil(counts * 5 / 7))
    return counts.astype(int)


def _by_weeks(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """A count of weeks. A year has a 53rd if the data show one."""
    return 52 * years + weeks + np.searchsorted(np.unique(years[weeks == 53]), years)


def _codings(values: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """The readings of numbers such as 200006, 20011, 1871.01 and 20010430, and whether each is in days."""
    for base, count in ((100, 12), (10, 4), (100, 4), (100, 53)):
        code = values if values.min() > 9999 else values * base
        years, parts = np.divmod(code.round(), base)
        in_range = (years >= 1000) & (years < 3000) & (parts >= 1) & (parts <= count)
        if (in_range & (abs(code - code.round()) < 1e-6)).all():
            yield _by_weeks(years, parts) if count == 53 else years * count + parts, False
    if values.min() > 1e7 and values.max() < 3e7:
        days = cells.days_of(values // 10_000, values // 100 % 100, values % 100)
        if not np.isnan(days).any():
            yield days, True


def decoded(column: Column, numbers: np.ndarray) -> Periods:
    """Numbers as they are, or as the code of a calendar if that leaves fewer gaps."""
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    values, inverse = np.unique(numbers[known := ~np.isnan(numbers)], return_inverse=True)
    if not values.size or not 999 < values[0] <= values[-1] < 1e19:
        return Periods(numbers, False, [column])
    # Spreadsheets and statistical packages count days or seconds from an epoch.
    readings = [(values, False), *_codings(values), *[(values, True)] * bool(values[0] > 9999)]
    usable = (x for x in readings if (np.diff(x[0]) > 0).all())
    times, dated = min(usable, key=lambda x: (lengths(*x) != 1).sum())
    numbers[known] = times[inverse]
    return Periods(numbers, dated, [column])


def as_numbers(column: Column) -> np.ndarray | None:
    """A column of numbers, of names of months, or of labels such as `w12` that differ only in a number."""
    if column.cells.dtype.kind == "m":
        return column.cells / np.timedelta64(1, "s")
    numbers, bad = cells.numbers(column.cells, column.comma)
    if not bad.any():
        return numbers.astype(float)
    texts = [None if cells.is_missing(x) else str(x).strip().lower() for x in column.cells]
    found = {x: re.fullmatch(r"(\D*)(\d{1,15})(\D*)", x, re.ASCII) for x in set(texts) if x}
    if all(found.values()) and len({x.group(1, 3) for x in found.values() if x}) == 1:
        order = {text: int(x[2]) for text, x in found.items() if x}
    elif not all((order := {x: cells.ordinal(x) for x in found}).values()):
        return None
    return np.array([order[x] if x else np.nan for x in texts], float)


def as_dates(column: Column) -> Periods | None:
    """A column that is mostly dates, or an index of elapsed time."""
    if column.is_index and column.cells.dtype.kind == "m":
        return Periods(column.cells / np.timedelta64(1, "D"), True, [column])
    days = cells.read_days(column.label, column.cells)
    return None if days is None else Periods(days, True, [column])


def of_column(column: Column) -> Periods | None:
    """The periods in a column, in any spelling whose order can be read."""
    if (dated := as_dates(column)) is not None:
        return dated
    if (numbers := as_numbers(column)) is not None:
        return decoded(column, numbers)
    if not column.ordered:
        return None
    order = {x: k for k, x in enumerate(column.categories)}
    return Periods(np.array([order.get(x, np.nan) for x in column.cells], float), False, [column])


def joined(first: Periods, parts: Sequence[Periods]) -> Periods:
    """The periods of years, or of other long units, and of the parts that they are cut into."""
    named = {part_of(x.sources[0]): x.times for x in parts}
    sources = [y for x in (first, *parts) for y in x.sources]
    if "day" in named and "month" in named:
        return Periods(cells.days_of(first.times, named["month"], named["day"]), True, sources)
    if named.keys() == {"day"}:
        return Periods(cells.days_of(first.times, 1, 1) + named["day"] - 1, True, sources)
    if "week" in named and named.keys() <= {"week", "quarter"}:
        return Periods(_by_weeks(first.times, named["week"]), False, sources)
    times = first.times
    for part in parts:
        unit, known = part_of(part.sources[0]), part.times[~np.isnan(part.times)]
        if known.size and not (unit == "quarter" and "month" in named):
            count = np.ptp(known) + 1
            times = times * (max(PARTS[unit], count) if unit in ("quarter", "month") else count) + part.times
    return Periods(times, False, sources)


def _require_one_frequency(name: str, periods: Periods, rows: np.ndarray, where: Places, advice: str) -> None:
    times = periods.times[rows]
    years, codes = (times > 999) & (times < 3000), times > 9999
    if not periods.dated and years.any() and codes.any() and (years | codes).all():
        row = rows[(years != years[0]).argmax()]
        raise ValueError(
            f"{name} goes from periods such as {periods.quote(rows[0])} to {periods.quote(row)} in {where[row]}, "
            f"so it holds two frequencies: keep one. {advice}"
        )


def in_order(
    name: str,
    periods: Periods,
    filled: np.ndarray,
    where: Places,
    advice: str,
    people: np.ndarray | None = None,
) -> np.ndarray:
    """The rows by person and then by period. One with neither a period nor a value is left out.

    Args:
        name: The argument's name, for messages.
        periods: The period of each row.
        filled: Which rows hold a value.
        where: What to call each row.
        advice: A sentence on how to say which columns are what.
        people: A number for each row's person, if there are several.
    """
    undated = np.isnan(periods.times)
    if (stray := np.flatnonzero(undated & filled)).size:
        raise ValueError(
            f"{name} has no date like the others in {where[stray[0]]} ({periods.label} holds "
            f"{periods.quote(stray[0])!r}): give it one, or remove the row, or the table that starts there."
        )
    rows, people = np.flatnonzero(~undated), np.zeros(len(filled)) if people is None else people
    _require_one_frequency(name, periods, rows, where, advice)
    rows = rows[np.lexsort((periods.times[rows], people[rows]))]
    if (twice := np.flatnonzero((np.diff(periods.times[rows]) == 0) & (np.diff(people[rows]) == 0))).size:
        first, second = rows[twice[0] : twice[0] + 2]
        raise ValueError(
            f"The periods of {name} repeat: it has {periods.quote(first)!r} twice, in {where[first]} and "
            f"{where[second]}. {advice}"
        )
    return rows


def steps(
    name: str,
    periods: Periods,
    rows: np.ndarray,
    together: np.ndarray | None = None,
    advice: str | None = None,
) -> np.ndarray:
    """`lengths` for sorted rows. It raises for a step that is too short, and warns of periods that no row has.

    Given `advice` on what to do instead, it also raises for the scattered times of events.
    """
    times = periods.times[rows]
    counts = lengths(times, periods.dated, together)
    within = np.ones(len(counts), bool) if together is None else together
    if (short := np.flatnonzero(within & (counts == 0))).size:
        before, after = map(periods.quote, rows[short[0] : short[0] + 2])
        raise ValueError(
            f"The periods of {name} are not evenly spaced: {after} comes too soon after {before}. "
            f"{advice or ''}".rstrip()
        )
    long = np.flatnonzero(within & (counts > _LONGEST_USUAL_STEP))
    if advice and 2 * len(long) > within.sum() and len(set(counts[long])) > 2:
        before, after = map(periods.quote, rows[long[0] : long[0] + 2])
        raise ValueError(
            f"The dates of {name} are not periods: {len(long):,} of their {within.sum():,} steps, such as from "
            f"{before} to {after}, are over {_LONGEST_USUAL_STEP} times the shortest. Give each period a row, or leave "
            f"the dates out to go from one event to the next. {advice}"
        )
    gaps = np.flatnonzero(within & (counts > 1))
    if gaps.size:
        # A person who misses a wave is ordinary. A wave that everyone misses is worth a word.
        ranks = np.searchsorted(np.unique(times), times)
        gaps = gaps[np.diff(ranks)[gaps] < counts[gaps]]
    if gaps.size:
        before, after = map(periods.quote, rows[gaps[0] : gaps[0] + 2])
        others = f", one of {len(gaps):,} gaps beside {(within & (counts == 1)).sum():,} single steps" * (
            len(gaps) > 1
        )
        warn(
            f"The periods of {name} jump from {before} to {after}{others}. The periods between are taken as missing, "
            "so no move is counted across a gap."
        )
    return counts


# --- Find the columns of a table that hold its periods, when the user has not named them.
#
# Dates need no name. Numbers need to behave like a count, and the less their name says, the more so: a column `T` may
# be
# taxes. Where the order of the rows is still in doubt, it raises.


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
    if part_of(column):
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
    unit, times = part_of(part.sources[0]), part.times
    if np.nanmax(times) > PARTS[unit or "day"] or (_is_monotone(times) and len(set(times)) == len(times)):
        return part
    if unit not in ("quarter", "month") or np.isnan(times).any() or not np.ptp(times):
        return None
    steps = np.diff(times) % PARTS[unit]
    backward = 2 * (steps > PARTS[unit] / 2).sum() > len(steps)
    steps = np.where(backward & (steps > 0), steps - PARTS[unit], steps)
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
        parts.sort(key=lambda x: PARTS.get(part_of(x.sources[0]) or "", 0))
        options.insert(len(of(_DATES)), joined(year, parts))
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
    if (dated := as_dates(column)) is not None:
        return _DATES, dated
    if (numbers := as_numbers(column)) is None:
        return None, None
    # Whether a column with any other name counts shows in its first rows.
    named = part_of(column) or re.fullmatch(f"{_TIME}|{_PERHAPS}|{_ROW_NUMBERS}", column.plain_label)
    start = replace(column, cells=column.cells[:_FIRST_ROWS])
    if len(numbers) > _FIRST_ROWS and not named and not counts(start):
        return None, Periods(numbers, False, [column])
    return _rank(column, found := decoded(column, numbers), numbers), found


def counts(column: Column, any_name: bool = True) -> bool:
    """Whether a column counts time or rows. Unless `any_name`, its name must say so too."""
    rank = _ranked(column)[0]
    return rank is not None and (rank != _COUNT or any_name)


def find_clock(name: str, columns: Sequence[Column], advice: str, any_name: bool = True) -> Clock:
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
        if (own := of_column(column)) is None:
            raise ValueError(
                f"{name} has periods such as {cells.quote(column.cells[0])!r} in {column.label!r}, whose order cannot "
                "be read: write them as numbers, or as in 2001-04-30, 2001-04 or 2001Q2."
            )
        found.append(own)
    return joined(found[0], found[1:]) if found[1:] else found[0]
