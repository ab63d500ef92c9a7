"""The rule for time: a person's periods are unique and evenly spaced, and no move is counted across a gap.

A process is fitted to moves from one period to the next, so rows that are out of order or have gaps between them would
give wrong estimates without any sign. Series, panels and the command's files all go through this module.
docs/processes.md states the rule for users.

The sections follow the data:

1. `lengths` measures the steps between times in periods.
2. `of_column` and `named` read columns as `Periods`, however they are spelled.
3. `in_order` sorts the rows, and `steps` checks their spacing.
4. `find_clock` decides which columns hold the periods, when the user has not named them.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdisc.base.errors import warn
from jaxdisc.inputs import cells
from jaxdisc.inputs.table import Column, Places

# Markets close for up to this many days, as for the Chinese New Year.
_LONGEST_CLOSE = 11
# If most steps take more periods than this, and differ, the times are those of events.
_LONGEST_USUAL_STEP = 10
# The parts of a year by their column's name, and the most that a year has.
_PARTS = {"quarter": 4, "month": 12, "week": 53, "day": 366}
# Other names for those parts.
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


def _known(times: np.ndarray) -> np.ndarray:
    return times[~np.isnan(times)]


def _are_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == numbers.round()).all())


# --- Steps in periods ---


def lengths(times: np.ndarray, dated: bool, together: np.ndarray | None = None) -> np.ndarray:
    """How many periods each step between sorted times takes, and zero if it takes less than one.

    The shortest step sets the period. Only the steps that are `together`, within one person, count for that.
    """
    steps = np.diff(times)
    own = steps if together is None else steps[together]
    if not own.size:
        return np.ones(len(steps), int)
    # Counts are capped at 2**31, so that they can be made integers.
    if not dated and _are_whole(times):
        return np.ceil(np.minimum(steps / own.min(), 2**31)).astype(int)

    # Months differ in length and fractions of a year are rounded. So the period is the median of the steps that are
    # well short of twice the shortest, and a step within a factor `slack` of it is one period.
    period = np.median(own[own < 1.9 * own.min()])
    slack = 1.5 if dated else 1.2
    zero_or_one = steps * slack >= period
    several = np.clip((steps / period).round(), 2, 2**31)
    counts = np.where(steps <= slack * period, zero_or_one, several)

    is_daily = dated and abs(period - 1) < 0.1
    if is_daily:
        weekdays = (np.round(times - times.min()) % 7).astype(int)
        rows_by_weekday = np.bincount(weekdays, minlength=7)
        are_trading_days = 10 * rows_by_weekday.min() <= rows_by_weekday.max()
        if are_trading_days:
            # A weekend or a holiday is no gap. In a longer step, five days of seven count.
            is_ordinary = steps < _LONGEST_CLOSE + 0.5
            counts = np.where(is_ordinary, np.minimum(counts, 1), np.ceil(counts * 5 / 7))
    return counts.astype(int)


# --- Reading columns as periods ---


def _part_of(column: Column) -> str | None:
    """The part of a year that a column's name says it holds."""
    name = _PART_NAMES.get(column.plain_label, column.plain_label)
    return name if name in _PARTS else None


def _by_weeks(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """A count of weeks. A year has a 53rd if the data show one."""
    long_years = np.unique(years[weeks == 53])
    return 52 * years + weeks + np.searchsorted(long_years, years)


def _codings(values: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """The readings of numbers such as 200006, 20011, 1871.01 and 20010430, and whether each is in days."""
    # The code is `year * base + part`, for months, quarters in one digit or two, and weeks.
    for base, per_year in ((100, 12), (10, 4), (100, 4), (100, 53)):
        # In 1871.01 the part stands behind the decimal point.
        code = values if values.min() > 9999 else values * base
        years, parts = np.divmod(code.round(), base)
        in_range = (years >= 1000) & (years < 3000) & (parts >= 1) & (parts <= per_year)
        is_whole = abs(code - code.round()) < 1e-6
        if (in_range & is_whole).all():
            times = _by_weeks(years, parts) if per_year == 53 else years * per_year + parts
            yield times, False
    # Eight digits may be a year, a month and a day.
    if values.min() > 1e7 and values.max() < 3e7:
        days = cells.days_of(values // 10_000, values // 100 % 100, values % 100)
        if not np.isnan(days).any():
            yield days, True


def _count_uneven(reading: tuple[np.ndarray, bool]) -> int:
    """How many steps of a reading are not one period."""
    times, dated = reading
    return (lengths(times, dated) != 1).sum()


def _decoded(column: Column, numbers: np.ndarray) -> Periods:
    """Numbers as they are, or as the code of a calendar if that leaves fewer gaps."""
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    known = ~np.isnan(numbers)
    values, inverse = np.unique(numbers[known], return_inverse=True)
    if not values.size or not 999 < values[0] <= values[-1] < 1e19:
        return Periods(numbers, False, [column])
    readings = [(values, False), *_codings(values)]
    if values[0] > 9999:
        # Spreadsheets and statistical packages count days or seconds from an epoch.
        readings.append((values, True))
    rising = ((times, dated) for times, dated in readings if (np.diff(times) > 0).all())
    times, dated = min(rising, key=_count_uneven)
    numbers[known] = times[inverse]
    return Periods(numbers, dated, [column])


def _as_numbers(column: Column) -> np.ndarray | None:
    """Read a column of numbers, of names of months, or of labels such as `w12` that differ only in a number."""
    if column.cells.dtype.kind == "m":
        return column.cells / np.timedelta64(1, "s")
    numbers, bad = cells.numbers(column.cells, column.comma)
    if not bad.any():
        return numbers.astype(float)

    texts = [None if cells.is_missing(x) else str(x).strip().lower() for x in column.cells]
    distinct = {x for x in texts if x}
    matches = {x: re.fullmatch(r"(\D*)(\d{1,15})(\D*)", x, re.ASCII) for x in distinct}
    numbered = {text: match for text, match in matches.items() if match}
    surroundings = {match.group(1, 3) for match in numbered.values()}
    if len(numbered) == len(distinct) and len(surroundings) == 1:
        order = {text: int(match[2]) for text, match in numbered.items()}
    else:
        order = {text: cells.ordinal(text) for text in distinct}
        if not all(order.values()):
            return None
    return np.array([order[x] if x else np.nan for x in texts], float)


def as_dates(column: Column) -> Periods | None:
    """The periods of a column that is mostly dates, or of an index of elapsed time. Any other gives `None`."""
    if column.is_index and column.cells.dtype.kind == "m":
        return Periods(column.cells / np.timedelta64(1, "D"), True, [column])
    days = cells.read_days(column.label, column.cells)
    return None if days is None else Periods(days, True, [column])


def of_column(column: Column) -> Periods | None:
    """The periods in a column, in any spelling whose order can be read."""
    if (dated := as_dates(column)) is not None:
        return dated
    if (numbers := _as_numbers(column)) is not None:
        return _decoded(column, numbers)
    if not column.ordered:
        return None
    order = {x: k for k, x in enumerate(column.categories)}
    return Periods(np.array([order.get(x, np.nan) for x in column.cells], float), False, [column])


def joined(first: Periods, parts: Sequence[Periods]) -> Periods:
    """The periods of years, or of other long units, and of the parts that they are cut into."""
    by_unit = {_part_of(x.sources[0]): x.times for x in parts}
    sources = list(first.sources)
    for part in parts:
        sources += part.sources
    if "day" in by_unit and "month" in by_unit:
        return Periods(cells.days_of(first.times, by_unit["month"], by_unit["day"]), True, sources)
    if by_unit.keys() == {"day"}:
        return Periods(cells.days_of(first.times, 1, 1) + by_unit["day"] - 1, True, sources)
    if "week" in by_unit and by_unit.keys() <= {"week", "quarter"}:
        return Periods(_by_weeks(first.times, by_unit["week"]), False, sources)

    times = first.times
    for part in parts:
        unit = _part_of(part.sources[0])
        known = _known(part.times)
        is_redundant = unit == "quarter" and "month" in by_unit
        if known.size and not is_redundant:
            count = np.ptp(known) + 1
            if unit in ("quarter", "month"):
                # A year has all its quarters or months, even if the data show only some.
                count = max(_PARTS[unit], count)
            times = times * count + part.times
    return Periods(times, False, sources)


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
    return joined(found[0], found[1:]) if len(found) > 1 else found[0]


# --- Order and spacing of the rows ---


def _require_one_frequency(name: str, periods: Periods, rows: np.ndarray, where: Places, advice: str) -> None:
    """Refuse a column that mixes years such as 2001 with codes such as 200106."""
    times = periods.times[rows]
    is_year = (times > 999) & (times < 3000)
    is_code = times > 9999
    if not periods.dated and is_year.any() and is_code.any() and (is_year | is_code).all():
        row = rows[(is_year != is_year[0]).argmax()]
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
    stray = np.flatnonzero(undated & filled)
    if stray.size:
        raise ValueError(
            f"{name} has no date like the others in {where[stray[0]]} ({periods.label} holds "
            f"{periods.quote(stray[0])!r}): give it one, or remove the row, or the table that starts there."
        )
    if people is None:
        people = np.zeros(len(filled))
    rows = np.flatnonzero(~undated)
    _require_one_frequency(name, periods, rows, where, advice)
    rows = rows[np.lexsort((periods.times[rows], people[rows]))]
    same_period = np.diff(periods.times[rows]) == 0
    same_person = np.diff(people[rows]) == 0
    twice = np.flatnonzero(same_period & same_person)
    if twice.size:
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
    """How many periods each step between sorted rows takes, as in `lengths`.

    It raises for a step that is too short, and warns of periods that no row has.

    Args:
        name: The argument's name, for messages.
        periods: The period of each row.
        rows: The rows, as `in_order` gives them.
        together: Which steps stay within one person. By default all do.
        advice: A sentence on what to do instead. If it is given, the scattered times of events are an error too.
    """
    times = periods.times[rows]
    counts = lengths(times, periods.dated, together)
    within = np.ones(len(counts), bool) if together is None else together

    def ends_of(step: int) -> tuple[str, str]:
        return periods.quote(rows[step]), periods.quote(rows[step + 1])

    short = np.flatnonzero(within & (counts == 0))
    if short.size:
        before, after = ends_of(short[0])
        raise ValueError(
            f"The periods of {name} are not evenly spaced: {after} comes too soon after {before}. "
            f"{advice or ''}".rstrip()
        )

    long = np.flatnonzero(within & (counts > _LONGEST_USUAL_STEP))
    mostly_long = 2 * len(long) > within.sum()
    if advice and mostly_long and len(set(counts[long])) > 2:
        before, after = ends_of(long[0])
        raise ValueError(
            f"The dates of {name} are not periods: {len(long):,} of their {within.sum():,} steps, such as from "
            f"{before} to {after}, are over {_LONGEST_USUAL_STEP} times the shortest. Give each period a row, or leave "
            f"the dates out to go from one event to the next. {advice}"
        )

    gaps = np.flatnonzero(within & (counts > 1))
    if gaps.size:
        # A person who misses a wave is ordinary. A wave that everyone misses is worth a word.
        waves = np.searchsorted(np.unique(times), times)
        gaps = gaps[np.diff(waves)[gaps] < counts[gaps]]
    if gaps.size:
        before, after = ends_of(gaps[0])
        others = ""
        if len(gaps) > 1:
            single_steps = (within & (counts == 1)).sum()
            others = f", one of {len(gaps):,} gaps beside {single_steps:,} single steps"
        warn(
            f"The periods of {name} jump from {before} to {after}{others}. The periods between are taken as missing, "
            "so no move is counted across a gap."
        )
    return counts


# --- Finding the columns that hold the periods ---
# Dates need no name. Numbers need to behave like a count, and the less their name says, the more so: a column `T` may
# be taxes. Where the order of the rows is still in doubt, we raise an error.


# Names that say that a column holds time.
_YEAR = r"years?|yr|jahr|ann[ée]e|a[ñn]o"
_TIME = rf"{_YEAR}|(observation |[qmy])?date|datum|time( period)?|period|y{{2,4}} ?(mm(dd)?|qq?)"
# Names that may be of time or of a variable. Those in `_STEP` are believed if they name a level of the index.
_STEP = r"t|wave|round|age"
_PERHAPS = rf"{_STEP}|obs(ervation)?|index|trend"
# Numbers of rows, as pandas and R write them. They may be left over from sorting or reversing.
_ROW_NUMBERS = r"|unnamed 0"
# Whether a column with any other name counts time shows in this many of its first rows.
_FIRST_ROWS = 1000
# Numbers of rows that were reversed come down to below this, even if the first few rows were dropped.
_FEW_ROWS = 100

# A column's rank says how far it can be trusted to order the rows, the most first.
_DATES = 0  # Dates of the calendar.
_NAMED = 1  # Numbers that their name, or their place as an index or as row labels, shows to be time.
_PART = 2  # A part of a year, such as the quarter.
_COUNT = 3  # Numbers that move in steady steps, under any other name.
_NO_ORDER = 4  # Numbers of rows, which are neither a variable nor a guide to the order.


class Clock(NamedTuple):
    """The periods, if any were found, and all the columns that count time or rows and so are not variables."""

    periods: Periods | None
    counting: list[Column]


def _steady_share(times: np.ndarray) -> float:
    """The share of steps that equal the median one. Numbers with fractions have none, unless they could be years."""
    steps = np.diff(times)
    if len(steps) < 2:
        return 0
    usual = np.sort(steps)[len(steps) // 2]
    if not usual:
        return 0
    if _are_whole(times):
        return (steps == usual).mean()
    are_years = times.min() > 1500 and times.max() < 2200
    if not are_years:
        return 0
    # Parts of a year are often rounded.
    slack = 0.15 if abs(usual) < 0.6 else 1e-6
    return (abs(steps / usual - 1) < slack).mean()


def _is_monotone(times: np.ndarray) -> bool:
    return bool((np.diff(times) >= 0).all() or (np.diff(times) <= 0).all())


def _is_unique(found: Periods) -> bool:
    known = _known(found.times)
    return len(np.unique(known)) == len(known)


def _rank(column: Column, found: Periods, numbers: np.ndarray) -> int | None:
    """How far a column of numbers can be trusted to order the rows, or `None` if it is a variable.

    `numbers` are as they were written, and `found` has them after any code of a calendar was read.
    """
    name = column.plain_label
    times = _known(found.times)
    numbers = numbers[np.isfinite(numbers)]
    if not times.size:
        return None

    # Numbers behave like a count if their steps are steady, if they are a calendar's code, or if they fill a range.
    whole = _are_whole(numbers)
    steady_share = _steady_share(times)
    distinct = np.unique(times)
    never_repeats = len(distinct) == len(times)
    fills_range = len(distinct) > 2 and whole and (np.diff(distinct) == 1).mean() >= 0.9
    is_coded = len(times) > 5 and (times != numbers).any() and _is_monotone(times)
    is_run = fills_range and (never_repeats or _is_monotone(times))
    is_count = steady_share >= 0.5 or is_coded or is_run

    if _part_of(column):
        return _PART if (whole and numbers.min() > 0) or is_count else None
    if re.fullmatch(_TIME, name):
        are_labels = column.cells.dtype == object and whole
        are_years_or_codes = whole and numbers.min() > 999
        is_time = column.is_index or is_count or are_labels or _is_monotone(times) or are_years_or_codes
        return _NAMED if is_time else None
    if column.is_index and not name:
        are_years = whole and numbers.min() >= 1500 and numbers.max() <= 2200
        return _NAMED if are_years else None
    if re.fullmatch(_PERHAPS, name):
        return _NAMED if is_count or (column.is_index and re.fullmatch(_STEP, name)) else None
    if column.label is not None and re.fullmatch(_ROW_NUMBERS, name):
        if is_coded or (is_count and numbers.min() >= 1500):
            return _NAMED
        return _NO_ORDER if is_count or (whole and never_repeats) else None
    return _COUNT if len(times) > 5 and (steady_share >= 0.8 or is_coded) else None


def _ranked(column: Column) -> tuple[int | None, Periods | None]:
    """A column's rank, and its periods if it can be read as such at all."""
    if (dated := as_dates(column)) is not None:
        return _DATES, dated
    if (numbers := _as_numbers(column)) is None:
        return None, None
    may_name_time = _part_of(column) or re.fullmatch(f"{_TIME}|{_PERHAPS}|{_ROW_NUMBERS}", column.plain_label)
    if len(numbers) > _FIRST_ROWS and not may_name_time:
        start = replace(column, cells=column.cells[:_FIRST_ROWS])
        if not counts(start):
            return None, Periods(numbers, False, [column])
    found = _decoded(column, numbers)
    return _rank(column, found, numbers), found


def counts(column: Column, any_name: bool = True) -> bool:
    """Whether a column counts time or rows. Unless `any_name`, its name must say so too."""
    rank, _ = _ranked(column)
    return rank is not None and (rank != _COUNT or any_name)


def _require_rising_years(name: str, column: Column, advice: str) -> None:
    """Refuse text that cannot be read as periods, if the years in it show that the rows are not oldest first."""
    found = [re.search(r"(?<!\d)(1[5-9]|2[01])\d\d(?!\d)", x) for x in column.cells if isinstance(x, str)]
    years = [int(x[0]) for x in found if x]
    if len(years) > 0.9 * len(column.cells) and (np.diff(years) < 0).any():
        raise ValueError(
            f"{name} has periods such as {cells.quote(column.cells[0])!r} that cannot be read, and their years do not "
            f"rise: write them as in 2001-04-30, 2001-04 or 2001Q2. {advice}"
        )


def _require_no_countdown(name: str, column: Column, times: np.ndarray, advice: str) -> None:
    """Refuse unnamed labels that fall, since they may be periods, unless they end as reversed row numbers do."""
    falls = len(times) > 2 and (np.diff(times) < 0).all()
    if not falls:
        return
    are_row_numbers = 0 <= times[-1] < _FEW_ROWS and (times % 1 == 0).all()
    if not are_row_numbers:
        raise ValueError(
            f"{name} has rows labelled from {cells.quote(column.cells[0])} down to {cells.quote(column.cells[-1])}, so "
            f"the newest may come first: if those are periods, name them 'year' or 'period'. {advice}"
        )


def _unwrapped(part: Periods) -> Periods | None:
    """A part of a year that comes without the year, as a count from the first row, or `None` if it gives no order."""
    unit = _part_of(part.sources[0])
    times = part.times
    exceeds_year = np.nanmax(times) > _PARTS[unit or "day"]
    if exceeds_year or (_is_monotone(times) and len(set(times)) == len(times)):
        return part
    if unit not in ("quarter", "month") or np.isnan(times).any() or not np.ptp(times):
        return None
    per_year = _PARTS[unit]
    steps = np.diff(times) % per_year
    # If most steps seem to be over half a year, the newest row comes first.
    backward = 2 * (steps > per_year / 2).sum() > len(steps)
    steps = np.where(backward & (steps > 0), steps - per_year, steps)
    return part._replace(times=np.r_[0, steps.cumsum()])


def _with_parts(year: Periods, named_times: list[Periods], parts: list[Periods]) -> Periods:
    """Years joined to their parts. Failing those, a time that repeats and goes up to 2, 4 or 12 is taken for one."""
    others = [x for x in named_times if x is not year]
    cycles = [x for x in others if np.nanmax(x.times) in (2, 4, 12) and not _is_unique(x)]
    within_year = [x for x in parts if np.nanmax(x.times) <= _PARTS["day"]] or cycles[:1]
    # The longest part comes first.
    within_year.sort(key=lambda x: _PARTS.get(_part_of(x.sources[0]) or "", 0))
    return joined(year, within_year)


def _options(dates: list[Periods], named_times: list[Periods], parts: list[Periods]) -> list[Periods]:
    """The candidates for the periods, best first: dates, years with their parts, other times, and parts alone."""
    options = dates + named_times
    for column in named_times:
        if re.fullmatch(_YEAR, column.sources[0].plain_label):
            options.insert(len(dates), _with_parts(column, named_times, parts))
    has_others = bool(options)
    for part in parts:
        if not has_others or np.nanmax(part.times) > _PARTS["day"]:
            alone = _unwrapped(part)
            if alone is not None:
                options.append(alone)
    # A date of release is the same in every row.
    varying = [x for x in options if not (x.times == x.times[0]).all() or len(x.times) == 1]
    return varying or options


def _require_same_order(name: str, dates: list[Periods], advice: str) -> None:
    """Refuse columns of dates that would sort the rows differently."""
    for other in dates[1:]:
        first = dates[0]
        both = ~np.isnan(first.times + other.times)
        if (np.argsort(first.times[both]) != np.argsort(other.times[both])).any():
            raise ValueError(
                f"{name} has the dates {first.label} and {other.label}, in different orders. {advice}"
            )


def _best(name: str, ranked: list[tuple[int, Periods]], advice: str) -> Periods | None:
    """The most trusted periods among ranked columns, with a year joined to its quarter or month."""

    def of_rank(rank: int) -> list[Periods]:
        return [x for own, x in ranked if own == rank]

    dates = of_rank(_DATES)
    options = _options(dates, of_rank(_NAMED), of_rank(_PART))
    if not options and of_rank(_COUNT):
        count = of_rank(_COUNT)[0]
        falling_share = (np.diff(count.times) < 0).mean()
        if not falling_share < 0.5:
            raise ValueError(
                f"{name} has {count.label} counting down, so the newest row may come first. {advice}"
            )
        return count
    unique = [x for x in options if _is_unique(x)]
    unique_dates = [x for x in unique if any(x is date for date in dates)]
    _require_same_order(name, unique_dates, advice)
    # A count that runs through stacked people must not hide that their dates repeat.
    calendar = [x for x in unique if not re.fullmatch(_PERHAPS, x.sources[0].plain_label)]
    return next(iter(calendar or options), None)


def find_clock(name: str, columns: Sequence[Column], advice: str, any_name: bool = True) -> Clock:
    """The clock among these columns and levels of an index.

    Args:
        name: The argument's name, for messages.
        columns: Where to look.
        advice: A sentence on how the user can settle a doubt.
        any_name: Whether a column that counts is taken for time whatever its name.
    """
    ranked: list[tuple[int, Periods]] = []
    texts = []
    unnamed = []
    for column in columns:
        rank, found = _ranked(column)
        if found is None:
            texts.append(column)
        elif rank is not None and (rank != _COUNT or any_name):
            ranked.append((rank, found))
        if found is not None and (rank == _NO_ORDER or (column.is_index and not column.label)):
            unnamed.append((column, found.times))
    best = _best(name, ranked, advice)
    if best is None:
        # The rows will be taken as they are, so look for signs that they are not oldest first.
        for column in texts:
            _require_rising_years(name, column, advice)
        for column, times in unnamed:
            _require_no_countdown(name, column, times, advice)
    return Clock(best, [x.sources[0] for _, x in ranked])
