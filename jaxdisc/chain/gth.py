"""The stationary law of a dense matrix, by the elimination of Grassmann, Taksar and Heyman.

States are censored one at a time. The chance of leaving a state is taken as the sum of its moves, never
as one less the chance of staying, so nothing is subtracted and tiny probabilities keep their accuracy.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdisc.base.linalg import dot

_PANEL = 32


def _censor(matrix: Array) -> tuple[Array, Array]:
    """Censor every state in turn.

    Returns a table and each state's chance of leaving for a later one. Above the table's diagonal is
    where a state goes once it leaves; below it is the flow into that state from each later one.
    A panel of states is censored on its own rows and columns, and on the rest by one matrix product.
    """
    size = len(matrix)
    width = size if size <= 2 * _PANEL else _PANEL
    padded = size + -size % width
    index = jnp.arange(padded)

    def panel(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, exits = carry
        start = number * width
        own = start + jnp.arange(width)

        def censor_one(offset: Array, strips: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rows, columns, exits = strips
            state = start + offset
            outflow, inflow = (jnp.where(index > state, x[offset], 0) for x in (rows, columns))
            leaving = outflow.sum()
            outflow = outflow / jnp.where(leaving > 0, leaving, 1)
            rows = rows + lax.dynamic_slice_in_dim(inflow, start, width)[:, None] * outflow[None]
            columns = columns + lax.dynamic_slice_in_dim(outflow, start, width)[:, None] * inflow[None]
            rows = rows.at[offset].set(jnp.where(index > state, outflow, rows[offset]))
            return rows, columns, exits.at[state].set(leaving)

        strips = (
            lax.dynamic_slice_in_dim(table, start, width),
            lax.dynamic_slice_in_dim(table, start, width, 1).T,
        )
        rows, columns, exits = lax.fori_loop(0, width, censor_one, (*strips, exits))
        if padded == width:
            return rows, exits
        later = index[None] > own[-1]
        table = table + dot(jnp.where(later, columns, 0).T, jnp.where(later, rows, 0))
        table = lax.dynamic_update_slice_in_dim(table, columns.T, start, 1)
        return lax.dynamic_update_slice_in_dim(table, rows, start, 0), exits

    start = (jnp.pad(matrix, (0, padded - size)), jnp.zeros(padded, matrix.dtype))
    table, exits = lax.fori_loop(0, padded // width, panel, start)
    return table[:size, :size], exits[:size]


def _with_last(state: Array, size: int) -> Array:
    """The permutation that swaps `state` with the last one. It is its own inverse."""
    index = jnp.arange(size, dtype=jnp.int32)
    return jnp.where(index == state, size - 1, jnp.where(index == size - 1, state, index))


@jax.custom_jvp
def stationary(matrix: Array) -> Array:
    """The stationary law, or NaN if there are several. Transient states get zero."""
    size = len(matrix)

    # A state with no way out to a later one is recurrent. Once a recurrent state is last, a second
    # such state proves that there is a second closed class.
    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        tries, _, _, exits = carry
        root = jnp.where(tries == 0, size - 1, jnp.argmin(exits > 0)).astype(jnp.int32)
        order = _with_last(root, size)
        return tries + 1, order, *_censor(matrix[order][:, order])

    first = (jnp.int32(0), jnp.arange(size, dtype=jnp.int32), matrix, jnp.zeros(size, matrix.dtype))
    _, order, table, exits = lax.while_loop(
        lambda c: (c[0] == 0) | ((c[0] == 1) & ~(c[3][:-1] > 0).all()), attempt, first
    )
    inflows = table.T

    def restore(count: Array, law: Array) -> Array:
        state = size - 2 - count
        inflow = (law * inflows[state]).sum()
        total = inflow + exits[state]
        return (law * (exits[state] / total)).at[state].set(inflow / total)

    law = lax.fori_loop(0, size - 1, restore, jnp.zeros(size, matrix.dtype).at[-1].set(1))
    return jnp.where((exits[:-1] > 0).all(), law / law.sum(), jnp.nan)[order]


@stationary.defjvp
def _stationary_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate the balance of flows, with the likeliest state pinned and then the sum restored."""
    size = len(primals[0])
    law = stationary(*primals)
    if size == 1:
        return law, jnp.zeros_like(law)
    order = _with_last(jnp.argmax(law).astype(jnp.int32), size)

    def net_outflow(matrix: Array) -> Array:
        moves = jnp.where(jnp.eye(size, dtype=bool), 0, matrix[order][:, order])
        return (jnp.diag(moves.sum(1)) - moves)[:, :-1]

    # Censoring is an LU factorization of the net outflows that has no cancellation in it.
    table, exits = _censor(lax.stop_gradient(primals[0])[order][:, order])
    lower = jnp.diag(exits[:-1]) - jnp.tril(table[:-1, :-1], -1)
    upper = jnp.eye(size - 1, dtype=law.dtype) - jnp.triu(table[:-1, :-1], 1)
    balance = net_outflow(primals[0])[:-1]
    change = lax.custom_linear_solve(
        lambda x: dot(x, balance),
        -dot(law[order], net_outflow(tangents[0])),
        lambda _, b: solve_triangular(lower, solve_triangular(upper, b, trans=1), trans=1, lower=True),
        lambda _, b: solve_triangular(upper, solve_triangular(lower, b, lower=True)),
    )
    change = jnp.pad(change, (0, 1))[order]
    return law, change - change.sum() * law
