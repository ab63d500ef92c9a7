"""The one rule for time: a person's periods are unique and evenly spaced, and no move is counted across a gap."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdisc.base.errors import warn
from jaxdisc.inputs import cells, dates
from jaxdisc.inputs.table import Column, Places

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
        days = dates.days_of(values // 10_000, values // 100 % 100, values % 100)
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
    elif not all((order := {x: dates.ordinal(x) for x in found}).values()):
        return None
    return np.array([order[x] if x else np.nan for x in texts], float)


def as_dates(column: Column) -> Periods | None:
    """A column that is mostly dates, or an index of elapsed time."""
    if column.is_index and column.cells.dtype.kind == "m":
        return Periods(column.cells / np.timedelta64(1, "D"), True, [column])
    days = dates.days(column.label, column.cells)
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
        return Periods(dates.days_of(first.times, named["month"], named["day"]), True, sources)
    if named.keys() == {"day"}:
        return Periods(dates.days_of(first.times, 1, 1) + named["day"] - 1, True, sources)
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
