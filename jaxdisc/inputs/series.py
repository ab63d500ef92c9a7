"""The one reader of observations. It puts the rows in order, and names any cell that it cannot use."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdisc.base.checks import as_array, float_dtype, is_traced, one_of
from jaxdisc.base.errors import warn
from jaxdisc.inputs import cells, dates
from jaxdisc.inputs.table import Table, as_table

# Columns of numbers that count time, from the longest unit to the shortest.
_CALENDAR = (
    r"years?|yr|jahr|ann[ée]e|a[ñn]o|"
    r"(observation )?date|datum|time( period)?|period|t|obs(ervation)?|index|trend|unnamed 0|",
    r"quarter|qtr|month",
    r"week|day",
)


class Series(NamedTuple):
    """Observations, oldest first.

    Attributes:
        values: `(T, K)`.
        names: The columns' names, if they have any.
        notes: What was done to the table, as phrases.
    """

    values: Array
    names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()


def _numbers(name: str, table: Table, k: int) -> np.ndarray:
    column = table.columns[k]
    if column.dtype.kind in "fiub":
        return column
    values = np.empty(len(column))
    for row, cell in enumerate(column):
        try:
            values[row] = cells.number(cell, table.comma)
        except (ValueError, OverflowError):
            raise ValueError(
                f"{name} has {str(cell)[:40]!r} in {table.row(row)}, column {table.label(k)}, which is not a number: "
                "correct it, or leave the column out."
            ) from None
    return values


def _as_dates(label: str, column: np.ndarray) -> np.ndarray | None:
    """The column in months, if it is mostly dates."""
    if column.dtype.kind not in "MO":
        return None
    some = [x for x in column[:: len(column) // 20 + 1] if not cells.is_missing(x)]
    dated = sum(any(np.isfinite(dates.moment(x, first)) for first in (False, True)) for x in some)
    return dates.moments(label, list(column)) if 2 * dated > len(some) else None


def _as_calendar(label: str | None, column: np.ndarray, comma: bool) -> tuple[int, np.ndarray] | None:
    """The rank of a column's unit of time, and its numbers, if its name and its values say that it counts time."""
    plain = re.sub(r"[\W_]+", " ", label or "").strip().lower()
    unit = next((k for k, pattern in enumerate(_CALENDAR) if re.fullmatch(pattern, plain)), None)
    if label is None or unit is None:
        return None
    try:
        values = np.array(
            [cells.number(re.sub("^[qQmM]", "", x) if isinstance(x, str) else x, comma) for x in column]
        )
    except ValueError:
        return None
    known = values[~np.isnan(values)]
    steps, whole = np.diff(known), (known == known.round()).all()
    counts = (
        (whole and (known > 0).all())
        if unit
        else (steps >= 0).all() or (steps <= 0).all() or (whole and known.min() > 999)
    )
    return (unit, values) if len(known) and counts else None


class _Clock(NamedTuple):
    """What orders the rows: its name, the keys with the slowest first, cells to quote, and the dates in months."""

    label: str
    keys: list[np.ndarray]
    cells: np.ndarray
    months: np.ndarray | None


def _find_clock(table: Table) -> tuple[_Clock | None, set[int], list[int]]:
    """The clock, the columns of dates, and the columns of numbers that count time."""
    labels: list[Any] = table.labels or [None] * len(table.columns)  # type: ignore[list-item]
    own = list(zip(labels, table.columns, strict=True))
    found = [(label, column, _as_dates(label or "", column)) for label, column in (*own, *table.keys)]
    # An index without a name may be left over from sorting or reversing, and says nothing about time.
    counts = [
        None
        if months is not None or (k >= len(own) and not label)
        else _as_calendar(label, column, table.comma)
        for k, (label, column, months) in enumerate(found)
    ]
    dated = {k for k in range(len(own)) if found[k][2] is not None}
    counting = [k for k in range(len(own)) if counts[k] is not None]
    for label, column, months in found:
        if months is not None:
            return _Clock(repr(label) if label else "the dates", [months], column, months), dated, counting
    parts = sorted(
        (x[0], k)
        for k, x in enumerate(counts)
        if x is not None and found[k][0] and "nnamed" not in found[k][0]
    )
    if not parts or parts[0][0]:
        return None, dated, counting
    keys = [counts[k][1] for _, k in parts]  # type: ignore[index]
    return (
        _Clock(" and ".join(repr(found[k][0]) for _, k in parts), keys, found[parts[0][1]][1], None),
        dated,
        counting,
    )


def _in_order(name: str, table: Table, clock: _Clock, rows: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """These rows, oldest first. A row with neither a date nor a value is left out."""
    undated = np.isnan(np.stack(clock.keys)[:, rows]).any(0)
    if (stray := rows[undated & filled[rows]]).size:
        raise ValueError(
            f"{name} has no date in {table.row(stray[0])} ({clock.label} holds {str(clock.cells[stray[0]])!r}): "
            "give it one, or remove the row."
        )
    rows = rows[~undated]
    keys = np.stack(clock.keys)[:, rows]
    # Rows of one year keep the order that the table has as a whole.
    ties = -rows if len(rows) and tuple(keys[:, 0]) > tuple(keys[:, -1]) else rows
    rows = rows[np.lexsort((ties, *keys[::-1]))]
    if clock.months is not None and (twice := np.flatnonzero(np.diff(clock.months[rows]) == 0)).size:
        first, second = sorted(rows[twice[0] : twice[0] + 2])
        raise ValueError(
            f"{name} has the date {str(clock.cells[first])!r} twice, in {table.row(first)} and {table.row(second)}: "
            "pass one row per period."
        )
    return rows


def _warn_of_jumps(name: str, clock: _Clock, rows: np.ndarray) -> None:
    """Days may skip weekends, so only monthly and slower dates are held to even steps."""
    steps = np.diff(np.zeros(0) if clock.months is None else clock.months[rows])
    if (
        len(steps)
        and np.median(steps) > 0.8
        and (jumps := np.flatnonzero(steps > 1.5 * np.median(steps))).size
    ):
        before, after = (str(clock.cells[x]) for x in rows[jumps[0] : jumps[0] + 2])
        warn(f"The dates of {name} jump from {before} to {after}, which is taken as one period.", UserWarning)


def _without_empty_ends(
    name: str, table: Table, kept: list[int], values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    whole = np.flatnonzero(~np.isnan(values[rows]).any(1))
    if not whole.size:
        empty = [table.label(k) for k, column in zip(kept, values.T, strict=True) if np.isnan(column).all()]
        cause = f"column {empty[0]} is empty" if empty else "each has NaN or a missing value"
        raise ValueError(f"{name} has no complete row: {cause}.")
    rows = rows[whole[0] : whole[-1] + 1]
    if (gaps := ~np.isfinite(values[rows])).any():
        row, column = np.argwhere(gaps)[0]
        raise ValueError(
            f"{name} has NaN, infinity or a missing value in {gaps.any(1).sum()} rows, first in "
            f"{table.row(rows[row])}, "
            f"column {table.label(kept[column])}: fill it in, or pass the rows on one side of it."
        )
    return rows


def _chosen(table: Table, columns: Sequence[str]) -> list[int]:
    labels = table.labels or [str(k + 1) for k in range(len(table.columns))]
    folded = [x.casefold() for x in labels]
    for column in columns:
        if column not in labels and column.casefold() not in folded:
            one_of("columns", column, labels)
        if labels.count(column) > 1 or columns.count(column) > 1:
            raise ValueError(f"The column {column!r} occurs twice: name each variable once.")
    return [labels.index(x) if x in labels else folded.index(x.casefold()) for x in columns]


def read_series(name: str, data: Any, *, gaps: bool = False, columns: Sequence[str] | None = None) -> Series:
    """Observations from any table. Dates, in a column or the index, order the rows.

    Args:
        name: The argument's name, for messages.
        data: Anything that `as_table` takes, or a `Table` from a file. There, columns such as a year order the
            rows too. Elsewhere they are an error.
        gaps: Whether missing values stay, as NaN. Otherwise they are dropped at the ends, and an error inside.
        columns: The columns to use. The default is all but the dates.
    """
    if is_traced(data):
        traced = as_array(name, data)
        if traced.ndim not in (1, 2) or not traced.size:
            raise ValueError(
                f"{name} has shape {traced.shape}: pass (T,) or (T, K), with one row per period."
            )
        return Series(traced.reshape(len(traced), -1))
    table = data if isinstance(data, Table) else as_table(name, data)
    clock, dated, counting = _find_clock(table)
    if table is not data and counting:
        if not gaps:
            raise ValueError(
                f"{name} has the column {table.label(counting[0])}, which counts time and is not a variable: leave it "
                "out, or make it the index."
            )
        clock, counting = clock if clock and clock.months is not None else None, []
    kept = (
        [k for k in range(len(table.columns)) if k not in (*dated, *counting)]
        if columns is None
        else _chosen(table, columns)
    )
    notes = []
    if table is data and columns is None:
        remarks = [k for k in kept if not any(map(cells.is_number, table.columns[k]))]
        kept = [k for k in kept if k not in remarks]
        notes += [f"without the column {table.label(k)}, which holds no number" for k in remarks]
    if not kept or not len(table.columns[0]):
        raise ValueError(f"{name} has no observations: pass one column per variable, and one row per period.")

    numbers = [_numbers(name, table, k) for k in kept]
    values: Any = np.stack(numbers, 1).astype(float_dtype(*numbers))
    rows = np.arange(len(values))
    if clock is not None:
        rows = _in_order(name, table, clock, rows, ~np.isnan(values).all(1))
        notes += [f"sorted by {clock.label}"] * bool((np.diff(rows) < 0).any())
    if not gaps:
        count, rows = len(rows), _without_empty_ends(name, table, kept, values, rows)
        notes += [f"without {count - len(rows)} incomplete rows at the ends"] * (count > len(rows))
    if clock is not None and len(rows):
        _warn_of_jumps(name, clock, rows)
        notes.insert(0, " to ".join(str(clock.cells[x]).removesuffix(" 00:00:00") for x in rows[[0, -1]]))
    names = table.labels and tuple(table.labels[k] for k in kept)
    return Series(as_array(name, values[rows]), names or None, tuple(notes))


def read_sample(name: str, data: Any, *, ordered: bool = True) -> Array:
    """Observations of one variable that are not all equal. Unless `ordered`, dates mean nothing and may repeat."""
    if not ordered and not is_traced(data) and hasattr(data, "reset_index"):
        data = data.reset_index(drop=True)
    series = read_series(name, data).values
    if series.shape[1] != 1:
        raise ValueError(f"{name} has shape {series.shape}: pass one variable.")
    if is_traced(series):
        return series[:, 0]
    if not np.ptp(values := jax.device_get(series)[:, 0]):
        raise ValueError(f"{name} has no spread: pass at least two different values.")
    return as_array(name, values)
