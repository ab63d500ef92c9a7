"""Observations of many people, by person and period, as surveys publish them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxdisc.base.checks import float_dtype, is_sequence, show
from jaxdisc.base.errors import warn
from jaxdisc.inputs import cells, periods
from jaxdisc.inputs.periods import Periods
from jaxdisc.inputs.series import missing_code, numbers_in, own_clock
from jaxdisc.inputs.table import Column, Table, as_cells, as_table, coordinate

_ADVICE = "Name the columns or levels of a panel with person= and period=, with one row for each pair."
_PERSON = r"(.* )?(p|hh|person|firm)?id|person|individual"


class Panel(NamedTuple):
    """Observations, by person and then by period.

    Attributes:
        values: `(N, K)`, with NaN for what is missing. Text has the position of its category.
        moves: `(N - 1,)`, whether the next row is the same person one period later.
        periods: `(N,)`, the periods since the first, if they were asked for.
        weights: `(N,)`.
        names: The variables' names, if they have any.
        categories: For each variable, its text values, or `None` for numbers.
    """

    values: np.ndarray
    moves: np.ndarray
    periods: np.ndarray
    weights: np.ndarray
    names: tuple[str, ...] | None
    categories: tuple[tuple[str, ...] | None, ...]


class _Long(NamedTuple):
    """A table with a row for each observation, its variables, and each row's person, period and weight."""

    table: Table
    variables: list[Column]
    people: np.ndarray
    periods: Periods | None
    weights: Any


def is_ragged(data: Any) -> bool:
    """Whether it is a list of sequences that are not equally long."""
    listed = isinstance(data, list | tuple) or (
        getattr(data, "dtype", None) == np.dtype("O") and data.ndim == 1
    )
    return listed and all(map(is_sequence, data)) and len(set(map(len, data))) > 1


def _aligned(weights: Any, keys: Sequence[Any]) -> Any:
    """Weights that come with labels, in the order of these."""
    if not (isinstance(weights, Mapping) or hasattr(weights, "iloc")):
        return weights
    known = dict(weights.items())
    if absent := [x for x in keys if x not in known]:
        raise ValueError(
            f"weights has none for {show(absent[0])}: pass one for each person, or one for each row."
        )
    return [known[x] for x in keys]


def _wide_weights(weights: Any, lengths: list[int], data: Any) -> Any:
    """A weight for each observation of people who have these numbers of them."""
    if weights is None:
        return None
    if hasattr(data, "iloc") and hasattr(weights, "iloc") and not weights.index.equals(data.index):
        weights = weights.reindex(data.index)
    if hasattr(data, "iloc") and hasattr(weights, "columns") and set(weights.columns) == set(data.columns):
        weights = weights[list(data.columns)]
    each = [np.ravel(x) for x in (weights if is_ragged(weights) else np.atleast_1d(as_cells(weights)))]
    if len(each) != len(lengths) or any(len(x) not in (1, n) for x, n in zip(each, lengths, strict=True)):
        raise ValueError(
            f"weights does not fit data: pass one for each of its {len(lengths):,} people, or its shape."
        )
    return np.concatenate([np.broadcast_to(x, n) for x, n in zip(each, lengths, strict=True)])


def _from_sequences(name: str, data: Sequence[Any], weights: Any) -> _Long:
    """A list with each person's series."""
    lengths, tables = list(map(len, data)), [as_table(name, x) for x in data if len(x)]
    if len({(len(x.columns), len(x.levels)) for x in tables}) != 1:
        raise ValueError(f"The sequences in {name} differ in kind: give each the same variables.")

    def stacked(columns: Sequence[Column]) -> Column:
        return replace(columns[0], cells=np.concatenate([x.cells for x in columns]))

    columns, levels = (
        [stacked(x) for x in zip(*part, strict=True)]
        for part in ([x.columns for x in tables], [x.levels for x in tables])
    )
    table = Table(columns, levels)
    found, variables = own_clock(name, table, _ADVICE, False)
    return _Long(
        table, variables, np.arange(len(data)).repeat(lengths), found, _wide_weights(weights, lengths, data)
    )


def _headings(data: Any, array: np.ndarray) -> list[Any] | None:
    """The labels of a wide table's periods. The empty column that a trailing comma leaves has none."""
    labels = data.columns if hasattr(data, "columns") else coordinate(data, 1)
    if labels is None:
        return None
    return [
        None if re.fullmatch(r"(Unnamed: \d+)?", str(x)) and _is_empty(array[:, k]) else x
        for k, x in enumerate(labels)
    ]


def _from_wide(name: str, data: Any, weights: Any) -> _Long:
    """A row for each person and a column for each period. A frame's columns may name the periods."""
    array = as_cells(data)
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}: a panel is (people, periods) or (people, periods, K), or a long table "
            "with person= and period=."
        )
    (count, length), found = array.shape[:2], None
    if labels := _headings(data, array):
        heads = Column("", as_cells(labels) if labels[0].__class__ is not tuple else np.arange(length))
        if found := periods.of_column(heads):
            found = Periods(
                np.tile(found.times, count), found.dated, [replace(heads, cells=np.tile(heads.cells, count))]
            )
        elif ids := [x for x in labels if re.fullmatch(_PERSON, Column(str(x), array).plain_label)]:
            raise ValueError(
                f"{name} has the column {ids[0]!r}, which is not a period: leave it out. {_ADVICE}"
            )
    table = Table([Column(None, x) for x in array.reshape(count * length, -1).T])
    people = np.arange(count).repeat(length)
    return _Long(table, table.columns, people, found, _wide_weights(weights, [length] * count, data))


def _listed(names: Any) -> list[Any]:
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def _roles(
    name: str, table: Table, people: list[Column], times: list[Column]
) -> tuple[list[Column], Periods, list[Column]]:
    """The columns of the person, the periods, and the columns that count time."""
    levels = [x for x in table.levels if x not in (*people, *times)]
    if times:
        return people or (levels if times[0].is_index else []), periods.named(name, times), times
    places = [*levels, *(x for x in table.columns if x not in people)] if people else levels
    found, counting = periods.find_clock(name, places, _ADVICE, False)
    if found is None and len(table.levels) == 2 and people in ([], table.levels[:1]):
        first, second = table.levels
        if not re.fullmatch(_PERSON, second.plain_label):
            return [first], periods.named(name, [second]), []
    if found is None:
        raise ValueError(f"It is not clear which column or level of {name} holds the periods. {_ADVICE}")
    if not people and len(table.levels) == len(counting) == 2 and not any(x.label for x in table.levels):
        last = table.levels[
            periods.as_dates(table.levels[0]) is None or periods.as_dates(table.levels[1]) is not None
        ]
        return [x for x in table.levels if x is not last], periods.named(name, [last]), []
    return people or [x for x in levels if x not in counting], found, counting


def _warn_of_spellings(name: str, texts: Iterable[Any], are_states: bool) -> None:
    """Name two texts that differ only in spaces or in how a letter is encoded, or for states also in case."""
    seen: dict[str, str] = {}
    for text in (x for x in texts if isinstance(x, str)):
        key = "".join(unicodedata.normalize("NFKC", text.casefold() if are_states else text).split())
        if (first := seen.setdefault(key, text)) != text:
            kind, otherwise = ("states", ", or list both in states=") if are_states else ("people", "")
            warn(
                f"{name} has both {first!r} and {text!r}, which are taken as two {kind}: spell them alike if they are "
                f"one{otherwise}."
            )
            return


def _numbered(name: str, table: Table, people: list[Column]) -> tuple[np.ndarray, list[Any]]:
    """A number for each row's person, and those people as they first appear."""
    for column in people:
        if unknown := [k for k, x in enumerate(column.cells.tolist()) if _is_blank(x)]:
            raise ValueError(
                f"{name} has no person in {table.where[unknown[0]]}: give it one, or remove the row."
            )
        _warn_of_spellings(name, dict.fromkeys(column.cells.tolist()), False)
    keys = list(zip(*(x.cells.tolist() for x in people), strict=True)) or [()] * len(table.columns[0].cells)
    position = {x: k for k, x in enumerate(dict.fromkeys(keys))}
    return np.array([position[x] for x in keys]), [x[0] if len(x) == 1 else x for x in position]


def _long_weights(weights: Any, data: Any, people: np.ndarray, known: list[Any]) -> Any:
    """A weight for each row, from one for each row or for each person."""
    if hasattr(weights, "iloc") and hasattr(data, "iloc"):
        if weights.index.equals(data.index):
            return weights
        if len(weights) != len(known) and weights.index.is_unique and data.index.isin(weights.index).all():
            return weights.reindex(data.index)
    labelled = isinstance(weights, Mapping) or (hasattr(weights, "iloc") and len(weights) != len(people))
    values = np.atleast_1d(as_cells(_aligned(weights, known) if labelled else weights))
    if not labelled and values.shape == people.shape:
        return values
    if values.shape != (len(known),) or not (labelled or sorted(known) == known):
        raise ValueError(
            f"weights does not fit data: name a column, pass one for each of its {len(people):,} rows, or pass a "
            "dictionary with one for each person."
        )
    return values[people]


def _from_long(name: str, data: Any, person: Any, period: Any, weights: Any) -> _Long:
    """A series, or a table with a row for each person and period."""
    table = as_table(name, data)
    if isinstance(weights, str):
        (column,) = table.chosen("weights", [weights])
        weights, table = column.cells, table._replace(columns=[x for x in table.columns if x is not column])
    if not table.columns or not len(table.columns[0].cells):
        raise ValueError(f"{name} has no observations: pass one column per variable, and one row per period.")
    for column in table.columns if table.columns[1:] else ():
        if _is_empty(column.cells):
            raise ValueError(
                f"The column {table.name_of(column)} of {name} is empty: leave it out. If the file's rows end in a "
                "comma that its header lacks, read it with index_col=False."
            )
    people, times = table.chosen("person", _listed(person)), table.chosen("period", _listed(period))
    if people or times or table.levels[1:]:
        people, own, counting = _roles(name, table, people, times)
        found: Periods | None = own
        variables = [
            x for x in table.columns if x not in (*people, *counting) and periods.as_dates(x) is None
        ]
        if table.levels[1:] and variables and variables[0].label is None:
            variables = [replace(variables[0], label=str(getattr(data, "name", None) or "x"))]
    else:
        found, variables = own_clock(name, table, _ADVICE)
    for column in variables if variables[1:] and not people else ():
        if re.fullmatch(_PERSON, column.plain_label):
            raise ValueError(f"{name} has the column {column.label!r}, which is not a variable. {_ADVICE}")
    numbers, known = _numbered(name, table, people)
    weights = None if weights is None else _long_weights(weights, data, numbers, known)
    return _Long(table, variables, numbers, found, weights)


def _is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else cells.is_missing(cell)


def _is_empty(column: np.ndarray) -> bool:
    return column.dtype.kind in "fO" and all(map(_is_blank, column.flat))


def _coded(
    name: str, table: Table, column: Column, listed: Sequence[str] | None
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """A variable's numbers; or for text, the position of each cell's category, and the categories."""
    texts = {x for x in column.cells.tolist() if not _is_blank(x)} if column.cells.dtype == object else set()
    if texts and all(type(x).__name__ == "Interval" for x in texts):
        # The cells that pandas' cut and qcut make are states, from the lowest up.
        spelled = np.array([str(x) if x in texts else None for x in column.cells], object)
        column = replace(column, cells=spelled, categories=[str(x) for x in sorted(texts)])
        texts = set(column.categories)
    is_text = bool(texts) and all(isinstance(x, str) for x in texts)
    if not listed and not (is_text and (column.categories or not any(map(cells.is_number, texts)))):
        values = numbers_in(name, table, column)
        if doubt := missing_code(name, table, column, values):
            warn(f"{doubt}. It is taken as a number: if it is missing, write NaN.")
        return values, None
    if not (listed or column.categories) and (marks := sorted(filter(cells.is_missing, texts))):
        raise ValueError(
            f"{name} has {marks[0]!r}, which may be a state or a missing value: list the states in states=."
        )
    categories = tuple(listed or [x for x in column.categories if x in texts] or sorted(texts))
    if not listed:
        _warn_of_spellings(name, categories, True)
    position = {x: k for k, x in enumerate(categories)}
    for row, cell in enumerate(column.cells.tolist()):
        if cell not in position and not cells.is_missing(cell):
            raise ValueError(
                f"{name} has {cell!r} in {table.where[row]}, which is not among states={show(listed)}."
            )
    return np.array([position.get(x, np.nan) for x in column.cells.tolist()], float), categories


def _checked_weights(weights: Any, filled: np.ndarray, table: Table) -> np.ndarray:
    if weights is None:
        return np.ones(len(filled))
    values = cells.numbers(given := as_cells(weights).reshape(-1))[0].astype(float)
    if (bad := np.flatnonzero(filled & ~(np.isfinite(values) & (values >= 0)))).size:
        raise ValueError(
            f"weights has {cells.quote(given[bad[0]]) or 'nothing'} for {table.where[bad[0]]}: pass a finite number, "
            "at least zero, for each observation."
        )
    return np.where(filled, values, 0)


def read_panel(
    name: str, data: Any, wide: bool, roles: tuple[Any, Any, Any], listed: Sequence[str] | None, by_age: bool
) -> Panel:
    """Observations from a series or from any kind of panel.

    Args:
        name: The argument's name, for messages.
        data: A series, a long table, or if `wide`, a row or a sequence for each person.
        wide: See `data`.
        roles: The user's `person`, `period` and `weights`.
        listed: The states of a variable that is text, if the user has listed them.
        by_age: Whether to count each row's period from the first of anyone's.
    """
    if not wide:
        table, variables, people, found, weights = _from_long(name, data, *roles)
    elif is_ragged(data) or (
        isinstance(data, list | tuple) and data and any(hasattr(data[0], x) for x in ("iloc", "coords"))
    ):
        table, variables, people, found, weights = _from_sequences(name, data, roles[2])
    else:
        table, variables, people, found, weights = _from_wide(name, data, roles[2])
    if not variables or (listed and variables[1:]):
        raise ValueError(
            f"{name} has {len(variables)} variables beside its people and periods: pass {'one' if listed else 'some'}."
        )
    numbers, categories = zip(*(_coded(name, table, x, listed) for x in variables), strict=True)
    values = np.stack(numbers, 1).astype(float_dtype(*numbers))
    if np.isinf(values).any():
        raise ValueError(
            f"{name} holds infinity, as the log of zero would give: use NaN for what is missing."
        )
    filled = ~np.isnan(values).any(1)
    weights = _checked_weights(weights, filled, table)
    if found is None:
        found = Periods(np.arange(len(people), dtype=float) - np.searchsorted(people, people), False, [])
    rows = periods.in_order(name, found, filled, table.where, _ADVICE, people)
    together = np.diff(people[rows]) == 0
    moves = together & (periods.steps(name, found, rows, together, _ADVICE) == 1)
    ages = np.zeros(len(rows), int)
    if by_age and len(rows):
        distinct, inverse = np.unique(found.times[rows], return_inverse=True)
        ages = np.r_[0, periods.lengths(distinct, found.dated).cumsum()][inverse]
        moves &= np.diff(ages) == 1
    names = None if variables[0].label is None else tuple(str(x.label) for x in variables)
    return Panel(values[rows], moves, ages, weights[rows], names, categories)
