"""Observations of many people, by person and period."""

from typing import Any

import numpy as np

from jaxdisc.base.checks import as_array
from jaxdisc.inputs.series import read_series


def is_long(data: Any) -> bool:
    """Whether it is a pandas object whose index has two levels, the person and the period."""
    return getattr(getattr(data, "index", None), "nlevels", 1) == 2


def read_panel(name: str, data: Any, panel: bool) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """`(people, periods, K)`, with NaN for what is missing, and the variables' names. A series is of one person."""
    names = None
    if is_long(data):
        frame = data if hasattr(data, "columns") else data.to_frame(data.name or "x")
        if frame.index.has_duplicates:
            twice = frame.index[frame.index.duplicated()][0]
            raise ValueError(f"{name} has {twice} twice: pass one row per person and period.")
        names = tuple(map(str, frame.columns))
        values = np.stack([as_array(name, x.unstack().sort_index(axis=1)) for _, x in frame.items()], axis=2)
    elif panel:
        values = np.asarray(as_array(name, data))
        if values.ndim not in (2, 3) or not values.size:
            raise ValueError(
                f"{name} has shape {values.shape}: a panel is (people, periods) or (people, periods, K)."
            )
    else:
        series = read_series(name, data, gaps=True)
        values, names = np.asarray(series.values)[None], series.names
    if np.isinf(values).any():
        raise ValueError(
            f"{name} holds infinity, as the log of zero would give: use NaN for what is missing."
        )
    return values.reshape(*values.shape[:2], -1), names
