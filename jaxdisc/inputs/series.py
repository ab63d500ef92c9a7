"""Read a time series, from Python or from the command's files: put its rows in order, and name any unusable cell.

Everything that fits or filters a series reads it here, so that all treat dates and missing values alike. Start at the
end of the file. `read_series` and `read_sample` serve the fits, which need complete rows, and `read_observations`
serves the filters, which allow missing ones. All three call `_read`, which takes the sections above it in order:

1. Tell the columns that hold the periods from the variables.
2. Convert the variables to numbers.
3. Sort the rows by the rule in `periods.py`, and drop the incomplete ones.
4. Take the logarithms and differences that the command's `--transform` asks for.

A gap in the periods becomes a row of NaN, so that no move is counted across it.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdisc.base.checks import as_array, float_dtype, is_traced
from jaxdisc.base.errors import warn
from jaxdisc.inputs import cells, periods
from jaxdisc.inputs.periods import Periods
from jaxdisc.inputs.table import PERSON, Column, Table, as_table, listed_runs

TRANSFORMS = ("log", "diff", "log-diff", "none")
# The most periods that gaps may add to a series.
_MOST_MISSING = 10**6
# --skip-missing counts no move across a run of missing periods that is over this many times the usual one.
_LONGEST_SKIP = 12
# The sizes of the usual codes for a missing value, from 99 to 99999999.999.
_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(2, 9) for decimals in range(4)]
# Advice to end an error with.
_IN_PYTHON = (
    "Pass one person's rows, with their periods as the index, or the values alone, oldest first. "
    "For a panel, use jd.Chain.fit(data, person=, period=)."
)
_IN_A_FILE = (
    "Keep one series, or choose its rows with --lines. Name its periods with --period, or pass --period none to take "
    "the rows as they are, oldest first."
)
_IF_LONG = (
    "Keep the rows of one, or give each series a column of its own. If that column is a part of the year, name it "
    "after the year in --period."
)
_IF_UNEVEN = "Pass --skip-missing to take the rows as consecutive, in the order of their periods."


class Series(NamedTuple):
    """Observations, oldest first.

    Attributes:
        values: `(T, K)`, with a row of NaN at each gap in the periods.
        names: The columns' names, if they have any.
        notes: What was done to the table, as phrases.
    """

    values: Array
    names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()


class Flags(NamedTuple):
    """What the command's user says of a file. `None` leaves a matter to the reader.

    Attributes:
        columns: The variables.
        period: The columns that hold the periods. There may be none.
        missing: The numbers that stand for a missing value.
        skip_missing: Whether to drop every incomplete row, and take the rest as consecutive.
        transform: The name of one transform for all the variables, or of one for each.
    """

    columns: Sequence[str] | None = None
    period: Sequence[str] | None = None
    missing: Sequence[float] | None = None
    skip_missing: bool = False
    transform: Sequence[str] | None = None


# --- Periods and variables ---


def own_clock(
    name: str, table: Table, advice: str, any_name: bool = True
) -> tuple[Periods | None, list[Column]]:
    """The periods of one series that was passed in Python, and its variables.

    Only dates and the index can hold the periods. Another column that counts time is an error, as are several people.
    """
    dated = [x for x in table.columns if periods.as_dates(x)]
    for column in table.columns:
        if column.label is not None and column not in dated and periods.counts(column, any_name):
            raise ValueError(
                f"{name} has the column {column.label!r}, which counts time and is not a variable: leave it out, or "
                f"make it the index. {advice}"
            )
    found, counting = periods.find_clock(name, [*dated, *table.levels], advice)
    if found is None:
        for level in table.levels:
            is_deliberate = level.label or len(table.levels) > 1
            n_distinct = len(set(level.cells.tolist()))
            repeats = 1 < n_distinct < len(level.cells)
            if is_deliberate and repeats and level not in counting:
                raise ValueError(
                    f"The index of {name} repeats, so it holds several people, or periods repeat. {advice}"
                )
    return found, [x for x in table.columns if x not in counting]


def _file_clock(name: str, table: Table, flags: Flags) -> tuple[Periods | None, list[Column], list[str]]:
    """The periods of a file, its variables, and notes on the columns that are left out."""
    chosen = None if flags.columns is None else table.chosen("--columns", flags.columns)
    others = [x for x in table.columns if x not in (chosen or ())]
    if flags.period is None:
        found, counting = periods.find_clock(name, others, _IN_A_FILE)
    else:
        counting = table.chosen("--period", flags.period)
        found = periods.named(name, counting) if counting else None
        if chosen is None:
            counting += [x for x in others if periods.counts(x)]
    if chosen is not None:
        return found, chosen, []

    variables = []
    notes = []
    for column in others:
        if column in counting:
            holds_periods = found and column in found.sources
            if not holds_periods:
                notes.append(f"without the column {table.name_of(column)}, which counts time or rows")
        elif column.cells.dtype != object or any(map(cells.has_number, set(column.cells))):
            variables.append(column)
        else:
            notes.append(f"without the column {table.name_of(column)}, which holds no number")
    return found, variables, notes


def _require_time_down(name: str, table: Table, found: Periods | None, otherwise: str) -> None:
    """Refuse a table with a column for each period and named rows, or with a row for each year and its parts across."""
    labels = [x.label for x in table.columns if x.label]
    if found and periods.counts(found.sources[0], any_name=False):
        quarters = [x for x in labels if re.fullmatch(r"q\d+", x.lower())]
        parts = [x for x in labels if cells.ordinal(x.lower())]
        across = quarters if sorted(x[1:] for x in quarters) == list("1234") else parts
        years = np.floor(found.times / 365.25 + 1970.01) if found.dated else found.times
        is_annual = (abs(years - 2000) < 500).all() and len(set(years // 1)) == len(years)
        is_wide = is_annual and len(across) in (4, 12)
    else:
        across = [x for x in labels if cells.is_date(x) or re.fullmatch(r"\D*(1[89]|2[01])\d\d(\D.*)?", x)]
        has_row_names = any(map(_names_rows, (*table.columns, *table.levels)))
        is_wide = len(across) > 2 and (has_row_names or len(across) >= len(table.columns[0].cells))
    if is_wide:
        raise ValueError(
            f"Time runs across the columns of {name}, from {across[0]!r} to {across[-1]!r}: give each period a row, "
            f"and each variable a column. If those columns are variables, {otherwise}."
        )


def _names_rows(column: Column) -> bool:
    """Whether a column says whom each row belongs to, as a country's name or a person's number does."""
    is_text = all(isinstance(x, str) and not cells.has_number(x) for x in column.cells[:20])
    return is_text or bool(re.fullmatch(PERSON, column.plain_label))


def _require_one_series(name: str, table: Table, found: Periods, advice: str) -> None:
    """Refuse a long table, in which a column such as the country explains why the periods repeat or differ in kind."""
    undated = np.isnan(found.times)
    times = found.times[~undated].tolist()
    for column in sorted((*table.levels, *table.columns), key=_names_rows, reverse=True):
        keys = column.cells.astype(str)
        distinct = set(keys)
        if column in found.sources or 3 * len(distinct) > len(keys):
            continue
        n_pairs = len(set(zip(keys[~undated], times, strict=True)))
        explains = n_pairs > 1.2 * len(set(times)) and (_names_rows(column) or n_pairs == len(times))
        has_other_kind = (
            undated.sum() > 2 and _names_rows(column) and not set(keys[undated]) & set(keys[~undated])
        )
        if explains or has_other_kind:
            label = repr(column.label) if column.label else "an unnamed column"
            raise ValueError(
                f"The periods of {name} {'repeat' if explains else 'differ in kind'}, since it holds a series for each "
                f"of the {len(distinct):,} values of {label}, such as {cells.quote(column.cells[0])!r}. {advice}"
            ) from None


# --- Numbers ---


def _place(table: Table, row: int | np.integer, column: Column) -> str:
    """A cell as a message names it."""
    return f"{table.where[row]}, column {table.name_of(column)}"


def numbers_in(name: str, table: Table, column: Column) -> np.ndarray:
    """A column's numbers, or an error that names a cell."""
    values, bad = cells.numbers(column.cells, column.comma)
    if bad.any():
        row = bad.argmax()
        cell = column.cells[row]
        place = _place(table, row, column)
        if cells.quote(cell) == cells.UNSAVED:
            raise ValueError(
                f"{name} has {cell} in {place}: open the workbook in a spreadsheet, and save it."
            )
        raise ValueError(
            f"{name} has {cells.quote(cell)!r} in {place}, which is not a number: correct it, or leave the column out."
        )
    return values


def missing_code(name: str, table: Table, column: Column, values: np.ndarray) -> str | None:
    """A sentence on a number such as -99.99 that lies far from the rest of its column, if there is one."""
    known = values[np.isfinite(values)].astype(float)
    if not known.size:
        return None
    for code in (known.min(), known.max()):
        if round(abs(code), 3) not in _NINES:
            continue
        rest = known[~np.isin(abs(known).round(3), _NINES)]
        # A negative number is suspect at a shorter distance than a positive one.
        n_stds = 2 if code < 0 else 5
        if rest.size and abs(rest - code).min() > n_stds * rest.std() + 1:
            place = _place(table, (values == code).argmax(), column)
            return f"{name} has {round(code, 3):.12g} in {place}, which looks like a code for a missing value"
    return None


def _zero_code(name: str, table: Table, column: Column, values: np.ndarray) -> str | None:
    """A sentence on zeros that lie far from the rest of their column, if they do.

    A dummy or a policy rate seldom moves, a dividend is zero time and again, and a growth rate comes close to zero.
    """
    is_zero = values == 0
    rest = values[np.isfinite(values) & ~is_zero].astype(float)
    if not is_zero.any() or len(np.unique(rest)) < 5:
        return None
    moves = np.diff(rest)
    n_runs = is_zero[0] + (is_zero[1:] & ~is_zero[:-1]).sum()
    is_far = abs(rest).min() > min(5 * rest.std(), 10 * np.sqrt((moves**2).mean()))
    if not is_far or (moves == 0).mean() > 0.5 or n_runs > max(2, len(rest) / 20):
        return None
    place = _place(table, is_zero.argmax(), column)
    return f"{name} has 0 in {place}, far from its other values, which looks like a code for a missing value"


def _values(name: str, table: Table, variables: list[Column], flags: Flags | None) -> np.ndarray:
    """The variables as a matrix `(T, K)`. A likely code for a missing value is an error in a file, else a warning."""
    numbers = [numbers_in(name, table, x) for x in variables]
    if flags and flags.missing is not None:
        numbers = [np.where(np.isin(x, flags.missing), np.nan, x) for x in numbers]
    else:
        for column, values in zip(variables, numbers, strict=True):
            doubt = missing_code(name, table, column, values) or _zero_code(name, table, column, values)
            if not doubt:
                continue
            if flags:
                raise ValueError(f"{doubt}: name it with --missing, or pass --missing none if it is a value.")
            warn(f"{doubt}. It is taken as a number: if it is missing, write NaN.")
    with np.errstate(over="ignore"):
        return np.stack(numbers, 1).astype(float_dtype(*numbers))


# --- Incomplete rows ---


def _complete_rows(
    name: str,
    table: Table,
    variables: list[Column],
    values: np.ndarray,
    rows: np.ndarray,
    flags: Flags | None,
) -> np.ndarray:
    """The rows without the incomplete ones at either end, or without any if the user says to skip them."""
    complete = np.flatnonzero(~np.isnan(values[rows]).any(1))
    if not complete.size:
        empty = [table.name_of(x) for x, own in zip(variables, values.T, strict=True) if np.isnan(own).all()]
        cause = f"column {empty[0]} is empty" if empty else "each has NaN or a missing value"
        raise ValueError(f"{name} has no complete row: {cause}.")
    skips = flags and flags.skip_missing
    rows = rows[complete] if skips else rows[complete[0] : complete[-1] + 1]

    unusable = ~np.isfinite(values[rows])
    if unusable.any():
        row, column = np.argwhere(unusable)[0]
        remedy = "fill it in, or pass the rows on one side of it"
        if flags and np.isnan(values[rows[row]]).any():
            remedy = "fill it in, or pass --skip-missing to drop such rows and take the rest as consecutive"
        raise ValueError(
            f"{name} has NaN, infinity or a missing value in {unusable.any(1).sum()} of its rows, first in "
            f"{_place(table, rows[row], variables[column])}: {remedy}."
        )
    return rows


def _skipped(
    table: Table, found: Periods | None, before: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The steps between the rows that are left, and notes on the rows that were dropped and the gaps that were closed.

    Every step is one period, except across a run of missing periods that is far longer than the others.
    """
    spans = np.diff(found.times[rows] if found else rows)
    usual = np.median(spans) if spans.size else 1
    skips = spans[spans > 1.5 * usual]
    # A few runs do not show what is usual, as weekends and holidays do.
    longest = _LONGEST_SKIP * (np.median(skips) if len(skips) > 4 else usual)
    lines = [table.where.numbers[x] for x in np.setdiff1d(before, rows)]
    notes = []
    if lines:
        noun = "rows" if len(lines) > 1 else "row"
        notes.append(f"dropped {len(lines):,} incomplete {noun} ({listed_runs(table.where.unit, lines)})")
    if found:
        times = found.times[before]
        n_uneven = ((periods.lengths(times, found.dated) != 1) & (np.diff(times) <= longest)).sum()
        if n_uneven:
            noun = "steps" if n_uneven > 1 else "step"
            notes.append(f"took {n_uneven:,} uneven {noun} in {found.label} as one period")
    for k in np.flatnonzero(spans > longest):
        notes.append(
            f"counted no move across the long gap from {table.where[rows[k]]} to {table.where[rows[k + 1]]}"
        )
    return np.where(spans > longest, 2, 1), notes


# --- Logarithms and differences ---


def _transform_for_each(table: Table, variables: list[Column], kinds: Sequence[str]) -> Sequence[str]:
    """A transform for each variable, from one for all or one for each."""
    if len(kinds) not in (1, len(variables)):
        raise ValueError(
            f"--transform has {len(kinds)} entries for the variables {', '.join(map(table.name_of, variables))}: "
            "pass one for all, or one for each."
        )
    return kinds if len(kinds) > 1 else [kinds[0]] * len(variables)


def _logged(name: str, table: Table, column: Column, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The logarithm of a column in these rows, or an error that names a line."""
    not_positive = rows[values[rows] <= 0]
    if not_positive.size:
        row = not_positive.min()
        raise ValueError(
            f"{name} has {values[row]:.12g} in {_place(table, row, column)}, which "
            "is not positive and so has no logarithm: correct it, or give that column diff or none in --transform."
        )
    return np.log(values[rows])


def _differenced(values: np.ndarray, chosen: list[bool], steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that follow another by one period, with the chosen columns as changes, and the steps between them."""
    changes = np.where(chosen, np.diff(values, axis=0), values[1:])
    follows = steps == 1
    return changes[follows], np.diff(steps.cumsum()[follows])


def _transformed(
    name: str,
    table: Table,
    variables: list[Column],
    kinds: Sequence[str],
    values: np.ndarray,
    rows: np.ndarray,
    steps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """These rows after each variable's transform, the steps between them, and notes on what was done."""
    kinds = _transform_for_each(table, variables, kinds)
    result = values[rows]
    for k, kind in enumerate(kinds):
        if "log" in kind:
            result[:, k] = _logged(name, table, variables[k], values[:, k], rows)

    notes = []
    for kind in dict.fromkeys(kinds):
        if kind != "none":
            names = [table.name_of(x) for x, own in zip(variables, kinds, strict=True) if own == kind]
            notes.append(f"took the {kind} of {', '.join(names)}")

    is_differenced = ["diff" in kind for kind in kinds]
    if any(is_differenced):
        result, steps = _differenced(result, is_differenced, steps)
        if not len(result):
            raise ValueError(f"{name} has no two periods in a row, so --transform has no difference to take.")
        note = "dropped the first period"
        if len(rows) - len(result) > 1:
            note += " and the first after each gap"
        notes.append(note)
    return result, steps, notes


# --- The readers ---


def _read(
    name: str, data: Any, *, allow_missing: bool = False, flags: Flags | None = None, timed: bool = True
) -> tuple[Series, np.ndarray]:
    """The series without rows for its gaps, and how many periods each step from a row to the next takes.

    Args:
        name: The argument's or the file's name, for messages.
        data: objectthing that `as_table` takes, or with `flags`, the `Table` of a file.
        allow_missing: Whether to keep incomplete rows, as the filters do.
        flags: What the user says of the file, or `None` for data that were passed in Python.
        timed: Whether the order of the rows matters. If not, dates are left out and the rows stay as they are.
    """
    if is_traced(data):
        # Only the shape of a traced array can be checked.
        traced = as_array(name, data)
        if traced.ndim not in (1, 2) or not traced.size:
            raise ValueError(
                f"{name} has shape {traced.shape}: pass (T,) or (T, K), with one row per period."
            )
        return Series(traced.reshape(len(traced), -1)), np.ones(len(traced) - 1, int)

    table = data if flags else as_table(name, data)
    variables: list[Column] = []
    notes: list[str] = []
    if not table.columns or not len(table.columns[0].cells):
        found = None
    elif flags:
        found, variables, notes = _file_clock(name, table, flags)
        if flags.columns is None and flags.period is None:
            _require_time_down(name, table, found, "name them with --columns")
    elif timed:
        found, variables = own_clock(name, table, _IN_PYTHON, any_name=not allow_missing)
        if not allow_missing:
            _require_time_down(name, table, found, "rename them, or pass the values alone")
    else:
        found = None
        variables = [x for x in table.columns if periods.as_dates(x) is None]
    if not variables:
        raise ValueError(f"{name} has no observations: pass one column per variable, and one row per period.")
    labels = [x.label for x in variables if x.label]
    if not allow_missing and len(set(labels)) < len(labels):
        raise ValueError(
            f"Several columns of {name} are named {max(labels, key=labels.count)!r}: give them different names."
        )
    values = _values(name, table, variables, flags)

    # Choose the rows, and their order.
    rows = np.arange(len(values))
    skips = bool(flags and flags.skip_missing)
    if found:
        filled = ~np.isnan(values).all(1)
        try:
            rows = periods.in_order(name, found, filled, table.where, _IN_A_FILE if flags else _IN_PYTHON)
        except ValueError:
            _require_one_series(name, table, found, _IF_LONG if flags else _IN_PYTHON)
            raise
        if (np.diff(rows) < 0).any():
            notes.append(f"sorted by {found.label}")
    if not allow_missing:
        before = rows
        rows = _complete_rows(name, table, variables, values, before, flags)
        if not skips and len(before) > len(rows):
            notes.append(f"without {len(before) - len(rows)} incomplete rows at the ends")

    # Measure the steps between them.
    steps = np.ones(len(rows[1:]), int)
    if skips:
        steps, done = _skipped(table, found, before, rows)
        notes += done
    if found and len(rows):
        if flags:
            advice = _IF_UNEVEN
        elif allow_missing:
            # The filters make use of observations however far apart they are.
            advice = None
        else:
            advice = _IN_PYTHON
        if not skips:
            steps = periods.steps(name, found, rows, advice=advice)
        notes.insert(0, f"{found.quote(rows[0])} to {found.quote(rows[-1])}")

    if flags and flags.transform:
        values, steps, done = _transformed(name, table, variables, flags.transform, values, rows, steps)
        notes += done
    else:
        values = values[rows]
    names = None if variables[0].label is None else tuple(str(x.label) for x in variables)
    return Series(as_array(name, values), names, (*table.notes, *notes)), steps


def _spread(name: str, series: Series, steps: np.ndarray) -> tuple[Series, np.ndarray | None]:
    """The series with a row of NaN for each period that it skips, and where its own rows went if they moved."""
    if (steps == 1).all():
        return series, None
    rows = np.r_[0, steps.cumsum()]
    n_missing = rows[-1] + 1 - len(rows)
    if n_missing > _MOST_MISSING:
        raise ValueError(f"The gaps in {name} span {n_missing:,} periods: pass the rows on one side of them.")
    values = np.full((rows[-1] + 1, series.values.shape[1]), np.nan, series.values.dtype)
    values[rows] = series.values
    return series._replace(values=as_array(name, values)), rows


def read_series(name: str, data: object, flags: Flags | None = None) -> Series:
    """Observations to fit a process to. Missing values are dropped at the ends, and are an error inside.

    Args:
        name: The argument's or the file's name, for messages.
        data: objectthing that `as_table` takes, or a `Table` from a file.
        flags: What the user says of that file.
    """
    if flags is None and isinstance(data, Table):
        flags = Flags()
    series, steps = _read(name, data, flags=flags)
    # One row of NaN marks a gap of any length.
    series, _ = _spread(name, series, np.minimum(steps, 2))
    return series


def read_observations(name: str, data: object) -> tuple[Array, np.ndarray | None]:
    """Observations to filter, with a row for every period and NaN for what is missing.

    The second result says which of those rows the data have. It is `None` if they have all.
    """
    series, steps = _read(name, data, allow_missing=True)
    series, rows = _spread(name, series, steps)
    return series.values, rows


def read_sample(name: str, data: object, *, ordered: bool = True) -> Array:
    """Observations of one variable that are not all equal. Unless `ordered`, dates mean nothing and may repeat."""
    if ordered:
        series = read_series(name, data)
    else:
        series, _ = _read(name, data, timed=False)
    if series.values.shape[1] != 1:
        raise ValueError(f"{name} has shape {series.values.shape}: pass one variable.")
    if is_traced(series.values):
        return series.values[:, 0]
    values = jax.device_get(series.values)[:, 0]
    if np.nanmin(values) == np.nanmax(values):
        raise ValueError(f"{name} has no spread: pass at least two different values.")
    return as_array(name, values)


def unbroken(series: Array, lags: int) -> np.ndarray | None:
    """Which runs of `lags + 1` rows of a series have no gap in them, by their first row, or `None` if all do."""
    if is_traced(series):
        return None
    is_gap = np.isnan(jax.device_get(series)).any(1)
    if not is_gap.any():
        return None
    gaps_before = np.r_[0, is_gap.cumsum()]
    return np.flatnonzero(gaps_before[lags + 1 :] == gaps_before[: -lags - 1])
