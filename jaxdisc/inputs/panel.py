"""Read observations of many people, by person and period, for counting their moves between states.

Surveys publish a panel in three layouts:

- wide, with a row for each person and a column for each period (`_from_wide`);
- as a list of each person's series, which may differ in length (`_from_sequences`);
- long, with a row for each person and period (`_from_long`). A single series is a long table of one person.

Start with `read_panel`, at the end. It brings any layout to the long one, turns the variables into numbers, and sorts
the rows by the rule in `periods.py`. A move is counted only between consecutive periods of the same person.
"""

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
from jaxdisc.inputs.table import PERSON, Column, Table, as_cells, as_table, coordinate

_ADVICE = "Name the columns or levels of a panel with person= and period=, with one row for each pair."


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
    weights: object


def _is_blank(cell: object) -> bool:
    """Whether a cell is empty. Text such as "NA" is not, since it may name a person or a state."""
    return not cell.strip() if isinstance(cell, str) else cells.is_missing(cell)


def _is_empty(column: np.ndarray) -> bool:
    return column.dtype.kind in "fO" and all(map(_is_blank, column.flat))


def _is_pandas(value: object) -> bool:
    return hasattr(value, "iloc")


# --- A row or a sequence for each person ---


def is_ragged(data: Any) -> bool:
    """Whether the data are a list of sequences that are not equally long."""
    is_object_vector = getattr(data, "dtype", None) == np.dtype("O") and data.ndim == 1
    is_list = isinstance(data, list | tuple) or is_object_vector
    return is_list and all(map(is_sequence, data)) and len(set(map(len, data))) > 1


def _is_list_of_labelled(data: object) -> bool:
    """Whether the data are a list of series of pandas or xarray, each of which has its own periods."""
    if not isinstance(data, list | tuple) or not data:
        return False
    return _is_pandas(data[0]) or hasattr(data[0], "coords")


def _wide_weights(weights: Any, lengths: list[int], data: Any) -> Any:
    """A weight for each observation, from one for each person or each observation. `lengths` has each one's count."""
    if weights is None:
        return None
    if _is_pandas(data):
        if _is_pandas(weights) and not weights.index.equals(data.index):
            weights = weights.reindex(data.index)
        if hasattr(weights, "columns") and set(weights.columns) == set(data.columns):
            weights = weights[list(data.columns)]
    if not is_ragged(weights):
        weights = np.atleast_1d(as_cells(weights))
    by_person = [np.ravel(x) for x in weights]
    fits = len(by_person) == len(lengths) and all(
        len(own) in (1, length) for own, length in zip(by_person, lengths, strict=True)
    )
    if not fits:
        raise ValueError(
            f"weights does not fit data: pass one for each of its {len(lengths):,} people, or its shape."
        )
    return np.concatenate(
        [np.broadcast_to(own, length) for own, length in zip(by_person, lengths, strict=True)]
    )


def _stacked(by_person: Sequence[Sequence[Column]]) -> list[Column]:
    """Each person's columns, joined end to end with those of the others."""
    return [
        replace(pieces[0], cells=np.concatenate([x.cells for x in pieces]))
        for pieces in zip(*by_person, strict=True)
    ]


def _from_sequences(name: str, data: Sequence[Any], weights: object) -> _Long:
    """Read a list with each person's series."""
    lengths = list(map(len, data))
    tables = [as_table(name, x) for x in data if len(x)]
    if len({(len(x.columns), len(x.levels)) for x in tables}) != 1:
        raise ValueError(f"The sequences in {name} differ in kind: give each the same variables.")
    columns = _stacked([x.columns for x in tables])
    levels = _stacked([x.levels for x in tables])
    table = Table(columns, levels)
    found, variables = own_clock(name, table, _ADVICE, any_name=False)
    people = np.arange(len(data)).repeat(lengths)
    return _Long(table, variables, people, found, _wide_weights(weights, lengths, data))


def _headings(data: Any, array: np.ndarray) -> list[object] | None:
    """The labels of a wide table's periods. The empty column that a trailing comma leaves has none."""
    labels = data.columns if hasattr(data, "columns") else coordinate(data, 1)
    if labels is None:
        return None
    headings = []
    for k, label in enumerate(labels):
        is_unnamed = re.fullmatch(r"(Unnamed: \d+)?", str(label))
        headings.append(None if is_unnamed and _is_empty(array[:, k]) else label)
    return headings


def _from_wide(name: str, data: Any, weights: object) -> _Long:
    """Read a table with a row for each person and a column for each period. A frame's columns may name the periods."""
    array = as_cells(data)
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}: a panel is (people, periods) or (people, periods, K), or a long table "
            "with person= and period=."
        )
    n_people, n_periods = array.shape[:2]
    found = None
    if labels := _headings(data, array):
        # Headings with several levels are taken in their order.
        has_levels = type(labels[0]) is tuple
        headings = Column("", np.arange(n_periods) if has_levels else as_cells(labels))
        if of_one_person := periods.of_column(headings):
            source = replace(headings, cells=np.tile(headings.cells, n_people))
            found = Periods(np.tile(of_one_person.times, n_people), of_one_person.dated, [source])
        elif ids := [x for x in labels if re.fullmatch(PERSON, Column(str(x), array).plain_label)]:
            raise ValueError(
                f"{name} has the column {ids[0]!r}, which is not a period: leave it out. {_ADVICE}"
            )
    table = Table([Column(None, x) for x in array.reshape(n_people * n_periods, -1).T])
    people = np.arange(n_people).repeat(n_periods)
    return _Long(table, table.columns, people, found, _wide_weights(weights, [n_periods] * n_people, data))


# --- A row for each person and period ---


def _listed(names: object) -> list[object]:
    """None, one name or several, as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]


def _roles(
    name: str, table: Table, people: list[Column], times: list[Column]
) -> tuple[list[Column], Periods, list[Column]]:
    """The columns of the person, the periods, and the columns that count time.

    `people` and `times` are the columns that the user has named. Either may be empty, and is then inferred.
    """
    other_levels = [x for x in table.levels if x not in (*people, *times)]
    if times:
        if not people and times[0].is_index:
            people = other_levels
        return people, periods.named(name, times), times

    candidates = list(other_levels)
    if people:
        candidates += [x for x in table.columns if x not in people]
    found, counting = periods.find_clock(name, candidates, _ADVICE, any_name=False)
    if found is None and len(table.levels) == 2 and people in ([], table.levels[:1]):
        # An index of two levels is (person, period), unless the second is named like a person.
        first, second = table.levels
        if not re.fullmatch(PERSON, second.plain_label):
            return [first], periods.named(name, [second]), []
    if found is None:
        raise ValueError(f"It is not clear which column or level of {name} holds the periods. {_ADVICE}")

    both_count = len(table.levels) == len(counting) == 2
    if not people and both_count and not any(x.label for x in table.levels):
        # Either unnamed level could be time. We take the second, unless only the first holds dates.
        first, second = table.levels
        if periods.as_dates(first) is not None and periods.as_dates(second) is None:
            return [second], periods.named(name, [first]), []
        return [first], periods.named(name, [second]), []
    return people or [x for x in other_levels if x not in counting], found, counting


def _warn_of_spellings(name: str, texts: Iterable[object], are_states: bool) -> None:
    """Warn of two texts that differ only in spaces or in how a letter is encoded, or for states also in case."""
    seen: dict[str, str] = {}
    for text in texts:
        if not isinstance(text, str):
            continue
        normalized = unicodedata.normalize("NFKC", text.casefold() if are_states else text)
        key = "".join(normalized.split())
        first = seen.setdefault(key, text)
        if first != text:
            kind = "states" if are_states else "people"
            otherwise = ", or list both in states=" if are_states else ""
            warn(
                f"{name} has both {first!r} and {text!r}, which are taken as two {kind}: spell them alike if they are "
                f"one{otherwise}."
            )
            return


def _numbered(name: str, table: Table, people: list[Column]) -> tuple[np.ndarray, list[object]]:
    """A number for each row's person, and those people as they first appear."""
    for column in people:
        if unknown := [k for k, x in enumerate(column.cells.tolist()) if _is_blank(x)]:
            raise ValueError(
                f"{name} has no person in {table.where[unknown[0]]}: give it one, or remove the row."
            )
        _warn_of_spellings(name, dict.fromkeys(column.cells.tolist()), are_states=False)
    # Without any column of people, all rows are of one person.
    keys = list(zip(*(x.cells.tolist() for x in people), strict=True)) or [()] * len(table.columns[0].cells)
    position = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    numbers = np.array([position[key] for key in keys])
    known = [key[0] if len(key) == 1 else key for key in position]
    return numbers, known


def _aligned(weights: Any, keys: Sequence[object]) -> list[object]:
    """The weights in a dictionary or a series of pandas, in the order of these keys."""
    known = dict(weights.items())
    if absent := [x for x in keys if x not in known]:
        raise ValueError(
            f"weights has none for {show(absent[0])}: pass one for each person, or one for each row."
        )
    return [known[x] for x in keys]


def _long_weights(weights: Any, data: Any, people: np.ndarray, known: list[Any]) -> Any:
    """A weight for each row, from one for each row or for each person. `people` and `known` are from `_numbered`."""
    if _is_pandas(weights) and _is_pandas(data):
        if weights.index.equals(data.index):
            return weights
        if len(weights) != len(known) and weights.index.is_unique and data.index.isin(weights.index).all():
            return weights.reindex(data.index)
    labelled = isinstance(weights, Mapping) or (_is_pandas(weights) and len(weights) != len(people))
    if labelled:
        weights = _aligned(weights, known)
    values = np.atleast_1d(as_cells(weights))
    if not labelled and values.shape == people.shape:
        return values
    # Without labels, the order of people is clear only if they first appear in sorted order.
    if values.shape != (len(known),) or not (labelled or sorted(known) == known):
        raise ValueError(
            f"weights does not fit data: name a column, pass one for each of its {len(people):,} rows, or pass a "
            "dictionary with one for each person."
        )
    return values[people]


def _from_long(name: str, data: Any, person: object, period: object, weights: object) -> _Long:
    """Read a series, or a table with a row for each person and period."""
    table = as_table(name, data)
    if isinstance(weights, str):
        (column,) = table.chosen("weights", [weights])
        weights = column.cells
        table = table._replace(columns=[x for x in table.columns if x is not column])
    if not table.columns or not len(table.columns[0].cells):
        raise ValueError(f"{name} has no observations: pass one column per variable, and one row per period.")
    if len(table.columns) > 1:
        for column in table.columns:
            if _is_empty(column.cells):
                raise ValueError(
                    f"The column {table.name_of(column)} of {name} is empty: leave it out. If the file's rows end in a "
                    "comma that its header lacks, read it with index_col=False."
                )

    people = table.chosen("person", _listed(person))
    times = table.chosen("period", _listed(period))
    has_several_levels = len(table.levels) > 1
    found: Periods | None
    if people or times or has_several_levels:
        people, found, counting = _roles(name, table, people, times)
        others = [x for x in table.columns if x not in (*people, *counting)]
        variables = [x for x in others if periods.as_dates(x) is None]
        if has_several_levels and variables and variables[0].label is None:
            label = str(getattr(data, "name", None) or "x")
            variables = [replace(variables[0], label=label)]
    else:
        found, variables = own_clock(name, table, _ADVICE)
    if len(variables) > 1 and not people:
        for column in variables:
            if re.fullmatch(PERSON, column.plain_label):
                raise ValueError(
                    f"{name} has the column {column.label!r}, which is not a variable. {_ADVICE}"
                )

    numbers, known = _numbered(name, table, people)
    if weights is not None:
        weights = _long_weights(weights, data, numbers, known)
    return _Long(table, variables, numbers, found, weights)


# --- From the long layout to a panel ---


def _coded(
    name: str, table: Table, column: Column, listed: Sequence[str] | None
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """A variable as numbers, and its categories if it is text. A cell of text becomes the position of its category."""
    texts = set()
    if column.cells.dtype == object:
        texts = {x for x in column.cells.tolist() if not _is_blank(x)}
    if texts and all(type(x).__name__ == "Interval" for x in texts):
        # The cells that pandas' cut and qcut make are states, from the lowest up.
        spelled = np.array([str(x) if x in texts else None for x in column.cells], object)
        column = replace(column, cells=spelled, categories=[str(x) for x in sorted(texts)])
        texts = set(column.categories)

    is_text = bool(texts) and all(isinstance(x, str) for x in texts)
    is_categorical = listed or (is_text and (column.categories or not any(map(cells.is_number, texts))))
    if not is_categorical:
        values = numbers_in(name, table, column)
        if doubt := missing_code(name, table, column, values):
            warn(f"{doubt}. It is taken as a number: if it is missing, write NaN.")
        return values, None

    if not listed and not column.categories:
        marks = sorted(filter(cells.is_missing, texts))
        if marks:
            raise ValueError(
                f"{name} has {marks[0]!r}, which may be a state or a missing value: list the states in states=."
            )
    if listed:
        categories = tuple(listed)
    else:
        occurring = [x for x in column.categories if x in texts]
        categories = tuple(occurring or sorted(texts))
        _warn_of_spellings(name, categories, are_states=True)
    position = {x: k for k, x in enumerate(categories)}
    for row, cell in enumerate(column.cells.tolist()):
        if cell not in position and not cells.is_missing(cell):
            raise ValueError(
                f"{name} has {cell!r} in {table.where[row]}, which is not among states={show(listed)}."
            )
    return np.array([position.get(x, np.nan) for x in column.cells.tolist()], float), categories


def _checked_weights(weights: object, filled: np.ndarray, table: Table) -> np.ndarray:
    """The weights as numbers, with zero for the rows that are not `filled`. Without any, every row has one."""
    if weights is None:
        return np.ones(len(filled))
    given = as_cells(weights).reshape(-1)
    values, _ = cells.numbers(given)
    values = values.astype(float)
    is_valid = np.isfinite(values) & (values >= 0)
    bad = np.flatnonzero(filled & ~is_valid)
    if bad.size:
        raise ValueError(
            f"weights has {cells.quote(given[bad[0]]) or 'nothing'} for {table.where[bad[0]]}: pass a finite number, "
            "at least zero, for each observation."
        )
    return np.where(filled, values, 0)


def read_panel(
    name: str,
    data: Any,
    wide: bool,
    roles: tuple[object, object, object],
    listed: Sequence[str] | None,
    by_age: bool,
) -> Panel:
    """Observations from a series or from any kind of panel.

    Args:
        name: The argument's name, for messages.
        data: A series, a long table, or if `wide`, a row or a sequence for each person.
        wide: Whether the data have a row or a sequence for each person.
        roles: The user's `person`, `period` and `weights`.
        listed: The states of a variable that is text, if the user has listed them.
        by_age: Whether to count each row's period from the first of anyone's.
    """
    person, period, weights = roles
    if not wide:
        table, variables, people, found, weights = _from_long(name, data, person, period, weights)
    elif is_ragged(data) or _is_list_of_labelled(data):
        table, variables, people, found, weights = _from_sequences(name, data, weights)
    else:
        table, variables, people, found, weights = _from_wide(name, data, weights)
    if not variables or (listed and len(variables) > 1):
        wanted = "one" if listed else "some"
        raise ValueError(
            f"{name} has {len(variables)} variables beside its people and periods: pass {wanted}."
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
        # Without periods, each person's rows are consecutive, from period zero.
        first_rows = np.searchsorted(people, people)
        found = Periods(np.arange(len(people), dtype=float) - first_rows, False, [])
    rows = periods.in_order(name, found, filled, table.where, _ADVICE, people)
    together = np.diff(people[rows]) == 0
    steps = periods.steps(name, found, rows, together, _ADVICE)
    moves = together & (steps == 1)
    ages = np.zeros(len(rows), int)
    if by_age and len(rows):
        distinct, inverse = np.unique(found.times[rows], return_inverse=True)
        since_first = np.r_[0, periods.lengths(distinct, found.dated).cumsum()]
        ages = since_first[inverse]
        moves &= np.diff(ages) == 1
    names = None if variables[0].label is None else tuple(str(x.label) for x in variables)
    return Panel(values[rows], moves, ages, weights[rows], names, categories)
