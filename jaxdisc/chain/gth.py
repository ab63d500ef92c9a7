"""The stationary law of a dense matrix, by the elimination of Grassmann, Taksar and Heyman (1985).

States are censored one at a time. The chance of leaving a state is taken as the sum of its moves, never
as one less the chance of staying, so nothing is subtracted and tiny probabilities keep their accuracy.

To censor state `k` is to watch the chain only while it is in a later state. For `i, j > k`,

    exit[k] = sum over j > k of P[k, j],
    P[i, j] += P[i, k] * P[k, j] / exit[k].

The states are then brought back from the last to the first, each with the mass that balances its flows:

    law[k] = (sum over i > k of law[i] * P[i, k]) / exit[k].

The entry is `stationary`. It uses `_censor` for the first pass and `_law` for the second. The derivative comes next.
`expected_sum`, at the end, uses the same censoring for present values.
"""

import math

import jax
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision, diagonal, dot, epsilon

# A matrix with fewer states than this is censored as a whole. A larger one goes a panel of states at a time, and is
# updated in tiles.
_WHOLE = 128
_PANEL = 32
_TILE = 384


# --- Censoring the states ---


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
    part, total = loops.either(closed, (last, xp.ones_like(leaving)), (outflow, leaving))
    return _share(part, total), leaving[None]


def _one_by_one(table: Array, size: int) -> tuple[Array, Array]:
    """`_censor`, with one update of rank one for each state. It suits a batch of small chains, and its derivative."""
    index = xp.arange(len(table), dtype=xp.int32)[:, None]
    last = (index == len(table) - 1).T.astype(table.dtype)

    def censor(state: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, exits = carry
        later = state < index.T
        outflow, leaving = _leave(xp.window(table, state, 1), later, last)
        inflow = xp.where(index > state, xp.window(table, state, 1, 1), 0)
        moved = table + inflow * outflow
        table = xp.where((index == state) & later, outflow, moved)
        return table, xp.overwrite(exits, leaving, state)

    return loops.fori_loop(0, size, censor, (table, xp.ones_like(table[0])))


def _by_panels(table: Array, size: int) -> tuple[Array, Array]:
    """`_censor`, a panel of states at a time: on its own rows and columns, and on the rest by matrix products."""
    index = xp.arange(len(table), dtype=xp.int32)[None]
    last = (index == len(table) - 1).astype(table.dtype)
    tiles = math.ceil(len(table) / _TILE)
    tile = len(table) // tiles
    width = size if size < _WHOLE else _PANEL

    def panel(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, exits = carry
        start = number * width
        rows = xp.window(table, start, width)
        columns = xp.window(table, start, width, 1).T

        # A state's row and column catch up with the panel's earlier states only when its turn comes.
        def censor(offset: Array, strips: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            outflows, inflows, exits = strips
            state = start + offset
            row = xp.window(rows, offset, 1) + xp.matmul(xp.window(inflows, state, 1, 1).T, outflows)
            column = xp.window(columns, offset, 1) + xp.matmul(xp.window(outflows, state, 1, 1).T, inflows)
            later = index > state
            outflow, leaving = _leave(row, later, last)
            return (
                xp.overwrite(outflows, outflow, offset),
                xp.overwrite(inflows, xp.where(later, column, 0), offset),
                xp.overwrite(exits, leaving, state),
            )

        strips = (xp.zeros_like(rows), xp.zeros_like(rows), exits)
        outflows, inflows, exits = loops.fori_loop(0, width, censor, strips)
        # The tiles before this one hold only states that are censored already.
        first = start // tile

        def update(job: Array, table: Array) -> Array:
            """Add the flows that pass through the panel's states to one tile."""
            down, across = divmod(job, tiles - first)
            top = (first + down) * tile
            left = (first + across) * tile
            added = dot(xp.window(inflows, top, tile, 1).T, xp.window(outflows, left, tile, 1))
            if xp.on_host:
                table[top : top + tile, left : left + tile] += added
                return table
            updated = lax.dynamic_slice(table, (top, left), added.shape) + added
            return lax.dynamic_update_slice(table, updated, (top, left))

        table = loops.fori_loop(0, (tiles - first) ** 2, update, table)
        # The panel's own flows go into the table: inflows below the diagonal, and outflows above it.
        after = index > start + index[:, :width].T
        new_columns = xp.where(after, inflows, xp.window(table, start, width, 1).T).T
        table = xp.overwrite(table, new_columns, start, 1)
        new_rows = xp.where(after, outflows, xp.window(table, start, width))
        return xp.overwrite(table, new_rows, start), exits

    return loops.fori_loop(0, math.ceil(size / width), panel, (table, xp.ones_like(table[0])))


def _censor(matrix: Array) -> tuple[Array, Array]:
    """Censor the states in turn.

    Returns a table and each state's chance of leaving for a later one. Above the table's diagonal is
    where a state goes once it leaves; below it is the flow into that state from each later one.
    """
    size = len(matrix)
    # The padding leaves at least one column spare, and makes a large table a whole number of tiles and panels.
    if size < _WHOLE:
        spare = 1
    else:
        tiles = size // _TILE + 1
        panels_per_tile = size // (tiles * _PANEL) + 1
        spare = tiles * panels_per_tile * _PANEL - size
    method = _one_by_one if size < _WHOLE and not xp.on_host else _by_panels
    table, exits = method(xp.pad(matrix, (0, spare)), size)
    return table[:size, :size], exits[:size]


# --- The law ---


def _law(matrix: Array) -> Array:
    """The stationary law, found by bringing the censored states back from the last to the first."""
    table, exits = _censor(matrix)
    # What lies above the diagonal would meet only zeros, but the derivatives in those can overflow.
    inflows = xp.tril(table, -1).T

    def restore(done: Array, law: Array) -> Array:
        state = len(matrix) - 1 - done
        leaving = xp.window(exits, state, 1)[0]
        flows = xp.window(inflows, state, 1)[0]
        # A state with no way out starts with all the mass.
        inflow = loops.either(leaving == 0, leaving + 1, (law * flows).sum())
        # Scaling the others by `leaving`, where the formula divides this state by it, keeps the sum at one.
        return _share(xp.overwrite(law * leaving, inflow[None], state), inflow + leaving)

    law = loops.fori_loop(0, len(matrix), restore, xp.zeros_like(exits))
    closed_classes = (exits == 0).sum()
    return law / xp.where(closed_classes == 1, law.sum(), xp.nan)


def stationary(matrix: Array) -> Array:
    """The stationary law, or NaN if there are several. Transient states get zero.

    A small chain is differentiated through the elimination, which is as accurate as the law however small the leaks.
    That would keep a table for each state, so a larger one is differentiated implicitly.
    """
    return _law(matrix) if len(matrix) < _WHOLE or xp.on_host else _implicit(matrix)


# --- The implicit derivative ---


def _with_last(state: Array, size: int) -> Array:
    """The permutation that swaps `state` with the last one. It is its own inverse."""
    index = xp.arange(size, dtype=xp.int32)
    return xp.where(index == state, size - 1, xp.where(index == size - 1, state, index))


_implicit = jax.custom_jvp(_law)


@_implicit.defjvp
def _implicit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate the balance of flows, with the likeliest state pinned and then the sum restored."""
    (transition,) = primals
    (transition_change,) = tangents
    size = len(transition)
    law = _implicit(transition)
    order = _with_last(xp.argmax(law).astype(xp.int32), size)

    def net_outflow(matrix: Array) -> Array:
        """`I - P` without the pinned state's column. Its diagonal is the sum of the moves, as in the elimination."""
        moves = xp.where(xp.eye(size, dtype=bool), 0, matrix[order][:, order])
        return (xp.diag(moves.sum(1)) - moves)[:, :-1]

    # Censoring is an LU factorization of the net outflows that has no cancellation in it.
    table, exits = _censor(xp.stop_gradient(transition)[order][:, order])
    lower = xp.diag(exits[:-1]) - xp.tril(table[:-1, :-1], -1)
    upper = xp.eye(size - 1, dtype=law.dtype) - xp.triu(table[:-1, :-1], 1)
    balance = net_outflow(transition)[:-1]

    def solve_for_row(b: Array) -> Array:
        """The `x` with `x @ balance = b`."""
        return solve_triangular(lower, solve_triangular(upper, b, trans=1), trans=1, lower=True)

    def solve_for_column(b: Array) -> Array:
        """The `x` with `balance @ x = b`."""
        return solve_triangular(upper, solve_triangular(lower, b, lower=True))

    change = lax.custom_linear_solve(
        lambda x: dot(x, balance),
        -dot(law[order], net_outflow(transition_change)),
        solve=lambda _, b: solve_for_row(b),
        transpose_solve=lambda _, b: solve_for_column(b),
    )
    # The rounding of each state's flow lasts until the pinned state is reached. Between classes that hardly
    # communicate, that can swamp the derivative, which is then NaN.
    waits = solve_for_column(xp.ones(size - 1, law.dtype))
    flows = xp.stop_gradient(law[order][:-1] * diagonal(balance))
    noise = epsilon(law) * xp.where(flows > 0, flows * waits, 0).sum()
    poison = xp.where(noise < by_precision(law, 1e-6, 1e-2), 1, xp.nan).astype(law.dtype)
    change = xp.pad(change, (0, 1))[order] * poison
    return law, change - change.sum() * law


# --- Sums along a path ---


def expected_sum(moves: Array, leaks: Array, payoff: Array) -> Array:
    """The `v` with `v = payoff + moves @ v`, where each row of `moves` falls short of one by its entry of `leaks`.

    A leak is a move to one more state, which ends the path. If the leaks are not negative and the payoff has one sign,
    nothing is subtracted. A closed class with no leak is worth zero if it pays nothing, and otherwise infinity or NaN.
    """
    size = len(moves)
    table, exits = _censor(xp.pad(xp.stop_gradient(xp.column_stack([moves, leaks])), ((0, 1), (0, 0))))
    table, is_closed = table[:size, :size], exits[:size] == 0
    lower = xp.diag(xp.where(is_closed, 1, exits[:size])) - xp.tril(table, -1)
    upper = xp.eye(size, dtype=table.dtype) - xp.triu(table, 1)

    def solve(_: object, b: Array) -> Array:
        # This is what each state collects until it first moves to a later one.
        collected = solve_triangular(lower, b, lower=True)
        return solve_triangular(upper, xp.where(is_closed & (collected != 0), xp.inf, collected))

    def solve_transposed(_: object, b: Array) -> Array:
        visits = xp.where(is_closed, 0, solve_triangular(upper, b, trans=1))
        return solve_triangular(lower, visits, trans=1, lower=True)

    return lax.custom_linear_solve(lambda v: v - dot(moves, v), payoff, solve, solve_transposed)
