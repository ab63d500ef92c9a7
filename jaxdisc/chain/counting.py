"""Count a chain from data, for `Chain.fit`.

The estimate is the matrix of weighted frequencies,

    P[i, j] = (moves from i to j) / (moves from i),

with one matrix for each age of a life cycle. `counted`, at the end, runs the three steps: `_observed` reads the data
and finds the moves that can be counted, `_classified` gives each observation a state, and `_frequencies` counts. A
*group* is an age, or all of the data if there are no ages.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdisc.base.checks import as_array, enforce, finite, is_sequence, is_traced, per_axis, show, whole
from jaxdisc.base.errors import warn
from jaxdisc.base.limits import require_room
from jaxdisc.base.programs import padded_length
from jaxdisc.base.types import Numbers, Sizes
from jaxdisc.chain import nearest
from jaxdisc.chain.layout import Layout
from jaxdisc.inputs.cells import is_missing
from jaxdisc.inputs.panel import Panel, is_ragged, read_panel
from jaxdisc.inputs.table import as_cells

# Data with more different values than this are not taken to be discrete.
_MOST_VALUES = 1000
# An array with up to this many columns may well be a series, even if it is too short for its states.
_FEW_COLUMNS = 4


def _is_text(values: object) -> bool:
    """Whether one of the first cells is a word, other than one that stands for a missing value."""
    first_cells = as_cells(values).flat[:100]
    return any(isinstance(x, str) and x[:1].isalpha() and not is_missing(x) for x in first_cells)


def _is_panel(data: Any, n: Sizes | None, states: Any) -> bool:
    """Whether the second dimension is time, because it cannot be the variables."""
    try:
        shape = np.shape(data)
    except ValueError:
        return False
    if len(shape) != 2 or shape[1] == 1 or hasattr(data, "columns"):
        return len(shape) == 3
    if states is not None:
        has_one_variable = states.size == len(states)
        return has_one_variable
    rows, columns = shape
    # As variables, the columns would make `n**columns` states. That is plausible if there are as many rows, or if it is
    # at most a hundred.
    if is_sequence(n) or columns * math.log(whole("n", n or 2, 1)) <= math.log(max(rows, 100)):
        if _is_text(data):
            raise ValueError(
                f"data of shape {shape} could be people over periods, or periods of variables: pass panel=True for "
                "the first, or panel=False."
            )
        return False
    if columns <= _FEW_COLUMNS:
        warn(
            f"data of shape {shape} is taken as {rows:,} people over {columns} periods, since it is too short "
            "for a series with so many states. Pass panel=True to confirm that, or panel=False for a series."
        )
    return True


def _by_quantile(rows: np.ndarray, weights: np.ndarray, sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The means of equally full cells of each variable, in all combinations, and the state of each row.

    Equal values stay in one cell, so ties can leave fewer cells than `sizes` asks for.
    """
    grids = []
    cells = []
    has_weight = weights > 0
    # With the least weight as one observation, whole weights act as so many copies.
    weights = weights / weights[has_weight].min()
    for column, size in zip(rows.T, sizes, strict=True):
        order = np.flatnonzero(has_weight)[np.argsort(column[has_weight])]
        totals = weights[order].cumsum()
        # Each cell ends at a quantile, whose place among the sorted copies lies between two observations.
        places = (totals[-1] - 1) * (np.arange(1, size + 1) / size)
        below = column[order[np.searchsorted(totals[:-1], np.floor(places), "right")]]
        cell = np.searchsorted(below[:-1], column)
        # A value at which several cells would end gets the second of them to itself. Empty cells are left out.
        cell += np.searchsorted(below, column, "right") > cell + 1
        filled = np.unique(cell[has_weight])
        cell = np.searchsorted(filled[:-1], cell)
        cells.append(cell)
        grids.append(np.bincount(cell, weights * column) / np.bincount(cell, weights))
    states = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(sizes))
    return states, np.ravel_multi_index(cells, [len(x) for x in grids])


def _classified(panel: Panel, n: Sizes | None, states: Any) -> tuple[np.ndarray, np.ndarray]:
    """The states `(groups, J, K)`, with a group per age or one in all, and each observation's state, or -1."""
    values = panel.values
    groups = panel.periods.max() + 1
    seen = ~np.isnan(values).any(1)
    width = values.shape[1]
    index = np.full(len(values), -1)
    if n is not None:
        sizes = [whole("n", x, 1) for x in per_axis("n", n, width)]
        require_room(math.prod(sizes), 8 * groups * math.prod(sizes) ** 2)
        grids = []
        for group in range(groups):
            chosen = seen & (panel.periods == group)
            grid, index[chosen] = _by_quantile(values[chosen], panel.weights[chosen], sizes)
            grids.append(grid)
        counts = [len(x) for x in grids]
        if min(counts) < math.prod(sizes):
            at_age = f" at age {np.argmin(counts)}" if groups > 1 else ""
            warn(
                f"data fills only {min(counts)} of the {math.prod(sizes)} states of n={show(n)}{at_age}, since tied "
                "values stay in one cell. Lower n, or choose the states with states=."
            )
        # All ages need as many states, so one with fewer repeats its last.
        return np.stack([np.pad(x, ((0, max(counts) - len(x)), (0, 0)), "edge") for x in grids]), index
    if states is None:
        grid, inverse = np.unique(values[seen], axis=0, return_inverse=True)
        # Unless they are few, discrete values must be seen twice each on average.
        most_values = min(_MOST_VALUES, max(seen.sum() // 2, 20))
        if len(grid) > most_values:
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
        count = int(seen.sum())
        # The points are repeated up to a round length, so that data of a new length seldom compile.
        points = np.resize(values[seen], (padded_length(max(count, 1024)), width))
        index[seen] = np.asarray(nearest.index(states.reshape(-1, width), (), points))[:count]
    require_room(len(grid), 8 * groups * len(grid) ** 2)
    return np.stack([grid] * groups), index


def _shown(state: np.ndarray, panel: Panel) -> str:
    """A state as the data write it."""
    parts = [
        x if texts is None else texts[int(x)]
        for x, texts in zip(state.tolist(), panel.categories, strict=True)
    ]
    return show(parts if len(parts) > 1 else parts[0])


def _coded(value: object, texts: Any) -> Any:
    """A value as the states hold it. Text becomes its position among the variable's `texts`, or NaN if it has none."""
    if texts is None:
        return value
    return texts.index(value) if value in texts else np.nan


def _absorbing(declared: object, grids: np.ndarray, panel: Panel, counts: np.ndarray) -> list[int]:
    """The positions of the states that the user says are never left."""
    grid = grids[0]
    found = []
    if (grids != grid).any():
        raise ValueError("absorbing= needs the same states at every age: pass states=, and not n=.")
    for state in np.asarray(declared, object).reshape(-1, grid.shape[1]):
        point = [_coded(x, texts) for x, texts in zip(state, panel.categories, strict=True)]
        matches: Any = []
        if not _is_text(point):
            matches = np.flatnonzero(np.isclose(grid, point, rtol=1e-6, atol=0).all(1))
        if not len(matches):
            some = ", ".join(_shown(x, panel) for x in grid[:12])
            raise ValueError(f"absorbing={show(declared)} is not among the states, which start with {some}.")
        position = matches[0]
        moves_out = np.delete(counts[:, position], position, axis=1)
        if moves_out.any():
            raise ValueError(
                f"absorbing={show(declared)}, but the data show moves out of {_shown(grid[position], panel)}."
            )
        found.append(position)
    return found


def _frequencies(
    panel: Panel, index: np.ndarray, grids: np.ndarray, by_age: bool, absorbing: object
) -> np.ndarray:
    """The transition matrices, `(groups, J, J)`. By age, the last one leads to the first age's frequencies."""
    groups, size, _ = grids.shape
    ages = panel.periods
    origins = np.flatnonzero(panel.moves)
    counts = np.zeros((groups, size, size))
    np.add.at(counts, (ages[origins], index[origins], index[origins + 1]), panel.weights[origins])
    arrivals = counts.sum(1, keepdims=True)
    if absorbing is not None:
        for state in _absorbing(absorbing, grids, panel, counts):
            counts[:, state, state] = 1
    if by_age:
        born = (ages == 0) & (index >= 0)
        counts[-1] = np.bincount(index[born], panel.weights[born], size)
        for own, grid in zip(counts, grids, strict=True):
            # The copies of an age's last state are never reached, and move as it does.
            copies = (grid == grid[-1]).all(1)
            own[copies] = own[copies.argmax()]
    empty = np.argwhere(counts.sum(2) == 0)
    if empty.size:
        group, state = empty[0]
        seen = ((index == state) & (ages == group)).any()
        at_age = f" at age {group}" if by_age else ""
        reason = "never left" if seen else "never seen"
        other_remedy = ", or name a final one in absorbing=" if seen else ""
        warn(
            f"The data show no move from {len(empty)} of the states, such as {_shown(grids[group, state], panel)}"
            f"{at_age}, which is {reason}. Their rows get the frequencies of all moves' destinations. Use fewer states"
            f"{other_remedy}."
        )
    counts = np.where(counts.sum(2, keepdims=True) > 0, counts, arrivals)
    return counts / counts.sum(2, keepdims=True)


def _observed(
    data: Any, n: Sizes | None, states: Any, wide: bool | None, by_age: bool, roles: Sequence[Any]
) -> tuple[Panel, Any]:
    """The data with the moves that can be counted, and the states as numbers."""
    listed = None
    if states is not None and all(isinstance(x, str) for x in as_cells(states).flat):
        listed = as_cells(states).tolist()
        states = np.arange(len(states))
        if len(set(map(str, listed))) < len(listed):
            raise ValueError(f"states={show(listed)} has a state twice: list each once.")
    states = None if states is None else as_array("states", states)
    person, period, _ = roles
    index_levels = getattr(getattr(data, "index", None), "nlevels", 1)
    is_long_table = person is not None or period is not None or index_levels > 1
    if is_long_table:
        wide = False
    elif wide is None or by_age:
        wide = by_age or is_ragged(data) or _is_panel(data, n, states)
    panel = read_panel("data", data, wide, tuple(roles), listed, by_age)
    if any(panel.categories) and not listed and (n is not None or states is not None):
        raise ValueError(
            "data holds text, and each of its values is a state: leave n out, or list them in states=."
        )
    seen = ~np.isnan(panel.values).any(1)
    countable = panel.moves & seen[:-1] & seen[1:] & (panel.weights[:-1] > 0)
    panel = panel._replace(moves=countable)
    ages_with_moves = np.unique(panel.periods[:-1][countable])
    if not ages_with_moves.size or (by_age and len(ages_with_moves) < panel.periods.max()):
        # The first age without a move is where the sorted list stops counting 0, 1, 2, ..., or else is at its end.
        out_of_step = ages_with_moves != np.arange(len(ages_with_moves))
        age = np.append(out_of_step, True).argmax()
        where = f" at ages {age} and {age + 1}, counted from the first" if by_age else ""
        raise ValueError(f"data has no two observations in a row{where}, so there is no move to count.")
    return panel, states


def counted(
    data: object,
    n: Sizes | None,
    states: Numbers | None,
    wide: bool | None,
    by_age: bool,
    absorbing: object,
    roles: Sequence[object],
) -> dict[str, Any]:
    """The arguments of the chain that `Chain.fit` returns. `roles` are its `person`, `period` and `weights`."""
    if is_traced(data, states):
        raise TypeError("Chain.fit counts concrete data: call it outside jit, vmap and grad.")
    if n is not None and states is not None:
        raise ValueError(f"n={show(n)} and states= were both given: pass one.")
    panel, states = _observed(data, n, states, wide, by_age, roles)
    grids, index = _classified(panel, n, states)
    matrices = _frequencies(panel, index, grids, by_age, absorbing)
    ages, size, width = grids.shape
    names = panel.names
    dtype = panel.values.dtype
    text_columns = tuple(k for k, texts in enumerate(panel.categories) if texts)
    labels: dict[str, object] = {"names": names, "discrete": text_columns}
    if by_age:
        # The age is a second axis, which goes up by one each period and then starts again.
        layout = Layout((size, ages), ((), ()), age=1)
        aging = np.ones((ages, 1)) if layout.implies_age else np.roll(np.eye(ages), 1, axis=1)
        factors = [matrices.swapaxes(0, 1), aging[None]]
        points = np.column_stack([grids.swapaxes(0, 1).reshape(-1, width), np.tile(np.arange(ages), size)])
        labels = {"names": names and (*names, "age"), "discrete": (*text_columns, width), "age": width}
    else:
        layout = Layout.of((size,))
        factors = [matrices[0]]
        points = grids[0] if width > 1 else grids[0, :, 0]
    return labels | {
        "layout": layout,
        "factors": [as_array("P", x, dtype) for x in factors],
        "states": as_array("states", points, dtype),
        "matched": as_array("matched", np.zeros(len(points)), np.int32),
        "method": "fit",
        "categories": tuple((k, panel.categories[k]) for k in text_columns),
    }
