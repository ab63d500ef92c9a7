"""Read matrices that users pass: line up their labels, and mend the rounding of a printed transition matrix.

A data frame's rows and columns may come in any order, so taking its values by position could mix up the variables.
`Aligner` puts all the arguments of one call in the same order. A transition matrix copied from a paper has rows that
sum to one only up to its printed digits, and `without_rounding` rescales those.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdisc.base.checks import is_traced, plain, show
from jaxdisc.base.errors import warn
from jaxdisc.base.types import DType
from jaxdisc.inputs.table import as_table

Labels = list[str]


# --- Labels ---


# The marks of a first lag, as in L1.x, x_lag and x(t-1).
_FIRST_LAG = r"^L1?\.|[._ ]lag1?$|[(\[](t ?)?- ?1[)\]]$"


def _text(labels: Any) -> Labels:
    """Labels as text, without the mark of a first lag."""
    return [re.sub(_FIRST_LAG, "", str(x).strip()) for x in labels]


def _is_default(labels: Labels) -> bool:
    """Whether labels only count, as those do that pandas and polars give to a plain array."""
    positions = range(len(labels))
    return labels in ([str(k) for k in positions], [f"column_{k}" for k in positions])


def _same_labels(first: Labels, second: Labels) -> bool:
    """Whether two lists hold the same labels, in any order."""
    return sorted(first) == sorted(second)


def _split(value: Any) -> tuple[Any, Labels | None, Labels | None]:
    """The values, and the labels of their rows and of their columns."""
    if isinstance(value, Mapping):
        return list(value.values()), _text(value), None
    if hasattr(value, "iloc"):  # pandas
        column_labels = _text(value.columns) if value.ndim == 2 else None
        return plain(value), _text(value.index), column_labels
    if hasattr(value, "iter_columns"):  # polars
        labels = list(value.columns)
        columns = [x.cells for x in as_table("matrix", value).columns]
        # Such a frame has no index, so a first column of text labels the rows.
        if columns and all(isinstance(x, str) for x in columns[0]):
            return np.stack(columns[1:], 1), _text(columns[0]), _text(labels[1:])
        return plain(value), None, _text(labels)
    return value, None, None


def _order(what: str, labels: Labels | None, wanted: Labels) -> list[int] | slice:
    """The positions of the wanted labels. Labels that are other names altogether are taken in their order."""
    as_given = slice(None)
    if labels is None or labels == wanted:
        return as_given
    if set(labels).isdisjoint(wanted) or len(labels) != len(wanted):
        return as_given
    if _same_labels(labels, wanted) and len(set(labels)) == len(labels):
        return [labels.index(x) for x in wanted]
    if _is_default(labels) or _is_default(wanted):
        return as_given
    stray = next((x for x in labels if x not in wanted or labels.count(x) > 1), labels[0])
    raise ValueError(
        f"The {what} are labelled {show(labels)}, but the rest has {show(wanted)}: correct {stray!r}, or pass "
        "plain arrays."
    )


class Aligner:
    """Puts labelled matrices and vectors in one order, that of the first labels that it meets.

    Args:
        labels: An order to use instead, if these turn out to be the same labels.
    """

    def __init__(self, labels: Sequence[object] | None = None) -> None:
        self._preferred = None if labels is None else _text(labels)
        self._labels: Labels | None = None

    @property
    def names(self) -> Labels | None:
        """The labels, unless there are none or they only count."""
        return None if self._labels is None or _is_default(self._labels) else self._labels

    def _settle(self, labels: Labels) -> Labels:
        """The order for all arguments. The first labels set it, though labels that only count give way to others."""
        if self._labels is None or (_is_default(self._labels) and not _same_labels(labels, self._labels)):
            use_preferred = self._preferred and _same_labels(self._preferred, labels)
            self._labels = self._preferred if use_preferred else labels
        return self._labels  # type: ignore[return-value]

    def square(self, name: str, value: Any) -> Any:
        """Put in order a matrix that has the same labels on both sides, or a list of such matrices."""
        if isinstance(value, list | tuple) and any(hasattr(x, "columns") for x in value):
            return [self.square(name, x) for x in value]
        values, rows, columns = _split(value)
        if columns is None or np.shape(values) != (len(columns),) * 2:
            return values
        has_index = rows is not None and hasattr(value, "index")
        if has_index and all(str(x).startswith("L1.") for x in value.index):
            raise ValueError(
                f"{name} has its lags in the rows: transpose it, so that each row is an equation."
            )
        if rows is None or (_is_default(rows) and not _same_labels(rows, columns)):
            rows = columns
        # First the columns take the order of the rows, and then both take the common order.
        values = values[:, _order(f"columns of {name}", columns, rows)]
        order = _order(f"rows of {name}", rows, self._settle(rows))
        return values[order][:, order]

    def along(self, name: str, value: object) -> Any:
        """Put in order a vector, or a table, that has one row per label."""
        values, rows, _ = _split(value)
        if rows is None:
            return values
        wanted = self._labels or self._settle(rows)
        return np.asarray(values)[_order(f"entries of {name}", rows, wanted)]


# --- Rounding ---


def _printed_step(matrix: np.ndarray, noise: float) -> float:
    """The unit of the last decimal that the largest entries were printed to, or zero if there are over eight.

    It is at most 0.01. Smaller entries are left out, since they may have been printed to more decimals.
    """
    leading = matrix[(matrix > 0) & (matrix < 1)]
    if leading.size:
        magnitude = 10 ** np.floor(np.log10(leading.max()))
        leading = leading[leading >= magnitude]
    for digits in range(2, 9):
        if (np.abs(leading - leading.round(digits)) <= noise).all():
            return 10.0**-digits
    return 0.0


def without_rounding(name: str, value: object, dtype: DType) -> Any:
    """Rescale the rows of a transition matrix to sum to one, if they miss by no more than rounding explains.

    Any other value is returned as it is, for the caller to check. `dtype` is the precision of the chain to be made.
    """
    if is_traced(value):
        return value
    try:
        matrix = np.asarray(plain(value))
    except ValueError:
        return value
    if matrix.ndim != 2 or matrix.dtype.kind != "f" or not matrix.size:
        return value
    is_single = matrix.dtype.itemsize <= 4 or dtype.itemsize <= 4
    eps = float(np.finfo(matrix.dtype).eps)
    # An entry may be negative by a rounding error, and no more. NaN fails this test too.
    if not matrix.min() >= -16 * eps:
        return value
    matrix = np.maximum(matrix, 0, dtype=np.float64)
    sums = matrix.sum(1, keepdims=True)
    miss = np.abs(sums - 1).max()
    silent_up_to = 1e-4 if is_single else 1e-8
    if miss > silent_up_to:
        # Each entry of a row is off by less than half of its last digit. A miss of over 0.02 is never excused.
        explained = len(matrix) * _printed_step(matrix, eps) / 2 * (1 - 1e-6)
        if not miss < min(explained, 0.02 + 1e-9):
            return value
        warn(
            f"The rows of {name} miss a sum of one by up to {miss:.1g}, as rounding explains, and were rescaled."
        )
    # Rows that are right to the precision of the result keep every bit.
    precision = len(matrix) ** 0.5 * 8 * np.finfo(dtype).eps
    return matrix if miss <= precision else matrix / sums
