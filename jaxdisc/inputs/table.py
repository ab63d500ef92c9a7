"""Turn any table of observations into labelled columns, so that the readers of series and panels have one input.

`as_table` takes the frames and series of pandas and polars, the arrays of xarray and NumPy, dictionaries and lists. It
imports none of the optional libraries, and knows their objects by their attributes: `iloc` for pandas, `iter_columns`
for polars, and `coords` for xarray. The cells are not interpreted here. That is left to `cells.py` and `periods.py`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from jaxdisc.base.checks import one_of, plain, show

# A message lists at most this many runs of lines, and this many names of columns.
_MOST_RUNS = 20
_MOST_NAMES = 40
# The names of a column that identifies people.
PERSON = r"(.* )?(p|hh|person|firm)?id|person|individual"


# --- Columns and tables ---


@dataclass(frozen=True, eq=False)
class Column:
    """A column, or a level of an index.

    Attributes:
        label: Its name. Columns without a header have none.
        cells: Numbers, or any objects.
        is_index: Whether it is a level of an index, which is never a variable.
        comma: Whether its text has a decimal comma.
        categories: The values of a categorical column.
        ordered: Whether the order of those categories means something.
    """

    label: str | None
    cells: np.ndarray
    is_index: bool = False
    comma: bool = False
    categories: Sequence[Any] = ()
    ordered: bool = False

    @property
    def plain_label(self) -> str:
        """The name in lowercase words."""
        return re.sub(r"[\W_]+", " ", self.label or "").strip().lower()


@dataclass(frozen=True)
class Places:
    """What to call each row in a message, such as "line 7". By default a row goes by its position."""

    unit: str = "row"
    numbers: Sequence[int] = range(2**62)

    def __getitem__(self, row: Any) -> str:
        return f"{self.unit} {self.numbers[row]}"


def listed_runs(unit: str, lines: Sequence[int]) -> str:
    """Rising numbers as a phrase such as "lines 1-3, 70"."""
    # Within a run of consecutive numbers, a number less its position stays the same.
    groups = groupby(enumerate(lines), lambda pair: pair[1] - pair[0])
    runs = [[line for _, line in group] for _, group in groups]
    listed = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_MOST_RUNS])
    if len(runs) > _MOST_RUNS:
        unlisted = sum(map(len, runs[_MOST_RUNS:]))
        listed += f" and {unlisted:,} more"
    units = f"{unit}s" if len(lines) > 1 else unit
    return f"{units} {listed}"


class Table(NamedTuple):
    """Columns of cells, with what a message needs to point to them.

    Attributes:
        columns: The columns, which may hold variables or periods.
        levels: The levels of the table's index.
        where: What to call each row in a message.
        notes: What was passed over in a file, as phrases.
        advice: A sentence on where else in that file the data may be, for an error to end with.
    """

    columns: list[Column]
    levels: Sequence[Column] = ()
    where: Places = Places()
    notes: tuple[str, ...] = ()
    advice: str = ""

    def name_of(self, column: Column) -> str:
        """A column as a message names it."""
        return str(self.columns.index(column)) if column.label is None else repr(column.label)

    def chosen(self, argument: str, names: Sequence[object]) -> list[Column]:
        """The columns or levels with these names, in any case. Those without one go by their number."""
        known = [(str(k + 1) if x.label is None else x.label, x) for k, x in enumerate(self.columns)]
        known += [(x.label or str(k), x) for k, x in enumerate(self.levels)]
        found: list[Column] = []
        for name in map(str, names):
            exact = [x for label, x in known if label == name]
            matches = exact or [x for label, x in known if label.casefold() == name.casefold()]
            if not matches:
                one_of(argument, name, [label for label, _ in known[:_MOST_NAMES]])
            if sum(not x.is_index for x in matches) > 1:
                raise ValueError(
                    f"Several columns are named {name!r}, so {argument} cannot choose one: give them different names."
                )
            if matches[0] in found:
                raise ValueError(f"The column {name!r} occurs twice: name each variable once.")
            found.append(matches[0])
        return found


# --- From the objects of other libraries ---


def _require_collected(values: object) -> None:
    """Refuse a lazy frame, which is a query that has not been run."""
    if hasattr(type(values), "collect"):
        raise ValueError(
            f"A {type(values).__name__} holds no values yet: call its .collect(), and pass the result."
        )


def coordinate(data: Any, axis: int) -> Any:
    """The labels along an axis of an array of xarray, as an index of pandas, or `None` if there are none."""
    dimensions = getattr(data, "dims", ()) if hasattr(data, "to_index") else ()
    if axis >= len(dimensions):
        return None
    dimension = dimensions[axis]
    along = {key: x for key, x in data.coords.items() if x.dims == (dimension,)}
    if dimension not in along:
        # The axis has no labels of its own, but dates that run along it will do.
        for key, labels in along.items():
            if labels.dtype.kind in "Mm" and key not in data.indexes:
                return labels.to_index().rename(key)
    return data.indexes.get(dimension) if along else None


def as_cells(values: object) -> np.ndarray:
    """An array of numbers or dates, or else of objects."""
    _require_collected(values)
    values = plain(values)
    array = np.asarray(values)
    # NumPy turns a list with one text into nothing but text.
    return np.asarray(values, object) if array.dtype.kind in "US" else array


def _column(label: str | None, values: object, is_index: bool = False) -> Column:
    """A column of these values, which keeps their categories if they have any."""
    dtype = getattr(values, "dtype", None)
    listed: Any = getattr(dtype, "categories", None)
    categories = list(listed) if hasattr(listed, "__len__") else ()
    ordered = bool(getattr(dtype, "ordered", False))
    return Column(label, as_cells(values), is_index, categories=categories, ordered=ordered)


def _from_named_columns(name: str, data: Any) -> Table:
    """The table of a dictionary of columns, or of a structured array."""
    keys = list(data if isinstance(data, Mapping) else data.dtype.names)
    tables = [as_table(name, data[key]) for key in keys]
    shapes = {(len(x.columns), len(x.columns[0].cells)) for x in tables}
    if len(shapes) != 1 or len(tables[0].columns) > 1:
        raise ValueError(f"The columns of {name} differ in shape: pass one value per period in each.")
    indexes = [x.levels for x in tables if x.levels]
    for index in indexes:
        pairs = zip(index, indexes[0], strict=False)
        if not all(np.array_equal(own.cells, first.cells) for own, first in pairs):
            raise ValueError(
                f"The series in {name} have different indexes: join them in one DataFrame first."
            )
    columns = [replace(x.columns[0], label=str(key)) for key, x in zip(keys, tables, strict=True)]
    return Table(columns, tables[0].levels)


def as_table(name: str, data: Any) -> Table:
    """The table of a frame or a series of pandas or polars, a dictionary of columns, an array of any kind, or lists."""
    _require_collected(data)
    index: Any = coordinate(data, 0) if hasattr(type(data), "coords") else getattr(data, "index", None)
    levels = []
    for k, level_name in enumerate(getattr(index, "names", ())):
        label = "" if level_name is None else str(level_name)
        levels.append(_column(label, index.get_level_values(k), is_index=True))

    is_frame = hasattr(data, "columns") and hasattr(data, "to_numpy")
    if is_frame:
        contents = [x for _, x in data.items()] if hasattr(data, "iloc") else list(data.iter_columns())
        columns = [_column(str(label), x) for label, x in zip(data.columns, contents, strict=True)]
        return Table(columns, levels)
    field_names = getattr(getattr(data, "dtype", None), "names", None)
    if isinstance(data, Mapping) or field_names:
        return _from_named_columns(name, data)

    try:
        array = as_cells(data)
    except ValueError as error:
        raise ValueError(f"{name}={show(data)} is not a table: give every row the same length.") from error
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} has shape {array.shape}: pass (T,) or (T, K), with one row per period.")
    if array.ndim == 1:
        return Table([_column(None, data)], levels)
    return Table([Column(None, x) for x in array.T], levels)
