"""The step from the rows of each axis to a chain, which every method shares."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.programs import in_blocks, program
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.tabulate import Rows, along_rows, map_blocks, over_states, tabulate
from jaxdisc.methods.frame import Frame
from jaxdisc.processes.markov import Conditional, MarkovProcess
from jaxdisc.solver.algebra import entry

# How many rows a traced function takes at a time.
_TRACED_ROWS = 2048


def each_row(
    function: Callable[..., Any], static: tuple, process: MarkovProcess, shared: Any, rows: Any
) -> Any:
    """`function(*static, (process, shared), row)` for each row, where `function` calls the process's hooks.

    On the host, a process that is written in `xp` takes all the rows at once, as columns. Any other is compiled for
    a block of rows, so `function` has to be the same object in every call.
    """
    if not xp.on_host:
        return map_blocks(partial(function, *static, (process, shared)), rows, _TRACED_ROWS)
    if process._in_numpy:
        return function(*static, (process, shared), jax.tree.map(lambda x: x.reshape(len(x), -1), rows))
    return in_blocks(function, static, (process, shared), rows, 32 if len(process.axes) == 1 else 256)


def _state_at(given: tuple[MarkovProcess, tuple], values: list[Array]) -> Array:
    return given[0].to_state(values)


@program(static=1, host=lambda _, system: system._is_own)
def _transitions(k: int, system: MarkovProcess) -> Array:
    return xp.asarray(system.transitions(k), system.dtype)


def all_points(system: MarkovProcess, free_points: Sequence[Array]) -> list[Array]:
    """The points of every axis: a lag shares its variable's, and a given chain counts its states."""
    waiting, points = list(free_points), []
    for axis in system.axes:
        if axis.free:
            points.append(waiting.pop(0))
        else:
            points.append(xp.arange(axis.size, dtype=system.dtype) if axis.size else points[axis.lag_of or 0])
    return points


def values_at(points: Sequence[Array], index: Sequence[Array]) -> list[Array]:
    """The value on every axis, from an index on each."""
    return [entry(x, i) for x, i in zip(points, index, strict=True)]


def rows_of(
    frame: Frame,
    system: MarkovProcess,
    points: Sequence[Array],
    row: Callable[[int, Conditional], Any],
    k: int,
) -> Rows:
    """`row(k, law)` as a function of the indices that the law of axis `k` depends on."""
    if frame.axes != system.axes:
        system = system.narrowed(frame.axes)  # type: ignore[attr-defined]

    def make(now: list[Array], ahead: list[Array]) -> Any:
        given = values_at([points[g] for g in frame.axes[k].given], ahead)
        return row(k, system.conditional(k, values_at(points, now), given))

    return Rows(frame.axes[k].parents, make)


def fill(
    frame: Frame,
    system: MarkovProcess,
    points: Sequence[Array],
    row: Callable[[int, Conditional], Any],
    finish: Callable[[Any], Any] = lambda made: made,
    axes: Sequence[int] | None = None,
) -> dict[int, Any]:
    """`finish(row(k, law))` for every distinct conditional law of the free axes, or of `axes`."""
    rows = {k: rows_of(frame, system, points, row, k) for k in axes or frame.free}
    return tabulate(frame.layout, rows, frame.block, finish)


def assemble(
    frame: Frame,
    system: MarkovProcess,
    points: Sequence[Array],
    factors: dict[int, Array],
    valid: Array,
    method: str,
    names: tuple[str, ...] | None,
    moments: int = 0,
    matched: Array | int = 0,
) -> Chain:
    """A chain from the factors of the free axes. Unless `valid`, it is all NaN with nothing matched.

    `matched` broadcasts to the layout's rows.
    """
    layout, dtype = frame.layout, points[0].dtype

    indices = along_rows(layout, [xp.arange(n, dtype=xp.int32) for n in layout.shape])

    def fixed(k: int, source: int | None) -> Array:
        """The factor of a given chain, or of a lag of the axis `source`."""
        matrix = _transitions(k, system) if source is None else xp.eye(layout.shape[k], dtype=dtype)
        now = indices[k if source is None else source][tuple(map(slice, frame.rows(k)[: len(layout.rows)]))]
        now = now.reshape(now.shape + (1,) * len(layout.given[k]))
        return xp.broadcast_to(matrix.astype(dtype)[now], (*frame.rows(k), layout.shape[k]))

    factors = factors | {k: fixed(k, axis.lag_of) for k, axis in enumerate(frame.axes) if not axis.free}
    poison = xp.where(valid, 1, xp.nan).astype(dtype)
    placed = [layout.place(poison * factors[k], len(factors[k]) > 1) for k in range(len(points))]
    if xp.on_host:
        values = [x.ravel() for x in xp.broadcast_arrays(*along_rows(layout, points))]
        states = poison * each_row(_state_at, (), system, (), values)
    else:
        states = over_states(layout, points, lambda values: poison * system.to_state(values))
    matched = xp.broadcast_to(xp.where(valid, matched, 0).astype(xp.int32), layout.rows).reshape(-1)
    # A given chain that comes last may have several columns.
    discrete = tuple(k for k in range(states.size // len(states)) if frame.axes[min(k, len(points) - 1)].size)
    matched, age = layout.place(matched, True), system._age_axis
    auxiliary = tuple(sorted({*system._auxiliary, *discrete} - {age}))  # type: ignore[type-var]
    labels = (method, moments, names, discrete, age)
    return Chain(replace(layout, age=age), placed, states, matched, *labels, auxiliary=auxiliary)


def dense_chain(
    layout: Layout,
    matrix: Array,
    states: Array,
    valid: Array,
    method: str,
    names: tuple[str, ...] | None,
    moments: int = 0,
    matched: Array | int = 0,
) -> Chain:
    """As `assemble`, from a matrix with one row per state and per row of padding."""
    poison = xp.where(valid, 1, xp.nan).astype(matrix.dtype)
    matched = xp.broadcast_to(xp.where(valid, matched, 0).astype(xp.int32), layout.rows)
    matrix, states, matched = (
        layout.place(x, True) for x in (poison * matrix, layout.pad(poison * states), matched)
    )
    return Chain(layout, [matrix], states, matched, method, moments, names)
