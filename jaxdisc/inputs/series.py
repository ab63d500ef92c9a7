"""The one reader of a series. It puts the rows in order, and names any cell that it cannot use."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdisc.base.checks import as_array, float_dtype, is_traced
from jaxdisc.base.errors import warn
from jaxdisc.inputs import cells, periods
from jaxdisc.inputs.periods import Periods
from jaxdisc.inputs.table import Column, Table, as_table, listed_runs

# --- Logarithms and differences of the columns of a file, as the command's `--transform` asks for them.


TRANSFORMS = ("log", "diff", "log-diff", "none")


def for_each(table: Table, variables: list[Column], kinds: Sequence[str]) -> Sequence[str]:
    """A transform for each variable, from one for all or one for each."""
    if len(kinds) not in (1, len(variables)):
        raise ValueError(
            f"--transform has {len(kinds)} entries for the variables {', '.join(map(table.name_of, variables))}: "
            "pass one for all, or one for each."
        )
    return kinds if kinds[1:] else [kinds[0]] * len(variables)


def logged(name: str, table: Table, column: Column, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The logarithm of a column in these rows, or an error that names a line."""
    if (bad := rows[values[rows] <= 0]).size:
        raise ValueError(
            f"{name} has {values[bad.min()]:.12g} in {table.where[bad.min()]}, column {table.name_of(column)}, which "
            "is not positive and so has no logarithm: correct it, or give that column diff or none in --transform."
        )
    return np.log(values[rows])


def differenced(values: np.ndarray, chosen: list[bool], steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that follow another by one period, with the chosen columns as changes, and the steps between them."""
    changes = np.where(chosen, np.diff(values, axis=0), values[1:])
    follows = steps == 1
    return changes[follows], np.diff(steps.cumsum()[follows])


# --- The one reader of a series. It puts the rows in order, and names any cell that it cannot use.


# The most periods that gaps may add to a series.
_MOST_MISSING = 10**6
_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(2, 9) for decimals in range(4)]
_IN_PYTHON = (
    "Pass one person's rows, with their periods as the index, or the values alone, oldest first. "
    "For a panel, use jd.Chain.fit(data, person=, period=)."
)
_IN_A_FILE = (
    "Keep one series, or choose its rows with --lines. Name its periods with --period, or pass --period none to take "
    "the rows as they are, oldest first."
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


def numbers_in(name: str, table: Table, column: Column) -> np.ndarray:
    """A column's numbers, or an error that names a cell."""
    values, bad = cells.numbers(column.cells, column.comma)
    if bad.any():
        cell = column.cells[bad.argmax()]
        place = f"{table.where[bad.argmax()]}, column {table.name_of(column)}"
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
    for code in (known.min(), known.max()) if known.size else ():
        if round(abs(code), 3) in _NINES:
            rest = known[~np.isin(abs(known).round(3), _NINES)]
            if rest.size and abs(rest - code).min() > (2 if code < 0 else 5) * rest.std() + 1:
                place = f"{table.where[(values == code).argmax()]}, column {table.name_of(column)}"
                return f"{name} has {round(code, 3):.12g} in {place}, which looks like a code for a missing value"
    return None


def _values(name: str, table: Table, kept: list[Column], flags: Flags | None) -> np.ndarray:
    numbers = [numbers_in(name, table, x) for x in kept]
    if flags and flags.missing is not None:
        numbers = [np.where(np.isin(x, flags.missing), np.nan, x) for x in numbers]
    else:
        for doubt in filter(None, (missing_code(name, table, *x) for x in zip(kept, numbers, strict=True))):
            if flags:
                raise ValueError(f"{doubt}: name it with --missing, or pass --missing none if it is a value.")
            warn(f"{doubt}. It is taken as a number: if it is missing, write NaN.")
    with np.errstate(over="ignore"):
        return np.stack(numbers, 1).astype(float_dtype(*numbers))


def _complete_rows(
    name: str, table: Table, kept: list[Column], values: np.ndarray, rows: np.ndarray, flags: Flags | None
) -> np.ndarray:
    """The rows without the incomplete ones at either end, or without any if the user says to skip them."""
    whole = np.flatnonzero(~np.isnan(values[rows]).any(1))
    if not whole.size:
        empty = [table.name_of(x) for x, column in zip(kept, values.T, strict=True) if np.isnan(column).all()]
        cause = f"column {empty[0]} is empty" if empty else "each has NaN or a missing value"
        raise ValueError(f"{name} has no complete row: {cause}.")
    rows = rows[whole] if flags and flags.skip_missing else rows[whole[0] : whole[-1] + 1]
    if (gaps := ~np.isfinite(values[rows])).any():
        row, column = np.argwhere(gaps)[0]
        remedy = "fill it in, or pass the rows on one side of it"
        if flags and np.isnan(values[rows[row]]).any():
            remedy = "fill it in, or pass --skip-missing to drop such rows and take the rest as consecutive"
        raise ValueError(
            f"{name} has NaN, infinity or a missing value in {gaps.any(1).sum()} rows, first in "
            f"{table.where[rows[row]]}, column {table.name_of(kept[column])}: {remedy}."
        )
    return rows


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
    for level in table.levels if found is None else ():
        count = len(set(level.cells.tolist()))
        if (level.label or table.levels[1:]) and 1 < count < len(level.cells) and level not in counting:
            raise ValueError(
                f"The index of {name} repeats, so it holds several people, or periods repeat. {advice}"
            )
    return found, [x for x in table.columns if x not in counting]


def _has_number(cell: Any) -> bool:
    return cells.is_number(cell) or cell == cells.UNSAVED


def _in_a_file(name: str, table: Table, flags: Flags) -> tuple[Periods | None, list[Column], list[str]]:
    """The periods, the variables, and notes on the columns that are left out."""
    chosen = None if flags.columns is None else table.chosen("--columns", flags.columns)
    others = [x for x in table.columns if x not in (chosen or ())]
    if flags.period is None:
        found, counting = periods.find_clock(name, others, _IN_A_FILE)
    else:
        counting = table.chosen("--period", flags.period)
        found = periods.named(name, counting) if counting else None
        counting += [x for x in others if chosen is None and periods.counts(x)]
    if chosen is not None:
        return found, chosen, []
    kept, notes = [], []
    for column in others:
        if column in counting:
            unused = not (found and column in found.sources)
            notes += [f"without the column {table.name_of(column)}, which counts time or rows"] * unused
        elif column.cells.dtype != object or any(map(_has_number, set(column.cells))):
            kept.append(column)
        else:
            notes.append(f"without the column {table.name_of(column)}, which holds no number")
    return found, kept, notes


def _skipped(table: Table, found: Periods | None, before: np.ndarray, rows: np.ndarray) -> list[str]:
    """Notes on the incomplete rows that were dropped, and on the gaps in the periods that were closed."""
    lines = [table.where.numbers[x] for x in np.setdiff1d(before, rows)]
    notes = []
    if lines:
        notes.append(
            f"dropped {len(lines):,} incomplete row{'s' * (len(lines) > 1)} ({listed_runs(table.where.unit, lines)})"
        )
    if found and (uneven := (periods.lengths(found.times[before], found.dated) != 1).sum()):
        notes.append(f"took {uneven:,} uneven step{'s' * int(uneven > 1)} in {found.label} as one period")
    return notes


def _transformed(
    name: str,
    table: Table,
    kept: list[Column],
    kinds: Sequence[str],
    values: np.ndarray,
    rows: np.ndarray,
    steps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """These rows after each variable's transform, the steps between them, and notes on what was done."""
    kinds, result = for_each(table, kept, kinds), values[rows]
    for k, kind in enumerate(kinds):
        if "log" in kind:
            result[:, k] = logged(name, table, kept[k], values[:, k], rows)
    notes = [
        f"took the {kind} of "
        + ", ".join(table.name_of(x) for x, own in zip(kept, kinds, strict=True) if own == kind)
        for kind in dict.fromkeys(kinds)
        if kind != "none"
    ]
    if any(chosen := ["diff" in x for x in kinds]):
        result, steps = differenced(result, chosen, steps)
        if not len(result):
            raise ValueError(f"{name} has no two periods in a row, so --transform has no difference to take.")
        notes.append(
            "dropped the first period" + " and the first after each gap" * (len(rows) - len(result) > 1)
        )
    return result, steps, notes


def _read(
    name: str, data: Any, gaps: bool, flags: Flags | None, timed: bool = True
) -> tuple[Series, np.ndarray]:
    """The series without rows for its gaps, and how many periods each step from a row to the next takes."""
    if is_traced(data):
        traced = as_array(name, data)
        if traced.ndim not in (1, 2) or not traced.size:
            raise ValueError(
                f"{name} has shape {traced.shape}: pass (T,) or (T, K), with one row per period."
            )
        return Series(traced.reshape(len(traced), -1)), np.ones(len(traced) - 1, int)
    table = data if flags else as_table(name, data)
    kept: list[Column] = []
    notes: list[str] = []
    if not table.columns or not len(table.columns[0].cells):
        found = None
    elif flags:
        found, kept, notes = _in_a_file(name, table, flags)
    elif timed:
        found, kept = own_clock(name, table, _IN_PYTHON, not gaps)
    else:
        found, kept = None, [x for x in table.columns if periods.as_dates(x) is None]
    if not kept:
        raise ValueError(f"{name} has no observations: pass one column per variable, and one row per period.")

    values = _values(name, table, kept, flags)
    rows = np.arange(len(values))
    advice, skips = _IN_A_FILE if flags else _IN_PYTHON, bool(flags and flags.skip_missing)
    if found:
        rows = periods.in_order(name, found, ~np.isnan(values).all(1), table.where, advice)
        notes += [f"sorted by {found.label}"] * bool((np.diff(rows) < 0).any())
    if not gaps:
        before, rows = rows, _complete_rows(name, table, kept, values, rows, flags)
        if skips:
            notes += _skipped(table, found, before, rows)
        elif len(before) > len(rows):
            notes.append(f"without {len(before) - len(rows)} incomplete rows at the ends")
    steps = np.ones(len(rows[1:]), int)
    if found and len(rows):
        if not skips:
            # The filters make use of observations however far apart they are.
            steps = periods.steps(name, found, rows, advice=_IF_UNEVEN if flags else None if gaps else advice)
        notes.insert(0, " to ".join(map(found.quote, rows[[0, -1]])))
    if flags and flags.transform:
        values, steps, done = _transformed(name, table, kept, flags.transform, values, rows, steps)
        notes += done
    else:
        values = values[rows]
    names = None if kept[0].label is None else tuple(str(x.label) for x in kept)
    return Series(as_array(name, values), names, (*table.notes, *notes)), steps


def _spread(name: str, series: Series, steps: np.ndarray) -> tuple[Series, np.ndarray | None]:
    """The series with rows of NaN for the periods that its steps skip, and where its own rows went if any."""
    if (steps == 1).all():
        return series, None
    rows = np.r_[0, steps.cumsum()]
    if rows[-1] - len(rows) > _MOST_MISSING:
        raise ValueError(
            f"The gaps in {name} span {rows[-1] - len(rows):,} periods: pass the rows on one side of them."
        )
    values = np.full((rows[-1] + 1, series.values.shape[1]), np.nan, series.values.dtype)
    values[rows] = series.values
    return series._replace(values=as_array(name, values)), rows


def read_series(name: str, data: Any, flags: Flags | None = None) -> Series:
    """Observations to fit a process to. Missing values are dropped at the ends, and are an error inside.

    Args:
        name: The argument's or the file's name, for messages.
        data: Anything that `as_table` takes, or a `Table` from a file.
        flags: What the user says of that file.
    """
    series, steps = _read(name, data, False, flags or (Flags() if isinstance(data, Table) else None))
    return _spread(name, series, np.minimum(steps, 2))[0]


def read_observations(name: str, data: Any) -> tuple[Array, np.ndarray | None]:
    """A row for every period, with NaN for what is missing, and which of them the data has if not all."""
    series, rows = _spread(name, *_read(name, data, True, None))
    return series.values, rows


def unbroken(series: Array, lags: int) -> np.ndarray | None:
    """Which runs of `lags + 1` rows of a series have no gap in them, by their first row, or `None` if all do."""
    if is_traced(series) or not (gaps := np.isnan(jax.device_get(series)).any(1)).any():
        return None
    before = np.r_[0, gaps.cumsum()]
    return np.flatnonzero(before[lags + 1 :] == before[: -lags - 1])


def read_sample(name: str, data: Any, *, ordered: bool = True) -> Array:
    """Observations of one variable that are not all equal. Unless `ordered`, dates mean nothing and may repeat."""
    series = (read_series(name, data) if ordered else _read(name, data, False, None, False)[0]).values
    if series.shape[1] != 1:
        raise ValueError(f"{name} has shape {series.shape}: pass one variable.")
    if is_traced(series):
        return series[:, 0]
    if np.nanmin(values := jax.device_get(series)[:, 0]) == np.nanmax(values):
        raise ValueError(f"{name} has no spread: pass at least two different values.")
    return as_array(name, values)
