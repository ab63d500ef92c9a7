"""The one reader of matrices. It lines up their labels, and mends the rounding of a printed transition matrix."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdisc.base.checks import is_traced, plain, show
from jaxdisc.base.errors import warn
from jaxdisc.inputs.table import as_table

Labels = list[str]


def _text(labels: Any) -> Labels:
    """Labels as text, without the mark of a first lag."""
    return [re.sub(r"^L1?\.|[._ ]lag1?$|[(\[](t ?)?- ?1[)\]]$", "", str(x).strip()) for x in labels]


def _is_default(labels: Labels) -> bool:
    return labels in ([f"{prefix}{k}" for k in range(len(labels))] for prefix in ("", "column_"))


def _split(value: Any) -> tuple[Any, Labels | None, Labels | None]:
    """The values, and the labels of their rows and of their columns."""
    if isinstance(value, Mapping):
        return list(value.values()), _text(value), None
    if hasattr(value, "iloc"):
        return plain(value), _text(value.index), _text(value.columns) if value.ndim == 2 else None
    if hasattr(value, "iter_columns"):
        labels, columns = list(value.columns), [x.cells for x in as_table("matrix", value).columns]
        if columns and all(isinstance(x, str) for x in columns[0]):
            return np.stack(columns[1:], 1), _text(columns[0]), _text(labels[1:])
        return plain(value), None, _text(labels)
    return value, None, None


def _order(what: str, labels: Labels | None, wanted: Labels) -> list[int] | slice:
    """The positions of the wanted labels. Labels that are other names altogether are taken in their order."""
    if labels is None or labels == wanted or not set(labels) & set(wanted) or len(labels) != len(wanted):
        return slice(None)
    if sorted(labels) == sorted(wanted) and len(set(labels)) == len(labels):
        return [labels.index(x) for x in wanted]
    if _is_default(labels) or _is_default(wanted):
        return slice(None)
    stray = next((x for x in labels if x not in wanted or labels.count(x) > 1), labels[0])
    raise ValueError(
        f"The {what} are labelled {show(labels)}, but the rest has {show(wanted)}: correct {stray!r}, or pass "
        "plain arrays."
    )


class Aligner:
    """Puts labelled matrices and vectors in the order of the first labels that it meets, or of given ones."""

    def __init__(self, labels: Sequence[Any] | None = None) -> None:
        self._preferred = None if labels is None else _text(labels)
        self._labels: Labels | None = None

    @property
    def names(self) -> Labels | None:
        """The labels, unless there are none or they only count."""
        return None if self._labels is None or _is_default(self._labels) else self._labels

    def _settle(self, labels: Labels) -> Labels:
        if self._labels is None or (_is_default(self._labels) and sorted(labels) != sorted(self._labels)):
            chosen = self._preferred and sorted(self._preferred) == sorted(labels)
            self._labels = self._preferred if chosen else labels
        return self._labels  # type: ignore[return-value]

    def square(self, name: str, value: Any) -> Any:
        """A matrix with the same labels on both sides, or a list of them."""
        if isinstance(value, list | tuple) and any(hasattr(x, "columns") for x in value):
            return [self.square(name, x) for x in value]
        values, rows, columns = _split(value)
        if columns is None or np.shape(values) != (len(columns),) * 2:
            return values
        if rows is not None and all(str(x).startswith("L1.") for x in getattr(value, "index", "-")):
            raise ValueError(
                f"{name} has its lags in the rows: transpose it, so that each row is an equation."
            )
        rows = columns if rows is None or (_is_default(rows) and sorted(rows) != sorted(columns)) else rows
        values = values[:, _order(f"columns of {name}", columns, rows)]
        order = _order(f"rows of {name}", rows, self._settle(rows))
        return values[order][:, order]

    def along(self, name: str, value: Any) -> Any:
        """A vector, or a table, with one row per label."""
        values, rows, _ = _split(value)
        if rows is None:
            return values
        return np.asarray(values)[_order(f"entries of {name}", rows, self._labels or self._settle(rows))]


def _printed_step(matrix: np.ndarray, noise: float) -> float:
    """The unit of the last digit that the largest entries were printed to, if that is the second to the eighth."""
    inside = matrix[(matrix > 0) & (matrix < 1)]
    leading = inside[inside >= 10 ** np.floor(np.log10(inside.max()))] if inside.size else inside
    for digits in range(2, 9):
        if (np.abs(leading - leading.round(digits)) <= noise).all():
            return 10.0**-digits
    return 0.0


def without_rounding(name: str, value: Any, dtype: Any) -> Any:
    """A transition matrix whose rows sum to one, if they miss by no more than their digits explain. Else as it is."""
    if is_traced(value):
        return value
    try:
        matrix = np.asarray(plain(value))
    except ValueError:
        return value
    if matrix.ndim != 2 or matrix.dtype.kind != "f" or not matrix.size:
        return value
    single, eps = matrix.dtype.itemsize <= 4 or dtype.itemsize <= 4, float(np.finfo(matrix.dtype).eps)
    if not matrix.min() >= -16 * eps:
        return value
    matrix = np.maximum(matrix, 0, dtype=np.float64)
    sums = matrix.sum(1, keepdims=True)
    miss = np.abs(sums - 1).max()
    if miss > (1e-4 if single else 1e-8):
        if not miss < min(len(matrix) * _printed_step(matrix, eps) / 2 * (1 - 1e-6), 0.02 + 1e-9):
            return value
        warn(
            f"The rows of {name} miss a sum of one by up to {miss:.1g}, as rounding explains, and were rescaled."
        )
    # Rows that are right to the precision of the result keep every bit.
    return matrix if miss <= len(matrix) ** 0.5 * 8 * np.finfo(dtype).eps else matrix / sums
