"""The stationary law of a dense matrix, by the elimination of Grassmann, Taksar and Heyman.

States are censored one at a time. The chance of leaving a state is taken as the sum of its moves, never
as one less the chance of staying, so nothing is subtracted and tiny probabilities keep their accuracy.
"""

import jax
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision, diagonal, dot, epsilon

# A matrix with fewer states than this is censored as a whole. A larger one goes a panel of states at a time, and is
# updated in tiles.
_WHOLE = 128
_PANEL, _TILE = 32, 384


def _share(part: Array, total: Array) -> Array:
    """`part / total`, with a derivative that does not square a tiny total."""
    if xp.on_host:
        return part / total
    size = xp.stop_gradient(total)
    return (part / size) / xp.barrier(total / size)


def _leave(row: Array, later: Array, last: Array) -> tuple[Array, Array]:
    """Where a state goes once it leaves for one that `later` marks, and its chance of that. Rows are `(1, size)`.

    A state with no way out closes a class. It is sent to the `last` column, which stands for all such states.
    """
    outflow = xp.where(later, row, 0)
    leaving = outflow.sum()
    closed = leaving == 0
    return _share(*loops.either(closed, (last, 1.0), (outflow, leaving))), leaving[None]


def _one_by_one(table: Array, size: int) -> tuple[Array, Array]:
    """`_censor`, with one update of rank one for each state. It suits a batch of small chains, and its derivative."""
    index = xp.arange(len(table), dtype=xp.int32)[:, None]
    last = (len(table) - 1 == index.T).astype(table.dtype)

    def censor(state: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, exits = carry
        outflow, leaving = _leave(xp.window(table, state, 1), state < index.T, last)
        moved = table + xp.where(index > state, xp.window(table, state, 1, 1), 0) * outflow
        return xp.where((index == state) & (state < index.T), outflow, moved), xp.overwrite(
            exits, leaving, state
        )

    return loops.fori_loop(0, size, censor, (table, xp.ones_like(table[0])))


def _by_panels(table: Array, size: int) -> tuple[Array, Array]:
    """`_censor`, a panel of states at a time: on its own rows and columns, and on the rest by matrix products."""
    index, tiles = xp.arange(len(table), dtype=xp.int32)[None], -(-len(table) // _TILE)
    last, tile = (index == len(table) - 1).astype(table.dtype), len(table) // tiles
    width = size if size < _WHOLE else _PANEL

    def panel(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, start = carry[0], number * width
        rows, columns = xp.window(table, start, width), xp.window(table, start, width, 1).T

        # A state's row and column catch up with the panel's earlier states only when its turn comes.
        def censor(offset: Array, strips: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (outflows, inflows, exits), state = strips, start + offset
            row = xp.window(rows, offset, 1) + xp.matmul(xp.window(inflows, state, 1, 1).T, outflows)
            column = xp.window(columns, offset, 1) + xp.matmul(xp.window(outflows, state, 1, 1).T, inflows)
            outflow, leaving = _leave(row, later := index > state, last)
            return (
                xp.overwrite(outflows, outflow, offset),
                xp.overwrite(inflows, xp.where(later, column, 0), offset),
                xp.overwrite(exits, leaving, state),
            )

        outflows, inflows, exits = loops.fori_loop(
            0, width, censor, (xp.zeros_like(rows), xp.zeros_like(rows), carry[1])
        )
        first = start // tile

        def update(job: Array, table: Array) -> Array:
            top, left = ((first + x) * tile for x in divmod(job, tiles - first))
            added = dot(xp.window(inflows, top, tile, 1).T, xp.window(outflows, left, tile, 1))
            if xp.on_host:
                table[top : top + tile, left : left + tile] += added
                return table
            return lax.dynamic_update_slice(
                table, lax.dynamic_slice(table, (top, left), added.shape) + added, (top, left)
            )

        table = loops.fori_loop(0, (tiles - first) ** 2, update, table)
        after = index > start + index[:, :width].T
        table = xp.overwrite(table, xp.where(after, inflows, xp.window(table, start, width, 1).T).T, start, 1)
        return xp.overwrite(table, xp.where(after, outflows, xp.window(table, start, width)), start), exits

    return loops.fori_loop(0, -(-size // width), panel, (table, xp.ones_like(table[0])))


def _censor(matrix: Array) -> tuple[Array, Array]:
    """Censor the states in turn.

    Returns a table and each state's chance of leaving for a later one. Above the table's diagonal is
    where a state goes once it leaves; below it is the flow into that state from each later one.
    """
    size, tiles = len(matrix), len(matrix) // _TILE + 1
    # The padding leaves at least one column spare, and makes a large table a whole number of tiles and panels.
    spare = 1 if size < _WHOLE else tiles * (size // (tiles * _PANEL) + 1) * _PANEL - size
    method = _one_by_one if size < _WHOLE and not xp.on_host else _by_panels
    table, exits = method(xp.pad(matrix, (0, spare)), size)
    return table[:size, :size], exits[:size]


def _law(matrix: Array) -> Array:
    """The stationary law, found by bringing the censored states back from the last to the first."""
    table, exits = _censor(matrix)
    inflows = table.T

    def restore(done: Array, law: Array) -> Array:
        state = len(matrix) - 1 - done
        leaving, flows = (xp.window(x, state, 1)[0] for x in (exits, inflows))
        inflow = loops.either(leaving == 0, leaving + 1, (law * flows).sum())
        return _share(xp.overwrite(law * leaving, inflow[None], state), inflow + leaving)

    law = loops.fori_loop(0, len(matrix), restore, xp.zeros_like(exits))
    return law / xp.where((exits == 0).sum() == 1, law.sum(), xp.nan)


def stationary(matrix: Array) -> Array:
    """The stationary law, or NaN if there are several. Transient states get zero.

    A small chain is differentiated through the elimination, which is as accurate as the law however small the leaks.
    That would keep a table for each state, so a larger one is differentiated implicitly.
    """
    return _law(matrix) if len(matrix) < _WHOLE or xp.on_host else _implicit(matrix)


def _with_last(state: Array, size: int) -> Array:
    """The permutation that swaps `state` with the last one. It is its own inverse."""
    index = xp.arange(size, dtype=xp.int32)
    return xp.where(index == state, size - 1, xp.where(index == size - 1, state, index))


_implicit = jax.custom_jvp(_law)


@_implicit.defjvp
def _implicit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate the balance of flows, with the likeliest state pinned and then the sum restored."""
    size, law = len(primals[0]), _implicit(*primals)
    order = _with_last(xp.argmax(law).astype(xp.int32), size)

    def net_outflow(matrix: Array) -> Array:
        moves = xp.where(xp.eye(size, dtype=bool), 0, matrix[order][:, order])
        return (xp.diag(moves.sum(1)) - moves)[:, :-1]

    # Censoring is an LU factorization of the net outflows that has no cancellation in it.
    table, exits = _censor(xp.stop_gradient(primals[0])[order][:, order])
    lower = xp.diag(exits[:-1]) - xp.tril(table[:-1, :-1], -1)
    upper = xp.eye(size - 1, dtype=law.dtype) - xp.triu(table[:-1, :-1], 1)
    balance = net_outflow(primals[0])[:-1]
    change = lax.custom_linear_solve(
        lambda x: dot(x, balance),
        -dot(law[order], net_outflow(tangents[0])),
        lambda _, b: solve_triangular(lower, solve_triangular(upper, b, trans=1), trans=1, lower=True),
        lambda _, b: solve_triangular(upper, solve_triangular(lower, b, lower=True)),
    )
    # The rounding of each state's flow lasts until the pinned state is reached. Between classes that hardly
    # communicate, that can swamp the derivative.
    waits = solve_triangular(upper, solve_triangular(lower, xp.ones(size - 1, law.dtype), lower=True))
    flows = xp.stop_gradient(law[order][:-1] * diagonal(balance))
    noise = epsilon(law) * xp.where(flows > 0, flows * waits, 0).sum()
    poison = xp.where(noise < by_precision(law, 1e-6, 1e-2), 1, xp.nan).astype(law.dtype)
    change = xp.pad(change, (0, 1))[order] * poison
    return law, change - change.sum() * law
