"""Count a chain from data."""

import math
from typing import Any

import numpy as np

from jaxdisc.base.checks import as_array, enforce, finite, is_sequence, is_traced, per_axis, show, whole
from jaxdisc.base.errors import warn
from jaxdisc.base.limits import require_room
from jaxdisc.chain import nearest
from jaxdisc.chain.layout import Layout
from jaxdisc.inputs.panel import read_panel

# Data with more different values than this are not taken to be discrete.
_MOST_VALUES = 1000
# An array with up to this many columns may well be a series, even if it is too short for its states.
_FEW_COLUMNS = 4


def _is_panel(data: Any, n: Any, states: Any) -> bool:
    """Whether the second dimension is time, because it cannot be the variables."""
    try:
        shape = np.shape(data)
    except ValueError:
        return False
    if len(shape) != 2 or shape[1] == 1 or hasattr(data, "columns"):
        return len(shape) == 3
    if states is not None:
        return states.size == len(states)
    if is_sequence(n) or shape[1] * math.log(whole("n", n or 2, 1)) <= math.log(max(shape[0], 100)):
        return False
    if shape[1] <= _FEW_COLUMNS:
        warn(
            f"data of shape {shape} is taken as {shape[0]:,} people over {shape[1]} periods, since it is too short "
            "for a series with so many states. Pass panel=True to confirm that, or panel=False for a series.",
            UserWarning,
        )
    return True


def _by_quantile(rows: np.ndarray, sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The means of equally full cells of each variable, in all combinations, and the state of each row."""
    grids, cells = [], []
    for column, size in zip(rows.T, sizes, strict=True):
        edges = np.quantile(column, np.arange(1, size + 1) / size)
        cells.append(np.searchsorted(edges[:-1], column))
        counts = np.bincount(cells[-1], minlength=size)
        grids.append(np.where(counts, np.bincount(cells[-1], column, size) / np.maximum(counts, 1), edges))
    states = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(sizes))
    return states, np.ravel_multi_index(cells, sizes)


def _classified(values: np.ndarray, n: Any, states: Any, by_age: bool) -> tuple[np.ndarray, np.ndarray]:
    """The states `(groups, J, K)`, with a group per age or one in all, and each observation's state, or -1."""
    seen, width = ~np.isnan(values).any(2), values.shape[2]
    index, groups = np.full(seen.shape, -1), values.shape[1] if by_age else 1
    sizes = None if n is None else [whole("n", x, 1) for x in per_axis("n", n, width)]
    if sizes:
        require_room(math.prod(sizes), 8 * groups * math.prod(sizes) ** 2)
        grids = []
        for group in range(groups):
            chosen = seen & (np.arange(seen.shape[1]) == group) if by_age else seen
            grid, index[chosen] = _by_quantile(values[chosen], sizes)
            grids.append(grid)
        return np.stack(grids), index
    if states is None:
        grid, inverse = np.unique(values[seen], axis=0, return_inverse=True)
        if len(grid) > min(_MOST_VALUES, max(seen.sum() // 2, 20)):
            raise ValueError(
                f"data has {len(grid):,} different values, so it is not discrete: pass n= or states=."
            )
        index[seen] = inverse.ravel()
    else:
        if states.ndim not in (1, 2) or not states.size or states.size != len(states) * width:
            raise ValueError(
                f"states has shape {states.shape}, but data has {width} variables: pass (J, {width})."
            )
        enforce([finite("states", states)])
        grid = np.asarray(states).reshape(-1, width)
        index[seen] = nearest.index(states.reshape(-1, width), (), values[seen])
    require_room(len(grid), 8 * groups * len(grid) ** 2)
    return np.stack([grid] * groups), index


def _frequencies(index: np.ndarray, grids: np.ndarray, by_age: bool) -> np.ndarray:
    """`(groups, J, J)`. By age, the last matrix leads to the first age's frequencies."""
    groups, size, _ = grids.shape
    counts, pairs = np.zeros((groups, size, size)), (index[:, :-1] >= 0) & (index[:, 1:] >= 0)
    np.add.at(counts, (pairs.nonzero()[1] * by_age, index[:, :-1][pairs], index[:, 1:][pairs]), 1)
    if by_age:
        counts[-1] = np.bincount(index[index[:, 0] >= 0, 0], minlength=size)
    if (empty := np.argwhere(counts.sum(2) == 0)).size:
        group, state = empty[0]
        seen = ((index[:, group] if by_age else index) == state).any()
        warn(
            f"The data show no move from {len(empty)} of the states, such as {show(grids[group, state].squeeze())}"
            f"{f' at age {group}' * by_age}, which is {'never left' if seen else 'never seen'}. Their rows get the "
            "frequencies of all moves' destinations. Use fewer states to avoid that.",
            UserWarning,
        )
    counts = np.where(counts.sum(2, keepdims=True) > 0, counts, counts.sum(1, keepdims=True))
    return counts / counts.sum(2, keepdims=True)


def counted(data: Any, n: Any, states: Any, panel: bool | None, by_age: bool) -> dict[str, Any]:
    """The arguments of the chain that `Chain.fit` returns."""
    if is_traced(data, states):
        raise TypeError("Chain.fit counts concrete data: call it outside jit, vmap and grad.")
    if n is not None and states is not None:
        raise ValueError(f"n={show(n)} and states= were both given: pass one.")
    states = None if states is None else as_array("states", states)
    values, names = read_panel(
        "data", data, by_age or (_is_panel(data, n, states) if panel is None else panel)
    )
    seen = ~np.isnan(values).any(2)
    followed = (seen[:, :-1] & seen[:, 1:]).any(0)
    if not followed.any() or (by_age and not followed.all()):
        where = (
            f" at ages {followed.argmin()} and {followed.argmin() + 1}" if by_age and followed.size else ""
        )
        raise ValueError(f"data has no two observations in a row{where}, so there is no move to count.")
    grids, index = _classified(values, n, states, by_age)
    moves, (ages, size, width) = _frequencies(index, grids, by_age), grids.shape
    if by_age:
        layout = Layout((size, ages), ((), ()), age=1)
        factors = [moves.swapaxes(0, 1), np.roll(np.eye(ages), 1, axis=1)[None]]
        points = np.column_stack([grids.swapaxes(0, 1).reshape(-1, width), np.tile(np.arange(ages), size)])
        labels = {"names": names and (*names, "age"), "discrete": (width,), "age": width}
    else:
        layout, factors, labels = Layout.of((size,)), [moves[0]], {"names": names}
        points = grids[0] if width > 1 else grids[0, :, 0]
    return labels | {
        "layout": layout,
        "factors": [as_array("P", x, values.dtype) for x in factors],
        "states": as_array("states", points, values.dtype),
        "matched": as_array("matched", np.zeros(len(points)), np.int32),
        "method": "fit",
    }
