"""Products with a chain that lists each row's successors. Its factors are `(probabilities, successors)`."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.chain.kernel import divisor
from jaxdisc.chain.layout import Layout

_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _blocks(arrays: tuple[Array, ...], block: int, columns: int) -> list[Array]:
    """Arrays over the rows, cut into equal blocks. Only if no size near the target divides them are they padded."""
    count, width = arrays[0].shape
    target = min(max(block // max(width * columns, 1), 8), count)
    size = divisor(count, target)
    if not target / 4 <= size <= 4 * target:
        size = target
        arrays = tuple(xp.pad(x, ((0, -count % size), (0, 0))) for x in arrays)
    return [x.reshape(len(x) // size, size, x.shape[1]) for x in arrays]


def _forgetful(step: Callable[..., Any]) -> Callable[..., Any]:
    """A step whose intermediates reverse mode does not keep, since each is as large as a block times the columns."""
    return step if xp.on_host else jax.checkpoint(step, prevent_cse=False)


def _added(total: Array, index: Array, values: Array) -> Array:
    """`total` with `values` added at `index`. Repeats add up. The host works in place."""
    if not xp.on_host:
        return total.at[index].add(values, **_IN_RANGE)
    for column in range(total.shape[1]):
        total[:, column] += xp.bincount(index.ravel(), values[..., column].ravel(), len(total))
    return total


def expect(layout: Layout, block: int, factors: tuple[Array, ...], values: Array) -> Array:
    """`P @ values`, for values of shape `(J, M)`."""

    def local(factors: tuple[Array, ...], values: Array) -> Array:
        def rows(part: list[Array]) -> Array:
            ahead = values[part[1]] if xp.on_host else values.at[part[1]].get(**_IN_RANGE)
            return (part[0].astype(values.dtype)[..., None] * ahead).sum(1)

        found = loops.each(_forgetful(rows), _blocks(factors, block, values.shape[1]))
        return found.reshape(-1, values.shape[1])[: len(factors[0])]

    return layout.place(layout.on_each_device(local, (True, False), True)(factors, values), False)[
        : len(values)
    ]


def push(layout: Layout, block: int, factors: tuple[Array, ...], mass: Array) -> Array:
    """`P.T @ mass`, for mass of shape `(rows, M)`, padding included."""

    def rows(total: Array, part: list[Array]) -> tuple[Array, None]:
        return _added(total, part[1], part[0].astype(total.dtype)[..., None] * part[2][:, None]), None

    def local(factors: tuple[Array, ...], mass: Array) -> Array:
        start = xp.zeros((layout.n_states, mass.shape[1]), mass.dtype)
        moved = loops.scan(_forgetful(rows), start, _blocks((*factors, mass), block, mass.shape[1]))[0]
        return moved if layout.mesh is None else lax.psum(moved, layout.mesh.axis_names)

    return layout.on_each_device(local, (True, True), False)(factors, mass)


def dense(layout: Layout, factors: tuple[Array, ...]) -> Array:
    """The `(J, J)` matrix."""
    chances, successors = map(layout.gather, factors)
    matrix, rows = xp.zeros((layout.n_states,) * 2, chances.dtype), xp.arange(len(chances), dtype=xp.int32)
    if not xp.on_host:
        return matrix.at[rows[:, None], successors].add(chances, **_IN_RANGE)
    xp.add.at(matrix, (rows[:, None], successors), chances)
    return matrix
