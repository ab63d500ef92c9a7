"""Any table of observations, as labelled columns. It imports none of the libraries that it reads."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdisc.base.checks import plain, show


class Table(NamedTuple):
    """Columns of cells.

    Attributes:
        labels: The name of each column, or `None` if they have none.
        columns: An array for each, of numbers or of any objects.
        keys: Labelled columns that are not data, though they may hold the dates.
        rows: What to call each row in a message, if not its position.
        comma: Whether text has a decimal comma.
    """

    labels: list[str] | None
    columns: list[np.ndarray]
    keys: Sequence[tuple[str, np.ndarray]] = ()
    rows: Sequence[str] | None = None
    comma: bool = False

    def label(self, k: int) -> str:
        """A column as a message names it."""
        return repr(self.labels[k]) if self.labels else str(k)

    def row(self, position: int) -> str:
        """A row as a message names it."""
        return self.rows[position] if self.rows else f"row {position}"


def _cells(column: Any) -> np.ndarray:
    values = plain(column)
    array = np.asarray(values)
    # NumPy turns a list with one text into nothing but text.
    return np.asarray(values, object) if array.dtype.kind in "US" else array


def as_table(name: str, data: Any) -> Table:
    """A frame or a series of pandas or polars, a dictionary of columns, an array of any kind, or lists."""
    index: Any = getattr(data, "index", None)
    levels = [
        (str(x or ""), _cells(index.get_level_values(k))) for k, x in enumerate(getattr(index, "names", ()))
    ]
    if hasattr(data, "columns") and hasattr(data, "to_numpy"):
        columns = [x for _, x in data.items()] if hasattr(data, "iloc") else list(data.iter_columns())
        return Table([str(x) for x in data.columns], list(map(_cells, columns)), levels)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        keys = list(data if isinstance(data, Mapping) else data.dtype.names)
        tables = [as_table(name, data[key]) for key in keys]
        if {(len(x.columns), len(x.columns[0])) for x in tables} != {
            (1, len(tables[0].columns[0]) if tables else 0)
        }:
            raise ValueError(f"The columns of {name} differ in shape: pass one value per period in each.")
        if any(
            not np.array_equal(x.keys[0][1], tables[0].keys[0][1])
            for x in tables
            if x.keys and tables[0].keys
        ):
            raise ValueError(
                f"The series in {name} have different indexes: join them in one DataFrame first."
            )
        return Table(list(map(str, keys)), [x.columns[0] for x in tables], tables[0].keys)
    try:
        array = _cells(data)
    except ValueError as error:
        raise ValueError(f"{name}={show(data)} is not a table: give every row the same length.") from error
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} has shape {array.shape}: pass (T,) or (T, K), with one row per period.")
    return Table(None, list(array.reshape(len(array), -1).T), levels)
