"""The step from the rows of each axis to a chain, which every method shares."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.tabulate import Rows, over_states, tabulate
from jaxdisc.methods.frame import Frame
from jaxdisc.processes.markov import Conditional, MarkovProcess
from jaxdisc.solver.algebra import entry


def all_points(system: MarkovProcess, free_points: Sequence[Array]) -> list[Array]:
    """The points of every axis: a lag shares its variable's, and a given chain counts its states."""
    waiting, points = list(free_points), []
    for axis in system.axes:
        if axis.free:
            points.append(waiting.pop(0))
        else:
            points.append(
                jnp.arange(axis.size, dtype=system.dtype) if axis.size else points[axis.lag_of or 0]
            )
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

    `matched` broadcasts to the layout's rows. A factor that is left out is `None`, for the caller to put in.
    """
    layout, dtype = frame.layout, points[0].dtype

    def fixed(k: int, now: list[Array], _: list[Array]) -> Array:
        source = frame.axes[k].lag_of
        if source is None:
            return jnp.asarray(system.transitions(k), dtype)[now[k]]
        return jax.nn.one_hot(now[source], layout.shape[k], dtype=dtype)

    rows = {k: Rows(axis.parents, partial(fixed, k)) for k, axis in enumerate(frame.axes) if not axis.free}
    factors = factors | (tabulate(layout, rows, frame.block) if rows else {})
    poison = jnp.where(valid, 1, jnp.nan).astype(dtype)
    placed: list[Any] = [
        layout.place(poison * factors[k], len(factors[k]) > 1) if k in factors else None
        for k in range(len(points))
    ]
    states = over_states(layout, points, lambda values: poison * system.to_state(values))
    matched = jnp.broadcast_to(jnp.where(valid, matched, 0).astype(jnp.int32), layout.rows).reshape(-1)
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
    poison = jnp.where(valid, 1, jnp.nan).astype(matrix.dtype)
    matched = jnp.broadcast_to(jnp.where(valid, matched, 0).astype(jnp.int32), layout.rows)
    matrix, states, matched = (
        layout.place(x, True) for x in (poison * matrix, layout.pad(poison * states), matched)
    )
    return Chain(layout, [matrix], states, matched, method, moments, names)
