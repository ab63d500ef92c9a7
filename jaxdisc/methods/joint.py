"""The maximum-entropy chain on any set of points: one dual per state, over the whole next state."""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxdisc.chain.chain import Chain
from jaxdisc.chain.tabulate import Rows, tabulate
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.methods import shortfall
from jaxdisc.methods.assemble import Frame, dense_chain
from jaxdisc.methods.duals import Aims, floored
from jaxdisc.processes.markov import Joint, MarkovProcess
from jaxdisc.solver.match import Row, count_matched, match_features


def solve_row(law: Joint, log_weights: Array | float, aims: Aims, floor: Array) -> Row:
    """One row over the whole next state."""
    log_prior = law.log_density + log_weights
    log_prior = floored(log_prior, floor) if aims.floored else log_prior
    return match_features(log_prior, law.features, law.orders, nearest=aims.nearest)


def order_errors(rows: Row, orders: Sequence[int]) -> tuple[Array, Array]:
    """Each row's largest error among the features of order one, and among those of order two."""
    groups = [
        [jnp.abs(error) for error, order in zip(rows.errors, orders, strict=True) if order == k]
        for k in (1, 2)
    ]
    first, second = (reduce(jnp.maximum, errors, jnp.zeros_like(rows.errors[0])) for errors in groups)
    return first, second


def solve_joint(
    frame: Frame, aims: Aims, process: MarkovProcess, nodes: Nodes, floor: Array, valid: Array
) -> tuple[Chain, Array]:
    """The chain, and its `Shortfall` as a vector."""
    layout, points = frame.layout, nodes.points
    orders: list[int] = []

    def solve(now: list[Array], _: list[Array]) -> Row:
        law = process.joint(points[now[0]], points, aims.moments)
        orders[:] = law.orders
        return solve_row(law, nodes.log_weights, aims, floor)

    rows = tabulate(layout, {0: Rows((0,), solve)}, frame.block)[0]
    matched = count_matched(rows.errors, orders)
    states = points[:, 0] if len(process.axes) == 1 else points
    chain = dense_chain(layout, rows.p, states, valid, "maxent", process.names, orders[-1], matched)
    return chain, shortfall.measure(chain, None, matched < orders[-1], [order_errors(rows, orders)])
