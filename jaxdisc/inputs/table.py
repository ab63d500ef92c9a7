"""Any table of observations, as labelled columns. It imports none of the libraries that it reads."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from jaxdisc.base.checks import one_of, plain, show


@dataclass(frozen=True, eq=False)
class Column:
    """A column, or a level of an index.

    Attributes:
        label: Its name. Columns without a header have none.
        cells: Numbers, or any objects.
        is_index: Whether it is a level of an index, which is never a variable.
        comma: Whether its text has a decimal comma.
        categories: The values of a categorical column, and `ordered` whether their order means something.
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
    """What to call each row in a message. By default that is its position."""

    unit: str = "row"
    numbers: Sequence[int] = range(2**62)

    def __getitem__(self, row: Any) -> str:
        return f"{self.unit} {self.numbers[row]}"


def listed_runs(unit: str, lines: Sequence[int]) -> str:
    """Rising numbers as a phrase such as "lines 1-3, 70"."""
    runs = [[line for _, line in run] for _, run in groupby(enumerate(lines), lambda x: x[1] - x[0])]
    listed = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs[:20])
    more = f" and {sum(map(len, runs[20:])):,} more" * (len(runs) > 20)
    return f"{unit}{'s' * (len(lines) > 1)} {listed}{more}"


class Table(NamedTuple):
    """Columns of cells.

    Attributes:
        columns: What may be the variables.
        levels: Those of its index.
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

    def chosen(self, argument: str, names: Sequence[Any]) -> list[Column]:
        """The columns or levels with these names, in any case. Those without one go by their number."""
        known = [(str(k + 1) if x.label is None else x.label, x) for k, x in enumerate(self.columns)]
        known += [(x.label or str(k), x) for k, x in enumerate(self.levels)]
        found: list[Column] = []
        for name in map(str, names):
            exact = [x for label, x in known if label == name]
            matches = exact or [x for label, x in known if label.casefold() == name.casefold()]
            if not matches:
                one_of(argument, name, [label for label, _ in known[:40]])
            if sum(not x.is_index for x in exact) > 1 or matches[0] in found:
                raise ValueError(f"The column {name!r} occurs twice: name each variable once.")
            found.append(matches[0])
        return found


def _require_collected(values: Any) -> None:
    if hasattr(type(values), "collect"):
        raise ValueError(
            f"A {type(values).__name__} holds no values yet: call its .collect(), and pass the result."
        )


def coordinate(data: Any, axis: int) -> Any:
    """The labels along an axis of an array of xarray, as an index of pandas, or `None` if there are none."""
    dimension = getattr(data, "dims", ())[axis : axis + 1] if hasattr(data, "to_index") else ()
    along = {key: x for key, x in data.coords.items() if x.dims == dimension} if dimension else {}
    for key, labels in along.items():
        if labels.dtype.kind in "Mm" and key not in data.indexes and dimension[0] not in along:
            return labels.to_index().rename(key)
    return data.indexes.get(dimension[0]) if along else None


def as_cells(values: Any) -> np.ndarray:
    """An array of numbers or dates, or else of objects."""
    _require_collected(values)
    array = np.asarray(values := plain(values))
    # NumPy turns a list with one text into nothing but text.
    return np.asarray(values, object) if array.dtype.kind in "US" else array


def _column(label: Any, values: Any, is_index: bool = False) -> Column:
    kind = getattr(values, "dtype", None)
    listed: Any = getattr(kind, "categories", None)
    categories = list(listed) if hasattr(listed, "__len__") else ()
    return Column(label, as_cells(values), is_index, False, categories, bool(getattr(kind, "ordered", False)))


def as_table(name: str, data: Any) -> Table:
    """A frame or a series of pandas or polars, a dictionary of columns, an array of any kind, or lists."""
    _require_collected(data)
    index: Any = coordinate(data, 0) if hasattr(type(data), "coords") else getattr(data, "index", None)
    levels = [
        _column("" if x is None else str(x), index.get_level_values(k), True)
        for k, x in enumerate(getattr(index, "names", ()))
    ]
    if hasattr(data, "columns") and hasattr(data, "to_numpy"):
        columns = [x for _, x in data.items()] if hasattr(data, "iloc") else list(data.iter_columns())
        return Table([_column(str(label), x) for label, x in zip(data.columns, columns, strict=True)], levels)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        keys = list(data if isinstance(data, Mapping) else data.dtype.names)
        tables = [as_table(name, data[key]) for key in keys]
        if len({(len(x.columns), len(x.columns[0].cells)) for x in tables}) != 1 or tables[0].columns[1:]:
            raise ValueError(f"The columns of {name} differ in shape: pass one value per period in each.")
        indexes = [x.levels for x in tables if x.levels]
        if any(
            not np.array_equal(a.cells, b.cells) for x in indexes for a, b in zip(x, indexes[0], strict=False)
        ):
            raise ValueError(
                f"The series in {name} have different indexes: join them in one DataFrame first."
            )
        columns = [replace(x.columns[0], label=str(key)) for key, x in zip(keys, tables, strict=True)]
        return Table(columns, tables[0].levels)
    try:
        array = as_cells(data)
    except ValueError as error:
        raise ValueError(f"{name}={show(data)} is not a table: give every row the same length.") from error
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} has shape {array.shape}: pass (T,) or (T, K), with one row per period.")
    return Table([_column(None, data)] if array.ndim == 1 else [Column(None, x) for x in array.T], levels)
