"""The stationary law of a dense matrix, by the elimination of Grassmann, Taksar and Heyman.

States are censored one at a time. The chance of leaving a state is taken as the sum of its moves, never
as one less the chance of staying, so nothing is subtracted and tiny probabilities keep their accuracy.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision, diagonal, dot, epsilon
from jaxdisc.base.programs import program

# Up to the last of these sizes a matrix is censored state by state, and is padded to one of them so that other
# chains share the program. A larger one goes a panel of states at a time, and is updated in tiles.
_PADDED = (32, 128)
_PANEL, _TILE = 32, 384


def _take(array: Array, start: Array, count: int, axis: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(array, start, count, axis, allow_negative_indices=False)


def _put(array: Array, new: Array, start: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_slice_in_dim(array, new, start, axis, allow_negative_indices=False)


def _share(part: Array, total: Array) -> Array:
    """`part / total`, with a derivative that does not square a tiny total."""
    size = lax.stop_gradient(total)
    return (part / size) / lax.optimization_barrier(total / size)


def _leave(row: Array, state: Array) -> tuple[Array, Array]:
    """Where a state goes once it leaves for a later one, and its chance of that. Rows are `(1, size)`.

    A state with no way out closes a class. It is sent to the last column, which stands for all such states.
    """
    index = lax.broadcasted_iota(jnp.int32, row.shape, 1)
    outflow = jnp.where(index > state, row, 0)
    leaving = outflow.sum(1)
    closed = leaving[None] == 0
    to_last = (index == row.size - 1).astype(row.dtype)
    return jnp.where(closed, to_last, _share(outflow, jnp.where(closed, 1, leaving[None]))), leaving


def _steps(size: Any, table: Array) -> Any:
    """How many states of a padded table to loop over.

    A GPU waits for the host at each turn of a loop whose length is not known when compiling, so it does them all.
    """
    if isinstance(size, int):
        return size
    return lax.platform_dependent(size, cpu=lambda x: x, default=lambda x: jnp.full_like(x, len(table)))


def _one_by_one(table: Array, size: Any) -> tuple[Array, Array]:
    """`_censor`, with one update of rank one for each state."""
    index = lax.broadcasted_iota(jnp.int32, (len(table), 1), 0)

    def censor(state: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (table, exits), state = carry, jnp.asarray(state, jnp.int32)
        outflow, leaving = _leave(_take(table, state, 1), state)
        moved = table + jnp.where(index > state, _take(table, state, 1, 1), 0) * outflow
        return jnp.where((index == state) & (state < index.T), outflow, moved), _put(exits, leaving, state)

    return loops.fori_loop(0, _steps(size, table), censor, (table, jnp.ones_like(table[0])))


def _by_panels(table: Array, size: Array, tile: int) -> tuple[Array, Array]:
    """A panel of states is censored on its own rows and columns, and on the rest by matrix products."""
    index, tiles = lax.broadcasted_iota(jnp.int32, (1, len(table)), 1), len(table) // tile

    def panel(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, start = carry[0], number * _PANEL

        # A state's row and column catch up with the panel's earlier states only when its turn comes.
        def censor(offset: Array, strips: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            outflows, inflows, exits = strips
            state = start + offset
            row = _take(rows, offset, 1) + dot(_take(inflows, state, 1, 1).T, outflows)
            column = _take(columns, offset, 1) + dot(_take(outflows, state, 1, 1).T, inflows)
            outflow, leaving = _leave(row, state)
            inflow = jnp.where(index > state, column, 0)
            return _put(outflows, outflow, offset), _put(inflows, inflow, offset), _put(exits, leaving, state)

        rows, columns = _take(table, start, _PANEL), _take(table, start, _PANEL, 1).T
        blank = jnp.zeros_like(rows)
        outflows, inflows, exits = loops.fori_loop(
            jnp.int32(0), jnp.int32(_PANEL), censor, (blank, blank, carry[1])
        )
        first = start // tile

        def update(job: Array, table: Array) -> Array:
            corner = [(first + x) * tile for x in jnp.divmod(job, tiles - first)]
            added = dot(_take(inflows, corner[0], tile, 1).T, _take(outflows, corner[1], tile, 1))
            return lax.dynamic_update_slice(
                table, lax.dynamic_slice(table, corner, added.shape) + added, corner
            )

        table = loops.fori_loop(jnp.int32(0), (tiles - first) ** 2, update, table)
        own = start + index[:, :_PANEL].T
        table = _put(table, jnp.where(index > own, inflows, _take(table, start, _PANEL, 1).T).T, start, 1)
        return _put(table, jnp.where(index > own, outflows, _take(table, start, _PANEL)), start), exits

    return loops.fori_loop(
        jnp.int32(0), (size + _PANEL - 1) // _PANEL, panel, (table, jnp.ones_like(table[0]))
    )


def _tiling(size: int) -> tuple[int, int]:
    """The number of tiles along a side, and their size, which leave at least one column spare."""
    tiles = size // _TILE + 1
    return tiles, (size // (tiles * _PANEL) + 1) * _PANEL


def padded(matrix: Array) -> Array:
    """The matrix with rows and columns of zeros added, as `eliminate` takes it."""
    size = len(matrix)
    return jnp.pad(matrix, (0, next((x for x in _PADDED if x > size), math.prod(_tiling(size))) - size))


def _censor(table: Array, size: Any) -> tuple[Array, Array]:
    """Censor the first `size` states of a padded matrix in turn.

    Returns a table and each state's chance of leaving for a later one. Above the table's diagonal is
    where a state goes once it leaves; below it is the flow into that state from each later one.
    """
    if len(table) <= _PADDED[-1]:
        return _one_by_one(table, size)
    return _by_panels(table, jnp.asarray(size, jnp.int32), len(table) // -(-len(table) // _TILE))


def _law(table: Array, size: Any) -> Array:
    """The law of the first `size` states of a padded matrix, followed by zeros. It is NaN if there are several."""
    index = lax.iota(jnp.int32, len(table))
    table, exits = _censor(table, size)
    inflows, steps = table.T, _steps(size, table)

    def restore(done: Array, law: Array) -> Array:
        state = jnp.asarray(steps - 1 - done, jnp.int32)
        leaving = _take(exits, state, 1)
        inflow = jnp.where(leaving == 0, 1, (law[None] * _take(inflows, state, 1)).sum(1))
        restored = _share(jnp.where(index == state, inflow, law * leaving), inflow + leaving)
        return jnp.where(index < size, restored, 0)

    law = loops.fori_loop(0, steps, restore, jnp.zeros_like(exits))
    return law / jnp.where(((exits == 0) & (index < size)).sum() == 1, law.sum(), jnp.nan)


eliminate = program("finding the stationary law", work=lambda table, _: table.size)(_law)


def stationary(matrix: Array) -> Array:
    """The stationary law, or NaN if there are several. Transient states get zero.

    A small chain is differentiated through the elimination, which is as accurate as the law however small the leaks.
    That would keep a table for each state, so a larger one is differentiated implicitly.
    """
    if len(matrix) < _PADDED[-1]:
        return _law(jnp.pad(matrix, (0, 1)), len(matrix))[:-1]
    return _implicit(matrix)


def _with_last(state: Array, size: int) -> Array:
    """The permutation that swaps `state` with the last one. It is its own inverse."""
    index = jnp.arange(size, dtype=jnp.int32)
    return jnp.where(index == state, size - 1, jnp.where(index == size - 1, state, index))


@jax.custom_jvp
def _implicit(matrix: Array) -> Array:
    return _law(padded(matrix), len(matrix))[: len(matrix)]


@_implicit.defjvp
def _implicit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate the balance of flows, with the likeliest state pinned and then the sum restored."""
    size, law = len(primals[0]), _implicit(*primals)
    order = _with_last(jnp.argmax(law).astype(jnp.int32), size)

    def net_outflow(matrix: Array) -> Array:
        moves = jnp.where(jnp.eye(size, dtype=bool), 0, matrix[order][:, order])
        return (jnp.diag(moves.sum(1)) - moves)[:, :-1]

    # Censoring is an LU factorization of the net outflows that has no cancellation in it.
    table, exits = _censor(padded(lax.stop_gradient(primals[0])[order][:, order]), size)
    table, exits = table[:size, :size], exits[:size]
    lower = jnp.diag(exits[:-1]) - jnp.tril(table[:-1, :-1], -1)
    upper = jnp.eye(size - 1, dtype=law.dtype) - jnp.triu(table[:-1, :-1], 1)
    balance = net_outflow(primals[0])[:-1]
    change = lax.custom_linear_solve(
        lambda x: dot(x, balance),
        -dot(law[order], net_outflow(tangents[0])),
        lambda _, b: solve_triangular(lower, solve_triangular(upper, b, trans=1), trans=1, lower=True),
        lambda _, b: solve_triangular(upper, solve_triangular(lower, b, lower=True)),
    )
    # The rounding of each state's flow lasts until the pinned state is reached. Between classes that hardly
    # communicate, that can swamp the derivative.
    waits = solve_triangular(upper, solve_triangular(lower, jnp.ones(size - 1, law.dtype), lower=True))
    flows = lax.stop_gradient(law[order][:-1] * diagonal(balance))
    noise = epsilon(law) * jnp.where(flows > 0, flows * waits, 0).sum()
    poison = jnp.where(noise < by_precision(law, 1e-6, 1e-2), 1, jnp.nan).astype(law.dtype)
    change = jnp.pad(change, (0, 1))[order] * poison
    return law, change - change.sum() * law
